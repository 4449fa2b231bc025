# Working storage: padded row-major matrices, and memoryviews of them for the core.

from scalar cimport round_up, width_of
from tuning cimport PADDING
from vec cimport Kind, cfloat, number

# Each row ends in zeros up to a multiple of PADDING. `stride` counts elements.
ctypedef struct Matrix:
    char* data
    Py_ssize_t rows, columns, stride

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
