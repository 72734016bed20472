/* From the values of a pgf on the unit circles to its probabilities.
   runtime/masses.py has the same limits, for formulas that need more digits, and gives their reasons. */
#ifndef GPSQ_TABULATE_H
#define GPSQ_TABULATE_H
#include "exact_status.h"
#include "fourier.h"
#include "pgf.h"
#include "status.h"

#define GPSQ_SHORTEST_SERIES 32
#define GPSQ_LONGEST_SERIES 262144
#define GPSQ_ZERO_MASS 1e-16
#define GPSQ_NEGATIVE_MASS 1e-13
#define GPSQ_SERIES_ENDED 1e-14
#define GPSQ_MEAN_EXPLAINED 1e-9
/* In a joint table, a class with less than this share of the customers loses digits that matter. */
#define GPSQ_RARE_SHARE 1e-3
/* Masses of opposite sign can cancel in a marginal, but not with the other classes here too. */
#define GPSQ_SECOND_POINT (-0.4137)
/* The signs that a nudge leaves alternate, so its masses add up where the other classes are at z = -1. */
#define GPSQ_SECOND_POINT_FOR_SIGNS (-2.0)
#define GPSQ_SECONDS_A_CELL 1e-7

/* The coefficients of an increment, in the job's memory. scale is its largest value. */
typedef struct {
    double *terms, scale;
    size_t cells;
} gpsq_expansion;

/* An axis of size 1 is held at w = held. Gives a status. */
GPSQ_LOCAL int gpsq_expand_pgf(gpsq_job *job, const gpsq_pgf *pgf, const int *sizes, double held, gpsq_expansion *out) {
    double complex *circles[GPSQ_MOST_CLASSES], w[GPSQ_MOST_CLASSES], *values;
    int place[GPSQ_MOST_CLASSES] = {0};
    double cells = 1;
    size_t mark;
    for (int i = 0; i < pgf->width; i++) cells *= sizes[i];
    out->terms = gpsq_take(job, cells);
    mark = job->used;
    if (!out->terms || !(values = GPSQ_TAKE(job, double complex, 2 * cells))) return GPSQ_WORKSPACE_TOO_SMALL;
    for (int i = 0; i < pgf->width; i++) {
        if (!(circles[i] = GPSQ_TAKE(job, double complex, sizes[i]))) return GPSQ_WORKSPACE_TOO_SMALL;
        gpsq_fill_circle(circles[i], sizes[i]);
    }
    out->cells = (size_t)cells, out->scale = 0;
    for (size_t cell = 0; cell < out->cells; cell++, gpsq_next_cell(place, sizes, pgf->width)) {
        size_t mirror = 0; /* the conjugate point, which has the conjugate value */
        for (int i = 0; i < pgf->width; i++) {
            mirror = mirror * (size_t)sizes[i] + (size_t)(place[i] ? sizes[i] - place[i] : 0);
            w[i] = sizes[i] > 1 ? circles[i][place[i]] : held;
        }
        values[cell] = mirror < cell ? conj(values[mirror]) : gpsq_increment_at(pgf, w);
        out->scale = gpsq_worse(out->scale, gpsq_modulus(values[cell]));
        /* A real point must have a real value, which a root or a logarithm with a cut there has not. */
        if (mirror == cell && fabs(cimag(values[cell])) > (GPSQ_NEGATIVE_MASS + pgf->noise) * out->scale) return GPSQ_NEGATIVE;
    }
    values = gpsq_fourier(values, values + out->cells, out->cells, circles, sizes, pgf->width);
    for (size_t cell = 0; cell < out->cells; cell++) out->terms[cell] = creal(values[cell]) / cells;
    job->used = mark;
    job->spent += GPSQ_SECONDS_A_CELL * cells;
    return isfinite(out->scale) ? GPSQ_OK : GPSQ_NEGATIVE;
}

/* One more than the last term that is not rounding, or 0 if the series has not ended. */
GPSQ_LOCAL int gpsq_terms_seen(const gpsq_expansion *series, double noise) {
    double last = 0;
    size_t seen = series->cells / 2;
    for (size_t k = seen; k < series->cells; k++) last = gpsq_worse(last, fabs(series->terms[k]));
    if (!(last <= (GPSQ_SERIES_ENDED + noise) * series->scale)) return 0;
    last = gpsq_worse(4 * last, 2 * GPSQ_ZERO_MASS * series->scale);
    while (seen > 1 && fabs(series->terms[seen - 1]) <= last) seen--;
    return (int)seen;
}

/* The mean exposes batches that folded onto smaller ones. */
GPSQ_LOCAL int gpsq_explains_rate(const gpsq_expansion *series, double rate, double noise) {
    const double size = (double)series->cells;
    double mean = 0;
    for (size_t k = 1; k < series->cells / 2; k++) mean += (double)k * series->terms[k];
    return fabs(mean - rate) <= GPSQ_MEAN_EXPLAINED * rate + (1e-15 + noise) * size * size * series->scale;
}

/* Finds one more than a variable's largest batch, and leaves its marginal's series in memory. */
GPSQ_LOCAL int gpsq_find_extent(gpsq_job *job, const gpsq_pgf *pgf, int axis, int *extent, gpsq_expansion *marginal) {
    const double second_point = pgf->nudge.any_sign ? GPSQ_SECOND_POINT_FOR_SIGNS : GPSQ_SECOND_POINT;
    const size_t mark = job->used;
    int sizes[GPSQ_MOST_CLASSES], status;
    for (int i = 0; i < pgf->width; i++) sizes[i] = 1;
    for (sizes[axis] = GPSQ_SHORTEST_SERIES; sizes[axis] <= GPSQ_LONGEST_SERIES; sizes[axis] *= 2) {
        gpsq_expansion second;
        int seen;
        job->used = mark;
        if ((status = gpsq_expand_pgf(job, pgf, sizes, 0, marginal))) return status;
        *extent = gpsq_terms_seen(marginal, pgf->noise);
        if (!*extent || !gpsq_explains_rate(marginal, pgf->rates[axis], pgf->noise)) continue;
        if (pgf->width == 1) return GPSQ_OK;
        if ((status = gpsq_expand_pgf(job, pgf, sizes, second_point, &second))) return status;
        second.scale = gpsq_worse(second.scale, marginal->scale);
        seen = gpsq_terms_seen(&second, pgf->noise);
        if (*extent < seen) *extent = seen;
        if (seen) return GPSQ_OK;
    }
    return GPSQ_WORKSPACE_TOO_SMALL;
}

/* Turns the terms into masses, cuts them down to the extents, and frees the memory after them. */
GPSQ_LOCAL int gpsq_keep_masses(gpsq_job *job, const gpsq_pgf *pgf, gpsq_expansion *table, const int *sizes, const int *extent) {
    /* In discrete time, a rare law's parameters are rounded beside the 1 of the empty batch. */
    const double least = -(GPSQ_NEGATIVE_MASS + gpsq_leeway(pgf)) * gpsq_worse(table->scale, 0.01 * pgf->discrete);
    /* A nudge's negative masses are a part of the derivative. */
    const double least_dropped = pgf->nudge.count ? -GPSQ_SERIES_ENDED * table->scale : least;
    double *masses = table->terms, others = 0;
    int batch[GPSQ_MOST_CLASSES] = {0};
    size_t kept = 0;
    masses[0] = pgf->discrete ? 1 + masses[0] : 0;
    for (size_t cell = 0; cell < table->cells; cell++, gpsq_next_cell(batch, sizes, pgf->width)) {
        const int dropped = masses[cell] >= least_dropped && masses[cell] < GPSQ_ZERO_MASS * table->scale;
        int inside = 1;
        if (masses[cell] < least && !pgf->nudge.any_sign) return GPSQ_NEGATIVE;
        for (int i = 0; i < pgf->width; i++) inside &= batch[i] < extent[i];
        if (inside) masses[kept++] = dropped ? 0 : masses[cell];
    }
    for (size_t cell = kept - 1; cell > 0; cell--) others += masses[cell];
    /* What was cut goes to the empty batch, unless that is itself no more than rounding. */
    if (masses[0] > GPSQ_SERIES_ENDED) masses[0] = gpsq_worse(1 - others, 0);
    job->used = (size_t)((char *)masses - job->memory);
    gpsq_take(job, (double)kept);
    return GPSQ_OK;
}

/* Fills the law's extent and masses. */
GPSQ_LOCAL int gpsq_tabulate_cells(gpsq_job *job, const gpsq_pgf *pgf, gpsq_law *law) {
    const size_t mark = job->used;
    int sizes[GPSQ_MOST_CLASSES] = {0}, status;
    gpsq_expansion table = {NULL, 0, 0};
    for (int i = 0; i < pgf->width; i++) {
        if ((status = gpsq_find_extent(job, pgf, i, &law->extent[i], &table))) return status;
        sizes[i] = pgf->width > 1 ? gpsq_smooth_size(law->extent[i]) : (int)table.cells;
        if (pgf->width > 1) job->used = mark;
    }
    if (pgf->width > 1 && (status = gpsq_expand_pgf(job, pgf, sizes, 0, &table))) return status;
    law->masses = table.terms;
    return gpsq_keep_masses(job, pgf, &table, sizes, law->extent);
}

GPSQ_LOCAL int gpsq_table_is_poor(const gpsq_pgf *pgf) {
    const double *rates = pgf->rates;
    return pgf->width > 2 || (pgf->width == 2 && fmin(rates[0], rates[1]) < GPSQ_RARE_SHARE * (rates[0] + rates[1]));
}

/* classes has the class of each of the pgf's variables. Gives a status. */
GPSQ_LOCAL int gpsq_tabulate(gpsq_job *job, const gpsq_pgf *pgf, const int *classes, gpsq_law *law) {
    memset(law, 0, sizeof *law);
    law->width = pgf->width;
    memcpy(law->classes, classes, (size_t)pgf->width * sizeof *classes);
    if (gpsq_table_is_poor(pgf)) {
        const gpsq_pgf count = gpsq_count_of(pgf, (1u << pgf->width) - 1);
        if (gpsq_customers_draw(pgf, &count)) {
            double *chances = gpsq_take(job, pgf->width);
            int status = chances ? gpsq_tabulate_cells(job, &count, law) : GPSQ_WORKSPACE_TOO_SMALL;
            for (int i = 0; !status && i < pgf->width; i++)
                chances[i] = pgf->rates[i] / count.rates[0], law->extent[i] = law->extent[0];
            law->chances = chances;
            return status;
        }
    }
    return gpsq_tabulate_cells(job, pgf, law);
}

/* Adds share times the table's mean arrivals to the rates of its classes. */
GPSQ_LOCAL void gpsq_add_table_rates(double *rates, const gpsq_law *law, double share) {
    int batch[GPSQ_MOST_CLASSES] = {0};
    const double *mass = law->masses;
    do {
        for (int i = 0; i < law->width; i++)
            rates[law->classes[i]] += share * *mass * (law->chances ? batch[0] * law->chances[i] : batch[i]);
        mass++;
    } while (gpsq_next_cell(batch, law->extent, law->chances ? 1 : law->width));
}
#endif
