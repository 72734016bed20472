/* One queue's axis of the tensor: a few functions of its length, and what happens to them.

   The rest of the projection knows a queue only through this. Function 0 alone has mass at an empty
   queue, so "busy" means any other function. Matrices act on columns of coefficients. */
#ifndef GPSQ_AXIS_H
#define GPSQ_AXIS_H
#include "dense.h"

typedef struct gpsq_axis gpsq_axis;
struct gpsq_axis {
    size_t size;
    /* z - 1: the change by one more customer. It is lower triangular but for the last dense_rows. */
    double *arrival;
    size_t dense_rows;
    /* 1/z - 1: the change by one customer fewer, where whoever had none ahead is gone. */
    double *advance;
    /* The weights that give the probability, the mean length u, and the mean of u(u - 1)/2. */
    double *mass, *length, *pairs;
    /* Advance is bidiagonal in the unknowns whose k-th is own[k] times function k, plus before[k]
       times function k - 1. */
    double *own, *before;
    /* The coefficients of a busy queue are in this unit, so that GMRES heeds a rare class. */
    double busy_unit;
    /* The matrix that takes coefficients on another axis of the same kind to this one. */
    void (*transfer)(const gpsq_axis *to, const gpsq_axis *from, double *matrix, double *scratch);
    /* P(length > k) for count values of k. It overwrites the coefficients. */
    void (*tail)(const gpsq_axis *axis, double *coefficients, double *values, size_t count);
    const double *gaps, *norms, *vectors; /* the kind's own */
    size_t states;
};

GPSQ_OPTIONAL double gpsq_unit_of(const gpsq_axis *axis, size_t function) {
    return function ? axis->busy_unit : 1.0;
}

/* Room for an axis of this size, with zeros in it. */
GPSQ_LOCAL int gpsq_take_axis(gpsq_job *job, gpsq_axis *axis, size_t size) {
    double *next = gpsq_take_zeros(job, (2.0 * size + 5) * size);
    if (!next) return 0;
    axis->size = size;
    axis->busy_unit = 1;
    axis->arrival = next;
    axis->advance = next += size * size;
    axis->mass = next += size * size;
    axis->length = next += size;
    axis->pairs = next += size;
    axis->own = next += size;
    axis->before = next + size;
    return 1;
}

/* Changes the unit of the busy coefficients. */
GPSQ_LOCAL void gpsq_set_busy_unit(gpsq_axis *axis, double unit) {
    const size_t n = axis->size;
    const double factor = unit / axis->busy_unit;
    for (size_t k = 1; k < n; k++) {
        axis->arrival[k] *= factor, axis->arrival[k * n] /= factor;
        axis->advance[k] *= factor, axis->advance[k * n] /= factor;
        axis->mass[k] *= factor, axis->length[k] *= factor, axis->pairs[k] *= factor;
    }
    if (n > 1) axis->before[1] *= factor;
    axis->busy_unit = unit;
}
#endif
