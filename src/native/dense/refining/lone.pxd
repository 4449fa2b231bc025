# The residual of a lone right-hand side, straight from the caller's matrix, in either order of
# storage. residual.pxd says what it is.
#
# Lane l of an equation's sum takes its terms l, l + width, l + 2 width and so on. FETCH_ROWS
# equations make as many vectors of sums, or *cells*. If rows are contiguous, a cell is an equation.
# If columns are, each square of cells is transposed: the same sums, so the same bits.
#
# The scales of the columns go with the unknowns, and those of the rows with the sums. A common
# *gain* keeps each term at least as large as in the scaled system. So it may overflow instead.

from dense.rows cimport fetch_rows
from layout.matrix cimport stride_for
from layout.operand cimport Operand, trim
from layout.square cimport Residual
from machine.double_double cimport (
    OFFSET_FACTOR, RUN, add_exactly, add_product_sizes, add_product_to_offset,
)
from machine.inlining cimport inlined, isolated
from machine.scalar cimport field, kind_of, parts_of, pieces
from machine.team cimport prefetch, private_memory
from machine.tuning cimport FETCH_ROWS
from machine.vec cimport (
    Vec, absolute, conjugate, keep_before, load, load_first, load_once, mul_add, scaled, splat,
    store, totals, transpose, width_of,
)

cdef enum:
    # Cells whose sums do not wait for each other.
    GROUP = 4

# Where the sums of the cells start. REST is the share of y_low.
cdef enum:
    HIGH = 0
    LOW = HIGH + FETCH_ROWS
    REST = LOW + FETCH_ROWS
    BOUND = REST + FETCH_ROWS
    SUMS = BOUND + FETCH_ROWS

ctypedef struct LoneResidual:
    Residual* job
    double gain

# Some rows of the matrix and what they multiply, from the first column in which any has an entry.
ctypedef struct RowProducts:
    char* a
    Py_ssize_t rows, columns, stride
    char* y
    char* y_low


cdef inline Py_ssize_t _lane(Py_ssize_t top, Py_ssize_t i, field* _) noexcept nogil:
    """If columns are contiguous: the lane of the equations that cell top + i stands for."""
    return top // (FETCH_ROWS // width_of(_)) + i // (FETCH_ROWS // width_of(_))


cdef inline Vec[field] _unknowns(field* y, Py_ssize_t lane, bint by_columns) noexcept nogil:
    return splat(y[lane]) if by_columns else load(y)


cdef inline inlined _add_terms(
    Vec[field]* entries, Vec[field]* bounds, Vec[field]* plain, RowProducts* job, field** cells,
    Py_ssize_t top, Py_ssize_t j, Py_ssize_t count, bint extended, bint by_columns,
) noexcept nogil:
    """`count` terms from column j on, in a group's cells. An extended sum keeps their entries."""
    cdef field* rough = <field*>(job.y_low if extended else job.y)
    cdef Py_ssize_t i, lane
    cdef Vec[field] entry
    for i in range(GROUP):
        lane = _lane(top, i, rough)
        if not extended:
            _fetch_ahead(cells, i, j, job.stride, by_columns)
        if not by_columns:
            entry = load_first(cells[i] + j, count)
        elif count == width_of(rough) or lane < count:
            entry = load_once(cells[i] + j * job.stride)
        else:
            entry = Vec[field](0.0)
        bounds[i] = add_product_sizes[field](
            bounds[i], entry, _unknowns(<field*>job.y + j, lane, by_columns))
        if job.y_low or not extended:
            plain[i] = mul_add(entry, _unknowns(rough + j, lane, by_columns), plain[i])
        if extended:
            entries[i] = entry


cdef inline void _fetch_ahead(
    field** cells, Py_ssize_t i, Py_ssize_t j, Py_ssize_t stride, bint by_columns,
) noexcept nogil:
    """For the next equations. An extended sum does this while it needs no memory itself."""
    prefetch(cells[i] + (
        j * stride + FETCH_ROWS + i * width_of(cells[i]) if by_columns else j + GROUP * stride))


cdef inline inlined _sum_group(
    Vec[field]* sums, RowProducts job, Py_ssize_t top, bint extended, bint by_columns,
) noexcept nogil:
    """For the cells from `top` on. Past the last row, that one is taken again."""
    cdef field* y = <field*>job.y
    cdef Py_ssize_t width = width_of(y), run = RUN // parts_of(y) * width, start = 0, stop, i, j
    cdef field* cells[GROUP]
    cdef Vec[field] entries[RUN * GROUP]
    cdef Vec[field] bounds[GROUP]
    cdef Vec[field] plain[GROUP]
    cdef Vec[field] highs[GROUP]
    cdef Vec[field] lows[GROUP]
    cdef Vec[field] zero = Vec[field](0.0)
    cdef Vec[field]* kept
    for i in range(GROUP):
        j = _lane(top, i, y) if by_columns else min(top + i, job.rows - 1)
        cells[i] = <field*>job.a + j * job.stride + by_columns * (top + i) * width % FETCH_ROWS
        sums[HIGH + i] = sums[LOW + i] = sums[REST + i] = sums[BOUND + i] = zero
    while start < job.columns:
        stop = min(start + run, job.columns)
        for i in range(GROUP):
            bounds[i] = plain[i] = lows[i] = zero
        j = start
        kept = &entries[0]
        while j + width <= stop:
            _add_terms[field](kept, bounds, plain, &job, cells, top, j, width, extended, by_columns)
            j += width
            kept += GROUP
        if j < stop:
            _add_terms[field](
                kept, bounds, plain, &job, cells, top, j, stop - j, extended, by_columns)
        for i in range(GROUP):
            sums[BOUND + i] = sums[BOUND + i] + bounds[i]
            highs[i] = bounds[i] = bounds[i] * Vec[field](OFFSET_FACTOR)
            if job.y_low:
                sums[REST + i] = sums[REST + i] + plain[i]
        j = start
        kept = &entries[0]
        while extended and j < stop:
            for i in range(GROUP):
                _fetch_ahead(cells, i, j, job.stride, by_columns)
                add_product_to_offset[field](
                    highs + i, lows + i, load_once(<field*>(kept + i)),
                    _unknowns(y + j, _lane(top, i, y), by_columns))
            j += width
            kept += GROUP
        for i in range(GROUP):
            if extended:
                plain[i] = highs[i] - bounds[i]
                sums[LOW + i] = sums[LOW + i] + lows[i]
            if start:
                add_exactly[field](sums + HIGH + i, sums + LOW + i, plain[i])
            else:
                sums[HIGH + i] = plain[i]
        start = stop


cdef inline inlined _sum_in_precision(
    Vec[field]* sums, RowProducts job, bint extended, bint by_columns,
) noexcept nogil:
    """The first two branches differ in what the compiler knows of y_low."""
    cdef Py_ssize_t top = 0
    while top < job.rows or top % width_of(<field*>NULL):
        if job.y_low:
            _sum_group[field](sums + top, job, top, True, by_columns)
        elif extended:
            _sum_group[field](sums + top, job, top, True, by_columns)
        else:
            _sum_group[field](sums + top, job, top, False, by_columns)
        top += GROUP


cdef inline isolated _sum_cells(
    Vec[field]* sums, RowProducts* job, bint extended, bint by_columns,
) noexcept nogil:
    """Leaves an equation in each cell."""
    cdef Py_ssize_t width = width_of(<field*>NULL), vectors = FETCH_ROWS // width, square, lane
    cdef Vec[field] turned[SUMS]
    if not by_columns:
        _sum_in_precision[field](sums, job[0], extended, False)
        return
    _sum_in_precision[field](turned, job[0], extended, True)
    for square in range(SUMS // width):
        for lane in range(width):
            sums[square * width + lane] = turned[
                square // vectors * FETCH_ROWS + lane * vectors + square % vectors]
        transpose(sums + square * width)


cdef inline Vec[field] _residual_of(
    Vec[field]* sums, Vec[field] b, Vec[field] scales, Vec[field] loss,
) noexcept nogil:
    """Add up the lanes, for a vector of equations, and multiply by both factors in turn."""
    cdef Vec[field] low = totals(sums + LOW), high
    cdef Py_ssize_t i
    transpose(sums + HIGH)
    high = sums[HIGH]
    for i in range(1, width_of(<field*>NULL)):
        add_exactly[field](&high, &low, sums[HIGH + i])
    high, low = high * scales * loss, low * scales * loss
    add_exactly[field](&high, &low, -b)
    # The rest comes last, so that nothing rounds it away if the sum before it is exactly zero.
    return -(high + low) - totals(sums + REST) * scales * loss


cdef inline char* _unscaled(
    field* out, field* y, double* scales, Py_ssize_t count, Vec[field] gain,
) noexcept nogil:
    cdef Py_ssize_t j = 0
    while j < count:
        store(out + j, load(y + j) * scaled(gain, scales + j))
        j += width_of(y)
    return <char*>out


cdef inline void row_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    """For FETCH_ROWS equations. The sum of conj(a) y is the conjugate of that of a conj(y)."""
    cdef Residual* job = (<LoneResidual*>data).job
    cdef Operand a = job.a
    cdef Py_ssize_t top = index * FETCH_ROWS, rows = min(a.rows - top, <Py_ssize_t>FETCH_ROWS), i
    cdef Py_ssize_t stride = stride_for(a.columns), width = width_of(_), size = sizeof(field)
    cdef Py_ssize_t start = trim(&a, top, rows, width)
    cdef field* buffer = <field*>private_memory(job.team, thread)
    cdef Vec[field] sign = Vec[field](1.0) if a.conjugated else conjugate(Vec[field](1.0)), b, units
    cdef Vec[field] gain = sign * Vec[field]((<LoneResidual*>data).gain)
    cdef Vec[field] loss = sign / absolute(gain)
    cdef Vec[field] sums[SUMS]
    cdef double row_scales[FETCH_ROWS]
    cdef double* scales = job.column_scale + start
    cdef RowProducts products = RowProducts(
        a.data + top * size, rows, a.columns, stride=a.column_stride // size, y_low=NULL,
        y=_unscaled(buffer, <field*>job.y.data + start, scales, a.columns, gain))
    if job.y_low.data:
        products.y_low = _unscaled(
            buffer + stride, <field*>job.y_low.data + start, scales, a.columns, gain)
    cdef bint by_columns = a.kind == kind_of(_) and a.row_stride == size and (
        rows == FETCH_ROWS and a.column_stride % size == 0)
    if not by_columns:
        a.conjugated = False
        products.a = <char*>fetch_rows(&a, top, rows, buffer + 2 * stride, &stride)
        products.stride = stride
    _sum_cells[field](sums, &products, job.extended, by_columns)
    for i in range(FETCH_ROWS):
        row_scales[i] = job.row_scale[top + i] if i < rows else 0
    for i in range(pieces(rows, width)):
        b = load(<field*>job.b.data + top)
        units = scaled(Vec[field](1.0), row_scales + i * width)
        store(<field*>job.r.data + top, keep_before(
            _residual_of[field](sums + i * width, b, units, loss), a.rows - top))
        units = totals(&sums[BOUND + i * width]) * units * absolute(loss)
        store(<field*>job.bounds.data + top, absolute(b) + units)
        top += width
