/* What each state of a chain is worth to one mean.

   If Q X = 0 and the weights l give the mean, then Y solves Q'Y = mean mass - l, and any small
   change of the chain moves the mean by Y.dQ X. So one solve serves every parameter. */
#ifndef GPSQ_ADJOINT_H
#define GPSQ_ADJOINT_H
#include "stationary.h"

/* The solve counts if its residual is within this many times the one that it aims at. */
#define GPSQ_ADJOINT_LEEWAY 30.0

/* A constant added to the worth of every state changes nothing, and is taken out. */
GPSQ_LOCAL void gpsq_worth_roughly(const gpsq_balance *balance, double *out) {
    const gpsq_chain *chain = balance->rough.chain;
    gpsq_invert_roughly(&balance->rough, out, balance->changed, GPSQ_SHIFT_SHARE * balance->rough.slowest);
    gpsq_blend(chain->job, out, 1, out, -gpsq_inner(chain->job, balance->rough.guess, out, chain->size), chain->mass, chain->size);
}

GPSQ_LOCAL void gpsq_imbalance_backwards(void *context, double *out, const double *y) {
    const gpsq_balance *balance = (const gpsq_balance *)context;
    gpsq_change_backwards(balance->rough.chain, balance->changed, y);
    gpsq_worth_roughly(balance, out);
}

/* Turns each row of weights into its worth. The tolerance is relative to the row's scale.
   Returns 0 if GMRES fails. */
GPSQ_LOCAL int gpsq_solve_worth(gpsq_chain *chain, double *rows, int count, const double *means, const double *scale,
                                double tolerance) {
    gpsq_job *job = chain->job;
    const size_t mark = job->used, size = chain->size;
    gpsq_balance balance;
    double *right = gpsq_take(job, size);
    int solved = right && gpsq_build_rough(&balance.rough, chain) && (balance.changed = gpsq_take(job, size));
    chain->backwards = 1;
    for (int q = 0; solved && q < count; q++, rows += size) {
        gpsq_equations system = {gpsq_imbalance_backwards, &balance, right, size, 0, 1, 0, GPSQ_MOST_STEPS};
        gpsq_blend(job, balance.changed, means[q], chain->mass, -1, rows, size);
        gpsq_worth_roughly(&balance, right);
        system.rounding = GPSQ_LEAST_RESIDUAL * gpsq_norm(job, right, size);
        system.tolerance = fmax(tolerance * scale[q] / chain->pace, system.rounding);
        memset(rows, 0, size * sizeof(double));
        solved = gpsq_gmres(job, system, rows) <= GPSQ_ADJOINT_LEEWAY * system.tolerance;
    }
    chain->backwards = 0, job->used = mark;
    return solved;
}
#endif
