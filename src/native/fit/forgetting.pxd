# Exponential forgetting: each new equation multiplies the weights of those before it by `forget`.
#
# A direction that no new equation excites fades without end, beside rounding errors that do not.
# So it is dropped from the rank before they take it over, at a moment that does not depend on how
# the equations were cut into blocks. Equations that are all zero drop nothing.

from libc.math cimport INFINITY, pow, sqrt
from libc.string cimport memcpy

from fit.policy cimport FADED_SHARE, forgetting_tol
from fit.problem cimport Fit, FitResult
from fit.solve cimport fit_any
from fit.tsqr cimport TSQR, add_equations, open_tsqr
from householder._simd cimport dense
from layout.equations cimport (
    IF_STALE, IF_UNEVEN, Equations, Triangle, settle, some_equations, weight_of,
)
from layout.matrix cimport BADLY_SCALED, clear_row, real_row, start_of_row
from layout.operand cimport get_entry, operand_entry
from machine.scalar cimport modulus
from machine.team cimport Call


cdef inline void _fade(Triangle* t, double weight_root, double least_root) noexcept nogil:
    """Multiply the weights by the square of the first; those of the triangle by no less than
    the square of the second."""
    cdef double root = max(weight_root, least_root)
    cdef Py_ssize_t i
    for i in range(t.lq.factors.rows + t.rhs.rows):
        dense.scale_row(start_of_row(&t.lq.factors, i, t.head), root)
    dense.scale_row(real_row(t.levels, t.head), root)
    for i in range(t.rhs.rows):
        t.rss[i] *= weight_root * weight_root


cdef inline Py_ssize_t _look_back(Equations* e, double* lightest) noexcept nogil:
    """Count the equations up to the last that is not zero, and lower `lightest` to the size of
    any of the last n + 1 such."""
    cdef Py_ssize_t count = 0, seen = 0, i = e.m.columns, j
    cdef double size, entry
    while i and seen <= e.m.rows:
        i -= 1
        size = 0
        if weight_of(e, i):
            for j in range(e.m.rows):
                entry = modulus(operand_entry(&e.m, j, i))
                size = size if entry <= size else entry
        if size != 0:
            count = max(count, i + 1)
            seen += 1
            size = e.levels[i] if e.levels else size * sqrt(weight_of(e, i))
            lightest[0] = min(lightest[0], size)
    return count


cdef inline void _drop_faded_unknowns(Triangle* t) noexcept nogil:
    cdef Py_ssize_t n = t.lq.factors.rows, i
    for i in range(n):
        t.roots[i] = dense.largest_of(start_of_row(&t.lq.factors, i, n)) / t.scales[i]
    cdef double floor = FADED_SHARE * dense.largest_of(real_row(t.roots, n))
    for i in range(n):
        if t.roots[i] < floor < INFINITY:
            clear_row(start_of_row(&t.lq.factors, i, n))


cdef inline void _add_fading(TSQR* c, Equations* e, double forget, double age) noexcept nogil:
    cdef Triangle* t = &c.triangle
    cdef Py_ssize_t n = t.lq.factors.rows, count = e.m.columns, live, j
    cdef double lightest, heaviest, idle
    dense.span_of(t.levels, n, &lightest, &heaviest)
    live = _look_back(e, &lightest)
    live = count if live and e.scales else live
    idle = count - live if live else age
    cdef Equations part = some_equations(e, 0, live)
    _fade(t, pow(forget, (age - idle) / 2), 0)
    add_equations(c, &part, IF_STALE)
    settle(t)
    _drop_faded_unknowns(t)
    # An equation that is light only because it has faded is not to be scaled up for the rank.
    for j in range(n):
        t.levels[j] = max(t.levels[j], lightest) if t.levels[j] else 0
    if idle:
        part = some_equations(e, live, count)
        _fade(t, pow(forget, idle / 2), min(1e-250 / dense.largest_of(real_row(t.levels, n)), 1.0))
        add_equations(c, &part, IF_STALE)


cdef inline void extend_triangle(
    TSQR* c, Equations* stored, Equations* e, double forget, double age, int threads, Call* call,
) noexcept nogil:
    """Open c with a stored triangle, and add equations that stand for `age` rows."""
    cdef Triangle* t = &c.triangle
    cdef Py_ssize_t n = e.m.rows, nrhs = e.rhs.rows
    if not open_tsqr(c, e, stored.m.kind, False, nrhs, threads, call):
        return
    dense.fetch_matrix(stored.m, t.lq.factors)
    dense.fetch_matrix(stored.rhs, t.rhs)
    memcpy(t.scales, stored.scales, (n + nrhs) * sizeof(double))
    memcpy(t.levels, stored.levels, n * sizeof(double))
    memcpy(t.rss, stored.rss, nrhs * sizeof(double))
    if forget < 1:
        _add_fading(c, e, forget, age)
    else:
        add_equations(c, e, IF_UNEVEN)
    settle(t)


cdef inline double _needed_tol(Fit* fit, FitResult* out) noexcept nogil:
    cdef double lightest, heaviest, size, tol = 0
    cdef Py_ssize_t n = fit.equations.m.rows, rhs, j
    dense.span_of(fit.equations.levels, n, &lightest, &heaviest)
    for rhs in range(out.x.rows):
        size = 0
        for j in range(n):
            size = max(size, modulus(get_entry(&out.x, rhs, j)) / fit.equations.scales[j])
        # The rank is judged with heavy equations scaled down, and x must be measured likewise.
        size *= lightest / heaviest if heaviest > BADLY_SCALED * lightest else 1
        tol = max(tol, forgetting_tol(sqrt(out.residuals[rhs]), size))
    return tol


cdef inline double fit_faded(Fit fit, FitResult* out) noexcept nogil:
    """Fit a triangle, with a tolerance that is raised until it suits the answer. Returns that."""
    cdef Py_ssize_t rank_before = -1
    cdef double tol
    while True:
        fit_any(&fit, out)
        if out.failure.reason or fit.call.interrupted or out.rank == rank_before:
            return fit.request.tol
        tol = _needed_tol(&fit, out)
        rank_before = out.rank
        if tol <= max(fit.request.tol, out.rcond):
            return fit.request.tol
        fit.request.tol = tol
