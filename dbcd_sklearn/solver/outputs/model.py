"""The quadratic model of one step, and its Hessian written out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..rounding import is_flat
from ..spec import Array
from .columns import Columns, total
from .losses import Multinomial, RowLoss
from .penalty import RowTerms


class Model(NamedTuple):
    """Minimise `gradient . d + (A d) . H (A d) / 2 + terms(x + d)` over `d`.

    Free intercepts have been minimised out of `gradient` and `H`.
    """

    columns: Columns
    loss: RowLoss
    terms: RowTerms
    x: Array
    gradient: Array

    def charge(self, work: float) -> None:
        """Count work in values of a one-output sweep, of which a pass has one for each output."""
        self.columns.meter.add(work / self.x.shape[1])


def shared_hessian(columns: Columns, loss: RowLoss) -> Array:
    """The Hessian that every output of the squared loss has."""
    gram = columns.comm.sum(np.array(columns.own_gram(loss.targets.weight, slice(None))))
    columns.meter.exchanges += 1
    hessian, lift, mass = gram[:-1, :-1].copy(), gram[-1, :-1], gram[-1, -1]
    if loss.targets.free_intercept:
        hessian -= np.outer(lift, lift / mass)
        flat = is_flat(hessian.diagonal(), gram.diagonal()[:-1], None, mass)
        hessian[flat] = hessian[:, flat] = 0
    return hessian


class Sample(NamedTuple):
    """Some of this rank's rows, and how many each stands for."""

    rows: Array | slice = slice(None)
    counts: Array | float = 1.0

    @classmethod
    def by_curvature(cls, loss: Multinomial, leverage: Array, size: float) -> Sample:
        """Rows in proportion to their `leverage` and their shares of each class's curvature.

        So the rows that alone have a rare feature, or might be of a rare class, are all kept.
        """
        masses, comm = loss.pair_masses.sum(axis=1), loss.targets.comm
        chances = loss.diagonal() @ (1 / np.where(masses > 0, masses, np.inf)) * leverage
        chances = np.minimum(chances * (size / (total(comm, chances.sum())[0] or np.inf)), 1)
        if not total(comm, chances.sum())[0] > 0:
            return cls()
        rows = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
        return cls(rows, 1 / chances[rows])


def joint_hessian(
    columns: Columns,
    loss: Multinomial,
    chosen: Array,
    slight: float = 0.0,
    sample: Sample | None = None,
) -> Array:
    """The multinomial Hessian of the coefficients that `chosen` marks, row by row.

    A sample is left out for a pair of classes in which it has under `slight` of the mean weight.
    """
    n, n_classes = np.count_nonzero(chosen), loss.targets.n_outputs
    # The intercepts come last, as the column of ones does in each Gram matrix.
    marks = np.vstack([chosen[:, :n_classes], np.ones(n_classes, dtype=bool)])
    places = marks.cumsum().reshape(marks.shape) - 1
    hessian = np.zeros((n + n_classes, n + n_classes))
    sample, weights = sample or Sample(), np.zeros(len(loss.z))
    for first, second, own in loss.pairs(sample.rows):
        own *= own > slight * loss.pair_masses[first, second] / columns.n_samples
        weights[sample.rows] = own * sample.counts
        rows = np.flatnonzero(marks[:, first] | marks[:, second])
        gram = columns.own_gram(weights, rows[:-1])
        sides = [(marks[rows, k], places[marks[:, k], k]) for k in (first, second)]
        for side, (used, cells) in enumerate(sides):
            part = gram[used]
            for other, (other_used, other_cells) in enumerate(sides):
                block = part[:, other_used]
                hessian[cells[:, None], other_cells] += block if side == other else -block
    columns.comm.sum(hessian)
    columns.meter.exchanges += 1
    corner = hessian[:n, :n].copy()
    if loss.targets.free_intercept:
        mass, lift = hessian[n:, n:], hessian[n:, :n]
        unit = 1 / np.sqrt(np.where(mass.diagonal() > 1e-200, mass.diagonal(), np.inf))[:, None]
        lift = lift * unit
        corner -= lift.T @ (np.linalg.pinv(mass * unit * unit.T, 1e-14, hermitian=True) @ lift)
        flat = is_flat(corner.diagonal(), hessian.diagonal()[:n], None, 0.0)
        corner[flat] = corner[:, flat] = 0
    return corner
