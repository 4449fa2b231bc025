# Binary numbers of any length, and the residuals that are held in them.
#
# A *long number* is an array of int64: an exponent e, a count, and so many *limbs* of LIMB_BITS
# bits and a sign. Its value is the sum of limb[k] 2^(e + k LIMB_BITS). The last limb is not
# zero, so zero has none.
#
# A complex system counts as the real one of twice its size, with its parts side by side.

from libc.stdint cimport int64_t

from layout.matrix cimport Extent
from layout.operand cimport Operand
from machine.scalar cimport Kind
from machine.team cimport Team

cdef extern from *:
    ctypedef long long int128 "__int128"

cdef enum:
    # A mantissa, however it is shifted, lies within two limbs.
    LIMB_BITS = 56
    # Where the fields of a long number lie.
    EXPONENT = 0
    COUNT = 1
    LIMBS = 2
    # The most bits of a step, and those of its lower half.
    STEP_BITS = 48
    HALF_BITS = 24

# The exact residual r of one right-hand side, in scaled units, and a *step* d of its solution.
ctypedef struct LongResidual:
    # A long number for each equation.
    int64_t* r
    # d is these whole numbers times 2^grid, and is zero outside `moving`. The padded rows `upper`
    # and `lower` have them again, as upper 2^HALF_BITS + lower.
    int64_t* steps
    double* upper
    double* lower
    int grid
    Extent moving
    # Whether a number has outgrown its room, which leaves r wrong.
    bint overflowed
    # Whether the step moves an unknown that is still open. If not, `find_closed` gives a count of
    # equations, and a padded row that is nonzero at their unknowns.
    bint advancing
    Py_ssize_t closed
    double* held

# A pass of some residuals over the caller's matrix, in this type.
ctypedef struct LongPass:
    Operand a
    Kind kind
    double* row_scale
    double* column_scale
    LongResidual** residuals
    Py_ssize_t count
    Team team
    # From `plan_pass`, as is the size of the team's private memory: the length of a long number's
    # array; the most bits that the last of a scaled entry lies under 1; and the least to be sliced.
    Py_ssize_t room
    int depth
    double least_sliced


cdef inline int64_t split_limb(int128* rest) noexcept nogil:
    """Take off the lowest limb, and leave the carry."""
    cdef int64_t half = 1LL << LIMB_BITS - 1
    cdef int128 raised = rest[0] + half
    rest[0] = raised >> LIMB_BITS
    return <int64_t>(raised & 2 * half - 1) - half


cdef inline bint multiply(
    int64_t* number, Py_ssize_t room, int64_t factor, int shift,
) noexcept nogil:
    """By factor 2^shift, where the factor fits a limb. False if there may be no room."""
    cdef int128 rest = 0
    cdef Py_ssize_t k
    if LIMBS + number[COUNT] == room:
        return False
    for k in range(number[COUNT]):
        rest += <int128>number[LIMBS + k] * factor
        number[LIMBS + k] = split_limb(&rest)
    number[LIMBS + number[COUNT]] = <int64_t>rest
    number[COUNT] += rest != 0
    number[EXPONENT] += shift
    return True
