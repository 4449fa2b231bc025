# One fit of any shape and rank. Unpivoted factors come first, and their rcond shows the way.

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.string cimport memcpy

from fit.full_rank cimport FitLQ, factor_fit, fit_full_rank
from fit.policy cimport UNPIVOTED
from fit.problem cimport Fit, FitResult, has_answer, new_result, weigh_rows
from fit.short_rank cimport fit_short_rank
from fit.truncation cimport may_be_cut, truncate
from layout.equations cimport rows_as_operand
from layout.matrix cimport Matrix, fill_padded, take_rows
from layout.operand cimport set_identity
from layout.problem cimport NO_FAILURE
from layout.request cimport Goal
from machine.arena cimport Arena, laying_out, take_reals


cdef inline void fit_factored(FitLQ* f, Fit* fit, bint doubtful, FitResult* out) noexcept nogil:
    """From the first factors. `doubtful` is what `may_be_cut` says of them."""
    if doubtful and (not factor_fit(f, fit, UNPIVOTED, out) or truncate(f, fit, out)):
        return
    if not fit_full_rank(f, fit, out):
        fit_short_rank(f, fit, out)


cdef inline void fit_any(Fit* fit, FitResult* out) noexcept nogil:
    """Fill in the result, or its failure: STALLED if there is an answer all the same."""
    cdef FitLQ f
    out.failure.reason = NO_FAILURE
    if factor_fit(&f, fit, UNPIVOTED, out):
        fit_factored(&f, fit, may_be_cut(&f, fit, out.rcond), out)


cdef inline bint find_pseudoinverse(
    Fit fit, Py_ssize_t rank, Goal goal, Arena* arena, FitResult* out,
) noexcept nogil:
    """Make out.x the adjoint of the pseudoinverse of the weighted M, whose rank is known; or for
    a triangle, the pseudoinverse itself. It lies in the arena. False if it lacks that rank."""
    cdef Py_ssize_t n = fit.equations.m.rows, count = fit.equations.m.columns
    cdef Matrix weighted, identity
    cdef double* scales = NULL
    while laying_out(arena, fit.call):
        weighted = take_rows(arena, n * fit.minimum_norm, count, fit.kind)
        identity = take_rows(arena, n, n, fit.kind)
        scales = take_reals(arena, 2 * n)
        out[0] = new_result(take_rows(arena, n, count, fit.kind), take_reals(arena, n))
    if not arena.block:
        return False
    set_identity(&identity)
    weigh_rows(&fit, weighted)
    fit.equations.rhs = rows_as_operand(&identity, 0, n)
    fit.minimum_norm = not fit.equations.scales
    if fit.equations.scales:
        fill_padded(scales, 2 * n, 1)
        fit.equations.scales = <double*>memcpy(scales, fit.equations.scales, n * sizeof(double))
        fit.equations.rss = NULL
    fit.request.goal = goal
    fit.request.eps = DBL_EPSILON
    fit.most_rank = rank
    fit_any(&fit, out)
    # What found the rank may have had better scales to judge it by, or other rounding errors.
    if has_answer(&fit, out) and out.rank < rank:
        fit.request.tol = 0
        fit.cutoff = min(fit.cutoff, DBL_MIN)
        fit.exact = True
        fit_any(&fit, out)
    return has_answer(&fit, out) and out.rank == rank
