# The one operation behind every fit: update a triangle with more equations (as LAPACK's tplqt).
#
# A *triangle* is n equations with the same least-squares problem as all that it has
# taken in. They lie in the *head*, the first columns of its rows, and new equations are
# copied in beside them. Each row is scaled by its own power of two.
#
# An equation's *level* is its size for the purposes of pivoting.pxd. One that is smaller
# than the n largest may be nothing but rounding errors, and so has their level.

from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, NAN, fmax, sqrt
from libc.string cimport memset

from dense.factoring.lq cimport factor_lq
from dense.fitting.pivoting cimport factor_pivoted
from dense.rows cimport fetch_block, largest_of, scale_row, span_of, square_of, unless_weightless
from dense.solving.substitution cimport apply_q
from layout.equations cimport (
    ALWAYS, IF_STALE, IF_UNEVEN, LEAST_LEVEL, Equations, Pivoting, Triangle, fetch_roots, settle,
)
from layout.matrix cimport BADLY_SCALED, row_start
from machine.scalar cimport exponent_of, field, modulus, round_up, shifted, unit_scale
from machine.team cimport Call, Team, interrupted
from machine.tuning cimport BLOCKED_RHS, FETCH_ROWS, PADDING
from machine.vec cimport (
    Vec, absolute, at_most, first_part, larger, largest, load, magnitude, part_flags, scaled, splat,
    store, width_of,
)


cdef inline double _weigh_row(
    field* row, Py_ssize_t count, double* roots, field* sizes,
) noexcept nogil:
    """Returns the largest magnitude, or NaN. Either array may be NULL."""
    cdef Py_ssize_t j = 0
    cdef Vec[field] zero = Vec[field](0.0), size = zero, poison = zero, value, factor
    while j < count:
        value = load(row + j)
        if roots:
            factor = scaled(Vec[field](1.0), roots + j)
            value = unless_weightless[field](value * factor, factor)
            store(row + j, value)
        poison = poison | (value * zero)
        value = absolute(value)
        size = larger(value, size)
        if sizes:
            store(sizes + j, larger(value, load(sizes + j)))
        j += width_of(row)
    return NAN if part_flags(~at_most(poison, zero)) else first_part(largest(size))


cdef inline double _scale_for(double size, double scale) noexcept nogil:
    """For numbers of this size under this scale; infinite if any will do."""
    return min(max(unit_scale(size) * scale, DBL_MIN), 1 / DBL_MIN) if size else INFINITY


cdef inline bint _take_row(
    Triangle* t, Py_ssize_t i, Py_ssize_t count, double* roots, double given, double rss, field* _,
) noexcept nogil:
    """Bring the old and the new part of row i under one scale. The new comes with its own.

    Returns whether the new part is next to nothing beside the old.
    """
    cdef Py_ssize_t rhs = i - t.lq.factors.rows
    cdef field* row = row_start(&t.lq.factors, i, _)
    cdef field* sizes = <field*>t.sizes if rhs < 0 else NULL
    cdef double size = _weigh_row(row + t.head, count, roots, sizes)
    cdef double old = largest_of(row, t.head), old_rss = t.rss[rhs] if rhs >= 0 else 0
    if size != size:
        memset(<char*>(row + t.head), 0, count * sizeof(field))
        size = 0
        rss = NAN
        t.finite &= rhs >= 0
    size = fmax(size, sqrt(rss))
    old = fmax(old, sqrt(old_rss))
    cdef double scale = min(_scale_for(size, given), _scale_for(old, t.scales[i]))
    if scale == INFINITY:
        scale = t.scales[i]
    cdef double old_factor = scale / t.scales[i] if old else 1
    cdef double new_factor = scale / given if size else 1
    scale_row(row, t.head, old_factor)
    scale_row(row + t.head, count, new_factor)
    t.scales[i] = scale
    if rhs >= 0:
        t.rss[rhs] = old_rss * old_factor * old_factor + rss * new_factor * new_factor
    return old * old_factor > BADLY_SCALED * size * new_factor


cdef inline bint _take_rows(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, double* roots, bint* stale,
    Call* call, field* _,
) noexcept nogil:
    """False on an interruption, which only a copy of many entries looks for."""
    cdef Py_ssize_t n = t.lq.factors.rows, top = 0, stop, i
    memset(t.sizes, 0, round_up(count, PADDING) * sizeof(field))
    while top < n + t.rhs.rows:
        if top * count > 1 << 18 and interrupted(call):
            return False
        stop = min(top + FETCH_ROWS, n if top < n else n + t.rhs.rows)
        fetch_block(
            e.m if top < n else e.rhs, top if top < n else top - n, stop - top, first, count,
            row_start(&t.lq.factors, top, _) + t.head, t.lq.factors.stride)
        for i in range(top, stop):
            stale[0] |= _take_row(
                t, i, count, roots, e.scales[i] if e.scales else 1,
                e.rss[i - n] if e.rss and i >= n and not first else 0, _) and i < n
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
            seen = seen + binades[j]
            least = shifted(1.0, j - 1023)
    for j in range(count):
        if levels[j]:
            levels[j] = max(levels[j], least * roots[j] if roots else least)


cdef inline void _pivot(
    Triangle* t, double heaviest, bint uneven, Call* call, field* _,
) noexcept nogil:
    """Rows are scaled as they would be if all equations had one level, and then compete.

    A level too far under the heaviest for one scale to hold both comes out as zero.
    """
    cdef Py_ssize_t columns = t.lq.factors.columns, i, j
    cdef double unit = unit_scale(heaviest), size
    cdef field* row
    for j in range(round_up(columns, PADDING)):
        t.levels[j] = max(t.levels[j] * unit, LEAST_LEVEL) if j < columns else 0
    for i in range(t.lq.factors.rows):
        row = row_start(&t.lq.factors, i, _)
        size = 0
        for j in range(columns):
            size = max(size, modulus(row[j]) / t.levels[j])
        size = _scale_for(size, t.scales[i]) if size else t.scales[i]
        scale_row(row, columns, size / t.scales[i])
        t.scales[i] = size
    factor_pivoted(&t.lq, t.rhs.rows, t.swaps, t.levels if uneven else NULL, 0, call, _)
    for j in range(columns):
        t.levels[j] = min(t.levels[j] / unit, DBL_MAX) if t.levels[j] > LEAST_LEVEL else 0


cdef inline void update_triangle(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, Pivoting pivoting,
    Team* team, field* _,
) noexcept nogil:
    """Take in equations first..first + count."""
    cdef Py_ssize_t n = t.lq.factors.rows, columns = t.head + count, j
    cdef double heaviest = 0, lightest = INFINITY, raised
    cdef double* roots = t.roots if fetch_roots(e, first, count, t.roots) else NULL
    cdef bint stale = False
    settle(t)
    t.lq.factors.columns = t.rhs.columns = columns
    if not _take_rows(t, e, first, count, roots, &stale, team.call, _):
        return
    for j in range(count):
        t.levels[t.head + j] = e.levels[first + j] if e.levels else first_part(
            magnitude(splat((<field*>t.sizes)[j])))
    span_of(t.levels, columns, &lightest, &heaviest)
    t.heaviest = max(t.heaviest, heaviest)
    t.lightest = min(t.lightest, lightest)
    cdef bint uneven = heaviest > BADLY_SCALED * lightest
    t.live = True
    t.pivoted = pivoting >= (IF_UNEVEN if uneven else IF_STALE if stale else ALWAYS)
    if t.pivoted:
        if not (t.exact or e.levels):
            _raise_levels(t.levels + t.head, roots, count, n)
        span_of(t.levels, columns, &lightest, &raised)
        _pivot(t, heaviest, uneven, team.call, _)
        # A stream must remember equations that were too light, while its rank may need them.
        if pivoting == IF_UNEVEN and lightest * unit_scale(heaviest) <= LEAST_LEVEL:
            for j in range(n):
                if not (t.levels[j] and (<field*>t.lq.beta)[j] != 0):
                    t.levels[j] = lightest
    elif factor_lq(&t.lq, team, 0, _):
        apply_q(&t.rhs, &t.lq, 1, backward=False, many=t.rhs.rows >= BLOCKED_RHS, team=team, _=_)
    if not (t.pivoted and uneven):
        for j in range(n):
            t.levels[j] = heaviest
    for j in range(t.rhs.rows):
        t.rss[j] += square_of(&t.rhs, j, n, _)
