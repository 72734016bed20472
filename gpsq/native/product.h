/* Products of row-major matrices and of vectors, at any alignment. Each adds its cost to the job. */
#ifndef GPSQ_PRODUCT_H
#define GPSQ_PRODUCT_H
#include "job.h"
#include "tiles.h"

/* An extension must run on any x86-64, so job->lanes chooses its loops. An export is compiled for
   its CPU, and does not ask which it is, as that needs libgcc. */
#if defined(Py_PYTHON_H) && defined(__GNUC__) && defined(__x86_64__)
#define GPSQ_WIDTH 4
#define GPSQ_TARGET __attribute__((target("avx2,fma")))
#define GPSQ_AT_WIDTH(name) gpsq_##name##_avx2
#include "tiles.h"
#define GPSQ_WIDTH 8
#define GPSQ_TARGET __attribute__((target("avx512f,fma")))
#define GPSQ_AT_WIDTH(name) gpsq_##name##_avx512
#include "tiles.h"
#define GPSQ_FOR_LANES(job, name) \
    ((job)->lanes >= 8 ? gpsq_##name##_avx512 : (job)->lanes >= 4 ? gpsq_##name##_avx2 : gpsq_##name##_plain)

GPSQ_OPTIONAL int gpsq_cpu_lanes(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
    return __builtin_cpu_supports("avx512f") ? 8 : 4;
}
#else
#define GPSQ_FOR_LANES(job, name) gpsq_##name##_plain

GPSQ_OPTIONAL int gpsq_cpu_lanes(void) { return GPSQ_PLAIN_WIDTH; }
#endif

/* The costs are those of eight lanes, whatever the CPU has. benchmarks/product.py checks them. */
#define GPSQ_SECONDS_A_PRODUCT 2e-11 /* a multiply-add */
#define GPSQ_SECONDS_A_CALL 5e-9
#define GPSQ_SECONDS_A_TILE_ROW 3e-10
/* To read or write a number, by where it is kept. */
#define GPSQ_SECONDS_IN_NEAREST_CACHE 2.2e-11
#define GPSQ_SECONDS_IN_CACHE 6e-11
#define GPSQ_SECONDS_IN_SHARED_CACHE 1e-10
#define GPSQ_SECONDS_IN_MEMORY 2.7e-10
#define GPSQ_NUMBERS_IN_NEAREST_CACHE 6144
#define GPSQ_NUMBERS_IN_SHARED_CACHE 2097152

/* A large product goes in blocks that stay in the cache. With few rows, it only streams b, and a
   CPU fetches ahead in no more than a few of b's rows at once. */
#define GPSQ_BLOCK_ROWS 96
#define GPSQ_BLOCK_INNER 96
#define GPSQ_BLOCK_COLUMNS 768
#define GPSQ_STREAMED_INNER 8
#define GPSQ_STREAMED_COLUMNS 24576

GPSQ_OPTIONAL size_t gpsq_whole_eights(size_t count) { return (count + 7) / 8 * 8; }

GPSQ_OPTIONAL double gpsq_seconds_to_move(size_t numbers) {
    if (numbers <= GPSQ_NUMBERS_IN_NEAREST_CACHE) return GPSQ_SECONDS_IN_NEAREST_CACHE * (double)numbers;
    if (numbers <= GPSQ_NUMBERS_IN_CACHE) return GPSQ_SECONDS_IN_CACHE * (double)numbers;
    return (numbers <= GPSQ_NUMBERS_IN_SHARED_CACHE ? GPSQ_SECONDS_IN_SHARED_CACHE : GPSQ_SECONDS_IN_MEMORY)
        * (double)numbers;
}

/* Arithmetic and moving overlap in part. Rows that are far apart crowd each other out of the cache. */
GPSQ_OPTIONAL double gpsq_seconds_of_plan(const gpsq_product_plan *plan) {
    const size_t rows = plan->slices * plan->rows;
    const double crowding = plan->rows > GPSQ_BLOCK_ROWS && plan->b_stride > GPSQ_BLOCK_COLUMNS / 2 ? 1.6 : 1;
    const double arithmetic = GPSQ_SECONDS_A_TILE_ROW * (double)rows
        + GPSQ_SECONDS_A_PRODUCT * crowding * (double)(rows * gpsq_whole_eights(plan->columns)) * (double)(plan->inner + 2);
    const double moving =
        gpsq_seconds_to_move(plan->rows * plan->inner + (rows + plan->slices * plan->inner) * plan->columns);
    return 2 * GPSQ_SECONDS_A_CALL + (arithmetic > moving ? arithmetic + moving / 4 : moving + arithmetic / 2);
}

GPSQ_LOCAL void gpsq_multiply_in_blocks(const gpsq_job *job, const gpsq_product_plan *plan) {
    const int streamed = plan->rows < GPSQ_TILE_SIDE;
    const size_t depth = streamed ? GPSQ_STREAMED_INNER : GPSQ_BLOCK_INNER;
    const size_t width = streamed ? GPSQ_STREAMED_COLUMNS : GPSQ_BLOCK_COLUMNS;
    gpsq_product_plan block = *plan;
    block.slices = 1;
    for (size_t slice = 0; slice < plan->slices; slice++)
        for (size_t j = 0; j < plan->columns; j += width)
            for (size_t k = 0; k < plan->inner; k += depth)
                for (size_t i = 0; i < plan->rows; i += GPSQ_BLOCK_ROWS) {
                    const size_t at = (slice * plan->rows + i) * plan->out_stride + j;
                    block.out = plan->out + at;
                    block.base = k ? block.out : plan->base ? plan->base + at : NULL;
                    block.a = plan->a + i * plan->a_stride + k;
                    block.b = plan->b + (slice * plan->inner + k) * plan->b_stride + j;
                    block.rows = gpsq_fewer(GPSQ_BLOCK_ROWS, plan->rows - i);
                    block.inner = gpsq_fewer(depth, plan->inner - k);
                    block.columns = gpsq_fewer(width, plan->columns - j);
                    GPSQ_FOR_LANES(job, tiles)(&block);
                }
    (void)job;
}

GPSQ_OPTIONAL int gpsq_needs_blocks(const gpsq_product_plan *plan) {
    if (plan->rows < GPSQ_TILE_SIDE)
        return plan->columns > GPSQ_BLOCK_COLUMNS && plan->inner * plan->columns > GPSQ_NUMBERS_IN_CACHE;
    return plan->inner > GPSQ_BLOCK_INNER || (plan->inner && plan->rows > GPSQ_BLOCK_ROWS && plan->columns > 32);
}

GPSQ_OPTIONAL void gpsq_multiply_as_planned(gpsq_job *job, const gpsq_product_plan *plan) {
    job->spent += gpsq_seconds_of_plan(plan);
    if (gpsq_needs_blocks(plan)) gpsq_multiply_in_blocks(job, plan);
    else GPSQ_FOR_LANES(job, tiles)(plan);
}

GPSQ_OPTIONAL void gpsq_add_dots(
    gpsq_job *job, double *out, const double *base, const double *vectors, const double *x, size_t count, size_t size
) {
    const size_t adding_up = 16; /* the lanes of a sum cost as much as this many numbers */
    job->spent += GPSQ_SECONDS_A_CALL + gpsq_seconds_to_move(count * (size + adding_up) + size);
    GPSQ_FOR_LANES(job, dots)(out, base, vectors, x, count, size);
}

/* out[i] = vectors[i].x */
GPSQ_OPTIONAL void gpsq_dots(gpsq_job *job, double *out, const double *vectors, const double *x, size_t count, size_t size) {
    gpsq_add_dots(job, out, NULL, vectors, x, count, size);
}

GPSQ_OPTIONAL double gpsq_inner(gpsq_job *job, const double *x, const double *y, size_t size) {
    double sum;
    gpsq_dots(job, &sum, x, y, 1, size);
    return sum;
}

GPSQ_LOCAL double gpsq_norm(gpsq_job *job, const double *x, size_t size) { return sqrt(gpsq_inner(job, x, x, size)); }

/* out = base + a.b, where base is NULL, out itself, or apart from it. out overlaps neither factor. */
GPSQ_LOCAL void gpsq_multiply(
    gpsq_job *job, double *out, const double *base, const double *a, const double *b,
    size_t rows, size_t inner, size_t columns
) {
    const gpsq_product_plan plan = {out, base, a, b, rows, inner, columns, columns, inner, columns, 1};
    if (columns == 1 && inner >= 8) gpsq_add_dots(job, out, base, a, b, rows, inner);
    else gpsq_multiply_as_planned(job, &plan);
}

/* out = base + the matrix along the middle axis of x[before][size][after].
   Only `transposed` is read where after is 1, and only `matrix` elsewhere. */
GPSQ_LOCAL void gpsq_along(
    gpsq_job *job, double *out, const double *base, const double *matrix, const double *transposed,
    const double *x, size_t before, size_t size, size_t after
) {
    const gpsq_product_plan plan = {out, base, matrix, x, size, size, after, after, size, after, before};
    if (after == 1) gpsq_multiply(job, out, base, x, transposed, before, size, size);
    else gpsq_multiply_as_planned(job, &plan);
}

/* out = alpha x + beta y, where out may be x or y. */
GPSQ_OPTIONAL void gpsq_blend(
    gpsq_job *job, double *out, double alpha, const double *x, double beta, const double *y, size_t size
) {
    job->spent += GPSQ_SECONDS_A_CALL / 2 + gpsq_seconds_to_move(3 * size);
    GPSQ_FOR_LANES(job, blend)(out, alpha, x, beta, y, size);
}

/* out[i] = x[i] y[i], where out may be x or y. */
GPSQ_OPTIONAL void gpsq_entrywise(gpsq_job *job, double *out, const double *x, const double *y, size_t size) {
    job->spent += GPSQ_SECONDS_A_CALL / 2 + gpsq_seconds_to_move(3 * size);
    GPSQ_FOR_LANES(job, entrywise)(out, x, y, size);
}
#endif
