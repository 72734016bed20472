/* One customer's wait, as a linear system whose mass at time t is P(delay > t). */
#ifndef GPSQ_TAGGED_H
#define GPSQ_TAGGED_H
#include "packet_start.h"
#include "stationary.h"

/* A curve takes about this many solves, and GMRES this many steps for one: more with shared phases. */
#define GPSQ_USUAL_SOLVES 50
#define GPSQ_STEPS_A_SOLVE 15
#define GPSQ_STEPS_WITH_SHARED_PHASES 100

typedef struct {
    gpsq_chain chain;
    double *start;
    double change_seconds, solves; /* that are to come */
} gpsq_tagged;

/* Adds up the phases of the sources that feed only one axis. */
GPSQ_LOCAL void gpsq_without_phases(const gpsq_chain *chain, int a, double *out, const double *x) {
    const size_t part = chain->bases.axis[a].size * chain->place[a].after, phases = chain->place[a].phases;
    for (size_t i = 0; i < chain->size / part; i++) {
        double *sum = out + i / phases * part;
        gpsq_blend(chain->job, sum, 1, x + i * part, i % phases > 0, i % phases ? sum : x + i * part, part);
    }
}

/* A customer finds k ahead of it as often as arrivals take its queue from k or less to more than k.
   That flow is the sum, over the longer lengths, of what the class's own arrivals change. */
GPSQ_LOCAL int gpsq_flow_upwards(const gpsq_tagged *tagged, double *changed, const gpsq_axis *axis, double unit) {
    const gpsq_chain *chain = &tagged->chain;
    const size_t n = axis->size, after = chain->place[chain->tagged].after;
    double *minus = gpsq_scaled_copy(chain->job, axis->advance, n * n, -1), *shift;
    gpsq_matrix beyond;
    if (!minus || !(shift = gpsq_scaled_copy(chain->job, axis->advance, n * n, unit))) return 0;
    gpsq_add_identity(shift, n, unit);
    for (size_t i = 0; i < n; i++) shift[i * n] = 0; /* exactly: it meets the digits of an empty queue */
    if (!gpsq_solve_dense(chain->job, minus, shift, n, n) || !gpsq_matrix_of(chain->job, &beyond, shift, n)) return 0;
    gpsq_on_axis(chain, tagged->start, NULL, &beyond, changed, chain->size, after);
    return 1;
}

/* For a customer on axis a of a solved chain. It changes that axis of axes, which are a copy. */
GPSQ_LOCAL int gpsq_tag(gpsq_tagged *tagged, const gpsq_chain *chain, const double *stationary, int a, gpsq_axis *axes) {
    gpsq_job *job = chain->job;
    const size_t n = axes[a].size, size = chain->size / chain->place[a].phases;
    const double unit = axes[a].busy_unit;
    double *served, *changed, *others, *all, mass;
    size_t mark;
    /* Ahead of the customer, a busy queue is not rare. */
    if (!gpsq_take_axis(job, &axes[a], n)) return 0;
    memcpy(axes[a].arrival, chain->bases.axis[a].arrival, (2 * n + 5) * n * sizeof(double));
    axes[a].busy_unit = unit;
    gpsq_set_busy_unit(&axes[a], 1);
    if (gpsq_holds_work(chain->bases.tier->traffic)) axes[a].mass[0] = 0; /* without work it is done */
    tagged->solves = GPSQ_USUAL_SOLVES;
    if (!gpsq_build_chain(job, &tagged->chain, chain->bases.tier, axes, a) || !(tagged->start = gpsq_take(job, size))) return 0;
    mark = job->used;
    served = gpsq_take_zeros(job, chain->size), changed = gpsq_take_zeros(job, chain->size);
    if (!served || !changed || !(others = gpsq_take_zeros(job, size)) || !(all = gpsq_take(job, size))) return 0;
    if (chain->discrete) gpsq_serve(chain, served, stationary);
    gpsq_blend(job, served, 1, served, 1, stationary, chain->size);
    if (chain->bases.tier->queue[a].has_laws) {
        if (!gpsq_packet_starts(chain, a, served)) return 0;
        gpsq_without_phases(chain, a, tagged->start, served);
    } else {
        gpsq_add_arrivals(chain, changed, served);
        gpsq_without_phases(chain, a, all, served);
        gpsq_add_arrivals(&tagged->chain, others, all);
        gpsq_without_phases(chain, a, all, changed);
        gpsq_blend(job, all, 1, all, -1, others, size);
        if (!gpsq_flow_upwards(tagged, all, &axes[a], unit)) return 0;
    }
    mass = gpsq_mass_of(&tagged->chain, tagged->start);
    gpsq_blend(job, tagged->start, 1 / mass, tagged->start, 0, tagged->start, size);
    tagged->change_seconds = job->spent;
    gpsq_change(&tagged->chain, all, tagged->start);
    tagged->change_seconds = job->spent - tagged->change_seconds;
    job->used = mark;
    return mass > 0;
}

/* Solves with shift less the tagged chain. The count ahead only falls, so that is block triangular:
   1 x others + advance x served. Where its blocks are too large to invert, GMRES serves.
   The blocks are kept transposed. */
typedef struct {
    const gpsq_chain *chain;
    gpsq_blocks blocks;
    double *others, *served, *inverses; /* [slot][function][block][block], or NULL for GMRES */
    gpsq_rough rough;
    double shift, *room[2];
} gpsq_resolvents;

GPSQ_LOCAL double gpsq_sweep_seconds(const gpsq_tagged *tagged, int slots) {
    const gpsq_blocks blocks = gpsq_blocks_along(&tagged->chain, tagged->chain.tagged);
    const double n = blocks.block, squares = blocks.functions * n * n;
    /* Few vectors on a long buffer leave service nothing triangular. */
    if (tagged->chain.bases.axis[tagged->chain.tagged].dense_rows == blocks.functions) return HUGE_VAL;
    return n * tagged->change_seconds + squares * (3 * (slots + 1) * n * GPSQ_SECONDS_A_PRODUCT + tagged->solves * 6e-10);
}

GPSQ_LOCAL int gpsq_sweep_fits(const gpsq_tagged *tagged, int slots) {
    const double n = gpsq_blocks_along(&tagged->chain, tagged->chain.tagged).block, size = tagged->chain.size;
    return (slots + 1.0) * size * n + 200 * n + 8 * size <= gpsq_doubles_left(tagged->chain.job);
}

GPSQ_LOCAL double gpsq_iteration_seconds(const gpsq_tagged *tagged) {
    const int steps = tagged->chain.bases.tier->shared_phases > 1 ? GPSQ_STEPS_WITH_SHARED_PHASES : GPSQ_STEPS_A_SOLVE;
    return tagged->solves * steps * GPSQ_CHANGES_A_STEP * tagged->change_seconds;
}

/* The chain's change of function 1 shows both of its blocks. */
GPSQ_LOCAL int gpsq_read_blocks(gpsq_resolvents *solver) {
    const gpsq_chain *chain = solver->chain;
    const gpsq_blocks blocks = solver->blocks;
    const double *advance = chain->bases.axis[chain->tagged].advance;
    const size_t n = blocks.block;
    double *unit = solver->room[0], *changed = solver->room[1];
    solver->others = gpsq_take(chain->job, (double)n * n), solver->served = gpsq_take(chain->job, (double)n * n);
    if (!solver->others || !solver->served) return 0;
    memset(unit, 0, chain->size * sizeof(double));
    for (size_t b = 0; b < n; b++) {
        unit[gpsq_entry_of(blocks, 1, b)] = 1;
        gpsq_change(chain, changed, unit);
        unit[gpsq_entry_of(blocks, 1, b)] = 0;
        for (size_t i = 0; i < n; i++) {
            const double *first = changed + gpsq_entry_of(blocks, 0, i), served = *first / advance[1];
            solver->served[b * n + i] = served;
            solver->others[b * n + i] = first[blocks.after] - advance[blocks.functions + 1] * served;
        }
    }
    return 1;
}

/* It can hold this many shifts at once. */
GPSQ_LOCAL int gpsq_build_resolvents(gpsq_resolvents *solver, const gpsq_tagged *tagged, int slots) {
    const gpsq_chain *chain = solver->chain = &tagged->chain;
    gpsq_job *job = chain->job;
    const double sweep = gpsq_sweep_seconds(tagged, slots);
    solver->blocks = gpsq_blocks_along(chain, chain->tagged), solver->inverses = NULL;
    if (!(solver->room[0] = gpsq_take(job, chain->size)) || !(solver->room[1] = gpsq_take(job, chain->size))) return 0;
    /* With shared phases GMRES could use up the budget that a larger workspace would need. */
    const int is_worth_memory = chain->bases.tier->shared_phases > 1 && sweep < (job->budget - job->spent) / 2;
    if (!(sweep < gpsq_iteration_seconds(tagged)) || !(is_worth_memory || gpsq_sweep_fits(tagged, slots)))
        return gpsq_build_rough(&solver->rough, chain);
    if (!gpsq_sweep_fits(tagged, slots)) return job->cramped = 1, 0;
    return gpsq_read_blocks(solver) && (solver->inverses = gpsq_take(job, (double)slots * chain->size * solver->blocks.block));
}

GPSQ_LOCAL int gpsq_prepare_shift(gpsq_resolvents *solver, int slot, double shift) {
    const gpsq_chain *chain = solver->chain;
    const size_t n = solver->blocks.block, functions = solver->blocks.functions;
    const double *advance = chain->bases.axis[chain->tagged].advance;
    for (size_t k = 0; solver->inverses && k < functions; k++) {
        double *inverse = solver->inverses + (slot * functions + k) * n * n;
        gpsq_blend(chain->job, inverse, -1, solver->others, -advance[k * functions + k], solver->served, n * n);
        gpsq_add_identity(inverse, n, shift);
        if (!gpsq_invert(chain->job, inverse, n) || !gpsq_may_go_on(chain->job)) return 0;
    }
    return 1;
}

GPSQ_LOCAL void gpsq_sweep(const gpsq_resolvents *solver, int slot, double *out, const double *x) {
    const gpsq_chain *chain = solver->chain;
    const size_t n = solver->blocks.block, functions = solver->blocks.functions;
    const double *advance = chain->bases.axis[chain->tagged].advance;
    double *right = solver->room[0], *solved = solver->room[1];
    gpsq_to_blocks(solver->blocks, right, 1, x);
    /* Once a function is solved, its row of right holds what it passes down by service. */
    for (size_t k = functions; k-- > 0;) {
        double *row = right + k * n;
        if (k + 1 < functions) gpsq_multiply(chain->job, row, row, advance + k * functions + k + 1, row + n, 1, functions - k - 1, n);
        gpsq_multiply(chain->job, solved + k * n, NULL, row, solver->inverses + (slot * functions + k) * n * n, 1, n, n);
        gpsq_multiply(chain->job, row, NULL, solved + k * n, solver->served, 1, n, n);
    }
    gpsq_from_blocks(solver->blocks, out, solved);
}

GPSQ_LOCAL void gpsq_shifted_change(void *context, double *out, const double *x) {
    const gpsq_resolvents *solver = (const gpsq_resolvents *)context;
    gpsq_change(solver->chain, solver->room[0], x);
    gpsq_blend(solver->chain->job, solver->room[0], solver->shift, x, -1, solver->room[0], solver->chain->size);
    gpsq_invert_roughly(&solver->rough, out, solver->room[0], solver->shift);
}

/* Solves to within the larger of an absolute and a relative error. Returns the absolute one that is left. */
GPSQ_LOCAL double gpsq_resolve(gpsq_resolvents *solver, int slot, double shift, double *out, const double *x, double absolute,
                               double relative) {
    const gpsq_chain *chain = solver->chain;
    gpsq_equations system = {gpsq_shifted_change, solver, solver->room[1], chain->size, 0, 1, 0, GPSQ_MOST_STEPS / 3};
    double scale;
    if (solver->inverses) return gpsq_sweep(solver, slot, out, x), 0;
    solver->shift = shift;
    gpsq_invert_roughly(&solver->rough, solver->room[1], x, shift);
    memcpy(out, solver->room[1], chain->size * sizeof(double));
    scale = gpsq_norm(chain->job, out, chain->size);
    system.rounding = GPSQ_LEAST_RESIDUAL * scale;
    system.tolerance = fmin(fmax(absolute, fmax(relative * scale, system.rounding)), 0.01 * scale);
    return gpsq_gmres(chain->job, system, out);
}
#endif
