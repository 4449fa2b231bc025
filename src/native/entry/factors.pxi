# What a `Factorization` holds.

@cython.final
@cython.no_gc
cdef class Factors:
    """A copy `a` of a square matrix, its factors, and the tolerance that it passed."""

    cdef readonly np.ndarray a
    cdef readonly object tol
    cdef Factored factored
    cdef Ordering ordering
    cdef Arena arena

    def __dealloc__(self):
        release(self.arena.block)

    @property
    def rcond(self):
        return self.factored.rcond

    @property
    def order(self):
        """The caller's row and column at each place, or None for a dense matrix."""
        cdef Py_ssize_t n = self.a.shape[0], k
        if not self.factored.lq.ordering:
            return None
        return [[self.ordering.rows[k], self.ordering.columns[k]] for k in range(n)]

    def parts(self):
        """Views of the factors' arrays, by their names in a pickle."""
        cdef Factored* out = &self.factored
        cdef Py_ssize_t n = out.lq.factors.rows
        return {
            "factors": _rows_view(&out.lq.factors, n, self),
            "pivots": _view(out.lq.beta, out.lq.factors.kind, n, self),
            "weights": _view(out.lq.tau, FLOAT64, n, self),
            "first_norms": _view(out.lq.row_norms, FLOAT64, n, self),
            "row_scale": _view(out.row_scale, FLOAT64, n, self),
            "column_scale": _view(out.column_scale, FLOAT64, n, self),
        }


cdef Factors _new_factors(Operand a, Kind kind, double tol):
    """With its copy of the matrix, and room for the rest."""
    cdef Factors factors = Factors.__new__(Factors)
    cdef Py_ssize_t n = a.rows
    cdef Call call
    cdef Team team = _alone(&call)
    cdef Py_ssize_t size = size_of(kind), factor_bytes = min(n, MAX_ROWS) * stride_for(n) * size
    cdef np.npy_intp[2] shape = [n, n]
    while n <= MAX_ROWS and laying_out(&factors.arena):
        lay_out_factored(&factors.factored, &factors.arena, n, factor_bytes, kind)
        lay_out_ordering(&factors.ordering, &factors.arena, n)
    if not factors.arena.block:
        raise memory_error(<double>n * n * size)
    factors.a = np.PyArray_EMPTY(2, shape, _TYPE_CODES[<int>kind], False)
    factors.tol = tol
    begin_call(&call)
    copy_operand(a, kind, factors.a.data, &team)
    _finish(&call)
    return factors


def blank_factors(np.ndarray a, double tol, double rcond, order=None):
    """Factors for a copy of `a`, whose parts are zeros for the caller to fill.

    `order` is as the property gives it, and its columns must be permutations.
    """
    cdef Factors factors = _new_factors(_source(a), _kind(a), tol)
    cdef Factored* out = &factors.factored
    cdef Py_ssize_t n = a.shape[0], j
    memset(out.lq.factors.data, 0, n * out.lq.factors.stride * size_of(out.lq.factors.kind))
    fill_padded(out.row_scale, n, 1)
    fill_padded(out.column_scale, n, 1)
    out.rcond = rcond
    if order is not None:
        for j in range(n):
            factors.ordering.rows[j], factors.ordering.columns[j] = order[j]
        _retrace(factors)
    return factors


cdef int _retrace(Factors factors) except -1:
    """Work out the envelope from the order, so that no pickle can misstate it."""
    cdef Operand a = _source(factors.a)
    cdef _Crew crew = _Crew(a.kind, 0, a.columns, 0)
    cdef Arena memory = empty_arena()
    cdef Ordering* ordering = &factors.ordering
    cdef bint sparse
    begin_call(&crew.call)
    sparse = dense.find_ordering(ordering, a, KEEP_ORDER, &memory, &crew.team)
    release(memory.block)
    _finish(&crew.call)
    if not memory.block:
        raise memory_error(memory.used)
    if not sparse:
        raise ValueError("This pickled Factorization is damaged: a dense matrix has no 'order'.")
    ordering.singular = False
    factors.factored.lq.ordering = ordering
    return 0
