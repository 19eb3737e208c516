"""A stand-in for a working set's Hessian: its diagonal, and a factorised block of heavy columns.

The block only steers, so it may be float32, come from a sample of the rows, and serve later steps,
later strengths and many outputs. It is built again once the iterations since have cost as much as
it, and its size follows the cost of all iterations so far. So it grows from nothing to all columns
as a problem proves hard.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple, cast

import numpy as np

from ...distributed.communicator import ONE_RANK, Communicator
from ..costs import BLAS_SPEED, SWEEP_OVERHEAD, cholesky_cost, wire_cost
from ..data.layouts import Slices
from ..data.size import Size
from ..meter import Meter
from ..spec import Array
from ..squares import shares_factor
from .factor import Factor
from .gram import SINGLE_GRAM
from .outputs_hessian import OutputsHessian
from .row_hessian import RowHessian

#: A column is heavy if its values times its curvature are this many times the median.
HEAVY_LOAD = 8
#: The sample has this many rows for each column of the block, and this many values of each.
SAMPLED_ROWS, SAMPLED_VALUES = 10, 100
#: No block would spare a step this many iterations, so they do not count towards the next. A first
#: block has as many to its credit.
FEWEST_ITERATIONS = 2
#: A block of all columns ends the need to iterate, and may cost this multiple of the iterations.
WHOLE_SHARE = 2
#: Any other gets this share of them, and a solve with it this share of a product. On text and on
#: one-hot fields, ten times as much saved no iterations.
PARTIAL_SHARE = 0.15
#: Under an L1 term it gets this share, since errors in heavy columns hold up the gap.
L1_SHARE = 1.0
#: A cell of a block costs this many dense values to sum up, and this many to scale for a factor.
BUILT_CELL, SCALED_CELL = 20, 8
#: Under an L1 term it is factorised about this often in a step, as zeros come and go.
REFACTORISATIONS = 60
#: A sparse value takes as long to read as this many dense ones.
SPARSE_READ = 4
#: Ranks divide the outputs once their blocks have this many cells, whose solve takes as long as a
#: message. Under an L1 term a quarter of that will do, as each step also factorises and projects.
DEALT_CELLS = 1e6

System = RowHessian | OutputsHessian


class _Layout(NamedTuple):
    """Blocks on these places of the working set, each from about so many rows."""

    places: Array
    n_rows: float
    n_blocks: int
    cost: float


def _sampled(shares: Array, n_rows: float) -> Array:
    """Draw rows in proportion to `shares`, in place. Each stands for those that are not drawn."""
    ends = np.minimum(shares, 1 / n_rows)
    np.cumsum(ends, out=ends)
    drawn = ends.searchsorted(np.arange(0.5, n_rows * ends[-1:].sum()) / n_rows).clip(
        0, len(ends) - 1
    )
    kept = np.maximum(shares[drawn], 1 / n_rows)
    shares[:] = 0
    shares[drawn] = kept
    return shares


class Preconditioner:
    """Vectors are this rank's slices. Every rank has the whole blocks. Methods are collective."""

    def __init__(self, size: Size, meter: Meter) -> None:
        self._size, self._meter, self._read = size, meter, SPARSE_READ if size.sparse else 1
        #: The blocks' columns, and each block's Gram matrix at a total curvature of 1.
        self._ids, self._grams = np.empty(0, dtype=np.int64), list[Array]()
        #: Their places in the working set, which is the same for as long as its slices are.
        self._places = self._ids
        self._slices: Slices | None = None
        #: None stands for the factor of an output that another rank applies.
        self._factors: list[Factor | None] = []
        #: The work of all iterations, and what it was when the blocks were built and factorised.
        self._spent = self._built_at = self._factorised_at = 0.0
        #: Whether one model has used up two blocks, so that sampling and float32 are suspect.
        self._exact, self._dealt = False, range(0)

    def prepare(self, system: System, l2: Array, smooth: bool) -> None:
        """Turn to a new model, whose penalty has the curvatures `l2`."""
        self._system, self._l2, self._smooth = system, l2, smooth
        curvature = system.diagonal + l2
        inverse = 1 / np.where(curvature > 1e-300, curvature, np.inf)
        self._inverse = inverse.astype(l2.dtype, copy=False)
        self._width = math.prod(l2.shape[1:])
        self._masses = np.where(system.masses > 0, system.masses, 1.0)
        self._work = system.work * self._meter.breadth + SWEEP_OVERHEAD
        self._n_iterations = self._n_builds = 0
        self._order: Array | None = None
        if len(self._grams) not in (0, 1, system.n_outputs):  # Some have left the batch.
            self._grams, self._factors = [np.mean(self._grams, axis=0)], []
        if system.slices is not self._slices and len(self._ids):
            places = np.full(system.layout.design.n_coordinates, -1)
            places[system.ids] = np.arange(len(system.ids))
            self._places = places[self._ids]
        self._slices = system.slices
        if not (kept := self._places >= 0).all():
            self._ids, self._places, self._factors = self._ids[kept], self._places[kept], []
            self._grams = [gram[np.ix_(kept, kept)] for gram in self._grams]
        if len(self._factors) > 1 and self._dealt != self._outputs():
            self._factors = []
        self._stale = True
        self._renew()

    def release(self) -> None:
        """Let go of the model, whose vectors are as long as the samples."""
        vars(self).pop("_system", None)

    def note_product(self) -> None:
        """Count an iteration. Conjugate gradients can turn to a better block on their way."""
        self._n_iterations += 1
        self._spent += self._work * (self._n_iterations > FEWEST_ITERATIONS)
        if self._smooth and self._spent >= self._next_look:
            self._renew()

    def _renew(self) -> None:
        """Build and factorise again, each if that is due."""
        new, count = self._lay_out(FEWEST_ITERATIONS * self._work + self._spent), len(self._ids)
        due = new.cost <= self._spent - self._built_at and self._n_builds < 3
        if len(new.places) > 2 * count or (due and len(new.places)):
            self._exact |= self._n_builds > 1 and len(new.places) == count
            self._build(new)
        cost = len(self._grams) * self._factor_cost(len(self._ids))
        due = self._stale and cost <= self._spent - self._factorised_at + self._work
        if len(self._ids) and (due or not self._factors):
            self._factorise()
            self._meter.add_factorisation(cost)
        self._next_look = 1.25 * self._spent + 2 * self._work

    def _factor_cost(self, count: int) -> float:
        return (cholesky_cost(count) + SCALED_CELL * count**2) / self._read + SWEEP_OVERHEAD

    def _sizes(self, places: Array | slice) -> Array:
        """What these columns store. The constant feature stores nothing, but is as heavy as any."""
        system = self._system
        constant = system.ids[places] == system.layout.design.matrix.n_columns
        return np.where(constant, system.layout.height, system.sizes[places])

    def _survey(self) -> Array:
        """Count the rows that carry an output's curvature, and list the heavy columns."""
        system, slices, comm = self._system, self._system.slices, self._system.layout.comm
        weights, self._n_curved = system.curvatures, float(system.layout.height)
        if weights is not None:
            part = weights[:: len(weights) // 4096 + 1, ...]
            part = part if part.ndim == 1 else part[:, : system.n_outputs]
            sums = comm.sum(np.array([np.sqrt(part).sum(), part.sum(), part.size]))
            self._n_curved *= sums[0] ** 2 / (sums[1] * sums[2] or math.inf)
        loads = self._sizes(slices.own).astype(float)
        diagonal, l2 = (
            part.reshape(len(loads), self._width) for part in (system.diagonal, self._l2)
        )
        diagonal, l2 = diagonal @ np.ones(diagonal.shape[1]), l2[:, 0]
        ridge = slices.largest(l2) * self._smooth
        loads *= diagonal / np.where(l2 > 0, l2, ridge) if ridge else diagonal > 0
        loads = loads if slices.divided else comm.agree(loads)
        sample = loads[:: len(loads) // 1000 + 1] if len(loads) else np.zeros(1)
        typical = slices.largest(np.median(sample, keepdims=True))
        (n_heavy,) = slices.total(np.array([np.count_nonzero(loads > HEAVY_LOAD * typical)], float))
        return slices.top(loads, min(int(n_heavy), self._size.widest_gram))

    def _lay_out(self, allowance: float) -> _Layout:
        """The most columns that `allowance` pays for; then a block for each output; then rows."""
        system, size, height = self._system, self._size, self._system.layout.height
        self._order = order = self._survey() if self._order is None else self._order
        # A solve with the blocks is to cost no more than a product.
        cells, n = 1.1 * min(self._work, size.square_cells), len(system.ids)
        partial = PARTIAL_SHARE if self._smooth else L1_SHARE
        count = min(len(order), int(math.sqrt(partial * cells)))
        counts = [n] * (n * n <= cells) + [k for j in range(20) if (k := int(count / 1.5**j)) > 1]
        differ = system.curvatures is not None and system.curvatures.ndim == 2
        k, n_ranks = system.n_outputs if differ else 1, system.layout.comm.size
        for count in counts:
            share = WHOLE_SHARE if count == n else partial
            fixed = (n_ranks * BUILT_CELL * count**2 + 25 * height) / self._read
            repeats = 1 if shares_factor(system.layout.comm, count) else n_ranks
            fixed += repeats * self._factor_cost(count) + 2 * SWEEP_OVERHEAD
            fixed += (n_ranks > 1) * n_ranks * wire_cost(size.link, 1, 4 * count**2)
            later = k * n_ranks * cholesky_cost(count) / self._read
            later *= REFACTORISATIONS * (not self._smooth)
            if fixed + later > share * allowance:
                continue
            places = np.arange(n) if count == n else order[:count]
            sizes = self._sizes(places)
            least, per_row = np.median(sizes) if count == n else sizes.min(), sizes.sum() / height
            n_rows = max(SAMPLED_ROWS * count, SAMPLED_VALUES * height / max(least, 1))
            speed = 1 if size.sparse else BLAS_SPEED * (1 + (count > SINGLE_GRAM))
            row = per_row**2 / 2 / speed + 2 * (size.nnz / height if size.sparse else per_row)
            for n_blocks in (k, 1) if k * count**2 <= min(share, 1) * cells else (1,):
                most = min(self._n_curved * k / n_blocks, height)
                spare = share * allowance / (n_blocks * (fixed + row * min(n_rows, most)) + later)
                if spare >= 1:
                    n_rows *= max(spare / 4, 1) ** (2 if self._exact else 0.5)
                    cost = n_blocks * (fixed + row * min(n_rows, most))
                    return _Layout(places, n_rows, n_blocks, cost)
        return _Layout(np.arange(0), 0.0, 1, 0.0)

    def _build(self, new: _Layout) -> None:
        system, layout, masses = self._system, self._system.layout, self._masses
        self._places = new.places[np.argsort(system.ids[new.places])]
        self._ids, self._n_rows = system.ids[self._places], new.n_rows
        self._grams, self._factors, self._built_at = [], [], self._spent
        self._single = len(self._ids) > SINGLE_GRAM and not self._exact
        self._n_builds += 1
        gram = layout.single_gram if self._single and not self._size.sparse else layout.gram
        weights = system.curvatures
        weights = np.ones(layout.design.n_entries) if weights is None else weights
        for k in range(new.n_blocks):
            if weights.ndim == 2 and new.n_blocks == 1:
                shares = weights[:, : len(masses)] @ (1 / masses / len(masses))
            else:
                shares = (weights if weights.ndim == 1 else weights[:, k]) / masses[k]
            self._grams.append(gram(self._ids, _sampled(shares, new.n_rows)))
            self._meter.add_sum()
        self._meter.add_factorisation(new.cost - new.n_blocks * self._factor_cost(len(self._ids)))

    def _factorise(self) -> None:
        """Scale the Gram matrices to the present curvatures, and add the ridge."""
        diagonals, l2 = self._rows(self._system.diagonal, self._l2)
        masses, comm = self._masses, self._system.layout.comm
        if len(self._grams) == 1:
            diagonals, masses = diagonals.mean(axis=0, keepdims=True), masses.mean(keepdims=True)
        # A sample can make columns look dependent that differ in the rows between its own.
        values = self._sizes(self._places) * (self._n_rows / self._system.layout.height)
        damping = 1 / np.maximum(values, 1) + (1e-6 if self._single else 1e-13)
        dtype = np.float32 if self._single and self._smooth else np.float64
        self._factors, self._dealt = [], self._outputs()
        for k, (gram, own, mass) in enumerate(zip(self._grams, diagonals, masses, strict=True)):
            factor = None
            if len(self._grams) == 1 or k in self._outputs():
                factor = Factor(gram, own / mass, (damping * own + l2[0]) / mass, dtype)
                if self._smooth:
                    factor.restrict(np.arange(len(own)), comm if len(masses) == 1 else ONE_RANK)
            self._factors.append(factor)
        self._factorised_at, self._stale = self._spent, False

    def _dealers(self) -> Communicator:
        """The ranks among which the outputs are dealt, so that each applies the blocks to a few."""
        n_outputs = len(self._masses)
        dear = n_outputs > 1 and n_outputs * len(self._ids) ** 2 >= DEALT_CELLS / (
            1 if self._smooth else 4
        )
        return self._system.layout.comm if dear else ONE_RANK

    def _outputs(self) -> range:
        return range(len(self._masses))[self._dealers().own_slice(len(self._masses))]

    def _rows(self, *vectors: Array) -> Array:
        """Each vector's values at the blocks' places, with a row for each output."""
        shaped = (vector.reshape(len(self._inverse), self._width) for vector in vectors)
        values = self._system.slices.take(self._places, *shaped)
        return values.swapaxes(1, 2)[:, : len(self._masses)]

    def _put(self, vectors: Sequence[Array], rows: Array) -> None:
        """The reverse of `_rows`, where each rank has filled in its own outputs and no others."""
        rows = self._dealers().sum(np.ascontiguousarray(rows))
        for vector, own in zip(vectors, rows, strict=True):
            columns = vector.reshape(len(self._inverse), self._width)[:, : len(own)]
            self._system.slices.put(columns, self._places, own.T)

    def _own_factors(self) -> Iterator[tuple[int, Factor]]:
        """Under an L1 term each output has a factor of its own, as its zeros differ."""
        factors = self._factors
        factors += [copy(factors[0]) for _ in self._masses[len(factors) :]]
        return ((k, cast(Factor, factors[k])) for k in self._outputs())

    def in_block(self) -> Array:
        """A vector of ones at the blocks' places."""
        marks = np.zeros(self._inverse.size)
        if self._factors:
            rows = np.zeros((1, len(self._masses), len(self._places)))
            rows[0, self._outputs()] = 1
            self._put([marks], rows)
        return marks

    def solve(self, *vectors: Array, free: Array | None = None) -> list[Array]:
        """The inverse times vectors that are zero where coordinates are held.

        From now on, all are held that are not `free`.
        """
        results = [vector * self._inverse.reshape(vector.shape) for vector in vectors]
        if not self._factors:
            return results
        rows, own = self._rows(*vectors, *([] if free is None else [free])), self._outputs()
        solved = np.zeros((len(vectors), *rows.shape[1:]))
        if self._smooth and len(self._factors) == 1:
            cast(Factor, self._factors[0]).solve(
                rows[0, own.start : own.stop], solved[0, own.start : own.stop]
            )
        else:
            team = self._system.layout.comm if len(self._masses) == 1 else ONE_RANK
            for k, factor in self._own_factors():
                if free is not None:
                    factor.restrict(rows[-1, k].nonzero()[0], team)
                factor.solve(rows[: len(vectors), k], solved[:, k])
        self._put(results, solved / self._masses[:, None])
        return results

    def project(self, point: Array, start: Array, lower: Array, upper: Array) -> Array:
        """See `Factor.project`."""
        result = np.minimum(np.maximum(point, lower), upper)
        if self._factors:
            rows = self._rows(point, start, lower, upper)
            nearest = np.zeros((1, *rows.shape[1:]))
            for k, factor in self._own_factors():
                nearest[0, k] = factor.project(*rows[:, k])
            self._put([result], nearest)
        return result


class Identity(Preconditioner):
    """None at all, so that the steps stay in the span of the rows."""

    def _renew(self) -> None:
        self._inverse, self._next_look = (self._inverse > 0).astype(self._inverse.dtype), math.inf
