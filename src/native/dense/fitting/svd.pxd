# The singular value decomposition B = U S V^H of a small square matrix (Golub and Kahan).
#
# Reflections from the right and from the left in turn make B lower bidiagonal. Implicit QR
# steps, which are chains of plane rotations, then make it diagonal. V is never formed: the
# rotations act on the right-hand sides. Every error is a few eps of the largest singular value.

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memset

from dense.factoring.lq cimport factor_leaf
from dense.rows cimport fetch_matrix, subtract_row
from dense.solving.substitution cimport apply_q
from layout.equations cimport SVD, rows_as_operand
from layout.matrix cimport Matrix, clear_rows, row_start
from layout.operand cimport adjoint_of, conjugate_of
from machine.scalar cimport field, modulus, parts_of
from machine.team cimport Call, Team, interrupted
from machine.tuning cimport BLOCKED_RHS
from machine.vec cimport Vec, fma, load, store, width_of

ctypedef struct Rotation:
    double cosine, sine, norm


cdef inline void _reflect_from_left(SVD* s, Py_ssize_t k, field* _) noexcept nogil:
    """Clear column k from row k + 2 down: B -= tau v^H (v B)."""
    cdef Matrix* b = &s.right.factors
    cdef Py_ssize_t n = b.rows, start = (k + 1) & -width_of(_), i
    cdef field* v = row_start(&s.left.factors, k, _)
    cdef field* product = row_start(&s.left.factors, n - 1, _)
    memset(<char*>v, 0, b.stride * sizeof(field))
    memset(<char*>product, 0, b.stride * sizeof(field))
    for i in range(k + 1, n):
        v[i] = conjugate_of(row_start(b, i, _)[k])
    factor_leaf(&s.left, k, k + 1, k + 1, _)
    for i in range(k + 1, n):
        subtract_row(product, row_start(b, i, _) + start, n - start, -v[i])
    for i in range(k + 1, n):
        subtract_row(
            row_start(b, i, _) + start, product, n - start, conjugate_of(v[i]) * s.left.tau[k])


cdef inline field _phase(field value) noexcept nogil:
    return value * (1 / modulus(value)) if modulus(value) > 1e-290 else 1


cdef inline void _make_real(SVD* s, field* _) noexcept nogil:
    """Move the phases of the bidiagonal's entries into U^H and the right-hand sides.

    Its diagonal is right.beta, and its subdiagonal the conjugate of left.beta.
    """
    cdef Py_ssize_t n = s.right.factors.rows, k, j
    cdef field left = 1, right, entry
    clear_rows(&s.u)
    for k in range(n):
        entry = (<field*>s.right.beta)[k]
        s.values[k] = modulus(entry)
        right = _phase(entry * conjugate_of(left))
        if s.u.rows:
            row_start(&s.u, k, _)[k] = conjugate_of(left)
        for j in range(s.rhs.columns):
            row_start(&s.rhs, k, _)[j] *= right
        entry = conjugate_of((<field*>s.left.beta)[k]) if k + 1 < n else 0
        s.subdiagonal[k] = modulus(entry)
        left = _phase(entry * conjugate_of(right))


cdef inline Rotation _rotate(
    double f, double g, Matrix* m, Py_ssize_t i, Py_ssize_t k, field* _,
) noexcept nogil:
    """The rotation that takes (f, g) to (norm, 0), which is applied to rows i and k of m."""
    cdef double norm = sqrt(f * f + g * g)
    cdef Rotation r = Rotation(
        cosine=f / norm, sine=g / norm,
        norm=norm) if norm > 1e-140 else Rotation(cosine=1, sine=0, norm=f)
    cdef Vec[double] cosine = Vec[double](r.cosine), sine = Vec[double](r.sine), x, y
    cdef double* one = <double*>row_start(m, i, _)
    cdef double* other = <double*>row_start(m, k, _)
    cdef Py_ssize_t count = m.columns * parts_of(_), j = 0
    while j < count:
        x = load(one + j)
        y = load(other + j)
        store(one + j, fma(cosine, x, sine * y))
        store(other + j, fma(cosine, y, -sine * x))
        j += width_of(one)
    return r


cdef inline double _wilkinson_shift(SVD* s, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """The eigenvalue of the last 2 x 2 block of B B^H that is nearer to its last entry."""
    cdef double* d = s.values + last - 1
    cdef double* e = s.subdiagonal + last - 1
    cdef double corner = d[1] * d[1] + e[0] * e[0], coupling = d[0] * e[0]
    cdef double before = s.subdiagonal[last - 2] if last - first > 1 else 0
    cdef double gap = (d[0] * d[0] + before * before - corner) / 2
    coupling *= coupling
    return corner - coupling / (gap + copysign(sqrt(gap * gap + coupling), gap))


cdef inline void _qr_step(SVD* s, Py_ssize_t first, Py_ssize_t last, field* _) noexcept nogil:
    """On a block with no zero in either diagonal. g is the bulge that is chased down it."""
    cdef double* d = s.values
    cdef double* e = s.subdiagonal
    cdef double f = d[first] * d[first] - _wilkinson_shift(s, first, last), g = d[first] * e[first]
    cdef Py_ssize_t i
    cdef Rotation r
    for i in range(first, last):
        r = _rotate(f, g, &s.u, i, i + 1, _)
        if i > first:
            e[i - 1] = r.norm
        f = r.cosine * d[i] + r.sine * e[i]
        e[i] = r.cosine * e[i] - r.sine * d[i]
        g = r.sine * d[i + 1]
        d[i + 1] = r.cosine * d[i + 1]
        r = _rotate(f, g, &s.rhs, i, i + 1, _)
        d[i] = r.norm
        f = r.cosine * e[i] + r.sine * d[i + 1]
        d[i + 1] = r.cosine * d[i + 1] - r.sine * e[i]
        g = r.sine * e[i + 1]
        e[i + 1] = r.cosine * e[i + 1]
    e[last - 1] = f


cdef inline void _clear_below_zero(SVD* s, Py_ssize_t k, Py_ssize_t last, field* _) noexcept nogil:
    """Diagonal entry k is negligible. Chase the entry below it out of the block."""
    cdef double g = s.subdiagonal[k]
    cdef Py_ssize_t i
    cdef Rotation r
    s.subdiagonal[k] = 0
    for i in range(k + 1, last + 1):
        r = _rotate(s.values[i], g, &s.rhs, i, k, _)
        s.values[i] = r.norm
        g = -r.sine * s.subdiagonal[i]
        s.subdiagonal[i] = r.cosine * s.subdiagonal[i]


cdef inline void _diagonalize(SVD* s, Call* call, field* _) noexcept nogil:
    """Finish the decomposition of a bidiagonal whose largest entry is not far from 1."""
    cdef Py_ssize_t last = s.right.factors.rows - 1, steps = 0, first, k
    cdef double* d = s.values
    cdef double* e = s.subdiagonal
    cdef double negligible = 0
    _make_real(s, _)
    for k in range(last + 1):
        negligible = max(negligible, 2 * DBL_EPSILON * max(d[k], e[k]))
    while last and not (last > 64 and interrupted(call)):
        first = last
        while first and fabs(e[first - 1]) > negligible and fabs(d[first - 1]) > negligible:
            first -= 1
        if first and fabs(e[first - 1]) > negligible:
            _clear_below_zero(s, first - 1, last, _)
        if first == last:
            last = last - 1
            steps = 0
            continue
        _qr_step(s, first, last, _)
        steps += 1
        # Two or three steps find a value. This only makes sure that the loop ends.
        if steps % 32 == 0:
            negligible *= 2


cdef inline void decompose(SVD* s, Matrix* c, Team* team, field* _) noexcept nogil:
    """s.rhs becomes V^H c^H, and c is overwritten."""
    cdef Py_ssize_t n = s.right.factors.rows, k
    for k in range(n):
        if n - k > 256 and interrupted(team.call):
            return
        factor_leaf(&s.right, k, k + 1, n, _)
        if k + 1 < n:
            _reflect_from_left(s, k, _)
    apply_q(c, &s.right, 1, backward=False, many=c.rows >= BLOCKED_RHS, team=team, _=_)
    fetch_matrix(adjoint_of(rows_as_operand(c, 0, c.rows)), s.rhs, _)
    _diagonalize(s, team.call, _)
