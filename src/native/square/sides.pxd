# What the sure path (exact.pxd) has in hand: some right-hand sides, or *sides*, of one system.
# Each takes memory in proportion to n.

from libc.limits cimport INT_MAX, INT_MIN
from libc.stdint cimport int64_t

from householder._simd cimport dense
from layout.long_numbers cimport STEP_BITS, LongPass, LongResidual
from layout.matrix cimport Matrix, Row
from layout.request cimport sure_rounding_of
from layout.square cimport dyadic
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.scalar cimport exponent_of, parts_in
from machine.team cimport Team
from square.factors cimport System
from square.policy cimport is_trusted
from square.rounding cimport SETTLED, UNKNOWN_BITS, Entry, Rounding, settles

cdef enum:
    # Corrections must halve in two rounds, but may be this many bits over the smallest so far.
    SETBACK_BITS = 4
    # The fewest bits of a step. For the sums of rounding.pxd to be exact, its bits and those by
    # which its error can exceed it must not add up to over SUM_BITS.
    LEAST_BITS = 2
    SUM_BITS = 105 - 54 - SETBACK_BITS

# A right-hand side on its way. Its residual comes first, so the two have one address.
ctypedef struct Side:
    LongResidual residual
    Entry* y
    Rounding rounding
    # The exponent of the last bit of each entry of b.
    int* last_bits
    # How many entries are not settled, and whether it has failed.
    Py_ssize_t unsettled
    bint failed
    int rounds
    # The exponent of its row of `d`. The last correction was under 2^level, and the next must be
    # under 2^ceiling. So many bits of it were kept, and no more than so many can be right.
    int exponent, level, ceiling, bits, most_bits

ctypedef struct SurePath:
    System* system
    # That of the solves.
    Team* team
    # Its residuals are the sides that are still going. Each has a row of `d`.
    LongPass products
    Matrix d
    # The number of real unknowns.
    Py_ssize_t size
    # A solve is off by no more than this share of its largest entry.
    double doubt
    # Of a step.
    int least_bits, most_bits
    Side* sides
    # For Cramer's rule: the exponent of the last bit of each row of A; and, once they are known,
    # the bits of the denominator.
    int* last_bits
    int denominator_bits
    Arena arena


cdef inline double* reals_of(Row row) noexcept nogil:
    return <double*>row.data


cdef inline int last_bit_of(double value) noexcept nogil:
    return dyadic(value).exponent if value else UNKNOWN_BITS


cdef inline int spread_of(Row b, double* scales) noexcept nogil:
    """A bound on the bits from the last of any scaled entry of b to the first of any."""
    cdef int low = INT_MAX, high = INT_MIN, bit
    cdef Py_ssize_t k
    for k in range(b.length * b.parts):
        if reals_of(b)[k]:
            bit = last_bit_of(reals_of(b)[k]) + exponent_of(scales[k >> b.parts - 1])
            low, high = min(low, bit), max(high, bit)
    return high - low + 53 if low <= high else 0


cdef inline bint open_sure_path(
    SurePath* s, System* system, Team* team, Matrix rows, int spread,
) noexcept nogil:
    """For as many sides at a time as there are rows, with up to this `spread_of`. False if
    memory is short."""
    cdef Py_ssize_t length = rows.stride * parts_in(rows.kind), i
    cdef Arena* arena = &s.arena
    cdef Side side
    s.system = system
    s.team = team
    s.d = rows
    s.size = rows.columns * parts_in(rows.kind)
    s.doubt = sure_rounding_of(rows.columns, system.condition.single) / system.condition.rcond
    s.most_bits = min(<int>STEP_BITS, SUM_BITS - 1 - exponent_of(s.doubt))
    # Poor factors would magnify what is cut off, and converge only over several rounds.
    s.least_bits = LEAST_BITS if is_trusted(system.condition) else s.most_bits
    s.denominator_bits = UNKNOWN_BITS
    s.products = LongPass(
        system.a, rows.kind, system.equations, system.unknowns, residuals=NULL, count=0,
        team=team[0], room=0, depth=0, least_sliced=0)
    dense.plan_pass(&s.products, team.private, spread)
    while laying_out(arena, team.call):
        s.sides = <Side*>take(arena, rows.rows * sizeof(Side))
        s.products.residuals = <LongResidual**>take(arena, rows.rows * sizeof(LongResidual*))
        s.last_bits = <int*>take(arena, rows.columns * sizeof(int))
        s.products.team.private = take(arena, team.threads * s.products.team.private_bytes)
        for i in range(rows.rows):
            side.y = <Entry*>take(arena, s.size * sizeof(Entry))
            side.last_bits = <int*>take(arena, s.size * sizeof(int))
            side.residual.r = <int64_t*>take(arena, s.size * s.products.room * sizeof(int64_t))
            side.residual.steps = <int64_t*>take(arena, s.size * sizeof(int64_t))
            side.residual.upper = take_reals(arena, length)
            side.residual.lower = take_reals(arena, length)
            side.residual.held = take_reals(arena, length)
            if arena.block:
                s.sides[i] = side
    return s.arena.block != NULL


cdef inline void settle_entry(
    SurePath* s, Side* side, Py_ssize_t k, double rest, double error,
) noexcept nogil:
    cdef int unit = side.residual.grid + exponent_of(s.system.unknowns[k >> parts_in(s.d.kind) - 1])
    if side.y[k].standing != SETTLED and settles(side.y + k, rest, error, &side.rounding, unit):
        side.unsettled -= 1
