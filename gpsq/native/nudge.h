/* The traffic of a model that is moved a small step along its derivative in one parameter. */
#ifndef GPSQ_NUDGE_H
#define GPSQ_NUDGE_H
#include "model.h"

/* read gives a status, and the traffic after a step in parameter i. */
typedef struct {
    int (*read)(gpsq_job *, const void *context, int i, double step, gpsq_traffic *out);
    const void *context;
    int parameters;
    const double *params;
} gpsq_nudger;

typedef struct {
    const gpsq_model *model;
    const double *params;
} gpsq_model_at;

/* Tables and transitions are A + step dA. A kernel without derivatives is read at the moved parameters. */
GPSQ_LOCAL int gpsq_read_linearised(gpsq_job *job, const gpsq_model_at *at, int i, double step, int any_sign, gpsq_traffic *out) {
    const gpsq_model *model = at->model;
    double *moved = gpsq_take(job, model->parameters), *steps = gpsq_take_zeros(job, model->parameters);
    const gpsq_move move = {at->params, steps, any_sign};
    if (!moved || !steps) return GPSQ_WORKSPACE_TOO_SMALL;
    memcpy(moved, at->params, (size_t)model->parameters * sizeof *moved);
    moved[i] += step, steps[i] = step;
    return gpsq_read_set(job, model, moved, model->slopes ? &move : NULL, 0, out);
}

/* A step that makes a mass negative is refused if the opposite step does not. Where both do, as for a
   whole-number exponent, there is no side to prefer, and the table of the formula keeps its signs. */
GPSQ_LOCAL int gpsq_read_nudged(gpsq_job *job, const void *context, int i, double step, gpsq_traffic *out) {
    const gpsq_model_at *at = context;
    const size_t mark = job->used;
    int status = gpsq_parameter_is_buffer(at->model, i) ? GPSQ_BAD_BUFFER : gpsq_read_linearised(job, at, i, step, 0, out);
    if (status != GPSQ_NEGATIVE || !at->model->slopes) return status;
    job->used = mark;
    status = gpsq_read_linearised(job, at, i, -step, 0, out);
    job->used = mark;
    return status == GPSQ_NEGATIVE ? gpsq_read_linearised(job, at, i, step, 1, out) : GPSQ_NEGATIVE;
}

/* The nudger keeps the pointer. */
GPSQ_OPTIONAL gpsq_nudger gpsq_nudger_of(const gpsq_model_at *at) {
    const gpsq_nudger nudger = {gpsq_read_nudged, at, at->model->parameters, at->params};
    return nudger;
}
#endif
