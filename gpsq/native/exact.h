/* Both classes' mean queue lengths to a tolerance, at any load.
 *
 * This grows the bases of exact_fit.h until the error is small enough. It keeps no state and
 * allocates nothing, so threads need only a workspace each.
 */
#ifndef GPSQ_EXACT_H
#define GPSQ_EXACT_H
#include "compiler.h"
#include "exact_fit.h"
#include "exact_status.h"

/* In bytes. The least holds a small basis; the usual serves ordinary models up to load 0.999. */
#define GPSQ_LEAST_WORKSPACE 65536
#define GPSQ_USUAL_WORKSPACE 4194304

/* Below this level a misfit more likely comes from too small a basis than from missing poles. */
#define GPSQ_DEEPEN_FROM 3
/* Power laws keep to one middling level, so that only the depth changes between solves. */
#define GPSQ_POWER_LAW_LEVEL 4
/* The octaves added toward z = 1. The steps are equal, so that the changes fall geometrically. */
#define GPSQ_DEPTH_STEP 4
#define GPSQ_DEEPEST 32
/* Changes that shrink more slowly than this do not show convergence. */
#define GPSQ_SLOWEST_DECAY 0.9
/* A change that shrinks by a larger factor than this may be small by accident. */
#define GPSQ_FASTEST_DECAY 16

/* How much more work one queue holds than it would with priority. */
typedef struct {
    double value, error;
    int queue;
} gpsq_excess;

/* Ever larger bases, until two in a row have nothing but rounding left to fit. */
typedef struct {
    int level, made, settled, deeper, cramped;
} gpsq_growth;

/* The excess from g'(1) of this queue, whose spare capacity must not be zero. */
static inline gpsq_excess gpsq_excess_by(const gpsq_fit *fit, int queue) {
    const gpsq_posed_case *problem = fit->problem;
    const double scale = gpsq_spare(problem, fit->beta, queue) * problem->given.mu[queue];
    const double lost = gpsq_share(fit->beta, 1 - queue) * problem->given.priority[1 - queue][queue];
    const double factors[4] = {1 - queue, 0, queue, 0};
    gpsq_excess excess;
    excess.value = (lost - gpsq_taylor_sum(fit, factors, &excess.error)) / scale;
    excess.error = (excess.error + 4 * GPSQ_EPSILON * lost / (1 - problem->rho[queue])) / fabs(scale);
    excess.queue = queue;
    return excess;
}

/* The two spare capacities add up to 1 - rho, so the larger is safe to divide by. */
static inline int gpsq_safe_queue(const gpsq_posed_case *problem, double beta) {
    return gpsq_spare(problem, beta, 1) >= gpsq_spare(problem, beta, 0);
}

/* Both classes' mean queue lengths and their errors, by work conservation. */
static inline void gpsq_lengths(const gpsq_posed_case *problem, gpsq_excess excess, double value[2],
                                double error[2]) {
    const int own = excess.queue, other = 1 - own;
    const double *mu = problem->given.mu, width = problem->width;
    const double moved = gpsq_smaller(gpsq_larger(excess.value, 0), width);
    const double near = problem->least[own] + moved, far = problem->least[other] + (width - moved);
    value[own] = near * mu[own], value[other] = far * mu[other];
    error[own] = (excess.error + problem->rounding * near) * mu[own];
    error[other] = (excess.error + problem->rounding * (far + width)) * mu[other];
}

static inline int gpsq_meets(const double value[2], const double error[2], double rtol) {
    return error[0] < HUGE_VAL && error[0] <= rtol * value[0] && error[1] <= rtol * value[1];
}

/* Keeps the better of two excesses in best, and says whether that meets rtol. */
static inline int gpsq_improve(const gpsq_posed_case *problem, gpsq_excess *best, gpsq_excess found,
                               double rtol) {
    double value[2], error[2];
    if (found.error < best->error) *best = found;
    gpsq_lengths(problem, *best, value, error);
    return gpsq_meets(value, error, rtol);
}

/* Makes the next fit, or returns 0 if none would help or, with `cramped` set, if none has room. */
static inline int gpsq_grow(gpsq_growth *growth, gpsq_fit *fit, const gpsq_posed_case *problem,
                            double beta, gpsq_room *room) {
    if (growth->settled == 2 || growth->level == GPSQ_LEVELS) return 0;
    growth->cramped = !gpsq_make_fit(fit, problem, beta, growth->level, growth->deeper, room);
    if (growth->cramped || (growth->made > 1 && isnan(fit->residual))) return 0;
    growth->settled = gpsq_at_rounding(fit) ? growth->settled + 1 : 0;
    /* Poles nearer to z = 1 amplify rounding, so they are added only when they are missed. */
    if (growth->level >= GPSQ_DEEPEN_FROM && !growth->settled && gpsq_struggles_near_one(fit))
        growth->deeper += growth->deeper + 3;
    growth->level++, growth->made++;
    return 1;
}

/* The first levels meet about these tolerances. A solve skips those that would fall short. */
static inline int gpsq_first_level(double rtol) {
    return (rtol < 3e-5) + (rtol < 3e-7) + (rtol < 3e-9);
}

/* This and the next improve on best, and return whether they ran out of room. */
static inline int gpsq_by_growing(const gpsq_posed_case *problem, double beta, double rtol, int level,
                                  gpsq_room *room, gpsq_excess *best) {
    const int safe = gpsq_safe_queue(problem, beta);
    gpsq_growth growth = {0, 0, 0, 0, 0};
    gpsq_fit fit;
    growth.level = level;
    while (gpsq_grow(&growth, &fit, problem, beta, room)) {
        gpsq_excess found = gpsq_excess_by(&fit, safe);
        if (growth.made > 1 && gpsq_spare(problem, beta, 1 - safe) != 0) {
            const gpsq_excess other = gpsq_excess_by(&fit, 1 - safe);
            if (other.error < found.error) found = other;
        }
        if (gpsq_improve(problem, best, found, rtol)) return 0;
    }
    /* Without room for the first level, a smaller one is still better than none. */
    if (growth.cramped && !growth.made && level) gpsq_by_growing(problem, beta, rtol, level - 1, room, best);
    return growth.cramped;
}

/* A power law hides between z = 1 and the nearest pole, where no residual shows it.
   Each equal step toward 1 uncovers a fixed part of what is left, so the steps sum to the error. */
static inline int gpsq_by_deepening(const gpsq_posed_case *problem, double beta, double rtol,
                                    gpsq_room *room, gpsq_excess *best) {
    double last[2] = {0, 0}, last_step[2] = {0, 0};
    gpsq_fit fit;
    for (int deeper = 0; deeper <= GPSQ_DEEPEST; deeper += GPSQ_DEPTH_STEP) {
        if (!gpsq_make_fit(&fit, problem, beta, GPSQ_POWER_LAW_LEVEL, deeper, room)) return 1;
        for (int queue = 0; queue < 2; queue++) {
            gpsq_excess found;
            double step, before = last_step[queue], ratio;
            if (gpsq_spare(problem, beta, queue) == 0) continue;
            found = gpsq_excess_by(&fit, queue);
            last_step[queue] = step = fabs(found.value - last[queue]), last[queue] = found.value;
            if (deeper < 2 * GPSQ_DEPTH_STEP) continue;
            if (!(step < GPSQ_SLOWEST_DECAY * before || step < found.error)) continue;
            ratio = gpsq_smaller(step / (before + 1e-300), GPSQ_SLOWEST_DECAY);
            found.error += 2 * gpsq_larger(step, before / GPSQ_FASTEST_DECAY) / (1 - ratio);
            if (gpsq_improve(problem, best, found, rtol)) return 0;
        }
    }
    return 0;
}

/* The exact means and their errors. It returns whether it ran out of room. */
static inline int gpsq_exact_means(const gpsq_posed_case *problem, double beta, double rtol,
                                   gpsq_room *room, double value[2], double error[2]) {
    const double *least = problem->least, *mu = problem->given.mu, width = problem->width;
    const int priority = beta == 0 || beta == 1;
    gpsq_excess best;
    int cramped;
    if (priority || width <= problem->rounding * gpsq_smaller(least[0], least[1])) {
        for (int queue = 0; queue < 2; queue++) {
            value[queue] = (least[queue] + gpsq_share(beta, 1 - queue) * width) * mu[queue];
            error[queue] = (priority ? 0 : width) * mu[queue] + problem->rounding * value[queue];
        }
        return 0;
    }
    best.value = best.error = width / 2, best.queue = 0;
    cramped = problem->power_law[0] || problem->power_law[1]
                  ? gpsq_by_deepening(problem, beta, rtol, room, &best)
                  : gpsq_by_growing(problem, beta, rtol, gpsq_first_level(rtol), room, &best);
    gpsq_lengths(problem, best, value, error);
    return cramped;
}

/* gpsq_solve_case, for a caller who furnishes the room. */
static inline int gpsq_solve_in(const gpsq_case *given, double beta, double rtol, gpsq_room *room,
                                double value[2], double error[2], int *exact) {
    gpsq_posed_case problem;
    double found[2], doubt[2];
    int cramped, met;
    *exact = 0;
    if (gpsq_meets(value, error, rtol)) return 0;
    gpsq_pose(&problem, given);
    cramped = gpsq_exact_means(&problem, beta, rtol, room, found, doubt);
    met = gpsq_meets(found, doubt, rtol);
    *exact = met || !(error[0] < HUGE_VAL) || doubt[0] < error[0];
    for (int queue = 0; queue < 2 && *exact; queue++)
        value[queue] = found[queue], error[queue] = doubt[queue];
    return met ? 0 : cramped ? GPSQ_WORKSPACE_TOO_SMALL : GPSQ_TOLERANCE_MISSED;
}

/* The mean queue lengths of a valid case, at a beta in [0, 1].
 *
 * On entry value and error hold the Pade approximant's answer, or error is HUGE_VAL. That answer
 * stays if it meets rtol or beats the exact one, and *exact says which served. The workspace may
 * have any alignment and content. It returns 0, or a status of exact_status.h.
 */
static inline int gpsq_solve_case(const gpsq_case *given, double beta, double rtol, void *workspace,
                                  size_t bytes, double value[2], double error[2], int *exact) {
    gpsq_room room = {0, 0, 0, 0, 0, 0};
    *exact = 0;
    if (!workspace || bytes < GPSQ_LEAST_WORKSPACE) return GPSQ_WORKSPACE_TOO_SMALL;
    room.memory = workspace, room.bytes = bytes, room.avx2 = gpsq_cpu_has_avx2();
    return gpsq_solve_in(given, beta, rtol, &room, value, error, exact);
}
#endif
