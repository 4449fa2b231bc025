# Four real reflections as one rank-4 update: the WY form of Bischof and Van Loan.
#
#     C H0 H1 H2 H3 = C - (C W^T) V,    w[k] = tau[k] (v[k] - sum over j < k of (v[k] . v[j]) w[j])
#
# A complex reflection is two real ones, along v and i v, so one real kernel serves every type.
# It takes little preparation, but passes over C once for each four, so C should be in cache.
# V is stored with the vectors of its four rows interleaved, and W after it likewise.

from machine.inlining cimport isolated
from machine.scalar cimport cfloat, number, parts_of, real
from machine.vec cimport (
    REGISTERS, Vec, add_parts, fma, keep_from, load, mul_sub, splat, store, store_totals, times_i,
    total, width_of,
)

cdef enum:
    # Rows whose products with W are all taken before any is used, so that none is waited for.
    RUN = 12


cdef inline isolated form_rank4(
    number* vw, number* v, Py_ssize_t stride, double* tau, Py_ssize_t count, Py_ssize_t length,
    Py_ssize_t diagonal, bint backward,
) noexcept nogil:
    """Store V and W for `count` rows of v, of which row k starts in column k + diagonal."""
    cdef Py_ssize_t width = width_of(v), parts = parts_of(v), i, k, j = 0
    cdef Py_ssize_t order[4]
    cdef Vec[number] gram[4][4]
    cdef Vec[number] taus[4]
    cdef Vec[number] rows[4]
    for i in range(4):
        k = min(i // parts, count - 1)
        order[i] = count - 1 - k if backward else k
        taus[i] = Vec[number](tau[order[i]] if i // parts < count else 0.0)
        for k in range(4):
            gram[i][k] = Vec[number](0.0)
    while j < length:
        for i in range(4):
            rows[i] = times_i(rows[i - 1]) if i % parts else load(v + order[i] * stride + j)
            if j < diagonal + count:
                rows[i] = keep_from(rows[i], diagonal + order[i] - j)
            store(vw + 4 * j + i * width, rows[i])
            for k in range(3):
                if k // parts < i // parts:
                    gram[i][k] = fma(rows[i], rows[k], gram[i][k])
        j += width
    for i in range(4):
        for k in range(3):
            gram[i][k] = -add_parts(total(gram[i][k]))
    j = 0
    while j < length:
        for i in range(4):
            rows[i] = load(vw + 4 * j + i * width)
            for k in range(3):
                if k // parts < i // parts:
                    rows[i] = fma(gram[i][k], rows[k], rows[i])
            rows[i] = rows[i] * taus[i]
            store(vw + 4 * (length + j) + i * width, rows[i])
        j += width


cdef inline isolated _update(
    real* c, Py_ssize_t stride, Py_ssize_t count, real* vw, Py_ssize_t length,
) noexcept nogil:
    """For up to RUN rows, `height` at a time. Past the last row, that one is taken again."""
    cdef Py_ssize_t height = 4 if REGISTERS == 32 else 3, width = width_of(c), top = 0, i, j, k
    cdef real* w = vw + 4 * length
    cdef real* rows[RUN]
    cdef real products[RUN][4]
    cdef Vec[real] block[4][4]
    cdef Vec[real] entries[4]
    while top < count:
        for i in range(height):
            rows[top + i] = c + min(top + i, count - 1) * stride
            for k in range(4):
                block[i][k] = load(rows[top + i]) * load(w + k * width)
        j = width
        while j < length:
            for k in range(4):
                for i in range(height):
                    block[i][k] = fma(
                        load(rows[top + i] + j), load(w + 4 * j + k * width), block[i][k])
            j += width
        for i in range(height):
            store_totals(&products[top + i][0], &block[i][0])
        top += height
    top = 0
    while top < count:
        for i in range(height):
            for k in range(4):
                block[i][k] = splat(products[top + i][k])
        j = 0
        while j < length:
            for i in range(height):
                entries[i] = load(rows[top + i] + j)
            for k in range(4):
                for i in range(height):
                    entries[i] = mul_sub(load(vw + 4 * j + k * width), block[i][k], entries[i])
            for i in range(height):
                store(rows[top + i] + j, entries[i])
            j += width
        top += height


cdef inline void apply_rank4(
    number* c, Py_ssize_t stride, Py_ssize_t rows, number* vw, Py_ssize_t length,
) noexcept nogil:
    """C -= (C W^T) V. The length is in whole vectors."""
    cdef Py_ssize_t parts = parts_of(c), top = 0, count
    while top < rows:
        count = min(rows - top, <Py_ssize_t>RUN)
        if number is float or number is cfloat:
            _update(<float*>(c + top * stride), stride * parts, count, <float*>vw, length * parts)
        else:
            _update(<double*>(c + top * stride), stride * parts, count, <double*>vw, length * parts)
        top += RUN
