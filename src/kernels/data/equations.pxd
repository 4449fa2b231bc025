# The equations of a fit, read a block at a time.
#
# They are held as M = A^H, with a row for each unknown and a column for each equation, and
# as the rows b^H. A fit finds the row t that brings t M closest to b^H.

from libc.math cimport pow, sqrt

from data.matrix cimport Matrix, address_of
from data.operand cimport Operand, entry_of, strided
from machine.scalar cimport pieces, round_up, size_of
from machine.team cimport Team
from machine.tuning cimport MAX_SHARES, PADDING

cdef enum:
    # The right-hand sides whose gradients one pass over the equations finds.
    SWEEP_RHS = 16
    # The columns whose norms are summed at a time.
    NORM_BLOCK = 128
    # A correction d takes |d L|^2 off the rss. If under one part in this is left, that is noise.
    RSS_NOISE = 1000000

ctypedef struct Equations:
    Operand m, rhs
    # One row; with no data, all are 1. An equation of weight zero may hold anything.
    Operand weights
    # Each equation multiplies the weights of those before it by this.
    double forget
    # All NULL, unless these equations stand for many: then as in a `Triangle`.
    double* scales
    double* levels
    double* rss

# The rows or the columns of a matrix, as padded rows: what to multiply them by, or NULL for 1; and
# their norms after that. One whose factor is zero may hold anything.
ctypedef struct Lines:
    double* factors
    double* norms

# The matrices have a row for each right-hand side, under `scales`, which are those of a triangle.
ctypedef struct Gradients:
    Equations* e
    double* scales
    # The first of the right-hand sides in `e`; or -1, if f is zero.
    Py_ssize_t first_rhs
    bint going[SWEEP_RHS]
    Matrix t, t_low
    # With data, the gradient is that of v in place of r, and `rest` gets the weighted r - v.
    Matrix v, rest
    # In: where the sums start. Out: the sums less the gradient, in double-double precision.
    Matrix high, low, bounds
    # Out: the weighted sum of the squares of r, or of v.
    double squares[SWEEP_RHS]
    Team team
    Py_ssize_t share
    # For each right-hand side, 2n vectors for t; and in each share, n sums and one more vector.
    char* unknowns
    char* sums


cdef inline Operand rows_as_operand(
    Matrix* rows, Py_ssize_t first, Py_ssize_t count,
) noexcept nogil:
    cdef Py_ssize_t size = size_of(rows.kind)
    return strided(
        address_of(rows, first, 0), rows.kind, count, rows.columns, rows.stride * size, size)


cdef inline Equations plain_equations(Operand m, Operand rhs) noexcept nogil:
    cdef Equations e = Equations(m, rhs, weights=m, forget=1, scales=NULL, levels=NULL, rss=NULL)
    e.weights.data = NULL
    return e


cdef inline Equations some_equations(
    Equations* e, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    cdef Equations part = e[0]
    part.m.data += first * e.m.column_stride
    part.rhs.data += first * e.rhs.column_stride
    if e.weights.data:
        part.weights.data += first * e.weights.column_stride
    part.m.columns = part.rhs.columns = last - first
    return part


cdef inline double weight_of(Equations* e, Py_ssize_t i) noexcept nogil:
    """As given, with nothing forgotten."""
    return entry_of(&e.weights, 0, i, <double*>NULL) if e.weights.data else 1


cdef inline bint fetch_roots(
    Equations* e, Py_ssize_t first, Py_ssize_t count, double* roots,
) noexcept nogil:
    """Fill a padded row with the square roots of the weights; or return False if all are 1."""
    cdef double step = sqrt(e.forget), fading = 1
    cdef Py_ssize_t i
    if not e.weights.data and e.forget == 1:
        return False
    if e.forget != 1:
        fading = pow(e.forget, 0.5 * (e.m.columns - first - count))
    for i in range(count - 1, -1, -1):
        roots[i] = sqrt(weight_of(e, first + i)) * fading
        fading = fading * step if fading > 1e-290 else 0
    for i in range(count, round_up(count, PADDING)):
        roots[i] = 0
    return True


cdef inline Py_ssize_t share_for(Py_ssize_t count, Py_ssize_t piece) noexcept nogil:
    """The equations in a share."""
    return round_up(pieces(count, max(min(count // (8 * piece), MAX_SHARES), 1)), piece)
