# Scaling by powers of two, which is exact, while copying into working storage.
#
# The scaled entry is (a[i, j] row_scale[i]) column_scale[j], in that order, so that
# no product leaves the range. Column scales are padded with finite numbers.

from libc.float cimport DBL_MIN
from libc.math cimport sqrt

from matrix cimport Matrix, Reduction, stride_for
from operand cimport Operand, fetch_rows
from scalar cimport is_single, parts_of, pieces, round_up, size_of, unit_scale, width_of
from team cimport Team, private_memory, run_tasks
from tuning cimport FETCH_ROWS, PADDING
from vec cimport (
    Vec, add_parts, first_part, fma, larger, largest, load, load_first, magnitude, scaled,
    store, store_narrow, total, wide,
)

ctypedef struct Scaling:
    Operand* a
    Reduction* f
    Team* team
    double* row_scale
    double* column_scale
    # If not NULL: first change each row scale, to bring max |a[i, j]| guide[j] near 1.
    double* guide


cdef inline Py_ssize_t scaling_scratch_bytes(
    Py_ssize_t columns, Py_ssize_t itemsize,
) noexcept nogil:
    return (FETCH_ROWS + 1) * stride_for(columns) * itemsize


cdef inline double _guided_scale(
    wide* row, Py_ssize_t columns, double scale, double* guide,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j = 0
    cdef Vec[wide] factor = Vec[wide](scale), even = Vec[wide](0.0), odd = even
    while j + 2 * width <= columns:
        even = larger(magnitude(scaled(load(row + j) * factor, guide + j)), even)
        j += width
        odd = larger(magnitude(scaled(load(row + j) * factor, guide + j)), odd)
        j += width
    while j < columns:
        even = larger(
            magnitude(scaled(load_first(row + j, columns - j) * factor, guide + j)), even)
        j += width
    scale *= unit_scale(first_part(largest(larger(even, odd))))
    return min(max(scale, DBL_MIN), 1 / DBL_MIN)


cdef inline void _copy_task(void* job, Py_ssize_t index, int thread, wide* _) noexcept nogil:
    cdef Scaling* s = <Scaling*>job
    cdef Matrix* out = &s.f.factors
    cdef Py_ssize_t columns = s.a.columns, width = width_of(_), size = size_of(s.f.kind)
    cdef Py_ssize_t first = index * FETCH_ROWS, stride = stride_for(columns), i, j
    cdef Py_ssize_t count = min(s.a.rows - first, <Py_ssize_t>FETCH_ROWS)
    cdef wide* sizes = <wide*>private_memory(s.team, thread)
    cdef wide* row = fetch_rows(s.a, first, count, sizes + stride, &stride)
    cdef double* column_scale = s.column_scale
    cdef bint single = is_single(s.f.kind)
    cdef Vec[wide] value, factor, square
    cdef char* target
    for i in range(first, first + count):
        if s.guide:
            s.row_scale[i] = _guided_scale(row, columns, s.row_scale[i], s.guide)
        factor, square = Vec[wide](s.row_scale[i]), Vec[wide](0.0)
        target = out.data + i * out.stride * size
        j = 0
        while j < round_up(columns, PADDING):
            value = load_first(row + j, columns - j) if j < columns else Vec[wide](0.0)
            value = scaled(value * factor, column_scale + j)
            store(sizes + j, larger(magnitude(value), load(sizes + j)))
            square = fma(value, value, square)
            if single:
                store_narrow(target + j * size, value)
            else:
                store(<wide*>target + j, value)
            j += width
        s.f.first_norms[i] = sqrt(first_part(add_parts(total(square))))
        row += stride


cdef inline void copy_scaled(Scaling* s, double* column_sizes, wide* _) noexcept nogil:
    """Fill f.factors and f.first_norms, and give the largest magnitude in each column.

    A row with an entry that is not finite gets a norm that is not.
    """
    cdef Py_ssize_t columns = s.a.columns, j
    cdef double* sizes
    cdef int thread
    for thread in range(s.team.threads):
        sizes = <double*>private_memory(s.team, thread)
        for j in range(round_up(columns, PADDING) * parts_of(_)):
            sizes[j] = 0
    run_tasks(
        s.team, pieces(s.a.rows, FETCH_ROWS), 40.0 * s.a.rows * columns, _copy_task[wide],
        s, _)
    for j in range(columns):
        column_sizes[j] = 0
    for thread in range(s.team.threads):
        sizes = <double*>private_memory(s.team, thread)
        for j in range(columns):
            column_sizes[j] = max(column_sizes[j], sizes[j * parts_of(_)])
