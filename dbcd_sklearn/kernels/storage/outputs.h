/* One line of a matrix against several vectors at once, whose entries are interleaved.
 *
 * `v` has a row of `width` numbers for each index of the line. The width is a multiple of four.
 */
#ifndef DBCD_OUTPUTS_H
#define DBCD_OUTPUTS_H

#include "primitives.h"

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

/* A line, and how to read it: each stored value less `shift`, and then perhaps squared. */
typedef struct {
    Line line;
    int squared;
    double shift;
} Reading;

typedef struct {
    /* out = line @ v */
    void (*gather)(const Reading *from, const double *v, int64_t width, double *out);
    /* Row i of v gains line[i] * weights[i] * H a, where H = diag(p) - p p' for row i of p.
     * Null weights are ones, and a null p makes H the identity. */
    void (*scatter)(const Reading *from, const double *a, const double *weights, const double *p,
                    int64_t width, double *v);
} Interleaved;

/* Sums of up to this many fours stay in registers. */
enum { MOST_FOURS = 6, ROWS_AHEAD = 6 };

INLINE int64_t index_of(const Reading *from, int64_t k) { return index_at(&from->line, k); }

INLINE double value_of(const Reading *from, int64_t k) {
    const double x = value_at(&from->line, k) - from->shift;
    return from->squared ? x * x : x;
}

INLINE void fetch_row(const Reading *from, int64_t k, const double *v, int64_t width, int n) {
    if (from->line.index_type != ABSENT && k + ROWS_AHEAD < from->line.size) {
        const double *row = v + index_of(from, k + ROWS_AHEAD) * width;
        for (int q = 0; q < n; q += 2) dbcd_prefetch(row + 4 * q);
    }
}

INLINE void gather_fours(Reading from, const double *v, int64_t width, int n, double *out) {
    Four sums[MOST_FOURS];
    for (int q = 0; q < n; q++) sums[q] = (Four) {0};
    for (int64_t k = 0; k < from.line.size; k++) {
        const Four *row = (const Four *) (v + index_of(&from, k) * width);
        double x = value_of(&from, k);
        fetch_row(&from, k, v, width, n);
        for (int q = 0; q < n; q++) sums[q] += x * row[q];
    }
    for (int q = 0; q < n; q++) ((Four *) out)[q] = sums[q];
}

INLINE void scatter_fours(Reading from, const Four *restrict a, const double *weights,
                          const double *p, int n, double *restrict v) {
    for (int64_t k = 0; k < from.line.size; k++) {
        int64_t i = index_of(&from, k);
        Four *row = (Four *) v + i * n;
        double x = value_of(&from, k) * (weights ? weights[i] : 1);
        if (p) {
            const Four *shares = (const Four *) p + i * n;
            Four sum = shares[0] * a[0];
            fetch_row(&from, k, p, 4 * n, n);
            for (int q = 1; q < n; q++) sum += shares[q] * a[q];
            double mean = (sum[0] + sum[2]) + (sum[1] + sum[3]);
            for (int q = 0; q < n; q++) row[q] += x * shares[q] * (a[q] - mean);
        } else {
            fetch_row(&from, k, v, 4 * n, n);
            for (int q = 0; q < n; q++) row[q] += x * a[q];
        }
    }
}

/* Calls with a constant count, which the compiler unrolls. */
#define BY_COUNT(count, call, otherwise) \
    switch (count) {                     \
    case 1: call(1); break;              \
    case 2: call(2); break;              \
    case 3: call(3); break;              \
    case 4: call(4); break;              \
    case 5: call(5); break;              \
    default: call(otherwise);            \
    }
#define GATHER(n) gather_fours(known, v + first, width, n, out + first)
#define SCATTER(n) scatter_fours(known, (const Four *) a, weights, p, n, v)

/* The common storages get loops of their own, in which the compiler knows that of `known`. */
#define STORED(from, value_type, index_type) \
    ((Reading) {{from->line.values, from->line.indices, from->line.size, from->line.row, \
                 value_type, index_type}, from->squared, from->shift})
#define IS_STORED(from, values, indices) \
    (from->line.value_type == values && from->line.index_type == indices)
#define IF_STORED(values, indices, statement)                \
    if (IS_STORED(from, values, indices)) {                  \
        const Reading known = STORED(from, values, indices); \
        statement                                            \
    } else
#define IF_INDEXED(indices, statement)                                            \
    IF_STORED(FLOAT64, indices, statement) IF_STORED(FLOAT32, indices, statement) \
    IF_STORED(UINT8, indices, statement)
#define BY_STORAGE(statement)                                                                   \
    IF_INDEXED(INT32, statement) IF_INDEXED(UINT16, statement) IF_INDEXED(ABSENT, statement)    \
    IF_STORED(INT8, ABSENT, statement) {                                                        \
        const Reading known = *from;                                                            \
        statement                                                                               \
    }

#define DEFINE_LEVEL(level, target)                                                            \
    target static void level##_gather(const Reading *from, const double *v, int64_t width,     \
                                      double *out) {                                           \
        for (int64_t first = 0; first < width; first += 4 * MOST_FOURS)                        \
            BY_STORAGE(BY_COUNT((width - first) / 4, GATHER, MOST_FOURS))                      \
    }                                                                                          \
    target static void level##_scatter(const Reading *from, const double *a,                   \
                                       const double *weights, const double *p, int64_t width,  \
                                       double *v) {                                            \
        BY_STORAGE(BY_COUNT(width / 4, SCATTER, width / 4))                                    \
    }                                                                                          \
    static const Interleaved level##_interleaved = {level##_gather, level##_scatter};

DEFINE_LEVEL(portable, )
#if defined(__x86_64__)
DEFINE_LEVEL(avx2, __attribute__((target("avx2,fma"))))
#else
#define avx2_interleaved portable_interleaved
#endif

#endif
