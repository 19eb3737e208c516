"""One adapter per solver: `fit(problem, tol, threads) -> (coef, intercept)`.

Everything that a solver needs done to the user's array happens inside its adapter, and so is timed.
Packages are imported where they are used, since each environment has only some of them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.problems import GROUP_SIZE, Problem

Fit = tuple[Any, Any]
MANY = 1_000_000


def estimator(package: Any, problem: Problem, **options: Any) -> Any:
    """The estimator for a problem, from a namespace with scikit-learn's class names."""
    if problem.model == "lasso":
        return package.Lasso(alpha=problem.strength, **options)
    if problem.model == "group":
        return package.GroupLasso(groups=GROUP_SIZE, alpha=problem.strength, **options)
    options |= {"C": problem.strength, "fit_intercept": False}
    if problem.model == "logistic":
        return package.SparseLogisticRegression(**options)
    loss = "hinge" if problem.model == "hinge" else "squared_hinge"
    penalty = "l1" if problem.model == "l1svc" else "l2"
    return package.LinearSVC(loss=loss, penalty=penalty, **options)


def fit_with(package: Any, problem: Problem, **options: Any) -> Fit:
    """Fit a problem, be it a path or one model, through scikit-learn's interface."""
    if problem.model == "path":
        return package.lasso_path(problem.X, problem.y, alphas=problem.strength, **options)[1], 0.0
    return _fit(estimator(package, problem, **options), problem)


def scikit_learn() -> Any:
    """scikit-learn under the names that this package uses."""
    from types import SimpleNamespace

    from sklearn import linear_model, svm

    return SimpleNamespace(
        Lasso=linear_model.Lasso,
        LassoCV=linear_model.LassoCV,
        ElasticNet=linear_model.ElasticNet,
        lasso_path=linear_model.lasso_path,
        LinearSVC=svm.LinearSVC,
        SparseLogisticRegression=partial(
            linear_model.LogisticRegression, l1_ratio=1.0, solver="liblinear"
        ),
    )


def _fit(model: Any, problem: Problem) -> Fit:
    model.fit(problem.X, problem.y)
    return model.coef_, model.intercept_


def _stopping(tol: float | None) -> dict[str, Any]:
    """No tolerance leaves `tol` and `max_iter` at their defaults."""
    return {"random_state": 0} | ({} if tol is None else {"tol": tol, "max_iter": MANY})


def _dbcd(problem: Problem, tol: float | None, threads: int) -> Fit:
    import dbcd_sklearn

    return fit_with(dbcd_sklearn, problem, n_jobs=threads, **_stopping(tol))


def _sklearn(problem: Problem, tol: float | None, threads: int, **options: Any) -> Fit:
    return fit_with(scikit_learn(), problem, **_stopping(tol), **options)


def _celer(problem: Problem, tol: float, threads: int) -> Fit:
    import celer

    options = {"tol": tol, "max_iter": 1000}
    if problem.model == "path":
        path = celer.celer_path(problem.X, problem.y, "lasso", alphas=problem.strength, **options)
        return path[1], 0.0
    if problem.model == "logistic":
        return _fit(celer.LogisticRegression(C=problem.strength, **options), problem)
    return fit_with(celer, problem, **options)


def _skglm(problem: Problem, tol: float, threads: int) -> Fit:
    import skglm

    options = {"tol": tol, "max_iter": 1000}
    if problem.model == "logistic":
        alpha = 1 / (problem.strength * len(problem.y))
        return _fit(skglm.SparseLogisticRegression(alpha, fit_intercept=False, **options), problem)
    return fit_with(skglm, problem, **options)


def _adelie(problem: Problem, tol: float, threads: int) -> Fit:
    import adelie

    if sp.issparse(problem.X):
        X = adelie.matrix.sparse(problem.X.tocsc(), n_threads=threads)
    else:
        X = adelie.matrix.dense(np.asfortranarray(problem.X), n_threads=threads)
    starts = np.arange(0, X.shape[1], GROUP_SIZE if problem.model == "group" else 1)
    state = adelie.grpnet(
        X,
        adelie.glm.gaussian(problem.y),
        groups=starts,
        penalty=np.ones(len(starts)),
        lmda_path=np.atleast_1d(problem.strength),
        intercept=problem.model != "path",
        tol=tol,
        max_iters=MANY,
        early_exit=False,
        n_threads=threads,
        progress_bar=False,
    )
    if problem.model == "path":
        return state.betas.T, 0.0
    return state.betas[-1].toarray(), state.intercepts[-1]


def _liblinear(problem: Problem, tol: float, threads: int, kinds: dict[str, int]) -> Fit:
    from liblinear import liblinearutil

    options = f"-s {kinds[problem.model]} -c {problem.strength!r} -e {tol!r} -m {threads} -q"
    model = liblinearutil.train(problem.y, sp.csr_matrix(problem.X), options)
    coef = np.zeros(problem.X.shape[1])
    coef[: model.nr_feature] = np.ctypeslib.as_array(model.w, (model.nr_feature,))
    return coef * model.get_labels()[0], 0.0


def _snapml(problem: Problem, tol: float, threads: int) -> Fit:
    import snapml

    model = snapml.SupportVectorMachine(
        regularizer=1 / problem.strength,
        loss="hinge" if problem.model == "hinge" else "squared_hinge",
        fit_intercept=False,
        tol=tol,
        max_iter=MANY,
        n_jobs=threads,
    )
    return model.fit(problem.X, problem.y).coef_, 0.0


def _glmnet(problem: Problem, tol: float, threads: int) -> Fit:
    from glmnet import GaussNet, LogNet
    from glmnet.paths.fastnet import FastNetControl

    X, y, alphas = problem.X, problem.y, np.atleast_1d(problem.strength)
    if problem.model == "logistic":
        y, alphas = (y > 0).astype(int), 1 / (alphas * len(y))
    model = (LogNet if problem.model == "logistic" else GaussNet)(
        lambda_values=alphas,
        fit_intercept=problem.model == "lasso",
        standardize=False,
        # By default it ends a path once the fit hardly improves.
        control=FastNetControl(fdev=0, devmax=1, thresh=tol, maxit=MANY),
    ).fit(X.tocsc() if sp.issparse(X) else X, y)
    if problem.model == "path":
        return model.coefs_.T, 0.0
    return model.coefs_[-1], model.intercepts_[-1]


def _glum(problem: Problem, tol: float, threads: int) -> Fit:
    from glum import GeneralizedLinearRegressor

    family, y, alpha = "normal", problem.y, problem.strength
    if problem.model == "logistic":
        family, y, alpha = "binomial", (y > 0).astype(np.float64), 1 / (alpha * len(y))
    model = GeneralizedLinearRegressor(
        family=family,
        alpha=alpha,
        l1_ratio=1.0,
        fit_intercept=problem.model == "lasso",
        gradient_tol=tol,
        max_iter=1000,
        random_state=0,
    ).fit(problem.X, y)
    return model.coef_, model.intercept_


def _rehline(problem: Problem, tol: float, threads: int) -> Fit:
    from rehline import plqERM_Ridge

    loss = {"name": "svm" if problem.model == "hinge" else "squared SVM"}
    X = problem.X.toarray() if sp.issparse(problem.X) else problem.X
    model = plqERM_Ridge(loss, C=problem.strength, tol=tol, max_iter=MANY)
    model.fit(X, problem.y)
    return model.coef_, 0.0


class Solver(NamedTuple):
    label: str
    #: The distribution whose version is reported.
    package: str
    fit: Callable[[Problem, float, int], Fit]
    #: The thread counts that race. Solvers with no such option use what their BLAS takes.
    threads: tuple[int, ...]
    #: Where the search for the loosest tolerance starts; it only saves time.
    first_tol: float


_DUAL = partial(_liblinear, kinds={"hinge": 3, "sqhinge": 1})
_PRIMAL = partial(_liblinear, kinds={"sqhinge": 2, "l1svc": 5, "logistic": 6})
_GRAM = partial(_sklearn, precompute=True)

OURS = "dbcd"
SOLVERS = {
    OURS: Solver("dbcd-sklearn", "dbcd-sklearn", _dbcd, (1, 2), 1e-4),
    "sklearn": Solver("scikit-learn", "scikit-learn", _sklearn, (2,), 1e-3),
    "sklearn-gram": Solver("scikit-learn, Gram", "scikit-learn", _GRAM, (2,), 1e-3),
    "celer": Solver("celer", "celer", _celer, (2,), 1e-4),
    "skglm": Solver("skglm", "skglm", _skglm, (2,), 1e-6),
    "adelie": Solver("adelie", "adelie", _adelie, (1, 2), 1e-8),
    "liblinear-dual": Solver("LIBLINEAR, dual", "liblinear-multicore", _DUAL, (2,), 1e-1),
    "liblinear-primal": Solver("LIBLINEAR, primal", "liblinear-multicore", _PRIMAL, (2,), 1e-4),
    "snapml": Solver("Snap ML", "snapml", _snapml, (1, 2), 1e-2),
    "glmnet": Solver("glmnet", "glmstar", _glmnet, (2,), 1e-9),
    "glum": Solver("glum", "glum", _glum, (2,), 1e-4),
    "rehline": Solver("ReHLine", "rehline", _rehline, (2,), 1e-2),
}
