# Random numbers for the inner loops. NumPy's generators would cost a call for each.

from libc.stdint cimport uint64_t

cdef extern from * nogil:
    """
    #define STRIDE 0xA0761D6478BD642FULL
    /* The wyrand generator. Any position of a stream can be read, which common random numbers
       need. Without 128-bit products, SplitMix64 stands in. */
    static inline uint64_t mix(uint64_t counter) {
    #ifdef __SIZEOF_INT128__
        uint64_t other = counter ^ 0xE7037ED1A0B428DBULL, high, low;
    #ifdef __x86_64__
        /* GCC would pass the 128-bit product through the stack. */
        __asm__("mulq %3" : "=a"(low), "=d"(high) : "0"(other), "r"(counter) : "cc");
    #else
        low = counter * other, high = (uint64_t)((__uint128_t)counter * other >> 64);
    #endif
        return high ^ low;
    #else
        counter = (counter ^ (counter >> 30)) * 0xBF58476D1CE4E5B9ULL;
        counter = (counter ^ (counter >> 27)) * 0x94D049BB133111EBULL;
        return counter ^ (counter >> 31);
    #endif
    }
    """
    const uint64_t STRIDE
    uint64_t mix(uint64_t)
    bint rarely "unlikely"(bint)


cdef inline double uniform(uint64_t *stream) noexcept nogil:
    stream[0] += STRIDE
    return ((mix(stream[0]) >> 11) + 0.5) / 9007199254740992.0
