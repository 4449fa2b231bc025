# The R factor of a fit, which dense/triangle.pxd updates and describes.

from libc.math cimport INFINITY
from libc.string cimport memset

from data.equations cimport Equations, plain_equations, rows_as_operand
from data.matrix cimport LQ, Matrix, address_of, clear_row, start_of_row
from data.operand cimport get_beta, set_entry
from machine.arena cimport Arena, take
from machine.scalar cimport parts_in, round_up, size_of
from machine.tuning cimport PADDING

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
    LQ f
    Matrix rhs
    # Columns in the head. With none, it can take in equations only once.
    Py_ssize_t head
    double* scales
    # For each right-hand side, the squared norm of what no t can fit; NaN if it is not finite.
    double* rss
    double* levels
    # The sizes of the largest equation so far, and of the smallest that is not zero.
    double heaviest, lightest
    # Whether M is finite; whether f holds the last factorization; and whether that has `swaps`.
    bint finite, live, pivoted
    Swaps swaps
    # Whether small equations are known to be more than rounding errors.
    bint exact
    # Scratch: a padded row of reals, and one of elements.
    double* roots
    char* sizes

# The decomposition of dense/svd.pxd. B comes in `right`, and `left` has an offset of 1.
ctypedef struct SVD:
    LQ right, left
    # Out: U^H of the bidiagonal. A column for each right-hand side, which is multiplied by its V^H.
    Matrix u, rhs
    # Out: the singular values, in no order and of either sign. Scratch.
    double* values
    double* subdiagonal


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


cdef inline void empty_triangle(Triangle* t) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(t.f.factors.rows + t.rhs.rows):
        clear_row(start_of_row(&t.f.factors, i, t.head))
        t.scales[i] = 1
    memset(t.rss, 0, t.rhs.rows * sizeof(double))
    memset(t.levels, 0, t.head * sizeof(double))
    t.heaviest, t.lightest, t.finite = 0, INFINITY, True
    t.live = t.pivoted = t.exact = False


cdef inline double imbalance_of(Triangle* t) noexcept nogil:
    return t.heaviest / t.lightest


cdef inline void settle(Triangle* t) noexcept nogil:
    """Give up the reflectors, and leave the n equations in the head."""
    cdef Py_ssize_t n = t.f.factors.rows, size = size_of(t.rhs.kind), i, j
    t.f.factors.columns = t.rhs.columns = n
    memset(t.levels + n, 0, max(t.head - n, 0) * sizeof(double))
    if not t.live:
        return
    t.live = False
    for i in range(n + t.rhs.rows):
        if i < n:
            set_entry(&t.f.factors, i, i, get_beta(&t.f, i))
        j = min(i + 1, n)
        memset(address_of(&t.f.factors, i, j), 0, (round_up(n, PADDING) - j) * size)
    if t.pivoted:
        for i in range(n - 1, -1, -1):
            swap_rows(&t.f.factors, i, t.swaps.rows[i])


cdef inline Equations equations_of(Triangle* t) noexcept nogil:
    settle(t)
    cdef Equations e = plain_equations(
        rows_as_operand(&t.f.factors, 0, t.f.factors.rows), rows_as_operand(&t.rhs, 0, t.rhs.rows))
    e.scales, e.levels, e.rss = t.scales, t.levels, t.rss
    return e
