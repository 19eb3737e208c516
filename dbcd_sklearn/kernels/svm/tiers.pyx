"""Coordinate sweeps on the SVM's dual in which workers sum some entries often and the rest seldom.

The model is `|v|^2 / 2 + terms(x)`, where `v = x @ rows` and each row ends with a constant. A
worker has a view of the weights, and counts its own change to entry `j` `gain[j]` times. A view
keeps the two side by side, so that a stored value costs one cache miss.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t
from libc.string cimport memset

from dbcd_sklearn.kernels.storage.lines cimport (
    CELLS_AHEAD,
    Lines,
    address,
    doubles,
    index_at,
    integers,
    line_at,
    parts_for,
    value_at,
)
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, peek_line, read_line
from dbcd_sklearn.kernels.runtime cimport (
    ABSENT,
    FLOAT32,
    FLOAT64,
    INT8,
    INT32,
    INT64,
    SPARSE_AHEAD,
    UINT8,
    Line,
    prefetch,
    team,
)

ctypedef fused stored_t:
    int8_t
    uint8_t
    float
    double

ctypedef fused value_t:
    float
    double

ctypedef fused index_t:
    int32_t
    int64_t


cdef struct Cell:
    double weight
    double gain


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
    double moved, largest, work, gap
    char padding[56]  # one worker to a pair of cache lines


cdef inline Cell _read_sparse(
    const stored_t* x, const index_t* index, int64_t n, const Line* following, const Cell* view
) noexcept nogil:
    cdef Cell even = Cell(0, 0), odd = Cell(0, 0)
    cdef double a, b
    cdef int64_t k, lane
    for k in range(min(CELLS_AHEAD, following.size)):
        prefetch(view + (<const index_t*> following.indices)[k])
    k = 0
    while k + 4 <= n:
        prefetch(x + k + SPARSE_AHEAD)
        prefetch(index + k + SPARSE_AHEAD)
        if k + 4 + CELLS_AHEAD <= n:
            for lane in range(4):
                prefetch(view + index[k + CELLS_AHEAD + lane])
        for _ in range(2):
            a, b = x[k], x[k + 1]
            even.weight += a * view[index[k]].weight
            even.gain += a * a * view[index[k]].gain
            odd.weight += b * view[index[k + 1]].weight
            odd.gain += b * b * view[index[k + 1]].gain
            k += 2
    for k in range(k, n):
        a = x[k]
        even.weight += a * view[index[k]].weight
        even.gain += a * a * view[index[k]].gain
    return Cell(even.weight + odd.weight, even.gain + odd.gain)


cdef inline Cell _read(const Line* row, const Line* following, const Cell* view) noexcept nogil:
    """`row @ weights` and `row**2 @ gains`. Fetches the first cells of the `following` row."""
    if following.index_type != row.index_type:
        following = row
    if row.value_type == FLOAT64:
        return _read_values(<const double*> row.values, row, following, view)
    if row.value_type == FLOAT32:
        return _read_values(<const float*> row.values, row, following, view)
    if row.value_type == UINT8:
        return _read_values(<const uint8_t*> row.values, row, following, view)
    if row.value_type == INT8:
        return _read_values(<const int8_t*> row.values, row, following, view)
    return _read_entries(row, view)


cdef inline Cell _read_values(
    const stored_t* x, const Line* row, const Line* following, const Cell* view
) noexcept nogil:
    cdef Cell total = Cell(0, 0)
    cdef int64_t k
    if row.index_type == INT32:
        return _read_sparse(x, <const int32_t*> row.indices, row.size, following, view)
    if row.index_type == INT64:
        return _read_sparse(x, <const int64_t*> row.indices, row.size, following, view)
    if row.index_type != ABSENT:
        return _read_entries(row, view)
    for k in range(row.size):
        total.weight += x[k] * view[k].weight
        total.gain += x[k] * view[k].gain * x[k]
    return total


cdef Cell _read_entries(const Line* row, const Cell* view) noexcept nogil:
    cdef Cell total = Cell(0, 0)
    cdef int64_t j, k
    cdef double value
    for k in range(row.size):
        j, value = index_at(row, k), value_at(row, k)
        total.weight += value * view[j].weight
        total.gain += value * view[j].gain * value
    return total


cdef inline void _add(const Line* row, double step, Cell* view) noexcept nogil:
    """`weights += step * gains * row`."""
    cdef int64_t j, k
    # The commonest storage gets a loop in which the compiler knows it.
    if row.value_type == FLOAT64 and row.index_type == INT32:
        for k in range(row.size):
            j = index_at(row, k)
            view[j].weight += step * value_at(row, k) * view[j].gain
        return
    for k in range(row.size):
        j = index_at(row, k)
        view[j].weight += step * value_at(row, k) * view[j].gain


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
    """The workers of one rank, and their views of the weights."""

    cdef Lines rows
    cdef int n_workers
    # How many rows ahead the cells are fetched: about `CELLS_AHEAD` of them, if rows are short.
    cdef int64_t lead
    cdef int64_t length, n_heavy, n_light
    cdef double constant
    cdef double* x
    cdef double* steps
    cdef double* image
    cdef double* changes
    cdef uint8_t* rests
    cdef const double* table
    cdef const int64_t* heavy
    cdef const int64_t* light
    cdef Cell* views
    cdef Worker* workers
    cdef list owners
    #: Factors on a row's exact step, if it goes the way of its last one and if it turns back.
    cdef public double over_relaxation, under_relaxation
    #: The weights of the heavy entries, which all views have between rounds.
    cdef readonly object heavy_weights
    cdef readonly object message
    cdef readonly object last_steps
    cdef object spare

    def __init__(self, Lines rows, double constant, x, table, image, int n_workers):
        """`x` is swept in place, under the separable terms in `table`.

        `image` is `v`, the constant's entry last. `spread` keeps its light entries up to date.
        """
        cdef int64_t n = rows.n_lines
        self.rows, self.constant, self.n_workers = rows, constant, n_workers
        self.length, self.over_relaxation, self.under_relaxation = rows.length + 1, 1, 1
        self.lead = max(min(CELLS_AHEAD * n // (rows.nnz + 1), ROWS_AHEAD - 1), 1)
        self.x, self.table = doubles(x, n), doubles(table, 5 * n)
        self.image = doubles(image, self.length)
        self.owners = [
            np.zeros(n), np.zeros(n, np.uint8), np.zeros(2 * n_workers * self.length),
            np.zeros(n_workers * sizeof(Worker) // 8), x, table, image,
        ]
        self.last_steps = self.owners[0]
        self.steps, self.rests = doubles(self.owners[0], 0), <uint8_t*> address(self.owners[1])
        self.views = <Cell*> doubles(self.owners[2], 0)
        self.workers = <Worker*> doubles(self.owners[3], 0)

    def divide(self, heavy, light, light_gains):
        """Name the entries of each tier. Rows that store any other must not be swept."""
        cdef const float[::1] gain = light_gains
        cdef int64_t k
        cdef int w
        self.n_heavy, self.n_light = len(heavy), len(light)
        if len(gain) != self.n_light:
            raise ValueError("Each light entry needs a gain.")
        self.heavy_weights, self.message = np.zeros(self.n_heavy), np.zeros(N_SUMS + self.n_heavy)
        self.owners[7:] = heavy, light, np.empty(self.n_workers * self.n_heavy)
        self.heavy, self.light = integers(heavy, 0), integers(light, 0)
        self.changes = doubles(self.owners[9], 0)
        for w in prange(self.n_workers, nogil=True, num_threads=self._team(), schedule="static"):
            for k in range(self.n_light):
                self.views[w * self.length + self.light[k]] = Cell(
                    self.image[self.light[k]], gain[k]
                )

    cdef int _team(self) noexcept nogil:
        return team(parts_for(4.0 * self.n_light, self.n_workers))

    def set_heavy_gains(self, gains):
        cdef const double* gain = doubles(gains, self.n_heavy)
        cdef int64_t k, w
        for w in range(self.n_workers):
            for k in range(self.n_heavy):
                self.views[w * self.length + self.heavy[k]].gain = gain[k]

    def take_tally(self):
        """`(moved, work, gap, largest)` of the steps since the last call.

        `gap` sums, over the rows as they were met, what each would add to the duality gap.
        """
        cdef double moved = 0, work = 0, gap = 0, largest = 0
        cdef int w
        for w in range(self.n_workers):
            moved += self.workers[w].moved
            work += self.workers[w].work
            gap += self.workers[w].gap
            largest = max(largest, self.workers[w].largest)
        memset(self.workers, 0, self.n_workers * sizeof(Worker))
        return moved, work, gap, largest

    def sweep(self, order, double firm):
        """Share these rows among the workers, step in each, and fill in `message`.

        A row rests firmly if freeing it would take more than a step that moves `firm`.
        """
        cdef int64_t n = len(order), k
        cdef const int64_t* ids = integers(order, n)
        cdef const double* weights = doubles(self.heavy_weights, self.n_heavy)
        cdef double* message = doubles(self.message, N_SUMS + self.n_heavy)
        cdef int w, n_workers = self.n_workers
        with nogil:
            for w in prange(n_workers, num_threads=team(n_workers), schedule="static"):
                self._work(w, ids, n * w // n_workers, n * (w + 1) // n_workers, weights, firm)
            memset(message, 0, (N_SUMS + self.n_heavy) * sizeof(double))
            for w in range(n_workers):
                for k in range(N_SUMS):
                    message[k] += self.workers[w].sums[k]
                for k in range(self.n_heavy):
                    message[N_SUMS + k] += self.changes[w * self.n_heavy + k]

    cdef void _work(
        self, int w, const int64_t* ids, int64_t start, int64_t stop, const double* weights,
        double firm,
    ) noexcept nogil:
        cdef Cell* view = self.views + w * self.length
        cdef Worker* worker = self.workers + w
        cdef double* change = self.changes + w * self.n_heavy
        cdef double own = 0
        cdef Reader reader
        cdef Line row, following
        cdef int64_t k
        memset(worker.sums, 0, sizeof(worker.sums))
        for k in range(self.n_heavy):
            view[self.heavy[k]].weight = weights[k]
        open_reader(&reader)
        for k in range(start, stop):
            self._prefetch(ids[min(k + ROWS_AHEAD, stop - 1)])
            if self.lead > 1 and k < reader.stop <= min(k + self.lead, stop - 1):
                # The reader starts afresh, so that it holds the row whose cells are fetched.
                reader.stop = k
            row = read_line(&reader, self.rows, ids, k, stop)
            following = peek_line(&reader, self.rows, ids, min(k + self.lead, stop - 1))
            self._step(ids[k], row, following, view, worker, firm)
        for k in range(self.n_heavy):
            change[k] = (view[self.heavy[k]].weight - weights[k]) / view[self.heavy[k]].gain
            own += change[k] * change[k] * view[self.heavy[k]].gain
        worker.sums[OWN] = own

    cdef inline void _prefetch(self, int64_t i) noexcept nogil:
        cdef Line row = line_at(self.rows, i)
        cdef int64_t k
        for k in range(min(SPARSE_AHEAD, row.size + 7) // 8 if self.rows.blocks == NULL else 0):
            prefetch(row.values + 64 * k)
            prefetch(row.indices + 32 * k)
        for k in range(5):
            prefetch(self.table + k * self.rows.n_lines + i)
        prefetch(self.x + i)
        prefetch(self.steps + i)

    cdef inline void _step(
        self, int64_t i, Line row, Line following, Cell* view, Worker* worker, double firm
    ) noexcept nogil:
        cdef int64_t n = self.rows.n_lines
        cdef Cell seen = _read(&row, &following, view)
        cdef Cell* last = view + self.length - 1
        cdef double old = self.x[i], l1 = self.table[i], l2 = self.table[n + i]
        cdef double lower = self.table[3 * n + i], upper = self.table[4 * n + i]
        cdef double slope = seen.weight + self.constant * last.weight + self.table[2 * n + i]
        cdef double curvature = seen.gain + self.constant * self.constant * last.gain + l2
        slope += l2 * old
        cdef double turn = slope * self.steps[i]
        cdef double factor = (
            self.over_relaxation if turn < 0 else self.under_relaxation if turn > 0 else 1
        )
        cdef double new = _minimiser(old, slope, curvature / factor, l1, lower, upper)
        cdef double step = new - old
        # The row's Fenchel-Young gap is what a step would gain if the weights stood still.
        cdef double best = _minimiser(old, slope, l2, l1, lower, upper)
        worker.gap += _decrease(old, best, slope, l2, l1)
        worker.work += row.size
        self.steps[i] = step
        if step == 0:
            slope = l1 - fabs(slope) if old == 0 and fabs(slope) < l1 else fabs(slope) - l1
            self.rests[i] = slope * slope > firm * curvature
            return
        self.x[i], self.rests[i] = new, False
        _add(&row, step, view)
        last.weight += step * self.constant * last.gain
        worker.sums[DECREASE] += _decrease(old, new, slope, curvature, l1)
        worker.sums[SLOPE] += (self.table[2 * n + i] + l2 * old) * step
        worker.sums[SLOPE] += l1 * (fabs(new) - fabs(old))
        worker.sums[RIDGE] += l2 * step * step
        worker.sums[CURVATURE] += curvature * step * step
        worker.moved += curvature * step * step
        worker.largest = max(worker.largest, curvature * step * step)

    def shorten(self, order, double length):
        """Keep only this fraction of the steps that `sweep` has just taken in these rows."""
        cdef int64_t n = len(order), k
        cdef const int64_t* ids = integers(order, n)
        cdef int w, n_workers = self.n_workers
        for w in prange(n_workers, nogil=True, num_threads=team(n_workers), schedule="static"):
            for k in range(n * w // n_workers, n * (w + 1) // n_workers):
                self._shorten(ids[k], length, w)

    cdef void _shorten(self, int64_t i, double length, int w) noexcept nogil:
        cdef Line row = line_at(self.rows, i)
        cdef Cell* last = self.views + (w + 1) * self.length - 1
        cdef double back = (length - 1) * self.steps[i]
        if back != 0:
            self.x[i] += back
            self.steps[i] += back
            _add(&row, back, self.views + w * self.length)
            last.weight += back * self.constant * last.gain
            self.workers[w].work += row.size

    def retreat(self, active, double length):
        """Keep this fraction of the last step of each `active` row, and leave the views alone."""
        cdef int64_t k, n = len(active)
        cdef const int64_t* ids = integers(active, n)
        for k in range(n):
            self.x[ids[k]] += (length - 1) * self.steps[ids[k]]

    def solve_apart(self, Lines rows, x, table, heavy_gains, int n_sweeps):
        """Sweep `x`, for any rows, from the first worker's view but with exact gains."""
        cdef TierWorkers apart = TierWorkers.__new__(TierWorkers)
        cdef int64_t i, j, k, n = rows.n_lines
        cdef const double* gains = doubles(heavy_gains, self.n_heavy)
        cdef const double* weights = doubles(self.heavy_weights, self.n_heavy)
        cdef Line row
        cdef Worker worker
        if rows.length != self.rows.length:
            raise ValueError("The rows are of another length.")
        if self.spare is None:
            self.spare = np.zeros(2 * self.length)
        cdef Cell* view = <Cell*> doubles(self.spare, 0)
        steps, rests = np.zeros(n), np.empty(n, np.uint8)
        apart.rows, apart.length, apart.constant = rows, self.length, self.constant
        apart.x, apart.table = doubles(x, n), doubles(table, 5 * n)
        apart.steps, apart.rests = doubles(steps, 0), <uint8_t*> address(rests)
        apart.over_relaxation, apart.under_relaxation = self.over_relaxation, 1
        memset(&worker, 0, sizeof(Worker))
        with nogil:
            for i in range(n):
                row = line_at(rows, i)
                for k in range(row.size):
                    j = index_at(&row, k)
                    view[j] = Cell(self.views[j].weight, 1)
            view[self.length - 1] = Cell(self.views[self.length - 1].weight, 1)
            for k in range(self.n_heavy):
                view[self.heavy[k]] = Cell(weights[k], gains[k])
            for _ in range(n_sweeps):
                for i in range(n):
                    row = line_at(rows, i)
                    apart._step(i, row, line_at(rows, min(i + 1, n - 1)), view, &worker, 0)

    def add_rows(self, Lines rows, factors):
        """Add `factors @ rows`, with the constant, to the image and to all views."""
        cdef const double* factor = doubles(factors, rows.n_lines)
        cdef int64_t i, j, k, w
        cdef double value
        cdef Line row
        if rows.length != self.rows.length:
            raise ValueError("The rows are of another length.")
        with nogil:
            for i in range(rows.n_lines):
                row = line_at(rows, i)
                for k in range(row.size + 1 if factor[i] else 0):
                    j, value = rows.length, self.constant
                    if k < row.size:
                        j = index_at(&row, k)
                        value = value_at(&row, k)
                    self.image[j] += factor[i] * value
                    for w in range(self.n_workers):
                        self.views[w * self.length + j].weight += factor[i] * value

    def drop_resting(self, active):
        """The `active` rows that did not rest firmly on a bound. They take its first places."""
        cdef int64_t k, n = 0, n_active = len(active)
        cdef int64_t* ids = integers(active, n_active)
        for k in range(n_active):
            ids[n] = ids[k]
            n += not self.rests[ids[k]]
        return active[:n]

    def collect(self, value_t[::1] change, double unit):
        """Write what the workers have added to the light entries, in multiples of `unit`."""
        cdef int part, n = self.n_workers
        cdef int64_t j, k, w
        cdef double total
        if len(change) != self.n_light:
            raise ValueError(f"Expected {self.n_light} values.")
        for part in prange(n, nogil=True, num_threads=self._team(), schedule="static"):
            for k in range(self.n_light * part // n, self.n_light * (part + 1) // n):
                j, total = self.light[k], 0
                for w in range(n):
                    total = total + (self.views[w * self.length + j].weight - self.image[j])
                change[k] = <value_t> (total / (self.views[j].gain * unit))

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
                along = along + change[k] * self.image[self.light[k]]
                norm = norm + <double> change[k] * change[k]
            self.workers[part].sums[0], self.workers[part].sums[1] = along, norm
        return [sum([self.workers[part].sums[k] for part in range(n)]) for k in range(2)]

    def spread(self, value_t[::1] change, double factor):
        """Add `factor * change` to the image's light entries, and give them to all views."""
        cdef int part, n = self.n_workers
        cdef int64_t j, k, w
        if len(change) != self.n_light:
            raise ValueError(f"Expected {self.n_light} values.")
        for part in prange(n, nogil=True, num_threads=self._team(), schedule="static"):
            for k in range(self.n_light * part // n, self.n_light * (part + 1) // n):
                j = self.light[k]
                self.image[j] = self.image[j] + factor * change[k]
                for w in range(n):
                    self.views[w * self.length + j].weight = self.image[j]


cdef inline double _minimiser(
    double old, double slope, double curvature, double l1, double lower, double upper
) noexcept nogil:
    """Of `slope * d + curvature * d^2 / 2 + l1 * |old + d|`, as `old + d` within the bounds."""
    cdef double target = curvature * old - slope
    if fabs(target) <= l1:
        return old if l1 == 0 and curvature == 0 else 0
    cdef double new = old - (slope + l1 if target > 0 else slope - l1) / curvature
    new = min(max(new, lower), upper)
    return old if fabs(new) == INFINITY else new


cdef inline double _decrease(
    double old, double new, double slope, double curvature, double l1
) noexcept nogil:
    return -(slope + curvature * (new - old) / 2) * (new - old) - l1 * (fabs(new) - fabs(old))
