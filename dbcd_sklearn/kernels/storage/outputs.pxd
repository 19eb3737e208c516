from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, line_at
from dbcd_sklearn.kernels.runtime cimport Line


cdef extern from "outputs.h" nogil:
    ctypedef struct Reading:
        Line line
        int squared
        double shift

    ctypedef struct Interleaved:
        void (*gather)(const Reading*, const double*, int64_t, double*) noexcept nogil
        void (*scatter)(
            const Reading*, const double*, const double*, const double*, int64_t, double*
        ) noexcept nogil

    const Interleaved portable_interleaved, avx2_interleaved


cdef const Interleaved* interleaved() noexcept nogil
cdef int64_t width_of(array) except -1


cdef inline Reading reading(Lines lines, int64_t i, double shift, bint squared) noexcept nogil:
    cdef Reading line
    line.line, line.shift, line.squared = line_at(lines, i), shift, squared
    return line
