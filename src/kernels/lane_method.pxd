# The method with one small system in each lane of a vector.
#
# A matrix is an array of n x n vectors, and every lane runs the same instructions, so
# no lane can affect another. All dtypes are computed in double precision. A fused
# `order` argument fixes n for the sizes where unrolling pays.

from libc.math cimport M_E

from condition cimport CLEAR_MARGIN, probe
from core cimport group, reflect_head
from doubled cimport add_product
from vec cimport (
    Four, One, Three, Two, Vec, absolute, add_parts, at_most, both, conjugate, fma, from_parts,
    inverse_binade, larger, magnitude, mul_add, mul_sub, part_flags, root, times,
    wide,
)

# One stands for any size.
ctypedef fused order:
    One
    Two
    Three
    Four

# Where each array starts in the lanes' memory, in units of n vectors. The scaled
# matrix and its reduction follow them.
cdef enum:
    ROW_SCALE, COLUMN_SCALE, SQUARES, PIVOTS, INVERSES, WEIGHTS, B, Y, Y_LOW, R, MATRIX


cdef inline Py_ssize_t lane_vectors(Py_ssize_t n) noexcept nogil:
    return n * (MATRIX + 2 * n)


cdef inline Py_ssize_t fixed(Py_ssize_t n, order* _) noexcept nogil:
    if order is One:
        return n
    else:
        return sizeof(order)


cdef inline Vec[wide] in_range(Vec[wide] size) noexcept nogil:
    """Lanes that are far from overflow and underflow."""
    return both(at_most(Vec[wide](1e-120), size), at_most(size, Vec[wide](1e120)))


cdef inline Vec[wide] scale_lanes(Vec[wide]* m, Py_ssize_t n, order* _) noexcept nogil:
    """Scale the matrix and copy it for reduction. Returns the lanes that are in range."""
    n = fixed(n, _)
    cdef Vec[wide]* a = m + MATRIX * n
    cdef Vec[wide]* c = a + n * n
    cdef Vec[wide] zero = Vec[wide](0.0), usual = ~zero, size, square
    cdef Py_ssize_t i, j
    for j in range(n):
        m[COLUMN_SCALE * n + j] = zero
    for i in range(n):
        size = zero
        for j in range(n):
            size = larger(magnitude(a[i * n + j]), size)
        usual = both(usual, in_range[wide](size))
        m[ROW_SCALE * n + i] = size = inverse_binade(size)
        for j in range(n):
            m[COLUMN_SCALE * n + j] = larger(
                magnitude(a[i * n + j]) * size, m[COLUMN_SCALE * n + j])
    for j in range(n):
        usual = both(usual, in_range[wide](m[COLUMN_SCALE * n + j]))
        m[COLUMN_SCALE * n + j] = inverse_binade(m[COLUMN_SCALE * n + j])
    for i in range(n):
        square = zero
        for j in range(n):
            size = a[i * n + j] * m[ROW_SCALE * n + i] * m[COLUMN_SCALE * n + j]
            a[i * n + j] = c[i * n + j] = size
            square = fma(size, size, square)
        m[SQUARES * n + i] = add_parts(square)
    return usual


cdef inline void _reflect(
    Vec[wide]* c, Vec[wide]* v, Vec[wide] weight, Py_ssize_t k, Py_ssize_t n, group* _,
) noexcept nogil:
    """C - w (C v^H) v for a group of rows, from column k on."""
    cdef Py_ssize_t rows = sizeof(group), i, j
    cdef Vec[wide] amounts[4]
    cdef Vec[wide] piece = conjugate(v[k])
    for i in range(rows):
        amounts[i] = times(c[i * n + k], piece)
    for j in range(k + 1, n):
        piece = conjugate(v[j])
        for i in range(rows):
            amounts[i] = mul_add(c[i * n + j], piece, amounts[i])
    for i in range(rows):
        amounts[i] = amounts[i] * weight
    for j in range(k, n):
        piece = v[j]
        for i in range(rows):
            c[i * n + j] = mul_sub(piece, amounts[i], c[i * n + j])


cdef inline void reduce_lanes(Vec[wide]* m, Py_ssize_t n, order* _) noexcept nogil:
    """Reduce four rows at a time: they stay in cache while all earlier reflectors pass."""
    n = fixed(n, _)
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Vec[wide]* weights = m + WEIGHTS * n
    cdef Vec[wide] square, pivot
    cdef Py_ssize_t k, i, j, earlier, end = (n - 1) % 4 + 1
    for k in range(n):
        if k == end:
            for earlier in range(k):
                _reflect[wide, Four](
                    c + k * n, c + earlier * n, weights[earlier], earlier, n, NULL)
            end += 4
        square = Vec[wide](0.0)
        for j in range(k + 1, n):
            square = fma(c[k * n + j], c[k * n + j], square)
        pivot = c[k * n + k]
        if k + 1 < n:
            c[k * n + k] = reflect_head[wide](pivot, add_parts(square), &pivot, weights + k)
        else:
            weights[k] = square
        m[PIVOTS * n + k] = pivot
        if wide is double:
            m[INVERSES * n + k] = Vec[wide](1.0) / pivot
        else:
            m[INVERSES * n + k] = conjugate(pivot) / add_parts(pivot * pivot)
        for i in range(k + 1, end):
            _reflect[wide, One](c + i * n, c + k * n, weights[k], k, n, NULL)


cdef inline void _divide(Vec[wide]* m, Vec[wide]* y, Py_ssize_t n, order* _) noexcept nogil:
    """b^H becomes y^H, where L y = b."""
    n = fixed(n, _)
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Vec[wide] rest
    cdef Py_ssize_t i, j
    for i in range(n):
        rest = y[i]
        for j in range(i):
            rest = mul_sub(y[j], conjugate(c[i * n + j]), rest)
        y[i] = times(rest, conjugate(m[INVERSES * n + i]))


cdef inline void substitute_lanes(
    Vec[wide]* m, Vec[wide]* y, Py_ssize_t n, order* _,
) noexcept nogil:
    """b^H becomes x^H."""
    n = fixed(n, _)
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Py_ssize_t k
    _divide[wide, order](m, y, n, _)
    for k in range(n - 2, -1, -1):
        _reflect[wide, One](y, c + k * n, m[WEIGHTS * n + k], k, n, NULL)


cdef inline Vec[wide] clear_lanes(
    Vec[wide]* m, Py_ssize_t n, double threshold, order* _,
) noexcept nogil:
    """The lanes whose rcond is surely above `threshold`.

    With rows of unit length, all singular values but the last have a product under
    sqrt(e), so rcond > |det| / sqrt(e). Where that is too weak, inverse iteration decides.
    """
    n = fixed(n, _)
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Vec[wide]* y = m + R * n
    cdef Vec[wide] zero = Vec[wide](0.0), top = Vec[wide](1.0), found
    cdef Vec[wide] bottom = Vec[wide](4 * M_E * threshold * threshold)
    cdef Py_ssize_t i, j
    for i in range(n):
        top = top * add_parts(m[PIVOTS * n + i] * m[PIVOTS * n + i])
        bottom = bottom * m[SQUARES * n + i]
    cdef Vec[wide] clear = at_most(bottom, top)
    if part_flags(~clear) == 0:
        return clear
    for i in range(n):
        y[i] = from_parts(root(m[SQUARES * n + i]) * Vec[wide](probe(i)), zero)
    _divide[wide, order](m, y, n, _)
    top = bottom = zero
    for i in range(n):
        top = fma(y[i], y[i], top)
    for i in range(n - 1, -1, -1):
        found = times(y[i], m[INVERSES * n + i])
        bottom = fma(found * m[SQUARES * n + i], found, bottom)
        for j in range(i):
            y[j] = mul_sub(c[i * n + j], found, y[j])
    threshold *= CLEAR_MARGIN
    return clear | at_most(Vec[wide](threshold * threshold), add_parts(top) / add_parts(bottom))


cdef inline Vec[wide] residual_lanes(
    Vec[wide]* m, Py_ssize_t n, bint doubled, double target, order* _,
) noexcept nogil:
    """Fill r. Returns the lanes whose componentwise backward error is within `target`."""
    n = fixed(n, _)
    cdef Vec[wide]* a = m + MATRIX * n
    cdef Vec[wide]* y = m + Y * n
    cdef Vec[wide] zero = Vec[wide](0.0), within = ~zero, high, part, bound, entry
    cdef Py_ssize_t i, j, run
    for i in range(n):
        high, bound = m[B * n + i], magnitude(m[B * n + i])
        # Eight terms at a time: one long sum would gather more rounding than the target.
        for run in range((n + 7) // 8):
            part = zero
            for j in range(8 * run, min(8 * run + 8, n)):
                entry = conjugate(a[i * n + j])
                part = mul_add(entry, y[j], part)
                bound = fma(magnitude(entry), magnitude(y[j]), bound)
            high = high - part
        if doubled:
            high = _doubled_residual[wide](a + i * n, y, m + Y_LOW * n, m[B * n + i], n)
        m[R * n + i] = high
        within = both(within, at_most(add_parts(absolute(high)), bound * Vec[wide](target)))
    return within


cdef inline Vec[wide] _doubled_residual(
    Vec[wide]* row, Vec[wide]* y, Vec[wide]* y_low, Vec[wide] high, Py_ssize_t n,
) noexcept nogil:
    cdef Vec[wide] low = Vec[wide](0.0), entry
    cdef Py_ssize_t j
    for j in range(n):
        entry = -conjugate(row[j])
        add_product[wide](&high, &low, y[j], entry)
        low = mul_add(y_low[j], entry, low)
    return high + low
