# Exact zeros and exact ties, which no bound on the error can tell from their neighbours.
#
# A zero is settled once the error is under the smallest subnormal number, and either of them by
#
# - a *closed* set of equations: they hold exactly, and have only as many unknowns as they are; or
# - Cramer's rule. With A and b taken as whole numbers, any other value is 1 / |det A| or more away.
#
# That bound can be very far down. So once only ties are open, the residual is multiplied by any
# small denominator that shows in the correction. If all are small, it soon becomes zero.

from libc.math cimport ceil, fabs, floor, log2, rint
from libc.stdint cimport int64_t

from householder._simd cimport dense
from layout.long_numbers cimport multiply
from layout.matrix cimport Extent, Row, fill_padded
from layout.operand cimport extent_of, get_beta, operand_entry
from machine.scalar cimport cdouble, exponent_of, modulus, parts_in, shifted
from square.factors cimport System
from square.rounding cimport AT_TIE, OPEN, UNKNOWN_BITS
from square.sides cimport Side, SurePath, last_bit_of, reals_of, settle_entry

cdef enum:
    MAX_DENOMINATOR = 1 << 14


cdef inline int64_t _denominator_of(double value) noexcept nogil:
    """Of a fraction that it all but equals, by continued fractions; or 1 if that is not small."""
    cdef double rest = value, before = 0, denominator = 1
    while fabs(value * denominator - rint(value * denominator)) * MAX_DENOMINATOR > 1.0 / 16:
        rest = 1 / (rest - floor(rest))
        before, denominator = denominator, floor(rest) * denominator + before
        if not denominator < MAX_DENOMINATOR:
            return 1
    return <int64_t>denominator


cdef inline void clear_denominator(SurePath* s, Side* side, Row d, double size) noexcept nogil:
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
        reals_of(d)[k] *= shifted(<double>denominator, -bits)
    side.level += denominator > 1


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
            s.last_bits[i] = min(s.last_bits[i], last_bit_of(entry.real), last_bit_of(entry.imag))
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


cdef inline void settle_zeros_and_ties(SurePath* s) noexcept nogil:
    """For the sides whose step moves no open entry: those may be zeros or ties."""
    cdef Py_ssize_t held, i, k
    cdef bint any_resting = False
    cdef Side* side
    for i in range(s.products.count):
        side = <Side*>s.products.residuals[i]
        if not side.residual.advancing:
            any_resting = True
            side.residual.closed = 0
            fill_padded(side.residual.held, s.d.stride * parts_in(s.d.kind), 0)
    if any_resting:
        dense.find_closed(&s.products)
    for i in range(0 if s.team.call.interrupted else s.products.count):
        side = <Side*>s.products.residuals[i]
        if side.residual.advancing:
            continue
        held = 0
        for k in range(s.size):
            held += side.residual.held[k] != 0
        for k in range(s.size if held == side.residual.closed else 0):
            if side.residual.held[k]:
                settle_entry(s, side, k, rest=0, error=0)
        if side.unsettled and side.rounding.denominator_bits == UNKNOWN_BITS:
            _apply_cramers_rule(s, side)
