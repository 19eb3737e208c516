"""Number the distinct strings of a column, batch after batch.

Arrow's own hash tables last for one call, so each batch would pay for all the strings before it.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy

import numpy as np

ctypedef fused offset_t:
    int32_t
    int64_t

cdef enum:
    FIRST_SLOTS = 16
    # Codes are int32, and the table is at most half full.
    MOST_STRINGS = 0x40000000


cdef struct Slot:
    uint32_t hash
    # One more than the string's code, so that zero marks a free slot.
    uint32_t number


cdef inline uint32_t hash_of(const uint8_t* text, int64_t length) noexcept nogil:
    """Multiplicative hashing by the golden ratio, eight bytes at a time."""
    cdef uint64_t state = length, word = 0
    cdef int64_t i
    while length > 8:
        memcpy(&word, text, 8)
        state = (state ^ word) * 0x9E3779B97F4A7C15ULL
        state ^= state >> 32
        text, length = text + 8, length - 8
    word = 0
    for i in range(length):
        word = word << 8 | text[i]
    state = (state * 0x9E3779B97F4A7C15ULL ^ word) * 0x9E3779B97F4A7C15ULL
    return ((state ^ state >> 32) * 0x9E3779B97F4A7C15ULL) >> 32


cdef class Vocabulary:
    """Strings in the order of their first appearance, in a hash table with linear probing."""

    cdef Slot* slots
    cdef int64_t* ends
    cdef uint8_t* text
    cdef int64_t n_slots, n_strings, capacity

    def __cinit__(self):
        if not (self.widen(FIRST_SLOTS) and self.reserve(FIRST_SLOTS)):
            raise MemoryError()
        self.ends[0] = 0

    def __dealloc__(self):
        free(self.slots)
        free(self.ends)
        free(self.text)

    def __len__(self):
        return self.n_strings

    def add(self, const offset_t[::1] offsets not None, const uint8_t[::1] text not None):
        """Return the code of each `text[offsets[i]:offsets[i + 1]]`, and keep the new strings."""
        cdef int64_t i, n = max(offsets.shape[0] - 1, 0)
        for i in range(n):
            if not 0 <= offsets[i] <= offsets[i + 1] <= text.shape[0]:
                raise ValueError("The offsets of the strings do not fit their text.")
        result = np.empty(n, np.int32)
        cdef int32_t[::1] codes = result
        cdef uint8_t nothing = 0
        cdef const uint8_t* start = &text[0] if text.shape[0] else &nothing
        cdef int64_t code = 0
        with nogil:
            for i in range(n):
                code = self.find(start + offsets[i], offsets[i + 1] - offsets[i])
                if code < 0:
                    break
                codes[i] = <int32_t>code
        if code < 0:
            raise MemoryError(f"A column has over {self.n_strings:,} different values.")
        return result

    def strings(self, int64_t first):
        """Return copies of the offsets and the text of the strings from code `first` on."""
        if not 0 <= first <= self.n_strings:
            raise IndexError(f"There is no string {first}.")
        cdef int64_t start = self.ends[first], stop = self.ends[self.n_strings]
        ends = (<char*>(self.ends + first))[: 8 * (self.n_strings - first + 1)]
        return np.frombuffer(ends, np.int64) - start, (<char*>self.text)[start:stop]

    cdef inline int64_t find(self, const uint8_t* string, int64_t length) noexcept nogil:
        """Give a string's code, which is new if the string is, or -1 for lack of memory."""
        if 2 * self.n_strings >= self.n_slots and not self.widen(2 * self.n_slots):
            return -1
        cdef uint32_t hash = hash_of(string, length)
        cdef int64_t start, code, place = hash & (self.n_slots - 1)
        while self.slots[place].number:
            if self.slots[place].hash == hash:
                code = self.slots[place].number - 1
                start = self.ends[code]
                if self.ends[code + 1] - start == length:
                    if memcmp(self.text + start, string, length) == 0:
                        return code
            place = (place + 1) & (self.n_slots - 1)
        start = self.ends[self.n_strings]
        if start + length > self.capacity and not self.reserve(2 * (start + length)):
            return -1
        memcpy(self.text + start, string, length)
        self.n_strings += 1
        self.ends[self.n_strings] = start + length
        self.slots[place].hash, self.slots[place].number = hash, <uint32_t>self.n_strings
        return self.n_strings - 1

    cdef bint reserve(self, int64_t capacity) noexcept nogil:
        cdef uint8_t* text = <uint8_t*>realloc(self.text, capacity)
        if text != NULL:
            self.text, self.capacity = text, capacity
        return text != NULL

    cdef bint widen(self, int64_t n_slots) noexcept nogil:
        if n_slots // 2 > MOST_STRINGS:
            return False
        cdef int64_t* ends = <int64_t*>realloc(self.ends, (n_slots // 2 + 1) * sizeof(int64_t))
        if ends == NULL:
            return False
        self.ends = ends
        cdef Slot* slots = <Slot*>calloc(n_slots, sizeof(Slot))
        if slots == NULL:
            return False
        cdef int64_t old, place
        for old in range(self.n_slots):
            if self.slots[old].number:
                place = self.slots[old].hash & (n_slots - 1)
                while slots[place].number:
                    place = (place + 1) & (n_slots - 1)
                slots[place] = self.slots[old]
        free(self.slots)
        self.slots, self.n_slots = slots, n_slots
        return True
