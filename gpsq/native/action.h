/* What a law of batches does to the tensor: A(z) - A(1), with a matrix for each z. */
#ifndef GPSQ_ACTION_H
#define GPSQ_ACTION_H
#include "axis.h"
#include "tier.h"

/* What is left of a joint table below this share of its largest entry is rounding. */
#define GPSQ_TABLE_ROUNDING 1e-14

/* A square matrix, kept both ways round because the tensor's last axis needs it transposed. */
typedef struct {
    double *entries, *transposed;
    size_t size;
} gpsq_matrix;

/* A matrix on one axis, times the factors before it. The last factor of a term points to the next term. */
typedef struct gpsq_factor {
    int axis;
    gpsq_matrix matrix;
    const struct gpsq_factor *before, *next_term;
} gpsq_factor;

/* A sum of terms. With beyond, that sum is one customer's change C, and the action is the sum of
   beyond[k] (1 + C)^k C: the k-th customer of a batch comes with the chance beyond[k]. */
typedef struct {
    const gpsq_factor *terms;
    const double *beyond;
    size_t longest;
    double rate; /* of batches */
} gpsq_action;

/* The axes of a tier, and the change by one customer of each class, which is NULL if none arrive. */
typedef struct {
    const gpsq_tier *tier;
    const gpsq_axis *axis;
    const double *customer[GPSQ_MOST_CLASSES];
} gpsq_bases;

/* The entries must last as long as the matrix. */
GPSQ_LOCAL int gpsq_matrix_of(gpsq_job *job, gpsq_matrix *matrix, double *entries, size_t size) {
    matrix->entries = entries, matrix->size = size;
    if (!entries || !(matrix->transposed = gpsq_take(job, (double)size * size))) return 0;
    gpsq_transpose(matrix->transposed, entries, size, size);
    return 1;
}

GPSQ_LOCAL double *gpsq_scaled_copy(gpsq_job *job, const double *x, size_t count, double factor) {
    double *copy = gpsq_take(job, count);
    if (copy) gpsq_blend(job, copy, factor, x, 0, x, count);
    return copy;
}

/* The change by one customer whose stages end its service with this chance. */
GPSQ_LOCAL const double *gpsq_customer_change(gpsq_job *job, const gpsq_axis *axis, double ends) {
    const size_t n = axis->size;
    double *change, *stages;
    if (ends == 1) return axis->arrival;
    change = gpsq_scaled_copy(job, axis->arrival, n * n, 1);
    if (!change || !(stages = gpsq_scaled_copy(job, axis->arrival, n * n, ends - 1))) return NULL;
    gpsq_add_identity(stages, n, ends);
    return gpsq_solve_dense(job, stages, change, n, n) ? change : NULL;
}

/* The polynomial at z = 1 + change, times the change if this is a term's first factor. */
GPSQ_LOCAL gpsq_factor *gpsq_polynomial_factor(gpsq_job *job, int axis, size_t n, const double *change,
                                               const double *coefficients, size_t count, const gpsq_factor *before) {
    gpsq_factor *factor = GPSQ_TAKE(job, gpsq_factor, 1);
    double *entries = gpsq_take(job, (double)n * n), *z, *value;
    const size_t mark = job->used;
    if (!factor || !entries || !(z = gpsq_scaled_copy(job, change, n * n, 1))) return NULL;
    if (!(value = before ? entries : gpsq_take(job, (double)n * n))) return NULL;
    gpsq_add_identity(z, n, 1);
    if (!gpsq_polynomial(job, value, coefficients, count, z, n)) return NULL;
    if (!before) gpsq_multiply(job, entries, NULL, change, value, n, n, n);
    job->used = mark;
    factor->axis = axis, factor->before = before, factor->next_term = NULL;
    return gpsq_matrix_of(job, &factor->matrix, entries, n) ? factor : NULL;
}

/* Adds the table's polynomial as a short sum of products, by elimination with complete pivoting.
   It uses the table up. */
GPSQ_LOCAL int gpsq_separate(gpsq_job *job, const gpsq_bases *bases, gpsq_action *action, double *table,
                             const int *classes, const int *extent, int width, const gpsq_factor *before,
                             double cutoff) {
    const int axis = bases->tier->axis_of[classes[0]];
    const size_t rows = extent[0], n = bases->axis[axis].size;
    size_t columns = 1;
    double *column, *row;
    gpsq_factor *factor;
    if (width == 1) {
        if (!(factor = gpsq_polynomial_factor(job, axis, n, bases->customer[classes[0]], table, rows, before))) return 0;
        factor->next_term = action->terms, action->terms = factor;
        return 1;
    }
    for (int i = 1; i < width; i++) columns *= extent[i];
    if (!(column = gpsq_take(job, rows)) || !(row = gpsq_take(job, columns))) return 0;
    for (size_t rank = 0; rank < rows && rank < columns; rank++) {
        const size_t pivot = gpsq_largest_entry(table, rows * columns);
        if (!(fabs(table[pivot]) > cutoff)) break;
        job->spent += 1e-9 * rows * columns;
        for (size_t i = 0; i < rows; i++) column[i] = table[i * columns + pivot % columns] / table[pivot];
        for (size_t j = 0; j < columns; j++) row[j] = -table[pivot / columns * columns + j];
        gpsq_multiply(job, table, table, column, row, rows, 1, columns);
        gpsq_blend(job, row, -1, row, 0, row, columns);
        factor = gpsq_polynomial_factor(job, axis, n, bases->customer[classes[0]], column, rows, before);
        if (!factor || !gpsq_may_go_on(job)) return 0;
        if (!gpsq_separate(job, bases, action, row, classes + 1, extent + 1, width - 1, factor, cutoff)) return 0;
    }
    return 1;
}

/* Row k becomes the sum of the rows from k on. */
GPSQ_LOCAL void gpsq_sum_rows_beyond(double *table, size_t rows, size_t columns) {
    for (size_t i = (rows - 1) * columns; i-- > 0;) table[i] += table[i + columns];
}

/* Customers who each draw a class. One class alone is a case of that. */
GPSQ_LOCAL int gpsq_dealt_action(gpsq_job *job, const gpsq_bases *bases, gpsq_action *action, const gpsq_law *law,
                                 gpsq_classes arriving) {
    double *beyond = gpsq_scaled_copy(job, law->masses, law->extent[0], 1);
    const gpsq_factor *only;
    if (!beyond) return 0;
    gpsq_sum_rows_beyond(beyond, law->extent[0], 1);
    if (!(action->longest = law->extent[0] - 1)) return 1;
    action->rate = beyond[1];
    for (int a = 0; a < bases->tier->axes; a++) {
        const size_t n = bases->axis[a].size;
        const gpsq_classes fed = arriving & gpsq_classes_of(law) & bases->tier->queue[a].classes;
        if (!fed) continue;
        gpsq_factor *factor = GPSQ_TAKE(job, gpsq_factor, 1);
        double *change = gpsq_take_zeros(job, (double)n * n);
        if (!factor || !change) return 0;
        for (int i = 0; i < law->width; i++)
            if (GPSQ_HAS(fed, law->classes[i]))
                gpsq_blend(job, change, 1, change, law->chances ? law->chances[i] : 1, bases->customer[law->classes[i]], n * n);
        factor->axis = a, factor->before = NULL, factor->next_term = action->terms, action->terms = factor;
        if (!gpsq_matrix_of(job, &factor->matrix, change, n)) return 0;
    }
    only = action->terms;
    if (only->next_term) return (action->beyond = beyond + 1) != NULL;
    action->terms = gpsq_polynomial_factor(job, only->axis, only->matrix.size, only->matrix.entries, beyond + 1,
                                           action->longest, NULL);
    return action->terms != NULL;
}

/* Only the customers of the arriving classes count. Each term has a z - 1 drawn out of it, so that
   rounding loses no probability. */
GPSQ_LOCAL int gpsq_action_of(gpsq_job *job, const gpsq_bases *bases, gpsq_action *action, const gpsq_law *law,
                              gpsq_classes arriving) {
    gpsq_law own = *law;
    size_t cells;
    double *table;
    memset(action, 0, sizeof *action);
    if (!(gpsq_classes_of(law) & arriving)) return 1;
    if (!law->chances && !gpsq_marginal(job, law, arriving, &own)) return 0;
    if (own.chances || own.width == 1) return gpsq_dealt_action(job, bases, action, &own, arriving);
    if (!(table = gpsq_scaled_copy(job, own.masses, cells = gpsq_cells(&own), 1))) return 0;
    for (size_t i = 1; i < cells; i++) action->rate += table[i];
    for (int i = 0; i < own.width; i++) {
        cells /= own.extent[i];
        gpsq_sum_rows_beyond(table, own.extent[i], cells);
        if (!--own.extent[i]) continue;
        /* Row 0 is now the table of the later classes, and the rest is this one's. */
        double *beyond = table + cells;
        const double cutoff = GPSQ_TABLE_ROUNDING * beyond[gpsq_largest_entry(beyond, own.extent[i] * cells)];
        if (!gpsq_separate(job, bases, action, beyond, own.classes + i, own.extent + i, own.width - i, NULL, cutoff))
            return 0;
    }
    return 1;
}

/* total becomes the change by it and then by change. In continuous time they just add up. */
GPSQ_LOCAL int gpsq_compose(gpsq_job *job, double *total, const double *change, size_t n, int discrete) {
    const size_t mark = job->used;
    double *both = discrete ? gpsq_take(job, (double)n * n) : NULL;
    if (discrete && !both) return 0;
    if (both) gpsq_multiply(job, both, change, change, total, n, n, n);
    gpsq_blend(job, total, 1, total, 1, both ? both : change, n * n);
    job->used = mark;
    return 1;
}

/* The change by one phase's arrivals of the classes on one axis. */
GPSQ_LOCAL int gpsq_feed_change(gpsq_job *job, const gpsq_bases *bases, double *out, const gpsq_feed *feed, int axis,
                                gpsq_classes arriving) {
    const size_t n = bases->axis[axis].size, mark = job->used;
    memset(out, 0, n * n * sizeof(double));
    for (int i = 0; i < feed->laws; i++) {
        gpsq_action action;
        double *sum = gpsq_take_zeros(job, (double)n * n);
        if (!sum || !gpsq_action_of(job, bases, &action, &feed->law[i], arriving & bases->tier->queue[axis].classes)) return 0;
        for (const gpsq_factor *term = action.terms; term; term = term->next_term) {
            const size_t before_term = job->used;
            const double *product = term->matrix.entries;
            for (const gpsq_factor *factor = term->before; factor; factor = factor->before) {
                double *next = gpsq_take(job, (double)n * n);
                if (!next) return 0;
                gpsq_multiply(job, next, NULL, factor->matrix.entries, product, n, n, n);
                product = next;
            }
            gpsq_blend(job, sum, 1, sum, 1, product, n * n);
            job->used = before_term;
        }
        if (!gpsq_compose(job, out, sum, n, i && bases->tier->traffic->discrete)) return 0;
        job->used = mark;
    }
    return 1;
}
#endif
