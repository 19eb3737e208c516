from libc.math cimport hypot
from libc.stdint cimport int64_t
from libc.string cimport memmove
from scipy.linalg.cython_blas cimport drot


cdef inline void drop_from_factor(
    double* factor, int size, int stride, int gone, double* spare
) noexcept nogil:
    """Drop one row and column from a lower Cholesky factor in Fortran order."""
    cdef int64_t column, n_below = size - gone - 1
    cdef double* source
    cdef double* target
    cdef double radius, cosine, sine
    cdef int n, unit = 1
    memmove(spare, factor + <int64_t> gone * stride + gone + 1, n_below * sizeof(double))
    for column in range(gone):
        target = factor + column * stride + gone
        memmove(target, target + 1, n_below * sizeof(double))
    # The dropped column is folded into the rest by one rotation each.
    for column in range(gone + 1, size):
        source, target = factor + column * (stride + 1), factor + (column - 1) * (stride + 1)
        n = size - column
        radius = hypot(source[0], spare[0])
        cosine, sine = source[0] / radius, spare[0] / radius
        memmove(target, source, n * sizeof(double))
        drot(&n, target, &unit, spare, &unit, &cosine, &sine)
        spare += 1
