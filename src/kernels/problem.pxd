# What a call asks for, and how it reports a failure.
#
# The broadcast axes fall into two sets: those along which the matrix changes, and
# those along which only the right side does. Each matrix is reduced once, for all its
# *sides*. The result x is C-contiguous, of shape (systems..., n, k).

from libc.math cimport NAN
from libcpp cimport bool

from matrix cimport Reduction
from operand cimport Operand, write
from scalar cimport size_of
from team cimport lock, unlock
from vec cimport Kind, wide

cdef enum:
    MAX_AXES = 66

cdef enum Goal:
    # One reduction and one substitution.
    UNREFINED
    # A small componentwise backward error.
    BACKWARD
    # A correct last bit.
    FORWARD
    # Unrefined in double precision; but BACKWARD if the columns are unevenly scaled.
    INVERSE
    DETERMINANT
    LOG_DETERMINANT

# Offsets into a and b are in bytes; into x, in elements.
ctypedef struct Offsets:
    Py_ssize_t a, b, x

ctypedef struct Axes:
    int count
    Py_ssize_t size
    Py_ssize_t lengths[MAX_AXES]
    Offsets strides[MAX_AXES]

# A scaled and reduced matrix.
ctypedef struct Factored:
    Reduction f
    double* row_scale
    double* column_scale
    double rcond

ctypedef struct Report:
    double rcond, backward_error, error_bound, refinements

# The failure of the first system that has one. Running out of memory comes before all.
ctypedef struct Failure:
    const char* reason
    Py_ssize_t system, row
    double size, rcond

ctypedef struct Problem:
    Operand a
    char* b
    Kind b_kind
    Py_ssize_t b_stride
    char* x
    Kind kind
    Py_ssize_t n, k
    Axes matrices, sides
    Goal goal
    double tol
    # Solve with A^H; and with `plain` too, with A^T.
    bint adjoint, plain
    bint keep_going
    # Both optional: a reduction made earlier, and one report per column of x.
    Factored* given
    Report* reports
    Failure failure
    bool failure_lock


cdef inline void add_axis(Axes* axes, Py_ssize_t length, Offsets step) noexcept nogil:
    """Append an inner axis, merged with the one before if their strides allow."""
    cdef Offsets* outer = &axes.strides[max(axes.count - 1, 0)]
    if length == 1:
        return
    axes.size *= length
    if axes.count and (
        outer.a == step.a * length and outer.b == step.b * length
        and outer.x == step.x * length
    ):
        length *= axes.lengths[axes.count - 1]
    else:
        axes.count += 1
    axes.lengths[axes.count - 1], axes.strides[axes.count - 1] = length, step


cdef inline Offsets locate(Axes* axes, Py_ssize_t index, Offsets at) noexcept nogil:
    """`at`, moved to the position with this flat index."""
    cdef int axis
    cdef Py_ssize_t position
    for axis in range(axes.count - 1, -1, -1):
        position = index
        if axis:
            position, index = index % axes.lengths[axis], index // axes.lengths[axis]
        at.a += position * axes.strides[axis].a
        at.b += position * axes.strides[axis].b
        at.x += position * axes.strides[axis].x
    return at


cdef inline Py_ssize_t system_at(Problem* p, Py_ssize_t x_offset) noexcept nogil:
    return x_offset // (p.n * p.k)


cdef inline Report* report_at(Problem* p, Py_ssize_t x_offset) noexcept nogil:
    return p.reports + system_at(p, x_offset) * p.k + x_offset % p.k


cdef inline void record(Problem* p, Failure failure) noexcept nogil:
    lock(&p.failure_lock)
    if not p.failure.reason or failure.system < p.failure.system:
        p.failure = failure
    unlock(&p.failure_lock)


cdef inline bint is_moot(Problem* p, Py_ssize_t x_offset) noexcept nogil:
    """Whether an earlier failure will be raised, whatever happens from here on."""
    lock(&p.failure_lock)
    cdef bint moot = p.failure.reason != NULL and p.failure.system < (
        0 if p.keep_going else system_at(p, x_offset))
    unlock(&p.failure_lock)
    return moot


cdef inline void fail_side(
    Problem* p, Py_ssize_t x_offset, Failure failure, wide* _,
) noexcept nogil:
    """Record a failure, and mark the side with NaN in its first unknown."""
    write(p.x + x_offset * size_of(p.kind), p.kind, <wide>NAN)
    if failure.system >= 0:
        failure.system = system_at(p, x_offset)
    record(p, failure)


cdef inline Failure failure_of(const char* reason, double rcond) noexcept nogil:
    return Failure(reason, 0, -1, 0, rcond)


cdef inline Failure out_of_memory(double size) noexcept nogil:
    return Failure("memory", -1, -1, size, 0)
