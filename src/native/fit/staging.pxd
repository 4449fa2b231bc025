# From one of the caller's matrices to a `Fit`, and from that to the caller's results.

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from fit.forgetting cimport fit_faded
from fit.policy cimport noisy_tol, truncates
from fit.problem cimport Fit, has_answer, is_stored, new_fit
from fit.solve cimport fit_any
from householder._simd cimport dense
from layout.equations cimport Equations, rows_as_operand, weight_of
from layout.fit_problem cimport DROP_SUSPECTS, FitProblem, equations_at, store_figures
from layout.matrix cimport Matrix, Row, clear_row, clear_rows, padded_matrix, row_of, take_rows
from layout.operand cimport (
    Operand, adjoint_of, conjugate_of, get_value, operand_entry, set_entry, store_conjugate,
)
from layout.problem cimport (
    NOT_FINITE, NO_FAILURE, OVERFLOW, RAISE, WARN, Failure, Offsets, Problem, failure_of, locate,
    out_of_memory, record, system_at,
)
from layout.request cimport BACKWARD, UNREFINED, solve_goal
from machine.arena cimport MAX_ENTRIES, Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport Kind, cdouble, is_single, size_of, widened
from machine.team cimport Call
from square.inverse cimport invert_matrix
from square.solve cimport solve_matrix
from square.workspace cimport Workspace, begin_workspace, close_workspace

ctypedef struct StagedFit:
    FitProblem* fits
    Offsets at
    # The caller's matrix; or a copy, with what counts as zero left out.
    Operand a
    Fit fit
    # Whether it went as a square system, which leaves no factors and has stored its answers.
    bint is_system
    # Room for what cannot be read in place. A wide matrix has its weights multiplied in.
    Matrix weighted, rhs
    Arena arena


cdef inline bint _solve_square(FitProblem* q, Offsets at, Fit* fit) noexcept nogil:
    """With one exact solution, both rows and columns may be scaled, as `solve` does."""
    cdef Problem p = q.problem
    cdef Py_ssize_t rhs
    cdef Workspace w
    cdef double rcond
    p.errors = RAISE
    p.failure_lock = False
    p.request.tol = fit.request.tol
    p.failure.reason = NO_FAILURE
    if p.b and p.request.goal == BACKWARD:
        p.request.goal = solve_goal(p.a.rows, p.k)
    elif p.request.goal == UNREFINED and is_single(p.kind):
        p.request.goal = BACKWARD
    begin_workspace(&w, fit.threads, fit.call, p.rhs.size)
    w.store.wants_closer = True
    if p.b:
        rcond = solve_matrix(&w, &p, at, 0, p.rhs.size, NULL)
    else:
        rcond = invert_matrix(&w, &p, at)
    fit.routes = w.store.routes
    cdef bint solved = p.failure.reason == NO_FAILURE
    if solved:
        for rhs in range(p.rhs.size):
            store_figures(q, locate(&p.rhs, rhs, at).x, 0, p.a.rows, rcond)
    close_workspace(&w)
    return solved or fit.call.interrupted


cdef inline Fit new_fit_at(FitProblem* q, Offsets at, int threads, Call* call) noexcept nogil:
    """With the weights of this matrix, and the `tol` or the cut-off that its `rcond` stands for."""
    cdef Problem* p = &q.problem
    cdef Fit fit = new_fit(
        equations_at(q, at), p.request, padded_matrix(NULL, widened(p.kind), 0, 0), NULL, threads,
        call)
    cdef double cutoff = q.cutoffs[system_at(p, at.x)] if q.cutoffs else q.cutoff
    fit.most_rank = min(p.a.rows, p.a.columns)
    if q.full_rank_only or truncates(cutoff, p.a.rows, p.a.columns):
        fit.cutoff = cutoff
    elif q.treatment == DROP_SUSPECTS:
        fit.request.tol = p.request.eps if cutoff < 0 else cutoff
    return fit


cdef inline void _lay_out_staging(StagedFit* s) noexcept nogil:
    cdef Kind kind = widened(s.fits.problem.kind)
    cdef Problem* p = &s.fits.problem
    cdef Py_ssize_t m = p.a.rows, n = p.a.columns, k = p.rhs.size
    cdef bint weighted = s.fit.minimum_norm and s.fits.equations.weights.data != NULL
    s.fit.x = take_rows(&s.arena, k, n, kind)
    s.fit.residuals = take_reals(&s.arena, k)
    s.fit.results.stored = take(&s.arena, k)
    if s.fits.reports and not s.fit.minimum_norm:
        s.fit.root = take_rows(&s.arena, n, n, kind)
        s.fit.dependent = take(&s.arena, n)
    s.weighted = take_rows(&s.arena, m * weighted, n, kind)
    s.rhs = take_rows(&s.arena, k * (weighted or not p.b or p.rhs.count > 1), m, kind)


cdef inline bint open_staging(
    StagedFit* s, FitProblem* q, Offsets at, int threads, Call* call,
) noexcept nogil:
    """False if memory is short, which is recorded. Otherwise the arena must be released."""
    cdef Problem* p = &q.problem
    s.fits = q
    s.at = at
    s.a = p.a
    s.a.data += at.a
    s.is_system = False
    s.fit = new_fit_at(q, at, threads, call)
    s.fit.minimum_norm = p.a.rows < p.a.columns
    s.fit.full_rank_only = q.full_rank_only
    s.fit.singular_values = q.singular_values
    s.fit.results.fits = q
    s.fit.results.at = at
    s.arena = empty_arena()
    while <double>p.a.rows * p.a.columns <= MAX_ENTRIES and laying_out(&s.arena):
        _lay_out_staging(s)
    if not s.arena.block:
        record(p, out_of_memory(max(s.arena.used, 8.0 * p.a.rows * p.a.columns)))
        return False
    memset(s.fit.results.stored, False, p.rhs.size)
    return True


cdef inline Operand _weighted_rows(StagedFit* s) noexcept nogil:
    cdef Matrix* rows = &s.weighted
    cdef Py_ssize_t i
    cdef double root
    dense.fetch_matrix(s.a, rows[0])
    for i in range(rows.rows):
        root = sqrt(weight_of(&s.fit.equations, i))
        if root:
            dense.scale_row(row_of(rows, i), root)
        else:
            clear_row(row_of(rows, i))
    return rows_as_operand(rows, 0, rows.rows)


cdef inline void _copy_rhs(StagedFit* s) noexcept nogil:
    cdef Problem* p = &s.fits.problem
    cdef Py_ssize_t rhs, i
    cdef double factor
    cdef cdouble value
    cdef char* b
    clear_rows(&s.rhs)
    for rhs in range(p.rhs.size):
        b = p.b + locate(&p.rhs, rhs, s.at).b
        if not p.b:
            set_entry(&s.rhs, rhs, rhs, 1)
            continue
        for i in range(p.a.rows):
            factor = sqrt(weight_of(&s.fit.equations, i)) if s.fit.minimum_norm else 1
            if factor:
                value = get_value(b + i * p.b_stride, p.b_kind)
                set_entry(&s.rhs, rhs, i, conjugate_of(value) * factor)
    s.fit.equations.rhs = rows_as_operand(&s.rhs, 0, p.rhs.size)


cdef inline void _set_equations(StagedFit* s) noexcept nogil:
    cdef Problem* p = &s.fits.problem
    cdef Equations* e = &s.fit.equations
    e[0] = equations_at(s.fits, s.at)
    e.rhs = Operand(
        data=p.b + s.at.b, kind=p.b_kind, rows=p.rhs.size, columns=p.a.rows,
        row_stride=p.rhs.strides[0].b if p.rhs.count else 0, column_stride=p.b_stride,
        conjugated=True, extents=NULL)
    if s.rhs.rows:
        _copy_rhs(s)
    if s.fit.minimum_norm:
        e.m = _weighted_rows(s) if e.weights.data else s.a
        e.weights.data = NULL
    else:
        e.m = adjoint_of(s.a)


cdef inline bint _solve_as_system(StagedFit* s) noexcept nogil:
    """False if it is not the caller's own square matrix with no option, or is refused."""
    cdef FitProblem* q = s.fits
    cdef double tol = s.fit.request.tol
    if s.a.rows != s.a.columns or s.a.data != q.problem.a.data + s.at.a:
        return False
    if s.fit.cutoff or q.equations.weights.data or q.equations.scales or q.singular_values:
        return False
    # What a system refuses is then judged as a tall fit would be.
    s.fit.request.tol = noisy_tol(tol, s.a.rows)
    cdef bint solved = _solve_square(q, s.at, &s.fit)
    s.fit.request.tol = tol
    return solved


cdef inline void solve_staged(StagedFit* s) noexcept nogil:
    """Fit s.a. A square one may be fitted again, with a copy in its place."""
    s.is_system = _solve_as_system(s)
    if s.is_system:
        s.fit.rank = s.a.rows
        return
    _set_equations(s)
    if s.fits.forgetting:
        fit_faded(&s.fit)
    else:
        fit_any(&s.fit)


cdef inline bint _is_finite_rhs(Equations* e, Py_ssize_t rhs) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(e.rhs.columns):
        if weight_of(e, i) and operand_entry(&e.rhs, rhs, i) * 0 != 0:
            return False
    return True


cdef inline bint _is_in_range(Row row, bint single) noexcept nogil:
    return dense.is_finite(row) and (not single or <float>dense.largest_of(row) < INFINITY)


cdef inline void store_staged(StagedFit* s) noexcept nogil:
    """Store the answers and their figures, or record their failures."""
    cdef Problem* p = &s.fits.problem
    cdef Fit* fit = &s.fit
    cdef Py_ssize_t n = p.a.columns, size = size_of(p.kind), rhs, x, j
    cdef Py_ssize_t step = s.fits.x_stride * size
    cdef Kind kind = p.kind
    cdef bint answered = has_answer(fit)
    cdef Failure failure
    for rhs in range(0 if s.is_system else p.rhs.size):
        if answered and is_stored(fit, rhs):
            continue
        x = locate(&p.rhs, rhs, s.at).x
        failure = fit.failure
        if answered and not _is_in_range(row_of(&fit.x, rhs), is_single(kind)):
            failure = failure_of(
                OVERFLOW if _is_finite_rhs(&fit.equations, rhs) else NOT_FINITE, fit.rcond)
        if failure.reason:
            failure.system = system_at(p, x) if failure.system >= 0 else -1
            record(p, failure)
            if p.errors != WARN or not answered or failure.reason == NOT_FINITE:
                fit.residuals[rhs] = NAN
                for j in range(n):
                    set_entry(&fit.x, rhs, j, NAN)
        store_conjugate(row_of(&fit.x, rhs), p.x + x * size, step, kind)
        store_figures(s.fits, x, fit.residuals[rhs], fit.rank * answered, fit.rcond)
