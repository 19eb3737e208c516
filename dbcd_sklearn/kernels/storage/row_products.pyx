"""Products with a matrix that is stored by rows, or with some of its columns, in one read."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t

from dbcd_sklearn.kernels.storage.lines cimport (
    CELLS_AHEAD,
    Lines,
    address,
    doubles,
    edge,
    fetch_cells,
    index_at,
    integers,
    or_default,
    parts_for,
    parts_of,
    set_value,
    slices_for,
    storage_of,
    value_at,
)
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, read_line
from dbcd_sklearn.kernels.runtime cimport (
    ABSENT,
    FLOAT32,
    FLOAT64,
    INT8,
    INT32,
    UINT8,
    Line,
    Storage,
    prefetch,
    team,
)

# Values of type `char` are not stored: they are all 1.
ctypedef fused value_t:
    char
    uint8_t
    float
    double

ctypedef fused index_t:
    uint16_t
    int32_t


cdef enum Product:
    IMAGE
    HESSIAN
    MOMENTS


cdef struct Task:
    Product product
    const double* weights
    double constant
    double* image


# A column's entry of a vector and its sum share a cache line, so a stored value costs one miss.
cdef struct Cell:
    double value
    double total


# So many cells lie between those of two parts, to keep them off each other's cache lines.
cdef int PADDING = 8


# Some rows of a part, and where the packed values before them end, which a pass moves on.
cdef struct Span:
    int64_t start, stop
    int64_t* end


def loads(Lines rows, ids, double constant, softness, int n_threads):
    """For each entry, the constant last, the sum over rows `ids` of its share of their curvature.

    A row's curvature is its squared norm plus its `softness`. The result is float32, and zero
    only for entries that none of the rows stores.
    """
    cdef int64_t length = rows.length + 1, n = len(ids)
    cdef int part, n_parts = min(parts_of(rows, n_threads), 1 + rows.nnz // length)
    cdef const double* soft = doubles(softness, rows.n_lines)
    cdef const int64_t* chosen = integers(ids, n)
    result = np.zeros((n_parts, length), dtype=np.float32)
    cdef float* out = <float*> address(result)
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        _loads_part(
            rows, chosen, n * part // n_parts, n * (part + 1) // n_parts, constant, soft,
            out + part * length,
        )
    return result.sum(axis=0) if n_parts > 1 else result[0]


cdef void _loads_part(
    Lines rows, const int64_t* ids, int64_t start, int64_t stop, double constant,
    const double* softness, float* out,
) noexcept nogil:
    cdef Line row
    cdef int64_t i, k
    cdef Reader reader
    cdef double share, value, total = 0
    open_reader(&reader)
    for i in range(start, stop):
        row = read_line(&reader, rows, ids, i, stop)
        fetch_cells(rows, ids[i], out, sizeof(float))
        share = rows.ops.square(&row, 0, NULL) + constant * constant + softness[ids[i]]
        share = 1 / max(share, 1e-300)
        total += constant * constant * share
        for k in range(row.size):
            value = value_at(&row, k)
            out[index_at(&row, k)] += <float> (value * value * share + 1e-30)
    out[rows.length] = <float> (total + 1e-30 * (constant != 0))


def narrowest_values(Lines rows):
    """Which of uint8, float32 and float64 first holds each stored value; None if all are 1."""
    cdef Line row
    cdef Reader reader
    cdef int64_t i, k
    cdef double value
    cdef Storage needed = ABSENT
    # No later value can need a wider type than the lines have.
    cdef Storage widest = FLOAT32 if rows.value_type == INT8 else rows.value_type
    with nogil:
        open_reader(&reader)
        for i in range(rows.n_lines):
            row = read_line(&reader, rows, NULL, i, rows.n_lines)
            if needed == ABSENT and rows.ops.square(&row, 1, NULL) != 0:
                needed = UINT8
            for k in range(0 if needed == ABSENT else row.size):
                value = value_at(&row, k)
                if needed == UINT8 and not (0 <= value <= 255 and <int> value == value):
                    needed = FLOAT32
                if needed == FLOAT32 and <float> value != value:
                    needed = FLOAT64
            if needed == widest:
                break
    return {UINT8: np.dtype("u1"), FLOAT32: np.dtype("f4"), FLOAT64: np.dtype("f8")}.get(needed)


@cython.final
cdef class PackedRows:
    """A copy `B` of some columns of sparse rows, in as few bytes as hold it exactly."""

    cdef readonly int64_t n_rows, width, nnz
    cdef int n_parts, index_bytes
    cdef Storage value_type
    cdef const int64_t* bounds
    cdef int32_t* sizes
    cdef char* values
    cdef char* indices
    cdef Cell* cells
    cdef tuple owners

    def __init__(self, Lines rows, ids, counts, dtype):
        """`counts` is from `packing.count_indices`, and `dtype` from `narrowest_values`."""
        self.n_rows, self.width, self.n_parts = rows.n_lines, len(ids), len(counts)
        self.value_type = ABSENT if dtype is None else storage_of(dtype)
        self.index_bytes = 2 if self.width < 2**16 else 4
        index_type = np.uint16 if self.index_bytes == 2 else np.int32
        # Each part ends with a spare place, which takes the writes of unwanted values.
        totals = counts[:, ids].sum(axis=1, dtype=np.int64)
        firsts, self.nnz = np.cumsum(totals + 1) - totals - 1, totals.sum()
        room = self.nnz + self.n_parts + CELLS_AHEAD
        self.owners = (
            rows.split(self.n_parts), firsts, np.empty(self.n_rows, np.int32),
            np.empty(1) if dtype is None else np.empty(room, dtype), np.empty(room, index_type),
            np.empty((self.n_parts, self.width + PADDING, 2)),
        )
        self.bounds = integers(self.owners[0], 0)
        self.sizes = <int32_t*> address(self.owners[2])
        self.values, self.indices = address(self.owners[3]), address(self.owners[4])
        self.cells = <Cell*> address(self.owners[5])
        places = np.full(rows.length, self.width, index_type)
        places[ids] = np.arange(self.width)
        cdef const char* place = address(places)
        cursors = firsts.copy()
        cdef int64_t* ends = integers(cursors, self.n_parts)
        cdef int part, k, n = slices_for(3.0 * rows.nnz)
        cdef Span span
        for k in range(n):
            PyErr_CheckSignals()
            for part in prange(
                self.n_parts, nogil=True, num_threads=team(self.n_parts), schedule="static"
            ):
                span = self._span(part, k, n, ends)
                if self.index_bytes == 2:
                    _pack(self, rows, span, <const uint16_t*> place, <uint16_t*> self.indices)
                else:
                    _pack(self, rows, span, <const int32_t*> place, <int32_t*> self.indices)

    cdef Span _span(self, int part, int k, int n_slices, int64_t* ends) noexcept nogil:
        cdef int64_t start = edge(self.bounds, part, k, n_slices)
        return Span(start, edge(self.bounds, part, k + 1, n_slices), ends + part)

    def times(self, vector, double constant):
        """`B @ vector + constant`."""
        result = np.empty(self.n_rows)
        self._run(Task(IMAGE, NULL, constant, doubles(result, 0)), doubles(vector, self.width))
        return result

    def hessian_product(self, vector, double constant, weights):
        """Do as `passes.hessian_product`."""
        cdef Task task = Task(HESSIAN, doubles(weights, self.n_rows), constant, NULL)
        self._run(task, doubles(vector, self.width))
        sums = self._sums(1)
        return sums[: self.width], sums[self.width]

    def moments(self, weights):
        """The weighted sums of the columns, and of their squares."""
        self._run(Task(MOMENTS, doubles(weights, self.n_rows), 0, NULL), NULL)
        sums = self._sums(1)[: self.width]
        return sums, sums if self.value_type == ABSENT else self._sums(0)[: self.width]

    cdef _sums(self, int field):
        """Add up one field of the parts' cells. The cell after the columns' is a column of ones."""
        cdef int64_t j, other, n = self.width + 1, stride = 2 * (self.width + PADDING)
        result = np.empty(n)
        cdef double* out = doubles(result, n)
        cdef const double* first = <const double*> self.cells + field
        cdef int part, n_parts = parts_for(<double> n * self.n_parts, self.n_parts)
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            for j in range(n * part // n_parts, n * (part + 1) // n_parts):
                out[j] = first[2 * j]
                for other in range(1, self.n_parts):
                    out[j] += first[other * stride + 2 * j]
        return result

    cdef _run(self, Task task, const double* vector):
        cursors = self.owners[1].copy()
        cdef int64_t* ends = integers(cursors, self.n_parts)
        cdef int part, k, n = slices_for(self.nnz)
        cdef int64_t j
        cdef Span span
        cdef Cell* cells
        for k in range(n):
            PyErr_CheckSignals()
            for part in prange(
                self.n_parts, nogil=True, num_threads=team(self.n_parts), schedule="static"
            ):
                span = self._span(part, k, n, ends)
                cells = self.cells + part * (self.width + PADDING)
                if k == 0:
                    for j in range(self.width):
                        cells[j] = Cell(or_default(vector, j, 0), 0)
                    cells[self.width] = Cell(0, 0)
                if self.index_bytes == 2:
                    _by_values(self, span, task, <uint16_t*> self.indices, cells)
                else:
                    _by_values(self, span, task, <int32_t*> self.indices, cells)


cdef void _pack(
    PackedRows packed, Lines rows, Span span, const index_t* place, index_t* indices
) noexcept nogil:
    cdef Line row
    cdef int64_t i, k, start, end = span.end[0]
    cdef Storage value_type = packed.value_type
    cdef index_t unwanted = <index_t> packed.width
    cdef char* values = packed.values
    cdef Reader reader
    open_reader(&reader)
    for i in range(span.start, span.stop):
        row, start = read_line(&reader, rows, NULL, i, span.stop), end
        fetch_cells(rows, i, place, sizeof(index_t))
        # The commonest storages get loops in which the compiler knows them.
        if row.index_type == INT32 and value_type == ABSENT:
            for k in range(row.size):
                end += _place(place[index_at(&row, k)], unwanted, indices + end)
        elif row.index_type == INT32 and row.value_type == value_type == FLOAT64:
            for k in range(row.size):
                set_value(values, end, FLOAT64, value_at(&row, k))
                end += _place(place[index_at(&row, k)], unwanted, indices + end)
        elif row.index_type == INT32 and row.value_type == value_type == FLOAT32:
            for k in range(row.size):
                set_value(values, end, FLOAT32, value_at(&row, k))
                end += _place(place[index_at(&row, k)], unwanted, indices + end)
        else:
            for k in range(row.size):
                if value_type != ABSENT:
                    set_value(values, end, value_type, value_at(&row, k))
                end += _place(place[index_at(&row, k)], unwanted, indices + end)
        packed.sizes[i] = <int32_t> (end - start)
    span.end[0] = end


cdef inline bint _place(index_t slot, index_t unwanted, index_t* index) noexcept nogil:
    """Write the index, and tell whether it is to stay. That needs no branch."""
    index[0] = slot
    return slot != unwanted


cdef void _by_values(
    PackedRows packed, Span span, Task task, const index_t* indices, Cell* cells
) noexcept nogil:
    if packed.value_type == FLOAT64:
        _pass(packed, span, task, <const double*> packed.values, indices, cells)
    elif packed.value_type == FLOAT32:
        _pass(packed, span, task, <const float*> packed.values, indices, cells)
    elif packed.value_type == UINT8:
        _pass(packed, span, task, <const uint8_t*> packed.values, indices, cells)
    else:
        _pass(packed, span, task, <const char*> packed.values, indices, cells)


cdef inline double _value(const value_t* values, int64_t k) noexcept nogil:
    if value_t is char:
        return 1
    else:
        return values[k]


cdef void _pass(
    PackedRows packed, Span span, Task task, const value_t* values, const index_t* index,
    Cell* cells,
) noexcept nogil:
    cdef const int32_t* sizes = packed.sizes
    cdef int64_t i, k, start, end = span.end[0]
    cdef double weight, even, odd, total = 0
    for i in range(span.start, span.stop):
        start, end, weight = end, end + sizes[i], or_default(task.weights, i, 1)
        if weight == 0:
            continue
        if task.product != MOMENTS:
            k, even, odd = start, task.constant, 0
            while k + 4 <= end:
                even += (
                    _value(values, k) * cells[index[k]].value
                    + _value(values, k + 1) * cells[index[k + 1]].value
                )
                odd += (
                    _value(values, k + 2) * cells[index[k + 2]].value
                    + _value(values, k + 3) * cells[index[k + 3]].value
                )
                k += 4
            for k in range(k, end):
                even += _value(values, k) * cells[index[k]].value
            weight *= even + odd
        # The cells of so few columns that 16 bits number them stay in the cache.
        if task.product == IMAGE:
            task.image[i] = weight
            if index_t is int32_t:
                for k in range(start, end):
                    prefetch(cells + index[k + CELLS_AHEAD])
            continue
        total += weight
        for k in range(start, end):
            if index_t is int32_t:
                prefetch(cells + index[k + CELLS_AHEAD])
            cells[index[k]].total += weight * _value(values, k)
        if value_t is not char:
            for k in range(start, end if task.product == MOMENTS else start):
                cells[index[k]].value += weight * values[k] * values[k]
    cells[packed.width].total += total
    span.end[0] = end
