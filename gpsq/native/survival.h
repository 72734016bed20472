/* Finds a tagged customer's curve: step by step while that is quick, and then in functions of time.

   Each function's coefficient costs one solve, and what is left over after it shows the error.
   The constants are rules of thumb. */
#ifndef GPSQ_SURVIVAL_H
#define GPSQ_SURVIVAL_H
#include "curve.h"
#include "tagged.h"

/* Each shift serves the decay rates within about this factor. */
#define GPSQ_SHIFT_RATIO 5.0
#define GPSQ_MOST_SHIFTS 24
/* The error was never seen above this multiple of what is left. */
#define GPSQ_ERROR_A_REST 4.0
/* Where more slots can be stepped through, they help more than functions past the first number. */
#define GPSQ_FEW_FUNCTIONS 120
#define GPSQ_MOST_FUNCTIONS 400
/* Bases that are too small can give the chain a mode that grows. A mass then passes this. */
#define GPSQ_DIVERGED_MASS 1e3
/* Slots are stepped through first, for the corners and the periodic parts that slow functions miss. */
#define GPSQ_FIRST_SLOTS 32
#define GPSQ_MOST_SLOTS 16384
/* Inverse iterations that find the slowest decay, and how many of its lifetimes the curve lasts. */
#define GPSQ_LIFETIME_ITERATIONS 4
#define GPSQ_LIFETIMES 64
/* Curves are compared at every early slot, and then at this many times for each doubling of t. */
#define GPSQ_EARLY_SLOTS 128
#define GPSQ_PROBES_AN_OCTAVE 6
#define GPSQ_MOST_PROBES 480

/* A curve is needed up to the first probe from the latest time on, or down to the rarest chance,
   with an absolute error of its own within aim. mean is the mean delay. */
typedef struct {
    double first_probe, latest, rarest, aim, mean;
} gpsq_horizon;

GPSQ_LOCAL double gpsq_next_probe(const gpsq_horizon *horizon, int discrete, double t) {
    const double later = t * pow(2, 1.0 / GPSQ_PROBES_AN_OCTAVE);
    return !discrete ? fmax(later, horizon->first_probe) : t < GPSQ_EARLY_SLOTS ? t + 1 : floor(later);
}

/* Goes on until the table has this many steps. state is then the one after them. */
GPSQ_LOCAL int gpsq_step_to(gpsq_curve *curve, const gpsq_chain *chain, double *state, double *changed, double steps) {
    for (; curve->steps < steps; curve->steps++) {
        const double mass = gpsq_mass_of(chain, state), before = curve->steps ? curve->head[curve->steps - 1] : 1;
        if (!(fabs(mass) < GPSQ_DIVERGED_MASS) || !gpsq_may_go_on(chain->job)) return 0;
        curve->head[curve->steps] = !curve->steps ? 1 : curve->discrete ? fmin(fmax(mass, 0), before) : mass;
        gpsq_change(chain, changed, state);
        gpsq_blend(chain->job, state, 1, state, 1 / curve->pace, changed, chain->size);
    }
    return 1;
}

/* Whether the steps reach the horizon before there are this many. */
GPSQ_LOCAL int gpsq_step_to_horizon(gpsq_curve *curve, const gpsq_chain *chain, const gpsq_horizon *horizon, double *state,
                                    double *changed, double most) {
    for (double t = 0; gpsq_steps_to_reach(curve, t) <= most; t = gpsq_next_probe(horizon, curve->discrete, t)) {
        if (!gpsq_step_to(curve, chain, state, changed, gpsq_steps_to_reach(curve, t))) return 0;
        curve->end = curve->discrete ? t + 1 : t * (1 + 1e-12) + 1e-300;
        if (t >= horizon->latest || gpsq_curve_at(curve, t) <= horizon->rarest) return 1;
    }
    return 0;
}

typedef struct {
    gpsq_resolvents solver;
    int count;
    double shifts[GPSQ_MOST_SHIFTS], scale; /* the scale is the start's norm */
    double *state, *solved;
} gpsq_time_sum;

GPSQ_LOCAL int gpsq_shifts_between(double fastest, double slowest) {
    return (int)fmin(ceil(log(fastest / slowest) / log(GPSQ_SHIFT_RATIO)) + 1, GPSQ_MOST_SHIFTS);
}

/* The shifts go from the chain's fastest rate to its slowest. */
GPSQ_LOCAL int gpsq_choose_shifts(gpsq_time_sum *sum, const gpsq_tagged *tagged, double mean) {
    const gpsq_chain *chain = &tagged->chain;
    gpsq_job *job = chain->job;
    const double fastest = chain->discrete ? fmin(chain->pace, 0.5) : chain->pace;
    /* The slowest decay is seldom beyond this many mean delays. If it is, the shifts spread out. */
    const double lifetimes = 200;
    const int slots = gpsq_shifts_between(fastest, fmin(1 / (lifetimes * mean), fastest / GPSQ_SHIFT_RATIO));
    double lifetime = 0, slowest;
    if (!(sum->state = gpsq_take(job, chain->size)) || !(sum->solved = gpsq_take(job, chain->size))) return 0;
    if (!gpsq_build_resolvents(&sum->solver, tagged, slots) || !gpsq_prepare_shift(&sum->solver, 0, 0)) return 0;
    sum->scale = gpsq_norm(job, tagged->start, chain->size);
    gpsq_blend(job, sum->state, 1 / sum->scale, tagged->start, 0, tagged->start, chain->size);
    for (int i = 0; i < GPSQ_LIFETIME_ITERATIONS; i++) {
        gpsq_resolve(&sum->solver, 0, 0, sum->solved, sum->state, 0, 0.01);
        lifetime = gpsq_norm(job, sum->solved, chain->size);
        gpsq_blend(job, sum->state, 1 / lifetime, sum->solved, 0, sum->solved, chain->size);
    }
    if (!(lifetime < HUGE_VAL)) return 0;
    slowest = fmin(1 / fmax(lifetime, mean), fastest / GPSQ_SHIFT_RATIO);
    sum->count = gpsq_shifts_between(fastest, slowest);
    if (sum->solver.inverses && sum->count > slots) sum->count = slots;
    for (int i = 0; i < sum->count; i++) {
        sum->shifts[i] = fastest * pow(slowest / fastest, i / (sum->count - 1.0));
        if (!gpsq_prepare_shift(&sum->solver, i, sum->shifts[i])) return 0;
    }
    return 1;
}

/* Expands the curve from this state on, and sets its error. */
GPSQ_LOCAL void gpsq_expand(gpsq_time_sum *sum, gpsq_curve *curve, const double *from, double aim, size_t most) {
    const gpsq_chain *chain = sum->solver.chain;
    gpsq_job *job = chain->job;
    double rest = 1, unsolved = 0;
    memcpy(sum->state, from, chain->size * sizeof(double));
    curve->functions = 0;
    while (GPSQ_ERROR_A_REST * rest > aim / 2 && rest < GPSQ_DIVERGED_MASS && curve->functions + sum->count <= most
           && gpsq_may_go_on(job)) {
        rest = fabs(gpsq_mass_of(chain, sum->state));
        for (int i = 0; i < sum->count; i++) {
            const double shift = sum->shifts[i], square = shift * (2 + shift * curve->discrete), unit = sum->scale / square;
            const double left = gpsq_resolve(&sum->solver, i, shift, sum->solved, sum->state, 0.02 * aim * unit, 0) / unit;
            unsolved += left * left;
            curve->coefficients[curve->functions++] = sqrt(square) * gpsq_mass_of(chain, sum->solved);
            gpsq_blend(job, sum->state, square, sum->solved, -1 - shift * curve->discrete, sum->state, chain->size);
            const double mass = fabs(gpsq_mass_of(chain, sum->state));
            rest = mass <= rest ? rest : mass; /* which keeps a NaN */
        }
    }
    /* What is left may change from slot to slot. */
    for (int i = 0; curve->discrete && i < GPSQ_FIRST_SLOTS / 4; i++) {
        gpsq_change(chain, sum->solved, sum->state);
        gpsq_blend(job, sum->state, 1, sum->state, 1, sum->solved, chain->size);
        rest = fmax(fabs(gpsq_mass_of(chain, sum->state)), rest == rest ? rest : HUGE_VAL);
    }
    curve->error = GPSQ_ERROR_A_REST * rest + 2 * sqrt(unsolved);
}

/* Returns 0 if it finds nothing. */
GPSQ_LOCAL int gpsq_find_curve(gpsq_curve *curve, const gpsq_tagged *tagged, const gpsq_horizon *horizon) {
    const gpsq_chain *chain = &tagged->chain;
    gpsq_job *job = chain->job;
    const int usual_shifts = 6;
    const double sweep = gpsq_sweep_fits(tagged, usual_shifts) ? gpsq_sweep_seconds(tagged, usual_shifts) : HUGE_VAL;
    const double expanding = fmin(sweep, gpsq_iteration_seconds(tagged));
    /* Evaluating the functions costs about as much as the first steps. */
    const double most = fmin(ceil((expanding + 1e-3) / tagged->change_seconds), GPSQ_MOST_SLOTS);
    const double most_slots = fmin(fmax(most, (job->budget - job->spent) / 8 / tagged->change_seconds), GPSQ_MOST_SLOTS);
    double *state = gpsq_scaled_copy(job, tagged->start, chain->size, 1), *changed = gpsq_take(job, chain->size), slots, slowest;
    gpsq_time_sum sum;
    memset(curve, 0, sizeof *curve);
    curve->job = job, curve->discrete = chain->discrete, curve->pace = chain->discrete ? 1 : chain->pace;
    const double likely = gpsq_steps_to_reach(curve, fmin(horizon->latest, -horizon->mean * log(horizon->rarest)));
    const double room = fmin(fmax(most, GPSQ_FIRST_SLOTS), gpsq_doubles_left(job) / 8);
    if (!state || !changed || !(curve->head = gpsq_take(job, slots = fmax(fmin(most_slots, gpsq_doubles_left(job) / 8), room))))
        return 0;
    /* Steps of a derivative can grow before they fall. */
    if (likely <= room && !gpsq_holds_work(chain->bases.tier->traffic) && gpsq_step_to_horizon(curve, chain, horizon, state, changed, room)) return 1;
    if (!(curve->coefficients = gpsq_take(job, GPSQ_MOST_FUNCTIONS))) return 0;
    const size_t mark = job->used;
    if (!gpsq_choose_shifts(&sum, tagged, horizon->mean)) return 0;
    slowest = sum.shifts[sum.count - 1];
    if (!curve->discrete) curve->steps = 0;
    for (double wanted = fmin(fmax(curve->steps, GPSQ_FIRST_SLOTS), floor(slots));; wanted = fmin(8 * wanted, floor(slots))) {
        const int last = !curve->discrete || wanted >= floor(slots);
        if (curve->discrete && !gpsq_step_to(curve, chain, state, changed, wanted)) return 0;
        gpsq_expand(&sum, curve, curve->discrete ? state : tagged->start, horizon->aim, last ? GPSQ_MOST_FUNCTIONS : GPSQ_FEW_FUNCTIONS);
        if (last || curve->error <= horizon->aim) break;
    }
    job->used = mark;
    /* In continuous time the curve is linear over so short a tick. */
    curve->tick = curve->discrete ? 1 : ldexp(1, -14 - (int)ceil(log2(chain->pace)));
    curve->doublings = (int)ceil(log2(GPSQ_LIFETIMES / slowest / curve->tick));
    curve->end = curve->steps + ldexp(curve->tick, curve->doublings);
    return curve->error < 1 && gpsq_set_motion(curve, sum.shifts, sum.count);
}
#endif
