/* The Tweedie losses of many samples, whose slope is exp(a z) - y exp(-b z) with a + b = 1. */
#ifndef DBCD_TWEEDIE_H
#define DBCD_TWEEDIE_H

#include "exp_log.h"

/* Exponents are cut here, so that a sample of no weight cannot make a sum NaN. */
#define LARGEST_EXPONENT 600

INLINE Split cut_exp(double x) {
    return split_exp(x > LARGEST_EXPONENT ? LARGEST_EXPONENT : x < -708 ? -708 : x);
}

INLINE double exp_of(double x) {
    const Split e = cut_exp(x);
    return x < -708 ? 0 : (1 + e.rest) * e.power;
}

INLINE double exp_less_one(double x) {
    const Split e = cut_exp(x);
    return e.rest * e.power + (e.power - 1);
}

/* Written around the best prediction `log_y`, so that large targets cost no digits. */
INLINE double tweedie_loss(double a, double b, double y_to_the_a, double log_y, double z) {
    const double distance = z - log_y;
    const double up = a ? exp_less_one(a * distance) / a : distance;
    const double down = b ? exp_less_one(-b * distance) / b : -distance;
    /* A target of zero comes with a logarithm of zero. */
    return y_to_the_a * (up + down) + (!a || y_to_the_a > 0 ? 0 : exp_of(a * distance) / a);
}

INLINE void tweedie_slopes(
    double a, double b, double y, double z, double floor, double *first, double *second
) {
    const double up = b == 1 ? 1 : exp_of(a * z), down = b ? y * exp_of(-b * z) : y;
    const double curvature = a * up + b * down, least = floor * (up + down);
    *first = up - down;
    *second = curvature < least ? least : curvature;
}

/* `distance` is the model's logarithm less the mean's, or less nothing if the mean is zero. */
INLINE double divergence(double distance, double mean, double slack) {
    const Split e = cut_exp(distance);
    const double inside = mean * (e.rest * e.power + (e.power - 1) - distance);
    return (mean > 1e-300 ? inside : (1 + e.rest) * e.power) + (mean >= -slack ? 0 : INFINITY);
}

/* Poisson's and Gamma's losses get loops of their own, which take one exponential and not two. */
#define BY_POWER(LOOP)     \
    if (b == 0) LOOP(1, 0) \
    else if (b == 1) LOOP(0, 1) else LOOP(1 - b, b)
#define VALUES(a, b) \
    for (int64_t i = 0; i < n; i++) out[i] = tweedie_loss(a, b, y_to_the_a[i], log_y[i], z[i]);
#define SLOPES(a, b) \
    for (int64_t i = 0; i < n; i++) tweedie_slopes(a, b, y[i], z[i], floor, first + i, second + i);

typedef struct {
    void (*values)(int64_t n, double b, const double *y_to_the_a, const double *log_y,
                   const double *z, double *out);
    void (*derivatives)(int64_t n, double b, const double *y, const double *z, double floor,
                        double *first, double *second);
    void (*divergences)(int64_t n, const double *y, const double *logs, const double *means,
                        double slack, double *out);
} Tweedie;

#define DEFINE_LEVEL(level, target)                                                             \
    target static void level##_values(int64_t n, double b, const double *y_to_the_a,            \
                                      const double *log_y, const double *z,                     \
                                      double *restrict out) {                                   \
        BY_POWER(VALUES)                                                                        \
    }                                                                                           \
    target static void level##_derivatives(int64_t n, double b, const double *y,                \
                                           const double *z, double floor,                       \
                                           double *restrict first, double *restrict second) {   \
        BY_POWER(SLOPES)                                                                        \
    }                                                                                           \
    target static void level##_divergences(int64_t n, const double *y, const double *logs,      \
                                           const double *means, double slack,                   \
                                           double *restrict out) {                              \
        for (int64_t i = 0; i < n; i++)                                                         \
            out[i] = logs[i] - (means[i] > 1e-300 ? log_sum(means[i], 0) : 0);                  \
        for (int64_t i = 0; i < n; i++)                                                         \
            out[i] = divergence(out[i], means[i], slack * (1 + y[i]));                          \
    }                                                                                           \
    static const Tweedie level##_tweedie = {level##_values, level##_derivatives,                \
                                            level##_divergences};

DEFINE_LEVEL(portable, )
#if defined(__x86_64__)
DEFINE_LEVEL(avx2, __attribute__((target("avx2,fma"))))
#else
#define avx2_tweedie portable_tweedie
#endif

#endif
