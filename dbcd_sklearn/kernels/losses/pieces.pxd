"""How threads share the samples of a loss."""

from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport parts_for
from dbcd_sklearn.kernels.runtime cimport team


# Threads take pieces of this many samples, so no result depends on their number.
cdef enum:
    PIECE = 4096


cdef inline int team_for(int64_t n, int n_threads) noexcept nogil:
    return team(parts_for(4.0 * n, n_threads))
