/* libm's exp and log take one number at a time, so the losses have their own, which a compiler
 * vectorises. They are good to a few units in the last place.
 */
#ifndef DBCD_EXP_LOG_H
#define DBCD_EXP_LOG_H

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

/* A number as `(1 + rest) * power`, where `power` is one of two and `rest` is small. */
typedef struct {
    double rest, power;
} Split;

/* exp(x), for x within 708 of zero. */
INLINE Split split_exp(double x) {
    const Word rounded = {x * M_LOG2E + ROUNDER}, power = {.bits = (rounded.bits + 1023) << 52};
    const double k = rounded.real - ROUNDER, r = x - k * LOG2_HIGH - k * LOG2_LOW;
    double term = 1 / 6227020800.0, sum = term; /* 13 factorial */
    _Pragma("GCC unroll 13")
    for (int degree = 13; degree > 1; degree--) sum = sum * r + (term *= degree);
    return (Split) {sum * r, power.real};
}

/* exp(-|z|), and zero where that is not a normal number. */
INLINE double exp_falling(double z) {
    const Split e = split_exp(fabs(z) > 708 ? -708 : -fabs(z));
    return fabs(z) > 708 ? 0 : (1 + e.rest) * e.power;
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

#endif
