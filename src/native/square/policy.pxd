# The numerical rules for square systems. Each is a pure function. docs/method.md has the outline.

from libc.float cimport DBL_EPSILON, DBL_MIN, FLT_EPSILON
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, sqrt

from layout.matrix cimport BADLY_SCALED, Ordering
from layout.request cimport (
    BACKWARD, DETERMINANT, EXACT, EXTRA, INVERSE, LAST_BIT, LIFT_BITS, MENDED_INVERSE,
    NOISELESS_INVERSE, ROUNDING_LEVEL, SMALL, UNREFINED, Goal, Progress, Request, Targets,
    Uncertainty, rounding_for, rounding_of, sure_rounding_of,
)
from machine.scalar cimport exponent_of

cdef enum:
    # The default `tol`, in eps. Rounding leaves a singular matrix with an rcond of up to 2 eps.
    DEFAULT_TOL = 8
    # If L outgrows its diagonal by this factor, averaging may spoil the residual of an inverse.
    MAX_GROWTH = 64
    # The most corrections in one attempt: enough to halve an error down to the last bit, or to
    # cross the whole range 16 digits at a time. Factors in single precision get far fewer.
    MAX_CORRECTIONS = 60
    MAX_SINGLE_CORRECTIONS = 12
    # So many corrections are spent on any entry of an inverse, however small.
    RATION = 4
    # Under this rcond, in eps, only "extra" insists on the exact answer.
    NEAR_TOL = 64
    # So many more factorizations may then be tried.
    MAX_RESCALINGS = 4
    # A column has its leading digits if it is off by under one part in this many.
    LEADING_DIGITS = 1000

# What is known of the factorization in use.
ctypedef struct FactorCondition:
    double rcond
    # Whether it is in single precision, so that one in double precision could follow.
    bint single
    # Whether the matrix has zeros that rounding errors can fill. Known only for an inverse.
    bint fills_zeros


cdef inline double rcond_floor(Request* request, bint single) noexcept nogil:
    """From this rcond up, there is no need to look for a better factorization."""
    if single:
        return max(16 * FLT_EPSILON, 2 * request.tol)
    return max(DEFAULT_TOL * request.eps, request.tol)


cdef inline bint passes(Request* request, double rcond, bint singular) noexcept nogil:
    """The verdict. `singular` is for a zero on the diagonal of L, which no `tol` excuses."""
    return rcond >= request.tol and not singular


cdef inline bint has_vanished(double column_size) noexcept nogil:
    """Whether scaling the rows first has pushed a column to the edge of underflow."""
    return column_size < 1e-270


cdef inline double least_weight(double smallest_unknown) noexcept nogil:
    """In a scaling by a solution, as a share of the largest unknown.

    A zero counts as the smallest, and as less than eps^2. No weight may take an entry out of range.
    """
    return min(max(smallest_unknown, 1e-200), 1e-36)


cdef inline bint may_diverge(double rcond) noexcept nogil:
    """Whether the factors may have no correct digit, so that a correction can do harm."""
    return rcond < DEFAULT_TOL * DBL_EPSILON


cdef inline int lift_for(double largest_scale) noexcept nogil:
    """The bits to lift a solution by, so that what is then subnormal is zero to the caller.

    The unknowns are the solution times their scales.
    """
    return LIFT_BITS + max(exponent_of(largest_scale), 0)


cdef inline double largest_rhs(Py_ssize_t n, double rcond) noexcept nogil:
    """Up to this size, a scaled right-hand side cannot overflow on its way to a solution."""
    return max(1e305 / n * rcond * rcond, 2.0)


cdef inline double least_error(Py_ssize_t n) noexcept nogil:
    """The backward error that the rounding of an extended residual can hardly account for."""
    return max(8.0, 2 * sqrt(<double>n)) * DBL_EPSILON * DBL_EPSILON


cdef inline Targets with_factors(Targets t, FactorCondition factors) noexcept nogil:
    t.diverging = may_diverge(factors.rcond)
    t.single = factors.single
    # A single-precision result must match one that was computed in double precision.
    if factors.single and t.eps > DBL_EPSILON and t.goal == BACKWARD:
        t.error = t.eps / 4
        t.change = t.eps / 16
    return t


cdef inline Targets targets_for(Request request) noexcept nogil:
    """For sound factors in double precision."""
    cdef double eps = request.eps
    # Half of the 4 eps promised is left for the rounding of the residual.
    cdef Targets t = Targets(
        min(request.goal, EXACT), eps, error=2 * DBL_EPSILON, change=INFINITY, single=False,
        diverging=False, flushed=False)
    if t.goal >= LAST_BIT:
        # A backward error e leaves each entry within 2 e |A^-1| |A| |x| of the exact one.
        # In single precision that must be far under eps^2, for a tie to be told at any condition.
        t.error = max(least_error(request.n), eps * eps * eps)
        t.change = eps / 2
    elif t.goal == INVERSE:
        # The probe sees to the large entries of an inverse. Tiny ones need only not be noise.
        t.error = 1e-9
    return t


cdef inline Targets inverse_targets(
    Request* request, FactorCondition factors, bint averaged,
) noexcept nogil:
    cdef Goal goal = request.goal
    # Corrections that do not converge would only spoil the residual.
    if may_diverge(factors.rcond) and goal != EXTRA and (averaged or goal == INVERSE):
        goal = UNREFINED
    elif goal == INVERSE and factors.single:
        goal = BACKWARD
    return targets_for(Request(goal, request.n, request.eps, request.tol))


cdef inline Targets mending_targets(
    Request* request, bint fills_zeros, bint averaged,
) noexcept nogil:
    """One correction; and more while an entry may be noise, or averaging may spoil the residual."""
    cdef Targets t = targets_for(request[0])
    t.goal = NOISELESS_INVERSE if fills_zeros else MENDED_INVERSE
    t.error = 16 * DBL_EPSILON
    # Averaging multiplies the residual by the error that is left, in eps.
    t.change = 16 * request.eps if averaged else 1
    return t


cdef inline bint needs_extended_residual(Targets* targets, int rounds, bint noisy) noexcept nogil:
    """A plain one is cheaper, and as a rule one correction from it gives 4 eps.

    But its own rounding would bring back the noise that a first solution may have.
    """
    if targets.goal == BACKWARD:
        return noisy or (rounds > 0 and not targets.single)
    return targets.goal != INVERSE


cdef inline double _error_left(Progress* y) noexcept nogil:
    """By the last correction, as a share of the largest scaled unknown."""
    return y.scaled_change * min(y.slowest, 1.0) if y.corrections else INFINITY


cdef inline bint is_close_enough(Targets* targets, Progress* y) noexcept nogil:
    """By the last correction. That of an inverse leaves itself times the rate of shrinking."""
    cdef bint mending = INVERSE < targets.goal < BACKWARD and y.corrections > 0
    return y.change * (min(y.slowest, 1.0) if mending else 1) <= targets.change


cdef inline bint has_converged(Targets* targets, Progress* y) noexcept nogil:
    """By its residual. In the caller's units, an entry that cancels may be the largest of all."""
    if targets.goal >= LAST_BIT:
        return y.error <= targets.error and _error_left(y) <= targets.change
    return y.error <= targets.error and is_close_enough(targets, y)


cdef inline bint may_go_on(Targets* targets, Progress* y) noexcept nogil:
    """Factors that may have no correct digit must gain one in each round."""
    cdef int most = MAX_SINGLE_CORRECTIONS if targets.single else MAX_CORRECTIONS
    if targets.goal == INVERSE or (targets.diverging and y.slowest > 1.0 / 16):
        return False
    return y.corrections < most and y.error == y.error


cdef inline bint is_contracting(Targets* targets, Progress* y) noexcept nogil:
    """Factors in single precision must do better, since others can follow."""
    return y.contraction < (0.25 if targets.single else 0.5)


cdef inline double _steady(Targets* targets, Progress* y, double wobble) noexcept nogil:
    """An entry that is real moves by far less than this `wobble` of itself."""
    if targets.goal == EXACT or targets.goal == MENDED_INVERSE:
        return INFINITY
    # Noise that is too small for the residual to see does not move. For the last bit, all that may
    # be noise must therefore come back once.
    if targets.goal >= LAST_BIT:
        return wobble if y.corrections else -1
    # While every equation has correct digits, only an entry that has all but vanished is noise.
    return wobble if y.error > 0.01 else 1 / wobble


cdef inline Uncertainty uncertainty_of(
    Targets* targets, Progress* y, Py_ssize_t n, double rcond,
) noexcept nogil:
    """Of the next correction."""
    cdef double share = rounding_for(targets, n, targets.single) / rcond, observed = share
    # For single precision that bound is too loose to round by, and the rounds so far tell more.
    # They can all have been lucky, so one rounding of the matrix counts as the least.
    if targets.single and y.corrections >= 2:
        observed = min(share, 16 * max(y.slowest, FLT_EPSILON / 2 / rcond))
    return Uncertainty(
        of_correction=share, of_solution=rounding_for(targets, n, single=False) / rcond,
        observed=observed, steady=_steady(targets, y, sqrt(min(observed, 1.0 / 16))))


cdef inline bint is_trusted(FactorCondition factors) noexcept nogil:
    """Whether rcond is that of the matrix, and not of the rounding errors in its factors."""
    return factors.rcond >= DEFAULT_TOL * (FLT_EPSILON if factors.single else DBL_EPSILON)


cdef inline double residual_doubt(Py_ssize_t n, double rcond, double largest_scale) noexcept nogil:
    """The error in y, as a share of its largest entry, that a residual of 32 digits may not show.

    An entry of the matrix can underflow before the scale of its unknown magnifies it.
    """
    if DBL_MIN * largest_scale > DBL_EPSILON:
        return INFINITY
    return sure_rounding_of(n, single=False) / rcond * DBL_EPSILON


cdef inline double harmless_gain(Targets* targets, Py_ssize_t n) noexcept nogil:
    """Times rcond: how far the scales may magnify the error of a solution that has converged."""
    cdef double error = targets.error if targets.goal >= BACKWARD else DBL_EPSILON
    if targets.goal == EXACT or targets.goal == UNREFINED:
        return INFINITY
    return 1 / (4.0 * n * error * LEADING_DIGITS)


cdef inline int most_sure_rounds(
    FactorCondition factors, Py_ssize_t n, Py_ssize_t count, int depth,
) noexcept nogil:
    """With factors in single precision: as many as take the time of making them in double.

    A round takes several times as long if the entries of the matrix lie many bits apart.
    """
    return (8 + n // 24) // (count if depth < 100 else 8 * count) if factors.single else INT_MAX


cdef inline bint has_buried_unknowns(Progress* y) noexcept nogil:
    """Whether some equation is far off, although the large unknowns have all their digits."""
    return y.far and _error_left(y) <= DBL_EPSILON


cdef inline double negligible_share(Progress* y) noexcept nogil:
    """Entries under this share of their column's largest are not worth a shared correction.

    At first these are only the ones that underflow has touched.
    """
    return 1e-50 if y.corrections >= RATION else 1e-250


cdef inline bint may_hide_noise(double span, bint single) noexcept nogil:
    """Whether a first solution has entries near the rounding level of its largest."""
    return not span * (4 * FLT_EPSILON if single else ROUNDING_LEVEL * DBL_EPSILON) <= 1


cdef inline bint is_settled(Request* request, Progress* y) noexcept nogil:
    """Whether corrections no longer move the answer."""
    return y.change <= (0.5 if request.goal == EXTRA else 4) * request.eps


cdef inline bint accepts_any_answer(Request* request, double rcond) noexcept nogil:
    """A caller who has lowered the tolerance this far has asked for an approximate answer."""
    return request.goal != EXTRA and (request.tol == 0 or rcond < DEFAULT_TOL * request.eps)


cdef inline double batched_rcond_wanted(Request* request) noexcept nogil:
    """A cheap lower bound on rcond that reaches this saves the estimate."""
    if request.goal == DETERMINANT:
        return 1e-4
    # Under about 1e-7, the bound would seldom show that one correction gives the last bit.
    return max(rcond_floor(request, single=False), 1e-7 if request.goal >= LAST_BIT else 0)


cdef inline bint is_unstable_inverse(
    Request* request, double error, FactorCondition factors, Ordering* ordering,
) noexcept nogil:
    """From the backward error of a probe. Rounding alone makes that grow as the root of n.

    Where zeros save most of the work, LU can be far better than the condition suggests, and a step
    costs little.
    """
    cdef double n = request.n
    cdef bint sparse = factors.fills_zeros and ordering != NULL and ordering.work < n * n * n / 10
    return error > min(2 * sqrt(n), 16384 * factors.rcond if sparse else INFINITY) * request.eps


cdef inline bint may_have_grown(double rcond) noexcept nogil:
    """No entry of L exceeds its diagonal by more than 1 / rcond."""
    return not rcond * MAX_GROWTH > 1


cdef inline bint is_stable_determinant(Py_ssize_t n, double error) noexcept nogil:
    """From the backward error of a probe."""
    return error <= (ROUNDING_LEVEL + 4 * n) * DBL_EPSILON


cdef inline double determinant_error(Py_ssize_t n, double rcond) noexcept nogil:
    """A bound on its relative error; infinite if it may have no correct digit."""
    cdef double error = 2 * rounding_of(n, single=False) / rcond
    return error if error < 0.5 else INFINITY


cdef inline bint is_beyond_doubt(Py_ssize_t n, double growth) noexcept nogil:
    """Whether the size of a probe's solution shows it to be far from zero, with no estimate."""
    return n > SMALL and growth < 1e4


cdef inline bint loses_digits(double rcond) noexcept nogil:
    """Whether a determinant may have lost more than a few."""
    return not rcond >= 1e-6


cdef inline double exact_reach(Py_ssize_t n, bint lossy, double eps) noexcept nogil:
    """Up to so many times its divisor, a determinant is to be exact."""
    return 4 / eps if not lossy else INFINITY if n <= SMALL else 4 / DBL_EPSILON


# These are for Dask, which has neither a matching nor the sure path.

cdef inline bint is_far_better(Request* request, double rcond, double before) noexcept nogil:
    """Whether a scaling by a solution overrules the first.

    It follows the null vector of a singular matrix, but luck cannot lift rcond so far.
    """
    return rcond >= max(BADLY_SCALED * before, 8 * DEFAULT_TOL * request.eps)


cdef inline bint is_acceptable(
    Request* request, Progress* y, bint badly_scaled, double given_error, bint untrusted,
) noexcept nogil:
    """Whether an answer that has stalled may still be returned.

    `given_error` is the backward error of the equations whose right-hand side is not zero. Badly
    scaled unknowns have no common unit, so a small correction alone is not enough.
    """
    if request.goal != EXTRA and y.error <= 2 * request.eps:
        return True
    if badly_scaled and not given_error <= ROUNDING_LEVEL * request.eps:
        return False
    return is_settled(request, y) and not untrusted


# In these, a stream with this rcond has met an equation that depends on those before it.

cdef inline bint is_indistinct(double left, double norm, double rcond, double eps) noexcept nogil:
    """Whether more than rounding is left of it, or the stream is too uncertain to tell."""
    return left != 0 and (rcond < sqrt(eps) or left > 8 * eps / rcond * norm)


cdef inline double redundant_miss(double tol, double rcond, double eps) noexcept nogil:
    """The backward error up to which it holds. The solution is only good to about eps / rcond."""
    return 4 * max(tol, min(8 * eps / rcond, sqrt(eps)), 8 * eps)
