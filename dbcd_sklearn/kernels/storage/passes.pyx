"""Threaded passes over all lines. In the comments `L` is the matrix whose rows are the lines."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memset

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    address,
    doubles,
    edge,
    fetch_cells,
    index_at,
    integers,
    line_at,
    or_default,
    parts_of,
    slices_for,
    value_at,
)
from dbcd_sklearn.kernels.storage.tiles cimport TILE_ROWS, tile_add, tile_dots, tiles_can_shift
from dbcd_sklearn.kernels.runtime cimport (
    NOT_FINITE,
    OUT_OF_RANGE,
    UNSORTED,
    Line,
    team,
)


cdef enum Sum:
    DOT
    DOT_LESS
    SQUARE


def dots(Lines lines, vector, int n_threads, shift=None):
    """`L @ vector`, with `shift[i]` taken off the stored values of line `i`."""
    return _per_line(lines, vector, n_threads, shift, DOT)


def dots_less(Lines lines, vector, int n_threads, shift):
    """`L @ vector`, with `shift[j]` taken off the stored values at index `j`."""
    return _per_line(lines, vector, n_threads, shift, DOT if shift is None else DOT_LESS)


def squares(Lines lines, weights, int n_threads, shift=None):
    """`L**2 @ weights`, with `shift` as in `dots`. No weights are all ones."""
    return _per_line(lines, weights, n_threads, shift, SQUARE)


cdef _per_line(Lines lines, vector, int n_threads, shift, Sum kind):
    result = np.empty(lines.n_lines)
    cdef double* out = doubles(result, lines.n_lines)
    cdef const double* v = doubles(vector, lines.length)
    cdef const double* shifts = doubles(shift, lines.length if kind == DOT_LESS else lines.n_lines)
    cdef int part, n_parts = parts_of(lines, n_threads)
    split = lines.split(n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    cdef int k, n = slices_for(lines.nnz)
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            _per_line_part(
                lines, edge(bounds, part, k, n), edge(bounds, part, k + 1, n), v, shifts, kind, out
            )
    return result


cdef inline bint _in_tiles(Lines lines, const double* shifts, bint by_index) noexcept nogil:
    """Whether these are joined rows that can be read a tile at a time."""
    if lines.blocks == NULL or not (by_index or shifts == NULL):
        return False
    return tiles_can_shift(lines.blocks, shifts)


cdef void _per_line_part(
    Lines lines, int64_t start, int64_t stop, const double* v, const double* shifts,
    Sum kind, double* out,
) noexcept nogil:
    cdef Line line
    cdef int64_t i
    if kind != SQUARE and _in_tiles(lines, shifts, kind == DOT_LESS):
        while start < stop:
            i = min(TILE_ROWS, stop - start)
            tile_dots(lines.blocks, lines.first_row + start, i, shifts, v, out + start)
            start += i
    for i in range(start, stop):
        line = line_at(lines, i)
        if v != NULL:
            fetch_cells(lines, i, v, sizeof(double))
        if kind == DOT_LESS:
            out[i] = lines.ops.dot_less(&line, shifts, v)
        elif kind == SQUARE:
            out[i] = lines.ops.square(&line, or_default(shifts, i, 0), v)
        else:
            out[i] = lines.ops.dot(&line, or_default(shifts, i, 0), v)


def combine(Lines lines, coefficients, int n_threads, shift=None):
    """`coefficients @ L`, with `shift` as in `dots`. Lines with a zero coefficient are not read."""
    return _across_lines(lines, coefficients, n_threads, shift, 0)


def combine_powers(Lines lines, coefficients, int power, int n_threads, shift=None):
    """`coefficients @ L**power` for a power of 1 or 2; `shift[j]` is taken off index `j`."""
    return _across_lines(lines, coefficients, n_threads, shift, power)


def hessian_product(Lines rows, vector, double constant, weights, int n_threads):
    """`image @ L` and `image.sum()`, for `image = weights * (L @ vector + constant)`, in one read.

    No weights are all ones.
    """
    sums = _across_lines(rows, weights, n_threads, None, 1, doubles(vector, rows.length), constant)
    return sums[: rows.length], float(sums[rows.length])


cdef _across_lines(
    Lines lines, coefficients, int n_threads, shift, int power, const double* v=NULL,
    double constant=0,
):
    cdef int64_t j, other, length = lines.length + (v != NULL)
    cdef const double* c = doubles(coefficients, lines.n_lines)
    cdef const double* shifts = doubles(shift, length if power else lines.n_lines)
    cdef int part, n_parts = parts_of(lines, n_threads)
    # Each part sums into a vector of its own, so many parts must not outweigh the data.
    n_parts = min(n_parts, max(1, lines.nnz // (length + 1)))
    split = lines.split(n_parts, coefficients if v == NULL else None)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    # The padding keeps short vectors off each other's cache lines.
    cdef int64_t stride = length + 32
    result = np.empty(length)
    scratch = np.empty((n_parts - 1) * stride + 32 if n_parts > 1 else 0)
    cdef double* out = doubles(result, length)
    cdef double* others = doubles(scratch, 0)
    cdef int n_team = team(n_threads if n_parts > 1 else 1)
    cdef int k, n = slices_for(lines.nnz)
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=n_team, schedule="static"):
            _across_part(
                lines, edge(bounds, part, k, n), edge(bounds, part, k + 1, n), c, shifts, power,
                v, constant, out if part == 0 else others + 32 + (part - 1) * stride, k == 0,
            )
    if n_parts > 1:
        for part in prange(n_parts, nogil=True, num_threads=n_team, schedule="static"):
            for other in range(n_parts - 1):
                for j in range(length * part // n_parts, length * (part + 1) // n_parts):
                    out[j] += others[32 + other * stride + j]
    return result


cdef void _across_part(
    Lines lines, int64_t start, int64_t stop, const double* c, const double* shifts, int power,
    const double* v, double constant, double* out, bint first,
) noexcept nogil:
    """With `v`, a coefficient is multiplied by `line @ v + constant`, and their sum ends `out`."""
    cdef double factors[TILE_ROWS]
    cdef double factor, total = 0
    cdef Line line
    cdef int64_t i, n
    if first:
        memset(out, 0, (lines.length + (v != NULL)) * sizeof(double))
    cdef bint tiled = _in_tiles(lines, shifts, power != 0)
    while tiled and start < stop:
        n = min(TILE_ROWS, stop - start)
        if v != NULL:
            tile_dots(lines.blocks, lines.first_row + start, n, NULL, v, factors)
            for i in range(n):
                factor = or_default(c, start + i, 1)
                factors[i] = (factors[i] + constant) * factor if factor != 0 else 0
                total += factors[i]
        tile_add(
            lines.blocks, lines.first_row + start, n, shifts, power == 2,
            c + start if v == NULL else <const double*> factors, out,
        )
        start += n
    for i in range(start, stop):
        factor = or_default(c, i, 1)
        if factor == 0:
            continue
        line = line_at(lines, i)
        fetch_cells(lines, i, out, sizeof(double))
        if v != NULL:
            fetch_cells(lines, i, v, sizeof(double))
            factor *= lines.ops.dot(&line, 0, v) + constant
            total += factor
        if power == 2:
            lines.ops.add_squares(&line, shifts, factor, out)
        elif power and shifts != NULL:
            lines.ops.add_less(&line, shifts, factor, out)
        else:
            lines.ops.add(&line, or_default(shifts, i, 0), factor, out)
    if v != NULL:
        out[lines.length] += total


def inspect(Lines lines, int n_threads):
    """Whether the values are finite, the indices in range, and each line's indices increasing."""
    cdef int part, n_parts = parts_of(lines, n_threads), flags = 0
    split = lines.split(n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        flags |= _inspect_part(lines, bounds[part], bounds[part + 1])
    return not flags & NOT_FINITE, not flags & OUT_OF_RANGE, not flags & UNSORTED


cdef int _inspect_part(Lines lines, int64_t start, int64_t stop) noexcept nogil:
    cdef Line line
    cdef int64_t i
    cdef int flags = 0
    if start < stop and not lines.index_bytes and lines.step == lines.length:
        line = line_at(lines, start)
        line.size *= stop - start
        return lines.ops.inspect(&line, lines.length)
    for i in range(start, stop):
        line = line_at(lines, i)
        flags |= lines.ops.inspect(&line, lines.length)
    return flags


def has_duplicates(Lines lines, int n_threads):
    """Whether any line stores an index twice."""
    cdef int part, n_parts = parts_of(lines, n_threads), found = 0
    split = lines.split(n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    stamps = np.zeros((n_parts, lines.length), dtype=np.uint8)
    cdef uint8_t* seen = <uint8_t*> address(stamps)
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        found |= _duplicates_part(lines, bounds[part], bounds[part + 1], seen + part * lines.length)
    return bool(found)


cdef bint _duplicates_part(Lines lines, int64_t start, int64_t stop, uint8_t* seen) noexcept nogil:
    cdef Line line
    cdef int64_t i, j, k
    cdef uint8_t found = 0
    for i in range(start, stop):
        line = line_at(lines, i)
        for k in range(line.size):
            j = index_at(&line, k)
            found |= seen[j]
            seen[j] = 1
        for k in range(line.size):
            seen[index_at(&line, k)] = 0
    return found


def count_blocks(Lines lines, starts, shift=None):
    """For each index, how many blocks have a non-zero there, with `shift` as in `dots`.

    Block `b` starts at line `starts[b]`.
    """
    cdef const double* shifts = doubles(shift, lines.n_lines)
    cdef int64_t n_blocks = len(starts) - 1, block, i, j, k
    cdef const int64_t* first = integers(starts, n_blocks + 1)
    result, latest = np.zeros(lines.length, np.int64), np.full(lines.length, -1, np.int64)
    cdef int64_t* counts = integers(result, lines.length)
    cdef int64_t* last_block = integers(latest, lines.length)
    cdef Line line
    with nogil:
        for block in range(n_blocks):
            for i in range(first[block], first[block + 1]):
                line = line_at(lines, i)
                for k in range(line.size):
                    j = index_at(&line, k)
                    if last_block[j] == block:
                        continue
                    if value_at(&line, k) != or_default(shifts, i, 0):
                        last_block[j] = block
                        counts[j] += 1
    return result
