"""A worker's steps when each entry and coordinate has a row of outputs. All else is `Sweeper`'s.

`r` holds only the change `H A d`, and the slopes at the start are added to its products. `H` may
couple a row's outputs, so free intercepts follow no single direction, and move between sweeps.
"""

import numpy as np

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memset

from dbcd_sklearn.kernels.descent.bands cimport Seat
from dbcd_sklearn.kernels.descent.prox cimport block_start
from dbcd_sklearn.kernels.descent.sweeps cimport Sweeper
from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    address,
    doubles,
    index_at,
    integers,
    line_at,
    or_default,
    value_at,
)
from dbcd_sklearn.kernels.storage.outputs cimport (
    ALIGN,
    Reading,
    Tile,
    TileLoops,
    aligned,
    interleaved,
    reading,
    single_tiles,
    width_of,
)
from dbcd_sklearn.kernels.runtime cimport Line


cdef enum:
    # The columns of a tile. Their products with each other cost as much as so many more outputs.
    TILE = 4


cdef class OutputSweeper(Sweeper):
    cdef const double* slopes
    cdef const double* shares

    def __init__(self, iterate, curvature, prox, workers):
        super().__init__(iterate, curvature, prox, workers)
        self.slopes = doubles(curvature.slopes, len(iterate.x) * width_of(iterate.x))
        self.shares = doubles(curvature.hessian.probabilities, self.length)

    cdef int64_t first_line(self, int64_t block) noexcept nogil:
        return block_start(self.prox, block) // self.width

    cdef int64_t _work(
        self, int w, Seat seat, const int64_t* order, int64_t start, int64_t stop, double stiffness,
        bint frozen,
    ) noexcept nogil:
        cdef double* view = self.r if self.in_place else self.views + w * self.length
        cdef double* rows = self.scratch + w * self.stride
        cdef double* row
        cdef int64_t i, j, first, last, width = self.width
        cdef Reading line
        for i in range(start, stop):
            if order[i] >= self.prox.n_blocks:
                continue
            first, last = self.first_line(order[i]), self.first_line(order[i] + 1)
            for j in range(first, last):
                line = reading(self.lines, j, or_default(self.shift, j, 0), False)
                row = rows + (j - first) * width
                interleaved().gather(&line, self.r if frozen else view, width, row)
            if not self._step(w, order[i], first, last, stiffness, 1 if frozen else stiffness):
                continue
            for j in range(first, last):
                line = reading(self.lines, j, or_default(self.shift, j, 0), False)
                row = rows + (j - first) * width
                interleaved().scatter(&line, row, self.weights, self.shares, width, view)
        return stop

    cdef bint _step(
        self, int w, int64_t block, int64_t first, int64_t last, double stiffness, double own
    ) noexcept nogil:
        """Replace the stored lines' products in the scratch by their changes; False if none."""
        cdef double* rows = self.scratch + w * self.stride
        cdef int64_t j, k, start = first * self.width
        cdef double scale, moved = self.workers[w].tally.moved
        cdef bint changed = False
        for j in range(first, last):
            self.workers[w].tally.work += line_at(self.lines, j).size
            for k in range(j * self.width, (j + 1) * self.width):
                rows[k - start] = self.slopes[k] + or_default(self.scale, j, 1) * rows[k - start]
        self.slacks[block] = self.prox.step(
            block, self.x, rows, stiffness, self.proposal, &self.workers[w].tally
        )
        self.moves[block] = self.workers[w].tally.moved - moved
        for j in range(first, last):
            scale = own * or_default(self.scale, j, 1)
            for k in range(j * self.width, (j + 1) * self.width):
                rows[k - start] = (self.proposal[k] - self.x[k]) * scale
                changed |= rows[k - start] != 0
        return changed


@cython.final
cdef class TileSweeper(OutputSweeper):
    """The same steps in float32, for dense columns that are a block each, if outputs share `H`.

    A tile of columns reads and writes the view once, and its own Gram matrix carries each step to
    the next. Without tiles, a fit of eight targets on genotypes takes 1.7 times as long.
    """

    cdef float* room
    cdef float* roots
    cdef int64_t run

    def __init__(self, iterate, curvature, prox, workers):
        super().__init__(iterate, curvature, prox, workers)
        self.run = (max(self.lines.length, TILE * TILE * self.width) // ALIGN + 1 | 1) * ALIGN
        room = aligned((self.n_workers * (self.width + TILE + 1) + 1, self.run), np.float32)
        room[0, : self.lines.length] = 1 if curvature.weights is None else curvature.weights**0.5
        self.owners.append(room)
        self.roots = <float*> address(room)
        self.room = self.roots + self.run

    cdef int64_t _work(
        self, int w, Seat seat, const int64_t* order, int64_t start, int64_t stop, double stiffness,
        bint frozen,
    ) noexcept nogil:
        cdef double* view = self.r if self.in_place else self.views + w * self.length
        cdef int64_t i, t, n = self.lines.length, width = self.width, run = self.run
        # The view over the roots of the weights, with a row for each output.
        cdef float* turned = self.room + w * (width + TILE + 1) * run
        for i in range(n):
            for t in range(width):
                turned[t * run + i] = view[i * width + t] / (self.roots[i] or 1)
        while start < stop:
            self._tile(w, order + start, stop - start, stiffness, turned)
            start += TILE
        for i in range(n):
            for t in range(width):
                view[i * width + t] += self.roots[i] * <double> (
                    turned[t * run + i] - <float> (view[i * width + t] / (self.roots[i] or 1))
                )
        return stop

    cdef void _tile(
        self, int w, const int64_t* order, int64_t n_left, double stiffness, float* turned
    ) noexcept nogil:
        cdef int64_t a, b, t, width = self.width, run = self.run, wide = width + TILE
        cdef double* row = self.scratch + w * self.stride
        # The tile follows the view, so one product gives its slopes and its Gram matrix.
        cdef float* cells = turned + width * run
        cdef float* sums = cells + TILE * run
        cdef double shifts[TILE]
        cdef bint changed = False
        cdef const TileLoops* loops = single_tiles()
        cdef Tile tile
        memset(&tile, 0, sizeof(Tile))
        memset(sums, 0, TILE * wide * sizeof(float))
        tile.ops, tile.n_lines, tile.length = self.lines.ops, min(n_left, TILE), self.lines.length
        tile.line_shift, tile.cells, tile.stride = shifts, cells, run
        for a in range(tile.n_lines):
            tile.lines[a] = line_at(self.lines, order[a])
            shifts[a] = or_default(self.shift, order[a], 0)
        loops.fill(&tile)
        for a in range(0 if self.weights == NULL else tile.n_lines):
            for t in range(tile.length):
                cells[a * run + t] *= self.roots[t]
        tile.ahead = <char*> line_at(self.lines, order[min(TILE, n_left - 1)]).values
        tile.end = tile.ahead + TILE * tile.length * self.lines.value_bytes
        loops.dots(&tile, turned, run, wide, sums, wide)
        for a in range(tile.n_lines):
            for t in range(width):
                row[t] = sums[a * wide + t]
            changed |= self._step(w, order[a], order[a], order[a] + 1, stiffness, stiffness)
            for t in range(width):
                sums[a * wide + t] = row[t]
                for b in range(a + 1, tile.n_lines):
                    sums[b * wide + t] += sums[b * wide + width + a] * row[t]
        if changed:
            loops.combine(&tile, turned, run, width, sums, wide)


def crowded_squares(Lines lines, starts, shift, diagonal):
    """`(lines - shift)**2 @ diagonal`, each value counted once for each of its block's in its row.

    That bounds a block's Hessian, and is exact if its columns share no row, as one-hot ones do.
    """
    cdef int64_t n_blocks = len(starts) - 1, width = width_of(diagonal), block, i, j, k, m
    result, counts = np.zeros((lines.n_lines, width)), np.zeros(lines.length)
    cdef const int64_t* first = integers(starts, n_blocks + 1)
    cdef const double* shifts = doubles(shift, lines.n_lines)
    cdef const double* bends = doubles(diagonal, lines.length * width)
    cdef double* out = doubles(result, 0)
    cdef double* crowd = doubles(counts, 0)
    cdef double value
    cdef int stage
    cdef Line line
    with nogil:
        for block in range(n_blocks):
            for stage in range(3):  # Count, sum, and clear the counts.
                for j in range(first[block], first[block + 1]):
                    line = line_at(lines, j)
                    for m in range(line.size):
                        i = index_at(&line, m)
                        value = value_at(&line, m) - or_default(shifts, j, 0)
                        if stage != 1:
                            crowd[i] = crowd[i] + (value != 0) if stage == 0 else 0
                            continue
                        for k in range(width):
                            out[j * width + k] += crowd[i] * value * value * bends[i * width + k]
    return result
