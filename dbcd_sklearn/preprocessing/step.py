"""What the steps share.

A step subclasses scikit-learn's. To learn from split rows, it fits a plain scikit-learn *stand-in*,
gives it the statistics of all ranks, and adopts its state last. So scikit-learn checks the input
and does the transforming, and a fit that fails changes nothing.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.utils.validation import check_is_fitted, validate_data

from ..distributed import (
    Communicator,
    check_callers,
    check_plans,
    connect,
    partition_of,
    require_same,
    same_everywhere,
)
from ..matrices.missing import refuse_masked
from .merging import first_of

#: Ranks whose rows differ nearly always differ within this many, which spares hashing the rest.
_FIRST_ROWS = 100


def init_with_backend(parent: Any) -> Callable[..., None]:
    """Make a constructor with `backend` and the arguments that this scikit-learn has."""

    def __init__(self: Any, *, backend: Any = None, **options: Any) -> None:
        parent.__init__(self, **options)
        self.backend = backend

    signature = inspect.signature(parent.__init__)
    backend = inspect.Parameter("backend", inspect.Parameter.KEYWORD_ONLY, default=None)
    __init__.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[*signature.parameters.values(), backend]
    )
    return __init__


def options_of(step: Any) -> dict[str, Any]:
    """The arguments that scikit-learn's own class takes."""
    return {name: value for name, value in step.get_params(deep=False).items() if name != "backend"}


@contextmanager
def joined(step: Any) -> Iterator[Communicator]:
    """Open a step's ranks, which must agree on its arguments. An error is raised on all."""
    with connect(step.backend) as comm, config_context(transform_output="default"):
        if comm.size > 1:
            check_plans(step.backend, comm)
            options = {name: _comparable(name, value) for name, value in options_of(step).items()}
            require_same(comm, {"step": type(step).__name__, **options})
        yield comm


def _comparable(name: str, value: Any) -> Any:
    # The order of a set differs between processes, and lists of stop words are made from sets.
    if isinstance(value, set | frozenset) or (name == "stop_words" and isinstance(value, list)):
        return sorted(map(repr, value))
    return repr(value) if isinstance(value, type) else value


def rows_are_split(step: Any, comm: Communicator, *data: Any) -> bool:
    """Tell whether the ranks hold different rows, by the rule that the estimators follow.

    If they do, the pipeline or search around the step must span them too.
    """
    split = _differ(step, comm, data)
    if split:
        check_callers(step.backend, comm, "samples")
    return split


def _differ(step: Any, comm: Communicator, data: tuple[Any, ...]) -> bool:
    refuse_masked(**dict(zip(("X", "y", "sample_weight"), data, strict=False)))
    partition = partition_of(step.backend, comm)
    if comm.size == 1 or partition in ("samples", "features"):
        return partition == "samples"
    present = [part for part in data if part is not None]
    same = (
        same_everywhere(comm, [n_rows_of(part) for part in present])
        and same_everywhere(comm, [_top(part) for part in present])
        and same_everywhere(comm, present)
    )
    if partition == "replicated" and not same:
        raise ValueError("With partition='replicated', all ranks must pass the same data.")
    return not same


def _top(data: Any) -> Any:
    if sparse.issparse(data):
        return data.nnz
    return data if np.isscalar(data) else getattr(data, "iloc", data)[:_FIRST_ROWS]


def n_rows_of(data: Any) -> int | None:
    """Count the rows, or give None for what has none, which scikit-learn will refuse."""
    if getattr(data, "shape", ()):
        return int(data.shape[0])
    return len(data) if isinstance(data, list | tuple) else None


def agree_on_columns(comm: Communicator, local: Any) -> Any:
    """Give all ranks the stand-in of the first that has rows; `local` is None without rows."""
    first = first_of(comm, local)
    if first is None:
        raise ValueError("There is nothing to learn from: no rank has a row, or one with weight.")
    if local is not None:
        if local.n_features_in_ != first.n_features_in_:
            raise ValueError(
                f"All ranks must pass the same columns, but one has {first.n_features_in_} and "
                f"another {local.n_features_in_}."
            )
        names = [list(getattr(each, "feature_names_in_", [])) for each in (first, local)]
        if names[0] != names[1]:
            raise ValueError("The ranks' data differ in their feature names, or in their order.")
    return first


def adopt(step: Any, stand_in: Any) -> None:
    """Give a step all that a stand-in has learnt."""
    arguments = stand_in.get_params(deep=False)
    vars(step).pop("feature_names_in_", None)
    vars(step).update({name: v for name, v in vars(stand_in).items() if name not in arguments})


def is_empty_share(step: Any, X: Any) -> bool:
    """Tell whether X has no rows on a rank of a fitted step, which scikit-learn would refuse."""
    refuse_masked(X=X)
    if step.backend is None or n_rows_of(X) != 0:
        return False
    check_is_fitted(step)
    if len(getattr(X, "shape", ())) == 2 and hasattr(step, "n_features_in_"):
        validate_data(step, X, reset=False, skip_check_array=True)
    return True


def like_empty(X: Any, n_columns: int) -> Any:
    """No rows, stored as X is."""
    dtype = np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64
    return X.tocsr().astype(dtype) if sparse.issparse(X) else np.empty((0, n_columns), dtype)
