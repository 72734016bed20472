/* Where a tagged packet starts: with the work that it finds, that of those before it in its batch, and its own.

   On a doubled axis, each packet of a batch goes on in the first half as usual, and leaves a copy
   of what it sees in the second. So the chain's own arrivals add up the starts of all packets. */
#ifndef GPSQ_PACKET_START_H
#define GPSQ_PACKET_START_H
#include "change.h"

/* In slots the copy counts the units ahead of the packet's last. Its busy unit is 1. */
GPSQ_LOCAL int gpsq_double_axis(const gpsq_chain *chain, int j, gpsq_axis *doubled) {
    const gpsq_tier *tier = chain->bases.tier;
    const gpsq_axis *axis = &chain->bases.axis[tier->axis_of[j]];
    const gpsq_service *service = &tier->traffic->service[j];
    const size_t n = axis->size;
    const double *change = chain->bases.customer[j];
    const double *own = chain->discrete ? gpsq_in_units(chain->job, axis, service->slots + 1, service->longest) : change;
    if (!own || !gpsq_take_axis(chain->job, doubled, 2 * n)) return 0;
    for (size_t i = 0; i < n; i++)
        for (size_t k = 0; k < n; k++) {
            doubled->arrival[i * 2 * n + k] = change[i * n + k];
            doubled->arrival[(n + i) * 2 * n + k] = (own[i * n + k] + (i == k && !chain->discrete)) * gpsq_unit_of(axis, i);
        }
    return 1;
}

/* found is the tensor that arrivals meet. It becomes the rate at which packets of axis a start in each state. */
GPSQ_LOCAL int gpsq_packet_starts(const gpsq_chain *chain, int a, double *found) {
    gpsq_job *job = chain->job;
    const size_t mark = job->used, part = chain->bases.axis[a].size * chain->place[a].after;
    gpsq_tier tier = *chain->bases.tier;
    gpsq_axis *axes = GPSQ_TAKE(job, gpsq_axis, tier.axes);
    double *x = gpsq_take_zeros(job, 2.0 * chain->size), *changed = gpsq_take_zeros(job, 2.0 * chain->size);
    gpsq_chain doubled;
    int j = 0;
    if (!axes || !x || !changed || !(tier.queue = GPSQ_TAKE(job, gpsq_queue, tier.axes))) return 0;
    memcpy(axes, chain->bases.axis, tier.axes * sizeof *axes);
    memcpy(tier.queue, chain->bases.tier->queue, tier.axes * sizeof *tier.queue);
    while (tier.axis_of[j] != a) j++;
    /* A packet is one arrival of the doubled axis. */
    tier.queue[a].has_laws = 0, tier.queue[a].mu = tier.traffic->mu[j];
    if (!gpsq_double_axis(chain, j, &axes[a]) || !gpsq_build_chain(job, &doubled, &tier, axes, GPSQ_NOWHERE)) return 0;
    for (size_t at = 0; at < chain->size; at += part) memcpy(x + 2 * at, found + at, part * sizeof(double));
    gpsq_add_arrivals(&doubled, changed, x);
    for (size_t at = 0; at < chain->size; at += part) memcpy(found + at, changed + 2 * at + part, part * sizeof(double));
    job->used = mark;
    return 1;
}
#endif
