/* Real and complex functions that a kernel's arrivals call. */
#ifndef GPSQ_SCALAR_H
#define GPSQ_SCALAR_H
#include <complex.h>

#include "vector.h"

GPSQ_INLINE double r_square(double x) { return x * x; }
GPSQ_INLINE double complex c_square(double complex z) { return z * z; }
GPSQ_INLINE double complex c_expm1(double complex z) {
    double grown = expm1(creal(z)), sine = sin(cimag(z) / 2), cosine = cos(cimag(z) / 2);
    return grown - 2 * (grown + 1) * sine * sine + I * (2 * (grown + 1) * sine * cosine);
}
GPSQ_INLINE double complex c_log1p(double complex z) {
    double x = creal(z), y = cimag(z), excess = x * (2 + x) + y * y;
    double twice = excess > -0.5 ? log1p(excess) : log((1 + x) * (1 + x) + y * y + 1e-300);
    return twice / 2 + I * atan2(y, 1 + x);
}
GPSQ_INLINE double complex c_pow(double complex z, double p) {
    if (p == 0 || p == 1) return p == 0 ? 1 : z;
    return pow(creal(z) * creal(z) + cimag(z) * cimag(z), p / 2) * cexp(I * (p * carg(z)));
}
#endif
