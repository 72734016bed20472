/* The derivatives of the means in every parameter and weight.

   The bases stay fixed, and dQ X is the difference of two chains on them, a small step apart.
   Derivatives are kept in each variable's unit, so that their errors can be compared. */
#ifndef GPSQ_GRADIENT_H
#define GPSQ_GRADIENT_H
#include "adjoint.h"
#include "nudge.h"
#include "projection.h"

/* In units. It balances rounding against the chain's curvature. */
#define GPSQ_NUDGE 0x1p-23
/* A table with signs, as from a whole-number exponent, has a long faint tail that so small a step would
   leave in the rounding. The chain is linear in a table, so the step can be this many times longer. */
#define GPSQ_SIGNED_STRETCH 512
/* The rounding of the flows hides the slopes of a smaller loss, so its tolerance is of this one. */
#define GPSQ_LEAST_SLOPED_LOSS 1e-3
/* A weight of 0 stays in its tier with this share of the largest, so that it can be nudged. */
#define GPSQ_FAINT_WEIGHT 1e-30
/* On the same bases, a derivative has about this many times the error of a mean. */
#define GPSQ_SLOPE_ROUGHNESS 5.0
/* The worth is solved for this much more loosely than the tensor, whose error it magnifies. */
#define GPSQ_WORTH_SLACK 3.0

GPSQ_OPTIONAL double gpsq_gradient_unit(double x, double fallback) { return x != 0 ? fabs(x) : fallback; }

/* A parameter with its nudged traffic, or a weight. The step is 0 where there is no derivative. */
typedef struct {
    gpsq_traffic *traffic;
    double unit, step;
    int felt; /* otherwise the derivative is 0 */
    double blur; /* the error, as a share of a mean, that a table with signs adds to this derivative alone */
} gpsq_variable;

typedef struct {
    gpsq_variable *variable;
    int parameters, order;
    /* Where GMRES cannot find the worth, whole solutions are subtracted: on these bases, and on any so far. */
    int differences, subtracted;
    const double *weights; /* with faint ones for those of 0 */
    double scale[GPSQ_MOST_CLASSES];
} gpsq_slopes;

GPSQ_LOCAL int gpsq_same_classes_arrive(const gpsq_traffic *one, const gpsq_traffic *other) {
    for (int j = 0; j < one->classes; j++)
        if ((one->rates[j] > 0) != (other->rates[j] > 0) || one->buffer[j] != other->buffer[j]) return 0;
    return 1;
}

/* The longest axis of the tables that have a negative mass, or 0. */
GPSQ_LOCAL int gpsq_signed_extent(const gpsq_traffic *traffic) {
    int longest = 0;
    for (const gpsq_source *source = traffic->source; source < traffic->source + traffic->sources; source++)
        for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; feed++)
            for (const gpsq_law *law = feed->law; law < feed->law + feed->laws; law++) {
                size_t left = gpsq_cells(law);
                while (left && law->masses[left - 1] >= 0) left--;
                for (int a = 0; left && a < law->width; a++) longest = law->extent[a] > longest ? law->extent[a] : longest;
            }
    return longest;
}

/* The doubt is from the mean of the tail that was cut. A queue feels its second moment. */
GPSQ_LOCAL void gpsq_stretch_step(gpsq_job *job, gpsq_variable *variable, const gpsq_nudger *nudger, int i) {
    const double step = GPSQ_SIGNED_STRETCH * variable->step;
    gpsq_traffic further;
    if (nudger->read(job, nudger->context, i, step, &further) <= GPSQ_UNVERIFIED) *variable->traffic = further, variable->step = step;
    variable->blur = variable->traffic->doubt * gpsq_signed_extent(variable->traffic) * variable->unit / fabs(variable->step);
}

/* Upwards if that is allowed, and else downwards. */
GPSQ_LOCAL void gpsq_nudge_parameter(gpsq_job *job, gpsq_variable *variable, const gpsq_traffic *traffic,
                                     const gpsq_nudger *nudger, int i) {
    const double x = nudger->params[i];
    variable->unit = gpsq_gradient_unit(x, 1), variable->step = variable->blur = 0, variable->felt = 1;
    variable->traffic = isfinite(x) ? GPSQ_TAKE(job, gpsq_traffic, 1) : NULL;
    for (int side = 1; variable->traffic && side >= -1 && !variable->step; side -= 2) {
        const size_t mark = job->used;
        const double step = (x + side * GPSQ_NUDGE * variable->unit) - x;
        if (nudger->read(job, nudger->context, i, step, variable->traffic) > GPSQ_UNVERIFIED) job->used = mark;
        else if (gpsq_same_classes_arrive(traffic, variable->traffic)) variable->step = step;
        else return;
    }
    if (variable->step && variable->unit == floor(x) && gpsq_signed_extent(variable->traffic)) gpsq_stretch_step(job, variable, nudger, i);
}

/* A share bends on the scale of its own weight and the lightest other one. Between two weights of 0 it jumps. */
GPSQ_LOCAL void gpsq_nudge_weight(gpsq_variable *variable, const gpsq_schedule *schedule, gpsq_classes own, int k) {
    const double weight = schedule->weights[k];
    double lightest = HUGE_VAL, heaviest = 0;
    variable->felt = GPSQ_HAS(own, k) && own != 1u << k;
    for (int j = 0; own >> j; j++) heaviest = fmax(heaviest, GPSQ_HAS(own, j) ? schedule->weights[j] : 0);
    for (int j = 0; own >> j; j++)
        if (GPSQ_HAS(own, j) && j != k && (schedule->weights[j] > 0 || weight == 0)) lightest = fmin(lightest, schedule->weights[j]);
    variable->traffic = NULL, variable->blur = 0, variable->unit = gpsq_gradient_unit(weight, gpsq_gradient_unit(heaviest, 1));
    variable->step = GPSQ_NUDGE * (weight + (lightest < HUGE_VAL ? lightest : 1));
    if (weight > 0 && lightest < HUGE_VAL) variable->unit = fmax(weight, lightest);
}

/* The tier with one variable moved, on the same axes. Returns 0 if its phases are others. */
GPSQ_LOCAL int gpsq_nudged_tier(gpsq_job *job, gpsq_tier *moved, const gpsq_tier *tier, const gpsq_slopes *slopes, int i) {
    const gpsq_variable *variable = &slopes->variable[i];
    *moved = *tier;
    if (!(moved->queue = GPSQ_TAKE(job, gpsq_queue, tier->axes))) return 0;
    memcpy(moved->queue, tier->queue, tier->axes * sizeof *tier->queue);
    if (!variable->traffic) {
        const int j = i - slopes->parameters, a = tier->axis_of[j];
        *(a == GPSQ_NOWHERE ? &moved->ballast : &moved->queue[a].weight) += variable->step * (tier->weights[j] / slopes->weights[j]);
        return 1;
    }
    moved->traffic = variable->traffic;
    gpsq_count_phases(moved);
    /* The axis of the classes above keeps its stages. */
    for (int j = 0; j < tier->traffic->classes; j++)
        if (tier->axis_of[j] >= tier->first_own) moved->queue[tier->axis_of[j]].mu = moved->traffic->mu[j];
    for (int a = 0; a < tier->axes; a++)
        if (moved->queue[a].phases != tier->queue[a].phases) return 0;
    return moved->shared_phases == tier->shared_phases;
}

/* A queue's answer, and the weights that say how it moves with the tensor. */
GPSQ_LOCAL double gpsq_linearise(const gpsq_chain *chain, double *weights, const double *tensor, int a, int order) {
    const gpsq_tier *tier = chain->bases.tier;
    const double admitted = gpsq_admitted(chain, tensor, a), offered = tier->traffic->rates[gpsq_class_on(tier, a)];
    const double limited = tier->queue[a].buffer > 0, *service = limited ? chain->scratch[0] : weights;
    gpsq_weights_along(chain, weights, a, chain->bases.axis[a].length);
    const double mean = gpsq_inner(chain->job, weights, tensor, chain->size), delay = mean / admitted;
    if (order == GPSQ_MEAN_LENGTH) return mean;
    if (order == GPSQ_LOSS) gpsq_blend(chain->job, weights, 0, weights, -limited / offered, service, chain->size);
    else gpsq_blend(chain->job, weights, 1 / admitted, weights, -limited * delay / admitted, service, chain->size);
    return order == GPSQ_LOSS ? 1 - admitted / offered : delay;
}

/* How the nudged chain's own rates move a queue's answer, on the same tensor. */
GPSQ_LOCAL double gpsq_direct_move(const gpsq_chain *chain, const gpsq_chain *other, const double *tensor, int a, int order, double answer) {
    const int j = gpsq_class_on(chain->bases.tier, a);
    if (order == GPSQ_MEAN_LENGTH) return 0;
    const double before = gpsq_admitted(chain, tensor, a), after = gpsq_admitted(other, tensor, a);
    if (order == GPSQ_MEAN_DELAY) return -answer * (after - before) / before;
    return before / chain->bases.tier->traffic->rates[j] - after / other->bases.tier->traffic->rates[j];
}

/* What the worth is multiplied with: the change by a chain, or for differences its own solution. */
GPSQ_LOCAL int gpsq_response(const gpsq_chain *chain, double *out, const double *tensor, int differences) {
    if (differences) return gpsq_eliminate(chain, out);
    gpsq_change(chain, out, tensor);
    return 1;
}

GPSQ_LOCAL int gpsq_read_slopes(const gpsq_goal *goal, gpsq_chain *chain, const gpsq_solution *solution, double tolerance,
                                double *values, double *scale) {
    gpsq_job *job = chain->job;
    gpsq_slopes *slopes = (gpsq_slopes *)goal->context;
    const gpsq_tier *tier = chain->bases.tier;
    const int first = tier->first_own, queues = tier->axes - first;
    const size_t size = chain->size;
    double *worth = gpsq_take(job, (double)queues * size), *still = gpsq_take(job, size), *change = gpsq_take(job, size);
    double answers[GPSQ_MOST_CLASSES], means[GPSQ_MOST_CLASSES], moves[GPSQ_MOST_CLASSES];
    if (!worth || !still || !change) return 0;
    slopes->differences &= solution->eliminates;
    for (int attempt = 0; attempt < 2; attempt++) {
        for (int q = 0; q < queues; q++) {
            answers[q] = gpsq_linearise(chain, worth + q * size, solution->tensor, first + q, slopes->order);
            scale[q] = gpsq_scale_of(&tier->queue[first + q], slopes->order, answers[q]);
            if (slopes->order == GPSQ_LOSS) scale[q] = fmax(scale[q], GPSQ_LEAST_SLOPED_LOSS);
        }
        gpsq_dots(job, means, worth, solution->tensor, queues, size);
        if (slopes->differences || gpsq_solve_worth(chain, worth, queues, means, scale, GPSQ_WORTH_SLACK * tolerance)) break;
        /* Where GMRES found the tensor, it is these bases that are at fault. */
        if (solution->residual > 0) return 0;
        slopes->differences = 1;
    }
    if (!gpsq_response(chain, still, solution->tensor, slopes->differences)) return 0;
    memset(values, 0, queues * goal->count * sizeof(double));
    for (int i = 0; i < (int)goal->count; i++) {
        gpsq_variable *variable = &slopes->variable[i];
        const size_t mark = job->used;
        gpsq_tier moved;
        gpsq_chain other;
        if (!variable->felt || !variable->step) continue;
        if (!gpsq_nudged_tier(job, &moved, tier, slopes, i)) return 0;
        if (!gpsq_build_chain(job, &other, &moved, chain->bases.axis, GPSQ_NOWHERE)) return 0;
        if (!gpsq_response(&other, change, solution->tensor, slopes->differences) || !gpsq_may_go_on(job)) return 0;
        gpsq_blend(job, change, 1, change, -1, still, size);
        gpsq_dots(job, moves, worth, change, queues, size);
        for (int q = 0; q < queues; q++) {
            moves[q] += gpsq_direct_move(chain, &other, solution->tensor, first + q, slopes->order, answers[q]);
            values[q * goal->count + i] = moves[q] * variable->unit / variable->step;
        }
        job->used = mark;
    }
    memcpy(slopes->scale, scale, queues * sizeof(double));
    slopes->subtracted |= slopes->differences;
    return 1;
}

/* What the step leaves in a queue's derivatives, alike on all bases. */
GPSQ_LOCAL double gpsq_error_of_step(const gpsq_slopes *slopes, const double *values, size_t count, double scale, double doubt) {
    const double largest = fabs(values[gpsq_largest_entry(values, count)]) + scale;
    return GPSQ_NUDGE * largest * (4 + (slopes->subtracted ? 2 * largest / scale : 0)) + doubt / GPSQ_NUDGE * scale;
}

/* Fills the rows of the tier's own classes. */
GPSQ_LOCAL void gpsq_tier_gradient(gpsq_tour *tour, const gpsq_schedule *schedule, gpsq_slopes slopes, double rtol,
                                   double *value, double *error) {
    gpsq_job *job = tour->job;
    const gpsq_tier *tier = &tour->tier;
    const int classes = tier->traffic->classes, count = slopes.parameters + classes;
    const double needed = fmax(0.8 * rtol - 2 * tier->doubt / GPSQ_NUDGE, rtol / 4);
    const gpsq_goal goal = {slopes.order, count, needed, HUGE_VAL, 0, gpsq_read_slopes, &slopes, GPSQ_SLOPE_ROUGHNESS};
    const gpsq_variable *variables = slopes.variable;
    double errors[GPSQ_MOST_CLASSES], doubts = 0, *found = gpsq_take(job, (double)tier->axes * count);
    if (!found || !(slopes.variable = GPSQ_TAKE(job, gpsq_variable, count))) return;
    for (int j = 0; j < classes; j++) {
        gpsq_classes peers = 0;
        for (int k = 0; k < classes; k++)
            if (GPSQ_HAS(tour->rank.own | tour->rank.apart, k) && schedule->tiers[k] == schedule->tiers[j]) peers |= 1u << k;
        gpsq_nudge_weight(&slopes.variable[slopes.parameters + j], schedule, peers, j);
    }
    for (int i = 0; i < slopes.parameters; i++) {
        const size_t mark = job->used;
        gpsq_tier moved;
        slopes.variable[i] = variables[i];
        if (variables[i].step && !gpsq_nudged_tier(job, &moved, tier, &slopes, i)) slopes.variable[i].step = 0;
        if (slopes.variable[i].step && !variables[i].blur) doubts = fmax(doubts, variables[i].traffic->doubt);
        job->used = mark;
    }
    gpsq_climb(job, tier, goal, found, errors);
    for (int q = 0; q < tier->axes - tier->first_own; q++, found += count) {
        const int row = gpsq_class_on(tier, tier->first_own + q) * count;
        if (!(errors[q] < HUGE_VAL) || !(tier->queue[tier->first_own + q].classes & tour->rank.own)) continue;
        /* The rounding of a loss is that of the flows. */
        if (slopes.order == GPSQ_LOSS) errors[q] += (doubts + tier->doubt + 0x1p-52) / GPSQ_NUDGE;
        errors[q] += gpsq_error_of_step(&slopes, found, count, slopes.scale[q], doubts + tier->doubt);
        for (int i = 0; i < count; i++) {
            const gpsq_variable *variable = &slopes.variable[i];
            const double blur = variable->blur ? variable->blur * slopes.scale[q] + fabs(found[i] * variable->step) / variable->unit : 0;
            if (!variable->felt) value[row + i] = error[row + i] = 0;
            else if (variable->step) value[row + i] = found[i] / variable->unit, error[row + i] = (errors[q] + blur) / variable->unit;
        }
    }
}

/* value and error are [class][parameters + classes], of the mean lengths, or with what 1 of the mean
   delays, or with GPSQ_LOSS of the losses. It aims
   at rtol in each derivative, times its variable's unit and over the mean. At the edge of a range it
   is one-sided. NaN and infinity stand where there is none, as for a class without arrivals. */
GPSQ_LOCAL void gpsq_gradient(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                              const gpsq_nudger *nudger, int what, double rtol, double *value, double *error) {
    const size_t mark = job->used;
    const int classes = traffic->classes;
    const int order = what == GPSQ_LOSS ? what : what ? GPSQ_MEAN_DELAY : GPSQ_MEAN_LENGTH;
    gpsq_schedule together = *schedule;
    gpsq_slopes slopes = {GPSQ_TAKE(job, gpsq_variable, nudger->parameters), nudger->parameters, order, 0, 0, together.weights, {0}};
    gpsq_tour tour;
    for (int i = 0; i < classes * (nudger->parameters + classes); i++) value[i] = NAN, error[i] = HUGE_VAL;
    if (traffic->service) job->used = mark;
    if (!slopes.variable || traffic->service) return;
    for (int i = 0; i < nudger->parameters; i++) gpsq_nudge_parameter(job, &slopes.variable[i], traffic, nudger, i);
    for (int j = 0; j < classes; j++) {
        double heaviest = 0;
        for (int k = 0; k < classes; k++)
            if (schedule->tiers[k] == schedule->tiers[j] && traffic->rates[k] > 0) heaviest = fmax(heaviest, schedule->weights[k]);
        together.weights[j] = heaviest > 0 ? fmax(schedule->weights[j], GPSQ_FAINT_WEIGHT * heaviest) : 1;
    }
    /* No tolerance lets far-apart weights pass for tiers. */
    gpsq_begin_tour(&tour, job, traffic, &together, ~0u, -1);
    while (gpsq_next_tier(&tour))
        if (gpsq_enter_tier(&tour)) gpsq_tier_gradient(&tour, schedule, slopes, rtol, value, error);
    job->used = mark;
}
#endif
