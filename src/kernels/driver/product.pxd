# det A = (product of the betas) (-1)^(reflections + exchanges) / (product of the scales).
#
# If each row holds small multiples of a power of two, the determinant is a multiple of the
# product of those powers: its *grain*. It is rounded to that when the error allows.

from libc.float cimport DBL_EPSILON
from libc.limits cimport INT_MIN
from libc.math cimport rint
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from data.batch cimport Scaled
from data.matrix cimport LQ, Extent, Factored, Ordering
from data.operand cimport Operand, extent_of, get_beta, given_entry
from machine.scalar cimport exponent_of, modulus, shifted, unit_scale
from machine.team cimport bit_count, lowest_bit
from machine.types cimport cdouble

cdef enum:
    # A *small* multiple has no more bits than this.
    SMALL_BITS = 26
    NO_GRAIN = INT_MIN


cdef inline void _take_factor(cdouble* product, int64_t* exponent, cdouble factor) noexcept nogil:
    """The factor is under 1e150."""
    cdef double scale
    if not 1e-150 < modulus(factor):
        scale = unit_scale(modulus(factor))
        factor, exponent[0] = factor * scale, exponent[0] - exponent_of(scale)
    product[0] *= factor
    if not 1e-150 < modulus(product[0]) < 1e150:
        scale = unit_scale(modulus(product[0]))
        product[0], exponent[0] = product[0] * scale, exponent[0] - exponent_of(scale)


cdef inline Scaled unscaled(cdouble product, int64_t exponent, Factored* factored) noexcept nogil:
    """From the determinant of the scaled and ordered matrix."""
    cdef Ordering* ordering = factored.f.ordering
    cdef Py_ssize_t i
    for i in range(factored.f.factors.rows):
        exponent -= exponent_of(factored.row_scale[i])
        exponent -= exponent_of(factored.column_scale[i])
    if ordering and ordering.odd:
        product = -product
    return Scaled(product, exponent)


cdef inline Scaled from_factors(Factored* factored) noexcept nogil:
    cdef LQ* f = &factored.f
    cdef cdouble product = 1, beta
    cdef int64_t exponent = 0
    cdef Py_ssize_t i
    for i in range(f.factors.rows):
        beta = get_beta(f, i)
        _take_factor(&product, &exponent, -beta if f.tau[i] != 0 else beta)
    return unscaled(product, exponent, factored)


cdef inline bint from_diagonal(Operand* a, Scaled* out) noexcept nogil:
    """For up to 64 rows in the range of lanes. False unless triangular in some order."""
    cdef Py_ssize_t n = a.rows, i, j
    cdef uint64_t rows[64]
    cdef uint64_t columns = ~0ULL, waiting = ~0ULL >> (64 - n), before = 0, left, rest
    cdef cdouble product = 1
    cdef int swaps = 0
    out.exponent = 0
    for i in range(n):
        rows[i] = 0
        for j in range(n):
            rows[i] |= <uint64_t>(given_entry(a, i, j) != 0) << j
    while waiting and waiting != before:
        before = rest = waiting
        while rest:
            i, rest = lowest_bit(rest), rest & (rest - 1)
            left = rows[i] & columns
            if left and not left & (left - 1):
                _take_factor(&product, &out.exponent, given_entry(a, i, lowest_bit(left)))
                swaps += bit_count(waiting & ((1ULL << i) - 1)) + bit_count(columns & (left - 1))
                waiting, columns = waiting ^ 1ULL << i, columns ^ left
    out.value = -product if swaps & 1 else product
    return not waiting


cdef inline int64_t grain_of(Operand* a, Py_ssize_t terms) noexcept nogil:
    """The exponent of the grain, or NO_GRAIN. For most data the first entry settles that.

    Only so many nonzero entries of each row are read. Fewer than all give a bound from above.
    """
    cdef Py_ssize_t i, j, part, left
    cdef int64_t grain = 0
    cdef int top, bottom, exponent
    cdef uint64_t bits
    cdef Extent extent
    cdef cdouble entry
    for i in range(a.rows):
        top, bottom, left, extent = -2000, 2000, terms, extent_of(a, i, 1, 1)
        for j in range(extent.first, extent.end):
            entry = given_entry(a, i, j)
            left -= entry != 0
            if left < 0:
                break
            for part in range(2):
                memcpy(&bits, <double*>&entry + part, sizeof(double))
                if bits << 1:
                    exponent = (bits >> 52 & 2047) - 1023
                    top = max(top, exponent)
                    bottom = min(bottom, exponent - 52 + lowest_bit(bits | 1ULL << 52))
                    if top - bottom >= SMALL_BITS or exponent == -1023:
                        return NO_GRAIN
        grain += bottom
    return grain


cdef inline double in_grains(Scaled det, int64_t grain) noexcept nogil:
    return shifted(modulus(det.value), clipped(det.exponent - grain)) if grain != NO_GRAIN else 0


cdef inline int clipped(int64_t exponent) noexcept nogil:
    return max(min(exponent, 4096), -4096)


cdef inline Scaled rounded_to_grain(Scaled det, int64_t grain) noexcept nogil:
    if 0 < in_grains(det, grain) < 1 / DBL_EPSILON:
        det.value = shifted(det.value, clipped(det.exponent - grain))
        det.value.real, det.value.imag = rint(det.value.real), rint(det.value.imag)
        det.exponent = grain
    return det
