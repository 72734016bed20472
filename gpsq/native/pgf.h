/* One law of a model at one parameter set: its values, its moments, and the form that it has. */
#ifndef GPSQ_PGF_H
#define GPSQ_PGF_H
#include "descriptor.h"

/* Two increments are the same if they agree to this share at so many unremarkable points. */
#define GPSQ_SAME_LAW 1e-13
#define GPSQ_PROBES 12
/* A nudged law misses a true one by the square of a small step, which is below this share. */
#define GPSQ_LINEARISING 1e-11
/* An increment this near to z = 1 is its rate times the distance, as it subtracts no 1. */
#define GPSQ_NEXT_TO_ONE 0x1p-100

/* A law moves along its derivatives by steps[i] in its own parameter i. It stays if count is 0.
   With any_sign, its table may have negative masses. */
typedef struct {
    gpsq_law_slope slope;
    const double *steps;
    int count, any_sign;
} gpsq_nudge;

/* The pgf's variable i stands for those of the formula in drives[i], and the others stay at z = 1.
   noise is the relative rounding of the values. chances is for a formula with rate_at. */
typedef struct {
    const gpsq_model_law *formula;
    const double *params;
    int width, discrete;
    gpsq_classes drives[GPSQ_MOST_CLASSES];
    double rates[GPSQ_MOST_CLASSES], chances[GPSQ_MOST_CLASSES], noise;
    gpsq_nudge nudge;
} gpsq_pgf;

GPSQ_LOCAL double gpsq_given_rate(const gpsq_model_law *law, const double *params) {
    double total = 0;
    for (int i = 0; i < law->width; i++) total += params[law->rate_at[i]];
    return total;
}

/* The parameters that the source's functions take. NULL if there is no room. */
GPSQ_LOCAL const double *gpsq_own_params(gpsq_job *job, const gpsq_model_source *source, const double *params) {
    double *own;
    if (!source->pick) return params;
    own = gpsq_take(job, source->picks);
    for (int i = 0; own && i < source->picks; i++) {
        const int pick = source->pick[i];
        own[i] = pick == GPSQ_PICK_ZERO ? 0 : pick == GPSQ_PICK_RATE ? gpsq_given_rate(source->law, params) : params[pick];
    }
    return own;
}

/* Also fills moments as the law's own function would. A pair's spreads are not known, and are 0. */
GPSQ_LOCAL void gpsq_open_pgf(gpsq_pgf *pgf, const gpsq_model_law *law, const double *params, const double *own,
                              int discrete, double *moments) {
    memset(pgf, 0, sizeof *pgf);
    memset(moments, 0, (size_t)(1 + 2 * law->width) * sizeof *moments);
    pgf->formula = law, pgf->params = own, pgf->width = law->width, pgf->discrete = discrete;
    if (law->moments) {
        law->moments(own, moments);
    } else if (law->rate_at) {
        const double total = gpsq_given_rate(law, params);
        for (int i = 0; i < law->width; i++) {
            moments[1 + 2 * i] = params[law->rate_at[i]];
            pgf->chances[i] = params[law->rate_at[i]] / (total ? total : 1);
        }
    } else {
        double complex at_one[3];
        law->pair(own, 0, 0, at_one);
        moments[1] = creal(at_one[1]), moments[3] = creal(at_one[2]);
    }
    for (int i = 0; i < law->width; i++) pgf->drives[i] = 1u << i, pgf->rates[i] = moments[1 + 2 * i];
}

/* What the nudge adds to the increment, at a point in the formula's own variables. */
GPSQ_LOCAL double complex gpsq_nudge_at(const gpsq_pgf *pgf, const double complex *point) {
    const gpsq_nudge *nudge = &pgf->nudge;
    double complex added = 0;
    for (int i = 0; i < nudge->count; i++)
        if (nudge->steps[i]) added += nudge->steps[i] * nudge->slope(pgf->params, i, point);
    return added;
}

/* Of a pgf that was just opened. Rates at rate_at have moved with the model's parameters. */
GPSQ_LOCAL void gpsq_nudge_pgf(gpsq_pgf *pgf, gpsq_nudge nudge) {
    pgf->nudge = nudge;
    for (int i = 0; nudge.count && !pgf->formula->rate_at && i < pgf->width; i++) {
        double complex point[GPSQ_MOST_CLASSES] = {0};
        point[i] = -GPSQ_NEXT_TO_ONE;
        pgf->rates[i] -= creal(gpsq_nudge_at(pgf, point)) / GPSQ_NEXT_TO_ONE;
    }
}

/* How far the pgf may be from one that has a form, or no negative mass, as a share of its values. */
GPSQ_LOCAL double gpsq_leeway(const gpsq_pgf *pgf) { return pgf->noise + (pgf->nudge.count ? GPSQ_LINEARISING : 0); }

GPSQ_LOCAL double complex gpsq_increment_at(const gpsq_pgf *pgf, const double complex *w) {
    const gpsq_model_law *law = pgf->formula;
    double complex point[GPSQ_MOST_CLASSES], found[3], drawn = 0;
    for (int j = 0; j < law->width; j++) {
        point[j] = 0;
        for (int i = 0; i < pgf->width; i++)
            if (GPSQ_HAS(pgf->drives[i], j)) point[j] = w[i];
        drawn += pgf->chances[j] * point[j];
    }
    if (law->rate_at) point[0] = drawn, point[1] = 0;
    if (law->increment) law->increment(pgf->params, point, found);
    else law->pair(pgf->params, point[0], point[1], found);
    return found[0] + gpsq_nudge_at(pgf, point);
}

/* The law of the number of customers of these variables together. */
GPSQ_LOCAL gpsq_pgf gpsq_count_of(const gpsq_pgf *pgf, gpsq_classes variables) {
    gpsq_pgf count = *pgf;
    count.width = 1, count.drives[0] = variables, count.rates[0] = 0;
    for (int i = 0; i < pgf->width; i++)
        if (GPSQ_HAS(variables, i)) count.rates[0] += pgf->rates[i];
    return count;
}

GPSQ_LOCAL double gpsq_modulus(double complex z) { return sqrt(creal(z) * creal(z) + cimag(z) * cimag(z)); }

/* Unlike fmax, this keeps a NaN. */
GPSQ_LOCAL double gpsq_worse(double a, double b) { return a >= b || isnan(a) ? a : b; }

/* A point of the disc at which no typed formula is likely to have a form by accident. */
GPSQ_LOCAL double complex gpsq_probe(int probe, int variable) {
    const double root = probe + 1 + 0.377 * variable * variable;
    return 0.9 * cos(root * root) - 1 + I * (0.9 * sin(root * root));
}

/* Whether these variables look as they would if each customer of count drew its class. */
GPSQ_LOCAL int gpsq_look_drawn(const gpsq_pgf *pgf, const gpsq_pgf *count, gpsq_classes variables, int probes) {
    double gap = 0, scale = 0;
    for (int probe = 0; probe < probes; probe++) {
        double complex w[GPSQ_MOST_CLASSES], drawn = 0, found;
        for (int i = 0; i < pgf->width; i++) {
            w[i] = GPSQ_HAS(variables, i) ? gpsq_probe(probe, i) : 0;
            drawn += w[i] * (pgf->rates[i] / count->rates[0]);
        }
        found = gpsq_increment_at(pgf, w);
        gap = gpsq_worse(gap, gpsq_modulus(found - gpsq_increment_at(count, &drawn)));
        scale = gpsq_worse(scale, gpsq_modulus(found));
    }
    return gap <= (GPSQ_SAME_LAW + gpsq_leeway(pgf)) * scale;
}

/* Each class is also tried alone, since a rare one would not show beside the others. */
GPSQ_LOCAL int gpsq_customers_draw(const gpsq_pgf *pgf, const gpsq_pgf *count) {
    if (!(count->rates[0] > 0)) return 0;
    if (pgf->formula->rate_at) return 1;
    for (int i = 0; i < pgf->width; i++)
        if (!gpsq_look_drawn(pgf, count, 1u << i, 2)) return 0;
    return gpsq_look_drawn(pgf, count, count->drives[0], GPSQ_PROBES);
}

/* Whether the nudge of a pair that factors obeys the product rule, and so leaves it in factors. */
GPSQ_LOCAL int gpsq_nudge_factors(const gpsq_pgf *pgf) {
    double gap = 0, scale = 0;
    for (int probe = 0; pgf->nudge.count && probe < GPSQ_PROBES; probe++) {
        const double complex both[2] = {gpsq_probe(probe, 0), gpsq_probe(probe, 1)};
        double complex missed = gpsq_nudge_at(pgf, both), other[3];
        scale = gpsq_worse(scale, gpsq_modulus(missed));
        for (int j = 0; j < 2; j++) {
            const double complex alone[2] = {j ? 0 : both[0], j ? both[1] : 0};
            pgf->formula->pair(pgf->params, both[0] - alone[0], both[1] - alone[1], other);
            missed -= gpsq_nudge_at(pgf, alone) * (pgf->discrete ? 1 + other[0] : 1);
        }
        gap = gpsq_worse(gap, gpsq_modulus(missed));
    }
    return gap <= gpsq_leeway(pgf) * scale;
}

/* Whether a pair's classes are independent. The slopes tell, as they keep a rare class's digits. */
GPSQ_LOCAL int gpsq_pair_factors(const gpsq_pgf *pgf) {
    const gpsq_pair_function pair = pgf->formula->pair;
    double gap[2] = {0, 0}, scale[2] = {0, 0};
    for (int probe = 0; probe < GPSQ_PROBES; probe++) {
        const double complex w1 = gpsq_probe(probe, 0), w2 = gpsq_probe(probe, 1);
        double complex both[3], alone[2][3];
        pair(pgf->params, w1, w2, both);
        pair(pgf->params, w1, 0, alone[0]);
        pair(pgf->params, 0, w2, alone[1]);
        for (int j = 0; j < 2; j++) {
            const double complex slope = alone[j][1 + j], other = pgf->discrete ? 1 + alone[1 - j][0] : 1;
            gap[j] = gpsq_worse(gap[j], gpsq_modulus(both[1 + j] - slope * other));
            scale[j] = gpsq_worse(scale[j], gpsq_modulus(slope));
        }
    }
    return gap[0] <= (GPSQ_SAME_LAW + pgf->noise) * scale[0] && gap[1] <= (GPSQ_SAME_LAW + pgf->noise) * scale[1] &&
           gpsq_nudge_factors(pgf);
}
#endif
