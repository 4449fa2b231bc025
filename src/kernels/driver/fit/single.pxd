# One matrix of a call for least squares: from the caller's arrays to a `Fit`, and back.

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from data.equations cimport Equations, rows_as_operand, weight_of
from data.fit_problem cimport Fits, equations_at, store_figures
from data.matrix cimport Matrix, clear_rows, row_of, take_rows
from data.operand cimport Operand, adjoint_of, conjugate_of, entry_of, read, write
from data.problem cimport (
    NOT_FINITE, OVERFLOW, STALLED, WARN, Failure, Offsets, Problem, failure_of, locate,
    out_of_memory, record, system_at,
)
from driver.fit.forgetting cimport fit_faded
from driver.fit.policy cimport truncates
from driver.fit.problem cimport Fit, has_memory, new_fit
from driver.fit.report cimport report_on_matrix
from driver.fit.solve cimport fit_any
from driver.fit.square cimport _solve_square
from householder._simd cimport dense
from machine.arena cimport MAX_ENTRIES, Arena, laying_out, take, take_reals
from machine.scalar cimport is_single, modulus, size_of, unit_scale
from machine.team cimport Call, lock, release, unlock
from machine.types cimport field

ctypedef struct Staging:
    Fit fit
    Operand a
    # The columns' norms, or 0 for those that count as zero; and room for copies.
    double* norms
    Matrix copy, rhs
    Arena arena


cdef inline bint _find_small_columns(
    Staging* s, Fits* q, double cutoff, field* _,
) noexcept nogil:
    cdef Operand a = adjoint_of(s.a) if q.transposed else s.a
    cdef Py_ssize_t m = a.rows, n = a.columns, i, j
    cdef double unit = 1, top = 0, factor, size
    cdef bint found = False
    # The squares are summed again if they leave the range.
    for _turn in range(2):
        memset(s.norms, 0, n * sizeof(double))
        for i in range(m):
            factor = sqrt(weight_of(&s.fit.e, i)) * unit
            if factor:
                for j in range(n):
                    size = modulus(entry_of(&a, i, j, _)) * factor
                    s.norms[j], top = s.norms[j] + size * size, max(top, size)
        if 1e-100 < top < 1e100:
            break
        unit = unit_scale(top)
    top = dense.largest_of(s.norms, n)
    for j in range(n):
        found |= s.norms[j] < cutoff * cutoff * top < INFINITY
        s.norms[j] = not s.norms[j] < cutoff * cutoff * top < INFINITY
    return found


cdef inline void _copy_matrix(Staging* s, Fits* q, bint pruned, field* _) noexcept nogil:
    """Without the small columns if `pruned`; and with the weights multiplied in, if wide."""
    cdef Py_ssize_t i, j
    cdef double factor
    cdef field* row
    dense.fetch_block(s.a, 0, s.a.rows, 0, s.a.columns, row_of(&s.copy, 0, _), s.copy.stride)
    for i in range(s.a.rows):
        row, factor = row_of(&s.copy, i, _), sqrt(weight_of(&s.fit.e, i))
        for j in range(s.a.columns):
            if not factor or (pruned and not s.norms[i if q.transposed else j]):
                row[j] = 0
            elif s.fit.minimum_norm:
                row[j] = row[j] * factor
    s.a = rows_as_operand(&s.copy, 0, s.a.rows, _)


cdef inline void _copy_rhs(Staging* s, Problem* p, Offsets at, field* _) noexcept nogil:
    cdef Py_ssize_t rhs, i
    cdef double factor
    cdef char* b
    cdef field* row
    clear_rows(&s.rhs, _)
    for rhs in range(p.rhs.size):
        row, b = row_of(&s.rhs, rhs, _), p.b + locate(&p.rhs, rhs, at).b
        if not p.b:
            row[rhs] = 1
            continue
        for i in range(p.a.rows):
            factor = sqrt(weight_of(&s.fit.e, i)) if s.fit.minimum_norm else 1
            if factor:
                row[i] = conjugate_of(read(b + i * p.b_stride, p.b_kind, _)) * factor
    s.fit.e.rhs = rows_as_operand(&s.rhs, 0, p.rhs.size, _)


cdef inline void _lay_out_staging(Staging* s, Fits* q, field* _) noexcept nogil:
    cdef Problem* p = &q.p
    cdef Py_ssize_t m = p.a.rows, n = p.a.columns, k = p.rhs.size
    cdef bint weighted = s.fit.minimum_norm and q.e.weights.data != NULL
    s.fit.x, s.fit.residuals = take_rows(&s.arena, k, n, _), take_reals(&s.arena, k)
    s.norms = take_reals(&s.arena, n)
    if q.reports and not s.fit.minimum_norm:
        s.fit.root, s.fit.dependent = take_rows(&s.arena, n, n, _), take(&s.arena, n)
    s.rhs = take_rows(&s.arena, k * (weighted or not p.b or p.rhs.count > 1), m, _)


cdef inline bint _is_finite_rhs(Equations* e, Py_ssize_t rhs, field* _) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(e.rhs.columns):
        if weight_of(e, i) and entry_of(&e.rhs, rhs, i, _) * 0 != 0:
            return False
    return True


cdef inline void _store_fit(Fits* q, Fit* fit, Offsets at, field* _) noexcept nogil:
    cdef Problem* p = &q.p
    cdef Py_ssize_t n = p.a.columns, size = size_of(p.kind), rhs, x, j
    cdef bint answered = not fit.failure.reason or fit.failure.reason == STALLED
    cdef Failure failure
    cdef field* row
    for rhs in range(p.rhs.size):
        row, x, failure = row_of(&fit.x, rhs, _), locate(&p.rhs, rhs, at).x, fit.failure
        if answered and not (dense.is_finite(row, n) and (
            not is_single(p.kind) or <float>dense.largest_of(row, n) < INFINITY
        )):
            failure = failure_of(
                OVERFLOW if _is_finite_rhs(&fit.e, rhs, _) else NOT_FINITE, fit.rcond)
        if failure.reason:
            failure.system = system_at(p, x) if failure.system >= 0 else -1
            record(p, failure)
            if p.errors != WARN or not answered or failure.reason == NOT_FINITE:
                fit.residuals[rhs] = NAN
                for j in range(n):
                    row[j] = NAN
        for j in range(n):
            write(p.x + (x + j * q.x_stride) * size, p.kind, conjugate_of(row[j]) + 0)
        store_figures(q, x, fit.residuals[rhs], fit.rank * answered, fit.rcond)


cdef inline bint _stage(
    Staging* s, Fits* q, Offsets at, bint pruned, Arena* spare, field* _,
) noexcept nogil:
    """Set the equations, copying what cannot be read in place. False as for `has_memory`."""
    cdef Problem* p = &q.p
    cdef Equations* e = &s.fit.e
    if pruned or (s.fit.minimum_norm and e.weights.data):
        while laying_out(spare):
            s.copy = take_rows(spare, p.a.rows, p.a.columns, _)
        if not has_memory(&s.fit, spare):
            return False
        _copy_matrix(s, q, pruned, _)
    e.m = s.a if s.fit.minimum_norm else adjoint_of(s.a)
    e.rhs = Operand(
        p.b + at.b, p.b_kind, p.rhs.size, p.a.rows, p.rhs.strides[0].b if p.rhs.count else 0,
        p.b_stride, conjugated=True, extents=NULL)
    if s.rhs.rows:
        _copy_rhs(s, p, at, _)
    if s.fit.minimum_norm:
        e.weights.data = NULL
    return True


cdef inline bint _apply_cutoff(Staging* s, Fits* q, Offsets at, field* _) noexcept nogil:
    """Set the tolerances from the caller's `rcond`. Returns whether any column counts as zero."""
    cdef double cutoff = q.cutoffs[system_at(&q.p, at.x)] if q.cutoffs else q.cutoff
    if q.full_rank_only or truncates(cutoff, s.a.rows, s.a.columns):
        s.fit.cutoff = cutoff
        return False
    if q.cutoffs or cutoff:
        s.fit.request.tol = cutoff = q.p.request.eps if cutoff < 0 else cutoff
    return cutoff > 0 and _find_small_columns(s, q, cutoff, _)


cdef inline void fit_matrix(Fits* q, Offsets at, int threads, Call* call, field* _) noexcept nogil:
    """Fit all the right-hand sides of the matrix at `at`."""
    cdef Problem* p = &q.p
    cdef Arena spare = Arena(NULL, 0)
    cdef Staging s
    cdef Fit* fit = &s.fit
    s.a, s.arena = p.a, spare
    s.a.data += at.a
    fit[0] = new_fit(equations_at(q, at), p.request, Matrix(NULL, 0, 0, 0), NULL, threads, call)
    fit.minimum_norm, fit.most_rank = p.a.rows < p.a.columns, min(p.a.rows, p.a.columns)
    fit.full_rank_only, fit.singular_values = q.full_rank_only, q.singular_values
    while <double>p.a.rows * p.a.columns <= MAX_ENTRIES and laying_out(&s.arena):
        _lay_out_staging(&s, q, _)
    if not s.arena.block:
        record(p, out_of_memory(max(s.arena.used, 8.0 * p.a.rows * p.a.columns)))
        return
    cdef bint pruned = _apply_cutoff(&s, q, at, _)
    if p.a.rows == p.a.columns and not (
        pruned or fit.cutoff or fit.e.weights.data or fit.e.scales or fit.singular_values
    ) and _solve_square(q, at, fit, _):
        fit.root.data = NULL
    else:
        if _stage(&s, q, at, pruned, &spare, _):
            if q.forgetting:
                fit_faded(fit, _)
            else:
                fit_any(fit, _)
        if not call.interrupted:
            _store_fit(q, fit, at, _)
    if q.reports and not call.interrupted:
        report_on_matrix(q, at, fit, threads, call, _)
    lock(&p.failure_lock)
    p.routes |= fit.routes
    unlock(&p.failure_lock)
    release(spare.block)
    release(s.arena.block)
