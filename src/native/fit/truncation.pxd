# Singular values in the caller's units, and the fit that is left when the small ones are cut off.
#
# M = L Q has the singular values of L, which is small. With B = L for least squares and B = L^H
# for a minimum norm, what is to be solved is y B = c, and y = c V S^+ U^H.

from libc.math cimport INFINITY, fabs

from fit.full_rank cimport FitLQ, copy_row_of_l, invert_l, load_targets, unscale
from fit.problem cimport Fit, has_memory
from fit.subset cimport Subset, lay_out_subset, mark_dependent
from householder._simd cimport dense
from layout.equations cimport SVD, Triangle, rows_as_operand
from layout.matrix cimport Matrix, Row, clear_rows, copy_row, real_row, row_of, take_lq, take_rows
from layout.operand cimport adjoint_of, conjugate_of, get_entry, set_entry
from layout.problem cimport NO_FAILURE, VIA_SVD
from machine.arena cimport Arena, empty_arena, laying_out, take_reals
from machine.scalar cimport Kind, cdouble, exponent_of, modulus, shifted
from machine.team cimport release
from machine.tuning cimport BLOCKED_RHS, UNBLOCKED_ROWS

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


cdef inline bint may_be_cut(FitLQ* f, Fit* fit) noexcept nogil:
    """False if |L| |L^-1|, in the Frobenius norm, shows that nothing is under the cut-off."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = t.lq.factors.rows, i
    cdef Arena arena = empty_arena()
    cdef double square = 0, inverse_square = 0
    cdef Matrix rows
    if not fit.cutoff or fit.rcond <= fit.cutoff:
        return fit.cutoff != 0
    while laying_out(&arena):
        rows = take_rows(&arena, n, n, fit.x.kind)
    if not arena.block:
        return True
    invert_l(f, &rows)
    for i in range(n):
        inverse_square += dense.square_of(&rows, i, 0)
        copy_row_of_l(t, i, &rows)
        square += dense.square_of(&rows, i, 0) / t.scales[i] / t.scales[i]
    release(arena.block)
    return not 0 < square * inverse_square * fit.cutoff * fit.cutoff < 1


cdef inline void _lay_out_truncation(Truncation* s, Fit* fit, Py_ssize_t nrhs) noexcept nogil:
    cdef Kind kind = fit.x.kind
    cdef Arena* arena = &s.arena
    cdef Py_ssize_t n = fit.equations.m.rows, vectors = n if nrhs or fit.root.data else 0
    s.svd.right = take_lq(arena, n, n, n, kind)
    s.svd.left = take_lq(arena, n, n - 1, n, kind)
    s.svd.left.offset = 1
    s.svd.u = take_rows(arena, vectors, vectors, kind)
    s.svd.rhs = take_rows(arena, n, nrhs, kind)
    s.svd.values = take_reals(arena, n)
    s.svd.subdiagonal = take_reals(arena, n)
    s.scales = take_reals(arena, n)
    s.lost = take_reals(arena, nrhs)
    if fit.dependent:
        lay_out_subset(&s.subset, arena, n, kind)


cdef inline bint _bidiagonalize(Truncation* s, FitLQ* f, Fit* fit, Py_ssize_t nrhs) noexcept nogil:
    """False if memory is short, or on an interruption. Either way the arena must be freed."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Matrix* b = &s.svd.right.factors
    cdef Py_ssize_t n = t.lq.factors.rows, i, j
    cdef double scale = INFINITY
    cdef cdouble value
    s.arena = empty_arena()
    fit.routes |= VIA_SVD
    while laying_out(&s.arena):
        _lay_out_truncation(s, fit, nrhs)
    if not has_memory(fit, &s.arena):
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
    dense.bidiagonalize(&s.svd, fit.call)
    return not fit.call.interrupted


cdef inline void find_singular_values(FitLQ* f, Fit* fit) noexcept nogil:
    """In no order."""
    cdef Truncation s
    cdef Py_ssize_t i
    if _bidiagonalize(&s, f, fit, 0):
        dense.diagonalize(&s.svd, fit.call)
        for i in range(fit.equations.m.rows):
            fit.singular_values[i] = fabs(s.svd.values[i]) / s.scales[0]
    release(s.arena.block)


cdef inline void _divide_by_values(Truncation* s, FitLQ* f, Fit* fit) noexcept nogil:
    """Turn V^H c^H into S^+ V^H c^H. Sets the rank, and what is lost in the caller's units."""
    cdef Py_ssize_t n = fit.equations.m.rows, nrhs = fit.x.rows, rhs, i
    cdef Row row
    cdef int shift
    s.floor = fit.cutoff * dense.largest_of(real_row(s.svd.values, n))
    for rhs in range(nrhs):
        s.lost[rhs] = 0
    for i in range(n):
        row = row_of(&s.svd.rhs, i)
        if fabs(s.svd.values[i]) > s.floor:
            dense.scale_row(row, 1 / s.svd.values[i])
            continue
        fit.rank -= 1
        for rhs in range(nrhs):
            shift = f.shifts[rhs] - exponent_of(s.scales[0]) if fit.minimum_norm else (
                -exponent_of(f.tsqr.triangle.scales[n + rhs]))
            s.lost[rhs] += shifted(modulus(get_entry(&s.svd.rhs, i, rhs)), shift) ** 2
        dense.scale_row(row, 0)


cdef inline void _find_truncated_root(Truncation* s, FitLQ* f, Fit* fit) noexcept nogil:
    """The covariance is U S^+ S^+ U^H, so S^+ U^H is a root."""
    cdef Py_ssize_t n = fit.equations.m.rows, i
    clear_rows(&fit.root)
    for i in range(n):
        if fabs(s.svd.values[i]) > s.floor:
            copy_row(row_of(&fit.root, i), row_of(&s.svd.u, i))
            dense.scale_row(row_of(&fit.root, i), s.scales[0] / s.svd.values[i])
    dense.apply_q(
        &fit.root, &s.svd.left, count=1, adjoint=True, many=n > UNBLOCKED_ROWS, team=&f.tsqr.team)


cdef inline void _mark_truncated(Truncation* s, FitLQ* f, Fit* fit) noexcept nogil:
    """The rows are judged as the singular values are: in the caller's units, beside the largest."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = fit.equations.m.rows, i
    cdef double unit = 1 / max(dense.largest_of(real_row(s.svd.values, n)), 1.0), scale
    for i in range(n):
        copy_row_of_l(t, i, &f.unit.factors)
        scale = unit * min(s.scales[0] / t.scales[i], 1.0)
        dense.scale_row(row_of(&f.unit.factors, i), scale)
    mark_dependent(&s.subset, f, fit.cutoff, fit.rank, fit.dependent)


cdef inline bint truncate(FitLQ* f, Fit* fit) noexcept nogil:
    """With unpivoted factors. False if it turns out that nothing is cut."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = t.lq.factors.rows, nrhs = fit.x.rows, rhs
    cdef Matrix y = fit.x
    cdef bint many = nrhs >= BLOCKED_RHS
    cdef Truncation s
    y.columns = n
    if _bidiagonalize(&s, f, fit, nrhs):
        load_targets(f, fit, s.scales)
        dense.apply_q(&y, &s.svd.right, count=1, adjoint=False, many=many, team=&f.tsqr.team)
        dense.fetch_matrix(adjoint_of(rows_as_operand(&y, 0, nrhs)), s.svd.rhs)
        dense.diagonalize(&s.svd, fit.call)
        _divide_by_values(&s, f, fit)
    if fit.rank < n:
        clear_rows(&y)
        dense.add_adjoint_product(&y, &s.svd.rhs, &s.svd.u, fit.call, lower=False)
        dense.apply_q(&y, &s.svd.left, count=1, adjoint=True, many=many, team=&f.tsqr.team)
        if fit.minimum_norm:
            dense.apply_q(&fit.x, &t.lq, count=1, adjoint=True, many=many, team=&f.tsqr.team)
        unscale(f, fit, s.scales)
        for rhs in range(nrhs):
            fit.residuals[rhs] += s.lost[rhs]
        if fit.root.data:
            _find_truncated_root(&s, f, fit)
        if fit.dependent:
            _mark_truncated(&s, f, fit)
    release(s.arena.block)
    return fit.rank < n or fit.failure.reason != NO_FAILURE or fit.call.interrupted
