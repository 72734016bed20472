/* The tail and the percentiles of one customer's delay, on bases that grow until they are accurate.
   The constants are rules of thumb. */
#ifndef GPSQ_DELAYS_H
#define GPSQ_DELAYS_H
#include "ladder.h"
#include "survival.h"

/* With more axes than this, simulation is quicker. */
#define GPSQ_MOST_DELAY_AXES 4
/* A percentile is resolved if its probability is known to this share. */
#define GPSQ_RESOLVED_RTOL 0.1
/* No curve is asked for a smaller absolute error than the first. Rounding leaves the second, at all levels. */
#define GPSQ_LEAST_CURVE_ERROR 1e-10
#define GPSQ_CURVE_NOISE 1e-11
/* What the stationary solve leaves moves a curve by up to this factor. */
#define GPSQ_CURVE_ERROR_A_RESIDUAL 20.0
/* Below the lowest level an axis is so poor that curves agree by chance. */
#define GPSQ_LOWEST_LEVEL (-5)
#define GPSQ_MOST_LEVELS 16

/* A tail is good to rtol of its value, down to the probability smallest. A percentile is good to
   time_rtol of the time, or if that is 0, to what its tail allows. */
typedef struct {
    int percentiles;
    const double *levels;
    size_t count;
    double rtol, smallest, time_rtol;
} gpsq_asked;

/* The last curves at the probes, the newest first, and the newest one's error from each probe on. */
typedef struct {
    double *times, *values[GPSQ_COMPARED], *errors, doubt;
    size_t count, room;
} gpsq_probes;

GPSQ_LOCAL void gpsq_probe_curve(gpsq_probes *probes, const gpsq_curve *curve, const gpsq_horizon *horizon) {
    double *values = probes->values[GPSQ_COMPARED - 1], t = 0;
    size_t i = 0;
    memmove(probes->values + 1, probes->values, (GPSQ_COMPARED - 1) * sizeof values);
    probes->values[0] = values, probes->count = 0;
    for (int ended = 0; i < probes->room; i++, t = gpsq_next_probe(horizon, curve->discrete, t)) {
        probes->times[i] = t, values[i] = ended ? 0 : gpsq_curve_at(curve, t);
        /* The last probes above the rarest chance may be past an older curve's end. */
        if (!probes->count && (t >= horizon->latest || values[i] <= 3 * horizon->rarest)) probes->count = i + 1;
        ended |= t >= horizon->latest || values[i] <= horizon->rarest;
    }
    if (!probes->count) probes->count = probes->room;
}

/* A curve's error is its distance from the one before, many times more where the distances shrink
   slowly, and a share of its distance from the first in case the last two agree by chance.
   Curves cross, so each probe takes the largest gap from the one before it onward. */
GPSQ_LOCAL void gpsq_compare_curves(gpsq_probes *probes, double own_error) {
    const double most_moves_to_come = 8, first_move_share = 0.005;
    double near = 0, far = 0, error = 0;
    for (size_t i = probes->count; i-- > 0;) {
        near = fmax(near, fabs(probes->values[1][i] - probes->values[0][i]));
        far = fmax(far, fabs(probes->values[2][i] - probes->values[0][i]));
        const double slowness = near / fmax(fmax(far, near), GPSQ_CURVE_NOISE);
        error = fmax(error, near * (1 + most_moves_to_come * slowness) + first_move_share * far);
        probes->errors[i] = error + own_error + GPSQ_CURVE_NOISE;
        if (i + 1 < probes->count) probes->errors[i + 1] = probes->errors[i];
    }
}

/* A relative error in the time scale moves a tail of exp(-x) by x times as much. */
GPSQ_LOCAL double gpsq_rounding_of_tail(const gpsq_probes *probes, double value) {
    return probes->doubt * value * (1 - log(fmax(value, GPSQ_CURVE_NOISE)));
}

/* These two return how many times too large the error is. */
GPSQ_LOCAL double gpsq_read_tail(const gpsq_curve *curve, const gpsq_probes *probes, const gpsq_asked *asked, double t,
                                 double *value, double *error) {
    size_t i = probes->count - 1;
    /* Past the last probe, the true tail is anywhere below that probe's. */
    const double beyond = t > probes->times[i] ? probes->values[0][i] : 0;
    while (probes->times[i] > t) i--;
    *value = gpsq_curve_at(curve, t);
    *error = fmin(probes->errors[i] + beyond + gpsq_rounding_of_tail(probes, *value), 1);
    return 1.25 * *error / (asked->rtol * fmax(*value, asked->smallest));
}

/* The error that the tail at a percentile may have. */
GPSQ_LOCAL double gpsq_allowed_at(const gpsq_asked *asked, double p) {
    /* A tail of exp(-x) moves its time by 1/x of its own relative error, and a longer tail by more. */
    const double allowed = asked->time_rtol ? asked->time_rtol * p * fmin(-log(p) / 4, 1) : asked->rtol * fmax(p, asked->smallest);
    return fmax(fmin(allowed, GPSQ_RESOLVED_RTOL * p) / 2, GPSQ_LEAST_CURVE_ERROR);
}

GPSQ_LOCAL double gpsq_read_percentile(const gpsq_curve *curve, const gpsq_probes *probes, const gpsq_asked *asked, double p,
                                       double *value, double *error) {
    const double *values = probes->values[0];
    double doubt, miss;
    size_t i = 0;
    /* The error at the last probe that is surely too early holds from there on. */
    while (i + 1 < probes->count && values[i + 1] - probes->errors[i + 1] - gpsq_rounding_of_tail(probes, values[i + 1]) > p) i++;
    doubt = probes->errors[i] + gpsq_rounding_of_tail(probes, p);
    *value = gpsq_first_below(curve, p);
    *error = fmax(*value - gpsq_first_below(curve, p + doubt), gpsq_first_below(curve, fmax(p - doubt, 0)) - *value);
    miss = doubt / gpsq_allowed_at(asked, p);
    if (!(doubt <= GPSQ_RESOLVED_RTOL * p || (*error == 0 && doubt < p))) return *value = NAN, *error = HUGE_VAL, miss;
    if (*error <= asked->time_rtol * *value) return 0;
    /* A whole number of slots should be sure, if a tail's accuracy can make it so. */
    if (curve->discrete) return doubt / fmin(gpsq_allowed_at(asked, p), asked->rtol * asked->smallest / 2);
    return asked->time_rtol ? *error / (asked->time_rtol * *value) : miss;
}

/* The largest miss. found is [value or error][count]. */
GPSQ_LOCAL double gpsq_read_curve(const gpsq_curve *curve, const gpsq_probes *probes, const gpsq_asked *asked, double *found) {
    double worst = 0;
    for (size_t i = 0; i < asked->count; i++) {
        double *value = found + i, *error = value + asked->count;
        const double level = asked->levels[i];
        /* A percentile that no curve can resolve must not keep the bases growing. */
        const int hopeless = asked->percentiles && GPSQ_RESOLVED_RTOL * (1 - level) < GPSQ_LEAST_CURVE_ERROR;
        const double miss = asked->percentiles ? gpsq_read_percentile(curve, probes, asked, 1 - level, value, error)
                                               : gpsq_read_tail(curve, probes, asked, level, value, error);
        if (!hopeless) worst = fmax(worst, miss);
    }
    return worst;
}

/* Sets all but the mean, and returns the least absolute error that is asked for. */
GPSQ_LOCAL double gpsq_horizon_of(gpsq_horizon *horizon, const gpsq_tier *tier, const gpsq_asked *asked) {
    double least = asked->percentiles ? 1 : fmax(asked->rtol * asked->smallest, GPSQ_LEAST_CURVE_ERROR), fastest = 0;
    for (int a = 0; a < tier->axes; a++) fastest = fmax(fastest, tier->queue[a].mu);
    horizon->first_probe = 1 / (16 * fastest);
    horizon->latest = asked->percentiles ? HUGE_VAL : 4 * horizon->first_probe;
    horizon->rarest = asked->percentiles ? 1 : 1e-3 * least;
    for (size_t i = 0; i < asked->count; i++) {
        const double p = 1 - asked->levels[i];
        if (!asked->percentiles) horizon->latest = fmax(horizon->latest, 1.5 * asked->levels[i] + 4 * tier->traffic->discrete);
        else least = fmin(least, gpsq_allowed_at(asked, p)), horizon->rarest = fmin(horizon->rarest, fmax(p, 1e-10) / 8);
    }
    return least;
}

/* The next bases. Each is larger than the last: an axis that stayed would hide its error. */
GPSQ_LOCAL void gpsq_grow_bases(const gpsq_tier *tier, int *levels, gpsq_poles *poles) {
    for (int a = 0; a < tier->axes; a++) {
        const double before = poles[a].count + poles[a].steps;
        do poles[a] = gpsq_even_poles(&tier->queue[a], ++levels[a]);
        while (poles[a].count + poles[a].steps <= before);
    }
}

/* The error comes mostly from the customer's own axis, so among three or more the others start
   smaller. All start smaller for a loose tolerance, or if three levels would not fit. */
GPSQ_LOCAL void gpsq_first_bases(const gpsq_job *job, const gpsq_tier *tier, int own, double least_error, int *levels,
                                 gpsq_poles *poles) {
    const int beside = tier->axes <= 2 ? 0 : tier->axes == 3 ? -2 : -5;
    /* A curve takes about as long as this many stationary solves. */
    const double solves_a_level = 8;
    int first = least_error > 2e-5 ? -2 : least_error > 2e-6 ? -1 : 0;
    for (first = first + beside < GPSQ_LOWEST_LEVEL ? GPSQ_LOWEST_LEVEL - beside : first;; first--) {
        for (int a = 0; a < tier->axes; a++) {
            levels[a] = first + (a == own ? 0 : beside);
            poles[a] = gpsq_even_poles(&tier->queue[a], levels[a] + GPSQ_COMPARED - 1);
        }
        const int affordable = solves_a_level * gpsq_solve_seconds(tier, poles) <= (job->budget - job->spent) / 2;
        if (first + beside <= GPSQ_LOWEST_LEVEL || (affordable && 2 * gpsq_solve_bytes(tier, poles) <= job->bytes - job->used)) break;
    }
    for (int a = 0; a < tier->axes; a++) poles[a] = gpsq_even_poles(&tier->queue[a], levels[a]);
}

GPSQ_LOCAL int gpsq_curve_on(gpsq_curve *curve, const gpsq_chain *chain, const gpsq_solution *solution, int own,
                             gpsq_horizon *horizon) {
    const gpsq_tier *tier = chain->bases.tier;
    const gpsq_goal mean = {1, 1, 0, 0, 0, NULL, NULL, 1};
    gpsq_axis *axes = GPSQ_TAKE(chain->job, gpsq_axis, tier->axes);
    gpsq_tagged tagged;
    if (!axes) return 0;
    memcpy(axes, solution->axis, tier->axes * sizeof *axes);
    gpsq_read_queue(chain, solution->tensor, own, mean, &horizon->mean);
    horizon->mean /= gpsq_admitted(chain, solution->tensor, own);
    return horizon->mean > 0 && gpsq_tag(&tagged, chain, solution->tensor, own, axes) && gpsq_find_curve(curve, &tagged, horizon);
}

/* For the customers on one axis. value and error hold NaN and infinity, and get the best that is found. */
GPSQ_LOCAL void gpsq_delays_on_axis(gpsq_job *job, const gpsq_tier *tier, int own, const gpsq_asked *asked, double *value,
                                    double *error) {
    gpsq_solution solution = {NULL, NULL, 0, 0};
    gpsq_poles poles[GPSQ_MOST_DELAY_AXES];
    gpsq_horizon horizon;
    gpsq_probes probes;
    int levels[GPSQ_MOST_DELAY_AXES], curves = 0, stalls = 0;
    double least_error = gpsq_horizon_of(&horizon, tier, asked), least_miss = HUGE_VAL, slowness = 0;
    double *found = gpsq_take(job, 2.0 * asked->count);
    probes.room = GPSQ_MOST_PROBES - GPSQ_EARLY_SLOTS * !tier->traffic->discrete, probes.doubt = tier->doubt;
    if (tier->queue[own].buffer > GPSQ_LONGEST_HUMPED_BUFFER) return;
    if (!found || !(probes.times = gpsq_take_zeros(job, (GPSQ_COMPARED + 2) * probes.room))) return;
    for (int i = 0; i < GPSQ_COMPARED; i++) probes.values[i] = probes.times + (i + 1) * probes.room;
    probes.errors = probes.times + (GPSQ_COMPARED + 1) * probes.room;
    gpsq_first_bases(job, tier, own, least_error, levels, poles);
    for (int level = 0; level < GPSQ_MOST_LEVELS && stalls < GPSQ_MOST_STALLS; level++, gpsq_grow_bases(tier, levels, poles)) {
        const double forecast = gpsq_solve_seconds(tier, poles), started = job->spent;
        gpsq_chain chain;
        gpsq_curve curve;
        size_t mark;
        /* Too few curves give no error, and so are not begun. */
        const double to_come = fmax(GPSQ_COMPARED - curves, 1);
        if (!gpsq_may_go_on(job) || !(to_come * forecast * fmax(slowness, 1) <= job->budget - job->spent)) break;
        const int was_cramped = job->cramped;
        horizon.aim = 0.1 * least_error, job->cramped = 0;
        const int solved = gpsq_solve_on(job, tier, poles, GPSQ_MATCHED, GPSQ_RESIDUAL_SHARE * least_error, &solution, &chain, &mark)
                           && gpsq_curve_on(&curve, &chain, &solution, own, &horizon);
        const int lacks_room = !solved && job->cramped;
        job->cramped |= was_cramped;
        if (lacks_room) break; /* as larger bases would */
        if (!solved) {
            /* Bases that are too small can break down. */
            job->used = mark, stalls += level >= GPSQ_COMPARED;
            continue;
        }
        gpsq_probe_curve(&probes, &curve, &horizon);
        if (++curves >= GPSQ_COMPARED) {
            const double own_error = curve.error + GPSQ_CURVE_ERROR_A_RESIDUAL * solution.residual;
            gpsq_compare_curves(&probes, own_error);
            const double miss = gpsq_read_curve(&curve, &probes, asked, found);
            stalls++;
            if (miss < least_miss) {
                least_miss = miss, stalls = 0;
                memcpy(value, found, asked->count * sizeof(double));
                memcpy(error, found + asked->count, asked->count * sizeof(double));
            }
            if (miss <= 1) break;
            /* A percentile may turn out to need more than was thought. */
            if (asked->percentiles) least_error = fmax(least_error / fmin(miss, 10), GPSQ_LEAST_CURVE_ERROR);
        }
        job->used = mark, slowness = (job->spent - started) / forecast;
    }
}
#endif
