# From one of the caller's matrices to a `Fit`, and from that to the caller's results.

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from fit.forgetting cimport fit_faded
from fit.full_rank cimport FitLQ, close_fit_lq, factor_fit, open_fit_lq
from fit.policy cimport (
    SERIES, UNPIVOTED, has_very_many_sides, lacks_rank, noisy_tol, numpy_cutoff, suits_series,
)
from fit.problem cimport (
    Fit, FitResult, has_answer, has_memory, new_fit, new_result, with_weighted_rows,
)
from fit.series cimport fit_series
from fit.solve cimport fit_any, fit_factored
from fit.truncation cimport find_singular_values, may_be_cut
from householder._simd cimport dense
from layout.equations cimport Equations, Triangle, imbalance_of, rows_as_operand, weight_of
from layout.fit_problem cimport (
    CUT_SUSPECTS, FitDestination, FitProblem, equations_at, store_figures,
)
from layout.matrix cimport Matrix, Row, clear_rows, row_of, some_rows, take_rows
from layout.operand cimport (
    Operand, adjoint_of, conjugate_of, get_value, operand_entry, rows_from, set_entry,
    store_conjugate,
)
from layout.problem cimport (
    NOT_FINITE, NO_FAILURE, NO_MEMORY, OVERFLOW, RAISE, SINGULAR, STALLED, WARN, Failure, Offsets,
    Problem, failure_of, locate, out_of_memory, record, system_at,
)
from layout.request cimport BACKWARD, EXTRA, UNREFINED, solve_goal
from machine.arena cimport MAX_ENTRIES, Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport Kind, cdouble, is_single, size_of, widened
from machine.team cimport Call, release
from square.inverse cimport invert_matrix
from square.solve cimport solve_matrix
from square.workspace cimport Workspace, begin_workspace, close_workspace

ctypedef struct StagedFit:
    FitProblem* fits
    Offsets at
    Fit fit
    # A square system and a series store their answers at once. The result has the others, in order.
    char* stored
    FitResult result
    # Any that the result has come from, which a report may use again.
    FitLQ factors
    # Room for what cannot be read in place.
    Matrix weighted, rhs
    Arena arena


cdef inline Fit fit_at(FitProblem* q, Offsets at, int threads, Call* call) noexcept nogil:
    """Of this matrix, with the `tol` or the cut-off that its `rcond` stands for."""
    cdef Problem* p = &q.problem
    cdef Equations e = equations_at(q, at)
    e.m = p.a if p.a.rows < p.a.columns else adjoint_of(p.a)
    e.m.data += at.a
    e.rhs = Operand(
        data=p.b + at.b, kind=p.b_kind, rows=p.rhs.size, columns=p.a.rows,
        row_stride=p.rhs.strides[0].b if p.rhs.count else 0, column_stride=p.b_stride,
        conjugated=True, extents=NULL)
    cdef Fit fit = new_fit(e, widened(p.kind), p.request, threads, call)
    cdef double cutoff = q.cutoffs[system_at(p, at.x)] if q.cutoffs else q.cutoff
    fit.minimum_norm = p.a.rows < p.a.columns
    fit.faded = q.forgetting
    if q.full_rank_only or cutoff > numpy_cutoff(p.a.rows, p.a.columns):
        fit.cutoff = cutoff
    elif q.treatment == CUT_SUSPECTS:
        fit.request.tol = p.request.eps if cutoff < 0 else cutoff
    return fit


cdef inline bint open_staging(StagedFit* s, FitProblem* q, Offsets at, Fit fit) noexcept nogil:
    """False if memory is short, which is recorded. Otherwise it must be closed."""
    cdef Problem* p = &q.problem
    cdef Py_ssize_t m = p.a.rows, n = p.a.columns, k = p.rhs.size
    cdef bint weighted = fit.minimum_norm and fit.equations.weights.data != NULL
    s.fits = q
    s.at = at
    s.fit = fit
    s.arena = empty_arena()
    open_fit_lq(&s.factors)
    while <double>m * n <= MAX_ENTRIES and laying_out(&s.arena):
        s.result = new_result(take_rows(&s.arena, k, n, fit.kind), take_reals(&s.arena, k))
        s.stored = take(&s.arena, k)
        s.weighted = take_rows(&s.arena, m * weighted, n, fit.kind)
        s.rhs = take_rows(&s.arena, k * (weighted or not p.b or p.rhs.count > 1), m, fit.kind)
    if not s.arena.block:
        record(p, out_of_memory(max(s.arena.used, 8.0 * m * n)))
    return s.arena.block != NULL


cdef inline void close_staging(StagedFit* s) noexcept nogil:
    close_fit_lq(&s.factors)
    release(s.arena.block)


cdef inline bint _solve_as_system(StagedFit* s) noexcept nogil:
    """With one exact solution, both rows and columns may be scaled. False if it is refused."""
    cdef Problem p = s.fits.problem
    cdef Py_ssize_t n = p.a.rows, rhs
    cdef FitResult* out = &s.result
    cdef double least[2]
    cdef double most[2]
    cdef Workspace w
    p.errors = RAISE
    p.failure_lock = False
    # What a system refuses is then judged as a tall fit would be.
    p.request.tol = noisy_tol(s.fit.request.tol, n)
    p.failure.reason = NO_FAILURE
    if p.b and p.request.goal == BACKWARD:
        p.request.goal = solve_goal(n, p.k)
    elif p.request.goal == UNREFINED and is_single(p.kind):
        p.request.goal = BACKWARD
    begin_workspace(&w, s.fit.threads, s.fit.call, p.rhs.size)
    w.store.wants_closer = True
    if p.b:
        out.rcond = solve_matrix(&w, &p, s.at, 0, p.rhs.size, NULL)
    else:
        out.rcond = invert_matrix(&w, &p, s.at)
    out.routes |= w.store.routes
    cdef bint solved = p.failure.reason == NO_FAILURE and not s.fit.call.interrupted
    if solved:
        dense.span_of(w.store.own.row_scale, n, least, most)
        dense.span_of(w.store.own.column_scale, n, least + 1, most + 1)
        out.rank = n
        out.largest = 2 / least[0] / least[1]
        out.least_value = out.rcond / most[0] / most[1]
        memset(s.stored, True, p.rhs.size)
        for rhs in range(p.rhs.size):
            store_figures(s.fits, locate(&p.rhs, rhs, s.at).x, 0, n, out.rcond)
    close_workspace(&w)
    return solved or s.fit.call.interrupted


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


cdef inline void _fit_rest(Fit fit, char* stored, FitResult* out) noexcept nogil:
    """The right-hand sides that a series has left."""
    cdef Py_ssize_t count = 0, rhs
    cdef Arena arena = empty_arena()
    cdef Matrix rest = out.x
    for rhs in range(fit.equations.rhs.rows):
        count += not stored[rhs]
    if not count or out.failure.reason or fit.call.interrupted:
        return
    while laying_out(&arena):
        rest = take_rows(&arena, count, fit.equations.m.columns, fit.kind)
    if has_memory(out, &arena):
        out.x.rows = 0
        for rhs in range(fit.equations.rhs.rows):
            if not stored[rhs]:
                dense.fetch_matrix(
                    rows_from(fit.equations.rhs, rhs), some_rows(&rest, out.x.rows, 1))
                out.x.rows += 1
        fit.equations.rhs = rows_as_operand(&rest, 0, count)
        fit_any(&fit, out)
    release(arena.block)


cdef inline bint _is_out_of_range(Triangle* t) noexcept nogil:
    """Whether the rank needs equations that are too light for the scale of the heaviest."""
    cdef Py_ssize_t in_range = 0, j
    if not t.pivoted or imbalance_of(t) < 5e289:
        return False
    for j in range(t.lq.factors.columns):
        in_range += t.levels[j] != 0
    return in_range < t.lq.factors.rows


cdef inline void _solve_as_fit(StagedFit* s, Fit fit, bint plain) noexcept nogil:
    cdef FitLQ* f = &s.factors
    cdef FitProblem* q = s.fits
    cdef FitResult* out = &s.result
    # A series gets the last bit of its largest term, which is not enough for EXTRA.
    cdef bint series = plain and not fit.minimum_norm and fit.request.goal != EXTRA
    if not factor_fit(f, &fit, SERIES if series and has_very_many_sides(&fit) else UNPIVOTED, out):
        return
    if q.singular_values and not find_singular_values(f, &fit, q.singular_values, out):
        return
    cdef bint doubtful = may_be_cut(f, &fit, out.rcond)
    if q.full_rank_only and (doubtful or lacks_rank(&fit, out.rcond)):
        out.failure = failure_of(SINGULAR, out.rcond)
    elif series and not doubtful and suits_series(&fit, out.rcond, imbalance_of(&f.tsqr.triangle)):
        fit_series(f, &fit, FitDestination(q, s.at, s.stored), out)
        _fit_rest(fit, s.stored, out)
    else:
        fit_factored(f, &fit, doubtful, out)
        if q.treatment != CUT_SUSPECTS and has_answer(out) and _is_out_of_range(&f.tsqr.triangle):
            out.failure = failure_of(STALLED, out.rcond)


cdef inline void solve_staged(StagedFit* s) noexcept nogil:
    """Fill s.result, in place of any from before."""
    cdef Equations* e = &s.fit.equations
    cdef bint plain = not (e.weights.data or e.scales)
    close_fit_lq(&s.factors)
    s.result.x.rows = e.rhs.rows
    s.result.failure.reason = NO_FAILURE
    memset(s.stored, False, e.rhs.rows)
    if plain and e.m.rows == e.m.columns and not (s.fit.cutoff or s.fits.singular_values) and (
        _solve_as_system(s)
    ):
        return
    if s.rhs.rows:
        _copy_rhs(s)
    if s.fit.faded:
        s.fit.request.tol = fit_faded(s.fit, &s.result)
    else:
        _solve_as_fit(s, with_weighted_rows(s.fit, s.weighted), plain)


cdef inline Py_ssize_t truncated_rank(StagedFit* s, double cutoff) noexcept nogil:
    """What a cut-off would leave. If memory is short, s.result fails."""
    cdef Fit fit = with_weighted_rows(s.fit, s.weighted)
    cdef FitResult truncated = new_result(some_rows(&s.result.x, 0, 0), NULL)
    fit.equations.rhs.rows = 0
    fit.request.tol = 0
    fit.cutoff = cutoff
    fit_any(&fit, &truncated)
    if truncated.failure.reason == NO_MEMORY:
        s.result.failure = truncated.failure
    return truncated.rank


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
    cdef FitResult* out = &s.result
    cdef Py_ssize_t size = size_of(p.kind), row = 0, rhs, x, j
    cdef Py_ssize_t step = s.fits.x_stride * size
    cdef Kind kind = p.kind
    cdef bint answered = has_answer(out)
    cdef Failure failure
    for rhs in range(p.rhs.size):
        if answered and s.stored[rhs]:
            continue
        x = locate(&p.rhs, rhs, s.at).x
        failure = out.failure
        if answered and not _is_in_range(row_of(&out.x, row), is_single(kind)):
            failure = failure_of(
                OVERFLOW if _is_finite_rhs(&s.fit.equations, rhs) else NOT_FINITE, out.rcond)
        if failure.reason:
            failure.system = system_at(p, x) if failure.system >= 0 else -1
            record(p, failure)
            if p.errors != WARN or not answered or failure.reason == NOT_FINITE:
                out.residuals[row] = NAN
                for j in range(p.a.columns):
                    set_entry(&out.x, row, j, NAN)
        store_conjugate(row_of(&out.x, row), p.x + x * size, step, kind)
        store_figures(s.fits, x, out.residuals[row], out.rank * answered, out.rcond)
        row += 1
