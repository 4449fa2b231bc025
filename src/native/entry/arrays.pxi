# NumPy arrays as the kernels' structures.

def misalignment(np.ndarray array):
    """The bytes from the start of the array to the next cache line, or 0 if on one."""
    return -<size_t>array.data % CACHE_LINE


cdef Kind _kind(np.ndarray array) except *:
    cdef int kind = _source_kind(array)
    if not 0 <= kind < FOREIGN:
        raise TypeError("the kernels need aligned floating-point arrays in native byte order")
    return <Kind>kind


cdef np.ndarray _written(np.ndarray array):
    """Whatever a kernel writes to passes through here: unpickled memory may be read-only."""
    if not np.PyArray_ISWRITEABLE(array):
        raise ValueError("working storage is read-only")
    return array


cdef Operand _source(np.ndarray a) noexcept:
    """The last two axes of `a`, which holds numbers."""
    cdef int last = a.ndim - 1
    return strided(
        a.data, <Kind>_source_kind(a), a.shape[last - 1], a.shape[last], a.strides[last - 1],
        a.strides[last])


cdef Matrix _matrix(np.ndarray rows, Kind kind, Py_ssize_t columns) except *:
    cdef Py_ssize_t size = size_of(kind)
    if _kind(rows) != kind or rows.ndim != 2 or rows.shape[1] < round_up(columns, PADDING) or (
        rows.size and (rows.strides[1] != size or rows.strides[0] % size)
    ):
        raise ValueError(f"working storage does not hold padded rows of {columns} elements")
    return Matrix(
        rows.data, kind, rows=rows.shape[0], columns=columns, stride=rows.strides[0] // size)


cdef char* _vector(np.ndarray vector, Kind kind, Py_ssize_t size) except? NULL:
    if _kind(vector) != kind or not np.PyArray_IS_C_CONTIGUOUS(vector) or vector.size < size:
        raise ValueError(f"working storage does not hold {size} adjacent elements")
    return vector.data


cdef double* _reals(np.ndarray vector, Py_ssize_t size) except? NULL:
    return <double*>_vector(vector, FLOAT64, size)


cdef LQ _lq(panel, bint written) except *:
    """From a householder._streams.storage.LQ."""
    cdef LQ f
    for part in (panel.factors, panel.beta, panel.tau, panel.row_norms) if written else ():
        _written(part)
    f.factors = _matrix(panel.factors, _kind(panel.factors), panel.columns)
    f.offset = panel.offset
    f.beta = _vector(panel.beta, f.factors.kind, reflector_count(&f))
    f.tau = _reals(panel.tau, reflector_count(&f))
    f.row_norms = _reals(panel.row_norms, f.factors.rows)
    f.ordering = NULL
    return f


cdef bytearray _lqs(panels, bint written):
    """Memory that holds a `LQ` for each."""
    cdef bytearray memory = bytearray(len(panels) * sizeof(LQ))
    cdef Py_ssize_t index
    for index in range(len(panels)):
        (<LQ*><char*>memory)[index] = _lq(panels[index], written)
    return memory


cdef np.ndarray _view(void* data, Kind kind, np.npy_intp size, owner):
    """The kernels' memory as a vector, which keeps its owner alive."""
    array = np.PyArray_SimpleNewFromData(1, &size, _TYPE_CODES[<int>kind], data)
    np.set_array_base(array, owner)
    return array


cdef np.ndarray _rows_view(Matrix* m, Py_ssize_t rows, owner):
    return _view(m.data, m.kind, rows * m.stride, owner).reshape(rows, m.stride)[:, :m.columns]
