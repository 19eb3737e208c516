"""Regression of counts and other skewed targets, under the Tweedie family's deviances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags, check_consistent_length

from ...solver.spec import Array, Problem
from ..arguments import RULES, ArgumentError, Rule, is_real, one_of
from ..base import NamedPenalty
from ..data.inputs import read_offset, read_one_target, read_sample_weight
from ..docstrings import GRADIENT_TOL_ENTRY, documented
from ..export import exported
from ..fitting.session import Session
from ..offsets import OffsetModel
from ..regressor import LinearRegressor

Self = TypeVar("Self", bound="_GeneralizedRegressor")

_ENTRIES = {
    "alpha": ("float", "Strength of the penalty. Zero means none."),
    "solver": (
        '{"lbfgs", "newton-cholesky"}',
        "scikit-learn's names, which both state this objective. The method is set by `tau` and "
        "`step`.",
    ),
    "tol": GRADIENT_TOL_ENTRY,
}


class _GeneralizedRegressor(NamedPenalty, LinearRegressor, OffsetModel):
    """Half the mean deviance of a Tweedie distribution, plus an elastic net."""

    _rules: ClassVar[Mapping[str, Rule]] = {
        **RULES,
        "link": one_of("auto", "identity", "log"),
        "power": Rule(is_real, "a finite number"),
        "solver": one_of("lbfgs", "newton-cholesky"),
    }
    _read_y = staticmethod(read_one_target)
    _least_norm = True

    power: float
    link = "log"
    _counterpart: type

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        penalty_weights: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.penalty_weights = penalty_weights
        self.lower_bounds = lower_bounds
        self.upper_bounds = upper_bounds
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    @property
    def _log_link(self) -> bool:
        return self.link == "log" or (self.link == "auto" and self.power > 0)

    def _check_family(self) -> None:
        if (1 <= self.power <= 2) if self._log_link else self.power == 0:
            return
        reason = "is not convex, so no gap could certify a fit"
        if self.power == 1:
            reason = "is not defined where a prediction is negative"
        raise ArgumentError(
            f"The deviance of power={self.power} with the {'log' if self._log_link else 'identity'}"
            f" link {reason}. Use the log link with a power from 1 to 2, or the identity link with "
            "power=0."
        )

    def _check_range(self, y: Array) -> None:
        lowest = y.min(initial=np.inf)
        if self.power >= 1 and (lowest < 0 or (lowest == 0 and self.power >= 2)):
            name = {1.0: "Poisson", 2.0: "Gamma"}.get(self.power, "Tweedie")
            raise ValueError(
                f"Some value(s) of y are out of the valid range of the loss: the {name} deviance "
                f"needs y {'>' if self.power >= 2 else '>='} 0, but y holds {lowest:g}."
            )

    def _problem(self, session: Session) -> Problem:
        self._check_range(session.y)
        self._check_family()
        if self._log_link:
            return session.problem("tweedie", loss_parameter=float(self.power))
        return session.problem("squared")

    def _targets(self, y: Array) -> Sequence[Array]:
        self._check_range(y)
        return [y]

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,)
            Targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A whole weight acts like that many copies of the row.
        offset : float or array-like of shape (n_samples,), default=None
            A known term that is added to `X w + b`, such as the logarithm of an exposure.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, offset)
        return self

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Predict the targets' means. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        offset : float or array-like of shape (n_samples,), default=None
            A known term that is added to `X w + b`, such as the logarithm of an exposure.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions; float32 if both X and `coef_` are.
        """
        scores = self._plus_offset(self._scores(X), offset)
        return np.exp(scores) if self._log_link else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Compute D², the share of the deviance that the model explains.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative row weights.
        offset : float or array-like of shape (n_samples,), default=None
            A known term that is added to `X w + b`, such as the logarithm of an exposure.

        Returns
        -------
        float
            1 for perfect predictions, and 0 for the best that an intercept and the offset give.
        """
        offset = self._offset(offset)
        means = self.predict(X) if offset is None else self.predict(X, offset)
        means, y = means.astype(np.float64), read_one_target(y)
        self._check_range(y)
        check_consistent_length(means, y)
        weight, offset = read_sample_weight(sample_weight, len(y)), read_offset(offset, len(y))
        # The offset moves into y and the weights, which leaves every model's deviance as it is.
        if offset is not None and self._log_link:
            exposure = np.exp(offset - offset.max())
            y, means = y / exposure, means / exposure
            weight = exposure ** (2 - self.power) * (1.0 if weight is None else weight)
        elif offset is not None:
            y, means = y - offset, means - offset
        if self._log_link:  # A mean that has underflowed is still positive.
            means = np.maximum(means, np.finfo(np.float64).tiny)
        return float(d2_tweedie_score(y, means, sample_weight=weight, power=self.power))

    def _export(self) -> Any:
        names = self.get_params().keys() & {"power", "link"}
        family = {name: getattr(self, name) for name in names}
        return exported(
            self, self._counterpart(**family), alpha=self.alpha, fit_intercept=self.fit_intercept
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = is_real(self.power) and bool(self.power > 0)
        return tags


@documented(**_ENTRIES)
class PoissonRegressor(_GeneralizedRegressor):
    """Regression of counts, whose mean is `mu = exp(X w + b)`.

    Minimises::

        mean(y log(y / mu) - y + mu)
            + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`; float32 if X was.
    intercept_ : float
        The intercept `b`.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import PoissonRegressor
    >>> model = PoissonRegressor(alpha=0, tol=1e-12).fit([[0], [0], [1], [1]], [0, 2, 3, 5])
    >>> model.predict([[0], [1]]).round(3)
    array([1., 4.])
    """

    __module__ = "dbcd_sklearn"

    power = 1.0
    _counterpart = linear_model.PoissonRegressor


@documented(**_ENTRIES)
class GammaRegressor(_GeneralizedRegressor):
    """Regression of positive amounts, whose mean is `mu = exp(X w + b)`.

    Minimises::

        mean(log(mu / y) + y / mu - 1)
            + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`; float32 if X was.
    intercept_ : float
        The intercept `b`.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import GammaRegressor
    >>> model = GammaRegressor(alpha=0, tol=1e-12).fit([[0], [0], [1], [1]], [1, 3, 3, 5])
    >>> model.predict([[0], [1]]).round(3)
    array([2., 4.])
    """

    __module__ = "dbcd_sklearn"

    power = 2.0
    _counterpart = linear_model.GammaRegressor


@documented(
    **_ENTRIES,
    power=(
        "float",
        "The variance is the mean to this power: 0 is the normal distribution, 1 Poisson's and 2 "
        "the Gamma. Between 1 and 2, y is positive or exactly zero. Other powers are refused, "
        "since their loss is not convex.",
    ),
    link=(
        '{"auto", "identity", "log"}',
        'The function of the mean that is linear in X. It must be "identity" for `power=0` and '
        '"log" for the others, as "auto" is.',
    ),
)
class TweedieRegressor(_GeneralizedRegressor):
    """Regression under the deviance `d` of a Tweedie distribution with mean `mu`.

    Minimises::

        mean(d(y, mu)) / 2 + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    With `power=0` this is `ElasticNet`, and the gap has the threshold that it has there.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`; float32 if X was.
    intercept_ : float
        The intercept `b`.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import TweedieRegressor
    >>> model = TweedieRegressor(power=1.5, alpha=0, tol=1e-12)
    >>> model.fit([[0], [0], [1], [1]], [0, 2, 3, 5]).predict([[0], [1]]).round(3)
    array([1., 4.])
    """

    __module__ = "dbcd_sklearn"

    _counterpart = linear_model.TweedieRegressor

    def __init__(
        self,
        *,
        power: float = 0.0,
        link: str = "auto",
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        penalty_weights: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            alpha=alpha,
            l1_ratio=l1_ratio,
            fit_intercept=fit_intercept,
            solver=solver,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            random_state=random_state,
            penalty_weights=penalty_weights,
            lower_bounds=lower_bounds,
            upper_bounds=upper_bounds,
            standardize=standardize,
            tau=tau,
            step=step,
            working_set=working_set,
            n_jobs=n_jobs,
            backend=backend,
            checkpoint_dir=checkpoint_dir,
            verbose=verbose,
        )
        self.power = power
        self.link = link
