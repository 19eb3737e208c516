"""Regressors that choose their own strength by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ...solver.spec import Problem, Settings
from ..arguments import ARRAY, FRACTION, RULES, ArgumentError, Rule, either
from ..data.inputs import read_floats, read_one_target
from ..docstrings import documented
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..regressor import LinearRegressor, squared_settings
from .cross_validation import Variant, check_rule, choose, cross_validate, on_training_rows
from .elastic_net_path import alpha_grids, enet_path, lasso_path
from .folds import make_splits
from .following import Step
from .held_out import HeldOut
from .scoring import Judge

Self = TypeVar("Self", bound="LeastSquaresCV")

RATIOS_ENTRY = (
    "float or array-like",
    'Share of the L1 norm in the penalty, or the shares to try. `rule="1se"` keeps the share of '
    "least error and moves only alpha.",
)


class LeastSquaresCV(LinearRegressor):
    """A path on each fold, then one fit on all rows at the best strength."""

    _read_y = staticmethod(read_one_target)
    _rules: ClassVar[Mapping[str, Rule]] = {**RULES, "l1_ratio": either(FRACTION, ARRAY)}

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        rule: str = "min",
        penalty_weights: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.rule = rule
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets; a column for each in the multi-task models.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A whole weight acts like that many copies of the row.
        **params : dict
            Metadata for the splitter, such as `groups`, with one entry per row of X. Needs
            scikit-learn's metadata routing to be enabled.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, params=params, passed=(X, y))
        return self

    def _settings(self, session: Session, problem: Problem, **options: Any) -> Settings:
        return squared_settings(session, problem)

    def _ratios(self, session: Session) -> list[float]:
        """Return the shares of L1 to try."""
        given = session.arguments.get("l1_ratio", 1.0)
        ratios = read_floats(np.atleast_1d(given), "l1_ratio")
        if ratios.ndim != 1 or not len(ratios) or ratios.min() < 0 or ratios.max() > 1:
            raise ArgumentError(f"l1_ratio must be one or more numbers from 0 to 1; got {given!r}.")
        return ratios.tolist()

    def _solve(self, session: Session, **options: Any) -> dict[str, Any]:
        ratios, metadata = self._ratios(session), self._route(session, options["params"])
        sessions = [
            replace(session, arguments={**session.arguments, "l1_ratio": r}) for r in ratios
        ]
        whole = self._statement(sessions[0])
        splits = make_splits(session, self.cv, metadata, options["passed"])
        check_rule(self.rule, splits)
        grids, automatic = alpha_grids(session, whole.common, whole.settings, ratios)
        variants = [
            Variant(
                f"l1_ratio {ratio:g}" if len(ratios) > 1 else "",
                partial(on_training_rows, self._statement, own),
                grid.tolist(),
            )
            for ratio, own, grid in zip(ratios, sessions, grids, strict=True)
        ]

        def read(row: int, fold: int, statement: Statement, steps: Iterator[Step]) -> list[float]:
            judge = Judge(statement, HeldOut.of_fold(session, splits[fold].test))
            return judge.along(variants[row].strengths, steps)

        scores = cross_validate(session, whole, splits, variants, read)
        row, column = choose(scores, self.rule)
        chosen, alpha = self._statement(sessions[row]) if row else whole, grids[row, column]
        fitted = self._solve_at(session, chosen, float(alpha))
        fitted["alpha_"] = alpha
        fitted["alphas_"] = grids if automatic and len(grids) > 1 else grids[0]
        # The loss is half the squared error, summed over the targets.
        fitted["mse_path_"] = (scores * (-2 / whole.n_outputs)).swapaxes(1, 2).squeeze()
        if "l1_ratio" in session.arguments:
            fitted["l1_ratio_"] = ratios[row]
        return fitted

    def _export(self) -> Any:
        return self._export_net(self.alpha_, getattr(self, "l1_ratio_", None))

    def _route(self, session: Session, params: dict[str, Any]) -> dict[str, Any]:
        """Return the metadata that the splitter has asked for."""
        if get_config()["enable_metadata_routing"]:
            if session.sample_weight is not None and self.get_metadata_routing().consumes(
                "fit", ["sample_weight"]
            ):
                params = {**params, "sample_weight": session.sample_weight}
            return dict(process_routing(self, "fit", **params).splitter.split)
        if params:
            raise ValueError(
                f"Passing {sorted(params)} to {type(self).__name__}.fit is only supported if "
                "enable_metadata_routing=True; see sklearn.set_config."
            )
        return {}

    def get_metadata_routing(self) -> MetadataRouter:
        """Describe where `fit` sends its metadata.

        Returns
        -------
        MetadataRouter
            This estimator's own requests, and those of its splitter.
        """
        # Explicit splits take no metadata, and wrapping a generator of them would exhaust it.
        splitter = check_cv(self.cv if hasattr(self.cv, "split") else None)
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = super().get_metadata_routing()
        if not isinstance(router, MetadataRouter):  # It is one where callbacks take metadata.
            router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=mapping)


@documented()
class LassoCV(LeastSquaresCV):
    """`Lasso` with `alpha` chosen by cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    alphas_ : ndarray of shape (n_alphas,)
        The strengths that were tried.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        Mean squared error on each fold's held-out rows. Axes of length 1 are dropped.
    coef_ : ndarray of shape (n_features,)
        The coefficients of the final fit on all rows, which the attributes below describe too.
    intercept_ : float
        The intercept.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dbcd_sklearn import LassoCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> bool(LassoCV(rule="1se").fit(X, y).alpha_ > LassoCV().fit(X, y).alpha_)
    True
    """

    __module__ = "dbcd_sklearn"

    path = staticmethod(lasso_path)


@documented(l1_ratio=RATIOS_ENTRY)
class ElasticNetCV(LeastSquaresCV):
    """`ElasticNet` with `alpha` and `l1_ratio` chosen by cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    l1_ratio_ : float
        The chosen share of the L1 norm.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The strengths that were tried; a row per ratio if each has its own grid.
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        Mean squared error on each fold's held-out rows. Axes of length 1 are dropped.
    coef_ : ndarray of shape (n_features,)
        The coefficients of the final fit on all rows, which the attributes below describe too.
    intercept_ : float
        The intercept.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dbcd_sklearn import ElasticNetCV
    >>> ElasticNetCV(l1_ratio=[0.5, 1.0]).fit(*load_diabetes(return_X_y=True)).l1_ratio_
    1.0
    """

    __module__ = "dbcd_sklearn"

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        rule: str = "min",
        penalty_weights: Any = None,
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
            eps=eps,
            alphas=alphas,
            n_alphas=n_alphas,
            fit_intercept=fit_intercept,
            precompute=precompute,
            max_iter=max_iter,
            tol=tol,
            cv=cv,
            copy_X=copy_X,
            positive=positive,
            random_state=random_state,
            selection=selection,
            rule=rule,
            penalty_weights=penalty_weights,
            standardize=standardize,
            tau=tau,
            step=step,
            working_set=working_set,
            n_jobs=n_jobs,
            backend=backend,
            checkpoint_dir=checkpoint_dir,
            verbose=verbose,
        )
        self.l1_ratio = l1_ratio
