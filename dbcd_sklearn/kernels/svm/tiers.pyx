"""Coordinate sweeps on the SVM's dual, by workers that sum some entries often and the rest seldom.

The model is `|v|^2 / 2` plus the terms of `Hinge.table`, where the image is `v = x @ rows` and each
row ends with a constant. A worker has a view of the weights, and counts its own change to entry `j`
`gain[j]` times. `solver/svm/tiers.py` has the method. Nothing here is a certificate.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memset

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines, address, doubles, integers, line_at, parts_for
)
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, read_line
from dbcd_sklearn.kernels.runtime cimport SPARSE_AHEAD, Line, prefetch, team

ctypedef fused value_t:
    float
    double


cdef struct Sample:
    double x, previous, target, cost


# A round's message is these sums over its workers, and then the change of the heavy entries.
cdef enum:
    DECREASE   # of each worker's own model
    CURVATURE  # that model's curvature along the worker's steps, as if rows were orthogonal
    OWN        # its exact curvature on the heavy entries
    SLOPE      # of the terms along the steps, with the L1 term replaced by its chord
    RIDGE      # their curvature along the steps
    N_SUMS

HEADER = N_SUMS


cdef enum:
    ROWS_AHEAD = 4


cdef struct Worker:
    double sums[N_SUMS]
    double largest, work, gap, feigned
    char padding[56]  # one worker to a pair of cache lines


cdef extern from "cells.h" nogil:
    double read_cells(const Line* row, const double* view, double* curvature)
    void add_cells(const Line* row, double step, double* view)


def in_runs(rows, firsts, int64_t run):
    """The runs of `run` rows that start at each of `firsts * run`, end to end."""
    cdef int64_t n = len(rows), n_runs = len(firsts), k, place, end = 0
    result = np.empty(n_runs * run, dtype=np.int64)
    cdef int64_t* out = integers(result, 0)
    cdef const int64_t* ids = integers(rows, n)
    cdef const int64_t* order = integers(firsts, n_runs)
    for k in range(n_runs):
        for place in range(order[k] * run, min((order[k] + 1) * run, n)):
            out[end] = ids[place]
            end += 1
    return result[:end]


@cython.final
cdef class TierWorkers:
    """The samples and the workers of one rank, and their views of the weights."""

    cdef Lines rows
    cdef int n_workers
    # `shares` says that other workers exist, and `plain` that only the constant has a gain.
    cdef bint squared, tube, shares, plain
    # Entry `j` of a view has its weight at `j * stride`, and its gain `to_gain` after that.
    cdef int64_t length, n_heavy, n_light, stride, to_gain
    cdef double constant, epsilon
    #: A row that turns back takes this share of its exact step.
    cdef public double turning
    cdef Sample* samples
    cdef double* steps
    cdef double* curvatures
    cdef double* views
    cdef double* changes
    cdef uint8_t* rests
    cdef Worker* workers
    cdef list owners
    # The heavy entries, and then the light ones.
    cdef const int64_t[::1] entries
    cdef double[::1] image, previous, load, centre, follows, weights
    #: `x` is the multipliers times their signs, and the next two are of the heavy entries.
    cdef readonly object x, follow, heavy_weights, message, resting

    def __init__(self, Lines rows, double constant, hinge, image, int n_workers, bint shares):
        """`image` has the constant's entry after the rows', and then any that they do not store."""
        cdef int64_t n = rows.n_lines
        self.rows, self.constant, self.n_workers, self.image = rows, constant, n_workers, image
        if len(image) <= rows.length:
            raise ValueError("The image is too short for the rows.")
        self.length, self.squared, self.shares = len(image), hinge.squared, shares
        self.tube, self.epsilon = hinge.epsilon is not None, hinge.epsilon or 0
        samples, self.turning = np.zeros((n, 4)), 1
        self.x, samples[:, 2], samples[:, 3] = samples[:, 0], hinge.sign * hinge.target, hinge.cost
        self.owners = [
            np.zeros(n), np.zeros(n), np.zeros(2 * n_workers * self.length),
            np.zeros(n_workers * sizeof(Worker) // 8), None,
        ]
        self.samples, self.steps = <Sample*> doubles(samples, 0), doubles(self.owners[0], 0)
        self.curvatures, self.views = doubles(self.owners[1], 0), doubles(self.owners[2], 0)
        self.workers = <Worker*> doubles(self.owners[3], 0)
        self.resting = np.zeros(n, bool)
        self.rests = <uint8_t*> address(self.resting)

    def divide(self, entries, load, centre, const float[::1] light_gains):
        """Name the heavy entries, which have a `load` and a `centre`, and after them the light.

        Rows that store any other must not be swept. `centre` is kept up to date.
        """
        cdef int64_t k, n = len(load)
        cdef int w
        if len(entries) != n + len(light_gains) or len(centre) != n:
            raise ValueError("Each heavy entry needs a load and a centre, and each other a gain.")
        self.entries, self.load, self.centre = entries, load, centre
        self.n_heavy, self.n_light, self.previous = n, len(light_gains), np.zeros(len(entries))
        self.follows = self.follow = np.empty(n)
        self.weights = self.heavy_weights = np.empty(n)
        self.message, self.owners[4] = np.zeros(N_SUMS + n), np.empty(self.n_workers * n)
        self.changes = doubles(self.owners[4], 0)
        self.plain = not self.shares and (n == 0 or entries[0] == self.rows.length)
        self.stride = 2 if self.rows.index_bytes and not self.plain else 1
        self.to_gain = 1 if self.stride == 2 else self.length
        for w in prange(self.n_workers, nogil=True, num_threads=self._team(), schedule="static"):
            for k in range(n, n + self.n_light):
                self._cell(w, k)[0] = self.image[self.entries[k]]
                if not self.plain:
                    self._cell(w, k)[self.to_gain] = light_gains[k - n]

    cdef inline double* _cell(self, int64_t w, int64_t k) noexcept nogil:
        return self.views + 2 * w * self.length + self.entries[k] * self.stride

    cdef int _team(self) noexcept nogil:
        return team(parts_for(4.0 * self.n_light, self.n_workers))

    def begin(self, double damping, double n_others, double half_load):
        """Set the heavy weights and gains of a sweep, for a proximal term of `damping * load`."""
        cdef int64_t k, w
        cdef double follow, gain, load
        cdef bint stale = False
        for k in range(self.n_heavy):
            follow = gain = self.follows[k] = 1 / (1 + damping * self.load[k])
            if n_others:
                load = follow * self.load[k]
                gain *= 1 + n_others * load / (load + half_load)
            self.weights[k] = self.centre[k]
            self.weights[k] += follow * (self.image[self.entries[k]] - self.centre[k])
            stale |= self._cell(0, k)[self.to_gain] != gain
            for w in range(self.n_workers):
                self._cell(w, k)[self.to_gain] = gain
        if stale and self.stride == 1 and not self.plain:
            memset(self.curvatures, 0, self.rows.n_lines * sizeof(double))

    def sweep(self, order, double firm):
        """Share these rows among the workers, step in each, and fill in `message`.

        A row rests firmly if freeing it would take more than a step that moves `firm`.
        """
        cdef int64_t n = len(order), k
        cdef const int64_t* ids = integers(order, n)
        cdef double* message = doubles(self.message, N_SUMS + self.n_heavy)
        cdef int w, n_workers = self.n_workers
        with nogil:
            if n_workers == 1:
                self._work(0, ids, 0, n, firm)
            else:
                for w in prange(n_workers, num_threads=team(n_workers), schedule="static"):
                    self._work(w, ids, n * w // n_workers, n * (w + 1) // n_workers, firm)
            memset(message, 0, (N_SUMS + self.n_heavy) * sizeof(double))
            for w in range(n_workers):
                for k in range(N_SUMS):
                    message[k] += self.workers[w].sums[k]
                for k in range(self.n_heavy):
                    message[N_SUMS + k] += self.changes[w * self.n_heavy + k]

    cdef void _work(
        self, int w, const int64_t* ids, int64_t start, int64_t stop, double firm
    ) noexcept nogil:
        cdef Worker worker = self.workers[w]
        cdef double* view = self.views + 2 * w * self.length
        cdef double* change = self.changes + w * self.n_heavy
        cdef double* last = view + self.rows.length * self.stride
        cdef double* gains = NULL if self.plain else view + self.to_gain
        cdef double product, curvature, constant = self.constant
        cdef Reader reader
        cdef Line row
        cdef int64_t i, k
        memset(worker.sums, 0, sizeof(worker.sums))
        for k in range(self.n_heavy):
            self._cell(w, k)[0] = self.weights[k]
        open_reader(&reader)
        for k in range(start, stop):
            self._prefetch(ids[min(k + ROWS_AHEAD, stop - 1)])
            i, row = ids[k], read_line(&reader, self.rows, ids, k, stop)
            if self.stride == 2:
                product = read_cells(&row, view, &curvature)
            else:
                if self.curvatures[i] == 0:
                    self.curvatures[i] = self.rows.ops.square(&row, 0, gains)
                product, curvature = self.rows.ops.dot(&row, 0, view), self.curvatures[i]
            curvature += constant * constant * last[self.to_gain]
            product += constant * last[0]
            self._add(&row, self._step(i, product, curvature, &worker, firm), view)
            worker.work += row.size
        for k in range(self.n_heavy):
            product = self._cell(w, k)[0] - self.weights[k]
            change[k] = product / self._cell(w, k)[self.to_gain]
            worker.sums[OWN] += change[k] * product
        self.workers[w] = worker

    cdef inline void _prefetch(self, int64_t i) noexcept nogil:
        cdef Line row = line_at(self.rows, i)
        cdef int64_t k
        for k in range(min(SPARSE_AHEAD, row.size + 14) // 8 if self.rows.blocks == NULL else 0):
            prefetch(row.values + 64 * k)
            prefetch(row.indices + 32 * k)
        prefetch(self.samples + i)
        prefetch(self.steps + i)
        prefetch(self.curvatures + i * (2 - self.stride))

    cdef inline double _step(
        self, int64_t i, double prediction, double curvature, Worker* worker, double firm
    ) noexcept nogil:
        """Minimise over one multiplier, and return its change."""
        cdef Sample* sample = self.samples + i
        cdef double old = sample.x, cost = sample.cost, epsilon = self.epsilon
        cdef double ridge = 0.5 / cost if self.squared else 0
        cdef double residual = sample.target - prediction, pull = residual - ridge * old
        # A classifier's multiplier is positive, and its sign is its target.
        cdef double sign = copysign(1, curvature * old + residual) if self.tube else sample.target
        curvature = max(curvature + ridge, 1e-300)
        cdef double factor = self.turning if pull * self.steps[i] < 0 else 1
        cdef double size = max(0.0, sign * old + (sign * pull - epsilon) * (factor / curvature))
        size = min(INFINITY if self.squared else cost, size)
        cdef double step = sign * size - old, moved = curvature * step * step
        cdef double slack = fabs(pull) - epsilon, climb
        cdef double excess = max(0.0, fabs(residual) - epsilon if self.tube else sign * residual)
        worker.gap += cost * excess * (excess if self.squared else 1.0)
        worker.gap += epsilon * fabs(old) - old * (residual + pull) / 2
        sample.x, self.rests[i] = sign * size, (step == 0) & (slack * slack > firm * curvature)
        slack = epsilon * (size - fabs(old))
        worker.sums[DECREASE] += pull * step - moved / 2 - slack
        worker.largest = max(worker.largest, moved)
        self.steps[i] = step
        if self.shares:
            # A step back to the bounds may climb. Line searches are to take it for a descent.
            climb = max(moved + slack - pull * step, 0.0)
            worker.feigned += climb
            worker.sums[DECREASE] += climb
            worker.sums[SLOPE] += (ridge * old - sample.target) * step + slack - climb
            worker.sums[RIDGE] += ridge * step * step
            worker.sums[CURVATURE] += moved
        return step

    cdef inline void _add(self, const Line* row, double step, double* view) noexcept nogil:
        """`weights += step * gains * row`."""
        cdef double* last = view + self.rows.length * self.stride
        if step == 0:
            return
        if self.stride == 2:
            add_cells(row, step, view)
        elif self.plain:
            self.rows.ops.add(row, 0, step, view)
        else:
            self.rows.ops.add_weighted(row, 0, step, view + self.to_gain, view)
        last[0] += step * self.constant * last[self.to_gain]

    def shorten(self, order, double length, bint in_views):
        """Keep only this fraction of the steps that `sweep` has just taken in these rows."""
        cdef int64_t n = len(order), k
        cdef const int64_t* ids = integers(order, n)
        cdef int w, n_workers = self.n_workers
        cdef double back
        cdef Line row
        for w in prange(n_workers, nogil=True, num_threads=team(n_workers), schedule="static"):
            for k in range(n * w // n_workers, n * (w + 1) // n_workers):
                back = (length - 1) * self.steps[ids[k]]
                self.samples[ids[k]].x += back
                self.steps[ids[k]] += back
                if in_views and back != 0:
                    row = line_at(self.rows, ids[k])
                    self._add(&row, back, self.views + 2 * w * self.length)
                    self.workers[w].work += row.size

    def end(self, const double[::1] change, double share):
        """Add a sweep's `change` to the heavy entries, and move the centre to their weights.

        Returns the longest step, the values read and the rows' gaps as they were met; then this
        `share` of half the squared distance of weights and image, and the decrease that is feigned.
        """
        cdef double work = 0, gap = 0, largest = 0, distance = 0, feigned = 0, lag, left
        cdef int64_t k
        for k in range(self.n_workers):
            work, gap = work + self.workers[k].work, gap + self.workers[k].gap
            largest = max(largest, self.workers[k].largest)
            feigned += self.workers[k].feigned
        memset(self.workers, 0, self.n_workers * sizeof(Worker))
        for k in range(min(self.n_heavy, len(change))):
            self.image[self.entries[k]] += change[k]
            lag, left = self.image[self.entries[k]] - self.centre[k], 1 - self.follows[k]
            self.centre[k] += self.follows[k] * lag
            distance += share * left * lag * left * lag / 2
            feigned += share * left * change[k] * (lag - change[k] / 2)
        return largest, work, gap, distance, feigned

    def trend(self, active, slice heavy, slice light):
        """Along the move since `extrapolate`: the slope and curvature of the proximal model, and of
        the true one. These cover the `active` rows, and these parts of the two tiers.
        """
        cdef int64_t j, k, n = len(active), first, stop, second, end
        first, stop, _ = heavy.indices(self.n_heavy)
        second, end, _ = light.indices(self.n_light)
        cdef const int64_t* ids = integers(active, n)
        cdef double slope = 0, curvature = 0, steeper = 0, stiffer = 0, move, value, ridge
        cdef Sample* sample
        with nogil:
            for k in range(n):
                sample = self.samples + ids[k]
                move, ridge = sample.x - sample.previous, 0.5 / sample.cost if self.squared else 0
                slope += move * (ridge * sample.x - sample.target)
                slope += move * copysign(self.epsilon, sample.x if sample.x else -move)
                curvature += ridge * move * move
            for j in range(first, stop + end - second):
                k = j if j < stop else self.n_heavy + second + j - stop
                value = self.image[self.entries[k]] if k < self.n_heavy else self._cell(0, k)[0]
                move = value - self.previous[k]
                slope, curvature = slope + move * value, curvature + move * move
                if k < self.n_heavy:
                    steeper += move * (value - self.centre[k])
                    stiffer += move * move * (1 - self.follows[k])
        return slope - steeper, curvature - stiffer, slope, curvature

    def extrapolate(self, active, double factor):
        """Go on by `factor` times the move since the last call. A sweep restores the bounds."""
        cdef int64_t k, w, n = len(active)
        cdef const int64_t* ids = integers(active, n)
        cdef double value
        cdef Sample* sample
        with nogil:
            for k in range(n):
                sample = self.samples + ids[k]
                self.rests[ids[k]] &= sample.x == sample.previous or factor == 0
                value = sample.x
                sample.x, sample.previous = value + factor * (value - sample.previous), value
            for k in range(self.n_heavy + self.n_light):
                value = self.image[self.entries[k]] if k < self.n_heavy else self._cell(0, k)[0]
                value, self.previous[k] = value + factor * (value - self.previous[k]), value
                if k < self.n_heavy or self.shares:
                    self.image[self.entries[k]] = value
                for w in range(self.n_workers):
                    self._cell(w, k)[0] = value

    def collect(self, value_t[::1] change, double unit):
        """Write what the workers have added to the light entries, in multiples of `unit`."""
        cdef int part, n = self.n_workers
        cdef int64_t k, w, first = self.n_heavy, size = min(len(change), self.n_light)
        cdef double total
        for part in prange(n, nogil=True, num_threads=self._team(), schedule="static"):
            for k in range(first + size * part // n, first + size * (part + 1) // n):
                total = 0
                for w in range(n):
                    total = total + (self._cell(w, k)[0] - self.image[self.entries[k]])
                total = total if self.plain else total / self._cell(0, k)[self.to_gain]
                change[k - first] = <value_t> (total / unit)

    def measure(self, value_t[::1] change, int64_t start, int64_t stop):
        """`image @ change` and `change @ change`, over this range of the light entries."""
        cdef int part, n = self.n_workers
        cdef int64_t k, size = stop - start
        cdef double along, norm
        if not 0 <= start <= stop <= min(len(change), self.n_light):
            raise ValueError("The range is not among the light entries.")
        for part in prange(n, nogil=True, num_threads=self._team(), schedule="static"):
            along = norm = 0
            for k in range(start + size * part // n, start + size * (part + 1) // n):
                along = along + change[k] * self.image[self.entries[self.n_heavy + k]]
                norm = norm + <double> change[k] * change[k]
            self.workers[part].sums[0], self.workers[part].sums[1] = along, norm
        return [sum([self.workers[part].sums[k] for part in range(n)]) for k in range(2)]

    def spread(self, value_t[::1] change, double factor):
        """Add `factor * change` to the image's light entries, and give them to all views."""
        cdef int part, n = self.n_workers
        cdef int64_t j, k, w, first = self.n_heavy, size = min(len(change), self.n_light)
        for part in prange(n, nogil=True, num_threads=self._team(), schedule="static"):
            for k in range(first + size * part // n, first + size * (part + 1) // n):
                j = self.entries[k]
                self.image[j] = self.image[j] + factor * change[k - first]
                for w in range(n):
                    self._cell(w, k)[0] = self.image[j]
