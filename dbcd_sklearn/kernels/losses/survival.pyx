"""Running sums over ordered times, which NumPy cannot vectorise."""

import numpy as np

from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles, integers


def decayed_sums(terms, decay, bint backward):
    """Running sums that shrink by `decay[k]` between the places `k` and `k + 1`."""
    cdef int64_t n = len(terms), k
    result = np.array(terms, dtype=np.float64)
    cdef double* sums = doubles(result, n)
    cdef const double* factors = doubles(decay, n)
    with nogil:
        if backward:
            for k in range(n - 2, -1, -1):
                sums[k] += factors[k] * sums[k + 1]
        else:
            for k in range(1, n):
                sums[k] += factors[k - 1] * sums[k - 1]
    return result


def weight_below(ranks, weights, starts, limits):
    """For each `q`, the sum of `weights[i]` over all `i >= starts[q]` with `ranks[i] < limits[q]`.

    `starts` must not fall, and all three count places of `weights`. The sums are kept in a binary
    indexed tree (Fenwick, 1994).
    """
    cdef int64_t n = len(ranks), n_queries = len(starts), i = n, q, node
    cdef const int64_t* rank = integers(ranks, n)
    cdef const double* weight = doubles(weights, n)
    cdef const int64_t* start = integers(starts, n_queries)
    cdef const int64_t* limit = integers(limits, n_queries)
    nodes, result = np.zeros(n + 1), np.zeros(n_queries)
    cdef double* tree = doubles(nodes, n + 1)
    cdef double* sums = doubles(result, n_queries)
    with nogil:
        for q in range(n_queries - 1, -1, -1):
            while i > start[q]:
                i -= 1
                node = rank[i] + 1
                while node <= n:
                    tree[node] += weight[i]
                    node += node & -node
            node = limit[q]
            while node > 0:
                sums[q] += tree[node]
                node -= node & -node
    return result
