/* Zeros of the kernel K: for each node of one variable, the other's root in the unit disc. */
#ifndef GPSQ_EXACT_ROOTS_H
#define GPSQ_EXACT_ROOTS_H
#include "exact_case.h"
#include "exact_squares.h"

/* C's own complex products and quotients check for infinities, which costs more than they do. */
typedef struct {
    double re, im;
} gpsq_z;

GPSQ_MERGED gpsq_z gpsq_z_of(double re, double im) {
    gpsq_z z;
    z.re = re, z.im = im;
    return z;
}
GPSQ_MERGED gpsq_z gpsq_z_add(gpsq_z a, gpsq_z b) { return gpsq_z_of(a.re + b.re, a.im + b.im); }
GPSQ_MERGED gpsq_z gpsq_z_sub(gpsq_z a, gpsq_z b) { return gpsq_z_of(a.re - b.re, a.im - b.im); }
GPSQ_MERGED gpsq_z gpsq_z_scale(double x, gpsq_z a) { return gpsq_z_of(x * a.re, x * a.im); }
GPSQ_MERGED gpsq_z gpsq_z_plus_one(gpsq_z a) { return gpsq_z_of(1 + a.re, a.im); }
GPSQ_MERGED double gpsq_z_norm(gpsq_z a) { return a.re * a.re + a.im * a.im; }
GPSQ_MERGED gpsq_z gpsq_z_mul(gpsq_z a, gpsq_z b) {
    return gpsq_z_of(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}
GPSQ_MERGED gpsq_z gpsq_z_div(gpsq_z a, gpsq_z b) {
    return gpsq_z_scale(1 / gpsq_z_norm(b), gpsq_z_mul(a, gpsq_z_of(b.re, -b.im)));
}
GPSQ_MERGED gpsq_z gpsq_z_from(double complex z) { return gpsq_z_of(creal(z), cimag(z)); }
GPSQ_MERGED double complex gpsq_z_to(gpsq_z z) {
    union {
        double complex whole;
        double parts[2];
    } both;
    both.parts[0] = z.re, both.parts[1] = z.im;
    return both.whole;
}

/* The earlier roots that the next is extrapolated from. */
#define GPSQ_HISTORY 6
/* Steps from a good start, and from z = 0. */
#define GPSQ_WARM_STEPS 12
#define GPSQ_COLD_STEPS 200
/* At a load within about 1e-6 of 1, rounding keeps steps large. After this many, they may be. */
#define GPSQ_STRICT_STEPS 60
/* A root on the unit circle may come out this far outside it, as |z|^2 - 1. */
#define GPSQ_DISC_SLACK 1e-13

/* The roots of one variable, followed along the nodes of the other. */
typedef struct {
    const gpsq_case *given;
    int unknown, known;                /* the root's queue, and how many differences are known */
    double own, other;                 /* the rates at which its queue and the other drain */
    gpsq_z differences[GPSQ_HISTORY]; /* the last root, and its backward differences */
} gpsq_walk;

GPSQ_MERGED gpsq_walk gpsq_start_walk(const gpsq_case *given, double beta, int unknown) {
    gpsq_walk walk = {0, 0, 0, 0, 0, {{0, 0}}};
    walk.given = given, walk.unknown = unknown;
    walk.own = gpsq_share(beta, unknown) * given->mu[unknown];
    walk.other = gpsq_share(beta, 1 - unknown) * given->mu[1 - unknown];
    return walk;
}

GPSQ_MERGED int gpsq_in_disc(gpsq_z w) { return 2 * w.re + gpsq_z_norm(w) <= GPSQ_DISC_SLACK; }

/* K at (node, w), and its derivative in w. */
GPSQ_MERGED gpsq_z gpsq_kernel_at(const gpsq_walk *walk, gpsq_z node, gpsq_z w, gpsq_z *slope) {
    const gpsq_z z = gpsq_z_plus_one(node), fixed = gpsq_z_scale(walk->other, node);
    const gpsq_z rate = gpsq_z_add(fixed, gpsq_z_scale(walk->own, z));
    const gpsq_z drain = gpsq_z_add(fixed, gpsq_z_mul(rate, w));
    gpsq_z factor = gpsq_z_mul(z, gpsq_z_plus_one(w)), growth = z, inflow;
    double complex out[3];
    walk->given->arrivals(walk->given->params, gpsq_z_to(walk->unknown ? node : w),
                          gpsq_z_to(walk->unknown ? w : node), out);
    if (walk->given->discrete) factor = gpsq_z_sub(factor, drain), growth = gpsq_z_sub(z, rate);
    inflow = gpsq_z_from(out[0]);
    *slope = gpsq_z_sub(gpsq_z_sub(rate, gpsq_z_mul(growth, inflow)),
                        gpsq_z_mul(factor, gpsq_z_from(out[1 + walk->unknown])));
    return gpsq_z_sub(drain, gpsq_z_mul(factor, inflow));
}

/* Newton's method. It gives NaN unless it finds the root in the disc.
   From a warm start, the last two slopes give the curvature, which saves a step. */
GPSQ_MERGED gpsq_z gpsq_newton(const gpsq_walk *walk, gpsq_z node, gpsq_z w, int warm) {
    gpsq_z last_slope = {0, 0}, last_step = {0, 0};
    for (int i = 0; i < (warm ? GPSQ_WARM_STEPS : GPSQ_COLD_STEPS); i++) {
        gpsq_z slope;
        const gpsq_z value = gpsq_kernel_at(walk, node, w, &slope);
        gpsq_z step = gpsq_z_div(value, slope);
        const double size = gpsq_z_norm(w), moved = gpsq_z_norm(step);
        int done = moved <= (i < GPSQ_STRICT_STEPS ? 1e-19 : 1e-9) * size + 1e-36 * gpsq_z_norm(node);
        if (warm && i && !done) {
            const gpsq_z bend = gpsq_z_div(gpsq_z_sub(last_slope, slope),
                                           gpsq_z_mul(gpsq_z_scale(2, last_step), slope));
            /* The relative error left is about last_step * step^2 * bend^2 / w. */
            const double bent = gpsq_larger(gpsq_z_norm(bend), 1 / size), left = moved * bent;
            if (left < 0.01) step = gpsq_z_add(step, gpsq_z_mul(gpsq_z_mul(step, step), bend));
            done = left * left * gpsq_z_norm(last_step) <= GPSQ_EPSILON * GPSQ_EPSILON * size;
        }
        w = gpsq_z_sub(w, step);
        if (done && gpsq_in_disc(w)) return w;
        if (done || isnan(moved)) break;
        last_slope = slope, last_step = step;
    }
    return gpsq_z_of(NAN, NAN);
}

/* The next root, by as many differences as keep shrinking. */
GPSQ_MERGED gpsq_z gpsq_extrapolate(const gpsq_walk *walk) {
    const gpsq_z *terms = walk->differences;
    gpsq_z guess = terms[0];
    for (int k = 1; k < walk->known; k++) {
        if (k > 1 && gpsq_z_norm(terms[k]) > gpsq_larger(gpsq_z_norm(terms[k - 1]), gpsq_z_norm(terms[k - 2])))
            break;
        guess = gpsq_z_add(guess, terms[k]);
    }
    return gpsq_in_disc(guess) ? guess : terms[0];
}

GPSQ_MERGED gpsq_z gpsq_next_root(gpsq_walk *walk, gpsq_z node) {
    gpsq_z root = gpsq_z_of(NAN, NAN), difference;
    if (walk->known) root = gpsq_newton(walk, node, gpsq_extrapolate(walk), 1);
    /* From z = 0 Newton's method always reaches the root in the disc. */
    if (isnan(root.re)) root = gpsq_newton(walk, node, gpsq_z_of(-1 + 1e-9, 0), 0);
    walk->known += walk->known < GPSQ_HISTORY;
    difference = root;
    for (int k = 0; k < walk->known; k++) {
        const gpsq_z older = walk->differences[k];
        walk->differences[k] = difference;
        difference = gpsq_z_sub(difference, older);
    }
    return root;
}
#endif
