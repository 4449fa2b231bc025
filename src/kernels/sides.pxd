# Moving right sides and solutions between the caller's arrays and scaled rows.

from libc.limits cimport INT_MIN
from libc.math cimport INFINITY, ilogb, ldexp

from matrix cimport row_of
from operand cimport conjugate_of, read, write
from problem cimport Problem
from scalar cimport is_single, modulus, round_up, size_of, width_of
from tuning cimport PADDING
from vec cimport Vec, add_parts, first_part, load, scaled, store, total, wide
from verdict cimport largest_of
from workspace cimport Side, Workspace


cdef inline wide shifted(wide value, int exponent) noexcept nogil:
    """value 2^exponent."""
    if wide is double:
        return ldexp(value, exponent)
    else:
        value.real, value.imag = ldexp(value.real, exponent), ldexp(value.imag, exponent)
        return value


cdef inline double* equation_scales(Workspace* w) noexcept nogil:
    return w.now.column_scale if w.p.adjoint else w.now.row_scale


cdef inline double* unknown_scales(Workspace* w) noexcept nogil:
    return w.now.row_scale if w.p.adjoint else w.now.column_scale


cdef inline void _read_row(
    Problem* p, wide* row, char* source, Py_ssize_t stride, bint solution,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef wide value
    for i in range(p.n):
        value = read(source + i * stride, p.kind if solution else p.b_kind, row)
        row[i] = value if p.plain else conjugate_of(value)
    for i in range(p.n, round_up(p.n, PADDING)):
        row[i] = 0


cdef inline bint _is_finite(wide* row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j = 0
    cdef Vec[wide] zero = Vec[wide](0.0), poison = zero
    while j < n:
        poison = poison + load(row + j) * zero
        j += width_of(row)
    return first_part(add_parts(total(poison))) == 0


cdef inline bint load_side(Workspace* w, Py_ssize_t slot, wide* _) noexcept nogil:
    """Fill row `slot` of b and of r with the scaled right side; false if not finite.

    The shift is zero unless the side is tiny, or large enough to overflow on the way.
    """
    cdef Problem* p = w.p
    cdef Side* side = w.sides + slot
    cdef wide* b = row_of(&w.residual.b, slot, _)
    cdef wide* r = row_of(&w.residual.r, slot, _)
    cdef double* scale = equation_scales(w)
    cdef double limit = max(1e305 / p.n * w.now.rcond * w.now.rcond, 2.0)
    cdef Py_ssize_t i, width = width_of(_), end = round_up(p.n, PADDING)
    cdef int top = INT_MIN
    _read_row(p, r, p.b + side.b_offset, p.b_stride, False)
    if not _is_finite(r, p.n):
        return False
    for i in range(end // width):
        store(b + i * width, scaled(load(r + i * width), scale + i * width))
    side.shift = 0
    if not 1e-120 < largest_of(b, p.n) < limit:
        for i in range(p.n):
            if r[i] != 0:
                top = max(top, ilogb(min(modulus(r[i]), 1e308)) + ilogb(scale[i]))
        if top != INT_MIN:
            side.shift = top if top < 0 else top - ilogb(limit)
        for i in range(p.n):
            b[i] = shifted(r[i], ilogb(scale[i]) - side.shift)
    for i in range(end // width):
        store(r + i * width, load(b + i * width))
    return True


cdef inline bint store_side(Workspace* w, Py_ssize_t slot, wide* y) noexcept nogil:
    """Unscale y into x, unless it overflows there. Overwrites row `slot` of the bounds."""
    cdef Problem* p = w.p
    cdef Side* side = w.sides + slot
    cdef wide* x = row_of(&w.residual.bounds, slot, y)
    cdef double* scale = unknown_scales(w)
    cdef Py_ssize_t i, width = width_of(y), size = size_of(p.kind)
    cdef char* target = p.x + side.x_offset * size
    for i in range(round_up(p.n, width) // width):
        store(x + i * width, scaled(load(y + i * width), scale + i * width))
    if side.shift:
        for i in range(p.n):
            x[i] = shifted(y[i], ilogb(scale[i]) + side.shift)
    if not _is_finite(x, p.n) or (
        is_single(p.kind) and <float>largest_of(x, p.n) == INFINITY
    ):
        return False
    for i in range(p.n):
        # Adding zero turns the -0.0 that reflections leave into 0.0.
        write(target + i * p.k * size, p.kind, (x[i] if p.plain else conjugate_of(x[i])) + 0)
    return True


cdef inline void reload_solution(Workspace* w, Py_ssize_t slot, wide* y) noexcept nogil:
    """Fill y with what was stored in x, rounding and all."""
    cdef Problem* p = w.p
    cdef Side* side = w.sides + slot
    cdef Py_ssize_t i, size = size_of(p.kind)
    _read_row(p, y, p.x + side.x_offset * size, p.k * size, True)
    for i in range(p.n):
        y[i] = shifted(y[i], -ilogb(unknown_scales(w)[i]) - side.shift)
