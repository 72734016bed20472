/* A small matrix along one axis of a tensor. BLAS would need a call for each of its slices. */
#ifndef GPSQ_TENSOR_H
#define GPSQ_TENSOR_H
#include <stddef.h>

#include "packs.h"

GPSQ_MERGED ptrdiff_t gpsq_least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* Four rows by two packs of out = base + a·b. Past the edge, rows and packs overlap. */
GPSQ_MERGED void gpsq_tile(
    double *out, const double *base, const double *a, const double *b,
    ptrdiff_t rows, ptrdiff_t inner, ptrdiff_t columns, ptrdiff_t row, ptrdiff_t column
) {
    const ptrdiff_t left = gpsq_least(column, columns - GPSQ_PACK);
    const ptrdiff_t right = gpsq_least(column + GPSQ_PACK, columns - GPSQ_PACK);
    const gpsq_pack zero = {0};
    gpsq_pack sums[4][2];
    ptrdiff_t at[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        at[i] = gpsq_least(row + i, rows - 1);
        sums[i][0] = base ? GPSQ_GET(base + at[i] * columns + left) : zero;
        sums[i][1] = base ? GPSQ_GET(base + at[i] * columns + right) : zero;
    }
    for (ptrdiff_t k = 0; k < inner; k++) {
        const gpsq_pack x = GPSQ_GET(b + k * columns + left), y = GPSQ_GET(b + k * columns + right);
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++) {
            sums[i][0] += a[at[i] * inner + k] * x;
            sums[i][1] += a[at[i] * inner + k] * y;
        }
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        GPSQ_PUT(out + at[i] * columns + left) = sums[i][0];
        GPSQ_PUT(out + at[i] * columns + right) = sums[i][1];
    }
}

GPSQ_MERGED void gpsq_product(
    double *out, const double *base, const double *a, const double *b,
    ptrdiff_t rows, ptrdiff_t inner, ptrdiff_t columns
) {
    if (columns < GPSQ_PACK)
        for (ptrdiff_t i = 0; i < rows; i++)
            for (ptrdiff_t j = 0; j < columns; j++) {
                double sum = base ? base[i * columns + j] : 0;
                for (ptrdiff_t k = 0; k < inner; k++) sum += a[i * inner + k] * b[k * columns + j];
                out[i * columns + j] = sum;
            }
    /* The outer loop takes the longer side, so that the tensor is read once. */
    else if (rows > columns)
        for (ptrdiff_t i = 0; i < rows; i += 4)
            for (ptrdiff_t j = 0; j < columns; j += 2 * GPSQ_PACK)
                gpsq_tile(out, base, a, b, rows, inner, columns, i, j);
    else
        for (ptrdiff_t j = 0; j < columns; j += 2 * GPSQ_PACK)
            for (ptrdiff_t i = 0; i < rows; i += 4)
                gpsq_tile(out, base, a, b, rows, inner, columns, i, j);
}

/* out = base + the matrix along the middle axis of x, which is [before][size][after].
   base may be NULL, and out overlaps neither. Where after is 1, the matrix comes transposed. */
GPSQ_MERGED void gpsq_along_body(
    double *out, const double *base, const double *matrix, const double *x,
    ptrdiff_t before, ptrdiff_t size, ptrdiff_t after
) {
    if (after == 1)
        gpsq_product(out, base, x, matrix, before, size, size);
    else
        for (ptrdiff_t at = 0; at < before * size * after; at += size * after)
            gpsq_product(out + at, base ? base + at : NULL, matrix, x + at, size, size, after);
}
GPSQ_TWICE(gpsq_along,
    (double *out, const double *base, const double *matrix, const double *x,
     ptrdiff_t before, ptrdiff_t size, ptrdiff_t after),
    (out, base, matrix, x, before, size, after))

/* out = x + y, or the products of their entries. */
GPSQ_MERGED void gpsq_combine_body(double *out, const double *x, const double *y, ptrdiff_t n, int add) {
    ptrdiff_t i = 0;
    for (; i + GPSQ_PACK <= n; i += GPSQ_PACK)
        GPSQ_PUT(out + i) = add ? GPSQ_GET(x + i) + GPSQ_GET(y + i) : GPSQ_GET(x + i) * GPSQ_GET(y + i);
    for (; i < n; i++) out[i] = add ? x[i] + y[i] : x[i] * y[i];
}
GPSQ_TWICE(gpsq_combine,
    (double *out, const double *x, const double *y, ptrdiff_t n, int add), (out, x, y, n, add))
#endif
