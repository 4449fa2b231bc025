# What the driver hands to the kernels for square systems, and the scratch memory that they need.

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from layout.matrix cimport LQ, Matrix, stride_for
from layout.operand cimport Operand
from layout.request cimport Targets
from machine.arena cimport Arena, take
from machine.scalar cimport Kind, cdouble, parts_in, round_up, size_of, widened
from machine.team cimport Team, lowest_bit
from machine.tuning cimport (
    BLOCK_ROWS, CACHE_LINE, FETCH_ROWS, LONG_COLUMNS, MAX_PANEL, MAX_VECTOR_BYTES, PADDING,
    STRIP_DEPTH, STRIP_RHS, STRIP_VECTORS, TALL_ROWS,
)

ctypedef struct Scaling:
    Operand* a
    LQ* lq
    Team* team
    double* row_scale
    double* column_scale
    # Whether to change each row scale first, to bring the row's largest entry near 1;
    # and weights for the entries in that choice, or NULL.
    bint choose
    double* guide

# Where a right-hand side lies in b and in x. The scaled system has b 2^-shift.
ctypedef struct RhsPlace:
    Py_ssize_t b, x
    int shift
    # Whether it has all the lift that was wanted, and room for LIFT_BITS more.
    bint lifted

# The matrices have one row for each right-hand side.
ctypedef struct Residual:
    Operand a
    double* row_scale
    double* column_scale
    Team* team
    Matrix b, y, r, bounds
    bint extended
    # If it has data, the solutions are y + y_low, and the residuals are extended.
    Matrix y_low
    # Whether the call has one right-hand side, and so is not worth packing the matrix for.
    bint lone
    # Whether subnormal numbers may be flushed to zero.
    bint flushed

# The number value 2^exponent, which cannot leave the range.
ctypedef struct ScaledNumber:
    cdouble value
    int64_t exponent

# The size of a double, as odd 2^exponent. For zero, `odd` is 0.
ctypedef struct Dyadic:
    uint64_t odd
    int exponent

# A determinant from a lane. `rcond` is a lower bound, or zero if the lane has failed.
ctypedef struct LaneDeterminant:
    ScaledNumber product
    double rcond
    bint may_be_triangular

# A slice of a stack for the batched kernels, which solve a small system in each lane of a vector.
# An *item* fills a lane: a matrix with all its right-hand sides; or if `by_rhs`, one right-hand
# side, and then all lanes hold the same matrix.
ctypedef struct StackSlice:
    bint by_rhs
    Py_ssize_t first, last
    char* scratch
    # For each right-hand side of items first..last: zero, until it is found to be left unsolved.
    char* unsolved
    # For each item, if determinants are wanted.
    LaneDeterminant* determinants
    # A lane fails under this rcond; and a bound that reaches the one wanted need be no closer.
    double rcond_floor, rcond_wanted
    # Times rcond, this is how far the scales may magnify errors.
    double harmless_gain
    Targets targets


cdef inline Dyadic dyadic(double value) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &value, sizeof(double))
    cdef int biased = bits >> 52 & 2047, zeros = lowest_bit(bits | 1LL << 52)
    cdef uint64_t mantissa = bits & ((1LL << 52) - 1) | <int64_t>(biased > 0) << 52
    return Dyadic(mantissa >> zeros, exponent=max(biased, 1) - 1075 + zeros)


cdef inline void lay_out_panels(
    Team* team, Arena* arena, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t least, Kind kind,
) noexcept nogil:
    """Scratch for factoring and substituting, and `least` bytes or more for each thread."""
    cdef Py_ssize_t size = size_of(widened(kind))
    cdef Py_ssize_t count = min(round_up(rows, PADDING), <Py_ssize_t>MAX_PANEL)
    # Each thread forms or applies a panel, or solves with `rows` columns of L.
    cdef Py_ssize_t panel = 2 * (TALL_ROWS if columns >= LONG_COLUMNS else MAX_PANEL) * MAX_PANEL
    cdef Py_ssize_t solve = BLOCK_ROWS * round_up(min(rows, columns) + 3, PADDING)
    if rows:
        least = max(max(panel, solve) * size, least)
    # They share two panels, each of T, V^H and V, all packed.
    team.shared_bytes = 2 * count * (count + 2 * round_up(columns, PADDING)) * size
    team.shared_bytes *= parts_in(kind)
    team.private_bytes = round_up(least, CACHE_LINE)
    team.shared = take(arena, team.shared_bytes)
    team.private = take(arena, team.threads * team.private_bytes)


cdef inline void lay_out_team(
    Team* team, Arena* arena, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t residuals, Kind kind,
) noexcept nogil:
    """Scratch for any kernel on a matrix of this shape, with so many residuals at a time."""
    cdef Py_ssize_t scaling = (FETCH_ROWS + 2) * stride_for(columns + PADDING) * size_of(
        widened(kind))
    # Two blocks of a strip, and four sums for each residual.
    cdef Py_ssize_t strip = 2 * STRIP_DEPTH + 4 * min(residuals, <Py_ssize_t>STRIP_RHS)
    lay_out_panels(
        team, arena, rows, columns, max(scaling, strip * STRIP_VECTORS * MAX_VECTOR_BYTES), kind)
