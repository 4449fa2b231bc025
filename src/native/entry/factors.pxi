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


cdef Factors _new_factors(np.ndarray a, Kind kind, double tol, Call* call):
    """With its copy of the matrix, and room for the rest."""
    cdef Factors factors = Factors.__new__(Factors)
    cdef Py_ssize_t n = a.shape[0]
    if <double>n * n > MAX_ENTRIES:
        raise memory_error(<double>n * n * size_of(kind))
    while laying_out(&factors.arena, call):
        lay_out_factored(&factors.factored, &factors.arena, n, n, kind)
        lay_out_ordering(&factors.ordering, &factors.arena, n)
    _finish(call)
    factors.a = np.PyArray_FROM_OTF(
        a, _TYPE_CODES[<int>kind], np.NPY_ARRAY_CARRAY | np.NPY_ARRAY_ENSURECOPY)
    factors.tol = tol
    return factors


def blank_factors(np.ndarray a, double tol, double rcond, order=None):
    """Factors for a copy of `a`, whose parts are zeros for the caller to fill.

    `order` is as the property gives it, and its columns must be permutations.
    """
    cdef Crew crew
    cdef Factors factors = _new_factors(a, _kind(a), tol, &crew.call)
    cdef Ordering* ordering = &factors.ordering
    clear_rows(&factors.factored.lq.factors)
    drop_scales(&factors.factored)
    factors.factored.rcond = rcond
    if order is None:
        return factors
    for j, pair in enumerate(order):
        ordering.rows[j], ordering.columns[j] = pair
    # The envelope is worked out from the order, so that no pickle can misstate it.
    _open_crew(&crew, _kind(a), 0, len(a))
    sparse = dense.find_ordering(ordering, _source(factors.a), &crew.team, reorder=False)
    _finish(&crew.call)
    if not sparse:
        raise ValueError("This pickled Factorization is damaged: a dense matrix has no 'order'.")
    ordering.singular = False
    factors.factored.lq.ordering = ordering
    return factors


cdef void _factor_into(Factors out, Problem* p, int threads, Call* call) noexcept nogil:
    """Factor p.a in the precision of its dtype; or set p.failure."""
    cdef Workspace w
    begin_workspace(&w, threads, call, most_rhs=1)
    if not open_workspace(&w, p, owns_factors=False):
        return
    w.store.own = out.factored
    w.store.own_bytes = PY_SSIZE_T_MAX
    w.store.ordering = &out.ordering
    w.store.keeps_rows = w.store.wants_closer = True
    cdef System system = judge(
        &w.store, order_zeros(&w.store, p.a), &p.request, is_single(p.kind), anyway=False)
    out.factored.rcond = system.closer_rcond
    out.factored.lq.ordering = w.store.own.lq.ordering
    p.failure = system.failure
