# Solving with factors of any element type, for right-hand sides in the working precision.

from libc.string cimport memcpy

from data.matrix cimport LQ, Matrix, row_start
from dense.rows cimport largest_of
from dense.substitution cimport apply_q, solve_l
from machine.scalar cimport is_single, round_up, unit_scale
from machine.team cimport Team
from machine.tuning cimport PADDING
from machine.types cimport COMPLEX64, FLOAT32, FLOAT64, cdouble, cfloat, field
from machine.vec cimport VECTOR_BYTES, Vec, load, load_single, store, store_single, width_of


cdef inline void apply_any_q(
    Matrix* rows, LQ* f, Py_ssize_t count, bint backward, bint many, Team* team,
) noexcept nogil:
    if f.factors.kind == FLOAT32:
        apply_q(rows, f, count, backward, many, team, <float*>NULL)
    elif f.factors.kind == FLOAT64:
        apply_q(rows, f, count, backward, many, team, <double*>NULL)
    elif f.factors.kind == COMPLEX64:
        apply_q(rows, f, count, backward, many, team, <cfloat*>NULL)
    else:
        apply_q(rows, f, count, backward, many, team, <cdouble*>NULL)


cdef inline void solve_any_l(
    Matrix* rows, LQ* f, bint adjoint, bint many, Team* team,
) noexcept nogil:
    if f.factors.kind == FLOAT32:
        solve_l(rows, f, adjoint, many, team, <float*>NULL)
    elif f.factors.kind == FLOAT64:
        solve_l(rows, f, adjoint, many, team, <double*>NULL)
    elif f.factors.kind == COMPLEX64:
        solve_l(rows, f, adjoint, many, team, <cfloat*>NULL)
    else:
        solve_l(rows, f, adjoint, many, team, <cdouble*>NULL)


cdef inline void _reorder(Matrix* rows, int* order, field* scratch, bint undo) noexcept nogil:
    cdef Py_ssize_t rhs, k
    cdef field* row
    for rhs in range(rows.rows):
        row = row_start(rows, rhs, scratch)
        memcpy(scratch, row, rows.columns * sizeof(field))
        for k in range(rows.columns):
            if undo:
                row[order[k]] = scratch[k]
            else:
                row[k] = scratch[order[k]]


cdef inline void _to_single(field* row, Py_ssize_t n, double* scale) noexcept nogil:
    """Scale to about 2^20: room above for the solution, and more below for small entries."""
    cdef Py_ssize_t width = width_of(row), j
    scale[0] = unit_scale(largest_of(row, n) / 1048576)
    cdef Vec[field] factor = Vec[field](scale[0])
    for j in range(round_up(n, PADDING) // width):
        store_single(<char*>row + j * VECTOR_BYTES // 2, load(row + j * width) * factor)


cdef inline void _from_single(field* row, Py_ssize_t n, double scale) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j
    cdef Vec[field] factor = Vec[field](1 / scale), run
    for j in range(round_up(n, PADDING) // width - 1, -1, -1):
        load_single(run, <char*>row + j * VECTOR_BYTES // 2)
        store(row + j * width, run * factor)


cdef inline void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, double* scales, Team* team, field* _,
) noexcept nogil:
    """Turn each row b^H into x^H, where A x = b, or A^H x = b if `adjoint`.

    For a single-precision factorization the rows are rounded in place and widened again, with
    `scales` as scratch: one number for each.
    """
    cdef bint single = is_single(f.factors.kind), moved = f.ordering != NULL and f.ordering.moved
    cdef Matrix target = Matrix(
        rows.data, f.factors.kind, rows.rows, rows.columns, stride=rows.stride * (1 + single))
    cdef field* scratch = <field*>team.private
    cdef Py_ssize_t rhs
    if moved:
        _reorder(rows, f.ordering.columns if adjoint else f.ordering.rows, scratch, undo=False)
    if single:
        for rhs in range(rows.rows):
            _to_single(row_start(rows, rhs, _), rows.columns, scales + rhs)
    if adjoint:
        apply_any_q(&target, f, 1, backward=False, many=many, team=team)
    solve_any_l(&target, f, adjoint, many, team)
    if not adjoint:
        apply_any_q(&target, f, 1, backward=True, many=many, team=team)
    if single:
        for rhs in range(rows.rows):
            _from_single(row_start(rows, rhs, _), rows.columns, scales[rhs])
    if moved:
        _reorder(rows, f.ordering.rows if adjoint else f.ordering.columns, scratch, undo=True)
