/* How many threads a team should have, when other work wants the same cores.
 *
 * A team runs at the pace of its slowest member, and the others spin while that one waits for a
 * core. Linux counts such waiting for each thread. A team that waits is halved for a while. The
 * work keeps its parts, so no result depends on this.
 */
#ifndef DBCD_CROWDING_H
#define DBCD_CROWDING_H

#if defined(_OPENMP) && defined(__linux__)
#include <fcntl.h>
#include <omp.h>
#include <stdlib.h>
#include <unistd.h>

/* Seconds between two looks, and the share of them that a member may wait. */
#define LOOK_SECONDS 0.008
#define WAITING_SHARE 0.3
/* Seconds for which a team stays smaller: at first, and at most. */
#define SHORTEST_REST 0.03
#define LONGEST_REST 1.0

/* The seconds that this thread has been ready to run without a core since it last asked. */
static double dbcd_waited(void) {
    static __thread double before;
    char text[96] = {0}, *second;
    const int file = open("/proc/thread-self/schedstat", O_RDONLY | O_CLOEXEC);
    if (file < 0) return 0;
    const ssize_t size = read(file, text, sizeof(text) - 1);
    close(file);
    if (size <= 0) return 0;
    strtoull(text, &second, 10);
    const double total = 1e-9 * strtoull(second, NULL, 10), waited = total - before;
    before = total;
    return waited;
}

static int dbcd_uncrowded(int wanted) {
    static __thread double looked, until, rest;
    static __thread int halvings, counted;
    const double now = omp_get_wtime();
    if (halvings && now > until) halvings = counted = 0;
    const int size = wanted >> halvings;
    if (size > 1 && (!counted || now > looked + LOOK_SECONDS)) {
        double waited = 0;
#pragma omp parallel num_threads(size) reduction(max : waited)
        waited = dbcd_waited();
        const double end = omp_get_wtime();
        if (counted && waited > WAITING_SHARE * (end - looked)) {
            rest = rest < SHORTEST_REST ? SHORTEST_REST : rest < LONGEST_REST ? 3 * rest : rest;
            until = end + rest;
            halvings++;
        } else if (counted && !halvings) {
            rest /= 1.5;
        }
        looked = end;
        counted = 1;
    }
    return wanted >> halvings ? wanted >> halvings : 1;
}
#else
#define dbcd_uncrowded(wanted) (wanted)
#endif

#endif
