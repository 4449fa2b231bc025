# The covariance and the dependent columns of a fit whose rank has been decided.
#
# The covariance is R^H R for a *root* R. A tall fit finds both on its way, from its triangle. For
# a wide one R is the adjoint of the pseudoinverse, so that it has the rank and the digits of x.

from libc.math cimport NAN

from fit.problem cimport Fit, has_answer
from fit.solve cimport fit_any
from fit.staging cimport StagedFit, new_fit_at
from householder._simd cimport dense
from layout.equations cimport plain_equations, rows_as_operand
from layout.fit_problem cimport Covariance, FitProblem, store_report
from layout.matrix cimport Matrix, clear_rows, some_rows, take_rows
from layout.operand cimport Operand, adjoint_of, set_entry
from layout.problem cimport NO_MEMORY, Offsets, Problem, out_of_memory, record, system_at
from machine.arena cimport Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport Kind, size_of, widened
from machine.team cimport Call, release

ctypedef struct ReportParts:
    Problem* problem
    Py_ssize_t rank
    # With the weights and the tolerance of the matrix, and no equations.
    Fit blank
    Matrix covariance, root
    char* dependent
    bint has_root, has_dependent
    # For the pseudoinverse of a wide matrix.
    Matrix identity
    double* residuals


cdef inline void _lay_out_reporting(ReportParts* r, Arena* arena) noexcept nogil:
    cdef Kind kind = widened(r.problem.kind)
    cdef Py_ssize_t m = r.problem.a.rows, n = r.problem.a.columns, sides = m if m < n else 0
    r.covariance = take_rows(arena, n, n, kind)
    r.root = take_rows(arena, min(m, n), n, kind)
    r.dependent = take(arena, n)
    r.identity = take_rows(arena, sides, sides, kind)
    r.residuals = take_reals(arena, sides)


cdef inline bint _has_rank(ReportParts* r, Fit* fit) noexcept nogil:
    """Whether a fit has an answer of the reported rank. If memory was short, the call fails."""
    if fit.failure.reason == NO_MEMORY:
        record(r.problem, fit.failure)
    return has_answer(fit) and fit.rank == r.rank


cdef inline void _factor_columns(ReportParts* r, Operand a) noexcept nogil:
    """Find the dependent columns; and the root, unless the matrix is wide."""
    cdef Fit fit = r.blank
    cdef bint wide = a.rows < a.columns
    fit.equations.m = fit.equations.rhs = adjoint_of(a)
    fit.equations.rhs.rows = 0
    # x has no rows, but even to clear none takes an address.
    fit.x = some_rows(&r.root, 0, 0)
    fit.most_rank = r.rank
    fit.dependent = r.dependent
    if not wide:
        fit.root = r.root
    fit_any(&fit)
    # The route that found the rank may have had better scales to judge it by.
    if has_answer(&fit) and fit.rank < r.rank:
        fit.request.tol = 0
        fit.exact = True
        fit_any(&fit)
    r.has_dependent = _has_rank(r, &fit)
    if not wide:
        r.root = fit.root
        r.has_root = r.has_dependent


cdef inline void _invert_wide(ReportParts* r, Operand weighted) noexcept nogil:
    cdef Fit fit = r.blank
    cdef Py_ssize_t i
    clear_rows(&r.identity)
    for i in range(weighted.rows):
        set_entry(&r.identity, i, i, 1)
    fit.equations = plain_equations(weighted, rows_as_operand(&r.identity, 0, weighted.rows))
    fit.minimum_norm = True
    fit.x = r.root
    fit.residuals = r.residuals
    fit_any(&fit)
    r.has_root = _has_rank(r, &fit)


cdef inline void _find_parts(ReportParts* r, Operand a, StagedFit* done) noexcept nogil:
    r.has_root = r.has_dependent = False
    if done and not has_answer(&done.fit):
        return
    if done and done.fit.root.data and not done.is_system:
        r.root = done.fit.root
        r.dependent = done.fit.dependent
        r.has_root = r.has_dependent = True
        return
    _factor_columns(r, a)
    if a.rows < a.columns:
        _invert_wide(r, done.fit.equations.m if done else a)


cdef inline void report_on_matrix(
    FitProblem* q, Offsets at, StagedFit* done, int threads, Call* call,
) noexcept nogil:
    """For a matrix whose figures are stored. `done` is NULL if the lanes have fitted it."""
    cdef Py_ssize_t n = q.problem.a.columns, size = size_of(widened(q.problem.kind)), i, j
    cdef Arena arena = empty_arena()
    cdef Operand a = q.problem.a
    cdef ReportParts r
    a.data += at.a
    r.problem = &q.problem
    r.rank = q.ranks[system_at(&q.problem, at.x)]
    r.blank = new_fit_at(q, at, threads, call)
    while laying_out(&arena):
        _lay_out_reporting(&r, &arena)
    if not arena.block:
        record(&q.problem, out_of_memory(arena.used))
        return
    _find_parts(&r, done.a if done else a, done)
    clear_rows(&r.covariance)
    for i in range(n):
        if not r.has_dependent:
            r.dependent[i] = i >= r.rank
        if not r.has_root:
            for j in range(n):
                set_entry(&r.covariance, i, j, NAN)
    if r.has_root and not call.interrupted:
        dense.add_adjoint_product(&r.covariance, &r.root, &r.root, call, lower=True)
    cdef Covariance lower = Covariance(
        r.covariance.data, row_step=r.covariance.stride * size, column_step=size)
    store_report(q, at, lower, r.dependent)
    release(arena.block)
