"""Find the records of CSV text, and rewrite them in the one strict form that pyarrow then parses.

Text is whole lines. A field is quoted if a quote is its first character other than blanks; any
other quote is an ordinary character. So a line starts either a record or inside a quoted field.
"""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memchr, memcmp

cdef enum:
    UNCLOSED = 1
    AFTER_QUOTE = 2
    TOO_FEW = 3
    TOO_MANY = 4

FAULTS = {UNCLOSED: "unclosed", AFTER_QUOTE: "after quote", TOO_FEW: "few", TOO_MANY: "many"}


cdef inline bint ends_line(uint8_t c) noexcept nogil:
    return c == c'\n' or c == c'\r'


cdef inline bint is_blank(uint8_t c, uint8_t separator) noexcept nogil:
    # 0x1A is the mark with which some old programs end a file.
    return (c == c' ' or c == c'\t' or c == 0x1A) and c != separator


cdef inline const uint8_t* skip_marks(const uint8_t* p) noexcept nogil:
    """Joining files with `cat` leaves byte-order marks at the start of any record."""
    while p[0] == 0xEF and p[1] == 0xBB and p[2] == 0xBF:
        p += 3
    return p


cdef inline const uint8_t* after_quotes(const uint8_t* p, const uint8_t* end) noexcept nogil:
    """From inside a quoted field, find what follows its closing quote, or NULL."""
    while True:
        p = <const uint8_t*>memchr(p, c'"', end - p)
        if p == NULL:
            return NULL
        if p[1] != c'"':
            return p + 1
        p += 2


def follow_quotes(bytes text not None, uint8_t separator, bint quoted):
    """Follow text that ends a line, and starts inside a quoted field or not.

    Return whether it ends inside one, and the offset after the first record's end, or -1.
    """
    if not text.endswith((b"\n", b"\r")):
        raise ValueError("The text must end a line.")
    cdef const uint8_t* start = text
    cdef const uint8_t* end = start + len(text)
    cdef const uint8_t* p = start if quoted else skip_marks(start)
    cdef int64_t first = -1
    with nogil:
        while p < end:
            if not quoted:
                while is_blank(p[0], separator):
                    p += 1
                quoted = p[0] == c'"'
                p += quoted
            if quoted:
                p = after_quotes(p, end)
                if p == NULL:
                    break
                quoted = False
            while p[0] != separator and not ends_line(p[0]):
                p += 1
            p += 1
            if (p - 1)[0] != separator:
                if first < 0:
                    first = p - start
                p = skip_marks(p)
    return quoted, first


cdef class Tidied:
    """The whole records of some text that ends a line, with `width` fields each.

    Blanks around fields, blank lines and copies of `header` are left out. So are fields beyond the
    width, which must be empty unless the record has `full_width` fields. Every line end becomes a
    line feed. A record of bare separators is *empty*; a lone `""` is a missing value, and is not.
    Where there is only one column, a blank line is an empty record.
    """

    cdef readonly bytes text
    #: How much of the input was used, and how many lines that is. The rest starts with the fault.
    cdef readonly int64_t n_bytes, n_lines
    cdef readonly int64_t n_records
    #: One of `FAULTS` or 0, and the number of fields in the record that has it.
    cdef readonly int fault
    cdef readonly int64_t n_fields

    cdef const uint8_t* p
    cdef const uint8_t* end
    cdef uint8_t* out
    cdef int64_t line, width, full_width
    cdef uint8_t separator
    cdef bint quotes, is_empty

    def __cinit__(
        self,
        bytes text not None,
        uint8_t separator,
        bint quotes,
        int64_t width,
        int64_t full_width,
        bytes header not None,
        int64_t[::1] lines not None,
        uint8_t[::1] empty not None,
    ):
        """Put the line on which each record starts, from 0, into `lines`, and mark the `empty`."""
        if not text.endswith((b"\n", b"\r")) or width < 1:
            raise ValueError("The text must end a line, and the width be positive.")
        if empty.shape[0] != lines.shape[0]:
            raise ValueError("The arrays for the records must be equally long.")
        cdef bytearray result = bytearray(len(text))
        cdef const uint8_t* start = text
        cdef const uint8_t* header_start = header
        cdef int64_t header_length = len(header)
        cdef uint8_t* first = result
        cdef uint8_t* record = first
        self.p, self.end, self.out = start, start + len(text), first
        self.separator, self.quotes = separator, quotes
        self.width, self.full_width = width, full_width

        with nogil:
            while self.p < self.end and self.n_records < lines.shape[0]:
                self.out = record
                if self.copy_record() and not (
                    self.out - record == header_length
                    and memcmp(record, header_start, header_length) == 0
                ):
                    lines[self.n_records] = self.n_lines
                    empty[self.n_records] = self.is_empty
                    self.n_records += 1
                    record = self.out
                if self.fault:
                    break
                self.n_bytes, self.n_lines = self.p - start, self.line
        self.text = (<char*>first)[: record - first]

    cdef bint copy_record(self) noexcept nogil:
        """Copy a record, and tell whether it is sound and is no blank line."""
        cdef int64_t n_filled = 0
        cdef uint8_t* last = NULL
        cdef bint is_blank_line
        self.n_fields = 0
        self.p = skip_marks(self.p)
        cdef const uint8_t* start = self.p
        while True:
            self.n_fields += 1
            if self.copy_field():
                n_filled = self.n_fields
            if self.fault:
                return False
            if self.n_fields == self.width:
                last = self.out
            if self.p[0] != self.separator:
                break
            self.out[0] = self.separator
            self.out += 1
            self.p += 1
        self.is_empty = n_filled == 0 and (
            self.n_fields > 1 or memchr(start, c'"', self.p - start) == NULL
        )
        self.p += 1 + (self.p[0] == c'\r' and self.p[1] == c'\n')
        self.line += 1
        is_blank_line = self.is_empty and self.n_fields == 1 and self.full_width > 1
        if n_filled == 0 and (last == NULL or is_blank_line):
            return False
        if last == NULL or (n_filled > self.width and self.n_fields != self.full_width):
            self.fault = TOO_FEW if last == NULL else TOO_MANY
            return False
        last[0] = c'\n'
        self.out = last + 1
        return True

    cdef inline bint copy_field(self) noexcept nogil:
        """Copy a field up to the separator or line end, and tell whether it holds anything."""
        cdef const uint8_t* p = self.p
        cdef const uint8_t* closed
        cdef uint8_t* out = self.out
        cdef uint8_t separator = self.separator
        cdef bint filled
        while is_blank(p[0], separator):
            p += 1
        if self.quotes and p[0] == c'"':
            closed = after_quotes(p + 1, self.end)
            if closed == NULL:
                self.fault = UNCLOSED
                return False
            if closed == p + 2:
                p = closed
            while p < closed:
                p += p[0] == c'\r' and p[1] == c'\n'
                self.line += ends_line(p[0])
                out[0] = c'\n' if p[0] == c'\r' else p[0]
                out += 1
                p += 1
            while is_blank(p[0], separator):
                p += 1
            if p[0] != separator and not ends_line(p[0]):
                self.fault = AFTER_QUOTE
        else:
            while p[0] != separator and not ends_line(p[0]):
                out[0] = p[0]
                out += 1
                p += 1
            while out > self.out and is_blank((out - 1)[0], separator):
                out -= 1
        filled = out > self.out
        self.p, self.out = p, out
        return filled
