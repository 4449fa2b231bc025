# The norms of all rows and all columns of a matrix, in one pass over it.

from libc.math cimport hypot, sqrt
from libc.string cimport memset

from dense.rows cimport fetch_rows, unless_weightless
from layout.equations cimport NORM_BLOCK, LineNorms
from layout.operand cimport Operand, adjoint_of, entry_of
from machine.scalar cimport field, modulus, parts_of
from machine.tuning cimport FETCH_ROWS
from machine.vec cimport (
    Vec, add_parts, first_part, load, load_first, scaled, store, total, width_of,
)


cdef inline double _add_squares(
    field* row, Py_ssize_t count, double factor, double* factors, field* sums,
) noexcept nogil:
    """Add the square of each part to `sums`, and return their total. `factors` may be NULL."""
    cdef Py_ssize_t j = 0
    cdef Vec[field] square = Vec[field](0.0), value, weight
    while j < count:
        value = load_first(row + j, count - j) * Vec[field](factor)
        if factors:
            weight = scaled(Vec[field](1.0), factors + j)
            value = unless_weightless[field](value * weight, weight)
        square = square + value * value
        store(sums + j, load(sums + j) + value * value)
        j += width_of(row)
    return first_part(add_parts(total(square)))


cdef inline void _take_roots(Operand m, LineNorms rows, LineNorms columns, field* _) noexcept nogil:
    """Turn the rows' squares into norms. One that has left the range is summed again, slowly."""
    cdef Py_ssize_t i, j
    cdef double norm, factor, size
    for i in range(m.rows):
        norm = sqrt(rows.norms[i])
        factor = rows.factors[i] if rows.factors else 1
        if factor and not 1e-140 < norm < 1e140:
            norm = 0
            for j in range(m.columns):
                size = columns.factors[j] if columns.factors else 1
                size = size * modulus(entry_of(&m, i, j, _)) if size else 0
                norm = hypot(norm, size * factor) if size else norm
        rows.norms[i] = norm


cdef inline void find_norms(
    Operand m, LineNorms rows, LineNorms columns, field* scratch,
) noexcept nogil:
    """It is fastest if m is no taller than wide. `scratch` has FETCH_ROWS + 1 rows of a block."""
    cdef Py_ssize_t first = 0, top, count, stride, i, j
    cdef field* sums = scratch + FETCH_ROWS * NORM_BLOCK
    cdef double* parts = <double*>sums
    cdef field* found
    cdef Operand block = m
    cdef double factor
    memset(rows.norms, 0, m.rows * sizeof(double))
    while first < m.columns:
        block.data = m.data + first * m.column_stride
        block.columns = min(m.columns - first, <Py_ssize_t>NORM_BLOCK)
        memset(parts, 0, NORM_BLOCK * sizeof(field))
        top = 0
        while top < m.rows:
            count = min(m.rows - top, <Py_ssize_t>FETCH_ROWS)
            stride = NORM_BLOCK
            found = fetch_rows(&block, top, count, scratch, &stride)
            for i in range(count):
                factor = rows.factors[top + i] if rows.factors else 1
                if factor:
                    rows.norms[top + i] += _add_squares(
                        found + i * stride, block.columns, factor,
                        columns.factors + first if columns.factors else NULL, sums)
            top += count
        for j in range(block.columns):
            columns.norms[first + j] = parts[j] if parts_of(sums) == 1 else (
                parts[2 * j] + parts[2 * j + 1])
        first += block.columns
    _take_roots(m, rows, columns, scratch)
    _take_roots(adjoint_of(m), columns, rows, scratch)
