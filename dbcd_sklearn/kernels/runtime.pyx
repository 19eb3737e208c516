"""Choices made when the package is imported: the vector level, and whether threads may start."""

import os


cdef extern from "runtime.h" nogil:
    bint DBCD_OPENMP
    int dbcd_max_threads()
    size_t dbcd_openmp_address()
    void dbcd_enter_openmp()
    bint dbcd_has_avx2()
    bint dbcd_has_avx512()
    void dbcd_use_avx2()
    void dbcd_use_wide_bytes()
    const Primitives* dbcd_primitives(Storage, Storage)
    void avx2_small_gram(const double*, int64_t, int64_t, int64_t, int64_t, double*)
    void portable_small_gram(const double*, int64_t, int64_t, int64_t, int64_t, double*)


cdef extern from "crowding.h" nogil:
    int dbcd_uncrowded(int)


cdef bint use_avx2 = dbcd_has_avx2() and os.environ.get("DBCD_VECTOR_LEVEL") != "portable"
cdef bint threads_allowed = DBCD_OPENMP
cdef bint use_avx512 = use_avx2 and os.environ.get("DBCD_VECTOR_LEVEL") != "avx2"
use_avx512 = use_avx512 and dbcd_has_avx512()
if use_avx2:
    dbcd_use_avx2()
if use_avx512:
    dbcd_use_wide_bytes()


def forbid_threads():
    global threads_allowed
    threads_allowed = False


def openmp_address():
    """An address within the OpenMP library that the kernels use, or 0."""
    return dbcd_openmp_address()


def enter_openmp():
    """Run an empty parallel region on the calling thread."""
    dbcd_enter_openmp()


cdef int team(int n_parts) noexcept nogil:
    """Threads to run `n_parts` on. Results depend on the parts, never on the threads."""
    return dbcd_uncrowded(n_parts) if threads_allowed and n_parts > 1 else 1


cdef const Primitives* primitives_for(Storage values, Storage indices) noexcept nogil:
    """The loops for one storage. Those for `JOINED` read lines of any."""
    return dbcd_primitives(values, indices)


cdef void small_gram(
    const double* tile, int64_t n_rows, int64_t first, int64_t width, int64_t stride, double* panel
) noexcept nogil:
    if use_avx2:
        avx2_small_gram(tile, n_rows, first, width, stride, panel)
    else:
        portable_small_gram(tile, n_rows, first, width, stride, panel)


def team_size(int n_threads):
    """`n_threads`, or 1 in a forked child or a build without OpenMP."""
    return n_threads if threads_allowed else 1


def has_openmp():
    return DBCD_OPENMP


def max_threads():
    """OpenMP's limit for the calling thread, which threadpoolctl and OMP_NUM_THREADS set."""
    return dbcd_max_threads()


def vector_level():
    return "avx2" if use_avx2 else "portable"


def has_avx512():
    return use_avx512
