/* P(delay > t) as a function of t: a table of steps, and after it a sum of functions of time. */
#ifndef GPSQ_CURVE_H
#define GPSQ_CURVE_H
#include "action.h"

/* A Poisson count is within this many deviations, and so many more, of its mean but for 1e-10. */
#define GPSQ_POISSON_DEVIATIONS 6.5
#define GPSQ_POISSON_MARGIN 10.0

/* In discrete time the steps are slots. In continuous time they come at random at the rate pace,
   and a curve has either steps or functions. From end on, the curve is 0.
   The functions are those of unlimited_axis.h, or their limit in continuous time. first holds their
   values at the start, and changes their changes over 1, 2, 4, ... ticks. */
typedef struct {
    gpsq_job *job;
    int discrete, doublings;
    size_t steps, functions;
    double pace, tick, end, error;
    double *head, *coefficients, *first, *changes, *rows;
} gpsq_curve;

GPSQ_LOCAL double gpsq_steps_to_reach(const gpsq_curve *curve, double t) {
    const double mean = curve->pace * t;
    return curve->discrete ? t + 1 : ceil(mean + GPSQ_POISSON_DEVIATIONS * sqrt(mean) + GPSQ_POISSON_MARGIN);
}

/* The mean of the table over a Poisson number of steps, from the likeliest number outwards. */
GPSQ_LOCAL double gpsq_mix_steps(const gpsq_curve *curve, double t) {
    const double mean = curve->pace * t;
    const size_t likeliest = (size_t)mean;
    double sum = 0, total = 0, weight = 1;
    for (size_t k = likeliest; k < curve->steps && weight > 1e-18; weight *= mean / ++k)
        sum += weight * curve->head[k], total += weight;
    weight = 1;
    for (size_t k = likeliest; k > 0 && weight > 1e-18; k--)
        weight *= k / mean, sum += weight * curve->head[k - 1], total += weight;
    curve->job->spent += 4e-8 * sqrt(mean + 1);
    return fmin(fmax(sum / total, 0), 1);
}

/* One tick of time, and the values at both its ends. */
typedef struct {
    double start, high, low;
} gpsq_bracket;

/* The last tick that starts by time t while the functions' sum is above p. A middle's value is held
   between those of the ends, so that rounding cannot make the curve rise or go below 0. */
GPSQ_LOCAL gpsq_bracket gpsq_narrow(const gpsq_curve *curve, double t, double p) {
    const size_t n = curve->functions;
    double *row = curve->rows, *moved = row + n, *other;
    gpsq_bracket found = {(double)curve->steps, 1, 0};
    memcpy(row, curve->first, n * sizeof(double));
    if (curve->discrete)
        found.high = fmin(fmax(gpsq_inner(curve->job, row, curve->coefficients, n), 0), curve->head[curve->steps - 1]);
    for (int level = curve->doublings; level-- > 0;) {
        const double middle = found.start + ldexp(curve->tick, level);
        gpsq_multiply(curve->job, moved, row, row, curve->changes + level * n * n, 1, n, n);
        const double value = fmin(fmax(gpsq_inner(curve->job, moved, curve->coefficients, n), found.low), found.high);
        if (middle <= t && value > p) found.start = middle, found.high = value, other = row, row = moved, moved = other;
        else found.low = value;
    }
    return found;
}

GPSQ_LOCAL double gpsq_curve_at(const gpsq_curve *curve, double t) {
    gpsq_bracket found;
    if (!(t < curve->end)) return 0;
    if (curve->discrete && t < curve->steps) return curve->head[(size_t)t];
    if (!curve->functions) return t > 0 ? gpsq_mix_steps(curve, t) : 1;
    found = gpsq_narrow(curve, t, -1);
    if (curve->discrete) return found.high;
    return fmax(found.high + (found.low - found.high) * fmin((t - found.start) / curve->tick, 1), found.low);
}

/* The least time at which the curve is at most p. */
GPSQ_LOCAL double gpsq_first_below(const gpsq_curve *curve, double p) {
    double early = 0, late = curve->end;
    gpsq_bracket found;
    for (size_t t = 0; curve->discrete && t < curve->steps; t++)
        if (curve->head[t] <= p) return t;
    if (curve->functions) {
        found = gpsq_narrow(curve, HUGE_VAL, p);
        if (curve->discrete) return found.start + (found.high > p);
        return found.start + curve->tick * fmin(fmax((found.high - p) / fmax(found.high - found.low, 1e-300), 0), 1);
    }
    for (int i = 0; !curve->discrete && i < 100 && late - early > 1e-12 * late; i++)
        *(gpsq_curve_at(curve, (early + late) / 2) > p ? &early : &late) = (early + late) / 2;
    return late;
}

/* Sets the functions in motion. Function k decays at the rate shifts[k % count]. */
GPSQ_LOCAL int gpsq_set_motion(gpsq_curve *curve, const double *shifts, int count) {
    gpsq_job *job = curve->job;
    const size_t n = curve->functions;
    double *change, *square, *rest, *norms, product = 1;
    curve->first = gpsq_take(job, n), norms = curve->rows = gpsq_take(job, 2 * n);
    curve->changes = change = gpsq_take_zeros(job, (curve->doublings + 2.0) * n * n);
    if (!curve->first || !norms || !change) return 0;
    for (size_t k = 0; k < n; k++) {
        const double shift = shifts[k % count], pole = norms[n + k] = 1 / (1 + shift * curve->discrete);
        norms[k] = pole * sqrt(shift * (2 + shift * curve->discrete));
        curve->first[k] = norms[k] * product, product *= -pole;
        change[k * n + k] = -pole * shift * curve->tick;
    }
    for (size_t j = 0; j < n; j++) {
        product = norms[j] * curve->tick;
        for (size_t i = j + 1; i < n; product *= -norms[n + i++]) change[j * n + i] = norms[i] * product;
    }
    if (!curve->discrete) { /* the exponential's series, to the fourth power */
        square = change + n * n, rest = square + n * n;
        gpsq_multiply(job, square, NULL, change, change, n, n, n);
        gpsq_blend(job, rest, 1.0 / 6, change, 1.0 / 24, square, n * n);
        gpsq_add_identity(rest, n, 0.5);
        gpsq_multiply(job, change, change, square, rest, n, n, n);
    }
    for (int level = 1; level < curve->doublings; level++, change += n * n) {
        gpsq_blend(job, change + n * n, 2, change, 0, change, n * n);
        gpsq_multiply(job, change + n * n, change + n * n, change, change, n, n, n);
        for (size_t i = n * n; i < 2 * n * n; i++) change[i] *= fabs(change[i]) > 1e-100; /* subnormals are slow */
    }
    return 1;
}
#endif
