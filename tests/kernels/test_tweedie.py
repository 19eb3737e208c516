"""The compiled Tweedie losses, against extended precision."""

import numpy as np
import pytest

from dbcd_sklearn.kernels.losses import pointwise

RNG = np.random.default_rng(0)
Y = RNG.lognormal(0, 3, 20_003) * (RNG.random(20_003) < 0.7)
Z = RNG.choice([-1, 1], len(Y)) * 10 ** RNG.uniform(-2, 2.5, len(Y))


@pytest.mark.parametrize("b", [0.0, 0.3, 0.5, 1.0])
def test_values_and_derivatives_equal_the_textbooks(b):
    a, y = 1 - b, Y + 1 if b == 1 else Y
    log_y = np.log(np.where(y > 0, y, 1))
    z = log_y + Z
    wide, distance = z.astype(np.longdouble), z.astype(np.longdouble) - log_y
    up, down = np.exp(a * wide), y * np.exp(-b * wide)
    rise = (np.expm1(a * distance) / a if a else distance) * y**a
    rise += (np.expm1(-b * distance) / b if b else -distance) * y**a
    expected = np.where(y > 0, rise, up / (a or 1))
    assert np.abs(pointwise.tweedie_values(b, y**a, log_y, z, 2) / expected - 1).max() < 1e-12
    first, second = pointwise.tweedie_derivatives(b, y, z, 1e-3, 2)
    assert np.abs((first - (up - down)) / (up + down)).max() < 1e-13
    assert np.abs(second / np.maximum(a * up + b * down, 1e-3 * (up + down)) - 1).max() < 1e-13


def test_divergences_are_poissons():
    logs = np.log(Y + 1e-3) + Z
    wide, means = logs.astype(np.longdouble), Y.astype(np.longdouble)
    expected = np.exp(wide) - means + means * (np.log(np.where(Y > 0, means, 1)) - wide)
    error = np.abs(pointwise.poisson_divergences(Y, logs, Y, 0.0, 2) - expected)
    assert (error < 1e-13 * (expected + Y)).all()


def test_extremes():
    z, ones, zeros = np.array([np.nan, 1e300, -1e300]), np.ones(3), np.zeros(3)
    expected = [np.nan, np.exp(600), 0]
    assert pointwise.tweedie_values(0, zeros, zeros, z) == pytest.approx(expected, nan_ok=True)
    gaps = pointwise.poisson_divergences(ones, zeros, np.array([-1e-14, -1e-9, np.nan]), 1e-13)
    assert gaps.tolist() == [1, np.inf, np.inf]
