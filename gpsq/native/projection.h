/* What the projection answers, for any number of classes. It keeps no state and needs only libm.

   Each function fills the entries of the wanted classes with the best that it finds within the
   job's workspace and budget, and an absolute error: NaN and infinity if it finds nothing. A hard
   class takes no more than its share of the budget. job->cramped says that more memory might help. */
#ifndef GPSQ_PROJECTION_H
#define GPSQ_PROJECTION_H
#include "delays.h"
#include "overload.h"
#include "packet_means.h"

/* Taking weights that are far apart for tiers may use this share of a tolerance. */
#define GPSQ_TIER_SHARE 0.25

/* A question's way through the tiers that hold a wanted class. */
typedef struct {
    gpsq_job *job;
    const gpsq_traffic *traffic;
    const gpsq_schedule *schedule;
    gpsq_classes asked, swamped, wanted; /* the wanted ones are solved for */
    gpsq_rank ranks[GPSQ_MOST_CLASSES];
    int count, next;
    size_t mark;
    double budget;
    gpsq_rank rank;
    gpsq_tier tier;
    gpsq_overload overload;
} gpsq_tour;

GPSQ_LOCAL void gpsq_begin_tour(gpsq_tour *tour, gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                                gpsq_classes wanted, double tolerance) {
    tour->job = job, tour->traffic = traffic, tour->schedule = schedule, tour->wanted = wanted;
    tour->count = gpsq_rank_classes(job, traffic, schedule, GPSQ_TIER_SHARE * tolerance, tour->ranks);
    if (!gpsq_sizes_can_be_solved(traffic)) tour->count = 0;
    tour->next = 0, tour->mark = job->used, tour->budget = job->budget;
    gpsq_survey(job, &tour->overload, traffic, schedule, tour->ranks, tour->count, wanted);
    if (!gpsq_sizes_can_be_solved(traffic)) tour->overload.unsure = wanted;
    tour->asked = wanted, tour->swamped = wanted & gpsq_swamped(&tour->overload);
    tour->wanted &= ~(tour->swamped | tour->overload.unsure);
}

/* Leaves the job its share of what is left of the budget, for some of the classes still to come. */
GPSQ_LOCAL void gpsq_share_budget(const gpsq_tour *tour, gpsq_classes now, gpsq_classes done) {
    gpsq_classes left = 0;
    for (int i = 0; i < tour->count; i++) left |= tour->ranks[i].own & tour->wanted & ~done;
    const double share = gpsq_count_classes(now & tour->wanted) / (double)gpsq_count_classes(left);
    tour->job->budget = tour->job->spent + share * (tour->budget - tour->job->spent);
}

/* Returns 0 after the last, and then the job has its memory and its budget back. */
GPSQ_LOCAL int gpsq_next_tier(gpsq_tour *tour) {
    tour->job->used = tour->mark, tour->job->budget = tour->budget;
    while (tour->next < tour->count) {
        tour->rank = tour->ranks[tour->next++];
        if (!(tour->rank.own & tour->wanted)) continue;
        gpsq_share_budget(tour, tour->rank.own, tour->rank.above);
        return 1;
    }
    return 0;
}

GPSQ_LOCAL int gpsq_enter_tier(gpsq_tour *tour) {
    return gpsq_reduce(tour->job, &tour->tier, tour->traffic, &tour->overload.schedule, tour->rank);
}

/* A wanted class without arrivals gets absent in both, and the others are not found yet. */
GPSQ_LOCAL void gpsq_clear_answers(const gpsq_tour *tour, double absent, double *value, size_t values, double *error, size_t errors) {
    for (int j = 0; j < tour->traffic->classes; j++) {
        const int present = tour->traffic->rates[j] > 0;
        if (!GPSQ_HAS(tour->asked, j)) continue;
        for (size_t i = 0; i < values; i++) value[j * values + i] = present ? NAN : absent;
        for (size_t i = 0; i < errors; i++) error[j * errors + i] = !present ? absent : GPSQ_HAS(tour->swamped, j) ? 0 : HUGE_VAL;
    }
}

/* A class that is alone in its tier holds the work that it adds to those above. Says whether that meets rtol. */
GPSQ_LOCAL int gpsq_mean_by_work(const gpsq_tour *tour, int order, double rtol, double *value, double *error) {
    const gpsq_rank rank = tour->rank;
    const int j = gpsq_count_classes(rank.own - 1);
    double both, above = 0, both_error, above_error = 0;
    if (order == GPSQ_VARIANCE || order == GPSQ_LOSS || tour->overload.limited & (rank.above | rank.own)) return 0;
    if (rank.own != 1u << j || !gpsq_work(tour->job, tour->traffic, rank.above | rank.own, &both, &both_error)) return 0;
    if (rank.above && !gpsq_work(tour->job, tour->traffic, rank.above, &above, &above_error)) return 0;
    const double mu = tour->traffic->service ? 1 : tour->traffic->mu[j]; /* with laws, the length is the work in slots */
    value[j] = fmax(both - above, 0) * mu;
    error[j] = (both_error + above_error) * mu + (tour->traffic->doubt + rank.doubt) * value[j];
    if (order == GPSQ_MEAN_DELAY) value[j] /= tour->traffic->rates[j], error[j] /= tour->traffic->rates[j];
    return error[j] <= rtol * value[j];
}

/* With laws of sizes, the queues hold work. Only in slots is that what lengths and tails count. */
GPSQ_LOCAL int gpsq_asks_of_packets(const gpsq_traffic *traffic, int order) {
    return traffic->service && order != GPSQ_LOSS && (!traffic->discrete || order == GPSQ_MEAN_DELAY);
}

/* gpsq_moments for packets. Their mean number follows from their mean delay, and nothing else is found. */
GPSQ_LOCAL gpsq_classes gpsq_packet_moments(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                                            gpsq_classes wanted, int order, double rtol, double *value, double *error) {
    gpsq_classes projected = 0;
    gpsq_tour tour;
    gpsq_begin_tour(&tour, job, traffic, schedule, wanted, rtol);
    gpsq_clear_answers(&tour, order == GPSQ_MEAN_DELAY ? NAN : 0, value, 1, error, 1);
    for (int j = 0; j < traffic->classes; j++)
        if (GPSQ_HAS(tour.swamped, j)) value[j] = HUGE_VAL;
    while (order != GPSQ_VARIANCE && gpsq_next_tier(&tour)) {
        const double doubt = traffic->doubt + tour.rank.doubt, needed = fmax(rtol - doubt, rtol / 2);
        const int first = gpsq_count_classes((tour.rank.own - 1) & ~tour.rank.own);
        double found[GPSQ_MOST_CLASSES], errors[GPSQ_MOST_CLASSES];
        const int exact = tour.rank.own == 1u << first && gpsq_delay_by_work(job, traffic, tour.rank.above, first, found, errors)
                          && errors[0] <= needed * found[0];
        if (!exact && !gpsq_enter_tier(&tour)) continue;
        if (!exact) gpsq_packet_delays(job, &tour.tier, needed, found, errors), projected |= tour.rank.own & tour.wanted;
        for (int j = 0; j < traffic->classes; j++) {
            const int q = gpsq_count_classes(tour.rank.own & ~tour.rank.flooded & ((1u << j) - 1));
            const double factor = order == GPSQ_MEAN_LENGTH ? traffic->rates[j] : 1;
            if (GPSQ_HAS(tour.rank.own & tour.wanted, j) && errors[q] < HUGE_VAL)
                value[j] = factor * found[q], error[j] = factor * (errors[q] + doubt * found[q]);
        }
    }
    return projected;
}

/* The mean lengths, variances, mean delays or losses, by their order in traffic.h, to the relative tolerance rtol.
   Returns the classes whose answers are projected. The others' are exact. */
GPSQ_LOCAL gpsq_classes gpsq_moments(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                                     gpsq_classes wanted, int order, double rtol, double *value, double *error) {
    if (gpsq_asks_of_packets(traffic, order)) return gpsq_packet_moments(job, traffic, schedule, wanted, order, rtol, value, error);
    /* A loss settles later than a mean. One behind a buffer that is never reached is below the last. */
    const double power = order == GPSQ_VARIANCE ? 2 : 1, roughness = order == GPSQ_LOSS ? 30 : 1, unreached = 1e-15;
    gpsq_classes projected = 0;
    gpsq_tour tour;
    gpsq_begin_tour(&tour, job, traffic, schedule, wanted, rtol / power);
    gpsq_clear_answers(&tour, order < GPSQ_MEAN_DELAY ? 0 : NAN, value, 1, error, 1);
    for (int j = 0; j < traffic->classes; j++) {
        if (GPSQ_HAS(tour.swamped, j)) value[j] = gpsq_swamped_moment(traffic->buffer[j], order);
        else if (order == GPSQ_LOSS && GPSQ_HAS(wanted, j) && !(traffic->buffer[j] && GPSQ_HAS(tour.overload.limited | tour.overload.unsure, j)))
            value[j] = 0, error[j] = traffic->buffer[j] ? unreached : 0, tour.wanted &= ~(1u << j);
    }
    while (gpsq_next_tier(&tour)) {
        double found[GPSQ_MOST_CLASSES], errors[GPSQ_MOST_CLASSES];
        if (gpsq_mean_by_work(&tour, order, rtol, value, error) || !gpsq_enter_tier(&tour)) continue;
        const double doubt = power * tour.tier.doubt;
        const gpsq_goal goal = {order, 1, fmax(rtol - doubt, rtol / 2), HUGE_VAL, 0, gpsq_read_queues, NULL, roughness};
        gpsq_climb(job, &tour.tier, goal, found, errors);
        for (int j = 0; j < traffic->classes; j++) {
            const int q = tour.tier.axis_of[j] - tour.tier.first_own;
            if (!GPSQ_HAS(tour.rank.own & tour.wanted, j)) continue;
            errors[q] += doubt * (order == GPSQ_LOSS ? 1 : fabs(found[q]));
            if (errors[q] < error[j]) value[j] = fmax(found[q], 0), error[j] = errors[q];
            else if (error[j] < HUGE_VAL) continue;
            projected |= 1u << j;
        }
    }
    return projected;
}

/* A length that no wanted queue passes with more than about this chance, unless it grows for ever. */
GPSQ_LOCAL double gpsq_longest(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                               gpsq_classes wanted, double chance) {
    double longest = 1;
    gpsq_tour tour;
    gpsq_begin_tour(&tour, job, traffic, schedule, wanted, 0);
    while (!gpsq_holds_work(traffic) && gpsq_next_tier(&tour)) {
        if (!gpsq_enter_tier(&tour)) continue;
        for (const gpsq_queue *queue = tour.tier.queue + tour.tier.first_own; queue < tour.tier.queue + tour.tier.axes; queue++)
            longest = fmax(longest, queue->buffer ? queue->buffer + 1 : floor(-log(chance) / log1p(queue->distance)) + 8 * queue->batch + 32);
    }
    for (int j = 0; j < traffic->classes; j++) longest = fmax(longest, GPSQ_HAS(tour.swamped, j) * (traffic->buffer[j] + 1));
    return longest;
}

/* value[class*count + k] is P(length > k), with one error for each class. It aims at the absolute
   error needed, and goes on towards the one wished for while a basis takes under quick seconds. */
GPSQ_LOCAL void gpsq_tails(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                           gpsq_classes wanted, double needed, double wished, double quick,
                           size_t count, double *value, double *error) {
    /* A wish with no time behind it gives way to the tiers' doubt. */
    const double serious_seconds = 1;
    gpsq_tour tour;
    gpsq_begin_tour(&tour, job, traffic, schedule, wanted, quick > serious_seconds ? fmin(needed, wished) : needed);
    gpsq_clear_answers(&tour, 0, value, count, error, 1);
    for (int j = 0; j < traffic->classes; j++)
        for (size_t k = 0; GPSQ_HAS(tour.swamped, j) && k < count; k++) value[j * count + k] = !traffic->buffer[j] || k < traffic->buffer[j];
    while (!gpsq_holds_work(traffic) && gpsq_next_tier(&tour)) {
        double errors[GPSQ_MOST_CLASSES], *found = gpsq_take(job, (double)gpsq_count_classes(tour.rank.own | tour.rank.apart) * count);
        if (!found || !gpsq_enter_tier(&tour)) continue;
        const gpsq_goal goal = {0, count, fmax(needed - tour.tier.doubt, needed / 2), fmax(wished, tour.tier.doubt), quick,
                                gpsq_read_queues, NULL, 1};
        gpsq_climb(job, &tour.tier, goal, found, errors);
        for (int j = 0; j < traffic->classes; j++) {
            const int q = tour.tier.axis_of[j] - tour.tier.first_own;
            double least = 1;
            if (!GPSQ_HAS(tour.rank.own & tour.wanted, j) || !(errors[q] < 1)) continue;
            for (size_t k = 0; k < count; k++) value[j * count + k] = least = fmin(fmax(found[q * count + k], 0), least);
            error[j] = errors[q] + tour.tier.doubt;
        }
    }
}

/* P(delay > t) at count times, or with percentiles the least times that the shares in levels keep.
   value and error are [class*count + i]. A class without arrivals gets NaN in both.
   rtol is of the probability or of the time. With 0 it is 1e-3 of the probability, down to 1e-4;
   or 1e-2 down to 1e-3 where a tier and the one class for all above it are four. More are not solved. */
GPSQ_LOCAL void gpsq_delays(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                            gpsq_classes wanted, int percentiles, const double *levels, size_t count,
                            double rtol, double *value, double *error) {
    /* The tiers' doubt moves a tail by many times itself. */
    const double doubt_share = 1e-2, usual_rtol = 1e-3, crowded_seconds = 0.5;
    gpsq_tour tour;
    gpsq_begin_tour(&tour, job, traffic, schedule, wanted, doubt_share * fmin(rtol > 0 ? rtol : 1, usual_rtol));
    gpsq_clear_answers(&tour, NAN, value, count, error, count);
    for (size_t i = 0; i < traffic->classes * count; i++)
        if (GPSQ_HAS(tour.swamped, i / count)) value[i] = percentiles ? HUGE_VAL : 1;
    while (count && gpsq_next_tier(&tour)) {
        gpsq_classes done = tour.rank.above;
        if (gpsq_has_constants(traffic, tour.rank.above | tour.rank.own)) continue; /* its curves would be far off */
        if (!gpsq_enter_tier(&tour) || tour.tier.axes > GPSQ_MOST_DELAY_AXES) continue;
        const double looser = tour.tier.axes == GPSQ_MOST_DELAY_AXES ? 10 : 1;
        const gpsq_asked asked = {percentiles, levels, count, rtol > 0 && !percentiles ? rtol : looser * usual_rtol,
                                  looser * 1e-4, percentiles ? rtol : 0};
        /* Phases seldom leave room for the last axis, and then a simulation is far quicker. */
        const int crowded = tour.tier.axes == GPSQ_MOST_DELAY_AXES && gpsq_has_phases(&tour.tier);
        const size_t mark = job->used;
        for (int j = 0; j < traffic->classes; j++) {
            if (!GPSQ_HAS(tour.rank.own & tour.wanted, j)) continue;
            gpsq_share_budget(&tour, 1u << j, done);
            if (crowded && !(rtol > 0)) job->budget = fmin(job->budget, job->spent + crowded_seconds);
            gpsq_delays_on_axis(job, &tour.tier, tour.tier.axis_of[j], &asked, value + j * count, error + j * count);
            job->used = mark, done |= 1u << j;
        }
    }
}

/* Without solving, for each wanted class: the seconds that gpsq_moments should take, and the relative
   error that it should reach within this much memory and the job's budget, which is at least rtol.
   That is infinite if the smallest bases do not fit. */
GPSQ_LOCAL void gpsq_forecast(gpsq_job *job, const gpsq_traffic *traffic, const gpsq_schedule *schedule,
                              gpsq_classes wanted, int order, double rtol, double bytes,
                              double *seconds, double *reach) {
    gpsq_poles poles[GPSQ_MOST_CLASSES];
    gpsq_tour tour;
    gpsq_begin_tour(&tour, job, traffic, schedule, wanted, order == GPSQ_VARIANCE ? rtol / 2 : rtol);
    gpsq_clear_answers(&tour, 0, seconds, 1, reach, 1);
    for (int j = 0; j < traffic->classes; j++)
        if (GPSQ_HAS(tour.swamped, j)) seconds[j] = 0, reach[j] = rtol;
    while (!(gpsq_holds_work(traffic) && order == GPSQ_VARIANCE) && gpsq_next_tier(&tour)) {
        if (!gpsq_enter_tier(&tour)) continue;
        const int usual = gpsq_rung_for(rtol), rung = gpsq_affordable_rung(&tour.tier, usual, bytes, (job->budget - job->spent) / 2);
        const int fits = gpsq_solve_bytes(&tour.tier, gpsq_rung(&tour.tier, rung, poles)) <= bytes;
        for (int j = 0; j < traffic->classes; j++) {
            if (!GPSQ_HAS(tour.rank.own & tour.wanted, j)) continue;
            /* The rungs before the last take about half as long again. */
            seconds[j] = 1.5 * gpsq_solve_seconds(&tour.tier, poles);
            reach[j] = !fits ? HUGE_VAL : rung < usual ? gpsq_usual_error(rung) : rtol;
        }
    }
}
#endif
