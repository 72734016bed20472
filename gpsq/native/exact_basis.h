/* The functions that one boundary function is expanded in, and the nodes where it is fitted.
 *
 * The functions are differences of partial Blaschke products: well conditioned, nested, and zero
 * at z = 1. Points are given as w = z - 1, to keep their digits near 1.
 */
#ifndef GPSQ_EXACT_BASIS_H
#define GPSQ_EXACT_BASIS_H
#include <math.h>

#define GPSQ_PI 3.14159265358979323846
#define GPSQ_LN2 0.69314718055994530942
#define GPSQ_GOLDEN 0.61803398874989484820
/* The polynomial part covers singularities further than this from z = 1. */
#define GPSQ_FARTHEST_FIT_POLE 3.0
/* A pole any nearer to z = 1 than 2^-44 keeps too few digits of its distance. */
#define GPSQ_MAX_OCTAVES 44

#define GPSQ_LEVELS 10
static const struct {
    double density; /* poles for each e-fold of distance */
    int degree;     /* of the polynomial part */
    double nodes;   /* for each function; a node gives two equations */
} gpsq_levels[GPSQ_LEVELS] = {{3.5, 6, 0.75}, {4.5, 8, 0.75}, {6, 11, 0.75}, {7, 22, 0.9},
                              {7.5, 44, 0.9}, {7.5, 80, 0.9}, {7, 150, 0.9}, {7, 300, 0.9},
                              {7, 640, 0.9},  {7, 1400, 0.9}};

typedef struct {
    int level, octaves; /* the nearest pole is at 1 + 2^-octaves */
    int size, count;    /* of functions, and of nodes */
    double *poles;      /* as 1/z, which is 0 for the polynomial part */
    double *nodes;      /* pairs of a real and an imaginary part, from z = -1 toward z = 1 */
} gpsq_basis;

/* Nodes are evenly spaced in graded*asinh(2*angle/nearest) + even*angle. */
typedef struct {
    double nearest, graded, even, last, total;
} gpsq_grading;

static inline gpsq_grading gpsq_grading_of(int level, int octaves) {
    gpsq_grading grading;
    grading.nearest = ldexp(1, -octaves);
    grading.graded = gpsq_levels[level].nodes * gpsq_levels[level].density;
    grading.even = (gpsq_levels[level].nodes * gpsq_levels[level].degree + 2) / GPSQ_PI;
    grading.last = asinh(2 * GPSQ_PI / grading.nearest);
    grading.total = grading.graded * grading.last + grading.even * GPSQ_PI;
    return grading;
}

/* The sizes of a basis, whose arrays gpsq_lay_out then fills. */
static inline gpsq_basis gpsq_measure(int level, int octaves) {
    const double span = log(GPSQ_FARTHEST_FIT_POLE) + octaves * GPSQ_LN2;
    gpsq_basis basis = {0, 0, 0, 0, 0, 0};
    basis.level = level, basis.octaves = octaves;
    basis.size = (int)(gpsq_levels[level].density * span + 0.5) + gpsq_levels[level].degree;
    basis.count = (int)ceil(gpsq_grading_of(level, octaves).total);
    return basis;
}

/* In golden-ratio order every leading part of the basis covers all the scales. By the
   three-distance theorem, that order steps by the indices of the least and greatest fractions. */
static inline void gpsq_place_poles(gpsq_basis *basis, double nearest) {
    const int size = basis->size, finite = size - gpsq_levels[basis->level].degree;
    const double spacing = log(GPSQ_FARTHEST_FIT_POLE / nearest) / (finite - 1);
    double least = 1, greatest = 0;
    int up = 1, down = 1;
    for (int i = 1; i < size; i++) {
        const double fraction = i * GPSQ_GOLDEN - (int)(i * GPSQ_GOLDEN);
        if (fraction < least) least = fraction, up = i;
        if (fraction > greatest) greatest = fraction, down = i;
    }
    for (int k = 0, i = 0; k < size; k++) {
        basis->poles[k] = i < finite ? 1 / (1 + nearest * exp(i * spacing)) : 0;
        i += i + up < size ? up : i >= down ? -down : up - down;
    }
}

static inline void gpsq_place_nodes(gpsq_basis *basis, gpsq_grading grading) {
    const double even = grading.even * grading.nearest / 2;
    double t = grading.last, grown = exp(t);
    for (int i = 0; i < basis->count; i++) {
        const double mark = (basis->count - i - 0.5) * grading.total / basis->count;
        double half, sine;
        /* The grading is convex, so two Newton steps from the last node land near enough. */
        for (int step = 0; step < 2; step++) {
            t -= (grading.graded * t + even * (grown - 1 / grown) / 2 - mark)
                 / (grading.graded + even * (grown + 1 / grown) / 2);
            grown = exp(t);
        }
        half = grading.nearest * (grown - 1 / grown) / 8, sine = sin(half);
        basis->nodes[2 * i] = -2 * sine * sine, basis->nodes[2 * i + 1] = 2 * sine * cos(half);
    }
}

static inline int gpsq_basis_doubles(const gpsq_basis *basis) {
    return basis->size + 2 * basis->count;
}

static inline void gpsq_lay_out(gpsq_basis *basis, double *memory) {
    const gpsq_grading grading = gpsq_grading_of(basis->level, basis->octaves);
    basis->poles = memory, basis->nodes = memory + basis->size;
    gpsq_place_poles(basis, grading.nearest);
    gpsq_place_nodes(basis, grading);
}

/* The derivative at z = 1 of the function with this pole. */
static inline double gpsq_basis_slope(double pole) { return (1 + pole) / (1 - pole); }
#endif
