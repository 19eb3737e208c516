/* How threads that each hold a band of a line add up their products with it. */
#ifndef DBCD_BANDS_H
#define DBCD_BANDS_H

#include <sched.h>
#include <stdint.h>
#include <time.h>

#ifdef _OPENMP
#include <omp.h>
#define dbcd_team_size() omp_get_num_threads()
#else
#define dbcd_team_size() 1
#endif

/* A band's term of one sum, alone on a pair of cache lines. */
typedef struct {
    int64_t turn;
    double term;
    int quits;
    char padding[108];
} Slot;

static inline double dbcd_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static inline void dbcd_post(Slot *slot, int64_t turn, double term, int quits) {
    slot->term = term;
    slot->quits = quits;
    __atomic_store_n(&slot->turn, turn, __ATOMIC_RELEASE);
}

/* Returns the seconds that were lost, if the wait was so long that the other may have no core. */
static inline double dbcd_await(const Slot *slot, int64_t turn) {
    for (int spin = 0; spin < 100000; spin++)
        if (__atomic_load_n(&slot->turn, __ATOMIC_ACQUIRE) == turn) return 0;
    const double start = dbcd_seconds() - 3e-5;
    while (__atomic_load_n(&slot->turn, __ATOMIC_ACQUIRE) != turn) sched_yield();
    return dbcd_seconds() - start;
}

#endif
