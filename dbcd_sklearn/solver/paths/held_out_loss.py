"""A problem's own loss at given linear scores, by which paths are judged on held-out rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from ...distributed.communicator import Communicator
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..data.design import Design
from ..data.layouts import Rows, Spread
from ..objectives.cox import Cox
from ..objectives.hinge import Hinge
from ..objectives.losses import LOSSES
from ..objectives.risk_sets import is_event
from ..spec import Array, Problem


def mean_losses(problem: Problem, scores: Array, comm: Communicator) -> Array:
    """The weighted mean loss at each of `scores`, over the rows of all ranks. Collective."""
    weight = np.ones(len(problem.y)) if problem.sample_weight is None else problem.sample_weight
    if problem.loss == "cox":
        return total_cox_losses(problem, scores, comm) / comm.sum(np.array([weight.sum()]))[0]
    summed = _summed_loss(problem, weight)
    with np.errstate(all="ignore"):
        sums = comm.sum(
            np.array([*(summed(np.ascontiguousarray(z)) for z in scores), weight.sum()])
        )
    return sums[:-1] / sums[-1]


def total_cox_losses(problem: Problem, scores: Array, comm: Communicator) -> Array:
    """Minus the log partial likelihood of these rows, which is 0 without an event. Collective."""
    loss, n_rows = Cox(problem.y, problem.sample_weight, problem.loss_parameter), len(problem.y)
    matrix = Matrix(Lines.dense(np.empty((0, n_rows))), False)
    layout = Rows(Design(matrix, 1, n_rows, 0), comm, Spread(matrix, comm, 1))
    if not layout.entry_sum(is_event(problem.y) * 1.0, loss.weight):
        return np.zeros(len(scores))
    totals = np.array([loss.total(layout, z) for z in scores])
    return totals + loss.infimum()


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
