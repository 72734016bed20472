/* The mean work of a set of classes that have the server before all others. It is the same under
   every schedule among them. */
#ifndef GPSQ_WORK_H
#define GPSQ_WORK_H
#include "idle.h"
#include "service.h"

/* The work of sources with phases needs their joint chain, at a cost of the cube of its size. */
#define GPSQ_MOST_WORK_PHASES 256
/* Of the terms that make up the mean, before the division by the idle share. */
#define GPSQ_WORK_ROUNDING 2e-14

/* The mean and the mean square of the work that arrives in a slot, or their rates. */
typedef struct {
    double first, second;
} gpsq_brought;

GPSQ_LOCAL gpsq_brought gpsq_brought_by_both(gpsq_brought a, gpsq_brought b, int discrete) {
    const gpsq_brought sum = {a.first + b.first, a.second + b.second + 2 * discrete * a.first * b.first};
    return sum;
}

GPSQ_LOCAL gpsq_brought gpsq_brought_by_law(gpsq_job *job, const gpsq_traffic *traffic, gpsq_classes set,
                                            const gpsq_law *law) {
    double mean[GPSQ_MOST_CLASSES], variance[GPSQ_MOST_CLASSES];
    int batch[GPSQ_MOST_CLASSES] = {0};
    const int axes = law->chances ? 1 : law->width;
    const double *mass = law->masses;
    gpsq_brought found = {0, 0};
    if (!(gpsq_classes_of(law) & set)) return found;
    for (int i = 0; i < law->width; i++) {
        const double mu = traffic->mu[law->classes[i]];
        mean[i] = GPSQ_HAS(set, law->classes[i]) ? 1 / mu : 0;
        variance[i] = mean[i] > 0 && traffic->rates[law->classes[i]] > 0 ? gpsq_size_variance(traffic, law->classes[i]) : 0;
    }
    if (law->chances) {
        double drawn = 0, spread = 0;
        for (int i = 0; i < law->width; i++) drawn += law->chances[i] * mean[i];
        for (int i = 0; i < law->width; i++)
            spread += law->chances[i] * (variance[i] + (mean[i] - drawn) * (mean[i] - drawn));
        mean[0] = drawn, variance[0] = spread;
    }
    do {
        double work = 0, spread = 0;
        for (int i = 0; i < axes; i++) work += batch[i] * mean[i], spread += batch[i] * variance[i];
        found.first += *mass * work;
        found.second += *mass++ * (work * work + spread);
    } while (gpsq_next_cell(batch, law->extent, axes));
    job->spent += 3e-9 * (double)gpsq_cells(law);
    return found;
}

GPSQ_LOCAL gpsq_brought gpsq_brought_by_feed(gpsq_job *job, const gpsq_work_chain *chain, const gpsq_feed *feed) {
    gpsq_brought sum = {0, 0};
    for (int i = 0; i < feed->laws; i++)
        sum = gpsq_brought_by_both(sum, gpsq_brought_by_law(job, chain->traffic, chain->set, feed->law + i), chain->traffic->discrete);
    return sum;
}

/* What each phase of a source brings, and the flow of work after which it is in each. */
GPSQ_LOCAL void gpsq_brought_by_phases(gpsq_job *job, const gpsq_work_chain *chain, const gpsq_source *source,
                                       gpsq_brought *brought, double *landed) {
    const int discrete = chain->traffic->discrete;
    memset(brought, 0, (size_t)source->phases * sizeof *brought);
    /* The marks first, since they exclude each other. */
    for (int f = source->feeds; f-- > 0;) {
        const gpsq_feed *feed = &source->feed[f];
        const gpsq_brought more = gpsq_brought_by_feed(job, chain, feed);
        brought[feed->phase] = gpsq_brought_by_both(brought[feed->phase], more, discrete && !feed->jumps);
        for (int to = 0; to < source->phases; to++)
            landed[to] += source->shares[feed->phase] * more.first * gpsq_lands_in(source, feed, to, discrete);
    }
}

/* Splits each phase of the chain by the phases of one more source. It works in place, from the end. */
GPSQ_LOCAL int gpsq_join_work_source(gpsq_job *job, gpsq_work_chain *chain, const gpsq_source *source) {
    const size_t old = chain->phases, own = (size_t)source->phases, m = old * own;
    const int discrete = chain->traffic->discrete;
    gpsq_brought *brought = GPSQ_TAKE(job, gpsq_brought, own);
    double *landed = gpsq_take_zeros(job, (double)own);
    if (!brought || !landed) return 0;
    gpsq_brought_by_phases(job, chain, source, brought, landed);
    for (size_t i = m; own > 1 && i-- > 0;)
        for (size_t j = m; j-- > 0;) {
            const double a = chain->generator[i / own * old + j / own], b = source->generator[i % own * own + j % own];
            chain->generator[i * m + j] = a * (i % own == j % own) + b * (i / own == j / own) + discrete * a * b;
        }
    for (size_t i = old; i-- > 0;) {
        const gpsq_brought before = {chain->first[i], chain->second[i]};
        const double share = chain->shares[i], landed_before = chain->landed[i];
        for (size_t p = 0; p < own; p++) {
            const gpsq_brought sum = gpsq_brought_by_both(before, brought[p], discrete);
            chain->landed[i * own + p] = landed_before * source->shares[p] + share * landed[p];
            chain->first[i * own + p] = sum.first, chain->second[i * own + p] = sum.second;
            chain->shares[i * own + p] = own > 1 ? share * source->shares[p] : share;
        }
    }
    chain->phases = m;
    return 1;
}

GPSQ_LOCAL int gpsq_join_work_chain(gpsq_job *job, gpsq_work_chain *chain) {
    const gpsq_traffic *traffic = chain->traffic;
    double phases = 1;
    for (int s = 0; s < traffic->sources; s++)
        if (traffic->source[s].classes & chain->set) phases *= traffic->source[s].phases;
    if (traffic->service && phases > 1) return 0; /* the idle phase is known for memoryless sizes only */
    if (phases > GPSQ_MOST_WORK_PHASES || !(chain->shares = gpsq_take_zeros(job, phases * (phases + 4)))) return 0;
    chain->first = chain->shares + (size_t)phases;
    chain->second = chain->first + (size_t)phases;
    chain->landed = chain->second + (size_t)phases;
    chain->generator = chain->landed + (size_t)phases;
    chain->shares[0] = 1, chain->phases = 1;
    for (int s = 0; s < traffic->sources; s++)
        if (traffic->source[s].classes & chain->set && !gpsq_join_work_source(job, chain, traffic->source + s)) return 0;
    return 1;
}

/* What the phases' memory adds to the mean work. size grows by that of the terms, and error
   becomes that of the root. */
GPSQ_LOCAL double gpsq_work_of_bursts(gpsq_job *job, const gpsq_work_chain *chain, double load, double *size,
                                      double *error) {
    const size_t m = chain->phases;
    const double scale = gpsq_largest_row(chain->generator, m);
    /* The excess of work that is still to come, from each phase. */
    double *ahead = gpsq_take(job, (double)(m + m * m)), *system, sum = 0, largest = 0;
    if (!ahead) return NAN;
    system = ahead + m;
    for (size_t i = 0; i < m; i++) {
        ahead[i] = chain->first[i] - load;
        for (size_t j = 0; j < m; j++) system[i * m + j] = scale * chain->shares[j] - chain->generator[i * m + j];
    }
    if (!gpsq_solve_dense(job, system, ahead, m, 1)) return NAN;
    for (size_t i = 0; i < m; i++) {
        sum += chain->landed[i] * ahead[i];
        largest = fmax(largest, fabs(ahead[i]));
    }
    *size += largest;
    return sum / (1 - load) + (largest > 0 ? gpsq_idle_mean(job, chain, ahead, error) : 0);
}

/* The sum of E[length]/mu over the set, and a bound on its error, apart from the traffic's doubt.
   Returns 0, with NaN and infinity, for too many phases, or if the job's memory or budget ends. */
GPSQ_LOCAL int gpsq_work(gpsq_job *job, const gpsq_traffic *traffic, gpsq_classes set, double *work, double *error) {
    const size_t mark = job->used;
    const double load = gpsq_load_of(traffic, set);
    gpsq_work_chain chain = {traffic, set, 0, NULL, NULL, NULL, NULL, NULL};
    double size = 0;
    *work = load == 0 ? 0 : NAN, *error = 0;
    if (0 < load && load < 1 && gpsq_join_work_chain(job, &chain)) {
        for (size_t i = 0; i < chain.phases; i++) size += chain.shares[i] * chain.second[i];
        *work = traffic->discrete * load + (size - traffic->discrete * load) / (2 * (1 - load));
        if (chain.phases > 1) *work += gpsq_work_of_bursts(job, &chain, load, &size, error);
        *error += GPSQ_WORK_ROUNDING * (*work + size) / (1 - load);
    }
    job->used = mark;
    if (isfinite(*work + *error)) return 1;
    *work = NAN, *error = INFINITY;
    return 0;
}
#endif
