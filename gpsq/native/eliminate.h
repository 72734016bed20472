/* The stationary tensor by block elimination along one queue. Long bursts do not slow it.

   Arrivals are lower triangular on a queue's functions, and service is bidiagonal in its unknowns.
   So the balance equations are a block Hessenberg matrix, and each block of unknowns is a matrix
   times the next. With p functions and blocks of N, that costs p^2 N^3. */
#ifndef GPSQ_ELIMINATE_H
#define GPSQ_ELIMINATE_H
#include "change.h"

/* A queue that cannot grow past some length makes a pivot singular. This share of it is added. */
#define GPSQ_PIVOT_NUDGE 1e-17

/* The tensor as [function of one axis][all the rest]. */
typedef struct {
    size_t functions, block, after;
} gpsq_blocks;

GPSQ_LOCAL gpsq_blocks gpsq_blocks_along(const gpsq_chain *chain, int a) {
    gpsq_blocks blocks;
    blocks.functions = chain->bases.axis[a].size, blocks.after = chain->place[a].after;
    blocks.block = chain->size / blocks.functions;
    return blocks;
}

GPSQ_OPTIONAL size_t gpsq_entry_of(gpsq_blocks blocks, size_t function, size_t rest) {
    return (rest / blocks.after * blocks.functions + function) * blocks.after + rest % blocks.after;
}

/* Copies a tensor to its blocks, whose entries are stride apart. */
GPSQ_LOCAL void gpsq_to_blocks(gpsq_blocks blocks, double *out, size_t stride, const double *x) {
    for (size_t start = 0; start < blocks.block; start += blocks.after)
        for (size_t k = 0; k < blocks.functions; k++)
            for (size_t i = 0; i < blocks.after; i++) out[(k * blocks.block + start + i) * stride] = *x++;
}

GPSQ_LOCAL void gpsq_from_blocks(gpsq_blocks blocks, double *out, const double *x) {
    for (size_t start = 0; start < blocks.block; start += blocks.after)
        for (size_t k = 0; k < blocks.functions; k++)
            for (size_t i = 0; i < blocks.after; i++) *out++ = x[k * blocks.block + start + i];
}

GPSQ_LOCAL int gpsq_longest_axis(const gpsq_chain *chain) {
    int longest = 0;
    for (int a = 1; a < chain->axes; a++)
        if (chain->bases.axis[a].size > chain->bases.axis[longest].size) longest = a;
    return longest;
}

/* Given the seconds of one change. Infinite if it does not fit. */
GPSQ_LOCAL double gpsq_elimination_seconds(const gpsq_chain *chain, double change) {
    const gpsq_axis *axis = &chain->bases.axis[gpsq_longest_axis(chain)];
    const double size = chain->size, block = size / axis->size, corner = block * axis->dense_rows;
    if (3 * size * block + corner * corner + 8 * size > gpsq_doubles_left(chain->job)) return HUGE_VAL;
    return size * (change + 1.5e-9 * size)
           + GPSQ_SECONDS_A_PRODUCT * (size * block * (size / 2 + 4 * block) + corner * corner * corner);
}

/* The columns of the balance equations for block k of the unknowns, and their masses. */
GPSQ_LOCAL void gpsq_balance_columns(const gpsq_chain *chain, int a, size_t k, double *columns, double *masses,
                                     double *unknown, double *changed) {
    const gpsq_axis *axis = &chain->bases.axis[a];
    const gpsq_blocks blocks = gpsq_blocks_along(chain, a);
    for (size_t b = 0; b < blocks.block; b++) {
        const size_t own = gpsq_entry_of(blocks, k, b), before = k ? own - blocks.after : own;
        unknown[before] = axis->before[k], unknown[own] = axis->own[k];
        masses[b] = axis->own[k] * chain->mass[own] + axis->before[k] * chain->mass[before];
        gpsq_change(chain, changed, unknown);
        gpsq_to_blocks(blocks, columns + b, blocks.block, changed);
        unknown[before] = unknown[own] = 0;
    }
    chain->job->spent += 1.5e-9 * blocks.block * chain->size;
}

/* Returns 0 if it fails. */
GPSQ_LOCAL int gpsq_eliminate(const gpsq_chain *chain, double *x) {
    gpsq_job *job = chain->job;
    const int a = gpsq_longest_axis(chain);
    const gpsq_axis *axis = &chain->bases.axis[a];
    const gpsq_blocks blocks = gpsq_blocks_along(chain, a);
    const size_t size = chain->size, n = blocks.block, linked = axis->size - axis->dense_rows, last = axis->dense_rows * n;
    double *current = gpsq_take(job, (double)size * n), *following = gpsq_take(job, (double)size * n), *other;
    double *links = gpsq_take(job, (double)linked * n * n), *corner = gpsq_take(job, (double)last * last);
    double *masses = gpsq_take(job, size), *unknown = gpsq_take_zeros(job, size), *u = gpsq_take(job, size), scale;
    if (!current || !following || !links || !corner || !masses || !unknown || !u) return 0;
    gpsq_balance_columns(chain, a, 0, current, masses, unknown, u);
    for (size_t k = 0; k < linked; k++) {
        double *pivot = current + k * n * n, *link = links + k * n * n, *below = following + (k + 1) * n * n;
        gpsq_balance_columns(chain, a, k + 1, following, masses + (k + 1) * n, unknown, u);
        gpsq_add_identity(pivot, n, -GPSQ_PIVOT_NUDGE * fabs(pivot[gpsq_largest_entry(pivot, n * n)]) - 1e-77);
        gpsq_blend(job, link, -1, below - n * n, 0, below - n * n, n * n);
        if (!gpsq_solve_dense(job, pivot, link, n, n) || !gpsq_may_go_on(job)) return 0;
        gpsq_multiply(job, below, below, pivot + n * n, link, size - (k + 1) * n, n, n);
        gpsq_multiply(job, masses + (k + 1) * n, masses + (k + 1) * n, masses + k * n, link, 1, n, n);
        other = current, current = following, following = other;
    }
    for (size_t k = linked; k < axis->size; k++) {
        if (k > linked) gpsq_balance_columns(chain, a, k, current, masses + k * n, unknown, u);
        for (size_t i = 0; i < last; i++)
            memcpy(corner + i * last + (k - linked) * n, current + (linked * n + i) * n, n * sizeof(double));
    }
    /* The equations add up to 0 with the chain's weights, which leaves room for the total mass. */
    gpsq_to_blocks(blocks, u, 1, chain->mass);
    masses += linked * n, other = u + linked * n;
    /* A single last equation is all rounding. */
    scale = (last > 1 ? fabs(corner[gpsq_largest_entry(corner, last * last)]) : chain->pace) / other[gpsq_largest_entry(other, last)];
    gpsq_blend(job, other, scale, other, 0, other, last);
    gpsq_blend(job, masses, 1 / fabs(masses[gpsq_largest_entry(masses, last)]), masses, 0, masses, last);
    gpsq_multiply(job, corner, corner, other, masses, last, 1, last);
    if (!gpsq_solve_dense(job, corner, other, last, 1)) return 0;
    for (size_t k = linked; k-- > 0;) gpsq_dots(job, u + k * n, links + k * n * n, u + (k + 1) * n, n, n);
    for (size_t k = 0; k < axis->size; k++) {
        const int more = k + 1 < axis->size;
        gpsq_blend(job, u + k * n, axis->own[k], u + k * n, more ? axis->before[k + 1] : 0, u + (k + more) * n, n);
    }
    gpsq_from_blocks(blocks, unknown, u);
    if (!isfinite(scale = 1 / gpsq_mass_of(chain, unknown))) return 0;
    gpsq_blend(job, x, scale, unknown, 0, unknown, size);
    return 1;
}
#endif
