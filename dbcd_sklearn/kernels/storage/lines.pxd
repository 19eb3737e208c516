cimport cython
from libc.stdint cimport int32_t, int64_t

from dbcd_sklearn.kernels.runtime cimport ABSENT, INT32, Blocks, Line, Primitives, Storage, prefetch


cdef extern from "line.h" nogil:
    int bytes_of(int)
    double value_at(const Line*, int64_t)
    int64_t index_at(const Line*, int64_t)
    void set_value(char*, int64_t, int, double)
    void set_index(char*, int64_t, int, int64_t)
    Line joined_row(const Blocks*, int64_t)


@cython.final
cdef class Lines:
    cdef readonly int64_t n_lines, length, nnz
    #: Types that hold every value and every index, and their sizes. Dense lines have no indices.
    cdef Storage value_type, index_type
    cdef readonly int value_bytes, index_bytes
    #: Whether every line is stored in just these types.
    cdef readonly bint uniform
    #: Whether each line's indices are known to increase.
    cdef public bint increasing
    cdef const Primitives* ops
    # The lines are those of one array or sparse matrix, ...
    cdef const char* values
    cdef const char* indices
    cdef const char* indptr
    cdef Storage pointer_type
    cdef int64_t step
    # ... or a run of the rows of joined blocks, ...
    cdef const Blocks* blocks
    cdef int64_t first_row
    # ... or are listed one by one.
    cdef const Line* table
    cdef object table_array
    cdef tuple owners

    cdef set_storage(self, Storage value_type, Storage index_type, bint uniform)
    cdef Lines alike(self)
    cdef Lines listed(self, table, tuple owners)


cdef inline int64_t first_of(Lines lines, int64_t i) noexcept nogil:
    """Where line `i` of a sparse matrix starts among its values."""
    if lines.pointer_type == INT32:
        return (<const int32_t*> lines.indptr)[i]
    return (<const int64_t*> lines.indptr)[i]


cdef inline Line line_at(Lines lines, int64_t i) noexcept nogil:
    cdef Line line
    cdef int64_t first
    if lines.table != NULL:
        return lines.table[i]
    if lines.blocks != NULL:
        return joined_row(lines.blocks, lines.first_row + i)
    if lines.index_type == ABSENT:
        first, line.size = i * lines.step, lines.length
    else:
        first = first_of(lines, i)
        line.size = first_of(lines, i + 1) - first
    line.values = lines.values + first * lines.value_bytes
    line.indices = lines.indices + first * lines.index_bytes
    line.row, line.value_type, line.index_type = 0, lines.value_type, lines.index_type
    return line


cdef enum:
    # A vector of more bytes than this leaves a core's own caches.
    CACHED_BYTES = 1 << 20
    # The cells of such a vector are fetched this many stored values before they are needed.
    CELLS_AHEAD = 64


cdef inline void fetch_cells(Lines lines, int64_t i, const void* vector, int size) noexcept nogil:
    """Before line `i` of a pass in order, fetch cells of `size` bytes that the pass soon needs."""
    cdef int64_t k, stop
    if lines.length * size <= CACHED_BYTES or lines.index_type != INT32:
        return
    if lines.table == NULL and lines.blocks == NULL:
        stop = min(first_of(lines, i + 1) + CELLS_AHEAD, first_of(lines, lines.n_lines))
        for k in range(first_of(lines, i) + CELLS_AHEAD, stop):
            prefetch(<const char*> vector + <int64_t> (<const int32_t*> lines.indices)[k] * size)


cdef inline double or_default(const double* values, int64_t i, double default) noexcept nogil:
    return default if values == NULL else values[i]


cdef inline int slices_for(double work) noexcept nogil:
    """Slices of a pass that are short enough for Ctrl-C to wait until one ends."""
    return 1 + <int> (work / 4e7)


cdef inline int64_t edge(const int64_t* bounds, int part, int k, int n_slices) noexcept nogil:
    """Where slice `k` of a part's lines starts."""
    return bounds[part] + (bounds[part + 1] - bounds[part]) * k // n_slices


cdef Storage storage_of(dtype) except ABSENT
cdef char* strided_address(array) except? NULL
cdef char* address(array) except? NULL
cdef double* doubles(array, int64_t size) except? NULL
cdef int64_t* integers(array, int64_t size) except? NULL
cdef int parts_of(Lines lines, int n_threads) noexcept nogil
cpdef int parts_for(double work, int n_threads) noexcept nogil
