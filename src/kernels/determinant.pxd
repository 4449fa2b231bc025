# det A = (product of the pivots) (-1)^(reflections) / (product of the scales).

from libc.math cimport INFINITY, M_LN2, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from matrix cimport Reduction
from operand cimport read
from problem cimport Factored
from scalar cimport modulus, size_of, unit_scale
from sides cimport shifted
from vec cimport wide


cdef inline int64_t _exponent(double power_of_two) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &power_of_two, sizeof(double))
    return (bits >> 52) - 1023


cdef inline void determinant(
    Factored* factored, Py_ssize_t step, bint logarithm, wide* out,
) noexcept nogil:
    """Give the determinant in out[0], or its sign there and its logarithm in out[1].

    The entries of each array are `step` doubles apart; or if that is 0, adjacent.
    """
    cdef Reduction* f = &factored.f
    cdef Py_ssize_t pivot_step = step * sizeof(double) if step else size_of(f.kind), i
    cdef wide product = 1, pivot
    cdef int64_t exponent = 0
    cdef double scale
    step = max(step, 1)
    for i in range(f.factors.rows):
        pivot = read(f.pivots + i * pivot_step, f.kind, out)
        product *= -pivot if f.weights[i * step] != 0 else pivot
        exponent -= _exponent(factored.row_scale[i * step])
        exponent -= _exponent(factored.column_scale[i * step])
        if not 1e-3 < modulus(product) < 1e3:
            scale = unit_scale(modulus(product))
            product *= scale
            exponent -= _exponent(scale)
    if product == 0:
        out[0], out[1] = 0, -INFINITY
    elif logarithm:
        scale = modulus(product)
        out[0], out[1] = product / scale, log(scale) + exponent * M_LN2
    else:
        out[0] = shifted(product, <int>max(min(exponent, 4096), -4096))
