# Entry points for equations that arrive in parts, whose state is arrays that belong to Python: the
# reflectors of a `StreamingSolver`, or the `Triangle` of a fit, which is only read.

def extend(
    segments, np.ndarray y, Py_ssize_t rank, double rcond, double tol, np.ndarray rows,
    np.ndarray b,
):
    """Add equations, as stream.pxd describes. The result is the new rcond, or a `Diagnosis`."""
    cdef Py_ssize_t n = rows.shape[1]
    cdef bytearray memory = _lqs(segments, written=True)
    cdef Stream s = Stream(
        n, rank, tol, rcond, segments=<LQ*><char*>memory, y=_matrix(_written(y), _kind(y), n))
    cdef Operand source = _source(rows), rhs = _source(b)
    cdef Failure failure
    cdef Call call
    cdef int threads = _threads_for(
        <double>source.rows * (rank + source.rows) * n * size_of(s.y.kind))
    with nogil:
        failure = extend_stream(&s, source, rhs, threads, &call)
    _finish(&call)
    return _diagnosis(&failure) or s.rcond


def apply_q(np.ndarray rows, Py_ssize_t columns, panels, bint backward, rank=None):
    """With a `rank`, the panels are the segments of a stream, and threads may be used."""
    cdef Matrix target = _matrix(_written(rows), _kind(rows), columns)
    cdef Py_ssize_t count = len(panels)
    cdef bytearray memory = _lqs(panels, written=False)
    cdef LQ* f = <LQ*><char*>memory
    if not count:
        return
    if rank:
        f[count - 1].factors.rows = rank - (count - 1) * MAX_PANEL
    cdef Crew crew
    _open_crew(
        &crew, f.factors.kind, f.factors.rows if count == 1 else columns, columns,
        target.rows if rank else 0)
    with nogil:
        dense.apply_q(&target, f, count, backward, target.rows >= MANY_RHS, &crew.team)
    _finish(&crew.call)


STREAM_PROBES, STREAM_SEGMENT = PROBES, MAX_PANEL


cdef Equations _stored_equations(triangle) except *:
    cdef Operand m = _source(triangle.rows), rhs = m
    cdef Py_ssize_t n = m.columns, nrhs = m.rows - n
    _vector(triangle.rows, widened(_kind(triangle.rows)), m.rows * n)
    m.rows = n
    rhs.rows = nrhs
    rhs.data = m.data + n * m.row_stride
    cdef Equations e = plain_equations(m, rhs)
    e.scales = _reals(triangle.scales, n + nrhs)
    e.levels = _reals(triangle.levels, n)
    e.rss = _reals(triangle.rss, nrhs)
    return e


cdef Equations _new_equations(np.ndarray a, np.ndarray b) noexcept:
    return plain_equations(adjoint_of(_source(a)), adjoint_of(_source(b)))


cdef list _extended(Equations* stored, Equations* e, double forget, double age, int threads):
    """The arrays of the triangle with these equations; or None, if they are not finite."""
    cdef Py_ssize_t n = stored.m.rows, nrhs = stored.rhs.rows
    cdef TSQR c
    cdef Triangle* t = &c.triangle
    cdef Call call
    with nogil:
        extend_triangle(&c, stored, e, forget, age, threads, &call)
    _finish(&call)
    return None if not (t.finite and dense.is_finite(real_row(t.rss, nrhs))) else [
        _rows_view(&t.lq.factors, n + nrhs, None).copy(),
        _view(t.scales, FLOAT64, n + nrhs, None).copy(), _view(t.rss, FLOAT64, nrhs, None).copy(),
        _view(t.levels, FLOAT64, n, None).copy()]


def absorb_rows(
    triangle, np.ndarray a, np.ndarray b, np.ndarray weights, double forget, bint serial,
):
    cdef Equations stored = _stored_equations(triangle), e = _new_equations(a, b)
    cdef int threads = 1 if serial else _threads_for(8.0 * a.size * (e.m.rows + 16))
    e.forget = forget
    if weights is not None:
        e.weights = _weights_row(weights)
    return _extended(&stored, &e, forget, e.m.columns, threads)


def merge_triangles(triangle, other, double forget):
    """The first is forgotten as if the equations of the other had come."""
    cdef Equations stored = _stored_equations(triangle), e = _stored_equations(other)
    return _extended(&stored, &e, forget, other.equations, 1)


def fit_triangle(triangle, bint single, double tol, bint forgetting, bint report):
    """As `lstsq`, with a column of x for each right-hand side."""
    cdef Equations e = _stored_equations(triangle)
    cdef np.ndarray columns = triangle.rows.conj().T
    cdef Py_ssize_t n = e.m.rows
    cdef FitProblem q
    cdef Call call
    _describe_fits(
        &q, _source(columns[:, :n]), with_precision(e.m.kind, single), UNREFINED, tol, None,
        "raise", n, n)
    q.equations = e
    q.observations = triangle.observations
    q.forgetting = forgetting
    return _fit(&q, &call, columns[:, :n], columns[:, n:], None, report)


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
            is_complex(<Kind>_source_kind(array)) and not is_complex(out.kind)
        ):
            return False
        for j in range(count):
            address = array.data + (j * array.strides[0] if j else 0)
            set_entry(out, 0, first + j, get_value(address, <Kind>_source_kind(array)))
    for j in range(count):
        if not modulus(get_entry(out, 0, first + j)) < 1e150:
            return False
    return True


def stage_row(np.ndarray waiting, Py_ssize_t place, row, b, weight, Py_ssize_t n, bint scalar):
    """Write an equation and its weight into `waiting`, if it is plain and of usual size."""
    cdef Kind kind = widened(_kind(waiting))
    cdef Py_ssize_t length = waiting.shape[1], last = length - 1
    cdef char* start = _vector(_written(waiting), kind, (place + 1) * length)
    cdef Matrix out = padded_matrix(start + place * length * size_of(kind), kind, 1, length)
    cdef Call call
    set_entry(&out, 0, last, 1)
    cdef bint staged = (
        _stage_values(&out, 0, row, n, False) and _stage_values(&out, n, b, last - n, scalar)
        and (weight is None or isinstance(weight, float) and weight >= 0
             and _stage_values(&out, last, weight, 1, True)))
    _finish(&call)
    return staged
