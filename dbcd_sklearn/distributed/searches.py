"""Refuse a search or cross-validation of scikit-learn's in which the ranks would go apart."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from ..callers import enclosing_calls
from .agreement import describe, same_data
from .communicator import Communicator

#: scikit-learn's functions that fit on a fold and then score, and all that fit on a fold.
_SCORING = ("_fit_and_score", "_permutation_test_score", "_rfe_single_fit")
_FITTING = (*_SCORING, "_fit_and_predict")
#: Its functions that loop over the folds, apart from the searches' methods.
LOOPS = ("cross_validate", "cross_val_predict", "learning_curve", "validation_curve")
#: A rank's rows in the trial of a scorer: enough for most models, and quick to fit.
_TRIAL_ROWS = 1000
_PACKAGES = ("sklearn", __name__.partition(".")[0])


def fault_of_plans(comm: Communicator, partition: str) -> str | None:
    """Say how the ranks differ in the fits that they mean to make. Collective.

    The partition is as it was stated.
    """
    plans = comm.collect(dict(_plans()))
    for fault, value in plans[0].items():
        if any(plan.get(fault) != value for plan in plans):
            return fault
    for call in _on_all_ranks(comm, _FITTING):
        shares_rows = partition in ("features", "replicated") or _has_same_data(comm, call)
        if shares_rows and not same_data(comm, call.get("train")):
            return (
                "All ranks have the same rows, but have split them into different folds, so one "
                "would train on what another holds out. Give the splitter or the search a "
                "random_state."
            )
    return None


def has_split_rows(comm: Communicator) -> bool:
    """Whether this fit is on a fold of rows whose targets differ between the ranks. Collective."""
    return any(not same_data(comm, call.get("y")) for call in _on_all_ranks(comm, _FITTING))


def fault_of_scorers(comm: Communicator, partition: str) -> str | None:
    """Name a scorer that would give each rank a score of its own. Collective."""
    for call in _on_all_ranks(comm, _SCORING):
        if "scorer" not in call or _has_same_data(comm, call):
            continue
        whole, estimator = call["scorer"], call["estimator"]
        for scorer in getattr(whole, "_scorers", {"": whole}).values():
            local = _is_local(scorer, estimator)
            if local or (local is None and _fails_trial(comm, partition, scorer, call)):
                return (
                    f"The scorer {getattr(scorer, '__name__', scorer)} sees only this rank's share "
                    "of the held-out data, so the ranks would get different scores. Pass "
                    "scoring=dbcd_sklearn.tuning.global_scorer(...), which takes a metric's name, "
                    "a scorer or None."
                )
    return None


def _on_all_ranks(comm: Communicator, names: tuple[str, ...]) -> list[Mapping[str, Any]]:
    """List the running calls of these functions, if every rank has as many."""
    calls = list(enclosing_calls(*names))
    return calls if len(set(comm.collect(len(calls)))) == 1 else []


def _has_same_data(comm: Communicator, call: Mapping[str, Any]) -> bool:
    return same_data(comm, call.get("y")) and same_data(comm, call.get("X"))


def _plans() -> Iterator[tuple[str, Any]]:
    """Yield what must be the same on all ranks, each with what to say if it is not."""
    n_folds = []
    for call in enclosing_calls("evaluate_candidates"):
        n_folds.append(call.get("n_splits"))
        if hasattr(call.get("self"), "param_distributions"):
            yield (
                "The ranks have drawn different candidates. Give the search a random_state, and "
                "a halving search a number as n_candidates.",
                describe(call.get("candidate_params")),
            )
    for call in enclosing_calls(*LOOPS):
        if hasattr(call.get("cv"), "get_n_splits") and "routed_params" in call:
            metadata = call["routed_params"].splitter.split
            n_folds.append(call["cv"].get_n_splits(call["X"], call["y"], **metadata))
    yield (
        "The ranks have split their rows into different numbers of folds. Give cv a fixed number "
        "of them, or use dbcd_sklearn.PathSearchCV, whose folds span the ranks.",
        n_folds,
    )
    yield (
        "The halving search has planned different numbers of iterations for the ranks' shares. "
        "Give it numbers as min_resources and max_resources.",
        [call.get("n_iterations") for call in enclosing_calls("_run_search")],
    )


def _is_local(scorer: Any, estimator: Any) -> bool | None:
    """Whether a scorer involves no other rank, or None if it is the user's own."""
    if getattr(scorer, "_spans_ranks", False):
        return False
    function = getattr(scorer, "_score_func", None)
    if type(scorer).__name__ == "_PassthroughScorer":
        while isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        if hasattr(estimator, "_run_search"):  # It scores as in its own folds, which are checked.
            return False
        function = estimator.score
    return True if getattr(function, "__module__", "").partition(".")[0] in _PACKAGES else None


def in_trial() -> bool:
    """Whether this fit only serves to try a scorer."""
    return next(enclosing_calls("_fails_trial"), None) is not None


def _fails_trial(comm: Communicator, partition: str, scorer: Any, call: Mapping[str, Any]) -> bool:
    """Score a model of a few rows, and tell whether the ranks disagree.

    Only a call can show if a function asks the other ranks, or reads nothing of its own rank's.
    """
    train = np.asarray(call["train"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in (train[:: len(train) // _TRIAL_ROWS + 1], train):
            X, y = (_safe_indexing(call[name], rows) for name in ("X", "y"))
            try:
                model = clone(call["estimator"]).fit(X, y)
                break
            except ValueError:  # A rare class or term may be missing from the few.
                continue
        else:
            return False  # The fit itself is about to say what is wrong.
        if partition == "samples":
            y = _spoiled_on_one_rank(comm, y)
        try:
            score = describe(scorer(model, X, y))
        except Exception:
            score = None
    scores = set(comm.collect(score))
    # A scorer that predicts from some of the columns fails on every rank.
    return len(scores) > 1 or (partition == "features" and None in scores)


def _spoiled_on_one_rank(comm: Communicator, y: Any) -> Any:
    """Give one rank wrong targets, so that ranks do not agree just because the model is perfect."""
    shares = comm.collect(np.asarray(y)[:: len(y) // _TRIAL_ROWS + 1])
    if comm.rank != np.argmax([len(share) for share in shares]):
        return y
    pool = np.concatenate([share for share in shares if len(share)])
    drawn = pool[np.random.default_rng(0).integers(len(pool), size=len(y))]
    if not hasattr(y, "iloc"):
        return drawn
    y = y.copy()
    y.iloc[:] = drawn
    return y
