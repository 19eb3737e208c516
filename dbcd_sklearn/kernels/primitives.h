/* The innermost loops: a few operations on one line (a stored row or column) of a matrix.
 *
 * primitives_body.h holds each loop once. It is compiled for every value type, index type and
 * vector level, and a table of function pointers picks among the copies at run time, so no kernel
 * above this file knows how its matrix is stored.
 */
#ifndef DBCD_PRIMITIVES_H
#define DBCD_PRIMITIVES_H

#include "line.h"

enum { NOT_FINITE = 1, OUT_OF_RANGE = 2, UNSORTED = 4 };

/* How many values ahead a sparse loop fetches. Who jumps to a line should fetch as many. */
enum { SPARSE_AHEAD = 96 };

/* `shift` is subtracted from each stored value as it is read. Sums are in float64. */
typedef struct Primitives {
    /* line @ v */
    double (*dot)(const Line *line, double shift, const double *v);
    /* The same for a short sparse line, which fetches the `next` one in step with itself. */
    double (*dot_before)(const Line *line, double shift, const double *v, const Line *next);
    /* v += a * line */
    void (*add)(const Line *line, double shift, double a, double *v);
    /* As `dot` and `add`, with a shift for each index. */
    double (*dot_less)(const Line *line, const double *shifts, const double *v);
    void (*add_less)(const Line *line, const double *shifts, double a, double *v);
    /* v += a * w * line */
    void (*add_weighted)(const Line *line, double shift, double a, const double *w, double *v);
    /* v += a * (line - shifts)**2, where null shifts are zeros */
    void (*add_squares)(const Line *line, const double *shifts, double a, double *v);
    /* line**2 @ w, where a null w is all ones */
    double (*square)(const Line *line, double shift, const double *w);
    /* The flags above that apply to the line. */
    int (*inspect)(const Line *line, int64_t length);
    /* counts[index] += 1 for each stored index */
    void (*count)(const Line *line, uint32_t *counts);
    /* List the stored positions whose index is marked in `wanted`, and count them. */
    int64_t (*select)(const Line *line, const uint8_t *wanted, int64_t *positions);
    /* out = a * (line[start:start + n] - shift - shifts) for a dense line; null shifts are zeros */
    void (*widen)(const Line *line, int64_t start, int64_t n, double shift, const double *shifts,
                  double a, double *out);
} Primitives;

#define dbcd_prefetch(address) __builtin_prefetch(address)

#endif
