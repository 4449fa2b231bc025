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
from layout.fit_problem cimport SERIES_CHUNK, FitProblem, Series
from layout.matrix cimport Matrix, clear_rows, row_of, take_rows
from layout.operand cimport adjoint_of, set_entry
from layout.problem cimport Offsets
from layout.request cimport EXTRA, Request
from machine.arena cimport Arena, laying_out, take
from machine.scalar cimport size_of
from machine.team cimport Team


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
    return refine_fit(f, &rows, &inverse) and not fit.call.interrupted


cdef inline void fit_series(
    FitLQ* f, Fit* fit, FitProblem* q, Offsets at, char* stored, FitResult* out,
) noexcept nogil:
    """Store the answers that are beyond doubt: none after a stall."""
    cdef Py_ssize_t n = fit.equations.m.rows, m = fit.equations.m.columns
    cdef Arena arena
    cdef Team team = f.tsqr.team
    cdef Series s
    cdef Matrix diagonal
    if not factor_fit(f, fit, SERIES, out):
        return
    team.private_bytes = (m + 2 * n) * SERIES_CHUNK * size_of(fit.kind)
    while laying_out(&arena, fit.call):
        team.private = take(&arena, team.threads * team.private_bytes)
        diagonal = take_rows(&arena, n, n, fit.kind)
        s = Series(
            m=take_rows(&arena, n, m, fit.kind), inverse=take_rows(&arena, n, m, fit.kind),
            inverse_low=take_rows(&arena, n, m, fit.kind), scales=f.tsqr.triangle.scales,
            b=adjoint_of(fit.equations.rhs), rcond=out.rcond, exact_rss=exact_rss(m),
            sure_share=series_sure_share(out.rcond), team=team, fits=q, at=at, stored=stored)
    if arena.block and _invert(&s, f, fit, diagonal):
        dense.fit_series(&s)
