# The residual of a lone right-hand side, which does not repay the packing of a strip. Each lane
# takes its share of the terms of an equation, straight from its row. residual.pxd says the rest.

from dense.rows cimport fetch_rows
from layout.matrix cimport row_start, stride_for
from layout.operand cimport Operand, trim
from layout.square cimport Residual
from machine.double_double cimport (
    OFFSET_FACTOR, RUN, add_exactly, add_product_sizes, add_product_to_offset,
)
from machine.inlining cimport inlined, isolated
from machine.scalar cimport field, parts_of, pieces
from machine.team cimport prefetch, private_memory
from machine.tuning cimport FETCH_ROWS, MAX_LANES
from machine.vec cimport (
    Vec, absolute, conjugate, keep_before, load, load_first, load_once, mul_add, scaled, store,
    totals, transpose, width_of,
)

cdef enum:
    # Equations that share the loads of the unknowns, and whose sums do not wait for each other.
    GROUP = 4

# Where the sums of the equations start, with a vector for each. REST is the share of y_low.
cdef enum:
    HIGH = 0
    LOW = HIGH + MAX_LANES
    REST = LOW + MAX_LANES
    BOUND = REST + MAX_LANES
    SUMS = BOUND + MAX_LANES

# Some rows of the matrix and what they multiply, from the first column in which any has an entry.
ctypedef struct RowProducts:
    char* a
    Py_ssize_t rows, columns, stride
    double* row_scale
    double* column_scale
    char* y
    char* y_low


cdef inline inlined _take_terms(
    Vec[field]* entries, Vec[field]* bounds, Vec[field]* plain, RowProducts* job, field** rows,
    Vec[field]* scales, Py_ssize_t j, Py_ssize_t count, bint exact, bint has_low,
) noexcept nogil:
    """`count` terms from column j on, in each row of a group. An exact sum keeps their entries."""
    cdef Vec[field] scale = scaled(Vec[field](1.0), job.column_scale + j), entry
    cdef Vec[field] y = load_once(<field*>job.y + j)
    cdef Vec[field] rough = load_once(<field*>job.y_low + j) if has_low else y
    cdef Py_ssize_t i
    for i in range(GROUP):
        prefetch(rows[i] + j + GROUP * job.stride)
        entry = load_first(rows[i] + j, count) * scales[i] * scale
        bounds[i] = add_product_sizes[field](bounds[i], entry, y)
        if has_low or not exact:
            plain[i] = mul_add(entry, rough, plain[i])
        if exact:
            entries[i] = entry


cdef inline inlined _sum_group(
    Vec[field]* sums, RowProducts job, Py_ssize_t top, bint exact, bint has_low,
) noexcept nogil:
    """The lanes' shares of conj(a) y. Past the last row, that one is taken again."""
    cdef field* y = <field*>job.y
    cdef Py_ssize_t width = width_of(y), run = RUN // parts_of(y) * width, start = 0, stop, i, j
    cdef field* rows[GROUP]
    cdef Vec[field] entries[RUN * GROUP]
    cdef Vec[field] scales[GROUP]
    cdef Vec[field] bounds[GROUP]
    cdef Vec[field] plain[GROUP]
    cdef Vec[field] highs[GROUP]
    cdef Vec[field] lows[GROUP]
    cdef Vec[field] zero = Vec[field](0.0), unknowns
    cdef Vec[field]* kept
    for i in range(GROUP):
        rows[i] = <field*>job.a + min(top + i, job.rows - 1) * job.stride
        scales[i] = conjugate(Vec[field](job.row_scale[min(top + i, job.rows - 1)]))
        sums[HIGH + i] = sums[LOW + i] = sums[REST + i] = sums[BOUND + i] = zero
    while start < job.columns:
        stop = min(start + run, job.columns)
        for i in range(GROUP):
            bounds[i] = plain[i] = lows[i] = zero
        j = start
        kept = &entries[0]
        while j + width <= stop:
            _take_terms[field](kept, bounds, plain, &job, rows, scales, j, width, exact, has_low)
            j += width
            kept += GROUP
        if j < stop:
            _take_terms[field](kept, bounds, plain, &job, rows, scales, j, stop - j, exact, has_low)
        for i in range(GROUP):
            sums[BOUND + i] = sums[BOUND + i] + bounds[i]
            highs[i] = bounds[i] = bounds[i] * Vec[field](OFFSET_FACTOR)
            if has_low:
                sums[REST + i] = sums[REST + i] + plain[i]
        j = start
        kept = &entries[0]
        while exact and j < stop:
            unknowns = load_once(y + j)
            for i in range(GROUP):
                add_product_to_offset[field](
                    highs + i, lows + i, load_once(<field*>(kept + i)), unknowns)
            j += width
            kept += GROUP
        for i in range(GROUP):
            if exact:
                plain[i] = highs[i] - bounds[i]
                sums[LOW + i] = sums[LOW + i] + lows[i]
            if start:
                add_exactly[field](sums + HIGH + i, sums + LOW + i, plain[i])
            else:
                sums[HIGH + i] = plain[i]
        start = stop


cdef inline Vec[field] _residual_of(
    Vec[field]* sums, Vec[field] b, bint exact, bint has_low,
) noexcept nogil:
    """Add up the lanes, for a vector of equations."""
    cdef Py_ssize_t width = width_of(<field*>NULL), i
    cdef Vec[field] high = -b, low
    if not exact:
        for i in range(width):
            sums[HIGH + i] = sums[HIGH + i] + sums[LOW + i]
        return b - totals(sums + HIGH)
    low = totals(sums + LOW)
    transpose(sums + HIGH)
    for i in range(width):
        add_exactly[field](&high, &low, sums[HIGH + i])
    # The rest comes last, so that nothing rounds it away if the sum before it is exactly zero.
    return -(high + low) - totals(sums + REST) if has_low else -(high + low)


cdef inline inlined _sum_rows(
    RowProducts* job, field* b, field* r, field* bounds, bint exact, bint has_low,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(b), top = 0, i, v
    cdef Vec[field] sums[SUMS]
    cdef Vec[field]* own
    while top < job.rows:
        for i in range(pieces(width, GROUP)):
            _sum_group[field](sums + i * GROUP, job[0], top + i * GROUP, exact, has_low)
        for v in range(max(GROUP // width, 1)):
            own = &sums[v * width]
            store(r + top, keep_before(
                _residual_of[field](own, load(b + top), exact, has_low), job.rows - top))
            store(bounds + top, absolute(load(b + top)) + totals(own + BOUND))
            top += width


cdef inline isolated _sum_in_precision(
    RowProducts* job, field* b, field* r, field* bounds, bint exact,
) noexcept nogil:
    if job.y_low:
        _sum_rows(job, b, r, bounds, exact=True, has_low=True)
    elif exact:
        _sum_rows(job, b, r, bounds, exact=True, has_low=False)
    else:
        _sum_rows(job, b, r, bounds, exact=False, has_low=False)


cdef inline void row_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    """For FETCH_ROWS equations, and each right-hand side in turn."""
    cdef Residual* job = <Residual*>data
    cdef Operand a = job.a
    cdef Py_ssize_t top = index * FETCH_ROWS, rows = min(a.rows - top, <Py_ssize_t>FETCH_ROWS)
    cdef Py_ssize_t stride = stride_for(a.columns), start = trim(&a, top, rows, width_of(_)), rhs
    cdef field* buffer = <field*>private_memory(job.team, thread)
    cdef field* fetched = fetch_rows(&a, top, rows, buffer, &stride)
    cdef RowProducts products = RowProducts(
        a=<char*>fetched, rows=rows, columns=a.columns, stride=stride,
        row_scale=job.row_scale + top, column_scale=job.column_scale + start, y=NULL, y_low=NULL)
    for rhs in range(job.y.rows):
        products.y = <char*>(row_start(&job.y, rhs, _) + start)
        if job.y_low.data:
            products.y_low = <char*>(row_start(&job.y_low, rhs, _) + start)
        _sum_in_precision(
            &products, row_start(&job.b, rhs, _) + top, row_start(&job.r, rhs, _) + top,
            row_start(&job.bounds, rhs, _) + top, job.exact)
