from libc.stdint cimport int64_t


cdef extern from "pointwise.h" nogil:
    ctypedef void (*InPlace)(int64_t, double*) noexcept nogil
    ctypedef void (*Loop)(
        int64_t, const double*, const double*, const double*, double, double, double*, double*
    ) noexcept nogil

    const InPlace[2] exps, logs
    const Loop[2] logistic_value_loop, logistic_slope_loop, logistic_gap_loop
    const Loop[2] tweedie_value_loop, tweedie_slope_loop, divergence_loop
    const double _LARGEST_EXPONENT "LARGEST_EXPONENT"


# Which copy of each loop this processor runs.
cdef int level
