"""Parse blocks of svmlight text on several threads.

A block ends with a line feed and is cut into chunks after line feeds. No scan passes a line feed
without testing for the end of its chunk, so the loops over characters need no other bound.
"""

from cpython.buffer cimport PyBuffer_FillInfo
from cython cimport floating
from cython.parallel cimport prange
from libc.float cimport LDBL_EPSILON
from libc.math cimport isfinite
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport calloc, free, realloc, strtod, strtold
from libc.string cimport memchr, memmove

cdef enum:
    # With up to 19 digits before them, powers of ten in this range give normal, finite doubles.
    LEAST_POWER = -307
    MOST_POWER = 288
    # No point half way between two doubles has more significant digits than this.
    DECISIVE_DIGITS = 768

cdef struct Chunk:
    const uint8_t* start
    const uint8_t* end
    # Room in the output: a row for each line and an entry for each colon.
    int64_t n_lines, n_colons, first_row, first_entry
    # What parsing found.
    int64_t n_rows, n_entries, smallest, largest
    const uint8_t* fault

cdef double[23] EXACT_POWERS = [float("1e" + str(q)) for q in range(23)]
cdef long double[MOST_POWER - LEAST_POWER + 1] POWERS
for exponent in range(LEAST_POWER, MOST_POWER + 1):
    POWERS[exponent - LEAST_POWER] = strtold(f"1e{exponent}".encode(), NULL)


cdef inline bint is_digit(uint8_t c) noexcept nogil:
    return <uint8_t>(c - c'0') < 10


cdef inline bint is_blank(uint8_t c) noexcept nogil:
    return c == c' ' or c == c'\t' or c == c'\v' or c == c'\f'


cdef inline bint ends_row(uint8_t c) noexcept nogil:
    return c == c'\n' or c == c'\r' or c == c'#'


cdef inline const uint8_t* skip_blanks(const uint8_t* p) noexcept nogil:
    while is_blank(p[0]):
        p += 1
    return p


cdef inline bint round_quickly(uint64_t digits, int64_t power, double* value) noexcept nogil:
    """Round digits * 10^power, or return False if a long double cannot tell which way it goes.

    `digits` may be the first 19 of a longer number. With `strtod` alone, a load is 6 times slower.
    """
    if digits <= (<uint64_t>1 << 53) and -22 <= power <= 22:
        # Both operands are exact, so the one operation rounds correctly.
        if power < 0:
            value[0] = <double><int64_t>digits / EXACT_POWERS[-power]
        else:
            value[0] = <double><int64_t>digits * EXACT_POWERS[power]
        return True
    if digits == 0 or not LEAST_POWER <= power <= MOST_POWER:
        return False

    cdef long double product = digits * POWERS[power - LEAST_POWER]
    # That allows for the digits beyond the 19th, and for each rounding on the way.
    cdef long double error = product * (1e-18 + 4 * LDBL_EPSILON)
    value[0] = <double>(product - error)
    return value[0] == <double>(product + error)


cdef double round_slowly(const uint8_t* p, const uint8_t* end, int64_t power) noexcept nogil:
    """Round the digits from p to end, read as one integer, times 10^power.

    The C library is shown no decimal point, whose spelling would depend on the locale.
    """
    cdef char[DECISIVE_DIGITS + 32] text
    cdef int length = 0
    cdef bint inexact = False
    while p < end:
        if is_digit(p[0]) and (length or p[0] != c'0'):
            if length < DECISIVE_DIGITS:
                text[length] = p[0]
                length += 1
            else:
                inexact |= p[0] != c'0'
                power += 1
        p += 1
    text[length] = c'1' if inexact else c'0'
    snprintf(&text[length + 1], 31, "e%lld", <long long>(power - 1))
    return strtod(text, NULL)


cdef inline const uint8_t* append_digits(
    const uint8_t* p, uint64_t* digits, int64_t* dropped
) noexcept nogil:
    """Append a run of digits to a number, and count those past its 19th. Return the run's end."""
    while is_digit(p[0]):
        if digits[0] < 1_000_000_000_000_000_000ULL:
            digits[0] = 10 * digits[0] + (p[0] - c'0')
        else:
            dropped[0] += 1
        p += 1
    return p


cdef inline bint append_eight(const uint8_t* p, uint64_t* digits) noexcept nogil:
    """Append the next eight bytes if all are digits. One by one, a load is 1.3 times slower."""
    cdef uint64_t word = 0, ones = 0x0101010101010101ULL
    cdef int i
    for i in range(8):
        word |= <uint64_t>p[i] << (8 * i)
    word ^= ones * c'0'
    # A byte above 9 has its top bit set, or gets it on adding 118.
    if (word | (word + 118 * ones)) & (128 * ones):
        return False
    # Merge neighbouring lanes, the lower being the more significant: 8 into 4, 2 and 1.
    word = (10 * word + (word >> 8)) & 0x00FF00FF00FF00FFULL
    word = (100 * word + (word >> 16)) & 0x0000FFFF0000FFFFULL
    digits[0] = 100000000 * digits[0] + ((10000 * word + (word >> 32)) & 0xFFFFFFFFULL)
    return True


cdef inline const uint8_t* read_number(
    const uint8_t* p, const uint8_t* limit, double* value
) noexcept nogil:
    """Read a finite decimal number that ends its field. Return its end, or NULL."""
    # Signs come in no pattern, so a branch on them would be mispredicted half the time.
    cdef bint negative = p[0] == c'-', shrinks
    cdef const uint8_t* first = p + (negative | (p[0] == c'+'))
    cdef const uint8_t* last
    cdef const uint8_t* fraction
    cdef uint64_t digits = 0
    cdef int64_t n_digits, n_decimals = 0, dropped = 0, power = 0

    p = append_digits(first, &digits, &dropped)
    n_digits = p - first
    if p[0] == c'.':
        p += 1
        fraction = p
        while limit - p >= 8 and digits < 100_000_000_000ULL and append_eight(p, &digits):
            p += 8
        p = append_digits(p, &digits, &dropped)
        n_decimals = p - fraction
        n_digits += n_decimals
    last = p
    if n_digits == 0:
        return NULL

    if p[0] == c'e' or p[0] == c'E':
        shrinks = p[1] == c'-'
        p += 2 if shrinks or p[1] == c'+' else 1
        p = read_integer(p, &power)
        if p == NULL:
            return NULL
        if shrinks:
            power = -power
    if not (is_blank(p[0]) or ends_row(p[0])):
        return NULL

    power -= n_decimals
    if not round_quickly(digits, power + dropped, value):
        value[0] = round_slowly(first, last, power)
        if not isfinite(value[0]):
            return NULL
    value[0] *= 1 - 2 * negative
    return p


cdef inline const uint8_t* read_integer(const uint8_t* p, int64_t* value) noexcept nogil:
    """Read digits, whose value stops growing past 10^15. Return their end, or NULL if none."""
    cdef int64_t total = 0
    if not is_digit(p[0]):
        return NULL
    while is_digit(p[0]):
        if total < 1000000000000000LL:
            total = 10 * total + (p[0] - c'0')
        p += 1
    value[0] = total
    return p


cdef inline const uint8_t* skip_query(const uint8_t* p) noexcept nogil:
    """Pass over a well-formed `qid:` field, if one starts here."""
    cdef int64_t query
    cdef const uint8_t* end
    if p[0] == c'q' and p[1] == c'i' and p[2] == c'd' and p[3] == c':':
        end = skip_blanks(p + 4)
        end = read_integer(end + (end[0] == c'-'), &query)
        if end != NULL and (is_blank(end[0]) or ends_row(end[0])):
            return skip_blanks(end)
    return p


cdef const uint8_t* parse_chunk(
    Chunk* chunk,
    int64_t lowest,
    int64_t highest,
    double* labels,
    int32_t* lengths,
    int32_t* indices,
    floating* values,
) noexcept nogil:
    """Parse whole lines and note what they held. Return the first bad field, or NULL."""
    cdef int64_t n_rows = 0, n_entries = 0, smallest = INT64_MAX, largest = -1
    cdef int64_t row_start, previous, index = 0
    cdef const uint8_t* p = chunk.start
    cdef const uint8_t* field
    cdef double value = 0

    while p < chunk.end:
        # Joining files with `cat` leaves byte-order marks at the start of any line.
        while p[0] == 0xEF and p[1] == 0xBB and p[2] == 0xBF:
            p += 3
        p = skip_blanks(p)
        field = p
        if not ends_row(p[0]):
            p = read_number(p, chunk.end, &labels[n_rows])
            if p == NULL:
                return field
            p = skip_query(skip_blanks(p))
            row_start = n_entries
            previous = lowest - 1
            while not ends_row(p[0]):
                field = p
                p = read_integer(p, &index)
                if p == NULL or p[0] != c':' or index <= previous or index > highest:
                    return field
                p = read_number(skip_blanks(p + 1), chunk.end, &value)
                if p == NULL or not isfinite(<floating>value):
                    return field
                indices[n_entries] = <int32_t>index
                values[n_entries] = <floating>value
                n_entries += 1
                previous = index
                p = skip_blanks(p)
            if n_entries > row_start:
                smallest = min(smallest, indices[row_start])
                largest = max(largest, previous)
            lengths[n_rows] = <int32_t>(n_entries - row_start)
            n_rows += 1
        while p[0] != c'\n' and p[0] != c'\r':
            p += 1
        p += 1

    chunk.n_rows = n_rows
    chunk.n_entries = n_entries
    chunk.smallest = smallest
    chunk.largest = largest
    return NULL


cdef void count_marks(Chunk* chunk) noexcept nogil:
    """Count line ends and colons, in runs short enough for one-byte counters, which vectorise."""
    cdef const uint8_t* p = chunk.start
    cdef Py_ssize_t i, run
    cdef uint8_t lines, colons
    # The last byte is a line feed. Counting it apart makes it safe to look one byte ahead.
    cdef int64_t n_lines = chunk.start < chunk.end, n_colons = 0
    while chunk.end - p > 1:
        run = min(chunk.end - p - 1, 224)
        lines = 0
        colons = 0
        for i in range(run):
            lines += (p[i] == c'\n') | ((p[i] == c'\r') & (p[i + 1] != c'\n'))
            colons += p[i] == c':'
        n_lines += lines
        n_colons += colons
        p += run
    chunk.n_lines = n_lines
    chunk.n_colons = n_colons


cdef class Memory:
    """Bytes whose number can change without a copy, since `realloc` remaps large blocks."""

    cdef void* start
    cdef readonly Py_ssize_t n_bytes
    cdef Py_ssize_t n_views

    def __cinit__(self, Py_ssize_t n_bytes):
        self.reallocate(n_bytes)

    def __dealloc__(self):
        free(self.start)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.n_bytes, False, flags)
        self.n_views += 1

    def __releasebuffer__(self, Py_buffer* view):
        self.n_views -= 1

    def reallocate(self, Py_ssize_t n_bytes):
        """Keep the first bytes. New ones are not initialised."""
        if self.n_views:
            raise BufferError("Memory cannot move while an array views it.")
        cdef void* moved = realloc(self.start, max(n_bytes, 1))
        if moved == NULL:
            raise MemoryError(f"{n_bytes:,} bytes could not be allocated.")
        self.start, self.n_bytes = moved, n_bytes


cdef class Block:
    """Lines of svmlight text, counted so that the caller can make room for what they hold."""

    cdef readonly bytes text
    #: Upper bounds on the rows and the entries, known from the start.
    cdef readonly int64_t n_lines, n_colons
    #: Known after `parse`. Without entries, `smallest` is huge and `largest` is -1.
    cdef readonly int64_t n_rows, n_entries, smallest, largest
    cdef Chunk* chunks
    cdef int n_chunks

    def __cinit__(self, bytes text not None, int n_threads):
        self.text = text if text.endswith(b"\n") else text + b"\n"
        self.n_chunks = max(n_threads, 1)
        self.chunks = <Chunk*>calloc(self.n_chunks, sizeof(Chunk))
        if self.chunks == NULL:
            raise MemoryError

        cdef const uint8_t* start = self.text
        cdef int64_t cut, length = len(self.text)
        cdef int k
        for k in range(self.n_chunks):
            cut = (length - 1) * (k + 1) // self.n_chunks
            self.chunks[k].start = self.chunks[k - 1].end if k else start
            self.chunks[k].end = <const uint8_t*>memchr(start + cut, c'\n', length - cut) + 1
        for k in prange(self.n_chunks, nogil=True, num_threads=self.n_chunks, schedule="static"):
            count_marks(&self.chunks[k])
        for k in range(self.n_chunks):
            self.chunks[k].first_row = self.n_lines
            self.chunks[k].first_entry = self.n_colons
            self.n_lines += self.chunks[k].n_lines
            self.n_colons += self.chunks[k].n_colons

    def __dealloc__(self):
        free(self.chunks)

    def parse(
        self,
        int32_t lowest,
        int32_t highest,
        double[::1] labels,
        int32_t[::1] lengths,
        int32_t[::1] indices,
        floating[::1] values,
    ):
        """Fill the front of the arrays, allowing indices from `lowest` to `highest`.

        Return None, or the offset in `text` of the first field that cannot be read.
        """
        # One spare entry, so that the arrays have an address even for a block without any.
        if (
            min(labels.shape[0], lengths.shape[0]) < self.n_lines
            or min(indices.shape[0], values.shape[0]) <= self.n_colons
        ):
            raise ValueError("The arrays have no room for this block.")

        cdef double* label = &labels[0]
        cdef int32_t* length = &lengths[0]
        cdef int32_t* index = &indices[0]
        cdef floating* value = &values[0]
        cdef Chunk* chunk
        cdef int k
        for k in prange(self.n_chunks, nogil=True, num_threads=self.n_chunks, schedule="static"):
            chunk = &self.chunks[k]
            chunk.fault = parse_chunk(
                chunk,
                lowest,
                highest,
                label + chunk.first_row,
                length + chunk.first_row,
                index + chunk.first_entry,
                value + chunk.first_entry,
            )

        self.n_rows, self.n_entries, self.smallest, self.largest = 0, 0, INT64_MAX, -1
        for k in range(self.n_chunks):
            chunk = &self.chunks[k]
            if chunk.fault != NULL:
                return chunk.fault - self.chunks[0].start
            # Comments, blank lines and query ids leave gaps between the chunks' results.
            move(label, chunk.first_row, self.n_rows, chunk.n_rows, sizeof(double))
            move(length, chunk.first_row, self.n_rows, chunk.n_rows, sizeof(int32_t))
            move(index, chunk.first_entry, self.n_entries, chunk.n_entries, sizeof(int32_t))
            move(value, chunk.first_entry, self.n_entries, chunk.n_entries, sizeof(floating))
            self.n_rows += chunk.n_rows
            self.n_entries += chunk.n_entries
            self.smallest = min(self.smallest, chunk.smallest)
            self.largest = max(self.largest, chunk.largest)
        return None


cdef inline void move(
    void* items, int64_t source, int64_t target, int64_t count, size_t size
) noexcept nogil:
    if source != target:
        memmove(<char*>items + target * size, <char*>items + source * size, count * size)
