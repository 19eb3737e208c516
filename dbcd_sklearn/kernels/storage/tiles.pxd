"""Joined rows, many at a time; see tiles.h."""

from libc.stdint cimport int32_t, int64_t, uint32_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, line_at
from dbcd_sklearn.kernels.runtime cimport FLOAT64, INT32, Blocks, Line


cdef extern from "tiles.h" nogil:
    enum:
        TILE_ROWS
        READER_ENTRIES
        READER_ROWS

    ctypedef struct Reader:
        int64_t start, stop
        double values[READER_ENTRIES]
        int32_t indices[READER_ENTRIES]

    bint tiles_can_shift(const Blocks*, const double*)
    void tile_dots(const Blocks*, int64_t, int, const double*, const double*, double*)
    void tile_add(const Blocks*, int64_t, int, const double*, bint, const double*, double*)
    void tile_count(const Blocks*, int64_t, int, uint32_t*)
    int reader_capacity(const Blocks*)
    void fill_reader(Reader*, const Blocks*, const int64_t*, int, int)


cdef inline void open_reader(Reader* reader) noexcept nogil:
    reader.start = reader.stop = 0


cdef inline Line read_line(
    Reader* reader, Lines lines, const int64_t* ids, int64_t k, int64_t stop
) noexcept nogil:
    """`line_at` for a loop over the sparse lines `ids[k]`, or `k` if null, with `k < stop`.

    Joined rows come as plain lines, which are quicker to read. Each lasts until the next call.
    """
    if lines.blocks != NULL and not reader.start <= k < reader.stop:
        _refill(reader, lines, ids, k, stop)
    return peek_line(reader, lines, ids, k)


cdef inline Line peek_line(
    const Reader* reader, Lines lines, const int64_t* ids, int64_t k
) noexcept nogil:
    """Any line of that loop, without an end to the one that was read last."""
    if lines.blocks == NULL or not reader.start <= k < reader.stop:
        return line_at(lines, k if ids == NULL else ids[k])
    cdef int64_t size = lines.blocks.n_slots, first = (k - reader.start) * size
    return Line(
        <const char*> &reader.values[first], <const char*> &reader.indices[first], size, 0,
        FLOAT64, INT32,
    )


cdef inline void _refill(
    Reader* reader, Lines lines, const int64_t* ids, int64_t start, int64_t stop
) noexcept nogil:
    cdef int64_t rows[2 * READER_ROWS]
    cdef int i, capacity = reader_capacity(lines.blocks)
    cdef int n = min(capacity, stop - start), n_listed = min(2 * capacity, stop - start)
    for i in range(n_listed):
        rows[i] = lines.first_row + (start + i if ids == NULL else ids[start + i])
    if n:
        fill_reader(reader, lines.blocks, rows, n, n_listed)
    reader.start, reader.stop = start, start + n
