/* How fast a queue's distribution falls, and how rough it is. That says where its poles go. */
#ifndef GPSQ_DECAY_H
#define GPSQ_DECAY_H
#include "service.h"

/* Decay rates are sought between these shares of the service rate, to about 3%. */
#define GPSQ_LEAST_DECAY 1e-12
#define GPSQ_MOST_DECAY 0.98
#define GPSQ_DECAY_HALVINGS 10
/* A batch size is sharp if its mass stands out from its neighbours' by the first share, and it
   brings the second share of the customers. Rules of thumb. */
#define GPSQ_SHARP_STEP 0.3
#define GPSQ_SHARP_CUSTOMERS 1e-3
/* Dealing a longer table of counts out to one class would take long, and leaves it smooth. */
#define GPSQ_MOST_DEALT 512

/* The law of the classes in the set alone, which has no width if it feeds none. Not for chances. */
GPSQ_LOCAL int gpsq_marginal(gpsq_job *job, const gpsq_law *law, gpsq_classes set, gpsq_law *out) {
    int batch[GPSQ_MOST_CLASSES] = {0};
    const double *mass = law->masses;
    double *masses;
    *out = *law;
    out->width = 0;
    for (int i = 0; i < law->width; i++)
        if (GPSQ_HAS(set, law->classes[i]))
            out->classes[out->width] = law->classes[i], out->extent[out->width++] = law->extent[i];
    if (!out->width || out->width == law->width) return 1;
    if (!(out->masses = masses = gpsq_take_zeros(job, gpsq_cells(out)))) return 0;
    job->spent += 3e-9 * gpsq_cells(law);
    do {
        size_t cell = 0;
        for (int i = 0; i < law->width; i++)
            if (GPSQ_HAS(set, law->classes[i])) cell = cell * law->extent[i] + batch[i];
        masses[cell] += *mass++;
    } while (gpsq_next_cell(batch, law->extent, law->width));
    return 1;
}

/* The table's sum with each z_j to the power of its batch, less its plain sum, which goes to total. */
GPSQ_LOCAL double gpsq_table_gain(const double *masses, const int *extent, const double *steps, int width,
                                  double *total) {
    size_t stride = 1;
    double gain = 0, later = 0;
    for (int i = 1; i < width; i++) stride *= extent[i];
    for (int k = extent[0] - 1; k >= 0; k--) {
        double own = masses[k * stride];
        gain += steps[0] * (gain + later);
        if (width > 1) gain += gpsq_table_gain(masses + k * stride, extent + 1, steps + 1, width - 1, &own);
        later += own;
    }
    *total = later;
    return gain;
}

/* The pgf less its value at 1, where z_j is 1 + steps[j]. */
GPSQ_LOCAL double gpsq_gain(gpsq_job *job, const gpsq_law *law, const double *steps) {
    double own[GPSQ_MOST_CLASSES] = {0}, total;
    for (int i = 0; i < law->width; i++)
        own[law->chances ? 0 : i] += steps[law->classes[i]] * (law->chances ? law->chances[i] : 1);
    job->spent += 2e-9 * gpsq_cells(law);
    return gpsq_table_gain(law->masses, law->extent, own, law->chances ? 1 : law->width, &total);
}

/* Whether the largest eigenvalue of a matrix with no negative entry off its diagonal is below bound. */
GPSQ_LOCAL int gpsq_perron_is_below(const double *matrix, size_t n, double bound, double *work) {
    for (size_t i = 0; i < n * n; i++) work[i] = (i % (n + 1) ? 0 : bound) - matrix[i];
    for (size_t k = 0; k < n; k++) {
        if (!(work[k * n + k] > 0)) return 0;
        for (size_t i = k + 1; i < n; i++) {
            const double factor = work[i * n + k] / work[k * n + k];
            for (size_t j = k + 1; factor != 0 && j < n; j++) work[i * n + j] -= factor * work[k * n + j];
        }
    }
    return 1;
}

/* The growth rate of a source's pgf over a long time. In discrete time, its factor a slot less 1. */
GPSQ_LOCAL double gpsq_source_gain(gpsq_job *job, const gpsq_source *source, int discrete, const double *steps) {
    const size_t n = source->phases, mark = job->used;
    double low = 0, high = 0, *tilted = gpsq_take_zeros(job, 2.0 * n * n), *row_sums;
    if (!tilted) return HUGE_VAL;
    row_sums = tilted + n * n;
    memcpy(tilted, source->generator, n * n * sizeof(double));
    /* The marks first: in slots, a phase's own gain multiplies them too. */
    for (int f = source->feeds; f-- > 0;) {
        const gpsq_feed *feed = &source->feed[f];
        const int multiplies = discrete && !feed->jumps;
        double gain = 0, *row = tilted + feed->phase * n;
        for (int i = 0; i < feed->laws; i++) gain += gpsq_gain(job, &feed->law[i], steps) * (1 + discrete * gain);
        gain = fmin(gain, 1e100);
        for (size_t j = 0; multiplies && j < n; j++) row[j] *= 1 + gain;
        row[feed->jumps ? feed->to : feed->phase] += gain;
        row_sums[feed->phase] += gain * (1 + multiplies * row_sums[feed->phase]);
        low = fmax(low, row[feed->phase]), high = fmax(high, row_sums[feed->phase]);
    }
    for (int i = 0; i < 60 && high - low > 1e-9 * high; i++) {
        const double middle = low > 0 ? sqrt(low * high) : high / 16;
        *(gpsq_perron_is_below(tilted, n, middle, tilted + n * n) ? &high : &low) = middle;
        job->spent += 2e-8 + 3e-10 * n * n * n;
    }
    job->used = mark;
    return high;
}

/* The decay rate of the work of a set of classes, if they get this share of what those ahead leave. */
GPSQ_LOCAL double gpsq_decay(gpsq_job *job, const gpsq_traffic *traffic, gpsq_classes set, gpsq_classes ahead, double share) {
    double low = GPSQ_LEAST_DECAY, high = GPSQ_MOST_DECAY, slowest = HUGE_VAL, steps[GPSQ_MOST_CLASSES], felt[GPSQ_MOST_CLASSES];
    for (int j = 0; j < traffic->classes; j++) {
        felt[j] = GPSQ_HAS(set, j) ? 1 : GPSQ_HAS(ahead, j) * share;
        if (felt[j] > 0) slowest = fmin(slowest, gpsq_most_decay(traffic, j) / felt[j]);
    }
    for (int i = 0; i < GPSQ_DECAY_HALVINGS; i++) {
        const double middle = sqrt(low * high), rate = middle * slowest;
        double drift = traffic->discrete ? log1p(-rate * share) : -rate * share;
        for (int j = 0; j < traffic->classes; j++) steps[j] = gpsq_size_gain(traffic, j, felt[j] * rate);
        for (int s = 0; s < traffic->sources; s++) {
            if (!(traffic->source[s].classes & (set | ahead))) continue;
            const double gain = gpsq_source_gain(job, &traffic->source[s], traffic->discrete, steps);
            drift += traffic->discrete ? log1p(gain) : gain;
        }
        *(drift < 0 ? &low : &high) = middle;
    }
    return low * slowest;
}

/* One class's batches, with a zero after the last. Returns their number. */
GPSQ_LOCAL size_t gpsq_batches_of(gpsq_job *job, const gpsq_law *law, int j, double **found) {
    gpsq_law own = *law;
    double chance = 0, *masses;
    if (law->chances ? law->extent[0] > GPSQ_MOST_DEALT : !gpsq_marginal(job, law, 1u << j, &own)) return 0;
    if (!(*found = masses = gpsq_take_zeros(job, own.extent[0] + 1))) return 0;
    if (!law->chances) memcpy(masses, own.masses, own.extent[0] * sizeof(double));
    for (int i = 0; law->chances && i < law->width; i++) chance += law->classes[i] == j ? law->chances[i] : 0;
    for (int k = law->extent[0] - 1; law->chances && k >= 0; k--) {
        for (int i = law->extent[0] - 1 - k; i > 0; i--) masses[i] += chance * (masses[i - 1] - masses[i]);
        masses[0] = masses[0] * (1 - chance) + law->masses[k];
    }
    masses[0] = 0;
    return own.extent[0];
}

/* A class's largest sharp batch, and the largest of those that is likelier than the size before. */
GPSQ_LOCAL void gpsq_sharp_batches(gpsq_job *job, const gpsq_traffic *traffic, int j, double *largest, double *peak) {
    const size_t mark = job->used;
    *largest = 0, *peak = 1;
    for (const gpsq_source *source = traffic->source; source < traffic->source + traffic->sources; source++)
        for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; feed++)
            for (const gpsq_law *law = feed->law; law < feed->law + feed->laws; law++) {
                double *m = NULL;
                const size_t count = GPSQ_HAS(gpsq_classes_of(law), j) ? gpsq_batches_of(job, law, j, &m) : 0;
                for (size_t k = 1; k < count; k++) {
                    if (!(fabs(m[k - 1] - 2 * m[k] + m[k + 1]) > GPSQ_SHARP_STEP * m[k])) continue;
                    if (!(source->shares[feed->phase] * k * m[k] > GPSQ_SHARP_CUSTOMERS * traffic->rates[j])) continue;
                    *largest = fmax(*largest, k);
                    if (m[k] > m[k - 1]) *peak = fmax(*peak, k);
                }
                job->used = mark;
            }
}

/* The same in units of work, where the class has a law of sizes in slots. */
GPSQ_LOCAL void gpsq_sharp_work(gpsq_job *job, const gpsq_traffic *traffic, int j, double *largest, double *peak) {
    const double always = 1, mean = 1 / traffic->mu[j];
    const gpsq_law sizes = {1, {0}, {traffic->service[j].longest + 1}, traffic->service[j].slots, NULL};
    const gpsq_feed feed = {0, 1, &sizes, 0, 0};
    const gpsq_source source = {1, 1, NULL, &always, &feed, 1};
    gpsq_traffic units = *traffic;
    double size, size_peak;
    units.sources = 1, units.source = &source, units.rates[0] = mean;
    gpsq_sharp_batches(job, &units, 0, &size, &size_peak);
    gpsq_sharp_batches(job, traffic, j, largest, peak);
    *largest = *largest > 1 ? floor(*largest * fmax(size, mean)) : size;
    *peak = *peak > 1 ? floor(*peak * fmax(size_peak, mean)) : size_peak;
}
#endif
