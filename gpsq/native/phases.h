/* The Markov chain of a source's phases: is it valid, and where does it spend its time? */
#ifndef GPSQ_PHASES_H
#define GPSQ_PHASES_H
#include "job.h"

/* As in runtime/chains.py, which words the flaws. */
#define GPSQ_ROWS_ADD_UP 1e-12
#define GPSQ_ROUNDED_MOVE 1e-14

/* Whether the rows add up, and no move is negative. slack is the rounding of the parameters. */
GPSQ_LOCAL int gpsq_are_transitions(const double *matrix, int phases, int discrete, double slack) {
    for (int from = 0; from < phases; from++) {
        const double *row = matrix + from * phases;
        double total = 0, scale = discrete;
        for (int to = 0; to < phases; to++) total += row[to], scale += discrete ? 0 : fabs(row[to]);
        if (!(fabs(total - discrete) <= (GPSQ_ROWS_ADD_UP + slack) * scale)) return 0;
        for (int to = 0; to < phases; to++)
            if ((discrete || to != from) && row[to] < -(GPSQ_ROUNDED_MOVE + slack) * scale) return 0;
    }
    return 1;
}

/* Lists the phases that every phase leads to, fills their generator, and returns their number.
   That is 0 if the chain has several closed sets, or if there is no room. */
GPSQ_LOCAL int gpsq_recurrent_part(gpsq_job *job, const double *matrix, int phases, int *kept, double *generator) {
    const size_t mark = job->used;
    char *reach = GPSQ_TAKE(job, char, phases * phases);
    int count = 0;
    if (!reach) return 0;
    for (int cell = 0; cell < phases * phases; cell++) reach[cell] = matrix[cell] > 0;
    for (int via = 0; via < phases; via++)
        for (int from = 0; from < phases; from++)
            for (int to = 0; reach[from * phases + via] && to < phases; to++)
                reach[from * phases + to] |= reach[via * phases + to];
    for (int to = 0; to < phases; to++) {
        int from = 0;
        while (from < phases && (from == to || reach[from * phases + to])) from++;
        if (from == phases) kept[count++] = to;
    }
    for (int from = 0; from < count; from++) {
        double *row = generator + from * count, leaving = 0;
        for (int to = 0; to < count; to++) {
            row[to] = to == from ? 0 : fmax(matrix[kept[from] * phases + kept[to]], 0);
            leaving += row[to];
        }
        row[from] -= leaving;
    }
    job->used = mark;
    return count;
}

/* By the elimination of Grassmann, Taksar and Heyman, which subtracts nothing. 0 if there is no room. */
GPSQ_LOCAL int gpsq_phase_shares(gpsq_job *job, const double *generator, int phases, double *shares) {
    const size_t mark = job->used;
    double *flows = gpsq_take(job, phases * phases), total = 0;
    if (!flows) return 0;
    memcpy(flows, generator, (size_t)(phases * phases) * sizeof *flows);
    for (int last = phases - 1; last > 0; last--) {
        const double *exits = flows + last * phases;
        double leaving = 0;
        for (int to = 0; to < last; to++) leaving += exits[to];
        for (int from = 0; from < last; from++) {
            double *row = flows + from * phases;
            row[last] /= leaving;
            for (int to = 0; to < last; to++) row[to] += row[last] * exits[to];
        }
    }
    for (int to = 0; to < phases; to++) {
        shares[to] = to == 0;
        for (int from = 0; from < to; from++) shares[to] += shares[from] * flows[from * phases + to];
        total += shares[to];
    }
    for (int to = 0; to < phases; to++) shares[to] /= total;
    job->used = mark;
    return 1;
}

GPSQ_LOCAL int gpsq_common_divisor(int a, int b) {
    while (b) {
        const int rest = a % b;
        a = b, b = rest;
    }
    return a;
}

/* Of a chain in discrete time whose phases all recur. 0 if there is no room. */
GPSQ_LOCAL int gpsq_period(gpsq_job *job, const double *generator, int phases) {
    const size_t mark = job->used;
    char *now = GPSQ_TAKE(job, char, 2 * phases), *next;
    int period = 0;
    if (!now) return 0;
    next = now + phases;
    for (int start = 0; start < phases && period != 1; start++) {
        for (int to = 0; to < phases; to++) now[to] = to == start;
        for (int steps = 1; steps <= phases && period != 1; steps++) {
            memset(next, 0, (size_t)phases);
            for (int from = 0; from < phases; from++)
                for (int to = 0; now[from] && to < phases; to++)
                    next[to] |= generator[from * phases + to] + (from == to) > GPSQ_ROUNDED_MOVE;
            memcpy(now, next, (size_t)phases);
            if (now[start]) period = gpsq_common_divisor(period, steps);
        }
    }
    job->used = mark;
    return period;
}
#endif
