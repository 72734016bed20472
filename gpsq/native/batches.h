/* What Python calls: the sets from start to stop, in arrays that hold one set a column. */
#ifndef GPSQ_BATCHES_H
#define GPSQ_BATCHES_H
#include <stdlib.h>

#include "series.h"

typedef struct {
    const gpsq_program *program;
    const double *params;
    ptrdiff_t sets, start, stop;
    State *block;
    void *memory;
} gpsq_slice;

static inline int gpsq_open(gpsq_slice *slice) {
    slice->memory = malloc(GPSQ_GROUPS * slice->program->bytes + sizeof(vec));
    slice->block = (State *)((char *)slice->memory + -(uintptr_t)slice->memory % sizeof(vec));
    return slice->memory != NULL;
}

static inline void gpsq_close(gpsq_slice *slice) { free(slice->memory); }

/* Loads the block that begins at a set, and returns how many sets it holds. */
static inline int gpsq_next(const gpsq_slice *slice, ptrdiff_t first) {
    int count = slice->stop - first < GPSQ_BLOCK ? (int)(slice->stop - first) : GPSQ_BLOCK;
    if (count > 0)
        gpsq_load(slice->block, slice->program, slice->params + first, slice->sets, count);
    return count;
}
#define GPSQ_BLOCKS(slice) \
    for (ptrdiff_t at = (slice)->start, count; (count = gpsq_next(slice, at)) > 0; at += count)

/* The rows of rates are lam1, lam2 and, if there is a third, A(1, 1). doubt may be NULL. */
GPSQ_APART void gpsq_screen_all(const gpsq_slice *slice, unsigned char *status, double *rates,
                                  ptrdiff_t rows, double *doubt, double slack) {
    State *s = slice->block;
    GPSQ_BLOCKS(slice) {
        slice->program->screen(s);
        for (int k = 0; k < count; k++) status[at + k] = gpsq_status(s, k, slack);
        for (int k = 0; k < count && doubt; k++) doubt[at + k] = gpsq_doubt(s, k);
        for (int j = 0; j < rows; j++)
            gpsq_store(s, j < 2 ? &s->lam[j] : &s->total, count, rates + j * slice->sets + at);
    }
}

GPSQ_APART void gpsq_series_all(const gpsq_slice *slice, int end, double *out, double *rounding) {
    State *s = slice->block;
    GPSQ_BLOCKS(slice) {
        gpsq_series(s, end);
        gpsq_store_series(s, end, count, out + at, slice->sets);
        gpsq_store(s, &s->noise, count, rounding + at);
    }
}

GPSQ_APART void gpsq_moments_all(const gpsq_slice *slice, int end, double *out, ptrdiff_t rows) {
    State *s = slice->block;
    GPSQ_BLOCKS(slice) {
        slice->program->priority[end](s);
        for (int k = 0; k < count; k++) gpsq_store_moments(s, end, k, out + at + k, slice->sets);
        for (int i = 5; i < rows; i++)
            gpsq_store(s, &s->moments[i], count, out + i * slice->sets + at);
    }
}

/* beta[set, i] has the given strides. value and error are [queue, set, i]. */
GPSQ_APART void gpsq_pade_all(const gpsq_slice *slice, const double *beta, const ptrdiff_t *strides,
                              ptrdiff_t points, double *value, double *error) {
    State *s = slice->block;
    GPSQ_BLOCKS(slice) {
        gpsq_fit_pade(s);
        for (ptrdiff_t i = 0; i < points; i++) {
            for (int k = 0; k < s->groups * GPSQ_LANES; k++)
                GPSQ_AT(s, beta, k) =
                    beta[(at + (k < count ? k : count - 1)) * strides[0] + i * strides[1]];
            gpsq_evaluate(s);
            for (int j = 0; j < 2; j++)
                for (int k = 0; k < count; k++) {
                    ptrdiff_t place = (j * slice->sets + at + k) * points + i;
                    value[place] = GPSQ_AT(s, value[j], k);
                    error[place] = GPSQ_AT(s, error[j], k);
                }
        }
    }
}
#endif
