# From one of the caller's matrices to a `Fit`, and from that to the caller's results.

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from fit.forgetting cimport fit_faded
from fit.full_rank cimport FitLQ, factor_fit
from fit.policy cimport (
    SERIES, UNPIVOTED, has_very_many_sides, lacks_rank, noisy_tol, numpy_cutoff, suits_series,
)
from fit.problem cimport Fit, FitResult, has_answer, new_fit, new_result, weigh_rows
from fit.series cimport fit_series
from fit.solve cimport fit_any, fit_factored
from fit.truncation cimport find_singular_values, may_be_cut
from householder._simd cimport dense
from layout.equations cimport (
    LEAST_LEVEL, Equations, Triangle, imbalance_of, rows_as_operand, weight_of,
)
from layout.fit_problem cimport CUT_SUSPECTS, FitProblem, equations_at, store_figures
from layout.matrix cimport (
    Matrix, Row, clear_rows, padded_matrix, row_of, some_rows, stride_for, take_rows,
)
from layout.operand cimport Operand, adjoint_of, conjugate_of, get_value, set_entry, store_conjugate
from layout.problem cimport (
    NOT_FINITE, NO_FAILURE, OVERFLOW, RAISE, SINGULAR, STALLED, WARN, Failure, Offsets, Problem,
    failure_of, locate, record, system_at,
)
from layout.request cimport BACKWARD, EXTRA, UNREFINED, solve_goal
from machine.arena cimport Arena, exchange, laying_out, take, take_reals
from machine.scalar cimport Kind, is_single, size_of, widened
from machine.team cimport Call
from square.inverse cimport invert_matrix
from square.solve cimport solve_matrix
from square.workspace cimport Workspace, begin_workspace

ctypedef struct StagedFit:
    FitProblem* fits
    Offsets at
    # As the caller has them. The fit has the weights of a wide matrix in a copy of its rows.
    Equations given
    Fit fit
    # A square system and a series store their answers at once. The result has the others, in order.
    char* stored
    FitResult result
    # Any that the result has come from, which a report may use again.
    FitLQ factors
    # The second is for right-hand sides that cannot be read in place.
    Arena arena, gathered


cdef inline bint open_staging(
    StagedFit* s, FitProblem* q, Offsets at, int threads, Call* call,
) noexcept nogil:
    """For the matrix at `at`, with the `tol` or the cut-off that its `rcond` stands for.

    False if memory is short.
    """
    cdef Problem* p = &q.problem
    cdef Py_ssize_t m = p.a.rows, n = p.a.columns, k = p.rhs.size
    cdef double cutoff = q.cutoffs[system_at(p, at.x)] if q.cutoffs else q.cutoff
    cdef Matrix weighted
    s.fits = q
    s.at = at
    s.given = equations_at(q, at)
    s.given.m = p.a if m < n else adjoint_of(p.a)
    s.given.m.data += at.a
    s.given.rhs = Operand(
        data=p.b + at.b, kind=p.b_kind, rows=k, columns=m, conjugated=True, extents=NULL,
        row_stride=p.rhs.strides[0].b, column_stride=p.b_stride)
    s.fit = new_fit(s.given, widened(p.kind), p.request, threads, call)
    s.fit.minimum_norm = m < n
    s.fit.faded = q.forgetting
    if q.full_rank_only or cutoff > numpy_cutoff(m, n):
        s.fit.cutoff = cutoff
    elif q.treatment == CUT_SUSPECTS:
        s.fit.request.tol = p.request.eps if cutoff < 0 else cutoff
    while laying_out(&s.arena, call):
        s.result = new_result(take_rows(&s.arena, k, n, s.fit.kind), take_reals(&s.arena, k))
        s.stored = take(&s.arena, k)
        weighted = take_rows(&s.arena, m if m < n and s.given.weights.data else 0, n, s.fit.kind)
    if not s.arena.block:
        return False
    weigh_rows(&s.fit, weighted)
    return True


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
    return solved or s.fit.call.interrupted


cdef inline bint _gather_rhs(StagedFit* s, Fit* fit) noexcept nogil:
    """Give the fit a copy of those that are not stored. False if there are none, or no memory."""
    cdef Problem* p = &s.fits.problem
    cdef Py_ssize_t m = p.a.rows, count = 0, rhs, i
    cdef double factor
    cdef char* b
    for rhs in range(p.rhs.size):
        count += not s.stored[rhs]
    cdef Matrix rows = padded_matrix(
        exchange(&s.gathered, count * stride_for(m) * size_of(fit.kind), fit.call), fit.kind, count,
        m)
    if not (count and rows.data):
        return False
    clear_rows(&rows)
    fit.equations.rhs = rows_as_operand(&rows, 0, count)
    s.result.x.rows = 0
    for rhs in range(p.rhs.size):
        if s.stored[rhs]:
            continue
        b = p.b + locate(&p.rhs, rhs, s.at).b
        if not p.b:
            set_entry(&rows, s.result.x.rows, rhs, 1)
        for i in range(m if p.b else 0):
            factor = sqrt(weight_of(&s.given, i)) if fit.minimum_norm else 1
            if factor:
                set_entry(
                    &rows, s.result.x.rows, i,
                    conjugate_of(get_value(b + i * p.b_stride, p.b_kind)) * factor)
        s.result.x.rows += 1
    return True


cdef inline bint _is_out_of_range(Triangle* t) noexcept nogil:
    """Whether the rank needs equations that are too light for the scale of the heaviest."""
    cdef Py_ssize_t in_range = 0, j
    if not t.pivoted or imbalance_of(t) < 0.5 / LEAST_LEVEL:
        return False
    for j in range(t.lq.factors.columns):
        in_range += t.levels[j] != 0
    return in_range < t.lq.factors.rows


cdef inline void _solve_as_fit(StagedFit* s, Fit fit, bint plain) noexcept nogil:
    cdef FitLQ* f = &s.factors
    cdef Triangle* t = &f.tsqr.triangle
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
    elif series and not doubtful and suits_series(&fit, out.rcond, imbalance_of(t)):
        fit_series(f, &fit, q, s.at, s.stored, out)
        if has_answer(&fit, out) and _gather_rhs(s, &fit):
            fit_any(&fit, out)
    else:
        fit_factored(f, &fit, doubtful, out)
        if q.treatment != CUT_SUSPECTS and has_answer(&fit, out) and _is_out_of_range(t):
            out.failure = failure_of(STALLED, out.rcond)


cdef inline void solve_staged(StagedFit* s) noexcept nogil:
    """Fill s.result, in place of any from before."""
    cdef Problem* p = &s.fits.problem
    cdef Fit fit = s.fit
    cdef bint plain = not (s.given.weights.data or s.given.scales)
    cdef bint in_place = p.b and p.rhs.count <= 1 and (plain or not fit.minimum_norm)
    s.factors.arena.clear()
    s.result.x.rows = p.rhs.size
    s.result.failure.reason = NO_FAILURE
    memset(s.stored, False, p.rhs.size)
    if plain and p.a.rows == p.a.columns and not (fit.cutoff or s.fits.singular_values) and (
        _solve_as_system(s)
    ):
        return
    if fit.faded:
        s.fit.request.tol = fit_faded(fit, &s.result)
    elif in_place or not p.rhs.size or _gather_rhs(s, &fit):
        _solve_as_fit(s, fit, plain)


cdef inline Py_ssize_t truncated_rank(StagedFit* s, double cutoff) noexcept nogil:
    """What a cut-off would leave."""
    cdef Fit fit = s.fit
    cdef FitResult truncated = new_result(some_rows(&s.result.x, 0, 0), NULL)
    fit.equations.rhs.rows = 0
    fit.request.tol = 0
    fit.cutoff = cutoff
    fit_any(&fit, &truncated)
    return truncated.rank


cdef inline bint _is_finite_rhs(StagedFit* s, Py_ssize_t rhs) noexcept nogil:
    cdef Problem* p = &s.fits.problem
    cdef Py_ssize_t b = locate(&p.rhs, rhs, s.at).b, i
    for i in range(p.a.rows if p.b else 0):
        if weight_of(&s.given, i) and get_value(p.b + b + i * p.b_stride, p.b_kind) * 0 != 0:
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
    cdef bint answered = has_answer(&s.fit, out)
    cdef Failure failure
    for rhs in range(p.rhs.size):
        if answered and s.stored[rhs]:
            continue
        x = locate(&p.rhs, rhs, s.at).x
        failure = out.failure
        if answered and not _is_in_range(row_of(&out.x, row), is_single(kind)):
            failure = failure_of(OVERFLOW if _is_finite_rhs(s, rhs) else NOT_FINITE, out.rcond)
        if failure.reason:
            failure.system = system_at(p, x)
            record(p, failure)
            if p.errors != WARN or not answered or failure.reason == NOT_FINITE:
                out.residuals[row] = NAN
                for j in range(p.a.columns):
                    set_entry(&out.x, row, j, NAN)
        store_conjugate(row_of(&out.x, row), p.x + x * size, step, kind)
        store_figures(s.fits, x, out.residuals[row], out.rank * answered, out.rcond)
        row += 1
