# Entry points for single kernels on blocks of rows, from which Python builds least
# squares, streaming and the Dask graph. `serial` keeps a call on the calling thread.

cdef class _Crew:
    """A team and its scratch memory, for one call."""

    cdef Team team
    cdef Call call
    cdef Arena arena

    def __cinit__(
        self, Kind kind, Py_ssize_t rows, Py_ssize_t columns, double work, bint serial,
        bint many_residuals=False,
    ):
        self.team.threads = 1 if serial else _threads_for(work * size_of(kind))
        self.team.call = &self.call
        self._lay_out(kind, rows, columns, many_residuals)
        if not fill_arena(&self.arena):
            raise MemoryError(f"Unable to allocate a workspace of {self.arena.used:,} bytes.")
        self._lay_out(kind, rows, columns, many_residuals)

    cdef void _lay_out(self, Kind kind, Py_ssize_t rows, Py_ssize_t columns, bint many) noexcept:
        if is_complex(kind):
            lay_out_team(&self.team, &self.arena, rows, columns, many, <cdouble*>NULL)
        else:
            lay_out_team(&self.team, &self.arena, rows, columns, many, <double*>NULL)

    def __dealloc__(self):
        free(self.arena.block)


cdef double _operate(
    Operation operation, Reduction* f, Arguments arguments, Py_ssize_t rows,
    Py_ssize_t columns, bint serial,
) except? -2:
    """Run one kernel, which passes `rows` rows of this length by the reflectors."""
    cdef Py_ssize_t most = f.factors.rows if arguments.count < 2 else columns
    cdef _Crew crew = _Crew(f.kind, most, columns, <double>rows * most * columns, serial)
    cdef double result
    begin_call(&crew.call)
    with nogil:
        result = run(operation, f, &crew.team, arguments)
    _finish(&crew.call)
    return result


def probes(Py_ssize_t first, double[::1] out):
    """Fill `out` from the condition estimate's pseudo-random sequence."""
    cdef Py_ssize_t i
    for i in range(out.shape[0]):
        out[i] = probe(first + i)


def copy_rows(
    np.ndarray a, bint conjugated, reduction, np.ndarray row_scale, np.ndarray column_scale,
    bint choose, np.ndarray guide, np.ndarray column_sizes, bint serial,
):
    """Scale `a` into the reduction's rows, as scaling.pxd describes."""
    cdef Operand source = _operand(a, conjugated)
    cdef Reduction f = _reduction(reduction)
    cdef Py_ssize_t padded = round_up(source.columns, PADDING)
    cdef double* sizes = _reals(column_sizes, source.columns)
    cdef _Crew crew = _Crew(f.kind, 0, source.columns, 5.0 * a.size, serial)
    cdef Scaling job = Scaling(
        &source, &f, &crew.team, _reals(row_scale, source.rows), _reals(column_scale, padded),
        choose, NULL)
    if guide is not None:
        job.guide = _reals(guide, padded)
    if source.rows != f.factors.rows or source.columns != f.factors.columns:
        raise ValueError("working storage does not have the shape of the rows")
    begin_call(&crew.call)
    with nogil:
        if is_complex(f.kind):
            copy_scaled(&job, sizes, <cdouble*>NULL)
        else:
            copy_scaled(&job, sizes, <double*>NULL)
    _finish(&crew.call)


def reduce(reduction, bint serial):
    cdef Reduction f = _reduction(reduction)
    _operate(REDUCE, &f, against(0, NULL), f.factors.rows, f.factors.columns, serial)


def reduce_pivoted(reduction, Py_ssize_t[::1] order):
    cdef Reduction f = _reduction(reduction)
    _operate(REDUCE_PIVOTED, &f, against(0, &order[0]), 0, 0, True)


def estimate_rcond(reduction, np.ndarray vector):
    cdef Reduction f = _reduction(reduction)
    cdef char* memory = _vector(vector, f.kind, round_up(reflector_count(&f), PADDING))
    return _operate(ESTIMATE_RCOND, &f, against(INFINITY, memory), 0, 0, True)


def reflect(np.ndarray rows, Py_ssize_t columns, reductions, bint backward, bint serial):
    cdef Matrix target = _matrix(rows, _kind(rows), columns)
    cdef Py_ssize_t count = len(reductions), index, spare
    cdef bytearray memory = bytearray(count * sizeof(Reduction))
    cdef Reduction* f = <Reduction*><char*>memory
    for index in range(count):
        f[index] = _reduction(reductions[index])
        spare = columns - f[index].factors.columns
        if f[index].kind != _kind(rows) or spare < 0 or spare % PADDING:
            raise ValueError("the reflectors do not fit the rows")
    if count:
        _operate(
            REFLECT, f, on_rows(&target, count, backward, target.rows >= MANY_SIDES),
            target.rows, columns, serial)


def divide(np.ndarray rows, reduction, bint adjoint, bint serial):
    cdef Reduction f = _reduction(reduction)
    cdef Matrix target = _matrix(rows, f.kind, f.offset + reflector_count(&f))
    _operate(
        DIVIDE, &f, on_rows(&target, 1, adjoint, target.rows >= MANY_SIDES), target.rows,
        target.columns, serial)


def residuals(
    np.ndarray a, bint conjugated, np.ndarray row_scale, np.ndarray column_scale, b, b_low, y,
    y_low, np.ndarray r, bounds, bint doubled, bint serial,
):
    """Fill r and bounds as residual.pxd describes. Unless `doubled`, y_low is scratch."""
    cdef Residual job
    cdef Kind kind = _kind(r)
    cdef Py_ssize_t sides = r.shape[0]
    cdef bytes flags = bytes([doubled]) * sides
    cdef bint many = sides >= MANY_SIDES and not doubled
    job.a, job.doubled = _operand(a, conjugated), flags
    cdef Py_ssize_t rows = job.a.rows, columns = job.a.columns
    cdef _Crew crew = _Crew(kind, 0, columns, 3.0 * a.size * sides, serial, many)
    if is_single(kind) or any([len(each) != sides for each in (b, y, y_low, bounds)]):
        raise ValueError("residuals need double-precision rows, as many of each")
    job.row_scale = _reals(row_scale, rows)
    job.column_scale = _reals(column_scale, round_up(columns, PADDING))
    job.b, job.r = _matrix(b, kind, rows), _matrix(r, kind, rows)
    job.y, job.y_low = _matrix(y, kind, columns), _matrix(y_low, kind, columns)
    job.bounds, job.team = _matrix(bounds, kind, rows), &crew.team
    job.b_low.data = job.y_sizes.data = NULL
    if b_low is not None:
        job.b_low = _matrix(b_low, kind, rows)
    if many:
        job.y_sizes = job.y_low
    begin_call(&crew.call)
    with nogil:
        if is_complex(kind):
            compute_residuals(&job, <cdouble*>NULL)
        else:
            compute_residuals(&job, <double*>NULL)
    _finish(&crew.call)
