/* Dense lines against several vectors, a tile of lines at a time, in either precision.
 *
 * A tile is shifted and converted once, so every storage takes the same loops. Those run along the
 * lines, on four lines and a few outputs at once, and fetch the next tile as they go.
 */
#ifndef DBCD_DENSE_OUTPUTS_H
#define DBCD_DENSE_OUTPUTS_H

#include "outputs.h"

/* Rows of a tile, and of transposed vectors, are padded with zeros to a multiple of `ALIGN`. */
enum { TILE_LINES = 16, ALIGN = 16 };

typedef struct {
    Line lines[TILE_LINES];
    const Primitives *ops;
    /* The lines that are read, and their run of indices. */
    int64_t n_lines, first, length;
    /* Either shift may be null. `line_shift` starts at the first line. */
    const double *line_shift, *index_shift;
    int squared;
    /* The converted values, with `stride` numbers for each line. */
    void *cells;
    int64_t stride;
    /* The bytes that are still to be fetched for the next tile. */
    char *ahead, *end;
} Tile;

/* `v` has a row of `v_stride` numbers for each output, and `u` one of `width` for each line. */
typedef struct {
    void (*fill)(Tile *tile);
    /* u += tile @ v.T */
    void (*dots)(Tile *tile, const void *v, int64_t v_stride, int n, void *u, int64_t width);
    /* v += u.T @ tile */
    void (*combine)(Tile *tile, void *v, int64_t v_stride, int n, const void *u, int64_t width);
} TileLoops;

#define LEVEL(name) portable_##name
#define TARGET
#define BYTES 16
#define AT_ONCE 2
#include "dense_outputs_level.h"

#if defined(__x86_64__)
#define LEVEL(name) avx2_##name
#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define AT_ONCE 2
#include "dense_outputs_level.h"

#define LEVEL(name) avx512_##name
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,fma")))
#define BYTES 64
#define AT_ONCE 5
#include "dense_outputs_level.h"
#else
#define avx2_tile_loops portable_tile_loops
#define avx512_tile_loops portable_tile_loops
#endif

#endif
