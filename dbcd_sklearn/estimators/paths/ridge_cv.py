"""The ridge models with their strength chosen by leave-one-out, or on folds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from functools import partial
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn import get_config, linear_model
from sklearn.base import MultiOutputMixin, is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import StratifiedKFold
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ...solver import routes
from ...solver.blas import one_blas_thread
from ...solver.spec import Array, State, may_choose
from ...solver.spectrum import Spectrum
from ..arguments import (
    ARRAY,
    FLAG,
    ArgumentError,
    Rule,
    either,
    is_integer,
    is_real,
    one_of,
    optional,
)
from ..base import with_inputs
from ..docstrings import documented
from ..export import exported
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..least_squares import LeastSquares, joined
from ..models.ridge import CLASS_WEIGHT_ENTRY, ClassesAsTargets
from ..regressor import LinearRegressor
from .as_passed import ShapeOnly
from .cross_validation import Variant, check_scores, cross_validate, mean_of_folds, on_training_rows
from .folds import make_splits, router_of
from .following import Step
from .held_out import HeldOut
from .held_out import joined as all_rows
from .scoring import ScorerJudge, check_scoring_name, tell_scores
from .strengths import PATH_RULES

Self = TypeVar("Self", bound="RidgeSearch")

_ENTRIES = {
    "alphas": ("array-like", "The strengths to try. Leave-one-out needs them above zero."),
    "scoring": (
        "str, callable or None",
        "What to maximise. None means minus the mean squared error under leave-one-out, and the "
        "model's `score` on folds.",
    ),
    "cv": (
        "int, splitter, iterable or None",
        "The folds, as in scikit-learn. None is exact leave-one-out, from one decomposition of the "
        "shorter side of X. That side may be 10,000 long in one process, and 4,000 on ranks.",
    ),
    "store_cv_results": (
        "bool",
        "Whether to keep `cv_results_`. It needs leave-one-out.",
    ),
}


class RidgeSearch(LeastSquares):
    """What the regressor and the classifier share."""

    _rules: ClassVar[Mapping[str, Rule]] = {
        **LeastSquares._rules,
        "alphas": either(Rule(lambda v: is_real(v) and v > 0, "a number above 0"), ARRAY),
        "scoring": PATH_RULES["scoring"],
        "gcv_mode": optional(one_of("auto", "svd", "eigen")),
        "store_cv_results": FLAG,
        "alpha_per_target": FLAG,
    }
    _default_scoring: ClassVar[str]
    cv: Any
    scoring: Any
    alpha_: Any

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose `alpha_` and fit the model. Under MPI every rank calls this.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets or labels.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights, which weigh the scores too.
        **params : dict
            Metadata for the splitter and the scorer. It needs metadata routing.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, params=params, passed=(X, y))
        return self

    def _solve(self, session: Session, **options: Any) -> dict[str, Any]:
        check_scoring_name(self.scoring)
        alphas, session = self._read_alphas(), self._weighed(session)
        for_splitter, for_scorer = self._route(session, options["params"])
        apart = self._apart(session)
        if self.cv is None:
            return self._leave_one_out(session, apart, alphas, for_scorer)
        for name in ("store_cv_results", "alpha_per_target"):
            if session.arguments.get(name):
                raise ArgumentError(f"cv!=None and {name}=True are incompatible.")
        means = self._score_on_folds(session, alphas, options["passed"], for_splitter, for_scorer)
        check_scores(means)
        best = int(np.nanargmax(means))
        fitted = self._solve_targets(session, apart, np.full(len(apart.problems), alphas[best]))
        return fitted | {"alpha_": float(alphas[best]), "best_score_": float(means[best])}

    def _read_alphas(self) -> Array:
        given = np.atleast_1d(np.asarray(self.alphas, dtype=object))  # type: ignore[attr-defined]
        if given.ndim != 1 or not len(given):
            raise ArgumentError(f"alphas must be a list of strengths; got {given!r}.")
        for k, alpha in enumerate(given):
            if not isinstance(alpha, Real):
                raise ArgumentError(
                    f"alphas[{k}] must be an instance of float, not {type(alpha).__name__}."
                )
            if not (is_real(alpha) and (float(alpha) > 0 or (alpha == 0 and self.cv is not None))):
                bound = "> 0.0" if self.cv is None else ">= 0.0"
                raise ArgumentError(f"alphas[{k}] == {alpha}, must be {bound} and finite.")
        return given.astype(np.float64)

    def _route(self, session: Session, params: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Return the metadata of the splitter and of the scorer."""
        weight = {} if session.sample_weight is None else {"sample_weight": session.sample_weight}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **weight, **params)
            return dict(routed.splitter.get("split", {})), dict(routed.scorer.score)
        if params:
            raise ValueError(
                f"Passing {sorted(params)} to {type(self).__name__}.fit is only supported if "
                "enable_metadata_routing=True; see sklearn.set_config."
            )
        return {}, weight

    def _scorer(self) -> Any:
        if self.scoring is not None:
            return get_scorer(self.scoring)
        scorer = get_scorer(self._default_scoring)
        routed = get_config()["enable_metadata_routing"]
        return scorer.set_score_request(sample_weight=True) if routed else scorer

    def get_metadata_routing(self) -> MetadataRouter:
        """Describe where `fit` sends its metadata.

        Returns
        -------
        MetadataRouter
            This estimator's own requests, and those of its splitter and scorer.
        """
        scores = MethodMapping().add(caller="fit", callee="score")
        return router_of(self, super().get_metadata_routing()).add(
            scorer=self._scorer(), method_mapping=scores
        )

    def _score_on_folds(
        self,
        session: Session,
        alphas: Array,
        passed: tuple[Any, Any],
        for_splitter: dict[str, Any],
        for_scorer: dict[str, Any],
    ) -> Array:
        """Return the mean score of each strength."""
        whole, cv = self._statement(session), self.cv
        if is_integer(cv) and is_classifier(self) and session.y.ndim == 1:
            cv = StratifiedKFold(cv)
        splits = make_splits(session, cv, for_splitter, passed, whole.as_passed)
        rising, places = np.unique(alphas, return_inverse=True)
        grid, scoring = rising[::-1].tolist(), self.scoring or self._default_scoring

        def read(_: int, fold: int, statement: Statement, steps: Iterator[Step]) -> list[float]:
            held_out = HeldOut.of_fold(session, splits[fold].test, passed)
            return ScorerJudge(statement, held_out, self, scoring, for_scorer).along(grid, steps)

        variant = Variant("", partial(on_training_rows, self._statement, session), grid)
        (scores,) = cross_validate(session, whole, splits, [variant], read)
        return mean_of_folds(scores)[::-1][places]

    def _leave_one_out(
        self, session: Session, apart: Statement, alphas: Array, metadata: dict[str, Any]
    ) -> dict[str, Any]:
        data, whole, arguments = session.data, joined(apart), session.arguments
        if not routes.decomposes(data.size, must=True):
            raise ValueError(
                "Leave-one-out needs a square matrix of the shorter side, and X is "
                f"{data.n_samples} x {data.n_features}. Choose alpha on folds, as with cv=5."
            )
        if data.n_samples < 2:
            raise ValueError("Leave-one-out needs two rows, but n_samples=1.")
        spectrum, y = self._decompose(session, whole, alphas, leaves_out=True), whole.common.y
        each = bool(arguments.get("alpha_per_target")) and y.shape[1] > 1
        judge = None if self.scoring is None else self._judge(session, apart, each, metadata)
        scores, results = [], []
        for errors in self._left_out(spectrum, alphas):
            if judge is None:
                result = spectrum.weight[:, None] * errors**2
                means = data.comm.sum(result.sum(axis=0)) / -data.n_samples
                scores.append(means if each else means.mean())
            if judge is not None or arguments["store_cv_results"]:
                rows = partial(all_rows, data.comm) if data.partition != "samples" else np.asarray
                result = rows(result) if judge is None else y - rows(errors)
            if judge is not None:
                scores.append(judge(all_rows(data.sample_comm, result)))
            if arguments["store_cv_results"]:
                results.append(result.astype(session.dtype))
        table = data.comm.collect(np.array(scores, float))[0]
        for column in np.atleast_2d(table.T):
            check_scores(column)
        best = np.nanargmax(table, axis=0)
        chosen = np.broadcast_to(alphas[best], y.shape[1])
        if may_choose(apart.settings, data.comm.stale):
            fitted = self._solve_by(session, spectrum, whole, chosen)
        else:
            fitted = self._solve_targets(session, apart, chosen)
        if results:
            stacked = np.stack(results, axis=-1)
            fitted["cv_results_"] = (
                stacked if is_classifier(self) or session.y.ndim == 2 else stacked[:, 0]
            )
        top = np.nanmax(table, axis=0)
        return fitted | {
            "alpha_": alphas[best] if each else float(alphas[best]),
            "best_score_": top if each else float(top),
        }

    @staticmethod
    def _left_out(spectrum: Spectrum, alphas: Array) -> Iterator[Array]:
        steps = spectrum.left_out(alphas)
        for _ in alphas:
            # A row that alone has weight has no model without it, and its error is NaN.
            with one_blas_thread, np.errstate(all="ignore"):
                errors = next(steps)
            yield errors

    def _judge(
        self, session: Session, apart: Statement, each: bool, metadata: dict[str, Any]
    ) -> Any:
        """Return what scores the left-out predictions for all ranks' rows. Collective."""
        comm, scorer, model = session.data.sample_comm, self._scorer(), copy(self)
        blank = [State(np.zeros(session.data.n_features), 0.0)] * len(apart.problems)
        model.__dict__.update(with_inputs(session, apart.describe, blank))
        y, n_rows = all_rows(comm, session.y), len(session.y)
        X = ShapeOnly(len(y), session.data.n_features)
        metadata = {
            name: all_rows(comm, np.asarray(value)) if np.shape(value)[:1] == (n_rows,) else value
            for name, value in sorted(metadata.items())
        }

        def score(predictions: Array, targets: Array) -> float:
            shown = copy(model)
            tell_scores(shown, X, predictions[:, 0] if predictions.shape[1] == 1 else predictions)
            return float(scorer(shown, X, targets, **metadata))

        if each:
            return lambda z: [score(z[:, [k]], y[:, k]) for k in range(y.shape[1])]
        return partial(score, targets=y)


@documented(
    gcv_mode=(
        '{"auto", "svd", "eigen"} or None',
        "All give the same result, so the shorter side is decomposed under any of them.",
    ),
    alpha_per_target=("bool", "Whether each target gets its own strength. It needs leave-one-out."),
    **_ENTRIES,
)
class RidgeCV(MultiOutputMixin, RidgeSearch, LinearRegressor):
    """`Ridge` with `alpha` chosen by leave-one-out or by cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
        The chosen strength. The first of equal scores wins.
    best_score_ : float or ndarray of shape (n_targets,)
        Its score.
    cv_results_ : ndarray of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        For the rows that this rank passed: the weighted squared errors when each is left out, or
        with `scoring` the predictions.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients of the final fit on all rows, which the attributes below describe too.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept.
    n_iter_ : ndarray
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dbcd_sklearn import RidgeCV
    >>> RidgeCV(alphas=[1e-3, 1e-2, 0.1, 1]).fit(*load_diabetes(return_X_y=True)).alpha_
    0.01
    """

    __module__ = "dbcd_sklearn"
    _default_scoring = "r2"

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def _export(self) -> Any:
        return exported(
            self, linear_model.Ridge(), alpha=self.alpha_, fit_intercept=self.fit_intercept
        )


@documented(class_weight=CLASS_WEIGHT_ENTRY, **_ENTRIES)
class RidgeClassifierCV(RidgeSearch, ClassesAsTargets):
    """`RidgeClassifier` with `alpha` chosen by leave-one-out or by cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    alpha_ : float
        The chosen strength. The first of equal scores wins.
    best_score_ : float
        Its score.
    cv_results_ : ndarray of shape (n_samples, n_targets, n_alphas)
        For the rows that this rank passed: the weighted squared errors when each is left out, or
        with `scoring` the decision function.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (n_features,) or (n_classes, n_features)
        The coefficients of the final fit on all rows, which the attributes below describe too.
    intercept_ : float or ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : ndarray
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dbcd_sklearn import RidgeClassifierCV
    >>> RidgeClassifierCV(alphas=[1, 1000]).fit(*load_iris(return_X_y=True)).alpha_
    1.0
    """

    __module__ = "dbcd_sklearn"
    _default_scoring = "accuracy"

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        class_weight: Any = None,
        store_cv_results: bool = False,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.class_weight = class_weight
        self.store_cv_results = store_cv_results
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def _export(self) -> Any:
        return self._export_ridge(self.alpha_)
