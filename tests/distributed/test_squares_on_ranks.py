"""Ranks sum and factorise symmetric matrices together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sharing import assert_same_on_all, share
from sklearn.base import clone
from solving import draw_data, overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.distributed import connect
from dbcd_sklearn.solver.plan import forced
from dbcd_sklearn.solver.squares import factorise, summed_panel

SHARED = {"LEAST_SHARED": 0, "PANEL": 8}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_known", [0, 9, 37])
def test_a_panel_travels_as_a_triangle(world, n_known, dtype):
    halves = np.random.default_rng(0).integers(9, size=(3, 37, 40)).astype(float)
    squares = halves[:, :, :37] + halves[:, :, :37].swapaxes(1, 2)
    halves[world.rank, :, :37] = squares[world.rank]
    with connect(dbcd.MPIBackend(world)) as comm:
        panel = summed_panel(halves[world.rank, n_known:, :37], comm, dtype)
        assert comm.bytes_sent == sum(range(n_known + 1, 38)) * np.dtype(dtype).itemsize
    assert_array_equal(panel, squares.sum(axis=0)[n_known:])


@pytest.mark.parametrize("world", [2, 6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 8, 43])
def test_a_shared_factor_equals_numpys(world, n, dtype):
    columns = np.random.default_rng(0).normal(size=(100, n))
    matrix = (columns.T @ columns).astype(dtype)
    with overridden(**SHARED), connect(dbcd.MPIBackend(world)) as comm:
        comm.alike, factor = True, matrix.copy()
        assert factorise(factor, comm)
        assert_allclose(
            np.tril(factor.T), np.linalg.cholesky(matrix), atol=300 * np.finfo(dtype).eps
        )
        assert_same_on_all(world, np.triu(factor))
        matrix[-1, -1] = -1
        assert not factorise(matrix, comm)


@pytest.mark.parametrize("method", ["reduction", "gram", "iterations", "semismooth_newton"])
@pytest.mark.parametrize("repeats", [False, True])
def test_fits_with_shared_factors_give_the_model_of_one_process(world, method, repeats):
    X, _, y = draw_data(60, 90, 1)
    X[1] = X[0] if repeats else X[1]
    model = dbcd.LinearSVC(C=0.1, tol=1e-10, n_jobs=1)
    expected = clone(model).fit(X, y).coef_
    with forced(method), overridden(**SHARED):
        model.set_params(backend=dbcd.MPIBackend(world)).fit(*share(world, "samples", X, y))
    assert_allclose(model.coef_, expected, atol=1e-4)
    assert_same_on_all(world, model.coef_)


def test_a_wide_quantile_fit_converges_on_ranks(world):
    """Its working set outgrows a thousand columns, so a rank needs a large Gram matrix."""
    X, y, _ = draw_data(500, 2500, 1)
    model = dbcd.QuantileRegressor(alpha=0.004, n_jobs=1, backend=dbcd.MPIBackend(world))
    assert model.fit(*share(world, "samples", X, y)).converged_
