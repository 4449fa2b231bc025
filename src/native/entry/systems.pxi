# Entry points for whole square systems.

DEFAULT_TOL_EPS = DEFAULT_TOL


cdef inline Py_ssize_t _stride(np.ndarray array, int axis) noexcept:
    """The stride of an axis that is broadcast against a longer shape."""
    return array.strides[axis] if axis >= 0 and array.shape[axis] > 1 else 0


cdef void _describe(Problem* p, Operand a, Kind kind, Goal goal, double tol) noexcept nogil:
    """A problem of one matrix and one right-hand side, with no options."""
    # The work on a determinant is in double precision whatever the result.
    p.request = Request(
        goal, n=a.rows, eps=eps_of(FLOAT64 if goal == DETERMINANT else kind), tol=tol)
    p.a = a
    p.kind = kind
    p.b_kind = kind
    p.b_stride = 0
    p.k = 1
    p.matrices.count = p.rhs.count = 0
    p.matrices.size = p.rhs.size = 1
    p.adjoint = p.conjugated = p.overflowed = p.met_nonfinite = p.failure_lock = False
    p.errors = RAISE
    p.routes = 0
    p.b = p.logarithms = NULL
    p.given = NULL
    p.reports = NULL
    p.failure.reason = p.warning.reason = NO_FAILURE


cdef void _add_rhs(
    Problem* p, np.ndarray a, np.ndarray b, np.ndarray x, np.ndarray weights,
) noexcept:
    """b is None for the identity. If it is 1-D, x has no axis for its columns."""
    cdef int core = 2 if b is None else min(b.ndim, 2), stack = x.ndim - core, axis
    cdef Offsets step = origin()
    p.x = x.data
    p.k = x.shape[x.ndim - 1] if core == 2 else 1
    if b is not None:
        p.b = b.data
        p.b_kind = <Kind>_source_kind(b)
        p.b_stride = b.strides[b.ndim - core]
    for axis in range(stack):
        step.a = _stride(a, axis - stack + a.ndim - 2)
        step.x = x.strides[axis] // size_of(p.kind)
        if b is not None:
            step.b = _stride(b, axis - stack + b.ndim - core)
        if weights is not None:
            step.weights = _stride(weights, axis - stack + weights.ndim - 1)
        add_axis(&p.matrices if step.a or step.weights else &p.rhs, x.shape[axis], step)
    add_axis(&p.rhs, p.k, Offsets(a=0, b=1 if b is None else b.strides[b.ndim - 1], x=1, weights=0))


cdef void _work_on(Problem* p, Factors out, int threads, Call* call) noexcept nogil:
    if out is None:
        solve_problem(p, threads, call)
    else:
        factor_matrix(p, &out.factored, &out.ordering, threads, call)


cdef int _run(Problem* p, Factors out=None) except -1:
    """Solve the problem; or only factor its matrix, into `out`."""
    global latest_routes
    cdef double work = work_of(p) * p.matrices.size
    cdef int threads = _threads_for(work)
    cdef Call call
    begin_call(&call)
    # Taking the GIL back can cost a whole switch interval, so tiny calls keep it.
    if work < 4e5:
        _work_on(p, out, threads, &call)
    else:
        with nogil:
            _work_on(p, out, threads, &call)
    latest_routes = p.routes
    return _finish(&call)


def solve(
    matrices, sides, np.ndarray x, refine, tol, errors="raise", np.ndarray reports=None,
    Factors factors=None, trans="N",
):
    """Fill x, or a new array if it is None; and `reports` if given. `factors` are the matrix's."""
    cdef np.ndarray a = _plain_matrices(matrices)
    cdef np.ndarray b = None if sides is _IDENTITY else _plain_array(sides)
    if a is None or (b is None and sides is not _IDENTITY):
        return None
    cdef int goal = _choice(refine, _GOALS), mode = _error_mode(errors, a, b)
    cdef int transpose = 0 if factors is None else _choice(trans, _TRANSPOSES)
    cdef Operand matrix = _source(a)
    cdef Kind kind = _result_kind(matrix.kind, b)
    cdef Problem p
    cdef double threshold = _tolerance(tol, kind)
    if min(goal, mode, transpose) < 0 or threshold < 0:
        return None
    if factors is not None and kind != matrix.kind:
        if is_complex(kind) != is_complex(matrix.kind):
            return None
        # Only refinement gets a double-precision result from single-precision factors.
        goal = max(goal, <int>BACKWARD)
    x = _new_solution(a, b, kind) if x is None else x
    if x is None:
        return None
    _describe(&p, adjoint_of(matrix) if transpose else matrix, kind, <Goal>goal, threshold)
    _add_rhs(&p, a, b, x, None)
    if goal == BACKWARD and b is not None and factors is None:
        p.request.goal = (
            lone_goal(matrix.rows, p.k) if x.size == matrix.rows * p.k
            else solve_goal(matrix.rows, p.k))
    elif goal == BACKWARD:
        p.request.goal = default_goal(matrix.rows, inverse=b is None)
    p.errors = <Errors>mode
    p.adjoint = transpose != 0
    p.conjugated = transpose == 1
    if factors is not None:
        p.given = &factors.factored
    if reports is not None:
        p.reports = <Report*>_reals(reports, x.size // matrix.rows * 4)
    _run(&p)
    return None if _is_left_to_numpy(&p, errors) else _outcome(&p, x)


def determinant(a, bint logarithm, errors, Factors factors=None):
    """The result is a list: of the determinants, or of their signs and their logarithms.

    A failure's index means nothing here.
    """
    cdef np.ndarray matrices = _plain_matrices(a), values, sizes = None
    cdef int mode = -1 if matrices is None else _error_mode(errors, matrices, None)
    if mode < 0:
        return None
    cdef Operand matrix = _source(matrices)
    cdef Kind kind = _computed_kind(matrix.kind)
    cdef int stack = matrices.ndim - 2, axis
    cdef Offsets step = origin()
    cdef Problem p
    _describe(&p, matrix, kind, DETERMINANT, 0)
    p.errors = <Errors>mode
    values = np.PyArray_EMPTY(stack, matrices.shape, _TYPE_CODES[<int>kind], False)
    p.x = values.data
    if logarithm:
        sizes = np.PyArray_EMPTY(stack, matrices.shape, _TYPE_CODES[not is_single(kind)], False)
        p.logarithms = sizes.data
    # A determinant keeps what its factors have lost, so it needs them in double precision. Lanes
    # make small ones at little cost.
    if factors is not None and matrix.rows > SMALL and not is_single(kind):
        p.given = &factors.factored
    for axis in range(stack):
        step.a = matrices.strides[axis]
        step.x = values.strides[axis] // size_of(kind)
        add_axis(&p.matrices, matrices.shape[axis], step)
    _run(&p)
    if _is_left_to_numpy(&p, errors):
        return None
    return _outcome(&p, [_unboxed(values), _unboxed(sizes)] if logarithm else [_unboxed(values)])


cdef _unboxed(np.ndarray array):
    return array if array.ndim else np.PyArray_ToScalar(array.data, array)


def factor(a, tol):
    cdef np.ndarray matrix = _plain_matrices(a)
    if matrix is None or matrix.ndim != 2:
        return None
    cdef Operand source = _source(matrix)
    cdef Kind kind = _computed_kind(source.kind)
    cdef double threshold = _tolerance(tol, kind)
    cdef Problem p
    if threshold < 0:
        return None
    cdef Factors factors = _new_factors(source, kind, threshold)
    _describe(&p, _source(factors.a), kind, UNREFINED, threshold)
    _run(&p, factors)
    return _outcome(&p, factors)


def is_regular(np.ndarray a):
    """In exact arithmetic; or None, if memory is short."""
    cdef Operand matrix = _operand(a)
    cdef Py_ssize_t row
    cdef Call call
    begin_call(&call)
    with nogil:
        row = dense.exactly_dependent_row(&matrix, &call)
    _finish(&call)
    return None if row < 0 else row == matrix.rows
