# The decisions of least squares. When to stop refining is decided in square/policy.pxd.
#
# The *imbalance* of a fit is its largest equation over its smallest that is not zero.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fmin, sqrt

from fit.problem cimport Fit
from layout.fit_problem cimport SURE_COVARIANCE_RCOND
from layout.matrix cimport BADLY_SCALED
from layout.request cimport (
    BACKWARD, EXTRA, LAST_BIT, SMALL, UNREFINED, Goal, Progress, Request, default_goal,
)
from machine.tuning cimport MANY_RHS, SERIES_COLUMNS, SERIES_ENTRIES, SERIES_RHS, SERIES_ROWS

# How a fit is factored. One that stalls on either of the first two routes goes on to the last.
cdef enum FitRoute:
    # The matrix alone, for its pseudoinverse: see series.pxd.
    SERIES
    UNPIVOTED
    PIVOTED

cdef extern from *:
    # A minimum-norm solution has an entry for each equation, and that of a heavy one is tiny. Over
    # this imbalance, refinement no longer finds it without pivoting.
    const double MINIMUM_NORM_IMBALANCE "1e10"
    # A pivot is squared in the gradient of least squares. Under this, underflow hides the last bit.
    const double FAINT_PIVOT "1e-150"
    # Nothing so large is taken for rounding noise: an intercept beside nanoseconds is real.
    const double SUSPECT_SIZE "1e-8"
    # A row that has faded to this share of the largest is cleared, before its squares underflow.
    const double FADED_SHARE "1e-120"


cdef inline double numpy_cutoff(double m, double n) noexcept nogil:
    """NumPy's default. Up to it, `rcond` asks only that rounding errors add no rank."""
    return max(m, n) * DBL_EPSILON


cdef inline double default_fit_tol(double m, double n, double eps) noexcept nogil:
    """The work is in double precision, so single-precision data add only their own rounding."""
    return max(numpy_cutoff(m, n), n * eps)


cdef inline double suspect_limit(double largest, double m, double n) noexcept nogil:
    """A row or column is suspect under this norm, if none has a norm over `largest`.

    NumPy cuts at a share of the largest singular value, which is larger; hence the margin.
    """
    return min(4 * numpy_cutoff(m, n) * largest, SUSPECT_SIZE)


cdef inline double noise_ceiling(double largest, double weight, double m, double n) noexcept nogil:
    """A singular value over this, even if its estimate is 16 times too high, is above NumPy's
    cut-off or above all suspects together. No weighted entry or weight is over the first two.
    """
    cdef double cut = numpy_cutoff(m, n) * sqrt(2 * min(m, n)) * largest
    return 16 * sqrt(max(m, n)) * min(cut, SUSPECT_SIZE * sqrt(weight))


cdef inline bint gives_rank(double leverage, double most) noexcept nogil:
    """Whether it rounds to one dimension or more. Small entries that seem to give more than the
    `most` that there are, as in high powers, hold the matrix near to singular, and not away."""
    return not (leverage < 0.5 or leverage > most + 0.5)


cdef inline double noisy_tol(double tol, double n) noexcept nogil:
    """Scaling up a small row brings up its rounding errors too. Those can lift the rcond of a
    singular matrix some way over the default `tol`, but seldom to this.
    """
    return max(tol, 32 * min(tol, n * DBL_EPSILON))


cdef inline Goal pinv_goal(double m, double n) noexcept nogil:
    """The last bit of every entry takes four times as long, so only small matrices get it."""
    cdef Goal goal = default_goal(<Py_ssize_t>min(m, n), inverse=True)
    cdef bint large = max(m, n) >= MANY_RHS and m * n * min(m, n) > SMALL * SMALL * SMALL
    return BACKWARD if goal == LAST_BIT and large else goal


cdef inline double tolerated_imbalance(Request* request, bint minimum_norm) noexcept nogil:
    """Without pivoting, heavy equations swamp light ones, unless refinement makes up for it."""
    if request.goal < BACKWARD:
        return BADLY_SCALED
    return MINIMUM_NORM_IMBALANCE if minimum_norm else INFINITY


cdef inline bint lacks_rank(Fit* fit, double rcond) noexcept nogil:
    return rcond < fit.request.tol or rcond == 0 or fit.most_rank < fit.equations.m.rows


cdef inline double least_pivot(double best_elsewhere) noexcept nogil:
    """Threshold pivoting: a block of rows may go on with a pivot somewhat under the best."""
    return best_elsewhere / 8


cdef inline bint suits_seminormal(double rcond) noexcept nogil:
    """The seminormal equations gain a factor of only about eps / rcond in a round."""
    return rcond >= 1e-13


cdef inline bint regains_digits(Goal goal, double rcond, bint uneven, double miss) noexcept nogil:
    """Whether to refine for digits that may have been lost.

    A row that misses a subset by `miss` is taken for a combination of it, which moves x by
    miss / rcond. Where the singular values fall past the tolerance with no gap, that leaves no
    digits worth refining.
    """
    if goal == EXTRA:
        return True
    return goal >= BACKWARD and (rcond < 1e-3 or uneven) and miss <= 1e-3 * rcond


cdef inline bint has_very_many_sides(Fit* fit) noexcept nogil:
    """So many that it costs next to nothing to factor the matrix once more."""
    return fit.equations.rhs.rows >= SERIES_RHS * (fit.equations.m.rows + 4)


cdef inline bint suits_series(Fit* fit, double rcond, double imbalance) noexcept nogil:
    """The product with the pseudoinverse is off by m eps^2 / rcond of the largest term.

    Heavy equations may make the other terms far smaller, and then its own error shows as well.
    """
    cdef Py_ssize_t n = fit.equations.m.rows, m = fit.equations.m.columns
    cdef bint uneven = imbalance > BADLY_SCALED
    if lacks_rank(fit, rcond) or rcond < 64 * DBL_EPSILON * m or imbalance > MINIMUM_NORM_IMBALANCE:
        return False
    if uneven and rcond < 2 * sqrt(DBL_EPSILON * imbalance / BADLY_SCALED):
        return False
    # It beats refining a few times n right-hand sides; and on a small matrix, even plain solves.
    if regains_digits(fit.request.goal, rcond, uneven, miss=0):
        return fit.equations.rhs.rows >= MANY_RHS + 3 * n
    return has_very_many_sides(fit) and (
        m * n <= SERIES_ENTRIES or (n <= SERIES_COLUMNS and m <= SERIES_ROWS))


cdef inline FitRoute fit_route(Fit* fit, double rcond, double imbalance) noexcept nogil:
    # Beside heavy equations, the rank that light ones give is seen only with pivoting.
    if lacks_rank(fit, rcond):
        return PIVOTED if imbalance > BADLY_SCALED else UNPIVOTED
    if imbalance > tolerated_imbalance(&fit.request, fit.minimum_norm):
        return PIVOTED
    return UNPIVOTED if fit.request.goal < BACKWARD or suits_seminormal(rcond) else PIVOTED


cdef inline double batched_rcond_floor(Request* request) noexcept nogil:
    """From here up, the rank is sure to be full and the seminormal equations converge."""
    return max(8 * request.tol, 1e-11)


cdef inline double series_sure_share(double rcond) noexcept nogil:
    """An entry over this share of the largest has an error far under its own last bit.

    That of the refined pseudoinverse is at most (eps / rcond)^2.
    """
    return 1024 * DBL_EPSILON / (rcond * rcond)


cdef inline Goal covariance_goal(Fit* fit, double rcond, double imbalance) noexcept nogil:
    """Unless it has its digits, it is refined where `pinv` would be; and at any size, where heavy
    equations may have made some variances tiny, or where rounding may have left it no digits."""
    cdef Goal goal = pinv_goal(fit.equations.m.rows, fit.equations.m.columns)
    if goal == LAST_BIT and rcond < SURE_COVARIANCE_RCOND:
        return goal
    cdef bint refined = goal == BACKWARD or imbalance > BADLY_SCALED or not suits_seminormal(rcond)
    goal = BACKWARD if refined else UNREFINED
    return goal if regains_digits(goal, rcond, uneven=False, miss=0) else UNREFINED


cdef inline double exact_rss(double equations) noexcept nogil:
    """Under this, over the square of its largest entry, a scaled fit may have no residual."""
    return 1e-24 * equations


cdef inline bint is_nearly_real(double imaginary_size, double x_size, bint pivoted) noexcept nogil:
    """As in a complex step. The phases of reflectors cost such small parts some digits, or all.

    Pivoting may have cleared them as noise.
    """
    return (imaginary_size > 0 or pivoted) and imaginary_size < 1e-8 * x_size


cdef inline bint refines_fit(
    Fit* fit, double rcond, double imbalance, bint nearly_exact, bint nearly_real,
) noexcept nogil:
    """For one right-hand side of a fit of full rank."""
    cdef Goal goal = fit.request.goal
    if goal == LAST_BIT and (fit.equations.rhs.rows < MANY_RHS or nearly_exact):
        return True
    if nearly_real:
        return goal != UNREFINED
    return regains_digits(goal, rcond, imbalance > BADLY_SCALED, miss=0)


cdef inline double seminormal_rcond(double rcond, double size, double image) noexcept nogil:
    """What stands for rcond in the error of a correction d of this size, with |d L| = image."""
    return rcond * fmin(rcond * size / image, 1.0)


cdef inline bint is_diverging(
    Progress* x, double correction, double x_size, bint augmented,
) noexcept nogil:
    """The seminormal equations may converge in spite of one correction that has grown a little.

    Those of the augmented system never fall under the rounding of x. One of that size is taken
    all the same, since it brings back the small entries that the last has dropped as noise.
    """
    if augmented:
        return correction >= x.last_correction and correction > DBL_EPSILON * x_size
    return correction >= 4 * x.last_correction


cdef inline double coefficient_noise(double miss, double rcond) noexcept nogil:
    """The relative error in expressing a row in rows of this rcond, which it misses by so much."""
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
