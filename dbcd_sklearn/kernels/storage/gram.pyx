"""Weighted Gram matrices of chosen columns, without a copy of those columns."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, ssyrk

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    address,
    doubles,
    index_at,
    integers,
    line_at,
    or_default,
    parts_for,
    parts_of,
    value_at,
)
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, read_line
from dbcd_sklearn.kernels.runtime cimport Line, prefetch, small_gram, team


# Panels of more rows than this go to BLAS.
cdef int THIN = 128
# Sparse rows go through dense tiles if a sample of this many fills this share of the columns.
cdef int SAMPLED_ROWS = 32
cdef double WELL_FILLED = 0.3
# Products in float32 are summed over this many tiles, and those sums in float64.
cdef int SINGLE_TILES = 16
# What the threads' panels may take even if the data is small.
cdef int64_t SPARE_BYTES = 16_000_000


cdef struct Task:
    const int64_t* ids
    const double* shift
    const double* weights
    const double* direction
    int n_ids
    int n_known
    int stride
    int tile_rows
    bint by_rows
    bint consecutive
    bint single
    const uint8_t* wanted
    const int32_t* slot


def gram_panel(
    Lines lines, bint by_rows, ids, int n_known, shift, weights, direction, rows, int n_threads,
    bint single=False,
):
    """`(B.T * weights) @ B`, less its first `n_known` rows, summed over increasing `rows`.

    `B` is `[X[:, ids] - shift, direction]`, where the lines are the rows of `X` if `by_rows` and
    its columns otherwise. Sparse lines must be rows. Weights are not negative. None for `shift`
    is zeros, and for `weights` or `direction` ones. `single` allows products in float32, which
    halves the time of a whole, wide, dense matrix.
    """
    cdef int n_ids = len(ids), width = n_ids + 1, n_new = width - n_known
    cdef int stride = (width + 7) // 8 * 8
    cdef int64_t n_rows = len(rows), height = lines.n_lines if by_rows else lines.length
    cdef const int64_t* chosen = integers(rows, n_rows)
    cdef Task task = Task(
        integers(ids, n_ids), doubles(shift, n_ids), doubles(weights, height),
        doubles(direction, height), n_ids, n_known, stride,
        min(max(n_rows, 1), 48 if n_new <= THIN and by_rows else 256), by_rows, True,
        single and n_known == 0 and n_new > THIN, NULL, NULL,
    )
    cdef int64_t i, room = (task.tile_rows + 1) * stride
    if task.single:
        room += <int64_t> (task.tile_rows + width) * stride // 2
    for i in range(n_ids):
        task.consecutive &= task.ids[i] == task.ids[0] + i
    cdef double work = <double> n_rows * width * (1 + n_new / 16.0)
    cdef bint in_tiles = True
    if lines.index_bytes:
        wanted, slot = np.zeros(lines.length, np.uint8), np.empty(lines.length, np.int32)
        wanted[ids], slot[ids] = 1, np.arange(n_ids)
        task.wanted, task.slot = <uint8_t*> address(wanted), <int32_t*> address(slot)
        in_tiles = _filled(lines, task, chosen, n_rows) >= WELL_FILLED * width > 8
    if not in_tiles:
        room, work = 2 * (width + 16), 4.0 * lines.nnz * n_rows / max(height, 1)
    cdef int part, n_parts = parts_for(work / 16 if in_tiles else work, n_threads)
    # Each part has a panel of its own to zero and to add up.
    n_parts = min(n_parts, max(1, <int64_t> (work / (4.0 * n_new * width))))
    cdef int64_t size = <int64_t> (n_new + 4) * stride
    # Together they stay within a quarter of the data, however many threads there are.
    cdef int64_t data_bytes = lines.nnz * (lines.value_bytes + lines.index_bytes)
    n_parts = min(n_parts, max(2, max(SPARE_BYTES, data_bytes // 4) // (8 * (size + room))))
    panels, scratch = np.zeros((n_parts, n_new + 4, stride)), np.zeros((n_parts, room))
    cdef double* panel = doubles(panels, 0)
    cdef double* tiles = doubles(scratch, 0)
    cdef int n_team = team(n_threads if n_parts > 1 else 1)
    for part in prange(n_parts, nogil=True, num_threads=n_team, schedule="static"):
        if not in_tiles:
            _sparse_part(
                lines, task, chosen, n_rows * part // n_parts, n_rows * (part + 1) // n_parts,
                tiles + part * room, panel + part * size,
            )
        else:
            _dense_part(
                lines, task, chosen, n_rows * part // n_parts, n_rows * (part + 1) // n_parts,
                tiles + part * room, panel + part * size,
            )
    with nogil:
        for part in range(1, n_parts):
            for i in range(size):
                panel[i] += panel[part * size + i]
        _mirror(panel + n_known, n_new, stride, not in_tiles)
    return panels[0, :n_new, :width]


cdef double _filled(Lines lines, Task task, const int64_t* rows, int64_t n_rows) noexcept nogil:
    """How many of the wanted columns a sparse row stores, on average over a sample."""
    cdef int64_t i, k, count = 0, n = min(n_rows, SAMPLED_ROWS)
    cdef Line line
    for i in range(n):
        line = line_at(lines, rows[i * n_rows // n])
        for k in range(line.size):
            count += task.wanted[index_at(&line, k)]
    return count / max(<double> n, 1)


cdef void _mirror(double* square, int64_t n, int64_t stride, bint both_sides) noexcept nogil:
    """Fill in the upper triangle. With `both_sides`, it holds a part of the sums already."""
    cdef int64_t a, b, band, first
    for band in range((n + 15) // 16):
        first = 16 * band
        for b in range(min(first + 16, n)):
            for a in range(max(first, b + 1), min(first + 16, n)):
                if both_sides:
                    square[a * stride + b] += square[b * stride + a]
                square[b * stride + a] = square[a * stride + b]


cdef void _dense_part(
    Lines lines, Task task, const int64_t* rows, int64_t start, int64_t stop, double* tile,
    double* panel,
) noexcept nogil:
    cdef int n, apart, stride = task.stride, n_new = task.n_ids + 1 - task.n_known
    cdef double one = 1
    cdef double* new
    cdef float* scratch = <float*> (tile + task.tile_rows * stride)
    cdef int n_tiles = 0
    # Columns need not be turned into rows for BLAS.
    cdef bint turned = not task.by_rows
    cdef char* first = "NT"
    cdef char* second = first + 1
    if turned:
        first, second = second, first
    while start < stop:
        n = min(task.tile_rows, stop - start)
        if lines.index_bytes:
            _fill_from_sparse_rows(lines, task, rows + start, n, tile)
        elif task.by_rows:
            _fill_from_rows(lines, task, rows + start, n, stop - start, tile)
        else:
            _fill_from_columns(lines, task, rows + start, n, tile)
        start, apart = start + n, n if turned else stride
        if n_new <= THIN and not turned:
            small_gram(tile, n, task.n_known, task.n_ids + 1, stride, panel)
            continue
        if task.single:
            _add_single(
                tile, n, n_new, stride, first, apart, scratch, scratch + task.tile_rows * stride,
                n_tiles > 0, panel if start == stop or n_tiles == SINGLE_TILES - 1 else NULL,
            )
            n_tiles = (n_tiles + 1) % SINGLE_TILES
            continue
        # panel[:, n_known:] += new.T @ new, the lower triangle
        new = tile + task.n_known * (n if turned else 1)
        dsyrk("U", first, &n_new, &n, &one, new, &apart, &one, panel + task.n_known, &stride)
        if task.n_known:
            # panel[:, :n_known] += new.T @ known
            dgemm(
                first, second, &task.n_known, &n_new, &n, &one, tile, &apart, new, &apart,
                &one, panel, &stride,
            )


cdef void _add_single(
    const double* tile, int n, int width, int stride, char* layout, int apart, float* scratch,
    float* product, float kept, double* panel,
) noexcept nogil:
    """`product = kept * product + tile.T @ tile`, the lower triangle. `panel` gains it, if any."""
    cdef float one = 1
    cdef int64_t a, b
    for a in range(n * stride):
        scratch[a] = <float> tile[a]
    ssyrk("U", layout, &width, &n, &one, scratch, &apart, &kept, product, &stride)
    for a in range(0 if panel == NULL else width):
        for b in range(a + 1):
            panel[a * stride + b] += product[a * stride + b]


cdef void _fill_from_rows(
    Lines lines, Task task, const int64_t* rows, int n, int64_t n_left, double* tile
) noexcept nogil:
    cdef Line line
    cdef int64_t i, a, first = task.ids[0] if task.n_ids else 0
    cdef int size = lines.value_bytes
    cdef double root
    for i in range(n):
        if i + 4 < n_left and lines.uniform and lines.length * size <= 2048:
            line = line_at(lines, rows[i + 4])
            for a in range(lines.length * size // 64 + 1):
                prefetch(line.values + 64 * a)
        line = line_at(lines, rows[i])
        root = 1 if task.weights == NULL else sqrt(task.weights[rows[i]])
        if task.consecutive:
            lines.ops.widen(&line, first, task.n_ids, 0, task.shift, root, tile)
        else:
            for a in range(task.n_ids):
                tile[a] = root * (value_at(&line, task.ids[a]) - or_default(task.shift, a, 0))
        tile[task.n_ids] = root * or_default(task.direction, rows[i], 1)
        tile += task.stride


cdef void _fill_from_sparse_rows(
    Lines lines, Task task, const int64_t* rows, int n, double* tile
) noexcept nogil:
    cdef Line line
    cdef Reader reader
    cdef int64_t i, k, j
    cdef double root
    open_reader(&reader)
    memset(tile, 0, <int64_t> n * task.stride * sizeof(double))
    for i in range(n):
        line = read_line(&reader, lines, rows, i, n)
        root = sqrt(or_default(task.weights, rows[i], 1))
        for k in range(line.size):
            j = index_at(&line, k)
            if task.wanted[j]:
                j = task.slot[j]
                tile[j] = root * (value_at(&line, k) - or_default(task.shift, j, 0))
        tile[task.n_ids] = root * or_default(task.direction, rows[i], 1)
        tile += task.stride


cdef void _fill_from_columns(
    Lines lines, Task task, const int64_t* rows, int n, double* tile
) noexcept nogil:
    cdef Line line
    cdef int64_t i, a
    cdef double roots[256]
    for i in range(n):
        roots[i] = sqrt(or_default(task.weights, rows[i], 1))
        tile[task.n_ids * n + i] = roots[i] * or_default(task.direction, rows[i], 1)
    for a in range(task.n_ids):
        line = line_at(lines, task.ids[a])
        if rows[n - 1] - rows[0] == n - 1:
            lines.ops.widen(&line, rows[0], n, or_default(task.shift, a, 0), NULL, 1, tile)
        else:
            for i in range(n):
                tile[i] = value_at(&line, rows[i]) - or_default(task.shift, a, 0)
        for i in range(0 if task.weights == NULL else n):
            tile[i] *= roots[i]
        tile += n


cdef void _sparse_part(
    Lines lines, Task task, const int64_t* rows, int64_t start, int64_t stop, double* scratch,
    double* panel,
) noexcept nogil:
    cdef int64_t width = task.n_ids + 1, i, a, b, n, n_known, slot
    cdef double* values = scratch
    cdef int64_t* slots = <int64_t*> (scratch + width + 16)
    cdef double* out
    cdef double value
    cdef Line line
    cdef Reader reader
    open_reader(&reader)
    for i in range(start, stop):
        line = read_line(&reader, lines, rows, i, stop)
        n = lines.ops.select(&line, task.wanted, slots)
        n_known = 0
        for a in range(n):
            slot = task.slot[index_at(&line, slots[a])]
            value = value_at(&line, slots[a]) - or_default(task.shift, slot, 0)
            slots[a], values[a] = slot, value
            if slot < task.n_known:
                # Known columns come first, so that a new one pairs with all that precede it.
                slots[a], values[a] = slots[n_known], values[n_known]
                slots[n_known], values[n_known] = slot, value
                n_known += 1
        slots[n], values[n] = task.n_ids, or_default(task.direction, rows[i], 1)
        for a in range(n_known, n + 1):
            out = panel + (slots[a] - task.n_known) * task.stride
            value = values[a] * or_default(task.weights, rows[i], 1)
            for b in range(a + 1):
                out[slots[b]] += value * values[b]


def block_grams(Lines lines, starts, offsets, shift, weights, int n_threads):
    """`(B * weights) @ B.T` for the shifted lines `B` of each block, one after another.

    Block `b` has the lines from `starts[b]` and its matrix starts at `offsets[b]`. A block that
    is given no room is skipped.
    """
    cdef int64_t n_blocks = len(starts) - 1, block
    cdef const int64_t* first = integers(starts, n_blocks + 1)
    cdef const int64_t* place = integers(offsets, n_blocks + 1)
    cdef const double* shifts = doubles(shift, lines.n_lines)
    cdef const double* w = doubles(weights, lines.length)
    cdef int part, n_parts = parts_of(lines, n_threads)
    result, scratch = np.empty(place[n_blocks]), np.zeros((n_parts, lines.length))
    cdef double* out = doubles(result, 0)
    cdef double* vectors = doubles(scratch, 0)
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        for block in range(n_blocks * part // n_parts, n_blocks * (part + 1) // n_parts):
            if place[block + 1] > place[block]:
                _block_gram(
                    lines, first[block], first[block + 1] - first[block], shifts, w,
                    vectors + part * lines.length, out + place[block],
                )
    return result


cdef void _block_gram(
    Lines lines, int64_t first, int64_t n, const double* shifts, const double* weights,
    double* zeros, double* out,
) noexcept nogil:
    cdef Line line, other
    cdef int64_t a, b, k
    for a in range(n):
        line = line_at(lines, first + a)
        if weights == NULL:
            lines.ops.add(&line, or_default(shifts, first + a, 0), 1, zeros)
        else:
            lines.ops.add_weighted(&line, or_default(shifts, first + a, 0), 1, weights, zeros)
        for b in range(a + 1):
            other = line_at(lines, first + b)
            out[a * n + b] = lines.ops.dot(&other, or_default(shifts, first + b, 0), zeros)
            out[b * n + a] = out[a * n + b]
        for k in range(line.size):
            zeros[index_at(&line, k)] = 0


def triangle(const double[:, :] panel, dtype):
    """The cells up to the diagonal of a symmetric matrix's last rows, end to end."""
    cdef int64_t a, b, place = 0, n = panel.shape[0], first = panel.shape[1] - n + 1
    result = np.empty(n * first + n * (n - 1) // 2, dtype)
    cdef char* out = address(result)
    cdef bint single = result.itemsize == 4
    cdef const double* row
    _require_rows(panel)
    with nogil:
        for a in range(n):
            row = &panel[a, 0]
            for b in range((first + a) * single):
                (<float*> out)[place + b] = <float> row[b]
            memcpy(out + 8 * place * (not single), row, 8 * (first + a) * (not single))
            place += first + a
    return result


def from_triangle(cells, double[:, :] panel):
    """Undo `triangle`."""
    cdef int64_t a, b, place = 0, n = panel.shape[0], first = panel.shape[1] - n + 1
    if len(cells) != n * first + n * (n - 1) // 2:
        raise ValueError("The cells do not fill the panel.")
    cdef const char* source = address(cells)
    cdef bint single = cells.itemsize == 4
    cdef double* row
    _require_rows(panel)
    with nogil:
        for a in range(n):
            row = &panel[a, 0]
            for b in range((first + a) * single):
                row[b] = (<const float*> source)[place + b]
            memcpy(row, source + 8 * place * (not single), 8 * (first + a) * (not single))
            place += first + a
        if n:
            _mirror(&panel[0, first - 1], n, panel.strides[0] // 8, False)


cdef _require_rows(const double[:, :] panel):
    if panel.shape[0] > panel.shape[1] or (panel.shape[1] > 1 and panel.strides[1] != 8):
        raise ValueError("A panel has contiguous rows, and no more of them than columns.")
