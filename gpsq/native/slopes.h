/* The derivatives that were generated for one source of a model, in its own parameter i. */
#ifndef GPSQ_SLOPES_H
#define GPSQ_SLOPES_H
#include <complex.h>

/* Of a law's increment, where each z is 1 + w. */
typedef double complex (*gpsq_law_slope)(const double *params, int i, const double complex *w);

/* constants adds step times their derivatives to each phase's pgf at 1, and then to the transitions.
   Exported packages hand gpsq an array of these, so this struct must never change. */
typedef struct {
    void (*constants)(const double *params, int i, double step, double *out);
    const gpsq_law_slope *law;
} gpsq_source_slopes;
#endif
