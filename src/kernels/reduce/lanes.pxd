# The method of householder_core.pyx, with one small system in each lane of a vector.

from libc.string cimport memset

from machine.matrix cimport inlined
from machine.vec cimport (
    VECTOR_BYTES, Four, One, Two, Vec, add_parts, conjugate, fma, mul_add, mul_sub, times, wide,
)
from prepare.lanes cimport (
    INVERSES, MATRIX, PIVOTS, SQUARES, WEIGHTS, Batch, fixed, matrix_of, order,
)
from reduce.core cimport reflect_head

# Rows are taken several at a time, so that their sums do not wait for each other.
ctypedef fused bundle:
    One
    Two
    Four

# Whether the rows of a bundle share one matrix, or each has its own, `step` vectors on.
ctypedef fused sharing:
    One
    Two


cdef inline inlined _reflect(
    Vec[wide]* c, Vec[wide]* v, Vec[wide]* weight, Py_ssize_t step, Py_ssize_t k, Py_ssize_t n,
    bundle* _rows, sharing* _,
) noexcept nogil:
    """C - w (C v^H) v for a bundle of rows of length n, and v from column k on."""
    cdef Py_ssize_t rows = sizeof(bundle), i, j
    cdef Vec[wide] amounts[4]
    cdef Vec[wide] piece
    step = 0 if sharing is One else step
    for i in range(rows):
        amounts[i] = times(c[i * n + k], conjugate(v[i * step + k]))
    for j in range(k + 1, n):
        for i in range(rows):
            amounts[i] = mul_add(c[i * n + j], conjugate(v[i * step + j]), amounts[i])
    for i in range(rows):
        amounts[i] = amounts[i] * weight[i * step]
    for j in range(k, n):
        for i in range(rows):
            if i == 0 or sharing is Two:
                piece = v[i * step + j]
            c[i * n + j] = mul_sub(piece, amounts[i], c[i * n + j])


cdef inline inlined _make_reflector(
    Vec[wide]* v, Vec[wide]* m, Py_ssize_t k, Py_ssize_t length, Py_ssize_t n,
) noexcept nogil:
    """Turn the row v into reflector k of m."""
    cdef Vec[wide] square = Vec[wide](0.0), pivot = v[k], weight = square, other = square
    cdef Py_ssize_t j
    for j in range(k + 1, length):
        square, other = other, fma(v[j], v[j], square)
    square = square + other
    if k + 1 < length:
        reflect_head[wide](v + k, add_parts(square), &pivot, &weight)
    m[PIVOTS * n + k], m[WEIGHTS * n + k] = pivot, weight
    if wide is double:
        m[INVERSES * n + k] = Vec[wide](1.0) / pivot
    else:
        m[INVERSES * n + k] = conjugate(pivot) / add_parts(pivot * pivot)


cdef inline void _reduce_row(
    Vec[wide]* m, Py_ssize_t k, Py_ssize_t end, Py_ssize_t n, order* _,
) noexcept nogil:
    """Make reflector k, and apply it to the rows up to `end`."""
    n = fixed(n, _)
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Py_ssize_t i
    _make_reflector[wide](c + k * n, m, k, n, n)
    for i in range(k + 1, end):
        _reflect[wide, One, One](c + i * n, c + k * n, m + WEIGHTS * n + k, 0, k, n, NULL, NULL)


cdef inline void reduce_long_lanes(
    Vec[wide]* m, Vec[wide]* c, Py_ssize_t n, Py_ssize_t length,
) noexcept nogil:
    """Reduce the n rows c of this length. Their L goes to m, as if it were a square matrix's."""
    cdef Vec[wide]* lower = m + MATRIX * n + n * n
    cdef Vec[wide]* weight = m + WEIGHTS * n
    cdef Vec[wide]* v
    cdef Vec[wide] square
    cdef Py_ssize_t k, i
    for k in range(n):
        v, i = c + k * length, k + 1
        _make_reflector[wide](v, m, k, length, n)
        while i + 4 <= n:
            _reflect[wide, Four, One](c + i * length, v, weight + k, 0, k, length, NULL, NULL)
            i += 4
        if i + 2 <= n:
            _reflect[wide, Two, One](c + i * length, v, weight + k, 0, k, length, NULL, NULL)
            i += 2
        if i < n:
            _reflect[wide, One, One](c + i * length, v, weight + k, 0, k, length, NULL, NULL)
        square = m[PIVOTS * n + k] * m[PIVOTS * n + k]
        for i in range(k):
            lower[k * n + i], square = v[i], fma(v[i], v[i], square)
        m[SQUARES * n + k] = add_parts(square)


cdef inline void reflect_long_lanes(
    Vec[wide]* row, Vec[wide]* m, Vec[wide]* c, Py_ssize_t n, Py_ssize_t length,
) noexcept nogil:
    """By the reflectors of `reduce_long_lanes`, first to last."""
    cdef Py_ssize_t k
    for k in range(n):
        _reflect[wide, One, One](row, c + k * length, m + WEIGHTS * n + k, 0, k, length, NULL, NULL)


cdef inline void reduce_lanes(Batch batch, Py_ssize_t n, order* _, wide* _element) noexcept nogil:
    """Reduce four rows at a time: they stay in cache while all earlier reflectors pass."""
    n = fixed(n, _)
    cdef Vec[wide]* m
    cdef Vec[wide]* c
    cdef Py_ssize_t k, member, earlier, end = (n - 1) % 4 + 1
    for k in range(n):
        for member in range(batch.size if k == end else 0):
            m = matrix_of(batch, member, _element)
            c = m + MATRIX * n + n * n
            for earlier in range(k):
                _reflect[wide, Four, One](
                    c + k * n, c + earlier * n, m + WEIGHTS * n + earlier, 0, earlier, n, NULL,
                    NULL)
        end += 4 * (k == end)
        for member in range(batch.size):
            _reduce_row[wide, order](matrix_of(batch, member, _element), k, end, n, _)


cdef inline void divide_lanes(
    Vec[wide]* y, Vec[wide]* m, Py_ssize_t step, Py_ssize_t n, order* _, bundle* _rows,
    sharing* _matrices,
) noexcept nogil:
    """Each row b^H becomes y^H, where L y = b."""
    n, step = fixed(n, _), 0 if sharing is One else step
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Vec[wide] rests[4]
    cdef Py_ssize_t rows = sizeof(bundle), i, j, k
    for k in range(n):
        for i in range(rows):
            rests[i] = y[i * n + k]
        for j in range(k):
            for i in range(rows):
                rests[i] = mul_sub(y[i * n + j], conjugate(c[i * step + k * n + j]), rests[i])
        for i in range(rows):
            y[i * n + k] = times(rests[i], conjugate(m[i * step + INVERSES * n + k]))


cdef inline void divide_adjoint_lanes(
    Vec[wide]* y, Vec[wide]* m, Py_ssize_t n, order* _,
) noexcept nogil:
    """The row b^H becomes y^H, where L^H y = b."""
    n = fixed(n, _)
    cdef Vec[wide]* c = m + MATRIX * n + n * n
    cdef Vec[wide] found
    cdef Py_ssize_t i, j
    for i in range(n - 1, -1, -1):
        y[i] = found = times(y[i], m[INVERSES * n + i])
        for j in range(i):
            y[j] = mul_sub(c[i * n + j], found, y[j])


cdef inline void _substitute(
    Vec[wide]* y, Vec[wide]* m, Py_ssize_t step, Py_ssize_t n, order* _, bundle* _rows,
    sharing* _matrices,
) noexcept nogil:
    n = fixed(n, _)
    cdef Py_ssize_t k
    divide_lanes[wide, order, bundle, sharing](y, m, step, n, _, NULL, NULL)
    for k in range(n - 2, -1, -1):
        _reflect[wide, bundle, sharing](
            y, m + MATRIX * n + n * n + k * n, m + WEIGHTS * n + k, step, k, n, NULL, NULL)


cdef inline void substitute_lanes(
    Batch batch, Vec[wide]* y, Py_ssize_t n, order* _,
) noexcept nogil:
    """Each member's row b^H becomes x^H. The bundling changes no bit."""
    n = fixed(n, _)
    cdef Vec[wide]* m = <Vec[wide]*>batch.matrices
    cdef Py_ssize_t step = batch.step, done = 0, i
    if n > 4:
        # With one matrix, a spare fourth row costs less than a third one alone.
        done = 4 if batch.size == 3 and not step else batch.size & 6
        if done > batch.size:
            memset(y + 3 * n, 0, n * VECTOR_BYTES)
        if done == 4 and step:
            _substitute[wide, order, Four, Two](y, m, step, n, _, NULL, NULL)
        elif done == 4:
            _substitute[wide, order, Four, One](y, m, step, n, _, NULL, NULL)
        elif done:
            _substitute[wide, order, Two, Two](y, m, step, n, _, NULL, NULL)
    for i in range(done, batch.size):
        _substitute[wide, order, One, One](y + i * n, m + i * step, 0, n, _, NULL, NULL)
