/* What this build and this processor offer: vector levels and OpenMP. */
#include "primitives.h"

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

#define LEVEL(name) portable_##name
#define TARGET
#include "primitives_level.h"

#if defined(__x86_64__)
#define LEVEL(name) avx2_##name
#define TARGET __attribute__((target("avx2,fma")))
#include "primitives_level.h"
#define dbcd_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define avx2_table portable_table
#define avx2_small_gram portable_small_gram
#define dbcd_has_avx2() 0
#endif

#define dbcd_primitives(avx2, single, index_bytes) \
    ((avx2) ? avx2_table : portable_table)[single][(index_bytes) / 4]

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
