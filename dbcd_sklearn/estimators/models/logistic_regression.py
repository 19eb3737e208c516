"""Logistic regression as scikit-learn states it: binary, or multinomial for more classes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn import linear_model
from sklearn.utils import Tags

from ...solver.spec import Array, Solution, State
from ..arguments import (
    FLAG,
    FRACTION,
    POSITIVE_OR_INFINITE,
    RULES,
    ArgumentError,
    Rule,
    one_of,
    optional,
)
from ..classifier import LinearClassifier
from ..data.labels import find_classes, places_in, read_labels
from ..docstrings import GRADIENT_TOL_ENTRY, documented
from ..export import exported, logistic_counterpart
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..log_odds import LogOddsClassifier, for_two_classes
from ..regressor import narrow
from .group_lasso import number_groups

#: Whether the installed scikit-learn has given up `penalty`. Before that, programs needed it.
_PENALTY_IS_DEPRECATED = linear_model.LogisticRegression().get_params().get("penalty") != "l2"

ENTRIES = {
    "penalty": (
        '{"l1", "l2", "elasticnet"} or None',
        "The older way to state the penalty, which overrides the share of L1. None means no "
        "penalty. The default leaves it to the other arguments. With scikit-learn 1.8 or later, "
        "any other value gives a FutureWarning.",
    ),
    "dual": (
        "bool",
        'As in scikit-learn, True goes only with `solver="liblinear"` and the L2 penalty, where '
        "it states the same objective.",
    ),
    "solver": (
        '{"lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"}',
        "scikit-learn's names stand for its objectives, and each takes every penalty. "
        '"liblinear" penalises the intercept and needs two classes; the others are all alike. The '
        "method is set by `tau` and `step`.",
    ),
    "intercept_scaling": (
        "float",
        'With `solver="liblinear"`, the value of the constant feature that carries the intercept. '
        "Larger values penalise the intercept less.",
    ),
    "fit_intercept": ("bool", "Whether to fit an intercept."),
    "groups": (
        "int, array-like of shape (n_features,) or None",
        "Makes the L1 term a sum of the groups' norms, each over all classes: a size for runs of "
        "adjacent features, or a label for each. 1 zeroes a feature for all classes or for none.",
    ),
    "penalty_weights": (
        "array-like of shape (n_features,) or (n_groups,), or None",
        "A non-negative factor on each feature's or group's penalty. Zero leaves it free.",
    ),
    "tol": GRADIENT_TOL_ENTRY,
}


class SoftmaxClassifier(LinearClassifier):
    """One logistic model for two classes, and one multinomial model for more."""

    _rules: ClassVar[Mapping[str, Rule]] = {
        **LinearClassifier._rules,
        "C": POSITIVE_OR_INFINITE,
        "dual": FLAG,
        "groups": optional(RULES["groups"]),
        "l1_ratio": optional(FRACTION),
        "penalty": optional(one_of("l1", "l2", "elasticnet", "deprecated")),
        "solver": one_of("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"),
    }

    _read_y = staticmethod(read_labels)

    penalty: str | None
    solver: str

    def _ratio(self, stated: float | None) -> float:
        """Return the share of L1 that `penalty` and a stated share come to."""
        if self.penalty == "elasticnet" and stated is None:
            raise ArgumentError("l1_ratio must be specified when penalty is elasticnet.")
        ratio = float(stated or 0)
        if self.penalty in ("l1", "l2"):
            # While `penalty` was the way to ask for L1, the default share contradicted nothing.
            given = stated is not None and (ratio > 0 or _PENALTY_IS_DEPRECATED)
            if given and ratio != (self.penalty == "l1"):
                warnings.warn(
                    f"Inconsistent values: penalty={self.penalty} with l1_ratio={stated}. The "
                    "l1_ratio parameter is only used when penalty is 'elasticnet'. Got "
                    f"(penalty={self.penalty}), which overrides it.",
                    UserWarning,
                    stacklevel=2,
                )
            ratio = float(self.penalty == "l1")
        return ratio

    def _state(self, session: Session, l1_ratio: float, dtype: type) -> Statement:
        """State the model with this share of L1, and with fitted arrays of this dtype."""
        if _PENALTY_IS_DEPRECATED and self.penalty != "deprecated":
            warnings.warn(
                "'penalty' was deprecated by scikit-learn 1.8, whose arguments "
                f"{type(self).__name__} follows. State the share of L1 instead, from 0 for 'l2' to "
                "1 for 'l1', or an infinite C for no penalty.",
                FutureWarning,
                stacklevel=2,
            )
        arguments, weight = session.arguments, session.sample_weight
        labels = find_classes(
            session.y, weight, arguments["class_weight"], session.data.sample_comm
        )
        n_classes, liblinear = len(labels.classes), self.solver == "liblinear"
        if arguments["dual"] and not (liblinear and l1_ratio == 0):
            refuser = "An L1 term" if liblinear else f"Solver {self.solver}"
            raise ArgumentError(
                f"{refuser} supports only dual=False, got dual=True. That needs "
                "solver='liblinear' and the L2 penalty."
            )
        if liblinear and n_classes > 2:
            raise ValueError(
                "Only binary classification is supported. The 'liblinear' solver does not support "
                "multiclass classification. Use another solver, or OneVsRestClassifier."
            )
        groups = arguments["groups"]
        if groups is not None:
            if liblinear and arguments["fit_intercept"]:
                raise ArgumentError("groups needs a free intercept, so not solver='liblinear'.")
            groups = number_groups(groups, session.data.n_features)
        moment_weight = None
        if labels.weights is not None:
            moment_weight = np.ones(len(session.y)) if weight is None else weight
            weight = labels.weights[labels.codes] * moment_weight
        binary = n_classes == 2
        penalised = liblinear and arguments["fit_intercept"]
        problem = session.problem(
            "logistic" if binary else "multinomial",
            n_classes=None if binary else n_classes,
            l1_ratio=l1_ratio,
            groups=groups,
            penalty="group_net" if groups is not None and l1_ratio < 1 else None,
            intercept_scaling=float(arguments["intercept_scaling"]) if penalised else None,
            moment_weight=moment_weight if arguments["standardize"] else None,
        )

        def encoded(codes: Array) -> Array:
            return 2.0 * codes - 1 if binary else codes.astype(np.float64)

        problem = replace(problem, y=encoded(labels.codes), sample_weight=weight)
        return Statement(
            problem,
            [lambda: problem],
            session.settings,
            partial(self._describe, labels.attributes(), dtype, problem.bounds),
            targets=lambda y: [encoded(places_in(labels.classes, y))],
            least_norm=True,
        )

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        return {"n_iter_": np.array([solutions[0].n_iter], dtype=np.int32)}

    @staticmethod
    def _describe(
        found: dict[str, Any], dtype: type, bounds: Array | None, states: Sequence[State]
    ) -> dict[str, Any]:
        ((coef, intercept, _),) = states
        return {
            **found,
            "coef_": narrow(np.atleast_2d(coef), dtype, bounds),
            "intercept_": narrow(np.atleast_1d(intercept), dtype),
        }

    def predict_log_proba(self, X: Any) -> Array:
        """Estimate the logarithm of each class's probability, without underflow.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Log-probabilities, in the order of `classes_`.
        """
        return self._log_probabilities(self._barred(self.decision_function(X)))

    def _log_probabilities(self, scores: Array) -> Array:
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(scores, axis=1) if len(scores) else scores

    def predict_proba(self, X: Any) -> Array:
        """Estimate each class's probability.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities, in the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = False
        tags.classifier_tags.multi_class = self.solver != "liblinear"
        return tags


@documented(
    **ENTRIES, C=("float", "Weight of the loss against the penalty. `np.inf` means no penalty.")
)
class LogisticRegression(LogOddsClassifier, SoftmaxClassifier):
    """Logistic regression; multinomial for more than two classes.

    With `p_i` the probability that the model gives to the class of sample `i`, minimises::

        -C * sum_i log(p_i) + l1_ratio * ||W||_1 + (1 - l1_ratio) * ||W||^2 / 2

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels, over all ranks.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients `W`; float32 if X was, but for `solver="liblinear"`.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : ndarray of shape (1,)
        Passes' worth of work. One pass serves all classes.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dbcd_sklearn import LogisticRegression
    >>> X, y = load_iris(return_X_y=True)
    >>> LogisticRegression().fit(X, y).predict_proba(X[:1]).round(2)
    array([[0.98, 0.02, 0.  ]])
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        solver: str = "lbfgs",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        groups: Any = None,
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
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.groups = groups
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
    def _strength(self) -> float:
        return math.inf if self.penalty is None else float(self.C)

    def _statement(self, session: Session, **options: Any) -> Statement:
        if self.penalty is None and self.C not in (1, math.inf):
            message = "Setting penalty=None will ignore the C that was given; state only one."
            warnings.warn(message, UserWarning, stacklevel=2)
        dtype = np.float64 if self.solver == "liblinear" else session.dtype
        return for_two_classes(session, self._state(session, self._ratio(self.l1_ratio), dtype))

    def _export(self) -> Any:
        counterpart = logistic_counterpart(self, self._strength, self._ratio(self.l1_ratio))
        return exported(self, counterpart, (0, 1), class_weight=self.class_weight)
