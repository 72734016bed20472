/* From a model and one set of its parameters to a traffic, or to the status that says why not. */
#ifndef GPSQ_MODEL_H
#define GPSQ_MODEL_H
#include "phases.h"
#include "read_service.h"
#include "tabulate.h"

/* As in batches/laws.py and runtime/refined.py, which give their reasons. */
#define GPSQ_USUAL_LAW_ROUNDING 0x1p-47
#define GPSQ_MOST_LAW_ROUNDING 2e-13
#define GPSQ_LAW_ADDS_UP 1e-12
#define GPSQ_LEAST_IDLE_SHARE 1e-14
#define GPSQ_DOUBT_GROWTH 4.0
#define GPSQ_HOPELESS_DOUBT 0.01
/* As in runtime/buffers.py. */
#define GPSQ_LARGEST_BUFFER 1e5

/* A move along the model's derivatives, by steps from these parameters. any_sign is as in gpsq_nudge. */
typedef struct {
    const double *from, *steps;
    int any_sign;
} gpsq_move;

/* One set while it is read. slack is the rounding of its parameters. A move, if any, ends at params. */
typedef struct {
    gpsq_job *job;
    const gpsq_model *model;
    const double *params;
    const gpsq_move *move;
    double slack, law_rounding, chain_rounding;
    gpsq_traffic *traffic;
    gpsq_source *sources; /* those of the traffic */
    int modulated;        /* so many of them have phases, and come first */
    double periods;       /* the product of the sources' periods */
    int periods_clash;
} gpsq_reading;

/* The laws of one phase, and the mean arrivals that their formulas give. */
typedef struct {
    int laws;
    gpsq_law *law;
    double rates[GPSQ_MOST_CLASSES];
} gpsq_phase_laws;

/* The marks of a source, each with what it brings. */
typedef struct {
    int count;
    const gpsq_model_law *stated;
    gpsq_phase_laws *brought;
} gpsq_marks;

/* Constants after their rounding, which must leave enough digits. */
GPSQ_LOCAL int gpsq_doubles_suffice(const double *constants, int count) {
    for (int i = 1; i <= count; i++)
        if (!isfinite(constants[i])) return 0;
    return constants[0] <= GPSQ_MOST_LAW_ROUNDING;
}

GPSQ_LOCAL double gpsq_unusual_rounding(double rounding) { return gpsq_worse(rounding - GPSQ_USUAL_LAW_ROUNDING, 0); }

/* What the source's own function gives, or would if it had one. */
GPSQ_LOCAL void gpsq_source_constants(const gpsq_model_source *source, const double *own, int discrete, double *out) {
    double complex at_one[3];
    if (source->constants) {
        source->constants(own, out);
        return;
    }
    source->law->pair(own, 0, 0, at_one);
    out[0] = 0, out[1] = discrete + creal(at_one[0]), out[2] = discrete;
}

/* Adds one law to the phase, or one for each class of a pair that factors. */
GPSQ_LOCAL int gpsq_read_law(gpsq_reading *reading, const gpsq_model_law *law, const double *own, gpsq_nudge nudge,
                             gpsq_phase_laws *phase) {
    double moments[1 + 2 * GPSQ_MOST_CLASSES];
    gpsq_pgf pgf;
    int status = GPSQ_OK;
    gpsq_open_pgf(&pgf, law, reading->params, own, reading->traffic->discrete && !law->jumps, moments);
    if (!gpsq_doubles_suffice(moments, 2 * law->width)) return GPSQ_TOLERANCE_MISSED;
    gpsq_nudge_pgf(&pgf, nudge);
    pgf.noise = reading->slack + gpsq_unusual_rounding(moments[0]);
    reading->law_rounding = gpsq_worse(reading->law_rounding, gpsq_unusual_rounding(moments[0]));
    for (int i = 0; i < law->width; i++) {
        if (!(pgf.rates[i] >= 0)) return GPSQ_NEGATIVE;
        phase->rates[law->classes[i]] += pgf.rates[i];
    }
    if (law->increment || law->rate_at || !gpsq_pair_factors(&pgf))
        return gpsq_tabulate(reading->job, &pgf, law->classes, &phase->law[phase->laws++]);
    for (int i = 0; i < law->width && !status; i++) {
        const gpsq_pgf marginal = gpsq_count_of(&pgf, 1u << i);
        if (pgf.rates[i]) status = gpsq_tabulate(reading->job, &marginal, &law->classes[i], &phase->law[phase->laws++]);
    }
    return status;
}

/* Laws without phases are independent sources themselves. */
GPSQ_LOCAL int gpsq_add_plain_sources(gpsq_reading *reading, const gpsq_phase_laws *phase) {
    static const double stays = 0, always = 1;
    gpsq_feed *feeds = GPSQ_TAKE(reading->job, gpsq_feed, phase->laws);
    if (!feeds) return GPSQ_WORKSPACE_TOO_SMALL;
    for (int i = 0; i < phase->laws; i++) {
        const gpsq_feed feed = {0, 1, &phase->law[i], 0, 0};
        const gpsq_source source = {1, 1, &stays, &always, &feeds[i], gpsq_classes_of(feed.law)};
        feeds[i] = feed;
        reading->sources[reading->traffic->sources++] = source;
    }
    return GPSQ_OK;
}

/* Whether no change brings batches more often than it happens. */
GPSQ_LOCAL int gpsq_marks_fit(const gpsq_reading *reading, const gpsq_marks *marks, const double *matrix, int phases) {
    double batches = 0, customers = 0;
    for (int k = 0; k < marks->count; k++) {
        const gpsq_model_law *mark = &marks->stated[k];
        const double entry = fmax(matrix[mark->phase * phases + mark->to], 0);
        if (k && (mark->phase != mark[-1].phase || mark->to != mark[-1].to)) batches = customers = 0;
        batches += gpsq_mass_of_law(marks->brought[k].law);
        for (int i = 0; i < mark->width; i++) customers += marks->brought[k].rates[mark->classes[i]];
        if (!(batches - entry <= (GPSQ_LAW_ADDS_UP + reading->slack) * (customers + reading->traffic->discrete))) return 0;
    }
    return 1;
}

/* Adds the marks between recurrent phases to the source's feeds. */
GPSQ_LOCAL void gpsq_keep_marks(gpsq_traffic *traffic, gpsq_source *source, gpsq_feed *feeds, const gpsq_marks *marks, const int *kept) {
    for (int k = 0; k < marks->count; k++) {
        gpsq_feed feed = {-1, 1, marks->brought[k].law, 1, -1};
        for (int i = 0; i < source->phases; i++) {
            if (kept[i] == marks->stated[k].phase) feed.phase = i;
            if (kept[i] == marks->stated[k].to) feed.to = i;
        }
        if (feed.phase < 0 || feed.to < 0) continue;
        for (int j = 0; j < traffic->classes; j++) traffic->rates[j] += source->shares[feed.phase] * marks->brought[k].rates[j];
        source->classes |= gpsq_classes_of(feed.law);
        feeds[source->feeds++] = feed;
    }
}

/* Adds what the recurrent phases of a valid chain bring to the traffic. */
GPSQ_LOCAL int gpsq_add_chain(gpsq_reading *reading, const double *matrix, int phases, const gpsq_phase_laws *brought,
                              const gpsq_marks *marks) {
    gpsq_job *job = reading->job;
    gpsq_traffic *traffic = reading->traffic;
    int *kept = GPSQ_TAKE(job, int, phases);
    double *generator = gpsq_take(job, phases * phases), *shares = gpsq_take(job, phases);
    gpsq_feed *feeds = GPSQ_TAKE(job, gpsq_feed, phases + marks->count);
    gpsq_source source = {0, 0, generator, shares, feeds, 0}, *place = reading->sources + reading->modulated;
    if (!kept || !generator || !shares || !feeds) return GPSQ_WORKSPACE_TOO_SMALL;
    if (!(source.phases = gpsq_recurrent_part(job, matrix, phases, kept, generator))) return GPSQ_NEGATIVE;
    if (!gpsq_phase_shares(job, generator, source.phases, shares)) return GPSQ_WORKSPACE_TOO_SMALL;
    for (int i = 0; i < source.phases; i++) {
        const gpsq_phase_laws *phase = &brought[kept[i]];
        const gpsq_feed feed = {i, phase->laws, phase->law, 0, 0};
        for (int j = 0; j < traffic->classes; j++) traffic->rates[j] += shares[i] * phase->rates[j];
        for (int k = 0; k < phase->laws; k++) source.classes |= gpsq_classes_of(&phase->law[k]);
        if (phase->laws) feeds[source.feeds++] = feed;
    }
    gpsq_keep_marks(traffic, &source, feeds, marks, kept);
    if (source.phases == 1 && !gpsq_is_marked(&source)) return gpsq_add_plain_sources(reading, &brought[kept[0]]);
    if (!source.feeds) return GPSQ_OK;
    if (traffic->discrete) {
        const int period = gpsq_period(job, generator, source.phases);
        if (!period) return GPSQ_WORKSPACE_TOO_SMALL;
        reading->periods_clash |= gpsq_common_divisor(period, (int)fmod(reading->periods, period)) > 1;
        reading->periods *= period;
    }
    memmove(place + 1, place, (size_t)(traffic->sources++ - reading->modulated++) * sizeof *place);
    *place = source;
    return GPSQ_OK;
}

/* A pair may become two laws. */
GPSQ_LOCAL int gpsq_most_laws(const gpsq_model_source *source) { return source->constants ? source->laws : 2; }

/* The move in the source's own parameters, with no law's slope as yet. Picking is linear. */
GPSQ_LOCAL gpsq_nudge gpsq_nudge_of(const gpsq_reading *reading, const gpsq_model_source *source) {
    gpsq_nudge nudge = {NULL, NULL, 0, 0};
    if (!reading->move) return nudge;
    nudge.steps = gpsq_own_params(reading->job, source, reading->move->steps);
    nudge.count = source->pick ? source->picks : reading->model->parameters;
    nudge.any_sign = reading->move->any_sign;
    return nudge;
}

GPSQ_LOCAL gpsq_marks gpsq_marks_of(const gpsq_model_source *source) {
    gpsq_marks marks = {0, NULL, NULL};
    for (int i = source->laws; i-- > 0 && source->law[i].jumps; marks.count++) marks.stated = &source->law[i];
    return marks;
}

GPSQ_LOCAL int gpsq_read_source(gpsq_reading *reading, const gpsq_model_source *source) {
    gpsq_job *job = reading->job;
    const int phases = source->phases, discrete = reading->traffic->discrete;
    const double *own = gpsq_own_params(job, source, reading->move ? reading->move->from : reading->params), *totals, *matrix;
    const gpsq_source_slopes *slopes = reading->move ? &reading->model->slopes[source - reading->model->source] : NULL;
    gpsq_nudge nudge = gpsq_nudge_of(reading, source);
    double *constants = gpsq_take(job, 1 + phases + phases * phases);
    gpsq_marks marks = gpsq_marks_of(source);
    gpsq_phase_laws *brought = GPSQ_TAKE(job, gpsq_phase_laws, phases + marks.count);
    const int unmarked = source->laws - marks.count;
    gpsq_law *laws = GPSQ_TAKE(job, gpsq_law, gpsq_most_laws(source));
    if (!own || !constants || !brought || !laws || (slopes && !nudge.steps)) return GPSQ_WORKSPACE_TOO_SMALL;
    gpsq_source_constants(source, own, discrete, constants);
    for (int i = 0; i < nudge.count; i++)
        if (nudge.steps[i]) slopes->constants(own, i, nudge.steps[i], constants + 1);
    totals = constants + 1, matrix = totals + phases;
    if (!gpsq_doubles_suffice(constants, phases + phases * phases)) return GPSQ_TOLERANCE_MISSED;
    if (!gpsq_are_transitions(matrix, phases, discrete, reading->slack)) return GPSQ_NEGATIVE;
    reading->chain_rounding += gpsq_unusual_rounding(constants[0]);
    memset(brought, 0, (size_t)(phases + marks.count) * sizeof *brought);
    for (int phase = 0, next = 0; phase < phases; laws += brought[phase++].laws) {
        double scale = discrete;
        brought[phase].law = laws;
        for (; next < unmarked && source->law[next].phase == phase; next++) {
            int status;
            if (slopes) nudge.slope = slopes->law[next];
            if ((status = gpsq_read_law(reading, &source->law[next], own, nudge, &brought[phase]))) return status;
        }
        for (int j = 0; !discrete && j < reading->traffic->classes; j++) scale += brought[phase].rates[j];
        if (fabs(totals[phase] - discrete) > (GPSQ_LAW_ADDS_UP + reading->slack) * scale) return GPSQ_NOT_NORMALISED;
    }
    marks.brought = brought + phases;
    for (int k = 0; k < marks.count; k++) {
        int status;
        marks.brought[k].law = laws + k;
        if (slopes) nudge.slope = slopes->law[unmarked + k];
        if ((status = gpsq_read_law(reading, &marks.stated[k], own, nudge, &marks.brought[k]))) return status;
    }
    if (!nudge.any_sign && !gpsq_marks_fit(reading, &marks, matrix, phases)) return GPSQ_NEGATIVE;
    return gpsq_add_chain(reading, matrix, phases, brought, &marks);
}

/* From the formulas' rounding, and from how far the tables miss the formulas' rates. */
GPSQ_LOCAL double gpsq_doubt_of_traffic(const gpsq_traffic *traffic, double rounding, double idle) {
    double rates[GPSQ_MOST_CLASSES] = {0}, missed = 0;
    for (const gpsq_source *source = traffic->source; source < traffic->source + traffic->sources; source++)
        for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; feed++)
            for (int i = 0; i < feed->laws; i++) gpsq_add_table_rates(rates, &feed->law[i], source->shares[feed->phase]);
    for (int j = 0; j < traffic->classes; j++)
        missed = gpsq_worse(missed, fabs(rates[j] - traffic->rates[j]) / (traffic->rates[j] > 0 ? traffic->rates[j] : 1));
    rounding += missed;
    return rounding < GPSQ_HOPELESS_DOUBT * idle ? GPSQ_DOUBT_GROWTH * rounding / idle : HUGE_VAL;
}

GPSQ_LOCAL int gpsq_parameter_is_buffer(const gpsq_model *model, int i) {
    for (int j = 0; model->has_buffers && j < model->classes; j++)
        if (model->buffer_at[j] == i) return 1;
    return 0;
}

/* Returns how many classes have a limit, or -1 if a buffer is neither infinite nor a number of places. */
GPSQ_LOCAL int gpsq_read_buffers(const gpsq_model *model, const double *params, gpsq_traffic *out) {
    int limited = 0;
    out->any_load = model->has_buffers;
    for (int j = 0; model->has_buffers && j < model->classes; j++) {
        const double places = model->buffer_at[j] < 0 ? model->fixed_buffer[j] : params[model->buffer_at[j]];
        if (places == HUGE_VAL) continue;
        if (!(places >= 1 && places <= GPSQ_LARGEST_BUFFER && places == floor(places))) return -1;
        out->buffer[j] = places, limited++;
    }
    return limited;
}

/* gpsq_read_traffic, for parameters that were rounded by slack more than doubles are, or that a move ends at. */
GPSQ_LOCAL int gpsq_read_set(gpsq_job *job, const gpsq_model *model, const double *params, const gpsq_move *move,
                             double slack, gpsq_traffic *out) {
    gpsq_reading reading = {job, model, params, move, slack, 0, 0, out, NULL, 0, 1, 0};
    const int was_cramped = job->cramped;
    int most_sources = 0, limited;
    double idle;
    memset(out, 0, sizeof *out);
    out->classes = model->classes, out->discrete = model->discrete;
    for (int i = 0; i < model->parameters; i++)
        if (!isfinite(params[i]) && !gpsq_parameter_is_buffer(model, i)) return GPSQ_NOT_FINITE;
    if ((limited = gpsq_read_buffers(model, params, out)) < 0) return GPSQ_BAD_BUFFER;
    if (gpsq_has_service(model)) {
        const int status = gpsq_read_service(job, model, params, slack, out);
        if (status) return status;
    }
    for (int j = 0; j < model->classes && !out->service; j++) {
        out->mu[j] = model->mu_at[j] < 0 ? model->fixed_mu[j] : params[model->mu_at[j]];
        if (!(out->mu[j] > 0) || (model->discrete && out->mu[j] > 1)) return GPSQ_BAD_MU;
    }
    for (int i = 0; i < model->sources; i++) most_sources += gpsq_most_laws(&model->source[i]);
    if (!(out->source = reading.sources = GPSQ_TAKE(job, gpsq_source, most_sources))) return GPSQ_WORKSPACE_TOO_SMALL;
    for (int i = 0; i < model->sources; i++) {
        const int status = gpsq_read_source(&reading, &model->source[i]);
        if (status) return job->cramped && !was_cramped ? GPSQ_WORKSPACE_TOO_SMALL : status;
    }
    idle = 1 - gpsq_load_of(out, ~0u);
    if (isnan(idle)) return GPSQ_TOLERANCE_MISSED;
    if (idle <= GPSQ_LEAST_IDLE_SHARE && !model->has_buffers) return GPSQ_UNSTABLE;
    /* A limit bounds how far a queue can magnify the rounding. */
    if (limited || idle <= GPSQ_LEAST_IDLE_SHARE) idle = fmin(fmax(fabs(idle), 1 / GPSQ_LARGEST_BUFFER), 1);
    /* Together, such sources would have several closed sets of phases. */
    if (reading.periods_clash) return GPSQ_NEGATIVE;
    out->doubt = gpsq_doubt_of_traffic(out, reading.law_rounding + reading.chain_rounding, idle);
    return GPSQ_OK;
}

GPSQ_LOCAL int gpsq_read_rounded_traffic(gpsq_job *job, const gpsq_model *model, const double *params, double slack,
                                         gpsq_traffic *out) {
    return gpsq_read_set(job, model, params, NULL, slack, out);
}

/* Checks the set, and leaves its tables in the job's memory. Beside the statuses of status.h it
   gives GPSQ_TOLERANCE_MISSED if a formula needs more digits than doubles have, and
   GPSQ_WORKSPACE_TOO_SMALL if a table has no room or no end. An unstable set still gets its rates. */
GPSQ_OPTIONAL int gpsq_read_traffic(gpsq_job *job, const gpsq_model *model, const double *params, gpsq_traffic *out) {
    return gpsq_read_rounded_traffic(job, model, params, 0, out);
}
#endif
