# Scaling by powers of two, which is exact, while copying into working storage.
#
# The scaled entry is (a[i, j] row_scale[i]) column_scale[j], in that order, so that
# no product leaves the range. Column scales are padded with finite numbers.

from libc.float cimport DBL_MIN
from libc.math cimport sqrt
from libc.string cimport memset

from dense.rows cimport fetch_rows
from layout.matrix cimport LQ, Extent, stride_for
from layout.operand cimport Operand, area_of, trim
from layout.square cimport Scaling
from machine.inlining cimport flattened
from machine.scalar cimport field, is_single, parts_of, pieces, round_up, size_of
from machine.team cimport prefetch, private_memory, run_typed_tasks
from machine.tuning cimport FETCH_ROWS, PADDING
from machine.vec cimport (
    Vec, absolute, as_parts, at_most, choose, first_part, fma, gather, inverse_binade, larger,
    largest, load, load_first, scaled, smaller, store, store_single, store_totals, width_of,
)


cdef inline Vec[field] _normal(Vec[field] size) noexcept nogil:
    return smaller(larger(size, Vec[field](DBL_MIN)), Vec[field](1 / DBL_MIN))


cdef inline void _choose_scales(
    field** rows, Py_ssize_t columns, double* guide, Vec[field]* scales,
) noexcept nogil:
    """For four rows."""
    cdef Py_ssize_t i, j = 0
    cdef Vec[field] sizes[4]
    cdef Vec[field] value
    for i in range(4):
        sizes[i] = Vec[field](0.0)
    while j < columns:
        for i in range(4):
            value = absolute(load_first(rows[i] + j, columns - j)) * scales[i]
            sizes[i] = larger(scaled(value, guide + j) if guide else value, sizes[i])
        j += width_of(rows[0])
    for i in range(4):
        value = largest(sizes[i])
        value = choose(at_most(value, Vec[field](0.0)), Vec[field](1.0), _normal[field](value))
        scales[i] = _normal[field](scales[i] * inverse_binade(value))


cdef inline void _put(char* row, Py_ssize_t j, Vec[field] value, bint single) noexcept nogil:
    if single:
        store_single(row + j * (<Py_ssize_t>sizeof(field) // 2), value)
    else:
        store(<field*>row + j, value)


cdef inline void _copy(
    field** rows, Py_ssize_t columns, Vec[field]* scales, double* column_scale, char** targets,
    bint single, field* sizes, double* squares,
) noexcept nogil:
    """Four rows, with their padding. Raises the columns' sizes, and gives the squared norms."""
    cdef Py_ssize_t width = width_of(sizes), ahead = 4 * (rows[1] - rows[0]), i, j = 0
    cdef Vec[field] values[4]
    cdef Vec[double] sums[4]
    cdef Vec[field] size, factor
    for i in range(4):
        sums[i] = Vec[double](0.0)
    while j < columns:
        size = load(sizes + j)
        factor = scaled(Vec[field](1.0), column_scale + j)
        for i in range(4):
            prefetch(rows[i] + j + ahead)
            values[i] = load_first(rows[i] + j, columns - j) * scales[i] * factor
            size = larger(absolute(values[i]), size)
            sums[i] = fma(as_parts(values[i]), as_parts(values[i]), sums[i])
        for i in range(4):
            _put[field](targets[i], j, values[i], single)
        store(sizes + j, size)
        j += width
    while j % PADDING:
        for i in range(4):
            _put[field](targets[i], j, Vec[field](0.0), single)
        j += width
    store_totals(squares, &sums[0])


cdef inline char* _cleared_row(LQ* f, Py_ssize_t k) noexcept nogil:
    cdef Extent stored = f.ordering.spans[k].stored
    cdef Py_ssize_t size = size_of(f.factors.kind)
    cdef char* row = f.factors.data + k * f.factors.stride * size
    memset(row + stored.first * size, 0, (stored.end - stored.first) * size)
    return row


cdef inline void _place_row(LQ* f, Py_ssize_t k, field* values, int* sources) noexcept nogil:
    """Entry j of row k becomes values[sources[j]]."""
    cdef Py_ssize_t j = f.ordering.spans[k].first & -width_of(values), end = f.ordering.spans[k].end
    cdef char* row = _cleared_row(f, k)
    cdef bint single = is_single(f.factors.kind)
    while j < end:
        _put[field](row, j, gather(values, sources + j), single)
        j += width_of(values)


cdef inline void _find_sources(
    int* sources, int* columns, Py_ssize_t n, unsigned start, unsigned count,
) noexcept nogil:
    """For rows of `count` values from the caller's column `start`, followed by a zero."""
    cdef Py_ssize_t j
    for j in range(n):
        sources[j] = min(<unsigned>columns[j] - start, count)
    for j in range(n, round_up(n, PADDING)):
        sources[j] = count


cdef inline flattened _copy_task(void* job, Py_ssize_t index, int thread, field* _) noexcept nogil:
    cdef Scaling s = (<Scaling*>job)[0]
    cdef LQ* f = s.lq
    cdef Operand a = s.a[0]
    cdef Py_ssize_t first = index * FETCH_ROWS, count = min(a.rows - first, <Py_ssize_t>FETCH_ROWS)
    cdef Py_ssize_t step = stride_for(a.columns + PADDING), stride = step, top, i, k
    cdef Py_ssize_t start = trim(&a, first, count, PADDING), size = size_of(f.factors.kind)
    cdef field* sizes = <field*>private_memory(s.team, thread)
    cdef field* buffer = sizes + step
    cdef int* sources = <int*>(buffer + FETCH_ROWS * step)
    cdef field* fetched = fetch_rows(&a, first, count, buffer, &stride)
    cdef char* target = f.factors.data + (first * f.factors.stride + start) * size
    cdef Py_ssize_t row_bytes = f.factors.stride * size
    cdef bint moved = f.ordering != NULL and f.ordering.moved
    cdef field* rows[4]
    cdef char* targets[4]
    cdef Vec[field] scales[4]
    cdef double squares[FETCH_ROWS]
    if moved:
        target = <char*>buffer
        row_bytes = step * sizeof(field)
    elif f.ordering and round_up(a.columns, PADDING) < round_up(s.a.columns, PADDING):
        for k in range(count):
            _cleared_row(f, first + k)
    for top in range(0, count, 4):
        # Past the last row, that one is taken again.
        for i in range(4):
            k = min(top + i, count - 1)
            rows[i] = fetched + k * stride
            targets[i] = target + k * row_bytes
            scales[i] = Vec[field](s.row_scale[first + k])
        if s.choose:
            _choose_scales(rows, a.columns, s.guide + start if s.guide else NULL, scales)
            for i in range(4):
                s.row_scale[first + min(top + i, count - 1)] = first_part(scales[i])
        _copy(
            rows, a.columns, scales, s.column_scale + start, targets,
            is_single(f.factors.kind) and not moved, sizes + start, squares + top)
    if moved and not s.choose:
        _find_sources(sources, f.ordering.columns, s.a.columns, start, a.columns)
        for k in range(count):
            buffer[k * step + a.columns] = 0
            _place_row(f, f.ordering.places[first + k], buffer + k * step, sources)
    for k in range(count):
        f.row_norms[f.ordering.places[first + k] if moved else first + k] = sqrt(squares[k])


cdef inline void copy_scaled(Scaling* s, double* column_sizes, field* _) noexcept nogil:
    """Fill f.factors and f.row_norms, and give the largest magnitude in each column.

    A row with an entry that is not finite gets a norm that is not. Rows that must be
    moved are only measured while their scales are being chosen.
    """
    cdef Py_ssize_t columns = s.a.columns, parts = parts_of(_), j, thread
    cdef double* sizes = <double*>s.team.private
    cdef double* other
    for thread in range(s.team.threads):
        memset(private_memory(s.team, thread), 0, round_up(columns, PADDING) * sizeof(field))
    run_typed_tasks(
        s.team, pieces(s.a.rows, FETCH_ROWS), 40.0 * area_of(s.a), _copy_task[field], s, _)
    for thread in range(1, s.team.threads):
        other = <double*>private_memory(s.team, thread)
        for j in range(columns * parts):
            sizes[j] = max(sizes[j], other[j])
    for j in range(columns):
        column_sizes[j] = max(sizes[j * parts], sizes[j * parts + parts - 1])
