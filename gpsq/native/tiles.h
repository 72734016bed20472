/* The inner loops of product.h and dense.h, on runs of GPSQ_WIDTH neighbouring numbers.
   Included plainly, it makes them for the CPU that the compiler aims at. product.h includes it
   again for each width that is chosen at run time. */
#ifndef GPSQ_TILES_H
#define GPSQ_TILES_H
#include "job.h"

#ifdef __GNUC__
#define GPSQ_FETCH(address) __builtin_prefetch((const void *)(address))
#define GPSQ_UNROLLED _Pragma("GCC unroll 4")
#define GPSQ_FUSED static inline __attribute__((always_inline, unused)) GPSQ_TARGET
#define GPSQ_LOOP static __attribute__((noinline, unused)) GPSQ_TARGET
#else
#define GPSQ_FETCH(address) ((void)(address))
#define GPSQ_UNROLLED
#define GPSQ_FUSED static inline
#define GPSQ_LOOP static
#endif

#if !defined(__GNUC__)
#define GPSQ_WIDTH 1
#elif defined(__AVX512F__)
#define GPSQ_WIDTH 8
#elif defined(__AVX2__) && defined(__FMA__)
#define GPSQ_WIDTH 4
#elif defined(__SSE2__) || defined(__aarch64__)
#define GPSQ_WIDTH 2
#else
#define GPSQ_WIDTH 1
#endif
#define GPSQ_TARGET
#define GPSQ_AT_WIDTH(name) gpsq_##name##_plain
enum { GPSQ_PLAIN_WIDTH = GPSQ_WIDTH };

/* A tile of sums stays in registers. It has up to this many rows, and as many runs in each. */
#define GPSQ_TILE_SIDE 4

/* out = base + a.b, where each may be a part of a wider matrix. base is NULL or has out's stride.
   It is done for each of the slices, which share a, and follow each other in out, base and b. */
typedef struct {
    double *out;
    const double *base, *a, *b;
    size_t rows, inner, columns, out_stride, a_stride, b_stride, slices;
} gpsq_product_plan;

GPSQ_OPTIONAL size_t gpsq_fewer(size_t a, size_t b) { return a < b ? a : b; }

/* What the cache of one core holds. */
#define GPSQ_NUMBERS_IN_CACHE 131072
/* A CPU follows only a few rows by itself, so the strips this far ahead are asked for. */
#define GPSQ_STRIPS_AHEAD 3
#endif

#ifdef GPSQ_WIDTH
#define gpsq_run GPSQ_AT_WIDTH(run)
#define gpsq_edge GPSQ_AT_WIDTH(edge)
#define GPSQ_RUN_AT(x) (*(const gpsq_run *)(x))
#define GPSQ_RUN_TO(x) (*(gpsq_run *)(x))
#if GPSQ_WIDTH > 1
typedef double gpsq_run __attribute__((vector_size(8 * GPSQ_WIDTH), aligned(8), may_alias));
#else
typedef double gpsq_run;
#endif

/* An edge is the first numbers of a run: the others are read as zeros, and never touched.
   Vector extensions have no words for that, nor for multiply-adds that are fused in ISO C. */
#if GPSQ_WIDTH == 8
#include <immintrin.h>
typedef __mmask8 gpsq_edge;
#define GPSQ_EDGE_OF(count) ((gpsq_edge)((1u << (count)) - 1))
#define GPSQ_EDGE_AT(x, edge) _mm512_maskz_loadu_pd(edge, x)
#define GPSQ_EDGE_TO(x, edge, run) _mm512_mask_storeu_pd(x, edge, run)
#define GPSQ_SPREAD(x) _mm512_set1_pd(x)
#define GPSQ_ADD_PRODUCT(sum, x, y) _mm512_fmadd_pd(x, y, sum)
#define GPSQ_RUN_TOTAL(x) _mm512_reduce_add_pd(x)
#elif GPSQ_WIDTH == 4
#include <immintrin.h>
typedef __m256i gpsq_edge;
#define GPSQ_EDGE_OF(count) _mm256_cmpgt_epi64(_mm256_set1_epi64x((long long)(count)), _mm256_set_epi64x(3, 2, 1, 0))
#define GPSQ_EDGE_AT(x, edge) _mm256_maskload_pd(x, edge)
#define GPSQ_EDGE_TO(x, edge, run) ((edge)[3] ? (void)(GPSQ_RUN_TO(x) = run) : _mm256_maskstore_pd(x, edge, run))
#define GPSQ_SPREAD(x) _mm256_set1_pd(x)
#define GPSQ_ADD_PRODUCT(sum, x, y) _mm256_fmadd_pd(x, y, sum)
#define GPSQ_RUN_TOTAL(x) (((x)[0] + (x)[2]) + ((x)[1] + (x)[3]))
#elif GPSQ_WIDTH == 2
typedef size_t gpsq_edge;
#define GPSQ_EDGE_OF(count) (count)
#define GPSQ_EDGE_AT(x, edge) ((edge) == 2 ? GPSQ_RUN_AT(x) : (gpsq_run){*(x), 0})
#define GPSQ_EDGE_TO(x, edge, run) ((edge) == 2 ? (void)(GPSQ_RUN_TO(x) = run) : (void)(*(x) = (run)[0]))
#define GPSQ_SPREAD(x) ((gpsq_run){x, x})
#ifdef __aarch64__
#include <arm_neon.h>
#define GPSQ_ADD_PRODUCT(sum, x, y) ((gpsq_run)vfmaq_f64((float64x2_t)(sum), (float64x2_t)(x), (float64x2_t)(y)))
#else
#define GPSQ_ADD_PRODUCT(sum, x, y) ((sum) + (x) * (y))
#endif
#define GPSQ_RUN_TOTAL(x) ((x)[0] + (x)[1])
#else
typedef size_t gpsq_edge;
#define GPSQ_EDGE_OF(count) (count)
#define GPSQ_EDGE_AT(x, edge) ((void)(edge), *(x))
#define GPSQ_EDGE_TO(x, edge, run) ((void)(edge), *(x) = run)
#define GPSQ_SPREAD(x) (x)
#define GPSQ_ADD_PRODUCT(sum, x, y) ((sum) + (x) * (y))
#define GPSQ_RUN_TOTAL(x) (x)
#endif

/* AVX-512 has 32 registers, and the others have 16. */
#define GPSQ_MOST_RUNS (GPSQ_WIDTH == 8 ? 4 : GPSQ_WIDTH == 4 ? 3 : 2)

/* The j-th of a row's runs, of which the last is an edge. */
GPSQ_FUSED gpsq_run GPSQ_AT_WIDTH(run_of)(const double *row, int j, int runs, gpsq_edge edge) {
    if (j + 1 < runs) return GPSQ_RUN_AT(row + j * GPSQ_WIDTH);
    return GPSQ_EDGE_AT(row + j * GPSQ_WIDTH, edge);
}

/* Callers give rows and runs as constants, so that the loops over them vanish. */
GPSQ_FUSED void GPSQ_AT_WIDTH(tile)(
    const gpsq_product_plan *plan, size_t at, const double *a, const double *b, int rows, int runs, gpsq_edge edge
) {
    gpsq_run sums[GPSQ_TILE_SIDE][GPSQ_TILE_SIDE], across[GPSQ_TILE_SIDE];
    GPSQ_UNROLLED for (int i = 0; i < rows; i++)
        GPSQ_UNROLLED for (int j = 0; j < runs; j++) sums[i][j] = GPSQ_SPREAD(0.0);
    if (plan->base)
        GPSQ_UNROLLED for (int i = 0; i < rows; i++)
            GPSQ_UNROLLED for (int j = 0; j < runs; j++)
                sums[i][j] = GPSQ_AT_WIDTH(run_of)(plan->base + at + i * plan->out_stride, j, runs, edge);
    for (size_t k = 0; k < plan->inner; k++) {
        GPSQ_UNROLLED for (int j = 0; j < runs; j++)
            across[j] = GPSQ_AT_WIDTH(run_of)(b + k * plan->b_stride, j, runs, edge);
        GPSQ_UNROLLED for (int i = 0; i < rows; i++) {
            const gpsq_run factor = GPSQ_SPREAD(a[i * plan->a_stride + k]);
            GPSQ_UNROLLED for (int j = 0; j < runs; j++) sums[i][j] = GPSQ_ADD_PRODUCT(sums[i][j], factor, across[j]);
        }
    }
    GPSQ_UNROLLED for (int i = 0; i < rows; i++) {
        double *out = plan->out + at + i * plan->out_stride;
        GPSQ_UNROLLED for (int j = 0; j < runs - 1; j++) GPSQ_RUN_TO(out + j * GPSQ_WIDTH) = sums[i][j];
        GPSQ_EDGE_TO(out + (runs - 1) * GPSQ_WIDTH, edge, sums[i][runs - 1]);
    }
}

/* All rows of `width` columns, in `slices` slices. They start at `at` in out and base. */
GPSQ_FUSED void GPSQ_AT_WIDTH(strip)(
    const gpsq_product_plan *given, size_t at, const double *b, size_t width, size_t slices, int runs
) {
    const gpsq_product_plan plan = *given; /* which no store can change */
    const gpsq_edge edge = GPSQ_EDGE_OF(width - (size_t)(runs - 1) * GPSQ_WIDTH);
    for (size_t slice = 0; slice < slices; slice++) {
        const double *a = plan.a, *part = b + slice * plan.inner * plan.b_stride;
        size_t left = plan.rows;
        for (; left >= 4; left -= 4, a += 4 * plan.a_stride, at += 4 * plan.out_stride)
            GPSQ_AT_WIDTH(tile)(&plan, at, a, part, 4, runs, edge);
        if (left == 3) GPSQ_AT_WIDTH(tile)(&plan, at, a, part, 3, runs, edge);
        if (left == 2) GPSQ_AT_WIDTH(tile)(&plan, at, a, part, 2, runs, edge);
        if (left == 1) GPSQ_AT_WIDTH(tile)(&plan, at, a, part, 1, runs, edge);
        at += left * plan.out_stride;
    }
}

GPSQ_LOOP void GPSQ_AT_WIDTH(any_strip)(
    const gpsq_product_plan *plan, size_t at, const double *b, size_t width, size_t slices
) {
    if (width <= GPSQ_WIDTH) GPSQ_AT_WIDTH(strip)(plan, at, b, width, slices, 1);
    else if (width <= 2 * GPSQ_WIDTH || GPSQ_MOST_RUNS == 2) GPSQ_AT_WIDTH(strip)(plan, at, b, width, slices, 2);
    else if (width <= 3 * GPSQ_WIDTH || GPSQ_MOST_RUNS == 3) GPSQ_AT_WIDTH(strip)(plan, at, b, width, slices, 3);
    else GPSQ_AT_WIDTH(strip)(plan, at, b, width, slices, 4);
}

/* The strip may be past the matrix's end, so its address is only a number. */
GPSQ_FUSED void GPSQ_AT_WIDTH(fetch_strip)(const double *matrix, size_t at, size_t rows, size_t stride) {
    uintptr_t address = (uintptr_t)matrix + at * sizeof(double);
    for (size_t i = 0; i < rows; i++, address += stride * sizeof(double))
        GPSQ_UNROLLED for (size_t byte = 0; byte < sizeof(gpsq_run) * GPSQ_MOST_RUNS; byte += GPSQ_ALIGNMENT)
            GPSQ_FETCH(address + byte);
}

GPSQ_LOOP void GPSQ_AT_WIDTH(tiles)(const gpsq_product_plan *plan) {
    const size_t widest = GPSQ_MOST_RUNS * GPSQ_WIDTH;
    const size_t out_slice = plan->rows * plan->out_stride, b_slice = plan->inner * plan->b_stride;
    const int far = plan->slices * (out_slice + b_slice) > GPSQ_NUMBERS_IN_CACHE;
    const int by_slices = plan->slices > 1 && b_slice < GPSQ_NUMBERS_IN_CACHE / 8;
    const size_t ahead = by_slices ? b_slice : GPSQ_STRIPS_AHEAD * widest;
    if (plan->columns <= widest) {
        if (plan->columns) GPSQ_AT_WIDTH(any_strip)(plan, 0, plan->b, plan->columns, plan->slices);
        return;
    }
    for (size_t slice = 0; slice < plan->slices; slice++)
        for (size_t j = 0; j < plan->columns; j += widest) {
            const size_t at = slice * out_slice + j;
            const double *b = plan->b + slice * b_slice + j;
            if (far) {
                GPSQ_AT_WIDTH(fetch_strip)(b, ahead, plan->inner, plan->b_stride);
                GPSQ_AT_WIDTH(fetch_strip)(plan->out, at + ahead, plan->rows, plan->out_stride);
                if (plan->base && plan->base != plan->out)
                    GPSQ_AT_WIDTH(fetch_strip)(plan->base, at + ahead, plan->rows, plan->out_stride);
            }
            GPSQ_AT_WIDTH(any_strip)(plan, at, b, gpsq_fewer(widest, plan->columns - j), 1);
        }
}

/* Each vector has several sums, so that an addition need not wait for the last. */
GPSQ_FUSED void GPSQ_AT_WIDTH(some_dots)(
    double *out, const double *base, const double *vectors, const double *x, size_t size, int count, int runs
) {
    gpsq_run sums[GPSQ_TILE_SIDE][GPSQ_TILE_SIDE];
    size_t k = 0;
    GPSQ_UNROLLED for (int i = 0; i < count; i++)
        GPSQ_UNROLLED for (int j = 0; j < runs; j++) sums[i][j] = GPSQ_SPREAD(0.0);
    for (; k + runs * GPSQ_WIDTH <= size; k += runs * GPSQ_WIDTH)
        GPSQ_UNROLLED for (int j = 0; j < runs; j++)
            GPSQ_UNROLLED for (int i = 0; i < count; i++) {
                const size_t at = k + j * GPSQ_WIDTH;
                sums[i][j] = GPSQ_ADD_PRODUCT(sums[i][j], GPSQ_RUN_AT(vectors + i * size + at), GPSQ_RUN_AT(x + at));
            }
    for (; k < size; k += GPSQ_WIDTH) {
        const gpsq_edge edge = GPSQ_EDGE_OF(gpsq_fewer(GPSQ_WIDTH, size - k));
        const gpsq_run last = GPSQ_EDGE_AT(x + k, edge);
        GPSQ_UNROLLED for (int i = 0; i < count; i++)
            sums[i][0] = GPSQ_ADD_PRODUCT(sums[i][0], GPSQ_EDGE_AT(vectors + i * size + k, edge), last);
    }
    GPSQ_UNROLLED for (int i = 0; i < count; i++) {
        GPSQ_UNROLLED for (int j = 1; j < runs; j++) sums[i][0] += sums[i][j];
        out[i] = (base ? base[i] : 0) + GPSQ_RUN_TOTAL(sums[i][0]);
    }
}

GPSQ_LOOP void GPSQ_AT_WIDTH(dots)(
    double *out, const double *base, const double *vectors, const double *x, size_t count, size_t size
) {
    size_t i = 0;
    for (; i + 4 <= count; i += 4)
        GPSQ_AT_WIDTH(some_dots)(out + i, base ? base + i : NULL, vectors + i * size, x, size, 4, 2);
    for (; i < count; i++) GPSQ_AT_WIDTH(some_dots)(out + i, base ? base + i : NULL, vectors + i * size, x, size, 1, 4);
}

GPSQ_LOOP void GPSQ_AT_WIDTH(blend)(double *out, double alpha, const double *x, double beta, const double *y, size_t size) {
    size_t k = 0;
    for (; k + GPSQ_WIDTH <= size; k += GPSQ_WIDTH)
        GPSQ_RUN_TO(out + k) = GPSQ_ADD_PRODUCT(alpha * GPSQ_RUN_AT(x + k), GPSQ_SPREAD(beta), GPSQ_RUN_AT(y + k));
    if (k < size) {
        const gpsq_edge edge = GPSQ_EDGE_OF(size - k);
        const gpsq_run last =
            GPSQ_ADD_PRODUCT(alpha * GPSQ_EDGE_AT(x + k, edge), GPSQ_SPREAD(beta), GPSQ_EDGE_AT(y + k, edge));
        GPSQ_EDGE_TO(out + k, edge, last);
    }
}

GPSQ_LOOP void GPSQ_AT_WIDTH(entrywise)(double *out, const double *x, const double *y, size_t size) {
    size_t k = 0;
    for (; k + GPSQ_WIDTH <= size; k += GPSQ_WIDTH) GPSQ_RUN_TO(out + k) = GPSQ_RUN_AT(x + k) * GPSQ_RUN_AT(y + k);
    for (; k < size; k++) out[k] = x[k] * y[k];
}

GPSQ_LOOP void GPSQ_AT_WIDTH(exchange)(double *x, double *y, size_t size) {
    size_t k = 0;
    for (; k + GPSQ_WIDTH <= size; k += GPSQ_WIDTH) {
        const gpsq_run kept = GPSQ_RUN_AT(x + k);
        GPSQ_RUN_TO(x + k) = GPSQ_RUN_AT(y + k);
        GPSQ_RUN_TO(y + k) = kept;
    }
    for (; k < size; k++) {
        const double kept = x[k];
        x[k] = y[k];
        y[k] = kept;
    }
}

GPSQ_LOOP void GPSQ_AT_WIDTH(copy_rows)(
    double *out, size_t out_stride, const double *x, size_t x_stride, size_t rows, size_t columns
) {
    for (size_t j = 0; j < columns; j += GPSQ_WIDTH) {
        const gpsq_edge edge = GPSQ_EDGE_OF(gpsq_fewer(GPSQ_WIDTH, columns - j));
        for (size_t i = 0; i < rows; i++) {
            const gpsq_run run = GPSQ_EDGE_AT(x + i * x_stride + j, edge);
            GPSQ_EDGE_TO(out + i * out_stride + j, edge, run);
        }
    }
}

/* Zero times a number that is not finite is NaN. */
GPSQ_LOOP int GPSQ_AT_WIDTH(all_finite)(const double *x, size_t size) {
    gpsq_run zeros = GPSQ_SPREAD(0.0);
    size_t k = 0;
    double zero;
    for (; k + GPSQ_WIDTH <= size; k += GPSQ_WIDTH) zeros += 0 * GPSQ_RUN_AT(x + k);
    for (zero = GPSQ_RUN_TOTAL(zeros); k < size; k++) zero += 0 * x[k];
    return zero == 0;
}

/* A step of Gauss and Jordan, in a panel whose width is whole runs. The pivot's column would
   become a unit vector, so a column of the inverse takes its place. factors holds its negative. */
GPSQ_LOOP void GPSQ_AT_WIDTH(eliminate)(double *panel, double *factors, size_t rows, size_t width, size_t row, size_t column) {
    static const double places[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    const double reciprocal = 1 / panel[row * width + column];
    for (size_t i = 0; i < rows; i++) factors[i] = -panel[i * width + column];
    for (size_t j = 0; j < width; j += GPSQ_WIDTH) {
        const gpsq_run distance = GPSQ_RUN_AT(places) + ((double)j - (double)column);
#if GPSQ_WIDTH > 1
        const gpsq_run others = -__builtin_convertvector(distance != 0, gpsq_run);
#else
        const gpsq_run others = distance != 0;
#endif
        const gpsq_run scaled = (GPSQ_RUN_AT(panel + row * width + j) * others + (1 - others)) * reciprocal;
        for (size_t i = 0; i < rows; i++) {
            double *entries = panel + i * width + j;
            GPSQ_RUN_TO(entries) = GPSQ_ADD_PRODUCT(GPSQ_RUN_AT(entries) * others, GPSQ_SPREAD(factors[i]), scaled);
        }
        GPSQ_RUN_TO(panel + row * width + j) = scaled;
    }
}

#undef gpsq_run
#undef gpsq_edge
#undef GPSQ_RUN_AT
#undef GPSQ_RUN_TO
#undef GPSQ_EDGE_OF
#undef GPSQ_EDGE_AT
#undef GPSQ_EDGE_TO
#undef GPSQ_SPREAD
#undef GPSQ_ADD_PRODUCT
#undef GPSQ_RUN_TOTAL
#undef GPSQ_MOST_RUNS
#undef GPSQ_WIDTH
#undef GPSQ_TARGET
#undef GPSQ_AT_WIDTH
#endif
