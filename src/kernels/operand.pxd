# Reading the caller's arrays, of any strides and element type, in double precision.

from scalar cimport is_complex, is_single, parts_of, pieces, size_of, width_of
from team cimport prefetch
from vec cimport (
    COMPLEX64, FLOAT32, FLOAT64, Kind, Vec, cdouble, cfloat, conjugate, load,
    load_narrow, store, transpose, wide,
)

# Strides are in bytes.
ctypedef struct Operand:
    char* data
    Kind kind
    Py_ssize_t rows, columns, row_stride, column_stride
    bint conjugated


cdef inline Operand adjoint_of(Operand a) noexcept nogil:
    return Operand(
        a.data, a.kind, a.columns, a.rows, a.column_stride, a.row_stride, not a.conjugated)


cdef inline wide read(char* address, Kind kind, wide* _) noexcept nogil:
    if wide is double:
        return (<double*>address)[0] if kind == FLOAT64 else (<float*>address)[0]
    else:
        if kind == FLOAT32:
            return <double>(<float*>address)[0]
        if kind == FLOAT64:
            return (<double*>address)[0]
        if kind == COMPLEX64:
            return <cdouble>(<cfloat*>address)[0]
        return (<cdouble*>address)[0]


cdef inline void write(char* address, Kind kind, wide value) noexcept nogil:
    if not is_single(kind):
        (<wide*>address)[0] = value
    elif wide is double:
        (<float*>address)[0] = <float>value
    else:
        (<cfloat*>address)[0] = <cfloat>value


cdef inline wide conjugate_of(wide value) noexcept nogil:
    if wide is double:
        return value
    else:
        return value.conjugate()


cdef inline Vec[wide] load_run(char* address, bint single, wide* _) noexcept nogil:
    """A vector of adjacent elements."""
    cdef Vec[wide] run
    if not single:
        return load(<wide*>address)
    load_narrow(run, address)
    return run


cdef inline wide* fetch_rows(
    Operand* a, Py_ssize_t first, Py_ssize_t count, wide* buffer, Py_ssize_t* stride,
) noexcept nogil:
    """Rows first..first + count as contiguous elements, without padding.

    They are left in place if they already are that, and else copied to `buffer`.
    `stride` goes in as the buffer's and comes out as the result's.
    """
    cdef Py_ssize_t width = width_of(buffer), size = size_of(a.kind), step = stride[0]
    cdef Py_ssize_t across = a.column_stride, down = a.row_stride, i, j, group
    cdef Py_ssize_t vectors = a.columns // width, done = 0
    cdef char* top = a.data + first * down
    cdef bint single = is_single(a.kind), flip = a.conjugated and is_complex(a.kind)
    cdef bint alike = is_complex(a.kind) == (parts_of(buffer) == 2)
    cdef Vec[wide] square[8]
    cdef wide value
    if alike and across == size:
        if not single and not flip and down % size == 0:
            stride[0] = down // size
            return <wide*>top
        done = count
        for i in range(count):
            for j in range(vectors):
                square[0] = load_run(top + i * down + j * width * size, single, buffer)
                store(buffer + i * step + j * width, conjugate(square[0]) if flip else square[0])
    elif alike and down == size:
        done = count & -width
        for j in range(vectors):
            for group in range(pieces(done, width)):
                for i in range(width):
                    prefetch(top + ((j + 2) * width + i) * across + group * width * size)
                    square[i] = load_run(
                        top + (j * width + i) * across + group * width * size, single, buffer)
                transpose(&square[0])
                for i in range(width):
                    store(
                        buffer + (group * width + i) * step + j * width,
                        conjugate(square[i]) if flip else square[i])
    for j in range(vectors * width if done == count else 0, a.columns):
        for i in range(done if j < vectors * width else 0, count):
            value = read(top + i * down + j * across, a.kind, buffer)
            buffer[i * step + j] = conjugate_of(value) if flip else value
    return buffer
