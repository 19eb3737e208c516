from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.descent.prox cimport Prox, SeparableProx
from dbcd_sklearn.kernels.descent.sweeps cimport Sampler


cdef class DenseModel:
    cdef const double* hessian
    cdef int n, width, stride
    cdef Prox prox
    cdef Sampler sampler
    cdef object newton, owners
    # `x` has a row for each coordinate, and `gradient` one for each output. Either is followed by
    # its copies at the start and before the last sweep.
    cdef double* x
    cdef double* gradient
    cdef double* scratch
    cdef int64_t* order
    #: The multiplications so far, at the speed of a sweep.
    cdef readonly double work
    # The objective less the quadratic at the start, and the measure that ends the descent.
    cdef double value, error, first_error, aim
    cdef double looked, swept
    cdef int momentum
    cdef bint shuffles, due, fresh, trusts_solves
    # The Cholesky factor of the Hessian and the ridge on `ids`, with its diagonal raised by `lift`.
    cdef SeparableProx separable
    cdef double* factor
    cdef int64_t* ids
    cdef int64_t* factored
    cdef int size
    cdef double lift

    cdef int run(self, double most_work) except -1 nogil
    cdef bint is_done(self) noexcept nogil
    cdef void add_row(self, int64_t j, const double* old, const double* new) noexcept nogil
    cdef void refresh(self) noexcept nogil
    cdef void sweep(self, bint only_resting) noexcept nogil
    cdef bint is_free(self, int64_t j, double x) noexcept nogil
    cdef bint solve_is_due(self) noexcept nogil
    cdef int solve(self) except -1 nogil
    cdef void forget_factor(self) noexcept nogil
    cdef void drop(self, int place) noexcept nogil
    cdef bint extend_factor(self) noexcept nogil
    cdef int look_for_signals(self) except -1 nogil
