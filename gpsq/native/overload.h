/* Which classes keep up with their arrivals, when buffers allow any load.

   An unlimited class that does not is always busy, and only adds its weight to every share. It leaves
   nothing to the tiers below. A class is taken for such until a solve shows that it gets enough. */
#ifndef GPSQ_OVERLOAD_H
#define GPSQ_OVERLOAD_H
#include "ladder.h"

/* So much lighter, a class gets nothing that doubles could show while a heavier one is busy. */
#define GPSQ_PRIORITY_RATIO 1e-18
/* A load this close to its share has used it up. */
#define GPSQ_SHARE_ROUNDING 1e-14

typedef struct {
    gpsq_classes limited; /* by a buffer that may be reached */
    gpsq_classes flooded, starved, unsure;
    gpsq_schedule schedule; /* with the tiers in its weights, from the first that keeps its axes */
    double shares[GPSQ_MOST_CLASSES];
} gpsq_overload;

/* The rank's unlimited classes that would not keep up if nobody lost a customer. */
GPSQ_LOCAL gpsq_classes gpsq_short_of_service(const gpsq_traffic *traffic, const double *weights, gpsq_rank rank) {
    gpsq_classes served = rank.above, before, found = 0;
    do {
        double total = 0;
        const double left = 1 - GPSQ_SHARE_ROUNDING - gpsq_load_of(traffic, before = served);
        for (int j = 0; j < traffic->classes; j++) total += GPSQ_HAS(rank.own & ~before, j) ? weights[j] : 0;
        for (int j = 0; j < traffic->classes; j++)
            if (GPSQ_HAS(rank.own & ~before, j) && gpsq_load_of(traffic, 1u << j) < left * (weights[j] / total)) served |= 1u << j;
    } while (served != before);
    for (int j = 0; j < traffic->classes; j++) found |= traffic->buffer[j] ? 0 : 1u << j;
    return found & rank.own & ~served;
}

/* The share of the server that the flooded classes get together, as every queue's answer. */
GPSQ_LOCAL int gpsq_read_flood(const gpsq_goal *goal, gpsq_chain *chain, const gpsq_solution *solution, double tolerance,
                               double *values, double *scale) {
    const gpsq_tier *tier = chain->bases.tier;
    (void)goal, (void)tolerance;
    gpsq_entrywise(chain->job, chain->scratch[0], solution->tensor, chain->per_weight, chain->size);
    values[0] = tier->ballast * gpsq_mass_of(chain, chain->scratch[0]);
    for (int q = 0; q < tier->axes - tier->first_own; q++) values[q] = values[0], scale[q] = 1;
    return 1;
}

/* The flooded classes that get more than they bring. Those too close to tell are noted as unsure. */
GPSQ_LOCAL gpsq_classes gpsq_relieved(gpsq_job *job, gpsq_overload *state, const gpsq_tier *tier, gpsq_classes flooded, double needed) {
    const gpsq_goal goal = {0, 1, needed, HUGE_VAL, 0, gpsq_read_flood, NULL, 1};
    double together[GPSQ_MOST_CLASSES], errors[GPSQ_MOST_CLASSES];
    gpsq_classes relieved = 0;
    gpsq_climb(job, tier, goal, together, errors);
    state->unsure &= ~flooded;
    for (int j = 0; j < tier->traffic->classes; j++) {
        if (!GPSQ_HAS(flooded, j)) continue;
        const double part = tier->weights[j] / tier->ballast, spare = part * together[0] - gpsq_load_of(tier->traffic, 1u << j);
        if (!(fabs(spare) > 4 * part * errors[0])) state->unsure |= 1u << j;
        else if (spare > 0) relieved |= 1u << j, state->shares[j] = part * together[0];
    }
    return relieved;
}

GPSQ_LOCAL void gpsq_survey_rank(gpsq_job *job, gpsq_overload *state, const gpsq_traffic *traffic, gpsq_rank *rank) {
    const double rough = 1e-3, fine = 1e-9;
    const size_t mark = job->used;
    gpsq_tier tier;
    rank->shares = state->shares;
    rank->flooded = gpsq_short_of_service(traffic, state->schedule.weights, *rank);
    for (gpsq_classes relieved = 1; relieved && ((rank->own | rank->apart) & ~rank->flooded); rank->flooded &= ~relieved) {
        if (!gpsq_reduce(job, &tier, traffic, &state->schedule, *rank)) {
            state->unsure |= rank->own, state->limited |= rank->own;
            break;
        }
        state->limited = (state->limited & ~rank->own) | (gpsq_limited_in(&tier) & rank->own);
        relieved = rank->flooded && state->limited ? gpsq_relieved(job, state, &tier, rank->flooded, rough) : 0;
        if (!relieved && state->unsure & rank->flooded) relieved = gpsq_relieved(job, state, &tier, rank->flooded, fine);
        job->used = mark;
    }
    state->flooded |= rank->flooded;
    /* If it were far from flooded after all, its tier's answers would be others. */
    if (state->unsure & rank->own) state->unsure |= rank->own;
}

/* Puts the rank's weights below this ceiling, and returns the next rank's. */
GPSQ_LOCAL double gpsq_weigh_below(double *weights, gpsq_classes own, double ceiling) {
    double heaviest = 0, lightest = ceiling;
    for (int j = 0; own >> j; j++) heaviest = fmax(heaviest, GPSQ_HAS(own, j) ? weights[j] : 0);
    for (int j = 0; own >> j; j++)
        if (GPSQ_HAS(own, j)) lightest = fmin(lightest, weights[j] = fmax(ceiling * (heaviest > 0 ? weights[j] / heaviest : 1), 1e-300));
    return GPSQ_PRIORITY_RATIO * lightest;
}

/* Completes the ranks, from the top down to the last that holds a wanted class. */
GPSQ_LOCAL void gpsq_survey(gpsq_job *job, gpsq_overload *state, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                            gpsq_rank *ranks, int count, gpsq_classes wanted) {
    gpsq_classes apart = 0;
    double ceiling = 1;
    memset(state, 0, sizeof *state);
    state->schedule = *schedule;
    for (gpsq_rank *rank = ranks; traffic->any_load && rank < ranks + count && wanted & ~rank->above; rank++) {
        if (state->unsure) state->unsure |= rank->own;
        else if (state->flooded) state->starved |= rank->own;
        else {
            ceiling = gpsq_weigh_below(state->schedule.weights, rank->own, apart ? ceiling : 1);
            rank->apart = apart;
            gpsq_survey_rank(job, state, traffic, rank);
            if (state->limited) apart |= rank->own;
        }
    }
}

/* The classes whose answers need no solve: without a buffer they grow for ever, and with one they stay full. */
GPSQ_LOCAL gpsq_classes gpsq_swamped(const gpsq_overload *state) { return (state->flooded | state->starved) & ~state->unsure; }

GPSQ_LOCAL double gpsq_swamped_moment(double buffer, int order) {
    if (order == GPSQ_LOSS) return buffer > 0;
    return !buffer || order == GPSQ_MEAN_DELAY ? HUGE_VAL : order == GPSQ_VARIANCE ? 0 : buffer;
}
#endif
