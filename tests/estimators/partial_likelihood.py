"""Minus the log partial likelihood as textbooks write it, one time after another."""

import numpy as np


def survival_times(rng, scores):
    """Times with many ties, a third of them censored."""
    times = np.ceil(4 * (np.log(rng.exponential(size=len(scores))) - scores))
    return np.c_[times, rng.random(len(scores)) < 0.67]


def partial_likelihood(y, z, weight, ties):
    """Return it and its slope in z, in the precision of z."""
    time, event = y[:, 0], (y[:, 1] == 1) & (weight > 0)
    value, slope = -(weight * event) @ z, -(weight * event).astype(z.dtype)
    for now in np.unique(time[event]):
        at_risk, tied = (time >= now) & (weight > 0), event & (time == now)
        top, count = z[at_risk].max(), tied.sum()
        risks = weight * np.exp(np.where(at_risk, z - top, -np.inf))
        gone = np.arange(count, dtype=z.dtype) / count * (ties == "efron")
        totals = risks[~tied].sum() + (1 - gone) * risks[tied].sum()
        mean_weight = weight[tied].astype(z.dtype).sum() / count
        value += mean_weight * (np.log(totals) + top).sum()
        slope += mean_weight * risks * ((1 / totals).sum() - tied * (gone / totals).sum())
    return value, slope
