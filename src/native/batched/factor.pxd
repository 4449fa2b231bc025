# The method of householder_core.pyx, with one small system in each lane of a vector.

from libc.string cimport memset

from batched.lanes cimport BETA, INVERSES, MATRIX, SQUARES, TAU, Batch, matrix_of
from dense.core cimport reflect_head
from machine.inlining cimport inlined
from machine.scalar cimport field
from machine.vec cimport VECTOR_BYTES, Vec, add_parts, conjugate, fma, mul_add, mul_sub, times


cdef inline inlined reflect_lanes(
    Vec[field]* c, Vec[field]* v, Vec[field]* tau, Py_ssize_t step, Py_ssize_t k, Py_ssize_t n,
    Py_ssize_t rows,
) noexcept nogil:
    """C - tau (C v^H) v for up to four rows of length n, and v from column k on.

    The rows have reflectors `step` vectors apart; or if that is 0, the same one.
    """
    cdef Py_ssize_t i, j
    cdef Vec[field] amounts[4]
    cdef Vec[field] pieces_of_v[4]
    for i in range(rows):
        amounts[i] = times(c[i * n + k], conjugate(v[i * step + k]))
    for j in range(k + 1, n):
        for i in range(rows):
            amounts[i] = mul_add(c[i * n + j], conjugate(v[i * step + j]), amounts[i])
    for i in range(rows):
        amounts[i] = amounts[i] * tau[i * step]
    for j in range(k, n):
        for i in range(rows):
            pieces_of_v[i] = v[i * step + j]
        for i in range(rows):
            c[i * n + j] = mul_sub(pieces_of_v[i], amounts[i], c[i * n + j])


cdef inline inlined _make_reflector(
    Vec[field]* v, Vec[field]* m, Py_ssize_t k, Py_ssize_t length, Py_ssize_t n,
) noexcept nogil:
    """Turn the row v into reflector k of m."""
    cdef Vec[field] square = Vec[field](0.0), beta = v[k], tau = square, other = square
    cdef Py_ssize_t j
    for j in range(k + 1, length):
        square, other = other, fma(v[j], v[j], square)
    square = square + other
    if k + 1 < length:
        reflect_head[field](v + k, add_parts(square), &beta, &tau)
    m[BETA * n + k] = beta
    m[TAU * n + k] = tau
    if field is double:
        m[INVERSES * n + k] = Vec[field](1.0) / beta
    else:
        m[INVERSES * n + k] = conjugate(beta) / add_parts(beta * beta)


cdef inline void factor_long_lanes(
    Vec[field]* m, Vec[field]* c, Py_ssize_t n, Py_ssize_t length,
) noexcept nogil:
    """Factor the n rows c of this length. Their L goes to m, as if it were a square matrix's."""
    cdef Vec[field]* lower = m + MATRIX * n + n * n
    cdef Vec[field]* tau = m + TAU * n
    cdef Vec[field]* v
    cdef Vec[field] square
    cdef Py_ssize_t k, i
    for k in range(n):
        v = c + k * length
        i = k + 1
        _make_reflector[field](v, m, k, length, n)
        while i + 4 <= n:
            reflect_lanes[field](c + i * length, v, tau + k, 0, k, length, 4)
            i += 4
        if i + 2 <= n:
            reflect_lanes[field](c + i * length, v, tau + k, 0, k, length, 2)
            i += 2
        if i < n:
            reflect_lanes[field](c + i * length, v, tau + k, 0, k, length, 1)
        square = m[BETA * n + k] * m[BETA * n + k]
        for i in range(k):
            lower[k * n + i] = v[i]
            square = fma(v[i], v[i], square)
        m[SQUARES * n + k] = add_parts(square)


cdef inline void factor_lanes(Batch batch, Py_ssize_t n, field* _element) noexcept nogil:
    """Factor four rows at a time: they stay in cache while all earlier reflectors pass."""
    cdef Vec[field]* m
    cdef Vec[field]* c
    cdef Py_ssize_t k, member, i, end = (n - 1) % 4 + 1
    for k in range(n):
        if k == end:
            for member in range(batch.size):
                m = matrix_of(batch, member, _element)
                c = m + MATRIX * n + n * n
                for i in range(k):
                    reflect_lanes[field](c + k * n, c + i * n, m + TAU * n + i, 0, i, n, 4)
        end += 4 * (k == end)
        for member in range(batch.size):
            m = matrix_of(batch, member, _element)
            c = m + MATRIX * n + n * n
            _make_reflector[field](c + k * n, m, k, n, n)
            for i in range(k + 1, end):
                reflect_lanes[field](c + i * n, c + k * n, m + TAU * n + k, 0, k, n, 1)


cdef inline inlined divide_lanes(
    Vec[field]* y, Vec[field]* m, Py_ssize_t step, Py_ssize_t n, Py_ssize_t rows,
) noexcept nogil:
    """Each row b^H becomes y^H, where L y = b."""
    cdef Vec[field]* c = m + MATRIX * n + n * n
    cdef Vec[field] rests[4]
    cdef Py_ssize_t i, j, k
    for k in range(n):
        for i in range(rows):
            rests[i] = y[i * n + k]
        for j in range(k):
            for i in range(rows):
                rests[i] = mul_sub(y[i * n + j], conjugate(c[i * step + k * n + j]), rests[i])
        for i in range(rows):
            y[i * n + k] = times(rests[i], conjugate(m[i * step + INVERSES * n + k]))


cdef inline void divide_adjoint_lanes(Vec[field]* y, Vec[field]* m, Py_ssize_t n) noexcept nogil:
    """The row b^H becomes y^H, where L^H y = b."""
    cdef Vec[field]* c = m + MATRIX * n + n * n
    cdef Vec[field] found
    cdef Py_ssize_t i, j
    for i in range(n - 1, -1, -1):
        y[i] = found = times(y[i], m[INVERSES * n + i])
        for j in range(i):
            y[j] = mul_sub(c[i * n + j], found, y[j])


cdef inline inlined _substitute(
    Vec[field]* y, Vec[field]* m, Py_ssize_t step, Py_ssize_t n, Py_ssize_t rows,
) noexcept nogil:
    cdef Py_ssize_t k
    divide_lanes[field](y, m, step, n, rows)
    for k in range(n - 2, -1, -1):
        reflect_lanes[field](y, m + MATRIX * n + n * n + k * n, m + TAU * n + k, step, k, n, rows)


cdef inline void substitute_lanes(Batch batch, Vec[field]* y, Py_ssize_t n) noexcept nogil:
    """Each member's row b^H becomes x^H. Taking several together changes no bit."""
    cdef Vec[field]* m = <Vec[field]*>batch.matrices
    cdef Py_ssize_t step = batch.step, done = 0, i
    if n > 4:
        # With one matrix, a spare fourth row costs less than a third one alone.
        done = 4 if batch.size == 3 and not step else batch.size & 6
        if done > batch.size:
            memset(<char*>(y + 3 * n), 0, n * VECTOR_BYTES)
        if done == 4 and step:
            _substitute[field](y, m, step, n, 4)
        elif done == 4:
            _substitute[field](y, m, 0, n, 4)
        elif done:
            _substitute[field](y, m, step, n, 2)
    for i in range(done, batch.size):
        _substitute[field](y + i * n, m + i * step, 0, n, 1)
