# The sure path: refinement with no rounding in it (after Wan 2006), for whatever the fast path
# leaves in doubt. It gives the exact solution, rounded once; or nothing, if the factors are too poor.
#
# 1. Hold the solution y and its residual r = b - A y exactly, in scaled units. Start from y = 0.
# 2. Round r to double precision, under one exponent, and solve for a correction d.
# 3. Round d to a grid, keeping only its correct bits. That removes its noise, so zeros stay zero,
#    and a solution with a finite binary form ends with r = 0.
# 4. Add this *step* to y, and subtract its product with A from r, both exactly.
# 5. Settle each entry whose rounding is certain (rounding.pxd). The error of y + d is only a share
#    of d, so this comes as soon as d is known, and the last round is spared 3 and 4.
#
# Each round gains those bits again, to any depth. Only an exact zero or an exact tie can stay open.
# A zero is settled once the error is under the smallest subnormal number, and either of them by
#
# - a *closed* set of equations: they hold exactly, and have only as many unknowns as they are; or
# - Cramer's rule. With A and b taken as whole numbers, any other value is 1 / |det A| or more away.
#
# That bound can be very far down. So once only ties are open, r is multiplied by any small
# denominator that shows in d. If all are small, it soon becomes zero.
#
# A complex system counts as the real one of twice its size.

from libc.limits cimport INT_MAX, INT_MIN
from libc.math cimport ceil, fabs, floor, log2, rint
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from householder._simd cimport dense
from layout.long_numbers cimport (
    COUNT, EXPONENT, HALF_BITS, LIMBS, LIMB_BITS, STEP_BITS, LongPass, LongResidual, multiply,
)
from layout.matrix cimport Extent, Matrix, Row, clear_row, real_row, row_of, some_rows
from layout.operand cimport extent_of, get_beta, operand_entry
from layout.request cimport rounding_of, sure_rounding_of
from layout.square cimport Dyadic, dyadic
from machine.arena cimport Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport (
    cdouble, exponent_of, modulus, parts_in, power_of_two, round_up, shifted,
)
from machine.team cimport Team, flush_if, interrupted, release, run_tasks, set_mode
from machine.tuning cimport BLOCKED_RHS, PADDING
from square.factors cimport System
from square.policy cimport is_trusted
from square.rounding cimport (
    AT_TIE, OPEN, SETTLED, UNKNOWN_BITS, Entry, Rounding, add_to, rounding_to, settles,
)

cdef enum:
    # Corrections must halve in two rounds, but may be this many bits over the smallest so far.
    SETBACK_BITS = 4
    LEAST_BITS = 2
    # After so many rounds, a step that still moves an open entry may be only noise.
    PATIENCE = 64
    MAX_DENOMINATOR = 1 << 14
    # For the sums of rounding.pxd to be exact, the bits of a step and those by which its error can
    # exceed it must not add up to more.
    SUM_BITS = 105 - 54 - SETBACK_BITS

# A right-hand side on its way.
ctypedef struct Side:
    LongResidual residual
    Entry* y
    Rounding rounding
    # The exponent of the last bit of each entry of b.
    int* last_bits
    # How many entries are not settled; whether the step moves any of those; and whether it has failed.
    Py_ssize_t unsettled
    bint advancing, failed
    int rounds
    # The exponent of its row of `d`. The last correction was under 2^level, and the next must be
    # under 2^ceiling. So many bits of it were kept, and no more than so many can be right.
    int exponent, level, ceiling, bits, most_bits

ctypedef struct SurePath:
    System* system
    # That of the solves; and the same threads, with scratch for long residuals.
    Team* team
    Team long_team
    LongPass products
    # The number of real unknowns.
    Py_ssize_t size
    # A solve is off by no more than this share of its largest entry.
    double doubt
    # Of a step.
    int least_bits, most_bits
    # The last bit of a scaled entry lies no more bits than this under 1.
    int depth
    Side* sides
    # The sides that are still going, with a row of `d` and a number of `scratch` for each.
    Side** going
    Matrix d
    double* scratch
    # For Cramer's rule: the exponent of the last bit of each row of A; and, once they are known,
    # the bits of the denominator.
    int* last_bits
    int denominator_bits
    Arena arena


cdef inline double* _values(Row row) noexcept nogil:
    return <double*>row.data


cdef inline int _last_bit(double value) noexcept nogil:
    return dyadic(value).exponent if value else UNKNOWN_BITS


cdef inline int spread_of(Row b, double* scales) noexcept nogil:
    """A bound on the bits from the last of any scaled entry of b to the first of any."""
    cdef int low = INT_MAX, high = INT_MIN, bit
    cdef Py_ssize_t k
    for k in range(b.length * b.parts):
        if _values(b)[k]:
            bit = _last_bit(_values(b)[k]) + exponent_of(scales[k >> b.parts - 1])
            low, high = min(low, bit), max(high, bit)
    return high - low + 53 if low <= high else 0


cdef inline void _lay_out(SurePath* s, Arena* arena, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t length = s.d.stride * parts_in(s.d.kind), i
    cdef Side side
    s.sides = <Side*>take(arena, count * sizeof(Side))
    s.going = <Side**>take(arena, count * sizeof(Side*))
    s.products.residuals = <LongResidual**>take(arena, count * sizeof(LongResidual*))
    s.last_bits = <int*>take(arena, s.d.columns * sizeof(int))
    s.long_team.private = take(arena, s.team.threads * s.long_team.private_bytes)
    for i in range(count):
        side.y = <Entry*>take(arena, s.size * sizeof(Entry))
        side.last_bits = <int*>take(arena, s.size * sizeof(int))
        side.residual.r = <int64_t*>take(arena, s.size * s.products.room * sizeof(int64_t))
        side.residual.steps = <int64_t*>take(arena, s.size * sizeof(int64_t))
        side.residual.upper = take_reals(arena, length)
        side.residual.lower = take_reals(arena, length)
        side.residual.held = take_reals(arena, length)
        if arena.block:
            s.sides[i] = side


cdef inline bint open_sure_path(
    SurePath* s, System* system, Team* team, Matrix rows, double* scratch, int spread,
) noexcept nogil:
    """For as many sides at a time as there are rows, with up to this `spread_of`.

    False if s.arena.used bytes cannot be had. Otherwise it must be closed.
    """
    s.system = system
    s.team = team
    s.long_team = team[0]
    s.d = rows
    s.scratch = scratch
    s.size = rows.columns * parts_in(rows.kind)
    s.doubt = sure_rounding_of(rows.columns, system.condition.single) / system.condition.rcond
    s.most_bits = min(<int>STEP_BITS, SUM_BITS - 1 - exponent_of(s.doubt))
    # Poor factors would magnify what is cut off, and converge only over several rounds.
    s.least_bits = LEAST_BITS if is_trusted(system.condition) else s.most_bits
    s.denominator_bits = UNKNOWN_BITS
    s.products = LongPass(
        system.a, system.equations, system.unknowns,
        dense.largest_of(real_row(system.unknowns, rows.columns)), residuals=NULL, count=0, room=0,
        team=&s.long_team)
    s.depth = dense.depth_of(&s.products, team.private, rows.kind)
    # A residual reaches from the correction, with some limbs to spare, down to b or to the last step.
    s.products.room = LIMBS + 9 + max(spread, s.depth) // LIMB_BITS
    s.long_team.private_bytes = dense.long_scratch_bytes(&s.products, rows.kind)
    s.arena = empty_arena()
    while laying_out(&s.arena):
        _lay_out(s, &s.arena, rows.rows)
    return s.arena.block != NULL


cdef inline void close_sure_path(SurePath* s) noexcept nogil:
    release(s.arena.block)


cdef inline void begin_side(SurePath* s, Side* side, Row b, bint single) noexcept nogil:
    """Step 1, for an answer in this precision."""
    cdef int64_t* number
    cdef Py_ssize_t k
    cdef Dyadic entry
    for k in range(s.size):
        number = side.residual.r + k * s.products.room
        entry = dyadic(_values(b)[k])
        number[LIMBS] = <int64_t>entry.odd * (-1 if _values(b)[k] < 0 else 1)
        number[EXPONENT] = entry.exponent + exponent_of(s.system.equations[k >> b.parts - 1])
        number[COUNT] = entry.odd != 0
        side.last_bits[k] = _last_bit(_values(b)[k])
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
    cdef Side* side = s.going[index]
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
        _values(d)[k] = total
    for k in range(s.size, round_up(d.length, PADDING) * d.parts):
        _values(d)[k] = 0
    side.exponent = top


cdef inline void _settle(
    SurePath* s, Side* side, Py_ssize_t k, double rest, double error,
) noexcept nogil:
    cdef int unit = side.residual.grid + exponent_of(s.system.unknowns[k >> parts_in(s.d.kind) - 1])
    if side.y[k].standing != SETTLED and settles(side.y + k, rest, error, &side.rounding, unit):
        side.unsettled -= 1


cdef inline void _settle_entries(SurePath* s, Side* side, Row d, double size) noexcept nogil:
    """Step 5. A correction far under the last grid may underflow, and the error then covers it."""
    cdef double unit = shifted(<double>1, side.exponent - side.residual.grid)
    cdef double error = max(s.doubt * size * unit, 1e-250) if size else 0
    cdef Py_ssize_t k
    for k in range(s.size):
        _settle(s, side, k, _values(d)[k] * unit, error)


cdef inline bint _choose_bits(SurePath* s, Side* side, int level) noexcept nogil:
    """How many bits of a correction under 2^level to keep. False if corrections do not shrink.

    If the last step was right to its last bit, try more. If not, this shows how many were right.
    """
    if not side.rounds:
        side.bits = exponent_of(s.system.condition.rcond / rounding_of(1, s.system.condition.single))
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
    side.advancing = False
    for k in range(s.size):
        r.steps[k] = step = <int64_t>rint(_values(d)[k] * unit)
        r.upper[k] = upper = step + (1 << HALF_BITS - 1) >> HALF_BITS
        r.lower[k] = step - upper * (1 << HALF_BITS)
        if step:
            r.moving = Extent(min(r.moving.first, k), k + 1)
        y = side.y + k
        if y.standing != SETTLED and (step or y.high):
            y.high = shifted(y.high, finer)
            y.low = shifted(y.low, finer)
            add_to(y, step)
            side.advancing |= step != 0 and side.rounds < PATIENCE


cdef inline int64_t _denominator_of(double value) noexcept nogil:
    """Of a fraction that it all but equals, by its continued fraction; or 1 if that is not small."""
    cdef double rest = value, before = 0, denominator = 1
    while fabs(value * denominator - rint(value * denominator)) * MAX_DENOMINATOR > 1.0 / 16:
        rest = 1 / (rest - floor(rest))
        before, denominator = denominator, floor(rest) * denominator + before
        if not denominator < MAX_DENOMINATOR:
            return 1
    return <int64_t>denominator


cdef inline void _clear_denominator(SurePath* s, Side* side, Row d, double size) noexcept nogil:
    """If only ties are open, multiply r and d by that of d's largest entry, which has this size.

    Only the signs of their errors still matter, so any positive factor is harmless.
    """
    cdef Py_ssize_t k
    for k in range(s.size):
        if side.y[k].standing == OPEN or (side.y[k].standing == AT_TIE and side.y[k].high):
            return
    cdef int64_t denominator = _denominator_of(shifted(size, side.exponent - side.residual.grid))
    cdef int bits = exponent_of(denominator)
    for k in range(s.size if denominator > 1 else 0):
        side.residual.overflowed |= not multiply(
            side.residual.r + k * s.products.room, s.products.room, denominator, -bits)
        _values(d)[k] *= shifted(<double>denominator, -bits)
    side.level += denominator > 1


cdef inline void _take_correction(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    cdef SurePath* s = <SurePath*>data
    cdef Side* side = s.going[index]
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
        _clear_denominator(s, side, d, size)
        _take_step(s, side, d)
        side.rounds += 1


cdef inline void _bound_denominator(SurePath* s) noexcept nogil:
    """By the factors, each of whose singular values is within a factor of 1 + doubt."""
    cdef System* system = s.system
    cdef Py_ssize_t n = s.d.columns, i, j
    cdef double bits = n * log2(1 + s.doubt)
    cdef Extent columns
    cdef cdouble entry
    for i in range(n):
        s.last_bits[i] = UNKNOWN_BITS
        columns = extent_of(&system.a, i, 1, 1)
        for j in range(columns.first, columns.end):
            entry = operand_entry(&system.a, i, j)
            s.last_bits[i] = min(s.last_bits[i], _last_bit(entry.real), _last_bit(entry.imag))
        bits += log2(modulus(get_beta(&system.factors.lq, i))) - s.last_bits[i]
        bits -= exponent_of(system.equations[i]) + exponent_of(system.unknowns[i])
    s.denominator_bits = <int>min(ceil(bits) * parts_in(s.d.kind), <double>UNKNOWN_BITS)


cdef inline void _apply_cramers_rule(SurePath* s, Side* side) noexcept nogil:
    cdef int shift = parts_in(s.d.kind) - 1, bit = UNKNOWN_BITS
    cdef Py_ssize_t k
    if s.denominator_bits == UNKNOWN_BITS:
        _bound_denominator(s)
    for k in range(s.size):
        bit = min(bit, side.last_bits[k] - s.last_bits[k >> shift])
    side.rounding.whole_bit = bit
    side.rounding.denominator_bits = s.denominator_bits


cdef inline void _close_equations(SurePath* s, Py_ssize_t count) noexcept nogil:
    """For the sides whose step moves no open entry: those may be zeros or ties."""
    cdef Py_ssize_t held, i, k
    cdef Side* side
    s.products.count = 0
    for i in range(count):
        if not s.going[i].advancing:
            s.products.residuals[s.products.count] = &s.going[i].residual
            s.products.count += 1
    if s.products.count:
        dense.find_closed(&s.products, s.d.kind)
    for i in range(0 if s.team.call.interrupted else count):
        side = s.going[i]
        if side.advancing:
            continue
        held = 0
        for k in range(s.size):
            held += side.residual.held[k] != 0
        for k in range(s.size if held == side.residual.closed else 0):
            if side.residual.held[k]:
                _settle(s, side, k, rest=0, error=0)
        if side.unsettled and side.rounding.denominator_bits == UNKNOWN_BITS:
            _apply_cramers_rule(s, side)


cdef inline Py_ssize_t _still_going(SurePath* s, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t kept = 0, i
    for i in range(0 if s.team.call.interrupted else count):
        if s.going[i].unsettled and not s.going[i].failed:
            s.going[kept] = s.going[i]
            s.products.residuals[kept] = &s.going[i].residual
            kept += 1
    s.products.count = kept
    return kept


cdef inline void _solve(SurePath* s, Py_ssize_t count) noexcept nogil:
    cdef Matrix rows = some_rows(&s.d, 0, count)
    cdef uint64_t mode = flush_if(True)
    dense.solve_rows(
        &rows, &s.system.factors.lq, s.system.adjoint, count >= BLOCKED_RHS, s.scratch, s.team)
    set_mode(mode)


cdef inline void refine_exactly(SurePath* s, Py_ssize_t count, int most_rounds) noexcept nogil:
    """For the first `count` sides. Each is left with no `unsettled` entry, if it can be."""
    cdef Py_ssize_t i
    cdef int turn
    for i in range(count):
        s.going[i] = s.sides + i
    for turn in range(most_rounds if s.most_bits >= LEAST_BITS else 0):
        run_tasks(s.team, count, 100.0 * count * s.size, _round_residual, s)
        _solve(s, count)
        run_tasks(s.team, count, 300.0 * count * s.size, _take_correction, s)
        count = _still_going(s, count)
        _close_equations(s, count)
        count = _still_going(s, count)
        if not count or (turn % 8 == 7 and interrupted(s.team.call)):
            return
        dense.subtract_products(&s.products, s.d.kind)
