"""One view of every storage: a matrix as a list of lines, its stored rows or stored columns."""

import numpy as np

cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS,
    PyBUF_FORMAT,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.runtime cimport Line, primitives_for

# Below this many stored values, waking a team costs more than it saves.
cdef double LEAST_THREADED_WORK = 60000


cpdef int parts_for(double work, int n_threads) noexcept nogil:
    """All threads or one: OpenMP rebuilds its pool whenever the team's size changes."""
    return n_threads if work >= LEAST_THREADED_WORK else 1


cdef int parts_of(Lines lines, int n_threads) noexcept nogil:
    """Parts for a pass. Dense values are quicker, and a few megabytes fit one core's caches."""
    return parts_for(lines.nnz if lines.index_bytes else lines.nnz / 16.0, n_threads)


cdef char* address(array) except? NULL:
    """The start of a contiguous array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef char* start = <char*> view.buf
    PyBuffer_Release(&view)
    return start


cdef char* checked_address(array, int64_t size, bint real) except? NULL:
    # Several times cheaper than a typed memoryview, which matters for tiny fits.
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef char* start = <char*> view.buf
    cdef char code = view.format[1] if view.format[0] in b"<=@" else view.format[0]
    cdef bint fits = view.itemsize == 8 and (code == c"d") == real and view.len >= 8 * size
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"Expected {size} {'float64' if real else 'int64'} values.")
    return start


cdef double* doubles(array, int64_t size) except? NULL:
    """The start of a contiguous float64 array of at least this size, or NULL for None."""
    return <double*> checked_address(array, size, True)


cdef int64_t* integers(array, int64_t size) except? NULL:
    """The start of a contiguous int64 array of at least this size, or NULL for None."""
    return <int64_t*> checked_address(array, size, False)


@cython.final
cdef class Lines:
    """Vectors of one `length`, dense or sparse, in memory that is borrowed and never written."""

    @staticmethod
    def dense(array):
        """The rows of a C-contiguous array."""
        cdef Lines lines = Lines.__new__(Lines)
        lines.n_lines, lines.length = array.shape
        lines.nnz = lines.n_lines * lines.length
        lines.value_bytes, lines.increasing = array.itemsize, True
        lines.values = address(array)
        lines.owners = (array,)
        lines.ops = primitives_for(lines.value_bytes == 4, 0)
        return lines

    @staticmethod
    def sparse(values, indices, indptr, int64_t length):
        """The rows of a CSR matrix, or the columns of a CSC one."""
        cdef Lines lines = Lines.__new__(Lines)
        lines.n_lines = len(indptr) - 1
        lines.length = length
        lines.nnz = indptr[lines.n_lines] - indptr[0]
        lines.value_bytes = values.itemsize
        lines.index_bytes = indices.itemsize
        lines.wide_indptr = indptr.itemsize == 8
        lines.values = address(values)
        lines.indices = address(indices)
        lines.indptr = address(indptr)
        lines.owners = (values, indices, indptr)
        lines.ops = primitives_for(lines.value_bytes == 4, lines.index_bytes)
        return lines

    cdef Lines listed(self, table, tuple owners):
        cdef Lines lines = Lines.__new__(Lines)
        cdef int64_t i
        lines.n_lines = len(table)
        lines.length = self.length
        lines.value_bytes = self.value_bytes
        lines.index_bytes = self.index_bytes
        lines.ops, lines.increasing = self.ops, self.increasing
        lines.table = <const Line*> address(table)
        lines.table_array = table
        lines.owners = owners
        for i in range(lines.n_lines):
            lines.nnz += lines.table[i].size
        return lines

    def take(self, ids):
        """These lines, without a copy. An id that names no line gives an empty one."""
        cdef int64_t i, n = len(ids)
        cdef const int64_t* chosen = integers(ids, n)
        table = np.zeros((n, sizeof(Line)), dtype=np.uint8)
        cdef Line* entries = <Line*> address(table)
        for i in range(n):
            if 0 <= chosen[i] < self.n_lines:
                entries[i] = line_at(self, chosen[i])
        return self.listed(table, self.owners)

    @staticmethod
    def joined(parts):
        """The lines of all these parts, which are stored alike, without a copy."""
        if len({(part.length, part.value_bytes, part.index_bytes) for part in parts}) != 1:
            raise ValueError("Only lines of one length and storage can be joined.")
        cdef Lines listed
        tables, owners = [], []
        for part in parts:
            listed = part.take(np.arange(part.n_lines))
            tables.append(listed.table_array)
            owners.extend(listed.owners)
        listed.increasing = all([part.increasing for part in parts])
        return listed.listed(np.concatenate(tables), tuple(owners))

    def sizes(self):
        """How many values each line stores."""
        result = np.empty(self.n_lines, dtype=np.int64)
        cdef int64_t* sizes = integers(result, self.n_lines)
        cdef int64_t i
        for i in range(self.n_lines):
            sizes[i] = line_at(self, i).size
        return result

    def split(self, int n_parts, only=None):
        """Bounds of `n_parts` runs of lines with equal work, counting those where `only != 0`."""
        result = np.full(n_parts + 1, self.n_lines, dtype=np.int64)
        cdef int64_t* bounds = integers(result, n_parts + 1)
        cdef const double* marks = doubles(only, self.n_lines)
        cdef int64_t i, total = self.nnz + self.n_lines, seen = 0
        cdef int part = 1
        bounds[0] = 0
        if n_parts == 1:
            return result
        if not self.index_bytes and (marks == NULL or self.length < 256):
            # Short dense lines are too many to be worth weighing.
            for part in range(n_parts):
                bounds[part] = self.n_lines * part // n_parts
            return result
        if marks != NULL:
            total = 0
            for i in range(self.n_lines):
                total += (marks[i] != 0) * (line_at(self, i).size + 1)
        for i in range(self.n_lines):
            while part < n_parts and seen * n_parts >= total * part:
                bounds[part] = i
                part += 1
            if part == n_parts:
                break
            seen += (or_default(marks, i, 1) != 0) * (line_at(self, i).size + 1)
        return result
