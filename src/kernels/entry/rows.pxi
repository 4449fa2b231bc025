# Entry points for single kernels on blocks of rows, from which Python builds the Dask
# graph. Dask has threads of its own, so a call stays on the calling one.

cdef class _Crew:
    """A team and its scratch memory, for one call."""

    cdef Team team
    cdef Call call
    cdef Arena arena

    def __cinit__(self, Kind kind, Py_ssize_t rows, Py_ssize_t columns, double work):
        self.team.threads, self.team.call = _threads_for(work * size_of(kind)), &self.call
        while laying_out(&self.arena):
            lay_out_team(&self.team, &self.arena, rows, columns, STRIP_RHS, kind)
        if not self.arena.block:
            raise memory_error(self.arena.used)

    def __dealloc__(self):
        release(self.arena.block)


cdef _Crew _crew_for(LQ* f, Py_ssize_t reflectors, Matrix* rows, bint threaded):
    """For passing the rows by this many reflectors of f's kind. The call has begun."""
    cdef double work = <double>rows.rows * reflectors * rows.columns
    cdef _Crew crew = _Crew(f.factors.kind, reflectors, rows.columns, work * threaded)
    begin_call(&crew.call)
    return crew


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
        &source, &f, &crew.team, _reals(_written(row_scale), source.rows),
        _reals(column_scale, padded), choose, NULL)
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
    cdef Py_ssize_t rows = job.a.rows, columns = job.a.columns
    cdef _Crew crew = _Crew(kind, 0, columns, 0)
    if is_single(kind) or any([len(each) != len(r) for each in (b, y, y_low, bounds)]):
        raise ValueError("residuals need double-precision rows, as many of each")
    job.row_scale = _reals(row_scale, rows)
    job.column_scale = _reals(column_scale, round_up(columns, PADDING))
    job.b, job.r = _matrix(b, kind, rows), _matrix(_written(r), kind, rows)
    job.y, job.y_low = _matrix(y, kind, columns), _matrix(y_low, kind, columns)
    if job.y.stride != job.y_low.stride:
        raise ValueError("the halves of the solutions must be laid out alike")
    job.bounds, job.team = _matrix(_written(bounds), kind, rows), &crew.team
    begin_call(&crew.call)
    with nogil:
        dense.compute_residuals(&job)
    _finish(&crew.call)
