"""Logistic regression that chooses its own penalty by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.model_selection import StratifiedKFold
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ...matrices.missing import refuse_masked
from ...solver.spec import Array, Problem, Record, State
from ..arguments import (
    ARRAY,
    FLAG,
    ArgumentError,
    Rule,
    at_least,
    either,
    is_integer,
    one_of,
    optional,
)
from ..base import with_inputs
from ..docstrings import documented
from ..export import exported, logistic_counterpart
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..models.logistic_regression import ENTRIES, LogisticRegression, SoftmaxClassifier
from .cross_validation import Variant, check_scores, cross_validate
from .folds import Split, make_splits, router_of
from .following import Step
from .held_out import HeldOut
from .scoring import ScorerJudge

_UNSTATED = one_of("warn")


@documented(
    **ENTRIES,
    Cs=(
        "int or array-like",
        "The values of `C` to try, in the order to fit them, or how many to space geometrically "
        "from 1e-4 to 1e4.",
    ),
    l1_ratios=("array-like or None", "The shares of L1 to try. The default and None mean only 0."),
    cv=(
        "int, splitter, iterable or None",
        "The folds. An integer asks for that many stratified ones, and None for 5. Under MPI, "
        "indices count the rows of all ranks in rank order.",
    ),
    scoring=(
        "str, callable or None",
        "What to maximise, as in scikit-learn. The default and None mean accuracy.",
    ),
    refit=(
        "bool",
        "Whether to fit all rows at the best mean score. False averages each fold's best model, "
        "which solves no stated problem and so has no gap.",
    ),
    use_legacy_attributes=(
        "bool",
        "False gives the shapes that are listed below. The default and True give those of "
        "scikit-learn before 1.10, which repeat values for each class.",
    ),
)
class LogisticRegressionCV(SoftmaxClassifier):
    """`LogisticRegression` with `C` and `l1_ratio` chosen by cross-validation.

    Each fold fits a path along `Cs`, in which every fit starts from the one before.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels, over all ranks.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients of the final model.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        Its intercepts.
    C_ : float
        The chosen `C`.
    l1_ratio_ : float
        The chosen share of L1.
    Cs_ : ndarray of shape (n_cs,)
        The values of `C` that were tried.
    l1_ratios_ : ndarray of shape (n_l1_ratios,)
        The shares that were tried.
    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The score on each fold's held-out rows.
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_cs, 1 or n_classes, n_dof)
        Each fit's coefficients, followed by its intercept if there is one.
    n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        Passes' worth of work for each of those fits.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dbcd_sklearn import LogisticRegressionCV
    >>> model = LogisticRegressionCV(Cs=[0.01, 10], use_legacy_attributes=False)
    >>> model.fit(*load_iris(return_X_y=True)).C_
    10.0
    """

    __module__ = "dbcd_sklearn"

    _rules: ClassVar[Mapping[str, Rule]] = {
        **SoftmaxClassifier._rules,
        "Cs": either(at_least(1), ARRAY),
        "l1_ratios": optional(either(ARRAY, _UNSTATED)),
        "refit": FLAG,
        "scoring": optional(Rule(lambda v: isinstance(v, str) or callable(v), "a name, a scorer")),
        "use_legacy_attributes": either(FLAG, _UNSTATED),
    }

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = "warn",
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = "warn",
        solver: str = "lbfgs",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        class_weight: Any = None,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool | str = "warn",
        groups: Any = None,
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
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.class_weight = class_weight
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes
        self.groups = groups
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> LogisticRegressionCV:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,)
            Class labels.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights, for the fits and the scores.
        **params : dict
            Metadata for the splitter and the scorer, with one entry per row of X. Needs
            scikit-learn's metadata routing to be enabled.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, params=params, passed=(X, y))
        return self

    def _grids(self) -> tuple[Array, list[float]]:
        Cs = np.logspace(-4, 4, self.Cs) if is_integer(self.Cs) else _numbers(self.Cs, "Cs")
        if not (Cs > 0).all():
            raise ArgumentError(f"Cs must be above 0; got {self.Cs!r}.")
        if not self._has_ratios:
            return Cs, [self._ratio(None)]
        ratios = _numbers(self.l1_ratios, "l1_ratios")
        if not ((ratios >= 0) & (ratios <= 1)).all():
            raise ArgumentError(f"l1_ratios must be between 0 and 1; got {self.l1_ratios!r}.")
        return Cs, [self._ratio(ratio) for ratio in ratios]

    @property
    def _has_ratios(self) -> bool:
        return not (self.l1_ratios is None or isinstance(self.l1_ratios, str))

    @property
    def _scoring(self) -> Any:
        return "accuracy" if self.scoring is None or self.scoring == "warn" else self.scoring

    def _scorer(self) -> Any:
        return check_scoring(scoring=self._scoring)

    def _solve(self, session: Session, **options: Any) -> dict[str, Any]:
        if self.penalty is None:
            raise ArgumentError("penalty=None leaves nothing to choose. Put np.inf among the Cs.")
        Cs, ratios = self._grids()
        self._scorer()  # This refuses an unknown name before anything is fitted.
        whole = self._state(session, max(ratios), np.float64)
        for_splitter, for_scorer = self._route("fit", session.sample_weight, options["params"])
        cv = StratifiedKFold(self.cv or 5) if self.cv is None or is_integer(self.cv) else self.cv
        # Splitters see the classes' numbers.
        codes = whole.common.y if whole.common.n_classes else whole.common.y > 0
        counted = replace(session, y=codes.astype(np.int64), sample_weight=None)
        passed, grids = options["passed"], (Cs, ratios)
        splits = make_splits(counted, cv, for_splitter, (passed[0], None))
        paths, n_iter, scores = self._fit_paths(session, whole, splits, grids, for_scorer, passed)
        fitted = self._conclude(session, whole, paths, scores, grids)
        fitted |= {"Cs_": Cs, "scores_": scores, "coefs_paths_": paths, "n_iter_": n_iter}
        fitted["l1_ratios_"] = np.array(ratios if self._has_ratios else [None])
        fitted["_score_grid"], fitted["_choice"] = scores, (fitted["C_"], fitted["l1_ratio_"])
        return self._in_legacy_shapes(fitted) if self.use_legacy_attributes else fitted

    def _fit_paths(
        self,
        session: Session,
        whole: Statement,
        splits: list[Split],
        grids: tuple[Array, list[float]],
        metadata: dict[str, Any],
        passed: tuple[Any, Any],
    ) -> tuple[Array, Array, Array]:
        """Return `coefs_paths_`, `n_iter_` and `scores_`."""
        (Cs, ratios), problem, n_features = grids, whole.common, session.data.n_features
        n_iter = np.zeros((len(splits), len(ratios), len(Cs)), dtype=np.int32)
        paths = np.zeros((*n_iter.shape, whole.n_outputs, n_features + problem.fit_intercept))

        def on_split(ratio: float, split: Split) -> Statement:
            # As in scikit-learn, the classes keep the weights that they have among all rows.
            weight = split.weights(problem.sample_weight)[0]
            if not session.data.sample_comm.sum(np.array([weight.sum()]))[0]:
                raise ValueError("A fold of cv has no training row of non-zero weight.")
            moments = problem.moment_weight
            moments = None if moments is None else split.train * moments
            return _with(whole, l1_ratio=ratio, sample_weight=weight, moment_weight=moments)

        def read(row: int, fold: int, statement: Statement, steps: Iterator[Step]) -> list[float]:
            def noted(index: int, step: Step) -> Step:
                (coef, intercept, _), place = step[0].state, (fold, row, index)
                paths[place][:, :n_features], n_iter[place] = coef, step[0].n_iter
                paths[place][:, n_features:] = np.reshape(intercept, (-1, 1))
                return step

            held_out = HeldOut.of_fold(session, splits[fold].test, passed)
            model = LogisticRegression(l1_ratio=ratios[row])
            judge = ScorerJudge(statement, held_out, model, self._scoring, metadata)
            return judge.along(Cs.tolist(), starmap(noted, enumerate(steps)))

        variants = [
            Variant(
                f"l1_ratio {ratio:g}" * (len(ratios) > 1), partial(on_split, ratio), Cs.tolist()
            )
            for ratio in ratios
        ]
        scores = cross_validate(session, whole, splits, variants, read)
        return paths, n_iter, scores.swapaxes(0, 1).copy()

    def _conclude(
        self,
        session: Session,
        whole: Statement,
        paths: Array,
        scores: Array,
        grids: tuple[Array, list[float]],
    ) -> dict[str, Any]:
        """Return the final model and its penalty. Ties go to the earlier C, as in scikit-learn."""
        Cs, ratios = grids
        check_scores(scores.sum(axis=0))
        by_strength = np.nan_to_num(scores.transpose(0, 2, 1), nan=-np.inf, neginf=-np.inf)
        if self.refit:
            column, row = divmod(int(by_strength.sum(axis=0).argmax()), len(ratios))
            start = _unpack(whole.common, paths[:, row, column].mean(axis=0))
            chosen = _with(whole, l1_ratio=ratios[row])
            fitted = self._solve_at(session, chosen, float(Cs[column]), start)
            return {**fitted, "C_": float(Cs[column]), "l1_ratio_": ratios[row]}
        columns, rows = np.divmod(by_strength.reshape(len(scores), -1).argmax(axis=1), len(ratios))
        mean = _unpack(whole.common, paths[np.arange(len(scores)), rows, columns].mean(axis=0))
        return {
            **with_inputs(session, whole.describe, [mean]),
            "C_": float(Cs[columns].mean()),
            "l1_ratio_": float(np.mean(np.array(ratios)[rows])),
            "converged_": not session.shortfalls,
            "dual_gap_": math.nan,
            "history_": {name: np.empty(0) for name in Record._fields},
            **dict.fromkeys(["solver_", "tau_", "beta_"]),
        }

    def _in_legacy_shapes(self, fitted: dict[str, Any]) -> dict[str, Any]:
        """Repeat the values for each class, and put the axis of ratios last or drop it."""
        classes = fitted["classes_"][len(fitted["classes_"]) == 2 :]

        def turned(values: Array) -> Array:
            return values.swapaxes(1, 2) if self._has_ratios else values[:, 0]

        paths = np.moveaxis(fitted["coefs_paths_"], 3, 0)
        return fitted | {
            "C_": np.full(len(classes), fitted["C_"]),
            "l1_ratio_": np.full(len(classes), fitted["l1_ratio_"]),
            "scores_": {name: turned(fitted["scores_"]).copy() for name in classes},
            "coefs_paths_": dict(zip(classes, map(turned, paths), strict=True)),
            "n_iter_": turned(fitted["n_iter_"])[None],
        }

    def _route(
        self, method: str, sample_weight: Any, params: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the metadata that the splitter and the scorer have asked for."""
        weight = {} if sample_weight is None else {"sample_weight": sample_weight}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, method, **weight, **params)
            if method == "score" and weight and "sample_weight" not in routed.scorer.score:
                raise TypeError(
                    f"{type(self).__name__}.score got unexpected argument(s) {set(weight)}, which "
                    "are not routed to any object. The scorer has declined them."
                )
            return dict(routed.splitter.get("split", {})), dict(routed.scorer.score)
        if params:
            raise ValueError(
                f"Passing {sorted(params)} to {type(self).__name__}.{method} is only supported if "
                "enable_metadata_routing=True; see sklearn.set_config."
            )
        return {}, weight

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """Score predictions by `scoring`. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like of shape (n_samples,)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative row weights.
        **score_params : dict
            Metadata for the scorer. Needs scikit-learn's metadata routing to be enabled.

        Returns
        -------
        float
            The score, of which more is better.
        """
        refuse_masked(y=y, sample_weight=sample_weight)
        return self._scorer()(self, X, y, **self._route("score", sample_weight, score_params)[1])

    def get_metadata_routing(self) -> MetadataRouter:
        """Describe where `fit` and `score` send their metadata.

        Returns
        -------
        MetadataRouter
            This estimator's own requests, and those of its splitter and scorer.
        """
        router = router_of(self, super().get_metadata_routing())
        scores = MethodMapping().add(caller="fit", callee="score")
        scores.add(caller="score", callee="score")
        return router.add(scorer=self._scorer(), method_mapping=scores)

    def _export(self) -> Any:
        counterpart = logistic_counterpart(self, *self._choice)
        return exported(self, counterpart, (0, 1), class_weight=self.class_weight)


def _numbers(values: Any, name: str) -> Array:
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers):
        raise ArgumentError(f"{name} must be a list of one or more numbers; got {values!r}.")
    return numbers


def _unpack(problem: Problem, rows: Array) -> State:
    """From a row of coefficients and any intercept for each output."""
    n = rows.shape[1] - problem.fit_intercept
    coef, intercept = rows[:, :n].copy(), rows[:, n:].sum(axis=1)
    return State(coef, intercept) if problem.n_classes else State(coef[0], float(intercept[0]))


def _with(statement: Statement, **fields: Any) -> Statement:
    """Change fields of a statement's lone problem."""
    problem = replace(statement.common, **fields)
    return statement._replace(common=problem, problems=[lambda: problem])
