# Padded rows: memoryviews of them for the core, and their sizes.

from libc.math cimport INFINITY

from data.matrix cimport Matrix, Span, row_start
from data.operand cimport conjugate_of
from machine.scalar cimport pieces, round_up
from machine.team cimport Call, interrupted
from machine.types cimport cfloat, field, number
from machine.vec cimport (
    Vec, absolute, add_parts, at_most, first_part, fma, keep_from, larger, largest, load,
    load_first, mul_sub, part_flags, smaller, splat, store, total, width_of,
)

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
    float[:, ::1] _view32 "HH_VIEW"(float*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    double[:, ::1] _view64 "HH_VIEW"(double*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    float complex[:, ::1] _view32c "HH_VIEW"(float complex*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    double complex[:, ::1] _view64c "HH_VIEW"(double complex*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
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


cdef inline Py_ssize_t end_of(
    Span* spans, Py_ssize_t k, Py_ssize_t columns, number* _,
) noexcept nogil:
    """Where reflector k ends, in whole vectors."""
    return ((spans[k].end if spans else columns) + width_of(_) - 1) & -width_of(_)


cdef inline double largest_of(field* row, Py_ssize_t n) noexcept nogil:
    """The largest magnitude in a row."""
    cdef Py_ssize_t j = 0
    cdef Vec[field] size = Vec[field](0.0), other = size
    while j + width_of(row) <= n:
        size, other = other, larger(absolute(load(row + j)), size)
        j += width_of(row)
    size = larger(absolute(load_first(row + j, n - j)), size)
    return first_part(largest(larger(size, other)))


cdef inline bint is_finite(field* row, Py_ssize_t n) noexcept nogil:
    """For a padded row."""
    cdef Py_ssize_t j = 0
    cdef Vec[field] zero = Vec[field](0.0), poison = zero
    while j < n:
        poison = poison | (load(row + j) * zero)
        j += width_of(row)
    return part_flags(~at_most(poison, zero)) == 0


cdef inline void span_of(double* sizes, Py_ssize_t n, double* least, double* most) noexcept nogil:
    """The smallest of the sizes that is not zero, or infinity; and the largest."""
    cdef Vec[double] zero = Vec[double](0.0), bottom = Vec[double](INFINITY), size
    cdef Py_ssize_t j = 0
    while j < n:
        size = load_first(sizes + j, n - j)
        bottom = smaller(size | at_most(size, zero), bottom)
        j += width_of(sizes)
    least[0], most[0] = -first_part(largest(-bottom)), largest_of(sizes, n)


cdef inline double square_of(Matrix* m, Py_ssize_t row, Py_ssize_t start, field* _) noexcept nogil:
    """The squared norm of a padded row, from column `start` on."""
    cdef Py_ssize_t width = width_of(_), j = start & -width
    cdef Vec[field] even = Vec[field](0.0), odd = even, value
    while j < m.columns:
        value = keep_from(load(row_start(m, row, _) + j), start - j)
        even, odd, j = odd, fma(value, value, even), j + width
    return first_part(add_parts(total(even + odd)))


cdef inline void scale_row(field* row, Py_ssize_t count, double factor) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j
    if factor != 1:
        for j in range(pieces(count, width)):
            store(row + j * width, load(row + j * width) * Vec[field](factor))


cdef inline void subtract_row(
    field* row, field* other, Py_ssize_t count, field factor,
) noexcept nogil:
    """row -= other factor."""
    cdef Py_ssize_t j = 0
    while j < count:
        store(row + j, mul_sub(load(other + j), splat(factor), load(row + j)))
        j += width_of(row)


cdef inline void add_adjoint_product(
    Matrix* c, Matrix* a, Matrix* b, Call* call, field* _, bint lower,
) noexcept nogil:
    """C += A^H B, or if `lower` at least its lower triangle. Zeros in A cost nothing."""
    cdef Py_ssize_t i, k
    cdef field factor
    for i in range(c.rows):
        if i % 64 == 63 and interrupted(call):
            return
        for k in range(a.rows):
            factor = -conjugate_of(row_start(a, k, _)[i])
            if factor != 0:
                subtract_row(
                    row_start(c, i, _), row_start(b, k, _), i + 1 if lower else b.columns, factor)
