/* The logistic loss of many samples. */
#ifndef DBCD_LOGISTIC_H
#define DBCD_LOGISTIC_H

#include "exp_log.h"

INLINE double logistic_loss(double margin) {
    return log_one_plus(exp_falling(margin)) + (margin > 0 ? 0 : -margin);
}

INLINE double entropy(double p) { return p * log_sum(p, 0) + (1 - p) * log_one_plus(-p); }

typedef struct {
    void (*values)(int64_t n, const double *y, const double *z, double *out);
    void (*derivatives)(int64_t n, const double *y, const double *z, double floor, double *first,
                        double *second);
    void (*gaps)(int64_t n, const double *y, const double *z, const double *theta, double slack,
                 double *out);
    /* These replace each value by exp(-|value|), and by its logarithm. */
    void (*exps)(int64_t n, double *values);
    void (*logs)(int64_t n, double *values);
} Logistic;

#define DEFINE_LEVEL(level, target)                                                              \
    target static void level##_values(int64_t n, const double *y, const double *z,               \
                                      double *restrict out) {                                    \
        for (int64_t i = 0; i < n; i++) out[i] = logistic_loss(y[i] * z[i]);                     \
    }                                                                                            \
    target static void level##_derivatives(int64_t n, const double *y, const double *z,          \
                                           double floor, double *restrict first,                 \
                                           double *restrict second) {                            \
        for (int64_t i = 0; i < n; i++) {                                                        \
            const double odds = exp_falling(z[i]);                                               \
            const double wrong = (y[i] * z[i] > 0 ? odds : 1) / (1 + odds);                      \
            first[i] = -y[i] * wrong;                                                            \
            second[i] = wrong * (1 - wrong < floor ? floor : 1 - wrong);                         \
        }                                                                                        \
    }                                                                                            \
    target static void level##_gaps(int64_t n, const double *y, const double *z,                 \
                                    const double *theta, double slack, double *restrict out) {   \
        for (int64_t i = 0; i < n; i++) {                                                        \
            const double given = -y[i] * theta[i], below = given < 1 ? given : 1;                \
            const double wrong = below > 0 ? below : 0;                                          \
            const double gap = logistic_loss(y[i] * z[i]) + entropy(wrong) - theta[i] * z[i];    \
            out[i] = fabs(given - wrong) <= slack ? gap : INFINITY;                              \
        }                                                                                        \
    }                                                                                            \
    target static void level##_exps(int64_t n, double *values) {                                 \
        for (int64_t i = 0; i < n; i++) values[i] = exp_falling(values[i]);                      \
    }                                                                                            \
    target static void level##_logs(int64_t n, double *values) {                                 \
        for (int64_t i = 0; i < n; i++) values[i] = log_sum(values[i], 0);                       \
    }                                                                                            \
    static const Logistic level##_logistic = {level##_values, level##_derivatives, level##_gaps, \
                                              level##_exps, level##_logs};

DEFINE_LEVEL(portable, )
#if defined(__x86_64__)
DEFINE_LEVEL(avx2, __attribute__((target("avx2,fma"))))
#else
#define avx2_logistic portable_logistic
#endif

#endif
