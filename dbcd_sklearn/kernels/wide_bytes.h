/* AVX-512 copies of the loops over a dense line of bytes, such as a column of genotypes.
 *
 * Widening the bytes is most of their work, and these copies do it in about 0.6 of the time. Other
 * storages wait for memory, and would gain little.
 */
#ifndef DBCD_WIDE_BYTES_H
#define DBCD_WIDE_BYTES_H

typedef double Octet __attribute__((vector_size(64), aligned(8), may_alias));

#define WIDE __attribute__((target("avx512f,avx512dq,fma"))) static
#define EIGHT(v, k) (*(Octet *) (v + k))
#define SINGLE(v, k) v[k]
#define BYTES(widen, k) \
    ((Octet) _mm512_cvtepi64_pd(widen(_mm_loadl_epi64((const __m128i *) (x + k)))) - shift)

/* These run the terms of primitives_body.h, 32 values at a time. */
#define WIDE_LOOP(Byte, eight, one)                       \
    const Byte *restrict x = (const Byte *) line->values; \
    const int64_t n = line->size;                         \
    int64_t k = 0;                                        \
    while (k + 32 <= n) {                                 \
        dbcd_prefetch(x + k + 2048);                      \
        for (int l = 0; l < 4; l++, k += 8) eight;        \
    }                                                     \
    for (const int l = 0; k + 8 <= n; k += 8) {           \
        (void) l;                                         \
        eight;                                            \
    }                                                     \
    for (; k < n; k++) one;
#define WIDE_SUM(Byte, widen, TERM)                                                              \
    Octet sums[4] = {{0}};                                                                       \
    double rest = 0;                                                                             \
    WIDE_LOOP(Byte, sums[l] += TERM(BYTES(widen, k), EIGHT, k),                                  \
              rest += TERM((x[k] - shift), SINGLE, k))                                           \
    return _mm512_reduce_add_pd((__m512d) ((sums[0] + sums[1]) + (sums[2] + sums[3]))) + rest;
#define WIDE_ADD(Byte, widen, TERM)                                      \
    WIDE_LOOP(Byte, EIGHT(v, k) += a * TERM(BYTES(widen, k), EIGHT, k), \
              v[k] += a * TERM((x[k] - shift), SINGLE, k))

#define DEFINE_WIDE(name, Byte, widen)                                                            \
    WIDE double name##_dot(const Line *line, double shift, const double *restrict w) {            \
        WIDE_SUM(Byte, widen, WEIGHTED)                                                           \
    }                                                                                             \
    WIDE void name##_add(const Line *line, double shift, double a, double *restrict v) {          \
        WIDE_ADD(Byte, widen, PLAIN)                                                              \
    }                                                                                             \
    WIDE void name##_add_weighted(const Line *line, double shift, double a,                       \
                                  const double *restrict w, double *restrict v) {                 \
        WIDE_ADD(Byte, widen, WEIGHTED)                                                           \
    }                                                                                             \
    static const Primitives *name(const Primitives *narrow) {                                     \
        static Primitives loops;                                                                  \
        loops = *narrow;                                                                          \
        loops.dot = name##_dot, loops.add = name##_add, loops.add_weighted = name##_add_weighted; \
        return &loops;                                                                            \
    }

DEFINE_WIDE(wide_signed, int8_t, _mm512_cvtepi8_epi64)
DEFINE_WIDE(wide_unsigned, uint8_t, _mm512_cvtepu8_epi64)

/* Puts these copies in place of the AVX2 level's. */
static void dbcd_use_wide_bytes(void) {
    static const Primitives *table[UINT8 + 1][INT64 + 1];
    __builtin_memcpy(table, avx2_table, sizeof(table));
    table[INT8][ABSENT] = wide_signed(table[INT8][ABSENT]);
    table[UINT8][ABSENT] = wide_unsigned(table[UINT8][ABSENT]);
    dbcd_level = (const Primitives *const (*)[INT64 + 1]) table;
}

#endif
