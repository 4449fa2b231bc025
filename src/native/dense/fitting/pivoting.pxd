# The LQ factorization with the largest remaining entry taken next: its row is reflected,
# onto its column. That reveals the rank. It also keeps the rounding errors in each column
# small beside that column, however much the columns differ in size (Powell and Reid).
#
# A column's *level* is the size to which its rounding errors are proportional. What is left
# of a column under that noise is cleared, lest it outweigh columns that are small but real.
# But the errors in a row are also small beside that row, so a far smaller one keeps its entries.

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport sqrt

from dense.core cimport reflect_rows
from dense.factoring.lq cimport factor_leaf
from dense.rows cimport largest_of, square_of, view
from layout.equations cimport Swaps, swap_rows
from layout.matrix cimport BADLY_SCALED, LQ, Matrix, reflector_count, row_start
from machine.scalar cimport field, modulus, unit_scale
from machine.team cimport Call, interrupted
from machine.vec cimport (
    Vec, absolute, at_most, both, first_part, keep_from, larger, load, magnitude, part_flags,
    scaled, splat, store, width_of,
)


cdef inline void _clear_noise(Matrix* c, Py_ssize_t k, double* levels, field* _) noexcept nogil:
    cdef Py_ssize_t width = width_of(_), j = k & -width, i
    cdef Vec[field] zero = Vec[field](0.0), size, noise, limit, cleared
    cdef field* row
    while j < c.columns:
        size = zero
        for i in range(k, c.rows):
            size = larger(absolute(load(row_start(c, i, _) + j)), size)
        size = magnitude(size)
        noise = at_most(size, scaled(Vec[field](8 * DBL_EPSILON), levels + j))
        noise = keep_from(both(noise, ~at_most(size, zero)), k - j)
        if part_flags(noise):
            for i in range(k, c.rows):
                row = row_start(c, i, _)
                limit = Vec[field](BADLY_SCALED * DBL_EPSILON * largest_of(row, k))
                cleared = both(noise, at_most(magnitude(load(row + j)), limit))
                store(row + j, both(~cleared, load(row + j)))
        j += width


cdef inline void _mix_levels(field* v, double* levels, Py_ssize_t count) noexcept nogil:
    """As the reflector of v, whose first entry is its largest, mixes the rounding errors."""
    cdef double unit = 1 / max(modulus(v[0]), DBL_MIN), level = levels[0]
    cdef Py_ssize_t j
    for j in range(1, count):
        level = max(level, modulus(v[j]) * unit * levels[j])
    for j in range(1, count):
        levels[j] = max(levels[j], modulus(v[j]) * unit * level)
    levels[0] = level


cdef inline void _reflect_faint_tail(LQ* f, Py_ssize_t k, double unit, field* _) noexcept nogil:
    """The core takes a tail whose square underflows for zero, but the rank may rest on it.

    The norm of such a row is that of its head, which `unit` brings to about 1.
    """
    cdef Py_ssize_t column = k + f.offset, start = column & -width_of(_), i
    cdef field[:, ::1] c = view(&f.factors, _)
    (<field*>f.beta)[k] = -c[k, column]
    for i in range(column, f.factors.columns):
        c[k, i] = c[k, i] * (2 * unit if i == column else unit)
    f.tau[k] = 2 / square_of(&f.factors, k, column, _)
    cdef Vec[field] lead = keep_from(load(&c[k, start]), column - start)
    for i in range(k + 1, f.factors.rows):
        reflect_rows(c, i, c, k, start, c.shape[1], lead, Vec[field](f.tau[k]), rows=1)


cdef inline Py_ssize_t factor_pivoted(
    LQ* f, Py_ssize_t nrhs, Swaps swaps, double* levels, double floor, Call* call, field* _,
) noexcept nogil:
    """Factor, and reflect `nrhs` more rows that follow those of f.

    Stops before the first pivot under `floor`, and returns the number made. `levels` may be
    NULL, and must be if f has an offset.
    """
    cdef Py_ssize_t rows = f.factors.rows, columns = f.factors.columns, k, i, column, axis
    cdef LQ whole = f[0]
    cdef double most, size
    cdef field* row
    whole.factors.rows += nrhs
    for k in range(reflector_count(f)):
        column = axis = k + f.offset
        if levels and k:
            _clear_noise(&f.factors, k, levels, _)
        swaps.rows[k] = k
        most = 0
        for i in range(k, rows):
            size = largest_of(row_start(&f.factors, i, _) + column, columns - column)
            if size > most:
                swaps.rows[k] = i
                most = size
        if (floor and sqrt(square_of(&f.factors, swaps.rows[k], column, _)) < floor) or (
            rows * columns > 99999 and interrupted(call)
        ):
            return k
        swap_rows(&f.factors, k, swaps.rows[k])
        row = row_start(&f.factors, k, _)
        while axis < columns - 1 and first_part(magnitude(splat(row[axis]))) < most:
            axis += 1
        swaps.columns[k] = axis - f.offset
        for i in range(rows + nrhs):
            row = row_start(&f.factors, i, _)
            row[column], row[axis] = row[axis], row[column]
        if levels:
            levels[k], levels[axis] = levels[axis], levels[k]
            _mix_levels(row_start(&f.factors, k, _) + k, levels + k, columns - k)
        size = largest_of(row_start(&f.factors, k, _) + column + 1, columns - column - 1)
        if size and size / most < 1e-100:
            _reflect_faint_tail(&whole, k, unit_scale(most), _)
        else:
            factor_leaf(&whole, k, k + 1, rows + nrhs, _)
    return reflector_count(f)
