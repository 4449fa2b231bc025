# Residuals of several right-hand sides. residual.pxd says what they are.
#
# A *strip* of equations, one in each lane of a few vectors, is packed a block of terms at a time,
# and every right-hand side passes over that block. Vectors of zeros are left out if they are many.
#
# A right-hand side skips a block whose terms are too small to show beside those that it has had:
# most blocks, if A and y both decay. So they are taken from the diagonal outward.
#
# Where subnormal numbers are flushed, the matrix is lifted as it is packed, so that it loses none.

from libc.float cimport DBL_EPSILON
from libc.stdint cimport uint64_t
from libc.stdlib cimport llabs

from dense.rows cimport fetch_rows, largest_of
from layout.matrix cimport Extent, row_start
from layout.operand cimport Operand, adjoint_of, extent_of
from layout.request cimport lift_factor
from layout.square cimport Residual
from machine.double_double cimport OFFSET_FACTOR, RUN, add_exactly, add_product_to_offset
from machine.inlining cimport inlined, isolated
from machine.scalar cimport field, parts_of, pieces
from machine.team cimport flush_if, prefetch, private_memory, set_mode
from machine.tuning cimport MAX_LANES, STRIP_DEPTH, STRIP_RHS, STRIP_VECTORS
from machine.vec cimport (
    REGISTERS, Vec, absolute, as_parts, at_most, conjugate, fma, is_blank, larger, load, load_first,
    load_once, part_flags, scaled, splat, store, times_i, transpose, width_of,
)

# The sums of a strip, each of STRIP_VECTORS vectors. REST is the share of y_low.
cdef enum:
    HIGH = 0
    LOW = HIGH + STRIP_VECTORS
    REST = LOW + STRIP_VECTORS
    BOUND = REST + STRIP_VECTORS
    SUMS = BOUND + STRIP_VECTORS

# A block of -conj(A) as real terms: a complex entry p gives the two terms p and i p.
ctypedef struct PackedTerms:
    # Vector v of term t is at t STRIP_VECTORS + v.
    double* entries
    Py_ssize_t count, vectors
    # NULL; or if vectors of zeros have been left out, the unknown that each vector multiplies.
    unsigned char* places
    bint extended

# Of a right-hand side: its sums, and the unknowns that a block multiplies. `low` may be NULL.
ctypedef struct Side:
    double* sums
    double* high
    double* low


cdef inline Vec[double] _unknown(
    double* y, unsigned char* places, Py_ssize_t term, Py_ssize_t vector,
) noexcept nogil:
    return splat(y[places[term * STRIP_VECTORS + vector] if places else term])


cdef inline inlined _add_terms(
    PackedTerms* terms, Side* y, unsigned char* places, Py_ssize_t vectors, Py_ssize_t sides,
    bint extended, bint has_low,
) noexcept nogil:
    """For one or two right-hand sides. The last five arguments are constants once inlined.

    An extended sum needs the bound of each run. Plain runs are first added up within the block.
    """
    cdef double* entries = terms.entries
    cdef Py_ssize_t width = width_of(entries), count = terms.count, start = 0, stop, t, v, k
    cdef Vec[double] bounds[2][STRIP_VECTORS]
    cdef Vec[double] plain[2][STRIP_VECTORS]
    cdef Vec[double] highs[2][STRIP_VECTORS]
    cdef Vec[double] lows[2][STRIP_VECTORS]
    cdef Vec[double] zero = Vec[double](0.0), entry, size
    cdef Vec[double]* own
    for k in range(sides):
        for v in range(vectors):
            bounds[k][v] = plain[k][v] = highs[k][v] = lows[k][v] = zero
    while start < count:
        stop = min(start + RUN, count)
        for t in range(start, stop):
            for v in range(vectors):
                entry = load_once(entries + (t * STRIP_VECTORS + v) * width)
                for k in range(sides):
                    size = absolute(_unknown(y[k].high, places, t, v))
                    bounds[k][v] = fma(absolute(entry), size, bounds[k][v])
                    if has_low or not extended:
                        size = _unknown(y[k].low if extended else y[k].high, places, t, v)
                        plain[k][v] = fma(entry, size, plain[k][v])
        for k in range(sides):
            for v in range(vectors):
                own = <Vec[double]*>y[k].sums + v
                if extended:
                    own[BOUND] = own[BOUND] + bounds[k][v]
                    highs[k][v] = bounds[k][v] = bounds[k][v] * Vec[double](OFFSET_FACTOR)
                else:
                    highs[k][v] = highs[k][v] + plain[k][v]
                if has_low:
                    own[REST] = own[REST] + plain[k][v]
                plain[k][v] = lows[k][v] = zero
        for t in range(start, stop if extended else start):
            for v in range(vectors):
                entry = load_once(entries + (t * STRIP_VECTORS + v) * width)
                for k in range(sides):
                    add_product_to_offset[double](
                        &highs[k][v], &lows[k][v], entry, _unknown(y[k].high, places, t, v))
        for k in range(sides):
            for v in range(vectors):
                own = <Vec[double]*>y[k].sums + v
                if extended:
                    own[LOW] = own[LOW] + lows[k][v]
                    add_exactly[double](own + HIGH, own + LOW, highs[k][v] - bounds[k][v])
                    bounds[k][v] = zero
                elif stop == count:
                    own[BOUND] = own[BOUND] + bounds[k][v]
                    add_exactly[double](own + HIGH, own + LOW, highs[k][v])
        start = stop


cdef inline inlined _add_for_all(
    PackedTerms* terms, Side* y, Py_ssize_t count, unsigned char* places, Py_ssize_t vectors,
) noexcept nogil:
    """Right-hand sides go in pairs where the registers allow, so that no sum waits for itself."""
    cdef Py_ssize_t sides = 2 if 8 * vectors <= REGISTERS and not places else 1, step
    while count:
        step = sides if count >= sides and not y.low else 1
        if y.low:
            _add_terms(terms, y, places, vectors, sides=1, extended=True, has_low=True)
        elif terms.extended and step == 2:
            _add_terms(terms, y, places, vectors, sides, extended=True, has_low=False)
        elif terms.extended:
            _add_terms(terms, y, places, vectors, sides=1, extended=True, has_low=False)
        elif step == 2:
            _add_terms(terms, y, places, vectors, sides, extended=False, has_low=False)
        else:
            _add_terms(terms, y, places, vectors, sides=1, extended=False, has_low=False)
        y += step
        count -= step


cdef inline isolated _add_block(PackedTerms* terms, Side* y, Py_ssize_t count) noexcept nogil:
    if terms.places:
        _add_for_all(terms, y, count, terms.places, vectors=STRIP_VECTORS)
    elif terms.vectors == STRIP_VECTORS:
        _add_for_all(terms, y, count, NULL, vectors=STRIP_VECTORS)
    elif terms.vectors == 3:
        _add_for_all(terms, y, count, NULL, vectors=3)
    elif terms.vectors == 2:
        _add_for_all(terms, y, count, NULL, vectors=2)
    else:
        _add_for_all(terms, y, count, NULL, vectors=1)


cdef inline bint _outweighs(
    Vec[double]* entries, Vec[double]* bounds, Py_ssize_t vectors, double unknown,
) noexcept nogil:
    """Whether these entries times the unknown are over the bound of some equation."""
    cdef Py_ssize_t v
    for v in range(vectors):
        if part_flags(~at_most(absolute(entries[v] * Vec[double](unknown)), bounds[v])):
            return True
    return False


cdef inline void _find_largest(PackedTerms* terms, Vec[double]* largest) noexcept nogil:
    cdef Py_ssize_t t, v
    for v in range(terms.vectors):
        largest[v] = Vec[double](0.0)
        for t in range(terms.count):
            largest[v] = larger(
                absolute((<Vec[double]*>terms.entries)[t * STRIP_VECTORS + v]), largest[v])


cdef inline void _put_term(
    Vec[double]* place, Vec[field] entries, Vec[field] row_scales, double column_scale, double lift,
) noexcept nogil:
    entries = entries * row_scales * Vec[field](column_scale) * Vec[field](lift)
    place[0] = as_parts(entries)
    if parts_of(<field*>NULL) == 2:
        place[STRIP_VECTORS] = as_parts(times_i(entries))


cdef inline inlined _pack_square(
    Vec[double]* out, field** lines, Py_ssize_t first, Py_ssize_t count, Vec[field] row_scales,
    double* column_scale, double lift,
) noexcept nogil:
    """`count` entries of each line, from `first` on."""
    cdef Py_ssize_t width = width_of(lines[0]), parts = parts_of(lines[0]), i
    cdef Vec[field] square[MAX_LANES]
    for i in range(width):
        prefetch(lines[i] + first + STRIP_DEPTH // parts)
        square[i] = load_first(lines[i] + first, count)
    transpose(&square[0])
    for i in range(width):
        _put_term[field](
            out + i * parts * STRIP_VECTORS, square[i], row_scales, column_scale[first + i], lift)


cdef inline isolated _pack(
    Vec[double]* out, Operand* block, Vec[field]* row_scales, double* column_scale, double lift,
    field* buffer,
) noexcept nogil:
    """Read the block in the order in which it is stored. Spare lanes repeat the last row."""
    cdef Py_ssize_t width = width_of(buffer), step = STRIP_VECTORS * parts_of(buffer)
    cdef Py_ssize_t rows = block.rows, columns = block.columns, stride, v, i, j
    cdef Operand transposed = adjoint_of(block[0])
    cdef Vec[field] entries
    cdef field* lines[MAX_LANES]
    cdef field* a
    transposed.conjugated = False
    if llabs(block.row_stride) < llabs(block.column_stride):
        stride = STRIP_VECTORS * width
        a = fetch_rows(&transposed, 0, columns, buffer, &stride)
        for j in range(columns):
            for v in range(pieces(rows, width)):
                prefetch(a + j * stride + (STRIP_VECTORS + v) * width)
                entries = load_first(a + j * stride + v * width, rows - v * width)
                _put_term[field](out + j * step + v, entries, row_scales[v], column_scale[j], lift)
        return
    stride = STRIP_DEPTH // parts_of(buffer)
    a = fetch_rows(block, 0, rows, buffer, &stride)
    for v in range(pieces(rows, width)):
        for i in range(width):
            lines[i] = a + min(v * width + i, rows - 1) * stride
        j = 0
        while j + width <= columns:
            _pack_square[field](
                out + j * step + v, lines, j, width, row_scales[v], column_scale, lift)
            j += width
        if j < columns:
            _pack_square[field](
                out + j * step + v, lines, j, columns - j, row_scales[v], column_scale, lift)


cdef inline void _leave_out_zeros(PackedTerms* terms, unsigned char* places) noexcept nogil:
    """If that leaves under half of the work."""
    cdef Vec[double]* entries = <Vec[double]*>terms.entries
    cdef Py_ssize_t counts[STRIP_VECTORS]
    cdef Py_ssize_t most = 0, t, v, place
    for v in range(STRIP_VECTORS):
        counts[v] = 0
        for t in range(terms.count if v < terms.vectors else 0):
            places[counts[v] * STRIP_VECTORS + v] = t
            counts[v] += not is_blank(absolute(entries[t * STRIP_VECTORS + v]))
        most = max(most, counts[v])
        if 2 * most * STRIP_VECTORS > terms.count * terms.vectors:
            return
    for v in range(STRIP_VECTORS):
        for t in range(most):
            place = t * STRIP_VECTORS + v
            if t < counts[v]:
                entries[place] = entries[places[place] * STRIP_VECTORS + v]
            else:
                entries[place] = Vec[double](0.0)
                places[place] = 0
    terms.count = most
    terms.places = places


cdef inline void _start_sums(
    Vec[double]* sums, field* b, Py_ssize_t vectors, double lift,
) noexcept nogil:
    cdef Py_ssize_t v
    for v in range(STRIP_VECTORS):
        sums[LOW + v] = sums[REST + v] = Vec[double](0.0)
        sums[HIGH + v] = as_parts(load(b + v * width_of(b))) if v < vectors else Vec[double](0.0)
        sums[HIGH + v] = sums[HIGH + v] * Vec[double](lift)
        sums[BOUND + v] = absolute(sums[HIGH + v])


cdef inline void _store_sums(
    Vec[double]* sums, double* r, double* bounds, Py_ssize_t vectors, double lift,
) noexcept nogil:
    cdef Vec[double] back = Vec[double](1 / lift)
    cdef Py_ssize_t v
    for v in range(vectors):
        # The rest comes last, so that nothing rounds it away if the sum before it is exactly zero.
        store(r + v * width_of(r), ((sums[HIGH + v] + sums[LOW + v]) + sums[REST + v]) * back)
        store(bounds + v * width_of(r), sums[BOUND + v] * back)


cdef inline void _pass_over(
    Residual* job, PackedTerms* terms, Vec[double]* sums, Py_ssize_t column, Py_ssize_t count,
    Py_ssize_t first, Py_ssize_t last, field* _,
) noexcept nogil:
    """Add a block of `count` real unknowns, from this column on, for sides first..last."""
    cdef Py_ssize_t vectors = terms.vectors, taken = 0, rhs
    # With this, all that is skipped stays far under the rounding of the residual.
    cdef double margin = 8 * job.a.columns / DBL_EPSILON / (DBL_EPSILON if job.extended else 1)
    cdef Vec[double] largest[STRIP_VECTORS]
    cdef bint shows, measured = False
    cdef double* y
    cdef Side sides[STRIP_RHS]
    for rhs in range(first, last):
        y = <double*>(row_start(&job.y, rhs, _) + column)
        # A short block is not worth the test, and as a rule the first term settles it.
        shows = 2 * terms.count <= STRIP_DEPTH or _outweighs(
            <Vec[double]*>terms.entries, sums + BOUND, vectors, y[0] * margin)
        if not (shows or measured):
            _find_largest(terms, largest)
            measured = True
        if shows or _outweighs(largest, sums + BOUND, vectors, largest_of(y, count) * margin):
            sides[taken] = Side(<double*>sums, high=y, low=NULL)
            if job.y_low.data:
                sides[taken].low = <double*>(row_start(&job.y_low, rhs, _) + column)
            taken += 1
        sums += SUMS
    _add_block(terms, sides, taken)


cdef inline void _find_strip(
    Residual* job, Py_ssize_t top, Py_ssize_t first, Py_ssize_t last, char* scratch, field* _,
) noexcept nogil:
    """For the strip that starts with equation `top`, and right-hand sides first..last."""
    cdef Py_ssize_t width = width_of(_), depth = STRIP_DEPTH // parts_of(_), rhs, v, step, column
    cdef Py_ssize_t rows = min(job.a.rows - top, STRIP_VECTORS * width)
    cdef Py_ssize_t vectors = pieces(rows, width)
    cdef Extent extent = extent_of(&job.a, top, rows, width)
    cdef Py_ssize_t blocks = pieces(extent.end - extent.first, depth)
    cdef Py_ssize_t diagonal = max(min((top - extent.first) // depth, blocks - 1), 0)
    cdef Vec[double]* entries = <Vec[double]*>scratch
    cdef Vec[double]* buffer = entries + STRIP_DEPTH * STRIP_VECTORS
    cdef Vec[double]* sums = buffer + STRIP_DEPTH * STRIP_VECTORS
    cdef Vec[field] sign = Vec[field](-1.0) if job.a.conjugated else conjugate(Vec[field](-1.0))
    cdef Vec[field] row_scales[STRIP_VECTORS]
    cdef double padded_scales[MAX_LANES * STRIP_VECTORS]
    cdef unsigned char places[STRIP_DEPTH * STRIP_VECTORS]
    cdef Operand block = job.a
    cdef PackedTerms terms
    cdef double lift = lift_factor(job.flushed)
    cdef uint64_t mode
    for v in range(vectors * width):
        padded_scales[v] = job.row_scale[top + v] if v < rows else 0
    for v in range(vectors):
        row_scales[v] = scaled(sign, padded_scales + v * width)
    for rhs in range(first, last):
        _start_sums(sums + (rhs - first) * SUMS, row_start(&job.b, rhs, _) + top, vectors, lift)
    block.rows = rows
    block.conjugated = False
    for step in range(blocks):
        column = extent.first + depth * (diagonal - step if step <= diagonal else step)
        block.data = job.a.data + top * job.a.row_stride + column * job.a.column_stride
        block.columns = min(extent.end - column, depth)
        _pack[field](entries, &block, row_scales, job.column_scale + column, lift, <field*>buffer)
        terms = PackedTerms(
            <double*>entries, block.columns * parts_of(_), vectors, NULL, extended=job.extended)
        if job.a.extents:
            _leave_out_zeros(&terms, places)
        mode = flush_if(job.flushed)
        _pass_over(job, &terms, sums, column, block.columns * parts_of(_), first, last, _)
        set_mode(mode)
    for rhs in range(first, last):
        _store_sums(
            sums + (rhs - first) * SUMS, <double*>(row_start(&job.r, rhs, _) + top),
            <double*>(row_start(&job.bounds, rhs, _) + top), vectors, lift)


cdef inline void strip_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    cdef Residual* job = <Residual*>data
    cdef Py_ssize_t height = STRIP_VECTORS * width_of(_), strips = pieces(job.a.rows, height)
    cdef Py_ssize_t share = pieces(job.y.rows, pieces(job.y.rows, STRIP_RHS))
    cdef Py_ssize_t first = index // strips * share
    _find_strip(
        job, index % strips * height, first, min(first + share, job.y.rows),
        private_memory(job.team, thread), _)


cdef inline Py_ssize_t strip_tasks(Residual* job, field* _) noexcept nogil:
    return pieces(job.a.rows, STRIP_VECTORS * width_of(_)) * pieces(job.y.rows, STRIP_RHS)
