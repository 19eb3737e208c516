"""Products of a matrix with several vectors, in one read of it.

`L` is the matrix whose rows are the lines. The vectors are the columns of a C-contiguous array
whose width is a multiple of four. A shift is taken off the stored values, and `squared` then
squares them. Only dense lines can be shifted by index.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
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

from dbcd_sklearn.kernels.runtime import vector_level


cdef enum:
    # Dense lines go to BLAS in tiles, which stay in the second cache.
    TILE_LINES = 48
    TILE_LENGTH = 512


cdef struct Product:
    const double* line_shift
    const double* index_shift
    const double* factor
    int width
    bint squared


cdef const Interleaved* chosen = &portable_interleaved
if vector_level() == "avx2":
    chosen = &avx2_interleaved


cdef const Interleaved* interleaved() noexcept nogil:
    return chosen


cdef int64_t width_of(array) except -1:
    if array.ndim != 2 or array.shape[1] % 4 or not array.shape[1]:
        raise ValueError("Interleaved vectors come in fours.")
    return array.shape[1]


cdef Product _product(
    Lines lines, factor, int64_t n_rows, line_shift, index_shift, bint squared
) except *:
    if index_shift is not None and lines.index_bytes:
        raise ValueError("Sparse lines cannot be shifted by index.")
    cdef int width = width_of(factor)
    return Product(
        doubles(line_shift, lines.n_lines), doubles(index_shift, lines.length),
        doubles(factor, n_rows * width), width, squared,
    )


def dots(Lines lines, vectors, int n_threads, line_shift=None, index_shift=None, squared=False):
    """`L @ vectors`."""
    cdef Product task = _product(lines, vectors, lines.length, line_shift, index_shift, squared)
    cdef int part, n_parts = parts_for(lines.nnz * (task.width / 16.0), n_threads)
    result = (np.empty if lines.index_bytes else np.zeros)((lines.n_lines, task.width))
    split, tiles = lines.split(n_parts), _tiles(lines, n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    cdef double* out = doubles(result, 0)
    cdef double* room = doubles(tiles, 0)
    cdef int k, n = slices_for(lines.nnz * (task.width / 2.0))
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            _run(
                lines, &task, edge(bounds, part, k, n), edge(bounds, part, k + 1, n), room, part,
                False, out,
            )
    return result


def combine(
    Lines lines, coefficients, int n_threads, line_shift=None, index_shift=None, squared=False
):
    """`L.T @ coefficients`. A sparse line whose coefficients are all zero is not read."""
    cdef Product task = _product(
        lines, coefficients, lines.n_lines, line_shift, index_shift, squared
    )
    cdef int part, n_parts = parts_for(lines.nnz * (task.width / 16.0), n_threads)
    # Each part has a result of its own, which must cost less than its share of the product.
    if 4 * n_parts * lines.length > lines.nnz:
        n_parts = 1
    results = np.zeros((n_parts, lines.length, task.width))
    split, tiles = lines.split(n_parts), _tiles(lines, n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    cdef double* out = doubles(results, 0)
    cdef double* room = doubles(tiles, 0)
    cdef int64_t size = lines.length * task.width
    cdef int k, n = slices_for(lines.nnz * (task.width / 2.0))
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            _run(
                lines, &task, edge(bounds, part, k, n), edge(bounds, part, k + 1, n), room, part,
                True, out + part * size,
            )
    return results[0] if n_parts == 1 else results.sum(axis=0)


def there_and_back(Lines lines, vectors, factors, int n_threads, line_shift=None):
    """`L.T @ (factors[:, None] * (L @ vectors))`, with nothing stored for each line."""
    cdef Product task = _product(lines, vectors, lines.length, line_shift, None, False)
    cdef int part, n_parts = parts_for(lines.nnz * (task.width / 8.0), n_threads)
    if 4 * n_parts * lines.length > lines.nnz:
        n_parts = 1
    results = np.zeros((n_parts, lines.length, task.width))
    middles = np.empty((n_parts, TILE_LINES, task.width))
    split, tiles = lines.split(n_parts), _tiles(lines, n_parts)
    cdef const int64_t* bounds = integers(split, n_parts + 1)
    cdef const double* factor = doubles(factors, lines.n_lines)
    cdef double* out = doubles(results, 0)
    cdef double* middle = doubles(middles, 0)
    cdef double* room = doubles(tiles, 0)
    cdef int k, n = slices_for(lines.nnz * <double> task.width)
    for k in range(n):
        PyErr_CheckSignals()
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            _run_both(
                lines, task, edge(bounds, part, k, n), edge(bounds, part, k + 1, n), room, part,
                factor, middle + part * TILE_LINES * task.width,
                out + part * lines.length * task.width,
            )
    return results[0] if n_parts == 1 else results.sum(axis=0)


cdef void _run_both(
    Lines lines, Product task, int64_t start, int64_t stop, double* room, int part,
    const double* factor, double* middle, double* out,
) noexcept nogil:
    cdef Product back = task
    cdef int64_t i, k, end, width = task.width
    while start < stop:
        end = min(start + TILE_LINES, stop)
        # `_run` counts the rows of a product from line zero.
        back.factor = middle - start * width
        memset(middle, 0, (end - start) * width * sizeof(double))
        _run(lines, &task, start, end, room, part, False, middle - start * width)
        for i in range(end - start):
            for k in range(width):
                middle[i * width + k] *= factor[start + i]
        _run(lines, &back, start, end, room, part, True, out)
        start = end


cdef _tiles(Lines lines, int n_parts):
    return np.empty(0 if lines.index_bytes else n_parts * TILE_LINES * TILE_LENGTH)


cdef void _run(
    Lines lines, const Product* task, int64_t start, int64_t stop, double* room, int part,
    bint across, double* out,
) noexcept nogil:
    cdef int64_t i, k, width = task.width
    cdef Reading line
    cdef Reader reader
    if not lines.index_bytes:
        _run_dense(lines, task, start, stop, room + part * TILE_LINES * TILE_LENGTH, across, out)
        return
    open_reader(&reader)
    for i in range(start, stop):
        line.line = read_line(&reader, lines, NULL, i, stop)
        line.shift, line.squared = or_default(task.line_shift, i, 0), task.squared
        if not across:
            chosen.gather(&line, task.factor, width, out + i * width)
            continue
        for k in range(width):
            if task.factor[i * width + k] != 0:
                chosen.scatter(&line, task.factor + i * width, NULL, NULL, width, out)
                break


cdef void _run_dense(
    Lines lines, const Product* task, int64_t start, int64_t stop, double* tile, bint across,
    double* out,
) noexcept nogil:
    cdef int64_t first, i
    cdef int height, length, width = task.width
    cdef double one = 1
    cdef double* factor = <double*> task.factor
    while start < stop:
        height, first = min(TILE_LINES, stop - start), 0
        while first < lines.length:
            length = min(TILE_LENGTH, lines.length - first)
            for i in range(height):
                _read(lines, task, start + i, first, length, tile + i * length)
            # BLAS sees each of these matrices transposed.
            if across:
                dgemm(
                    "N", "T", &width, &length, &height, &one, factor + start * width, &width,
                    tile, &length, &one, out + first * width, &width,
                )
            else:
                dgemm(
                    "N", "N", &width, &height, &length, &one, factor + first * width, &width,
                    tile, &length, &one, out + start * width, &width,
                )
            first += length
        start += height


cdef inline void _read(
    Lines lines, const Product* task, int64_t i, int64_t first, int length, double* out
) noexcept nogil:
    cdef Line line = line_at(lines, i)
    cdef const double* shifts = task.index_shift
    cdef int k
    if shifts != NULL:
        shifts += first
    lines.ops.widen(&line, first, length, or_default(task.line_shift, i, 0), shifts, 1, out)
    for k in range(length if task.squared else 0):
        out[k] *= out[k]
