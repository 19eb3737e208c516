"""The fused passes over long vectors, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dbcd_sklearn.kernels.descent import vectors
from dbcd_sklearn.kernels.losses import pointwise


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("n", [0, 7, 1031, 300_001])
def test_sums_and_inner_products(n, n_threads):
    u, v, w = np.random.default_rng(0).normal(size=(3, n))
    for mask in (None, 1.0 * (w > 0)):
        kept, out = 1 if mask is None else mask, u.copy()
        assert vectors.dot(u, v, n_threads, mask) == pytest.approx((u * kept) @ v)
        assert vectors.add(out, 0.3, v, n_threads, mask, w) == pytest.approx(out @ w)
        assert_allclose(out, (u + 0.3 * v) * kept, atol=1e-15)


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
