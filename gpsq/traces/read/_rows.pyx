# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Cut a log's plain rows into columns. Any other row is left to the general code.

The readers of pyarrow and polars are large to install, give no line for a row once blank lines or
quoted breaks are about, and do not take runs of spaces as one delimiter. NumPy's loadtxt gives no
lines either, and rounds a time to a double, which loses the nanoseconds of a date.
"""

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, strncmp

ctypedef const unsigned char* Bytes


cdef inline bint is_digit(unsigned char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline bint ends_line(unsigned char c) noexcept:
    return c == c'\n' or c == c'\r'


cdef bint is_status(const char* cell, int size) noexcept:
    return size == 3 and is_digit(cell[0]) and is_digit(cell[1]) and is_digit(cell[2])


cdef struct Layout:
    unsigned char delimiter
    int width, date_start, date_stop, web_size
    bint blank_extras


cdef Bytes split_row(Bytes p, Layout* form, char* out, int* ends) noexcept:
    """As csv.reader with skipinitialspace. Gives the next line, or NULL if this one is not plain.

    The cells go to ``out`` from ends[0] on, each with a NUL after it. The text ends in a NUL.
    """
    cdef int size = ends[0], start, cell = 0, column = 0
    cdef unsigned char c, delimiter = form.delimiter
    while True:
        start = size
        while p[0] == c' ':
            p += 1
        if p[0] == c'"':
            p += 1
            while p[0] != c'"' or p[1] == c'"':
                if p[0] == 0 or ends_line(p[0]):
                    return NULL
                out[size] = p[0]
                size += 1
                p += 1 + (p[0] == c'"')
            p += 1
        else:
            c = p[0]
            while c != delimiter and (c > c'\r' or (c and not ends_line(c))):
                out[size] = c
                size += 1
                p += 1
                c = p[0]
        if p[0] != delimiter and not ends_line(p[0]):
            return NULL
        cell += 1
        if column == form.width:
            if not (form.web_size >= 0 or (form.blank_extras and size == start)):
                return NULL
        elif form.date_start < cell < form.date_stop:
            out[size] = c' '
            size += 1
        else:
            if column + 1 == form.web_size and not is_status(out + start, size - start):
                return NULL
            if column == form.web_size and size == start + 1 and out[start] == c'-':
                out[start] = c'0'
            out[size] = 0
            size += 1
            column += 1
            ends[column] = size
        if p[0] != delimiter:
            if column < form.width:
                return NULL
            return p + 1 + (p[0] == c'\r' and p[1] == c'\n')
        p += 1


cdef bint may_be_arrival(const char* cells, int size) noexcept:
    """It has a digit, and so is not blank."""
    cdef int i
    for i in range(size):
        if is_digit(cells[i]):
            return True
    return False


cdef list by_column(const char* cells, const int* ends, int rows, int width, char* spare):
    cdef const int* at
    cdef int row, column, size
    columns = []
    for column in range(width):
        size = 0
        for row in range(rows):
            at = ends + row * width + column
            memcpy(spare + size, cells + at[0], at[1] - at[0])
            size += at[1] - at[0]
        columns.append(PyUnicode_DecodeUTF8(spare, size - 1, "surrogatepass"))
    return columns


cdef class Splitter:
    """Cuts lines into ``width`` columns, of which one may be made of the cells in ``date``.

    Empty cells may follow if ``blank_extras``. A web log has its sizes in the column ``web_size``,
    after a status, and any cells may follow.
    """

    cdef Layout form
    cdef Py_ssize_t longest

    def __init__(self, delimiter, width, date, web_size, blank_extras, longest):
        start, stop = (date.start, date.stop) if date else (0, 0)
        size = -1 if web_size is None else web_size
        self.form = Layout(ord(delimiter), width, start, stop, size, blank_extras)
        self.longest = longest

    def __call__(self, bytes text, Py_ssize_t start):
        """Where the plain rows end, their number, and each column's cells with NULs between.

        The last plain row is not taken, so the general code sees what precedes any other row.
        """
        cdef Bytes first = text, p = first + start, last = p, following
        cdef Py_ssize_t room = len(text) - start + 2
        cdef int rows = 0, width = self.form.width
        cdef char* cells = <char*>malloc(2 * room)
        cdef int* ends = <int*>malloc((room + width) * sizeof(int))
        cdef int* at = ends
        try:
            if not cells or not ends:
                raise MemoryError
            ends[0] = 0
            while True:
                following = split_row(p, &self.form, cells, at)
                if not following or following - p > self.longest:
                    break
                if not may_be_arrival(cells + at[0], at[width] - at[0]):
                    break
                last, p = p, following
                at += width
                rows += 1
            rows -= 1
            if rows < 1:
                return start, 0, []
            return last - first, rows, by_column(cells, ends, rows, width, cells + room)
        finally:
            free(cells)
            free(ends)


cdef Bytes past_digits(Bytes p) noexcept:
    """NULL if there are none."""
    if not is_digit(p[0]):
        return NULL
    while is_digit(p[0]):
        p += 1
    return p


cdef Bytes json_value(Bytes p, char* out, int* ends) noexcept:
    """As split_row, for a number, a constant, or a string without escapes."""
    cdef Bytes start = p
    cdef int size
    if p[0] == c'"':
        start = p = p + 1
        while p[0] != c'"':
            if p[0] < c' ' or p[0] == c'\\':
                return NULL
            p += 1
        size = p - start
        p += 1
    elif not strncmp(<const char*>p, b"null", 4):
        size = 0
        p += 4
    elif not strncmp(<const char*>p, b"true", 4) or not strncmp(<const char*>p, b"false", 5):
        size = 4 + (p[0] == c'f')
        p += size
    else:
        p += p[0] == c'-'
        p = past_digits(p)
        if not p or (start[start[0] == c'-'] == c'0' and p - start > 1 + (start[0] == c'-')):
            return NULL
        if p[0] == c'.':
            p = past_digits(p + 1)
        if p and p[0] | 32 == c'e':
            p = past_digits(p + 1 + (p[1] == c'-' or p[1] == c'+'))
        if not p:
            return NULL
        size = p - start
    memcpy(out + ends[0], start, size)
    out[ends[0] + size] = 0
    ends[1] = ends[0] + size + 1
    return p


def split_objects(bytes text, list frame):
    """As a Splitter, for JSON objects that have the texts of ``frame`` around their values."""
    cdef Bytes first = text, p = first, last = p
    cdef Py_ssize_t room = len(text) + 2
    cdef int rows = 0, width = len(frame) - 1, i
    cdef char* cells = <char*>malloc(2 * room)
    cdef int* ends = <int*>malloc((room + width) * sizeof(int))
    cdef bytes piece
    try:
        if not cells or not ends:
            raise MemoryError
        ends[0] = 0
        while True:
            for i in range(width + 1):
                piece = frame[i]
                if not p or strncmp(<const char*>p, piece, len(piece)):
                    if not rows:
                        return 0, 0, []
                    return last - first, rows, by_column(cells, ends, rows, width, cells + room)
                p += len(piece)
                if i < width:
                    p = json_value(p, cells, ends + rows * width + i)
            last = p
            rows += 1
    finally:
        free(cells)
        free(ends)
