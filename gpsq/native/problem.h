#ifndef GPSQ_PROBLEM
#define GPSQ_PROBLEM
#include <stddef.h>

/* A class is served in proportion to its weight, and after the rest of its tier if that is 0.
   Tiers count from 1, and a lower one has strict priority.
   The workspace may have any alignment and content. */
typedef struct {
    const double *params, *weights;
    const int *tiers; /* NULL: one tier */
    double rtol;      /* 0: the question's default */
    void *workspace;
    size_t bytes;
} gpsq_problem;

/* With these the results are NaN. */
enum {
    GPSQ_BAD_WEIGHTS = 12, /* a weight is negative or not finite, or two in one tier are 0 */
    GPSQ_BAD_TIERS = 13, /* a tier is below 1 */
    GPSQ_BAD_PROBABILITY = 14, /* q is not strictly between 0 and 1 */
    GPSQ_NO_CUSTOMERS = 15, /* the model counts work, not customers, so its delays have no gradient */
    GPSQ_NOT_PROJECTED = 17 /* with these service times, only gpsq's simulation can answer this */
};

/* The questions whose workspace can be asked for. */
enum { GPSQ_QUEUE, GPSQ_DELAY, GPSQ_PERCENTILE, GPSQ_TAIL, GPSQ_GRADIENT, GPSQ_SHARE_LOST };
#endif
