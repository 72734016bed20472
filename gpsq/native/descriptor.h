/* A model as constant data and the functions that were generated for it. model.h reads it. */
#ifndef GPSQ_DESCRIPTOR_H
#define GPSQ_DESCRIPTOR_H
#include <complex.h>

#include "slopes.h"
#include "traffic.h"

/* Real numbers of one parameter set. The first is the relative rounding of the others. */
typedef void (*gpsq_constants_function)(const double *params, double *out);
/* The increment of a law is A - 1, or Lambda in continuous time, where each z is 1 + w. */
typedef void (*gpsq_increment_function)(const double *params, const double complex *w, double complex *out);
/* The increment of a kernel of two classes, and then its gradient. */
typedef void (*gpsq_pair_function)(const double *params, double complex w1, double complex w2, double complex *out);

/* One law that a phase brings. It takes one of three forms:
   - moments and increment. After the rounding, moments gives each class's rate and E[a(a - 1)]/2.
   - pair alone, for two classes that may turn out to be independent.
   - pair and rate_at. Customers come as class 1's do in pair, and each draws a class in proportion
     to the model's parameters at rate_at. */
typedef struct {
    int phase, width, classes[GPSQ_MOST_CLASSES];
    gpsq_constants_function moments;
    gpsq_increment_function increment;
    gpsq_pair_function pair;
    const int *rate_at;
    int jumps, to; /* a mark, as in gpsq_feed: its increment is that of the transition */
} gpsq_model_law;

/* Picks that are not the place of a parameter: 0, and the sum of those at its law's rate_at. */
enum { GPSQ_PICK_ZERO = -1, GPSQ_PICK_RATE = -2 };

/* The laws are in the order of their phases, and then come the marks.
   After the rounding, constants gives each phase's pgf
   at 1, and the transitions by rows. It is NULL for a source that is one law with a pair.
   Functions that were made for another model get the picked parameters, not the model's own. */
typedef struct {
    int phases, laws;
    const gpsq_model_law *law;
    gpsq_constants_function constants;
    int picks;
    const int *pick;
} gpsq_model_source;

/* Class j is served at the rate params[mu_at[j]], or at fixed_mu[j] if mu_at[j] is negative.
   slopes has an entry for each source, or is NULL for a kernel that has no derivatives.
   A model with buffers finds them as it does its service rates. */
typedef struct {
    int classes, discrete, parameters, sources;
    const gpsq_model_source *source;
    int mu_at[GPSQ_MOST_CLASSES];
    double fixed_mu[GPSQ_MOST_CLASSES];
    const gpsq_source_slopes *slopes;
    int has_buffers, buffer_at[GPSQ_MOST_CLASSES];
    double fixed_buffer[GPSQ_MOST_CLASSES];
    /* Laws of service take the place of mu. In continuous time, service fills service_numbers numbers.
       After the rounding they are, for each class, its count of terms, and for each term its chance, its
       constant, its count of kinds of stages, and each kind's mean and count. In discrete time, slots
       has each class's pgf of the size. Both are NULL in a model without such laws. */
    gpsq_constants_function service;
    int service_numbers;
    const gpsq_model_law *slots;
} gpsq_model;
#endif
