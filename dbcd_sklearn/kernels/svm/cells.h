/* A sparse row against a view whose cells hold a weight and its gain, so that a stored value costs
 * one cache miss. */
#include "primitives.h"

typedef double Cell __attribute__((vector_size(16), aligned(8), may_alias));

/* Runs `STATEMENT` with constant types for the usual storages, which get loops of their own. */
#define AS_STORED(VALUES, INDICES, STATEMENT)                               \
    if (line->value_type == VALUES && line->index_type == INDICES) {        \
        const Line row = {line->values, line->indices, line->size, 0, VALUES, INDICES}; \
        STATEMENT;                                                          \
    } else
#define BY_STORAGE(STATEMENT)                                                     \
    AS_STORED(FLOAT64, INT32, STATEMENT) AS_STORED(FLOAT32, INT32, STATEMENT)     \
    AS_STORED(FLOAT64, INT64, STATEMENT) AS_STORED(UINT8, INT32, STATEMENT) {     \
        const Line row = *line;                                                   \
        STATEMENT;                                                                \
    }

INLINE Cell read_row(const Line *row, const Cell *view) {
    Cell sums[2] = {{0}};
    int64_t k = 0;
    for (; k + 4 <= row->size; k += 4) {
        if (k + SPARSE_AHEAD <= row->size) {
            dbcd_prefetch(row->values + (k + SPARSE_AHEAD) * bytes_of(row->value_type));
            dbcd_prefetch(row->indices + (k + 2 * SPARSE_AHEAD) * bytes_of(row->index_type));
        }
        for (int l = 0; l < 4; l++) {
            const double value = value_at(row, k + l);
            sums[l & 1] += (Cell) {value, value * value} * view[index_at(row, k + l)];
        }
    }
    for (; k < row->size; k++) {
        const double value = value_at(row, k);
        sums[0] += (Cell) {value, value * value} * view[index_at(row, k)];
    }
    return sums[0] + sums[1];
}

/* Returns `line @ weights`, and sets `line**2 @ gains`. */
INLINE double read_cells(const Line *line, const double *view, double *curvature) {
    Cell sum;
    BY_STORAGE(sum = read_row(&row, (const Cell *) view))
    *curvature = sum[1];
    return sum[0];
}

/* A whole cell is stored, so that the next read of it need not wait. */
INLINE void add_row(const Line *row, double step, Cell *view) {
    _Pragma("GCC unroll 4")
    for (int64_t k = 0; k < row->size; k++) {
        Cell *cell = view + index_at(row, k);
        *cell += (Cell) {step * value_at(row, k) * (*cell)[1], 0};
    }
}

/* `weights += step * gains * line`. */
INLINE void add_cells(const Line *line, double step, double *view) {
    BY_STORAGE(add_row(&row, step, (Cell *) view))
}
