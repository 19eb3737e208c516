"""Small sparse data of the kinds that ranks are for: click logs and documents."""

from functools import cache

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer


def _zipf(rng, n_levels, size):
    return np.minimum(((n_levels + 1.0) ** rng.random(size)).astype(np.int32) - 1, n_levels - 1)


@cache
def click_log(n_rows=60_000):
    """Eight one-hot fields of 2 to 20,000 levels, and clicks of 0 and 1."""
    rng, levels = np.random.default_rng(0), np.geomspace(2, 20_000, 8).astype(np.int32)
    columns = np.column_stack([_zipf(rng, n, n_rows) for n in levels]) + levels.cumsum() - levels
    arrays = np.ones(columns.size), columns.ravel(), np.arange(n_rows + 1) * len(levels)
    X = sp.csr_array(arrays, (n_rows, levels.sum()))
    signal = X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.3))
    return X, 1.0 * (signal - signal.mean() + rng.logistic(size=n_rows) > 1)


@cache
def documents(n_rows=3000, n_words=20_000, length=100):
    """Tf-idf of Zipf words, one document in twenty a copy of another, and labels of 0 and 1."""
    rng = np.random.default_rng(1)
    words = _zipf(rng, n_words, (n_rows, length))
    words[: n_rows // 20, 3:] = words[-(n_rows // 20) :, 3:]
    cells = np.repeat(np.arange(n_rows), length), words.ravel()
    counts = sp.csr_array((np.ones(words.size), cells), (n_rows, n_words))
    X = sp.csr_array(TfidfTransformer(sublinear_tf=True).fit_transform(counts))
    signal = X @ (rng.normal(size=n_words) * (np.arange(n_words) < 2000))
    y = 1.0 * (signal + 0.3 * signal.std() * rng.normal(size=n_rows) > np.median(signal))
    order = rng.permutation(n_rows)
    return X[order], y[order]


def objective(model, X, y, sample_weight=None):
    """Of a Lasso, an elastic net, a logistic model or an SVM, from its coefficients."""
    coef, intercept = np.ravel(model.coef_).astype(float), float(np.ravel(model.intercept_)[0])
    scores, weight = (
        X @ coef + intercept,
        np.ones(len(y)) if sample_weight is None else sample_weight,
    )
    ratio = getattr(model, "l1_ratio", getattr(model, "penalty", None) == "l1")
    if hasattr(model, "intercept_scaling"):
        coef = np.append(coef, intercept / model.intercept_scaling)
    penalty = ratio * np.abs(coef).sum() + (1 - ratio) * coef @ coef / 2
    if hasattr(model, "alpha"):
        return np.average((y - scores) ** 2, weights=weight) / 2 + model.alpha * penalty
    margins = np.where(y > 0, scores, -scores)
    losses = np.logaddexp(0, -margins)
    if hasattr(model, "loss"):
        losses = np.maximum(1 - margins, 0) ** (1 if model.loss == "hinge" else 2)
    return model.C * weight @ losses + penalty
