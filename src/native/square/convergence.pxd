# Iterative refinement, y += A^-1 (b - A y), as one state machine for every job and precision.
#
#     solution --> MEASURING --residual--> CORRECTING --correction--> MEASURING ...
#
# Any step may end in CONVERGED, and a residual may end in NO_PROGRESS (Demmel and others, 2006).
# A job brings only its way to compute a residual and to solve for a correction.
#
# A correction that mends the last bits of the large unknowns buries the small ones in new noise.
# So once only small ones are left to mend, or nothing else helps, the residual becomes *partial*:
# the equations that hold are left out, and each round reaches 16 digits further down.

from libc.float cimport DBL_EPSILON
from libc.math cimport fmin

from householder._simd cimport dense
from layout.matrix cimport Row
from layout.request cimport (
    CONVERGED, CORRECTING, EXACT, LAST_BIT, MEASURING, MENDED_INVERSE, NO_PROGRESS, ROUNDING_LEVEL,
    Progress, Targets, Uncertainty, harmless_change,
)
from square.policy cimport (
    has_buried_unknowns, has_converged, is_close_enough, is_contracting, least_error, may_go_on,
    uncertainty_of,
)


cdef inline bint is_going(Progress* progress) noexcept nogil:
    return progress.state == CORRECTING or progress.state == MEASURING


cdef inline void take_residual(
    Progress* progress, Targets* targets, Row r, Row bounds,
) noexcept nogil:
    """Take in a residual, and leave in r what the next correction is to remove.

    With no data in `bounds` there is no backward error, and corrections alone tell the progress.
    None is small enough to show that an answer is exact.
    """
    cdef double before = progress.error
    if targets.goal == EXACT:
        bounds.data = NULL
    if bounds.data:
        progress.error = dense.backward_error(r, bounds, NULL, targets.flushed)
        progress.far = not progress.error <= ROUNDING_LEVEL * DBL_EPSILON
        progress.contraction = fmin(progress.contraction, progress.error / before)
    if has_converged(targets, progress):
        progress.state = CONVERGED
    elif not may_go_on(targets, progress):
        progress.state = NO_PROGRESS
    elif is_contracting(targets, progress):
        progress.state = CORRECTING
        progress.partial |= has_buried_unknowns(progress)
    elif bounds.data and not progress.partial:
        progress.state = CORRECTING
        progress.partial = True
    else:
        progress.state = NO_PROGRESS
    if progress.state == CORRECTING and progress.partial:
        dense.clear_small_residuals(r, bounds, least_error(r.length) / 2)


cdef inline void take_correction(
    Progress* progress, Targets* targets, Row y, Row y_low, Row dropped, Row d, double* scales,
    double rcond,
) noexcept nogil:
    """Add d to y + y_low. The unknowns are y times `scales`."""
    cdef double before = progress.scaled_change
    cdef bint converged
    cdef Uncertainty doubt = uncertainty_of(targets, progress, d.length, rcond)
    dense.correct_row(y, y_low, dropped, d, scales, doubt, targets, progress)
    progress.corrections += 1
    progress.contraction = progress.scaled_change / before
    progress.slowest = max(progress.slowest, progress.scaled_change / min(before, 1.0))
    if targets.goal >= LAST_BIT:
        converged = progress.rounded
    else:
        converged = is_close_enough(targets, progress) and (
            targets.goal == MENDED_INVERSE
            or progress.entrywise_change <= harmless_change(d.length, targets.single))
    progress.state = CONVERGED if converged else MEASURING
    # After a correction this small, another would hardly narrow the error.
    if targets.goal == EXACT and not converged and (
        progress.scaled_change * doubt.observed <= 4 * DBL_EPSILON * doubt.of_solution
    ):
        progress.state = NO_PROGRESS
