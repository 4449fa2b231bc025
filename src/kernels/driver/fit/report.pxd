# The covariance and the dependent columns of a fit whose rank has been decided.
#
# The covariance is R^H R for a *root* R. A tall fit finds both on its way, from its triangle. For
# a wide one R is the adjoint of the pseudoinverse, so that it has the rank and the digits of x.

from libc.math cimport NAN

from data.equations cimport plain_equations, rows_as_operand
from data.fit_problem cimport Covariance, Fits, equations_at, store_report
from data.matrix cimport Matrix, clear_rows, row_of, take_rows
from data.operand cimport Operand, adjoint_of
from data.problem cimport STALLED, Offsets, Problem, out_of_memory, record, system_at
from driver.fit.problem cimport Fit, new_fit
from driver.fit.solve cimport fit_any
from householder._simd cimport dense
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.team cimport Call, release
from machine.types cimport field


cdef inline bint _has_rank(Problem* p, Fit* fit, Py_ssize_t rank) noexcept nogil:
    """Whether a fit has an answer of this rank. If memory was short, the call fails."""
    if fit.failure.reason and fit.failure.system < 0:
        record(p, fit.failure)
    return fit.rank == rank and (not fit.failure.reason or fit.failure.reason == STALLED)


cdef inline void _factor_columns(Fit* fit, Py_ssize_t rank, field* _) noexcept nogil:
    fit.most_rank = rank
    fit_any(fit, _)
    # The route that found the rank may have had better scales to judge it by.
    if not fit.failure.reason and fit.rank < rank:
        fit.request.tol, fit.exact = 0, True
        fit_any(fit, _)


cdef inline void report_on_matrix(
    Fits* q, Offsets at, Fit* done, int threads, Call* call, field* _,
) noexcept nogil:
    """For a matrix whose figures are stored. `done` is its fit, or NULL if the lanes made that."""
    cdef Problem* p = &q.p
    cdef Py_ssize_t m = p.a.rows, n = p.a.columns, rank = q.ranks[system_at(p, at.x)], i, j
    cdef Py_ssize_t sides = m if m < n else 0
    cdef Arena arena = Arena(NULL, 0)
    cdef Matrix covariance = Matrix(NULL, 0, 0, 0), root = covariance, identity = covariance
    cdef double* residuals
    cdef char* dependent
    cdef Operand a = p.a
    cdef Fit fit
    cdef bint has_root = False, has_dependent = False
    a.data += at.a
    while laying_out(&arena):
        covariance, root = take_rows(&arena, n, n, _), take_rows(&arena, min(m, n), n, _)
        identity, residuals = take_rows(&arena, sides, sides, _), take_reals(&arena, sides)
        dependent = take(&arena, n)
    if not arena.block:
        record(p, out_of_memory(arena.used))
        return
    if done and done.root.data:
        root, dependent = done.root, done.dependent
        has_root = has_dependent = _has_rank(p, done, rank)
    elif not (done and done.failure.reason and not rank):
        # x has no rows, but even to clear none takes an address.
        fit = new_fit(
            equations_at(q, at), p.request, Matrix(root.data, 0, n, 0), NULL, threads, call)
        fit.e.m = fit.e.rhs = adjoint_of(a)
        fit.e.rhs.rows, fit.dependent = 0, dependent
        if not sides:
            fit.root = root
        _factor_columns(&fit, rank, _)
        has_root = has_dependent = _has_rank(p, &fit, rank)
        if sides:
            clear_rows(&identity, _)
            for i in range(m):
                row_of(&identity, i, _)[i] = 1
            fit = new_fit(
                plain_equations(done.e.m if done else a, rows_as_operand(&identity, 0, m, _)),
                p.request, root, residuals, threads, call)
            fit.minimum_norm = True
            fit_any(&fit, _)
            has_root = _has_rank(p, &fit, rank)
        else:
            root = fit.root
    clear_rows(&covariance, _)
    for i in range(n):
        if not has_dependent:
            dependent[i] = i >= rank
        if not has_root:
            for j in range(n):
                row_of(&covariance, i, _)[j] = NAN
    if has_root and not call.interrupted:
        dense.add_adjoint_product(&covariance, &root, &root, call, _, lower=True)
    store_report(q, at, Covariance(covariance.data, covariance.stride, 1), dependent, _)
    release(arena.block)
