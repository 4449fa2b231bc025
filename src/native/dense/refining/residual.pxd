# Residuals of the scaled system, from the caller's own matrix.
#
# For each right-hand side, held as a row: r = b - y A^H. Beside it go the *bounds*
# |y| |A|^T + |b|; the componentwise backward error is the largest |r[i]| / bounds[i] (Oettli
# and Prager). A complex system counts as the real one of twice its size, so a small imaginary
# part has a bound of its own.
#
# Terms are added up in short *runs*, and the runs with no rounding error; or in strips, a few runs
# at a time. An *extended* residual keeps every error, by starting each run's sum at an offset:
# see `add_product_to_offset`. It is wrong by about eps^2 of the bound, a plain one by about eps.

from libc.float cimport DBL_EPSILON, DBL_MIN

from dense.refining.lone cimport LoneResidual, row_task
from dense.refining.strips cimport strip_task, strip_tasks
from dense.rows cimport is_finite, largest_of, span_of
from layout.operand cimport area_of
from layout.request cimport lift_factor
from layout.square cimport Residual
from machine.scalar cimport field, parts_of, pieces
from machine.team cimport run_typed_tasks
from machine.tuning cimport FETCH_ROWS
from machine.vec cimport (
    Vec, absolute, add_parts, at_most, both, first_part, fma, larger, largest, load, load_first,
    magnitude, root, total, width_of,
)


cdef inline bint _compute_alone(Residual* job, double work, field* _) noexcept nogil:
    """False if that has overflowed."""
    cdef Py_ssize_t rows = job.a.rows
    cdef double least, most
    span_of(job.column_scale, job.a.columns, &least, &most)
    cdef LoneResidual lone = LoneResidual(
        job, gain=max(largest_of(job.row_scale, rows), 1.0) / min(least, 1.0))
    run_typed_tasks(job.team, pieces(rows, FETCH_ROWS), work, row_task[field], &lone, _)
    return is_finite(<field*>job.r.data, rows) and is_finite(<field*>job.bounds.data, rows)


cdef inline void compute_residuals(Residual* job, field* _) noexcept nogil:
    """Fill r and bounds, as far as a.rows; the padding of r is left alone or zeroed."""
    cdef double work = area_of(&job.a) * sizeof(field) * (2 + job.y.rows * (1 + job.extended)) / 2
    if not (job.lone and _compute_alone(job, work, _)):
        run_typed_tasks(job.team, strip_tasks(job, _), work, strip_task[field], job, _)


cdef inline Vec[field] _unless_underflow(Vec[field] r, bint flushed) noexcept nogil:
    """A residual that underflow explains counts as zero."""
    cdef double level = DBL_MIN * DBL_EPSILON * 256
    if flushed:
        level *= lift_factor(flushed)
    return both(~at_most(absolute(r), Vec[field](level)), r)


cdef inline double backward_error(
    field* r, field* bounds, field* b, Py_ssize_t n, bint flushed,
) noexcept nogil:
    """The largest |r[i]| / bounds[i], part by part; NaN if r is not finite.

    If b is not NULL, only where it is not zero.
    """
    cdef Py_ssize_t width = width_of(r), j
    cdef Vec[field] zero = Vec[field](0.0), worst = zero, poison = zero, size
    for j in range(pieces(n, width)):
        size = absolute(load_first(r + j * width, n - j * width))
        poison = fma(size, zero, poison)
        if b:
            size = both(~at_most(magnitude(load(b + j * width)), zero), size)
        worst = larger(_unless_underflow[field](size, flushed) / load(bounds + j * width), worst)
    return first_part(largest(worst) + add_parts(total(poison)))


cdef inline double backward_error_in_modulus(field* r, field* bounds, Py_ssize_t n) noexcept nogil:
    """With complex entries taken whole. Their bounds are understated by up to a factor of 2."""
    cdef Py_ssize_t width = width_of(r), j
    cdef Vec[field] zero = Vec[field](0.0), worst = zero, poison = zero, ratio, bound
    for j in range(pieces(n, width)):
        ratio = load_first(r + j * width, n - j * width)
        poison = fma(ratio, zero, poison)
        bound = add_parts(load(bounds + j * width)) * Vec[field](1.0 / parts_of(r))
        ratio = _unless_underflow[field](ratio, False) / bound
        worst = larger(add_parts(ratio * ratio), worst)
    return first_part(root(largest(worst)) + add_parts(total(poison)))
