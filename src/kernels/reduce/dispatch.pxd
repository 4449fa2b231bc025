# From a reduction's run-time `kind` to the kernel for that element type.

from libc.string cimport memcpy

from machine.matrix cimport Matrix, Reduction, largest_of, reflector_count, row_of
from machine.scalar cimport is_single, round_up, unit_scale, width_of
from machine.team cimport Team
from machine.tuning cimport PADDING
from machine.vec cimport (
    COMPLEX64, FLOAT32, FLOAT64, VECTOR_BYTES, Vec, cdouble, cfloat, load, store, store_narrow,
    wide,
)
from prepare.operand cimport load_run
from reduce.reduction cimport dependent_row, reduce
from reduce.substitution cimport divide, reflect


cdef inline bint reduce_any(Reduction* f, Team* team, double floor) noexcept nogil:
    if f.kind == FLOAT32:
        return reduce(f, team, floor, <float*>NULL)
    elif f.kind == FLOAT64:
        return reduce(f, team, floor, <double*>NULL)
    elif f.kind == COMPLEX64:
        return reduce(f, team, floor, <cfloat*>NULL)
    else:
        return reduce(f, team, floor, <cdouble*>NULL)


cdef inline Py_ssize_t dependent_any(Reduction* f, double tol) noexcept nogil:
    if f.kind == FLOAT32:
        return dependent_row(f, 0, reflector_count(f), tol, <float*>NULL)
    elif f.kind == FLOAT64:
        return dependent_row(f, 0, reflector_count(f), tol, <double*>NULL)
    elif f.kind == COMPLEX64:
        return dependent_row(f, 0, reflector_count(f), tol, <cfloat*>NULL)
    else:
        return dependent_row(f, 0, reflector_count(f), tol, <cdouble*>NULL)


cdef inline void reflect_any(
    Matrix* rows, Reduction* f, Py_ssize_t count, bint backward, bint many, Team* team,
) noexcept nogil:
    if f.kind == FLOAT32:
        reflect(rows, f, count, backward, many, team, <float*>NULL)
    elif f.kind == FLOAT64:
        reflect(rows, f, count, backward, many, team, <double*>NULL)
    elif f.kind == COMPLEX64:
        reflect(rows, f, count, backward, many, team, <cfloat*>NULL)
    else:
        reflect(rows, f, count, backward, many, team, <cdouble*>NULL)


cdef inline void divide_any(
    Matrix* rows, Reduction* f, bint adjoint, bint many, Team* team,
) noexcept nogil:
    if f.kind == FLOAT32:
        divide(rows, f, adjoint, many, team, <float*>NULL)
    elif f.kind == FLOAT64:
        divide(rows, f, adjoint, many, team, <double*>NULL)
    elif f.kind == COMPLEX64:
        divide(rows, f, adjoint, many, team, <cfloat*>NULL)
    else:
        divide(rows, f, adjoint, many, team, <cdouble*>NULL)


cdef inline void _reorder(
    wide* row, int* order, Py_ssize_t n, bint undo, wide* scratch,
) noexcept nogil:
    cdef Py_ssize_t k
    memcpy(scratch, row, n * sizeof(wide))
    for k in range(n):
        if undo:
            row[order[k]] = scratch[k]
        else:
            row[k] = scratch[order[k]]


cdef inline void substitute_wide(
    Matrix* rows, Reduction* f, bint adjoint, bint many, double* scales, Team* team, wide* _,
) noexcept nogil:
    """Turn each row b^H into x^H, where A x = b, or A^H x = b if `adjoint`.

    For a single-precision reduction the rows are rounded in place and widened again, with
    `scales` as scratch: one number for each.
    """
    cdef Py_ssize_t side, j, width = width_of(_), end = round_up(rows.columns, PADDING) // width
    cdef bint single = is_single(f.kind)
    cdef Matrix target = Matrix(rows.data, rows.rows, rows.columns, rows.stride * (1 + single))
    cdef Vec[wide] factor
    cdef wide* row
    cdef bint moved = f.ordering != NULL and f.ordering.moved
    for side in range(rows.rows if moved else 0):
        _reorder(
            row_of(rows, side, _), f.ordering.columns if adjoint else f.ordering.rows,
            rows.columns, False, <wide*>team.private)
    for side in range(rows.rows if single else 0):
        row = row_of(rows, side, _)
        # About 2^20: room above for the solution, and more below for small entries.
        scales[side] = unit_scale(largest_of(row, rows.columns) / 1048576)
        factor = Vec[wide](scales[side])
        for j in range(end):
            store_narrow(<char*>row + j * VECTOR_BYTES // 2, load(row + j * width) * factor)
    if adjoint:
        reflect_any(&target, f, 1, False, many, team)
    divide_any(&target, f, adjoint, many, team)
    if not adjoint:
        reflect_any(&target, f, 1, True, many, team)
    for side in range(rows.rows if single else 0):
        row, factor = row_of(rows, side, _), Vec[wide](1 / scales[side])
        for j in range(end - 1, -1, -1):
            store(row + j * width, load_run(<char*>row + j * VECTOR_BYTES // 2, True, _) * factor)
    for side in range(rows.rows if moved else 0):
        _reorder(
            row_of(rows, side, _), f.ordering.rows if adjoint else f.ordering.columns,
            rows.columns, True, <wide*>team.private)
