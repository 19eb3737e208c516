/* The loops of dense_outputs.h for one vector level. The includer defines LEVEL, TARGET, the BYTES
 * of a vector, and how many outputs the registers hold AT_ONCE. This file includes itself for each
 * precision.
 */
#ifndef REAL

#define REAL double
#define NAME(name) LEVEL(double_##name)
#include "dense_outputs_level.h"
#define REAL float
#define NAME(name) LEVEL(float_##name)
#include "dense_outputs_level.h"

static const TileLoops LEVEL(tile_loops)[2] = {
    {LEVEL(double_fill), LEVEL(double_dots), LEVEL(double_combine)},
    {LEVEL(float_fill), LEVEL(float_dots), LEVEL(float_combine)},
};
#undef LEVEL
#undef TARGET
#undef BYTES
#undef AT_ONCE

#else

typedef REAL NAME(Vector) __attribute__((vector_size(BYTES), aligned(4), may_alias));
typedef REAL NAME(Part) __attribute__((vector_size(16)));
#define LANES ((int) (BYTES / sizeof(REAL)))
#define VECTOR(address) (*(NAME(Vector) *) (address))
#define FETCH \
    if (ahead < end) __builtin_prefetch(ahead, 0, 2), __builtin_prefetch(ahead + 64, 0, 2), ahead += 128
/* Calls `block` for each four lines and each few outputs, with a count that the compiler knows. */
#define BY_BLOCKS(block)                                                                     \
    for (int k = 0, count; k < n; k += count) {                                              \
        count = (n - k + (n - k - 1) / AT_ONCE) / (1 + (n - k - 1) / AT_ONCE);               \
        for (int i = 0; i < tile->n_lines; i += 4) {                                         \
            const REAL *x = (const REAL *) tile->cells + i * tile->stride;                   \
            REAL *vectors = (REAL *) v + k * v_stride, *sums = (REAL *) u + i * width + k;   \
            if (count == 1) block(tile, x, vectors, v_stride, 1, sums, width);               \
            else if (count == 2 || AT_ONCE == 2) block(tile, x, vectors, v_stride, 2, sums, width); \
            else if (count == 3) block(tile, x, vectors, v_stride, 3, sums, width);          \
            else if (count == 4) block(tile, x, vectors, v_stride, 4, sums, width);          \
            else block(tile, x, vectors, v_stride, 5, sums, width);                          \
        }                                                                                    \
    }

TARGET static void NAME(fill)(Tile *tile) {
    const int64_t n = tile->length;
    const double *restrict shifts = tile->index_shift ? tile->index_shift + tile->first : 0;
    for (int i = 0; i < (tile->n_lines + 3) / 4 * 4; i++) {
        REAL *restrict out = (REAL *) tile->cells + i * tile->stride;
        if (i >= tile->n_lines) {
            __builtin_memset(out, 0, tile->stride * sizeof(REAL));
            continue;
        }
        const double shift = tile->line_shift ? tile->line_shift[i] : 0;
        __builtin_memset(out + (n - 1) / ALIGN * ALIGN, 0, ALIGN * sizeof(REAL));
#define CONVERT(T)                                                             \
    {                                                                          \
        const T *restrict x = (const T *) tile->lines[i].values + tile->first; \
        if (shifts) for (int64_t j = 0; j < n; j++) out[j] = x[j] - shifts[j] - shift; \
        else if (shift) for (int64_t j = 0; j < n; j++) out[j] = x[j] - shift; \
        else for (int64_t j = 0; j < n; j++) out[j] = x[j];                    \
    }
        if (tile->lines[i].value_type != JOINED) BY_VALUE_TYPE(tile->lines[i].value_type, CONVERT)
        else for (int64_t j = 0, count; j < n; j += count) {
            double wide[256];
            count = n - j < 256 ? n - j : 256;
            tile->ops->widen(tile->lines + i, tile->first + j, count, shift, shifts ? shifts + j : 0, 1, wide);
            for (int64_t k = 0; k < count; k++) out[j + k] = wide[k];
        }
#undef CONVERT
        for (int64_t j = 0; j < (tile->squared ? n : 0); j++) out[j] *= out[j];
    }
}

TARGET INLINE void NAME(dot_block)(
    Tile *tile, const REAL *x, const REAL *v, int64_t v_stride, int n, REAL *u, int64_t width
) {
    union {
        NAME(Vector) whole;
        NAME(Part) parts[BYTES / 16];
    } last;
    NAME(Vector) sums[4][5] = {{{0}}};
    char *ahead = tile->ahead, *end = tile->end;
    const int64_t stride = tile->stride, length = tile->length;
    for (int64_t j = 0; j < length; j += LANES) {
        FETCH;
        for (int i = 0; i < 4; i++) {
            const NAME(Vector) values = VECTOR(x + i * stride + j);
            for (int k = 0; k < n; k++) sums[i][k] += values * VECTOR(v + k * v_stride + j);
        }
    }
    tile->ahead = ahead;
    _Pragma("GCC unroll 4")
    for (int i = 0; i < 4; i++)
        _Pragma("GCC unroll 5")
        for (int k = 0; k < n; k++) {
            last.whole = sums[i][k];
            NAME(Part) part = last.parts[0];
            for (int q = 1; q < BYTES / 16; q++) part += last.parts[q];
            for (int q = 0; q < (int) (16 / sizeof(REAL)); q += 2)
                u[i * width + k] += part[q] + part[q + 1];
        }
}

TARGET INLINE void NAME(combine_block)(
    Tile *tile, const REAL *x, REAL *restrict v, int64_t v_stride, int n, const REAL *u,
    int64_t width
) {
    REAL factors[4][5];
    for (int i = 0; i < 4; i++)
        for (int k = 0; k < n; k++) factors[i][k] = u[i * width + k];
    char *ahead = tile->ahead, *end = tile->end;
    const int64_t stride = tile->stride, length = tile->length;
    for (int64_t j = 0; j < length; j += LANES) {
        FETCH;
        NAME(Vector) values[4];
        for (int i = 0; i < 4; i++) values[i] = VECTOR(x + i * stride + j);
        for (int k = 0; k < n; k++) {
            NAME(Vector) sum = VECTOR(v + k * v_stride + j);
            for (int i = 0; i < 4; i++) sum += factors[i][k] * values[i];
            VECTOR(v + k * v_stride + j) = sum;
        }
    }
    tile->ahead = ahead;
}

TARGET static void NAME(dots)(
    Tile *tile, const void *v, int64_t v_stride, int n, void *u, int64_t width
) {
    BY_BLOCKS(NAME(dot_block))
}

TARGET static void NAME(combine)(
    Tile *tile, void *v, int64_t v_stride, int n, const void *u, int64_t width
) {
    BY_BLOCKS(NAME(combine_block))
}

#undef REAL
#undef NAME
#undef LANES
#undef VECTOR
#undef FETCH
#undef BY_BLOCKS

#endif
