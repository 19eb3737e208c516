"""Threads that share every step of a sweep: each has one band of the shared vector's entries.

They add up their parts of each line's product, so all take the step that one thread would. The
sum does not depend on how many threads hold the bands, so a team that keeps waiting for a member
can leave the rest of its work to one.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.string cimport memset

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    address,
    bytes_of,
    index_at,
    integers,
    line_at,
)
from dbcd_sklearn.kernels.runtime cimport SPARSE_AHEAD, Line, prefetch, team

# Stored values whose indices place the bands' edges.
cdef int64_t SAMPLED = 2048
# Stored values up to which a whole line is fetched while the one before it is read.
cdef int64_t SHORT_LINE = 600
# The seconds, and the share of its time, that a thread waits before it gives up on the team.
cdef double LEAST_LOSS = 3e-4, LOST_SHARE = 0.4


@cython.final
cdef class Bands:
    """Lines whose indices increase, cut at the same indices into bands of equal work."""

    def __init__(self, Lines lines, int n_bands):
        """`spans` is the size of each line's largest band."""
        if n_bands > 1 and not lines.increasing:
            raise ValueError("Only lines whose indices increase can be cut into bands.")
        cuts = np.empty((lines.n_lines, n_bands - 1), np.int64)
        slots = np.empty(2 * n_bands * sizeof(Slot), np.uint8)
        self.lines, self.n_bands, self.owners = lines, n_bands, (cuts, slots)
        self.cuts, self.slots = integers(cuts, 0), <Slot*> address(slots)
        if n_bands > 1:
            self.spans = np.empty(lines.n_lines, np.int64)
            _cut(lines, _edges(lines, n_bands), cuts, self.spans)

    cdef void clear(self) noexcept nogil:
        """To be called before a team takes its seats."""
        memset(self.slots, 0, 2 * self.n_bands * sizeof(Slot))

    cdef Seat seat(self, int thread, int n_threads) noexcept nogil:
        cdef int first = self.n_bands * thread // n_threads
        cdef int last = self.n_bands * (thread + 1) // n_threads
        return Seat(first, last, 0, seconds() if n_threads > 1 else 0, 0, False, False)

    cdef double dot(
        self, Seat* seat, int64_t j, double shift, const double* v, int64_t following
    ) noexcept nogil:
        """`(line[j] - shift) @ v`, while the `following` line is fetched. For the whole team."""
        cdef Line part, coming
        cdef int64_t k, fetched = 0
        cdef int band
        cdef double total = 0, lost
        seat.turn += 1
        # No thread gets two sums ahead of another.
        cdef Slot* slots = self.slots + seat.turn % 2 * self.n_bands
        for band in range(seat.first, seat.last):
            k = _part(self, j, band, &part)
            _part(self, following, band, &coming)
            if self.lines.index_bytes and part.size <= SHORT_LINE:
                total, fetched = self.lines.ops.dot_before(&part, shift, v, &coming), part.size // 8
            else:
                total, fetched = self.lines.ops.dot(&part, shift, v + k), 0
            if self.n_bands > 1:
                post(slots + band, seat.turn, total, seat.weary)
            # This fills the wait for the other bands.
            if coming.size > SHORT_LINE or not self.lines.index_bytes:
                coming.size = min(coming.size, SPARSE_AHEAD)
            for k in range(fetched, (coming.size + 7) // 8):
                prefetch(coming.values + 8 * k * bytes_of(coming.value_type))
                prefetch(coming.indices + 8 * k * bytes_of(coming.index_type))
        if self.n_bands == 1:
            return total
        total = 0
        for band in range(self.n_bands):
            lost = wait_for(slots + band, seat.turn)
            if lost:
                seat.lost += lost
                seat.weary = seat.lost > LEAST_LOSS + LOST_SHARE * (seconds() - seat.started)
            total += slots[band].term
            seat.parting |= slots[band].quits
        return total

    cdef void add(
        self, const Seat* seat, int64_t j, double shift, double a, const double* w, double* v
    ) noexcept nogil:
        """`v += a * w * (line[j] - shift)` on this seat's bands. A null `w` is all ones."""
        cdef Line part
        cdef int64_t skip
        cdef int band
        for band in range(seat.first, seat.last):
            skip = _part(self, j, band, &part)
            if w == NULL:
                self.lines.ops.add(&part, shift, a, v + skip)
            else:
                self.lines.ops.add_weighted(&part, shift, a, w + skip, v + skip)

    cdef void announce(self, int64_t j) noexcept nogil:
        """Fetch what tells where line `j` is."""
        prefetch(self.cuts + j * (self.n_bands - 1))
        if self.lines.table != NULL:
            prefetch(self.lines.table + j)


cdef inline int64_t _part(Bands bands, int64_t j, int band, Line* part) noexcept nogil:
    """This band of line `j`. Returns the entries that a dense one has skipped."""
    cdef const int64_t* cuts = bands.cuts + j * (bands.n_bands - 1)
    cdef int64_t start = cuts[band - 1] if band else 0
    part[0] = line_at(bands.lines, j)
    part.size = (cuts[band] if band + 1 < bands.n_bands else part.size) - start
    part.values += start * bytes_of(part.value_type)
    part.indices += start * bytes_of(part.index_type)
    return 0 if bands.lines.index_bytes else start


cdef _edges(Lines lines, int n_bands):
    """The first index of each band but the first: quantiles of evenly spaced stored values."""
    cdef int64_t i, n = 0, place = 0, stride = (lines.nnz // SAMPLED + 1) | 1
    cdef Line line
    if not lines.index_bytes or not lines.nnz:
        return lines.length * np.arange(1, n_bands) // n_bands // 8 * 8
    sample = np.empty(SAMPLED + 1, np.int64)
    cdef int64_t* indices = integers(sample, 0)
    for i in range(lines.n_lines):
        line = line_at(lines, i)
        while place < line.size:
            indices[n] = index_at(&line, place)
            n, place = n + 1, place + stride
        place -= line.size
    return np.sort(sample[:n])[n * np.arange(1, n_bands) // n_bands] // 8 * 8


cdef _cut(Lines lines, edges, cuts, spans):
    cdef int n_edges = len(edges)
    cdef const int64_t* edge = integers(edges, n_edges)
    cdef int64_t* cut = integers(cuts, lines.n_lines * n_edges)
    cdef int64_t* span = integers(spans, lines.n_lines)
    cdef int64_t i
    for i in prange(lines.n_lines, nogil=True, num_threads=team(n_edges + 1), schedule="static"):
        span[i] = _cut_line(lines, i, edge, n_edges, cut + i * n_edges)


cdef int64_t _cut_line(
    Lines lines, int64_t i, const int64_t* edges, int n_edges, int64_t* cuts
) noexcept nogil:
    cdef Line line = line_at(lines, i), later = line_at(lines, min(i + 8, lines.n_lines - 1))
    cdef int64_t start = 0, span = 0, low, high, middle, reach
    cdef int k, size = bytes_of(later.index_type)
    for k in range(n_edges):
        prefetch(later.indices + later.size * (k + 1) // (n_edges + 1) * size)
        # A search that starts at an even share reads few cache lines.
        low = high = max(line.size * (k + 1) // (n_edges + 1), start)
        reach = 8
        while low > start and index_at(&line, low - 1) >= edges[k]:
            low, high, reach = max(low - reach, start), low, 2 * reach
        while high < line.size and index_at(&line, high) < edges[k]:
            low, high, reach = high, min(high + reach, line.size), 2 * reach
        while low < high:
            middle = (low + high) // 2
            if index_at(&line, middle) < edges[k]:
                low = middle + 1
            else:
                high = middle
        cuts[k], span, start = low, max(span, low - start), low
    return max(span, line.size - start)
