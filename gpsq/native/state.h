/* What a generated program and the hand-written code share: its variables and its stages. */
#ifndef GPSQ_STATE_H
#define GPSQ_STATE_H
#include "vector.h"

#define GPSQ_HUGE HUGE_VAL
#define GPSQ_MAX_ORDER 16
#define GPSQ_MAX_INPUTS 211 /* 200 parameters, two service rates and nine transitions */
#define GPSQ_MOMENTS 14     /* five of the queues, and nine of the arrivals */
/* A program sets this to the size of its workspace. Other code never touches the workspace. */
#ifndef GPSQ_SLOTS
#define GPSQ_SLOTS 1
#endif

typedef struct State State;
typedef void (*gpsq_stage)(State *);

/* Stages that come in pairs are for beta = 0 and beta = 1. At 1 the queues trade places. */
typedef struct {
    int inputs, order, discrete;
    size_t bytes; /* of one state, with its workspace */
    gpsq_stage screen, priority[2], start[2], newton[2], expand[2], recursion;
} gpsq_program;

struct State {
    const gpsq_program *program;
    int moving, groups;
    vec total, spread, lowest, margin, doubt, lam[2], mu[2], rho[2], mean[2];
    vec moments[GPSQ_MOMENTS];
    vec h, step, noise, bursty, v[GPSQ_MAX_ORDER + 1];
    vec ends[2][GPSQ_MAX_ORDER + 1], floor[2], rate[2], width, slack;
    vec top[6][GPSQ_MAX_ORDER + 2], bottom[6][GPSQ_MAX_ORDER + 2];
    vec beta, value[2], error[2];
    vec p[GPSQ_MAX_INPUTS];
    vec w[GPSQ_SLOTS];
};

/* A block is an array of states, whose first says how many are in use. Straight-line code is
   slow to fetch, so each piece runs on the whole block before the next is fetched. */
#define GPSQ_BLOCK 16
#define GPSQ_GROUPS (GPSQ_BLOCK / GPSQ_LANES)
#define GPSQ_GROUP(s, g) ((State *)(void *)((char *)(s) + (size_t)(g) * (s)->program->bytes))
#define GPSQ_AT(s, member, k) GPSQ_LANE(GPSQ_GROUP(s, (k) / GPSQ_LANES)->member, (k) % GPSQ_LANES)
#define GPSQ_EACH(s, call) for (int g = 0; g < (s)->groups; g++) call(GPSQ_GROUP(s, g))

/* GPSQ_TUNED(f) defines f(s), which runs f_body on a block with the best instructions of this CPU. */
#if GPSQ_LANES > 1 && defined(__x86_64__) && !defined(__AVX2__)
static int gpsq_avx2;
static inline int gpsq_use_avx2(int wanted) {
    return gpsq_avx2 = wanted && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#define GPSQ_TUNED(f) \
    GPSQ_APART __attribute__((target("avx2,fma"))) void f##_avx2(State *s) { f##_body(s); } \
    GPSQ_APART void f##_baseline(State *s) { f##_body(s); } \
    static inline void f(State *s) { GPSQ_EACH(s, (gpsq_avx2 ? f##_avx2 : f##_baseline)); }
#else
GPSQ_INLINE int gpsq_use_avx2(int wanted) {
    (void)wanted;
#if GPSQ_LANES > 1 && defined(__AVX2__)
    return 1;
#else
    return 0;
#endif
}
#define GPSQ_TUNED(f) \
    GPSQ_APART void f##_once(State *s) { f##_body(s); } \
    static inline void f(State *s) { GPSQ_EACH(s, f##_once); }
#endif

#define GPSQ_WIDE (GPSQ_LANES == 8)
GPSQ_INLINE int gpsq_has_avx512(void) {
#if GPSQ_LANES > 1 && defined(__x86_64__)
    return __builtin_cpu_supports("avx512f") != 0;
#else
    return 0;
#endif
}

/* A function in another part of the same kernel. Other kernels have functions of the same name. */
#define GPSQ_LINKED __attribute__((visibility("hidden")))

/* The recursion reads its inputs from the first slots, and needs the lender's room for the rest. */
GPSQ_INLINE void gpsq_borrow(gpsq_program *program, const gpsq_program *lender) {
    program->recursion = lender->recursion;
    if (program->bytes < lender->bytes) program->bytes = lender->bytes;
}

/* Moves h to where the stage's step changes from positive to negative, between -1 and 1. */
GPSQ_OPTIONAL void gpsq_bisect(State *s, gpsq_stage stage) {
    const int count = s->groups * GPSQ_LANES;
    for (int k = 0; k < count; k++) GPSQ_AT(s, h, k) = 0.0;
    for (double width = 0.5; width >= 0x1p-54; width /= 2) {
        stage(s);
        for (int k = 0; k < count; k++) GPSQ_AT(s, h, k) += GPSQ_AT(s, step, k) > 0 ? width : -width;
    }
}
#endif
