# Entry points for single kernels on blocks of rows, from which Python builds the Dask
# graph. Dask has threads of its own, so a call stays on the calling one.

def probes(Py_ssize_t first, np.ndarray out):
    """Fill `out` from the condition estimate's pseudo-random sequence."""
    cdef double* values = _reals(_written(out), out.size)
    cdef Py_ssize_t i
    for i in range(out.size):
        values[i] = pseudorandom(first + i)


def copy_rows(
    np.ndarray a, panel, np.ndarray row_scale, np.ndarray column_scale, bint choose,
    np.ndarray guide, np.ndarray column_sizes,
):
    """Scale `a` into the panel's rows, as scaling.pxd describes."""
    cdef Operand source = _operand(a)
    cdef LQ f = _lq(panel, written=True)
    cdef Py_ssize_t padded = round_up(source.columns, PADDING)
    cdef double* sizes = _reals(_written(column_sizes), source.columns)
    cdef _Crew crew = _Crew(f.factors.kind, 0, source.columns, 0)
    cdef Scaling job = Scaling(
        a=&source, lq=&f, team=&crew.team, row_scale=_reals(_written(row_scale), source.rows),
        column_scale=_reals(column_scale, padded), choose=choose, guide=NULL)
    if guide is not None:
        job.guide = _reals(guide, padded)
    if source.rows != f.factors.rows or source.columns != f.factors.columns:
        raise ValueError("working storage does not have the shape of the rows")
    begin_call(&crew.call)
    with nogil:
        dense.copy_scaled(&job, sizes)
    _finish(&crew.call)


def factor_rows(panel):
    cdef LQ f = _lq(panel, written=True)
    cdef _Crew crew = _crew_for(&f, f.factors.rows, &f.factors, threaded=False)
    with nogil:
        dense.factor(&f, &crew.team, 0)
    _finish(&crew.call)


def dependent_row(panel, double tol):
    """The first row that is left with none of its norm, or under `tol` of it; or None."""
    cdef LQ f = _lq(panel, written=False)
    cdef Py_ssize_t row = dense.dependent_row(&f, tol)
    return f.offset + row if row >= 0 else None


def solve_l(np.ndarray rows, panel, bint adjoint):
    cdef LQ f = _lq(panel, written=False)
    cdef Matrix target = _matrix(_written(rows), f.factors.kind, f.offset + reflector_count(&f))
    cdef _Crew crew = _crew_for(&f, target.columns, &target, threaded=False)
    with nogil:
        dense.solve_l(&target, &f, adjoint, target.rows >= MANY_RHS, &crew.team)
    _finish(&crew.call)


def residuals(
    np.ndarray a, np.ndarray row_scale, np.ndarray column_scale, b, y, y_low, np.ndarray r, bounds,
):
    """Fill r and bounds as residual.pxd describes, exactly."""
    cdef Residual job
    cdef Kind kind = _kind(r)
    job.a = _operand(a)
    job.exact = True
    job.lone = len(r) == 1
    job.flushed = False
    cdef Py_ssize_t rows = job.a.rows, columns = job.a.columns
    cdef _Crew crew = _Crew(kind, 0, columns, 0)
    if is_single(kind) or any([len(each) != len(r) for each in (b, y, y_low, bounds)]):
        raise ValueError("residuals need double-precision rows, as many of each")
    job.row_scale = _reals(row_scale, rows)
    job.column_scale = _reals(column_scale, round_up(columns, PADDING))
    job.b = _matrix(b, kind, rows)
    job.r = _matrix(_written(r), kind, rows)
    job.y = _matrix(y, kind, columns)
    job.y_low = _matrix(y_low, kind, columns)
    if job.y.stride != job.y_low.stride:
        raise ValueError("the halves of the solutions must be laid out alike")
    job.bounds = _matrix(_written(bounds), kind, rows)
    job.team = &crew.team
    begin_call(&crew.call)
    with nogil:
        dense.compute_residuals(&job)
    _finish(&crew.call)
