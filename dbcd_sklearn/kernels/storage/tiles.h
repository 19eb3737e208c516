/* Joined rows, read many at a time and block by block.
 *
 * A single joined row pays for a test of the storage at each of its entries. A tile of rows pays
 * once for each block, and then runs a plain loop over the rows.
 */
#ifndef DBCD_TILES_H
#define DBCD_TILES_H

#include "primitives.h"

/* The rows of a product's tile, whose codes and sums stay in the first cache. */
enum { TILE_ROWS = 512 };
/* Fields that share a loop. One with few levels would wait for its own last store. */
enum { FIELDS_AT_ONCE = 4 };

/* Copies a field's codes, with -1 for those that name no column. Returns whether all name one. */
INLINE int read_codes(const Block *field, int64_t row, int n, int32_t *restrict codes) {
    const char *restrict from = field->values + row * field->row_step;
    const int64_t step = field->row_step, width = field->width;
    const int32_t last = width - 1;
    /* A sign bit is set by a code that is negative or beyond the last. */
    uint32_t signs = 0;
    /* The processor does not follow so many short runs, so the next tile's codes are fetched. */
    for (int64_t at = n * step; step <= 8 && at < 2 * n * step; at += 64) dbcd_prefetch(from + at);
#define READ(T)                                                          \
    if (step == sizeof(T) && sizeof(T) <= 4)                             \
        for (int i = 0; i < n; i++) codes[i] = ((const T *) from)[i];    \
    else                                                                 \
        for (int i = 0; i < n; i++) {                                    \
            const int64_t code = *(const T *) (from + i * step);         \
            codes[i] = sizeof(T) <= 4 || code == (int32_t) code ? code : -1; \
        }
    BY_INTEGER_TYPE(field->value_type, READ)
#undef READ
    for (int i = 0; i < n; i++) signs |= codes[i] | ((uint32_t) last - codes[i]);
    if (!(signs >> 31)) return 1;
    for (int i = 0; i < n; i++) codes[i] = codes[i] < 0 || codes[i] > last ? -1 : codes[i];
    return 0;
}

/* Copies column `k` of a dense block, less a shift. */
INLINE void read_column(const Block *block, int64_t row, int n, int64_t k, double shift, double *x) {
    const char *from = block->values + row * block->row_step + k * block->column_step;
#define READ(T) for (int i = 0; i < n; i++) x[i] = *(const T *) (from + i * block->row_step) - shift
    BY_VALUE_TYPE(block->value_type, READ)
#undef READ
}

/* Whether the products below can take these shifts, which they do not apply to coded blocks. */
INLINE int tiles_can_shift(const Blocks *of, const double *shifts) {
    for (const Block *block = of->blocks; shifts && block < of->blocks + of->n_blocks; block++)
        for (int64_t k = 0; block->kind == CODED_BLOCK && k < block->width; k++)
            if (shifts[block->first_column + k] != 0) return 0;
    return 1;
}

/* out = (rows - shifts) @ v, for the `n <= TILE_ROWS` rows from `row`. Null shifts are zeros. */
INLINE void dots_of_tile(
    const Blocks *of, int64_t row, int n, const double *shifts, const double *v, double *restrict out
) {
    int32_t codes[FIELDS_AT_ONCE][TILE_ROWS];
    const double *levels[FIELDS_AT_ONCE];
    double x[TILE_ROWS];
    int held = 0;
    for (int i = 0; i < n; i++) out[i] = 0;
    for (const Block *block = of->blocks; block < of->blocks + of->n_blocks; block++) {
        const double *own = v + block->first_column, *less = shifts ? shifts + block->first_column : 0;
        if (block->ops) {
            for (int i = 0; i < n; i++) {
                const Line part = part_of(block, row + i);
                out[i] += less ? block->ops->dot_less(&part, less, own) : block->ops->dot(&part, 0, own);
            }
        } else if (block->kind == DENSE_BLOCK) {
            for (int64_t k = 0; k < block->width; k++) {
                read_column(block, row, n, k, less ? less[k] : 0, x);
                for (int i = 0; i < n; i++) out[i] += x[i] * own[k];
            }
        } else if (!read_codes(block, row, n, codes[held])) {
            for (int i = 0; i < n; i++) {
                const int32_t code = codes[held][i];
                out[i] += (code >= 0) * own[code & ~(code >> 31)];
            }
        } else if (levels[held++] = own, held == FIELDS_AT_ONCE) {
            for (int i = 0; i < n; i++)
                out[i] += (levels[0][codes[0][i]] + levels[1][codes[1][i]])
                        + (levels[2][codes[2][i]] + levels[3][codes[3][i]]);
            held = 0;
        }
    }
    while (held--)
        for (int i = 0; i < n; i++) out[i] += levels[held][codes[held][i]];
}

/* v += c @ (rows - shifts), or the same of its squares, with the arguments of `dots_of_tile`. */
INLINE void add_of_tile(
    const Blocks *of, int64_t row, int n, const double *shifts, int squared,
    const double *restrict c, double *v
) {
    int32_t codes[FIELDS_AT_ONCE][TILE_ROWS];
    double *levels[FIELDS_AT_ONCE], x[TILE_ROWS];
    int held = 0;
    for (const Block *block = of->blocks; block < of->blocks + of->n_blocks; block++) {
        const double *less = shifts ? shifts + block->first_column : 0;
        double *own = v + block->first_column;
        if (block->ops) {
            for (int i = 0; i < n; i++) {
                if (c[i] == 0) continue;
                const Line part = part_of(block, row + i);
                if (squared) block->ops->add_squares(&part, less, c[i], own);
                else if (less) block->ops->add_less(&part, less, c[i], own);
                else block->ops->add(&part, 0, c[i], own);
            }
        } else if (block->kind == DENSE_BLOCK) {
            for (int64_t k = 0; k < block->width; k++) {
                double sums[4] = {0};
                int i = 0;
                read_column(block, row, n, k, less ? less[k] : 0, x);
                /* A row without weight adds nothing, even if its square overflows. */
                for (int l = 0; squared && l < n; l++) x[l] *= c[l] != 0 ? x[l] : 0;
                for (; i + 4 <= n; i += 4)
                    for (int l = 0; l < 4; l++) sums[l] += c[i + l] * x[i + l];
                for (; i < n; i++) sums[0] += c[i] * x[i];
                own[k] += (sums[0] + sums[2]) + (sums[1] + sums[3]);
            }
        } else if (!read_codes(block, row, n, codes[held])) {
            for (int i = 0; i < n; i++) {
                const int32_t code = codes[held][i];
                own[code & ~(code >> 31)] += (code >= 0) * c[i];
            }
        } else if (levels[held++] = own, held == FIELDS_AT_ONCE) {
            for (int i = 0; i < n; i++)
                for (int f = 0; f < FIELDS_AT_ONCE; f++) levels[f][codes[f][i]] += c[i];
            held = 0;
        }
    }
    while (held--)
        for (int i = 0; i < n; i++) levels[held][codes[held][i]] += c[i];
}

/* counts[j] += 1 for each entry in column `j`. */
INLINE void count_of_tile(const Blocks *of, int64_t row, int n, uint32_t *counts) {
    int32_t codes[TILE_ROWS];
    for (const Block *block = of->blocks; block < of->blocks + of->n_blocks; block++) {
        uint32_t *own = counts + block->first_column;
        if (block->kind == DENSE_BLOCK) {
            for (int64_t k = 0; k < block->width; k++) own[k] += n;
        } else if (block->kind == CODED_BLOCK) {
            read_codes(block, row, n, codes);
            for (int i = 0; i < n; i++) own[codes[i] < 0 ? 0 : codes[i]]++;
        } else {
            for (int i = 0; i < n; i++) {
                const Line part = part_of(block, row + i);
                block->ops->count(&part, own);
            }
        }
    }
}

INLINE int all_coded(const Blocks *of) {
    for (int b = 0; b < of->n_blocks; b++)
        if (of->blocks[b].kind != CODED_BLOCK) return 0;
    return 1;
}

/* The wanted columns, each one's place among them, and the arrays into which they are packed. */
typedef struct {
    const uint8_t *wanted;
    const int32_t *slot;
    char *values, *indices;
    Storage value_type, index_type;
    int64_t room;
} Packing;

/* Appends `n` rows of codes from `row` to the wanted columns, as their rows from `first`. A field
 * without a wanted column is not read. `cursor` is where each column's next entry goes. */
INLINE void pack_codes(
    const Blocks *of, int64_t row, int64_t n, int64_t first, Packing to, int64_t *cursor
) {
    int32_t codes[TILE_ROWS], hits[TILE_ROWS];
    for (const Block *block = of->blocks; block < of->blocks + of->n_blocks; block++) {
        const uint8_t *wanted = to.wanted + block->first_column;
        const int32_t *slot = to.slot + block->first_column;
        if (!__builtin_memchr(wanted, 1, block->width)) continue;
        for (int64_t start = 0; start < n; start += TILE_ROWS) {
            const int size = n - start < TILE_ROWS ? n - start : TILE_ROWS;
            int n_hits = 0;
            read_codes(block, row + start, size, codes);
            for (int i = 0; i < size; i++)
                hits[n_hits] = i, n_hits += wanted[codes[i] & ~(codes[i] >> 31)];
            for (int k = 0; k < n_hits; k++) {
                const int32_t code = codes[hits[k]];
                const int64_t place = cursor[slot[code & ~(code >> 31)]]++;
                set_value(to.values, place, to.value_type, code >= 0);
                set_index(to.indices, place, to.index_type, first + start + hits[k]);
            }
        }
    }
}

/* The most entries and rows that a reader holds. A longer row is read one entry at a time. */
enum { READER_ENTRIES = 4096, READER_ROWS = 48 };
/* It takes no more rows once it has this many entries, so that they stay in the first cache. */
enum { ENOUGH_ENTRIES = 1024 };

/* Copies of the next few joined rows of a list, as plain sparse lines. */
typedef struct {
    /* The places in the list of the rows that it holds, and where each row's entries start. */
    int64_t start, stop;
    int32_t firsts[READER_ROWS + 1];
    double values[READER_ENTRIES];
    int32_t indices[READER_ENTRIES];
    /* For how many rows of `source` a slot's values are 1 already, as a field's mostly stay. */
    const Blocks *source;
    uint8_t ones[READER_ENTRIES];
} Reader;

INLINE void copy_slots(
    Reader *restrict reader, const Block *block, const int64_t *restrict rows, int n, int n_listed
) {
    const int32_t *restrict firsts = reader->firsts;
    /* Rows come in runs, so a few of them tell where the next are. */
    const int fetch_step = n_listed > n && (uint64_t) (rows[n_listed - 1] - rows[n]) < 8u * n ? 8 : 1;
    for (int64_t k = 0; k < block->n_slots; k++) {
        const char *from = block->values + k * block->column_step;
        const int64_t step = block->row_step, column = block->first_column + k;
        const uint64_t width = block->width;
        uint8_t *ones = reader->ones + block->first_slot + k;
        const int filled = *ones >= n;
        double *restrict values = reader->values + block->first_slot + k;
        int32_t *restrict indices = reader->indices + block->first_slot + k;
        for (int i = n_listed - 1; i >= n; i -= fetch_step) dbcd_prefetch(from + rows[i] * step);
#define CELL(T) *(const T *) (from + rows[i] * step)
#define READ_VALUES(T) \
    for (int i = 0; i < n; i++) values[firsts[i]] = CELL(T), indices[firsts[i]] = column
#define READ_CODES(T) {                                                       \
    int i = 0, all_set = 1;                                                   \
    for (uint64_t code; filled && i < n && (code = CELL(T)) < width; i++)     \
        indices[firsts[i]] = column + code;                                   \
    if (i == n) break;                                                        \
    for (; i < n; i++) {                                                      \
        const uint64_t code = CELL(T), set = code < width;                    \
        values[firsts[i]] = (int) set;                                        \
        indices[firsts[i]] = column + (code & -set);                          \
        all_set &= set;                                                       \
    }                                                                         \
    *ones = all_set ? n : 0;                                                  \
}
        if (block->kind == DENSE_BLOCK) BY_VALUE_TYPE(block->value_type, READ_VALUES)
        else BY_INTEGER_TYPE(block->value_type, READ_CODES)
#undef CELL
#undef READ_VALUES
#undef READ_CODES
    }
}

/* Copies a row's part in a sparse block, and returns its size. */
INLINE int64_t copy_part(
    const Block *block, int64_t row, double *restrict values, int32_t *restrict indices
) {
    const Line part = part_of(block, row);
    const int32_t first = block->first_column;
#define COPY(T) for (int64_t k = 0; k < part.size; k++) values[k] = ((const T *) part.values)[k]
    BY_VALUE_TYPE(part.value_type, COPY)
#undef COPY
#define COPY(T) for (int64_t k = 0; k < part.size; k++) indices[k] = first + ((const T *) part.indices)[k]
    if (part.index_type == INT32) COPY(int32_t);
    else if (part.index_type == INT64) COPY(int64_t);
    else COPY(uint16_t);
#undef COPY
    return part.size;
}

/* Copies the first of these rows, as many as fit, and fetches as many more. Moves on `stop`. */
INLINE void fill_from_rows(
    Reader *restrict reader, const Blocks *of, const int64_t *restrict rows, int n_listed
) {
    int32_t *firsts = reader->firsts;
    int n = 0;
    for (firsts[0] = 0; n < n_listed && n < READER_ROWS && firsts[n] < ENOUGH_ENTRIES; n++) {
        const int64_t end = firsts[n] + joined_row(of, rows[n]).size;
        if (end > READER_ENTRIES) break;
        firsts[n + 1] = end;
    }
    reader->stop = reader->start + n;
    if (!n) return;
    /* Slots keep their places only in rows of one size. */
    if (reader->source != of || of->n_slotted < of->n_blocks)
        __builtin_memset(reader->ones, 0, of->n_slots);
    reader->source = of;
    for (int b = 0; b < of->n_slotted; b++)
        copy_slots(reader, of->blocks + b, rows, n, n_listed < 2 * n ? n_listed : 2 * n);
    for (int i = 0; i < n; i++)
        for (int64_t b = of->n_slotted, at = firsts[i] + of->n_slots; b < of->n_blocks; b++)
            at += copy_part(of->blocks + b, rows[i], reader->values + at, reader->indices + at);
}

/* Defines `name`, which runs a copy of `body` that is compiled for the blocks' vector level. */
#if defined(__x86_64__)
#define FOR_AVX2 __attribute__((target("avx2,fma")))
#else
#define FOR_AVX2
#endif
#define BY_LEVEL(name, body, parameters, arguments)                                  \
    __attribute__((noinline, unused)) static void portable_##name parameters { body arguments; } \
    FOR_AVX2 __attribute__((unused)) static void avx2_##name parameters { body arguments; }      \
    INLINE void name parameters { (of->avx2 ? avx2_##name : portable_##name) arguments; }

BY_LEVEL(tile_dots, dots_of_tile,
         (const Blocks *of, int64_t row, int n, const double *shifts, const double *v, double *out),
         (of, row, n, shifts, v, out))
BY_LEVEL(tile_add, add_of_tile,
         (const Blocks *of, int64_t row, int n, const double *shifts, int squared, const double *c,
          double *v),
         (of, row, n, shifts, squared, c, v))
BY_LEVEL(tile_count, count_of_tile, (const Blocks *of, int64_t row, int n, uint32_t *counts),
         (of, row, n, counts))
BY_LEVEL(fill_reader, fill_from_rows,
         (Reader *reader, const Blocks *of, const int64_t *rows, int n_listed),
         (reader, of, rows, n_listed))

#endif
