# One tall matrix of few columns, with very many right-hand sides.
#
# Refining each of them takes several passes over the matrix. So its pseudoinverse is refined
# instead, once, and kept in double-double precision. One product then gives each x as accurately.

from libc.float cimport DBL_EPSILON

from fit.full_rank cimport FitLQ, factor_fit, refine_fit, substitute
from fit.policy cimport SERIES, exact_rss, series_sure_share
from fit.problem cimport Fit, FitResult, new_fit, new_result
from householder._simd cimport dense
from layout.equations cimport plain_equations, rows_as_operand
from layout.fit_problem cimport SERIES_CHUNK, FitDestination, Series
from layout.matrix cimport Matrix, clear_rows, row_of, take_rows
from layout.operand cimport adjoint_of, set_entry
from layout.problem cimport VIA_SERIES
from layout.request cimport EXTRA, Request
from machine.arena cimport Arena, empty_arena, laying_out, take
from machine.scalar cimport size_of
from machine.team cimport release


cdef inline void _lay_out_series(Series* s, Fit* fit, Arena* arena) noexcept nogil:
    cdef Py_ssize_t n = fit.equations.m.rows, m = fit.equations.m.columns
    s.m = take_rows(arena, n, m, fit.kind)
    s.inverse = take_rows(arena, n, m, fit.kind)
    s.inverse_low = take_rows(arena, n, m, fit.kind)
    s.team.threads = fit.threads
    s.team.call = fit.call
    s.team.private_bytes = (m + 2 * n) * SERIES_CHUNK * size_of(fit.kind)
    s.team.private = take(arena, s.team.threads * s.team.private_bytes)


cdef inline bint _invert(Series* s, FitLQ* f, Fit* fit, Matrix diagonal) noexcept nogil:
    """Fill in the scaled M and its pseudoinverse, whose rows are minimum-norm solutions."""
    cdef Py_ssize_t n = fit.equations.m.rows, j
    cdef Fit rows = new_fit(
        plain_equations(fit.equations.m, rows_as_operand(&diagonal, 0, n)), fit.kind,
        Request(goal=EXTRA, n=n, eps=DBL_EPSILON, tol=0), fit.threads, fit.call)
    cdef FitResult inverse = new_result(s.inverse, NULL)
    rows.minimum_norm = True
    inverse.rcond = s.rcond
    inverse.x_low = s.inverse_low
    clear_rows(&diagonal)
    dense.fetch_matrix(fit.equations.m, s.m)
    for j in range(n):
        set_entry(&diagonal, j, j, 1 / s.scales[j])
        dense.scale_row(row_of(&s.m, j), s.scales[j])
    substitute(f, &rows, &inverse)
    return refine_fit(f, &rows, &inverse) and not inverse.failure.reason


cdef inline void fit_series(FitLQ* f, Fit* fit, FitDestination to, FitResult* out) noexcept nogil:
    """Store the answers that are beyond doubt: none after a stall, or if memory is short."""
    cdef Arena arena = empty_arena()
    cdef Series s
    cdef Matrix diagonal
    if not factor_fit(f, fit, SERIES, out):
        return
    s.b = adjoint_of(fit.equations.rhs)
    s.scales = f.tsqr.triangle.scales
    s.results = to
    s.rcond = out.rcond
    s.sure_share = series_sure_share(out.rcond)
    s.exact_rss = exact_rss(fit.equations.m.columns)
    while laying_out(&arena):
        _lay_out_series(&s, fit, &arena)
        diagonal = take_rows(&arena, fit.equations.m.rows, fit.equations.m.rows, fit.kind)
    if arena.block and _invert(&s, f, fit, diagonal):
        out.routes |= VIA_SERIES
        dense.fit_series(&s)
    release(arena.block)
