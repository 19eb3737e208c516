"""Choose `tau`, and score searches so that all ranks pick the same parameters.

A search passes the scorers a fitted estimator of this package, or a `Pipeline` that ends in one.
Under MPI, every rank must call them together.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .distributed import Communicator, connect, partition_of, same_everywhere
from .estimators.base import LinearModel
from .estimators.data.inputs import read_sample_weight
from .estimators.data.products import multiply
from .estimators.fitting.session import open_session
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
    model = _final_step(estimator)
    with connect(model.backend) as comm:
        check_is_fitted(model)
        histories = model.history_ if isinstance(model.history_, list) else [model.history_]
        seconds = sum(history["time"][-1] for history in histories) if model.converged_ else np.inf
        return -float(max(comm.collect(seconds)))


def global_scorer(scoring: str | Callable[..., float] | None = None) -> Callable[..., float]:
    """Make a scorer that scores the held-out rows of all ranks together.

    With an ordinary scorer each rank sees only its own rows, so the ranks of a search can pick
    different parameters. This one gathers predictions and targets, but never X.

    Parameters
    ----------
    scoring : str, callable or None, default=None
        The name of a scikit-learn scorer, or one from `make_scorer`. None is the estimator's own
        `score`. It must depend on the predictions alone, and not read X or the coefficients.

    Returns
    -------
    callable
        `scorer(estimator, X, y, sample_weight=None)`, which takes X and y partitioned as `fit`
        does, and gives all ranks the same number. It also works in one process.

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

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        model = _final_step(estimator)
        with connect(model.backend) as comm:
            check_is_fitted(model)
            y = np.asarray(y)
            weights = read_sample_weight(sample_weight, len(y))
            partition = partition_of(model.backend, comm)
            if partition == "features":
                scores = _scores_of_columns(comm, model, _transform(estimator, X))
            elif len(y):
                scores = model._scores(_transform(estimator, X))
            else:
                scores = np.empty((0, *model.coef_.shape[:-1]))
            if len(scores) != len(y):
                raise ValueError(f"X has {len(scores)} rows, but y has {len(y)}.")
            scores = scores.reshape(len(y), len(np.atleast_2d(_dense_coef(model))))
            if partition == "samples" or (
                partition == "auto" and not same_everywhere(comm, (scores, y))
            ):
                scores, y = _all_rows(comm, scores), _all_rows(comm, y)
                if any(comm.collect(weights is not None)):
                    weights = _all_rows(comm, _required(weights))

            stand_in = _identity_model(model, scores.shape[1])
            options = {} if weights is None else {"sample_weight": weights}
            score = check_scoring(stand_in, self.scoring)(stand_in, scores, y, **options)
            # Ranks on unlike processors can differ in the last bit, and so break ties apart.
            return comm.collect(float(score))[0]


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


def _final_step(estimator: Any) -> Any:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    if not isinstance(estimator, LinearModel):
        raise ValueError(
            "Expected an estimator of dbcd_sklearn, or a Pipeline that ends in one; "
            f"got {type(estimator).__name__}."
        )
    return estimator


def _transform(estimator: Any, X: Any) -> Any:
    """Take X through the steps before the model."""
    while isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            if step is not None and step != "passthrough":
                X = step.transform(X)
        estimator = estimator[-1]
    return X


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


def _required(weights: Array | None) -> Array:
    if weights is None:
        raise ValueError("Pass sample_weight on all ranks or on none.")
    return weights


def _all_rows(comm: Communicator, rows: Array) -> Array:
    if any(comm.collect(rows.dtype.hasobject)):
        return np.concatenate([part for part in comm.collect(rows) if len(part)])
    return comm.concatenate(rows.ravel()).reshape(-1, *rows.shape[1:])


def _identity_model(model: Any, n_scores: int) -> Any:
    """Make a twin of the model that takes its linear scores as X, and so predicts the same."""
    twin = copy.copy(model)
    vars(twin).pop("feature_names_in_", None)
    twin.coef_ = np.ones(1) if model.coef_.ndim == 1 else np.eye(n_scores)
    twin.intercept_, twin.n_features_in_ = 0.0, n_scores
    return twin
