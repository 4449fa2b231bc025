# Residuals of the scaled system, from the caller's own matrix.
#
# For each side, held as rows like all right sides: r = b - y A^H. Beside it go the
# *bounds* |y| |A|^T + |b|; the componentwise backward error is the largest
# |r[i]| / bounds[i]. Complex magnitudes are max(|re|, |im|), which can only raise it.

from libc.string cimport memcpy

from doubled cimport add_exactly, add_product
from matrix cimport Matrix, row_of, stride_for
from operand cimport Operand, fetch_rows
from scalar cimport parts_of, pieces, round_up, width_of
from team cimport Team, interrupted, prefetch, private_memory, run_tasks
from tile cimport ADD, SET, Terms, multiply, multiply_terms, pack_adjoint
from tuning cimport BLOCK_ROWS, FETCH_ROWS, MAX_PANEL, PADDING
from vec cimport (
    Vec, add_parts, conjugate, first, first_part, fma, larger, largest, load, load_first,
    magnitude, mul_add, root, scaled, splat, store, total, wide,
)

cdef enum:
    # After a dominant term, every addition rounds at that term's size, and a long sum
    # would hide a backward error of many eps. Only sums about this short are rounded.
    SHORT_SUM = 16

# The matrices have one row for each side.
ctypedef struct Residual:
    Operand a
    double* row_scale
    double* column_scale
    Team* team
    Matrix b, y, r, bounds
    # Which sides get doubled precision. For those, y is y + y_low, and b is b + b_low
    # unless that has no data.
    char* doubled
    Matrix y_low, b_low
    # If it has data, the other sides go through the tile kernel, and this holds |y|.
    Matrix y_sizes


cdef inline Py_ssize_t residual_scratch_bytes(
    Py_ssize_t columns, bint many, wide* _,
) noexcept nogil:
    cdef Py_ssize_t rows = MAX_PANEL * (1 + parts_of(_)) if many else FETCH_ROWS
    return (rows * stride_for(columns) + 2 * BLOCK_ROWS * MAX_PANEL) * sizeof(wide)


cdef inline void _finish(
    Residual* job, Py_ssize_t side, Py_ssize_t row, Vec[wide] r, Vec[wide] bound,
) noexcept nogil:
    cdef wide* nothing = NULL
    row_of(&job.r, side, nothing)[row] = first(r)
    row_of(&job.bounds, side, nothing)[row] = first(
        total(bound) + magnitude(splat(row_of(&job.b, side, nothing)[row])))


cdef inline void _plain_rows(
    Residual* job, Py_ssize_t side, Py_ssize_t row, Py_ssize_t count, wide* a,
    Py_ssize_t stride,
) noexcept nogil:
    """Up to four entries of one residual."""
    cdef Py_ssize_t columns = job.a.columns, width = width_of(a), i, j = 0, stop
    cdef wide* y = row_of(&job.y, side, a)
    cdef wide* rows[4]
    cdef Vec[wide] sums[4]
    cdef Vec[wide] highs[4]
    cdef Vec[wide] lows[4]
    cdef Vec[wide] bounds[4]
    cdef Vec[wide] entries[4]
    cdef double scales[4]
    cdef Vec[wide] entry, unknown, size, scale
    cdef double* column_scale = job.column_scale
    for i in range(4):
        rows[i] = a + min(i, count - 1) * stride
        scales[i] = job.row_scale[row + min(i, count - 1)]
        highs[i] = lows[i] = bounds[i] = Vec[wide](0.0)
    while j < columns:
        stop = min(j + SHORT_SUM // 2 * width, columns)
        for i in range(4):
            sums[i] = Vec[wide](0.0)
        while j < stop:
            unknown = conjugate(load(y + j))
            size, scale = magnitude(unknown), scaled(Vec[wide](1.0), column_scale + j)
            if j + width <= columns:
                for i in range(4):
                    entries[i] = load(rows[i] + j)
                    prefetch(rows[i] + j + 4 * stride)
            else:
                for i in range(4):
                    entries[i] = load_first(rows[i] + j, columns - j)
            for i in range(4):
                entry = entries[i] * Vec[wide](scales[i]) * scale
                sums[i] = mul_add(entry, unknown, sums[i])
                bounds[i] = fma(magnitude(entry), size, bounds[i])
            j += width
        for i in range(4):
            add_exactly[wide](&highs[i], &lows[i], sums[i])
    for i in range(4):
        if i < count:
            entry = splat(row_of(&job.b, side, a)[row + i]) - conjugate(total(highs[i] + lows[i]))
            _finish[wide](job, side, row + i, entry, bounds[i])


cdef inline void _doubled_row(
    Residual* job, Py_ssize_t side, Py_ssize_t row, wide* a,
) noexcept nogil:
    cdef Py_ssize_t columns = job.a.columns, j = 0
    cdef wide* y = row_of(&job.y, side, a)
    cdef wide* y_low = row_of(&job.y_low, side, a)
    cdef Vec[wide] high = Vec[wide](0.0), low = high, rest = high, bound = high, entry
    cdef Vec[wide] scale = Vec[wide](-job.row_scale[row])
    cdef wide lanes[8]
    while j < columns:
        entry = scaled(load_first(a + j, columns - j) * scale, job.column_scale + j)
        entry = conjugate(entry)
        add_product[wide](&high, &low, load(y + j), entry)
        rest = mul_add(load(y_low + j), entry, rest)
        bound = fma(magnitude(entry), magnitude(load(y + j)), bound)
        j += width_of(a)
    store(&lanes[0], high)
    high, low = splat(row_of(&job.b, side, a)[row]), total(low + rest)
    if job.b_low.data:
        add_exactly[wide](&high, &low, splat(row_of(&job.b_low, side, a)[row]))
    for j in range(width_of(a)):
        add_exactly[wide](&high, &low, splat(lanes[j]))
    _finish[wide](job, side, row, high + low, bound)


cdef inline void _rows_task(void* data, Py_ssize_t index, int thread, wide* _) noexcept nogil:
    cdef Residual* job = <Residual*>data
    cdef Py_ssize_t top = index * FETCH_ROWS, stride = stride_for(job.a.columns), side, i
    cdef Py_ssize_t count = min(job.a.rows - top, <Py_ssize_t>FETCH_ROWS)
    cdef wide* a = fetch_rows(
        &job.a, top, count, <wide*>private_memory(job.team, thread), &stride)
    for side in range(job.y.rows):
        if side % 64 == 63 and interrupted(job.team.call):
            return
        if job.doubled[side]:
            for i in range(count):
                _doubled_row(job, side, top + i, a + i * stride)
        elif not job.y_sizes.data:
            for i in range(0, count, 4):
                _plain_rows(job, side, top + i, min(count - i, 4), a + i * stride, stride)


cdef inline void _sizes_task(void* data, Py_ssize_t side, int _thread, wide* _) noexcept nogil:
    """Start a side for the tile kernel: r = b, bounds = |b|, y_sizes = |y|."""
    cdef Residual* job = <Residual*>data
    cdef wide* b = row_of(&job.b, side, _)
    memcpy(row_of(&job.r, side, _), b, round_up(job.a.rows, PADDING) * sizeof(wide))
    _magnitudes(row_of(&job.bounds, side, _), b, round_up(job.a.rows, PADDING), 1)
    _magnitudes(row_of(&job.y_sizes, side, _), row_of(&job.y, side, _), job.a.columns, 1)


cdef inline void _magnitudes(
    wide* out, wide* values, Py_ssize_t count, double factor,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(out), j
    for j in range(pieces(count, width)):
        store(out + j * width, magnitude(load(values + j * width)) * Vec[wide](factor))


cdef inline void _subtract_products(
    Residual* job, Py_ssize_t side, Py_ssize_t sides, wide* packed, Py_ssize_t top,
    Py_ssize_t count, wide* part,
) noexcept nogil:
    """r -= y A^H for a block of sides and of entries."""
    cdef Py_ssize_t width = width_of(part), depth = job.a.columns, start = 0, stop, i, j
    cdef wide* lows = part + BLOCK_ROWS * MAX_PANEL
    cdef wide* r
    cdef Vec[wide] high, low
    while start < depth:
        stop = min(start + SHORT_SUM * SHORT_SUM // 2 // parts_of(part), depth)
        multiply_terms(
            part, MAX_PANEL, SET, row_of(&job.y, side, part), job.y.stride, packed, sides, depth,
            count, Terms(start, stop, SHORT_SUM))
        for i in range(sides):
            r = row_of(&job.r, side + i, part) + top
            j = 0
            while j < count:
                high, low = load(r + j), load(lows + i * MAX_PANEL + j) if start else Vec[wide](0.0)
                add_exactly[wide](&high, &low, -load(part + i * MAX_PANEL + j))
                store(r + j, high if stop < depth else high + low)
                store(lows + i * MAX_PANEL + j, low)
                j += width
        start = stop


cdef inline void _tiles_task(void* data, Py_ssize_t index, int thread, wide* _) noexcept nogil:
    cdef Residual* job = <Residual*>data
    cdef Py_ssize_t columns = job.a.columns, width = width_of(_), top = index * MAX_PANEL
    cdef Py_ssize_t count = min(job.a.rows - top, <Py_ssize_t>MAX_PANEL), i, j, block
    cdef Py_ssize_t step = stride_for(columns), stride = step
    cdef wide* rows = <wide*>private_memory(job.team, thread)
    cdef wide* packed = rows + MAX_PANEL * step
    cdef wide* a = fetch_rows(&job.a, top, count, rows, &stride)
    cdef Vec[wide] entry
    for i in range(count):
        for j in range(pieces(columns, width)):
            entry = load_first(a + i * stride + j * width, columns - j * width)
            store(rows + i * step + j * width, scaled(
                entry * Vec[wide](job.row_scale[top + i]), job.column_scale + j * width))
    pack_adjoint(packed, rows, step, count, columns, -MAX_PANEL)
    for block in range(pieces(job.y.rows, BLOCK_ROWS)):
        i = block * BLOCK_ROWS
        _subtract_products(
            job, i, min(job.y.rows - i, <Py_ssize_t>BLOCK_ROWS), packed, top, count,
            packed + MAX_PANEL * step * parts_of(_))
    # A complex magnitude stands in both parts of both operands, and so is added twice.
    _magnitudes(
        packed, packed, round_up(count, width) * columns * parts_of(_), 1.0 / parts_of(_))
    multiply(
        <wide*>job.bounds.data + top, job.bounds.stride, ADD, <wide*>job.y_sizes.data,
        job.y_sizes.stride, packed, job.y.rows, columns, count)


cdef inline void compute_residuals(Residual* job, wide* _) noexcept nogil:
    """Fill r and bounds, as far as a.rows; their padding is left alone or zeroed."""
    cdef Py_ssize_t sides = job.y.rows, doubled = 0, side
    cdef double work = <double>job.a.rows * job.a.columns * sizeof(wide)
    for side in range(sides):
        doubled += job.doubled[side]
    if job.y_sizes.data and doubled < sides:
        run_tasks(job.team, sides, 30.0 * sides * job.a.rows, _sizes_task[wide], job, _)
        run_tasks(
            job.team, pieces(job.a.rows, MAX_PANEL), work * sides, _tiles_task[wide], job, _)
    if doubled or not job.y_sizes.data:
        run_tasks(
            job.team, pieces(job.a.rows, FETCH_ROWS), 3 * work * (sides + 2 * doubled),
            _rows_task[wide], job, _)


cdef inline double backward_error(wide* r, wide* bounds, Py_ssize_t n) noexcept nogil:
    """The largest |r[i]| / bounds[i], with 0 / 0 as 0; NaN if r is not finite."""
    cdef Py_ssize_t width = width_of(r), j
    cdef Vec[wide] worst = Vec[wide](0.0), poison = worst, ratio
    for j in range(pieces(n, width)):
        ratio = load_first(r + j * width, n - j * width)
        poison = fma(ratio, Vec[wide](0.0), poison)
        ratio = ratio / load(bounds + j * width)
        worst = larger(add_parts(ratio * ratio), worst)
    return first_part(root(largest(worst)) + add_parts(total(poison)))
