# Double-double precision: a number held as the unevaluated sum high + low of two doubles.

from machine.inlining cimport inlined
from machine.scalar cimport field, parts_of
from machine.vec cimport (
    HAS_FMA, Vec, absolute, conjugate, fma, imag_parts, real_parts, swap_parts, upper_half,
)

cdef extern from *:
    # Over 2, by more than the rounding of a sum of sizes.
    const double OFFSET_FACTOR "2.125"

cdef enum:
    # The rounding errors of a sum grow with its length. In one of more real terms than this they
    # would hide a backward error of a few eps; or with an offset, of a few eps^2.
    RUN = 16


cdef inline void add_exactly(Vec[field]* high, Vec[field]* low, Vec[field] term) noexcept nogil:
    """Add to `high`, and its rounding error (by Knuth's two-sum) to `low`."""
    cdef Vec[field] rounded = high[0] + term
    cdef Vec[field] taken = rounded - high[0]
    low[0] = low[0] + ((high[0] - (rounded - taken)) + (term - taken))
    high[0] = rounded


cdef inline void _add_part_products(
    Vec[field]* high, Vec[field]* low, Vec[field] a, Vec[field] b,
) noexcept nogil:
    cdef Vec[field] product = a * b, error, a_top, b_top
    if HAS_FMA:
        error = fma(a, b, -product)
    else:
        # Dekker's product. Splitting by a mask cannot overflow, as a multiplier could.
        a_top = upper_half(a)
        b_top = upper_half(b)
        error = (a_top * b_top - product) + a_top * (b - b_top) + (a - a_top) * b_top
        error = error + (a - a_top) * (b - b_top)
    low[0] = low[0] + error
    add_exactly[field](high, low, product)


cdef inline inlined add_product(
    Vec[field]* high, Vec[field]* low, Vec[field] a, Vec[field] b,
) noexcept nogil:
    """high + low += a b, for elements."""
    _add_part_products[field](high, low, a, real_parts(b))
    if parts_of(<field*>NULL) == 2:
        _add_part_products[field](high, low, swap_parts(a), -conjugate(imag_parts(b)))


cdef inline void add_double_double(
    Vec[field]* high, Vec[field]* low, Vec[field] correction,
) noexcept nogil:
    """high + low += correction, leaving in `high` the double nearest to the sum."""
    cdef Vec[field] term = low[0] + correction
    low[0] = Vec[field](0.0)
    add_exactly[field](high, low, term)


cdef inline Vec[field] add_product_sizes(
    Vec[field] sizes, Vec[field] a, Vec[field] b,
) noexcept nogil:
    """Add the sizes of the real products that make up each part of a b."""
    sizes = fma(absolute(a), real_parts(absolute(b)), sizes)
    if parts_of(<field*>NULL) == 2:
        sizes = fma(absolute(swap_parts(a)), imag_parts(absolute(b)), sizes)
    return sizes


cdef inline void _add_parts_to_offset(
    Vec[field]* high, Vec[field]* low, Vec[field] a, Vec[field] b,
) noexcept nogil:
    cdef Vec[field] before = high[0]
    high[0] = fma(a, b, before)
    low[0] = low[0] + fma(a, b, before - high[0])


cdef inline inlined add_product_to_offset(
    Vec[field]* high, Vec[field]* low, Vec[field] a, Vec[field] b,
) noexcept nogil:
    """`add_product` in four operations a part, not ten.

    `high` must have started at OFFSET_FACTOR times the sum of the sizes of all terms. Then it
    never halves or doubles, so the difference that any steps have made is exact.
    """
    if not HAS_FMA:
        add_product[field](high, low, a, b)
        return
    _add_parts_to_offset[field](high, low, a, real_parts(b))
    if parts_of(<field*>NULL) == 2:
        _add_parts_to_offset[field](high, low, swap_parts(a), -conjugate(imag_parts(b)))
