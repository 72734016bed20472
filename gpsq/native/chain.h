/* The projected chain: what a slot, or an instant, does to the tensor of coefficients.

   The tensor is [shared phase][phase of axis 0][function of axis 0][phase of axis 1]..., where an
   axis holds the phases of the sources that feed it alone. Operators are changes: a generator, or
   a slot's matrix less the identity. A slot serves first, and then brings its arrivals. */
#ifndef GPSQ_CHAIN_H
#define GPSQ_CHAIN_H
#include "packet.h"

/* A source that feeds several axes. Its phase is between others' in the tensor's first index. */
typedef struct gpsq_shared {
    const gpsq_source *source;
    size_t phases_before;
    gpsq_matrix moves;
    gpsq_action *actions; /* of all its laws, feed by feed */
    const struct gpsq_shared *next;
} gpsq_shared;

/* One axis in the tensor. Matrices without entries do nothing. */
typedef struct {
    size_t phases, after;
    gpsq_matrix service;  /* on its functions, in proportion to its weight */
    gpsq_matrix arrivals; /* on its phases and functions together */
} gpsq_place;

/* The chain that one customer sees has that customer's axis tagged. It counts those ahead, and so
   has no arrivals and no phases of its own, and is always busy. */
typedef struct {
    gpsq_job *job;
    gpsq_bases bases;
    int axes, discrete, tagged;
    int backwards; /* every matrix acts transposed */
    gpsq_classes arriving;
    size_t size;
    gpsq_place *place;
    const gpsq_shared *shared;
    double *mass;       /* the weights that give the probability */
    double *per_weight; /* the share of the server that a unit of weight gets */
    double pace;        /* about the largest rate at which anything happens */
    double *scratch[6];
} gpsq_chain;

GPSQ_OPTIONAL void gpsq_on_axis(const gpsq_chain *chain, double *out, const double *base, const gpsq_matrix *matrix,
                                const double *x, size_t size, size_t after) {
    const double *ways[2] = {matrix->entries, matrix->transposed};
    gpsq_along(chain->job, out, base, ways[chain->backwards], ways[!chain->backwards], x, size / (matrix->size * after),
               matrix->size, after);
}

/* Adds a block to a matrix that is made of blocks of its size. */
GPSQ_LOCAL void gpsq_add_block(double *matrix, size_t blocks, size_t row, size_t column, const double *block, size_t n,
                               double times) {
    for (size_t i = 0; times != 0 && i < n; i++) {
        double *line = matrix + ((row * n + i) * blocks + column) * n;
        if (!block) line[i] += times;
        for (size_t j = 0; block && j < n; j++) line[j] += times * block[i * n + j];
    }
}

/* The change by one feed on its source's own axis. In a slot, a mark comes on top of what its phase brings. */
GPSQ_LOCAL int gpsq_feed_at_home(const gpsq_chain *chain, double *out, const gpsq_source *source, const gpsq_feed *feed, int home) {
    gpsq_job *job = chain->job;
    const size_t n = chain->bases.axis[home].size, mark = job->used;
    if (!gpsq_feed_change(job, &chain->bases, out, feed, home, chain->arriving)) return 0;
    for (const gpsq_feed *own = source->feed; chain->discrete && feed->jumps && !own->jumps; own++) {
        if (own->phase != feed->phase) continue;
        double *first = gpsq_take(job, (double)n * n), *alone = gpsq_scaled_copy(job, out, n * n, 1);
        if (!first || !alone || !gpsq_feed_change(job, &chain->bases, first, own, home, chain->arriving)) return 0;
        gpsq_multiply(job, out, out, alone, first, n, n, n);
    }
    job->used = mark;
    return 1;
}

/* The change by all sources whose phases are at home, on those phases and on that axis' functions.
   The shared phases have no functions, and so only move. */
GPSQ_LOCAL double *gpsq_change_at_home(const gpsq_chain *chain, int home, size_t phases) {
    gpsq_job *job = chain->job;
    const gpsq_tier *tier = chain->bases.tier;
    const size_t n = home < chain->axes ? chain->bases.axis[home].size : 1, size = phases * n;
    double *total = gpsq_take_zeros(job, (double)size * size), *change, *fed;
    const size_t mark = job->used;
    size_t after = phases;
    int first = 1;
    if (!total || !(change = gpsq_take(job, (double)size * size)) || !(fed = gpsq_take(job, (double)n * n))) return NULL;
    for (int s = 0; s < tier->traffic->sources; s++) {
        const gpsq_source *source = &tier->traffic->source[s];
        const size_t own = source->phases;
        if (gpsq_home_of(tier, source) != home) continue;
        after /= own;
        memset(change, 0, size * size * sizeof(double));
        /* The moves of the phase come first, and then each feed. */
        for (int f = -1; f < (home < chain->axes ? source->feeds : 0); f++) {
            if (f >= 0 && !gpsq_feed_at_home(chain, fed, source, &source->feed[f], home)) return NULL;
            for (size_t from = 0; from < phases; from++) {
                const size_t phase = from / after % own;
                for (size_t to = 0; to < own && (f < 0 || phase == (size_t)source->feed[f].phase); to++) {
                    const double move = source->generator[phase * own + to];
                    gpsq_add_block(change, phases, from - phase * after + to * after, from, f < 0 ? NULL : fed, n,
                                   f < 0 ? move : gpsq_lands_in(source, &source->feed[f], (int)to, chain->discrete));
                }
            }
        }
        if (!gpsq_compose(job, total, change, size, chain->discrete && !first)) return NULL;
        first = 0;
    }
    job->used = mark;
    return total;
}

GPSQ_LOCAL double gpsq_largest_diagonal(const double *matrix, size_t n) {
    double largest = 0;
    for (size_t i = 0; i < n; i++) largest = fmax(largest, fabs(matrix[i * n + i]));
    return largest;
}

GPSQ_LOCAL int gpsq_add_shared(gpsq_chain *chain, const gpsq_source *source, size_t phases_before) {
    gpsq_job *job = chain->job;
    const size_t n = source->phases;
    gpsq_shared *shared = GPSQ_TAKE(job, gpsq_shared, 1);
    double *moves = gpsq_take(job, (double)n * n), fastest = 0;
    int laws = 0;
    for (int f = 0; f < source->feeds; f++) laws += source->feed[f].laws;
    if (!shared || !moves || !(shared->actions = GPSQ_TAKE(job, gpsq_action, laws))) return 0;
    gpsq_transpose(moves, source->generator, n, n);
    shared->source = source, shared->phases_before = phases_before, shared->next = chain->shared;
    chain->shared = shared;
    laws = 0;
    for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; feed++) {
        double rate = 0;
        for (int i = 0; i < feed->laws; i++, laws++) {
            if (!gpsq_action_of(job, &chain->bases, &shared->actions[laws], &feed->law[i], chain->arriving)) return 0;
            rate += shared->actions[laws].rate;
        }
        fastest = fmax(fastest, rate);
    }
    chain->pace += fastest + gpsq_largest_diagonal(moves, n);
    return gpsq_matrix_of(job, &shared->moves, moves, n);
}

/* Makes room for another axis at the end of a tensor of count entries, from the last one back. */
GPSQ_LOCAL void gpsq_extend_weights(gpsq_chain *chain, int a, size_t count) {
    const gpsq_axis *axis = &chain->bases.axis[a];
    const size_t n = axis->size, phases = chain->place[a].phases;
    /* A busy class above leaves nothing, as an infinite weight would. */
    const double weight = a < chain->bases.tier->first_own ? HUGE_VAL : chain->bases.tier->queue[a].weight;
    for (size_t i = count; i-- > 0;) {
        const double mass = chain->mass[i], busy = chain->per_weight[i];
        for (size_t start = i * phases * n; start < (i + 1) * phases * n; start += n) {
            for (size_t k = 0; k < n; k++) chain->mass[start + k] = mass * axis->mass[k];
            for (size_t k = 0; k < n; k++) chain->per_weight[start + k] = busy + weight;
            if (a != chain->tagged) chain->per_weight[start] = busy;
        }
    }
}

GPSQ_LOCAL int gpsq_place_axis(gpsq_chain *chain, int a) {
    gpsq_job *job = chain->job;
    const gpsq_queue *queue = &chain->bases.tier->queue[a];
    const size_t n = chain->bases.axis[a].size;
    gpsq_place *place = &chain->place[a];
    double *service = gpsq_scaled_copy(job, chain->bases.axis[a].advance, n * n, queue->mu * queue->weight);
    if (service && a != chain->tagged) service[0] = 0; /* an empty queue stays empty */
    if (!gpsq_matrix_of(job, &place->service, service, n)) return 0;
    if (a == chain->tagged) return 1;
    for (int s = 0; s < chain->bases.tier->traffic->sources; s++) {
        if (gpsq_home_of(chain->bases.tier, &chain->bases.tier->traffic->source[s]) != a) continue;
        if (!gpsq_matrix_of(job, &place->arrivals, gpsq_change_at_home(chain, a, place->phases), place->phases * n)) return 0;
        chain->pace += gpsq_largest_diagonal(place->arrivals.entries, place->arrivals.size);
        break;
    }
    return 1;
}

GPSQ_LOCAL int gpsq_build_chain(gpsq_job *job, gpsq_chain *chain, const gpsq_tier *tier, const gpsq_axis *axis, int tagged) {
    const gpsq_traffic *traffic = tier->traffic;
    size_t count = 1;
    memset(chain, 0, sizeof *chain);
    chain->job = job, chain->bases.tier = tier, chain->bases.axis = axis;
    chain->axes = tier->axes, chain->discrete = traffic->discrete, chain->tagged = tagged;
    chain->arriving = tier->felt & ~(tagged == GPSQ_NOWHERE ? 0 : tier->queue[tagged].classes);
    if (!(chain->place = GPSQ_TAKE(job, gpsq_place, tier->axes))) return 0;
    memset(chain->place, 0, tier->axes * sizeof *chain->place);
    for (int j = 0; j < traffic->classes; j++) {
        const int a = tier->axis_of[j];
        if (!GPSQ_HAS(chain->arriving, j)) continue;
        if (!(chain->bases.customer[j] = gpsq_packet_change(job, tier, &axis[a], j))) return 0;
    }
    for (int a = tier->axes - 1; a >= 0; a--) {
        chain->place[a].phases = a == tagged ? 1 : tier->queue[a].phases;
        chain->place[a].after = count;
        count *= chain->place[a].phases * axis[a].size;
        chain->pace = fmax(chain->pace, tier->queue[a].mu * (tier->queue[a].finest ? -axis[a].advance[0] : 1));
    }
    chain->size = count * tier->shared_phases;
    count = 1;
    for (const gpsq_source *source = traffic->source; source < traffic->source + traffic->sources; source++) {
        if (gpsq_home_of(tier, source) != tier->axes) continue;
        if (!gpsq_add_shared(chain, source, count)) return 0;
        count *= source->phases;
    }
    if (!(chain->mass = gpsq_take(job, chain->size)) || !(chain->per_weight = gpsq_take(job, chain->size))) return 0;
    for (size_t i = 0; i < count; i++) chain->mass[i] = 1, chain->per_weight[i] = tier->ballast;
    for (int a = 0; a < tier->axes; a++) {
        if (!gpsq_place_axis(chain, a)) return 0;
        gpsq_extend_weights(chain, a, count);
        count *= chain->place[a].phases * axis[a].size;
    }
    for (size_t i = 0; i < count; i++) chain->per_weight[i] = chain->per_weight[i] > 0 ? 1 / chain->per_weight[i] : 0;
    job->spent += 3e-9 * count;
    for (int i = 0; i < (chain->shared ? 6 : 2); i++)
        if (!(chain->scratch[i] = gpsq_take(job, chain->size))) return 0;
    return 1;
}
#endif
