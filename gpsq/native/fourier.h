/* The discrete Fourier transform of a table of any shape, by Stockham's passes. */
#ifndef GPSQ_FOURIER_H
#define GPSQ_FOURIER_H
#include <complex.h>

#include "job.h"

#define GPSQ_HALF_TURN 3.14159265358979323846

/* The roots of unity less 1, which keeps the digits of those near 1. */
GPSQ_LOCAL void gpsq_fill_circle(double complex *circle, int size) {
    circle[0] = 0;
    for (int k = 1; 2 * k <= size; k++) {
        const double angle = GPSQ_HALF_TURN * k / size, sine = sin(angle), cosine = cos(angle);
        circle[k] = 2 * k == size ? -2 : -2 * sine * sine + I * (2 * sine * cosine);
        circle[size - k] = conj(circle[k]);
    }
}

/* The least size from this one on that has no prime factor above 5. */
GPSQ_LOCAL int gpsq_smooth_size(int size) {
    for (;; size++) {
        int rest = size;
        for (int factor = 2; factor <= 5; factor++)
            while (rest % factor == 0) rest /= factor;
        if (rest == 1) return size;
    }
}

/* Splits each transform of this length, whose terms are runs of numbers, into radix shorter ones. */
GPSQ_LOCAL void gpsq_fourier_pass(double complex *out, const double complex *in, const double complex *circle,
                                  int size, int length, int radix, size_t run) {
    const int shorter = length / radix, step = size / length;
    for (int term = 0; term < shorter; term++)
        for (int part = 0; part < radix; part++, out += run)
            for (int k = 0, turn = part * term * step; k < radix; k++) {
                const double complex *from = in + (size_t)(term + k * shorter) * run;
                const double complex root = 1 + conj(circle[turn]);
                for (size_t i = 0; i < run; i++) out[i] = k ? out[i] + root * from[i] : root * from[i];
                turn += part * shorter * step;
                if (turn >= size) turn -= size;
            }
}

/* circles has the circle of each axis. Returns values or spare, whichever holds the transform. */
GPSQ_LOCAL double complex *gpsq_fourier(double complex *values, double complex *spare, size_t cells,
                                        double complex *const *circles, const int *sizes, int width) {
    size_t block = cells;
    for (int axis = 0; axis < width; block /= (size_t)sizes[axis++])
        for (int length = sizes[axis], radix = 2; length > 1; length /= radix) {
            double complex *const passed = spare;
            while (length % radix) radix++;
            for (size_t start = 0; start < cells; start += block)
                gpsq_fourier_pass(passed + start, values + start, circles[axis], sizes[axis], length, radix,
                                  block / (size_t)length);
            spare = values;
            values = passed;
        }
    return values;
}
#endif
