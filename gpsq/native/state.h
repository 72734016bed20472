/* ---- The variables of the program ---- */
#define GPSQ_PARAMETERS {{ kernel.inputs }}
#define GPSQ_ORDER {{ kernel.info.order }}

typedef struct {
    vec p[GPSQ_PARAMETERS + 1];
    vec total, spread, lowest, margin, lam[2], mu[2], rho[2], mean[2], moments[{{ kernel.moments }}];
    vec h, step, noise, bursty, v[GPSQ_ORDER + 1];
    vec ends[2][GPSQ_ORDER + 1], floor[2], rate[2], width, slack;
    vec top[6][GPSQ_ORDER + 2], bottom[6][GPSQ_ORDER + 2];
    vec beta, value[2], error[2];
    vec w[{{ kernel.workspace.size }}];
    int moving, groups;
} State;

/* A block is an array of states, whose first says how many are in use. Straight-line code is
   slow to fetch, so each piece runs on the whole block before the next is fetched. */
#define GPSQ_BLOCK 8
#define GPSQ_GROUPS (GPSQ_BLOCK / GPSQ_LANES)
#define GPSQ_AT(s, member, k) GPSQ_LANE((s)[(k) / GPSQ_LANES].member, (k) % GPSQ_LANES)
#define GPSQ_EACH(s, call) for (int g = 0; g < (s)->groups; g++) call((s) + g)

/* GPSQ_TUNED(f) defines f(s), which runs f_body on a block with the best instructions of this CPU. */
{% if vectors %}
#if GPSQ_LANES > 1 && defined(__x86_64__) && !defined(__AVX2__)
static int gpsq_avx2;
static int gpsq_use_avx2(int wanted) {
    return gpsq_avx2 = wanted && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#define GPSQ_TUNED(f) \
    static __attribute__((noinline, target("avx2,fma"))) void f##_avx2(State *s) { f##_body(s); } \
    static __attribute__((noinline)) void f##_baseline(State *s) { f##_body(s); } \
    static inline void f(State *s) { GPSQ_EACH(s, (gpsq_avx2 ? f##_avx2 : f##_baseline)); }
#else
static int gpsq_use_avx2(int wanted) {
    (void)wanted;
#if GPSQ_LANES > 1 && defined(__AVX2__)
    return 1;
#else
    return 0;
#endif
}
{% endif %}
#ifdef __GNUC__
#define GPSQ_APART static __attribute__((noinline))
#else
#define GPSQ_APART static
#endif
#define GPSQ_TUNED(f) \
    GPSQ_APART void f##_once(State *s) { f##_body(s); } \
    static inline void f(State *s) { GPSQ_EACH(s, f##_once); }
{% if vectors %}
#endif
{% endif %}

{% for stage in kernel.stages %}
{% for chunk in stage.chunks %}
GPSQ_INLINE void {{ chunk }}_body(State *s); GPSQ_TUNED({{ chunk }})
{% endfor %}
static void run_{{ stage.name }}(State *s) {
    {{ stage.chunks | join("(s); ") | wordwrap(90, wrapstring="\n    ") }}(s);
}
{% endfor %}

/* Parameter i of set k is at params[i*stride + k]. Spare lanes repeat the last set. */
static void gpsq_load(State *s, const double *params, ptrdiff_t stride, int count) {
    s->groups = (count + GPSQ_LANES - 1) / GPSQ_LANES;
    for (int i = 0; i < GPSQ_PARAMETERS; i++) {
        int k = 0;
        for (; k + GPSQ_LANES <= count; k += GPSQ_LANES)
            memcpy(&s[k / GPSQ_LANES].p[i], params + i * stride + k, sizeof(vec));
        for (; k < s->groups * GPSQ_LANES; k++)
            GPSQ_AT(s, p[i], k) = params[i * stride + (k < count ? k : count - 1)];
    }
}

/* Copies a member out of a whole block, given that member of the first state. */
GPSQ_INLINE void gpsq_store(const vec *member, int count, double *out) {
    const char *from = (const char *)member;
    for (; count >= GPSQ_LANES; count -= GPSQ_LANES, out += GPSQ_LANES, from += sizeof(State))
        memcpy(out, from, sizeof(vec));
    if (count > 0) memcpy(out, from, (size_t)count * sizeof(double));
}

/* The status of one lane, after run_screen. */
static int gpsq_status(const State *s, int k) {
    double lam1 = GPSQ_AT(s, lam[0], k), lam2 = GPSQ_AT(s, lam[1], k);
    double mu1 = GPSQ_AT(s, mu[0], k), mu2 = GPSQ_AT(s, mu[1], k);
    double total = GPSQ_AT(s, total, k), lowest = GPSQ_AT(s, lowest, k);
{% if kernel.info.time == "discrete" %}
    double scale = 1.0, excess = total - 1.0, fastest = 1.0;
{% else %}
    double scale = fabs(lam1) + fabs(lam2), excess = total, fastest = HUGE_VAL;
{% endif %}
    int proven = GPSQ_AT(s, margin, k) >= -1e-15 * scale;
    for (int i = 0; i < GPSQ_PARAMETERS; i++)
        if (!isfinite(GPSQ_AT(s, p[i], k))) return GPSQ_NOT_FINITE;
    if (!(mu1 > 0 && mu2 > 0 && mu1 <= fastest && mu2 <= fastest)) return GPSQ_BAD_MU;
    if (!isfinite(total) || isnan(lam1 + lam2)) return GPSQ_UNDEFINED;
    if (fabs(excess) > 1e-12 * scale) return GPSQ_NOT_NORMALISED;
    if (lam1 < 0 || lam2 < 0 || (!proven && lowest < -1e-14 * scale))
        return isinf(lowest) ? GPSQ_UNDEFINED : GPSQ_NEGATIVE;
    if (!isfinite(lam1 + lam2 + GPSQ_AT(s, spread, k))) return GPSQ_INFINITE_VARIANCE;
    if (!proven && !isfinite(lowest)) return GPSQ_UNDEFINED;
    /* Rounding must not let a load of exactly 1 through. */
    if (!(lam1 / mu1 + lam2 / mu2 < 1 - 1e-14)) return GPSQ_UNSTABLE;
    return proven ? GPSQ_OK : GPSQ_UNVERIFIED;
}

/* Means, variances and covariance. The program may have had the queues swapped. */
static void gpsq_store_moments(const State *s, int swapped, int k, double *out, ptrdiff_t stride) {
    for (int i = 0; i < 5; i++) {
        double moment = GPSQ_AT(s, moments[i], k);
        /* A NaN is a difference of infinite third moments of the arrivals. */
        out[(i < 4 ? i ^ swapped : i) * stride] = isnan(moment) ? HUGE_VAL : moment;
    }
}
