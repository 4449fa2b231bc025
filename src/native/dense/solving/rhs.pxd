# Moving right-hand sides and solutions between the caller's arrays and scaled, padded rows.
#
# A right-hand side is also multiplied by a power of two of its own: to keep it within range, and to
# *lift* it away from the subnormal numbers, on which many processors are a hundred times slower.

from libc.float cimport DBL_MIN_EXP
from libc.limits cimport INT_MIN
from libc.math cimport INFINITY, NAN, ilogb
from libc.string cimport memset

from dense.rows cimport is_finite, largest_of
from layout.operand cimport conjugate_of, read, write
from layout.problem cimport Problem
from layout.request cimport LIFT_BITS, lift_factor
from layout.square cimport RhsPlace
from machine.scalar cimport (
    Kind, exponent_of, field, is_single, kind_of, modulus, pieces, power_of_two, round_up, shifted,
    size_of,
)
from machine.tuning cimport PADDING
from machine.vec cimport (
    Vec, absolute, at_most, conjugate, first_part, larger, largest, load, part_flags, scaled, store,
    width_of,
)


cdef inline void _read_row(
    field* row, Py_ssize_t n, char* source, Kind kind, Py_ssize_t stride, bint conjugated,
) noexcept nogil:
    cdef Py_ssize_t native = n if kind == kind_of(row) else 0, i
    for i in range(native):
        row[i] = (<field*>(source + i * stride))[0]
    for i in range(native, n):
        row[i] = read(source + i * stride, kind, row)
    if not conjugated:
        for i in range(n):
            row[i] = conjugate_of(row[i])
    for i in range(n, round_up(n, PADDING)):
        row[i] = 0


cdef inline void read_rhs(Problem* p, RhsPlace* place, field* row) noexcept nogil:
    if p.b:
        _read_row(row, p.a.rows, p.b + place.b, p.b_kind, p.b_stride, p.conjugated)
    else:
        memset(<char*>row, 0, round_up(p.a.rows, PADDING) * sizeof(field))
        row[place.b] = 1


cdef inline bint load_rhs(
    Problem* p, RhsPlace* place, double* scale, int lift, double limit, field* b, field* r,
) noexcept nogil:
    """Fill b and r with the scaled right-hand side; false if it is not finite.

    It is lifted by so many bits; by more if it is tiny, and by fewer if it would pass the limit.
    """
    cdef Py_ssize_t n = p.a.rows, i = 0
    cdef double lifted_limit = limit * (1 / lift_factor(flushed=True))
    cdef int top = INT_MIN
    cdef Vec[field] factor = Vec[field](shifted(<double>1, lift))
    cdef Vec[field] zero = Vec[field](0.0), size = zero, poison = zero, value
    read_rhs(p, place, r)
    while i < round_up(n, PADDING):
        value = scaled(load(r + i) * factor, scale + i)
        size = larger(absolute(value), size)
        poison = poison | (value * zero)
        store(b + i, value)
        store(r + i, value)
        i += width_of(b)
    place.shift = -lift
    place.lifted = lift > 0
    if 1e-120 < first_part(largest(size)) < lifted_limit and not part_flags(~at_most(poison, zero)):
        return True
    read_rhs(p, place, r)
    if not is_finite(r, n):
        return False
    for i in range(n):
        if r[i] != 0:
            top = max(top, ilogb(min(modulus(r[i]), 1e308)) + exponent_of(scale[i]))
    if top != INT_MIN:
        place.shift = max(min(top, -lift), top - ilogb(limit))
        place.lifted &= top - place.shift + LIFT_BITS <= ilogb(limit)
    for i in range(round_up(n, PADDING)):
        b[i] = r[i] = shifted(r[i], exponent_of(scale[i]) - place.shift)
    return True


cdef inline bint store_solution(
    Problem* p, RhsPlace* place, double* scale, field* y, field* x,
) noexcept nogil:
    """Unscale y into the result, through the scratch row x; false if it overflows there."""
    cdef Py_ssize_t n = p.a.rows, i, width = width_of(y), size = size_of(p.kind)
    cdef Py_ssize_t step = p.k * size
    cdef char* target = p.x + place.x * size
    cdef Vec[field] sign = Vec[field](1.0) if p.conjugated else conjugate(Vec[field](1.0))
    cdef double undoing = power_of_two(place.shift) if DBL_MIN_EXP <= place.shift <= 0 else NAN
    cdef Vec[field] zero = Vec[field](0.0), factor = sign * Vec[field](undoing)
    # Adding zero turns the -0.0 that reflections leave into 0.0.
    for i in range(pieces(n, width)):
        store(x + i * width, scaled(load(y + i * width), scale + i * width) * factor + zero)
    cdef bint finite = is_finite(x, n)
    # The two factors may leave the range, where their product does not.
    if not finite:
        for i in range(round_up(n, PADDING)):
            x[i] = y[i] if p.conjugated else conjugate_of(y[i])
            x[i] = shifted(x[i], exponent_of(scale[i]) + place.shift) + 0
        finite = is_finite(x, n)
    if not is_single(p.kind):
        for i in range(n):
            (<field*>(target + i * step))[0] = x[i]
        return finite
    for i in range(n):
        write(target + i * step, p.kind, x[i])
    return finite and <float>largest_of(x, n) < INFINITY


cdef inline void reload_solution(
    Problem* p, RhsPlace* place, double* scale, field* y,
) noexcept nogil:
    """Fill y with what was stored in the result, rounding and all."""
    cdef Py_ssize_t i, size = size_of(p.kind)
    _read_row(y, p.a.rows, p.x + place.x * size, p.kind, p.k * size, p.conjugated)
    for i in range(p.a.rows):
        y[i] = shifted(y[i], -exponent_of(scale[i]) - place.shift)
