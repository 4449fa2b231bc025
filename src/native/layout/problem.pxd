# What a call asks for, and how it reports a failure.
#
# The broadcast axes fall into two sets: those along which the matrix changes, and
# those along which only b does. Each matrix is factored once, for all its
# right-hand sides. The result x is C-contiguous, of shape (systems..., n, k).

from libc.math cimport NAN
from libcpp cimport bool

from layout.matrix cimport Factored
from layout.operand cimport Operand, set_value, write
from layout.request cimport DETERMINANT, Request
from machine.scalar cimport Kind, parts_in, size_of
from machine.team cimport lock, unlock

cdef enum:
    MAX_AXES = 66

# What a failure leads to: the end of the call; NaN for its system; or the best that there is.
cdef enum Errors:
    RAISE, FILL, WARN

# The ways that a call may go, as flags. `routes()` names them, for tests and benchmarks.
cdef enum Route:
    # A system or a fit in each lane of a vector.
    VIA_BATCHED = 1
    # Rows and columns were ordered by their zeros.
    VIA_ORDERING = 2
    # The precision of a factorization.
    VIA_SINGLE = 4
    VIA_DOUBLE = 8
    # A second scaling: by a matching, or by a solution.
    VIA_MATCHING = 16
    VIA_SKEEL = 32
    # A plain residual, where a backward error of 4 eps is the goal.
    VIA_RESIDUAL = 64
    # A fit was refined with about 32 digits.
    VIA_DOUBLE_DOUBLE = 128
    # A symmetric matrix was factored again, so that averaging would not spoil its inverse.
    VIA_FARTHEST_FIRST = 256
    # For fits: complete pivoting, a short rank, a cut-off, and very many right-hand sides.
    VIA_PIVOTING = 512
    VIA_SUBSET = 1024
    VIA_SVD = 2048
    VIA_SERIES = 4096
    # For the last bit; where one plain correction was not enough; or for a step of an inverse.
    VIA_EXTENDED_RESIDUAL = 8192
    # A determinant that was in doubt was sought modulo primes.
    VIA_MODULAR = 16384
    # Refinement with no rounding in it.
    VIA_SURE_PATH = 32768

# Offsets into x are in elements, and the others in bytes.
ctypedef struct Offsets:
    Py_ssize_t a, b, x, weights

ctypedef struct Axes:
    int count
    Py_ssize_t size
    Py_ssize_t lengths[MAX_AXES]
    Offsets strides[MAX_AXES]

ctypedef struct Report:
    double rcond, backward_error, error_bound, refinements

cdef enum Reason:
    NO_FAILURE, INTERRUPTED, NOT_FINITE, OVERFLOW, SINGULAR, ILL_CONDITIONED, STALLED
    # For an equation that depends on those before it in a stream.
    REDUNDANT, CONTRADICTS, INDISTINCT
    # Only a warning: the rank of a fit depends on what may be noise. See fit/suspects.pxd.
    SUSPECT_ROW, SUSPECT_COLUMN, SUSPECT_ENTRIES

# That of the first system that has one. A suspect has its index in the caller's matrix for `row`,
# its norm or largest entry for `size`, and that over the largest norm for `rcond`.
ctypedef struct Failure:
    Reason reason
    Py_ssize_t system, row
    double size, rcond

ctypedef struct Problem:
    Request request
    Operand a
    # NULL stands for the identity, and then an offset into b is the number of a column.
    char* b
    Kind b_kind
    Py_ssize_t b_stride
    char* x
    Kind kind
    Py_ssize_t k
    # For determinants: NULL; or their logarithms, with only the signs in x.
    char* logarithms
    # Whether to solve with the conjugate of `a`.
    bint conjugated
    Errors errors
    # Optional: factors made earlier, of the adjoint of `a` if `adjoint`.
    Factored* given
    bint adjoint
    # Optional: one for each column of x.
    Report* reports
    # Under WARN, what is only to be warned of is kept apart.
    Failure failure, warning
    bint overflowed, met_nonfinite
    bool failure_lock
    # These come last, since they are long and seldom need clearing. Before them, 0 is the default.
    Axes matrices, rhs


cdef inline Offsets origin() noexcept nogil:
    return Offsets(a=0, b=0, x=0, weights=0)


cdef inline void add_axis(Axes* axes, Py_ssize_t length, Offsets step) noexcept nogil:
    """Append an inner axis, merged with the one before if their strides allow."""
    cdef Offsets* outer = &axes.strides[max(axes.count - 1, 0)]
    if length == 1:
        return
    axes.size *= length
    if axes.count and (
        outer.a == step.a * length and outer.b == step.b * length
        and outer.x == step.x * length and outer.weights == step.weights * length
    ):
        length *= axes.lengths[axes.count - 1]
    else:
        axes.count += 1
    axes.lengths[axes.count - 1] = length
    axes.strides[axes.count - 1] = step


cdef inline Offsets _moved(Offsets at, Offsets step, Py_ssize_t count) noexcept nogil:
    return Offsets(
        a=at.a + count * step.a, b=at.b + count * step.b, x=at.x + count * step.x,
        weights=at.weights + count * step.weights)


cdef inline Offsets locate(Axes* axes, Py_ssize_t index, Offsets at) noexcept nogil:
    """`at`, moved to the position with this flat index."""
    cdef int axis
    cdef Py_ssize_t position
    for axis in range(axes.count - 1, 0, -1):
        position = index % axes.lengths[axis]
        index = index // axes.lengths[axis]
        at = _moved(at, axes.strides[axis], position)
    return _moved(at, axes.strides[0], index) if axes.count else at


cdef inline Operand matrix_at(Problem* p, Offsets at) noexcept nogil:
    cdef Operand a = p.a
    a.data += at.a
    return a


cdef inline Py_ssize_t system_at(Problem* p, Py_ssize_t x_offset) noexcept nogil:
    return x_offset // (p.a.columns * p.k)


cdef inline Report* report_at(Problem* p, Py_ssize_t x_offset) noexcept nogil:
    return p.reports + system_at(p, x_offset) * p.k + x_offset % p.k


cdef inline void record(Problem* p, Failure failure) noexcept nogil:
    cdef Failure* first = &p.failure
    lock(&p.failure_lock)
    if p.errors == WARN and failure.reason != SINGULAR:
        p.overflowed |= failure.reason == OVERFLOW
        p.met_nonfinite |= failure.reason == NOT_FINITE
        first = &p.warning
        if failure.reason == OVERFLOW or failure.reason == NOT_FINITE:
            first = NULL
    if first and (not first.reason or failure.system < first.system):
        first[0] = failure
    unlock(&p.failure_lock)


cdef inline bint is_overtaken(Problem* p, Py_ssize_t x_offset) noexcept nogil:
    """Whether an earlier failure will be raised, whatever happens from here on."""
    lock(&p.failure_lock)
    cdef bint overtaken = p.failure.reason and p.failure.system < system_at(p, x_offset)
    unlock(&p.failure_lock)
    return overtaken and p.errors != FILL


cdef inline void fail_rhs(Problem* p, Py_ssize_t x_offset, Failure failure) noexcept nogil:
    """Record a failure. The solution becomes NaN, unless it has an answer to be warned of."""
    cdef Py_ssize_t size = size_of(p.kind), i
    if p.errors != WARN or failure.reason == NOT_FINITE:
        for i in range(p.a.rows if p.errors == WARN and p.request.goal != DETERMINANT else 1):
            set_value(p.x + (x_offset + i * p.k) * size, p.kind, NAN)
    if p.logarithms:
        write(p.logarithms + x_offset * size // parts_in(p.kind), p.kind, <double>NAN)
    failure.system = system_at(p, x_offset)
    record(p, failure)


cdef inline Failure failure_of(Reason reason, double rcond) noexcept nogil:
    return Failure(reason, system=0, row=-1, size=0, rcond=rcond)
