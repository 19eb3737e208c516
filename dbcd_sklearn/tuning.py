"""Choose `tau`, and score searches so that all ranks pick the same parameters.

Under MPI, every rank must call the scorers together.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from .distributed import ONE_RANK, Communicator, backend_in, connect, partition_of, same_data
from .estimators.base import LinearModel
from .estimators.data.inputs import read_offset, read_sample_weight
from .estimators.data.products import multiply
from .estimators.fitting.session import open_session
from .estimators.paths.scoring import PREDICTING, call_scorer
from .matrices.conversion import check_matrix, read_matrix
from .solver import block_seconds
from .solver.spec import Array
from .theory import optimal_tau

__all__ = ["global_scorer", "measure_tau", "neg_time_to_gap"]


def neg_time_to_gap(estimator: Any, X: Any = None, y: Any = None) -> float:
    """Score a fit by the time that it took to certify its duality gap.

    Every `tau` reaches the same model, so accuracy cannot choose among them. Pass this function
    as the `scoring` of a search instead.

    Parameters
    ----------
    estimator : estimator or Pipeline
        A fitted model.
    X, y : None or array-like
        The held-out data that a search hands to any scorer. Time does not depend on them.

    Returns
    -------
    float
        Minus the solver's seconds on the slowest rank, summed over classes or targets, or minus
        infinity if the fit did not converge. All ranks get the same number.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dbcd_sklearn import Lasso
    >>> neg_time_to_gap(Lasso(alpha=0.1).fit(*load_diabetes(return_X_y=True))) < 0
    True
    """
    model = _unwrap(estimator)[1]
    if not isinstance(model, LinearModel):
        raise ValueError(
            "Expected an estimator of dbcd_sklearn, or a Pipeline that ends in one; "
            f"got {type(model).__name__}."
        )
    with connect(model.backend) as comm:
        check_is_fitted(model)
        histories = model.history_ if isinstance(model.history_, list) else [model.history_]
        seconds = sum(history["time"][-1] for history in histories) if model.converged_ else np.inf
        return -float(max(comm.collect(seconds)))


vars(neg_time_to_gap)["_spans_ranks"] = True


def global_scorer(scoring: str | Callable[..., float] | None = None) -> Callable[..., float]:
    """Make a scorer that scores the held-out rows of all ranks together.

    An ordinary scorer sees only its rank's rows, so a search on split rows refuses it. This one
    gathers predictions and targets, but never X. The estimator may be a pipeline, a search or
    another wrapper around one of this package.

    Parameters
    ----------
    scoring : str, callable or None, default=None
        The name of a scikit-learn scorer, or a scorer. None is the estimator's own `score`. A
        scorer gets the last step of any pipeline, and an X that only this model can read.

    Returns
    -------
    callable
        `scorer(estimator, X, y, sample_weight=None, offset=None)`, which takes them partitioned as
        `fit` does, and gives all ranks the same number. It also works in one process. Under
        metadata routing it requests the weights and the offsets.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dbcd_sklearn import LinearSVC
    >>> X, y = load_iris(return_X_y=True)
    >>> model = LinearSVC().fit(X, y)
    >>> global_scorer("accuracy")(model, X, y) == model.score(X, y)
    True
    """
    if scoring is not None:
        if not isinstance(scoring, str) and not callable(scoring):
            raise ValueError(
                f"scoring must be a name, a scorer or None; got {scoring!r}. For several metrics, "
                "give the search a dict with a global_scorer for each."
            )
        check_scoring(scoring=scoring)
    return _GlobalScorer(scoring)


@dataclass(frozen=True)
class _GlobalScorer:
    scoring: str | Callable[..., float] | None

    _spans_ranks = True

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> float:
        steps, model, scoring = _unwrap(estimator, self.scoring)
        backend = backend_in(model)
        with connect(backend) as comm:
            check_is_fitted(model)
            y, partition = np.asarray(y), partition_of(backend, comm)
            weights, offset = read_sample_weight(sample_weight, len(y)), read_offset(offset, len(y))
            split = partition == "samples" or (
                partition == "auto" and not (same_data(comm, y) and same_data(comm, X))
            )
            row_comm = comm if split else ONE_RANK
            for step in steps if len(y) else ():
                X = step.transform(X)
            twin = _twin(model, X, len(y), row_comm, comm if partition == "features" else ONE_RANK)
            y = _all_rows(row_comm, y)
            weights = _all_or_none(row_comm, weights, "sample_weight")
            offset = _all_or_none(row_comm, offset, "offset")

            options = {} if weights is None else {"sample_weight": weights}
            scorer = check_scoring(twin, scoring)
            score = call_scorer(scorer, twin, _HeldOutRows(), y, offset, options)
            # Ranks on unlike processors can differ in the last bit, and so break ties apart.
            return comm.collect(float(score))[0]

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for the offsets, and for the weights unless the scorer has said otherwise."""
        stated = get_routing_for_object(self.scoring if callable(self.scoring) else None)
        weights = stated.score.requests.get("sample_weight") if hasattr(stated, "score") else None
        request = MetadataRequest(owner="global_scorer")
        request.score.add_request(param="offset", alias=True)
        request.score.add_request(param="sample_weight", alias=True if weights is None else weights)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search asks this of each of several scorers."""
        return True


class _HeldOutRows:
    """What a scorer gets as X. It can only be handed to the model, since X is never gathered."""

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("Under global_scorer, a scorer can pass X to the model but not read it.")

    __getitem__ = __len__ = __array__


def measure_tau(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Bunch:
    """Time block updates and exchanges on this data, and return the paper's best `tau`.

    The paper's `tau* = sqrt(s / (work_ratio * xi * n_ranks))` minimises its bound on the time of
    `step="eso"`. It comes from a clock, so it varies from run to run.

    Parameters
    ----------
    estimator : estimator
        Gives the problem, threads and backend; it is not fitted or changed. The first class or
        target is measured. Estimators that choose their own `alpha` are refused.
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        Training data, as `fit` takes it.
    y : array-like of shape (n_samples,)
        Targets or labels.
    sample_weight : array-like of shape (n_samples,), default=None
        Row weights.

    Returns
    -------
    sklearn.utils.Bunch
        The same on all ranks: `tau`, an int from 1 to `s`; `work_ratio`, which is
        `update_seconds` for one block over `exchange_seconds` for one round; `s`, the blocks of a
        rank; and `xi`, the most of them that meet in one entry of the shared vector.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dbcd_sklearn import Lasso
    >>> measured = measure_tau(Lasso(alpha=0.1), *load_diabetes(return_X_y=True))
    >>> 1 <= measured.tau <= measured.s
    True
    """
    if not (hasattr(estimator, "_first_problem") and {"alpha", "C"} & vars(estimator).keys()):
        raise ValueError(
            "measure_tau takes a Lasso, a LinearSVC or another estimator of this package that has "
            f"an alpha or a C; got {type(estimator).__name__}."
        )
    model = clone(estimator).set_params(checkpoint_dir=None)
    with open_session(model._request(X, y, sample_weight)) as session:
        problem, strength = model._first_problem(session)
        comm = session.data.comm
        measured = block_seconds(session.data, problem, strength, session.settings)
        update, exchange, s, xi = map(max, zip(*comm.collect(measured), strict=True))
    work_ratio = update / exchange
    tau = optimal_tau(s, max(xi, 1), comm.size, work_ratio)
    return Bunch(
        tau=int(np.clip(round(tau), 1, s)),
        work_ratio=work_ratio,
        update_seconds=update,
        exchange_seconds=exchange,
        s=s,
        xi=xi,
    )


def _unwrap(estimator: Any, scoring: Any = None) -> tuple[list[Any], Any, Any]:
    """Look through pipelines and searches for the steps, the model, and what to score it by."""
    steps = []
    while True:
        if isinstance(estimator, Pipeline):
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            if scoring is None and estimator.scoring is not None:
                own = estimator.scorer_
                scoring = own[estimator.refit] if isinstance(own, dict) else own
                scoring = scoring.scoring if isinstance(scoring, _GlobalScorer) else scoring
            estimator = estimator.best_estimator_
        else:
            return steps, estimator, scoring


def _dense_coef(model: Any) -> Array:
    return np.asarray(model.coef_.toarray() if sp.issparse(model.coef_) else model.coef_)


def _scores_of_columns(comm: Communicator, model: Any, X: Any) -> Array:
    """Sum each rank's part of `X @ coef_.T + intercept_`."""
    X, coef = read_matrix(X, may_be_empty=True), _dense_coef(model)
    check_matrix(X)
    widths = comm.collect(X.shape[1])
    if sum(widths) != coef.shape[-1]:
        raise ValueError(f"The ranks hold {sum(widths)} features, the model {coef.shape[-1]}.")
    first = sum(widths[: comm.rank])
    part = np.ascontiguousarray(multiply(X, coef[..., first : first + X.shape[1]].T))
    scores: Array = comm.sum(part) + model.intercept_
    return scores


def _all_or_none(comm: Communicator, values: Array | None, name: str) -> Array | None:
    if len(set(comm.collect(values is None))) > 1:
        raise ValueError(f"Pass {name} on all ranks or on none.")
    return None if values is None else _all_rows(comm, values)


def _all_rows(comm: Communicator, rows: Array) -> Array:
    """Join the ranks' rows. A rank without any need not know their shape."""
    shapes, objects = zip(*comm.collect((rows.shape, rows.dtype.hasobject)), strict=True)
    if any(objects):
        return np.concatenate([part for part in comm.collect(rows) if len(part)])
    return comm.concatenate(rows.ravel()).reshape(-1, *max(shapes)[1:])


def _twin(
    model: Any, X: Any, n_rows: int, row_comm: Communicator, column_comm: Communicator
) -> Any:
    """Copy a model so that, whatever it is given, it predicts the rows of all ranks' X."""

    def gathering(method: Callable[..., Any]) -> Callable[..., Array]:
        @wraps(method)
        def call(_: Any) -> Array:
            if column_comm.size > 1:
                found = _scores_of_columns(column_comm, model, X)
            else:
                found = np.asarray(method(X)) if n_rows else np.empty(0)
            if len(found) != n_rows:
                raise ValueError(f"X has {len(found)} rows, but y has {n_rows}.")
            return _all_rows(row_comm, found).copy()

        return call

    is_linear = isinstance(model, LinearModel)
    if column_comm.size > 1 and not is_linear:
        raise ValueError(f"{type(model).__name__} cannot predict from one rank's columns.")
    twin = copy.copy(model)
    # All that a linear model predicts comes from its scores, also with an offset.
    for name in ["_scores"] if is_linear else PREDICTING:
        if hasattr(model, name):
            vars(twin)[name] = gathering(getattr(model, name))
    return twin
