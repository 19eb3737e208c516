"""One estimator of each family that has a strength, with data for it."""

import numpy as np
from sklearn.base import clone

import dbcd_sklearn as dbcd


def own_score(model, X, y, sample_weight=None):
    return model.score(X, y, sample_weight)


#: The estimator, the kind of its y, and a scorer that suits it.
FAMILIES = {
    "lasso": (dbcd.Lasso(), "real", "r2"),
    "targets": (dbcd.ElasticNet(standardize=True), "targets", "neg_mean_absolute_error"),
    "groups": (dbcd.GroupLasso(2, l1_ratio=0.3), "real", "neg_mean_squared_error"),
    "multi-task": (dbcd.MultiTaskElasticNet(), "targets", "r2"),
    "poisson": (dbcd.PoissonRegressor(), "counts", "neg_mean_poisson_deviance"),
    "gamma": (dbcd.GammaRegressor(l1_ratio=1), "amounts", "neg_mean_gamma_deviance"),
    "tweedie": (dbcd.TweedieRegressor(power=1.5, l1_ratio=0.5), "counts", "r2"),
    "svr": (dbcd.LinearSVR(epsilon=0.1), "real", "r2"),
    "hinge": (dbcd.LinearSVC(loss="hinge"), "binary", "roc_auc"),
    "l1-svc": (dbcd.LinearSVC("l1", class_weight="balanced"), "classes", "accuracy"),
    "labels": (dbcd.LinearSVC(), "labels", "f1_micro"),
    "sparse-logistic": (dbcd.SparseLogisticRegression(), "classes", "neg_log_loss"),
    "logistic": (dbcd.LogisticRegression(class_weight="balanced"), "binary", "neg_log_loss"),
    "multinomial": (dbcd.LogisticRegression(l1_ratio=0.5), "classes", "neg_log_loss"),
    "quantile": (dbcd.QuantileRegressor(quantile=0.71, l1_ratio=0.8), "real", "r2"),
    "cox": (dbcd.CoxRegressor(l1_ratio=0.9), "times", own_score),
}


def family(name, n_samples=90):
    """Return a tightly solving estimator, X, y, row weights and a scorer's name."""
    estimator, kind, scoring = FAMILIES[name]
    rng = np.random.default_rng(0)
    X = rng.normal(0.2, 1, (n_samples, 8)) * (rng.random((n_samples, 8)) < 0.7)
    signal = X[:, :3] @ rng.normal(size=(3, 3)) + rng.normal(size=(n_samples, 3))
    y = {
        "real": signal[:, 0],
        "targets": signal,
        "counts": rng.poisson(np.exp(signal[:, 0] / 2)),
        "amounts": np.exp(signal[:, 0] / 2),
        "binary": np.where(signal[:, 0] > 0.4, "yes", "no"),
        "classes": np.array([3, 5, 9])[signal.argmax(axis=1)],
        "times": np.c_[np.round(3 * signal[:, 0]), signal[:, 1] > -1],
        "labels": (signal > 0).astype(int),
    }[kind]
    estimator = clone(estimator).set_params(tol=1e-11, random_state=0)
    return estimator, X, y, rng.uniform(0.5, 2, n_samples), scoring


def strength_name(estimator):
    return "C" if "C" in estimator.get_params() else "alpha"
