/* Small, well-conditioned least squares by the normal equations.
 *
 * Exported code may need only libm, and at these sizes a call to BLAS costs as much as the
 * arithmetic. Matrices are stored by column, and padded with zeros to multiples of 4.
 */
#ifndef GPSQ_EXACT_SQUARES_H
#define GPSQ_EXACT_SQUARES_H
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "packs.h"

typedef struct {
    ptrdiff_t rows, size, columns; /* columns is size, padded */
    double *matrix;
    double *factor;    /* the upper Cholesky factor by rows, with its diagonal inverted */
    double *misfit;    /* the right-hand side, until it is solved */
    double *weights;   /* the solution */
    double *projected; /* the same, in the orthonormal basis of the leading columns */
    double *scratch;   /* as long as the solution */
} gpsq_squares;

/* The factor's rows are longer than the columns need, so that loops may take eight at a time. */
GPSQ_MERGED ptrdiff_t gpsq_factor_stride(const gpsq_squares *s) { return s->columns + 4; }

GPSQ_MERGED double gpsq_dot(const double *a, const double *b, ptrdiff_t n) {
    double sums[4] = {0, 0, 0, 0};
    for (ptrdiff_t i = 0; i < n; i += 4) {
        sums[0] += a[i] * b[i], sums[1] += a[i + 1] * b[i + 1];
        sums[2] += a[i + 2] * b[i + 2], sums[3] += a[i + 3] * b[i + 3];
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* The products of x with four vectors that lie stride apart. */
GPSQ_MERGED void gpsq_four_dots(const double *a, ptrdiff_t stride, const double *x, ptrdiff_t n,
                                double *out) {
    gpsq_pack s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    for (ptrdiff_t i = 0; i < n; i += GPSQ_PACK) {
        const gpsq_pack y = GPSQ_GET(x + i);
        s0 += y * GPSQ_GET(a + i), s1 += y * GPSQ_GET(a + stride + i);
        s2 += y * GPSQ_GET(a + 2 * stride + i), s3 += y * GPSQ_GET(a + 3 * stride + i);
    }
    GPSQ_TOTALS(out, s0, s1, s2, s3);
}

/* Takes multiples of four such vectors from x. */
GPSQ_MERGED void gpsq_subtract_four(const double *a, ptrdiff_t stride, const double *factors,
                                    double *x, ptrdiff_t n) {
    const double f0 = factors[0], f1 = factors[1], f2 = factors[2], f3 = factors[3];
    for (ptrdiff_t i = 0; i < n; i += GPSQ_PACK)
        GPSQ_PUT(x + i) = GPSQ_GET(x + i) - f0 * GPSQ_GET(a + i) - f1 * GPSQ_GET(a + stride + i)
                          - f2 * GPSQ_GET(a + 2 * stride + i) - f3 * GPSQ_GET(a + 3 * stride + i);
}

/* The upper half of the Gram matrix, in blocks of three by four, which fill AVX2's registers. */
GPSQ_MERGED void gpsq_gram_body(gpsq_squares *s) {
    const ptrdiff_t rows = s->rows, stride = gpsq_factor_stride(s);
    for (ptrdiff_t i = 0; i < s->columns; i += 4)
        for (ptrdiff_t next = 0; next < i + 4; next += 3) {
            const ptrdiff_t j = next < i + 1 ? next : i + 1;
            const double *a = s->matrix + i * rows, *b = s->matrix + j * rows;
            double *out = s->factor + j * stride + i;
            gpsq_pack p0 = {0}, p1 = {0}, p2 = {0}, p3 = {0}, q0 = {0}, q1 = {0}, q2 = {0}, q3 = {0};
            gpsq_pack r0 = {0}, r1 = {0}, r2 = {0}, r3 = {0};
            for (const double *end = a + rows; a < end; a += GPSQ_PACK, b += GPSQ_PACK) {
                const gpsq_pack p = GPSQ_GET(b), q = GPSQ_GET(b + rows), r = GPSQ_GET(b + 2 * rows);
                gpsq_pack x;
                x = GPSQ_GET(a), p0 += p * x, q0 += q * x, r0 += r * x;
                x = GPSQ_GET(a + rows), p1 += p * x, q1 += q * x, r1 += r * x;
                x = GPSQ_GET(a + 2 * rows), p2 += p * x, q2 += q * x, r2 += r * x;
                x = GPSQ_GET(a + 3 * rows), p3 += p * x, q3 += q * x, r3 += r * x;
            }
            GPSQ_TOTALS(out, p0, p1, p2, p3);
            GPSQ_TOTALS(out + stride, q0, q1, q2, q3);
            GPSQ_TOTALS(out + 2 * stride, r0, r1, r2, r3);
        }
    for (ptrdiff_t j = 0; j < s->columns; j++) {
        memset(s->factor + j * stride + s->columns, 0, 4 * sizeof(double));
        if (j >= s->size) s->factor[j * stride + j] = 1;
    }
}
GPSQ_TWICE(gpsq_gram, (gpsq_squares *s), (s))

/* Takes the finished rows of the factor out of the four from row j. */
GPSQ_MERGED void gpsq_update_panel(gpsq_squares *s, ptrdiff_t j) {
    const ptrdiff_t stride = gpsq_factor_stride(s);
    for (ptrdiff_t i = j; i < s->columns; i += 2 * GPSQ_PACK) {
        double *left = s->factor + j * stride + i, *right = left + GPSQ_PACK;
        gpsq_pack p0 = {0}, p1 = {0}, p2 = {0}, p3 = {0}, q0 = {0}, q1 = {0}, q2 = {0}, q3 = {0};
        for (const double *row = s->factor; row < s->factor + j * stride; row += stride) {
            const gpsq_pack p = GPSQ_GET(row + i), q = GPSQ_GET(row + i + GPSQ_PACK);
            p0 += row[j] * p, q0 += row[j] * q, p1 += row[j + 1] * p, q1 += row[j + 1] * q;
            p2 += row[j + 2] * p, q2 += row[j + 2] * q, p3 += row[j + 3] * p, q3 += row[j + 3] * q;
        }
        GPSQ_PUT(left) -= p0, GPSQ_PUT(right) -= q0;
        GPSQ_PUT(left + stride) -= p1, GPSQ_PUT(right + stride) -= q1;
        GPSQ_PUT(left + 2 * stride) -= p2, GPSQ_PUT(right + 2 * stride) -= q2;
        GPSQ_PUT(left + 3 * stride) -= p3, GPSQ_PUT(right + 3 * stride) -= q3;
    }
}

/* Turns the Gram matrix into its Cholesky factor, four rows at a time. A failure leaves NaN. */
GPSQ_MERGED void gpsq_cholesky_body(gpsq_squares *s) {
    const ptrdiff_t stride = gpsq_factor_stride(s);
    for (ptrdiff_t j = 0; j < s->columns; j += 4) {
        double *a = s->factor + j * stride + j, *b = a + stride, *c = b + stride, *d = c + stride;
        gpsq_update_panel(s, j);
        {
            const double a0 = 1 / sqrt(a[0]), a1 = a[1] * a0, a2 = a[2] * a0, a3 = a[3] * a0;
            const double b1 = 1 / sqrt(b[1] - a1 * a1);
            const double b2 = (b[2] - a1 * a2) * b1, b3 = (b[3] - a1 * a3) * b1;
            const double c2 = 1 / sqrt(c[2] - a2 * a2 - b2 * b2);
            const double c3 = (c[3] - a2 * a3 - b2 * b3) * c2;
            const double d3 = 1 / sqrt(d[3] - a3 * a3 - b3 * b3 - c3 * c3);
            a[0] = a0, a[1] = a1, a[2] = a2, a[3] = a3, b[1] = b1, b[2] = b2, b[3] = b3;
            c[2] = c2, c[3] = c3, d[3] = d3;
            for (ptrdiff_t i = 4; i < s->columns - j; i += GPSQ_PACK) {
                const gpsq_pack p = GPSQ_GET(a + i) * a0, q = (GPSQ_GET(b + i) - a1 * p) * b1;
                const gpsq_pack r = (GPSQ_GET(c + i) - a2 * p - b2 * q) * c2;
                GPSQ_PUT(a + i) = p, GPSQ_PUT(b + i) = q, GPSQ_PUT(c + i) = r;
                GPSQ_PUT(d + i) = (GPSQ_GET(d + i) - a3 * p - b3 * q - c3 * r) * d3;
            }
        }
    }
}
GPSQ_TWICE(gpsq_cholesky, (gpsq_squares *s), (s))

/* Divides x by the factor's transpose. */
GPSQ_MERGED void gpsq_forward_body(const gpsq_squares *s, double *x) {
    const ptrdiff_t stride = gpsq_factor_stride(s);
    for (ptrdiff_t j = 0; j < s->columns; j += 4, x += 4) {
        const double *a = s->factor + j * stride + j, *b = a + stride, *c = b + stride, *d = c + stride;
        x[0] *= a[0];
        x[1] = (x[1] - a[1] * x[0]) * b[1];
        x[2] = (x[2] - a[2] * x[0] - b[2] * x[1]) * c[2];
        x[3] = (x[3] - a[3] * x[0] - b[3] * x[1] - c[3] * x[2]) * d[3];
        gpsq_subtract_four(a + 4, stride, x, x + 4, s->columns - j - 4);
    }
}
GPSQ_TWICE(gpsq_forward, (const gpsq_squares *s, double *x), (s, x))

/* Divides the vector by the factor. */
GPSQ_MERGED void gpsq_backward(const gpsq_squares *s, double *vector) {
    const ptrdiff_t stride = gpsq_factor_stride(s);
    for (ptrdiff_t j = s->columns - 4; j >= 0; j -= 4) {
        const double *a = s->factor + j * stride + j, *b = a + stride, *c = b + stride, *d = c + stride;
        double *x = vector + j, known[4];
        gpsq_four_dots(a + 4, stride, x + 4, s->columns - j - 4, known);
        x[3] = (x[3] - known[3]) * d[3];
        x[2] = (x[2] - known[2] - c[3] * x[3]) * c[2];
        x[1] = (x[1] - known[1] - b[3] * x[3] - b[2] * x[2]) * b[1];
        x[0] = (x[0] - known[0] - a[3] * x[3] - a[2] * x[2] - a[1] * x[1]) * a[0];
    }
}

/* Moves what it can of the misfit into the weights. */
GPSQ_MERGED void gpsq_refine_body(gpsq_squares *s) {
    const ptrdiff_t rows = s->rows;
    double *step = s->scratch;
    for (ptrdiff_t j = 0; j < s->columns; j += 4)
        gpsq_four_dots(s->matrix + j * rows, rows, s->misfit, rows, step + j);
    gpsq_forward_body(s, step);
    for (ptrdiff_t j = 0; j < s->columns; j++) s->projected[j] += step[j];
    gpsq_backward(s, step);
    for (ptrdiff_t j = 0; j < s->columns; j++) s->weights[j] += step[j];
    for (ptrdiff_t j = s->columns - 4; j >= 0; j -= 4)
        gpsq_subtract_four(s->matrix + j * rows, rows, step + j, s->misfit, rows);
}
GPSQ_TWICE(gpsq_refine, (gpsq_squares *s), (s))

/* Solves, and returns the norm of the misfit. Rounding is removed only if that is below `close`. */
static inline double gpsq_least_squares(gpsq_squares *s, double close, int avx2) {
    double residual;
    memset(s->weights, 0, (size_t)s->columns * sizeof(double));
    memset(s->projected, 0, (size_t)s->columns * sizeof(double));
    GPSQ_PICK(gpsq_gram, avx2)(s);
    GPSQ_PICK(gpsq_cholesky, avx2)(s);
    GPSQ_PICK(gpsq_refine, avx2)(s);
    residual = sqrt(gpsq_dot(s->misfit, s->misfit, s->rows));
    if (residual > close) return residual;
    /* The condition number is near 100, so a second step recovers all the digits. */
    GPSQ_PICK(gpsq_refine, avx2)(s);
    return sqrt(gpsq_dot(s->misfit, s->misfit, s->rows));
}
#endif
