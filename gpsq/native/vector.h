/* Arithmetic on a vector that holds one number for each of several parameter sets. */
#ifndef GPSQ_VECTOR_H
#define GPSQ_VECTOR_H
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "compiler.h"

#if defined(__GNUC__) && !defined(GPSQ_SCALAR)
#pragma GCC diagnostic ignored "-Wpsabi"
/* A second build of the same source sets eight, for AVX-512. */
#ifndef GPSQ_LANES
#define GPSQ_LANES 4
#endif
#define GPSQ_INLINE static inline __attribute__((always_inline, unused))
#define GPSQ_LANE(x, k) ((x)[k])
typedef double vec __attribute__((vector_size(8 * GPSQ_LANES), aligned(8 * GPSQ_LANES)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * GPSQ_LANES), aligned(8 * GPSQ_LANES)));

/* Written out, because kernels are compiled without loop unrolling. */
#if GPSQ_LANES == 8
#define GPSQ_COPIES(x) {x, x, x, x, x, x, x, x}
#define GPSQ_ALL(x) (x[0] & x[1] & x[2] & x[3] & x[4] & x[5] & x[6] & x[7])
#else
#define GPSQ_COPIES(x) {x, x, x, x}
#define GPSQ_ALL(x) (x[0] & x[1] & x[2] & x[3])
#endif

GPSQ_INLINE vec v_splat(double x) { vec v = GPSQ_COPIES(x); return v; }
GPSQ_INLINE vec v_abs(vec x) { return (vec)((vec_bits)x & 0x7fffffffffffffffULL); }
GPSQ_INLINE vec v_if_less(vec a, vec b, vec x, vec y) {
    vec_bits less = (vec_bits)(a < b);
    return (vec)((less & (vec_bits)x) | (~less & (vec_bits)y));
}
GPSQ_INLINE int v_all_less(vec a, vec b) {
    vec_bits less = (vec_bits)(a < b);
    return GPSQ_ALL(less) != 0;
}

/* Lanes outside the range of a vector formula go to the C library. */
static __attribute__((noinline, cold, unused))
void gpsq_repair(double (*f)(double), const vec *x, const vec *size, vec *result) {
    for (int k = 0; k < GPSQ_LANES; k++)
        if (!((*size)[k] < 700.0)) (*result)[k] = f((*x)[k]);
}
GPSQ_INLINE vec v_checked(double (*f)(double), vec x, vec size, vec result) {
    if (!v_all_less(size, v_splat(700.0))) {
        vec copies[3] = {x, size, result};
        gpsq_repair(f, copies, copies + 1, copies + 2);
        result = copies[2];
    }
    return result;
}

#define GPSQ_LN2_HIGH 0x1.62e42fee00000p-1
#define GPSQ_LN2_LOW 0x1.a39ef35793c76p-33

/* exp(x) = scale * (1 + the result), where scale is a power of two. */
GPSQ_INLINE vec v_reduced_exp(vec x, vec *scale) {
    vec shifted = x * 0x1.71547652b82fep0 + 0x1.8p52, k = shifted - 0x1.8p52;
    vec r = (x - k * GPSQ_LN2_HIGH) - k * GPSQ_LN2_LOW, r2 = r * r;
    vec even = 1.0 / 2 + r2 * (1.0 / 24 + r2 * (1.0 / 720 + r2 * (1.0 / 40320
        + r2 * (1.0 / 3628800 + r2 * (1.0 / 479001600)))));
    vec odd = 1.0 / 6 + r2 * (1.0 / 120 + r2 * (1.0 / 5040 + r2 * (1.0 / 362880
        + r2 * (1.0 / 39916800 + r2 * (1.0 / 6227020800.0)))));
    *scale = (vec)(((vec_bits)shifted + 1023) << 52);
    return r + r2 * (even + r * odd);
}
GPSQ_INLINE vec v_exp(vec x) {
    vec scale, rest = v_reduced_exp(x, &scale);
    return v_checked(exp, x, v_abs(x), scale + scale * rest);
}
GPSQ_INLINE vec v_expm1(vec x) {
    vec scale, rest = v_reduced_exp(x, &scale);
    return v_checked(expm1, x, v_abs(x), (scale - 1.0) + scale * rest);
}

/* Writes x as m * 2**e with m near 1, and sums the series of 2*atanh((m - 1)/(m + 1)). */
GPSQ_INLINE vec v_reduced_log(vec x, vec *exponent) {
    vec_bits moved = (vec_bits)x + (0x3ff0000000000000ULL - 0x3fe6a09e00000000ULL);
    vec e = (vec)((moved >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023);
    vec f = (vec)((moved & 0x000fffffffffffffULL) + 0x3fe6a09e00000000ULL) - 1.0;
    vec s = f / (f + 2.0), s2 = s * s, s4 = s2 * s2;
    vec series = s2 * (2.0 / 3 + s4 * (2.0 / 7 + s4 * (2.0 / 11 + s4 * (2.0 / 15 + s4 * (2.0 / 19)))))
        + s4 * (2.0 / 5 + s4 * (2.0 / 9 + s4 * (2.0 / 13 + s4 * (2.0 / 17 + s4 * (2.0 / 21)))));
    *exponent = v_abs(e);
    return e * GPSQ_LN2_HIGH + (f - (s * (f - series) - e * GPSQ_LN2_LOW));
}
GPSQ_INLINE vec v_log(vec x) {
    vec exponent, result = v_reduced_log(x, &exponent);
    return v_checked(log, x, exponent, result);
}
GPSQ_INLINE vec v_log1p(vec x) {
    vec u = 1.0 + x, exponent, result = v_reduced_log(u, &exponent);
    return v_checked(log1p, x, exponent, result + (x - (u - 1.0)) / u);
}
#else
#define GPSQ_LANES 1
#define GPSQ_LANE(x, k) ((&(x))[k])
#ifdef __GNUC__
#define GPSQ_INLINE static inline __attribute__((always_inline, unused))
#else
#define GPSQ_INLINE static inline
#endif
typedef double vec;

GPSQ_INLINE vec v_splat(double x) { return x; }
GPSQ_INLINE vec v_abs(vec x) { return fabs(x); }
GPSQ_INLINE vec v_if_less(vec a, vec b, vec x, vec y) { return a < b ? x : y; }
GPSQ_INLINE int v_all_less(vec a, vec b) { return a < b; }
GPSQ_INLINE vec v_exp(vec x) { return exp(x); }
GPSQ_INLINE vec v_expm1(vec x) { return expm1(x); }
GPSQ_INLINE vec v_log(vec x) { return log(x); }
GPSQ_INLINE vec v_log1p(vec x) { return log1p(x); }
#endif

#ifdef __GNUC__
#define GPSQ_APART static __attribute__((noinline, unused))
#else
#define GPSQ_APART static
#endif

GPSQ_INLINE vec v_square(vec x) { return x * x; }
GPSQ_INLINE vec v_min(vec x, vec y) { return v_if_less(x, y, x, y); }
GPSQ_INLINE vec v_max(vec x, vec y) { return v_if_less(y, x, x, y); }
GPSQ_INLINE vec v_pow(vec x, vec p) {
    for (int k = 0; k < GPSQ_LANES; k++) GPSQ_LANE(x, k) = pow(GPSQ_LANE(x, k), GPSQ_LANE(p, k));
    return x;
}
GPSQ_INLINE vec v_fractional(vec x) {
    vec size = v_min(v_abs(x), v_splat(0x1p52)), shifted = size + 0x1p52;
    return v_abs(size - (shifted - 0x1p52));
}
/* The k-th Taylor coefficient of x**p at x = 0. */
GPSQ_INLINE vec v_power_at_zero(vec p, vec k) {
    vec zero = v_splat(0.0), infinite = v_splat(HUGE_VAL);
    vec whole = v_if_less(p, zero, infinite, v_if_less(p, k, zero, v_splat(1.0)));
    return v_if_less(k, p, zero, v_if_less(zero, v_fractional(p), infinite, whole));
}
#endif
