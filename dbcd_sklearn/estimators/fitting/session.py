"""The set-up that every fit shares: ranks, checked input, one dataset and the settings."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...checkpoint import Checkpoints
from ...distributed import (
    check_plans,
    connect,
    partition_of,
    refuse_overlap,
    require_same,
    resolve_partition,
    thread_budget,
)
from ...distributed.communicator import Communicator
from ...kernels.runtime import has_openmp
from ...matrices.conversion import read_matrix
from ...matrices.fields import field_levels, require_same_levels
from ...matrices.missing import refuse_masked
from ...solver import Dataset
from ...solver.spec import Array, Problem, Settings
from ..arguments import Rule, check_arguments, is_integer
from ..data.bounds import read_bounds
from ..data.inputs import read_feature_names, read_offset, read_sample_weight, read_weights
from .callbacks import Hooks
from .progress import ProgressLine, Shortfall

_NO_LIMIT = 2**31 - 1
#: A `tol` this small asks for digits of the coefficients, and not only of the objective.
_TIGHT = 1e-7
#: These do not change the model, so ranks may differ in them.
_LOCAL_ARGUMENTS = ("n_jobs", "verbose")


@dataclass
class FitRequest:
    """A call of `fit` or of a path function, as yet unchecked."""

    owner: str
    arguments: dict[str, Any]
    rules: Mapping[str, Rule]
    backend: Any
    X: Any
    y: Any
    sample_weight: Any
    read_y: Callable[[Any], Array]
    hooks: Hooks | None = None
    offset: Any = None


@dataclass
class Session:
    """A fit in progress. X, y and the weights are this rank's; all else is the same on all."""

    arguments: dict[str, Any]
    X: Any
    y: Array
    sample_weight: Array | None
    data: Dataset
    settings: Settings
    #: float32 if every rank's X is.
    dtype: type
    feature_names: Array | None
    #: Whether any rank has callbacks.
    watched: bool
    hooks: Hooks | None
    progress: ProgressLine | None
    #: Whether this rank's y was passed as a sparse matrix.
    sparse_y: bool = False
    #: The dtype that it was passed in, if it had one.
    y_dtype: Any = None
    offset: Array | None = None
    checkpoints: Checkpoints | None = None
    shortfalls: list[Shortfall] = field(default_factory=list)

    @property
    def per_row(self) -> dict[str, Array]:
        """The arguments of `fit` that have an entry for each row, where they were given."""
        given = {"sample_weight": self.sample_weight, "offset": self.offset}
        return {name: values for name, values in given.items() if values is not None}

    def problem(self, loss: str, **fields: Any) -> Problem:
        """State the first target's problem. Fields not given follow the arguments of their name."""
        arguments, y, groups = self.arguments, self.y, fields.get("groups")
        if "l1_ratio" not in fields:
            fields["l1_ratio"] = float(arguments.get("l1_ratio", 1.0))
        for flag in ("positive", "fit_intercept", "standardize"):
            fields[flag] = bool(arguments.get(flag))
        weights = self._penalty_weights(None if groups is None else int(groups.max()) + 1)
        y = y if y.ndim == 1 else np.ascontiguousarray(y[:, 0])
        bounds = read_bounds(arguments, self.data.n_features, weights)
        if bounds is not None:
            if groups is not None:
                raise ValueError("lower_bounds and upper_bounds cannot go with groups.")
            fields.update(bounds=bounds, positive=False)
        fields.update(penalty_weights=weights, offset=self.offset)
        return Problem(loss, y, self.sample_weight, **fields)

    def _penalty_weights(self, n_groups: int | None) -> Array | None:
        """Return the checked weights, one per feature or per group."""
        weights = self.arguments["penalty_weights"]
        if weights is None:
            return None
        length, unit = n_groups or self.data.n_features, "group" if n_groups else "feature"
        # An infinite weight keeps its feature at zero.
        infinite = np.asarray(weights) == np.inf
        if not infinite.any():
            return read_weights(weights, "penalty_weights", length, unit)
        finite = read_weights(np.where(infinite, 1.0, weights), "penalty_weights", length, unit)
        return np.where(infinite, np.inf, finite)


@contextmanager
def open_session(request: FitRequest) -> Iterator[Session]:
    """Join the ranks and check the request. An error in the block is raised on every rank."""
    with connect(request.backend) as comm:
        session = _prepare(request, comm)
        directory = request.arguments["checkpoint_dir"]
        if directory is None:
            yield session
        else:
            with Checkpoints(directory, session.X, session.data) as store:
                session.checkpoints = store
                yield session


def _prepare(request: FitRequest, comm: Communicator) -> Session:
    arguments, hooks = request.arguments, request.hooks
    refuse_masked(**arguments, y=request.y)
    check_arguments(request.owner, arguments, request.rules)
    if hooks is not None:
        hooks.begin()
    if request.y is None:
        raise ValueError(f"{request.owner} requires y to be passed, but the target y is None.")
    X = read_matrix(request.X, may_be_empty=comm.size > 1)
    names = read_feature_names(request.X)
    y = request.read_y(request.y)
    if len(y) != X.shape[0]:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {X.shape[0]} and y has {len(y)}."
        )
    sample_weight = read_sample_weight(request.sample_weight, len(y))
    offset = read_offset(request.offset, len(y))
    seed, single, watched = _draw_seed(arguments), X.dtype == np.float32, hooks is not None

    partition = "replicated"
    if comm.size > 1:
        check_plans(request.backend, comm)
        require_same(comm, {"estimator": request.owner, **_comparable(arguments)})
        partition = resolve_partition(request.backend, comm, X, y)
        per_row = {"sample_weight": sample_weight, "offset": offset}
        names = _agree_on_input(comm, partition, X, y, per_row, names)
        seeds, singles, watchers = zip(
            *comm.collect((seed, single or 0 in X.shape, watched)), strict=True
        )
        seed, single, watched = seeds[0], all(singles), any(watchers)

    settings = _settings(arguments, seed, thread_budget(arguments["n_jobs"], comm))
    if (arguments["n_jobs"] or 0) > 1 and not has_openmp():
        warnings.warn(
            "This is a serial build of dbcd_sklearn, without OpenMP: whatever n_jobs is, each "
            "model is solved on one thread.",
            UserWarning,
            stacklevel=1,
        )
    data = Dataset(X, comm, partition, settings.n_threads)
    if partition == "samples" and partition_of(request.backend, comm) == "auto":
        refuse_overlap(comm, X, y)
    if sample_weight is not None:
        with np.errstate(over="ignore"):
            total = data.sample_comm.sum(np.array([sample_weight.sum()]))[0]
        if total == 0:
            raise ValueError("sample_weight is zero for every sample.")
        if total == np.inf:
            raise ValueError("The sum of sample_weight overflows; scale the weights down.")
    verbose = int(arguments["verbose"]) if comm.rank == 0 else 0
    return Session(
        arguments=arguments,
        X=X,
        y=y,
        sample_weight=sample_weight,
        data=data,
        settings=settings,
        dtype=np.float32 if single else np.float64,
        feature_names=names,
        watched=watched,
        hooks=hooks,
        progress=ProgressLine(request.owner, verbose) if verbose else None,
        sparse_y=sparse.issparse(request.y),
        y_dtype=getattr(request.y, "dtype", None),
        offset=offset,
    )


def _draw_seed(arguments: Mapping[str, Any]) -> int:
    random_state = arguments["random_state"]
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(_NO_LIMIT))
    if random_state is not None:
        return int(random_state)
    # People expect a cyclic fit to repeat without a seed, as scikit-learn's does.
    if arguments.get("selection") == "cyclic" and arguments["step"] == "search":
        return 0
    return int(np.random.randint(_NO_LIMIT))


def _settings(arguments: Mapping[str, Any], seed: int, n_threads: int) -> Settings:
    tau, max_iter, dual = arguments["tau"], arguments["max_iter"], arguments.get("dual", "auto")
    if not isinstance(tau, str):
        tau = min(int(tau), _NO_LIMIT) if is_integer(tau) or tau > 1 else float(tau)
    settings = Settings(
        tol=float(arguments["tol"]),
        max_iter=_NO_LIMIT if max_iter is None else min(int(max_iter), _NO_LIMIT),
        tau=tau,
        step=arguments["step"],
        working_set=bool(arguments["working_set"]),
        n_threads=n_threads,
        seed=seed,
        selection=arguments.get("selection", "cyclic"),
        dual=dual if isinstance(dual, str) else bool(dual),
        keeps_start=bool(arguments.get("warm_start")) or arguments.get("coef_init") is not None,
    )
    # The models that take `solver` are those in which scikit-learn's `tol` tests the gradient.
    return polishing(settings) if "solver" in arguments else settings


def polishing(settings: Settings) -> Settings:
    """Return the settings under which a tight `tol` bounds the gradient as well as the gap."""
    return replace(settings, polish=True) if settings.tol <= _TIGHT else settings


def _comparable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Reduce the arguments to what must match. Anything random is drawn by rank 0 alone."""
    shared = {name: value for name, value in arguments.items() if name not in _LOCAL_ARGUMENTS}
    if isinstance(shared["random_state"], np.random.RandomState):
        shared["random_state"] = "a RandomState"
    return shared


def _agree_on_input(
    comm: Communicator,
    partition: str,
    X: Any,
    y: Array,
    per_row: Mapping[str, Array | None],
    names: Array | None,
) -> Array | None:
    """Check that the ranks' shares make one problem, and return the names of all its features."""
    shared = {k: v is not None if partition == "samples" else v for k, v in per_row.items()}
    require_same(comm, {"the shape of a row of y": y.shape[1:], **shared})
    if comm.max(np.array(X.shape, dtype=np.int64)).min() == 0:
        raise ValueError("X must have at least one row and column, but is empty on every rank.")
    if partition == "samples":
        for levels in comm.collect(field_levels(X)):
            require_same_levels(field_levels(X), levels, "on another rank")
    named = [part for part in comm.collect(names) if part is not None]
    if not named:
        return None
    if partition == "features":
        joined = np.concatenate(named)
        return joined if len(joined) == sum(comm.collect(X.shape[1])) else None
    if not all(np.array_equal(part, named[0]) for part in named):
        raise ValueError("The ranks' data frames differ in their feature names, or in their order.")
    return named[0]
