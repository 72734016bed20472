/* Small, well-conditioned least squares by the normal equations.
 *
 * At these sizes a call to BLAS costs as much as the arithmetic, and its threads stall for
 * milliseconds on a busy machine. Matrices are stored by column, with both dimensions padded
 * with zeros to a multiple of 4.
 */
#ifndef GPSQ_LEAST_SQUARES_H
#define GPSQ_LEAST_SQUARES_H
#include <math.h>
#include <stddef.h>

#include "state.h"

#pragma GCC diagnostic ignored "-Wpsabi"
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(x) (*(quad *)(x))
#define TOTAL(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))

/* TUNED(f, parameters, arguments) defines f, which runs f_body with the instructions that
   gpsq_use_avx2 chose. */
#if GPSQ_LANES > 1 && defined(__x86_64__) && !defined(__AVX2__)
#define TUNED(f, parameters, arguments) \
    GPSQ_APART __attribute__((target("avx2,fma"))) void f##_avx2 parameters { f##_body arguments; } \
    GPSQ_APART void f##_baseline parameters { f##_body arguments; } \
    static inline void f parameters { (gpsq_avx2 ? f##_avx2 : f##_baseline) arguments; }
#else
#define TUNED(f, parameters, arguments) GPSQ_APART void f parameters { f##_body arguments; }
#endif

static inline __attribute__((always_inline))
double dot(const double *a, const double *b, ptrdiff_t n) {
    quad even = {0}, odd = {0};
    double rest = 0;
    ptrdiff_t i = 0;
    for (; i + 8 <= n; i += 8) {
        even += QUAD(a + i) * QUAD(b + i);
        odd += QUAD(a + i + 4) * QUAD(b + i + 4);
    }
    if (i + 4 <= n) even += QUAD(a + i) * QUAD(b + i), i += 4;
    for (; i < n; i++) rest += a[i] * b[i];
    even += odd;
    return TOTAL(even) + rest;
}

static inline __attribute__((always_inline))
void subtract(double *target, double factor, const double *a, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (; i + 4 <= n; i += 4) QUAD(target + i) -= factor * QUAD(a + i);
    for (; i < n; i++) target[i] -= factor * a[i];
}

/* The basis at the points w, whose real parts come first. So do those of each column. */
GPSQ_INLINE void fill_basis_body(const double *poles, const ptrdiff_t *columns, ptrdiff_t count,
                                 const double *w, double sign, double *matrix, ptrdiff_t rows) {
    const ptrdiff_t points = rows / 2;
    for (ptrdiff_t i = 0; i < points; i += 4) {
        quad x = QUAD(w + i), y = QUAD(w + points + i), size = x * x + y * y;
        quad q = {0}, p = q + sign;
        for (ptrdiff_t k = 0; k < count; k++) {
            double a = poles[k], *column = matrix + columns[k] * rows + i;
            quad scale = (1 + a) / ((1 - a - a * x) * (1 - a - a * x) + a * a * y * y);
            quad u = scale * ((1 - a) * x - a * size), v = scale * (1 - a) * y;
            quad real = p * u - q * v, imag = p * v + q * u;
            QUAD(column) = real, QUAD(column + points) = imag;
            p += real, q += imag;
        }
    }
}
TUNED(fill_basis,
      (const double *poles, const ptrdiff_t *columns, ptrdiff_t count,
       const double *w, double sign, double *matrix, ptrdiff_t rows),
      (poles, columns, count, w, sign, matrix, rows))

/* The lower Cholesky factor of the Gram matrix, by rows. A failure leaves NaN. */
GPSQ_INLINE void factorise_body(const double *matrix, ptrdiff_t rows, ptrdiff_t n, double *lower) {
    const ptrdiff_t stride = (n + 3) / 4 * 4;
    for (ptrdiff_t i = 0; i < stride; i += 4)
        for (ptrdiff_t j = 0; j < i + 4; j += 2) {
            const double *a = matrix + i * rows, *b = matrix + j * rows;
            quad sums[8] = {{0}};
            for (ptrdiff_t r = 0; r < rows; r += 4) {
                quad first = QUAD(b + r), second = QUAD(b + rows + r);
#pragma GCC unroll 4
                for (int k = 0; k < 4; k++) {
                    quad x = QUAD(a + k * rows + r);
                    sums[2 * k] += x * first, sums[2 * k + 1] += x * second;
                }
            }
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) lower[(i + k / 2) * stride + j + k % 2] = TOTAL(sums[k]);
        }
    for (ptrdiff_t j = 0; j < n; j++) {
        double *pivot = lower + j * stride, inverse;
        pivot[j] = sqrt(pivot[j] - dot(pivot, pivot, j));
        inverse = 1 / pivot[j];
        for (double *row = pivot + stride; row < lower + n * stride; row += stride)
            row[j] = (row[j] - dot(row, pivot, j)) * inverse;
    }
}
TUNED(factorise,
      (const double *matrix, ptrdiff_t rows, ptrdiff_t n, double *lower),
      (matrix, rows, n, lower))

GPSQ_INLINE void solve_lower_body(const double *lower, ptrdiff_t n, double *x) {
    const ptrdiff_t stride = (n + 3) / 4 * 4;
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = (x[i] - dot(lower + i * stride, x, i)) / lower[i * stride + i];
}
TUNED(solve_lower,
      (const double *lower, ptrdiff_t n, double *x),
      (lower, n, x))

/* One step that moves what it can of misfit into weights. projected gathers the same solution in
   the orthonormal basis of the leading columns. */
GPSQ_INLINE void refine_body(const double *matrix, ptrdiff_t rows, ptrdiff_t n, const double *lower,
                             double *misfit, double *weights, double *projected, double *step) {
    const ptrdiff_t stride = (n + 3) / 4 * 4;
    for (ptrdiff_t j = 0; j < n; j++) step[j] = dot(matrix + j * rows, misfit, rows);
    solve_lower(lower, n, step);
    for (ptrdiff_t j = 0; j < n; j++) projected[j] += step[j];
    for (ptrdiff_t j = n - 1; j >= 0; j--) {
        step[j] /= lower[j * stride + j];
        subtract(step, step[j], lower + j * stride, j);
        subtract(misfit, step[j], matrix + j * rows, rows);
        weights[j] += step[j];
    }
}
TUNED(refine,
      (const double *matrix, ptrdiff_t rows, ptrdiff_t n, const double *lower,
       double *misfit, double *weights, double *projected, double *step),
      (matrix, rows, n, lower, misfit, weights, projected, step))
#endif
