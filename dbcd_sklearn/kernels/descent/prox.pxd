from libc.stdint cimport int64_t


cdef struct Tally:
    # What block steps achieved, summed over the steps.
    double decrease  # of the model that the step minimised
    double moved     # squared length of the step, weighted by the model's curvature
    double ridge     # the part of `moved` that the penalty's own curvature gave
    double largest   # the largest `moved` of one step
    double work      # stored values visited
    double penalty   # of the blocks, after their steps


cdef class Prox:
    cdef readonly int64_t n_blocks, n_coordinates, widest
    cdef const int64_t* starts
    cdef tuple owners

    cdef double step(
        self, int64_t block, const double* x, double* gradient, double stiffness, double* proposal,
        Tally* tally,
    ) noexcept nogil
    cdef void announce(self, int64_t block) noexcept nogil


cdef class SeparableProx(Prox):
    cdef const double* curvature
    cdef const double* l1
    cdef const double* l2
    cdef const double* linear
    cdef const double* lower
    cdef const double* upper


cdef inline int64_t block_start(Prox prox, int64_t block) noexcept nogil:
    return block if prox.starts == NULL else prox.starts[block]
