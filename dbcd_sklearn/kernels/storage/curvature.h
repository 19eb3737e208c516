/* One sample's share of a product with a Hessian, in float32, for outputs that come in eights. */
#ifndef DBCD_CURVATURE_H
#define DBCD_CURVATURE_H

#include "outputs.h"

typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

typedef struct {
    int64_t width;
    /* A row of each sample's curvatures; with `coupled`, its probabilities. Null is all ones. */
    const float *shares;
    int coupled;
    /* A factor for each sample, and a row that is added to its image. */
    const double *weights;
    const float *constant;
} Curvature;

typedef struct {
    /* Replace the images `u` of `n` samples by the Hessian times them, and add that to `total`. */
    void (*bend)(const Curvature *of, int64_t first, int n, float *u, float *total);
    /* Do so for a sparse row. Each index has a cell: its row of the vectors, and then of the sums
     * that gain the row times the result. The two share cache lines, and so a miss. */
    void (*sparse_row)(const Curvature *of, int64_t i, const Line *row, const Line *next, float *u,
                       float *total, float *cells);
} CurvatureLoops;

INLINE void bend_eights(const Curvature *of, int64_t i, int n, Eight *restrict u, Eight *total) {
    const Eight *shares = of->shares ? (const Eight *) of->shares + i * n : 0;
    const float weight = of->weights ? of->weights[i] : 1;
    for (int q = 0; q < n; q++) u[q] += ((const Eight *) of->constant)[q];
    /* The second round takes off the rounding error of the first, which may exceed a curvature. */
    for (int round = 0; round < 2 * of->coupled; round++) {
        Eight sum = shares[0] * u[0];
        for (int q = 1; q < n; q++) sum += shares[q] * u[q];
        const float mean =
            ((sum[0] + sum[4]) + (sum[2] + sum[6])) + ((sum[1] + sum[5]) + (sum[3] + sum[7]));
        for (int q = 0; q < n; q++) u[q] -= mean;
    }
    for (int q = 0; q < n; q++) total[q] += u[q] = shares ? weight * shares[q] * u[q] : weight * u[q];
}

INLINE void row_eights(const Curvature *of, int64_t i, Line row, Line next, int n,
                       Eight *restrict u, Eight *total, Eight *restrict cells) {
    Eight odd = {0};
    int64_t k = 0;
    for (int q = 0; q < n; q++) u[q] = (Eight) {0};
    for (; n == 1 && k + 1 < row.size; k += 2) {
        u[0] += (float) value_at(&row, k) * cells[2 * index_at(&row, k)];
        odd += (float) value_at(&row, k + 1) * cells[2 * index_at(&row, k + 1)];
    }
    for (u[0] += odd; k < row.size; k++) {
        const Eight *cell = cells + 2 * n * index_at(&row, k);
        for (int q = 0; q < n; q++) u[q] += (float) value_at(&row, k) * cell[q];
    }
    bend_eights(of, i, n, u, total);
    const int64_t n_fetched = next.size < row.size ? next.size : row.size;
    for (k = 0; k < row.size; k++) {
        Eight *sums = cells + 2 * n * index_at(&row, k) + n;
        const float x = value_at(&row, k);
        if (k < n_fetched) {
            for (int q = 0; q < n; q++) dbcd_prefetch(cells + 2 * (n * index_at(&next, k) + q));
            dbcd_prefetch(next.values + (k + SPARSE_AHEAD) * bytes_of(row.value_type));
        }
        for (int q = 0; q < n; q++) sums[q] += x * u[q];
    }
}

/* Up to four eights stay in registers. */
#define ROW_OF(n, u) row_eights(of, i, row, next, n, u, (Eight *) total, (Eight *) cells)

INLINE void any_row(const Curvature *of, int64_t i, Line row, Line next, float *u, float *total,
                    float *cells) {
    Eight own[4];
    next.index_type = row.index_type;
    switch (of->width / 8) {
    case 1: ROW_OF(1, own); break;
    case 2: ROW_OF(2, own); break;
    case 3: ROW_OF(3, own); break;
    case 4: ROW_OF(4, own); break;
    default: ROW_OF(of->width / 8, (Eight *) u);
    }
}
#define ANY_ROW any_row(of, i, known.line, *next, u, total, cells);

#define DEFINE_CURVATURE(level, target)                                                          \
    target static void level##_bend(const Curvature *of, int64_t first, int n, float *u,         \
                                    float *total) {                                              \
        for (int i = 0; i < n; i++)                                                              \
            bend_eights(of, first + i, of->width / 8, (Eight *) (u + i * of->width), (Eight *) total); \
    }                                                                                            \
    target static void level##_sparse_row(const Curvature *of, int64_t i, const Line *row,       \
                                          const Line *next, float *u, float *total, float *cells) { \
        const Reading *from = &(Reading) {*row};                                                 \
        IF_STORED(FLOAT64, INT32, ANY_ROW) IF_STORED(FLOAT32, INT32, ANY_ROW) {                                                          \
            const Reading known = *from;                                                         \
            ANY_ROW                                                                              \
        }                                                                                        \
    }                                                                                            \
    static const CurvatureLoops level##_curvature = {level##_bend, level##_sparse_row};

DEFINE_CURVATURE(portable, )
#if defined(__x86_64__)
DEFINE_CURVATURE(avx2, __attribute__((target("avx2,fma"))))
#else
#define avx2_curvature portable_curvature
#endif

#endif
