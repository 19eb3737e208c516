"""The multinomial loss's Hessian in some coefficients, written out as one matrix."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.blas import dsyrk

from ..costs import BLAS_SPEED
from ..data.design import Design
from ..rounding import is_flat, require_finite
from ..spec import Array, pick

if TYPE_CHECKING:
    from .multinomial import SoftmaxHessian

#: Python adds this many values for each pair of classes.
PAIR_OVERHEAD = 30_000
#: A pair of classes is expected to have weight in this share of the rows.
PAIR_ROWS = 0.2


def softmax_gram_costs(design: Design, sizes: Array, chosen: Array, n_rows: float) -> list[float]:
    """The work of `softmax_gram` by pairs of classes, and at once.

    `sizes` is what each column stores in a mean row, and `n_rows` rows are read.
    """
    n_classes, side = chosen.shape[1], np.count_nonzero(chosen) + chosen.shape[1]
    typical = chosen[:, :2].any(axis=1)
    per_row, sparse = float(sizes[typical].sum()), design.matrix.sparse
    row = sizes.sum() + 2 * per_row**2 if sparse else per_row * (1 + per_row / 2 / BLAS_SPEED)
    each = n_rows * (PAIR_ROWS * row + 3) + 10 * typical.sum() ** 2 + PAIR_OVERHEAD
    at_once = n_rows * side * (1 + side / 8 / BLAS_SPEED) + n_classes * PAIR_OVERHEAD
    return [n_classes * (n_classes - 1) / 2 * each, math.inf if sparse else at_once]


def softmax_gram(
    hessian: SoftmaxHessian,
    ids: Array,
    chosen: Array,
    at_once: bool = False,
    slight: float = 0.0,
) -> Array:
    """The Hessian of the coefficients of columns `ids` that `chosen` marks, row by row.

    Free intercepts are minimised out. A sample is left out for a pair of classes in which its
    weight is under `slight`, and under a thousandth of the mean.
    """
    layout, n = hessian.layout, np.count_nonzero(chosen)
    design, weights = layout.design, 1.0 if hessian.weights is None else hessian.weights
    # The intercepts come last, as the column of ones does in each Gram matrix.
    marks = np.vstack([chosen, np.ones(chosen.shape[1], dtype=bool)])
    if at_once:
        matrix = _at_once(design, ids, marks, hessian.probabilities, weights)
    else:
        floors = np.minimum(slight, 1e-3 * hessian.pair_masses / layout.height)
        matrix = _by_pairs(design, ids, marks, hessian.probabilities, weights, floors)
    require_finite(layout.comm.sum(matrix).trace())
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


def _by_pairs(
    design: Design,
    ids: Array,
    marks: Array,
    probabilities: Array,
    weights: Array | float,
    floors: Array,
) -> Array:
    """A softmax's Hessian is the sum of `p_k p_l (e_k - e_l)^2` over the pairs of classes."""
    places = marks.cumsum().reshape(marks.shape) - 1
    matrix, shares = np.zeros((places[-1, -1] + 1,) * 2), probabilities.T.copy()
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
    return matrix


def _at_once(
    design: Design,
    ids: Array,
    marks: Array,
    probabilities: Array,
    weights: Array | float,
) -> Array:
    """On dense rows, one product by BLAS gives the terms between all different classes."""
    (features, classes), shift = marks.nonzero(), pick(design.shift, ids)
    rows, order = np.arange(len(probabilities)), np.argsort(ids)
    roots, n = np.sqrt(np.broadcast_to(weights, rows.shape)), len(features)
    matrix = np.zeros((n, n), order="F")
    within = np.zeros((marks.shape[1], len(marks), len(marks)))
    step = max(2**16 // n, 256)
    for first in range(0, len(rows), step):
        piece = rows[first : first + step]
        cells = np.ones((len(marks), len(piece)))
        cells[order] = design.matrix.cells(piece, ids[order]).T
        cells[:-1] -= 0.0 if shift is None else shift[:, None]
        cells *= roots[first : first + step]
        shares = probabilities[piece, : marks.shape[1]].T.copy()
        spread = shares[None] * cells[:, None]
        # The terms within a class are summed apart, since `p - p^2` would cancel.
        rest = (1 + 1e-15 - shares)[:, None] * cells
        within += spread.transpose(1, 0, 2) @ rest.transpose(0, 2, 1)
        spread = spread.reshape(n, -1) if n == marks.size else spread[features, classes]
        dsyrk(-1.0, spread.T, 1.0, matrix, trans=1, overwrite_c=True)
    matrix = matrix.T + matrix
    a, b = (classes[:, None] == classes).nonzero()
    matrix[a, b] = within[classes[a], features[a], features[b]]
    return np.ascontiguousarray(matrix)
