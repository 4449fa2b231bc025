# The entry point for `StreamingSolver`, whose arrays belong to Python.

def extend(
    segments, np.ndarray y, Py_ssize_t rank, double rcond, double tol, np.ndarray rows,
    np.ndarray b,
):
    """Add equations, as stream.pxd describes. The result is the new rcond."""
    cdef Py_ssize_t n = rows.shape[1], i
    cdef bytearray memory = _lqs(segments, written=True)
    cdef Stream s = Stream(
        _kind(y), n, rank, tol, rcond, <LQ*><char*>memory,
        _matrix(_written(y), _kind(y), n))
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


STREAM_PROBES, STREAM_SEGMENT = PROBES, MAX_PANEL
