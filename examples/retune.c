/* Retunes beta as measured rates change, so that class 2 keeps its delay target and class 1 gets
 * all the weight that this allows.
 *
 *   gpsq generate poisson -o lib --target c
 *   cc -std=c99 -O2 -Ilib examples/retune.c lib/poisson.c -lm -o retune
 *   printf '0.3 0.2\n0.5 0.2\n' | ./retune
 *
 * Each line of input holds the two rates measured in one period, in packets a slot.
 */
#include <stdio.h>

#include "poisson.h"

#define DELAY_TARGET 1.6 /* slots */
#define SMOOTHING 0.5
#define RTOL 1e-6

/* One thread, so one workspace. */
static char workspace[POISSON_WORKSPACE];

/* The largest beta that meets the target even if the mean is off by its whole error estimate.
   If no beta does, class 2 gets strict priority. */
static int tune(const double *params, double *beta) {
    double low = 0, high = 1, mean[2], error[2];
    for (int i = 0; i < 20; i++) {
        double trial = (low + high) / 2;
        int status = poisson_solve(params, trial, RTOL, workspace, sizeof workspace, mean, error);
        /* A missed tolerance still gives a mean and its error, which is all that the test needs. */
        if (status > GPSQ_UNVERIFIED && status != GPSQ_TOLERANCE_MISSED) return status;
        if (mean[1] + error[1] <= DELAY_TARGET * params[POISSON_PARAM_lam2])
            low = trial;
        else
            high = trial;
    }
    *beta = low;
    return GPSQ_OK;
}

int main(void) {
    double params[POISSON_PARAMETERS] = {0}, beta = 0.5, first, second, gain = 1;
    double *lam1 = &params[POISSON_PARAM_lam1], *lam2 = &params[POISSON_PARAM_lam2];
    params[POISSON_PARAM_mu1] = params[POISSON_PARAM_mu2] = 1;
    while (scanf("%lf %lf", &first, &second) == 2) {
        int status;
        *lam1 += gain * (first - *lam1);
        *lam2 += gain * (second - *lam2);
        gain = SMOOTHING;
        status = tune(params, &beta);
        printf("rates %.3f %.3f beta %.4f", *lam1, *lam2, beta);
        if (status != GPSQ_OK) printf(" (kept: %s)", poisson_message(status));
        printf("\n");
    }
    return 0;
}
