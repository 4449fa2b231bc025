# Working storage: padded row-major matrices, and their factors.

from libc.string cimport memcpy, memset

from machine.arena cimport Arena, take, take_reals
from machine.scalar cimport Kind, number, parts_in, round_up, size_of
from machine.tuning cimport PADDING

cdef enum:
    # Sizes that differ by this factor are *badly scaled*: a sign that scaling by maxima may
    # have missed a much better scaling.
    BADLY_SCALED = 1024

# Each row ends in zeros up to a multiple of PADDING. `stride` counts elements.
ctypedef struct Matrix:
    char* data
    Kind kind
    Py_ssize_t rows, columns, stride

# A row of such a matrix in double precision, or an array of reals that is padded likewise. An
# element has 1 or 2 `parts`. Bit fields let it be passed in registers, which small calls feel.
cdef extern from *:
    """
    struct HH_Row { char* data; long long parts : 8, length : 56; };
    """
    ctypedef struct Row "HH_Row":
        char* data
        Py_ssize_t parts, length

# Positions first..end of a row or a column, outside which it is zero.
ctypedef struct Extent:
    int first, end

# For row k: the first column of L, which is the same for each four rows; the end of the
# reflector; the end of the rows that reflectors up to this one touch; and the columns that
# have memory. A dense matrix has no spans: NULL stands for the widest there can be.
ctypedef struct Span:
    int first, end, reach
    Extent stored

# The order in which a matrix with many zeros is factored.
ctypedef struct Ordering:
    # The caller's row and column at each place, and the place of each of the caller's rows.
    int* rows
    int* columns
    int* places
    # Whether any has moved; in an odd number of exchanges; and whether the zeros alone make
    # the matrix singular.
    bint moved, odd, singular
    Span* spans
    # Of the caller's rows, and of the caller's columns.
    Extent* extents[2]
    # The factorization's multiply-adds, and the mean lengths of a reflector and a row of L.
    double work, reflector_length, lower_length
    # The least stride at which the stored parts of the rows do not overlap.
    Py_ssize_t stride

# Rows of L and their reflectors, as householder_core.pyx lays them out.
ctypedef struct LQ:
    Matrix factors
    Py_ssize_t offset
    char* beta
    double* tau
    double* row_norms
    # NULL, if the rows are dense and in the caller's order.
    Ordering* ordering

# A scaled and factored square matrix. Its scales are in the caller's order.
ctypedef struct Factored:
    LQ lq
    double* row_scale
    double* column_scale
    double rcond


cdef inline number* row_start(Matrix* m, Py_ssize_t i, number* _) noexcept nogil:
    return <number*>m.data + i * m.stride


cdef inline char* address_of(Matrix* m, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return m.data + (i * m.stride + j) * size_of(m.kind)


cdef inline Row row_of(Matrix* m, Py_ssize_t i) noexcept nogil:
    return start_of_row(m, i, m.columns)


cdef inline Row start_of_row(Matrix* m, Py_ssize_t i, Py_ssize_t length) noexcept nogil:
    return Row(address_of(m, i, 0), parts_in(m.kind), length)


cdef inline Row real_row(double* values, Py_ssize_t length) noexcept nogil:
    return Row(<char*>values, parts=1, length=length)


cdef inline Matrix some_rows(Matrix* m, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return Matrix(
        data=address_of(m, first, 0), kind=m.kind, rows=count, columns=m.columns, stride=m.stride)


cdef inline Matrix padded_matrix(
    char* data, Kind kind, Py_ssize_t rows, Py_ssize_t columns,
) noexcept nogil:
    return Matrix(data, kind, rows, columns, stride=stride_for(columns))


cdef inline Py_ssize_t stride_for(Py_ssize_t columns) noexcept nogil:
    """A padded row length. Long rows get an odd multiple, to spread over cache sets."""
    cdef Py_ssize_t stride = round_up(columns, PADDING)
    return stride | PADDING if columns > 64 else stride


cdef inline Py_ssize_t reflector_count(LQ* f) noexcept nogil:
    return min(f.factors.rows, f.factors.columns - f.offset)


cdef inline Span* spans_of(LQ* f) noexcept nogil:
    return f.ordering.spans if f.ordering else NULL


cdef inline Py_ssize_t first_of(Span* spans, Py_ssize_t k) noexcept nogil:
    """Where kernels start on row k of L."""
    return spans[k].first & -PADDING if spans else 0


cdef inline void fill_padded(double* values, Py_ssize_t n, double value) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(round_up(n, PADDING)):
        values[j] = value


cdef inline void drop_scales(Factored* f) noexcept nogil:
    fill_padded(f.row_scale, f.lq.factors.rows, 1)
    fill_padded(f.column_scale, f.lq.factors.rows, 1)


cdef inline void clear_rows(Matrix* m) noexcept nogil:
    memset(m.data, 0, m.rows * m.stride * size_of(m.kind))


cdef inline void clear_row(Row row) noexcept nogil:
    """Its padding is left alone."""
    memset(row.data, 0, row.length * row.parts * sizeof(double))


cdef inline void copy_row(Row target, Row source) noexcept nogil:
    """With its padding."""
    memcpy(
        target.data, source.data, round_up(source.length, PADDING) * source.parts * sizeof(double))


cdef inline Matrix take_rows(
    Arena* arena, Py_ssize_t count, Py_ssize_t n, Kind kind,
) noexcept nogil:
    return padded_matrix(take(arena, count * stride_for(n) * size_of(kind)), kind, count, n)


cdef inline LQ take_lq(
    Arena* arena, Py_ssize_t room, Py_ssize_t rows, Py_ssize_t columns, Kind kind,
) noexcept nogil:
    """Of dense rows in the caller's order, with memory for `room` rows."""
    cdef Matrix factors = take_rows(arena, room, columns, kind)
    factors.rows = rows
    return LQ(
        factors, offset=0, beta=take(arena, rows * size_of(kind)), tau=take_reals(arena, rows),
        row_norms=take_reals(arena, rows), ordering=NULL)


cdef inline void lay_out_ordering(Ordering* out, Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef int way
    out.rows = <int*>take(arena, n * sizeof(int))
    out.columns = <int*>take(arena, n * sizeof(int))
    out.places = <int*>take(arena, n * sizeof(int))
    out.spans = <Span*>take(arena, n * sizeof(Span))
    for way in range(2):
        out.extents[way] = <Extent*>take(arena, n * sizeof(Extent))


cdef inline void keep_order(Ordering* out, Py_ssize_t n) noexcept nogil:
    cdef int i
    for i in range(n):
        out.rows[i] = out.columns[i] = i


cdef inline void span_all(Ordering* out, int n) noexcept nogil:
    """Complete the ordering of a dense matrix whose columns are to move as its `rows` do."""
    cdef int k
    for k in range(n):
        out.columns[k] = out.rows[k]
        out.places[out.rows[k]] = k
        out.spans[k] = Span(first=0, end=n, reach=n, stored=Extent(0, round_up(n, PADDING)))
        out.extents[0][k] = out.extents[1][k] = Extent(0, n)
    out.moved = True
    out.odd = False
    out.singular = False
    out.stride = stride_for(n)
    out.work = 2.0 / 3 * n * n * n
    out.reflector_length = n / 2.0
    out.lower_length = n / 2.0
