# The equations of a fit, read a block at a time.
#
# They are held as M = A^H, with a row for each unknown and a column for each equation, and
# as the rows b^H. A fit finds the row t that brings t M closest to b^H.

from libc.math cimport pow, sqrt
from libc.string cimport memcpy

from machine.matrix cimport Matrix, row_of
from machine.scalar cimport kind_of, round_up
from machine.tuning cimport FETCH_ROWS, PADDING
from machine.vec cimport Vec, at_most, both, wide
from prepare.operand cimport Operand, entry_of, fetch_rows

ctypedef struct Equations:
    Operand m, sides
    # One row; with no data, all are 1. An equation of weight zero may hold anything.
    Operand weights
    # Each equation multiplies the weights of those before it by this.
    double forget
    # Both NULL, unless these equations stand for many: then as in a `Triangle`.
    double* scales
    double* levels


cdef inline Operand rows_as_operand(
    Matrix* rows, Py_ssize_t first, Py_ssize_t count, wide* _,
) noexcept nogil:
    return Operand(
        <char*>row_of(rows, first, _), kind_of(_), count, rows.columns,
        rows.stride * sizeof(wide), sizeof(wide), False, NULL)


cdef inline Equations plain_equations(Operand m, Operand sides) noexcept nogil:
    cdef Equations e = Equations(m, sides, m, 1, NULL, NULL)
    e.weights.data = NULL
    return e


cdef inline void fetch_block(
    Operand a, Py_ssize_t top, Py_ssize_t rows, Py_ssize_t first, Py_ssize_t count, wide* out,
    Py_ssize_t stride,
) noexcept nogil:
    """Copy columns first..first + count of these rows, as padded rows."""
    cdef Py_ssize_t done = 0, some, step, i, j
    cdef wide* found
    a.data, a.columns = a.data + first * a.column_stride, count
    while done < rows:
        some, step = min(rows - done, <Py_ssize_t>FETCH_ROWS), stride
        found = fetch_rows(&a, top + done, some, out, &step)
        for i in range(some):
            if found != out:
                memcpy(out + i * stride, found + i * step, count * sizeof(wide))
            for j in range(count, round_up(count, PADDING)):
                out[i * stride + j] = 0
        out, done = out + some * stride, done + some


cdef inline double weight_of(Equations* e, Py_ssize_t i) noexcept nogil:
    """As given, with nothing forgotten."""
    return entry_of(&e.weights, 0, i, <double*>NULL) if e.weights.data else 1


cdef inline bint fetch_roots(
    Equations* e, Py_ssize_t first, Py_ssize_t count, double* roots,
) noexcept nogil:
    """Fill a padded row with the square roots of the weights; or return False if all are 1."""
    cdef double step = sqrt(e.forget), fading = 1
    cdef Py_ssize_t i
    if not e.weights.data and e.forget == 1:
        return False
    if e.forget != 1:
        fading = pow(e.forget, 0.5 * (e.m.columns - first - count))
    for i in range(count - 1, -1, -1):
        roots[i] = sqrt(weight_of(e, first + i)) * fading
        fading = fading * step if fading > 1e-290 else 0
    for i in range(count, round_up(count, PADDING)):
        roots[i] = 0
    return True


cdef inline Vec[wide] unless_weightless(Vec[wide] value, Vec[wide] weight) noexcept nogil:
    return both(~at_most(weight, Vec[wide](0.0)), value)
