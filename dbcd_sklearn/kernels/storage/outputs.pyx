"""Products of a matrix with several vectors, in one read of it.

`L` is the matrix whose rows are the lines. The vectors are the columns of a C-contiguous array
whose width is a multiple of four, or in float32 of eight. A shift is taken off the stored values,
and `squared` then squares them. Only dense lines can be shifted by index.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    address,
    doubles,
    edge,
    integers,
    line_at,
    or_default,
    parts_for,
    slices_for,
)
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, read_line
from dbcd_sklearn.kernels.runtime cimport Line, team

from dbcd_sklearn.kernels.runtime import has_avx512, vector_level


cdef extern from "curvature.h" nogil:
    ctypedef struct Curvature:
        int64_t width
        const float* shares
        int coupled
        const double* weights
        const float* constant

    ctypedef struct CurvatureLoops:
        void (*bend)(const Curvature*, int64_t, int, float*, float*) noexcept nogil
        void (*sparse_row)(
            const Curvature*, int64_t, const Line*, const Line*, float*, float*, float*
        ) noexcept nogil

    const CurvatureLoops portable_curvature, avx2_curvature


cdef enum:
    # A longer dense line is read in runs of this length, so that a tile stays in the second cache.
    LONGEST_RUN = 4096


cdef enum Kind:
    DOTS
    COMBINE
    HESSIAN


cdef struct Product:
    Kind kind
    const double* line_shift
    const double* index_shift
    bint squared
    # The outputs that are not padding, and the numbers in a row of them.
    int n_outputs, width
    const char* factor
    # For dense lines: the numbers in a row of transposed vectors, and in one of a tile.
    int64_t stride, run
    Curvature curvature


ctypedef void (*Run)(Lines, const Product*, int64_t, int64_t, char*, char*) noexcept nogil

cdef const Interleaved* chosen = &portable_interleaved
cdef const TileLoops* tile_loops = portable_tile_loops
cdef const CurvatureLoops* bending = &portable_curvature
if vector_level() == "avx2":
    chosen, bending = &avx2_interleaved, &avx2_curvature
    tile_loops = avx512_tile_loops if has_avx512() else avx2_tile_loops


cdef const Interleaved* interleaved() noexcept nogil:
    return chosen


cdef const TileLoops* single_tiles() noexcept nogil:
    return tile_loops + 1


cdef int64_t width_of(array) except -1:
    if array.ndim != 2 or array.shape[1] * array.itemsize % 32 or not array.shape[1]:
        raise ValueError("Interleaved vectors come in rows of 32 bytes.")
    return array.shape[1]


def dots(Lines lines, vectors, int n_threads, line_shift=None, index_shift=None, squared=False):
    """`L @ vectors`."""
    cdef Product task = _product(DOTS, lines, vectors, line_shift, index_shift, squared)
    doubles(vectors, lines.length * task.width)
    return _run(lines, &task, vectors, n_threads)


def combine(
    Lines lines, coefficients, int n_threads, line_shift=None, index_shift=None, squared=False
):
    """`L.T @ coefficients`. A sparse line whose coefficients are all zero is not read."""
    cdef Product task = _product(COMBINE, lines, coefficients, line_shift, index_shift, squared)
    doubles(coefficients, lines.n_lines * task.width)
    return _run(lines, &task, coefficients, n_threads)[: lines.length]


def hessian_product(
    Lines rows, vectors, int n_outputs, shift, weights, shares, bint coupled, int n_threads
):
    """`B.T @ H @ B @ vectors` in float32, where `B` is `L` less `shift`, and a column of ones.

    A row's part of `H` is its weight times `diag(shares)`, less the outer product of its shares if
    `coupled`. No weights or shares are all ones. Vectors from `n_outputs` on must be zero.
    """
    cdef Product task = _product(HESSIAN, rows, vectors, None, shift, False)
    cdef const float* v = _floats(vectors, (rows.length + 1, task.width))
    task.n_outputs, task.curvature = n_outputs, Curvature(
        task.width, _floats(shares, (rows.n_lines, task.width)), coupled and shares is not None,
        doubles(weights, rows.n_lines), v + rows.length * task.width,
    )
    return _run(rows, &task, vectors, n_threads)


cdef const float* _floats(array, tuple shape) except? NULL:
    if array is not None and (array.dtype != np.float32 or array.shape != shape):
        raise ValueError(f"The kernel needs a float32 array of shape {shape}.")
    if array is None:
        return NULL
    return <const float*> address(array)


cdef Product _product(
    Kind kind, Lines lines, factor, line_shift, index_shift, bint squared
) except *:
    if index_shift is not None and lines.index_bytes:
        raise ValueError("Sparse lines cannot be shifted by index.")
    cdef Product task
    task.kind, task.squared = kind, squared
    task.n_outputs = task.width = width_of(factor)
    task.line_shift = doubles(line_shift, lines.n_lines)
    task.index_shift = doubles(index_shift, lines.length)
    # An odd number of cache lines keeps the rows of a tile out of each other's sets.
    task.stride = (lines.length // ALIGN + 1 | 1) * ALIGN
    task.run = task.stride if kind == HESSIAN else min(task.stride, LONGEST_RUN + ALIGN)
    return task


cpdef aligned(shape, dtype):
    """Zeros that start a cache line."""
    size, spare = np.prod(shape), 64 // np.dtype(dtype).itemsize
    cells = np.zeros(size + spare, dtype)
    return cells[-<size_t> address(cells) % 64 // cells.itemsize :][:size].reshape(shape)


cdef _run(Lines lines, Product* task, factor, int n_threads):
    """The result. Unless it is by line, a row of sums over the lines follows it."""
    cdef bint dense = not lines.index_bytes, by_line = task.kind == DOTS
    cdef int part, n_parts = parts_for(lines.nnz * (task.width / 16.0), n_threads)
    # Each part has a result of its own, which must cost less than its share of the product.
    if not by_line and 4 * n_parts * lines.length > lines.nnz:
        n_parts = 1
    cdef bint in_cells = task.kind == HESSIAN and not dense
    shape = [task.width, task.stride] if dense else [lines.length + 1, task.width * (1 + in_cells)]
    if dense and task.kind != COMBINE:
        turned = aligned(shape, factor.dtype)
        turned[:, : lines.length] = factor[: lines.length].T
        factor = turned
    task.factor = address(factor)
    parts = aligned([1, lines.n_lines, task.width] if by_line else [n_parts, *shape], factor.dtype)
    rooms = aligned((n_parts, TILE_LINES * (2 * task.width + dense * task.run)), factor.dtype)
    split = lines.split(n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    cdef char* out = address(parts)
    cdef char* room = address(rooms)
    cdef int64_t size = 0 if by_line else parts.strides[0], room_size = rooms.strides[0]
    cdef int k, n = slices_for(lines.nnz * (task.width / (32.0 if dense else 8.0)))
    cdef Run run = _run_dense if dense else _run_cells if in_cells else _run_sparse
    result = None
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            run(
                lines, task, edge(bounds, part, k, n), edge(bounds, part, k + 1, n),
                room + part * room_size, out + part * size,
            )
        # Sums in float32 start again with each slice, or small terms would be lost.
        if k == n - 1 or task.kind == HESSIAN:
            cells = parts.reshape(n_parts, -1, task.width) if in_cells else None
            for sums in cells[:, : lines.length + 1] if in_cells else parts:
                if result is None:
                    result = sums if k == n - 1 else sums.copy()
                else:
                    result += sums
    return result[:, : lines.length + 1].T.copy() if dense and not by_line else result


cdef void _run_sparse(
    Lines lines, const Product* task, int64_t start, int64_t stop, char* room, char* result
) noexcept nogil:
    cdef int64_t i, k, width = task.width
    cdef const double* factor = <const double*> task.factor
    cdef double* out = <double*> result
    cdef Reading line
    cdef Reader reader
    open_reader(&reader)
    for i in range(start, stop):
        line.line = read_line(&reader, lines, NULL, i, stop)
        line.shift, line.squared = or_default(task.line_shift, i, 0), task.squared
        if task.kind == DOTS:
            chosen.gather(&line, factor, width, out + i * width)
        else:
            for k in range(width):
                if factor[i * width + k] != 0:
                    chosen.scatter(&line, factor + i * width, NULL, NULL, width, out)
                    break


cdef void _run_cells(
    Lines lines, const Product* task, int64_t start, int64_t stop, char* room, char* cells
) noexcept nogil:
    """The sums end up side by side, at the start of `cells`."""
    cdef int64_t i, row = task.width * sizeof(float)
    cdef Line line, following
    cdef Reader reader
    for i in range(lines.length + 1):
        _copy(cells + 2 * i * row, task.factor + i * row, row)
        _copy(cells + (2 * i + 1) * row, room + row, row)
    open_reader(&reader)
    following.size = 0
    for i in range(start, stop):
        line = read_line(&reader, lines, NULL, i, stop)
        if lines.uniform:
            following = line_at(lines, min(i + 1, stop - 1))
        bending.sparse_row(
            &task.curvature, i, &line, &following, <float*> room,
            <float*> (cells + (2 * lines.length + 1) * row), <float*> cells,
        )
    for i in range(lines.length + 1):
        _copy(cells + i * row, cells + (2 * i + 1) * row, row)


cdef inline void _copy(char* to, const char* source, int64_t n_bytes) noexcept nogil:
    cdef int64_t k
    for k in range(0, n_bytes, 32):
        memcpy(to + k, source + k, 32)


cdef void _run_dense(
    Lines lines, const Product* task, int64_t start, int64_t stop, char* room, char* out
) noexcept nogil:
    cdef bint single = task.kind == HESSIAN
    cdef const TileLoops* loops = tile_loops + single
    cdef int64_t i, at, size = 4 if single else 8, row = task.width * size
    cdef char* u = room
    cdef float* total = <float*> (room + TILE_LINES * row)
    cdef Tile tile
    tile.ops, tile.index_shift, tile.squared = lines.ops, task.index_shift, task.squared
    tile.cells, tile.stride = room + 2 * TILE_LINES * row, task.run
    memset(total, 0, row)
    memset(out, 0, single * task.stride * row)
    while start < stop:
        tile.n_lines, tile.first = min(<int64_t> TILE_LINES, stop - start), 0
        tile.line_shift = NULL if task.line_shift == NULL else task.line_shift + start
        for i in range(tile.n_lines):
            tile.lines[i] = line_at(lines, start + i)
        tile.ahead = tile.end = NULL
        if lines.table == NULL and task.run == task.stride and start + 2 * TILE_LINES <= stop:
            tile.ahead = <char*> line_at(lines, start + TILE_LINES).values
            tile.end = tile.ahead + TILE_LINES * lines.length * lines.value_bytes
        memset(u, 0, TILE_LINES * row)
        if task.kind == COMBINE:
            memcpy(u, task.factor + start * row, tile.n_lines * row)
        while tile.first < lines.length:
            tile.length, at = lines.length - tile.first, tile.first * size
            if tile.length > task.run:
                tile.length = LONGEST_RUN
            loops.fill(&tile)
            if task.kind != COMBINE:
                loops.dots(&tile, task.factor + at, task.stride, task.n_outputs, u, task.width)
            if single:
                bending.bend(&task.curvature, start, tile.n_lines, <float*> u, total)
            if task.kind != DOTS:
                loops.combine(&tile, out + at, task.stride, task.n_outputs, u, task.width)
            tile.first += tile.length
        if task.kind == DOTS:
            memcpy(out + start * row, u, tile.n_lines * row)
        start += tile.n_lines
    for i in range(task.width * single):
        (<float*> out)[i * task.stride + lines.length] = total[i]
