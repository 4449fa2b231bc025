# rcond: the smallest singular value of D^-1 L, where D holds the norms of the rows of A.
#
# Inverse iteration solves with that matrix and its adjoint in turn. Each solve gives
# an estimate from above that is no larger than the one before.

from libc.math cimport INFINITY, sqrt

from data.matrix cimport LQ, Matrix, padded_matrix, reflector_count
from data.request cimport has_levelled_off
from dense.substitution cimport solve_few
from machine.scalar cimport modulus, pseudorandom, round_up
from machine.tuning cimport CLEAR_MARGIN, PADDING
from machine.types cimport number
from machine.vec cimport Vec, first, splat

cdef enum:
    MAX_SOLVES = 10


cdef inline double estimate_rcond(
    LQ* f, double threshold, double* closer, number* vector,
) noexcept nogil:
    """Estimate rcond, only as closely as comparing it with `threshold` needs.

    Unless `closer` is NULL, the iteration goes on to its end and leaves the value there.
    `vector`, one padded row, ends as a multiple of the left singular vector. A zero on the
    diagonal of L, or an overflow, gives 0.
    """
    cdef Py_ssize_t n = reflector_count(f), i, solve
    cdef Matrix row = padded_matrix(<char*>vector, f.factors.kind, rows=1, columns=n)
    cdef double estimate = INFINITY, enough = 0, before, shrink = 1, square, size
    cdef bint adjoint
    for i in range(round_up(n, PADDING)):
        vector[i] = pseudorandom(i) if i < n else 0
    for solve in range(MAX_SOLVES):
        adjoint = solve & 1
        for i in range(n):
            _scale(vector + i, shrink if adjoint else shrink * f.row_norms[i])
        solve_few(&row, f, adjoint, vector)
        square = 0
        for i in range(n):
            if adjoint:
                _scale(vector + i, f.row_norms[i])
            size = modulus(vector[i])
            square += size * size
        if not 0 < square < INFINITY:
            estimate = 0
            break
        shrink = 1 / sqrt(square)
        if solve > 0:
            before, estimate = estimate, shrink
            if adjoint and not enough and estimate > CLEAR_MARGIN * threshold:
                enough = estimate
            if adjoint and ((enough and not closer) or has_levelled_off(estimate, before)):
                break
    if closer:
        closer[0] = min(estimate, 1.0)
    return min(enough if enough else estimate, 1.0)


cdef inline void _scale(number* value, double factor) noexcept nogil:
    value[0] = first(splat(value[0]) * Vec[number](factor))
