/* Asks the projection from several threads, in workspaces from 0 bytes upwards and on tiny budgets.
   Each answer must be within its error of the one that had enough of both. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "model.h"
#include "projection.h"

enum { MEANS, VARIANCES, TAILS, DELAY_TAILS, PERCENTILES, QUESTIONS };
enum { CLASSES = 3, LEVELS = 2, ENTRIES = CLASSES * LEVELS, THREADS = 3, AMPLE_BYTES = 4000000 };

static void together(const double *p, const double complex *w, double complex *out) {
    out[0] = p[0] * ((1 + w[0]) * (1 + w[1]) - 1) + p[0] * w[2];
}

static void moments(const double *p, double *out) {
    out[0] = 0;
    for (int j = 0; j < CLASSES; j++) out[1 + 2 * j] = p[0], out[2 + 2 * j] = 0;
}

static void alternating(const double *p, double *out) {
    const double found[] = {0, 1, 1, 0, 1, 1, 0};
    (void)p;
    memcpy(out, found, sizeof found);
}

/* Joint batches in every other slot, read from a model. */
static const gpsq_model_law law = {1, 3, {0, 1, 2}, moments, together, NULL, NULL};
static const gpsq_model_source periodic = {2, 1, &law, alternating, 0, NULL};
static const gpsq_model model = {CLASSES, 1, 1, 1, &periodic, {-1, -1, -1}, {1, 0.8, 1}};

/* Two classes in continuous time, of which the first has phases. The third is absent. */
static const double single[] = {0, 0.3}, moves[] = {-0.5, 0.5, 0.5, -0.5}, halves[] = {0.5, 0.5}, zero = 0, one = 1;
static const gpsq_law laws[] = {{1, {0}, {2}, single, NULL}, {1, {1}, {2}, single, NULL}};
static const gpsq_feed feeds[] = {{0, 1, laws}, {0, 1, laws + 1}};
static const gpsq_source sources[] = {{2, 1, moves, halves, feeds, 1}, {1, 1, &zero, &one, feeds + 1, 2}};
static const gpsq_traffic bursty = {CLASSES, 0, 2, sources, {1, 1.5, 1}, {0.15, 0.3, 0}, 0};

static const gpsq_schedule schedules[] = {{{2, 1, 1}, {0, 0, 1}}, {{1, 2, 1}, {0, 0, 0}}};

typedef struct {
    double value[ENTRIES], error[ENTRIES];
} answer;

static answer best[2][QUESTIONS];

static answer ask(int continuous, int question, size_t bytes, size_t offset, double budget) {
    const double rate = 0.2, times[] = {1, 4}, shares[] = {0.5, 0.9};
    const gpsq_schedule *schedule = &schedules[continuous];
    char *memory = malloc(offset + bytes);
    gpsq_job job = gpsq_new_job(memset(memory + offset, 0xff, bytes), bytes, budget);
    gpsq_traffic traffic = bursty;
    double errors[CLASSES];
    answer found;
    for (int i = 0; i < ENTRIES; i++) found.value[i] = NAN, found.error[i] = HUGE_VAL;
    if (continuous || gpsq_read_traffic(&job, &model, &rate, &traffic) == GPSQ_OK) {
        if (question < TAILS) gpsq_moments(&job, &traffic, schedule, 7, 1 + question, 1e-4, found.value, found.error);
        if (question == TAILS) gpsq_tails(&job, &traffic, schedule, 7, 1e-4, 1e-4, 0, LEVELS, found.value, errors);
        for (int i = 0; question == TAILS && i < ENTRIES; i++) found.error[i] = errors[i / LEVELS];
        if (question > TAILS)
            gpsq_delays(&job, &traffic, schedule, 7, question == PERCENTILES, question == PERCENTILES ? shares : times, LEVELS,
                        0.01, found.value, found.error);
    }
    free(memory);
    return found;
}

typedef struct {
    int number, answered, unanswered, wrong;
} tally;

static void judge(tally *count, int continuous, int question, size_t bytes, double budget) {
    const answer found = ask(continuous, question, bytes, 1 + bytes % 63, budget), *truth = &best[continuous][question];
    for (int i = 0; i < ENTRIES; i++) {
        if (!isfinite(truth->value[i])) continue;
        if (found.error[i] == HUGE_VAL) count->unanswered++;
        else if (fabs(found.value[i] - truth->value[i]) <= found.error[i] + truth->error[i]) count->answered++;
        else count->wrong++, fprintf(stderr, "question %d.%d, %zu bytes, %g s: entry %d\n", continuous, question, bytes, budget, i);
    }
}

static void *try_limits(void *own) {
    tally *count = own;
    for (int i = 0; i < 2 * QUESTIONS; i++) {
        for (size_t bytes = 37 * count->number; bytes < 200000; bytes += 111 + bytes / 3) judge(count, i % 2, i / 2, bytes, 1);
        for (double budget = 1e-6 * count->number; budget < 3e-3; budget = 4 * budget + 1e-6) judge(count, i % 2, i / 2, 500000, budget);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    tally counts[THREADS] = {{0}};
    for (int i = 0; i < 2 * QUESTIONS; i++) {
        const answer *found = &best[i % 2][i / 2];
        best[i % 2][i / 2] = ask(i % 2, i / 2, AMPLE_BYTES, 0, 1);
        if (!(found->error[0] <= 0.01 * found->value[0])) return fprintf(stderr, "question %d.%d is not answered\n", i % 2, i / 2);
    }
    for (int i = 0; i < THREADS; i++) {
        counts[i].number = i;
        if (pthread_create(&threads[i], NULL, try_limits, &counts[i])) return 1;
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
        printf("%d %d %d\n", counts[i].answered, counts[i].unanswered, counts[i].wrong);
    }
    return 0;
}
