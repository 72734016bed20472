/* A tier feels only its own classes, and whether those above it have work.

   So the classes above share one axis. It counts stages of work at their highest service rate,
   and a slower customer is a geometric number of stages. From the first tier that loses customers on,
   work is not conserved: those classes keep their axes, and weights far apart give them priority. */
#ifndef GPSQ_TIER_H
#define GPSQ_TIER_H
#include "decay.h"

/* Weights that are this far apart may be taken for tiers, if what that changes is negligible. */
#define GPSQ_TIER_RATIO 1e-5
/* The change is within this many times the ratio, for each service in a long busy period. */
#define GPSQ_DOUBT_A_SERVICE 4.0
#define GPSQ_NOWHERE (-1)
/* A buffer is never reached if the tail falls by this many factors of e before it. */
#define GPSQ_UNREACHED_E_FOLDS 50.0
/* A limited queue's slowest function falls by this many factors of e over its buffer. */
#define GPSQ_E_FOLDS_A_BUFFER 4.0

/* What one axis counts. */
typedef struct {
    gpsq_classes classes;
    double mu, load, weight;
    double share;       /* of the server, in the long run, while it is busy */
    double distance;    /* from z = 1 to the nearest singularity */
    double batch, peak; /* as gpsq_sharp_batches gives them */
    size_t phases;      /* of the sources that feed it alone */
    double buffer;      /* 0 if there is none, or if it is never reached */
    int has_laws;       /* of sizes. The axis then holds work, in units of 1/mu */
    double finest;      /* in continuous time, the least scale of that work's density. Otherwise 0 */
    double deviations, deviation, rise; /* of its own packets, as service.h gives them */
} gpsq_queue;

/* The classes of one tier, and the relative error of taking them for one. */
typedef struct {
    gpsq_classes above, own;
    double doubt;
    gpsq_classes apart;   /* those above that keep their own axes */
    gpsq_classes flooded; /* its own unlimited ones that cannot keep up, and so are always busy */
    const double *shares; /* NULL, or for each class what overload.h knows that it gets while busy */
} gpsq_rank;

typedef struct {
    const gpsq_traffic *traffic;
    gpsq_classes felt;
    int axes, first_own; /* an axis before the first own one holds the classes above */
    int axis_of[GPSQ_MOST_CLASSES];
    gpsq_queue *queue;
    size_t shared_phases;
    double doubt;
    double weights[GPSQ_MOST_CLASSES], ballast; /* on one scale, and the sum of the flooded classes' */
} gpsq_tier;

GPSQ_LOCAL int gpsq_count_classes(gpsq_classes set) { return set ? 1 + gpsq_count_classes(set & (set - 1)) : 0; }

/* For an axis of the tier's own. */
GPSQ_LOCAL int gpsq_class_on(const gpsq_tier *tier, int a) { return gpsq_count_classes(tier->queue[a].classes - 1); }

GPSQ_LOCAL gpsq_classes gpsq_limited_in(const gpsq_tier *tier) {
    gpsq_classes limited = 0;
    for (int a = 0; a < tier->axes; a++) limited |= tier->queue[a].buffer ? tier->queue[a].classes : 0;
    return limited;
}

GPSQ_LOCAL int gpsq_comes_first(const gpsq_schedule *schedule, int i, int j) {
    if (schedule->tiers[i] != schedule->tiers[j]) return schedule->tiers[i] < schedule->tiers[j];
    return schedule->weights[i] > schedule->weights[j];
}

/* The relative error of giving priority to the set over others, who have this ratio of its weight. */
GPSQ_LOCAL double gpsq_doubt_of_priority(gpsq_job *job, const gpsq_traffic *traffic, gpsq_classes set, double ratio) {
    double fastest = 0;
    if (ratio == 0 || ratio > GPSQ_TIER_RATIO || traffic->any_load) return ratio ? HUGE_VAL : 0;
    for (int j = 0; j < traffic->classes; j++) fastest = fmax(fastest, traffic->mu[j]);
    return GPSQ_DOUBT_A_SERVICE * ratio * fastest / (gpsq_decay(job, traffic, set, 0, 1) * (1 - gpsq_load_of(traffic, set)));
}

/* The tiers of the classes with arrivals, from the top. Returns their number. */
GPSQ_LOCAL int gpsq_rank_classes(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                                 double negligible, gpsq_rank *ranks) {
    int order[GPSQ_MOST_CLASSES], present = 0, count = 0, first_of_tier = 0;
    gpsq_rank rank = {0, 0, 0, 0, 0, NULL};
    for (int j = 0; j < traffic->classes; j++) {
        int place = present;
        if (!(traffic->rates[j] > 0)) continue;
        for (present++; place && gpsq_comes_first(schedule, j, order[place - 1]); place--) order[place] = order[place - 1];
        order[place] = j;
    }
    for (int i = 0; i < present; i++) {
        double rest = 0, doubt;
        int later = i + 1;
        rank.own |= 1u << order[i];
        for (; later < present && schedule->tiers[order[later]] == schedule->tiers[order[i]]; later++)
            rest += schedule->weights[order[later]] / schedule->weights[order[i]];
        doubt = gpsq_doubt_of_priority(job, traffic, rank.above | rank.own, rest);
        if (rest != 0 && !(rank.doubt + doubt <= negligible)) continue;
        rank.doubt += doubt;
        ranks[count++] = rank;
        for (int k = first_of_tier; k < count; k++) ranks[k].doubt = rank.doubt;
        rank.above |= rank.own, rank.own = 0;
        if (later == i + 1) rank.doubt = 0, first_of_tier = count;
    }
    return count;
}

/* The axis that holds a source's phases: tier->axes if it feeds several, and nowhere if none. */
GPSQ_LOCAL int gpsq_home_of(const gpsq_tier *tier, const gpsq_source *source) {
    const gpsq_classes fed = source->classes & tier->felt;
    for (int a = 0; fed && a < tier->axes; a++)
        if (!(fed & ~tier->queue[a].classes)) return a;
    return fed ? tier->axes : GPSQ_NOWHERE;
}

GPSQ_LOCAL void gpsq_count_phases(gpsq_tier *tier) {
    const gpsq_traffic *traffic = tier->traffic;
    tier->shared_phases = 1;
    for (int a = 0; a < tier->axes; a++) tier->queue[a].phases = 1;
    for (int s = 0; s < traffic->sources; s++) {
        const int home = gpsq_home_of(tier, &traffic->source[s]);
        if (home == GPSQ_NOWHERE) continue;
        size_t *phases = home < tier->axes ? &tier->queue[home].phases : &tier->shared_phases;
        /* Far more than can be solved, but no overflow. */
        if (*phases < 1u << 20) *phases *= traffic->source[s].phases;
    }
}

GPSQ_LOCAL int gpsq_has_phases(const gpsq_tier *tier) {
    size_t phases = tier->shared_phases;
    for (int a = 0; a < tier->axes; a++) phases += tier->queue[a].phases - 1;
    return phases > 1;
}

/* A busy queue gets its weight's part of what the classes leave that need less than theirs.
   Any such set ahead of it bounds its length, as does all the work that it feels. Returns the decay. */
GPSQ_LOCAL double gpsq_share_and_decay(gpsq_job *job, const gpsq_tier *tier, gpsq_queue *queue, double together) {
    const gpsq_queue *own = tier->queue + tier->first_own, *end = tier->queue + tier->axes;
    gpsq_classes ahead = tier->first_own ? tier->queue->classes : 0, before;
    double decay = together;
    queue->share = 1;
    if (queue < own) return fmax(decay, gpsq_decay(job, tier->traffic, queue->classes, 0, 1));
    do {
        double weights = tier->ballast;
        for (const gpsq_queue *other = own; other < end; other++) weights += other->classes & ahead ? 0 : other->weight;
        queue->share = (1 - gpsq_load_of(tier->traffic, ahead)) * queue->weight / weights;
        if (queue->share > queue->load && ((ahead | queue->classes) != tier->felt || tier->ballast))
            decay = fmax(decay, gpsq_decay(job, tier->traffic, queue->classes, ahead, queue->weight / weights));
        before = ahead;
        for (const gpsq_queue *other = own; other < end; other++)
            if (other != queue && other->load * queue->weight < queue->share * other->weight) ahead |= other->classes;
    } while (ahead != before);
    return decay;
}

/* A queue's work is shaped by its own packets, and by what it is served during another queue's. */
GPSQ_LOCAL double gpsq_finest_work(const gpsq_tier *tier, const gpsq_queue *queue) {
    double finest = HUGE_VAL;
    for (int j = 0; j < tier->traffic->classes; j++) {
        if (tier->axis_of[j] == GPSQ_NOWHERE) continue;
        const gpsq_queue *other = &tier->queue[tier->axis_of[j]], *own = tier->queue + tier->first_own;
        if (other == queue || (other >= own && queue >= own))
            finest = fmin(finest, gpsq_least_size(&tier->traffic->service[j]) * queue->weight / other->weight);
    }
    return finest;
}

GPSQ_LOCAL void gpsq_size_up_work(gpsq_job *job, const gpsq_tier *tier, gpsq_queue *queue, double decay) {
    const gpsq_traffic *traffic = tier->traffic;
    queue->has_laws = 1;
    if (traffic->discrete) queue->mu = 1;
    else queue->finest = gpsq_finest_work(tier, queue) * queue->mu;
    if (!traffic->discrete && queue >= tier->queue + tier->first_own) {
        const gpsq_service *service = &traffic->service[gpsq_class_on(tier, (int)(queue - tier->queue))];
        gpsq_sharpest_term(service, &queue->deviations, &queue->deviation);
        queue->rise = gpsq_steepest_rise(service);
    }
    queue->distance = decay / (queue->mu - traffic->discrete * decay);
    for (int j = 0; traffic->discrete && j < traffic->classes; j++) {
        double batch, peak;
        if (!GPSQ_HAS(queue->classes, j)) continue;
        gpsq_sharp_work(job, traffic, j, &batch, &peak);
        queue->batch = fmax(queue->batch, batch), queue->peak = fmax(queue->peak, peak);
    }
}

GPSQ_LOCAL void gpsq_size_up(gpsq_job *job, const gpsq_tier *tier, gpsq_queue *queue, double together, double known_share) {
    const gpsq_traffic *traffic = tier->traffic;
    double decay = gpsq_share_and_decay(job, tier, queue, together);
    /* Only the others' losses let it keep up. What it gets then wanders, so its tail is longer than on a fixed share. */
    if (known_share > 0) decay = gpsq_decay(job, traffic, queue->classes, 0, queue->share = known_share) / 2;
    if (traffic->service) {
        gpsq_size_up_work(job, tier, queue, decay);
        return;
    }
    queue->distance = decay / (queue->mu - decay);
    if (queue->buffer * log1p(queue->distance) > GPSQ_UNREACHED_E_FOLDS) queue->buffer = 0;
    if (queue->buffer) queue->distance = fmax(queue->distance, GPSQ_E_FOLDS_A_BUFFER / queue->buffer);
    for (int j = 0; j < traffic->classes; j++) {
        double batch, peak, stages = queue->mu / traffic->mu[j];
        if (!GPSQ_HAS(queue->classes, j)) continue;
        gpsq_sharp_batches(job, traffic, j, &batch, &peak);
        queue->batch = fmax(queue->batch, batch > 1 ? floor(batch * stages) : batch);
        queue->peak = fmax(queue->peak, peak > 1 ? floor(peak * stages) : 1);
    }
}

/* The mean share of a weight, beside these others that are each busy with its own chance. */
GPSQ_LOCAL double gpsq_mean_share(const gpsq_queue *other, const double *busy, int count, double weight, double total) {
    const double negligible = 1e-9;
    if (!count) return weight / total;
    return (*busy > negligible ? *busy * gpsq_mean_share(other + 1, busy + 1, count - 1, weight, total + other->weight) : 0)
           + (1 - *busy) * gpsq_mean_share(other + 1, busy + 1, count - 1, weight, total);
}

/* With losses the loads do not give the shares. These are what independent M/M/1/K queues would get. */
GPSQ_LOCAL void gpsq_share_with_losses(gpsq_tier *tier) {
    const int rounds = 12, count = tier->axes - tier->first_own;
    const double left = 1 - (tier->first_own ? tier->queue->load : 0), least_share = 1e-6;
    gpsq_queue *own = tier->queue + tier->first_own;
    double busy[GPSQ_MOST_CLASSES];
    for (int q = 0; q < count; q++) busy[q] = fmin(own[q].load, 1);
    for (int i = 0; i < rounds * count; i++) {
        gpsq_queue *queue = &own[i % count];
        busy[i % count] = 0;
        const double share = fmax(left * gpsq_mean_share(own, busy, count, queue->weight, queue->weight + tier->ballast), least_share);
        const double growth = log(queue->load / share);
        if (queue->buffer) queue->share = share;
        busy[i % count] = !queue->buffer ? fmin(queue->load / fmax(share, queue->share), 1)
                          : 1 - (growth ? expm1(growth) / expm1(growth * (queue->buffer + 1)) : 1 / (queue->buffer + 1));
    }
}

/* Returns 0 if there is no room, or if all its classes are flooded and none is apart. */
GPSQ_LOCAL int gpsq_reduce(gpsq_job *job, gpsq_tier *tier, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                           gpsq_rank rank) {
    const gpsq_classes lumped = rank.above & ~rank.apart, weighed = rank.own | rank.apart, separate = weighed & ~rank.flooded;
    double heaviest = 0, together;
    memset(tier, 0, sizeof *tier);
    tier->traffic = traffic, tier->felt = lumped | separate, tier->doubt = traffic->doubt + rank.doubt;
    tier->axes = tier->first_own = lumped != 0;
    for (int j = 0; j < traffic->classes; j++) {
        tier->axis_of[j] = GPSQ_HAS(separate, j) ? tier->axes++ : GPSQ_HAS(lumped, j) ? 0 : GPSQ_NOWHERE;
        if (GPSQ_HAS(weighed, j)) heaviest = fmax(heaviest, schedule->weights[j]);
    }
    if (!separate || !(tier->queue = GPSQ_TAKE(job, gpsq_queue, tier->axes))) return 0;
    memset(tier->queue, 0, tier->axes * sizeof *tier->queue);
    for (int j = 0; j < traffic->classes; j++) {
        tier->weights[j] = GPSQ_HAS(weighed, j) && heaviest > 0 ? fmax(schedule->weights[j] / heaviest, 1e-280) : 1;
        if (GPSQ_HAS(rank.flooded, j)) tier->ballast += tier->weights[j];
        if (tier->axis_of[j] == GPSQ_NOWHERE) continue;
        gpsq_queue *queue = &tier->queue[tier->axis_of[j]];
        queue->classes |= 1u << j, queue->weight = tier->weights[j];
        queue->mu = fmax(queue->mu, traffic->mu[j]);
        queue->load += traffic->rates[j] / traffic->mu[j];
        if (GPSQ_HAS(separate, j)) queue->buffer = traffic->buffer[j];
    }
    gpsq_count_phases(tier);
    together = tier->ballast ? GPSQ_LEAST_DECAY * tier->queue->mu : gpsq_decay(job, traffic, tier->felt, 0, 1);
    for (int a = 0; a < tier->axes; a++)
        gpsq_size_up(job, tier, &tier->queue[a], together, rank.shares && a >= tier->first_own ? rank.shares[gpsq_class_on(tier, a)] : 0);
    if (gpsq_limited_in(tier)) gpsq_share_with_losses(tier);
    return 1;
}
#endif
