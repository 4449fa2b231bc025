# Entry points for fits whose equations arrive in parts. Their state is the arrays of a
# householder._triangle.Triangle, which are only read.

cdef np.ndarray _copied(
    void* data, Kind kind, np.npy_intp rows, np.npy_intp columns, Py_ssize_t stride,
):
    cdef np.npy_intp[2] shape = [rows, columns]
    cdef np.ndarray out = np.PyArray_EMPTY(2, shape, _TYPE_CODES[<int>kind], False)
    cdef Py_ssize_t size = size_of(kind), i
    for i in range(rows):
        memcpy(out.data + i * columns * size, <char*>data + i * stride * size, columns * size)
    return out


cdef Equations _stored_equations(triangle) except *:
    cdef Operand m = _operand(triangle.rows), rhs = m
    cdef Py_ssize_t n = m.columns, nrhs = m.rows - n
    _vector(triangle.rows, widened(m.kind), m.rows * n)
    if n < 1 or nrhs < 0:
        raise ValueError("a triangle needs a row for each unknown")
    m.rows, rhs.rows, rhs.data = n, nrhs, m.data + n * m.row_stride
    cdef Equations e = plain_equations(m, rhs)
    e.scales, e.levels = _reals(triangle.scales, n + nrhs), _reals(triangle.levels, n)
    e.rss = _reals(triangle.rss, nrhs)
    return e


cdef Equations _new_equations(np.ndarray a, np.ndarray b, Equations* stored) except *:
    if a.ndim != 2 or b.ndim != 2 or min(_source_kind(a), _source_kind(b)) < 0 or (
        a.shape[0] != b.shape[0] or a.shape[1] != stored.m.rows or b.shape[1] != stored.rhs.rows
    ):
        raise ValueError("the equations do not fit the triangle")
    return plain_equations(adjoint_of(_source(a)), adjoint_of(_source(b)))


cdef list _extended(Equations* stored, Equations* e, double forget, double age, int threads):
    """The arrays of the triangle with these equations; or None, if they are not finite."""
    cdef Py_ssize_t n = stored.m.rows, nrhs = stored.rhs.rows
    cdef Kind kind = stored.m.kind
    cdef TSQR c
    cdef Triangle* t = &c.t
    cdef Call call
    cdef bint done
    begin_call(&call)
    with nogil:
        done = extend_triangle(&c, stored, e, forget, age, threads, &call)
    try:
        _finish(&call)
        if not done:
            raise memory_error(c.arena.used)
        return None if not (t.finite and is_finite_row(t.rss, nrhs)) else [
            _copied(t.f.factors.data, kind, n + nrhs, n, t.f.factors.stride),
            _copied(t.scales, FLOAT64, 1, n + nrhs, 0)[0], _copied(t.rss, FLOAT64, 1, nrhs, 0)[0],
            _copied(t.levels, FLOAT64, 1, n, 0)[0]]
    finally:
        close_tsqr(&c)


def absorb_rows(
    triangle, np.ndarray a, np.ndarray b, np.ndarray weights, double forget, bint serial,
):
    cdef Equations stored = _stored_equations(triangle), e = _new_equations(a, b, &stored)
    cdef int threads = 1 if serial else _threads_for(8.0 * a.size * (e.m.rows + 16))
    e.forget = forget
    if weights is not None:
        e.weights = _weights_row(weights)
    return _extended(&stored, &e, forget, e.m.columns, threads)


def merge_triangles(triangle, other, double forget):
    """The first is forgotten as if the equations of the other had come."""
    cdef Equations stored = _stored_equations(triangle), e = _stored_equations(other)
    if stored.m.kind != e.m.kind or triangle.rows.shape != other.rows.shape:
        raise ValueError("the triangles do not fit each other")
    return _extended(&stored, &e, forget, other.equations, 1)


def fit_triangle(triangle, bint single, double tol, bint forgetting, bint report):
    """As `lstsq`, with a column of x for each right-hand side."""
    cdef Equations e = _stored_equations(triangle)
    cdef np.ndarray columns = triangle.rows.conj().T
    cdef Py_ssize_t n = e.m.rows
    cdef Fits q
    _describe_fits(
        &q, _source(columns[:, :n]), with_precision(e.m.kind, single), UNREFINED, tol, None,
        "raise", n, n)
    q.e, q.observations, q.forgetting = e, triangle.observations, forgetting
    return _fit(&q, columns[:, :n], columns[:, n:], None, report)


cdef bint _stage_values(
    Matrix* out, Py_ssize_t first, value, Py_ssize_t count, bint scalar,
) except -1:
    """Copy a plain row, or if `scalar` a number. False unless it is that, and finite."""
    cdef np.ndarray array
    cdef char* address
    cdef Py_ssize_t j
    if scalar and isinstance(value, float):
        set_entry(out, 0, first, <double>value)
    else:
        array = _plain_array(value)
        if array is None or array.ndim != 1 - scalar or np.PyArray_SIZE(array) != count or (
            is_complex(_computed_kind(_source_kind(array))) and not is_complex(out.kind)
        ):
            return False
        for j in range(count):
            address = array.data + (j * array.strides[0] if j else 0)
            set_entry(out, 0, first + j, get_value(address, <Kind>_source_kind(array)))
    for j in range(count):
        if not modulus(get_entry(out, 0, first + j)) < 1e150:
            return False
    return True


cdef bint _stage_row(Matrix* out, row, b, weight, Py_ssize_t n, bint scalar) except -1:
    cdef Py_ssize_t last = out.columns - 1
    set_entry(out, 0, last, 1)
    if not (_stage_values(out, 0, row, n, False) and _stage_values(out, n, b, last - n, scalar)):
        return False
    if weight is None:
        return True
    return isinstance(weight, float) and weight >= 0 and _stage_values(out, last, weight, 1, True)


def stage_row(np.ndarray waiting, Py_ssize_t place, row, b, weight, Py_ssize_t n, bint scalar):
    """Write an equation and its weight into `waiting`, if it is plain and of usual size."""
    cdef Kind kind = widened(_kind(waiting))
    cdef Py_ssize_t length = waiting.shape[1]
    cdef char* start = _vector(_written(waiting), kind, (place + 1) * length)
    cdef Matrix out = padded_matrix(start + place * length * size_of(kind), kind, 1, length)
    cdef Call call
    begin_call(&call)
    try:
        return _stage_row(&out, row, b, weight, n, scalar)
    finally:
        end_call(&call)


cdef Distributed _distributed(state, Equations* stored) except *:
    """From the arrays of a householder.dask._fit.Refinement."""
    cdef Py_ssize_t n = stored.m.rows, nrhs = stored.rhs.rows
    cdef Distributed d
    d.scales, d.rows = _reals(state.scales, n + nrhs), _matrix(state.rows, stored.m.kind, n)
    d.courses = <Course*>_reals(state.courses, nrhs * COURSE_SIZE)
    if d.rows.rows != DISTRIBUTED_ROWS * nrhs:
        raise ValueError("working storage does not fit the triangle")
    return d


def fit_gradients(triangle, state, np.ndarray a, np.ndarray b, np.ndarray out):
    """Fill the padded rows `out` as `find_gradients` does."""
    cdef Equations stored = _stored_equations(triangle), e = _new_equations(a, b, &stored)
    cdef Distributed d = _distributed(state, &stored)
    cdef Matrix rows = _matrix(_written(out), stored.m.kind, stored.m.rows)
    cdef Py_ssize_t wanted
    cdef Call call
    if rows.rows != 3 * stored.rhs.rows:
        raise ValueError("working storage does not fit the triangle")
    begin_call(&call)
    with nogil:
        wanted = find_gradients(&d, &e, &rows, &call)
    _finish(&call)
    if wanted:
        raise memory_error(wanted)


def advance_fit(triangle, state, refine, double eps, bint starting):
    """Change the state as `advance` does. Returns where it stands, and rcond."""
    cdef Equations e = _stored_equations(triangle)
    cdef Distributed d = _distributed(state, &e)
    cdef Request request = Request(_goal(refine, e.m.rows), e.m.rows, eps, tol=0)
    cdef Matrix x = some_rows(&d.rows, 0, e.rhs.rows)
    cdef Call call
    cdef Fit fit = new_fit(e, request, x, NULL, 1, &call)
    cdef State standing
    for array in state:
        _written(array)
    begin_call(&call)
    with nogil:
        standing = advance(&d, &fit, starting)
    _finish(&call)
    if fit.failure.reason:
        raise memory_error(fit.failure.size)
    return {MEASURING: "going", CONVERGED: "converged", NO_PROGRESS: "stalled"}[standing], fit.rcond


# In float64 numbers; and in rows for each right-hand side.
COURSE_SIZE = (sizeof(Course) + 7) // 8
REFINEMENT_ROWS = DISTRIBUTED_ROWS
