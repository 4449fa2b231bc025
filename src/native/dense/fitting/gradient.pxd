# The residual r = f - t M of a fit, and the gradient u M^H, both in double-double precision.
#
# Every array is of vectors, whose lanes may be different fits or different equations of one.
# Row j of M starts `stride` vectors after row j - 1. Beside each result goes its *bound*:
# the same sum with every term made positive, for each part of a complex entry.

from machine.double_double cimport (
    OFFSET_FACTOR, add_double_double, add_exactly, add_product, add_product_sizes,
    add_product_to_offset,
)
from machine.inlining cimport flattened, inlined
from machine.scalar cimport field
from machine.vec cimport Vec, absolute, add_parts, conjugate, fma, from_parts, mul_add, mul_sub

# The three vectors that gather one entry of the gradient.
cdef enum:
    HIGH, LOW, BOUND, SUM

# `count` equations in n unknowns; and for each equation, scratch.
ctypedef struct EquationBlock:
    char* m
    Py_ssize_t stride, n, count
    char* high
    char* low
    char* bounds


cdef inline void _find_some(
    EquationBlock* block, Py_ssize_t first, Vec[field]* f, Vec[field]* t, Vec[field]* t_low,
    Py_ssize_t count,
) noexcept nogil:
    cdef Py_ssize_t n = block.n, stride = block.stride, i, j
    cdef Vec[field]* m = <Vec[field]*>block.m + first
    cdef Vec[field]* bounds = <Vec[field]*>block.bounds + first
    cdef Vec[field] zero = Vec[field](0.0), factor
    cdef Vec[field] highs[4]
    cdef Vec[field] lows[4]
    for i in range(count):
        highs[i] = absolute(f[first + i]) if f else zero
        lows[i] = zero
    for j in range(n):
        for i in range(count):
            highs[i] = add_product_sizes[field](highs[i], m[j * stride + i], t[j])
    factor = Vec[field](OFFSET_FACTOR)
    for i in range(count):
        bounds[i] = highs[i]
        highs[i] = highs[i] * factor
    for j in range(n):
        for i in range(count):
            add_product_to_offset[field](&highs[i], &lows[i], m[j * stride + i], t[j])
    for i in range(count):
        highs[i] = bounds[i] * factor - highs[i]
        lows[i] = -lows[i]
        if f:
            add_exactly[field](&highs[i], &lows[i], f[first + i])
    # These come last, so that nothing rounds them away once the rest is exactly zero.
    if t_low:
        for j in range(n):
            for i in range(count):
                if j == 0:
                    add_double_double[field](&highs[i], &lows[i], zero)
                lows[i] = mul_sub(m[j * stride + i], t_low[j], lows[i])
    for i in range(count):
        factor = lows[i]
        lows[i] = zero
        add_exactly[field](&highs[i], &lows[i], factor)
        (<Vec[field]*>block.high)[first + i] = highs[i]
        (<Vec[field]*>block.low)[first + i] = lows[i]


cdef inline flattened find_residual(
    EquationBlock* block, Vec[field]* f, Vec[field]* t, Vec[field]* t_low,
) noexcept nogil:
    """Leave it in the scratch. Both f and t_low may be NULL for zero."""
    cdef EquationBlock own = block[0]
    cdef Py_ssize_t i = 0
    while i + 4 <= own.count:
        _find_some[field](&own, i, f, t, t_low, 4)
        i += 4
    while i < own.count:
        _find_some[field](&own, i, f, t, t_low, 1)
        i += 1


cdef inline Vec[field] weigh_residual(EquationBlock* block, Vec[field]* weights) noexcept nogil:
    """The scratch becomes u, r times the weights, if any. Returns the weighted sum of squares."""
    cdef Vec[field]* high = <Vec[field]*>block.high
    cdef Vec[field]* low = <Vec[field]*>block.low
    cdef Vec[field]* bounds = <Vec[field]*>block.bounds
    cdef Vec[field] zero = Vec[field](0.0), square = zero, value
    cdef Py_ssize_t count = block.count, i
    for i in range(count):
        value = high[i]
        if weights:
            high[i] = zero
            low[i] = low[i] * weights[i]
            bounds[i] = bounds[i] * weights[i]
            add_product[field](high + i, low + i, value, from_parts(weights[i], zero))
        square = fma(value, high[i], square)
    return add_parts(square)


cdef inline inlined _subtract_rows(
    EquationBlock* block, Vec[field]* m, Vec[field]* sums, Py_ssize_t rows,
) noexcept nogil:
    cdef Py_ssize_t stride = block.stride, count = block.count, i, j
    cdef Vec[field]* u = <Vec[field]*>block.high
    cdef Vec[field] entry
    cdef Vec[field] offsets[4]
    cdef Vec[field] bounds[4]
    cdef Vec[field] highs[4]
    cdef Vec[field] lows[4]
    cdef Vec[field] rests[4]
    for j in range(rows):
        offsets[j] = bounds[j] = lows[j] = rests[j] = Vec[field](0.0)
    for i in range(count):
        for j in range(rows):
            entry = m[j * stride + i]
            rests[j] = mul_add(conjugate(entry), (<Vec[field]*>block.low)[i], rests[j])
            offsets[j] = add_product_sizes[field](offsets[j], entry, u[i])
            bounds[j] = add_product_sizes[field](bounds[j], entry, (<Vec[field]*>block.bounds)[i])
    for j in range(rows):
        highs[j] = offsets[j] = offsets[j] * Vec[field](OFFSET_FACTOR)
    for i in range(count):
        for j in range(rows):
            add_product_to_offset[field](&highs[j], &lows[j], conjugate(m[j * stride + i]), u[i])
    for j in range(rows):
        add_exactly[field](sums + HIGH, sums + LOW, offsets[j] - highs[j])
        sums[LOW], sums[BOUND] = sums[LOW] - (lows[j] + rests[j]), sums[BOUND] + bounds[j]
        sums += SUM


cdef inline void subtract_gradient(EquationBlock* block, Vec[field]* sums) noexcept nogil:
    """From n sums, take u M^H for the u in the scratch."""
    cdef Vec[field]* m = <Vec[field]*>block.m
    cdef Py_ssize_t j = 0
    while j + 2 <= block.n:
        _subtract_rows[field](block, m + j * block.stride, sums + j * SUM, 2)
        j += 2
    if j < block.n:
        _subtract_rows[field](block, m + j * block.stride, sums + j * SUM, 1)
