/* GMRES, with restarts where the workspace is too small for all its vectors. */
#ifndef GPSQ_GMRES_H
#define GPSQ_GMRES_H
#include "product.h"

/* It restarts when its vectors fill this many doubles, or after this many. With fewer than the
   least it hardly converges. */
#define GPSQ_KRYLOV_DOUBLES 1e8
#define GPSQ_MOST_VECTORS 400
#define GPSQ_LEAST_VECTORS 6
/* A vector that orthogonalising shrinks below this share has lost digits, and goes through again. */
#define GPSQ_CANCELLED_SHARE 0.03
/* A restart that leaves more than this share of the residual has stalled. */
#define GPSQ_STALLED_SHARE 0.9
/* The residual that a cycle expects is true down to this share of its first. Below, it is computed. */
#define GPSQ_TRUSTED_GAIN 1e-6

/* apply(context, out, x) = right, where NULL stands for 0. A solve ends when the residual is within
   tolerance, and is below gain times that of the start or within rounding. */
typedef struct {
    void (*apply)(void *context, double *out, const double *x);
    void *context;
    const double *right;
    size_t size;
    double tolerance, gain, rounding;
    int most_steps;
} gpsq_equations;

typedef struct {
    size_t most;
    double *vectors, *triangle, *cosines, *sines, *target, *parts;
} gpsq_krylov;

/* Takes the known vectors out of the one after them, and notes their parts in column. Returns its length. */
GPSQ_LOCAL double gpsq_orthogonalise(gpsq_job *job, const gpsq_krylov *space, size_t known, size_t size, double *column) {
    double *fresh = space->vectors + known * size, length = 0;
    memset(column, 0, known * sizeof(double));
    for (int pass = 0; pass < 2; pass++) {
        double removed = 0;
        gpsq_dots(job, space->parts, space->vectors, fresh, known, size);
        for (size_t i = 0; i < known; i++) {
            column[i] += space->parts[i], removed += space->parts[i] * space->parts[i];
            space->parts[i] = -space->parts[i];
        }
        gpsq_multiply(job, fresh, fresh, space->parts, space->vectors, 1, known, size);
        length = gpsq_norm(job, fresh, size);
        if (length > GPSQ_CANCELLED_SHARE * sqrt(removed)) break;
    }
    if (length > 0) gpsq_blend(job, fresh, 1 / length, fresh, 0, fresh, size);
    return length;
}

/* Corrects x, whose residual is the first vector. Returns the residual that it expects. */
GPSQ_LOCAL double gpsq_cycle(gpsq_job *job, gpsq_equations *system, const gpsq_krylov *space, double *x, double residual) {
    const size_t size = system->size;
    double *target = space->target;
    size_t k = 0;
    gpsq_blend(job, space->vectors, 1 / residual, space->vectors, 0, space->vectors, size);
    target[0] = residual;
    for (; k < space->most && fabs(target[k]) > system->tolerance && system->most_steps > 0 && gpsq_may_go_on(job); k++) {
        double *column = space->triangle + k * (k + 1) / 2, below, diagonal;
        system->most_steps--;
        system->apply(system->context, space->vectors + (k + 1) * size, space->vectors + k * size);
        below = gpsq_orthogonalise(job, space, k + 1, size, column);
        for (size_t i = 0; i < k; i++) {
            const double upper = space->cosines[i] * column[i] + space->sines[i] * column[i + 1];
            column[i + 1] = space->cosines[i] * column[i + 1] - space->sines[i] * column[i];
            column[i] = upper;
        }
        diagonal = sqrt(column[k] * column[k] + below * below);
        if (!(diagonal > 0 && diagonal < HUGE_VAL)) break;
        space->cosines[k] = column[k] / diagonal, space->sines[k] = below / diagonal, column[k] = diagonal;
        target[k + 1] = -space->sines[k] * target[k], target[k] *= space->cosines[k];
    }
    residual = fabs(target[k]);
    for (size_t j = k; j-- > 0;) {
        const double *column = space->triangle + j * (j + 1) / 2;
        target[j] /= column[j];
        for (size_t i = 0; i < j; i++) target[i] -= column[i] * target[j];
    }
    if (k) gpsq_multiply(job, x, x, target, space->vectors, 1, k, size);
    return residual;
}

/* Corrects x, and returns the residual that is left. */
GPSQ_LOCAL double gpsq_gmres(gpsq_job *job, gpsq_equations system, double *x) {
    const size_t mark = job->used, size = system.size;
    const double wanted = fmin(fmin(GPSQ_MOST_VECTORS, system.most_steps), GPSQ_KRYLOV_DOUBLES / size);
    /* Each vector has a column in the triangle, and four numbers more. */
    const double room = gpsq_doubles_left(job) - size - 64, each = size + 5.0;
    const double fitting = floor(fmin(wanted, sqrt(each * each + 2 * fmax(room, 0)) - each));
    double residual = HUGE_VAL, before = HUGE_VAL;
    gpsq_krylov space;
    space.most = (size_t)fmax(fitting, GPSQ_LEAST_VECTORS);
    space.vectors = gpsq_take(job, (space.most + 1.0) * size);
    space.triangle = gpsq_take(job, space.most * (space.most + 1) / 2 + 4 * (space.most + 1));
    if (space.vectors && space.triangle) {
        space.cosines = space.triangle + space.most * (space.most + 1) / 2, space.sines = space.cosines + space.most + 1;
        space.target = space.sines + space.most + 1, space.parts = space.target + space.most + 1;
    }
    for (int cycles = 0; space.vectors && space.triangle; cycles++) {
        system.apply(system.context, space.vectors, x);
        gpsq_blend(job, space.vectors, -1, space.vectors, system.right != NULL, system.right ? system.right : x, size);
        residual = gpsq_norm(job, space.vectors, size);
        if (!cycles) system.tolerance = fmin(system.tolerance, fmax(system.gain * residual, system.rounding));
        if (!(residual > system.tolerance && residual < GPSQ_STALLED_SHARE * before)) break;
        if (system.most_steps <= 0 || !gpsq_may_go_on(job)) break;
        before = residual;
        residual = gpsq_cycle(job, &system, &space, x, before);
        if (residual <= system.tolerance && residual > fmax(GPSQ_TRUSTED_GAIN * before, 1e3 * system.rounding)) break;
        if (residual > system.tolerance && fitting < floor(wanted)) job->cramped = 1;
    }
    job->used = mark;
    return residual;
}
#endif
