from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, line_at
from dbcd_sklearn.kernels.runtime cimport Line, Primitives


cdef extern from "outputs.h" nogil:
    ctypedef struct Reading:
        Line line
        int squared
        double shift

    ctypedef struct Interleaved:
        void (*gather)(const Reading*, const double*, int64_t, double*) noexcept nogil
        void (*scatter)(
            const Reading*, const double*, const double*, const double*, int64_t, double*
        ) noexcept nogil

    const Interleaved portable_interleaved, avx2_interleaved


cdef extern from "dense_outputs.h" nogil:
    enum:
        TILE_LINES
        ALIGN

    ctypedef struct Tile:
        Line lines[TILE_LINES]
        const Primitives* ops
        int64_t n_lines, first, length
        const double* line_shift
        const double* index_shift
        int squared
        void* cells
        int64_t stride
        char* ahead
        char* end

    ctypedef struct TileLoops:
        void (*fill)(Tile*) noexcept nogil
        void (*dots)(Tile*, const void*, int64_t, int, void*, int64_t) noexcept nogil
        void (*combine)(Tile*, void*, int64_t, int, const void*, int64_t) noexcept nogil

    const TileLoops* portable_tile_loops
    const TileLoops* avx2_tile_loops
    const TileLoops* avx512_tile_loops


cdef const Interleaved* interleaved() noexcept nogil
cdef const TileLoops* single_tiles() noexcept nogil
cpdef aligned(shape, dtype)
cdef int64_t width_of(array) except -1


cdef inline Reading reading(Lines lines, int64_t i, double shift, bint squared) noexcept nogil:
    cdef Reading line
    line.line, line.shift, line.squared = line_at(lines, i), shift, squared
    return line
