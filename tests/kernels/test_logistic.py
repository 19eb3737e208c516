"""The logistic loss's own exp and log, against extended precision."""

import numpy as np
import pytest
from scipy.special import xlog1py, xlogy

from dbcd_sklearn.kernels.losses import pointwise

RNG = np.random.default_rng(0)
Y = RNG.choice([-1.0, 1.0], 20_003)
Z = RNG.choice([-1, 1], len(Y)) * 10 ** RNG.uniform(-20, np.log10(700), len(Y))
MARGINS = (Y * Z).astype(np.longdouble)


def test_values_and_derivatives_keep_all_digits():
    wrong = 1 / (1 + np.exp(MARGINS))
    first, second = pointwise.logistic_derivatives(Y, Z, 1e-3)
    assert np.abs(pointwise.logistic_values(Y, Z) / np.logaddexp(0, -MARGINS) - 1).max() < 1e-15
    assert np.abs(first / (-Y * wrong) - 1).max() < 1e-15
    assert np.abs(second / (wrong * np.maximum(1 - wrong, 1e-3)) - 1).max() < 1e-12


def test_gaps_are_the_fenchel_young_terms():
    wrong = np.r_[0, 1, 5e-324, 1e-300, 1 - 1e-16, RNG.random(len(Y) - 5)]
    entropy = xlogy(wrong, wrong) + xlog1py(1 - wrong, -wrong)
    expected = np.logaddexp(0, -MARGINS) + entropy + wrong * MARGINS
    error = np.abs(pointwise.logistic_gaps(Y, Z, -Y * wrong, 0.0) - expected)
    assert (error < 1e-15 * (1 + np.abs(Z))).all()


def test_extremes():
    z, ones = np.array([np.nan, np.inf, -np.inf, 1e300, -1e300, 0]), np.ones(6)
    expected = [np.nan, 0, np.inf, 0, 1e300, np.log(2)]
    losses = pointwise.logistic_values(ones, z)
    assert losses == pytest.approx(expected, nan_ok=True, rel=1e-15, abs=0)
    slopes = pointwise.logistic_derivatives(ones, z, 0.0)[0]
    assert slopes == pytest.approx([np.nan, 0, -1, 0, -1, -0.5], nan_ok=True, abs=0)
    outside = np.array([1e-9, -1 - 1e-9, np.nan])
    assert (pointwise.logistic_gaps(ones[:3], ones[:3], outside, 1e-13) == np.inf).all()
