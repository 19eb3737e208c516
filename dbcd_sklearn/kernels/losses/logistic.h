/* The logistic loss of many samples. libm's exp and log take one number at a time, so these loops
 * have their own, which a compiler vectorises. They are good to a few units in the last place.
 */
#ifndef DBCD_LOGISTIC_H
#define DBCD_LOGISTIC_H

#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
/* log(2) in two parts. The first has so few bits that its product with an exponent is exact. */
#define LOG2_HIGH 0x1.62e42feep-1
#define LOG2_LOW 0x1.a39ef35793c76p-33
/* Added to a small number, this rounds it to an integer and leaves that in the last bits. */
#define ROUNDER 0x1.8p52

typedef union {
    double real;
    uint64_t bits;
} Word;

/* exp(-|z|), and zero where that is not a normal number. */
INLINE double exp_falling(double z) {
    const double x = fabs(z) > 708 ? -708 : -fabs(z);
    const Word rounded = {x * M_LOG2E + ROUNDER}, power = {.bits = (rounded.bits + 1023) << 52};
    const double k = rounded.real - ROUNDER, r = x - k * LOG2_HIGH - k * LOG2_LOW;
    double term = 1 / 6227020800.0, sum = term; /* 13 factorial */
    _Pragma("GCC unroll 13")
    for (int degree = 13; degree > 1; degree--) sum = sum * r + (term *= degree);
    return fabs(z) > 708 ? 0 : (1 + sum * r) * power.real;
}

/* log(x + rest), where `rest` is what rounding took from x. At zero it is large but finite. */
INLINE double log_sum(double x, double rest) {
    const Word whole = {x}, one = {1}, root = {M_SQRT1_2}, rounder = {ROUNDER};
    const uint64_t exponent = (whole.bits + one.bits - root.bits) >> 52;
    const Word mantissa = {.bits = whole.bits + one.bits - (exponent << 52)};
    const double k = (Word) {.bits = rounder.bits + exponent}.real - (ROUNDER + 1023);
    const double s = (mantissa.real - 1) / (mantissa.real + 1);
    double sum = 2.0 / 21;
    _Pragma("GCC unroll 10")
    for (int degree = 19; degree > 1; degree -= 2) sum = sum * (s * s) + 2.0 / degree;
    return k * LOG2_HIGH + (2 * s + (s * s * s * sum + k * LOG2_LOW + rest / (x > 0 ? x : 1)));
}

INLINE double log_one_plus(double u) { return log_sum(1 + u, u - ((1 + u) - 1)); }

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
