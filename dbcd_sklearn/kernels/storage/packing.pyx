"""Copies that change how lines are laid out: across the grain, end to end, or renumbered."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    address,
    bytes_of,
    doubles,
    edge,
    index_at,
    integers,
    line_at,
    or_default,
    parts_for,
    set_index,
    set_value,
    slices_for,
    storage_of,
    value_at,
)
from dbcd_sklearn.kernels.storage.tiles cimport (
    TILE_ROWS,
    Packing,
    Reader,
    all_coded,
    open_reader,
    pack_codes,
    read_line,
    tile_count,
)
from dbcd_sklearn.kernels.runtime cimport Line, Storage, prefetch, team

# A value that is copied as it is, whatever its bits mean.
ctypedef fused bits_t:
    uint8_t
    uint32_t
    uint64_t


cdef enum:
    # Dense lines that are turned together, so that whole cache lines are written.
    STRIP = 16
    STRIP_OF_BYTES = 64


def index_type(int64_t length):
    return np.int32 if length < 2**31 else np.int64


def count_indices(Lines lines, int n_threads):
    """How often each index is stored in each part of `lines.split`, for `pack_sparse`."""
    cdef int part, n_parts = parts_for(lines.nnz, n_threads)
    n_parts = min(n_parts, max(1, lines.nnz // (lines.length + 1)))
    split = lines.split(n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    if lines.n_lines >= 2**32:
        raise ValueError("One process can hold fewer than 2**32 sparse rows or columns.")
    result = np.zeros((n_parts, lines.length), dtype=np.uint32)
    cdef uint32_t* counts = <uint32_t*> address(result)
    cdef int k, n = slices_for(lines.nnz)
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            _count_part(
                lines, edge(bounds, part, k, n), edge(bounds, part, k + 1, n),
                counts + part * lines.length,
            )
    return result


cdef void _count_part(Lines lines, int64_t start, int64_t stop, uint32_t* counts) noexcept nogil:
    cdef Line line
    cdef int64_t i
    while lines.blocks != NULL and start < stop:
        i = min(TILE_ROWS, stop - start)
        tile_count(lines.blocks, lines.first_row + start, i, counts)
        start += i
    for i in range(start, stop):
        line = line_at(lines, i)
        lines.ops.count(&line, counts)


def pack_sparse(Lines lines, ids, counts, dtype=None, index_dtype=None):
    """`(values, indices, indptr)` of `L[:, ids].T`, from one scan of the indices.

    Types that are given must hold each value and each index exactly.
    """
    cdef int part, n_parts = len(counts)
    cdef int64_t n_ids = len(ids)
    sizes = counts[:, ids].astype(np.int64)
    indptr = np.zeros(n_ids + 1, dtype=np.int64)
    np.cumsum(sizes.sum(axis=0), out=indptr[1:])
    # Where each part writes next in each packed line.
    cursors = np.ascontiguousarray(np.cumsum(sizes, axis=0) - sizes + indptr[:n_ids])
    values = np.empty(indptr[n_ids], dtype=lines.dtype if dtype is None else dtype)
    indices = np.empty(indptr[n_ids], dtype=index_dtype or index_type(lines.n_lines))
    wanted, slot = np.zeros(lines.length, np.uint8), np.empty(lines.length, np.int32)
    wanted[ids], slot[ids] = 1, np.arange(n_ids)
    cdef int64_t room = 2 * min(lines.length, n_ids) + 32
    cdef Packing packing = Packing(
        <uint8_t*> address(wanted), <int32_t*> address(slot),
        address(values), address(indices), storage_of(values.dtype), storage_of(indices.dtype),
        room // 2,
    )
    split, scratch = lines.split(n_parts), np.empty((n_parts, room), dtype=np.int64)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    cdef int64_t* cursor = integers(cursors, n_parts * n_ids)
    cdef int64_t* hits = integers(scratch, n_parts * room)
    cdef int k, n = slices_for(2.0 * lines.nnz)
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            _pack_part(
                lines, edge(bounds, part, k, n), edge(bounds, part, k + 1, n), packing,
                cursor + part * n_ids, hits + part * room,
            )
    return values, indices, indptr


cdef void _pack_part(
    Lines lines, int64_t start, int64_t stop, Packing to, int64_t* cursor, int64_t* hits
) noexcept nogil:
    cdef Line line
    cdef int64_t i, hit, n_hits, place
    cdef int64_t* places = hits + to.room
    cdef int value_bytes = bytes_of(to.value_type), index_bytes = bytes_of(to.index_type)
    cdef Reader reader
    while lines.blocks != NULL and all_coded(lines.blocks) and start < stop:
        # So many rows' codes stay in the second cache while each field takes its turn.
        i = min(16 * TILE_ROWS, stop - start)
        pack_codes(lines.blocks, lines.first_row + start, i, start, to, cursor)
        start += i
    open_reader(&reader)
    for i in range(start, stop):
        line = read_line(&reader, lines, NULL, i, stop)
        n_hits = lines.ops.select(&line, to.wanted, hits)
        # One loop for each level of look-up, so that their cache misses overlap.
        for hit in range(n_hits):
            places[hit] = to.slot[index_at(&line, hits[hit])]
        for hit in range(n_hits):
            place = cursor[places[hit]]
            cursor[places[hit]] = place + 1
            places[hit] = place
            prefetch(to.values + place * value_bytes + 32)
            prefetch(to.indices + place * index_bytes + 16)
        for hit in range(n_hits):
            place = places[hit]
            set_value(to.values, place, to.value_type, value_at(&line, hits[hit]))
            set_index(to.indices, place, to.index_type, i)


def pack_dense(Lines lines, ids, int n_threads):
    """`L[:, ids].T` as a new C-contiguous array."""
    cdef int64_t n_ids = len(ids)
    cdef const int64_t* chosen = integers(ids, n_ids)
    result = np.empty((n_ids, lines.n_lines), dtype=lines.dtype)
    cdef char* out = address(result)
    cdef int n_team = team(parts_for(0.25 * n_ids * lines.n_lines, n_threads))
    # Slices are whole packed lines, so that each touches only its share of the fresh pages.
    cdef int k, n = slices_for(4.0 * n_ids * lines.n_lines)
    cdef int64_t start, count, height = lines.n_lines
    cdef int64_t strip, size = STRIP_OF_BYTES if lines.value_bytes == 1 else STRIP
    for k in range(n):
        PyErr_CheckSignals()
        start = n_ids * k // n
        count = n_ids * (k + 1) // n - start
        for strip in prange(
            (height + size - 1) // size, nogil=True, num_threads=n_team, schedule="static"
        ):
            _pack_strip(
                lines, strip * size, min(size, height - strip * size), chosen + start, count,
                out + start * height * lines.value_bytes,
            )
    return result


cdef void _pack_strip(
    Lines lines, int64_t first, int64_t n, const int64_t* ids, int64_t n_ids, char* out
) noexcept nogil:
    cdef Line strip[STRIP_OF_BYTES]
    cdef int64_t i, slot, height = lines.n_lines
    for i in range(n):
        strip[i] = line_at(lines, first + i)
    if not lines.uniform or n % STRIP:
        for slot in range(n_ids):
            for i in range(n):
                set_value(
                    out, slot * height + first + i, lines.value_type, value_at(&strip[i], ids[slot])
                )
    elif lines.value_bytes == 1:
        for i in range(n // STRIP):
            _turn(strip + i * STRIP, ids, n_ids, <uint8_t*> out + first + i * STRIP, height)
    elif lines.value_bytes == 4:
        _turn(strip, ids, n_ids, <uint32_t*> out + first, height)
    else:
        _turn(strip, ids, n_ids, <uint64_t*> out + first, height)


cdef inline void _turn(
    const Line* strip, const int64_t* ids, int64_t n_ids, bits_t* out, int64_t height
) noexcept nogil:
    cdef int64_t i, slot, column, later
    for slot in range(n_ids):
        column, later = ids[slot], ids[min(slot + 3, n_ids - 1)]
        for i in range(STRIP):
            prefetch(<const bits_t*> strip[i].values + later)
            out[slot * height + i] = (<const bits_t*> strip[i].values)[column]


def flatten(Lines lines, index_dtype):
    """The values and the indices (none if dense) of all lines, end to end."""
    values = np.empty(lines.nnz, dtype=lines.dtype)
    indices = np.empty(lines.nnz if lines.index_bytes else 0, dtype=index_dtype)
    cdef char* to_values = address(values)
    cdef char* to_indices = address(indices)
    cdef int64_t i, k, place = 0
    cdef int size = lines.value_bytes
    cdef Storage value_type = lines.value_type, to_type = storage_of(indices.dtype)
    cdef Line line
    cdef Reader reader
    with nogil:
        open_reader(&reader)
        for i in range(lines.n_lines):
            line = read_line(&reader, lines, NULL, i, lines.n_lines)
            if line.value_type != value_type:
                for k in range(line.size):
                    set_value(to_values, place + k, value_type, value_at(&line, k))
            elif line.size:
                memcpy(to_values + place * size, line.values, line.size * size)
            for k in range(line.size if lines.index_bytes else 0):
                set_index(to_indices, place + k, to_type, index_at(&line, k))
            place += line.size
    return values, indices


def rounded(Lines lines, int n_threads):
    """Dense float64 lines as a float32 array; or None, if a value is too large for that."""
    if lines.index_bytes or not lines.uniform or lines.value_bytes != 8:
        raise ValueError("Only dense float64 lines can be rounded.")
    result = np.empty((lines.n_lines, lines.length), np.float32)
    cdef float* out = <float*> address(result)
    cdef int n_large = 0, n_team = team(parts_for(0.25 * lines.nnz, n_threads))
    cdef int64_t i
    for i in prange(lines.n_lines, nogil=True, num_threads=n_team, schedule="static"):
        n_large += _round(
            <const double*> line_at(lines, i).values, lines.length, out + i * lines.length
        )
    return None if n_large else result


cdef inline bint _round(const double* values, int64_t n, float* out) noexcept nogil:
    cdef int64_t k
    cdef int large = 0
    for k in range(n):
        out[k] = <float> values[k]
        large |= out[k] * out[k] > <float> 1e38
    return large


def compress(Lines lines, kept, int64_t room):
    """The values, indices and pointers of dense lines without their zeros; or None, if over `room`.

    Zeros stay at the indices where `kept` is not zero. Only the memory that is filled is touched.
    """
    cdef int64_t i, k, n = lines.length, place = 0, count
    values, indices = np.empty(room + n, lines.dtype), np.empty(room + n, np.int32)
    pointers, scratch = np.zeros(lines.n_lines + 1, np.int32), np.empty(n)
    cdef char* to_values = address(values)
    cdef int32_t* to_indices = <int32_t*> address(indices)
    cdef int32_t* ends = <int32_t*> address(pointers)
    cdef double* cells = doubles(scratch, n)
    cdef const double* stays = doubles(kept, n)
    cdef Line line
    with nogil:
        for i in range(lines.n_lines):
            line, count = line_at(lines, i), place
            lines.ops.widen(&line, 0, n, 0, NULL, 1, cells)
            for k in range(n):
                to_indices[count] = k
                count += (cells[k] != 0) | (or_default(stays, k, 0) != 0)
            for k in range(place, count):
                set_value(to_values, k, lines.value_type, cells[to_indices[k]])
            place = ends[i + 1] = count
            if place > room:
                break
    return None if place > room else (values[:place], indices[:place], pointers)


def renumber(Lines lines, new_index, int64_t length):
    """Sparse lines in which index `j` has become `new_index[j]`, which is below `length`.

    The values are not copied, unless the lines differ in storage.
    """
    if not lines.uniform:
        indptr = np.concatenate([[0], np.cumsum(lines.sizes())])
        lines = Lines.sparse(*flatten(lines, index_type(lines.length)), indptr, lines.length)
    cdef Lines result = lines.take(np.arange(lines.n_lines))
    indices = np.empty(lines.nnz, dtype=lines.index_dtype)
    cdef char* to = address(indices)
    cdef const int32_t[::1] renamed = new_index
    cdef Line* table = <Line*> result.table
    cdef Line line
    cdef int64_t i, k
    with nogil:
        for i in range(result.n_lines):
            line = table[i]
            for k in range(line.size):
                set_index(to, k, line.index_type, renamed[index_at(&line, k)])
            table[i].indices = to
            to += line.size * lines.index_bytes
    result.length, result.increasing = length, False
    result.owners += (indices,)
    return result
