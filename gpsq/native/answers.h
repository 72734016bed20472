/* The questions of an export, for any model: a checked problem in, and answers with a status out.

   gpsq_answer(model, problem, gpsq_ask_delay, 0, value, error) gives the mean delays.
   value and error have an entry for each class. They are NaN if the problem is refused, and the
   best that was found with GPSQ_TOLERANCE_MISSED and GPSQ_WORKSPACE_TOO_SMALL. */
#ifndef GPSQ_ANSWERS_H
#define GPSQ_ANSWERS_H
#include "gradient.h"
#include "model.h"
#include "nudge.h"
#include "problem.h"
#include "projection.h"

/* As in solvers/tolerances.py and solvers/tiers/solver.py. */
#define GPSQ_USUAL_SECONDS 20.0
#define GPSQ_MOST_SECONDS 120.0
#define GPSQ_WISHED_TAIL_ERROR 2e-10
#define GPSQ_QUICK_SECONDS 0.02
#define GPSQ_NEGLIGIBLE_CHANCE 1e-15
#define GPSQ_GRADIENT_RTOL 1e-3
#define GPSQ_CONSTANT_SIZES_RTOL 5e-3
#define GPSQ_LOSS_RTOL 1e-3
/* The means only give the gradient's errors their scale. */
#define GPSQ_SCALE_RTOL 0.1

/* One call, after its problem was checked and read. level is the question's own argument. */
typedef struct {
    gpsq_job *job;
    const gpsq_model *model;
    const gpsq_problem *problem;
    gpsq_traffic traffic;
    gpsq_schedule schedule;
    gpsq_classes all;
    double level;
} gpsq_call;

/* Fills value and error. Returns GPSQ_OK, GPSQ_TOLERANCE_MISSED, or why it refuses the level. */
typedef int (*gpsq_question)(gpsq_call *, double *value, double *error);

GPSQ_LOCAL void gpsq_fill(double *out, int count, double value) {
    for (int i = 0; i < count; i++) out[i] = value;
}

GPSQ_LOCAL int gpsq_refusal(int status, int count, double *value, double *error) {
    gpsq_fill(value, count, NAN), gpsq_fill(error, count, NAN);
    return status;
}

GPSQ_LOCAL int gpsq_read_schedule(int classes, const gpsq_problem *problem, gpsq_schedule *out) {
    memset(out, 0, sizeof *out);
    if (!problem->weights) return GPSQ_BAD_WEIGHTS;
    for (int j = 0; j < classes; j++) {
        const double weight = out->weights[j] = problem->weights[j];
        if ((out->tiers[j] = problem->tiers ? problem->tiers[j] : 1) < 1) return GPSQ_BAD_TIERS;
        if (!(weight >= 0 && weight < HUGE_VAL)) return GPSQ_BAD_WEIGHTS;
        for (int i = 0; i < j && weight == 0; i++)
            if (out->weights[i] == 0 && out->tiers[i] == out->tiers[j]) return GPSQ_BAD_WEIGHTS;
    }
    return GPSQ_OK;
}

GPSQ_LOCAL double gpsq_default_rtol(int classes) {
    static const double rtols[] = {1e-6, 1e-6, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2};
    return classes <= 6 ? rtols[classes] : 2e-2;
}

/* The problem's tolerance, or else the usual one. A tighter one gets a larger budget. */
GPSQ_LOCAL double gpsq_settle_rtol(gpsq_call *call, double usual) {
    const double rtol = call->problem->rtol > 0 ? call->problem->rtol : usual;
    call->job->budget = rtol < usual ? GPSQ_MOST_SECONDS : GPSQ_USUAL_SECONDS;
    return rtol;
}

/* An error is relative to its value, or to the floor if that is more. */
GPSQ_LOCAL int gpsq_verdict(const gpsq_call *call, const double *value, const double *error, double rtol, double floor) {
    for (int j = 0; j < call->traffic.classes; j++)
        if (call->traffic.rates[j] > 0 && !(error[j] <= rtol * fmax(value[j], floor))) return GPSQ_TOLERANCE_MISSED;
    return GPSQ_OK;
}

GPSQ_LOCAL int gpsq_any_constant_size(const gpsq_traffic *traffic) {
    for (int j = 0; traffic->service && j < traffic->classes; j++)
        for (int i = 0; traffic->rates[j] > 0 && i < traffic->service[j].terms; i++)
            if (traffic->service[j].term[i].constant > 0) return 1;
    return 0;
}

GPSQ_LOCAL int gpsq_has_sizes_and_limits(const gpsq_traffic *traffic) {
    for (int j = 0; traffic->service && j < traffic->classes; j++)
        if (traffic->buffer[j] > 0) return 1;
    return 0;
}

GPSQ_LOCAL int gpsq_ask_mean(gpsq_call *call, int measure, double *value, double *error) {
    const double least = gpsq_any_constant_size(&call->traffic) ? GPSQ_CONSTANT_SIZES_RTOL : 0;
    const double rtol = gpsq_settle_rtol(call, fmax(least, gpsq_default_rtol(call->traffic.classes)));
    gpsq_moments(call->job, &call->traffic, &call->schedule, call->all, measure, rtol, value, error);
    return gpsq_verdict(call, value, error, rtol, 0);
}

GPSQ_LOCAL int gpsq_ask_queue(gpsq_call *call, double *value, double *error) {
    return gpsq_ask_mean(call, GPSQ_MEAN_LENGTH, value, error);
}

GPSQ_LOCAL int gpsq_ask_loss(gpsq_call *call, double *value, double *error) {
    const double rtol = gpsq_settle_rtol(call, fmax(GPSQ_LOSS_RTOL, gpsq_default_rtol(call->traffic.classes)));
    gpsq_moments(call->job, &call->traffic, &call->schedule, call->all, GPSQ_LOSS, rtol, value, error);
    return gpsq_verdict(call, value, error, rtol, GPSQ_LEAST_LOSS);
}

GPSQ_LOCAL int gpsq_ask_delay(gpsq_call *call, double *value, double *error) {
    const int status = gpsq_ask_mean(call, GPSQ_MEAN_DELAY, value, error);
    for (int j = 0; j < call->traffic.classes; j++)
        if (!(call->traffic.rates[j] > 0)) value[j] = error[j] = NAN;
    return status;
}

/* The least time that the share level of the customers keep. rtol is of that time. */
GPSQ_LOCAL int gpsq_ask_percentile(gpsq_call *call, double *value, double *error) {
    const double rtol = gpsq_settle_rtol(call, call->traffic.classes < GPSQ_MOST_DELAY_AXES ? 1e-3 : 1e-2);
    if (!(call->level > 0 && call->level < 1)) return GPSQ_BAD_PROBABILITY;
    if (gpsq_any_constant_size(&call->traffic)) return GPSQ_NOT_PROJECTED;
    gpsq_delays(call->job, &call->traffic, &call->schedule, call->all, 1, &call->level, 1, rtol, value, error);
    return gpsq_verdict(call, value, error, rtol, 0);
}

/* P(length > level). rtol bounds the absolute error, which goes further down while that is quick. */
GPSQ_LOCAL int gpsq_ask_tail(gpsq_call *call, double *value, double *error) {
    const int classes = call->traffic.classes;
    const double needed = gpsq_settle_rtol(call, gpsq_default_rtol(classes));
    double last, *tails;
    if (isnan(call->level)) return GPSQ_NOT_FINITE;
    if (gpsq_holds_work(&call->traffic)) return GPSQ_NOT_PROJECTED;
    if (call->level < 0) {
        gpsq_fill(value, classes, 1), gpsq_fill(error, classes, 0);
        return GPSQ_OK;
    }
    last = fmin(floor(call->level), gpsq_longest(call->job, &call->traffic, &call->schedule, call->all, GPSQ_NEGLIGIBLE_CHANCE));
    gpsq_fill(error, classes, HUGE_VAL);
    if (!(tails = gpsq_take(call->job, classes * (last + 1)))) return GPSQ_TOLERANCE_MISSED;
    const size_t count = (size_t)last + 1;
    gpsq_tails(call->job, &call->traffic, &call->schedule, call->all, needed, fmin(needed, GPSQ_WISHED_TAIL_ERROR),
               GPSQ_QUICK_SECONDS, count, tails, error);
    for (int j = 0; j < classes; j++) {
        value[j] = tails[(j + 1) * count - 1];
        const int is_endless = value[j] == 1 && error[j] == 0;
        /* Further out, the tail is only known to be lower. */
        if (last < floor(call->level) && !isnan(value[j]) && !is_endless) error[j] += value[j], value[j] = 0;
    }
    return gpsq_verdict(call, value, error, needed, 1);
}

/* What a derivative is multiplied by to be compared with its mean. The weights follow the parameters. */
GPSQ_LOCAL double gpsq_unit_of_variable(const gpsq_call *call, int i) {
    const int k = i - call->model->parameters;
    double heaviest = 0;
    if (k < 0) return gpsq_gradient_unit(call->problem->params[i], 1);
    for (int j = 0; j < call->traffic.classes; j++)
        if (call->schedule.tiers[j] == call->schedule.tiers[k]) heaviest = fmax(heaviest, call->schedule.weights[j]);
    return gpsq_gradient_unit(call->schedule.weights[k], heaviest);
}

/* Of the mean lengths, or with a level of 1 of the mean delays. value and error are [class][parameters +
   classes]. A derivative that misses the tolerance is NaN, since C callers get no errors. One that does not
   exist, as in a whole number, is NaN too, and is no miss. */
GPSQ_LOCAL int gpsq_ask_gradient(gpsq_call *call, double *value, double *error) {
    const gpsq_model_at at = {call->model, call->problem->params};
    const gpsq_nudger nudger = gpsq_nudger_of(&at);
    const int classes = call->traffic.classes, count = nudger.parameters + classes, of_delay = call->level != 0;
    const double rtol = gpsq_settle_rtol(call, GPSQ_GRADIENT_RTOL);
    double mean[GPSQ_MOST_CLASSES], mean_error[GPSQ_MOST_CLASSES];
    int status = GPSQ_OK;
    gpsq_moments(call->job, &call->traffic, &call->schedule, call->all, of_delay ? GPSQ_MEAN_DELAY : GPSQ_MEAN_LENGTH,
                 GPSQ_SCALE_RTOL, mean, mean_error);
    gpsq_gradient(call->job, &call->traffic, &call->schedule, &nudger, of_delay, rtol, value, error);
    for (int j = 0; j < classes; j++)
        for (int i = 0; i < count && call->traffic.rates[j] > 0; i++) {
            const int entry = j * count + i;
            const int has_none = isinf(mean[j]) || (i < nudger.parameters && isnan(value[entry]) && !call->job->cramped);
            if (has_none || error[entry] * gpsq_unit_of_variable(call, i) <= rtol * mean[j]) continue;
            value[entry] = NAN, status = GPSQ_TOLERANCE_MISSED;
        }
    return status;
}

GPSQ_LOCAL int gpsq_begin_call(gpsq_call *call, gpsq_job *job, const gpsq_model *model, const gpsq_problem *problem, double level) {
    const int status = gpsq_read_schedule(model->classes, problem, &call->schedule);
    call->job = job, call->model = model, call->problem = problem, call->level = level;
    call->all = (1u << model->classes) - 1;
    if (status) return status;
    if (isnan(problem->rtol) || (model->parameters && !problem->params)) return GPSQ_NOT_FINITE;
    return problem->rtol < 0 ? GPSQ_TOLERANCE_MISSED : gpsq_read_traffic(job, model, problem->params, &call->traffic);
}

/* gpsq_answer, in a job that has the caller's own lanes or listener. */
GPSQ_LOCAL int gpsq_answer_in(gpsq_job *job, const gpsq_model *model, const gpsq_problem *problem,
                              gpsq_question question, double level, double *value, double *error) {
    gpsq_call call;
    int status = gpsq_begin_call(&call, job, model, problem, level);
    const int fell_short = status == GPSQ_TOLERANCE_MISSED || status == GPSQ_WORKSPACE_TOO_SMALL;
    gpsq_fill(value, model->classes, NAN), gpsq_fill(error, model->classes, fell_short ? HUGE_VAL : NAN);
    if (status) return status;
    if (gpsq_has_sizes_and_limits(&call.traffic)) return GPSQ_NOT_PROJECTED;
    status = question(&call, value, error);
    return status == GPSQ_TOLERANCE_MISSED && job->cramped ? GPSQ_WORKSPACE_TOO_SMALL : status;
}

/* The job has the same room at any alignment, so a size that served once serves again. */
GPSQ_LOCAL gpsq_job gpsq_job_for(const gpsq_problem *problem) {
    gpsq_job job = gpsq_new_job(problem->workspace, problem->bytes, GPSQ_USUAL_SECONDS);
    if (job.memory) job.bytes = problem->bytes > GPSQ_ALIGNMENT ? problem->bytes - GPSQ_ALIGNMENT : 0;
    job.lanes = gpsq_cpu_lanes();
    return job;
}

GPSQ_LOCAL int gpsq_answer(const gpsq_model *model, const gpsq_problem *problem, gpsq_question question, double level,
                           double *value, double *error) {
    gpsq_job job = gpsq_job_for(problem);
    return gpsq_answer_in(&job, model, problem, question, level, value, error);
}
#endif
