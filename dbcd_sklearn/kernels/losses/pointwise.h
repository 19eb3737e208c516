/* The logistic and Tweedie losses of many samples. pointwise.pyx says what each loop computes. */
#ifndef DBCD_POINTWISE_H
#define DBCD_POINTWISE_H

#include "exp_log.h"

#if defined(__x86_64__)
#define AVX2 __attribute__((target("avx2,fma")))
#else
#define AVX2
#endif

/* `name` becomes an array of the function's copies, one for each vector level. */
#define AT_EACH_LEVEL(name, parameters, ...)                 \
    static void portable_##name parameters {__VA_ARGS__}     \
    AVX2 static void avx2_##name parameters {__VA_ARGS__}    \
    static void (*const name[]) parameters = {portable_##name, avx2_##name};
#define EACH for (int64_t i = 0; i < n; i++)

/* These replace each value by exp(-|value|), and by its logarithm. */
AT_EACH_LEVEL(exps, (int64_t n, double *values), EACH values[i] = exp_falling(values[i]);)
AT_EACH_LEVEL(logs, (int64_t n, double *values), EACH values[i] = log_sum(values[i], 0);)

/* The losses' loops share one signature. `small` is a curvature's floor, or a domain's slack. */
#define SAMPLES                                                                                \
    (int64_t n, const double *y, const double *z, const double *other, double b, double small, \
     double *restrict out, double *restrict second)
typedef void (*Loop) SAMPLES;

INLINE double logistic_loss(double margin) {
    return log_one_plus(exp_falling(margin)) + (margin > 0 ? 0 : -margin);
}

INLINE double entropy(double p) { return p * log_sum(p, 0) + (1 - p) * log_one_plus(-p); }

AT_EACH_LEVEL(logistic_value_loop, SAMPLES, EACH out[i] = logistic_loss(y[i] * z[i]);)

AT_EACH_LEVEL(logistic_slope_loop, SAMPLES, EACH {
    const double odds = exp_falling(z[i]);
    const double wrong = (y[i] * z[i] > 0 ? odds : 1) / (1 + odds);
    out[i] = -y[i] * wrong;
    second[i] = wrong * (1 - wrong < small ? small : 1 - wrong);
})

AT_EACH_LEVEL(logistic_gap_loop, SAMPLES, EACH {
    const double given = -y[i] * other[i], below = given < 1 ? given : 1;
    const double wrong = below > 0 ? below : 0;
    const double gap = logistic_loss(y[i] * z[i]) + entropy(wrong) - other[i] * z[i];
    out[i] = fabs(given - wrong) <= small ? gap : INFINITY;
})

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
#define VALUES(a, b) EACH out[i] = tweedie_loss(a, b, y[i], other[i], z[i]);
#define SLOPES(a, b) EACH tweedie_slopes(a, b, y[i], z[i], small, out + i, second + i);

AT_EACH_LEVEL(tweedie_value_loop, SAMPLES, BY_POWER(VALUES))
AT_EACH_LEVEL(tweedie_slope_loop, SAMPLES, BY_POWER(SLOPES))
AT_EACH_LEVEL(divergence_loop, SAMPLES,
    EACH out[i] = z[i] - (other[i] > 1e-300 ? log_sum(other[i], 0) : 0);
    EACH out[i] = divergence(out[i], other[i], small * (1 + y[i]));
)

#endif
