"""A hash of a matrix that is a sum over its entries, and so has no order."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from dbcd_sklearn.kernels.runtime cimport Line
from dbcd_sklearn.kernels.storage.lines cimport Lines, index_at, line_at, slices_for, value_at

# Odd numbers with well-spread bits: the fractional parts of the roots of 7 and 11. Stored
# checkpoints are found by this hash, so it must never change.
cdef uint64_t FIRST_MIXER = 0xA54FF53A5F1D36F1ULL, SECOND_MIXER = 0x510E527FADE682D1ULL


def hash_lines(Lines lines, uint64_t origin, uint64_t line_step, uint64_t index_step):
    """Add up, modulo 2^64, the hash of each non-zero value with its place.

    Index `j` of line `i` has the place `origin + i * line_step + j * index_step`.
    """
    cdef int64_t i, k, part, n_parts = slices_for(lines.nnz)
    cdef uint64_t bits, total = 0
    cdef double value
    cdef Line line
    for part in range(n_parts):
        PyErr_CheckSignals()
        with nogil:
            for i in range(lines.n_lines * part // n_parts, lines.n_lines * (part + 1) // n_parts):
                line = line_at(lines, i)
                for k in range(line.size):
                    value = value_at(&line, k)
                    memcpy(&bits, &value, 8)
                    bits += origin + <uint64_t> i * line_step
                    bits += <uint64_t> index_at(&line, k) * index_step
                    bits = (bits ^ bits >> 32) * FIRST_MIXER
                    bits = (bits ^ bits >> 32) * SECOND_MIXER
                    total += (bits ^ bits >> 32) * (value != 0)
    return total
