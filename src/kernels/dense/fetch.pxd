# Reading blocks of the caller's arrays into contiguous rows, in double precision.

from libc.string cimport memcpy

from data.operand cimport Operand, conjugate_of, read
from machine.scalar cimport is_complex, is_foreign, is_single, parts_of, pieces, round_up, size_of
from machine.team cimport prefetch
from machine.tuning cimport FETCH_ROWS, PADDING
from machine.types cimport COMPLEX, field
from machine.vec cimport (
    Vec, at_most, both, conjugate, load, load_first, load_single, store, transpose, width_of,
)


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
    cdef Py_ssize_t width = width_of(buffer), size = size_of(a.kind), step = stride[0]
    cdef Py_ssize_t across = a.column_stride, down = a.row_stride, i, j, group
    cdef Py_ssize_t vectors = a.columns // width, done = 0
    cdef char* top = a.data + first * down
    cdef bint single = is_single(a.kind)
    # `is_complex` knows only the four kinds that the kernels compute in.
    cdef bint flip = a.conjugated and (is_complex(a.kind) or a.kind & COMPLEX)
    cdef bint alike = not is_foreign(a.kind) and is_complex(a.kind) == (parts_of(buffer) == 2)
    cdef Vec[field] square[8]
    cdef field value
    cdef char* run
    if alike and across == size:
        if not single and not flip and down % size == 0:
            stride[0] = down // size
            return <field*>top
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
                    prefetch(top + ((j + 2) * width + i) * across + group * width * size)
                    run = top + (j * width + i) * across + group * width * size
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
    return buffer


cdef inline void fetch_block(
    Operand a, Py_ssize_t top, Py_ssize_t rows, Py_ssize_t first, Py_ssize_t count, field* out,
    Py_ssize_t stride,
) noexcept nogil:
    """Copy columns first..first + count of these rows, as padded rows."""
    cdef Py_ssize_t done = 0, some, step, i, j
    cdef field* found
    a.data, a.columns = a.data + first * a.column_stride, count
    while done < rows:
        some, step = min(rows - done, <Py_ssize_t>FETCH_ROWS), stride
        found = fetch_rows(&a, top + done, some, out, &step)
        for i in range(some):
            if found != out:
                memcpy(out + i * stride, found + i * step, count * sizeof(field))
            for j in range(count, round_up(count, PADDING)):
                out[i * stride + j] = 0
        out, done = out + some * stride, done + some


cdef inline Vec[field] unless_weightless(Vec[field] value, Vec[field] weight) noexcept nogil:
    return both(~at_most(weight, Vec[field](0.0)), value)
