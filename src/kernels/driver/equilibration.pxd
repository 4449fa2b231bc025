# Scaling by largest entries: first each row's, then each column's, is brought near 1.
#
# A *guide* weighs the columns in the choice of the row scales. With the sizes of a solution as the
# guide, the rows of |A| |x| all get one size, which is the scaling under which rounding errors
# disturb that solution least (Skeel 1979).

from libc.math cimport INFINITY, NAN

from data.matrix cimport Factored, Matrix, fill_padded, row_of
from data.operand cimport Operand, get_entry
from data.operations cimport Scaling
from householder._simd cimport dense
from machine.scalar cimport modulus, unit_scale
from machine.team cimport Team


cdef inline bint guide_by_solution(Matrix* y, double* unknowns, double* guide) noexcept nogil:
    """Fill a padded row from the first row of y times `unknowns`; false if that is not finite."""
    cdef Py_ssize_t n = y.columns, j
    cdef double unit = unit_scale(dense.largest_of(row_of(y, 0))), least = 1e-36
    if not dense.is_finite(row_of(y, 0)):
        return False
    # An unknown that is zero counts as the least of all, and none may leave the range.
    for j in range(n):
        if get_entry(y, 0, j) != 0:
            least = min(least, max(modulus(get_entry(y, 0, j)) * unit, 1e-200))
    fill_padded(guide, n, 0)
    for j in range(n):
        guide[j] = unknowns[j] * max(modulus(get_entry(y, 0, j)) * unit, least)
    return True


cdef inline void apply_scales(Operand* a, Factored* out, double* sizes, Team* team) noexcept nogil:
    """Copy the matrix into `out`, under the scales that it has. `sizes` is a row of scratch."""
    cdef Scaling job = Scaling(
        a, &out.f, team, out.row_scale, out.column_scale, choose=False, guide=NULL)
    dense.copy_scaled(&job, sizes)


cdef inline double equilibrate(
    Operand* a, Factored* out, double* guide, double* sizes, Team* team,
) noexcept nogil:
    """Choose the scales, and apply them. With a guide, start from the row scales in `out`.

    Returns the size of the smallest column under the row scales; or NaN if `a` is not finite.
    """
    cdef Py_ssize_t n = a.rows, j
    cdef double smallest = INFINITY
    cdef Scaling job = Scaling(
        a, &out.f, team, out.row_scale, out.column_scale, choose=True, guide=guide)
    fill_padded(out.column_scale, n, 1)
    if not guide:
        fill_padded(out.row_scale, n, 1)
    dense.copy_scaled(&job, sizes)
    for j in range(n):
        if not guide and not out.f.row_norms[j] < INFINITY:
            return NAN
        smallest = min(smallest, sizes[j])
    cdef bint changed = guide != NULL or smallest < 1
    if changed:
        for j in range(n):
            out.column_scale[j] = unit_scale(sizes[j])
    if changed or (out.f.ordering and out.f.ordering.moved):
        apply_scales(a, out, sizes, team)
    return smallest
