/* The boundary value problem, solved by least squares in one pair of bases.
 *
 * Appendix A of Walraevens, van Leeuwaarden and Boxma, "Power series approximations for two-class
 * generalized processor sharing systems", states the problem. The unknowns are
 * g1(z1) = (1 - beta)*(U(z1, 0) - U(1, 0)) and g2(z2) = beta*(U(0, z2) - U(0, 1)), and at the
 * zeros of the kernel g1(z1) - g2(z2) = -idle*a/H - (1 - beta - rho2).
 */
#ifndef GPSQ_EXACT_FIT_H
#define GPSQ_EXACT_FIT_H
#include <stdint.h>

#include "compiler.h"
#include "exact_basis.h"
#include "exact_roots.h"

/* A residual of this many roundings is noise, which no larger basis removes. */
#define GPSQ_ROUNDING_RESIDUAL 1e3
/* In the small bases, a relative residual above this is not the solve's rounding. */
#define GPSQ_SMALL_LEVELS 3
#define GPSQ_CLOSE_FIT 1e-12
/* Nodes within this many times the nearest pole's distance are at that pole's scale. */
#define GPSQ_NEAR_ONE 8
/* The nearest pole is this much nearer to z = 1 than the queue's scale suggests. */
#define GPSQ_POLE_MARGIN 1.5
/* A cache line, so that no pack straddles two. */
#define GPSQ_ALIGNMENT 64
/* The bases that most solves use. */
#define GPSQ_STOCK_LEVELS 4
#define GPSQ_STOCK_OCTAVES 12

/* Where a fit is made. Only memory and bytes are needed; the rest may be zero. */
typedef struct gpsq_room {
    void *memory;
    size_t bytes;
    void (*grow)(struct gpsq_room *, size_t bytes); /* may replace the memory by more */
    const gpsq_basis *stock; /* bases that are laid out already, as [level][octaves - 1] */
    int avx2;
    double effort; /* grows by about the multiplications of each fit */
} gpsq_room;

/* Its arrays lie in a room, until the next fit there. */
typedef struct {
    const gpsq_posed_case *problem;
    double beta, residual, scale; /* the norms of the misfit and of the right-hand side */
    int avx2;
    gpsq_basis bases[2];
    int *columns[2];  /* where each basis function is in the matrix */
    double *zeros[2]; /* each variable at the zeros of K: the real parts, then the imaginary */
    double *products; /* the Blaschke products so far, in the same form */
    gpsq_squares squares;
} gpsq_fit;

static inline int gpsq_octaves(const gpsq_posed_case *problem, double beta, int queue, int deeper) {
    double octaves = ceil(log2(GPSQ_POLE_MARGIN * gpsq_queue_scale(problem, beta, queue)));
    /* Poles near z = 1 would let the other class's singularity leak into a sheltered one. */
    if (!gpsq_sheltered(problem, beta, queue)) octaves += deeper;
    return octaves < GPSQ_MAX_OCTAVES ? (int)octaves : GPSQ_MAX_OCTAVES;
}

/* Mixes the two bases' columns, so that both grow together. */
static inline void gpsq_mix_columns(gpsq_fit *fit) {
    const int first = fit->bases[0].size, second = fit->bases[1].size;
    for (int i = 0, j = 0; i + j < first + second;) {
        if (i < first && i * (second - 1) <= j * (first - 1)) fit->columns[0][i] = i + j, i++;
        else fit->columns[1][j] = i + j, j++;
    }
}

static inline double *gpsq_carve(double **next, ptrdiff_t count) {
    *next += count;
    return *next - count;
}

/* Gives the fit's arrays their places, or returns 0 if the room is too small. */
static inline int gpsq_furnish(gpsq_fit *fit, gpsq_room *room) {
    gpsq_squares *s = &fit->squares;
    gpsq_basis *bases = fit->bases;
    ptrdiff_t doubles;
    size_t bytes;
    double *next;
    s->rows = (bases[0].count + bases[1].count + 3) / 4 * 8;
    s->size = bases[0].size + bases[1].size, s->columns = (s->size + 3) / 4 * 4;
    doubles = (s->rows + gpsq_factor_stride(s) + 3) * s->columns + 4 * s->rows
              + gpsq_basis_doubles(bases) + gpsq_basis_doubles(bases + 1);
    bytes = (size_t)doubles * sizeof(double) + (size_t)s->size * sizeof(int) + GPSQ_ALIGNMENT;
    if (room->bytes < bytes && room->grow) room->grow(room, bytes);
    if (room->bytes < bytes) return 0;
    next = (double *)(void *)((char *)room->memory + (0 - (uintptr_t)room->memory) % GPSQ_ALIGNMENT);
    s->matrix = gpsq_carve(&next, s->rows * s->columns);
    s->factor = gpsq_carve(&next, gpsq_factor_stride(s) * s->columns);
    s->misfit = gpsq_carve(&next, s->rows), fit->products = gpsq_carve(&next, s->rows);
    fit->zeros[0] = gpsq_carve(&next, s->rows), fit->zeros[1] = gpsq_carve(&next, s->rows);
    s->weights = gpsq_carve(&next, s->columns), s->projected = gpsq_carve(&next, s->columns);
    s->scratch = gpsq_carve(&next, s->columns);
    for (gpsq_basis *basis = bases; basis < bases + 2; basis++)
        if (!basis->poles) gpsq_lay_out(basis, gpsq_carve(&next, gpsq_basis_doubles(basis)));
    fit->columns[0] = (int *)(void *)next, fit->columns[1] = fit->columns[0] + bases[0].size;
    gpsq_mix_columns(fit);
    return 1;
}

/* Finds the zeros of K at the first class's nodes and then at the second's, and the right-hand
   side there. Both sets are needed: one alone can give a tiny residual with a wrong mean. */
GPSQ_MERGED void gpsq_find_zeros_body(gpsq_fit *fit) {
    const gpsq_posed_case *problem = fit->problem;
    const double *mu = problem->given.mu, offset = gpsq_spare(problem, fit->beta, 1);
    const ptrdiff_t points = fit->squares.rows / 2;
    double *first = fit->zeros[0], *second = fit->zeros[1], *target = fit->squares.misfit;
    ptrdiff_t at = 0;
    for (int queue = 0; queue < 2; queue++) {
        const gpsq_basis *basis = fit->bases + queue;
        gpsq_walk walk = gpsq_start_walk(&problem->given, fit->beta, 1 - queue);
        for (int i = 0; i < basis->count; i++, at++) {
            const gpsq_z node = gpsq_z_of(basis->nodes[2 * i], basis->nodes[2 * i + 1]);
            const gpsq_z root = gpsq_next_root(&walk, node);
            const gpsq_z w1 = queue ? root : node, w2 = queue ? node : root;
            const gpsq_z a = gpsq_z_scale(mu[0], gpsq_z_mul(w1, gpsq_z_plus_one(w2)));
            const gpsq_z b = gpsq_z_scale(mu[1], gpsq_z_mul(w2, gpsq_z_plus_one(w1)));
            const gpsq_z side = gpsq_z_div(gpsq_z_scale(problem->idle, a), gpsq_z_sub(a, b));
            first[at] = w1.re, first[points + at] = w1.im;
            second[at] = w2.re, second[points + at] = w2.im;
            target[at] = side.re - offset, target[points + at] = side.im;
        }
    }
    for (; at < points; at++) {
        first[at] = first[points + at] = second[at] = second[points + at] = 0;
        target[at] = target[points + at] = 0;
    }
    fit->scale = sqrt(gpsq_dot(target, target, 2 * points)) + sqrt(2.0 * (double)points) * fabs(offset);
}
GPSQ_TWICE(gpsq_find_zeros, (gpsq_fit *fit), (fit))

/* Fills a column with the next basis function at the points w, and adds it to the products. */
GPSQ_MERGED void gpsq_next_function(double pole, const double *w, ptrdiff_t points,
                                    double *products, double *column) {
    const double gap = 1 - pole;
    for (ptrdiff_t i = 0; i < points; i += GPSQ_PACK) {
        const gpsq_pack p = GPSQ_GET(products + i), q = GPSQ_GET(products + points + i);
        gpsq_pack x = GPSQ_GET(w + i), y = GPSQ_GET(w + points + i), real, imaginary;
        if (pole != 0) {
            const gpsq_pack across = gap - pole * x, up = pole * y;
            const gpsq_pack scale = (1 + pole) / (across * across + up * up);
            x = scale * (x * across - y * up), y = scale * (gap * y);
        }
        real = p * x - q * y, imaginary = p * y + q * x;
        GPSQ_PUT(column + i) = real, GPSQ_PUT(column + points + i) = imaginary;
        GPSQ_PUT(products + i) = p + real, GPSQ_PUT(products + points + i) = q + imaginary;
    }
}

GPSQ_MERGED void gpsq_fill_matrix_body(gpsq_fit *fit) {
    const gpsq_squares *s = &fit->squares;
    const ptrdiff_t points = s->rows / 2;
    for (int queue = 0; queue < 2; queue++) {
        for (ptrdiff_t i = 0; i < points; i++)
            fit->products[i] = queue ? -1 : 1, fit->products[points + i] = 0;
        for (int k = 0; k < fit->bases[queue].size; k++)
            gpsq_next_function(fit->bases[queue].poles[k], fit->zeros[queue], points, fit->products,
                               s->matrix + fit->columns[queue][k] * s->rows);
    }
    memset(s->matrix + s->size * s->rows, 0, (size_t)((s->columns - s->size) * s->rows) * sizeof(double));
}
GPSQ_TWICE(gpsq_fill_matrix, (gpsq_fit *fit), (fit))

/* Fits at one level, with poles that go `deeper` octaves further toward z = 1 than usual.
   It returns 0 if the room is too small. */
static inline int gpsq_make_fit(gpsq_fit *fit, const gpsq_posed_case *problem, double beta, int level,
                                int deeper, gpsq_room *room) {
    gpsq_squares *s = &fit->squares;
    fit->problem = problem, fit->beta = beta, fit->avx2 = room->avx2;
    for (int queue = 0; queue < 2; queue++) {
        const int octaves = gpsq_octaves(problem, beta, queue, deeper);
        fit->bases[queue] = room->stock && level < GPSQ_STOCK_LEVELS && octaves <= GPSQ_STOCK_OCTAVES
                                ? room->stock[level * GPSQ_STOCK_OCTAVES + octaves - 1]
                                : gpsq_measure(level, octaves);
    }
    if (!gpsq_furnish(fit, room)) return 0;
    GPSQ_PICK(gpsq_find_zeros, fit->avx2)(fit);
    GPSQ_PICK(gpsq_fill_matrix, fit->avx2)(fit);
    fit->residual = gpsq_least_squares(
        s, level < GPSQ_SMALL_LEVELS ? GPSQ_CLOSE_FIT * fit->scale : HUGE_VAL, fit->avx2);
    room->effort += (double)s->rows * (double)(s->size * s->size) / 2;
    return 1;
}

static inline int gpsq_at_rounding(const gpsq_fit *fit) {
    return fit->residual < GPSQ_ROUNDING_RESIDUAL * GPSQ_EPSILON * fit->scale;
}

/* Whether the worst misfit is at the scale of the nearest poles. */
static inline int gpsq_struggles_near_one(const gpsq_fit *fit) {
    const double *misfit = fit->squares.misfit;
    double worst = 0, worst_near = 0;
    for (const gpsq_basis *basis = fit->bases; basis < fit->bases + 2; basis++) {
        const double reach = ldexp(GPSQ_NEAR_ONE, -basis->octaves);
        for (int i = 0; i < basis->count; i++, misfit++) {
            const double size = gpsq_z_norm(gpsq_z_of(misfit[0], misfit[fit->squares.rows / 2]));
            const gpsq_z node = gpsq_z_of(basis->nodes[2 * i], basis->nodes[2 * i + 1]);
            worst = gpsq_larger(worst, size);
            if (gpsq_z_norm(node) < reach * reach) worst_near = gpsq_larger(worst_near, size);
        }
    }
    return 4 * worst_near > worst; /* of squares, so within a factor of two */
}

/* A sum of the Taylor terms g'(1) and g''(1)/2, with factors as [queue][term], and its error.
   A small residual is no proof, so the leading parts of the basis must agree too. */
static inline double gpsq_taylor_sum(const gpsq_fit *fit, const double factors[4], double *error) {
    const gpsq_squares *s = &fit->squares;
    double *response = s->scratch, value, dropped = 0, drift = 0;
    memset(response, 0, (size_t)s->columns * sizeof(double));
    for (int queue = 0; queue < 2; queue++) {
        const double first = factors[2 * queue], second = factors[2 * queue + 1];
        double before = 0;
        for (int k = 0; k < fit->bases[queue].size && (first != 0 || second != 0); k++) {
            const double slope = gpsq_basis_slope(fit->bases[queue].poles[k]);
            response[fit->columns[queue][k]] = slope * (first + second * ((slope - 1) / 2 + before));
            before += slope;
        }
    }
    value = gpsq_dot(response, s->weights, s->columns);
    GPSQ_PICK(gpsq_forward, fit->avx2)(s, response);
    for (ptrdiff_t k = s->size - 1; k >= s->size - 1 - s->size / 8; k--) {
        dropped += response[k] * s->projected[k];
        drift = gpsq_larger(drift, fabs(dropped));
    }
    *error = gpsq_larger((fit->residual + GPSQ_EPSILON * fit->scale)
                             * sqrt(gpsq_dot(response, response, s->columns)), drift);
    return value;
}

/* One queue's g at the point 1 + w. */
GPSQ_OPTIONAL double complex gpsq_boundary_at(const gpsq_fit *fit, int queue, double complex point) {
    const gpsq_z w = gpsq_z_from(point);
    gpsq_z product = {1, 0}, total = {0, 0};
    for (int k = 0; k < fit->bases[queue].size; k++) {
        const double pole = fit->bases[queue].poles[k];
        const gpsq_z below = gpsq_z_of((1 - pole) - pole * w.re, -pole * w.im);
        const gpsq_z term = gpsq_z_mul(product, gpsq_z_div(gpsq_z_scale(1 + pole, w), below));
        product = gpsq_z_add(product, term);
        total = gpsq_z_add(total, gpsq_z_scale(fit->squares.weights[fit->columns[queue][k]], term));
    }
    return gpsq_z_to(total);
}
#endif
