# Working storage: padded row-major matrices, and memoryviews of them for the core.

from libc.math cimport INFINITY
from libc.string cimport memset

from machine.scalar cimport round_up, width_of
from machine.tuning cimport PADDING
from machine.vec cimport (
    Kind, Vec, absolute, at_most, cfloat, first_part, larger, largest, load, load_first, number,
    part_flags, smaller, wide,
)

# Each row ends in zeros up to a multiple of PADDING. `stride` counts elements.
ctypedef struct Matrix:
    char* data
    Py_ssize_t rows, columns, stride

# Positions first..end of a row or a column, outside which it is zero.
ctypedef struct Extent:
    int first, end

# For row k: the first column of L, which is the same for each four rows; the end of the
# reflector; the end of the rows that reflectors up to this one touch; and the columns that
# have memory. A dense matrix has no spans: NULL stands for the widest there can be.
ctypedef struct Span:
    int first, end, reach
    Extent stored

# The order in which a matrix with many zeros is reduced.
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
    # The reduction's multiply-adds, and the mean lengths of a reflector and a row of L.
    double work, reflector_length, lower_length
    # The least stride at which the stored parts of the rows do not overlap.
    Py_ssize_t stride

# Rows of L and their reflectors, as householder_core.pyx lays them out.
ctypedef struct Reduction:
    Kind kind
    Matrix factors
    Py_ssize_t offset
    char* pivots
    double* weights
    double* first_norms
    # NULL; or for one whole panel that is gathered often, room to keep V V^H, zero at first.
    char* gram
    # NULL, if the rows are dense and in the caller's order.
    Ordering* ordering

# A scaled and reduced square matrix. Its scales are in the caller's order.
ctypedef struct Factored:
    Reduction f
    double* row_scale
    double* column_scale
    double rcond

# Cython makes a memoryview only of a Python object, and only under the GIL. A view
# whose owner is None is not reference-counted, so any thread can make one of these.
cdef extern from * nogil:
    """
    #define HH_VIEW(p, rows, columns, stride) [&] { \
        __Pyx_memviewslice view; \
        view.memview = (decltype(view.memview))Py_None; \
        view.data = (char*)(p); \
        view.shape[0] = (rows); \
        view.shape[1] = (columns); \
        view.strides[0] = (stride) * sizeof *(p); \
        return view; }()
    #define HH_LINE(p, size) HH_VIEW(p, size, 0, 1)
    """
    # The return type of a function that has all its calls inlined. A view is 208 bytes, which
    # would otherwise be cleared and copied at each call.
    ctypedef void flattened "__attribute__((flatten)) void"
    # That of one that is also inlined wherever it is called, for its sizes to become constants.
    ctypedef void inlined "__attribute__((always_inline, flatten)) void"
    # That of one that is never inlined, because it needs every register.
    ctypedef void isolated "__attribute__((noinline, flatten)) void"
    float[:, ::1] _view32 "HH_VIEW"(float*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    double[:, ::1] _view64 "HH_VIEW"(double*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    float complex[:, ::1] _view32c "HH_VIEW"(
        float complex*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    double complex[:, ::1] _view64c "HH_VIEW"(
        double complex*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    float[::1] _line32 "HH_LINE"(float*, Py_ssize_t)
    double[::1] _line64 "HH_LINE"(double*, Py_ssize_t)
    float complex[::1] _line32c "HH_LINE"(float complex*, Py_ssize_t)
    double complex[::1] _line64c "HH_LINE"(double complex*, Py_ssize_t)


cdef inline number[:, ::1] view(Matrix* m, number* _) noexcept nogil:
    """The matrix with its rows extended to whole vectors."""
    cdef number* data = <number*>m.data
    cdef Py_ssize_t columns = round_up(m.columns, width_of(data))
    if number is float:
        return _view32(data, m.rows, columns, m.stride)
    elif number is double:
        return _view64(data, m.rows, columns, m.stride)
    elif number is cfloat:
        return _view32c(data, m.rows, columns, m.stride)
    else:
        return _view64c(data, m.rows, columns, m.stride)


cdef inline number[::1] line(number* data, Py_ssize_t size) noexcept nogil:
    if number is float:
        return _line32(data, size)
    elif number is double:
        return _line64(data, size)
    elif number is cfloat:
        return _line32c(data, size)
    else:
        return _line64c(data, size)


cdef inline number* row_of(Matrix* m, Py_ssize_t row, number* _) noexcept nogil:
    return <number*>m.data + row * m.stride


cdef inline Py_ssize_t stride_for(Py_ssize_t columns) noexcept nogil:
    """A padded row length. Long rows get an odd multiple, to spread over cache sets."""
    cdef Py_ssize_t stride = round_up(columns, PADDING)
    return stride | PADDING if columns > 64 else stride


cdef inline Py_ssize_t reflector_count(Reduction* f) noexcept nogil:
    return min(f.factors.rows, f.factors.columns - f.offset)


cdef inline Span* spans_of(Reduction* f) noexcept nogil:
    return f.ordering.spans if f.ordering else NULL


cdef inline Py_ssize_t first_of(Span* spans, Py_ssize_t k) noexcept nogil:
    """Where kernels start on row k of L."""
    return spans[k].first & -PADDING if spans else 0


cdef inline Py_ssize_t end_of(
    Span* spans, Py_ssize_t k, Py_ssize_t columns, number* _,
) noexcept nogil:
    """Where reflector k ends, in whole vectors."""
    return ((spans[k].end if spans else columns) + width_of(_) - 1) & -width_of(_)


cdef inline double largest_of(wide* row, Py_ssize_t n) noexcept nogil:
    """The largest magnitude in a row."""
    cdef Py_ssize_t j = 0
    cdef Vec[wide] size = Vec[wide](0.0), other = size
    while j + width_of(row) <= n:
        size, other = other, larger(absolute(load(row + j)), size)
        j += width_of(row)
    size = larger(absolute(load_first(row + j, n - j)), size)
    return first_part(largest(larger(size, other)))


cdef inline bint is_finite(wide* row, Py_ssize_t n) noexcept nogil:
    """For a padded row."""
    cdef Py_ssize_t j = 0
    cdef Vec[wide] zero = Vec[wide](0.0), poison = zero
    while j < n:
        poison = poison | (load(row + j) * zero)
        j += width_of(row)
    return part_flags(~at_most(poison, zero)) == 0


cdef inline bint is_finite_row(double* row, Py_ssize_t n) noexcept nogil:
    """For a row without padding."""
    cdef Py_ssize_t j
    for j in range(n):
        if row[j] * 0 != 0:
            return False
    return True


cdef inline void span_of(
    double* sizes, Py_ssize_t n, double* least, double* most,
) noexcept nogil:
    """The smallest of the sizes that is not zero, or infinity; and the largest."""
    cdef Vec[double] zero = Vec[double](0.0), bottom = Vec[double](INFINITY), size
    cdef Py_ssize_t j = 0
    while j < n:
        size = load_first(sizes + j, n - j)
        bottom = smaller(size | at_most(size, zero), bottom)
        j += width_of(sizes)
    least[0], most[0] = -first_part(largest(-bottom)), largest_of(sizes, n)


cdef inline void clear_rows(Matrix* m, wide* _) noexcept nogil:
    memset(m.data, 0, m.rows * m.stride * sizeof(wide))
