# Doubled precision: a number held as the unevaluated sum high + low of two doubles.

from machine.matrix cimport inlined
from machine.scalar cimport parts_of
from machine.vec cimport (
    HAS_FMA, Vec, conjugate, fma, imag_parts, real_parts, swap_parts, upper_half, wide,
)


cdef inline void add_exactly(Vec[wide]* high, Vec[wide]* low, Vec[wide] term) noexcept nogil:
    """Add to `high`, and its rounding error (by Knuth's two-sum) to `low`."""
    cdef Vec[wide] rounded = high[0] + term
    cdef Vec[wide] taken = rounded - high[0]
    low[0] = low[0] + ((high[0] - (rounded - taken)) + (term - taken))
    high[0] = rounded


cdef inline void _add_part_products(
    Vec[wide]* high, Vec[wide]* low, Vec[wide] a, Vec[wide] b,
) noexcept nogil:
    cdef Vec[wide] product = a * b, error, a_top, b_top
    if HAS_FMA:
        error = fma(a, b, -product)
    else:
        # Dekker's product. Splitting by a mask cannot overflow, as a multiplier could.
        a_top, b_top = upper_half(a), upper_half(b)
        error = (a_top * b_top - product) + a_top * (b - b_top) + (a - a_top) * b_top
        error = error + (a - a_top) * (b - b_top)
    low[0] = low[0] + error
    add_exactly[wide](high, low, product)


cdef inline inlined add_product(
    Vec[wide]* high, Vec[wide]* low, Vec[wide] a, Vec[wide] b,
) noexcept nogil:
    """high + low += a b, for elements."""
    _add_part_products[wide](high, low, a, real_parts(b))
    if parts_of(<wide*>NULL) == 2:
        _add_part_products[wide](high, low, swap_parts(a), -conjugate(imag_parts(b)))


cdef inline void correct_doubled(
    Vec[wide]* high, Vec[wide]* low, Vec[wide] correction,
) noexcept nogil:
    """high + low += correction, leaving in `high` the double nearest to the sum."""
    cdef Vec[wide] term = low[0] + correction
    low[0] = Vec[wide](0.0)
    add_exactly[wide](high, low, term)


cdef inline void _add_parts_to_offset(
    Vec[wide]* high, Vec[wide]* low, Vec[wide] a, Vec[wide] b,
) noexcept nogil:
    cdef Vec[wide] before = high[0]
    high[0] = fma(a, b, before)
    low[0] = low[0] + fma(a, b, before - high[0])


cdef inline inlined add_product_to_offset(
    Vec[wide]* high, Vec[wide]* low, Vec[wide] a, Vec[wide] b,
) noexcept nogil:
    """`add_product` in four operations a part, not ten.

    `high` must have started at twice the sum of the sizes of all terms. Then it never
    halves or doubles in one step, so the difference that a step made is exact.
    """
    if not HAS_FMA:
        add_product[wide](high, low, a, b)
        return
    _add_parts_to_offset[wide](high, low, a, real_parts(b))
    if parts_of(<wide*>NULL) == 2:
        _add_parts_to_offset[wide](high, low, swap_parts(a), -conjugate(imag_parts(b)))
