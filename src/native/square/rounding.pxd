# Rounding a number once, when it is known only as a sum of steps and a bound on what is left.
#
# An entry is *settled* once all values within the bound have the same nearest number, in the
# caller's units and precision (Ziv 1991). Until then its sum is held exactly, in units of 2^unit.
#
# Two doubles are enough for that, however deep the steps go. An entry that is far larger than the
# bound is either settled or lies at a *tie*, half way between two numbers. Then the tie is taken
# out of the sum, and only the sign of the rest is still to be found.

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, rint

from machine.scalar cimport exponent_of, power_of_two, shifted, two_sum

cdef enum Standing:
    OPEN, AT_TIE, SETTLED

ctypedef struct Entry:
    Standing standing
    # At a tie: the exponent of the tie's last bit.
    int tie_bit
    # The sum is high + low.
    double high, low
    # In the caller's units: the answer; and at a tie both neighbours, of which it is the even one.
    double value, below, above

# The numbers to round to: their bits, and the exponent of the smallest. And what is known of the
# exact value: it is a multiple of 2^whole_bit, over a whole number under 2^denominator_bits.
ctypedef struct Rounding:
    int digits, least_bit, whole_bit, denominator_bits

cdef enum:
    UNKNOWN_BITS = 1 << 29


cdef inline Rounding rounding_to(bint single) noexcept nogil:
    return Rounding(
        digits=24 if single else 53, least_bit=-149 if single else -1074, whole_bit=0,
        denominator_bits=UNKNOWN_BITS)


cdef inline void add_to(Entry* y, double term) noexcept nogil:
    """Exact, while the sum and the term are within 105 bits of the last bit of either."""
    cdef double error, total = two_sum(y.high, term, &error)
    y.high = two_sum(total, y.low + error, &y.low)


cdef inline double _nearest(double high, double low, Rounding* to, int unit) noexcept nogil:
    """The number nearest to high + low, with ties to even."""
    cdef double error, total = two_sum(high, low, &error)
    cdef int size = exponent_of(fabs(total)), bit = max(size + 1 - to.digits, to.least_bit - unit)
    if bit == size - 52:
        return total
    bit = min(max(bit, -1000), 1000)
    cdef double nearest = rint(total * power_of_two(-bit)) * power_of_two(bit)
    cdef double miss = total - nearest
    # The first rounding may have made a tie.
    if 2 * fabs(miss) == power_of_two(bit) and error != 0 and (error > 0) == (miss > 0):
        return nearest + 2 * miss
    return nearest


cdef inline bint _is_under(double size, int bit) noexcept nogil:
    """With a factor of 2 to spare."""
    return size == 0 or exponent_of(size) + 1 < bit


cdef inline bint _settles_on(Entry* y, double value) noexcept nogil:
    y.value = value
    y.standing = SETTLED
    return True


cdef inline bint _leaves_tie(
    Entry* y, double rest, double error, Rounding* to, int unit,
) noexcept nogil:
    cdef double offset = (y.high + rest) + y.low
    if fabs(offset) > error:
        return _settles_on(y, y.above if offset > 0 else y.below)
    cdef int nearest_miss = min(to.whole_bit, y.tie_bit) - to.denominator_bits
    return _is_under(fabs(offset) + error, nearest_miss - unit) and _settles_on(y, y.value)


cdef inline bint settles(
    Entry* y, double rest, double error, Rounding* to, int unit,
) noexcept nogil:
    """Whether it is now settled, if its exact value is within the error of its sum and the rest."""
    if y.standing == AT_TIE:
        return _leaves_tie(y, rest, error, to, unit)
    cdef double size = fabs((y.high + rest) + y.low)
    if _is_under(size + error, max(to.least_bit - 1, to.whole_bit - to.denominator_bits) - unit):
        return _settles_on(y, 0)
    if size <= error:
        return False
    cdef double reach = error + 2 * DBL_EPSILON * fabs(y.low)
    cdef double below = _nearest(y.high, (y.low + rest) - reach, to, unit)
    cdef double above = _nearest(y.high, (y.low + rest) + reach, to, unit)
    if below == above:
        return _settles_on(y, shifted(below, unit))
    cdef double half = (above - below) / 2, middle = _nearest(below, half, to, unit)
    if below < middle < above:
        return False
    add_to(y, -below)
    add_to(y, -half)
    y.standing = AT_TIE
    y.tie_bit = exponent_of(half) + unit
    y.value = shifted(middle, unit)
    y.below = shifted(below, unit)
    y.above = shifted(above, unit)
    return _leaves_tie(y, rest, error, to, unit)
