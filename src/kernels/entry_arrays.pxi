# NumPy arrays as the kernels' structures.

def padded_length(Py_ssize_t columns):
    """The row length to allocate for working storage with this many columns."""
    return stride_for(columns)


def misalignment(np.ndarray array):
    """The bytes from the start of the array to the next cache line, or 0 if on one."""
    return -<size_t>array.data % CACHE_LINE


cdef int _kind_or_minus(np.ndarray array) noexcept:
    """The array's Kind, or -1 if the kernels cannot read it in place."""
    cdef int code = np.PyArray_TYPE(array)
    if not np.PyArray_ISBEHAVED_RO(array):
        return -1
    return (
        FLOAT64 if code == np.NPY_DOUBLE else FLOAT32 if code == np.NPY_FLOAT
        else COMPLEX128 if code == np.NPY_CDOUBLE else COMPLEX64 if code == np.NPY_CFLOAT
        else -1)


cdef Kind _kind(np.ndarray array) except *:
    cdef int kind = _kind_or_minus(array)
    if kind < 0:
        raise TypeError("the kernels need aligned floating-point arrays in native byte order")
    return <Kind>kind


cdef Operand _operand(np.ndarray a, bint conjugated) except *:
    """The last two axes of `a`."""
    cdef int last = a.ndim - 1
    return Operand(
        a.data, _kind(a), a.shape[last - 1], a.shape[last], a.strides[last - 1],
        a.strides[last], conjugated)


cdef Matrix _matrix(np.ndarray rows, Kind kind, Py_ssize_t columns) except *:
    cdef Py_ssize_t size = size_of(kind)
    if _kind(rows) != kind or rows.ndim != 2 or rows.shape[1] < round_up(columns, PADDING) or (
        rows.size and (rows.strides[1] != size or rows.strides[0] % size)
    ):
        raise ValueError(f"working storage does not hold padded rows of {columns} elements")
    return Matrix(rows.data, rows.shape[0], columns, rows.strides[0] // size)


cdef char* _vector(np.ndarray vector, Kind kind, Py_ssize_t size) except? NULL:
    if _kind(vector) != kind or not np.PyArray_IS_C_CONTIGUOUS(vector) or vector.size < size:
        raise ValueError(f"working storage does not hold {size} adjacent elements")
    return vector.data


cdef double* _reals(np.ndarray vector, Py_ssize_t size) except? NULL:
    return <double*>_vector(vector, FLOAT64, size)


cdef Reduction _reduction(reduction) except *:
    """From a householder._reduction.Reduction."""
    cdef Reduction f
    f.kind = _kind(reduction.factors)
    f.factors = _matrix(reduction.factors, f.kind, reduction.columns)
    f.offset = reduction.offset
    f.pivots = _vector(reduction.pivots, f.kind, reflector_count(&f))
    f.weights = _reals(reduction.weights, reflector_count(&f))
    f.first_norms = _reals(reduction.first_norms, f.factors.rows)
    f.gram = NULL
    if reduction.gram is not None and reflector_count(&f) == MAX_PANEL:
        f.gram = _vector(reduction.gram, f.kind, MAX_PANEL * MAX_PANEL)
    return f


cdef Factored _factored(factored) except *:
    """From a householder._factorization.Factored."""
    cdef Reduction f = _reduction(factored.reduction)
    cdef Py_ssize_t size = round_up(f.factors.rows, PADDING)
    return Factored(
        f, _reals(factored.row_scale, size), _reals(factored.column_scale, size),
        factored.rcond)
