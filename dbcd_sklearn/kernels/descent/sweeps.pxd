cimport cython
from libc.stdint cimport int64_t, uint64_t

from dbcd_sklearn.kernels.descent.bands cimport Bands, Seat
from dbcd_sklearn.kernels.descent.prox cimport Prox, Tally
from dbcd_sklearn.kernels.storage.lines cimport Lines


cdef struct Worker:
    Tally tally
    double along
    double projected
    double sums[3]
    char padding[40]  # one worker to a pair of cache lines


cdef class Sweeper:
    cdef Lines lines
    cdef Bands bands
    cdef Prox prox
    cdef int n_workers, n_threads
    cdef int64_t length, n_shared, stride, width
    cdef bint in_place
    cdef double* x
    cdef double* r
    cdef double* projected
    cdef double* proposal
    cdef double* slacks
    cdef double* moves
    cdef double* delta
    cdef double* views
    cdef double* scratch
    cdef int64_t* bounds
    cdef Worker* workers
    cdef const double* shift
    cdef const double* scale
    cdef const double* offset
    cdef const double* direction
    cdef const double* weights
    cdef const double* inverse
    cdef const double* column_sums
    cdef double mass
    cdef Tally total
    cdef list owners
    cdef readonly object change

    cdef void _sweep_in_place(self, const int64_t*, int64_t, double, bint) noexcept nogil
    cdef double _share_out(self, const int64_t*, int64_t) noexcept nogil
    cdef int64_t first_line(self, int64_t) noexcept nogil
    cdef int64_t _size(self, int64_t) noexcept nogil
    cdef int64_t _work(
        self, int, Seat, const int64_t*, int64_t, int64_t, double, bint
    ) noexcept nogil
    cdef void _merge(self, int64_t, int64_t, double, double*) noexcept nogil
    cdef void _accept(self, const int64_t*, int64_t, double) noexcept nogil
    cdef void _add_change(self, const double*, int64_t, double) noexcept nogil
    cdef void _add(self, const double*, int64_t, double, double, int64_t, int64_t) noexcept nogil


@cython.final
cdef class Sampler:
    cdef uint64_t state

    cdef uint64_t _next(self) noexcept nogil
    cdef void shuffle(self, int64_t* ids, int64_t n, int64_t count) noexcept nogil
