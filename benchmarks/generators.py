"""Generated data in the shapes that people fit and that we have no public file for."""

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter
from sklearn.preprocessing import normalize


def correlated(n, p, rho, seed=0):
    """Gaussian columns, each correlated `rho` with its neighbour."""
    rng = np.random.default_rng(seed)
    X = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(n, p)), axis=1)
    w = rng.normal(size=p) * (rng.random(p) < max(0.02, 10 / p))
    signal = X @ w
    return np.ascontiguousarray(X), signal + 0.5 * signal.std() * rng.normal(size=n)


def genotypes(n, p, seed=0):
    """Allele counts 0 to 2 in linked runs, as float32."""
    rng = np.random.default_rng(seed)
    cut = rng.uniform(0, 1.6, p).astype(np.float32)

    def draw():
        noise = rng.standard_normal((n, p), np.float32)
        return lfilter(np.float32([0.44]), np.float32([1, -0.9]), noise, axis=1)

    X = (draw() > cut).astype(np.float32)
    X += draw() > cut
    signal = X @ (rng.normal(size=p) * (rng.random(p) < 0.005)).astype(np.float32)
    return X, signal + signal.std() * rng.standard_normal(n, np.float32)


def embeddings(n, p, n_classes, seed=0):
    """Unit float32 vectors with a common mean, a decaying spectrum and overlapping classes."""
    rng = np.random.default_rng(seed)
    y, spread = rng.integers(n_classes, size=n), np.arange(1, p + 1, dtype=np.float32) ** -0.5
    X = (
        rng.standard_normal((n, p), np.float32)
        + 0.13 * rng.standard_normal((n_classes, p), np.float32)[y]
    ) * spread
    X = (X + 0.08) @ np.linalg.qr(rng.standard_normal((p, p), np.float32))[0]
    return X / np.linalg.norm(X, axis=1, keepdims=True), y


def clicks(n, seed=0, scale=1.0):
    """A click log: 20 one-hot fields of 3 to 300,000 x `scale` levels, Zipf, in related pairs.

    The hidden model depends on `scale` alone, so each rank can draw its rows from its own seed.
    """
    rng, levels = (
        np.random.default_rng([1, seed]),
        np.geomspace(3, 300_000 * scale, 20).astype(np.int64),
    )
    starts = np.append(0, levels.cumsum())
    columns, u = np.empty((n, 20), np.int32), None
    for k, size in enumerate(levels):
        u = rng.random(n) if k % 2 == 0 else np.where(rng.random(n) < 0.7, u, rng.random(n))
        columns[:, k] = starts[k] + np.minimum(((size + 1.0) ** u).astype(np.int64) - 1, size - 1)
    X = sp.csr_matrix(
        (np.ones(20 * n), columns.ravel(), np.arange(n + 1, dtype=np.int32) * 20), (n, starts[-1])
    )
    hidden = np.random.default_rng(0)
    w = 0.6 * hidden.normal(size=starts[-1]) * (hidden.random(starts[-1]) < 0.3)
    return X, (X @ w - 1.5 + rng.logistic(size=n) > 0).astype(np.int64)


def click_table(n, seed=0):
    """`clicks` as a pyarrow table: fields as strings, a price that predicts nothing, the label."""
    import pyarrow as pa

    X, y = clicks(n, seed)
    names = pa.array(np.arange(X.shape[1])).cast(pa.string())
    fields = {f"c{k}": names.take(codes) for k, codes in enumerate(X.indices.reshape(-1, 20).T)}
    return pa.table(fields | {"price": np.random.default_rng(seed).random(n).round(2), "click": y})


def documents(n, seed=0, n_features=16_609_143, n_draws=5480):
    """Unit rows of about 3,700 terms with Zipf's frequencies, as wide as the paper's WebSpam.

    The hidden model depends on the width alone, so each rank can draw its rows from its own seed.
    """
    rng = np.random.default_rng([2, seed])
    ranks = ((n_features + 1.0) ** rng.random(n * n_draws)).astype(np.int64) - 1
    # A prime factor scatters the frequent terms, as a hash would.
    terms = (ranks * 2_654_435_761 % n_features).astype(np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * n_draws
    X = sp.csr_matrix((np.ones(len(terms)), terms, starts), (n, n_features))
    X.sum_duplicates()
    X = normalize(sp.csr_matrix((1 + np.log(X.data), X.indices.copy(), X.indptr), X.shape))
    scores = np.add.reduceat(X.data * np.cos(X.indices * 1.0) ** 5, X.indptr[:-1])
    return X, (scores + 0.1 * rng.standard_normal(n) > np.median(scores)).astype(np.int64)
