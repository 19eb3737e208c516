from libc.stdint cimport int64_t, uint8_t, uint32_t


cdef extern from "primitives.h" nogil:
    ctypedef struct Line:
        const char* values
        const char* indices
        int64_t size

    enum:
        NOT_FINITE
        OUT_OF_RANGE
        UNSORTED
        SPARSE_AHEAD

    ctypedef struct Primitives:
        double (*dot)(const Line*, double, const double*) noexcept nogil
        double (*dot_before)(const Line*, double, const double*, const Line*) noexcept nogil
        void (*add)(const Line*, double, double, double*) noexcept nogil
        double (*dot_less)(const Line*, const double*, const double*) noexcept nogil
        void (*add_less)(const Line*, const double*, double, double*) noexcept nogil
        void (*add_weighted)(const Line*, double, double, const double*, double*) noexcept nogil
        void (*add_squares)(const Line*, const double*, double, double*) noexcept nogil
        double (*square)(const Line*, double, const double*) noexcept nogil
        int (*inspect)(const Line*, int64_t) noexcept nogil
        void (*count)(const Line*, uint32_t*) noexcept nogil
        int64_t (*select)(const Line*, const uint8_t*, int64_t*) noexcept nogil

    void prefetch "dbcd_prefetch"(const void*)


cdef void small_gram(
    const double* tile, int64_t n_rows, int64_t first, int64_t width, int64_t stride, double* panel
) noexcept nogil
cdef int team(int n_parts) noexcept nogil
cdef const Primitives* primitives_for(bint single, int index_bytes) noexcept nogil
