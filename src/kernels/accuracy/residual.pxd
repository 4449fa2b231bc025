# Residuals of the scaled system, from the caller's own matrix.
#
# For each side, held as rows like all right sides: r = b - y A^H. Beside it go the
# *bounds* |y| |A|^T + |b|; the componentwise backward error is the largest
# |r[i]| / bounds[i]. Complex magnitudes are estimated from below, which can only raise it.

from libc.float cimport DBL_EPSILON, DBL_MIN

from accuracy.residual_rows cimport Residual, columns_task, rows_task
from accuracy.residual_tiles cimport sizes_task, tiles_task
from machine.matrix cimport stride_for
from machine.scalar cimport kind_of, parts_of, pieces, width_of
from machine.team cimport run_tasks
from machine.tuning cimport BLOCK_ROWS, COLUMN_PIECE, FETCH_ROWS, MAX_PANEL
from machine.vec cimport (
    Vec, add_parts, at_most, both, first_part, fma, larger, largest, load, load_first, magnitude,
    root, total, wide,
)
from prepare.operand cimport area_of

cdef inline Py_ssize_t residual_scratch_bytes(
    Py_ssize_t columns, bint many, wide* _,
) noexcept nogil:
    cdef Py_ssize_t rows = MAX_PANEL * (1 + parts_of(_)) if many else FETCH_ROWS
    return (rows * stride_for(columns) + 2 * BLOCK_ROWS * MAX_PANEL) * sizeof(wide)


cdef inline void compute_residuals(Residual* job, wide* _) noexcept nogil:
    """Fill r and bounds, as far as a.rows; their padding is left alone or zeroed."""
    cdef Py_ssize_t sides = job.y.rows, doubled = 0, side
    cdef double work = area_of(&job.a) * sizeof(wide)
    for side in range(sides):
        doubled += job.doubled[side]
    if job.y_sizes.data and doubled < sides:
        run_tasks(job.team, sides, 30.0 * sides * job.a.rows, sizes_task[wide], job, _)
        run_tasks(
            job.team, pieces(job.a.rows, MAX_PANEL), work * sides, tiles_task[wide], job, _)
    if not (doubled or job.y_sizes.data or job.a.extents) and job.a.kind == kind_of(_) and (
        job.a.row_stride == sizeof(wide)
    ):
        run_tasks(
            job.team, pieces(job.a.rows, COLUMN_PIECE), 3 * work * sides, columns_task[wide],
            job, _)
    elif doubled or not job.y_sizes.data:
        run_tasks(
            job.team, pieces(job.a.rows, FETCH_ROWS), 3 * work * (sides + 2 * doubled),
            rows_task[wide], job, _)


cdef inline double backward_error(wide* r, wide* bounds, wide* b, Py_ssize_t n) noexcept nogil:
    """The largest |r[i]| / bounds[i]; NaN if r is not finite.

    If b is not NULL, only where it is not zero. A residual that underflow explains is zero.
    """
    cdef Py_ssize_t width = width_of(r), j
    cdef Vec[wide] zero = Vec[wide](0.0), worst = zero, poison = zero, ratio, ignored
    for j in range(pieces(n, width)):
        ratio = load_first(r + j * width, n - j * width)
        poison = fma(ratio, zero, poison)
        ignored = at_most(magnitude(ratio), Vec[wide](DBL_MIN * DBL_EPSILON * 256))
        if b:
            ignored = ignored | at_most(magnitude(load(b + j * width)), zero)
        ratio = both(~ignored, ratio) / load(bounds + j * width)
        worst = larger(add_parts(ratio * ratio), worst)
    return first_part(root(largest(worst)) + add_parts(total(poison)))
