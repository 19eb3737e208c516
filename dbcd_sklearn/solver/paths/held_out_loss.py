"""A problem's own loss at given linear scores, by which paths are judged on held-out rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from ...distributed.communicator import Communicator
from ..objectives.hinge import Hinge
from ..objectives.losses import LOSSES
from ..spec import Array, Problem


def mean_losses(problem: Problem, scores: Array, comm: Communicator) -> Array:
    """The weighted mean loss at each of `scores`, over the rows of all ranks. Collective."""
    weight = np.ones(len(problem.y)) if problem.sample_weight is None else problem.sample_weight
    summed = _summed_loss(problem, weight)
    with np.errstate(all="ignore"):
        sums = comm.sum(
            np.array([*(summed(np.ascontiguousarray(z)) for z in scores), weight.sum()])
        )
    return sums[:-1] / sums[-1]


def _summed_loss(problem: Problem, weight: Array) -> Callable[[Array], float]:
    y = problem.y
    if problem.n_classes is not None:
        own = np.arange(len(y)), y.astype(np.intp)
        return lambda z: weight @ (logsumexp(z, axis=1) - z[own]) if len(y) else 0.0
    if problem.has_many_outputs:
        return lambda z: weight @ ((z - y) ** 2).sum(axis=1) / 2
    if problem.loss in LOSSES:
        loss = LOSSES[problem.loss](y, weight, problem.loss_parameter)
        return lambda z: float(weight @ loss.values(z))
    hinge = Hinge(problem, y, weight)
    return lambda z: hinge.value(hinge.target - hinge.sign * z)
