# Adding a correction d to a solution y = high + low, and measuring both. The two parts of a complex
# number count as two entries.
#
# Reflections leave rounding *noise* where the solution is exactly zero. An entry that may be no
# more than the error of the correction is therefore *dropped*: set to zero, but remembered. Noise
# differs from one round to the next, so a value that comes back is real and is kept.
#
# An entry is *rounded* once all values within the error of the correction have the same nearest
# number in the precision of the result (Ziv's test). An exact solution that lies half way between
# two numbers would never be. So where the error is under 2^-20 of a unit in the last place and
# still leaves the choice open, the entry counts as a *tie*, and goes to the even one.
#
# Both noise and ties are guesses. An exact answer makes neither, and leaves them to the sure path.

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, fabs

from dense.rows cimport is_finite, largest_of
from layout.matrix cimport Ordering
from layout.request cimport EXACT, LAST_BIT, Progress, Targets, Uncertainty, lift_factor
from machine.double_double cimport add_double_double
from machine.scalar cimport field
from machine.vec cimport (
    Vec, absolute, at_most, both, choose, first_part, keep_before, keep_from, larger, largest, load,
    magnitude, part_flags, scaled, smaller, store, width_of,
)

# An entry is noise if it is under LEVEL and has moved by over STEADY times itself. One that no
# solve has moved from zero counts as having the size ZERO, which is infinite if it can be trusted
# to be exact. Near underflow, a value never comes back quite the same, and may move by SLACK.
cdef enum:
    LEVEL, STEADY, SLACK, ZERO, NOISE


cdef inline void expect_noise(
    Vec[field]* noise, Vec[field] d_size, Vec[field] y_size, Vec[field] of_correction,
    Vec[field] of_solution, Vec[field] steady, Vec[field] far, Vec[field] partial,
    Targets* targets,
) noexcept nogil:
    """Fill noise[:NOISE], for a correction with this `Uncertainty`.

    `far` and `partial` are masks, for what `Progress` has under those names.
    """
    cdef Vec[field] zero = Vec[field](0.0), floor = y_size * Vec[field](DBL_EPSILON) * of_solution
    # A larger level would drop more than the correction has gained, or than rounding will lose.
    # One that leaves out the equations that hold has none of their rounding errors.
    of_correction = smaller(of_correction, Vec[field](1.0 / 16))
    cdef Vec[field] level = larger(d_size * of_correction, both(~partial, floor))
    level = smaller(level, y_size * Vec[field](targets.eps / 16))
    noise[LEVEL] = both(~at_most(d_size, zero), level)
    noise[STEADY] = steady
    noise[SLACK] = smaller(steady, Vec[field](DBL_MIN * lift_factor(targets.flushed)))
    noise[ZERO] = both(~far, Vec[field](INFINITY)) if targets.goal == LAST_BIT else zero


cdef inline Vec[field] add_correction(
    Vec[field]* high, Vec[field]* low, Vec[field]* dropped, Vec[field] d, Vec[field]* noise,
) noexcept nogil:
    """Returns the sizes of the corrected entries."""
    cdef Vec[field] moved = absolute(d - dropped[0])
    add_double_double[field](high, low, d)
    cdef Vec[field] size = absolute(high[0])
    cdef Vec[field] steady = at_most(moved, larger(size * noise[STEADY], noise[SLACK]))
    cdef Vec[field] drop = both(at_most(size, noise[LEVEL]), ~steady)
    dropped[0] = both(drop, high[0])
    high[0] = both(~drop, high[0])
    low[0] = both(~drop, low[0])
    return both(~drop, size) | both(at_most(size | moved, Vec[field](0.0)), noise[ZERO])


cdef inline Vec[field] _nearest(Vec[field] value, double eps) noexcept nogil:
    """In the precision of the result, but with the range of a double (Veltkamp's splitting)."""
    if eps == DBL_EPSILON:
        return value
    cdef Vec[field] shifted = value * Vec[field](eps / DBL_EPSILON + 1)
    return shifted - (shifted - value)


cdef inline Vec[field] rounds_alike(
    Vec[field] high, Vec[field] low, Vec[field] error, double eps,
) noexcept nogil:
    """A mask: whether all values within the error of high + low have one nearest number."""
    # The sums are rounded to double precision first.
    if eps != DBL_EPSILON:
        error = error + absolute(high + low) * Vec[field](2 * DBL_EPSILON)
    return at_most(
        _nearest[field](high + (low + error), eps), _nearest[field](high + (low - error), eps))


cdef inline Vec[field] round_entries(
    Vec[field]* high, Vec[field]* low, Vec[field] sizes, Vec[field] error, Targets* targets,
) noexcept nogil:
    """Break ties, with no change to high + low. Returns the mask of the entries that are rounded.

    In single precision `high` becomes the tie itself, which storing it then rounds to even.
    """
    cdef double eps = targets.eps
    cdef Vec[field] rounded = rounds_alike[field](high[0], low[0], error, eps)
    if targets.goal == EXACT:
        return rounded
    cdef Vec[field] window = sizes * Vec[field](eps / 1048576)
    rounded = rounded | at_most(error, window)
    window = smaller(smaller(error, window), absolute(high[0]))
    cdef Vec[field] above = _nearest[field](high[0] + (low[0] + window), eps)
    cdef Vec[field] below = _nearest[field](high[0] + (low[0] - window), eps)
    cdef Vec[field] even = below + (above - below) * Vec[field](0.5)
    even = choose(at_most(above, below), high[0], even)
    low[0] = low[0] + (high[0] - even)
    high[0] = even
    return rounded


cdef inline void correct_row(
    field* y, field* y_low, field* y_dropped, field* d, double* scales, Py_ssize_t n,
    Uncertainty doubt, Targets* targets, Progress* progress,
) noexcept nogil:
    """Add d, and measure its changes. The unknowns are y times `scales`."""
    cdef Py_ssize_t j = 0
    cdef double size = largest_of(d, n), top = largest_of(y, n)
    cdef double error = size * doubt.observed + top * DBL_EPSILON * doubt.of_solution
    cdef bint later = progress.corrections > 0, last_bit = targets.goal >= LAST_BIT
    cdef Vec[field] zero = Vec[field](0.0), y_size = zero, x_size = zero, change = zero
    cdef Vec[field] noise[NOISE]
    cdef Vec[field] shrink = Vec[field](1 / largest_of(scales, n)), least = Vec[field](INFINITY)
    cdef Vec[field] high, low, dropped, sizes, units, undecided = zero
    expect_noise[field](
        noise, Vec[field](size), Vec[field](top), Vec[field](doubt.of_correction),
        Vec[field](doubt.of_solution), Vec[field](doubt.steady),
        ~zero if progress.far else zero, ~zero if progress.partial else zero, targets)
    while j < n:
        high = load(y + j)
        low = load(y_low + j) if later else zero
        dropped = load(y_dropped + j) if later else zero
        sizes = add_correction[field](&high, &low, &dropped, load(d + j), noise)
        least = smaller(sizes | keep_from(~zero, n - j), least)
        if last_bit:
            undecided = undecided | keep_before(
                ~round_entries[field](&high, &low, sizes, Vec[field](error), targets), n - j)
        store(y + j, high)
        store(y_low + j, low)
        store(y_dropped + j, dropped)
        units = scaled(shrink, scales + j)
        y_size = larger(absolute(high), y_size)
        x_size = larger(absolute(high) * units, x_size)
        change = larger(absolute(load(d + j)) * units, change)
        j += width_of(d)
    cdef bint finite = is_finite(d, n)
    progress.rounded = finite and not part_flags(undecided)
    progress.entrywise_change = progress.scaled_change = progress.change = 0 if finite else INFINITY
    if size != 0 and finite:
        progress.entrywise_change = size / fabs(first_part(largest(-least)))
        progress.scaled_change = size / first_part(largest(y_size))
        progress.change = first_part(largest(change) / largest(x_size))


cdef inline Vec[field] _unmet(field* r, field* bounds, double limit) noexcept nogil:
    """A vector of residuals, with zeros for those whose backward error is under the limit."""
    return both(~at_most(absolute(load(r)), load(bounds) * Vec[field](limit)), load(r))


cdef inline void clear_small_residuals(
    field* r, field* bounds, Py_ssize_t n, double limit,
) noexcept nogil:
    cdef Py_ssize_t j = 0
    while j < n:
        store(r + j, _unmet(r + j, bounds + j, limit))
        j += width_of(r)


cdef inline double largest_unmet(
    field* r, field* bounds, Py_ssize_t n, double limit,
) noexcept nogil:
    """How large an equation must be to hold to the limit in spite of all those that do not.

    It is no less than any of those, so that a small part of a large complex entry counts as large.
    """
    cdef Vec[field] zero = Vec[field](0.0), size = zero, unmet
    cdef Py_ssize_t j = 0
    while j < n:
        unmet = absolute(_unmet(r + j, bounds + j, limit))
        size = larger(both(~at_most(unmet, zero), magnitude(load(bounds + j))), size)
        size = larger(unmet * Vec[field](1 / limit), size)
        j += width_of(r)
    return first_part(largest(size))


cdef inline double largest_unknown(field* y, double* scales, Py_ssize_t n) noexcept nogil:
    """The largest entry of y times `scales`, over the largest of those."""
    cdef Vec[field] shrink = Vec[field](1 / largest_of(scales, n)), size = Vec[field](0.0)
    cdef Py_ssize_t j = 0
    while j < n:
        size = larger(absolute(load(y + j)) * scaled(shrink, scales + j), size)
        j += width_of(y)
    return first_part(largest(size))


cdef inline bint drop_if_negligible(
    field* y, double* scales, Py_ssize_t n, double level, double share,
) noexcept nogil:
    """Zero the entries up to this level, if in the caller's units it is under a share of y."""
    cdef Py_ssize_t j = 0
    if not level <= share * largest_unknown(y, scales, n):
        return False
    while j < n:
        store(y + j, both(~at_most(magnitude(load(y + j)), Vec[field](level)), load(y + j)))
        j += width_of(y)
    return True


cdef inline bint _is_zero_by_blocks(field* y, Ordering* ordering, Py_ssize_t n) noexcept nogil:
    """Whether the unknowns that reflectors mix are all zero or all nonzero."""
    cdef Py_ssize_t k
    for k in range(n - 1):
        if ordering.spans[k].end > k + 1 and (
            (y[ordering.columns[k]] == 0) != (y[ordering.columns[k + 1]] == 0)
        ):
            return False
    return True


cdef inline double dynamic_range(field* y, Ordering* ordering, Py_ssize_t n) noexcept nogil:
    """The largest magnitude in a padded row over the smallest, but for structural zeros."""
    cdef Vec[field] zero = Vec[field](0.0), most = zero, least = Vec[field](INFINITY), zeros = zero
    cdef Vec[field] size
    cdef Py_ssize_t j = 0
    while j < n:
        size = magnitude(load(y + j))
        most = larger(size, most)
        least = smaller(size | at_most(size, zero), least)
        zeros = zeros | keep_before(at_most(size, zero), n - j)
        j += width_of(y)
    if part_flags(zeros) and not (ordering and _is_zero_by_blocks(y, ordering, n)):
        return INFINITY
    return first_part(largest(most)) / fabs(first_part(largest(-least)))
