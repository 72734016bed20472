/* One parameter set and one schedule as plain numbers. runtime/traffic.py is the same in Python. */
#ifndef GPSQ_TRAFFIC_H
#define GPSQ_TRAFFIC_H
#include "job.h"

#define GPSQ_MOST_CLASSES 16
/* Classes count from 0, and class j is bit j of a set. */
typedef unsigned gpsq_classes;
#define GPSQ_HAS(set, j) ((set) >> (j) & 1u)

/* masses[i][j]... is the chance of a batch of i, j, ... customers of the classes, which rise.
   In continuous time it is that batch's rate, and the empty batch has rate 0.
   With chances, masses[k] is for k customers in all, up to extent[0], who each draw a class. */
typedef struct {
    int width, classes[GPSQ_MOST_CLASSES], extent[GPSQ_MOST_CLASSES];
    const double *masses, *chances;
} gpsq_law;

/* What one phase brings: independent laws that add up. Two of them may share a class.
   A feed that jumps is a mark. It has one law, whose masses are parts of that change's rate or
   chance, so that the empty batch has none and a phase's marks exclude each other. Marks come last. */
typedef struct {
    int phase, laws;
    const gpsq_law *law;
    int jumps, to; /* with jumps, it comes with the change from its phase to this one */
} gpsq_feed;

/* A chain with one closed set, whose phases all recur. A phase without a feed brings nothing.
   The generator's rows add up to 0: in discrete time it is the transition matrix less the identity.
   A slot's arrivals come from the phase at its start. shares is the stationary distribution.
   A source of one phase has one law, unless it has marks. */
typedef struct {
    int phases, feeds;
    const double *generator, *shares;
    const gpsq_feed *feed;
    gpsq_classes classes;
} gpsq_source;

/* With this chance, a service time is a constant plus exponential stages of these rates. */
typedef struct {
    double chance, constant;
    int stages;
    const double *rate;
} gpsq_service_term;

/* In continuous time a mixture of terms. In discrete time slots[k] is the chance of k units of work. */
typedef struct {
    int terms;
    const gpsq_service_term *term;
    int longest;
    const double *slots;
} gpsq_service;

/* Independent sources. doubt is the relative error that the rounding of these numbers gives a mean. */
typedef struct {
    int classes, discrete, sources;
    const gpsq_source *source;
    double mu[GPSQ_MOST_CLASSES], rates[GPSQ_MOST_CLASSES], doubt;
    double buffer[GPSQ_MOST_CLASSES]; /* the most customers that a queue holds, or 0 without a limit */
    int any_load;                     /* the model has buffers */
    const gpsq_service *service;      /* one for each class, or NULL */
} gpsq_traffic;

/* What can be asked of each queue. The error of a loss is relative to at least the least. */
enum { GPSQ_MEAN_LENGTH = 1, GPSQ_VARIANCE = 2, GPSQ_MEAN_DELAY = 3, GPSQ_LOSS = 4 };
#define GPSQ_LEAST_LOSS 1e-6

/* A lower tier has strict priority. A class of weight 0 comes after the rest of its tier. */
typedef struct {
    double weights[GPSQ_MOST_CLASSES];
    int tiers[GPSQ_MOST_CLASSES];
} gpsq_schedule;

GPSQ_OPTIONAL int gpsq_is_marked(const gpsq_source *source) { return source->feeds && source->feed[source->feeds - 1].jumps; }

/* The part of a feed's arrivals after which the source is in this phase. */
GPSQ_OPTIONAL double gpsq_lands_in(const gpsq_source *source, const gpsq_feed *feed, int to, int discrete) {
    if (feed->jumps) return to == feed->to;
    return (to == feed->phase) + discrete * source->generator[feed->phase * source->phases + to];
}

GPSQ_OPTIONAL size_t gpsq_cells(const gpsq_law *law) {
    size_t cells = (size_t)law->extent[0];
    for (int i = 1; i < law->width && !law->chances; i++) cells *= (size_t)law->extent[i];
    return cells;
}

GPSQ_OPTIONAL double gpsq_mass_of_law(const gpsq_law *law) {
    double total = 0;
    for (size_t i = gpsq_cells(law); i-- > 0;) total += law->masses[i];
    return total;
}

GPSQ_OPTIONAL gpsq_classes gpsq_classes_of(const gpsq_law *law) {
    gpsq_classes set = 0;
    for (int i = 0; i < law->width; i++) set |= 1u << law->classes[i];
    return set;
}

/* The batch sizes of the next cell of a table. Returns 0, with the first cell's, after the last. */
GPSQ_OPTIONAL int gpsq_next_cell(int *batch, const int *extent, int width) {
    for (int i = width - 1; i >= 0; i--) {
        if (++batch[i] < extent[i]) return 1;
        batch[i] = 0;
    }
    return 0;
}

GPSQ_OPTIONAL double gpsq_load_of(const gpsq_traffic *traffic, gpsq_classes set) {
    double load = 0;
    for (int j = 0; j < traffic->classes; j++)
        if (GPSQ_HAS(set, j)) load += traffic->rates[j] / traffic->mu[j];
    return load;
}
#endif
