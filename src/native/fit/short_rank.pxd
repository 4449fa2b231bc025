# A fit whose rank is short.
#
# If the rows of M are not independent, M = G M1, where M1 is a subset of rows that are, and
# G expresses every row in those. Both factors have full rank, so the minimum-norm solution is
# three fits of full rank, its *parts*: one for G, and one with each factor. Unlike a complete
# orthogonal decomposition, that keeps the digits of columns that differ greatly in size.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from fit.full_rank cimport FitLQ, factor_fit, fit_full_rank
from fit.policy cimport UNPIVOTED, coefficient_noise, is_cancellation_harmless, regains_digits
from fit.problem cimport Fit, FitResult, has_answer, new_fit, new_result
from fit.subset cimport Subset, choose_rows, lay_out_subset
from householder._simd cimport dense
from layout.equations cimport (
    Equations, Triangle, equations_of, plain_equations, rows_as_operand, swap_rows, weight_of,
)
from layout.matrix cimport (
    BADLY_SCALED, Matrix, clear_rows, copy_row, row_of, some_rows, stride_for, take_rows,
)
from layout.operand cimport Operand, adjoint_of, get_entry, rows_from, set_entry
from layout.problem cimport NO_FAILURE, OVERFLOW, SINGULAR, VIA_SUBSET, Reason, failure_of
from layout.request cimport EXTRA, LAST_BIT, UNREFINED, Goal, Request
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.scalar cimport cdouble, exponent_of, modulus, shifted
from machine.team cimport took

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


cdef inline Fit _part_of(Fit* whole, Equations e, Goal goal, bint minimum_norm) noexcept nogil:
    """A fit that is taken to have full rank, unless it is exactly singular."""
    cdef Request request = Request(goal, n=e.m.rows, eps=DBL_EPSILON, tol=0)
    cdef Fit part = new_fit(e, whole.kind, request, whole.threads, whole.call)
    part.minimum_norm = minimum_norm
    part.exact = True
    return part


cdef inline bint _fit_part(
    Fit part, Matrix x, double* residuals, Reason if_singular, FitResult* whole,
) noexcept nogil:
    """False if the whole has failed with it. G holds the identity, so only overflow can make it
    seem singular."""
    cdef FitResult out = new_result(some_rows(&x, 0, part.equations.rhs.rows), residuals)
    cdef FitLQ f
    if factor_fit(&f, &part, UNPIVOTED, &out) and not fit_full_rank(&f, &part, &out):
        whole.failure = failure_of(if_singular, whole.rcond)
    elif not has_answer(&part, &out):
        whole.failure = failure_of(OVERFLOW, NAN)
    return not whole.failure.reason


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
    # Both x and the coefficients have some.
    cdef double rounding = 2 * coefficient_noise(miss=0, rcond=1), difference
    cdef cdouble value
    for j in range(rank):
        value = get_entry(&z, 0, j)
        for i in range(rank, n):
            value -= get_entry(&x, 0, order[i]) * get_entry(&s.coefficients, i - rank, j)
        difference = modulus(value - get_entry(&x, 0, order[j])) / scales[order[j]]
        if not terms or not difference <= rounding * (least + terms):
            set_entry(&x, 0, order[j], value)
    terms = _terms(&x, n, NULL, scales)
    return is_cancellation_harmless(
        terms, least, max(s.subset.miss, fit.request.eps), sqrt(s.residuals[n - rank + rhs]),
        1 / scales[n + rhs])


cdef inline void _shorten(
    RankFactors* s, Fit* fit, Triangle* t, Goal goal, FitResult* out,
) noexcept nogil:
    """x is the shortest with x G = z, unless that would undo the fit.

    Then G has more of its noise left out, and at last x uses only the chosen rows.
    """
    cdef Py_ssize_t n = s.g.rows, k = out.x.rows, left = k, turn, rhs
    cdef double noise = coefficient_noise(miss=0, rcond=1)
    cdef Equations e = _with_g(s, rows_as_operand(&s.coefficients, n - out.rank, k))
    cdef Fit part = _part_of(fit, e, goal, minimum_norm=True)
    memset(s.done, 0, k)
    for turn in range(3):
        clear_rows(&s.trial)
        if turn < 2 and out.rank:
            _express(s, t.scales, noise)
            if not _fit_part(part, s.trial, out.residuals, OVERFLOW, out):
                return
        for rhs in range(k):
            if s.done[rhs]:
                continue
            s.done[rhs] = _keeps_the_fit(s, fit, t.scales, rhs)
            left -= s.done[rhs]
            copy_row(row_of(&out.x, rhs), row_of(&s.trial, rhs))
        if not left:
            return
        noise = coefficient_noise(s.subset.miss, s.subset.rcond)


cdef inline void _measure_fit(RankFactors* s, Equations* e, FitResult* out) noexcept nogil:
    """Fill the residuals from the gathered rows, whose right-hand sides this overwrites."""
    cdef Py_ssize_t n = s.g.rows, rhs, i, j
    cdef cdouble factor
    cdef double size
    for rhs in range(out.x.rows):
        for i in range(n):
            factor = shifted(
                get_entry(&out.x, rhs, s.subset.order[i]),
                exponent_of(s.scales[n + rhs]) - exponent_of(s.scales[i]))
            dense.subtract_row(row_of(&s.rows, n + rhs), row_of(&s.rows, i), factor)
        out.residuals[rhs] = _rss_of(e, rhs)
        for j in range(s.rows.columns):
            size = modulus(get_entry(&s.rows, n + rhs, j))
            size = size * sqrt(weight_of(e, j)) / s.scales[n + rhs]
            out.residuals[rhs] += size * size if weight_of(e, j) else 0


cdef inline void _finish_tall(
    RankFactors* s, Fit* fit, Triangle* t, Equations* e, Goal goal, FitResult* out,
) noexcept nogil:
    """x is the minimum-norm solution of x G = z."""
    cdef Py_ssize_t rhs
    for rhs in range(out.x.rows):
        s.residuals[s.g.rows - out.rank + rhs] += _rss_of(e, rhs)
    _shorten(s, fit, t, goal, out)
    _measure_fit(s, e, out)
    for rhs in range(out.x.rows):
        if t.rss[rhs] != t.rss[rhs]:
            set_entry(&out.x, rhs, 0, NAN)
        elif out.residuals[rhs] != out.residuals[rhs]:
            out.residuals[rhs] = INFINITY


cdef inline void _finish_wide(
    RankFactors* s, Fit* fit, Triangle* t, Goal goal, FitResult* out,
) noexcept nogil:
    """z is the least-squares solution of z G^H = b^H, and x the shortest with x M1^H = z."""
    cdef Py_ssize_t rank = out.rank, rhs
    _express(s, t.scales, coefficient_noise(miss=0, rcond=1))
    s.trial.columns = rank
    cdef Equations e = _with_g(s, fit.equations.rhs)
    cdef Fit part = _part_of(fit, e, goal, minimum_norm=False)
    if not rank:
        s.coefficients.columns = s.g.rows
        for rhs in range(out.x.rows):
            dense.fetch_matrix(rows_from(fit.equations.rhs, rhs), some_rows(&s.coefficients, 0, 1))
            out.residuals[rhs] = dense.square_of(&s.coefficients, 0, 0)
            if not dense.is_finite(row_of(&s.coefficients, 0)):
                set_entry(&out.x, rhs, 0, NAN)
    elif _fit_part(part, s.trial, out.residuals, OVERFLOW, out):
        _gather_rows(s, &fit.equations)
        e = plain_equations(
            rows_as_operand(&s.rows, 0, rank), rows_as_operand(&s.trial, 0, out.x.rows))
        e.weights = fit.equations.weights
        _fit_part(_part_of(fit, e, goal, minimum_norm=True), out.x, s.residuals, SINGULAR, out)


cdef inline void _fit_split(RankFactors* s, Fit* fit, Triangle* t, FitResult* out) noexcept nogil:
    """First the other rows and the right-hand sides are fitted by the chosen rows."""
    cdef Py_ssize_t n = s.g.rows, rank = s.subset.rank
    cdef double least, most
    dense.span_of(t.scales, n, &least, &most)
    out.rank = s.coefficients.columns = s.g.columns = rank
    # The triangle serves for the equations, unless G or z needs more digits than it has.
    cdef bint uneven = t.pivoted or most >= BADLY_SCALED * least
    cdef bint refined = regains_digits(fit.request.goal, s.subset.rcond, uneven, s.subset.miss)
    cdef Goal goal = LAST_BIT if refined else UNREFINED
    cdef Equations e = fit.equations if refined or t.pivoted else equations_of(t), gathered = e
    _gather_rows(s, &e)
    gathered.m = rows_as_operand(&s.rows, 0, rank)
    gathered.rhs = rows_as_operand(&s.rows, rank, s.rows.rows - rank)
    gathered.scales = s.scales if e.scales else NULL
    gathered.rss = NULL
    cdef Fit part = _part_of(fit, gathered, EXTRA if refined else UNREFINED, minimum_norm=False)
    part.faded = fit.faded
    memset(s.residuals, 0, (n + out.x.rows) * sizeof(double))
    clear_rows(&out.x)
    if rank and not _fit_part(part, s.coefficients, s.residuals, SINGULAR, out):
        return
    if fit.minimum_norm:
        _finish_wide(s, fit, t, goal, out)
    else:
        _finish_tall(s, fit, t, &e, EXTRA if uneven else goal, out)


cdef inline void fit_short_rank(FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    cdef Py_ssize_t n = fit.equations.m.rows, k = out.x.rows
    cdef Py_ssize_t length = max(fit.equations.m.columns, n)
    cdef Arena arena
    cdef RankFactors s
    took(fit.call, VIA_SUBSET)
    while laying_out(&arena, fit.call):
        lay_out_subset(&s.subset, &arena, n, fit.kind)
        s.rows = take_rows(&arena, n + k * (not fit.minimum_norm), length, fit.kind)
        s.scales = take_reals(&arena, n + k)
        s.coefficients = take_rows(&arena, n + k, n, fit.kind)
        s.residuals = take_reals(&arena, n + k)
        s.g = take_rows(&arena, n, n, fit.kind)
        s.trial = take_rows(&arena, k, n, fit.kind)
        s.done = take(&arena, k)
    if arena.block:
        choose_rows(&s.subset, f, fit.request.tol, fit.most_rank)
        out.kept_rcond = s.subset.rcond
        out.least_value = s.subset.rcond * f.least_norm
        _fit_split(&s, fit, &f.tsqr.triangle, out)
    # Rounding errors can pass for a row that the others give exactly. It is then the last pivot.
    while out.failure.reason == SINGULAR:
        out.failure.reason = NO_FAILURE
        s.subset.rank -= 1
        _fit_split(&s, fit, &f.tsqr.triangle, out)
