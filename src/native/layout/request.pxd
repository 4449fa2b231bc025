# What a call asks for, and the record of a refinement toward it. square/policy.pxd has the rules.

from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY

from machine.scalar cimport power_of_two

cdef enum:
    # Up to so many unknowns, or right-hand sides, the last bit is nearly free, and is the default.
    SMALL = 16
    # A backward error of up to this many eps may be only the rounding of one solve.
    ROUNDING_LEVEL = 64
    # A number that is lifted by so many bits is normal, with all the digits that it had.
    LIFT_BITS = 64
    # Scales that magnify errors by no more than this are not to blame for a wrong digit.
    HARMLESS_GAIN = 10000

cdef enum Goal:
    DETERMINANT
    # One factorization and one solve.
    UNREFINED
    # Columns about as accurate as those from LU. And the corrections that mend an inverse that has
    # not: of a matrix with no zeros; and of one whose zeros rounding errors can fill.
    INVERSE
    MENDED_INVERSE
    NOISELESS_INVERSE
    # A componentwise backward error of 4 eps.
    BACKWARD
    # The last bit, as far as residuals of 32 digits can tell it; failing that, BACKWARD.
    LAST_BIT
    # The exact solution rounded once; failing that, near `tol`, LAST_BIT.
    EXACT
    # The same or an error. Fits and Dask take it as LAST_BIT, or else that of the largest entry.
    EXTRA

# `eps` is that of the result.
ctypedef struct Request:
    Goal goal
    Py_ssize_t n
    double eps, tol

# The states of refinement: waiting for a correction or for a residual, or finished.
cdef enum State:
    CORRECTING, MEASURING, CONVERGED, NO_PROGRESS

# What has been measured of a solution y, and of its last correction d. Until then, infinity.
ctypedef struct Progress:
    State state
    int corrections
    # The componentwise backward error, and whether it was found to be above the rounding level.
    double error
    bint far
    # Whether the equations that hold are being left out of the residual.
    bint partial
    # The largest entry of d over: the smallest of y; the largest of y; and the largest of y
    # with both in the caller's units.
    double entrywise_change, scaled_change, change
    # That entry itself, which only a fit keeps.
    double last_correction
    # Whether the error left in y is too small to change how any entry is rounded.
    bint rounded
    # What the last round multiplied `error` or `scaled_change` by, whichever fell more; and the
    # most that any round has multiplied `scaled_change` by.
    double contraction, slowest

# When to stop refining.
ctypedef struct Targets:
    Goal goal
    # That of the result.
    double eps
    # The backward error to reach, and the most that the last correction may have changed.
    double error, change
    # Whether the factors are in single precision; and whether they may have no correct digit.
    bint single, diverging
    # Whether the kernels flush subnormal numbers to zero.
    bint flushed

# How far a correction d may be wrong, as shares of the largest entries of d and of eps y.
ctypedef struct Uncertainty:
    double of_correction, of_solution
    # What the rounds so far suggest in place of the first. It can be too low to tell noise by.
    double observed
    # An entry under the bound is noise if d has moved it by over this many times itself.
    double steady


cdef inline Goal default_goal(Py_ssize_t n, bint inverse) noexcept nogil:
    """Where solving is most of the work."""
    return LAST_BIT if n <= SMALL else INVERSE if inverse else BACKWARD


cdef inline Goal solve_goal(Py_ssize_t n, Py_ssize_t columns) noexcept nogil:
    """For a matrix that is still to be factored, with so many columns in b."""
    return LAST_BIT if columns <= SMALL else default_goal(n, inverse=False)


cdef inline Goal lone_goal(Py_ssize_t n, Py_ssize_t columns) noexcept nogil:
    """The same, if it is in no stack."""
    return EXACT if columns == 1 else solve_goal(n, columns)


cdef inline Progress new_progress(State state) noexcept nogil:
    return Progress(
        state=state, corrections=0, error=INFINITY, far=False, partial=False,
        entrywise_change=INFINITY, scaled_change=INFINITY, change=INFINITY, rounded=False,
        last_correction=INFINITY, contraction=0, slowest=0)


cdef inline double rounding_of(Py_ssize_t n, bint single) noexcept nogil:
    """Over rcond, this bounds the error of a solve, relative to its largest entry."""
    return 4 * n * (FLT_EPSILON if single else DBL_EPSILON)


cdef inline double sure_rounding_of(Py_ssize_t n, bint single) noexcept nogil:
    """With a margin that is wide at any n. A bound that fails would send a tie either way."""
    return rounding_of(n + 32, single)


cdef inline double rounding_for(Targets* targets, Py_ssize_t n, bint single) noexcept nogil:
    return sure_rounding_of(n, single) if targets.goal == EXACT else rounding_of(n, single)


cdef inline double harmless_change(Py_ssize_t n, bint single) noexcept nogil:
    """If a correction is this share of each entry, its own rounding is far under theirs."""
    return DBL_EPSILON / (8 * rounding_of(n, single))


cdef inline double lift_factor(bint flushed) noexcept nogil:
    return power_of_two(LIFT_BITS) if flushed else 1


cdef inline bint has_levelled_off(double rcond, double before) noexcept nogil:
    """Whether inverse iteration, whose estimates can only fall, has come to its end."""
    return rcond > 0.95 * before
