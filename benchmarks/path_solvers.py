"""How each package solves the problems of `paths.py`.

A solver puts the data in its own best form, and returns the fit to be timed. That takes a
tolerance, and returns a function which reads out a row of coefficients and an intercept for each
strength. Packages are imported late, since the peers have an environment of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

#: A limit on iterations that is never reached.
MANY = 10**8
QUANTILE = 0.9


class Task(NamedTuple):
    """One problem. Its columns are the unpenalised `covariates` and then `values`."""

    name: str
    folder: str
    covariates: Any
    #: Allele counts, the codes of one-hot fields, or plain columns.
    values: Any
    y: Any
    offset: Any
    alphas: Any

    @property
    def l1_ratio(self) -> float:
        return 0.5 if self.name == "poisson" else 1.0

    @property
    def n_levels(self) -> Any:
        return self.values.max(axis=0).astype(np.int64) + 1

    @property
    def factors(self) -> Any:
        width = self.n_levels.sum() if self.name == "poisson" else self.values.shape[1]
        return np.r_[np.zeros(self.covariates.shape[1]), np.ones(width)]

    def one_hot(self) -> Any:
        (n, k), starts = self.values.shape, np.r_[0, self.n_levels.cumsum()]
        columns = (self.values + starts[:-1]).ravel()
        return sp.csr_matrix((np.ones(n * k), columns, k * np.arange(n + 1)), (n, starts[-1]))


Fit = Callable[[float], Callable[[], tuple[Any, Any]]]


def our_model(task: Task) -> tuple[Any, Any, dict[str, Any]]:
    """Our estimator, its X and the other arguments of its `fit`."""
    import dbcd_sklearn as dbcd

    shared = {"n_jobs": 1, "random_state": 0, "max_iter": None}
    if task.name == "quantile":
        return dbcd.QuantileRegressor(quantile=QUANTILE, **shared), task.values, {}
    if task.name == "poisson":
        model = dbcd.PoissonRegressor(l1_ratio=task.l1_ratio, **shared)
        return model, dbcd.matrices.one_hot(task.values), {"offset": task.offset}
    kind = {
        "lasso": dbcd.Lasso,
        "logistic": dbcd.SparseLogisticRegression,
        "cox": dbcd.CoxRegressor,
    }
    X = dbcd.matrices.hstack([task.covariates, np.asfortranarray(task.values)])
    return kind[task.name](penalty_weights=task.factors, **shared), X, {}


def ours(task: Task) -> Fit:
    from dbcd_sklearn import fit_path

    model, X, arguments = our_model(task)
    strengths = 1 / (task.alphas * len(task.y)) if task.name == "logistic" else task.alphas

    def fit(tol: float) -> Any:
        path = fit_path(model.set_params(tol=tol), X, task.y, strengths, **arguments)

        def read() -> tuple[Any, Any]:
            models = [path.model(i) for i in range(len(strengths))]
            return np.vstack([m.coef_ for m in models]), np.hstack([m.intercept_ for m in models])

        return read

    return fit


def adelie(task: Task) -> Fit:
    import adelie as ad

    if task.name == "poisson":
        X = ad.matrix.sparse(task.one_hot().tocsc())
    else:
        file = ad.io.snp_unphased(str(Path(task.folder, "genotypes.snpdat")))
        file.write(np.asfortranarray(task.values))
        file.read()
        parts = [ad.matrix.dense(np.asfortranarray(task.covariates)), ad.matrix.snp_unphased(file)]
        X = ad.matrix.concatenate(parts, axis=1)

    def fit(tol: float) -> Any:
        if task.name == "cox":
            time, event = np.ascontiguousarray(task.y.T)
            loss = ad.glm.cox(np.zeros(len(time)), time, event)
        else:
            kinds = {"lasso": "gaussian", "logistic": "binomial", "poisson": "poisson"}
            loss = getattr(ad.glm, kinds[task.name])(task.y)
        state = ad.grpnet(
            X,
            loss,
            alpha=task.l1_ratio,
            penalty=task.factors,
            offsets=task.offset,
            lmda_path=task.alphas,
            intercept=task.name != "cox",
            tol=tol,
            irls_tol=tol,
            max_iters=MANY,
            early_exit=False,
            progress_bar=False,
        )
        return lambda: (state.betas.toarray(), state.intercepts)

    return fit


def glmnet(task: Task) -> Fit:
    import pandas as pd
    from glmnet import GaussNet, LogNet
    from glmnet.cox import CoxFamily
    from glmnet.paths.coxnet import CoxNet
    from glmnet.paths.fastnet import FastNetControl

    X = np.empty((len(task.y), len(task.factors)), order="F")
    n_free = task.covariates.shape[1]
    X[:, :n_free], X[:, n_free:] = task.covariates, task.values
    kind, y, options = (GaussNet if task.name == "lasso" else LogNet), task.y, {}
    if task.name == "cox":
        family = CoxFamily(tie_breaking="efron", event_id="time", status_id="status")
        kind, y, options = CoxNet, pd.DataFrame(y, columns=["time", "status"]), {"family": family}

    def fit(tol: float) -> Any:
        model = kind(
            # It rescales the factors to a mean of 1.
            lambda_values=task.alphas * task.factors.mean(),
            penalty_factor=task.factors,
            standardize=False,
            control=FastNetControl(fdev=0, devmax=1, thresh=tol, maxit=MANY),
            **options,
        ).fit(X, y)
        return lambda: (model.coefs_, model.intercepts_)

    return fit


def glum(task: Task) -> Fit:
    import tabmat
    from glum import GeneralizedLinearRegressor

    fields = zip(task.values.T, task.n_levels, strict=True)
    X = tabmat.SplitMatrix(
        [tabmat.CategoricalMatrix(c.astype(np.int32), categories=np.arange(k)) for c, k in fields]
    )

    def fit(tol: float) -> Any:
        model = GeneralizedLinearRegressor(
            family="poisson",
            alpha=list(task.alphas),
            alpha_search=True,
            l1_ratio=task.l1_ratio,
            gradient_tol=tol,
            random_state=0,
        ).fit(X, task.y, offset=task.offset)
        return lambda: (model.coef_path_, model.intercept_path_)

    return fit


def sklearn(task: Task) -> Fit:
    from sklearn.linear_model import QuantileRegressor

    def fit(tol: float) -> Any:
        model = QuantileRegressor(quantile=QUANTILE, alpha=task.alphas[0]).fit(task.values, task.y)
        return lambda: (model.coef_[None], np.array([model.intercept_]))

    return fit


#: Each solver, and the tolerance from which to look for its loosest sufficient one.
SOLVERS: dict[str, tuple[Callable[[Task], Fit], float]] = {
    "dbcd": (ours, 1e-4),
    "adelie": (adelie, 1e-7),
    "glmnet": (glmnet, 1e-7),
    "glum": (glum, 1e-4),
    "scikit-learn": (sklearn, 0.0),
}
