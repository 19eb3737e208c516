"""Refuse a pipeline or other composite of which a part learns from one rank's rows alone."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ..callers import enclosing_calls
from .agreement import describe
from .backend import MPIBackend, as_backend
from .communicator import Communicator

#: Attributes that may differ between ranks while `transform` gives the same values: counts of rows,
#: the storage of a `ColumnTransformer`'s output, an address, and the progress of callbacks.
_BOOKKEEPING = {
    "n_samples_seen_",
    "n_samples_",
    "sparse_output_",
    "_stop_words_id",
    "_parent_callback_ctx",
    "_skl_callbacks",
}
#: These of scikit-learn's learn from the predictions of the estimator that they wrap.
_LEARN_FROM_PREDICTIONS = {
    "AdaBoostClassifier",
    "AdaBoostRegressor",
    "CalibratedClassifierCV",
    "RANSACRegressor",
    "TunedThresholdClassifierCV",
}


def backend_in(estimator: Any) -> Any:
    """Find the backend of an estimator, or else of the last part of it that has one, or None."""
    if (backend := _own_backend(estimator)) is not None:
        return backend
    found = (backend_in(part) for _, part in reversed(list(_parts(estimator))))
    return next((backend for backend in found if backend is not None), None)


def fault_of_composites(backend: object, comm: Communicator) -> str | None:
    """Say what is wrong with the estimators that enclose a fit on split rows. Collective."""
    calls = enclosing_calls("fit", "fit_transform", "fit_predict")
    around = {id(each := call.get("self")): each for call in calls}
    composites = [each for each in reversed(around.values()) if isinstance(each, BaseEstimator)]
    states: dict[str, dict[str, str]] = {}
    for composite in composites:
        for name, step in _fitted_already(composite):
            states.update(_states(name, step, as_backend(backend)))
    local = [
        learner
        for composite in composites
        if hasattr(composite, "predict") or hasattr(composite, "fit_predict")
        for learner in _local_learners(composite, around)
    ]
    # A wrapper that codes the labels has by now set the classes that it found on its own rank.
    classes = [(type(each).__name__, describe(vars(each).get("classes_"))) for each in composites]
    everyone, learners, labels = zip(*comm.collect((states, local, classes)), strict=True)
    for step, state in everyone[0].items():
        for rank, theirs in enumerate(everyone):
            if names := [name for name in state if theirs.get(step, {}).get(name) != state[name]]:
                return (
                    f"The step {step} has learnt something else on rank 0 than on rank {rank}: its "
                    f"{min(names, key=lambda name: name.startswith('_'))} differs. The ranks' rows "
                    "then do not fit one model. Use a step of dbcd_sklearn.preprocessing with the "
                    "estimator's backend, or fit the step on one rank, send it to all and wrap it "
                    "in FrozenEstimator."
                )
    for learner in (learner for some in learners for learner in some):
        return (
            f"{learner} has no backend, so it would learn from this rank's rows alone, and each "
            "rank would end with a different model. Use an estimator of dbcd_sklearn with the "
            "same backend as the other parts, or fit it apart, on rows that all ranks have."
        )
    for wrappers in zip(*labels, strict=False):
        if len(set(wrappers)) > 1 and len({name for name, _ in wrappers}) == 1:
            return (
                f"{wrappers[0][0]} has found different classes on the ranks. Give each rank rows "
                "of every class, or leave it out: this package's classifiers take many classes."
            )
    return None


def _own_backend(estimator: Any) -> Any:
    backend = vars(estimator).get("backend") if hasattr(estimator, "__dict__") else None
    is_mpi = isinstance(backend, MPIBackend) or (isinstance(backend, str) and backend == "mpi")
    return backend if is_mpi else None


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and not isinstance(value, type)


def _named_estimators(name: str, value: Any) -> list[tuple[str, Any]]:
    """List the estimators in a value: itself, or those of a list of steps such as a pipeline's."""
    if _is_estimator(value):
        return [(name.strip("_"), value)]
    if not isinstance(value, list | tuple):
        return []
    steps = (item[:2] for item in value if isinstance(item, list | tuple) and len(item) > 1)
    return [(key, step) for key, step in steps if _is_estimator(step)]


def _arguments(estimator: Any) -> dict[str, Any]:
    return estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}


def _parts(estimator: Any) -> Iterator[tuple[str, Any]]:
    for name, value in _arguments(estimator).items():
        yield from _named_estimators(name, value)


def _fitted_already(composite: Any) -> list[tuple[str, Any]]:
    """List the steps through which a composite that is being fitted has sent X or y so far."""
    if isinstance(composite, Pipeline):
        calls = (call for call in enclosing_calls("_fit") if call.get("self") is composite)
        running = next(calls, {}).get("step_idx", -1)
        return _named_estimators("steps", composite.steps[:running])
    return _named_estimators("transformer", vars(composite).get("transformer_"))


def _states(path: str, step: Any, ranks: MPIBackend) -> Iterator[tuple[str, dict[str, str]]]:
    """Describe what a step and those inside it have learnt, under the names of `set_params`."""
    if _spans(step, ranks) or hasattr(step, "fit_resample"):  # A sampler takes no part later.
        return
    title = f"{path!r} ({type(step).__name__})"
    if isinstance(step, FrozenEstimator):
        yield from _states(path, step.estimator, ranks)
        return
    if hasattr(step, "get_support") and not isinstance(step, Pipeline):
        yield title, {"choice of features": describe(step.get_support())}
        return
    arguments, state = _arguments(step), {}
    # An argument comes first, so that a fitted copy of it takes its place.
    parts = dict(_parts(step))
    for name, value in getattr(step, "__dict__", {}).items():
        if name not in arguments and name not in _BOOKKEEPING:
            if inner := _named_estimators(name, value):
                parts.update(inner)
            else:
                state[name] = describe(_contents(value))
    for name, part in parts.items():
        yield from _states(f"{path}__{name}", part, ranks)
    yield title, state


def _spans(step: Any, ranks: MPIBackend) -> bool:
    """Whether a step learns from the rows of these ranks, so that there is nothing to compare."""
    if (backend := _own_backend(step)) is None:
        return False
    own = as_backend(backend)
    return own.partition != "features" and bool(own.comm == ranks.comm)


def _contents(value: Any, depth: int = 9) -> Any:
    """Unpack objects, whose `repr` may hide what they hold. The depth ends any cycle."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    # The type of a rank's share is an accident, as when only one has a missing integer. A
    # generator is not learnt, and what it drew is compared.
    if isinstance(value, np.dtype | np.random.RandomState | np.random.Generator) or depth == 0:
        return None
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # This is of pandas.
        return [*value.axes, value]
    if hasattr(value, "shape"):
        return value
    if isinstance(value, Mapping):
        return {k: _contents(v, depth - 1) for k, v in value.items() if k not in _BOOKKEEPING}
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, list | tuple):
        return [_contents(item, depth - 1) for item in value]
    with suppress(TypeError, pickle.PicklingError):
        return _contents(value.__reduce_ex__(2)[1:3], depth - 1)
    return None


def _local_learners(estimator: Any, running: Mapping[int, Any]) -> Iterator[str]:
    """Name the parts of a predictor that would each be fitted to one rank's rows."""
    if _own_backend(estimator) is not None or isinstance(estimator, FrozenEstimator):
        return
    if isinstance(estimator, Pipeline):
        parts = _named_estimators("steps", estimator.steps[-1:])
    else:
        parts = [(name, part) for name, part in _parts(estimator) if hasattr(part, "predict")]
    kind = type(estimator)
    if _arguments(estimator).get("final_estimator", "") is None:
        yield f"The default final_estimator of {kind.__name__}"
    # An estimator of the user's that is running may have made the one that has a backend.
    may_wrap = id(estimator) in running and not kind.__module__.startswith("sklearn.")
    if kind.__name__ in _LEARN_FROM_PREDICTIONS or not (parts or may_wrap):
        yield kind.__name__
    for _, part in parts:
        yield from _local_learners(part, running)
