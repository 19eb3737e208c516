"""The multinomial loss's Hessian in some coefficients, written out as one matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..costs import BLAS_SPEED
from ..rounding import is_flat, require_finite
from ..spec import Array, pick
from ..squares import summed_panel

if TYPE_CHECKING:
    from .multinomial import SoftmaxHessian

#: Python adds this many values for each pair of classes.
PAIR_OVERHEAD = 30_000
#: A pair of classes is expected to have weight in this share of the rows.
PAIR_ROWS = 0.2


def softmax_gram_cost(sparse: bool, sizes: Array, chosen: Array, n_rows: float) -> float:
    """The work of `softmax_gram` on so many rows. `sizes` is what a column stores in a mean row."""
    n_classes, typical = chosen.shape[1], chosen[:, :2].any(axis=1)
    per_row = float(sizes[typical].sum())
    row = sizes.sum() + 2 * per_row**2 if sparse else per_row * (1 + per_row / 2 / BLAS_SPEED)
    each = n_rows * (PAIR_ROWS * row + 3) + 10 * typical.sum() ** 2 + PAIR_OVERHEAD
    return n_classes * (n_classes - 1) / 2 * each


def softmax_gram(hessian: SoftmaxHessian, ids: Array, chosen: Array, slight: float = 0.0) -> Array:
    """The Hessian of the coefficients of columns `ids` that `chosen` marks, row by row.

    Free intercepts are minimised out. A sample is left out for a pair of classes in which its
    weight is under `slight`, and under a thousandth of the mean.
    """
    layout, n = hessian.layout, np.count_nonzero(chosen)
    design, weights = layout.design, 1.0 if hessian.weights is None else hessian.weights
    # The intercepts come last, as the column of ones does in each Gram matrix.
    marks = np.vstack([chosen, np.ones(chosen.shape[1], dtype=bool)])
    floors = np.minimum(slight, 1e-3 * hessian.pair_masses / layout.height)
    # A softmax's Hessian is the sum of `p_k p_l (e_k - e_l)^2` over the pairs of classes.
    places = marks.cumsum().reshape(marks.shape) - 1
    matrix, shares = np.zeros((places[-1, -1] + 1,) * 2), hessian.probabilities.T.copy()
    for first in range(1, marks.shape[1]):
        weighted = shares[first] * weights
        for second in range(first):
            pair = weighted * shares[second]
            pair *= pair > floors[first, second]
            either = np.flatnonzero(marks[:, first] | marks[:, second])
            gram = design.gram_sums(ids[either[:-1]], pair, 0)
            sides = [(marks[either, k], places[marks[:, k], k]) for k in (first, second)]
            for side, (used, cells) in enumerate(sides):
                part = gram[used]
                for other, (other_used, other_cells) in enumerate(sides):
                    block = part[:, other_used]
                    matrix[cells[:, None], other_cells] += block if side == other else -block
    require_finite(summed_panel(matrix, layout.comm).trace())
    features = chosen.nonzero()[0]
    corner = matrix[:n, :n].copy()
    if design.centred:
        mass, coupling = matrix[n:, n:], matrix[n:, :n]
        unit = 1 / np.sqrt(np.where(mass.diagonal() > 1e-200, mass.diagonal(), np.inf))[:, None]
        values, vectors = np.linalg.eigh(mass * unit * unit.T)
        kept = values > 1e-14 * values[-1]
        coupling = (vectors[:, kept] * unit / np.sqrt(values[kept])).T @ coupling
        corner -= coupling.T @ coupling
        shift, masses = pick(design.shift, ids[features]), mass.diagonal()[chosen.nonzero()[1]]
        flat = is_flat(corner.diagonal(), matrix.diagonal()[:n], shift, masses)
        corner[flat] = corner[:, flat] = 0
    if design.scale is not None:
        corner *= design.scale[ids[features]]
        corner *= design.scale[ids[features], None]
    return corner
