# Refining a fit of full rank. Least squares and minimum norm are cases of one *augmented* system:
#
#     v + t M = f,    v W M^H = g,    W = diag(weights).
#
# With g = 0, t is the least-squares solution and v its residual. With f = 0, v is the
# minimum-norm solution. Given M = L Q, a round corrects both from residuals in double-double
# precision (Bjorck). If v is taken to be f - t M itself, a round needs no Q, and so no more than
# the triangle: these are the corrected *seminormal* equations. They fail only as rcond nears eps.

from libc.float cimport DBL_MIN
from libc.limits cimport INT_MIN
from libc.math cimport sqrt
from libc.string cimport memcpy

from fit.policy cimport FAINT_PIVOT, is_diverging, seminormal_rcond
from fit.problem cimport Fit, FitResult
from fit.tsqr cimport TSQR
from householder._simd cimport dense
from layout.equations cimport (
    RSS_NOISE, SWEEP_RHS, Equations, Gradients, Triangle, imbalance_of, rows_as_operand,
    swap_entries, weight_of,
)
from layout.matrix cimport (
    BADLY_SCALED, Matrix, Row, clear_row, clear_rows, copy_row, fill_padded, real_row, row_of,
    some_rows, start_of_row, take_rows,
)
from layout.operand cimport get_beta, get_entry, rows_from, set_entry
from layout.request cimport EXTRA, LAST_BIT, NO_PROGRESS, ROUNDING_LEVEL, Progress, Request, Targets
from machine.arena cimport Arena, laying_out, take_reals
from machine.scalar cimport Kind, cdouble, exponent_of, modulus, shifted, two_sum
from machine.team cimport Team, new_team
from machine.tuning cimport BLOCKED_RHS
from square.convergence cimport is_going, take_correction, take_residual
from square.policy cimport is_settled, targets_for

# A batch of right-hand sides.
ctypedef struct FitRefinement:
    Gradients gradients
    Arena arena
    Triangle* triangle
    Team* team
    double rcond
    bint augmented
    Progress* progresses
    # The scaled answers, now and at first; low halves; what is dropped; and the other of t and v.
    Matrix x, unrefined, low, dropped, other
    # The low half of t, if v is wanted in double-double precision. Otherwise it has no rows.
    Matrix other_low
    # The scales of the answer's entries, as a padded row.
    double* units
    # For each correction d to t, the squared norm of d L.
    double images[SWEEP_RHS]


cdef inline bint open_fit_refinement(
    FitRefinement* r, TSQR* factors, Fit* fit, FitResult* out,
) noexcept nogil:
    """False if memory is short."""
    cdef Arena* arena = &r.arena
    cdef Kind kind = fit.kind
    cdef Py_ssize_t nrhs = min(out.x.rows, <Py_ssize_t>SWEEP_RHS), count = fit.equations.m.columns
    cdef Py_ssize_t n = fit.equations.m.rows, other = n if fit.minimum_norm else count
    r.triangle = &factors.triangle
    r.team = &factors.team
    r.rcond = out.rcond
    r.augmented = fit.minimum_norm or r.triangle.pivoted
    r.gradients.equations = &fit.equations
    r.gradients.scales = r.triangle.scales
    r.gradients.team = new_team(fit.threads, fit.call)
    while laying_out(arena, fit.call):
        r.gradients.high = take_rows(arena, nrhs, n, kind)
        r.gradients.low = take_rows(arena, nrhs, n, kind)
        r.gradients.bounds = take_rows(arena, nrhs, n, kind)
        r.low = take_rows(arena, nrhs, out.x.columns, kind)
        r.dropped = take_rows(arena, nrhs, out.x.columns, kind)
        r.unrefined = take_rows(arena, nrhs * r.augmented, out.x.columns, kind)
        r.other = take_rows(arena, nrhs * r.augmented, other, kind)
        r.other_low = take_rows(arena, nrhs if out.x_low.rows else 0, other, kind)
        r.gradients.rest = take_rows(arena, nrhs * r.augmented, count, kind)
        r.units = take_reals(arena, out.x.columns)
    if not arena.block:
        return False
    fill_padded(r.units, out.x.columns, 1)
    if not fit.minimum_norm:
        memcpy(r.units, r.triangle.scales, out.x.columns * sizeof(double))
    return True


cdef inline double _last_pivot(Triangle* t) noexcept nogil:
    """It is about the least. Without pivoting none is far under 1."""
    return modulus(get_beta(&t.lq, t.lq.factors.rows - 1)) if t.pivoted else 1


cdef inline int load_target(
    Fit* fit, Triangle* t, double* scales, Py_ssize_t rhs, Matrix g,
) noexcept nogil:
    """Fill the one row of g under the scales, over 2^shift. Returns the shift."""
    cdef Py_ssize_t n = fit.equations.m.rows, j
    cdef int shift = INT_MIN
    cdef int top = min(max(970 + 2 * exponent_of(_last_pivot(t)), -900), 700)
    dense.fetch_matrix(rows_from(fit.equations.rhs, rhs), g)
    for j in range(n):
        if get_entry(&g, 0, j) != 0:
            shift = max(shift, exponent_of(modulus(get_entry(&g, 0, j))) + exponent_of(scales[j]))
    # A small g is brought up, and a large one down only as far as leaves room above: t is g over
    # the square of a pivot.
    shift = 0 if shift == INT_MIN else shift - min(max(shift, 0), top)
    for j in range(n):
        set_entry(&g, 0, j, shifted(get_entry(&g, 0, j), exponent_of(scales[j]) - shift))
    return shift


cdef inline void _solve_seminormal(FitRefinement* r) noexcept nogil:
    """The gradients h become the corrections d with d L L^H = -h."""
    cdef Matrix* h = &r.gradients.high
    cdef Py_ssize_t i
    dense.solve_l(h, &r.triangle.lq, adjoint=False, many=False, team=r.team)
    for i in range(h.rows):
        dense.scale_row(row_of(h, i), -1)
        r.images[i] = dense.square_of(h, i, 0)
    dense.solve_l(h, &r.triangle.lq, adjoint=True, many=False, team=r.team)


cdef inline void _weigh(Matrix* v, Equations* e, bint undo) noexcept nogil:
    """Multiply each column by the root of its weight, or divide it."""
    cdef Py_ssize_t i, j
    cdef double root
    for j in range(v.columns if e.weights.data else 0):
        root = sqrt(weight_of(e, j))
        root = 1 / root if undo and root else root
        for i in range(v.rows):
            set_entry(v, i, j, get_entry(v, i, j) * root)


cdef inline void _solve_augmented(FitRefinement* r) noexcept nogil:
    """The gradients become the corrections to t, and `rest` those to v."""
    cdef Triangle* t = r.triangle
    cdef Matrix* h = &r.gradients.high
    cdef Matrix* rest = &r.gradients.rest
    cdef Py_ssize_t n = h.columns, i, j
    cdef cdouble solved
    cdef bint many = h.rows >= BLOCKED_RHS
    # A faint pivot would turn the errors of underflow into a large correction.
    if _last_pivot(t) < FAINT_PIVOT:
        for i in range(h.rows):
            for j in range(n):
                if modulus(get_entry(h, i, j)) < DBL_MIN:
                    set_entry(h, i, j, 0)
    if t.pivoted:
        swap_entries(h, t.swaps.rows, n, undo=False)
        swap_entries(rest, t.swaps.columns, n, undo=False)
    dense.solve_l(h, &t.lq, adjoint=False, many=False, team=r.team)
    dense.apply_q(rest, &t.lq, count=1, backward=False, many=many, team=r.team)
    for i in range(h.rows):
        for j in range(n):
            solved = get_entry(h, i, j)
            set_entry(h, i, j, get_entry(rest, i, j) - solved)
            set_entry(rest, i, j, solved)
    dense.solve_l(h, &t.lq, adjoint=True, many=False, team=r.team)
    dense.apply_q(rest, &t.lq, count=1, backward=True, many=many, team=r.team)
    if t.pivoted:
        swap_entries(h, t.swaps.rows, n, undo=True)
        swap_entries(rest, t.swaps.columns, n, undo=True)
    _weigh(rest, r.gradients.equations, undo=True)


cdef inline void _correct_other(FitRefinement* r, Fit* fit, Py_ssize_t i) noexcept nogil:
    cdef Row d = row_of(&r.gradients.high if fit.minimum_norm else &r.gradients.rest, i)
    cdef double* high = <double*>row_of(&r.other, i).data
    cdef double* low = <double*>row_of(&r.other_low, i).data
    cdef Py_ssize_t j
    if not r.other_low.rows:
        dense.subtract_row(row_of(&r.other, i), d, -1)
        return
    for j in range(d.length * d.parts):
        high[j] = two_sum(high[j], low[j] + (<double*>d.data)[j], low + j)


cdef inline void _sweep(FitRefinement* r, Fit* fit, Py_ssize_t first, Matrix x) noexcept nogil:
    """Find the gradients at these answers, for those that r.gradients has as going."""
    cdef Gradients* g = &r.gradients
    cdef Py_ssize_t i
    g.t = r.other if fit.minimum_norm else x
    g.v = x if fit.minimum_norm else r.other
    clear_rows(&g.high)
    clear_rows(&g.rest)
    for i in range(x.rows if fit.minimum_norm else 0):
        load_target(fit, r.triangle, r.triangle.scales, first + i, some_rows(&g.high, i, 1))
    dense.sweep_gradients(g)


cdef inline void _start_other(FitRefinement* r, Fit* fit, Py_ssize_t first) noexcept nogil:
    """Find the other of t and v, as a correction to zero."""
    cdef Py_ssize_t i
    clear_rows(&r.other)
    clear_rows(&r.other_low)
    if fit.minimum_norm:
        clear_rows(&r.gradients.high)
        clear_rows(&r.gradients.rest)
        for i in range(r.x.rows):
            dense.subtract_row(row_of(&r.gradients.rest, i), row_of(&r.x, i), 1)
    else:
        _sweep(r, fit, first, r.x)
    _solve_augmented(r)
    for i in range(r.x.rows):
        _correct_other(r, fit, i)


cdef inline void _undo_harm(FitRefinement* r, Fit* fit, Py_ssize_t first) noexcept nogil:
    """Corrections that stall may have left a far larger residual than the stable first answer."""
    cdef Matrix* residuals = &r.gradients.high if fit.minimum_norm else &r.gradients.rest
    cdef double refined[SWEEP_RHS]
    cdef Py_ssize_t i
    clear_rows(&r.other)
    _sweep(r, fit, first, r.x)
    for i in range(r.x.rows):
        refined[i] = dense.largest_of(row_of(residuals, i))
    _sweep(r, fit, first, r.unrefined)
    for i in range(r.x.rows):
        if refined[i] > ROUNDING_LEVEL * dense.largest_of(row_of(residuals, i)):
            copy_row(row_of(&r.x, i), row_of(&r.unrefined, i))
            if not fit.minimum_norm:
                r.triangle.rss[first + i] = dense.square_of(residuals, i, 0)


cdef inline void _correct(
    FitRefinement* r, Fit* fit, Targets* targets, Py_ssize_t i,
) noexcept nogil:
    cdef Progress* c = r.progresses + i
    cdef Row d = row_of(&r.gradients.rest if fit.minimum_norm else &r.gradients.high, i)
    cdef double size = dense.largest_of(d)
    cdef double x_size = dense.largest_of(row_of(&r.x, i))
    if not dense.is_finite(d) or (c.error and is_diverging(c, size, x_size, r.augmented)):
        c.state = NO_PROGRESS
        return
    c.last_correction = size
    # The augmented system's residual is that of the high half alone.
    if r.augmented:
        clear_row(start_of_row(&r.low, i, r.low.stride))
    take_correction(
        c, targets, row_of(&r.x, i), row_of(&r.low, i), row_of(&r.dropped, i), d, r.units,
        r.rcond if r.augmented else seminormal_rcond(r.rcond, size, sqrt(r.images[i])))
    if r.augmented:
        _correct_other(r, fit, i)


cdef inline bint correct_batch(FitRefinement* r, Fit* fit) noexcept nogil:
    """One round, from r.gradients. Returns whether any right-hand side is still going."""
    # A fit that is refined at all is refined to the last bit.
    cdef Targets targets = targets_for(Request(LAST_BIT, r.x.columns, fit.request.eps, tol=0))
    cdef Row no_bounds = real_row(NULL, 0)
    cdef bint going = False
    cdef Py_ssize_t i
    for i in range(r.x.rows):
        if is_going(&r.progresses[i]):
            take_residual(
                &r.progresses[i], &targets, row_of(&r.gradients.high, i),
                no_bounds if r.augmented else row_of(&r.gradients.bounds, i))
    if r.augmented:
        _solve_augmented(r)
    else:
        _solve_seminormal(r)
    for i in range(r.x.rows):
        if is_going(&r.progresses[i]):
            _correct(r, fit, &targets, i)
        going |= is_going(&r.progresses[i])
    return going


cdef inline bint fit_has_stalled(
    FitRefinement* r, Fit* fit, Progress* c, bint final,
) noexcept nogil:
    """`final` is whether no better factors can follow."""
    cdef Request request = Request(goal=EXTRA, n=r.x.columns, eps=fit.request.eps, tol=0)
    if not fit.minimum_norm and _last_pivot(r.triangle) < FAINT_PIVOT:
        return True
    if c.state != NO_PROGRESS:
        return False
    # Without Q, heavy equations can hide the errors of light ones.
    if not r.augmented and imbalance_of(r.triangle) > BADLY_SCALED:
        return True
    # An answer of zero never settles. It is there once it is under the rounding of its data.
    cdef bint vanishes = final and c.last_correction <= 2 * request.eps
    return not (vanishes or is_settled(&request, c))


cdef inline bint refine_batch(
    FitRefinement* r, Fit* fit, Py_ssize_t first, Py_ssize_t count, FitResult* out,
) noexcept nogil:
    """Refine the scaled answers that are still going, and their rss. False if one stalls."""
    cdef Gradients* g = &r.gradients
    cdef bint going = True, converged = True, stalled
    cdef Py_ssize_t i
    cdef double rest
    cdef Progress* c = r.progresses
    r.x = some_rows(&out.x, first, count)
    if out.x_low.rows:
        r.low.data = row_of(&out.x_low, first).data
    g.high.rows = r.low.rows = count
    g.rest.rows = r.other.rows = r.unrefined.rows = count * r.augmented
    g.first_rhs = -1 if fit.minimum_norm else first
    g.t_low = r.other_low
    for i in range(count):
        g.going[i] = is_going(c + i)
    if r.augmented:
        _start_other(r, fit, first)
    if fit.minimum_norm:
        _weigh(&r.x, &fit.equations, undo=True)
    dense.fetch_matrix(rows_as_operand(&r.x, 0, r.unrefined.rows), r.unrefined)
    while going:
        _sweep(r, fit, first, r.x)
        if fit.call.interrupted:
            break
        going = correct_batch(r, fit)
        for i in range(count):
            if g.going[i] and not fit.minimum_norm:
                rest = g.squares[i] - (0 if r.augmented else r.images[i])
                r.triangle.rss[first + i] = rest if rest * RSS_NOISE > g.squares[i] else 0
            g.going[i] = is_going(c + i)
        if not r.augmented:
            g.t_low = r.low
    for i in range(count):
        # After a stall no round brings back the entries of heavy equations, dropped as noise.
        if fit.minimum_norm and c[i].state == NO_PROGRESS and c[i].corrections:
            dense.subtract_row(row_of(&r.x, i), row_of(&r.dropped, i), -1)
        stalled = fit_has_stalled(r, fit, c + i, final=r.augmented)
        g.going[i] = stalled and c[i].state == NO_PROGRESS
        converged &= not stalled
    if r.augmented and not converged:
        _undo_harm(r, fit, first)
    if fit.minimum_norm:
        _weigh(&r.x, &fit.equations, undo=False)
    return converged
