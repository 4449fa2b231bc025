# The covariance and the dependent columns of a fit whose rank has been decided.
#
# The covariance is P P^H for the pseudoinverse P of the weighted A, so that it has the rank and the
# digits of x. Where P would not be refined, (L L^H)^-1 has as many, and needs no Q.

from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, sqrt
from libc.string cimport memset

from fit.full_rank cimport FitLQ, copy_row_of_l, factor_fit
from fit.policy cimport PIVOTED, UNPIVOTED, covariance_goal
from fit.problem cimport Fit, FitResult, new_result
from fit.solve cimport find_pseudoinverse
from householder._simd cimport dense
from layout.equations cimport Triangle, imbalance_of, rows_as_operand, swap_rows
from layout.fit_problem cimport CUT_SUSPECTS, FitProblem, store_report
from layout.matrix cimport (
    BADLY_SCALED, LQ, Matrix, clear_row, clear_rows, copy_row, row_of, some_rows, take_lq,
    take_rows,
)
from layout.operand cimport Operand, adjoint_of, rows_from, set_entry, set_identity
from layout.problem cimport Offsets, system_at
from layout.request cimport UNREFINED, Goal
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.scalar cimport parts_in, size_of, unit_scale
from machine.team cimport Team, interrupted
from machine.tuning cimport FETCH_ROWS, UNBLOCKED_ROWS

ctypedef struct Reporting:
    Py_ssize_t rank
    # Whether a column whose norm is under `tol` times the largest counts as dependent.
    bint drops_small
    # Its x is the covariance, or at least the lower triangle of that.
    FitResult result
    char* dependent
    # A row for each column of A, with the same dependences.
    Matrix columns
    # Scratch: a wide A after scaling, some rows of P^H, and the kept columns.
    Matrix wide, block
    LQ kept
    double* distances


cdef inline void _invert_normal(Triangle* t, Team* team, Matrix* c) noexcept nogil:
    """C = (L L^H)^-1 in the caller's units, from unpivoted factors."""
    cdef Py_ssize_t n = c.rows, parts = parts_in(c.kind), i, j
    cdef double* row
    set_identity(c)
    dense.solve_l(c, &t.lq, adjoint=False, many=n > UNBLOCKED_ROWS, team=team)
    dense.solve_l(c, &t.lq, adjoint=True, many=n > UNBLOCKED_ROWS, team=team)
    for i in range(n):
        row = <double*>row_of(c, i).data
        for j in range((i + 1) * parts):
            row[j] = row[j] * t.scales[i] * t.scales[j >> parts - 1]


cdef inline bint _square_pseudoinverse(Reporting* r, Fit* fit, Goal goal) noexcept nogil:
    cdef Arena arena
    cdef FitResult inverse
    cdef bint found = find_pseudoinverse(fit[0], r.rank, goal, &arena, &inverse)
    cdef Operand root = rows_as_operand(&inverse.x, 0, inverse.x.rows)
    if not (fit.minimum_norm or fit.equations.scales):
        root = adjoint_of(root)
    while found and root.rows and not interrupted(fit.call):
        r.block.rows = min(root.rows, <Py_ssize_t>FETCH_ROWS)
        dense.fetch_matrix(root, r.block)
        dense.add_adjoint_product(&r.result.x, &r.block, &r.block, fit.call, lower=True)
        root = rows_from(root, r.block.rows)
    return found


cdef inline void _normalize(Matrix* m, bint each) noexcept nogil:
    """Give each row a norm of 1; or only the longest, with the rest in proportion."""
    cdef Py_ssize_t count = 1 if each else m.rows, first = 0, i
    cdef double size, square
    while first < m.rows:
        size = square = 0
        for i in range(first, first + count):
            size = max(size, dense.largest_of(row_of(m, i)))
        for i in range(first, first + count):
            dense.scale_row(row_of(m, i), unit_scale(size))
            square = max(square, dense.square_of(m, i, 0))
        for i in range(first, first + count):
            dense.scale_row(row_of(m, i), 1 / sqrt(square) if square else 1)
        first += count


cdef inline void _load_wide_columns(Reporting* r, Fit* fit) noexcept nogil:
    """Light rows give such a fit rank, so without a cut-off they are scaled up."""
    cdef Py_ssize_t i
    dense.fetch_matrix(adjoint_of(fit.equations.m), r.columns)
    if fit.cutoff:
        return
    if r.drops_small:
        _normalize(&r.columns, each=False)
        for i in range(r.columns.rows):
            if sqrt(dense.square_of(&r.columns, i, 0)) < fit.request.tol:
                clear_row(row_of(&r.columns, i))
    _normalize(&r.columns, each=True)
    dense.fetch_matrix(adjoint_of(rows_as_operand(&r.columns, 0, r.columns.rows)), r.wide)
    _normalize(&r.wide, each=True)
    dense.fetch_matrix(adjoint_of(rows_as_operand(&r.wide, 0, r.wide.rows)), r.columns)


cdef inline void _load_columns(Reporting* r, FitLQ* f, Fit* fit) noexcept nogil:
    """They are judged as the rank was: after scaling, or under a cut-off in the caller's units."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t i
    if fit.minimum_norm:
        _load_wide_columns(r, fit)
    elif fit.cutoff:
        for i in range(r.columns.rows):
            copy_row_of_l(t, i, &r.columns)
            dense.scale_row(row_of(&r.columns, i), 1 / t.scales[i])
    elif imbalance_of(t) <= BADLY_SCALED or factor_fit(f, fit, PIVOTED, &r.result):
        for i in range(r.columns.rows - 1, -1, -1):
            copy_row(row_of(&r.columns, i), row_of(&f.unit.factors, i))
            swap_rows(&r.columns, i, t.swaps.rows[i] if t.pivoted else i)
    _normalize(&r.columns, each=not fit.cutoff)


cdef inline Py_ssize_t _measure_in_order(Reporting* r, double tol, Team* team) noexcept nogil:
    """Take the columns in order, and keep those that are more than `tol` from a combination of
    the kept ones, per unit of its coefficients. Returns how many are kept."""
    cdef Matrix coefficients = some_rows(&r.block, 0, 1)
    cdef LQ last = r.kept
    cdef double remainder
    cdef Py_ssize_t i
    coefficients.columns = r.columns.columns
    r.kept.factors.rows = 0
    last.factors.rows = 1
    for i in range(r.columns.rows):
        if i % 64 == 63 and interrupted(team.call):
            return r.rank
        last.offset = r.kept.factors.rows
        last.factors.data = row_of(&r.kept.factors, last.offset).data
        last.beta = r.kept.beta + last.offset * size_of(r.columns.kind)
        last.tau = r.kept.tau + last.offset
        copy_row(row_of(&last.factors, 0), row_of(&r.columns, i))
        dense.apply_q(&last.factors, &r.kept, count=1, backward=False, many=False, team=team)
        remainder = dense.square_of(&last.factors, 0, last.offset)
        copy_row(row_of(&coefficients, 0), row_of(&last.factors, 0))
        dense.solve_l(&coefficients, &r.kept, adjoint=True, many=False, team=team)
        r.distances[i] = sqrt(remainder / (1 + dense.square_of(&coefficients, 0, 0)))
        if r.distances[i] > tol:
            dense.factor_lq(&last, team, 0)
            r.kept.factors.rows += 1
    return r.kept.factors.rows


cdef inline void _mark_dependent(Reporting* r, double tol, Team* team) noexcept nogil:
    """All columns but the `rank` that depend least on those before them."""
    cdef Py_ssize_t best, i
    tol = max(tol, DBL_EPSILON)
    while _measure_in_order(r, tol, team) < r.rank and tol:
        tol = tol / 16 if tol > 1e-30 else 0
    for _turn in range(0 if team.call.interrupted else r.rank):
        best = -1
        for i in range(r.columns.rows):
            if r.dependent[i] and (best < 0 or r.distances[i] > r.distances[best]):
                best = i
        r.dependent[best] = False


cdef inline bint _find_report(Reporting* r, FitLQ* f, Fit* fit) noexcept nogil:
    """False if there is no covariance."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = r.result.x.rows
    if not factor_fit(f, fit, UNPIVOTED, &r.result):
        return False
    cdef Goal goal = covariance_goal(fit, f.rcond, imbalance_of(t))
    if r.rank == n and goal == UNREFINED and not t.pivoted:
        _invert_normal(t, &f.tsqr.team, &r.result.x)
        return True
    # The equations of a triangle are rounded, so refinement could gain nothing.
    cdef bint found = _square_pseudoinverse(r, fit, UNREFINED if fit.equations.scales else goal)
    if r.rank < n:
        _load_columns(r, f, fit)
        if not fit.call.interrupted:
            _mark_dependent(r, max(fit.cutoff, fit.request.tol), &f.tsqr.team)
    return found


cdef inline void report_on_matrix(
    FitProblem* q, Offsets at, Fit fit, FitLQ* f, bint answered,
) noexcept nogil:
    """For a matrix whose figures are stored. f is open, and may have its factors."""
    cdef Py_ssize_t m = fit.equations.m.rows, n = q.problem.a.columns, i, j
    cdef Arena arena
    cdef Reporting r
    r.rank = q.ranks[system_at(&q.problem, at.x)]
    r.drops_small = q.treatment == CUT_SUSPECTS
    fit.equations.rhs.rows = 0
    while laying_out(&arena, fit.call):
        r.result = new_result(take_rows(&arena, n, n, fit.kind), NULL)
        r.dependent = take(&arena, n)
        r.columns = take_rows(&arena, n * (r.rank < n), m, fit.kind)
        r.wide = take_rows(&arena, m * fit.minimum_norm, n, fit.kind)
        r.block = take_rows(&arena, FETCH_ROWS, n, fit.kind)
        r.kept = take_lq(&arena, (m + 1) * (r.rank < n), m + 1, m, fit.kind)
        r.distances = take_reals(&arena, n)
    if not arena.block:
        return
    clear_rows(&r.result.x)
    memset(r.dependent, r.rank < n, n)
    if not (answered and _find_report(&r, f, &fit)):
        for i in range(n):
            for j in range(i + 1):
                set_entry(&r.result.x, i, j, NAN)
    store_report(q, at, rows_as_operand(&r.result.x, 0, n), r.dependent)
