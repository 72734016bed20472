/* Applies a projected chain to a tensor. */
#ifndef GPSQ_CHANGE_H
#define GPSQ_CHANGE_H
#include "chain.h"

/* out is the change by service. Each busy queue gets its weight's part of the server. */
GPSQ_LOCAL void gpsq_serve(const gpsq_chain *chain, double *out, const double *x) {
    double *weighted = chain->scratch[0];
    gpsq_entrywise(chain->job, weighted, x, chain->per_weight, chain->size);
    for (int a = 0; a < chain->axes; a++)
        gpsq_on_axis(chain, out, a ? out : NULL, &chain->place[a].service,
                     a < chain->bases.tier->first_own ? x : weighted, chain->size, chain->place[a].after);
}

/* Adds the terms on x to total, for a part of the tensor with one shared phase. */
GPSQ_LOCAL void gpsq_add_terms(const gpsq_chain *chain, double *total, const gpsq_factor *terms, const double *x, size_t size) {
    for (const gpsq_factor *term = terms; term; term = term->next_term) {
        const double *from = x;
        int spare = 0;
        for (const gpsq_factor *factor = term; factor; factor = factor->before, spare ^= 1) {
            double *to = factor->before ? chain->scratch[4 + spare] : total;
            gpsq_on_axis(chain, to, factor->before ? NULL : total, &factor->matrix, from, size,
                         chain->place[factor->axis].after);
            from = to;
        }
    }
}

GPSQ_LOCAL void gpsq_add_action(const gpsq_chain *chain, double *total, const gpsq_action *action, const double *x, size_t size) {
    /* One customer's terms have a factor each, and so leave these two alone. */
    double *sum = chain->scratch[4], *next = chain->scratch[5], *other;
    if (action->beyond) memset(sum, 0, size * sizeof(double));
    for (size_t k = action->beyond ? action->longest : 0; k-- > 0;) {
        gpsq_blend(chain->job, next, 1, sum, action->beyond[k], x, size);
        gpsq_add_terms(chain, next, k + 1 < action->longest ? action->terms : NULL, sum, size);
        other = sum, sum = next, next = other;
    }
    gpsq_add_terms(chain, total, action->terms, action->beyond ? sum : x, size);
}

/* In discrete time an operator acts on what the ones before it have made of x. */
GPSQ_LOCAL const double *gpsq_so_far(const gpsq_chain *chain, double *room, const double *x, const double *change, size_t size) {
    if (!chain->discrete) return x;
    gpsq_blend(chain->job, room, 1, x, 1, change, size);
    return room;
}

/* Adds to total what the marks bring, in the phases that they lead to. */
GPSQ_LOCAL void gpsq_add_marks(const gpsq_chain *chain, double *total, const gpsq_shared *shared, const double *x, size_t part) {
    const gpsq_source *source = shared->source;
    const gpsq_action *action = shared->actions;
    for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; action += feed++->laws) {
        const size_t from = chain->backwards ? feed->to : feed->phase, to = chain->backwards ? feed->phase : feed->to;
        for (size_t at = 0; feed->jumps && at < chain->size; at += source->phases * part)
            gpsq_add_action(chain, total + at + to * part, action, x + at + from * part, part);
    }
}

GPSQ_LOCAL void gpsq_add_shared_source(const gpsq_chain *chain, double *total, const gpsq_shared *shared, const double *x) {
    const gpsq_source *source = shared->source;
    const size_t part = chain->size / (shared->phases_before * source->phases);
    const gpsq_action *action = shared->actions;
    double *arrived = chain->scratch[2], *room = chain->scratch[3];
    const int moves = source->phases > 1 || gpsq_is_marked(source), moves_first = moves && chain->backwards;
    if (moves_first) {
        gpsq_on_axis(chain, room, NULL, &shared->moves, x, chain->size, part);
        gpsq_add_marks(chain, room, shared, x, part);
        gpsq_blend(chain->job, total, 1, total, 1, room, chain->size);
        x = gpsq_so_far(chain, chain->scratch[0], x, room, chain->size);
    }
    memset(arrived, 0, chain->size * sizeof(double));
    for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds && !feed->jumps; feed++)
        for (int i = 0; i < feed->laws; i++, action++)
            for (size_t at = feed->phase * part; at < chain->size; at += source->phases * part)
                gpsq_add_action(chain, arrived + at, action, i ? gpsq_so_far(chain, room, x + at, arrived + at, part) : x + at, part);
    gpsq_blend(chain->job, total, 1, total, 1, arrived, chain->size);
    if (!moves || moves_first) return;
    x = gpsq_so_far(chain, room, x, arrived, chain->size);
    gpsq_on_axis(chain, total, total, &shared->moves, x, chain->size, part);
    gpsq_add_marks(chain, total, shared, x, part);
}

/* total holds the change by service, and gains that by the arrivals and the moves of the phases. */
GPSQ_LOCAL void gpsq_add_arrivals(const gpsq_chain *chain, double *total, const double *x) {
    double *room = chain->scratch[0];
    for (const gpsq_shared *shared = chain->shared; shared; shared = shared->next)
        gpsq_add_shared_source(chain, total, shared, gpsq_so_far(chain, room, x, total, chain->size));
    for (const gpsq_place *place = chain->place; place < chain->place + chain->axes; place++)
        if (place->arrivals.entries)
            gpsq_on_axis(chain, total, total, &place->arrivals, gpsq_so_far(chain, room, x, total, chain->size),
                         chain->size, place->after);
}

GPSQ_LOCAL void gpsq_change(const gpsq_chain *chain, double *out, const double *x) {
    gpsq_serve(chain, out, x);
    gpsq_add_arrivals(chain, out, x);
}

/* The transpose, for a chain that is set backwards. Independent sources commute, so only service moves to the end. */
GPSQ_LOCAL void gpsq_change_backwards(const gpsq_chain *chain, double *out, const double *y) {
    const int first_own = chain->bases.tier->first_own;
    double *served = chain->scratch[1];
    memset(out, 0, chain->size * sizeof(double));
    gpsq_add_arrivals(chain, out, y);
    y = gpsq_so_far(chain, chain->scratch[0], y, out, chain->size);
    for (int a = 0; a < chain->axes; a++) {
        double *to = a < first_own ? out : served;
        gpsq_on_axis(chain, to, a == first_own ? NULL : to, &chain->place[a].service, y, chain->size, chain->place[a].after);
    }
    gpsq_entrywise(chain->job, served, served, chain->per_weight, chain->size);
    gpsq_blend(chain->job, out, 1, out, 1, served, chain->size);
}

GPSQ_LOCAL double gpsq_mass_of(const gpsq_chain *chain, const double *x) {
    return gpsq_inner(chain->job, chain->mass, x, chain->size);
}

/* The weights that give the mean of one axis' own weights. Its function 0 has mass 1. */
GPSQ_LOCAL void gpsq_weights_along(const gpsq_chain *chain, double *out, int a, const double *own) {
    const size_t n = chain->bases.axis[a].size, after = chain->place[a].after;
    for (const double *others = chain->mass; others < chain->mass + chain->size; others += n * after)
        for (size_t k = 0; k < n; k++)
            for (size_t i = 0; i < after; i++) *out++ = own[k] * others[i];
    chain->job->spent += 1e-9 * chain->size;
}

/* The weights that give the rate at which a queue of the tier's own is served. */
GPSQ_LOCAL void gpsq_weights_of_service(const gpsq_chain *chain, double *out, int a) {
    const gpsq_queue *queue = &chain->bases.tier->queue[a];
    const size_t after = chain->place[a].after, part = chain->bases.axis[a].size * after;
    gpsq_blend(chain->job, out, queue->mu * queue->weight, chain->per_weight, 0, chain->per_weight, chain->size);
    gpsq_entrywise(chain->job, out, out, chain->mass, chain->size);
    for (size_t start = 0; start < chain->size; start += part) memset(out + start, 0, after * sizeof(double));
}

/* The rate of the customers who are let in. */
GPSQ_LOCAL double gpsq_admitted(const gpsq_chain *chain, const double *x, int a) {
    const gpsq_tier *tier = chain->bases.tier;
    if (!tier->queue[a].buffer) return tier->traffic->rates[gpsq_class_on(tier, a)];
    gpsq_weights_of_service(chain, chain->scratch[0], a);
    return gpsq_inner(chain->job, chain->scratch[0], x, chain->size);
}

/* The coefficients of one queue's own distribution. */
GPSQ_LOCAL void gpsq_marginal_of(const gpsq_chain *chain, double *out, const double *x, int a) {
    const size_t n = chain->bases.axis[a].size, after = chain->place[a].after;
    memset(out, 0, n * sizeof(double));
    for (const double *others = chain->mass; others < chain->mass + chain->size; others += n * after)
        for (size_t k = 0; k < n; k++) {
            double sum = 0;
            for (size_t i = 0; i < after; i++) sum += others[i] * *x++;
            out[k] += sum;
        }
    chain->job->spent += 1e-9 * chain->size;
}
#endif
