"""One view of every storage: a matrix as a list of lines, its stored rows or stored columns."""

import numpy as np

cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS,
    PyBUF_FORMAT,
    PyBUF_STRIDES,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.runtime cimport (
    ABSENT,
    FLOAT64,
    INT32,
    INT64,
    JOINED,
    UINT8,
    UINT16,
    Line,
    Storage,
    primitives_for,
)

# NumPy's type for each `Storage`.
cdef tuple DTYPES = (None, *map(np.dtype, "f8 f4 i1 u1 u2 i4 i8 i2 u4".split()))
cdef dict STORAGES = {dtype: k for k, dtype in enumerate(DTYPES) if k} | {np.dtype(bool): UINT8}

# Below this many stored values, waking a team costs more than it saves.
cdef double LEAST_THREADED_WORK = 60000


cpdef int parts_for(double work, int n_threads) noexcept nogil:
    """All threads or one: OpenMP rebuilds its pool whenever the team's size changes."""
    return n_threads if work >= LEAST_THREADED_WORK else 1


cdef int parts_of(Lines lines, int n_threads) noexcept nogil:
    """Parts for a pass. Dense values are quicker, and a few megabytes fit one core's caches."""
    return parts_for(lines.nnz if lines.index_bytes else lines.nnz / 16.0, n_threads)


cdef Storage storage_of(dtype) except ABSENT:
    if dtype not in STORAGES:
        raise TypeError(f"The kernels cannot read an array of {dtype}.")
    return STORAGES[dtype]


cdef char* strided_address(array) except? NULL:
    """The first element of an array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef char* start = <char*> view.buf
    PyBuffer_Release(&view)
    return start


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


def common_dtype(dtypes):
    """The narrowest type of values that holds each of these exactly."""
    dtype = np.result_type(*[DTYPES[storage_of(np.dtype(dtype))] for dtype in dtypes])
    return np.dtype(np.float32) if dtype == np.int16 else dtype


@cython.final
cdef class Lines:
    """Vectors of one `length`, dense or sparse, in memory that is borrowed and never written."""

    @staticmethod
    def dense(array):
        """The rows of an array, each of which is contiguous."""
        cdef Lines lines = Lines.__new__(Lines)
        lines.n_lines, lines.length = array.shape
        lines.nnz, lines.increasing = lines.n_lines * lines.length, True
        lines.set_storage(storage_of(array.dtype), ABSENT, True)
        if lines.nnz and lines.length > 1 and array.strides[1] != lines.value_bytes:
            raise ValueError("Each dense line must be contiguous.")
        lines.values, lines.step = strided_address(array), array.strides[0] // lines.value_bytes
        lines.owners = (array,)
        return lines

    @staticmethod
    def sparse(values, indices, indptr, int64_t length):
        """The rows of a CSR matrix, or the columns of a CSC one."""
        cdef Lines lines = Lines.__new__(Lines)
        lines.n_lines = len(indptr) - 1
        lines.length = length
        lines.nnz = indptr[lines.n_lines] - indptr[0]
        lines.set_storage(storage_of(values.dtype), storage_of(indices.dtype), True)
        lines.pointer_type = storage_of(indptr.dtype)
        if lines.pointer_type not in (INT32, INT64):
            raise TypeError(f"An index pointer cannot be of {indptr.dtype}.")
        lines.values = address(values)
        lines.indices = address(indices)
        lines.indptr = address(indptr)
        lines.owners = (values, indices, indptr)
        return lines

    cdef set_storage(self, Storage value_type, Storage index_type, bint uniform):
        if not FLOAT64 <= value_type <= UINT8 or index_type not in (ABSENT, UINT16, INT32, INT64):
            raise TypeError(f"No kernel reads {DTYPES[value_type]} at {DTYPES[index_type]}.")
        self.value_type, self.index_type, self.uniform = value_type, index_type, uniform
        self.value_bytes, self.index_bytes = bytes_of(value_type), bytes_of(index_type)
        self.ops = primitives_for(value_type if uniform else JOINED, index_type)

    @property
    def dtype(self):
        """The narrowest type that holds the values of every line."""
        return DTYPES[self.value_type]

    @property
    def index_dtype(self):
        return DTYPES[self.index_type]

    cdef Lines alike(self):
        """No lines, but of this length and storage."""
        cdef Lines lines = Lines.__new__(Lines)
        lines.length, lines.increasing = self.length, self.increasing
        lines.set_storage(self.value_type, self.index_type, self.uniform)
        return lines

    cdef Lines listed(self, table, tuple owners):
        cdef Lines lines = self.alike()
        cdef int64_t i
        lines.n_lines = len(table)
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
        table = np.empty((n, sizeof(Line)), dtype=np.uint8)
        cdef Line* entries = <Line*> address(table)
        cdef Line empty = Line(NULL, NULL, 0, 0, self.value_type, self.index_type)
        for i in range(n):
            entries[i] = line_at(self, chosen[i]) if 0 <= chosen[i] < self.n_lines else empty
        return self.listed(table, self.owners)

    def span(self, int64_t start, int64_t stop):
        """The lines from `start` up to `stop`, without a copy or a list of them."""
        if not 0 <= start <= stop <= self.n_lines:
            raise IndexError(f"There are no lines {start} to {stop} among {self.n_lines}.")
        if self.table != NULL:
            return self.listed(self.table_array[start:stop], self.owners)
        cdef Lines lines = self.alike()
        cdef int64_t i
        lines.n_lines, lines.owners = stop - start, self.owners
        lines.blocks, lines.first_row = self.blocks, self.first_row + start
        lines.values, lines.step = self.values + start * self.step * self.value_bytes, self.step
        lines.indices, lines.pointer_type = self.indices, self.pointer_type
        lines.indptr = self.indptr + start * bytes_of(self.pointer_type)
        for i in range(lines.n_lines):
            lines.nnz += line_at(lines, i).size
        return lines

    @staticmethod
    def joined(parts):
        """The lines of all these parts, without a copy. Each line keeps its own storage."""
        if len({part.length for part in parts}) != 1:
            raise ValueError("Only lines of one length can be joined.")
        cdef Lines part, listed
        tables, owners, value_types, index_types = [], [], set(), set()
        for part in parts:
            listed = part.take(np.arange(part.n_lines))
            tables.append(listed.table_array)
            owners.extend(listed.owners)
            value_types.add(part.dtype)
            index_types.add(part.index_type)
        alike = len(value_types) == len(index_types) == 1
        listed.set_storage(
            storage_of(common_dtype(value_types)),
            max(index_types) if len(index_types) == 1 else max(INT32, *index_types),
            alike and all([part.uniform for part in parts]),
        )
        # Bands are cut by position in dense lines, and by index in sparse ones.
        listed.increasing = all([part.increasing for part in parts])
        listed.increasing &= ABSENT not in index_types or len(index_types) == 1
        return listed.listed(np.concatenate(tables), tuple(owners))

    def widened(self, dtype):
        """The same lines, whose copies will be of a type that holds `dtype` too."""
        dtype = common_dtype([self.dtype, dtype])
        if dtype == self.dtype:
            return self
        # Only joined or listed lines state a storage of their own.
        cdef int64_t n = self.n_lines
        cdef Lines lines = self.take(np.arange(n)) if self.blocks == NULL else self.span(0, n)
        lines.set_storage(storage_of(dtype), self.index_type, False)
        return lines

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
