"""The strongest penalty that is worth fitting, at which an automatic path starts."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .. import driver
from ..blas import one_blas_thread
from ..data.dataset import Dataset
from ..data.statistics import Statistics
from ..newton.interior_point import InteriorPoint
from ..newton.one_sided import OneSided
from ..objectives.hinge_sums import PiecewiseLinear
from ..objectives.losses import LOSSES
from ..objectives.risk_sets import is_event
from ..rounding import require_finite
from ..spec import Array, Problem, Settings, pick

#: A ridge starts at this many times the mean curvature of one row. As a Gaussian prior, that
#: expects a signal with this share of the noise's variance; a thousandth of it expects 30 times.
RIDGE_START = 30
#: This multiple of a rough first guess surely keeps all penalised coefficients at zero.
_SURELY_ZERO = 1e3
#: Where a loss with a kink lets in its first feature, the empty model ties with others. It is the
#: only optimum at this multiple of that strength.
_BEYOND_THE_TIE = 1.0005


def strongest(data: Dataset, problem: Problem, settings: Settings, as_C: bool) -> float:
    """Its `alpha`, or its `C`. It is zero or infinite if no feature can enter. Collective.

    With an L1 term this is the weakest penalty that keeps every penalised coefficient at zero.
    """
    weight = np.ones(len(problem.y)) if problem.sample_weight is None else problem.sample_weight
    mass = float(data.sample_comm.sum(np.array([weight.sum()]))[0])

    def in_units(alpha: float) -> float:
        if as_C:
            return 1 / (alpha * mass) if alpha else math.inf
        return alpha * (mass if problem.loss == "sum_of_squares" else 1)

    if not problem.has_many_outputs and OneSided.find(data, problem):
        return in_units(0.0)
    if problem.l1_ratio == 0:
        with one_blas_thread, np.errstate(all="ignore"):
            trace = _curvature(data, problem, weight / mass) * _variance(data, problem, settings)
        require_finite(trace)
        return in_units(RIDGE_START * trace / mass)
    if issubclass(LOSSES[problem.loss], PiecewiseLinear):
        with one_blas_thread, np.errstate(all="ignore"):
            meter = driver.new_meter(data, settings)
            alpha = InteriorPoint(data, problem, settings, meter, None).largest_strength()
        require_finite(alpha)
        return in_units(alpha * _BEYOND_THE_TIE)
    alpha = driver.largest_strength(data, problem, settings)
    has_free = problem.penalty_weights is not None and not problem.penalty_weights.all()
    moved = has_free or problem.offset is not None or problem.excludes_zero
    if alpha and moved and (problem.loss != "squared" or problem.bounds is not None):
        # That fitted the unpenalised terms by one Newton step, which is exact for squares only.
        tight = replace(settings, tol=min(settings.tol, 1e-8))
        (null,) = driver.solve_path(data, problem, [in_units(_SURELY_ZERO * alpha)], tight)
        alpha = driver.largest_strength(data, problem, settings, null.state)
    return in_units(alpha)


def _variance(data: Dataset, problem: Problem, settings: Settings) -> float:
    """The sum of the penalised columns' variances, each over its penalty weight."""
    shard = data.by_samples()
    weight = pick(problem.sample_weight, shard.samples)
    variances = Statistics(shard, data.n_samples, weight, settings.n_threads).moments(None)[1]
    if problem.standardize:
        variances = (variances > 0).astype(np.float64)
    factors = problem.penalty_weights
    if factors is not None:
        factors = factors if problem.groups is None else factors[problem.groups]
        variances = variances / np.where(factors > 0, factors, np.inf)
    return float(variances.sum())


def _curvature(data: Dataset, problem: Problem, shares: Array) -> float:
    """A typical second derivative of one row's loss. `shares` of all ranks' rows add up to 1."""

    def mean(values: Array) -> float:
        return float(data.sample_comm.sum(np.array([shares @ values]))[0])

    y, loss = problem.y, LOSSES[problem.loss]
    if problem.loss == "multinomial":
        return LOSSES["logistic"].smoothness
    if problem.loss == "cox":
        return mean(is_event(y))
    if issubclass(loss, PiecewiseLinear):
        # A kink has no curvature, so take the change of slope over the residuals.
        return 1 / (mean(np.abs(y - mean(y))) or 1.0)
    if loss.smoothness < math.inf:
        return loss.smoothness
    level = loss(y, None, problem.loss_parameter).absorb(mean(y)) if loss.of_ratios else 0.0
    second = loss(y, None, problem.loss_parameter).derivatives(np.full(len(y), level))[1]
    return 1.0 if second is None else mean(second)
