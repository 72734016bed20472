/* What the projection needs to know of the law of a packet's size. */
#ifndef GPSQ_SERVICE_H
#define GPSQ_SERVICE_H
#include "traffic.h"

/* A constant size has no singularity. The work's decay is sought up to this many times its inverse. */
#define GPSQ_MOST_DECAY_A_CONSTANT 20.0

GPSQ_OPTIONAL int gpsq_holds_work(const gpsq_traffic *traffic) { return traffic->service && !traffic->discrete; }

GPSQ_OPTIONAL double gpsq_term_mean(const gpsq_service_term *term) {
    double mean = term->constant;
    for (int i = 0; i < term->stages; i++) mean += 1 / term->rate[i];
    return mean;
}

GPSQ_OPTIONAL double gpsq_term_variance(const gpsq_service_term *term) {
    double variance = 0;
    for (int i = 0; i < term->stages; i++) variance += 1 / (term->rate[i] * term->rate[i]);
    return variance;
}

/* Of the size of a customer of class j, whose mean is 1/mu. */
GPSQ_LOCAL double gpsq_size_variance(const gpsq_traffic *traffic, int j) {
    const double mean = 1 / traffic->mu[j];
    double variance = 0;
    if (!traffic->service) return mean * mean * (1 - traffic->discrete * traffic->mu[j]);
    const gpsq_service *service = &traffic->service[j];
    for (int k = 0; traffic->discrete && k <= service->longest; k++) variance += service->slots[k] * (k - mean) * (k - mean);
    for (int i = 0; !traffic->discrete && i < service->terms; i++) {
        const gpsq_service_term *term = &service->term[i];
        variance += term->chance * (gpsq_term_variance(term) + pow(gpsq_term_mean(term) - mean, 2));
    }
    return variance;
}

/* The decay rate of class j's work is below this. */
GPSQ_LOCAL double gpsq_most_decay(const gpsq_traffic *traffic, int j) {
    double most = HUGE_VAL;
    if (!traffic->service) return traffic->mu[j];
    if (traffic->discrete) return 1;
    for (const gpsq_service_term *term = traffic->service[j].term; term < traffic->service[j].term + traffic->service[j].terms; term++) {
        if (!(term->chance > 0)) continue;
        if (term->constant > 0) most = fmin(most, GPSQ_MOST_DECAY_A_CONSTANT / term->constant);
        for (int i = 0; i < term->stages; i++) most = fmin(most, term->rate[i]);
    }
    return most;
}

/* The mean of exp(rate size), less 1. In slots, that of (1 - rate)^-size. */
GPSQ_LOCAL double gpsq_size_gain(const gpsq_traffic *traffic, int j, double rate) {
    double gain = 0, later = 0;
    if (!traffic->service) return rate / (traffic->mu[j] - rate);
    const gpsq_service *service = &traffic->service[j];
    for (int k = service->longest; rate > 0 && traffic->discrete && k > 0; k--)
        gain += rate / (1 - rate) * (gain + (later += service->slots[k]));
    for (int i = 0; rate > 0 && !traffic->discrete && i < service->terms; i++) {
        const gpsq_service_term *term = &service->term[i];
        double exponent = rate * term->constant;
        for (int k = 0; k < term->stages; k++) exponent -= log1p(-rate / term->rate[k]);
        if (term->chance > 0) gain += term->chance * expm1(exponent);
    }
    return fmin(gain, 1e100);
}

/* The least mean of a term of a law in continuous time. */
GPSQ_LOCAL double gpsq_least_size(const gpsq_service *service) {
    double least = HUGE_VAL;
    for (const gpsq_service_term *term = service->term; term < service->term + service->terms; term++)
        if (term->chance > 0) least = fmin(least, gpsq_term_mean(term));
    return least;
}

/* The rate at which the steepest term's density rises from 0. */
GPSQ_LOCAL double gpsq_steepest_rise(const gpsq_service *service) {
    double steepest = 0;
    for (const gpsq_service_term *term = service->term; term < service->term + service->terms; term++)
        for (int i = 0; term->chance > 0 && i < term->stages; i++) steepest = fmax(steepest, term->rate[i] / term->stages);
    return steepest;
}

/* The term of stages alone whose mean is the most deviations from 0. Its density is a narrow bump. */
GPSQ_LOCAL void gpsq_sharpest_term(const gpsq_service *service, double *deviations, double *deviation) {
    *deviations = *deviation = 1;
    for (const gpsq_service_term *term = service->term; term < service->term + service->terms; term++) {
        const double own = sqrt(gpsq_term_variance(term));
        if (term->chance > 0 && term->constant == 0 && gpsq_term_mean(term) > *deviations * own)
            *deviations = gpsq_term_mean(term) / own, *deviation = own;
    }
}

/* A constant part puts steps in the density of the work, which no sum of exponentials follows. */
GPSQ_LOCAL int gpsq_has_constants(const gpsq_traffic *traffic, gpsq_classes set) {
    for (int j = 0; gpsq_holds_work(traffic) && j < traffic->classes; j++)
        for (int i = 0; GPSQ_HAS(set, j) && i < traffic->service[j].terms; i++)
            if (traffic->service[j].term[i].chance > 0 && traffic->service[j].term[i].constant > 0) return 1;
    return 0;
}

/* Laws are not solved together with limited buffers, nor with packets of no size. */
GPSQ_LOCAL int gpsq_sizes_can_be_solved(const gpsq_traffic *traffic) {
    for (int j = 0; traffic->service && j < traffic->classes; j++) {
        if (!(traffic->rates[j] > 0)) continue;
        if (traffic->buffer[j] > 0) return 0;
        if (traffic->discrete ? traffic->service[j].slots[0] > 0 : !(gpsq_least_size(&traffic->service[j]) > 0)) return 0;
    }
    return !traffic->service || traffic->any_load || gpsq_load_of(traffic, ~0u) < 1;
}
#endif
