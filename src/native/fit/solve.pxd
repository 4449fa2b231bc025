# One fit of any shape and rank. Start at `_factor_and_fit`; most of the rest is for a short rank.
#
# If the rows of M are not independent, M = G M1, where M1 is a subset of rows that are, and
# G expresses every row in those. Both factors have full rank, so the minimum-norm solution is
# three fits of full rank: one for G, and one with each factor. Unlike a complete orthogonal
# decomposition, that keeps the digits of columns that differ greatly in size.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from fit.full_rank cimport (
    FitLQ, close_fit_lq, factor_fit, invert_l, open_fit_lq, refine_fit, substitute, unscale,
)
from fit.policy cimport (
    PIVOTED, SERIES, UNPIVOTED, FitRoute, coefficient_noise, coefficient_rounding,
    covariance_rcond_floor, fit_route, harmless_share, is_cancellation_harmless, is_rounding,
    lacks_rank, likely_route, refines_split,
)
from fit.problem cimport Fit, has_memory, new_fit
from fit.series cimport fit_series
from fit.subset cimport Subset, choose_rows, lay_out_subset, mark_dependent
from fit.truncation cimport find_singular_values, may_be_cut, truncate
from householder._simd cimport dense
from layout.equations cimport (
    Equations, Triangle, equations_of, imbalance_of, plain_equations, rows_as_operand, swap_rows,
    weight_of,
)
from layout.matrix cimport (
    BADLY_SCALED, Matrix, clear_rows, copy_row, is_badly_scaled, real_row, row_of, some_rows,
    stride_for, take_rows,
)
from layout.operand cimport Operand, adjoint_of, get_entry, rows_from, set_entry
from layout.problem cimport NO_FAILURE, OVERFLOW, SINGULAR, STALLED, VIA_SUBSET, failure_of
from layout.request cimport EXTRA, LAST_BIT, UNREFINED, Goal, Request
from machine.arena cimport Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport Kind, cdouble, exponent_of, modulus, shifted
from machine.team cimport release

ctypedef struct RankFactors:
    Subset subset
    # The rows of M with the subset first, then the right-hand sides; and their scales, if any.
    Matrix rows
    double* scales
    # In terms of M1: the other rows of M, then the right-hand sides (z); and their residuals.
    Matrix coefficients
    double* residuals
    Matrix g, trial
    # For each right-hand side, whether its answer is final.
    char* done
    # The root of the covariance of z, if that of x is wanted.
    Matrix root


cdef inline void _lay_out_split(RankFactors* s, Arena* arena, Fit* fit) noexcept nogil:
    cdef Kind kind = fit.x.kind
    cdef Py_ssize_t n = fit.equations.m.rows, k = fit.x.rows
    lay_out_subset(&s.subset, arena, n, kind)
    s.rows = take_rows(arena, n + k * (not fit.minimum_norm), max(fit.equations.m.columns, n), kind)
    s.scales = take_reals(arena, n + k)
    s.coefficients = take_rows(arena, n + k, n, kind)
    s.residuals = take_reals(arena, n + k)
    s.g = take_rows(arena, n, n, kind)
    s.trial = take_rows(arena, k, n, kind)
    s.done = take(arena, k)
    s.root = take_rows(arena, n, n, kind) if fit.root.data else fit.root


cdef inline Fit _part_of(
    Fit* whole, Equations e, Goal goal, Matrix x, double* residuals, bint minimum_norm,
) noexcept nogil:
    """A fit that is taken to have full rank, unless it is exactly singular."""
    cdef Request request = Request(goal, n=e.m.rows, eps=DBL_EPSILON, tol=0)
    cdef Fit part = new_fit(e, request, x, residuals, whole.threads, whole.call)
    part.minimum_norm = minimum_norm
    part.exact = True
    return part


cdef inline bint _fit_part(Fit* whole, Fit* part) noexcept nogil:
    """False if the whole has failed with it."""
    fit_any(part)
    if part.failure.reason and part.failure.system < 0:
        whole.failure = part.failure
    elif part.failure.reason and part.rcond != part.rcond:
        whole.failure = failure_of(OVERFLOW, NAN)
    return not whole.failure.reason and not whole.call.interrupted


cdef inline void _gather_rows(RankFactors* s, Equations* e) noexcept nogil:
    cdef Py_ssize_t n = e.m.rows, nrhs = s.rows.rows - n, i, j
    s.rows.columns = e.m.columns
    s.rows.stride = stride_for(e.m.columns)
    dense.fetch_matrix(e.m, some_rows(&s.rows, 0, n))
    dense.fetch_matrix(e.rhs, some_rows(&s.rows, n, nrhs))
    for i in range(n + nrhs):
        j = s.subset.order[i] if i < n else i
        s.scales[i] = e.scales[j] if e.scales else 1
        while j < i:
            j = s.subset.order[j]
        swap_rows(&s.rows, i, j)


cdef inline Equations _with_g(RankFactors* s, Operand rhs) noexcept nogil:
    return plain_equations(adjoint_of(rows_as_operand(&s.g, 0, s.g.rows)), rhs)


cdef inline double _rss_of(Equations* e, Py_ssize_t rhs) noexcept nogil:
    """What the equations of a triangle leave out, in the caller's units."""
    return shifted(e.rss[rhs], -2 * exponent_of(e.scales[e.m.rows + rhs])) if e.rss else 0


cdef inline void _express(RankFactors* s, double* scales, double noise) noexcept nogil:
    """Fill G, in the caller's order.

    Noise in the part that a small row plays would be a large coefficient, so it is left out.
    """
    cdef Py_ssize_t n = s.g.rows, rank = s.subset.rank, i, j
    cdef Py_ssize_t* order = s.subset.order
    cdef double least
    cdef cdouble coefficient
    clear_rows(&s.g)
    for i in range(rank):
        set_entry(&s.g, order[i], i, 1)
    for i in range(rank, n):
        least = 0
        for j in range(rank):
            coefficient = get_entry(&s.coefficients, i - rank, j)
            least = max(least, noise * modulus(coefficient) / scales[order[j]])
        for j in range(rank):
            coefficient = get_entry(&s.coefficients, i - rank, j)
            if not modulus(coefficient) / scales[order[j]] < least:
                set_entry(&s.g, order[i], j, coefficient)


cdef inline double _terms(
    Matrix* x, Py_ssize_t count, Py_ssize_t* order, double* scales,
) noexcept nogil:
    """The sum of the sizes of the terms of x M, for a row x in this order or in that of M."""
    cdef double terms = 0
    cdef Py_ssize_t j
    for j in range(count):
        terms += modulus(get_entry(x, 0, j)) / scales[order[j] if order else j]
    return terms


cdef inline bint _keeps_the_fit(
    RankFactors* s, Fit* fit, double* scales, Py_ssize_t rhs,
) noexcept nogil:
    """Set the trial's chosen entries from its others, where x G misses z by more than rounding.

    Returns whether its terms cancel little enough for their errors to do no harm.
    """
    cdef Py_ssize_t n = s.g.rows, rank = s.subset.rank, i, j
    cdef Py_ssize_t* order = s.subset.order
    cdef Matrix x = some_rows(&s.trial, rhs, 1), z = some_rows(&s.coefficients, n - rank + rhs, 1)
    cdef double least = _terms(&z, rank, order, scales), terms = _terms(&x, n, NULL, scales)
    cdef double difference
    cdef cdouble value
    for j in range(rank):
        value = get_entry(&z, 0, j)
        for i in range(rank, n):
            value -= get_entry(&x, 0, order[i]) * get_entry(&s.coefficients, i - rank, j)
        difference = modulus(value - get_entry(&x, 0, order[j])) / scales[order[j]]
        if not terms or not is_rounding(difference, least + terms):
            set_entry(&x, 0, order[j], value)
    terms = _terms(&x, n, NULL, scales)
    return is_cancellation_harmless(
        terms, least, max(s.subset.miss, fit.request.eps), sqrt(s.residuals[n - rank + rhs]),
        1 / scales[n + rhs])


cdef inline void _shorten(RankFactors* s, Fit* fit, Triangle* t, Goal goal) noexcept nogil:
    """x is the shortest with x G = z, unless that would undo the fit.

    Then G has more of its noise left out, and at last x uses only the chosen rows.
    """
    cdef Py_ssize_t n = s.g.rows, k = fit.x.rows, left = k, turn, rhs
    cdef double noise = coefficient_rounding()
    cdef Equations e = _with_g(s, rows_as_operand(&s.coefficients, n - fit.rank, k))
    cdef Fit part = _part_of(fit, e, goal, s.trial, fit.residuals, minimum_norm=True)
    memset(s.done, 0, k)
    for turn in range(3):
        clear_rows(&s.trial)
        if turn < 2 and fit.rank:
            _express(s, t.scales, noise)
            if k and not _fit_part(fit, &part):
                return
        for rhs in range(k):
            if s.done[rhs]:
                continue
            s.done[rhs] = _keeps_the_fit(s, fit, t.scales, rhs)
            left -= s.done[rhs]
            copy_row(row_of(&fit.x, rhs), row_of(&s.trial, rhs))
        if not left:
            return
        noise = coefficient_noise(s.subset.miss, s.subset.rcond)


cdef inline void _measure_fit(RankFactors* s, Fit* fit, Equations* e) noexcept nogil:
    """Fill the residuals from the gathered rows, whose right-hand sides this overwrites."""
    cdef Py_ssize_t n = s.g.rows, rhs, i, j
    cdef cdouble factor
    cdef double size
    for rhs in range(fit.x.rows):
        for i in range(n):
            factor = shifted(
                get_entry(&fit.x, rhs, s.subset.order[i]),
                exponent_of(s.scales[n + rhs]) - exponent_of(s.scales[i]))
            dense.subtract_row(row_of(&s.rows, n + rhs), row_of(&s.rows, i), factor)
        fit.residuals[rhs] = _rss_of(e, rhs)
        for j in range(s.rows.columns):
            size = modulus(get_entry(&s.rows, n + rhs, j))
            size = size * sqrt(weight_of(e, j)) / s.scales[n + rhs]
            fit.residuals[rhs] += size * size if weight_of(e, j) else 0


cdef inline Fit _fit_by_subset(RankFactors* s, Fit* fit, Equations* e, Goal goal) noexcept nogil:
    """The fit of the other rows and of the right-hand sides by the chosen rows, as gathered."""
    cdef Py_ssize_t rank = s.subset.rank
    cdef Equations gathered = e[0]
    gathered.m = rows_as_operand(&s.rows, 0, rank)
    gathered.rhs = rows_as_operand(&s.rows, rank, s.rows.rows - rank)
    gathered.scales = s.scales if e.scales else NULL
    gathered.rss = NULL
    cdef Fit part = _part_of(fit, gathered, goal, s.coefficients, s.residuals, minimum_norm=False)
    part.x.rows = gathered.rhs.rows
    part.root = s.root
    part.faded = fit.faded
    return part


cdef inline void _fit_split(RankFactors* s, Fit* fit, FitLQ* f) noexcept nogil:
    cdef Triangle* t = &f.tsqr.triangle
    cdef Py_ssize_t n = fit.equations.m.rows, k = fit.x.rows
    choose_rows(&s.subset, f, fit.request.tol, fit.most_rank)
    cdef Py_ssize_t rank = s.subset.rank
    if fit.dependent:
        mark_dependent(&s.subset, f, fit.request.tol, rank, fit.dependent)
    fit.rank = s.coefficients.columns = s.g.columns = s.root.rows = s.root.columns = rank
    # The triangle serves for the equations, unless G or z needs more digits than it has.
    cdef bint uneven = t.pivoted or is_badly_scaled(t.scales, n, BADLY_SCALED)
    cdef bint refined = refines_split(fit.request.goal, s.subset.rcond, s.subset.miss, uneven)
    cdef Goal goal = LAST_BIT if refined else UNREFINED
    cdef Equations e = fit.equations if refined or t.pivoted else equations_of(t)
    _gather_rows(s, &e)
    cdef Fit part = _fit_by_subset(s, fit, &e, EXTRA if refined else UNREFINED)
    memset(s.residuals, 0, (n + k) * sizeof(double))
    clear_rows(&fit.x)
    if rank and not _fit_part(fit, &part):
        return
    # Rounding errors can pass for a row that the others give exactly. Then the part has found a
    # lower rank, and its root has that many rows.
    s.root.rows = part.root.rows
    if fit.minimum_norm:
        _finish_wide(s, fit, t, goal, e.scales == t.scales)
    else:
        _finish_tall(s, fit, t, &e, EXTRA if uneven else goal)


cdef inline void _finish_tall(
    RankFactors* s, Fit* fit, Triangle* t, Equations* e, Goal goal,
) noexcept nogil:
    """x is the minimum-norm solution of x G = z; and so for each row of the covariance's root."""
    cdef Py_ssize_t n = s.g.rows, k = fit.x.rows, rhs
    for rhs in range(k):
        s.residuals[n - fit.rank + rhs] += _rss_of(e, rhs)
    _shorten(s, fit, t, goal)
    _measure_fit(s, fit, e)
    for rhs in range(k):
        if t.rss[rhs] != t.rss[rhs]:
            set_entry(&fit.x, rhs, 0, NAN)
        elif fit.residuals[rhs] != fit.residuals[rhs]:
            fit.residuals[rhs] = INFINITY
    fit.root.rows = s.root.rows
    cdef Equations roots = _with_g(s, rows_as_operand(&s.root, 0, s.root.rows))
    cdef Fit part = _part_of(fit, roots, goal, fit.root, s.residuals, minimum_norm=True)
    if fit.root.data and fit.root.rows and not fit.failure.reason:
        _fit_part(fit, &part)


cdef inline void _finish_wide(
    RankFactors* s, Fit* fit, Triangle* t, Goal goal, bint from_triangle,
) noexcept nogil:
    """z is the least-squares solution of z G^H = b^H, and x the shortest with x M1^H = z."""
    cdef Py_ssize_t n = s.g.rows, rank = fit.rank, rhs
    _express(s, t.scales, coefficient_rounding())
    s.trial.columns = rank
    cdef Equations e = _with_g(s, fit.equations.rhs)
    cdef Fit part = _part_of(fit, e, goal, s.trial, fit.residuals, minimum_norm=False)
    if not rank:
        s.coefficients.columns = n
        for rhs in range(fit.x.rows):
            dense.fetch_matrix(rows_from(fit.equations.rhs, rhs), some_rows(&s.coefficients, 0, 1))
            fit.residuals[rhs] = dense.square_of(&s.coefficients, 0, 0)
            if not dense.is_finite(row_of(&s.coefficients, 0)):
                set_entry(&fit.x, rhs, 0, NAN)
    elif _fit_part(fit, &part):
        if from_triangle:
            _gather_rows(s, &fit.equations)
        e = plain_equations(
            rows_as_operand(&s.rows, 0, rank), rows_as_operand(&s.trial, 0, fit.x.rows))
        part = _part_of(fit, e, goal, fit.x, s.residuals, minimum_norm=True)
        _fit_part(fit, &part)


cdef inline void _fit_rank_deficient(FitLQ* f, Fit* fit) noexcept nogil:
    cdef Arena arena = empty_arena()
    cdef RankFactors split
    fit.routes |= VIA_SUBSET
    while laying_out(&arena):
        _lay_out_split(&split, &arena, fit)
    if has_memory(fit, &arena):
        _fit_split(&split, fit, f)
    release(arena.block)


cdef inline void _find_root(FitLQ* f, Fit* fit) noexcept nogil:
    """For a fit of full rank. Refinement has made up for unpivoted factors only in x."""
    cdef double rcond = fit.rcond
    cdef bint rough = (
        imbalance_of(&f.tsqr.triangle) > BADLY_SCALED and rcond < covariance_rcond_floor())
    if fit.root.data and (f.tsqr.triangle.pivoted or not rough or factor_fit(f, fit, PIVOTED)):
        invert_l(f, &fit.root)
    fit.rcond = rcond


cdef inline bint _fit_full_rank(FitLQ* f, Fit* fit) noexcept nogil:
    """False if it has stalled, and pivoting may help."""
    substitute(f, fit)
    if not refine_fit(f, fit):
        if f.route != PIVOTED:
            return False
        if fit.request.goal == EXTRA:
            fit.failure = failure_of(STALLED, fit.rcond)
    unscale(f, fit, f.tsqr.triangle.scales)
    return True


cdef inline bint _fit_factored(FitLQ* f, Fit* fit) noexcept nogil:
    """False if it has stalled, and pivoting may help."""
    if lacks_rank(fit):
        _fit_rank_deficient(f, fit)
        return True
    if not (fit_series(f, fit) if f.route == SERIES else _fit_full_rank(f, fit)):
        return False
    _find_root(f, fit)
    return True


cdef inline void _measure_sizes(Triangle* t, Fit* fit) noexcept nogil:
    """From unpivoted factors. Those of full rank also bound the smallest singular value."""
    cdef double row = 1 / dense.largest_of(real_row(t.scales, fit.equations.m.rows))
    fit.largest = t.heaviest
    fit.least_value = fit.rcond * row
    fit.rank_floor = min(row, t.lightest)
    if not lacks_rank(fit):
        fit.rank_floor = max(
            fit.rank_floor, harmless_share(fit.equations.m.columns) * fit.least_value)


cdef inline void _factor_and_fit(FitLQ* f, Fit* fit) noexcept nogil:
    if not factor_fit(f, fit, likely_route(fit)):
        return
    cdef FitRoute route = fit_route(fit, imbalance_of(&f.tsqr.triangle))
    _measure_sizes(&f.tsqr.triangle, fit)
    if fit.singular_values:
        find_singular_values(f, fit)
    cdef bint doubtful = may_be_cut(f, fit)
    if fit.full_rank_only and (doubtful or fit.rcond < fit.request.tol):
        fit.failure = failure_of(SINGULAR, fit.rcond)
    if fit.failure.reason:
        return
    if doubtful and (not factor_fit(f, fit, UNPIVOTED) or truncate(f, fit)):
        return
    while factor_fit(f, fit, route) and not _fit_factored(f, fit):
        route = PIVOTED


cdef inline void fit_any(Fit* fit) noexcept nogil:
    """Fill in the results, or set the failure: STALLED if there is an answer all the same."""
    cdef FitLQ f
    open_fit_lq(&f)
    fit.rank = fit.root.rows = fit.equations.m.rows
    fit.rcond = NAN
    fit.failure.reason = NO_FAILURE
    if fit.dependent:
        memset(fit.dependent, False, fit.rank)
    if fit.results.fits:
        memset(fit.results.stored, False, fit.x.rows)
    _factor_and_fit(&f, fit)
    close_fit_lq(&f)
