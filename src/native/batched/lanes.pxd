# Finding, reading and scaling small systems, one in each *lane* of a vector.
#
# A matrix is an array of n x n vectors, and every lane runs the same instructions, so
# no lane can affect another. All dtypes are computed in double precision.

from layout.operand cimport Operand, read, write
from layout.problem cimport Offsets, Problem, locate, origin
from machine.inlining cimport inlined, isolated
from machine.scalar cimport Kind, field, is_single, kind_of, number, size_of
from machine.team cimport prefetch
from machine.tuning cimport BATCH, MAX_LANES
from machine.vec cimport (
    Vec, absolute, add_parts, at_most, both, conjugate, fma, from_parts, inverse_binade, larger,
    load, load_first, magnitude, real_parts, splat, store, swap_parts, transpose, width_of,
)

# Where each array starts in the memory of a vector of matrices, in units of n vectors. The
# scaled matrix is followed by its factors.
cdef enum:
    ROW_SCALE, COLUMN_SCALE, SQUARES, BETA, INVERSES, TAU, MATRIX

# Likewise in the memory of the right-hand sides, with a row for every member of a batch.
cdef enum:
    B = 0
    Y = B + BATCH
    Y_LOW = Y + BATCH
    DROPPED = Y_LOW + BATCH
    R = DROPPED + BATCH
    RHS_ROWS = R + BATCH

# The members of a batch have matrices `step` vectors apart; or if that is 0, the same ones.
ctypedef struct Batch:
    char* matrices
    char* rhs
    Py_ssize_t size, step

# Where the lanes' data lie, in bytes from a base. Lanes past `count` are spare.
ctypedef struct LaneOffsets:
    Py_ssize_t offsets[MAX_LANES]
    Py_ssize_t count
    # Whether the offsets are known to rise by the size of an element.
    bint adjacent

# A vector of matrices: where they lie, and the number of the first.
ctypedef struct MatrixLanes:
    Offsets places[MAX_LANES]
    Py_ssize_t number
    LaneOffsets a

# A vector of right-hand sides: where they lie, their matrices, and the number of the first.
ctypedef struct RhsLanes:
    LaneOffsets b, x
    MatrixLanes* group
    Py_ssize_t rhs


cdef inline Py_ssize_t matrix_vectors(Py_ssize_t n) noexcept nogil:
    return n * (MATRIX + 2 * n)


cdef inline Vec[field]* matrix_of(Batch batch, Py_ssize_t member, field* _) noexcept nogil:
    return <Vec[field]*>batch.matrices + member * batch.step


cdef inline Vec[field] in_range(Vec[field] size) noexcept nogil:
    """Lanes that are far from overflow and underflow."""
    return both(at_most(Vec[field](1e-120), size), at_most(size, Vec[field](1e120)))


cdef inline isolated _gather_any(
    field* out, char* base, LaneOffsets* at, Kind kind, Py_ssize_t stride, Py_ssize_t length,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(out), lane, j
    cdef char* source
    for j in range(length):
        source = base + j * stride
        store(out + j * width, splat(read(source + at.offsets[0], kind, out)))
        for lane in range(1, at.count):
            out[j * width + lane] = read(source + at.offsets[lane], kind, out)


cdef inline inlined gather_lanes(
    Vec[field]* out, char* base, LaneOffsets* at, Kind kind, Py_ssize_t stride, Py_ssize_t length,
    Py_ssize_t ahead,
) noexcept nogil:
    """Element j of each source goes to its lane of out[j]. Prefetches `ahead` bytes on."""
    cdef Py_ssize_t width = width_of(<field*>NULL), lane, j = 0
    cdef field* elements = <field*>out
    cdef bint native = kind == kind_of(elements)
    cdef Vec[field] square[MAX_LANES]
    if native and at.count == 1:
        for j in range(length):
            out[j] = splat((<field*>(base + at.offsets[0] + j * stride))[0])
        return
    if native and at.adjacent:
        for j in range(length):
            out[j] = load_first(<field*>(base + at.offsets[0] + j * stride), at.count)
        return
    while native and stride == sizeof(field) and j < length:
        for lane in range(width):
            prefetch(base + at.offsets[lane] + j * stride + ahead)
            square[lane] = load_first(<field*>(base + at.offsets[lane]) + j, length - j)
        transpose(&square[0])
        for lane in range(width):
            if j + lane < length:
                out[j + lane] = square[lane]
        j += width
    if j < length:
        _gather_any(elements, base, at, kind, stride, length)


cdef inline inlined gather_matrices(
    Vec[field]* out, Operand* a, LaneOffsets* at, Py_ssize_t rows, Py_ssize_t columns,
) noexcept nogil:
    """As they are stored, row after row."""
    cdef Py_ssize_t width = width_of(<field*>NULL), size = rows * columns, i
    cdef Py_ssize_t ahead = BATCH * width * (at.offsets[width > 1] - at.offsets[0])
    if a.row_stride == columns * a.column_stride:
        gather_lanes[field](
            out, a.data, at, a.kind, a.column_stride, size, ahead if size <= 256 else 256)
        return
    for i in range(rows):
        gather_lanes[field](
            out + i * columns, a.data + i * a.row_stride, at, a.kind, a.column_stride, columns, 256)


cdef inline inlined scatter_lanes(
    Vec[field]* values, char* base, LaneOffsets* at, Kind kind, Py_ssize_t stride,
    Py_ssize_t length,
) noexcept nogil:
    """The reverse of `gather_lanes`."""
    cdef Py_ssize_t width = width_of(<field*>NULL), lane, j
    cdef char* target
    if at.adjacent and at.count == width and not is_single(kind):
        for j in range(length):
            store(<field*>(base + at.offsets[0] + j * stride), values[j])
        return
    for lane in range(at.count):
        target = base + at.offsets[lane]
        for j in range(length):
            write(target + j * stride, kind, (<field*>values)[j * width + lane])


cdef inline Vec[field] scale_lanes(Vec[field]* m, Py_ssize_t n) noexcept nogil:
    """Scale the matrix and copy it to be factored. Returns the lanes that are in range."""
    cdef Vec[field]* a = m + MATRIX * n
    cdef Vec[field]* c = a + n * n
    cdef Vec[field] zero = Vec[field](0.0), usual = ~zero, size, square, scale
    cdef Py_ssize_t i, j
    for i in range(n):
        size = zero
        for j in range(n):
            size = larger(magnitude(a[i * n + j]), size)
        usual = both(usual, in_range[field](size))
        m[ROW_SCALE * n + i] = inverse_binade(size)
    for j in range(n):
        size = zero
        for i in range(n):
            size = larger(magnitude(a[i * n + j]) * m[ROW_SCALE * n + i], size)
        usual = both(usual, in_range[field](size))
        m[COLUMN_SCALE * n + j] = inverse_binade(size)
    for i in range(n):
        square = zero
        scale = m[ROW_SCALE * n + i]
        for j in range(n):
            size = a[i * n + j] * scale * m[COLUMN_SCALE * n + j]
            a[i * n + j] = c[i * n + j] = size
            square = fma(size, size, square)
        m[SQUARES * n + i] = add_parts(square)
    return usual


cdef inline Vec[field] scale_rhs(
    Vec[field]* b, Vec[field]* y, Vec[field]* scales, Py_ssize_t n,
) noexcept nogil:
    """b becomes the scaled row b^H, and y a copy. Returns the lanes that are in range."""
    cdef Vec[field] zero = Vec[field](0.0), given = zero, top = zero, finite = ~zero
    cdef Py_ssize_t j
    for j in range(n):
        given = given | absolute(b[j])
        b[j] = y[j] = conjugate(b[j]) * scales[j]
        top = larger(magnitude(y[j]), top)
        finite = both(finite, at_most(y[j], y[j]))
    finite = both(finite, in_range[field](top) | at_most(given, zero))
    return both(finite, swap_parts(finite))


cdef inline void find_matrices(
    Problem* p, MatrixLanes* group, Py_ssize_t first, Py_ssize_t count, field* _,
) noexcept nogil:
    cdef Py_ssize_t lane
    group.number = first
    group.a.count = count
    group.a.adjacent = False
    for lane in range(width_of(_)):
        group.places[lane] = group.places[lane - 1] if lane >= max(count, 1) else locate(
            &p.matrices, first + lane, origin())
        group.a.offsets[lane] = group.places[lane].a


cdef inline void aim_lanes(
    Problem* p, RhsLanes* at, MatrixLanes* group, Py_ssize_t rhs, Py_ssize_t stop, bint by_rhs,
    field* _,
) noexcept nogil:
    """At a vector of right-hand sides of one matrix, up to `stop`; or at one of each matrix."""
    cdef Py_ssize_t count = min(stop - rhs, width_of(_)) if by_rhs else group.a.count
    cdef Py_ssize_t lane, size = size_of(p.kind)
    cdef Offsets step = locate(&p.rhs, rhs, origin())
    at.group = group
    at.rhs = rhs
    at.b.count = count
    at.x.count = count
    at.x.adjacent = by_rhs and p.rhs.count == 1 and p.rhs.strides[0].x == 1
    at.b.adjacent = by_rhs and p.rhs.count == 1 and p.rhs.strides[0].b == sizeof(field)
    for lane in range(width_of(_)):
        if by_rhs and 0 < lane < count:
            step = locate(&p.rhs, rhs + lane, origin())
        at.b.offsets[lane] = group.places[lane].b + step.b
        at.x.offsets[lane] = (group.places[lane].x + step.x) * size


cdef inline inlined load_lane_rhs(
    Problem* p, Vec[field]* b, LaneOffsets* at, Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(<field*>NULL), j
    cdef field columns[MAX_LANES]
    cdef Vec[field] column
    if p.b:
        gather_lanes[field](b, p.b, at, p.b_kind, p.b_stride, n, 512)
        return
    for j in range(width):
        columns[j] = <double>at.offsets[j]
    column = real_parts(load(&columns[0]))
    for j in range(n):
        b[j] = both(
            at_most(absolute(column), Vec[field](0.0)),
            from_parts(Vec[field](1.0), Vec[field](0.0)))
        column = column - Vec[field](1.0)
