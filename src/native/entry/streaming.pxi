# Entry points for equations that arrive in parts, whose state is arrays that belong to Python: the
# reflectors of a `StreamingSolver`, or the `Triangle` of a fit, which is only read.

def extend(
    segments, np.ndarray y, Py_ssize_t rank, double rcond, double tol, np.ndarray rows,
    np.ndarray b,
):
    """Add equations, as stream.pxd describes. The result is the new rcond."""
    cdef Py_ssize_t n = rows.shape[1], i
    cdef bytearray memory = _lqs(segments, written=True)
    cdef Stream s = Stream(
        kind=_kind(y), n=n, rank=rank, tol=tol, rcond=rcond, segments=<LQ*><char*>memory,
        y=_matrix(_written(y), _kind(y), n))
    cdef Operand source = _source(rows), rhs = _source(b)
    cdef Matrix segment
    cdef Failure failure
    cdef Call call
    cdef bint fits = 0 <= rank <= n and s.y.rows == PROBES + rhs.columns and (
        MAX_PANEL * len(segments) >= min(rank + source.rows, n))
    for i in range(len(segments)):
        segment = s.segments[i].factors
        fits &= segment.kind == s.kind and segment.columns == n - i * MAX_PANEL
        fits &= segment.rows == min(segment.columns, MAX_PANEL)
    if not fits:
        raise ValueError("working storage does not fit the equations")
    cdef int threads = _threads_for(
        <double>source.rows * (rank + source.rows) * n * size_of(s.kind))
    begin_call(&call)
    with nogil:
        failure = extend_stream(&s, source, rhs, threads, &call)
    _finish(&call)
    return Outcome(None, _diagnosis(&failure)) if failure.reason else s.rcond


def apply_q(np.ndarray rows, Py_ssize_t columns, panels, bint backward, bint threaded=False):
    cdef Matrix target = _matrix(_written(rows), _kind(rows), columns)
    cdef Py_ssize_t count = len(panels), index, spare
    cdef bytearray memory = _lqs(panels, written=False)
    cdef LQ* f = <LQ*><char*>memory
    for index in range(count):
        spare = columns - f[index].factors.columns
        if f[index].factors.kind != _kind(rows) or spare < 0 or spare % PADDING:
            raise ValueError("the reflectors do not fit the rows")
    if not count:
        return
    cdef _Crew crew = _crew_for(f, f.factors.rows if count == 1 else columns, &target, threaded)
    with nogil:
        dense.apply_q(&target, f, count, backward, target.rows >= MANY_RHS, &crew.team)
    _finish(&crew.call)


STREAM_PROBES, STREAM_SEGMENT = PROBES, MAX_PANEL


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
    m.rows = n
    rhs.rows = nrhs
    rhs.data = m.data + n * m.row_stride
    cdef Equations e = plain_equations(m, rhs)
    e.scales = _reals(triangle.scales, n + nrhs)
    e.levels = _reals(triangle.levels, n)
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
    cdef Triangle* t = &c.triangle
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
            _copied(t.lq.factors.data, kind, n + nrhs, n, t.lq.factors.stride),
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
    cdef FitProblem q
    _describe_fits(
        &q, _source(columns[:, :n]), with_precision(e.m.kind, single), UNREFINED, tol, None,
        "raise", n, n)
    q.equations = e
    q.observations = triangle.observations
    q.forgetting = forgetting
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
