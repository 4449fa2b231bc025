# The matrix product that large blocks run on: C = A B, C += A B or C -= A B.
#
# A and C are read where they lie. B is *packed*: cut into column tiles of
# tile_vectors() vectors (the last may be narrower), each stored whole, row after row.
# A complex row b of B is packed as the two rows b and i b, which turns the complex
# product into a real one of the same arrays. Each entry of C is summed in the same
# order whatever tile it falls in, so the split into tasks never changes a bit. Nor does
# leaving out terms that are zero, as those beside the *band* of a triangular B are.
#
# The first three functions give the block sizes that depend on the instruction set, as measured.

from machine.inlining cimport isolated
from machine.scalar cimport cfloat, number, parts_of, pieces, real, round_up
from machine.team cimport opaque, prefetch
from machine.tuning cimport CACHED_BYTES, CACHE_LINE, DEPTH_STEP, MAX_PANEL, TILE_ROWS, TILE_RUN
from machine.vec cimport (
    REGISTERS, VECTOR_BYTES, Four, One, Six, Three, Two, Vec, conjugate, fma, keep_before,
    keep_from, load, splat, store, times_i, transpose, width_of,
)

cdef enum Action:
    SET = 0
    ADD = 1
    SUBTRACT = -1

ctypedef fused height:
    One
    Two
    Four
    Six

ctypedef fused breadth:
    One
    Two
    Three
    Four

cdef enum:
    UNBOUNDED = 1 << 28

# Which terms k of each sum to take: from start to stop, and for column j of C only those from
# j - above to j + below. `step` real ones, a power of two, are added up in registers.
ctypedef struct TermRange:
    Py_ssize_t start, stop, step, above, below
    # Whether C is needed only above its diagonal.
    bint upper

# All counts are of real numbers. `depth` is that of all of B.
ctypedef struct ProductShape:
    Py_ssize_t c_stride, a_stride, depth
    Action action
    TermRange terms


cdef inline Py_ssize_t tile_vectors() noexcept nogil:
    """Vectors across a register tile."""
    return 4 if REGISTERS == 32 else 2


cdef inline bint is_cached(Py_ssize_t rows, Py_ssize_t columns, number* _) noexcept nogil:
    """Whether rank-4 updates of such a matrix beat the tile kernel."""
    return rows * columns * sizeof(number) < CACHED_BYTES


cdef inline Py_ssize_t panel_rows(Py_ssize_t rows, Py_ssize_t columns, number* _) noexcept nogil:
    """Reflectors in a panel whose update a matrix of this shape is to take."""
    # Several rank-4 updates at once make a task worth sharing between threads.
    if is_cached(rows, columns, _):
        return 4 if rows < 128 else 16
    if rows < 96:
        return 16 if sizeof(number) == 4 else 8
    # With AVX-512, a panel of 16 would fill only half of a tile.
    if VECTOR_BYTES < 64 and rows < 200 * parts_of(_):
        return 16
    return 32 if rows < (500 if VECTOR_BYTES < 64 else 400) or parts_of(_) == 2 else MAX_PANEL


cdef inline TermRange band(Py_ssize_t depth, Py_ssize_t above, Py_ssize_t below) noexcept nogil:
    return TermRange(start=0, stop=depth, step=DEPTH_STEP, above=above, below=below, upper=False)


cdef inline isolated tile(
    real* c, real* a, real* b, Py_ssize_t depth, ProductShape* p, height* _rows, breadth* _vectors,
) noexcept nogil:
    """One tile of C, `height` rows by `breadth` vectors, summed in registers. depth > 0."""
    cdef Py_ssize_t rows = sizeof(height), vectors = sizeof(breadth), width = width_of(c)
    cdef Py_ssize_t c_stride = p.c_stride, a_stride = p.a_stride, i, j
    cdef Vec[real] sums[24]
    cdef Vec[real] entry, sign = Vec[real](<double>p.action)
    cdef bint adding = p.action != SET
    cdef real* end = a + depth
    for i in range(rows):
        for j in range(vectors):
            sums[i * vectors + j] = Vec[real](0.0)
            if j * VECTOR_BYTES % CACHE_LINE == 0:
                prefetch(c + i * c_stride + j * width)
    while True:
        for i in range(rows):
            entry = splat(a[i * a_stride])
            for j in range(vectors):
                sums[i * vectors + j] = fma(entry, load(b + j * width), sums[i * vectors + j])
        a += 1
        b += vectors * width
        if a == end:
            break
    c = opaque(c)
    for i in range(rows):
        for j in range(vectors):
            entry = sums[i * vectors + j]
            store(c + j * width, fma(entry, sign, load(c + j * width)) if adding else entry)
        c += c_stride


cdef inline void strip(
    real* c, real* a, real* packed, ProductShape* p, Py_ssize_t column, Py_ssize_t end, height* _,
) noexcept nogil:
    """A run of tiles along `height` rows, from this column to `end`."""
    cdef Py_ssize_t width = width_of(c), across, start, depth
    cdef real* b
    while column < end:
        across = min(end - column, tile_vectors() * width)
        start = min(max(p.terms.start, column - p.terms.above), p.terms.stop - 1)
        depth = max(min(p.terms.stop, column + across + p.terms.below) - start, 1)
        b = packed + column * p.depth + start * across
        if across == 4 * width:
            tile[real, height, Four](c + column, a + start, b, depth, p, NULL, NULL)
        elif across == 3 * width:
            tile[real, height, Three](c + column, a + start, b, depth, p, NULL, NULL)
        elif across == 2 * width:
            tile[real, height, Two](c + column, a + start, b, depth, p, NULL, NULL)
        else:
            tile[real, height, One](c + column, a + start, b, depth, p, NULL, NULL)
        column += across


cdef inline void multiply_real(
    real* c, real* a, real* packed, ProductShape* p, Py_ssize_t rows, Py_ssize_t columns,
) noexcept nogil:
    cdef Py_ssize_t wide_tile = tile_vectors() * width_of(c), stop = p.terms.stop, first, end, i
    cdef real* c_rows
    cdef real* a_rows
    while p.terms.start < stop:
        p.terms.stop = min((p.terms.start & -p.terms.step) + p.terms.step, stop)
        first = 0
        while first < columns:
            end = columns if p.terms.upper else min(first + TILE_RUN * wide_tile, columns)
            i = 0
            while i < rows:
                c_rows = c + i * p.c_stride
                a_rows = a + i * p.a_stride
                first = i & -wide_tile if p.terms.upper else first
                if rows - i >= TILE_ROWS and rows - i != 8:
                    strip[real, Six](c_rows, a_rows, packed, p, first, end, NULL)
                    i += TILE_ROWS
                elif rows - i >= 4:
                    strip[real, Four](c_rows, a_rows, packed, p, first, end, NULL)
                    i += 4
                elif rows - i >= 2:
                    strip[real, Two](c_rows, a_rows, packed, p, first, end, NULL)
                    i += 2
                else:
                    strip[real, One](c_rows, a_rows, packed, p, first, end, NULL)
                    i += 1
            first = end
        p.terms.start = p.terms.stop
        if p.action == SET:
            p.action = ADD


cdef inline void multiply(
    number* c, Py_ssize_t c_stride, Action action, number* a, Py_ssize_t a_stride, number* packed,
    Py_ssize_t rows, Py_ssize_t depth, Py_ssize_t columns, TermRange terms,
) noexcept nogil:
    """C (rows x columns, up to whole vectors) takes A (rows x depth) times B."""
    cdef Py_ssize_t parts = parts_of(c)
    terms.start *= parts
    terms.stop *= parts
    terms.above *= parts
    terms.below *= parts
    cdef ProductShape p = ProductShape(
        c_stride=c_stride * parts, a_stride=a_stride * parts, depth=depth * parts, action=action,
        terms=terms)
    columns = round_up(columns, width_of(c)) * parts
    if number is float or number is cfloat:
        multiply_real(<float*>c, <float*>a, <float*>packed, &p, rows, columns)
    else:
        multiply_real(<double*>c, <double*>a, <double*>packed, &p, rows, columns)


cdef inline void _put(number* place, Py_ssize_t step, Vec[number] value) noexcept nogil:
    store(place, value)
    if parts_of(place) == 2:
        store(place + step, times_i(value))


cdef inline number* _column(
    number* packed, Py_ssize_t vector, Py_ssize_t depth, Py_ssize_t columns,
    Py_ssize_t* step,
) noexcept nogil:
    """Where a vector of B's first row is packed, and the step to the row below it."""
    cdef Py_ssize_t width = width_of(packed), first = vector & -tile_vectors()
    step[0] = min(pieces(columns, width) - first, tile_vectors()) * width
    return packed + (first * depth * parts_of(packed) + vector - first) * width


cdef inline void pack(
    number* packed, number* b, Py_ssize_t stride, Py_ssize_t depth, Py_ssize_t columns,
    Py_ssize_t diagonal,
) noexcept nogil:
    """Pack B (depth x columns), taking row k as zero before column k + diagonal."""
    cdef Py_ssize_t width = width_of(b), vector, k, step
    cdef number* place
    cdef Vec[number] value
    for vector in range(pieces(columns, width)):
        place = _column(packed, vector, depth, columns, &step)
        for k in range(depth):
            value = load(b + k * stride + vector * width)
            if vector * width < diagonal + depth:
                value = keep_from(value, k + diagonal - vector * width)
            _put[number](place + k * parts_of(b) * step, step, value)


cdef inline void pack_adjoint(
    number* packed, number* v, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t depth,
    Py_ssize_t diagonal,
) noexcept nogil:
    """Pack V^H for V (rows x depth), taking row i as zero before column i + diagonal."""
    cdef Py_ssize_t width = width_of(v), vector, first, i, j, step
    cdef number* place
    cdef Vec[number] square[16]
    for vector in range(pieces(rows, width)):
        place = _column(packed, vector, depth, rows, &step)
        first = vector * width
        j = 0
        while j < depth:
            for i in range(width):
                square[i] = conjugate(load(v + min(first + i, rows - 1) * stride + j))
            if j < first + width + diagonal:
                for i in range(width):
                    square[i] = keep_from(square[i], first + i + diagonal - j)
            transpose(&square[0])
            if first + width > rows:
                for i in range(width):
                    square[i] = keep_before(square[i], rows - first)
            for i in range(width):
                if j + i < depth:
                    _put[number](place + (j + i) * parts_of(v) * step, step, square[i])
            j += width
