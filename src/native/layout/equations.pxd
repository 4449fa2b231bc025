# The equations of a fit, read a block at a time; and the triangle of dense/fitting/update.pxd.
#
# They are held as M = A^H, with a row for each unknown and a column for each equation, and
# as the rows b^H. A fit finds the row t that brings t M closest to b^H.

from libc.math cimport pow, sqrt
from libc.string cimport memset

from layout.matrix cimport LQ, Matrix, address_of
from layout.operand cimport Operand, entry_of, get_beta, set_entry, strided
from machine.arena cimport Arena, take
from machine.scalar cimport parts_in, pieces, round_up, size_of
from machine.team cimport Team
from machine.tuning cimport MAX_SHARES, PADDING

cdef extern from *:
    # An equation under this share of the heaviest is lost, since one scale cannot hold both.
    const double LEAST_LEVEL "1e-290"

cdef enum:
    # The right-hand sides whose gradients one pass over the equations finds.
    SWEEP_RHS = 16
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

# The matrices have a row for each right-hand side, under `scales`, which are those of a triangle.
ctypedef struct Gradients:
    Equations* equations
    double* scales
    # The first of the right-hand sides in `equations`; or -1, if f is zero.
    Py_ssize_t first_rhs
    bint going[SWEEP_RHS]
    Matrix t, t_low
    # With rows, the gradient is that of v in place of r, and `rest` gets the weighted r - v.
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

# Each pivots wherever those before it do.
cdef enum Pivoting:
    NEVER
    # If the equations are badly scaled.
    IF_UNEVEN
    # Also if an unknown is next to absent from the new equations. It may have faded so far that
    # a reflection of the old ones into the new would bury it.
    IF_STALE
    ALWAYS

# Step k exchanged row k with rows[k], and column k with columns[k]; both past the offset.
ctypedef struct Swaps:
    Py_ssize_t* rows
    Py_ssize_t* columns

ctypedef struct Triangle:
    # The rows of M, and directly below them the right-hand sides.
    LQ lq
    Matrix rhs
    # Columns in the head. With none, it can take in equations only once.
    Py_ssize_t head
    double* scales
    # For each right-hand side, the squared norm of what no t can fit; NaN if it is not finite.
    double* rss
    double* levels
    # The sizes of the largest equation so far, and of the smallest that is not zero.
    double heaviest, lightest
    # Whether M is finite; whether `lq` holds the last factorization; and whether that has `swaps`.
    bint finite, live, pivoted
    Swaps swaps
    # Whether small equations are known to be more than rounding errors.
    bint exact
    # Scratch: a padded row of reals, and one of elements.
    double* roots
    char* sizes

# The decomposition of dense/fitting/svd.pxd. B comes in `right`, and `left` has an offset of 1.
ctypedef struct SVD:
    LQ right, left
    # Out: U^H of the bidiagonal; and a column for each right-hand side.
    Matrix u, rhs
    # Out: the singular values, in no order and of either sign. Scratch.
    double* values
    double* subdiagonal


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


cdef inline Swaps take_swaps(Arena* arena, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t size = count * sizeof(Py_ssize_t)
    return Swaps(<Py_ssize_t*>take(arena, size), <Py_ssize_t*>take(arena, size))


cdef inline void _swap_reals(double* one, double* other, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        one[j], other[j] = other[j], one[j]


cdef inline void swap_rows(Matrix* m, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    """In double precision, as are all the matrices of a fit."""
    if i != k:
        _swap_reals(
            <double*>address_of(m, i, 0), <double*>address_of(m, k, 0),
            m.columns * parts_in(m.kind))


cdef inline void swap_entries(
    Matrix* m, Py_ssize_t* swaps, Py_ssize_t count, bint undo,
) noexcept nogil:
    """Make the exchanges within each row; or undo them, last to first."""
    cdef Py_ssize_t parts = parts_in(m.kind), i, step, k
    cdef double* row
    for i in range(m.rows):
        row = <double*>address_of(m, i, 0)
        for step in range(count):
            k = count - 1 - step if undo else step
            _swap_reals(row + k * parts, row + swaps[k] * parts, parts)


cdef inline double imbalance_of(Triangle* t) noexcept nogil:
    return t.heaviest / t.lightest


cdef inline void settle(Triangle* t) noexcept nogil:
    """Give up the reflectors, and leave the n equations in the head."""
    cdef Py_ssize_t n = t.lq.factors.rows, size = size_of(t.rhs.kind), i, j
    t.lq.factors.columns = t.rhs.columns = n
    memset(t.levels + n, 0, max(t.head - n, 0) * sizeof(double))
    if not t.live:
        return
    t.live = False
    for i in range(n + t.rhs.rows):
        if i < n:
            set_entry(&t.lq.factors, i, i, get_beta(&t.lq, i))
        j = min(i + 1, n)
        memset(address_of(&t.lq.factors, i, j), 0, (round_up(n, PADDING) - j) * size)
    if t.pivoted:
        for i in range(n - 1, -1, -1):
            swap_rows(&t.lq.factors, i, t.swaps.rows[i])


cdef inline Equations equations_of(Triangle* t) noexcept nogil:
    settle(t)
    cdef Equations e = plain_equations(
        rows_as_operand(&t.lq.factors, 0, t.lq.factors.rows),
        rows_as_operand(&t.rhs, 0, t.rhs.rows))
    e.scales = t.scales
    e.levels = t.levels
    e.rss = t.rss
    return e
