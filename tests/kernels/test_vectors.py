"""The fused passes over long vectors, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dbcd_sklearn.kernels.descent import vectors
from dbcd_sklearn.kernels.losses import pointwise


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("n", [0, 7, 1031, 300_001])
def test_sums_and_inner_products(n, n_threads):
    u, v, w = rows = np.random.default_rng(0).normal(size=(3, n))
    assert vectors.dot(u, v, n_threads) == pytest.approx(u @ v)
    for mask in (None, 1.0 * (w > 0)):
        kept, out = 1 if mask is None else mask, u.copy()
        expected = np.triu((rows[:2] * kept) @ rows.T)
        assert_allclose(vectors.products([u, v], [u, v, w], n_threads, mask), expected)
        vectors.combine(out, 2.0, [0.3, -1.0], [v, w], n_threads, mask)
        assert_allclose(out, (2 * u + 0.3 * v - w) * kept, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
@pytest.mark.parametrize("shape", [(), (4,)])
def test_rows_are_added_as_often_as_their_place_comes(dtype, shape):
    rng = np.random.default_rng(0)
    values, places = rng.integers(-9, 9, (50, *shape)).astype(dtype), rng.integers(7, size=50)
    out, expected = np.ones((2, 7, *shape), dtype)
    vectors.add_rows(values, places, out)
    np.add.at(expected, places, values)
    assert_array_equal(out, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [7, 100_000])
def test_gathering_and_scattering_skip_the_place_minus_one(n, dtype):
    rng = np.random.default_rng(0)
    whole, places = rng.normal(size=2 * n).astype(dtype), rng.permutation(2 * n)[:n]
    places[::3], factors, out = -1, rng.uniform(1, 2, n), np.zeros(2 * n, dtype)
    part = vectors.gathered(whole, places, factors, 2)
    assert_array_equal(part, np.where(places < 0, 0, whole[places] * factors))
    vectors.scatter(part, places, 1 / factors, out, 2)
    assert_allclose(out, whole * np.isin(np.arange(2 * n), places), rtol=1e-6)


def test_short_numbers():
    counts = vectors.quantised(np.array([0.4, -0.4, 1e9, -1e9]), np.full(4, 2.0), 2.0, 100)
    assert_array_equal(counts, np.int16([2, -2, 100, -100]), strict=True)


def test_the_orthant_of_a_point():
    x, gradient = np.array([[2, -2, 0, 0, 0, 0], [0.5, 0.5, 0.5, -3, 3, 3]])
    table, out = np.repeat([[1], [0], [0], [-9], [9.0]], 6, axis=1), np.empty((4, 6))
    table[3, -1] = 0
    vectors.orthant(x, gradient, table, False, out, 1)
    assert_array_equal(out[:2], [[1.5, -0.5, 0, -2, 2, 0], [1, 1, 0, 1, 1, 0]])
    assert_array_equal(out[2:], [[0, -9, 0, 0, -9, 0], [9, 0, 0, 9, 0, 0]])


def test_threads_do_not_change_the_logistic_loss():
    z = np.random.default_rng(0).normal(size=50_001)
    y = np.sign(np.roll(z, 1))
    assert_allclose(pointwise.logistic_values(y, z, 3), np.logaddexp(0, -y * z))
    for kernel, rest in [(pointwise.logistic_derivatives, []), (pointwise.logistic_gaps, [-y / 3])]:
        assert_array_equal(kernel(y, z, *rest, 0, 3), kernel(y, z, *rest, 0, 1))
