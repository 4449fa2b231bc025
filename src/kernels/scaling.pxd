# Scaling by powers of two, which is exact, while copying into working storage.
#
# The scaled entry is (a[i, j] row_scale[i]) column_scale[j], in that order, so that
# no product leaves the range. Column scales are padded with finite numbers.

from libc.float cimport DBL_MIN
from libc.math cimport sqrt

from matrix cimport Matrix, Reduction, stride_for
from operand cimport Operand, fetch_rows
from scalar cimport is_single, parts_of, pieces, round_up, size_of, unit_scale, width_of
from team cimport Team, prefetch, private_memory, run_tasks
from tuning cimport FETCH_ROWS, PADDING
from vec cimport (
    Vec, absolute, add_parts, first_part, fma, larger, largest, load, load_first, scaled,
    store, store_narrow, total, wide,
)

ctypedef struct Scaling:
    Operand* a
    Reduction* f
    Team* team
    double* row_scale
    double* column_scale
    # Whether to change each row scale first, to bring the row's largest entry near 1;
    # and weights for the entries in that choice, or NULL.
    bint choose
    double* guide


cdef inline Py_ssize_t scaling_scratch_bytes(
    Py_ssize_t columns, Py_ssize_t itemsize,
) noexcept nogil:
    return (FETCH_ROWS + 1) * stride_for(columns) * itemsize


cdef inline double _row_size(
    wide* row, Py_ssize_t columns, double scale, double* guide,
) noexcept nogil:
    """max |row[j]| scale guide[j]; with no guide, max |row[j]| scale."""
    cdef Py_ssize_t width = width_of(row), j = 0
    cdef Vec[wide] even = Vec[wide](0.0), odd = even, value
    while not guide and j + 2 * width <= columns:
        even = larger(absolute(load(row + j)), even)
        odd = larger(absolute(load(row + j + width)), odd)
        j += 2 * width
    even = larger(even, odd) * Vec[wide](scale)
    while j < columns:
        value = absolute(load_first(row + j, columns - j)) * Vec[wide](scale)
        even = larger(scaled(value, guide + j) if guide else value, even)
        j += width
    return first_part(largest(even))


cdef inline Vec[wide] _copy_run(
    Vec[wide] value, wide* sizes, char* target, bint single, Vec[wide] square,
) noexcept nogil:
    store(sizes, larger(absolute(value), load(sizes)))
    if single:
        store_narrow(target, value)
    else:
        store(<wide*>target, value)
    return fma(value, value, square)


cdef inline void _copy_task(void* job, Py_ssize_t index, int thread, wide* _) noexcept nogil:
    cdef Scaling* s = <Scaling*>job
    cdef Matrix* out = &s.f.factors
    cdef Py_ssize_t columns = s.a.columns, width = width_of(_), size = size_of(s.f.kind)
    cdef Py_ssize_t first = index * FETCH_ROWS, stride = stride_for(columns), i, j
    cdef Py_ssize_t count = min(s.a.rows - first, <Py_ssize_t>FETCH_ROWS)
    cdef wide* sizes = <wide*>private_memory(s.team, thread)
    cdef wide* row = fetch_rows(s.a, first, count, sizes + stride, &stride)
    cdef double* column_scale = s.column_scale
    cdef double* scale = s.row_scale
    cdef bint single = is_single(s.f.kind)
    # Short rows get their scales all at once, which lets the latencies overlap.
    cdef Py_ssize_t batch = FETCH_ROWS if columns <= 128 else 1
    cdef Vec[wide] value, factor, square
    cdef char* target
    for i in range(first, first + count):
        if s.choose and (i - first) & (batch - 1) == 0:
            for j in range(i, min(i + batch, first + count)):
                scale[j] *= unit_scale(
                    _row_size(row + (j - i) * stride, columns, scale[j], s.guide))
                scale[j] = min(max(scale[j], DBL_MIN), 1 / DBL_MIN)
        factor, square = Vec[wide](scale[i]), Vec[wide](0.0)
        target = out.data + i * out.stride * size
        j = 0
        while j + width <= columns:
            prefetch(row + stride + j)
            value = scaled(load(row + j) * factor, column_scale + j)
            square = _copy_run[wide](value, sizes + j, target + j * size, single, square)
            j += width
        while j < round_up(columns, PADDING):
            value = load_first(row + j, max(columns - j, 0))
            value = scaled(value * factor, column_scale + j)
            square = _copy_run[wide](value, sizes + j, target + j * size, single, square)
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
        for j in range(columns * parts_of(_)):
            column_sizes[j // parts_of(_)] = max(column_sizes[j // parts_of(_)], sizes[j])
