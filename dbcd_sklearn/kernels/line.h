/* One line (a stored row or column) of a matrix, and how to read a single entry of it. */
#ifndef DBCD_LINE_H
#define DBCD_LINE_H

#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

/* How the numbers of an array are stored. `lines.pyx` lists NumPy's types in the same order. */
typedef enum {
    /* The indices of a dense line, and values that are all 1. */
    ABSENT,
    /* Values. */
    FLOAT64, FLOAT32, INT8, UINT8,
    /* Indices. */
    UINT16, INT32, INT64,
    /* The codes of a category may also have these, or any other of the integer types. */
    INT16, UINT32,
    /* Both the values and the indices of a row that runs through several blocks. */
    JOINED,
} Storage;

/* Each line states its own storage, so one list can hold lines of different matrices. */
typedef struct {
    /* For a joined row, both point to the matrix's `Blocks`. */
    const char *values, *indices;
    int64_t size;
    /* Which joined row this is. */
    uint32_t row;
    uint16_t value_type, index_type;
} Line;

typedef enum { DENSE_BLOCK, CODED_BLOCK, SPARSE_BLOCK } BlockKind;

/* A run of columns of a joined matrix. A coded block is one field: each row has a 1 in the column
 * that its code names. A code that names none is read as a stored zero in the first column. */
typedef struct {
    BlockKind kind;
    Storage value_type, index_type, pointer_type;
    int64_t first_column, width;
    /* Dense and coded blocks have the same slots in every row: one for each column or field. */
    int64_t first_slot, n_slots;
    /* The values or the codes, and the bytes from one row and one column to the next. */
    const char *values;
    int64_t row_step, column_step;
    const char *indices, *pointers;
    /* Set if each row's part is a line of its own, which vectorised loops can read. */
    const struct Primitives *ops;
} Block;

/* A joined row lists its slots, and then the entries of the sparse blocks, which come last. */
typedef struct {
    const Block *blocks;
    const int32_t *block_of_slot;
    int64_t n_slots;
    int n_blocks, n_slotted;
    /* Whether the kernels may use AVX2. */
    int avx2;
} Blocks;

INLINE int bytes_of(int type) {
    static const int8_t bytes[] = {0, 8, 4, 1, 1, 2, 4, 8, 2, 4, 0};
    return bytes[type];
}

/* Runs `STATEMENT(type)` with the C type of a storage. */
#define BY_INTEGER_TYPE(storage, STATEMENT)  \
    switch (storage) {                       \
    case INT8: STATEMENT(int8_t); break;     \
    case UINT8: STATEMENT(uint8_t); break;   \
    case INT16: STATEMENT(int16_t); break;   \
    case UINT16: STATEMENT(uint16_t); break; \
    case INT32: STATEMENT(int32_t); break;   \
    case UINT32: STATEMENT(uint32_t); break; \
    case INT64: STATEMENT(int64_t); break;   \
    default: __builtin_trap();               \
    }
#define BY_VALUE_TYPE(storage, STATEMENT)   \
    switch (storage) {                      \
    case FLOAT64: STATEMENT(double); break; \
    case FLOAT32: STATEMENT(float); break;  \
    case INT8: STATEMENT(int8_t); break;    \
    case UINT8: STATEMENT(uint8_t); break;  \
    default: __builtin_trap();              \
    }

INLINE int64_t integer_in(const char *array, int64_t k, int type) {
#define RETURN_ENTRY(T) return ((const T *) array)[k]
    BY_INTEGER_TYPE(type, RETURN_ENTRY)
}

INLINE double value_in(const char *array, int64_t k, int type) {
    BY_VALUE_TYPE(type, RETURN_ENTRY)
#undef RETURN_ENTRY
}

/* A row's part in a sparse block, or in a dense one whose columns are adjacent. */
INLINE Line part_of(const Block *block, int64_t row) {
    if (block->kind == DENSE_BLOCK)
        return (Line) {block->values + row * block->row_step, 0, block->width, 0, block->value_type};
    const int64_t first = integer_in(block->pointers, row, block->pointer_type);
    return (Line) {
        block->values + first * bytes_of(block->value_type),
        block->indices + first * bytes_of(block->index_type),
        integer_in(block->pointers, row + 1, block->pointer_type) - first,
        0, block->value_type, block->index_type,
    };
}

INLINE Line joined_row(const Blocks *of, int64_t row) {
    int64_t size = of->n_slots;
    for (int b = of->n_slotted; b < of->n_blocks; b++) size += part_of(of->blocks + b, row).size;
    return (Line) {(const char *) of, (const char *) of, size, row, JOINED, JOINED};
}

typedef struct {
    double value;
    int64_t index;
} Entry;

/* A row's entry in slot `k` of a dense or coded block. */
INLINE Entry slot_of(const Block *block, int64_t row, int64_t k) {
    const char *cell = block->values + row * block->row_step + k * block->column_step;
    if (block->kind == DENSE_BLOCK)
        return (Entry) {value_in(cell, 0, block->value_type), block->first_column + k};
    const uint64_t code = integer_in(cell, 0, block->value_type), set = code < (uint64_t) block->width;
    return (Entry) {set, block->first_column + (set ? code : 0)};
}

__attribute__((pure, noinline, unused)) static Entry joined_entry(
    const Blocks *of, int64_t row, int64_t k
) {
    if (k < of->n_slots) {
        const Block *block = of->blocks + of->block_of_slot[k];
        return slot_of(block, row, k - block->first_slot);
    }
    k -= of->n_slots;
    for (const Block *block = of->blocks + of->n_slotted;; block++) {
        const Line part = part_of(block, row);
        if (k < part.size)
            return (Entry) {
                value_in(part.values, k, part.value_type),
                block->first_column + integer_in(part.indices, k, part.index_type),
            };
        k -= part.size;
    }
}

/* Tests in order of likelihood let the compiler give the common types loops of their own. */
INLINE double value_at(const Line *line, int64_t k) {
    if (line->value_type == FLOAT64) return ((const double *) line->values)[k];
    if (line->value_type == FLOAT32) return ((const float *) line->values)[k];
    if (line->value_type == UINT8) return ((const uint8_t *) line->values)[k];
    if (line->value_type == INT8) return ((const int8_t *) line->values)[k];
    return joined_entry((const Blocks *) line->values, line->row, k).value;
}

INLINE int64_t index_at(const Line *line, int64_t k) {
    if (line->index_type == INT32) return ((const int32_t *) line->indices)[k];
    if (line->index_type == ABSENT) return k;
    if (line->index_type == UINT16) return ((const uint16_t *) line->indices)[k];
    if (line->index_type == INT64) return ((const int64_t *) line->indices)[k];
    return joined_entry((const Blocks *) line->values, line->row, k).index;
}

/* The type must hold the number exactly. */
INLINE void set_value(char *values, int64_t k, int type, double value) {
    if (type == FLOAT64) ((double *) values)[k] = value;
    else if (type == FLOAT32) ((float *) values)[k] = value;
    else ((uint8_t *) values)[k] = (int) value;
}

INLINE void set_index(char *indices, int64_t k, int type, int64_t index) {
    if (type == INT32) ((int32_t *) indices)[k] = index;
    else if (type == UINT16) ((uint16_t *) indices)[k] = index;
    else ((int64_t *) indices)[k] = index;
}

#endif
