cimport cython
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport Lines
from dbcd_sklearn.kernels.runtime cimport Line


cdef extern from "bands.h" nogil:
    ctypedef struct Slot:
        int64_t turn
        double term
        int quits

    int team_size "dbcd_team_size"()
    double seconds "dbcd_seconds"()
    void post "dbcd_post"(Slot*, int64_t, double, int)
    double wait_for "dbcd_await"(const Slot*, int64_t)


# One thread's place in a team.
cdef struct Seat:
    int first, last   # its bands
    int64_t turn      # the sums so far
    double started, lost
    bint weary        # whether this thread wants the team to part
    bint parting      # whether any does; all learn that at the same sum


@cython.final
cdef class Bands:
    cdef Lines lines
    cdef readonly int n_bands
    cdef const int64_t* cuts
    cdef Slot* slots
    cdef tuple owners
    cdef readonly object spans

    cdef void clear(self) noexcept nogil
    cdef Seat seat(self, int thread, int n_threads) noexcept nogil
    cdef double dot(
        self, Seat* seat, int64_t j, double shift, const double* v, int64_t following
    ) noexcept nogil
    cdef void add(
        self, const Seat* seat, int64_t j, double shift, double a, const double* w, double* v
    ) noexcept nogil
    cdef void announce(self, int64_t j) noexcept nogil
