# The decisions of least squares. When to stop refining is decided in driver/policy.pxd.
#
# The *imbalance* of a fit is its largest equation over its smallest that is not zero.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fmin, sqrt

from data.matrix cimport BADLY_SCALED
from data.request cimport BACKWARD, EXTRA, LAST_BIT, SMALL, Goal, Request, Targets, default_goal
from driver.policy cimport Condition, targets_for
from machine.tuning cimport MANY_RHS

cdef enum FitRoute:
    FULL_RANK
    # Factor again, with complete pivoting.
    PIVOT
    RANK_DEFICIENT


cdef inline double default_fit_tol(double m, double n, double eps) noexcept nogil:
    """The work is in double precision, so single-precision data add only their own rounding."""
    return max(max(m, n) * DBL_EPSILON, n * eps)


cdef inline bint truncates(double rcond, double m, double n) noexcept nogil:
    """Up to NumPy's default, `rcond` asks only that rounding errors add no rank."""
    return rcond > max(m, n) * DBL_EPSILON


cdef inline Goal pinv_goal(double m, double n) noexcept nogil:
    """The last bit of every entry takes four times as long, so only small matrices get it."""
    cdef Goal goal = default_goal(<Py_ssize_t>min(m, n), inverse=True)
    cdef bint large = max(m, n) >= MANY_RHS and m * n * min(m, n) > SMALL * SMALL * SMALL
    return BACKWARD if goal == LAST_BIT and large else goal


cdef inline double tolerated_imbalance(Request* request, bint minimum_norm) noexcept nogil:
    """Without pivoting, heavy equations swamp light ones, unless refinement makes up for it."""
    if request.goal < BACKWARD:
        return BADLY_SCALED
    # A minimum-norm solution has an entry for each equation, and that of a heavy one is tiny.
    return 1e10 if minimum_norm else INFINITY


cdef inline FitRoute fit_route(
    Request* request, double rcond, double imbalance, bint minimum_norm, bint pivoted,
) noexcept nogil:
    cdef bint deficient = rcond < request.tol or rcond == 0
    cdef double limit = BADLY_SCALED if deficient else tolerated_imbalance(request, minimum_norm)
    if not pivoted and imbalance > limit:
        return PIVOT
    if deficient:
        return RANK_DEFICIENT
    # The seminormal equations gain a factor of only about eps / rcond in a round.
    return PIVOT if request.goal >= BACKWARD and not pivoted and rcond < 1e-13 else FULL_RANK


cdef inline double batched_rcond_floor(Request* request) noexcept nogil:
    """From here up, `fit_route` is sure to find full rank and the seminormal equations converge."""
    return max(8 * request.tol, 1e-11)


cdef inline double series_rcond_floor(Request* request) noexcept nogil:
    """A refined pseudoinverse leaves an error of (eps / rcond)^2, which must be under eps / 4."""
    return max(request.tol, 2 * sqrt(DBL_EPSILON))


cdef inline double covariance_rcond_floor() noexcept nogil:
    """Under this, a covariance gets a pivoted factorization if the equations are badly scaled."""
    return 1e-6


cdef inline bint is_nearly_exact(double rss, double equations, double x_size) noexcept nogil:
    """Whether a scaled fit may have no residual at all."""
    return rss <= 1e-24 * equations * max(x_size * x_size, 1.0)


cdef inline bint refines_fit(
    Request* request, double rcond, double imbalance, Py_ssize_t nrhs, bint nearly_exact,
) noexcept nogil:
    if request.goal == EXTRA or (request.goal == LAST_BIT and (nrhs < MANY_RHS or nearly_exact)):
        return True
    return request.goal >= BACKWARD and (rcond < 1e-3 or imbalance > BADLY_SCALED)


cdef inline double seminormal_rcond(double rcond, double size, double image) noexcept nogil:
    """What stands for rcond in the error of a correction d of this size, with |d L| = image."""
    return rcond * fmin(rcond * size / image, 1.0)


cdef inline Targets fit_targets(Py_ssize_t n, double eps, double rcond) noexcept nogil:
    """A fit that is refined at all is refined to the last bit, on equations with rcond squared."""
    cdef Request request = Request(EXTRA, n, eps, tol=0)
    return targets_for(&request, Condition(
        rcond * rcond, single=False, scaled_by_solution=False, fills_zeros=True))


cdef inline bint is_diverging(
    double correction, double last, double x_size, bint augmented,
) noexcept nogil:
    """The seminormal equations may converge in spite of one correction that has grown a little.

    Those of the augmented system never fall under the rounding of x. One of that size is taken
    all the same, since it brings back the small entries that the last has dropped as noise.
    """
    if augmented:
        return correction >= last and correction > DBL_EPSILON * x_size
    return correction >= 4 * last


cdef inline double coefficient_noise(double miss, double rcond) noexcept nogil:
    """The relative error in expressing a row, which misses them by so much, in other rows."""
    return 16 * max(miss, DBL_EPSILON) / rcond


cdef inline bint is_cancellation_harmless(
    double terms, double basic_terms, double error, double residual, double b_size,
) noexcept nogil:
    """Whether a minimum-norm solution fits as well as the basic one.

    The terms of A x add up to `terms` in magnitude, and each has a relative `error`.
    """
    return terms <= 64 * basic_terms or error * terms <= 1e-6 * residual + 1e-11 * b_size


cdef inline double forgetting_tol(double residual, double x_size) noexcept nogil:
    """The rcond under which rounding errors would take over a direction that has faded.

    They move a scaled x by eps / rcond, relative, plus eps |r| / rcond^2 (Wedin). The first
    may reach 2e-4 and the second 1e-6 of x.
    """
    cdef double share = residual / max(x_size, residual) if residual else 0
    return max(1e-12, sqrt(1e6 * DBL_EPSILON * share))
