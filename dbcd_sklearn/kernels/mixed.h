/* The primitives for lists whose lines differ in storage, and for rows that run through blocks.
 *
 * Each hands a line, or each part of a joined row, to the loops for its own storage.
 */

/* The vector level in use, by the storage of values and of indices. */
static const Primitives *const (*dbcd_level)[INT64 + 1] = portable_table;

/* `PART` reads `part` with `ops`, and its indices count from the column `first`. `ENTRY` reads the
 * value `x` in column `j`. The part or the entry is at `position` among the line's stored values. */
#define WALK(PART, ENTRY)                                                   \
    int64_t position = 0;                                                   \
    if (line->value_type != JOINED) {                                       \
        const Primitives *ops = dbcd_level[line->value_type][line->index_type]; \
        const Line part = *line;                                            \
        const int64_t first = 0;                                            \
        PART;                                                               \
    } else {                                                                \
        const Blocks *of = (const Blocks *) line->values;                   \
        for (const Block *block = of->blocks; block < of->blocks + of->n_blocks; block++) { \
            if (block->ops) {                                               \
                const Primitives *ops = block->ops;                         \
                const Line part = part_of(block, line->row);                \
                const int64_t first = block->first_column;                  \
                PART;                                                       \
                position += part.size;                                      \
                continue;                                                   \
            }                                                               \
            for (int64_t k = 0; k < block->n_slots; k++, position++) {      \
                const Entry entry = slot_of(block, line->row, k);           \
                const double x = entry.value;                               \
                const int64_t j = entry.index;                              \
                (void) x, (void) j;                                         \
                ENTRY;                                                      \
            }                                                               \
        }                                                                   \
    }
#define FROM_FIRST(vector) (vector ? vector + first : 0)
#define SQUARE(x) ((x) * (x))

static double mixed_dot(const Line *line, double shift, const double *v) {
    double sum = 0;
    WALK(sum += ops->dot(&part, shift, v + first), sum += (x - shift) * v[j])
    return sum;
}

static double mixed_dot_before(const Line *line, double shift, const double *v, const Line *next) {
    return mixed_dot(line, shift, v);
}

static void mixed_add(const Line *line, double shift, double a, double *v) {
    WALK(ops->add(&part, shift, a, v + first), v[j] += a * (x - shift))
}

static double mixed_dot_less(const Line *line, const double *shifts, const double *v) {
    double sum = 0;
    WALK(sum += ops->dot_less(&part, shifts + first, v + first), sum += (x - shifts[j]) * v[j])
    return sum;
}

static void mixed_add_less(const Line *line, const double *shifts, double a, double *v) {
    WALK(ops->add_less(&part, shifts + first, a, v + first), v[j] += a * (x - shifts[j]))
}

static void mixed_add_weighted(const Line *line, double shift, double a, const double *w, double *v) {
    WALK(ops->add_weighted(&part, shift, a, w + first, v + first), v[j] += a * (x - shift) * w[j])
}

static void mixed_add_squares(const Line *line, const double *shifts, double a, double *v) {
    WALK(ops->add_squares(&part, FROM_FIRST(shifts), a, v + first),
         v[j] += a * SQUARE(x - (shifts ? shifts[j] : 0)))
}

static double mixed_square(const Line *line, double shift, const double *w) {
    double sum = 0;
    WALK(sum += ops->square(&part, shift, FROM_FIRST(w)), sum += SQUARE(x - shift) * (w ? w[j] : 1))
    return sum;
}

static int mixed_inspect(const Line *line, int64_t length) {
    /* The blocks of a joined matrix are inspected one by one, before they are joined. */
    if (line->value_type == JOINED) return UNSORTED;
    return dbcd_level[line->value_type][line->index_type]->inspect(line, length);
}

static void mixed_count(const Line *line, uint32_t *counts) {
    WALK(ops->count(&part, counts + first), counts[j]++)
}

static int64_t mixed_select(const Line *line, const uint8_t *wanted, int64_t *positions) {
    int64_t count = 0;
    WALK(for (int64_t n = ops->select(&part, wanted + first, positions + count); n; n--)
             positions[count++] += position,
         if (wanted[j]) positions[count++] = position)
    return count;
}

static void mixed_widen(
    const Line *line, int64_t start, int64_t n, double shift, const double *shifts, double a,
    double *out
) {
    if (line->value_type != JOINED) {
        dbcd_level[line->value_type][ABSENT]->widen(line, start, n, shift, shifts, a, out);
        return;
    }
    const Blocks *of = (const Blocks *) line->values;
    for (int64_t done = 0, count; done < n; done += count) {
        const Block *block = of->blocks + of->block_of_slot[start + done];
        const int64_t k = start + done - block->first_slot;
        if (block->ops) {
            const Line part = part_of(block, line->row);
            count = block->width - k < n - done ? block->width - k : n - done;
            block->ops->widen(&part, k, count, shift, shifts ? shifts + done : 0, a, out + done);
        } else {
            count = 1;
            out[done] = a * (slot_of(block, line->row, k).value - shift - (shifts ? shifts[done] : 0));
        }
    }
}

static const Primitives mixed_primitives = {
    mixed_dot, mixed_dot_before, mixed_add, mixed_dot_less, mixed_add_less, mixed_add_weighted,
    mixed_add_squares, mixed_square, mixed_inspect, mixed_count, mixed_select, mixed_widen,
};
