/* The loops of primitives.h. The includer defines NAME, TARGET, VALUE, WIDENED and, if sparse,
 * INDEX.
 *
 * They work on eight values at a time, as two quads with sums of their own: that vectorises
 * without reordering any addition. Hardware prefetch alone leaves a quarter of the speed unused.
 */

#define VALUES(k) WIDENED((x + k))
#ifdef INDEX
#define OPEN_INDEX const INDEX *restrict index = (const INDEX *)line->indices;
#define AT(k) index[k]
#define FETCH(k) (dbcd_prefetch(x + k + SPARSE_AHEAD), dbcd_prefetch(index + k + SPARSE_AHEAD))
#define GET(v, k) (Quad){v[AT(k)], v[AT(k + 1)], v[AT(k + 2)], v[AT(k + 3)]}
#define PUT(v, k, q) (v[AT(k)] = q[0], v[AT(k + 1)] = q[1], v[AT(k + 2)] = q[2], v[AT(k + 3)] = q[3])
#else
#define OPEN_INDEX
#define AT(k) (k)
#define FETCH(k) dbcd_prefetch((const char *)(x + k) + 2048)
#define GET(v, k) (*(const Quad *)(v + k))
#define PUT(v, k, q) (*(Quad *)(v + k) = q)
#endif
#define OPEN \
    const VALUE *restrict x = (const VALUE *)line->values; \
    const int64_t n = line->size; \
    int64_t k = 0; \
    OPEN_INDEX

/* TERM(value, get, k) is written once, for quads and for the scalars that are left over. */
#define ONE(v, k) v[AT(k)]
#define RETURN_SUM(TERM) RETURN_SUM_AS(TERM, FETCH)
#define RETURN_SUM_AS(TERM, FETCH) \
    Quad low = {0}, high = {0}; \
    double rest = 0; \
    for (; k + 8 <= n; k += 8) { \
        FETCH(k); \
        low += TERM((VALUES(k) - shift), GET, k); \
        high += TERM((VALUES(k + 4) - shift), GET, k + 4); \
    } \
    if (k + 4 <= n) { \
        low += TERM((VALUES(k) - shift), GET, k); \
        k += 4; \
    } \
    for (; k < n; k++) rest += TERM((x[k] - shift), ONE, k); \
    low += high; \
    return (low[0] + low[2]) + (low[1] + low[3]) + rest;

/* A line holds no index twice, so all eight loads may go before the first store. */
#define ADD_TO_V(TERM) \
    for (; k + 8 <= n; k += 8) { \
        FETCH(k); \
        const Quad low = GET(v, k) + a * TERM((VALUES(k) - shift), GET, k); \
        const Quad high = GET(v, k + 4) + a * TERM((VALUES(k + 4) - shift), GET, k + 4); \
        PUT(v, k, low); \
        PUT(v, k + 4, high); \
    } \
    if (k + 4 <= n) { \
        const Quad low = GET(v, k) + a * TERM((VALUES(k) - shift), GET, k); \
        PUT(v, k, low); \
        k += 4; \
    } \
    for (; k < n; k++) v[AT(k)] += a * TERM((x[k] - shift), ONE, k);

#define PLAIN(value, get, k) value
#define WEIGHTED(value, get, k) (value * get(w, k))
#define LESS(value, get, k) (value - get(shifts, k))
#define WEIGHTED_LESS(value, get, k) ((value - get(shifts, k)) * get(w, k))
#define SQUARED(value, get, k) (value * value)
#define SQUARED_LESS(value, get, k) (LESS(value, get, k) * LESS(value, get, k))
#define WEIGHTED_SQUARED(value, get, k) (value * get(w, k) * value)
#define ZEROED(value, get, k) (value * 0.0)

TARGET static double NAME(dot)(const Line *line, double shift, const double *restrict w) {
    OPEN
    RETURN_SUM(WEIGHTED)
}

#define FETCH_NEXT(k) \
    if (k < next->size) { \
        dbcd_prefetch((const VALUE *)next->values + k); \
        dbcd_prefetch(next->indices + k * sizeof(AT(0))); \
    }

TARGET static double NAME(dot_before)(
    const Line *line, double shift, const double *restrict w, const Line *next
) {
    OPEN
    RETURN_SUM_AS(WEIGHTED, FETCH_NEXT)
}

TARGET static void NAME(add)(const Line *line, double shift, double a, double *restrict v) {
    OPEN
    ADD_TO_V(PLAIN)
}

TARGET static double NAME(dot_less)(
    const Line *line, const double *restrict shifts, const double *restrict w
) {
    const double shift = 0;
    OPEN
    RETURN_SUM(WEIGHTED_LESS)
}

TARGET static void NAME(add_less)(
    const Line *line, const double *restrict shifts, double a, double *restrict v
) {
    const double shift = 0;
    OPEN
    ADD_TO_V(LESS)
}

TARGET static void NAME(add_weighted)(
    const Line *line, double shift, double a, const double *restrict w, double *restrict v
) {
    OPEN
    ADD_TO_V(WEIGHTED)
}

TARGET static void NAME(add_squares)(
    const Line *line, const double *restrict shifts, double a, double *restrict v
) {
    const double shift = 0;
    OPEN
    if (shifts) {
        ADD_TO_V(SQUARED_LESS)
    } else {
        ADD_TO_V(SQUARED)
    }
}

TARGET static double NAME(square)(const Line *line, double shift, const double *restrict w) {
    OPEN
    if (!w) {
        RETURN_SUM(SQUARED)
    }
    RETURN_SUM(WEIGHTED_SQUARED)
}

TARGET static double NAME(times_zero)(const Line *line, double shift) {
    OPEN
    RETURN_SUM(ZEROED)
}

TARGET static int NAME(inspect)(const Line *line, int64_t length) {
    int flags = sizeof(VALUE) == 1 || NAME(times_zero)(line, 0) == 0 ? 0 : NOT_FINITE;
#ifdef INDEX
    OPEN_INDEX
    if (line->size) {
        INDEX least = index[0], most = index[0], unsorted = 0;
        for (int64_t k = 1; k < line->size; k++) {
            least = index[k] < least ? index[k] : least;
            most = index[k] > most ? index[k] : most;
            unsorted |= index[k] <= index[k - 1];
        }
        flags |= (least < 0 || most >= length ? OUT_OF_RANGE : 0) | (unsorted ? UNSORTED : 0);
    }
#endif
    return flags;
}

TARGET static void NAME(count)(const Line *line, uint32_t *restrict counts) {
    OPEN
    (void)x;
    for (; k + 4 <= n; k += 4) {
        uint32_t seen[4];
#ifdef INDEX
        dbcd_prefetch(index + k + 256);
#endif
        for (int l = 0; l < 4; l++) seen[l] = counts[AT(k + l)];
        for (int l = 0; l < 4; l++) counts[AT(k + l)] = seen[l] + 1;
    }
    for (; k < n; k++) counts[AT(k)]++;
}

TARGET static int64_t NAME(select)(
    const Line *line, const uint8_t *restrict wanted, int64_t *restrict positions
) {
    OPEN
    int64_t count = 0;
    /* Hits are too irregular to branch on, so they are first collected as bits. */
    for (; k < n; k += 64) {
        const int size = n - k < 64 ? n - k : 64;
        uint64_t hits = 0;
#ifdef INDEX
        for (size_t l = 0; l < sizeof(INDEX); l++) dbcd_prefetch((const char *)(index + k + 256) + 64 * l);
#endif
        _Pragma("GCC unroll 8")
        for (int l = size - 1; l >= 0; l--) hits = 2 * hits + wanted[AT(k + l)];
        for (; hits; hits &= hits - 1) {
            positions[count] = k + __builtin_ctzll(hits);
            dbcd_prefetch(x + positions[count++]);
        }
    }
    return count;
}

TARGET static void NAME(widen)(
    const Line *line, int64_t start, int64_t n, double shift, const double *restrict shifts,
    double a, double *restrict out
) {
    const VALUE *restrict x = (const VALUE *)line->values + start;
    int64_t k = 0;
    for (; k + 4 <= n; k += 4)
        *(Quad *)(out + k) = a * (VALUES(k) - shift - (shifts ? *(const Quad *)(shifts + k) : (Quad){0}));
    for (; k < n; k++) out[k] = a * ((double)x[k] - shift - (shifts ? shifts[k] : 0));
}

static const Primitives NAME(primitives) = {
    NAME(dot), NAME(dot_before), NAME(add), NAME(dot_less), NAME(add_less), NAME(add_weighted),
    NAME(add_squares), NAME(square), NAME(inspect), NAME(count), NAME(select), NAME(widen),
};

#undef OPEN_INDEX
#undef AT
#undef FETCH
#undef GET
#undef PUT
#undef NAME
#undef INDEX
