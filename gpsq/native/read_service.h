/* From the numbers that a model's service function gives to the laws of a traffic. */
#ifndef GPSQ_READ_SERVICE_H
#define GPSQ_READ_SERVICE_H
#include "tabulate.h"

/* As in runtime/service.py, which puts the refusals into words. */
#define GPSQ_MOST_STATED_STAGES 1000
#define GPSQ_SERVICE_ROUNDING 1e-12

GPSQ_LOCAL int gpsq_is_duration(double x) { return x >= 0 && x < HUGE_VAL; }

/* pairs holds a mean and a count for each kind of stage. Adds the term's share of the mean size. */
GPSQ_LOCAL int gpsq_read_stages(gpsq_job *job, const double *pairs, int kinds, gpsq_service_term *term, double *mean) {
    double stages = 0, *rate;
    for (int i = 0; i < kinds; i++) {
        const double time = pairs[2 * i], count = pairs[2 * i + 1];
        if (!gpsq_is_duration(time) || !(fabs(count - round(count)) <= GPSQ_SERVICE_ROUNDING * count)) return GPSQ_BAD_MU;
        stages += time > 0 ? round(count) : 0;
    }
    if (!gpsq_is_duration(term->constant) || stages > GPSQ_MOST_STATED_STAGES || !(stages + term->constant > 0)) return GPSQ_BAD_MU;
    if (!(term->rate = rate = gpsq_take(job, stages + 1))) return GPSQ_WORKSPACE_TOO_SMALL;
    *mean += term->chance * term->constant;
    for (int i = 0; i < kinds; i++) {
        const double time = pairs[2 * i], count = time > 0 ? round(pairs[2 * i + 1]) : 0;
        for (int k = 0; k < count; k++) rate[term->stages++] = 1 / time;
        *mean += term->chance * count * time;
    }
    return GPSQ_OK;
}

/* One class's mixture, without the terms that never occur. It moves *numbers on to the next class. */
GPSQ_LOCAL int gpsq_read_mixture(gpsq_job *job, const double **numbers, double slack, gpsq_service *out, double *mu) {
    const int stated = (int)*(*numbers)++;
    gpsq_service_term *terms = GPSQ_TAKE(job, gpsq_service_term, stated);
    double total = 0, mean = 0;
    if (!(out->term = terms)) return GPSQ_WORKSPACE_TOO_SMALL;
    for (int i = 0; i < stated; i++) {
        gpsq_service_term term = {(*numbers)[0], (*numbers)[1], 0, NULL};
        const int kinds = (int)(*numbers)[2];
        const double *pairs = *numbers + 3;
        int status;
        *numbers = pairs + 2 * kinds;
        if (!gpsq_is_duration(term.chance + GPSQ_SERVICE_ROUNDING)) return GPSQ_BAD_MU;
        if (term.chance <= 0) continue;
        if ((status = gpsq_read_stages(job, pairs, kinds, &term, &mean))) return status;
        total += term.chance, terms[out->terms++] = term;
    }
    if (!(fabs(total - 1) <= GPSQ_SERVICE_ROUNDING + slack)) return GPSQ_BAD_MU;
    for (int i = 0; i < out->terms; i++) terms[i].chance /= total;
    *mu = total / mean;
    return *mu > 0 && *mu < HUGE_VAL ? GPSQ_OK : GPSQ_BAD_MU;
}

/* The table of a pgf of slots. A packet needs at least one. */
GPSQ_LOCAL int gpsq_read_slots(gpsq_job *job, const gpsq_model_law *law, const double *params, double slack,
                               gpsq_service *out, double *mu) {
    double moments[3];
    gpsq_pgf pgf;
    gpsq_law table;
    int status;
    gpsq_open_pgf(&pgf, law, params, params, 1, moments);
    pgf.noise = slack + moments[0];
    if (!(moments[0] <= GPSQ_SERVICE_ROUNDING && pgf.rates[0] > 0 && pgf.rates[0] < HUGE_VAL)) return GPSQ_BAD_MU;
    if ((status = gpsq_tabulate(job, &pgf, law->classes, &table))) return status == GPSQ_WORKSPACE_TOO_SMALL ? status : GPSQ_BAD_MU;
    if (table.masses[0] > GPSQ_SERVICE_ROUNDING + slack) return GPSQ_BAD_MU;
    ((double *)table.masses)[0] = 0;
    out->longest = table.extent[0] - 1, out->slots = table.masses;
    *mu = fmin(1 / pgf.rates[0], 1);
    return GPSQ_OK;
}

GPSQ_LOCAL int gpsq_has_service(const gpsq_model *model) { return model->service || model->slots; }

/* Sets the service and mu of a model that has laws of service. */
GPSQ_LOCAL int gpsq_read_service(gpsq_job *job, const gpsq_model *model, const double *params, double slack, gpsq_traffic *out) {
    gpsq_service *laws = GPSQ_TAKE(job, gpsq_service, model->classes);
    double *numbers = gpsq_take(job, model->service_numbers + 1);
    const double *next;
    int status = GPSQ_OK;
    if (!laws || !numbers) return GPSQ_WORKSPACE_TOO_SMALL;
    memset(laws, 0, (size_t)model->classes * sizeof *laws);
    out->service = laws, next = numbers + 1;
    if (model->service) model->service(params, numbers);
    for (int j = 0; j < model->classes && !status; j++)
        status = model->service ? gpsq_read_mixture(job, &next, slack, &laws[j], &out->mu[j])
                                : gpsq_read_slots(job, &model->slots[j], params, slack, &laws[j], &out->mu[j]);
    return status;
}
#endif
