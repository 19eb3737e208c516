"""The rounds of block coordinate descent on a quadratic model: sweep, merge, apply.

The model is `r @ (A d) + (A d) @ H @ (A d) / 2 + penalty(x + d)`, with `H = diag(weights)`. The
shared vector `r` (the paper's `g`) is kept up to date, so a coordinate's gradient is its column
times `r`. Column `j` of `A` is

    scale[j] * (line[j] - shift[j] + offset[j] * direction),

where the shift touches stored values only. The last term is how sparse columns are centred, or
given an intercept, in O(1) per update: a worker carries it as two numbers, and it joins `r` once
a round.
"""

import numpy as np

cimport cython
from cython.parallel cimport parallel, prange, threadid
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from dbcd_sklearn.kernels.descent.bands cimport Bands, Seat, team_size
from dbcd_sklearn.kernels.storage.lines cimport doubles, integers, line_at, or_default, parts_for
from dbcd_sklearn.kernels.descent.prox cimport Prox, Tally, block_start
from dbcd_sklearn.kernels.runtime cimport prefetch, team


# A change is these sums, and then the change of `r` without its part along `H @ direction`.
cdef enum:
    ALONG        # the multiple of `H @ direction` that is still to be added
    PROJECTED    # direction @ change
    SLOPE        # of the model along the change, with the penalty replaced by its chord
    RIDGE        # the penalty's curvature along the change
    PRIVATE      # change @ inv(H) @ change over entries that no other rank touches
    N_SUMS

cdef enum:
    BATCH = 128

HEADER = N_SUMS


cdef class Sweeper:
    """The workers of one rank, their views of the shared vector, and their latest change."""

    def __init__(self, iterate, curvature, Prox prox, workers):
        """The arrays of `iterate` are updated where they are.

        `workers` is their number; or the columns' `Bands`, to sweep in place with no `merge`.
        """
        cdef int64_t n = prox.n_coordinates, length = iterate.r.size
        cdef bint in_place = isinstance(workers, Bands)
        cdef int n_workers = workers.n_bands if in_place else workers
        design = curvature.design
        self.bands = workers if in_place else Bands(design.lines, 1)
        self.lines, self.prox, self.length = design.lines, prox, length
        self.width = iterate.r.shape[1] if iterate.r.ndim == 2 else 1
        fits = self.lines.n_lines * self.width == n and self.lines.length * self.width <= length
        if not fits or self.bands.lines is not self.lines:
            raise ValueError("The columns do not match the penalty or the shared vector.")
        self.n_workers, self.in_place = n_workers, in_place
        self.n_shared = curvature.layout.n_shared * self.width
        self.n_threads = parts_for(4.0 * length, n_workers)
        self.stride = 3 * prox.widest + 32
        self.change = np.empty(0 if in_place else N_SUMS + length)
        self.owners = [
            np.empty(n_workers * n if in_place else n),
            np.empty(0 if in_place else n_workers * length),
            np.empty(n_workers * self.stride), np.empty(n_workers + 1, dtype=np.int64),
            np.zeros(n_workers * sizeof(Worker) // 8), iterate, curvature,
        ]
        self.proposal, self.views = doubles(self.owners[0], 0), doubles(self.owners[1], 0)
        self.scratch, self.bounds = doubles(self.owners[2], 0), integers(self.owners[3], 0)
        self.workers = <Worker*> doubles(self.owners[4], 0)
        self.delta, self.projected = doubles(self.change, 0), doubles(iterate.projected, 1)
        self.slacks = doubles(iterate.slack, prox.n_blocks)
        self.moves = doubles(iterate.moved, prox.n_blocks)
        self.x, self.r = doubles(iterate.x, n), doubles(iterate.r, length)
        n = self.lines.n_lines
        self.shift, self.scale = doubles(design.shift, n), doubles(design.scale, n)
        self.offset = doubles(design.offset, n)
        self.direction = doubles(design.direction, length)
        self.weights = doubles(curvature.weights, len(iterate.r))
        if not in_place:
            self.inverse = doubles(curvature.inverse, length)
        self.column_sums, self.mass = doubles(curvature.sums, n), curvature.mass

    def take_tally(self):
        """`(moved, largest, work)` of the steps since the last call."""
        result = self.total.moved, self.total.largest, self.total.work
        memset(&self.total, 0, sizeof(Tally))
        return result

    def sweep(self, blocks, double stiffness, bint frozen):
        """Share `blocks` among the workers, who propose a step for each.

        A worker steps from its own view, in which its changes count `stiffness` times; or, if
        `frozen`, always from `r` itself. Curvatures count `stiffness` times. Ids past the last
        block are padding.
        """
        cdef int64_t n = len(blocks)
        cdef const int64_t* order = integers(blocks, n)
        cdef int w, n_team
        cdef Worker* worker = self.workers
        with nogil:
            memset(self.workers, 0, self.n_workers * sizeof(Worker))
            if self.in_place:
                self._sweep_in_place(order, n, stiffness, frozen)
                self.projected[0] += worker.projected + worker.along * self.mass
                self._add(NULL, 0, 0, worker.along, 0, self.length if worker.along else 0)
            else:
                n_team = parts_for(8 * self._share_out(order, n) + self.length, self.n_workers)
                for w in prange(self.n_workers, num_threads=team(n_team), schedule="static"):
                    # Only its own worker writes a view, so it stays in that core's cache.
                    memcpy(self.views + w * self.length, self.r, self.length * sizeof(double))
                    self._work(
                        w, self.bands.seat(0, 1), order, self.bounds[w], self.bounds[w + 1],
                        stiffness, frozen,
                    )
            for w in range(1 if self.in_place else self.n_workers):
                worker = &self.workers[w]
                self.total.moved += worker.tally.moved
                self.total.work += worker.tally.work
                self.total.largest = max(self.total.largest, worker.tally.largest)

    cdef void _sweep_in_place(
        self, const int64_t* order, int64_t n, double stiffness, bint frozen
    ) noexcept nogil:
        """Every worker takes every step, on its own band of `r`."""
        cdef int n_team = team(self.n_workers)
        self.bounds[0] = 0
        if n_team > 1:
            self.bands.clear()
            with parallel(num_threads=n_team):
                self.bounds[threadid()] = self._work(
                    threadid(), self.bands.seat(threadid(), team_size()), order, 0, n, stiffness,
                    frozen,
                )
        self.bands.clear()
        self._work(0, self.bands.seat(0, 1), order, self.bounds[0], n, stiffness, frozen)
        self._accept(order, n, 1)

    cdef double _share_out(self, const int64_t* order, int64_t n) noexcept nogil:
        """Give each worker a run of the blocks, with equal work. Returns the work in all."""
        cdef int64_t i, total = 0, seen = 0, size
        cdef int w = 1
        self.bounds[0] = 0
        for i in range(n if self.n_workers > 1 else 0):
            total += self._size(order[i])
        for i in range(n):
            if w == self.n_workers:
                break
            size = self._size(order[i])
            while w < self.n_workers and (2 * seen + size) * self.n_workers > 2 * total * w:
                self.bounds[w] = i
                w += 1
            seen += size
        for i in range(w, self.n_workers + 1):
            self.bounds[i] = n
        return total

    cdef int64_t first_line(self, int64_t block) noexcept nogil:
        return block_start(self.prox, block)

    cdef int64_t _size(self, int64_t block) noexcept nogil:
        cdef int64_t j, size = 0
        if block < self.prox.n_blocks:
            for j in range(self.first_line(block), self.first_line(block + 1)):
                size += line_at(self.lines, j).size + 16
        return size

    cdef int64_t _work(
        self, int w, Seat seat, const int64_t* order, int64_t start, int64_t stop, double stiffness,
        bint frozen,
    ) noexcept nogil:
        """Returns where it stopped, which is early only if the seat's team has parted."""
        cdef double* view = self.r if self.in_place else self.views + w * self.length
        cdef const double* seen = self.r if frozen else view
        cdef double* gradient = self.scratch + w * self.stride
        cdef double* proposal = self.proposal + w * self.in_place * self.prox.n_coordinates
        cdef double along = self.workers[w].along, projected = self.workers[w].projected
        cdef double value, slack, own = 1 if frozen else stiffness
        cdef int64_t j, block, first, last, later, following
        cdef Tally tally = self.workers[w].tally
        while start < stop and not seat.parting:
            block, start = order[start], start + 1
            if block >= self.prox.n_blocks:
                continue
            later = min(order[min(start + 2, stop - 1)], self.prox.n_blocks - 1)
            self.bands.announce(block_start(self.prox, later))
            self.prox.announce(later)
            prefetch(self.x + block_start(self.prox, later))
            later = min(order[min(start, stop - 1)], self.prox.n_blocks - 1)
            first, last = block_start(self.prox, block), block_start(self.prox, block + 1)
            for j in range(first, last):
                tally.work += line_at(self.lines, j).size
                following = j + 1 if j + 1 < last else block_start(self.prox, later)
                value = self.bands.dot(&seat, j, or_default(self.shift, j, 0), seen, following)
                if self.offset != NULL:
                    value += self.offset[j] * self.projected[0]
                    if not frozen:
                        value += along * self.column_sums[j]
                        value += self.offset[j] * (projected + along * self.mass)
                gradient[j - first] = value * or_default(self.scale, j, 1)
            value = tally.moved
            slack = self.prox.step(block, self.x, gradient, stiffness, proposal, &tally)
            if seat.first == 0:
                self.slacks[block], self.moves[block] = slack, tally.moved - value
            for j in range(first, last):
                value = own * (proposal[j] - self.x[j]) * or_default(self.scale, j, 1)
                if value == 0:
                    continue
                self.bands.add(&seat, j, or_default(self.shift, j, 0), value, self.weights, view)
                if self.offset != NULL:
                    along += value * self.offset[j]
                    projected += value * self.column_sums[j]
        self.workers[w].tally = tally
        self.workers[w].along, self.workers[w].projected = along, projected
        return start

    def merge(self, double own):
        """Sum the workers' changes, which their views hold `own` times, into `change`."""
        cdef int w, n = self.n_workers
        cdef double* sums = self.delta
        cdef Worker* worker
        with nogil:
            for w in prange(n, num_threads=team(self.n_threads), schedule="static"):
                self._merge(
                    self.length * w // n, self.length * (w + 1) // n, 1 / own, self.workers[w].sums
                )
            memset(sums, 0, N_SUMS * sizeof(double))
            for w in range(n):
                worker = &self.workers[w]
                sums[ALONG] += worker.along / own
                sums[PROJECTED] += worker.sums[0]
                sums[PRIVATE] += worker.sums[1]
                sums[RIDGE] += worker.tally.ridge
                # A worker's decrease is its slope less its curvature, and both are known without
                # subtracting large numbers. So the line search stays exact for tiny steps.
                sums[SLOPE] -= worker.tally.decrease + worker.tally.ridge / 2 + (
                    worker.sums[2]
                    + worker.along * (2 * worker.projected + worker.along * self.mass)
                ) / (2 * own)

    cdef void _merge(self, int64_t start, int64_t stop, double unit, double* out) noexcept nogil:
        cdef double* delta = self.delta + N_SUMS
        cdef const double* view
        cdef double value
        cdef double own[BATCH]
        cdef double projected[BATCH]
        cdef double private[BATCH]
        cdef int64_t i, k, n, w
        for k in range(BATCH):
            own[k] = projected[k] = private[k] = 0
        # Sums are kept by position within a batch, which lets every loop be vectorised.
        while start < stop:
            n = min(BATCH, stop - start)
            memset(delta + start, 0, n * sizeof(double))
            for w in range(self.n_workers):
                view = self.views + w * self.length
                for k in range(n):
                    i = start + k
                    value = view[i] - self.r[i]
                    delta[i] += value
                    own[k] += value * value * or_default(self.inverse, i, 1)
            for k in range(n):
                delta[start + k] *= unit
                projected[k] += delta[start + k] * or_default(self.direction, start + k, 1)
            for k in range(max(0, self.n_shared - start), n):
                i = start + k
                private[k] += delta[i] * delta[i] * or_default(self.inverse, i, 1)
            start += n
        out[0] = out[1] = out[2] = 0
        for k in range(BATCH):
            out[0] += projected[k]
            out[1] += private[k]
            out[2] += own[k]

    def line_search(self):
        """The step in [0, 1] along `change`, once its shared part is summed over the ranks."""
        cdef const double* sums = self.delta
        cdef const double* delta = self.delta + N_SUMS
        cdef double lanes[BATCH]
        cdef double curvature = sums[PRIVATE] + sums[RIDGE]
        cdef int64_t k, start = 0
        with nogil:
            memset(lanes, 0, sizeof(lanes))
            while start < self.n_shared:
                for k in range(min(BATCH, self.n_shared - start)):
                    lanes[k] += delta[start + k] ** 2 * or_default(self.inverse, start + k, 1)
                start += BATCH
            for k in range(BATCH):
                curvature += lanes[k]
        curvature += sums[ALONG] * (2 * sums[PROJECTED] + sums[ALONG] * self.mass)
        # A whole step lands exactly on zeros and bounds, which is worth a little less descent.
        if -sums[SLOPE] >= 0.75 * curvature:
            return 1.0
        return max(0.0, -sums[SLOPE] / curvature)

    def apply(self, blocks, double step):
        """Take `step` times the proposals for these blocks, and their `change`."""
        cdef int64_t n = len(blocks)
        cdef const int64_t* order = integers(blocks, n)
        with nogil:
            self._accept(order, n, step)
            self._add_change(self.delta, self.length, step)

    cdef void _accept(self, const int64_t* order, int64_t n, double step) noexcept nogil:
        cdef int64_t i, j
        for i in range(n):
            if order[i] >= self.prox.n_blocks:
                continue
            for j in range(block_start(self.prox, order[i]), block_start(self.prox, order[i] + 1)):
                if step == 1:
                    self.x[j] = self.proposal[j]
                else:
                    self.x[j] += step * (self.proposal[j] - self.x[j])

    def receive(self, change):
        """Add a change that other ranks made: its sums, then its shared entries."""
        cdef const double* values = doubles(change, N_SUMS + self.n_shared)
        with nogil:
            self._add_change(values, self.n_shared, 1)

    cdef void _add_change(self, const double* change, int64_t size, double step) noexcept nogil:
        cdef int w, n = self.n_workers
        self.projected[0] += step * (change[PROJECTED] + change[ALONG] * self.mass)
        for w in prange(n, num_threads=team(self.n_threads), schedule="static"):
            self._add(
                change + N_SUMS, size, step, step * change[ALONG],
                self.length * w // n, self.length * (w + 1) // n,
            )

    cdef void _add(
        self, const double* delta, int64_t size, double step, double along, int64_t start,
        int64_t stop,
    ) noexcept nogil:
        cdef int64_t i
        cdef double* r = self.r
        for i in range(start, min(stop, size)):
            r[i] += step * delta[i]
        for i in range(start, stop if along else start):
            r[i] += along * or_default(self.weights, i, 1) * or_default(self.direction, i, 1)


@cython.final
cdef class Sampler:
    """Draws without replacement, from the SplitMix64 generator."""

    def __init__(self, seed, stream):
        self.state = (seed * 0x9E3779B97F4A7C15 + stream * 0xD1B54A32D192ED03) % 2**64
        self.state = self._next()

    cdef uint64_t _next(self) noexcept nogil:
        self.state += 0x9E3779B97F4A7C15ULL
        cdef uint64_t bits = self.state
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
        return bits ^ (bits >> 31)

    def draw(self, pool, int64_t count):
        """Move a uniform sample of `pool`, in random order, to its front, and return that part."""
        self.shuffle(integers(pool, count), len(pool), count)
        return pool[:count]

    cdef void shuffle(self, int64_t* ids, int64_t n, int64_t count) noexcept nogil:
        cdef int64_t i, j
        for i in range(count):
            j = i + <int64_t> (self._next() % <uint64_t> (n - i))
            ids[i], ids[j] = ids[j], ids[i]
