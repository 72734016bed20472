/* Refuses the compilers and settings under which this code would give wrong numbers. */
#ifndef GPSQ_COMPILER_H
#define GPSQ_COMPILER_H

#if defined(__cplusplus) && defined(Py_PYTHON_H)
#error "gpsq: this is a C++ compiler, and the code is C: set CC to a C compiler, such as gcc or clang"
#endif

#if defined(__FAST_MATH__) || defined(_M_FP_FAST)
#error "gpsq: fast-math (-ffast-math, -Ofast) removes the checks for NaN and the rounding that this code relies on"
#elif defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "gpsq: -ffinite-math-only, a part of fast-math, removes the checks for NaN that this code relies on"
#elif defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__)
#error "gpsq: -funsafe-math-optimizations, -fassociative-math and -freciprocal-math, parts of fast-math, change the rounding that this code relies on"
#elif defined(__GCC_IEC_559)
/* Before version 12, GCC has no macro for each part. It also clears this one on CPUs with no
   floating-point unit, and for harmless fused multiply-adds in ISO mode. */
#if __GNUC__ < 12 && !__GCC_IEC_559 && (defined(__x86_64__) || defined(__aarch64__)) \
    && (!defined(__STRICT_ANSI__) || defined(GPSQ_SCALAR))
#error "gpsq: a part of fast-math, such as -funsafe-math-optimizations, changes the rounding that this code relies on"
#elif defined(Py_PYTHON_H) && __GCC_IEC_559 && !__GCC_IEC_559_COMPLEX
#error "gpsq: -fcx-limited-range (a part of fast-math) and -fcx-fortran-rules change the complex arithmetic that this code relies on"
#endif
#endif

#if defined(__x86_64__) && defined(__FLT_EVAL_METHOD__) && (__FLT_EVAL_METHOD__ == 2 || __FLT_EVAL_METHOD__ < 0)
#error "gpsq: -mfpmath=387 changes the rounding that this code relies on"
#endif

/* For a function that not every user calls: Clang warns of it once it is written into a .c file. */
#ifdef __GNUC__
#define GPSQ_OPTIONAL static inline __attribute__((unused))
#else
#define GPSQ_OPTIONAL static inline
#endif

typedef char gpsq_refuses_fsingle_precision_constant[sizeof(0.1) == sizeof(double) ? 1 : -1];
#endif
