# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A column's plain numbers and times, exactly. Any other block is left to the general code."""

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport ldexp
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp, memcpy

import numpy as np

cdef extern from *:
    ctypedef long long Wide "__int128"
    int leading_zeros "__builtin_clzll"(uint64_t)

ctypedef const unsigned char* Bytes

cdef enum:
    DECIMALS = 18
    # Numbers have at most this many digits, so that the difference of two fits in a Wide.
    MAX_DIGITS = 37
    MAX_CELL = 100

cdef Wide TENS[MAX_DIGITS + 1]
TENS[0] = 1
for _power in range(MAX_DIGITS):
    TENS[_power + 1] = 10 * TENS[_power]


cdef inline bint is_digit(unsigned char c) noexcept:
    return c'0' <= c <= c'9'


cdef object as_int(Wide value):
    return (<object><int64_t>(value >> 64) << 64) + <object><uint64_t>value


cdef Wide as_wide(object value) except? -1:
    return <Wide><int64_t>(value >> 64) * (<Wide>1 << 64) + <Wide><uint64_t>(value % 2**64)


cdef double in_units(Wide ticks) noexcept:
    """ticks / 10**DECIMALS, rounded once, as Python divides whole numbers."""
    if ticks <= 0:
        return -in_units(-ticks) if ticks else 0.0
    cdef uint64_t high = <uint64_t>(ticks >> 64)
    cdef int shift = leading_zeros(high) - 1 if high else 63 + leading_zeros(<uint64_t>ticks)
    cdef Wide top = ticks << shift, divisor = TENS[DECIMALS] << 5
    cdef int64_t quotient = <int64_t>(top / divisor)  # 62 or 63 bits
    return ldexp(<double>(quotient | (quotient * divisor != top)), 5 - shift)


cdef class Ticks:
    """Whole numbers of 10**-DECIMALS, each of at most MAX_DIGITS digits."""

    cdef Wide* values
    cdef Py_ssize_t count

    def __cinit__(self, Py_ssize_t count):
        self.values, self.count = <Wide*>malloc(count * sizeof(Wide)), count
        if not self.values:
            raise MemoryError

    def __dealloc__(self):
        free(self.values)

    def __iter__(self):
        return iter([as_int(self.values[i]) for i in range(self.count)])

    def __len__(self):
        return self.count

    def __getitem__(self, Py_ssize_t i):
        if not -self.count <= i < self.count:
            raise IndexError(i)
        return as_int(self.values[i + self.count if i < 0 else i])

    def bounds(self):
        cdef Wide low = self.values[0], high = low
        cdef Py_ssize_t i
        for i in range(self.count):
            low, high = min(low, self.values[i]), max(high, self.values[i])
        return as_int(low), as_int(high)

    def divisor(self):
        cdef Wide step = 0, other
        cdef Py_ssize_t i
        for i in range(self.count):
            other = self.values[i] if self.values[i] > 0 else -self.values[i]
            step, other = other, step
            while other:
                step, other = other, step % other
        return as_int(step)

    def offsets(self, base):
        """Each less ``base``, in units. None if that is too large."""
        if abs(base) >= as_int(TENS[MAX_DIGITS]):
            return None
        cdef Wide origin = as_wide(base)
        cdef Py_ssize_t i
        cdef double[::1] out = (found := np.empty(self.count))
        for i in range(self.count):
            out[i] = in_units(self.values[i] - origin)
        return found

    def sums(self, total):
        """The running sums from ``total`` on. None if one falls, or is too large."""
        if abs(total) >= as_int(TENS[MAX_DIGITS]):
            return None
        cdef Wide running = as_wide(total)
        cdef Ticks found = Ticks(self.count)
        cdef Py_ssize_t i
        for i in range(self.count):
            running += self.values[i]
            if self.values[i] < 0 or running >= TENS[MAX_DIGITS]:
                return None
            found.values[i] = running
        return found


cdef Bytes read_number(Bytes p, unsigned char mark, Wide* digits, int* power) noexcept:
    """A cell's value as digits * 10**power. Gives the next cell, or NULL if it is no number."""
    cdef Wide value = 0
    cdef int count = 0, exponent = 0, sign = 1
    power[0] = 0
    while p[0] == c' ':
        p += 1
    cdef bint negative = p[0] == c'-', marked = False
    p += negative
    while count < MAX_DIGITS:
        if is_digit(p[0]):
            value = 10 * value + (p[0] - c'0')
            count += 1
            power[0] -= marked
        elif mark and p[0] == mark and not marked:
            marked = True
        else:
            break
        p += 1
    if not count:
        return NULL
    if p[0] == c'e' or p[0] == c'E':
        sign = -1 if p[1] == c'-' else 1
        p += 1 + (p[1] == c'-' or p[1] == c'+')
        count = 0
        while is_digit(p[0]) and count < 2:
            exponent = 10 * exponent + (p[0] - c'0')
            count += 1
            p += 1
        if not count:
            return NULL
    while p[0] == c' ':
        p += 1
    digits[0] = -value if negative else value
    power[0] += sign * exponent
    if p[0]:
        return NULL
    return p + 1


cdef bytes encoded(str cells):
    return cells.encode("utf-8", "surrogatepass")


def ticks(str cells, mark):
    """The numbers between NULs, rounded half to even. None unless all are plain."""
    cdef bytes text = encoded(cells)
    cdef Bytes p = text
    cdef Ticks found = Ticks(text.count(0) + 1)
    cdef unsigned char point = ord(mark or "\0")
    cdef Wide digits = 0, size, rest
    cdef int power = 0
    cdef Py_ssize_t i
    for i in range(found.count):
        p = read_number(p, point, &digits, &power)
        power += DECIMALS
        if not p or not -MAX_DIGITS <= power <= MAX_DIGITS:
            return None
        size = digits if digits > 0 else -digits
        if power < 0:
            size, rest = size / TENS[-power], size % TENS[-power]
            size += 2 * rest + (size & 1) > TENS[-power]
        elif size < TENS[MAX_DIGITS - power]:
            size *= TENS[power]
        else:
            return None
        found.values[i] = size if digits > 0 else -size
    return found


def amounts(str cells, mark):
    """The numbers between NULs as doubles. None unless all are plain, and have no sign."""
    cdef bytes text = encoded(cells.replace(",", ".") if mark == "," else cells)
    if mark == "," and "." in cells:
        return None
    cdef Bytes p = text, start
    cdef unsigned char point = c'.' if mark else 0
    cdef double[::1] out = (found := np.empty(text.count(0) + 1))
    cdef Wide digits = 0
    cdef int power = 0
    cdef char* end
    cdef Py_ssize_t i
    for i in range(out.shape[0]):
        while p[0] == c' ':
            p += 1
        start, p = p, read_number(p, point, &digits, &power)
        if not p or start[0] == c'-':
            return None
        if power == 0 and digits < TENS[DECIMALS]:
            out[i] = <double><int64_t>digits
        else:
            out[i] = PyOS_string_to_double(<const char*>start, &end, NULL)
    return found


cdef inline int two_digits(Bytes p) noexcept:
    return 10 * (p[0] - c'0') + p[1] - c'0' if is_digit(p[0]) and is_digit(p[1]) else 100


cdef inline bint starts_clock(Bytes p) noexcept:
    """At the first colon of H:MM:SS."""
    return (
        p[0] == c':' and two_digits(p + 1) < 60 and p[3] == c':' and two_digits(p + 4) <= 60
        and p[6] != c':' and not is_digit(p[6])
    )


def clocks(str cells):
    """Take the time of day out of each cell between NULs, so that few different texts are left.

    Gives those texts, with zeros for the time and no fraction; which of them each cell has; and
    the seconds and the 10**-DECIMALS that were taken out. None if a cell is too long.
    """
    cdef bytes text = encoded(cells), previous = b""
    cdef Bytes p = text, after
    cdef int64_t[:, ::1] out = (found := np.zeros((3, text.count(0) + 1), np.int64))
    cdef unsigned char rest[MAX_CELL + 8]
    cdef int size, hour, places, code = -1
    cdef bint seen
    cdef Py_ssize_t i
    cdef dict texts = {}
    for i in range(out.shape[1]):
        size, seen = 0, False
        while p[0]:
            if size >= MAX_CELL:
                return None
            if seen or not (size and starts_clock(p) and is_digit(rest[size - 1])):
                rest[size] = p[0]
                size += 1
                p += 1
                continue
            seen, places = True, 1 + (size > 1 and is_digit(rest[size - 2]))
            hour = two_digits(p - 2) if places == 2 else rest[size - 1] - c'0'
            if hour > 23 or (size > 2 and places == 2 and is_digit(rest[size - 3])):
                return None
            out[1, i] = 60 * two_digits(p + 1) + two_digits(p + 4)
            after = p + 6
            if (after[0] == c'.' or after[0] == c',') and is_digit(after[1]):
                after += 1
                while is_digit(after[0]):
                    if after - p - 7 < DECIMALS:
                        out[2, i] += (after[0] - c'0') * <int64_t>TENS[DECIMALS + 6 - (after - p)]
                    after += 1
            p = after
            while after[0] and not (after[0] | 32 == c'a' or after[0] | 32 == c'p'):
                after += 1
            if not after[0]:  # else AM or PM may follow, and the hour stays
                out[1, i] += 3600 * hour
                memcpy(rest + size - places, b"00", places)
            memcpy(rest + size, b":00:00", 6)
            size += 6
        p += 1
        if code < 0 or size != len(previous) or memcmp(rest, <Bytes>previous, size):
            previous = rest[:size]
            code = texts.setdefault(previous, len(texts))
        out[0, i] = code
    return [key.decode("utf-8", "surrogatepass") for key in texts], found[0], found[1], found[2]


def joined(const int64_t[::1] seconds, const int64_t[::1] fractions):
    cdef Ticks found = Ticks(seconds.shape[0])
    cdef Py_ssize_t i
    for i in range(found.count):
        found.values[i] = seconds[i] * TENS[DECIMALS] + fractions[i]
    return found
