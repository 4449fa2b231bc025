# The forward reduction with the largest remaining entry taken next: its row is reflected,
# onto its column. That reveals the rank. It also keeps the rounding errors in each column
# small beside that column, however much the columns differ in size (Powell and Reid).
#
# A column's *level* is the size to which its rounding errors are proportional. What is left
# of a column under that noise is cleared, lest it outweigh columns that are small but real.

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport sqrt

from machine.arena cimport Arena, take
from machine.matrix cimport Matrix, Reduction, largest_of, reflector_count, row_of
from machine.scalar cimport modulus, width_of
from machine.team cimport Call, interrupted
from machine.vec cimport (
    Vec, absolute, at_most, both, first_part, keep_from, larger, load, magnitude, part_flags,
    scaled, splat, store, wide,
)
from reduce.reduction cimport reduce_leaf, square_of

# Step k exchanged row k with rows[k], and column k with columns[k]; both past the offset.
ctypedef struct Swaps:
    Py_ssize_t* rows
    Py_ssize_t* columns


cdef inline Swaps take_swaps(Arena* arena, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t size = count * sizeof(Py_ssize_t)
    return Swaps(<Py_ssize_t*>take(arena, size), <Py_ssize_t*>take(arena, size))


cdef inline void swap_rows(Matrix* m, Py_ssize_t i, Py_ssize_t k, wide* _) noexcept nogil:
    cdef wide* one = row_of(m, i, _)
    cdef wide* other = row_of(m, k, _)
    cdef Py_ssize_t j
    for j in range(m.columns if i != k else 0):
        one[j], other[j] = other[j], one[j]


cdef inline void swap_entries(
    Matrix* m, Py_ssize_t* swaps, Py_ssize_t count, bint undo, wide* _,
) noexcept nogil:
    """Make the exchanges within each row, or undo them."""
    cdef Py_ssize_t i, step, k
    cdef wide* row
    for i in range(m.rows):
        row = row_of(m, i, _)
        for step in range(count):
            k = count - 1 - step if undo else step
            row[k], row[swaps[k]] = row[swaps[k]], row[k]


cdef inline void _clear_noise(Matrix* c, Py_ssize_t k, double* levels, wide* _) noexcept nogil:
    cdef Py_ssize_t width = width_of(_), j = k & -width, i
    cdef Vec[wide] zero = Vec[wide](0.0), size, noise
    cdef wide* place
    while j < c.columns:
        size = zero
        for i in range(k, c.rows):
            size = larger(absolute(load(row_of(c, i, _) + j)), size)
        size = magnitude(size)
        noise = at_most(size, scaled(Vec[wide](8 * DBL_EPSILON), levels + j))
        noise = keep_from(both(noise, ~at_most(size, zero)), k - j)
        for i in range(k, c.rows if part_flags(noise) else k):
            place = row_of(c, i, _) + j
            store(place, both(~noise, load(place)))
        j += width


cdef inline void _mix_levels(wide* v, double* levels, Py_ssize_t count) noexcept nogil:
    """As the reflector of v, whose first entry is its largest, mixes the rounding errors."""
    cdef double unit = 1 / max(modulus(v[0]), DBL_MIN), level = levels[0]
    cdef Py_ssize_t j
    for j in range(1, count):
        level = max(level, modulus(v[j]) * unit * levels[j])
    for j in range(1, count):
        levels[j] = max(levels[j], modulus(v[j]) * unit * level)
    levels[0] = level


cdef inline Py_ssize_t reduce_with_pivoting(
    Reduction* f, Py_ssize_t sides, Swaps swaps, double* levels, double floor, Call* call, wide* _,
) noexcept nogil:
    """Reduce, and reflect `sides` more rows that follow those of f.

    Stops before the first pivot under `floor`, and returns the number made. `levels` may be
    NULL, and must be if f has an offset.
    """
    cdef Py_ssize_t rows = f.factors.rows, columns = f.factors.columns, k, i, column, axis
    cdef Reduction whole = f[0]
    cdef double most, size
    cdef wide* row
    whole.factors.rows += sides
    for k in range(reflector_count(f)):
        column = axis = k + f.offset
        if levels and k:
            _clear_noise(&f.factors, k, levels, _)
        swaps.rows[k], most = k, 0
        for i in range(k, rows):
            size = largest_of(row_of(&f.factors, i, _) + column, columns - column)
            if size > most:
                swaps.rows[k], most = i, size
        if (floor and sqrt(square_of(&f.factors, swaps.rows[k], column, _)) < floor) or (
            rows * columns > 99999 and interrupted(call)
        ):
            return k
        swap_rows(&f.factors, k, swaps.rows[k], _)
        row = row_of(&f.factors, k, _)
        while axis < columns - 1 and first_part(magnitude(splat(row[axis]))) < most:
            axis += 1
        swaps.columns[k] = axis - f.offset
        for i in range(rows + sides):
            row = row_of(&f.factors, i, _)
            row[column], row[axis] = row[axis], row[column]
        if levels:
            levels[k], levels[axis] = levels[axis], levels[k]
            _mix_levels(row_of(&f.factors, k, _) + k, levels + k, columns - k)
        reduce_leaf(&whole, k, k + 1, rows + sides, _)
    return reflector_count(f)
