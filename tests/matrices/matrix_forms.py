"""Every kind of compact matrix, each beside its dense form."""

import numpy as np
from scipy import sparse

from dbcd_sklearn import matrices

#: Each form's blocks. An array is `(order, dtype, width)`, and a field `(dtype, n_levels)`, whose
#: codes may be missing if the type is signed.
FORMS = {
    "int8": [("C", "i1", 23)],
    "int8 by columns": [("F", "i1", 23)],
    "uint8": [("C", "u1", 19)],
    "bool by columns": [("F", "?", 19)],
    "int8 csr": [("csr", "i1", 21)],
    "bool csc": [("csc", "?", 21)],
    "one-hot": [("u1", 3), ("u2", 5), ("u4", 2), ("u8", 4), ("u1", 1), ("u1", 6)],
    "click log": [("C", "f8", 2), ("u1", 3), ("i1", 4), ("i2", 5), ("i4", 0), ("i8", 6)],
    "covariates": [("C", "f8", 3), ("C", "i1", 17), ("F", "f4", 2)],
    "covariates by columns": [("C", "f8", 3), ("F", "i1", 140)],
    "everything": [("csr", "f8", 5), ("u1", 4), ("C", "u1", 9), ("csc", "f4", 4), ("F", "i1", 2)],
    "everything by columns": [("i1", 3), ("F", "u1", 135), ("csr", "f4", 4), ("C", "f8", 1)],
}


def draw_block(rng, n_rows, *kind):
    """A block, and its dense form."""
    if len(kind) == 2:
        dtype, n_levels = kind
        codes = rng.integers(-2 * (dtype[0] == "i"), n_levels, n_rows).astype(dtype)
        return matrices.one_hot(codes, n_levels), codes[:, None] == np.arange(n_levels)
    layout, dtype, width = kind
    values = rng.integers(-2 * (dtype != "u1"), 3, (n_rows, width))
    if dtype[0] == "f":
        values = values * rng.random(values.shape)
    values = (values > 0 if dtype == "?" else values).astype(dtype)
    if layout.isupper():
        return np.array(values, order=layout), values
    return sparse.csr_array(values).asformat(layout), values


def draw(form, n_rows, seed=0):
    """A matrix of one of `FORMS`, and the same in float64."""
    rng = np.random.default_rng(seed)
    blocks, dense = zip(*(draw_block(rng, n_rows, *kind) for kind in FORMS[form]), strict=True)
    return blocks[0] if len(blocks) == 1 else matrices.hstack(blocks), np.hstack(dense, dtype=float)


def scores_for(dense, seed=0):
    """Three noisy targets that depend on some of the columns."""
    rng = np.random.default_rng(seed)
    coef = rng.normal(size=(dense.shape[1], 3)) * (rng.random((dense.shape[1], 1)) < 0.4)
    scores = dense @ coef
    return (scores - scores.mean(axis=0)) / scores.std(axis=0) + rng.normal(0, 0.5, scores.shape)


def click_log(n_rows, levels=(3, 7, 40, 300, 2000), seed=0):
    """A price beside fields with Zipf counts, as a compact matrix, and labels."""
    rng = np.random.default_rng(seed)
    fields = [
        matrices.one_hot(((n + 1.0) ** rng.random(n_rows) - 1).astype(np.min_scalar_type(n)), n)
        for n in levels
    ]
    X = matrices.hstack([rng.random((n_rows, 1)), *fields])
    return X, X @ rng.normal(0, 0.5, X.shape[1]) + rng.logistic(size=n_rows) > 0
