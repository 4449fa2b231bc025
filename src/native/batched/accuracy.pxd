# Condition, residuals and refinement in lanes. A lane's bits depend on no other lane.
#
# The steps are those of square/convergence.pxd, with a mask of lanes in place of a state. A lane
# that has not converged after a few corrections is left to the driver.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from batched.factor cimport divide_adjoint_lanes, divide_lanes
from batched.lanes cimport B, BETA, DROPPED, R, SQUARES, Y, Y_LOW
from dense.refining.correction cimport (
    NOISE, add_correction, expect_noise, round_entries, rounds_alike,
)
from layout.request cimport (
    EXACT, HARMLESS_GAIN, LAST_BIT, ROUNDING_LEVEL, Targets, harmless_change, rounding_for,
)
from machine.double_double cimport (
    OFFSET_FACTOR, add_exactly, add_product_sizes, add_product_to_offset,
)
from machine.inlining cimport isolated
from machine.scalar cimport field, pseudorandom
from machine.tuning cimport CLEAR_MARGIN
from machine.vec cimport (
    Vec, absolute, add_parts, at_most, both, choose, conjugate, fma, from_parts, larger, magnitude,
    mul_add, mul_sub, part_flags, root, rough_inverse, rough_root, smaller, swap_parts,
)

cdef enum:
    MAX_LANE_CORRECTIONS = 4

# The vectors that describe a member of a batch. SOLVED and GOING are masks of lanes, and the
# others are as in `Progress`.
cdef enum:
    RCOND, SOLVED, GOING, CORRECTIONS, ERROR, MEASURES


cdef inline Vec[field] estimate_lanes(
    Vec[field]* m, Vec[field]* y, Py_ssize_t n, int rounds,
) noexcept nogil:
    """rcond from above, by inverse iteration as in dense/judging/estimates.pxd. y is scratch."""
    cdef Vec[field] zero = Vec[field](0.0), top = zero, bottom = zero
    cdef Py_ssize_t turn, i
    for turn in range(rounds):
        top = bottom = zero
        for i in range(n):
            y[i] = y[i] * m[SQUARES * n + i] if turn else from_parts(
                rough_root(m[SQUARES * n + i]) * Vec[field](pseudorandom(i)), zero)
        divide_lanes[field](y, m, 0, n, 1)
        for i in range(n):
            top = fma(y[i], y[i], top)
        divide_adjoint_lanes[field](y, m, n)
        for i in range(n):
            bottom = fma(y[i] * m[SQUARES * n + i], y[i], bottom)
    return smaller(Vec[field](1.0), root(add_parts(top) / add_parts(bottom)))


cdef inline Vec[field] bound_rcond(
    Vec[field]* m, Vec[field]* y, Py_ssize_t n, double enough,
) noexcept nogil:
    """A lower bound on rcond, no closer than it takes to reach `enough`. y is scratch.

    With rows of unit length, all singular values but the last have a product under
    sqrt(e), so rcond > |det| / sqrt(e). Where that is too weak, inverse iteration decides.
    """
    cdef Vec[field] top = Vec[field](1.0), bottom = Vec[field](4 * 2.7183), found
    cdef Py_ssize_t i
    for i in range(n):
        top = top * add_parts(m[BETA * n + i] * m[BETA * n + i])
        bottom = bottom * m[SQUARES * n + i]
    cdef Vec[field] bound = both(
        at_most(Vec[field](1e-100), top), rough_root(top * rough_inverse(bottom)))
    cdef Vec[field] clear = at_most(Vec[field](enough), bound)
    if part_flags(~clear) == 0:
        return bound
    found = estimate_lanes[field](m, y, n, 1) * Vec[field](1.0 / CLEAR_MARGIN)
    return choose(clear, bound, larger(found, bound))


cdef inline Vec[field] _residual_rows(
    Vec[field]* a, Vec[field]* b, Vec[field]* y, Vec[field]* y_low, Vec[field]* r, Py_ssize_t n,
    bint extended, Vec[field] error, Py_ssize_t rows,
) noexcept nogil:
    """Fill r for up to four rows; y_low may be NULL. Returns `error` raised to theirs."""
    cdef Py_ssize_t i, j, run
    cdef Vec[field] zero = Vec[field](0.0), size, unknown
    cdef Vec[field] bounds[4]
    cdef Vec[field] highs[4]
    cdef Vec[field] lows[4]
    for i in range(rows):
        bounds[i] = absolute(b[i])
        highs[i] = b[i]
        lows[i] = zero
    for j in range(n):
        for i in range(rows):
            bounds[i] = add_product_sizes[field](bounds[i], a[i * n + j], y[j])
    if extended:
        size = Vec[field](OFFSET_FACTOR)
        for i in range(rows):
            highs[i] = bounds[i] * size
        for j in range(n):
            unknown = conjugate(y[j])
            for i in range(rows):
                add_product_to_offset[field](&highs[i], &lows[i], a[i * n + j], unknown)
        for i in range(rows):
            highs[i] = (b[i] - conjugate(highs[i] - bounds[i] * size)) - conjugate(lows[i])
        # These come last, so that nothing rounds them away once the rest is exactly zero.
        if y_low:
            for j in range(n):
                for i in range(rows):
                    highs[i] = mul_sub(conjugate(a[i * n + j]), y_low[j], highs[i])
    else:
        # Eight terms at a time: one long sum would gather more rounding than the target.
        for run in range((n + 7) // 8):
            for i in range(rows):
                lows[i] = zero
            for j in range(8 * run, min(8 * run + 8, n)):
                unknown = conjugate(y[j])
                for i in range(rows):
                    lows[i] = mul_add(a[i * n + j], unknown, lows[i])
            for i in range(rows):
                highs[i] = highs[i] - conjugate(lows[i])
    for i in range(rows):
        r[i] = highs[i]
        error = larger(absolute(highs[i]) * rough_inverse(bounds[i]), error)
    return error


cdef inline Vec[field] residual_in_lanes(
    Vec[field]* a, Vec[field]* rhs, Py_ssize_t n, bint extended, bint corrected,
) noexcept nogil:
    """Fill the row R. Returns the backward error."""
    cdef Vec[field]* b = rhs + B * n
    cdef Vec[field]* y = rhs + Y * n
    cdef Vec[field]* r = rhs + R * n
    cdef Vec[field]* y_low = rhs + Y_LOW * n if corrected else <Vec[field]*>NULL
    cdef Vec[field] error = Vec[field](0.0)
    cdef Py_ssize_t i = 0
    while i + 4 <= n:
        error = _residual_rows[field](a + i * n, b + i, y, y_low, r + i, n, extended, error, 4)
        i += 4
    if n & 2:
        error = _residual_rows[field](a + i * n, b + i, y, y_low, r + i, n, extended, error, 2)
        i += 2
    if n & 1:
        error = _residual_rows[field](a + i * n, b + i, y, y_low, r + i, n, extended, error, 1)
    return magnitude(error)


cdef inline Vec[field] is_rounded_at_once(
    Vec[field]* y, Py_ssize_t n, Vec[field] rcond, Targets* targets,
) noexcept nogil:
    """The lanes whose first solution has its last bit, as one in single precision may."""
    cdef Vec[field] zero = Vec[field](0.0), error = zero, rounded = ~zero
    cdef Py_ssize_t j
    for j in range(n):
        error = larger(magnitude(y[j]), error)
    error = error * Vec[field](rounding_for(targets, n, single=False)) * rough_inverse(rcond)
    for j in range(n):
        rounded = both(rounded, rounds_alike[field](y[j], zero, error, targets.eps))
    return both(rounded, swap_parts(rounded))


cdef inline isolated _correct_amid_noise(
    Vec[field]* rhs, Py_ssize_t n, Vec[field] going, Vec[field]* noise, bint later,
    Targets* targets, Vec[field] d_size, Vec[field] error, Vec[field]* converged,
) noexcept nogil:
    cdef Vec[field] zero = Vec[field](0.0), high, low, sizes
    cdef Py_ssize_t j
    converged[0] = ~zero
    for j in range(n):
        if not later:
            rhs[Y_LOW * n + j] = rhs[DROPPED * n + j] = zero
        high = rhs[Y * n + j]
        low = rhs[Y_LOW * n + j]
        sizes = add_correction[field](&high, &low, rhs + DROPPED * n + j, rhs[R * n + j], noise)
        if targets.goal >= LAST_BIT:
            converged[0] = both(
                converged[0], round_entries[field](&high, &low, sizes, error, targets))
        else:
            converged[0] = both(
                converged[0], at_most(d_size, sizes * Vec[field](harmless_change(n, False))))
        rhs[Y * n + j] = choose(going, high, rhs[Y * n + j])
        rhs[Y_LOW * n + j] = choose(going, low, rhs[Y_LOW * n + j])


cdef inline bint take_lane_corrections(
    Vec[field]* own, Targets* targets, Vec[field]* rhs, Py_ssize_t n, int corrections,
) noexcept nogil:
    """Add the row R, after so many earlier corrections. Returns whether any lane is still going."""
    cdef Vec[field]* y = rhs + Y * n
    cdef Vec[field]* d = rhs + R * n
    cdef Vec[field] zero = Vec[field](0.0), size = zero, top = zero, going = own[GOING], high, low
    cdef Vec[field] doubt = Vec[field](rounding_for(targets, n, False)) * rough_inverse(own[RCOND])
    cdef bint last_bit = targets.goal >= LAST_BIT
    cdef Vec[field] converged = ~zero if last_bit and corrections == 0 else zero
    cdef Vec[field] noise[NOISE]
    cdef Py_ssize_t j
    own[CORRECTIONS] = own[CORRECTIONS] + both(going, Vec[field](1.0))
    for j in range(n):
        size = larger(magnitude(d[j]), size)
        top = larger(magnitude(y[j]), top)
    # As a rule one correction is all, and it leaves no entry near zero or near a tie.
    cdef Vec[field] error = (size + top * Vec[field](DBL_EPSILON)) * doubt
    for j in range(n):
        converged = both(converged, rounds_alike[field](y[j], d[j], error, targets.eps))
    if corrections == 0 and not part_flags(both(going, ~converged)):
        for j in range(n):
            high = y[j]
            low = zero
            add_exactly[field](&high, &low, both(going, d[j]))
            y[j] = high
            rhs[Y_LOW * n + j] = low
            rhs[DROPPED * n + j] = zero
        own[GOING] = zero
        return False
    cdef Vec[field] far = ~at_most(own[ERROR], Vec[field](ROUNDING_LEVEL * DBL_EPSILON))
    cdef Vec[field] steady = rough_root(smaller(doubt, Vec[field](1.0 / 16)))
    if targets.goal == EXACT:
        steady = Vec[field](INFINITY)
    elif last_bit and corrections == 0:
        steady = Vec[field](-1.0)
    expect_noise[field](noise, size, top, doubt, doubt, steady, far, zero, targets)
    _correct_amid_noise[field](rhs, n, going, noise, corrections, targets, size, error, &converged)
    own[GOING] = both(going, ~both(converged, swap_parts(converged)))
    # After a correction this small, another would hardly narrow the error.
    if targets.goal == EXACT:
        going = both(own[GOING], at_most(size, top * Vec[field](4 * DBL_EPSILON)))
        own[SOLVED] = both(own[SOLVED], ~going)
        own[GOING] = both(own[GOING], ~going)
    return part_flags(own[GOING]) != 0


cdef inline Vec[field] change_in_lanes(
    Vec[field]* rhs, Vec[field]* scales, Py_ssize_t n,
) noexcept nogil:
    """Of the correction that is still in the row R."""
    cdef Vec[field] x_size = Vec[field](0.0), change = x_size
    cdef Py_ssize_t j
    for j in range(n):
        x_size = larger(magnitude(rhs[Y * n + j]) * scales[j], x_size)
        change = larger(magnitude(rhs[R * n + j]) * scales[j], change)
    return change * rough_inverse(x_size)


cdef inline isolated check_scales_in_lanes(
    Vec[field]* own, Vec[field]* y, Vec[field]* scales, Py_ssize_t n, double harmless,
) noexcept nogil:
    """Hand back the lanes whose scales magnify the error of y by over `harmless` times rcond."""
    cdef Vec[field] zero = Vec[field](0.0), y_size = zero, x_size = zero, widest = zero
    cdef Py_ssize_t j
    for j in range(n):
        y_size = larger(magnitude(y[j]), y_size)
        x_size = larger(magnitude(y[j]) * scales[j], x_size)
        widest = larger(scales[j], widest)
    cdef Vec[field] gain = larger(Vec[field](harmless) * own[RCOND], Vec[field](HARMLESS_GAIN))
    own[SOLVED] = both(own[SOLVED], at_most(y_size * widest, x_size * gain))


cdef inline bint take_lane_residuals(
    Vec[field]* own, Targets* targets, Vec[field] change, int corrections,
) noexcept nogil:
    """Judge own[ERROR] and the last correction's change. Returns whether any lane is going."""
    cdef Vec[field] converged = both(
        at_most(own[ERROR], Vec[field](targets.error)), at_most(change, Vec[field](targets.change)))
    if targets.goal != EXACT:
        own[GOING] = both(own[GOING], ~converged)
    if corrections == MAX_LANE_CORRECTIONS:
        own[SOLVED] = both(own[SOLVED], ~own[GOING])
        own[GOING] = Vec[field](0.0)
    return part_flags(own[GOING]) != 0
