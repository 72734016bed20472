/* Reads one model in workspaces of every size. Each must give the whole traffic, or say it has no room. */
#include <stdio.h>
#include <stdlib.h>

#include "model.h"

static void together(const double *p, const double complex *w, double complex *out) {
    out[0] = cexp(p[0] * ((1 + w[0]) * (1 + w[1]) - 1) + p[0] * w[2]) - 1;
}

static void moments(const double *p, double *out) {
    out[0] = 0;
    for (int j = 0; j < 3; j++) out[1 + 2 * j] = p[0], out[2 + 2 * j] = p[0] * p[0] / 2;
}

static void alternating(const double *p, double *out) {
    const double found[] = {0, 1, 1, 0, 1, 1, 0};
    (void)p;
    memcpy(out, found, sizeof found);
}

static const gpsq_model_law law = {1, 3, {0, 1, 2}, moments, together, NULL, NULL};
static const gpsq_model_source sources[] = {{2, 1, &law, alternating, 0, NULL}, {2, 1, &law, alternating, 0, NULL}};

static int read_in(size_t bytes, int count, double rate, gpsq_traffic *traffic) {
    const gpsq_model model = {3, 1, 1, count, sources, {-1, -1, -1}, {1, 1, 1}};
    void *memory = malloc(bytes);
    gpsq_job job = gpsq_new_job(memory, bytes, 1);
    const int status = gpsq_read_traffic(&job, &model, &rate, traffic);
    free(memory);
    if ((status == GPSQ_WORKSPACE_TOO_SMALL) != job.cramped) abort();
    return status;
}

int main(void) {
    gpsq_traffic traffic;
    int status = GPSQ_WORKSPACE_TOO_SMALL;
    for (size_t bytes = 1; status == GPSQ_WORKSPACE_TOO_SMALL; bytes += 32 + bytes / 50) status = read_in(bytes, 1, 0.5, &traffic);
    printf("%d %g %d ", status, traffic.rates[2], traffic.doubt < 1e-10);
    printf("%d %d\n", read_in(1000000, 1, 0.7, &traffic), read_in(1000000, 2, 0.2, &traffic));
    return 0;
}
