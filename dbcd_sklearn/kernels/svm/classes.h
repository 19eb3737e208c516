/* One sweep of the SVM's dual for many classes at once, in float32.
 *
 * A sample has a row of `width` multipliers and a feature a row of `width` weights, one for each
 * class. The width is 8 or 16, so a feature's weights fill at most one cache line.
 */
#ifndef DBCD_CLASSES_H
#define DBCD_CLASSES_H

#include <math.h>

#include "outputs.h"

typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

enum { MOST_CLASSES = 16, WEIGHTS_AHEAD = 24 };

typedef struct {
    /* The features' weights, and after them those of the constant feature. */
    float *weights, *intercepts;
    int width, squared;
    float constant, stretch;
    /* For each class: the longest step of the last sweep, over `policy.SHRINK`, and of this one;
     * the gaps of the rows as they were met; and the rise of the dual objective. */
    float firm[MOST_CLASSES], longest[MOST_CLASSES];
    double gap[MOST_CLASSES], rise[MOST_CLASSES];
} Classes;

/* A cost has its label's sign. Returns whether the row rests firmly on a bound in every class. */
typedef int (*ClassStep)(Classes *, const Reading *row, const Reading *next, float norm,
                         const float *costs, float *multipliers);

INLINE void score_row(Reading row, Reading next, const Eight *weights, int n, Eight *scores) {
    Eight even[2] = {{0}}, odd[2] = {{0}};
    int64_t k = 0, size = row.line.size;
    for (; k + 2 <= size; k += 2) {
        if (k + WEIGHTS_AHEAD + 2 <= size)
            for (int l = 0; l < 2; l++)
                dbcd_prefetch(weights + n * index_of(&row, k + WEIGHTS_AHEAD + l));
        if (!(k & 7) && k < next.line.size) {
            dbcd_prefetch(next.line.values + k * bytes_of(next.line.value_type));
            dbcd_prefetch(next.line.indices + k * bytes_of(next.line.index_type));
        }
        const Eight *a = weights + n * index_of(&row, k), *b = weights + n * index_of(&row, k + 1);
        for (int q = 0; q < n; q++) {
            even[q] += (float) value_of(&row, k) * a[q];
            odd[q] += (float) value_of(&row, k + 1) * b[q];
        }
    }
    for (int q = 0; q < n; q++) {
        if (k < size) even[q] += (float) value_of(&row, k) * weights[n * index_of(&row, k) + q];
        scores[q] = even[q] + odd[q];
    }
    for (k = 0; k < WEIGHTS_AHEAD && k < next.line.size; k++)
        dbcd_prefetch(weights + n * index_of(&next, k));
}

INLINE int step_classes(Classes *restrict of, Reading row, Reading next, float norm,
                        const float *restrict costs, float *restrict multipliers, int n) {
    Eight scores[2], steps[2];
    float *score = (float *) scores, *step = (float *) steps, *restrict intercepts = of->intercepts;
    const float constant = of->constant, stretch = of->stretch, soft = of->squared ? 0.5f : 0;
    int moves = 0, stirs = 0;
    score_row(row, next, (const Eight *) of->weights, n, scores);
    _Pragma("GCC unroll 1")
    for (int k = 0; k < 8 * n; k++) {
        const float cost = fabsf(costs[k]), sign = costs[k] < 0 ? -1 : 1, old = multipliers[k];
        const float ridge = soft / (cost > 0 ? cost : 1), top = cost > 0 && soft ? INFINITY : cost;
        const float shortfall = 1 - sign * (score[k] + constant * intercepts[k]);
        const float slope = shortfall - ridge * old, curvature = norm + ridge;
        const float excess = shortfall > 0 ? shortfall : 0, off = excess - ridge * old;
        float new = old + stretch * slope / curvature;
        new = new > 0 ? new : 0;
        new = new < top ? new : top;
        const float change = new - old, moved = curvature * change * change;
        of->gap[k] += old * (excess - shortfall) + (soft ? cost * off * off : (cost - old) * excess);
        of->rise[k] += slope * change - moved / 2;
        of->longest[k] = moved > of->longest[k] ? moved : of->longest[k];
        moves |= change != 0;
        stirs |= (cost > 0) & !(slope * slope > of->firm[k] * curvature);
        multipliers[k] = new;
        step[k] = sign * change;
        intercepts[k] += constant * step[k];
    }
    if (!moves) return !stirs;
    for (int64_t k = 0; k < row.line.size; k++) {
        Eight *weights = (Eight *) of->weights + n * index_of(&row, k);
        const float value = (float) value_of(&row, k);
        for (int q = 0; q < n; q++) weights[q] += value * steps[q];
    }
    return 0;
}

/* Calls with a constant storage and width, for which the compiler makes loops of their own. */
#define PLAIN(from, values, indices) ((Reading) {STORED(from, values, indices).line, 0, 0})
#define STEP_AS(values, indices, n) \
    step_classes(of, PLAIN(row, values, indices), PLAIN(next, values, indices), norm, costs, \
                 multipliers, n)
#define STEP_BY_WIDTH(values, indices) \
    (of->width == 8 ? STEP_AS(values, indices, 1) : STEP_AS(values, indices, 2))
#define BOTH_ARE(values, indices) (IS_STORED(row, values, indices) && IS_STORED(next, values, indices))
#define DEFINE_CLASS_STEP(level, target)                                                         \
    target static int level##_class_step(Classes *of, const Reading *row, const Reading *next,   \
                                         float norm, const float *costs, float *multipliers) {   \
        if (BOTH_ARE(FLOAT64, INT32)) return STEP_BY_WIDTH(FLOAT64, INT32);                      \
        if (BOTH_ARE(FLOAT64, INT64)) return STEP_BY_WIDTH(FLOAT64, INT64);                      \
        if (BOTH_ARE(FLOAT32, INT32)) return STEP_BY_WIDTH(FLOAT32, INT32);                      \
        if (BOTH_ARE(FLOAT32, INT64)) return STEP_BY_WIDTH(FLOAT32, INT64);                      \
        return step_classes(of, *row, *next, norm, costs, multipliers, 1 + (of->width > 8));     \
    }

DEFINE_CLASS_STEP(portable, )
#if defined(__x86_64__)
DEFINE_CLASS_STEP(avx2, __attribute__((target("avx2,fma"))))
#else
#define avx2_class_step portable_class_step
#endif

#endif
