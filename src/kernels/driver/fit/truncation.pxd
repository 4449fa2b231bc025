# Singular values in the caller's units, and the fit that is left when the small ones are cut off.
#
# M = L Q has the singular values of L, which is small. With B = L for least squares and B = L^H
# for a minimum norm, what is to be solved is y B = c, and y = c V S^+ U^H.

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from data.equations cimport rows_as_operand
from data.matrix cimport Matrix, clear_rows, row_of, take_lq, take_rows
from data.operand cimport adjoint_of, conjugate_of
from data.problem cimport NO_FAILURE, VIA_SVD
from data.triangle cimport SVD, Triangle
from driver.fit.full_rank cimport FitLQ, copy_row_of_l, invert_l, load_targets, unscale
from driver.fit.problem cimport Fit, has_memory
from driver.fit.rank cimport Subset, lay_out_subset, mark_dependent
from householder._simd cimport dense
from machine.arena cimport Arena, laying_out, take_reals
from machine.scalar cimport exponent_of, kind_of, modulus, shifted
from machine.team cimport release
from machine.tuning cimport BLOCKED_RHS, UNBLOCKED_ROWS
from machine.types cimport field

ctypedef struct Truncation:
    SVD svd
    # For each row of L, the one power of two by which B has all of them scaled.
    double* scales
    # For each right-hand side, the squared norm of what is cut off.
    double* lost
    # Singular values up to this are cut off.
    double floor
    # Laid out only for the dependent rows.
    Subset subset
    Arena arena


cdef inline bint may_be_cut(FitLQ* f, Fit* fit, field* _) noexcept nogil:
    """False if |L| |L^-1|, in the Frobenius norm, shows that nothing is under the cut-off."""
    cdef Triangle* t = &f.c.t
    cdef Py_ssize_t n = t.f.factors.rows, i
    cdef Arena arena = Arena(NULL, 0)
    cdef double square = 0, inverse_square = 0
    cdef Matrix rows
    if not fit.cutoff or fit.rcond <= fit.cutoff:
        return fit.cutoff != 0
    while laying_out(&arena):
        rows = take_rows(&arena, n, n, _)
    if not arena.block:
        return True
    invert_l(f, &rows, _)
    for i in range(n):
        inverse_square += dense.square_of(&rows, i, 0, _)
        copy_row_of_l(t, i, &rows, _)
        square += dense.square_of(&rows, i, 0, _) / t.scales[i] / t.scales[i]
    release(arena.block)
    return not 0 < square * inverse_square * fit.cutoff * fit.cutoff < 1


cdef inline void _lay_out_truncation(
    Truncation* s, Fit* fit, Py_ssize_t nrhs, field* _,
) noexcept nogil:
    cdef Arena* arena = &s.arena
    cdef Py_ssize_t n = fit.e.m.rows, vectors = n if nrhs or fit.root.data else 0
    s.svd.right = take_lq(arena, n, n, n, kind_of(_))
    s.svd.left = take_lq(arena, n, n - 1, n, kind_of(_))
    s.svd.left.offset = 1
    s.svd.u, s.svd.rhs = take_rows(arena, vectors, vectors, _), take_rows(arena, n, nrhs, _)
    s.svd.values, s.svd.subdiagonal = take_reals(arena, n), take_reals(arena, n)
    s.scales, s.lost = take_reals(arena, n), take_reals(arena, nrhs)
    if fit.dependent:
        lay_out_subset(&s.subset, arena, n, _)


cdef inline bint _bidiagonalize(
    Truncation* s, FitLQ* f, Fit* fit, Py_ssize_t nrhs, field* _,
) noexcept nogil:
    """False if memory is short, or on an interruption. Either way the arena must be freed."""
    cdef Triangle* t = &f.c.t
    cdef Matrix* b = &s.svd.right.factors
    cdef Py_ssize_t n = t.f.factors.rows, i, j
    cdef double scale = INFINITY
    s.arena = Arena(NULL, 0)
    fit.routes |= VIA_SVD
    while laying_out(&s.arena):
        _lay_out_truncation(s, fit, nrhs, _)
    if not has_memory(fit, &s.arena):
        return False
    for i in range(n):
        copy_row_of_l(t, i, b, _)
        if dense.largest_of(row_of(b, i, _), n):
            scale = min(scale, t.scales[i])
    for i in range(n):
        s.scales[i] = scale if scale < INFINITY else 1
        dense.scale_row(row_of(b, i, _), n, min(scale / t.scales[i], 1.0))
        if fit.minimum_norm:
            for j in range(i + 1):
                row_of(b, i, _)[j], row_of(b, j, _)[i] = 0, conjugate_of(row_of(b, i, _)[j])
    dense.bidiagonalize(&s.svd, fit.call, _)
    return not fit.call.interrupted


cdef inline void find_singular_values(FitLQ* f, Fit* fit, field* _) noexcept nogil:
    """In no order."""
    cdef Truncation s
    cdef Py_ssize_t i
    if _bidiagonalize(&s, f, fit, 0, _):
        dense.diagonalize(&s.svd, fit.call, _)
        for i in range(fit.e.m.rows):
            fit.singular_values[i] = fabs(s.svd.values[i]) / s.scales[0]
    release(s.arena.block)


cdef inline void _divide_by_values(Truncation* s, FitLQ* f, Fit* fit, field* _) noexcept nogil:
    """Turn V^H c^H into S^+ V^H c^H. Sets the rank, and what is lost in the caller's units."""
    cdef Py_ssize_t n = fit.e.m.rows, nrhs = fit.x.rows, rhs, i
    cdef field* row
    cdef int shift
    s.floor = fit.cutoff * dense.largest_of(s.svd.values, n)
    for rhs in range(nrhs):
        s.lost[rhs] = 0
    for i in range(n):
        row = row_of(&s.svd.rhs, i, _)
        if fabs(s.svd.values[i]) > s.floor:
            dense.scale_row(row, nrhs, 1 / s.svd.values[i])
            continue
        fit.rank -= 1
        for rhs in range(nrhs):
            shift = f.shifts[rhs] - exponent_of(s.scales[0]) if fit.minimum_norm else (
                -exponent_of(f.c.t.scales[n + rhs]))
            s.lost[rhs] += shifted(modulus(row[rhs]), shift) ** 2
        dense.scale_row(row, nrhs, 0)


cdef inline void _find_truncated_root(Truncation* s, FitLQ* f, Fit* fit, field* _) noexcept nogil:
    """The covariance is U S^+ S^+ U^H, so S^+ U^H is a root."""
    cdef Py_ssize_t n = fit.e.m.rows, i
    cdef field* row
    clear_rows(&fit.root, _)
    for i in range(n):
        if fabs(s.svd.values[i]) > s.floor:
            row = row_of(&fit.root, i, _)
            memcpy(row, row_of(&s.svd.u, i, _), n * sizeof(field))
            dense.scale_row(row, n, s.scales[0] / s.svd.values[i])
    dense.apply_q(
        &fit.root, &s.svd.left, count=1, adjoint=True, many=n > UNBLOCKED_ROWS, team=&f.c.team)


cdef inline void _mark_truncated(Truncation* s, FitLQ* f, Fit* fit, field* _) noexcept nogil:
    """The rows are judged as the singular values are: in the caller's units, beside the largest."""
    cdef Triangle* t = &f.c.t
    cdef Py_ssize_t n = fit.e.m.rows, i
    cdef double unit = 1 / max(dense.largest_of(s.svd.values, n), 1.0), scale
    for i in range(n):
        copy_row_of_l(t, i, &f.unit.factors, _)
        scale = unit * min(s.scales[0] / t.scales[i], 1.0)
        dense.scale_row(row_of(&f.unit.factors, i, _), n, scale)
    mark_dependent(&s.subset, f, fit.cutoff, fit.rank, fit.dependent, _)


cdef inline bint truncate(FitLQ* f, Fit* fit, field* _) noexcept nogil:
    """With unpivoted factors. False if it turns out that nothing is cut."""
    cdef Triangle* t = &f.c.t
    cdef Py_ssize_t n = t.f.factors.rows, nrhs = fit.x.rows, rhs
    cdef Matrix y = Matrix(fit.x.data, nrhs, n, fit.x.stride)
    cdef bint many = nrhs >= BLOCKED_RHS
    cdef Truncation s
    if _bidiagonalize(&s, f, fit, nrhs, _):
        load_targets(f, fit, s.scales, _)
        dense.apply_q(&y, &s.svd.right, count=1, adjoint=False, many=many, team=&f.c.team)
        dense.fetch_block(
            adjoint_of(rows_as_operand(&y, 0, nrhs, _)), 0, n, 0, nrhs, row_of(&s.svd.rhs, 0, _),
            s.svd.rhs.stride)
        dense.diagonalize(&s.svd, fit.call, _)
        _divide_by_values(&s, f, fit, _)
    if fit.rank < n:
        clear_rows(&y, _)
        dense.add_adjoint_product(&y, &s.svd.rhs, &s.svd.u, fit.call, _, lower=False)
        dense.apply_q(&y, &s.svd.left, count=1, adjoint=True, many=many, team=&f.c.team)
        if fit.minimum_norm:
            dense.apply_q(&fit.x, &t.f, count=1, adjoint=True, many=many, team=&f.c.team)
        unscale(f, fit, s.scales, _)
        for rhs in range(nrhs):
            fit.residuals[rhs] += s.lost[rhs]
        if fit.root.data:
            _find_truncated_root(&s, f, fit, _)
        if fit.dependent:
            _mark_truncated(&s, f, fit, _)
    release(s.arena.block)
    return fit.rank < n or fit.failure.reason != NO_FAILURE or fit.call.interrupted
