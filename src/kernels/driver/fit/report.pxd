# The covariance and the dependent columns of a fit whose rank has been decided.
#
# The covariance is R^H R for a *root* R. A tall fit finds both on its way, from its triangle. For
# a wide one R is the adjoint of the pseudoinverse, so that it has the rank and the digits of x.

from libc.math cimport NAN

from data.equations cimport plain_equations, rows_as_operand
from data.fit_problem cimport Covariance, Fits, store_report
from data.matrix cimport Matrix, clear_rows, some_rows, take_rows
from data.operand cimport Operand, adjoint_of, set_entry
from data.problem cimport NO_MEMORY, Offsets, Problem, out_of_memory, record, system_at
from driver.fit.problem cimport Fit, has_answer
from driver.fit.solve cimport fit_any
from driver.fit.staging cimport Staging, new_fit_at
from householder._simd cimport dense
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.scalar cimport size_of, widened
from machine.team cimport Call, release
from machine.types cimport Kind

ctypedef struct Reporting:
    Problem* p
    Py_ssize_t rank
    # With the weights and the tolerance of the matrix, and no equations.
    Fit blank
    Matrix covariance, root
    char* dependent
    bint has_root, has_dependent
    # For the pseudoinverse of a wide matrix.
    Matrix identity
    double* residuals


cdef inline void _lay_out_reporting(Reporting* r, Arena* arena) noexcept nogil:
    cdef Kind kind = widened(r.p.kind)
    cdef Py_ssize_t m = r.p.a.rows, n = r.p.a.columns, sides = m if m < n else 0
    r.covariance, r.root = take_rows(arena, n, n, kind), take_rows(arena, min(m, n), n, kind)
    r.dependent = take(arena, n)
    r.identity, r.residuals = take_rows(arena, sides, sides, kind), take_reals(arena, sides)


cdef inline bint _has_rank(Reporting* r, Fit* fit) noexcept nogil:
    """Whether a fit has an answer of the reported rank. If memory was short, the call fails."""
    if fit.failure.reason == NO_MEMORY:
        record(r.p, fit.failure)
    return has_answer(fit) and fit.rank == r.rank


cdef inline void _factor_columns(Reporting* r, Operand a) noexcept nogil:
    """Find the dependent columns; and the root, unless the matrix is wide."""
    cdef Fit fit = r.blank
    cdef bint wide = a.rows < a.columns
    fit.e.m = fit.e.rhs = adjoint_of(a)
    fit.e.rhs.rows = 0
    # x has no rows, but even to clear none takes an address.
    fit.x = some_rows(&r.root, 0, 0)
    fit.most_rank, fit.dependent = r.rank, r.dependent
    if not wide:
        fit.root = r.root
    fit_any(&fit)
    # The route that found the rank may have had better scales to judge it by.
    if has_answer(&fit) and fit.rank < r.rank:
        fit.request.tol, fit.exact = 0, True
        fit_any(&fit)
    r.has_dependent = _has_rank(r, &fit)
    if not wide:
        r.root, r.has_root = fit.root, r.has_dependent


cdef inline void _invert_wide(Reporting* r, Operand weighted) noexcept nogil:
    cdef Fit fit = r.blank
    cdef Py_ssize_t i
    clear_rows(&r.identity)
    for i in range(weighted.rows):
        set_entry(&r.identity, i, i, 1)
    fit.e = plain_equations(weighted, rows_as_operand(&r.identity, 0, weighted.rows))
    fit.minimum_norm = True
    fit.x, fit.residuals = r.root, r.residuals
    fit_any(&fit)
    r.has_root = _has_rank(r, &fit)


cdef inline void _find_parts(Reporting* r, Operand a, Staging* done) noexcept nogil:
    r.has_root = r.has_dependent = False
    if done and not has_answer(&done.fit):
        return
    if done and done.fit.root.data and not done.is_system:
        r.root, r.dependent = done.fit.root, done.fit.dependent
        r.has_root = r.has_dependent = True
        return
    _factor_columns(r, a)
    if a.rows < a.columns:
        _invert_wide(r, done.fit.e.m if done else a)


cdef inline void report_on_matrix(
    Fits* q, Offsets at, Staging* done, int threads, Call* call,
) noexcept nogil:
    """For a matrix whose figures are stored. `done` is NULL if the lanes have fitted it."""
    cdef Py_ssize_t n = q.p.a.columns, size = size_of(widened(q.p.kind)), i, j
    cdef Arena arena = Arena(NULL, 0)
    cdef Operand a = q.p.a
    cdef Reporting r
    a.data += at.a
    r.p, r.rank = &q.p, q.ranks[system_at(&q.p, at.x)]
    r.blank = new_fit_at(q, at, threads, call)
    while laying_out(&arena):
        _lay_out_reporting(&r, &arena)
    if not arena.block:
        record(&q.p, out_of_memory(arena.used))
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
