"""A cheap stand-in for a working set's Hessian: its diagonal, and a block for the heavy columns.

Columns with many values are nearly dependent, as the levels of a small one-hot field are, and a
tiny error in them breaks their bound in the dual. Solving for them together lets the gap keep up
with the objective.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...kernels.descent import vectors
from ...kernels.descent.dense_model import solve_on_support, sweep_dense
from ...kernels.descent.prox import SeparableProx
from ..costs import BLAS_SPEED, cholesky_cost
from ..data.layouts import Layout, Slices
from ..meter import Meter
from ..spec import Array
from .gram import SINGLE_GRAM
from .subproblem import Subproblem

#: The block has the first of these sizes that is affordable.
HEAVY_COUNTS = (1024, 768, 512, 384, 256, 192, 128, 64, 32, 16)
#: Its sample of rows holds at least this many values of each column.
SAMPLED_VALUES = 100
#: The sample has at least this many rows for each column.
SAMPLED_ROWS = 10
#: The block may cost this many passes over a sparse working set.
SPARSE_HEAVY_PASSES = 2
#: It may cost this many over a dense one.
DENSE_HEAVY_PASSES = 4
#: Every rank sums, scales and factorises the whole block. A cell costs this many values for that.
HEAVY_HANDLING = 6
#: It is factorised about this often in a step, as zeros come and go.
REFACTORISATIONS = 60
#: This is added to its unit diagonal, since one-hot fields make it singular.
HEAVY_RIDGE = 0.01
#: After a step of this many passes, the block is built from all rows and may cost half as much.
SLOW_STEP = 40
#: Only this is added to the diagonal of such a block.
EXACT_RIDGE = 1e-10
#: A solve with the block reads this many of its cells for each value of work.
SOLVE_SPEED = 0.5


def heavy_block(
    sizes: list[int], layout: Layout, allowance: float, exact: bool, smooth: bool
) -> tuple[int, int, float]:
    """How many columns the block takes, the stride of its rows, and the work of it.

    `sizes` is what the heaviest columns store, from the top down.
    """
    height, sparse = layout.height, layout.design.matrix.sparse
    for count in HEAVY_COUNTS:
        count = min(count, len(sizes))
        stride = min(sizes[count - 1] // SAMPLED_VALUES, height // (SAMPLED_ROWS * count))
        stride = 1 if exact else max(stride, 1)
        pairs = height / stride * (sum(sizes[:count]) / height) ** 2 / 2
        cost = (pairs if sparse else pairs / BLAS_SPEED) + cholesky_cost(count)
        repeated = (layout.comm.size - 1) * (cholesky_cost(count) + HEAVY_HANDLING * count**2)
        if cost + repeated + (not smooth) * REFACTORISATIONS * cholesky_cost(count) <= allowance:
            break
    return count, stride, cost


class SampledBlocks:
    """The Hessian of some columns on a sample of the rows.

    Though the weights change, it is kept until the steps that it steered have cost as much as it.
    """

    def __init__(self, meter: Meter) -> None:
        self._meter, self._ids = meter, np.empty(0, dtype=np.int64)
        #: What it cost, and the work of those steps.
        self._cost = self.steered = 0.0
        #: What an exact block may cost, once a sampled one has proved too weak.
        self.allowance = 0.0

    def block(self, subproblem: Subproblem, ids: Array, stride: int, cost: float) -> Array:
        if self.steered < self._cost and np.array_equal(ids, self._ids):
            return self._block
        layout, weights = subproblem.layout, subproblem.weights
        if stride > 1:
            weights = np.zeros(layout.design.matrix.n_rows)
            weights[::stride] = 1 if subproblem.weights is None else subproblem.weights[::stride]
        single = len(ids) > SINGLE_GRAM and not (layout.design.matrix.sparse or self.allowance)
        block = (layout.single_gram if single else layout.gram)(ids, weights)
        self._meter.add_factorisation(cost)
        self._meter.add_sum()
        self._ids, self._cost, self.steered = ids, cost, 0.0
        self._block: Array = block
        return block


class Preconditioner:
    """The block is that of a sample of the rows, scaled to the true diagonal.

    All vectors but `roots` are this rank's `slices` of them. Every rank has the whole block.
    """

    def __init__(
        self,
        subproblem: Subproblem,
        diagonal: Array,
        l2: Array,
        samples: SampledBlocks,
        slices: Slices,
    ) -> None:
        layout, ids = subproblem.layout, subproblem.ids
        matrix, curvature = layout.design.matrix, diagonal + l2
        self._slices, curved = slices, curvature > 1e-300
        self._inverse = 1 / np.where(curved, curvature, np.inf)
        #: The norm of each column, or 1 where that is zero.
        self.roots = slices.join(np.sqrt(np.where(curved, curvature, 1.0)))
        # A constant feature stores nothing, but is as heavy as any.
        own = slices.own
        sizes = np.where(ids[own] < matrix.n_columns, subproblem.sizes[own], layout.height)
        (stored,), most = slices.total(float(sizes.sum())), min(HEAVY_COUNTS[0], len(ids))
        if samples.steered > SLOW_STEP * stored or samples.allowance:
            samples.allowance = max(samples.allowance, samples.steered / 2)
        exact, ranks = samples.allowance > 0, sizes
        allowance = (SPARSE_HEAVY_PASSES if matrix.sparse else DENSE_HEAVY_PASSES) * stored
        if exact:
            # A solve with the block is to cost no more than a product.
            most = min(most, max(int((SOLVE_SPEED * stored) ** 0.5), HEAVY_COUNTS[-1]))
            allowance = samples.allowance
            if not layout.maximum(not l2.all()):
                ranks = diagonal / l2 if slices.divided else layout.comm.broadcast(diagonal / l2)
        top = slices.top(ranks, most)
        count, stride, cost = heavy_block(
            slices.take(sizes, top).astype(np.int64).tolist(),
            layout,
            allowance,
            exact,
            subproblem.smooth,
        )
        self._heavy = heavy = top[:count][np.argsort(ids[top[:count]])]
        block = samples.block(subproblem, ids[heavy], stride, cost)
        sampled = block.diagonal()
        # In units of `roots`, so that the diagonal is 1.
        ridge = EXACT_RIDGE if exact else HEAVY_RIDGE
        shares = slices.take(diagonal * self._inverse, heavy) / (1 + ridge)
        unit = np.sqrt(shares / np.where(sampled > 1e-300, sampled, np.inf))
        self._block = np.ascontiguousarray(block * unit * unit[:, None])
        np.fill_diagonal(self._block, 1)
        self._free: Array | None = None

    def restrict(self, free: Array | None) -> None:
        """Make `solve` hold all but these coordinates still. None is all of them."""
        chosen = np.arange(len(self._heavy))
        if free is not None:
            chosen = self._slices.take(free, self._heavy).nonzero()[0]
        if self._free is None or not np.array_equal(chosen, self._free):
            self._free, self._places = chosen, self._heavy[chosen]
            block = self._block if free is None else self._block[chosen].take(chosen, axis=1)
            self._factor, failed = dpotrf(block.T, clean=False)
            if failed:
                self._factor = np.eye(len(chosen))

    def solve(self, vector: Array) -> Array:
        """The inverse times a vector that is zero where coordinates are held."""
        result, places = vectors.times(vector, self._inverse, self._slices.n_threads), self._places
        if len(places):
            roots = self.roots[places]
            solved = dpotrs(self._factor, self._slices.take(vector, places) / roots)[0]
            self._slices.put(result, places, solved / roots)
        return result

    def project(self, point: Array, start: Array, lower: Array, upper: Array) -> Array:
        """Nearly the box's nearest point by this matrix, and no farther than `start` in the box."""
        result, heavy = np.minimum(np.maximum(point, lower), upper), self._heavy
        point, lower, upper = (self._slices.take(each, heavy) for each in (point, lower, upper))
        clipped = np.minimum(np.maximum(point, lower), upper)
        if (clipped == point).all():
            return result
        roots, table = self.roots[heavy], np.zeros((5, len(heavy)))
        table[3], table[4] = lower * roots, upper * roots
        # Among nearly dependent columns, clipping one can take the others far off.
        candidates = np.array([clipped, self._slices.take(start, heavy)]) * roots
        gradients = (candidates - point * roots) @ self._block
        best = np.einsum("kj,kj->k", gradients, candidates - point * roots).argmin()
        prox, x, gradient = (
            SeparableProx(np.ones(len(heavy)), table),
            candidates[best],
            gradients[best],
        )
        sweep_dense(self._block, prox, x, gradient, np.arange(len(heavy)), 2, 0.0)
        solve_on_support(self._block, prox, x, gradient)
        self._slices.put(result, heavy, x / roots)
        return result
