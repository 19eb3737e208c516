"""A short way to call the solver, and data for it."""

import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
from scipy import sparse

from dbcd_sklearn.solver import Dataset, Settings, solve_path

STORAGES = [
    f"{layout}-{values}{indices}"
    for layout in ("C", "F", "csr", "csc")
    for values in ("float32", "float64")
    for indices in (("-int32", "-int64") if layout.islower() else ("",))
]


def store(A, storage):
    """`A` in one of `STORAGES`."""
    layout, values, *indices = storage.split("-")
    if not indices:
        return np.array(A, dtype=values, order=layout)
    X = sparse.csr_array(A.astype(values)).asformat(layout)
    X.indices, X.indptr = X.indices.astype(*indices), X.indptr.astype(*indices)
    return X


def draw_matrix(rng, n_rows, n_columns, density=0.6):
    """Values that float32 holds exactly, so that every storage has the same answers."""
    values = rng.standard_normal((n_rows, n_columns), dtype=np.float32).astype(np.float64)
    return values * (rng.random(values.shape) < density)


def draw_data(n_samples, n_features, density=0.6):
    """A matrix, noisy targets that depend on a few of its columns, and their signs."""
    rng = np.random.default_rng(0)
    A = draw_matrix(rng, n_samples, n_features, density)
    y = A[:, :6] @ rng.uniform(1, 2, 6) + rng.normal(0.3, 0.5, n_samples)
    return A, y, np.sign(y)


def solve(X, problem, strength, tol=1e-11, max_iter=100_000, **options):
    settings = Settings(tol, max_iter, **options)
    data = Dataset(X, n_threads=settings.n_threads)
    (solution,) = solve_path(data, problem, [strength], settings)
    return solution


@contextmanager
def overridden(**values):
    """Replace these constants or functions in every module of the solver that has them."""
    modules = [
        module
        for name, module in sys.modules.items()
        if name.startswith(("dbcd_sklearn.solver.", "dbcd_sklearn.distributed."))
    ]
    with ExitStack() as stack:
        for name, value in values.items():
            readers = [module for module in modules if name in vars(module)]
            assert readers, f"The solver has no {name}."
            for module in readers:
                stack.enter_context(mock.patch.object(module, name, value))
        yield
