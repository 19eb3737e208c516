"""The benchmark's problems, and the objectives by which every solver is judged.

Nothing here imports the package, so the peers' environment can use it too.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data import load_data

OPTIMA = Path(__file__).with_name("optima.json")
GROUP_SIZE = 10
PATH_LENGTH = 100


@dataclass(frozen=True)
class Case:
    """The recipe for a problem."""

    data: str
    #: Turns the raw labels into targets; a boolean result becomes +1 and -1.
    rule: Callable[[np.ndarray], np.ndarray]
    #: alpha_max / alpha for regressors, C / C_min for L1 classifiers, and C for L2 ones.
    level: float
    #: Seconds after which one fit is given up: several times what the fastest peer needs.
    limit: float
    #: The peers that could be fastest here, and scikit-learn, from the quickest to the slowest.
    peers: str


def _raw(y: np.ndarray) -> np.ndarray:
    return y


MAIN = {
    "lasso-news20": Case(
        "news20_bigram", lambda y: y >= 10, 100, 30, "skglm glmnet adelie sklearn"
    ),
    "lasso-imdb": Case("imdb_bigram", _raw, 100, 20, "glmnet adelie skglm celer sklearn"),
    "lasso-gordon": Case("gordon", lambda y: y == 1, 100, 5, "skglm celer glmnet adelie sklearn"),
    "lasso-mnist": Case("mnist10k", _raw, 1000, 5, "sklearn-gram glum sklearn glmnet"),
    "lasso-covtype": Case("covtype", lambda y: y == 2, 1000, 5, "sklearn-gram glum glmnet sklearn"),
    "hinge-news20": Case(
        "news20_bigram", lambda y: y >= 10, 1, 10, "sklearn snapml liblinear-dual"
    ),
    "hinge-a9a": Case("a9a", lambda y: y > 0, 1, 5, "liblinear-dual sklearn snapml rehline"),
    "hinge-w8a": Case("w8a", lambda y: y > 0, 1, 5, "liblinear-dual sklearn snapml"),
    "hinge-covtype": Case("covtype", lambda y: y == 2, 0.01, 40, "rehline sklearn liblinear-dual"),
    "sqhinge-imdb": Case(
        "imdb_bigram", lambda y: y > 5, 1, 5, "snapml liblinear-dual sklearn liblinear-primal"
    ),
    "sqhinge-covtype": Case("covtype", lambda y: y == 2, 1, 30, "liblinear-primal sklearn rehline"),
    "l1svc-news20": Case("news20_bigram", lambda y: y >= 10, 100, 15, "sklearn liblinear-primal"),
    "logistic-imdb": Case(
        "imdb_bigram", lambda y: y > 5, 100, 10, "sklearn liblinear-primal glmnet"
    ),
    "logistic-golub": Case(
        "golub", lambda y: y == 1, 100, 5, "skglm celer sklearn liblinear-primal glmnet"
    ),
    "group-gordon": Case("gordon", lambda y: y == 1, 20, 5, "skglm adelie celer"),
    "path-gordon": Case("gordon", lambda y: y == 1, 100, 5, "glmnet adelie celer sklearn"),
    "path-imdb": Case("imdb_bigram", _raw, 100, 45, "glmnet adelie"),
}

#: Other data and other strengths, which show whether a lead carries over. None is used in tuning,
#: but for logistic-a9a: it set the cost of a small sparse Gram matrix.
HELD_OUT = {
    "lasso-riboflavin": Case("riboflavin", _raw, 50, 5, "celer skglm glmnet adelie sklearn"),
    "lasso-science": Case(
        "news20_bigram",
        lambda y: (y >= 11) & (y <= 14),
        25,
        20,
        "glmnet skglm adelie celer sklearn",
    ),
    "hinge-imdb": Case("imdb_bigram", lambda y: y > 5, 0.3, 5, "liblinear-dual snapml sklearn"),
    "sqhinge-mnist": Case(
        "mnist10k", lambda y: y % 2 == 1, 0.01, 10, "liblinear-primal rehline sklearn"
    ),
    "logistic-a9a": Case(
        "a9a", lambda y: y > 0, 1000, 5, "glum liblinear-primal skglm sklearn glmnet"
    ),
    "logistic-mnist": Case(
        "mnist10k", lambda y: y >= 5, 100, 10, "liblinear-primal sklearn glmnet glum skglm"
    ),
    "path-riboflavin": Case("riboflavin", _raw, 30, 5, "glmnet adelie sklearn celer"),
}

CASES = MAIN | HELD_OUT


@dataclass(frozen=True)
class Problem:
    """Data and strength, ready for a solver."""

    name: str
    X: Any
    y: np.ndarray
    #: alpha or C; for a path, all its alphas from the largest down.
    strength: Any

    @property
    def model(self) -> str:
        """One of lasso, group, path, hinge, sqhinge, l1svc and logistic."""
        return model_of(self.name)

    @property
    def accuracy(self) -> float:
        """The relative error that a solver must reach."""
        return accuracy_of(self.name)

    @property
    def optimum(self) -> np.ndarray:
        """F*, or one for each alpha of a path."""
        return np.array(json.loads(OPTIMA.read_text())[self.name])

    def objective(self, coef: Any, intercept: Any = 0.0) -> Any:
        """F on scikit-learn's scale. A path has one column of `coef`, and one F, per alpha."""
        coef = np.asarray(coef, dtype=np.float64)
        if self.model == "path":
            used = np.flatnonzero(coef.any(axis=1))
            residuals = self.y[:, None] - self.X[:, used] @ coef[used]
            return (residuals**2).mean(axis=0) / 2 + self.strength * np.abs(coef).sum(axis=0)
        coef = coef.ravel()
        scores = self.X @ coef + intercept
        if self.model in ("lasso", "group"):
            blocks = coef.reshape(-1, GROUP_SIZE if self.model == "group" else 1)
            penalty = np.linalg.norm(blocks, axis=1).sum()
            return np.mean((self.y - scores) ** 2) / 2 + self.strength * penalty
        margins = self.y * scores
        if self.model == "logistic":
            losses = np.logaddexp(0, -margins)
        else:
            losses = np.maximum(1 - margins, 0) ** (1 if self.model == "hinge" else 2)
        penalty = np.abs(coef).sum() if self.model in ("l1svc", "logistic") else coef @ coef / 2
        return self.strength * losses.sum() + penalty

    def error(self, coef: Any, intercept: Any = 0.0) -> float:
        """(F - F*) / F*; for a path, the worst over its alphas."""
        errors = self.objective(coef, intercept) / self.optimum - 1
        if np.min(errors) < -self.accuracy / 100:
            raise ValueError(f"{self.name}: the stored F* is beaten by {-np.min(errors):.1e}")
        return float(np.max(errors))


def model_of(name: str) -> str:
    return name.partition("-")[0]


def accuracy_of(name: str) -> float:
    return 1e-4 if model_of(name) == "hinge" else 1e-6


def load(name: str) -> Problem:
    """Build the problem of this name."""
    case, model = CASES[name], model_of(name)
    X, labels = load_data(case.data)
    y = case.rule(labels)
    if y.dtype == bool:
        y = np.where(y, 1.0, -1.0)
    if model in ("hinge", "sqhinge"):
        return Problem(name, X, y, float(case.level))
    if model in ("l1svc", "logistic"):
        smallest = (0.5 if model == "l1svc" else 2.0) / np.abs(X.T @ y).max()
        return Problem(name, X, y, float(case.level * smallest))
    size = GROUP_SIZE if model == "group" else 1
    if X.shape[1] % size:
        X = np.ascontiguousarray(X[:, : X.shape[1] // size * size])
    centred = y - y.mean()
    largest = np.linalg.norm((X.T @ centred).reshape(-1, size), axis=1).max() / len(y)
    if model == "path":
        return Problem(name, X, centred, np.geomspace(largest, largest / case.level, PATH_LENGTH))
    return Problem(name, X, y, float(largest / case.level))
