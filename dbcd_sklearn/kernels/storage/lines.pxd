cimport cython
from libc.stdint cimport int32_t, int64_t

from dbcd_sklearn.kernels.runtime cimport Line, Primitives


@cython.final
cdef class Lines:
    cdef readonly int64_t n_lines, length, nnz
    cdef readonly int value_bytes, index_bytes
    #: Whether each line's indices are known to increase.
    cdef public bint increasing
    cdef const Primitives* ops
    # Either a whole matrix ...
    cdef const char* values
    cdef const char* indices
    cdef const char* indptr
    cdef bint wide_indptr
    # ... or one entry for each line.
    cdef const Line* table
    cdef object table_array
    cdef tuple owners

    cdef Lines listed(self, table, tuple owners)


cdef inline int64_t first_of(Lines lines, int64_t i) noexcept nogil:
    """Where line `i` of a whole matrix starts among its values."""
    if not lines.index_bytes:
        return i * lines.length
    if lines.wide_indptr:
        return (<const int64_t*> lines.indptr)[i]
    return (<const int32_t*> lines.indptr)[i]


cdef inline Line line_at(Lines lines, int64_t i) noexcept nogil:
    cdef Line line
    cdef int64_t first
    if lines.table != NULL:
        return lines.table[i]
    first = first_of(lines, i)
    line.values = lines.values + first * lines.value_bytes
    line.indices = lines.indices + first * lines.index_bytes
    line.size = first_of(lines, i + 1) - first
    return line


cdef inline double value_at(const Line* line, int64_t k, int value_bytes) noexcept nogil:
    if value_bytes == 8:
        return (<const double*> line.values)[k]
    return (<const float*> line.values)[k]


cdef inline int64_t index_at(const Line* line, int64_t k, int index_bytes) noexcept nogil:
    if index_bytes == 4:
        return (<const int32_t*> line.indices)[k]
    if index_bytes == 8:
        return (<const int64_t*> line.indices)[k]
    return k


cdef inline void set_value(char* values, int64_t k, int value_bytes, double value) noexcept nogil:
    if value_bytes == 8:
        (<double*> values)[k] = value
    else:
        (<float*> values)[k] = <float> value


cdef inline void set_index(char* indices, int64_t k, int index_bytes, int64_t index) noexcept nogil:
    if index_bytes == 4:
        (<int32_t*> indices)[k] = <int32_t> index
    else:
        (<int64_t*> indices)[k] = index


cdef inline double or_default(const double* values, int64_t i, double default) noexcept nogil:
    return default if values == NULL else values[i]


cdef inline int slices_for(double work) noexcept nogil:
    """Slices of a pass that are short enough for Ctrl-C to wait until one ends."""
    return 1 + <int> (work / 4e7)


cdef inline int64_t edge(const int64_t* bounds, int part, int k, int n_slices) noexcept nogil:
    """Where slice `k` of a part's lines starts."""
    return bounds[part] + (bounds[part + 1] - bounds[part]) * k // n_slices


cdef char* address(array) except? NULL
cdef double* doubles(array, int64_t size) except? NULL
cdef int64_t* integers(array, int64_t size) except? NULL
cdef int parts_of(Lines lines, int n_threads) noexcept nogil
cpdef int parts_for(double work, int n_threads) noexcept nogil
