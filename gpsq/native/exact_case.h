/* One parameter set, and what follows from its moments. Queues count from 0. */
#ifndef GPSQ_EXACT_CASE_H
#define GPSQ_EXACT_CASE_H
#include <complex.h>
#include <math.h>

/* Fills out with A - 1 and its gradient at (1 + w1, 1 + w2); in continuous time, with Lambda's. */
typedef void (*gpsq_arrivals)(const double *p, double complex w1, double complex w2,
                              double complex *out);

typedef struct {
    gpsq_arrivals arrivals;
    const double *params;
    int discrete;
    double mu[2], lam[2];
    double priority[2][2]; /* the mean lengths, as [beta = 0 or 1][queue] */
    double taylor[9];      /* of the arrivals at (1, 1): rows 5 to 13 of the moments */
    double doubt;          /* the relative error that rounding in the formula gives a mean */
} gpsq_case;

typedef struct {
    gpsq_case given;
    double rho[2], idle;
    double work;      /* the mean total work, which beta does not change */
    double least[2];  /* each class's mean work when it has priority */
    double width;     /* the work that moves to the second queue as beta goes from 0 to 1 */
    double rounding;  /* the relative error of the priority means */
    int power_law[2]; /* whether a class's pgf has a branch point at 1 */
} gpsq_posed_case;

#define GPSQ_EPSILON 0x1p-52
/* Eight roundings: what the closed forms lose before their division by 1 - rho. */
#define GPSQ_PRIORITY_ROUNDING 0x1p-49
/* A second factorial moment below this share of the mean is rounding: there are no batches. */
#define GPSQ_SINGLE_ARRIVALS 1e-14
/* A branch point at 1 makes a pgf complex this far past it, where no other singularity is. */
#define GPSQ_PAST_ONE 0x1p-30

/* Unlike fmax and fmin, these keep a NaN in their first argument. */
static inline double gpsq_larger(double a, double b) { return b > a ? b : a; }
static inline double gpsq_smaller(double a, double b) { return b < a ? b : a; }

static inline void gpsq_pose(gpsq_posed_case *problem, const gpsq_case *given) {
    const double *mu = given->mu, worst[2] = {given->priority[0][0], given->priority[1][1]};
    /* The difference of the smaller means keeps more digits. */
    const int small = !(worst[0] / mu[0] < worst[1] / mu[1]);
    problem->given = *given;
    for (int queue = 0; queue < 2; queue++) {
        double complex out[3];
        given->arrivals(given->params, queue ? 0 : GPSQ_PAST_ONE, queue ? GPSQ_PAST_ONE : 0, out);
        problem->power_law[queue] = cimag(out[0]) != 0;
        problem->rho[queue] = given->lam[queue] / mu[queue];
        problem->least[queue] = given->priority[1 - queue][queue] / mu[queue];
    }
    problem->idle = 1 - problem->rho[0] - problem->rho[1];
    problem->work = worst[0] / mu[0] + problem->least[1];
    problem->width = fabs(worst[small] - given->priority[1 - small][small]) / mu[small];
    problem->rounding = GPSQ_PRIORITY_ROUNDING / problem->idle + given->doubt;
}

static inline double gpsq_share(double beta, int queue) { return queue ? 1 - beta : beta; }

/* A class's share of the server, less its load. */
static inline double gpsq_spare(const gpsq_posed_case *problem, double beta, int queue) {
    return gpsq_share(beta, queue) - problem->rho[queue];
}

/* Whether a class's share keeps the other's power-law tail away from it. */
static inline int gpsq_sheltered(const gpsq_posed_case *problem, double beta, int queue) {
    return problem->power_law[1 - queue] > problem->power_law[queue]
           && gpsq_spare(problem, beta, queue) > 0;
}

/* About the size of a class's batches. The third moment shows rare large ones. */
static inline double gpsq_batch_scale(const gpsq_posed_case *problem, int queue) {
    const double *taylor = problem->given.taylor;
    const double first = taylor[1 - queue], second = taylor[4 - 2 * queue];
    const double third = taylor[8 - 3 * queue];
    if (!(first > 0 && second > GPSQ_SINGLE_ARRIVALS * first)) return 0;
    return gpsq_larger(second / first, third < HUGE_VAL ? third / second : 0);
}

/* The singularity nearest to z = 1 lies at about one over this. */
static inline double gpsq_queue_scale(const gpsq_posed_case *problem, double beta, int queue) {
    const double *rho = problem->rho, *mu = problem->given.mu, share = gpsq_share(beta, queue);
    const double batch = gpsq_batch_scale(problem, queue);
    const double backlog = problem->work / gpsq_larger(rho[0] + rho[1], 1e-300);
    /* However rare the other class is, each of its batches holds this queue up for a while. */
    const double held = (1 + gpsq_batch_scale(problem, 1 - queue)) / mu[1 - queue];
    double scale = mu[queue] * gpsq_larger(backlog, rho[1 - queue] > 0 ? held : 0);
    /* The class does at least as well as it would alone on its share of the server. */
    if (share > rho[queue]) scale = gpsq_smaller(scale, (1 + batch) / (1 - rho[queue] / share));
    return gpsq_larger(gpsq_larger(1, scale), batch);
}
#endif
