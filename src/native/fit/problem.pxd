# One fit, as the modules of this folder pass it on. M is whichever of A^H and A is no taller than
# it is wide, so that its LQ factorization has a square L.

from libc.string cimport memset

from layout.equations cimport Equations
from layout.fit_problem cimport FitDestination
from layout.matrix cimport Matrix
from layout.problem cimport NO_FAILURE, STALLED, Failure, out_of_memory
from layout.request cimport Request
from machine.arena cimport Arena
from machine.team cimport Call

ctypedef struct Fit:
    Equations equations
    # Whether to find the shortest x with x M^H = b^H, or else the x that brings x M closest to b^H.
    bint minimum_norm
    Request request
    # Singular values up to this share of the largest are cut off; and so is any rank over this.
    double cutoff
    Py_ssize_t most_rank
    # Whether to fail as SINGULAR instead; and whether small equations are more than noise.
    bint full_rank_only, exact
    # Whether some may have faded far under their levels, so that only pivoting keeps their digits.
    bint faded
    int threads
    Call* call
    # For each right-hand side the row x^H, not finite if it has failed; and its squared residual.
    Matrix x
    double* residuals
    Py_ssize_t rank
    double rcond
    # With the weights: the largest entry; about the smallest singular value; and a norm under which
    # no row or column adds to the rank.
    double largest, least_value, rank_floor
    Failure failure
    int routes
    # The rest is found only if it has memory. First, the caller's arrays, which a series fills.
    FitDestination results
    # What refinement adds to x in double-double precision.
    Matrix x_low
    double* singular_values
    # Up to n rows R with R^H R = (M W M^H)^+; and whether each row of M depends on those before it.
    Matrix root
    char* dependent


cdef inline Fit new_fit(
    Equations e, Request request, Matrix x, double* residuals, int threads, Call* call,
) noexcept nogil:
    """For least squares, with no option."""
    cdef Fit fit
    memset(&fit, 0, sizeof(fit))
    fit.equations = e
    fit.request = request
    fit.most_rank = e.m.rows
    fit.threads = threads
    fit.call = call
    fit.x = x
    fit.residuals = residuals
    return fit


cdef inline bint has_answer(Fit* fit) noexcept nogil:
    return fit.failure.reason == NO_FAILURE or fit.failure.reason == STALLED


cdef inline bint is_stored(Fit* fit, Py_ssize_t rhs) noexcept nogil:
    """Whether this answer is in the caller's arrays already, and so not in x."""
    return fit.results.fits != NULL and fit.results.stored[rhs]


cdef inline bint has_memory(Fit* fit, Arena* arena) noexcept nogil:
    """For an arena that has been laid out. If not, the fit fails."""
    if not arena.block:
        fit.failure = out_of_memory(arena.used)
    return arena.block != NULL
