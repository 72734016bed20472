/* Loops over neighbouring numbers, in the best instructions that the CPU has. */
#ifndef GPSQ_PACKS_H
#define GPSQ_PACKS_H

/* A pack is GPSQ_PACK neighbouring numbers. GPSQ_TOTALS puts the sums of four packs in out. */
#if defined(__GNUC__) && !defined(GPSQ_SCALAR)
#define GPSQ_PACK 4
#define GPSQ_MERGED static inline __attribute__((always_inline, unused))
typedef double gpsq_pack __attribute__((vector_size(32), aligned(8), may_alias));
#define GPSQ_TOTALS(out, a, b, c, d) \
    do { \
        const gpsq_pack ab = (gpsq_pack){a[0], b[0], a[2], b[2]} + (gpsq_pack){a[1], b[1], a[3], b[3]}; \
        const gpsq_pack cd = (gpsq_pack){c[0], d[0], c[2], d[2]} + (gpsq_pack){c[1], d[1], c[3], d[3]}; \
        GPSQ_PUT(out) = (gpsq_pack){ab[0], ab[1], cd[0], cd[1]} + (gpsq_pack){ab[2], ab[3], cd[2], cd[3]}; \
    } while (0)
#else
#define GPSQ_PACK 1
#define GPSQ_MERGED static inline
typedef double gpsq_pack;
#define GPSQ_TOTALS(out, a, b, c, d) ((out)[0] = a, (out)[1] = b, (out)[2] = c, (out)[3] = d)
#endif
#define GPSQ_GET(x) (*(const gpsq_pack *)(x))
#define GPSQ_PUT(x) (*(gpsq_pack *)(x))

/* GPSQ_TWICE(f, parameters, arguments) compiles f_body for the baseline and for AVX2 with FMA.
   GPSQ_PICK(f, avx2) is one of the two. */
#if GPSQ_PACK > 1 && defined(__x86_64__) && !defined(__AVX2__)
#define GPSQ_TWICE(f, parameters, arguments) \
    static __attribute__((unused, target("avx2,fma"))) void f##_avx2 parameters { f##_body arguments; } \
    static __attribute__((unused)) void f##_baseline parameters { f##_body arguments; }
#define GPSQ_PICK(f, avx2) ((avx2) ? f##_avx2 : f##_baseline)
static inline int gpsq_cpu_has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
#define GPSQ_TWICE(f, parameters, arguments) static inline void f##_once parameters { f##_body arguments; }
#define GPSQ_PICK(f, avx2) ((void)(avx2), f##_once)
static inline int gpsq_cpu_has_avx2(void) { return 0; }
#endif
#endif
