# Reading and writing single elements, in arrays of any strides and element type.
#
# Kernels know their type, and use `read` and `write`. The driver does not: it takes every element
# as a double complex, and so is compiled once for all types.

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from layout.matrix cimport LQ, Extent, Matrix, Row, address_of, clear_rows
from machine.inlining cimport isolated
from machine.scalar cimport (
    BOOLEAN, COMPLEX, COMPLEX128, COMPLEX64, FLOAT32, FLOAT64, FOREIGN, REAL, SIGNED, SWAPPED, Kind,
    cdouble, cfloat, field, is_complex, is_single, pieces, size_of,
)
from machine.team cimport load_bits
from machine.tuning cimport MIRROR_BLOCK

# Strides are in bytes.
ctypedef struct Operand:
    char* data
    Kind kind
    Py_ssize_t rows, columns, row_stride, column_stride
    bint conjugated
    # Of each row, if known.
    Extent* extents


cdef inline Operand strided(
    char* data, Kind kind, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t down, Py_ssize_t across,
) noexcept nogil:
    return Operand(
        data, kind, rows, columns, row_stride=down, column_stride=across, conjugated=False,
        extents=NULL)


cdef inline Operand adjoint_of(Operand a) noexcept nogil:
    return Operand(
        a.data, a.kind, rows=a.columns, columns=a.rows, row_stride=a.column_stride,
        column_stride=a.row_stride, conjugated=not a.conjugated, extents=NULL)


cdef inline Operand rows_from(Operand a, Py_ssize_t first) noexcept nogil:
    a.data += first * a.row_stride
    a.rows -= first
    return a


cdef inline Extent extent_of(
    Operand* a, Py_ssize_t first, Py_ssize_t count, Py_ssize_t run,
) noexcept nogil:
    """Columns that hold all that is not zero in these rows, in whole runs of a power of two."""
    cdef Py_ssize_t start = a.columns - 1, end = 0, i
    if not a.extents:
        return Extent(0, a.columns)
    for i in range(first, first + count):
        if a.extents[i].end:
            start = min(start, a.extents[i].first)
            end = max(end, a.extents[i].end)
    # Rows of zeros stay at the diagonal, where a band has memory for them.
    start = start if end else first
    return Extent(start & -run, min((max(end, start + 1) + run - 1) & -run, a.columns))


cdef inline double area_of(Operand* a) noexcept nogil:
    """The entries within the extents."""
    cdef Py_ssize_t area = 0, i
    if not a.extents:
        return <double>a.rows * a.columns
    for i in range(a.rows):
        area += a.extents[i].end - a.extents[i].first
    return area


cdef inline Py_ssize_t trim(
    Operand* a, Py_ssize_t first, Py_ssize_t count, Py_ssize_t run,
) noexcept nogil:
    """Cut `a` down to the extent of these rows. Returns the column at which it now starts."""
    if not a.extents:
        return 0
    cdef Extent extent = extent_of(a, first, count, run)
    a.data = a.data + extent.first * a.column_stride
    a.columns = extent.end - extent.first
    return extent.first


cdef inline field entry_of(Operand* a, Py_ssize_t i, Py_ssize_t j, field* _) noexcept nogil:
    """As stored, not conjugated."""
    return read(a.data + i * a.row_stride + j * a.column_stride, a.kind, _)


cdef inline field read(char* address, Kind kind, field* _) noexcept nogil:
    if kind == FLOAT64:
        return (<double*>address)[0]
    if kind == FLOAT32:
        return <double>(<float*>address)[0]
    if field is double:
        return _foreign_part(address, kind)
    else:
        if kind == COMPLEX128:
            return (<cdouble*>address)[0]
        if kind == COMPLEX64:
            return <cdouble>(<cfloat*>address)[0]
        return _foreign_element(address, kind)


cdef inline cdouble _foreign_element(char* address, Kind kind) noexcept nogil:
    cdef cdouble value = 0
    cdef int size = kind // FOREIGN // 2
    if not kind & COMPLEX:
        return _foreign_part(address, kind)
    kind = <Kind>(FOREIGN * size | REAL | kind & SWAPPED)
    value.real = _foreign_part(address, kind)
    value.imag = _foreign_part(address + size, kind)
    return value


cdef inline double _foreign_part(char* address, Kind kind) noexcept nogil:
    """A real number of any type and byte order, at any address."""
    cdef int size = kind // FOREIGN, spare = 64 - 8 * size, exponent
    cdef uint64_t bits = load_bits(address, size, kind & SWAPPED)
    cdef uint32_t word = <uint32_t>bits
    cdef double value
    cdef float narrow
    if kind & SIGNED:
        return <int64_t>(bits << spare) >> spare
    if not kind & REAL:
        return <double>(bits != 0) if kind & BOOLEAN else <double>bits
    if size == 8:
        memcpy(&value, &bits, 8)
        return value
    if size == 4:
        memcpy(&narrow, &word, 4)
        return narrow
    # Half precision: a sign, 5 bits of exponent and 10 of fraction.
    exponent = word >> 10 & 31
    value = ((word & 1023) + 1024 * (exponent > 0)) * 2.0**-25 * (1 << max(exponent, 1))
    if exponent == 31:
        value = NAN if word & 1023 else INFINITY
    return -value if word >> 15 else value


cdef inline void write(char* address, Kind kind, field value) noexcept nogil:
    if not is_single(kind):
        (<field*>address)[0] = value
    elif field is double:
        (<float*>address)[0] = <float>value
    else:
        (<cfloat*>address)[0] = <cfloat>value


cdef inline isolated _read_into(cdouble* value, char* address, Kind kind) noexcept nogil:
    value[0] = read(address, kind, value)


cdef inline cdouble get_value(char* address, Kind kind) noexcept nogil:
    """The rarer types are left to a call, so that this is small enough to be inlined."""
    cdef cdouble value
    if kind == FLOAT64:
        return (<double*>address)[0]
    if kind == COMPLEX128:
        return (<cdouble*>address)[0]
    _read_into(&value, address, kind)
    return value


cdef inline void set_value(char* address, Kind kind, cdouble value) noexcept nogil:
    """A real type takes the real part."""
    if is_complex(kind):
        write(address, kind, value)
    else:
        write(address, kind, value.real)


cdef inline cdouble operand_entry(Operand* a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return get_value(a.data + i * a.row_stride + j * a.column_stride, a.kind)


cdef inline cdouble get_entry(Matrix* m, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return get_value(address_of(m, i, j), m.kind)


cdef inline void set_entry(Matrix* m, Py_ssize_t i, Py_ssize_t j, cdouble value) noexcept nogil:
    set_value(address_of(m, i, j), m.kind, value)


cdef inline void set_identity(Matrix* m) noexcept nogil:
    cdef Py_ssize_t i
    clear_rows(m)
    for i in range(m.rows):
        set_entry(m, i, i, 1)


cdef inline void store_conjugate(Row row, char* target, Py_ssize_t step, Kind kind) noexcept nogil:
    """For a row in double precision. Adding zero turns -0.0 into 0.0."""
    cdef Py_ssize_t j
    if is_complex(kind):
        for j in range(row.length):
            write(target + j * step, kind, conjugate_of((<cdouble*>row.data)[j]) + 0)
    else:
        for j in range(row.length):
            write(target + j * step, kind, (<double*>row.data)[j] + 0)


cdef inline cdouble get_beta(LQ* f, Py_ssize_t k) noexcept nogil:
    return get_value(f.beta + k * size_of(f.factors.kind), f.factors.kind)


cdef inline void set_beta(LQ* f, Py_ssize_t k, cdouble value) noexcept nogil:
    set_value(f.beta + k * size_of(f.factors.kind), f.factors.kind, value)


cdef inline field conjugate_of(field value) noexcept nogil:
    if field is double:
        return value
    else:
        return value.conjugate()


cdef inline bint is_symmetric(Operand* a, bint hermitian) noexcept nogil:
    cdef Py_ssize_t n = a.rows, block, top, end, i, j
    cdef cdouble value
    for block in range(pieces(n, MIRROR_BLOCK)):
        top = block * MIRROR_BLOCK
        end = min(top + MIRROR_BLOCK, n)
        for j in range(end):
            for i in range(max(top, j + (not hermitian)), end):
                value = operand_entry(a, i, j)
                if operand_entry(a, j, i) != (conjugate_of(value) if hermitian else value):
                    return False
    return True
