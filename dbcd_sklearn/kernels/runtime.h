/* What this build and this processor offer: vector levels and OpenMP. */
#include "primitives.h"

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

#define FOUR_AT(x) (Quad){x[0], x[1], x[2], x[3]}

#define LEVEL(name) portable_##name
#define TARGET
#define SIGNED_BYTES FOUR_AT
#define UNSIGNED_BYTES FOUR_AT
#include "primitives_level.h"

#if defined(__x86_64__)
#include <immintrin.h>
typedef int32_t FourBytes __attribute__((aligned(1), may_alias));
#define LEVEL(name) avx2_##name
#define TARGET __attribute__((target("avx2,fma")))
/* Compilers would convert the bytes one at a time. */
#define BYTES_AT(x) _mm_cvtsi32_si128(*(const FourBytes *) x)
#define SIGNED_BYTES(x) (Quad) _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(BYTES_AT(x)))
#define UNSIGNED_BYTES(x) (Quad) _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(BYTES_AT(x)))
#include "primitives_level.h"
#define dbcd_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define dbcd_has_avx512() \
    (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") && \
     __builtin_cpu_supports("avx512vl"))
#else
#define dbcd_has_avx512() 0
#define avx2_table portable_table
#define avx2_small_gram portable_small_gram
#define dbcd_has_avx2() 0
#endif

#include "mixed.h"
#if defined(__x86_64__)
#include "wide_bytes.h"
#else
#define dbcd_use_wide_bytes()
#endif

#define dbcd_use_avx2() (dbcd_level = avx2_table)
#define dbcd_primitives(values, indices) \
    ((values) == JOINED ? &mixed_primitives : dbcd_level[values][indices])

#ifdef _OPENMP
#include <omp.h>
#define DBCD_OPENMP 1
#define dbcd_max_threads() omp_get_max_threads()
#define dbcd_openmp_address() ((size_t) &omp_get_max_threads)
static void dbcd_enter_openmp(void) {
    volatile int entered = 0;
#pragma omp parallel num_threads(1)
    entered = 1;
    (void) entered;
}
#else
#define DBCD_OPENMP 0
#define dbcd_max_threads() 1
#define dbcd_openmp_address() 0
#define dbcd_enter_openmp()
#endif
