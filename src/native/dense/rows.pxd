# Padded rows: memoryviews of them for the core, their sizes, and filling them from the caller's
# arrays in double precision.

from libc.math cimport INFINITY
from libc.string cimport memcpy

from layout.matrix cimport Matrix, Span, row_start
from layout.operand cimport Operand, conjugate_of, read
from machine.inlining cimport isolated
from machine.scalar cimport (
    FOREIGN, cfloat, field, is_complex, is_single, kind_of, number, parts_of, pieces, round_up,
    size_of,
)
from machine.team cimport Call, interrupted, prefetch
from machine.tuning cimport FETCH_ROWS, PADDING
from machine.vec cimport (
    VECTOR_BYTES, Vec, absolute, add_parts, at_most, both, conjugate, first_part, fma, keep_from,
    larger, largest, load, load_first, load_single, mul_sub, part_flags, smaller, splat, store,
    total, transpose, width_of,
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


cdef inline Py_ssize_t vector_bytes() noexcept nogil:
    return VECTOR_BYTES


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
    least[0] = -first_part(largest(-bottom))
    most[0] = largest_of(sizes, n)


cdef inline double square_of(Matrix* m, Py_ssize_t row, Py_ssize_t start, field* _) noexcept nogil:
    """The squared norm of a padded row, from column `start` on."""
    cdef Py_ssize_t width = width_of(_), j = start & -width
    cdef Vec[field] even = Vec[field](0.0), odd = even, value
    while j < m.columns:
        value = keep_from(load(row_start(m, row, _) + j), start - j)
        even, odd, j = odd, fma(value, value, even), j + width
    return first_part(add_parts(total(even + odd)))


cdef inline void scale_row(field* row, Py_ssize_t n, double factor) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j
    if factor != 1:
        for j in range(pieces(n, width)):
            store(row + j * width, load(row + j * width) * Vec[field](factor))


cdef inline void subtract_row(field* row, field* other, Py_ssize_t n, field factor) noexcept nogil:
    """row -= other factor."""
    cdef Py_ssize_t j = 0
    while j < n:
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


cdef inline Vec[field] load_run(char* address, bint single, field* _) noexcept nogil:
    """A vector of adjacent elements."""
    cdef Vec[field] run
    if not single:
        return load(<field*>address)
    load_single(run, address)
    return run


cdef inline field* fetch_rows(
    Operand* a, Py_ssize_t first, Py_ssize_t count, field* buffer, Py_ssize_t* stride,
) noexcept nogil:
    """Rows first..first + count as contiguous elements, without padding.

    They are left in place if they already are that, and else copied to `buffer`.
    `stride` goes in as the buffer's and comes out as the result's.
    """
    cdef Py_ssize_t size = sizeof(field)
    if a.kind == kind_of(buffer) and a.column_stride == size and a.row_stride % size == 0 and (
        field is double or not a.conjugated
    ):
        stride[0] = a.row_stride // size
        return <field*>(a.data + first * a.row_stride)
    _copy_rows(a, first, count, buffer, stride[0])
    return buffer


cdef inline field* fetch_row(Operand* a, Py_ssize_t i, field* buffer) noexcept nogil:
    cdef Py_ssize_t stride = 0
    return fetch_rows(a, i, 1, buffer, &stride)


cdef inline isolated _copy_rows(
    Operand* a, Py_ssize_t first, Py_ssize_t count, field* buffer, Py_ssize_t step,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(buffer), size = size_of(a.kind)
    cdef Py_ssize_t across = a.column_stride, down = a.row_stride, i, j, group
    cdef Py_ssize_t vectors = a.columns // width, done = 0
    cdef char* top = a.data + first * down
    cdef bint single = is_single(a.kind)
    cdef bint flip = a.conjugated and is_complex(a.kind)
    cdef bint alike = a.kind < FOREIGN and is_complex(a.kind) == (parts_of(buffer) == 2)
    cdef Vec[field] square[8]
    cdef field value
    cdef char* run
    if alike and across == size:
        done = count
        for i in range(count):
            for j in range(vectors):
                square[0] = load_run(top + i * down + j * width * size, single, buffer)
                store(buffer + i * step + j * width, conjugate(square[0]) if flip else square[0])
    elif alike and down == size:
        done = count & -width if single or count == 1 else count
        for j in range(vectors):
            for group in range(pieces(done, width)):
                for i in range(width):
                    run = top + (j * width + i) * across + group * width * size
                    prefetch(run + (count + group * width) * size)
                    square[i] = load_run(run, True, buffer) if single else load_first(
                        <field*>run, done - group * width)
                transpose(&square[0])
                for i in range(width):
                    if group * width + i < done:
                        store(
                            buffer + (group * width + i) * step + j * width,
                            conjugate(square[i]) if flip else square[i])
    for j in range(vectors * width if done == count else 0, a.columns):
        for i in range(done if j < vectors * width else 0, count):
            value = read(top + i * down + j * across, a.kind, buffer)
            buffer[i * step + j] = conjugate_of(value) if flip else value


cdef inline void fetch_block(
    Operand a, Py_ssize_t top, Py_ssize_t rows, Py_ssize_t first, Py_ssize_t count, field* out,
    Py_ssize_t stride,
) noexcept nogil:
    """Copy columns first..first + count of these rows, as padded rows."""
    cdef Py_ssize_t done = 0, some, step, i, j
    cdef field* found
    a.data = a.data + first * a.column_stride
    a.columns = count
    while done < rows:
        some = min(rows - done, <Py_ssize_t>FETCH_ROWS)
        step = stride
        found = fetch_rows(&a, top + done, some, out, &step)
        for i in range(some):
            if found != out:
                memcpy(out + i * stride, found + i * step, count * sizeof(field))
            for j in range(count, round_up(count, PADDING)):
                out[i * stride + j] = 0
        out = out + some * stride
        done = done + some


cdef inline void fetch_matrix(Operand a, Matrix out, field* _) noexcept nogil:
    fetch_block(a, 0, out.rows, 0, a.columns, <field*>out.data, out.stride)


cdef inline Vec[field] unless_weightless(Vec[field] value, Vec[field] weight) noexcept nogil:
    return both(~at_most(weight, Vec[field](0.0)), value)
