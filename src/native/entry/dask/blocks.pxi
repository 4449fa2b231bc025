# Entry points for single kernels on blocks of rows, from which Python builds the Dask
# graph. Dask has threads of its own, so a call stays on the calling one.

def copy_rows(a, panel, row_scale, column_scale, bint choose, np.ndarray guide):
    """Scale `a` into the panel's rows, as scaling/copy.pxd has it. Returns the column sizes."""
    cdef Operand source = _source(a)
    cdef LQ f = _lq(panel, written=True)
    cdef np.npy_intp n = source.columns, padded = round_up(n, PADDING)
    cdef np.ndarray sizes = np.PyArray_EMPTY(1, &n, np.NPY_DOUBLE, False)
    cdef Crew crew
    cdef Scaling job = Scaling(
        a=&source, lq=&f, team=&crew.team, row_scale=_reals(_written(row_scale), source.rows),
        column_scale=_reals(column_scale, padded), choose=choose, guide=NULL)
    if guide is not None:
        job.guide = _reals(guide, padded)
    _open_crew(&crew, f.factors.kind, 0, n)
    with nogil:
        dense.copy_scaled(&job, <double*>sizes.data)
    _finish(&crew.call)
    return sizes


def factor_rows(panel):
    cdef LQ f = _lq(panel, written=True)
    cdef Crew crew
    _open_crew(&crew, f.factors.kind, f.factors.rows, f.factors.columns)
    with nogil:
        dense.factor_lq(&f, &crew.team, 0)
    _finish(&crew.call)


def dependent_row(panel, double tol):
    """The first row that is left with none of its norm, or under `tol` of it; or -1."""
    cdef LQ f = _lq(panel, written=False)
    cdef Py_ssize_t row = dense.dependent_row(&f, 0, reflector_count(&f), tol)
    return f.offset + row if row >= 0 else -1


def solve_l(np.ndarray rows, panel, bint adjoint):
    cdef LQ f = _lq(panel, written=False)
    cdef Matrix target = _matrix(_written(rows), f.factors.kind, f.offset + reflector_count(&f))
    cdef Crew crew
    _open_crew(&crew, f.factors.kind, target.columns, target.columns)
    with nogil:
        dense.solve_l(&target, &f, adjoint, target.rows >= MANY_RHS, &crew.team)
    _finish(&crew.call)


def residuals(a, row_scale, column_scale, y, y_low, rows):
    """`rows` holds b, and gets the extended r and the bounds that residual.pxd describes."""
    cdef Operand source = _source(a)
    cdef Kind kind = _kind(_written(rows))
    cdef Py_ssize_t m = source.rows, n = source.columns
    cdef Crew crew
    cdef Residual job = Residual(
        a=source, row_scale=_reals(row_scale, m),
        column_scale=_reals(column_scale, round_up(n, PADDING)), team=&crew.team,
        b=_matrix(rows[0], kind, m), y=_matrix(y, kind, n), r=_matrix(rows[1], kind, m),
        bounds=_matrix(rows[2], kind, m), extended=True, y_low=_matrix(y_low, kind, n),
        lone=len(y) == 1, flushed=False)
    _open_crew(&crew, kind, 0, n)
    with nogil:
        dense.compute_residuals(&job)
    _finish(&crew.call)
