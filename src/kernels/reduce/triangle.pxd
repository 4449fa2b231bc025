# The one operation behind every fit: reduce a triangle with more equations.
#
# A *triangle* is n equations with the same least-squares problem as all that it has
# absorbed. They lie in the *head*, the first columns of its rows, and new equations are
# copied in beside them. Each row is scaled by its own power of two.
#
# An equation's *level* is its size for the purposes of pivoting.pxd. One that is smaller
# than the n largest may be nothing but rounding errors, and so has their level.

from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, NAN, fmax, sqrt
from libc.string cimport memset

from machine.matrix cimport Matrix, Reduction, largest_of, row_of, span_of
from machine.scalar cimport exponent_of, modulus, pieces, round_up, shifted, unit_scale, width_of
from machine.team cimport Call, Team, interrupted
from machine.tuning cimport FETCH_ROWS, MANY_SIDES, PADDING
from machine.vec cimport (
    Vec, absolute, at_most, first_part, larger, largest, load, magnitude, part_flags, scaled, splat,
    store, wide,
)
from prepare.equations cimport (
    Equations, fetch_block, fetch_roots, plain_equations, rows_as_operand, unless_weightless,
)
from prepare.equilibration cimport UNEVEN
from reduce.pivoting cimport Swaps, reduce_with_pivoting, swap_rows
from reduce.reduction cimport reduce, square_of
from reduce.substitution cimport reflect

cdef enum Pivoting:
    NEVER, IF_UNEVEN, ALWAYS

ctypedef struct Triangle:
    # The rows of M, and directly below them the sides.
    Reduction f
    Matrix sides
    # Columns in the head. With none, it can absorb equations only once.
    Py_ssize_t head
    double* scales
    # For each side, the squared norm of what no t can fit; NaN if it is not finite.
    double* tails
    double* levels
    # The sizes of the largest equation so far, and of the smallest that is not zero.
    double heaviest, lightest
    # Whether M is finite; whether f holds the last reduction; and whether that has `swaps`.
    bint finite, live, pivoted
    Swaps swaps
    # Whether small equations are known to be more than rounding errors.
    bint exact
    # Scratch: a padded row of reals, and one of elements.
    double* roots
    char* sizes


cdef inline void empty_triangle(Triangle* t, wide* _) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(t.f.factors.rows + t.sides.rows):
        memset(row_of(&t.f.factors, i, _), 0, t.head * sizeof(wide))
        t.scales[i] = 1
    memset(t.tails, 0, t.sides.rows * sizeof(double))
    memset(t.levels, 0, t.head * sizeof(double))
    t.heaviest, t.lightest, t.finite = 0, INFINITY, True
    t.live = t.pivoted = t.exact = False


cdef inline void settle(Triangle* t, wide* _) noexcept nogil:
    """Give up the reflectors, and leave the n equations in the head."""
    cdef Py_ssize_t n = t.f.factors.rows, i, j
    cdef wide* row
    t.f.factors.columns = t.sides.columns = n
    for i in range(n + t.sides.rows if t.live else 0):
        row = row_of(&t.f.factors, i, _)
        if i < n:
            row[i] = (<wide*>t.f.pivots)[i]
        for j in range(min(i + 1, n), round_up(n, PADDING)):
            row[j] = 0
    for i in range(n - 1 if t.live and t.pivoted else -1, -1, -1):
        swap_rows(&t.f.factors, i, t.swaps.rows[i], _)
    for j in range(n, t.head):
        t.levels[j] = 0
    t.live = False


cdef inline Equations equations_of(Triangle* t, wide* _) noexcept nogil:
    """All but its tails."""
    settle(t, _)
    cdef Equations e = plain_equations(
        rows_as_operand(&t.f.factors, 0, t.f.factors.rows, _),
        rows_as_operand(&t.sides, 0, t.sides.rows, _))
    e.scales, e.levels = t.scales, t.levels
    return e


cdef inline void scale_row(wide* row, Py_ssize_t count, double factor) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j
    for j in range(pieces(count, width) if factor != 1 else 0):
        store(row + j * width, load(row + j * width) * Vec[wide](factor))


cdef inline void fade(Triangle* t, double weight, wide* _) noexcept nogil:
    """Multiply the weight of all that it has absorbed."""
    cdef Py_ssize_t i
    settle(t, _)
    for i in range(t.f.factors.rows + t.sides.rows):
        scale_row(row_of(&t.f.factors, i, _), t.head, sqrt(weight))
    scale_row(t.levels, t.head, sqrt(weight))
    for i in range(t.sides.rows):
        t.tails[i] *= weight


cdef inline double _weigh_row(
    wide* row, Py_ssize_t count, double* roots, wide* sizes,
) noexcept nogil:
    """Returns the largest magnitude, or NaN. Either array may be NULL."""
    cdef Py_ssize_t j = 0
    cdef Vec[wide] zero = Vec[wide](0.0), size = zero, poison = zero, value, factor
    while j < count:
        value = load(row + j)
        if roots:
            factor = scaled(Vec[wide](1.0), roots + j)
            value = unless_weightless[wide](value * factor, factor)
            store(row + j, value)
        poison, value = poison | (value * zero), absolute(value)
        size = larger(value, size)
        if sizes:
            store(sizes + j, larger(value, load(sizes + j)))
        j += width_of(row)
    return NAN if part_flags(~at_most(poison, zero)) else first_part(largest(size))


cdef inline double _scale_for(double size, double scale) noexcept nogil:
    """For numbers of this size under this scale; infinite if any will do."""
    return min(max(unit_scale(size) * scale, DBL_MIN), 1 / DBL_MIN) if size else INFINITY


cdef inline void _take_row(
    Triangle* t, Py_ssize_t i, Py_ssize_t count, double* roots, double given, double tail, wide* _,
) noexcept nogil:
    """Bring the old and the new part of row i under one scale. The new comes with its own."""
    cdef Py_ssize_t side = i - t.f.factors.rows
    cdef wide* row = row_of(&t.f.factors, i, _)
    cdef double size = _weigh_row(row + t.head, count, roots, <wide*>t.sizes if side < 0 else _)
    cdef double old = largest_of(row, t.head), old_tail = t.tails[side] if side >= 0 else 0
    if size != size:
        memset(row + t.head, 0, count * sizeof(wide))
        size, tail, t.finite = 0, NAN, t.finite and side >= 0
    size, old = fmax(size, sqrt(tail)), fmax(old, sqrt(old_tail))
    cdef double scale = min(_scale_for(size, given), _scale_for(old, t.scales[i]))
    if scale == INFINITY:
        scale = t.scales[i]
    old, size = scale / t.scales[i] if old else 1, scale / given if size else 1
    scale_row(row, t.head, old)
    scale_row(row + t.head, count, size)
    t.scales[i] = scale
    if side >= 0:
        t.tails[side] = old_tail * old * old + tail * size * size


cdef inline bint _take_rows(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, double* roots, double* tails,
    Call* call, wide* _,
) noexcept nogil:
    """False on an interruption, which only a copy of many entries looks for."""
    cdef Py_ssize_t n = t.f.factors.rows, top = 0, stop, i
    memset(t.sizes, 0, round_up(count, PADDING) * sizeof(wide))
    while top < n + t.sides.rows:
        if top * count > 1 << 18 and interrupted(call):
            return False
        stop = min(top + FETCH_ROWS, n if top < n else n + t.sides.rows)
        fetch_block(
            e.m if top < n else e.sides, top if top < n else top - n, stop - top, first, count,
            row_of(&t.f.factors, top, _) + t.head, t.f.factors.stride)
        for i in range(top, stop):
            _take_row(
                t, i, count, roots, e.scales[i] if e.scales else 1,
                tails[i - n] if tails and i >= n else 0, _)
        top = stop
    return True


cdef inline void _raise_levels(
    double* levels, double* roots, Py_ssize_t count, Py_ssize_t n,
) noexcept nogil:
    """To the size of the n-th largest equation, as they were before they were weighted."""
    cdef Py_ssize_t binades[2048]
    cdef Py_ssize_t j, seen = 0
    cdef double least = 0
    memset(binades, 0, sizeof(binades))
    for j in range(count):
        if levels[j]:
            binades[1023 + exponent_of(levels[j] / roots[j] if roots else levels[j])] += 1
    for j in range(2046, 0, -1):
        if binades[j] and seen < n:
            seen, least = seen + binades[j], shifted(1.0, j - 1023)
    for j in range(count):
        if levels[j]:
            levels[j] = max(levels[j], least * roots[j] if roots else least)


cdef inline void _pivot(
    Triangle* t, double heaviest, bint uneven, Call* call, wide* _,
) noexcept nogil:
    """Rows are scaled as they would be if all equations had one level, and then compete."""
    cdef Py_ssize_t columns = t.f.factors.columns, i, j
    cdef double unit = unit_scale(heaviest), size
    cdef wide* row
    for j in range(round_up(columns, PADDING)):
        t.levels[j] = max(t.levels[j] * unit, 1e-290) if j < columns else 0
    for i in range(t.f.factors.rows):
        row, size = row_of(&t.f.factors, i, _), 0
        for j in range(columns):
            size = max(size, modulus(row[j]) / t.levels[j])
        size = _scale_for(size, t.scales[i]) if size else t.scales[i]
        scale_row(row, columns, size / t.scales[i])
        t.scales[i] = size
    reduce_with_pivoting(&t.f, t.sides.rows, t.swaps, t.levels if uneven else NULL, 0, call, _)
    for j in range(t.f.factors.rows):
        t.levels[j] = min(t.levels[j] / unit, DBL_MAX) if t.levels[j] > 1e-290 else 0


cdef inline void absorb(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, double* tails,
    Pivoting pivoting, Team* team, wide* _,
) noexcept nogil:
    """Take in equations first..first + count, with their `tails` unless that is NULL."""
    cdef Py_ssize_t n = t.f.factors.rows, columns = t.head + count, j
    cdef double heaviest = 0, lightest = INFINITY
    cdef double* roots = t.roots if fetch_roots(e, first, count, t.roots) else NULL
    settle(t, _)
    t.f.factors.columns = t.sides.columns = columns
    if not _take_rows(t, e, first, count, roots, tails, team.call, _):
        return
    for j in range(count):
        t.levels[t.head + j] = e.levels[first + j] if e.levels else first_part(
            magnitude(splat((<wide*>t.sizes)[j])))
    span_of(t.levels, columns, &lightest, &heaviest)
    t.heaviest, t.lightest = max(t.heaviest, heaviest), min(t.lightest, lightest)
    cdef bint uneven = heaviest > UNEVEN * lightest
    t.live, t.pivoted = True, pivoting == ALWAYS or (pivoting == IF_UNEVEN and uneven)
    if t.pivoted:
        if not (t.exact or e.levels):
            _raise_levels(t.levels + t.head, roots, count, n)
        _pivot(t, heaviest, uneven, team.call, _)
    elif reduce(&t.f, team, 0, _):
        reflect(&t.sides, &t.f, 1, False, t.sides.rows >= MANY_SIDES, team, _)
        for j in range(n):
            t.levels[j] = heaviest
    for j in range(t.sides.rows):
        t.tails[j] += square_of(&t.sides, j, n, _)
