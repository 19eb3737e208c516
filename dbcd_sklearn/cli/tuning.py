"""`dbcd fit --tune`: choose the strength of the penalty along a path."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from .. import PathSearchCV, fit_path
from .files import note, warn
from .models import strength_of
from .rows import Sample

#: Each strength is half the one before. On validation files the path ends soon after its best
#: score, so it can be long. Folds go to its end, where the fits cost most.
_VALIDATED_STRENGTHS = 25
_CROSS_VALIDATED_STRENGTHS = 15
#: A model's own loss falls and rises smoothly along a path, but other metrics jump about.
_PATIENCE_OF_LOSS = 2
_PATIENCE_OF_METRIC = 4
#: A path has levelled off if its last step gains at most this share of what all its steps gain.
_FLAT = 0.01


def tuned(model: Any, training: Sample, validation: Sample | None, options: Namespace) -> Any:
    """Return a copy of the model, fitted at the best strength. Collective."""
    (X, y, per_row), scoring = training, options.scoring
    n_strengths = _CROSS_VALIDATED_STRENGTHS if validation is None else _VALIDATED_STRENGTHS
    eps = 0.5 ** (n_strengths - 1)
    if validation is None:
        search = PathSearchCV(model, n_strengths, eps=eps, cv=options.cv, scoring=scoring)
        best, index = search.fit(X, y, **per_row).best_estimator_, search.best_index_
        scores, where = search.cv_results_["mean_test_score"], f"{search.n_splits_} folds"
    else:
        path = fit_path(
            model,
            X,
            y,
            n_strengths,
            eps=eps,
            validation=validation,
            scoring=scoring,
            patience=_PATIENCE_OF_LOSS if scoring is None else _PATIENCE_OF_METRIC,
            **per_row,
        )
        assert path.scores is not None
        assert path.best_index is not None
        best, index = path.model(path.best_index), path.best_index
        scores, where = path.scores, "the validation files"
    name = str(strength_of(options.model))
    flag = "-C" if name == "C" else f"--{name}"
    basis = f"{scoring or 'the loss'} on {where}"
    note(f"chose {flag} {getattr(best, name):.6g} among {len(scores)} strengths, by {basis}.")
    if index == n_strengths - 1 and scores[-1] - scores[-2] > _FLAT * (scores[-1] - scores[0]):
        beyond = "larger" if name == "C" else "smaller"
        warn(
            f"The weakest penalty that --tune tried was the best. A {beyond} {flag} may do better."
        )
    return best
