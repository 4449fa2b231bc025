# Singular values in the caller's units, and the fit that is left when the small ones are cut off.
#
# M = L Q has the singular values of L, which is small. With B = L for least squares and B = L^H
# for a minimum norm, what is to be solved is y B = c, and y = c V S^+ U^H.

from libc.math cimport INFINITY, fabs

from fit.full_rank cimport FitLQ, copy_row_of_l, load_targets, unscale
from fit.problem cimport Fit, FitResult
from householder._simd cimport dense
from layout.equations cimport SVD, Triangle
from layout.matrix cimport (
    Matrix, Row, clear_rows, fill_padded, padded_matrix, real_row, row_of, take_lq, take_rows,
)
from layout.operand cimport conjugate_of, get_entry, set_entry
from layout.problem cimport VIA_SVD
from machine.arena cimport Arena, laying_out, take_reals
from machine.scalar cimport cdouble, exponent_of, modulus, shifted
from machine.team cimport took
from machine.tuning cimport BLOCKED_RHS, UNBLOCKED_ROWS

ctypedef struct Truncation:
    SVD svd
    # For each row of L, the one power of two by which B has all of them scaled.
    double* scales
    # For each right-hand side, the squared norm of what is cut off.
    double* lost
    Arena arena


cdef inline bint may_be_cut(FitLQ* f, Fit* fit, double rcond) noexcept nogil:
    """False if |L| |L^-1|, in the Frobenius norm, shows that nothing is under the cut-off."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = t.lq.factors.rows, i
    cdef Arena arena
    cdef double square = 0, inverse_square = 0
    cdef Matrix rows
    if not fit.cutoff or rcond <= fit.cutoff or fit.most_rank < n:
        return fit.cutoff != 0
    while laying_out(&arena, fit.call):
        rows = take_rows(&arena, n, n, fit.kind)
    if not arena.block:
        return True
    clear_rows(&rows)
    for i in range(n):
        set_entry(&rows, i, i, t.scales[i])
    dense.solve_l(&rows, &t.lq, adjoint=False, many=n > UNBLOCKED_ROWS, team=&f.tsqr.team)
    for i in range(n):
        inverse_square += dense.square_of(&rows, i, 0)
        copy_row_of_l(t, i, &rows)
        square += dense.square_of(&rows, i, 0) / t.scales[i] / t.scales[i]
    return not 0 < square * inverse_square * fit.cutoff * fit.cutoff < 1


cdef inline bint _decompose(
    Truncation* s, FitLQ* f, Fit* fit, Matrix* c, FitResult* out,
) noexcept nogil:
    """c is the start of out.x, or has no rows. False on an interruption."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Matrix* b = &s.svd.right.factors
    cdef Py_ssize_t n = t.lq.factors.rows, vectors = n if c.rows else 0, i, j
    cdef double scale = INFINITY
    cdef cdouble value
    took(fit.call, VIA_SVD)
    while laying_out(&s.arena, fit.call):
        s.svd = SVD(
            right=take_lq(&s.arena, n, n, n, c.kind), left=take_lq(&s.arena, n, n - 1, n, c.kind),
            u=take_rows(&s.arena, vectors, vectors, c.kind),
            rhs=take_rows(&s.arena, n, c.rows, c.kind), values=take_reals(&s.arena, n),
            subdiagonal=take_reals(&s.arena, n))
        s.scales = take_reals(&s.arena, n)
        s.lost = take_reals(&s.arena, c.rows)
    if not s.arena.block:
        return False
    for i in range(n):
        copy_row_of_l(t, i, b)
        if dense.largest_of(row_of(b, i)):
            scale = min(scale, t.scales[i])
    for i in range(n):
        s.scales[i] = scale if scale < INFINITY else 1
        dense.scale_row(row_of(b, i), min(scale / t.scales[i], 1.0))
        if fit.minimum_norm:
            for j in range(i + 1):
                value = get_entry(b, i, j)
                set_entry(b, i, j, 0)
                set_entry(b, j, i, conjugate_of(value))
    s.svd.left.offset = 1
    if c.rows:
        load_targets(f, fit, s.scales, out)
    dense.decompose(&s.svd, c, &f.tsqr.team)
    return not fit.call.interrupted


cdef inline bint find_singular_values(
    FitLQ* f, Fit* fit, double* values, FitResult* out,
) noexcept nogil:
    """In no order. False on an interruption."""
    cdef Truncation s
    cdef Py_ssize_t i
    cdef Matrix none = padded_matrix(NULL, fit.kind, 0, fit.equations.m.rows)
    cdef bint found = _decompose(&s, f, fit, &none, out)
    for i in range(fit.equations.m.rows if found else 0):
        values[i] = fabs(s.svd.values[i]) / s.scales[0]
    return found


cdef inline void _divide_by_values(
    Truncation* s, FitLQ* f, Fit* fit, FitResult* out,
) noexcept nogil:
    """Turn V^H c^H into S^+ V^H c^H. Sets the rank, and what is lost in the caller's units."""
    cdef Py_ssize_t n = fit.equations.m.rows, nrhs = out.x.rows, rhs, larger, i, j
    cdef Row row
    cdef int shift
    cdef double floor = fit.cutoff * dense.largest_of(real_row(s.svd.values, n))
    fill_padded(s.lost, nrhs, 0)
    for i in range(n):
        row = row_of(&s.svd.rhs, i)
        larger = 0
        for j in range(n if fit.most_rank < n else 0):
            larger += fabs(s.svd.values[j]) > fabs(s.svd.values[i])
        if fabs(s.svd.values[i]) > floor and larger < fit.most_rank:
            dense.scale_row(row, 1 / s.svd.values[i])
            continue
        out.rank -= 1
        for rhs in range(nrhs):
            shift = f.shifts[rhs] - exponent_of(s.scales[0]) if fit.minimum_norm else (
                -exponent_of(f.tsqr.triangle.scales[n + rhs]))
            s.lost[rhs] += shifted(modulus(get_entry(&s.svd.rhs, i, rhs)), shift) ** 2
        dense.scale_row(row, 0)


cdef inline bint truncate(FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    """With unpivoted factors. False if it turns out that nothing is cut."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = t.lq.factors.rows, nrhs = out.x.rows, rhs
    cdef Matrix y = out.x
    cdef bint many = nrhs >= BLOCKED_RHS
    cdef Truncation s
    y.columns = n
    if not _decompose(&s, f, fit, &y, out):
        return True
    _divide_by_values(&s, f, fit, out)
    if out.rank < n:
        clear_rows(&y)
        dense.add_adjoint_product(&y, &s.svd.rhs, &s.svd.u, fit.call, lower=False)
        dense.apply_q(&y, &s.svd.left, count=1, backward=True, many=many, team=&f.tsqr.team)
        if fit.minimum_norm:
            dense.apply_q(&out.x, &t.lq, count=1, backward=True, many=many, team=&f.tsqr.team)
        unscale(f, fit, s.scales, out)
        for rhs in range(nrhs):
            out.residuals[rhs] += s.lost[rhs]
    return out.rank < n
