# The table of functions for compiled callers, as src/householder/include/householder.h has it.

cdef bint _is_usable(Operand a, void* x, Py_ssize_t count) noexcept nogil:
    """Whether it is aligned, as x is, and lies apart from the `count` elements of x."""
    cdef Py_ssize_t down = (a.rows - 1) * a.row_stride, across = (a.columns - 1) * a.column_stride
    cdef Py_ssize_t size = size_of(a.kind), apart = <char*>x - a.data
    return a.data != NULL and x != NULL and not (<size_t>a.data | <size_t>x) & (
        3 if is_single(a.kind) else 7
    ) and (
        apart >= max(down, 0) + max(across, 0) + size
        or apart + count * size <= min(down, 0) + min(across, 0))


cdef Operand _from_table(
    int kind, const void* data, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t down, ptrdiff_t across,
) noexcept nogil:
    """An unknown type gives a size that is refused."""
    if not 0 <= kind <= COMPLEX128:
        kind = FLOAT64
        rows = -1
    cdef Py_ssize_t size = size_of(<Kind>kind)
    return strided(<char*>data, <Kind>kind, rows, columns, down * size, across * size)


cdef void _add_columns(Problem* p, Operand* b, Py_ssize_t k, void* x) noexcept nogil:
    """The k columns of b, or if it is NULL of the identity."""
    p.x = <char*>x
    p.k = k
    if b:
        p.b = b.data
        p.b_stride = b.row_stride
    add_axis(&p.rhs, k, Offsets(a=0, b=b.column_stride if b else 1, x=1, weights=0))


cdef int _status_of(Problem* p, FitProblem* fits) noexcept nogil:
    """Solve it; or the fits that it is part of, if any. Signals have to wait."""
    cdef Call call
    call.next_poll = INFINITY
    _work_on(p, &call, fits, None)
    return (
        c_api.HOUSEHOLDER_NO_MEMORY if call.lacking
        else c_api.HOUSEHOLDER_OK if not p.failure.reason
        else c_api.HOUSEHOLDER_NOT_FINITE if p.failure.reason == NOT_FINITE
        else c_api.HOUSEHOLDER_OVERFLOW if p.failure.reason == OVERFLOW
        else c_api.HOUSEHOLDER_ILL_CONDITIONED)


cdef int _square_status(
    Operand a, Operand* b, void* x, Py_ssize_t k, Goal goal, void* logarithm=NULL,
) noexcept nogil:
    cdef Py_ssize_t n = a.rows, count = 1 if goal == DETERMINANT else n * k
    cdef Problem p
    if not (0 <= n and <double>n * n <= MAX_ENTRIES and 0 <= k <= MAX_ENTRIES):
        return c_api.HOUSEHOLDER_BAD_ARGUMENT
    if n == 0 and count and x:
        memset(x, 0, size_of(a.kind))
        write(<char*>x, a.kind, <double>1)
    if n == 0 or k == 0:
        return c_api.HOUSEHOLDER_OK
    if not _is_usable(a, x, count) or (b and not _is_usable(b[0], x, count)):
        return c_api.HOUSEHOLDER_BAD_ARGUMENT
    _describe(&p, a, a.kind, goal, 0 if goal == DETERMINANT else DEFAULT_TOL * eps_of(a.kind))
    p.logarithms = <char*>logarithm
    _add_columns(&p, b, k, x)
    return _status_of(&p, NULL)


cdef int _table_solve(
    int kind, ptrdiff_t n, ptrdiff_t k, const void* a, ptrdiff_t a_row, ptrdiff_t a_column,
    const void* b, ptrdiff_t b_row, ptrdiff_t b_column, void* x,
) noexcept nogil:
    cdef Operand rhs = _from_table(kind, b, n, k, b_row, b_column)
    cdef Operand matrix = _from_table(kind, a, n, n, a_row, a_column)
    return _square_status(matrix, &rhs, x, k, lone_goal(n, k))


cdef int _table_inv(
    int kind, ptrdiff_t n, const void* a, ptrdiff_t a_row, ptrdiff_t a_column, void* x,
) noexcept nogil:
    cdef Operand matrix = _from_table(kind, a, n, n, a_row, a_column)
    return _square_status(matrix, NULL, x, n, default_goal(n, inverse=True))


cdef int _table_det(
    int kind, ptrdiff_t n, const void* a, ptrdiff_t a_row, ptrdiff_t a_column, void* x,
) noexcept nogil:
    return _square_status(_from_table(kind, a, n, n, a_row, a_column), NULL, x, 1, DETERMINANT)


cdef c_api.householder_table _table = c_api.householder_table(
    c_api.HOUSEHOLDER_API_VERSION, _table_solve, _table_inv, _table_det)

C_API = PyCapsule_New(&_table, c_api.HOUSEHOLDER_CAPSULE, NULL)
