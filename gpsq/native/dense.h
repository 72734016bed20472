/* Square row-major matrices: systems, inverses and polynomials. */
#ifndef GPSQ_DENSE_H
#define GPSQ_DENSE_H
#include "product.h"

/* Elimination goes by panels of this many columns, so that most of its work is in products. */
#define GPSQ_PANEL_WIDTH 32
/* What it costs besides those products. */
#define GPSQ_SECONDS_A_PIVOT 4.5e-8
#define GPSQ_SECONDS_AN_ENTRY 1e-9

GPSQ_LOCAL void gpsq_identity(double *out, size_t n) {
    memset(out, 0, n * n * sizeof(double));
    for (size_t i = 0; i < n; i++) out[i * n + i] = 1;
}

GPSQ_LOCAL void gpsq_add_identity(double *matrix, size_t size, double times) {
    for (size_t i = 0; i < size; i++) matrix[i * size + i] += times;
}

GPSQ_LOCAL void gpsq_transpose(double *out, const double *a, size_t rows, size_t columns) {
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j < columns; j++) out[j * rows + i] = a[i * columns + j];
}

/* The place of the largest of `count` numbers that are `stride` apart. */
GPSQ_OPTIONAL size_t gpsq_pivot_place(const double *column, size_t count, size_t stride) {
    size_t best = 0;
    double largest = fabs(column[0]);
    for (size_t i = 1; i < count; i++)
        if (fabs(column[i * stride]) > largest) {
            largest = fabs(column[i * stride]);
            best = i;
        }
    return best;
}

GPSQ_LOCAL size_t gpsq_largest_entry(const double *x, size_t count) { return gpsq_pivot_place(x, count, 1); }

GPSQ_OPTIONAL int gpsq_can_divide_by(double pivot) { return pivot != 0 && isfinite(pivot); }

/* Some neighbouring columns of a matrix. */
typedef struct {
    double *first;
    size_t columns, stride;
} gpsq_column_range;

/* To `rows` rows from `row` on, adds multiples of the `count` rows from `source` on.
   The multiples are at those rows and columns of the n x n matrix `factors`. */
GPSQ_LOCAL void gpsq_add_rows(
    gpsq_job *job, gpsq_column_range range, const double *factors, size_t n,
    size_t row, size_t rows, size_t source, size_t count
) {
    if (rows && count && range.columns) {
        double *out = range.first + row * range.stride;
        const gpsq_product_plan plan = {
            out, out, factors + row * n + source, range.first + source * range.stride,
            rows, count, range.columns, range.stride, n, range.stride, 1};
        gpsq_multiply_as_planned(job, &plan);
    }
}

/* Does to these columns what the elimination did to the panel of columns from start to end. */
GPSQ_LOCAL void gpsq_follow_panel(
    gpsq_job *job, gpsq_column_range range, const double *factors, size_t n, size_t start, size_t end
) {
    for (size_t k = start + 1; k < end; k++) gpsq_add_rows(job, range, factors, n, k, 1, start, k - start);
    gpsq_add_rows(job, range, factors, n, end, n - end, start, end - start);
}

/* Solves by the upper triangle of a, whose sign it changes. */
GPSQ_LOCAL void gpsq_substitute_back(gpsq_job *job, double *a, gpsq_column_range b, size_t n) {
    for (size_t i = 0; i < n; i++)
        for (size_t j = i + 1; j < n; j++) a[i * n + j] = -a[i * n + j];
    for (size_t end = n, start; end; end = start) {
        start = end - gpsq_fewer(GPSQ_PANEL_WIDTH, end);
        for (size_t k = end; k-- > start;) {
            gpsq_add_rows(job, b, a, n, k, 1, k + 1, end - k - 1);
            for (size_t j = 0; j < b.columns; j++) b.first[k * b.stride + j] /= a[k * n + k];
        }
        gpsq_add_rows(job, b, a, n, 0, start, start, end - start);
    }
}

/* b, which is n x columns, becomes a^-1 b, by Gauss with row pivoting. a is destroyed.
   0 if a is singular or a number is not finite. */
GPSQ_LOCAL int gpsq_solve_dense(gpsq_job *job, double *a, double *b, size_t n, size_t columns) {
    const gpsq_column_range sides = {b, columns, columns};
    job->spent += (double)n * (GPSQ_SECONDS_A_PIVOT + GPSQ_SECONDS_AN_ENTRY * (double)(n + columns));
    for (size_t start = 0; start < n; start += GPSQ_PANEL_WIDTH) {
        const size_t end = gpsq_fewer(start + GPSQ_PANEL_WIDTH, n);
        const gpsq_column_range later = {a + end, n - end, n};
        for (size_t k = start; k < end; k++) {
            const gpsq_column_range rest_of_panel = {a + k + 1, end - k - 1, n};
            const size_t best = k + gpsq_pivot_place(a + k * n + k, n - k, n);
            const double pivot = a[best * n + k];
            if (!gpsq_can_divide_by(pivot)) return 0;
            if (best != k) {
                GPSQ_FOR_LANES(job, exchange)(a + k * n + start, a + best * n + start, n - start);
                GPSQ_FOR_LANES(job, exchange)(b + k * columns, b + best * columns, columns);
            }
            for (size_t i = k + 1; i < n; i++) a[i * n + k] /= -pivot;
            gpsq_add_rows(job, rest_of_panel, a, n, k + 1, n - k - 1, k, 1);
        }
        gpsq_follow_panel(job, later, a, n, start, end);
        gpsq_follow_panel(job, sides, a, n, start, end);
    }
    gpsq_substitute_back(job, a, sides, n);
    return GPSQ_FOR_LANES(job, all_finite)(b, n * columns);
}

/* An inversion by Gauss and Jordan. It eliminates in a copy of a few columns, the panel, and one
   product then does the same to all the others. */
typedef struct {
    double *a, *panel, *pivot_rows, *spare_row;
    size_t n, width, *origins; /* the row of the given matrix that each row was */
} gpsq_inversion;

/* Wider panels are slower to eliminate in, but need fewer passes over the matrix. */
GPSQ_OPTIONAL size_t gpsq_inversion_width(size_t n) {
    return n <= 256 ? GPSQ_PANEL_WIDTH / 2 : n <= 768 ? GPSQ_PANEL_WIDTH : 2 * GPSQ_PANEL_WIDTH;
}

GPSQ_LOCAL int gpsq_invert_panel(gpsq_job *job, const gpsq_inversion *inversion, size_t start) {
    const size_t n = inversion->n, count = gpsq_fewer(inversion->width, n - start), width = gpsq_whole_eights(count);
    double *a = inversion->a, *panel = inversion->panel;
    if (count < width) memset(panel, 0, n * width * sizeof(double));
    GPSQ_FOR_LANES(job, copy_rows)(panel, width, a + start, n, n, count);
    for (size_t column = 0; column < count; column++) {
        const size_t row = start + column, best = row + gpsq_pivot_place(panel + row * width + column, n - row, width);
        if (!gpsq_can_divide_by(panel[best * width + column])) return 0;
        if (best != row) {
            const size_t origin = inversion->origins[best];
            inversion->origins[best] = inversion->origins[row];
            inversion->origins[row] = origin;
            GPSQ_FOR_LANES(job, exchange)(panel + row * width, panel + best * width, width);
            if (count < n) GPSQ_FOR_LANES(job, exchange)(a + row * n, a + best * n, n);
        }
        GPSQ_FOR_LANES(job, eliminate)(panel, inversion->spare_row, n, width, row, column);
    }
    if (count < n) {
        const gpsq_product_plan plan = {a, a, panel, inversion->pivot_rows, n, count, n, n, width, n, 1};
        memcpy(inversion->pivot_rows, a + start * n, count * n * sizeof(double));
        memset(a + start * n, 0, count * n * sizeof(double));
        gpsq_multiply_as_planned(job, &plan);
    }
    GPSQ_FOR_LANES(job, copy_rows)(a + start, n, panel, width, n, count);
    return 1;
}

/* Exchanges of a matrix's rows are exchanges of its inverse's columns. */
GPSQ_LOCAL void gpsq_restore_columns(const gpsq_inversion *inversion) {
    const size_t n = inversion->n;
    size_t first = 0;
    while (first < n && inversion->origins[first] == first) first++;
    for (size_t i = 0; i < n && first < n; i++) {
        double *row = inversion->a + i * n;
        memcpy(inversion->spare_row, row, n * sizeof(double));
        for (size_t j = first; j < n; j++) row[inversion->origins[j]] = inversion->spare_row[j];
    }
}

/* In place, with row pivoting. 0 if a is singular, a number is not finite, or the job is cramped. */
GPSQ_LOCAL int gpsq_invert(gpsq_job *job, double *a, size_t n) {
    const size_t used = job->used, width = gpsq_inversion_width(n);
    gpsq_inversion inversion = {a, NULL, NULL, NULL, n, width, NULL};
    int regular = (inversion.panel = gpsq_take(job, (double)(n * width)))
        && (inversion.pivot_rows = gpsq_take(job, n > width ? (double)(n * width) : 0))
        && (inversion.spare_row = gpsq_take(job, (double)n)) && (inversion.origins = GPSQ_TAKE(job, size_t, n));
    job->spent += (double)n * (GPSQ_SECONDS_A_PIVOT + GPSQ_SECONDS_AN_ENTRY * (double)(n * (2 + width / 8)) / 2);
    for (size_t i = 0; regular && i < n; i++) inversion.origins[i] = i;
    for (size_t start = 0; regular && start < n; start += width) regular = gpsq_invert_panel(job, &inversion, start);
    if (regular) gpsq_restore_columns(&inversion);
    job->used = used;
    return regular && GPSQ_FOR_LANES(job, all_finite)(a, n * n);
}

/* out = the sum of coefficients[k] matrix**k, by Paterson and Stockmeyer: Horner's rule in a high
   power, whose coefficients are sums of the lower powers. It needs about 2 sqrt(count) products,
   or more if the workspace holds few powers. 0 if it is cramped. */
GPSQ_LOCAL int gpsq_polynomial(
    gpsq_job *job, double *out, const double *coefficients, size_t count, const double *matrix, size_t n
) {
    const size_t used = job->used, area = n * n;
    const double room = (gpsq_doubles_left(job) - GPSQ_ALIGNMENT) / (double)area - 1;
    size_t step = 1, groups;
    double *powers, *sum, *other;
    if (!count || !n) {
        memset(out, 0, area * sizeof(double));
        return 1;
    }
    while (step * step < count && (double)(step + 1) <= room) step++;
    powers = gpsq_take(job, (double)(step + 1) * (double)area); /* from the first power on */
    if (!powers) return 0;
    groups = (count + step - 1) / step;
    memcpy(powers, matrix, area * sizeof(double));
    for (size_t k = 1; k < step; k++)
        gpsq_multiply(job, powers + k * area, NULL, powers + (k - 1) * area, matrix, n, n, n);
    /* The sums alternate between two places, and the last must be in out. */
    sum = groups % 2 ? out : powers + step * area;
    other = groups % 2 ? powers + step * area : out;
    for (size_t group = groups; group--;) {
        const size_t first = group * step, terms = count - first < step ? count - first : step;
        double *finished = sum;
        gpsq_multiply(job, sum, NULL, coefficients + first + 1, powers, 1, terms - 1, area);
        gpsq_add_identity(sum, n, coefficients[first]);
        if (group + 1 < groups) gpsq_multiply(job, sum, sum, other, powers + (step - 1) * area, n, n, n);
        sum = other;
        other = finished;
    }
    job->used = used;
    return 1;
}
#endif
