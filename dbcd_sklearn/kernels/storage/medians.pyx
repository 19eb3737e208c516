"""The medians of a few sampled rows, for the columns that lie far from zero.

With NumPy's sort, a tiny Lasso takes 1.07 times as long, or else a fit of 60 x 5,000 1.1 times.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles


def far_medians(cells, double ratio):
    """Each column's median if that is `ratio` times its interquartile range or more, else zero.

    None stands for all zeros. `cells` is a C-contiguous float64 array of a few rows.
    """
    cdef int64_t j, n = cells.shape[1]
    cdef int i, k, n_positive, n_rows = cells.shape[0], quarter = n_rows // 4
    result, scratch = np.zeros(n), np.zeros(n_rows + 1)
    cdef const double* values = doubles(cells, n_rows * n)
    cdef double* out = doubles(result, n)
    cdef double* ordered = doubles(scratch, n_rows)
    cdef bint found = False
    for j in range(n):
        n_positive = 0
        for i in range(n_rows):
            n_positive += values[i * n + j] > 0
        if 1 < n_positive < n_rows - 1:
            continue
        for i in range(n_rows):
            k = i
            while k and ordered[k - 1] > values[i * n + j]:
                ordered[k] = ordered[k - 1]
                k -= 1
            ordered[k] = values[i * n + j]
        if ratio * (ordered[n_rows - 1 - quarter] - ordered[quarter]) < fabs(ordered[n_rows // 2]):
            out[j], found = ordered[n_rows // 2], True
    return result if found else None
