from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t


cdef extern from "primitives.h" nogil:
    ctypedef enum Storage:
        ABSENT
        FLOAT64
        FLOAT32
        INT8
        UINT8
        UINT16
        INT32
        INT64
        INT16
        UINT32
        JOINED

    ctypedef struct Line:
        const char* values
        const char* indices
        int64_t size
        uint32_t row
        uint16_t value_type, index_type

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
        void (*widen)(
            const Line*, int64_t, int64_t, double, const double*, double, double*
        ) noexcept nogil

    ctypedef enum BlockKind:
        DENSE_BLOCK
        CODED_BLOCK
        SPARSE_BLOCK

    ctypedef struct Block:
        BlockKind kind
        Storage value_type, index_type, pointer_type
        int64_t first_column, width, first_slot, n_slots, row_step, column_step
        const char* values
        const char* indices
        const char* pointers
        const Primitives* ops

    ctypedef struct Blocks:
        const Block* blocks
        const int32_t* block_of_slot
        int64_t n_slots
        int n_blocks, n_slotted
        bint avx2

    void prefetch "dbcd_prefetch"(const void*)


cdef void small_gram(
    const double* tile, int64_t n_rows, int64_t first, int64_t width, int64_t stride, double* panel
) noexcept nogil
cdef int team(int n_parts) noexcept nogil
cdef const Primitives* primitives_for(Storage values, Storage indices) noexcept nogil
