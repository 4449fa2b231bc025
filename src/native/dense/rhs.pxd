# Moving right-hand sides and solutions between the caller's arrays and scaled, padded rows.

from libc.limits cimport INT_MIN
from libc.math cimport INFINITY, ilogb
from libc.string cimport memset

from dense.rows cimport is_finite, largest_of
from layout.operand cimport conjugate_of, read, write
from layout.square cimport CallerArrays, RhsPlace
from machine.scalar cimport (
    Kind, exponent_of, field, is_single, kind_of, modulus, pieces, round_up, shifted, size_of,
)
from machine.tuning cimport PADDING
from machine.vec cimport (
    Vec, absolute, at_most, conjugate, first_part, inverse_binade, larger, largest, load,
    part_flags, scaled, store, width_of,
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


cdef inline void _read_rhs(CallerArrays* arrays, RhsPlace* place, field* row) noexcept nogil:
    if arrays.b:
        _read_row(
            row, arrays.n, arrays.b + place.b, arrays.b_kind, arrays.b_stride, arrays.conjugated)
    else:
        memset(<char*>row, 0, round_up(arrays.n, PADDING) * sizeof(field))
        row[place.b] = 1


cdef inline bint load_rhs(
    CallerArrays* arrays, RhsPlace* place, double* scale, double rcond, field* b, field* r,
) noexcept nogil:
    """Fill b and r with the scaled right-hand side; false if it is not finite.

    The shift is zero unless b is tiny, or large enough to overflow on the way.
    """
    cdef Py_ssize_t n = arrays.n, i = 0
    cdef double limit = max(1e305 / n * rcond * rcond, 2.0)
    cdef int top = INT_MIN
    cdef Vec[field] zero = Vec[field](0.0), size = zero, poison = zero, value
    _read_rhs(arrays, place, r)
    while i < round_up(n, PADDING):
        value = scaled(load(r + i), scale + i)
        size = larger(absolute(value), size)
        poison = poison | (value * zero)
        store(b + i, value)
        store(r + i, value)
        i += width_of(b)
    place.shift = 0
    if 1e-120 < first_part(largest(size)) < limit and not part_flags(~at_most(poison, zero)):
        return True
    _read_rhs(arrays, place, r)
    if not is_finite(r, n):
        return False
    for i in range(n):
        if r[i] != 0:
            top = max(top, ilogb(min(modulus(r[i]), 1e308)) + exponent_of(scale[i]))
    if top != INT_MIN:
        place.shift = top if top < 0 else top - ilogb(limit)
    for i in range(n):
        b[i] = r[i] = shifted(r[i], exponent_of(scale[i]) - place.shift)
    return True


cdef inline bint store_solution(
    CallerArrays* arrays, RhsPlace* place, double* scale, field* y, field* x,
) noexcept nogil:
    """Unscale y into the result, through the scratch row x; false if it overflows there."""
    cdef Py_ssize_t n = arrays.n, i, width = width_of(y), size = size_of(arrays.kind)
    cdef Py_ssize_t step = arrays.k * size
    cdef char* target = arrays.x + place.x * size
    cdef Vec[field] sign = Vec[field](1.0) if arrays.conjugated else conjugate(Vec[field](1.0))
    cdef Vec[field] zero = Vec[field](0.0)
    # Adding zero turns the -0.0 that reflections leave into 0.0.
    for i in range(pieces(n, width)):
        store(x + i * width, scaled(load(y + i * width) * sign, scale + i * width) + zero)
    if place.shift:
        for i in range(n):
            x[i] = y[i] if arrays.conjugated else conjugate_of(y[i])
            x[i] = shifted(x[i], exponent_of(scale[i]) + place.shift) + 0
    if not is_single(arrays.kind):
        for i in range(n):
            (<field*>(target + i * step))[0] = x[i]
        return is_finite(x, n)
    for i in range(n):
        write(target + i * step, arrays.kind, x[i])
    return is_finite(x, n) and <float>largest_of(x, n) < INFINITY


cdef inline void reload_solution(
    CallerArrays* arrays, RhsPlace* place, double* scale, field* y,
) noexcept nogil:
    """Fill y with what was stored in the result, rounding and all."""
    cdef Py_ssize_t i, size = size_of(arrays.kind), width = width_of(y)
    cdef Vec[field] one = Vec[field](1.0)
    _read_row(
        y, arrays.n, arrays.x + place.x * size, arrays.kind, arrays.k * size, arrays.conjugated)
    if place.shift:
        for i in range(arrays.n):
            y[i] = shifted(y[i], -exponent_of(scale[i]) - place.shift)
        return
    for i in range(pieces(arrays.n, width)):
        store(y + i * width, load(y + i * width) * inverse_binade(scaled(one, scale + i * width)))
