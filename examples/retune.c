/* A controller for four classes: from measured rates to weights that meet each class's delay target.
 *
 *   gpsq generate continuous --classes 4 -o lib --target c
 *   cc -std=c99 -O2 -march=native -Ilib examples/retune.c lib/continuous.c -lm -o retune
 *   printf '0.1 0.2 0.2 0.2\n0.2 0.2 0.2 0.2\n' | ./retune
 *
 * Each line of input holds the four rates of one period, in packets a mean service time.
 * Newton's method moves the weights towards the point where all delays are the same share of their
 * targets, which leaves the most room. It starts from the weights in use, and stops once they serve.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "continuous.h"

#define CLASSES CONTINUOUS_CLASSES
#define SMOOTHING 0.5
#define DELAY_RTOL 1e-2
/* A rough slope is enough, as the delays are checked after each step. */
#define GRADIENT_RTOL 0.1
#define MOST_STEPS 10
#define LEAST_GAIN 1e-3
/* In the logarithm of a weight. */
#define LONGEST_STEP 1.0
#define LEAST_WEIGHT 1e-3

static const double targets[CLASSES] = {2, 3, 5, 9};
static const int rate_at[CLASSES] = {CONTINUOUS_PARAM_lam1, CONTINUOUS_PARAM_lam2, CONTINUOUS_PARAM_lam3, CONTINUOUS_PARAM_lam4};
static const int mu_at[CLASSES] = {CONTINUOUS_PARAM_mu1, CONTINUOUS_PARAM_mu2, CONTINUOUS_PARAM_mu3, CONTINUOUS_PARAM_mu4};
/* One thread, so one workspace. continuous_workspace says what a problem needs. */
static char workspace[8 << 20];

/* Gauss-Jordan elimination, which leaves the solution in the last column. */
static void solve(double a[CLASSES][CLASSES + 1], int n) {
    for (int k = 0; k < n; k++) {
        double row[CLASSES + 1];
        int pivot = k;
        for (int i = k; i < n; i++)
            if (fabs(a[i][k]) > fabs(a[pivot][k])) pivot = i;
        for (int j = 0; j <= n; j++) row[j] = a[pivot][j] / a[pivot][k];
        memmove(a[pivot], a[k], sizeof row);
        for (int i = 0; i < n; i++) {
            const double factor = a[i][k];
            for (int j = 0; j <= n; j++) a[i][j] = i == k ? row[j] : a[i][j] - factor * row[j];
        }
    }
}

/* Solves log(delay/target) = log(share) to first order, for the classes that have arrivals. Only the
   weights' ratios matter, so the last one stays, and its place goes to the unknown share. */
static void newton_step(double *weights, const double *delay, const double *slope) {
    double a[CLASSES][CLASSES + 1], total = 0;
    int busy[CLASSES], n = 0;
    for (int j = 0; j < CLASSES; j++)
        if (!isnan(delay[j])) busy[n++] = j;
    for (int i = 0; i < n; i++) {
        const int j = busy[i];
        for (int k = 0; k < n - 1; k++) a[i][k] = weights[busy[k]] * slope[j * CLASSES + busy[k]] / delay[j];
        a[i][n - 1] = -1, a[i][n] = log(targets[j] / delay[j]);
    }
    solve(a, n);
    for (int k = 0; k < n - 1; k++) weights[busy[k]] *= exp(fmax(fmin(a[k][n], LONGEST_STEP), -LONGEST_STEP));
    for (int j = 0; j < CLASSES; j++) total += weights[j];
    for (int j = 0; j < CLASSES; j++) weights[j] = fmax(weights[j] / total, LEAST_WEIGHT);
}

/* Leaves the best weights that it saw, and their worst delay as a share of its target, error included. */
static int tune(const double *params, double *best, double *least_share) {
    double weights[CLASSES], delay[CLASSES], error[CLASSES], slope[CLASSES * CLASSES];
    gpsq_problem problem = {params, weights, NULL, 0, workspace, sizeof workspace};
    memcpy(weights, best, sizeof weights);
    *least_share = HUGE_VAL;
    for (int step = 0;; step++) {
        double share = 0;
        problem.rtol = DELAY_RTOL;
        const int status = continuous_delay(&problem, delay, error);
        if (status != GPSQ_OK) return step ? GPSQ_OK : status;
        for (int j = 0; j < CLASSES; j++) share = fmax(share, (delay[j] + error[j]) / targets[j]);
        const int has_settled = fabs(share - *least_share) < LEAST_GAIN;
        if (share < *least_share) *least_share = share, memcpy(best, weights, sizeof weights);
        if (share <= 1 || has_settled || step == MOST_STEPS) return GPSQ_OK;
        problem.rtol = GRADIENT_RTOL;
        if (continuous_gradient(&problem, NULL, slope) != GPSQ_OK) return GPSQ_OK;
        newton_step(weights, delay, slope);
    }
}

int main(void) {
    double params[CONTINUOUS_PARAMETERS] = {0}, weights[CLASSES] = {0.25, 0.25, 0.25, 0.25}, rates[CLASSES], gain = 1, share;
    for (int j = 0; j < CLASSES; j++) params[mu_at[j]] = 1;
    for (; scanf("%lf %lf %lf %lf", &rates[0], &rates[1], &rates[2], &rates[3]) == CLASSES; gain = SMOOTHING) {
        printf("rates");
        for (int j = 0; j < CLASSES; j++) printf(" %.3f", params[rate_at[j]] += gain * (rates[j] - params[rate_at[j]]));
        const int status = tune(params, weights, &share);
        printf(" weights %.5f %.5f %.5f %.5f", weights[0], weights[1], weights[2], weights[3]);
        if (status != GPSQ_OK) printf(" (kept: %s)", continuous_message(status));
        else if (share > 1) printf(" (missed: a delay is %.2f times its target)", share);
        printf("\n");
    }
    return 0;
}
