# A fit of full rank: factor, estimate rcond, substitute and refine.

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy

from fit.augmented cimport FitRefinement, load_target, open_fit_refinement, refine_batch
from fit.policy cimport (
    PIVOTED, SERIES, UNPIVOTED, FitRoute, exact_rss, fit_route, is_nearly_real, lacks_rank,
    refines_fit,
)
from fit.problem cimport Fit, FitResult
from fit.tsqr cimport TSQR, add_equations, open_tsqr, piece_for
from householder._simd cimport dense
from layout.equations cimport (
    ALWAYS, NEVER, SWEEP_RHS, Equations, Triangle, imbalance_of, swap_entries,
)
from layout.matrix cimport (
    LQ, Matrix, Row, clear_row, clear_rows, row_of, some_rows, start_of_row, take_lq, take_rows,
)
from layout.operand cimport get_beta, get_entry, set_beta, set_entry
from layout.problem cimport (
    NOT_FINITE, STALLED, VIA_DOUBLE, VIA_DOUBLE_DOUBLE, VIA_PIVOTING, VIA_SERIES, failure_of,
)
from layout.request cimport CONVERGED, EXTRA, MEASURING, Progress, new_progress
from machine.arena cimport Arena, laying_out, take
from machine.scalar cimport Kind, cdouble, exponent_of, parts_in, shifted, size_of, unit_scale
from machine.team cimport interrupted, took
from machine.tuning cimport BLOCKED_RHS

# The factors of M. `unit` is its L with equations of one level and rows of unit length.
ctypedef struct FitLQ:
    TSQR tsqr
    LQ unit
    # Its rcond; and a factor that brings its singular values under those of the weighted M.
    double rcond, least_norm
    # The route that they were made for, once the arena has a block.
    FitRoute route
    # A padded row of scratch.
    char* vector
    # For each minimum-norm solution, the exponent of the power of two that it is divided by.
    int* shifts
    Arena arena


cdef inline void copy_row_of_l(Triangle* t, Py_ssize_t i, Matrix* out) noexcept nogil:
    clear_row(start_of_row(out, i, out.stride))
    memcpy(row_of(out, i).data, row_of(&t.lq.factors, i).data, i * size_of(out.kind))
    set_entry(out, i, i, get_beta(&t.lq, i))


cdef inline void _make_unit(FitLQ* f) noexcept nogil:
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t i, j
    cdef Matrix* unit = &f.unit.factors
    cdef double norm, lift, scale, lightest = t.heaviest, heaviest
    cdef Row row
    f.least_norm = INFINITY
    if t.pivoted:
        dense.span_of(t.levels, t.lq.factors.rows, &lightest, &heaviest)
    for i in range(t.lq.factors.rows):
        if i % 256 == 255 and interrupted(f.tsqr.team.call):
            return
        copy_row_of_l(t, i, unit)
        if t.pivoted:
            for j in range(i + 1):
                lift = t.heaviest / t.levels[j] if t.levels[j] else 0
                set_entry(unit, i, j, get_entry(unit, i, j) * lift if lift else 0)
        row = start_of_row(unit, i, i + 1)
        scale = unit_scale(dense.largest_of(row))
        dense.scale_row(row, scale)
        norm = sqrt(dense.square_of(unit, i, 0))
        if norm:
            dense.scale_row(row, 1 / norm)
            f.least_norm = min(f.least_norm, norm / scale / t.scales[i] * (lightest / t.heaviest))
        set_beta(&f.unit, i, get_entry(unit, i, i))
        f.unit.row_norms[i] = 1


cdef inline bint factor_fit(FitLQ* f, Fit* fit, FitRoute route, FitResult* out) noexcept nogil:
    """Have the factors for this route. New ones fill the result with what they show, at full rank.

    False if the fit has failed, or the call is interrupted.
    """
    cdef Kind kind = fit.kind
    cdef Equations e = fit.equations
    cdef Py_ssize_t n = e.m.rows, count = e.m.columns, nrhs = e.rhs.rows
    if fit.faded:
        route = PIVOTED
    if f.arena.block and f.route == route:
        return not fit.call.interrupted
    if fit.minimum_norm or route == SERIES:
        e.rhs.rows = 0
    cdef bint keeps_q = count >= n and (
        fit.minimum_norm or route != UNPIVOTED or count <= 2 * piece_for(n, e.rhs.rows, kind))
    took(fit.call, VIA_PIVOTING if route == PIVOTED else VIA_DOUBLE)
    f.arena.clear()
    f.route = route
    while laying_out(&f.arena, fit.call):
        f.unit = take_lq(&f.arena, n, n, n, kind)
        f.vector = take_rows(&f.arena, 1, n, kind).data
        f.shifts = <int*>take(&f.arena, (nrhs if fit.minimum_norm else n) * sizeof(int))
    if not (f.arena.block and open_tsqr(&f.tsqr, &e, kind, keeps_q, nrhs, fit.threads, fit.call)):
        return False
    f.tsqr.triangle.exact = fit.exact
    add_equations(&f.tsqr, &e, ALWAYS if route == PIVOTED else NEVER)
    if fit.call.interrupted:
        return False
    if not f.tsqr.triangle.finite:
        out.failure = failure_of(NOT_FINITE, NAN)
        return False
    _make_unit(f)
    if fit.call.interrupted:
        return False
    out.rcond = out.kept_rcond = f.rcond = dense.estimate_rcond(&f.unit, INFINITY, NULL, f.vector)
    out.rank = n
    out.largest = f.tsqr.triangle.heaviest
    out.least_value = out.rcond * f.least_norm
    out.least_line = min(f.least_norm, f.tsqr.triangle.lightest)
    return True


cdef inline void load_targets(FitLQ* f, Fit* fit, double* scales, FitResult* out) noexcept nogil:
    """Put in x what L is to be solved with."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t rhs
    clear_rows(&out.x)
    for rhs in range(out.x.rows):
        if fit.minimum_norm:
            f.shifts[rhs] = load_target(fit, t, scales, rhs, some_rows(&out.x, rhs, 1))
        else:
            memcpy(
                row_of(&out.x, rhs).data, row_of(&t.rhs, rhs).data,
                out.x.columns * size_of(fit.kind))


cdef inline void substitute(FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    """Fill x with the first answers, scaled."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = t.lq.factors.rows
    cdef bint many = out.x.rows >= BLOCKED_RHS
    load_targets(f, fit, t.scales, out)
    if fit.minimum_norm and t.pivoted:
        swap_entries(&out.x, t.swaps.rows, n, undo=False)
    dense.solve_l(&out.x, &t.lq, adjoint=not fit.minimum_norm, many=many, team=&f.tsqr.team)
    if fit.minimum_norm:
        dense.apply_q(&out.x, &t.lq, count=1, backward=True, many=many, team=&f.tsqr.team)
    if t.pivoted:
        swap_entries(&out.x, t.swaps.columns if fit.minimum_norm else t.swaps.rows, n, undo=True)


cdef inline void unscale(FitLQ* f, Fit* fit, double* scales, FitResult* out) noexcept nogil:
    """Bring x and the residuals to the caller's units, from rows of M under these scales."""
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = t.lq.factors.rows, rhs, j
    cdef Py_ssize_t parts = parts_in(fit.kind)
    cdef int shift
    cdef double* x
    for rhs in range(out.x.rows):
        x = <double*>row_of(&out.x, rhs).data
        if fit.minimum_norm:
            out.residuals[rhs] = 0
            shift = f.shifts[rhs]
            if shift:
                for j in range(out.x.columns * parts):
                    x[j] = shifted(x[j], shift)
            continue
        shift = -exponent_of(t.scales[n + rhs])
        for j in range(n * parts):
            x[j] = shifted(x[j], shift + exponent_of(scales[j >> parts - 1]))
        out.residuals[rhs] = shifted(t.rss[rhs], 2 * shift)
        if t.rss[rhs] != t.rss[rhs]:
            set_entry(&out.x, rhs, 0, NAN)


cdef inline bint _is_refined(Triangle* t, Fit* fit, Py_ssize_t rhs, FitResult* out) noexcept nogil:
    cdef Row x = row_of(&out.x, rhs)
    cdef double rss = 0 if fit.minimum_norm else t.rss[rhs]
    cdef double size = dense.largest_of(x), imaginary = 0
    cdef Py_ssize_t j
    for j in range(x.length if x.parts == 2 else 0):
        imaginary = max(imaginary, fabs((<cdouble*>x.data)[j].imag))
    cdef bint nearly_exact = rss <= exact_rss(fit.equations.m.columns) * max(size * size, 1.0)
    cdef bint nearly_real = x.parts == 2 and is_nearly_real(imaginary, size, t.pivoted)
    if rss != rss or not refines_fit(fit, out.rcond, imbalance_of(t), nearly_exact, nearly_real):
        return False
    return dense.is_finite(x)


cdef inline bint refine_fit(FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    """Refine the scaled answers that need it. False on a stall."""
    cdef Py_ssize_t first = 0, count, i
    cdef bint converged = True, wanted, refined
    cdef FitRefinement r
    cdef Progress progresses[SWEEP_RHS]
    r.progresses = &progresses[0]
    while first < out.x.rows:
        count = min(out.x.rows - first, <Py_ssize_t>SWEEP_RHS)
        wanted = False
        for i in range(count):
            refined = _is_refined(&f.tsqr.triangle, fit, first + i, out)
            progresses[i] = new_progress(MEASURING if refined else CONVERGED)
            wanted |= refined
        if wanted:
            if not (r.arena.block or open_fit_refinement(&r, &f.tsqr, fit, out)) or (
                first and interrupted(fit.call)
            ):
                break
            took(fit.call, VIA_SERIES if out.x_low.rows else VIA_DOUBLE_DOUBLE)
            converged &= refine_batch(&r, fit, first, count, out)
        first += count
    return converged


cdef inline bint fit_full_rank(FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    """From the first factors. False if the rank is short: f then has factors that show it."""
    cdef FitRoute route = fit_route(fit, out.rcond, imbalance_of(&f.tsqr.triangle))
    cdef bint converged
    while factor_fit(f, fit, route, out):
        if lacks_rank(fit, out.rcond):
            return False
        substitute(f, fit, out)
        converged = refine_fit(f, fit, out)
        if converged or f.route == PIVOTED:
            if not converged and fit.request.goal == EXTRA:
                out.failure = failure_of(STALLED, out.rcond)
            unscale(f, fit, f.tsqr.triangle.scales, out)
            break
        route = PIVOTED
    return True
