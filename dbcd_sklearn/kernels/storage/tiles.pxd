"""Joined rows, many at a time; see tiles.h."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, line_at
from dbcd_sklearn.kernels.runtime cimport FLOAT64, INT32, JOINED, Blocks, Line, Storage


cdef extern from "tiles.h" nogil:
    enum:
        TILE_ROWS
        READER_ENTRIES
        READER_ROWS

    ctypedef struct Reader:
        int64_t start, stop
        const Blocks* source
        int32_t firsts[READER_ROWS + 1]
        double values[READER_ENTRIES]
        int32_t indices[READER_ENTRIES]

    ctypedef struct Packing:
        const uint8_t* wanted
        const int32_t* slot
        char* values
        char* indices
        Storage value_type, index_type
        int64_t room

    bint all_coded(const Blocks*)
    void pack_codes(const Blocks*, int64_t, int64_t, int64_t, Packing, int64_t*)
    bint tiles_can_shift(const Blocks*, const double*)
    void tile_dots(const Blocks*, int64_t, int, const double*, const double*, double*)
    void tile_add(const Blocks*, int64_t, int, const double*, bint, const double*, double*)
    void tile_count(const Blocks*, int64_t, int, uint32_t*)
    void fill_reader(Reader*, const Blocks*, const int64_t*, int)


cdef inline void open_reader(Reader* reader) noexcept nogil:
    reader.start, reader.stop, reader.source = 0, 0, NULL


cdef inline Line read_line(
    Reader* reader, Lines lines, const int64_t* ids, int64_t k, int64_t stop
) noexcept nogil:
    """`line_at` for a loop over the sparse lines `ids[k]`, or `k` if null, with `k < stop`.

    Joined rows come as plain lines, which are quicker to read. Each lasts until the next call.
    """
    if not lines.uniform and not reader.start <= k < reader.stop:
        _refill(reader, lines, ids, k, stop)
    return peek_line(reader, lines, ids, k)


cdef inline Line peek_line(
    const Reader* reader, Lines lines, const int64_t* ids, int64_t k
) noexcept nogil:
    """Any line of that loop, without an end to the one that was read last."""
    if not reader.start <= k < reader.stop:
        return line_at(lines, k if ids == NULL else ids[k])
    cdef int64_t first = reader.firsts[k - reader.start]
    return Line(
        <const char*> &reader.values[first], <const char*> &reader.indices[first],
        reader.firsts[k - reader.start + 1] - first, 0, FLOAT64, INT32,
    )


cdef inline void _refill(
    Reader* reader, Lines lines, const int64_t* ids, int64_t start, int64_t stop
) noexcept nogil:
    cdef int64_t rows[2 * READER_ROWS]
    cdef int n = 0, n_listed = min(2 * READER_ROWS, stop - start)
    cdef const Line* listed
    cdef const Blocks* source = lines.blocks
    cdef int64_t i
    while n < n_listed:
        i = start + n if ids == NULL else ids[start + n]
        if lines.blocks != NULL:
            rows[n] = lines.first_row + i
        else:
            # A list may hold other lines too, so the run ends at the first of those.
            listed = lines.table + i
            if listed.value_type != JOINED or (n and <const Blocks*> listed.values != source):
                break
            rows[n], source = listed.row, <const Blocks*> listed.values
        n += 1
    reader.start = reader.stop = start
    if n:
        fill_reader(reader, source, rows, n)
