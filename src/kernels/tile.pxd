# The matrix product that all blocked work runs on: C = A B, C += A B or C -= A B.
#
# A and C are read where they lie. B is *packed*: cut into column tiles of
# tile_vectors() vectors (the last may be narrower), each stored whole, row after row.
# A complex row b of B is packed as the two rows b and i b, which turns the complex
# product into a real one of the same arrays. Each entry of C is summed in the same
# order whatever tile it falls in, so the split into tasks never changes a bit.

from scalar cimport parts_of, pieces, width_of
from team cimport opaque, prefetch
from tuning cimport DEPTH_STEP, TILE_ROWS, TILE_RUN, tile_vectors
from vec cimport (
    Four, One, Six, Three, Two, Vec, cfloat, conjugate, fma, keep_before, keep_from,
    load, number, real, splat, store, times_i, transpose,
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

# Which terms of each sum to take, and how many real ones to add up in registers.
ctypedef struct Terms:
    Py_ssize_t start, stop, step

ctypedef struct Product:
    Py_ssize_t c_stride, a_stride, depth
    Action action


cdef inline void tile(
    real* c, real* a, real* b, Product* p, height* _rows, breadth* _vectors,
) noexcept nogil:
    """One tile of C, `height` rows by `breadth` vectors, summed in registers. depth > 0."""
    cdef Py_ssize_t rows = sizeof(height), vectors = sizeof(breadth), width = width_of(c)
    cdef Py_ssize_t c_stride = p.c_stride, a_stride = p.a_stride, i, j
    cdef Vec[real] sums[24]
    cdef Vec[real] entry, sign = Vec[real](<double>p.action)
    cdef bint adding = p.action != SET
    cdef real* end = a + p.depth
    for i in range(rows):
        for j in range(vectors):
            sums[i * vectors + j] = Vec[real](0.0)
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
    real* c, real* a, real* b, Product* p, Py_ssize_t vectors, Py_ssize_t skipped,
    Py_ssize_t full_depth, height* _,
) noexcept nogil:
    """A run of tiles along `height` rows, using B from its row `skipped` on."""
    cdef Py_ssize_t width = width_of(c), across
    cdef real* rows
    while vectors > 0:
        across = min(vectors, tile_vectors())
        rows = b + skipped * across * width
        if across == 4:
            tile[real, height, Four](c, a, rows, p, NULL, NULL)
        elif across == 3:
            tile[real, height, Three](c, a, rows, p, NULL, NULL)
        elif across == 2:
            tile[real, height, Two](c, a, rows, p, NULL, NULL)
        else:
            tile[real, height, One](c, a, rows, p, NULL, NULL)
        b += full_depth * across * width
        c += across * width
        vectors -= across


cdef inline void multiply_real(
    real* c, real* a, real* packed, Product p, Py_ssize_t rows, Py_ssize_t vectors,
    Terms terms,
) noexcept nogil:
    cdef Py_ssize_t depth = p.depth, run = TILE_RUN * tile_vectors(), width = width_of(c)
    cdef Py_ssize_t done = terms.start, first, across, i
    cdef real* c_tile
    cdef real* a_tile
    cdef real* b
    while done < terms.stop:
        p.depth = min(terms.stop - done, terms.step)
        first = 0
        while first < vectors:
            across = min(vectors - first, run)
            b = packed + first * depth * width
            i = 0
            while i < rows:
                c_tile = c + i * p.c_stride + first * width
                a_tile = a + i * p.a_stride + done
                if rows - i >= TILE_ROWS and rows - i != 8:
                    strip[real, Six](c_tile, a_tile, b, &p, across, done, depth, NULL)
                    i += TILE_ROWS
                elif rows - i >= 4:
                    strip[real, Four](c_tile, a_tile, b, &p, across, done, depth, NULL)
                    i += 4
                elif rows - i >= 2:
                    strip[real, Two](c_tile, a_tile, b, &p, across, done, depth, NULL)
                    i += 2
                else:
                    strip[real, One](c_tile, a_tile, b, &p, across, done, depth, NULL)
                    i += 1
            first += run
        done += p.depth
        if p.action == SET:
            p.action = ADD


cdef inline void multiply(
    number* c, Py_ssize_t c_stride, Action action, number* a, Py_ssize_t a_stride,
    number* packed, Py_ssize_t rows, Py_ssize_t depth, Py_ssize_t columns,
) noexcept nogil:
    """C (rows x columns, up to whole vectors) takes A (rows x depth) times B."""
    multiply_terms(
        c, c_stride, action, a, a_stride, packed, rows, depth, columns, Terms(0, depth, DEPTH_STEP))


cdef inline void multiply_terms(
    number* c, Py_ssize_t c_stride, Action action, number* a, Py_ssize_t a_stride,
    number* packed, Py_ssize_t rows, Py_ssize_t depth, Py_ssize_t columns, Terms terms,
) noexcept nogil:
    cdef Py_ssize_t parts = parts_of(c), vectors = pieces(columns, width_of(c))
    cdef Product p = Product(c_stride * parts, a_stride * parts, depth * parts, action)
    terms.start, terms.stop = terms.start * parts, terms.stop * parts
    if number is float or number is cfloat:
        multiply_real(<float*>c, <float*>a, <float*>packed, p, rows, vectors, terms)
    else:
        multiply_real(<double*>c, <double*>a, <double*>packed, p, rows, vectors, terms)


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
