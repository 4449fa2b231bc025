# The sure path: refinement with no rounding in it (after Wan 2006), for whatever the fast path
# leaves in doubt. It gives the exact solution, rounded once; or nothing, on too poor factors.
#
# 1. Hold the solution y and its residual r = b - A y exactly, in scaled units. Start from y = 0.
# 2. Round r to double precision, under one exponent, and solve for a correction d.
# 3. Round d to a grid, keeping only its correct bits. That removes its noise, so zeros stay zero,
#    and a solution with a finite binary form ends with r = 0.
# 4. Add this *step* to y, and subtract its product with A from r, both exactly.
# 5. Settle each entry whose rounding is certain (rounding.pxd). The error of y + d is only a share
#    of d, so this comes as soon as d is known, and the last round is spared 3 and 4.
#
# Each round gains those bits again, to any depth. Only an exact zero or an exact tie can stay open
# for long, and ties.pxd ends those. A complex system counts as the real one of twice its size.

from libc.stdint cimport int64_t
from libc.string cimport memset

from householder._simd cimport dense
from layout.long_numbers cimport (
    COUNT, EXPONENT, HALF_BITS, LIMBS, LIMB_BITS, LongPass, LongResidual,
)
from layout.matrix cimport Extent, Row, clear_row, row_of
from layout.request cimport rounding_of
from layout.square cimport Dyadic, dyadic
from machine.scalar cimport exponent_of, power_of_two, round_up, shifted
from machine.team cimport interrupted, run_tasks
from machine.tuning cimport BLOCKED_RHS, PADDING
from square.policy cimport FactorCondition
from square.rounding cimport SETTLED, UNKNOWN_BITS, Entry, add_to, rounding_to
from square.sides cimport (
    LEAST_BITS, SETBACK_BITS, Side, SurePath, last_bit_of, reals_of, settle_entry,
)
from square.ties cimport clear_denominator, settle_zeros_and_ties

cdef enum:
    # After so many rounds, a step that still moves an open entry may be only noise.
    PATIENCE = 64


cdef inline void begin_side(SurePath* s, Side* side, Row b, bint single) noexcept nogil:
    """Step 1, for an answer in this precision."""
    cdef int64_t* number
    cdef Py_ssize_t k
    cdef Dyadic entry
    for k in range(s.size):
        number = side.residual.r + k * s.products.room
        entry = dyadic(reals_of(b)[k])
        number[LIMBS] = <int64_t>entry.odd * (-1 if reals_of(b)[k] < 0 else 1)
        number[EXPONENT] = entry.exponent + exponent_of(s.system.equations[k >> b.parts - 1])
        number[COUNT] = entry.odd != 0
        side.last_bits[k] = last_bit_of(reals_of(b)[k])
    memset(side.y, 0, s.size * sizeof(Entry))
    for k in range(s.size, s.d.stride * b.parts):
        side.residual.upper[k] = side.residual.lower[k] = 0
    side.rounding = rounding_to(single)
    side.unsettled = s.size
    side.failed = side.residual.overflowed = False
    side.rounds = side.residual.grid = 0
    side.ceiling = UNKNOWN_BITS
    side.most_bits = s.most_bits


cdef inline void _round_residual(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    """Step 2, before the solve. What lies far under the largest entry counts as zero."""
    cdef SurePath* s = <SurePath*>data
    cdef Side* side = <Side*>s.products.residuals[index]
    cdef Row d = row_of(&s.d, index)
    cdef Py_ssize_t room = s.products.room, k, limb
    cdef int64_t top = -UNKNOWN_BITS, bit
    cdef int64_t* number
    cdef double total
    for k in range(s.size):
        number = side.residual.r + k * room
        if number[COUNT]:
            top = max(top, number[EXPONENT] + number[COUNT] * LIMB_BITS)
    for k in range(s.size):
        number = side.residual.r + k * room
        total = 0
        for limb in range(max(number[COUNT] - 3, 0), number[COUNT]):
            bit = number[EXPONENT] + limb * LIMB_BITS - top
            total += number[LIMBS + limb] * power_of_two(bit) if bit > -500 else 0
        reals_of(d)[k] = total
    for k in range(s.size, round_up(d.length, PADDING) * d.parts):
        reals_of(d)[k] = 0
    side.exponent = top


cdef inline bint _choose_bits(SurePath* s, Side* side, int level) noexcept nogil:
    """For step 3, and a correction under 2^level. False if corrections do not shrink.

    If the last step was right to its last bit, try more. If not, this shows how many were right.
    """
    cdef FactorCondition factors = s.system.condition
    if not side.rounds:
        side.bits = exponent_of(factors.rcond / rounding_of(1, factors.single))
    elif level <= side.residual.grid:
        side.bits += side.bits // 2
    else:
        side.most_bits = min(side.level - level - 2, side.most_bits)
    side.bits = max(min(side.bits, side.most_bits), s.least_bits)
    side.level = level
    if level > side.ceiling:
        return False
    side.ceiling = min(side.ceiling - side.rounds % 2, level + SETBACK_BITS)
    return True


cdef inline void _take_step(SurePath* s, Side* side, Row d) noexcept nogil:
    """Step 3, and the first half of step 4."""
    cdef LongResidual* r = &side.residual
    cdef int grid = side.level - side.bits, finer = r.grid - grid
    cdef double unit = shifted(<double>1, side.exponent - grid)
    cdef int64_t step, upper
    cdef Entry* y
    cdef Py_ssize_t k
    r.grid = grid
    r.moving = Extent(s.size, 0)
    r.advancing = False
    for k in range(s.size):
        # Adding 1.5 2^52 rounds to a whole number, with no call.
        r.steps[k] = step = <int64_t>(reals_of(d)[k] * unit + 1.5 * 2.0**52 - 1.5 * 2.0**52)
        r.upper[k] = upper = step + (1 << HALF_BITS - 1) >> HALF_BITS
        r.lower[k] = step - upper * (1 << HALF_BITS)
        if step:
            r.moving = Extent(min(r.moving.first, k), k + 1)
        y = side.y + k
        if y.standing != SETTLED and (step or y.high):
            y.high = shifted(y.high, finer)
            y.low = shifted(y.low, finer)
            add_to(y, step)
            r.advancing |= step != 0 and side.rounds < PATIENCE


cdef inline void _settle_entries(SurePath* s, Side* side, Row d, double size) noexcept nogil:
    """Step 5. A correction far under the last grid may underflow, and the error then covers it."""
    cdef double unit = shifted(<double>1, side.exponent - side.residual.grid)
    cdef double error = max(s.doubt * size * unit, 1e-250) if size else 0
    cdef Py_ssize_t k
    for k in range(s.size):
        settle_entry(s, side, k, reals_of(d)[k] * unit, error)


cdef inline void _take_correction(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    cdef SurePath* s = <SurePath*>data
    cdef Side* side = <Side*>s.products.residuals[index]
    cdef Row d = row_of(&s.d, index)
    cdef double size = dense.largest_of(d)
    cdef bint exact = side.exponent == -UNKNOWN_BITS
    side.failed = side.residual.overflowed or not (exact or (size > 0 and dense.is_finite(d)))
    if side.failed:
        return
    if exact:
        clear_row(d)
    elif not side.rounds:
        side.residual.grid = side.exponent + exponent_of(size)
    _settle_entries(s, side, d, 0 if exact else size)
    # A step that is right leaves up to 1/2 of its grid, and one that is wrong 1 or more.
    if side.unsettled:
        side.failed = not _choose_bits(s, side, side.exponent + exponent_of(size / 0.75) + 1)
    if side.unsettled and not side.failed:
        clear_denominator(s, side, d, size)
        _take_step(s, side, d)
        side.rounds += 1


cdef inline Py_ssize_t _keep_going(LongPass* going) noexcept nogil:
    """Drop the sides that have ended. Returns how many are left."""
    cdef Py_ssize_t kept = 0, i
    for i in range(0 if going.team.call.interrupted else going.count):
        going.residuals[kept] = going.residuals[i]
        kept += (<Side*>going.residuals[i]).unsettled > 0 and not (<Side*>going.residuals[i]).failed
    going.count = kept
    return kept


cdef inline void refine_exactly(SurePath* s, Py_ssize_t count, int most_rounds) noexcept nogil:
    """For the first `count` sides. Each is left with no `unsettled` entry, if it can be."""
    cdef Py_ssize_t i
    cdef int turn
    s.products.count = count
    for i in range(count):
        s.products.residuals[i] = &s.sides[i].residual
    for turn in range(most_rounds if s.most_bits >= LEAST_BITS else 0):
        run_tasks(s.team, count, 100.0 * count * s.size, _round_residual, s)
        s.d.rows = count
        dense.solve_rows(
            &s.d, &s.system.factors.lq, s.system.adjoint, many=count >= BLOCKED_RHS, flushed=True,
            team=s.team)
        run_tasks(s.team, count, 300.0 * count * s.size, _take_correction, s)
        _keep_going(&s.products)
        settle_zeros_and_ties(s)
        count = _keep_going(&s.products)
        if not count or (turn % 8 == 7 and interrupted(s.team.call)):
            return
        dense.subtract_products(&s.products)
