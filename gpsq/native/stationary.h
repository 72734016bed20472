/* A tier's stationary tensor on given bases: by GMRES, or by elimination where that is quicker. */
#ifndef GPSQ_STATIONARY_H
#define GPSQ_STATIONARY_H
#include "eliminate.h"
#include "gmres.h"
#include "poles.h"
#include "precondition.h"

/* The rough inverse is singular, and is shifted by this share of its slowest rate. */
#define GPSQ_SHIFT_SHARE 0.1
/* Even a good start's residual falls to this share, unless it is rounding. Otherwise a start taken
   from other bases would agree with their answer, whatever its error. */
#define GPSQ_LEAST_GAIN 0.03
#define GPSQ_LEAST_RESIDUAL 1e-13
#define GPSQ_MOST_STEPS 1200
/* GMRES seldom ends in fewer steps, and each costs about so many changes. */
#define GPSQ_FEW_STEPS 30
#define GPSQ_CHANGES_A_STEP 5
/* The most entries of a tensor, and of one axis with its phases, that keep a solve under 2 GB. */
#define GPSQ_MOST_ENTRIES 4e6
#define GPSQ_LONGEST_AXIS 1500

/* The residual is relative, and is about the error that the solve leaves in the tensor. */
typedef struct {
    gpsq_axis *axis;
    double *tensor, residual;
    int eliminates; /* because GMRES has failed on these or on smaller bases */
} gpsq_solution;

/* The entries of the tensor on these bases, or infinity if it is past the limits. */
GPSQ_LOCAL double gpsq_entries_on(const gpsq_tier *tier, const gpsq_poles *poles) {
    double entries = tier->shared_phases;
    for (int a = 0; a < tier->axes; a++) {
        const double length = gpsq_functions_of(poles[a]) * tier->queue[a].phases;
        entries *= length > GPSQ_LONGEST_AXIS ? HUGE_VAL : length;
    }
    return entries > GPSQ_MOST_ENTRIES || tier->shared_phases > GPSQ_LONGEST_AXIS ? HUGE_VAL : entries;
}

/* A forecast from sizes alone, for ordinary traffic. */
GPSQ_LOCAL double gpsq_solve_seconds(const gpsq_tier *tier, const gpsq_poles *poles) {
    const double entries = gpsq_entries_on(tier, poles), passes = 6, seconds_an_entry = entries > 1e5 ? 2e-8 : 5e-9;
    double lengths = tier->shared_phases, cubes = pow(tier->shared_phases, 3), steps = lengths > 1 ? 100 : 20;
    for (int a = 0; a < tier->axes; a++) {
        const double length = gpsq_functions_of(poles[a]) * tier->queue[a].phases;
        lengths += length, cubes += length * length * length;
        cubes += 0.5 * poles[a].buffer * pow(gpsq_functions_of(poles[a]), 2);
        if (tier->queue[a].phases > 1 || poles[a].buffer) steps = fmax(steps, 50);
    }
    return steps * entries * (seconds_an_entry + passes * lengths * GPSQ_SECONDS_A_PRODUCT) + 30 * cubes * GPSQ_SECONDS_A_PRODUCT;
}

/* The bytes that a solve needs at the least, with those of the smaller bases before it. */
GPSQ_LOCAL double gpsq_solve_bytes(const gpsq_tier *tier, const gpsq_poles *poles) {
    const double tensors = 14 + 2 * GPSQ_LEAST_VECTORS, matrices = 24;
    double squares = (double)tier->shared_phases * tier->shared_phases;
    for (int a = 0; a < tier->axes; a++) {
        const double functions = gpsq_functions_of(poles[a]), vectors = 3 * functions * poles[a].buffer;
        squares += pow(functions * tier->queue[a].phases, 2) + vectors / matrices;
    }
    return sizeof(double) * (tensors * gpsq_entries_on(tier, poles) + matrices * squares);
}

/* The solution on other bases, projected on the chain's. */
GPSQ_LOCAL int gpsq_carry_over(const gpsq_chain *chain, double *out, const gpsq_solution *from) {
    gpsq_job *job = chain->job;
    const size_t mark = job->used;
    const double *x = from->tensor;
    size_t before = chain->bases.tier->shared_phases, after = 1;
    for (int a = 0; a < chain->axes; a++) after *= chain->place[a].phases * from->axis[a].size;
    for (int a = 0; a < chain->axes; a++) {
        const gpsq_axis *axis = &chain->bases.axis[a];
        const size_t rows = axis->size, columns = from->axis[a].size;
        double *matrix = gpsq_take(job, 2.0 * rows * columns), *to = a + 1 < chain->axes ? chain->scratch[a % 2] : out;
        if (!matrix || rows < columns) return 0;
        axis->transfer(axis, &from->axis[a], matrix, matrix + rows * columns);
        before *= chain->place[a].phases, after /= chain->place[a].phases * columns;
        if (after == 1) {
            gpsq_transpose(matrix + rows * columns, matrix, rows, columns);
            gpsq_multiply(job, to, NULL, x, matrix + rows * columns, before, columns, rows);
        }
        for (size_t i = 0; after > 1 && i < before; i++)
            gpsq_multiply(job, to + i * rows * after, NULL, matrix, x + i * columns * after, rows, columns, after);
        x = to, before *= rows, job->used = mark;
    }
    return isfinite(gpsq_mass_of(chain, out));
}

typedef struct {
    gpsq_rough rough;
    double *changed;
} gpsq_balance;

/* About the error of x. It has no mass, so corrections keep the total. */
GPSQ_LOCAL void gpsq_imbalance(void *context, double *out, const double *x) {
    const gpsq_balance *balance = (const gpsq_balance *)context;
    const gpsq_chain *chain = balance->rough.chain;
    gpsq_change(chain, balance->changed, x);
    gpsq_invert_roughly(&balance->rough, out, balance->changed, GPSQ_SHIFT_SHARE * balance->rough.slowest);
    gpsq_blend(chain->job, out, 1, out, -gpsq_mass_of(chain, out), balance->rough.guess, chain->size);
}

/* Returns the relative residual. */
GPSQ_LOCAL double gpsq_iterate(const gpsq_chain *chain, double *x, const gpsq_solution *start, double tolerance, int most_steps) {
    gpsq_job *job = chain->job;
    gpsq_balance balance;
    gpsq_equations system = {gpsq_imbalance, &balance, NULL, chain->size, 0, GPSQ_LEAST_GAIN, 0, most_steps};
    double scale;
    if (!gpsq_build_rough(&balance.rough, chain) || !(balance.changed = gpsq_take(job, chain->size))) return HUGE_VAL;
    if (!start->tensor || !gpsq_carry_over(chain, x, start)) memset(x, 0, chain->size * sizeof(double));
    gpsq_blend(job, x, 1, x, 1 - gpsq_mass_of(chain, x), balance.rough.guess, chain->size);
    scale = gpsq_norm(job, balance.rough.guess, chain->size);
    system.tolerance = fmax(tolerance, GPSQ_LEAST_RESIDUAL) * scale, system.rounding = GPSQ_LEAST_RESIDUAL * scale;
    return gpsq_gmres(job, system, x) / scale;
}

/* Solves on new bases, from the last solution if that has a tensor, and then takes its place.
   The solution's memory comes first, and the chain's begins at *mark. Returns 0 if it finds nothing. */
GPSQ_LOCAL int gpsq_solve_on(gpsq_job *job, const gpsq_tier *tier, const gpsq_poles *poles, size_t matched, double tolerance,
                             gpsq_solution *solution, gpsq_chain *chain, size_t *mark) {
    gpsq_solution next = *solution;
    double change, elimination, steps;
    size_t built;
    *mark = job->used;
    if (!(next.axis = GPSQ_TAKE(job, gpsq_axis, tier->axes))) return 0;
    for (int a = 0; a < tier->axes; a++)
        if (!gpsq_axis_for(job, &next.axis[a], &tier->queue[a], poles[a], matched)) return 0;
    if (!(next.tensor = gpsq_take(job, gpsq_entries_on(tier, poles)))) return 0;
    built = job->used;
    if (!gpsq_build_chain(job, chain, tier, next.axis, GPSQ_NOWHERE)) return 0;
    change = job->spent;
    gpsq_change(chain, next.tensor, chain->mass);
    change = job->spent - change;
    elimination = gpsq_elimination_seconds(chain, change);
    if (elimination > job->budget - job->spent) elimination = HUGE_VAL;
    steps = fmin(elimination / (GPSQ_CHANGES_A_STEP * change), GPSQ_MOST_STEPS);
    next.residual = HUGE_VAL;
    const size_t before_solve = job->used;
    if (elimination == HUGE_VAL || (!next.eliminates && steps >= GPSQ_FEW_STEPS))
        next.residual = gpsq_iterate(chain, next.tensor, solution, tolerance, (int)steps);
    job->used = before_solve;
    if (!(next.residual <= 2 * fmax(tolerance, GPSQ_LEAST_RESIDUAL)) && elimination < HUGE_VAL) {
        next.eliminates |= steps >= 4 * GPSQ_FEW_STEPS;
        if (gpsq_eliminate(chain, next.tensor)) next.residual = 0;
    }
    job->used = before_solve;
    if (!(next.residual < 1)) return 0;
    *solution = next, *mark = built;
    return 1;
}
#endif
