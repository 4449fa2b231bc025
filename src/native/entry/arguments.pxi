# The arguments of a public call, read without Python's help if they are *plain*: arrays
# or nested lists of numbers, and valid options. For anything else an entry point returns
# None, and the Python layer converts the argument or says what is wrong with it.

cdef dict _GOALS = {"none": UNREFINED, "auto": BACKWARD, "extra": EXTRA}
cdef dict _ERRORS = {"raise": RAISE, "nan": FILL, "warn": WARN}
cdef object _AS_NUMPY = object()
# In place of b, for an inverse.
cdef object _IDENTITY = object()
AS_NUMPY, IDENTITY = _AS_NUMPY, _IDENTITY
cdef dict _TRANSPOSES = {"N": 0, "T": 1, "H": 2}
cdef int[4] _TYPE_CODES = [np.NPY_FLOAT, np.NPY_DOUBLE, np.NPY_CFLOAT, np.NPY_CDOUBLE]


cdef int _choice(value, dict choices) except -2:
    """What the option stands for, or -1."""
    return choices.get(value, -1) if isinstance(value, str) else -1


cdef int _error_mode(errors, np.ndarray a, np.ndarray b) except -2:
    """Or -1. AS_NUMPY is "warn", for the dtypes that NumPy's own functions take."""
    if errors is not _AS_NUMPY:
        return _choice(errors, _ERRORS)
    b = a if b is None else b
    return -1 if np.NPY_FLOAT16 in (np.PyArray_TYPE(a), np.PyArray_TYPE(b)) else WARN


cdef bint _is_left_to_numpy(Problem* p, errors) noexcept:
    """Under AS_NUMPY an infinity or a NaN, whether given or reached, gets NumPy's own treatment."""
    return errors is _AS_NUMPY and (p.met_nonfinite or p.overflowed)


cdef class Forwarder:
    """The call of a stand-in of the patch. In Python it would add a fifth to a small solve."""
    cdef public object first

    def __call__(self, /, *arguments, **options):
        result = self.first(*arguments, **options)
        return self.declined(arguments, options) if result is None else result


cdef double _tolerance(tol, Kind kind) except -2:
    """Or -1."""
    if tol is None:
        return DEFAULT_TOL * eps_of(kind)
    return tol if (type(tol) is float or type(tol) is int) and 0 <= tol <= DBL_MAX else -1


cdef bint _is_nest(value, int depth) noexcept:
    """Whether this holds nothing but numbers and plain arrays, in lists and tuples."""
    if type(value) is not list and type(value) is not tuple:
        return type(value) is np.ndarray or isinstance(value, (float, int, complex)) or (
            np.PyArray_CheckScalar(value) and not np.PyArray_Check(value))
    for item in value:
        if depth == 0 or not _is_nest(item, depth - 1):
            return False
    return True


cdef np.ndarray _plain_array(value):
    """A `Call` must have begun, since NumPy converts in the floating-point mode that it finds."""
    if type(value) is not np.ndarray:
        if not _is_nest(value, 4):
            return None
        try:
            value = np.PyArray_FROM_O(value)
        except ValueError:
            return None
    return <np.ndarray>value if _source_kind(<np.ndarray>value) >= 0 else None


cdef np.ndarray _plain_matrices(value):
    """Square, and not empty."""
    cdef np.ndarray a = _plain_array(value)
    if a is None or a.ndim < 2 or a.shape[a.ndim - 1] != a.shape[a.ndim - 2]:
        return None
    return a if np.PyArray_SIZE(a) else None


cdef int _source_kind(np.ndarray array) noexcept:
    """The Kind by which the kernels read the array, or -1 if it holds no numbers for them."""
    cdef int code = np.PyArray_TYPE(array), kind
    if np.PyArray_ISBEHAVED_RO(array):
        for kind in range(4):
            if code == _TYPE_CODES[kind]:
                return kind
    if code == np.NPY_BOOL:
        kind = BOOLEAN
    elif np.PyTypeNum_ISINTEGER(code):
        kind = SIGNED if np.PyTypeNum_ISSIGNED(code) else 0
    elif code == np.NPY_FLOAT16 or code == np.NPY_FLOAT or code == np.NPY_DOUBLE:
        kind = REAL
    elif code == np.NPY_CFLOAT or code == np.NPY_CDOUBLE:
        kind = COMPLEX
    else:
        return -1
    return FOREIGN * np.PyArray_ITEMSIZE(array) | kind | SWAPPED * np.PyArray_ISBYTESWAPPED(array)


cdef Kind _computed_kind(int kind) noexcept:
    """The type of a result from this source alone."""
    cdef int part_bytes = kind // FOREIGN // parts_in(<Kind>kind)
    if kind < FOREIGN:
        return <Kind>kind
    return with_precision(<Kind>kind, single=kind & (REAL | COMPLEX) and part_bytes < 8)


cdef Kind _result_kind(int matrix, np.ndarray b) noexcept:
    # One bit of a Kind stands for double precision, and one for complex numbers.
    return <Kind>(<int>_computed_kind(matrix) | (
        0 if b is None else <int>_computed_kind(_source_kind(b))))


cdef np.ndarray _new_solution(np.ndarray a, np.ndarray b, Kind kind):
    """Room for x, with b None for an inverse; or None if it is empty, vast or misshapen."""
    cdef np.npy_intp shape[MAX_AXES]
    cdef np.ndarray rhs = a if b is None else b
    cdef int core = min(rhs.ndim, 2), stack = max(a.ndim - 2, rhs.ndim - core), axis
    cdef np.npy_intp one, other
    cdef double size = 1
    if core == 0 or rhs.shape[rhs.ndim - core] != a.shape[a.ndim - 2]:
        return None
    for axis in range(stack + core):
        one = a.shape[axis - stack + a.ndim - 2] if stack - a.ndim + 2 <= axis < stack else 1
        other = axis - stack + rhs.ndim - core
        other = rhs.shape[other] if other >= 0 else 1
        if one != other and one != 1 and other != 1:
            return None
        shape[axis] = other if one == 1 else one
        if axis == stack:
            shape[axis] = a.shape[a.ndim - 1]
        size *= shape[axis]
    return np.PyArray_EMPTY(stack + core, shape, _TYPE_CODES[<int>kind], False) if (
        0 < size < 1e12) else None
