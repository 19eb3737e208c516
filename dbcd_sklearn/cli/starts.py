"""`dbcd fit --init`: start from an earlier model, whose features may differ."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import is_classifier

from ..distributed import Communicator
from ..preprocessing.categories import Places, name_of
from .files import load_model, parts_of, report
from .models import MODELS
from .rows import Training
from .usage import UsageError


def load_start(options: Namespace) -> Any:
    """Load the model of `--init`, if there is one, and check that it is of the right kind."""
    if options.init is None:
        return None
    previous = load_model(options.init, options.trust)
    encoder, final = parts_of(previous)
    if not hasattr(final, "coef_") or (encoder is None and final is not previous):
        raise ValueError(f"--init needs a model that `dbcd fit` wrote, and {options.init} is none.")
    if (encoder is None) != (options.target is None):
        kinds = ["a table", "svmlight files"][:: -1 if encoder is None else 1]
        raise UsageError(
            f"{options.init} was fitted on {kinds[0]}, so it cannot start on {kinds[1]}."
        )
    if is_classifier(final) != is_classifier(MODELS[options.model]()):
        raise UsageError(
            f"{options.init} holds a {type(final).__name__}, which cannot start --model "
            f"{options.model}: only one of them is a classifier."
        )
    return previous


def start_from(
    previous: Any, model: Any, training: Training, options: Namespace, comm: Communicator
) -> None:
    """Give `model` the earlier coefficients as its warm start. New features start at zero."""
    (old, final), new, (X, y, _) = parts_of(previous), training.encoder, training.sample
    known = final.coef_.toarray() if sparse.issparse(final.coef_) else final.coef_
    known = np.atleast_2d(known).astype(np.float64)
    intercept = np.broadcast_to(getattr(final, "intercept_", 0.0), len(known)).astype(np.float64)
    if old is None:
        shift = getattr(final, "zero_based_", True) - training.learnt["zero_based_"]
        places = np.arange(X.shape[1]) + shift
        places[places >= known.shape[1]] = -1
    else:
        places = Places(old.get_feature_names_out()).of(new.get_feature_names_out(), False)
    if (places < 0).all():
        raise ValueError(f"{options.init} has none of these features, so it gives no start.")
    coef = np.where(places >= 0, known[:, places], 0.0)
    if old is not None:
        _restandardise(coef, intercept, places, old, new)

    if is_classifier(model):
        rows = _rows_of_classes(final.classes_, training.sample.classes(comm), options.init)
        coef, intercept = (np.where(rows >= 0, each[rows].T, 0.0).T for each in (coef, intercept))
    elif len(coef) != (n_targets := y.shape[1] if options.model.startswith("multi-task") else 1):
        raise ValueError(f"{options.init} predicts {len(coef)} targets, and this fit {n_targets}.")
    model.set_params(warm_start=True)
    model.coef_, model.intercept_ = coef, intercept
    n_found = np.count_nonzero(places >= 0)
    report(options, f"Starting from {options.init}, which has {n_found:,} of these features.")


def _restandardise(
    coef: NDArray[Any], intercept: NDArray[Any], places: NDArray[Any], old: Any, new: Any
) -> None:
    """Keep the predictions, although the numbers now have other means and deviations."""
    for j, place in enumerate(places[: len(new.mean_)].tolist()):
        if 0 <= place < len(old.mean_) and np.isfinite(new.scale_[j]):
            slope = coef[:, j] / old.scale_[place]
            coef[:, j] = slope * new.scale_[j]
            intercept += slope * (new.mean_[j] - old.mean_[place])


def _rows_of_classes(old: NDArray[Any], new: NDArray[Any], path: str) -> NDArray[np.intp]:
    """Give the earlier row of coefficients for each new one, or -1."""
    before, now = (list(map(name_of, labels.tolist())) for labels in (old, new))
    rows = Places(before).of(now, numeric=True)
    if len(before) == len(now) == 2 and rows.tolist() == [0, 1]:
        return rows[:1]
    if min(len(before), len(now)) > 2 and (rows >= 0).any():
        return rows
    raise ValueError(
        f"{path} has the classes {', '.join(before[:8])}, and these files have "
        f"{', '.join(now[:8])}, so it gives no start. Leave out --init."
    )
