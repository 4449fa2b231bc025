# One tall matrix of few columns, with very many right-hand sides.
#
# Refining each of them takes several passes over the matrix. So its pseudoinverse is refined
# instead, once, and kept in double-double precision. One product then gives each x as accurately.

from libc.float cimport DBL_EPSILON
from libc.string cimport memchr, memset

from fit.full_rank cimport FitLQ, refine_fit, substitute, unscale
from fit.policy cimport series_exact_rss, series_sure_share
from fit.problem cimport Fit, new_fit
from householder._simd cimport dense
from layout.equations cimport Triangle, plain_equations, rows_as_operand
from layout.fit_problem cimport SERIES_CHUNK, Series
from layout.matrix cimport Matrix, clear_rows, row_of, take_rows
from layout.operand cimport adjoint_of, set_entry
from layout.problem cimport VIA_SERIES
from layout.request cimport EXTRA, Request
from machine.arena cimport Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport Kind, size_of
from machine.team cimport release


cdef inline void _lay_out_series(Series* s, Fit* fit, Arena* arena) noexcept nogil:
    cdef Kind kind = fit.x.kind
    cdef Py_ssize_t n = fit.equations.m.rows, m = fit.equations.m.columns, nrhs = fit.x.rows
    s.b = adjoint_of(fit.equations.rhs)
    s.x = fit.x
    s.results = fit.results
    s.rcond = fit.rcond
    s.sure_share = series_sure_share(fit.rcond)
    s.exact_rss = series_exact_rss(m, n)
    s.m = take_rows(arena, n, m, kind)
    s.inverse = take_rows(arena, n, m, kind)
    s.inverse_low = take_rows(arena, n, m, kind)
    s.scales = take_reals(arena, n + nrhs)
    s.rss = take_reals(arena, nrhs)
    s.team.threads = fit.threads
    s.team.call = fit.call
    s.team.private_bytes = (m + 2 * n) * SERIES_CHUNK * size_of(kind)
    s.team.private = take(arena, s.team.threads * s.team.private_bytes)


cdef inline bint _invert(Series* s, FitLQ* f, Fit* fit, Matrix diagonal) noexcept nogil:
    """Fill in the scaled M and its pseudoinverse, whose rows are minimum-norm solutions."""
    cdef Py_ssize_t n = fit.equations.m.rows, j
    cdef Fit rows = new_fit(
        plain_equations(fit.equations.m, rows_as_operand(&diagonal, 0, n)),
        Request(goal=EXTRA, n=n, eps=DBL_EPSILON, tol=0), s.inverse, s.rss, fit.threads, fit.call)
    rows.minimum_norm = True
    rows.rcond = fit.rcond
    rows.x_low = s.inverse_low
    clear_rows(&diagonal)
    dense.fetch_matrix(fit.equations.m, s.m)
    for j in range(n):
        s.scales[j] = f.tsqr.triangle.scales[j]
        set_entry(&diagonal, j, j, 1 / s.scales[j])
        dense.scale_row(row_of(&s.m, j), s.scales[j])
    substitute(f, &rows)
    return refine_fit(f, &rows) and not rows.failure.reason


cdef inline bint _finish_doubtful(Series* s, FitLQ* f, Fit* fit) noexcept nogil:
    """Those that the kernel has left go on as in any fit of full rank. False on a stall."""
    cdef Triangle alone = f.tsqr.triangle
    f.tsqr.triangle.scales = s.scales
    f.tsqr.triangle.rss = s.rss
    cdef bint converged = refine_fit(f, fit)
    unscale(f, fit, s.scales)
    f.tsqr.triangle = alone
    return converged


cdef inline bint fit_series(FitLQ* f, Fit* fit) noexcept nogil:
    """With the factors of the matrix alone. False on a stall, or if memory is short."""
    cdef Arena arena = empty_arena()
    cdef Series s
    cdef Matrix diagonal
    while laying_out(&arena):
        _lay_out_series(&s, fit, &arena)
        diagonal = take_rows(&arena, fit.equations.m.rows, fit.equations.m.rows, fit.x.kind)
    cdef bint done = arena.block != NULL and _invert(&s, f, fit, diagonal)
    if done:
        fit.routes |= VIA_SERIES
        dense.fit_series(&s)
        if not fit.call.interrupted and memchr(fit.results.stored, False, fit.x.rows):
            done = _finish_doubtful(&s, f, fit)
    if not done:
        memset(fit.results.stored, False, fit.x.rows)
    release(arena.block)
    return done
