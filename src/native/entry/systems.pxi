# Entry points for whole square systems.

DEFAULT_TOL_EPS = DEFAULT_TOL


cdef inline Py_ssize_t _stride(np.ndarray array, int axis) noexcept:
    """The stride of an axis that is broadcast against a longer shape."""
    return array.strides[axis] if axis >= 0 and array.shape[axis] > 1 else 0


cdef void _describe(Problem* p, Operand a, Kind kind, Goal goal, double tol) noexcept nogil:
    """A problem of one matrix and one right-hand side, with no options."""
    memset(p, 0, <char*>&p.matrices - <char*>p)
    # The work on a determinant is in double precision whatever the result.
    p.request = Request(
        goal, n=a.rows, eps=eps_of(FLOAT64 if goal == DETERMINANT else kind), tol=tol)
    p.a = a
    p.kind = p.b_kind = kind
    p.k = 1
    p.matrices.count = p.rhs.count = 0
    p.matrices.size = p.rhs.size = 1
    p.matrices.strides[0] = p.rhs.strides[0] = origin()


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


cdef void _work_on(Problem* p, Call* call, FitProblem* fits, Factors out) noexcept nogil:
    """Solve the problem; or the `fits` that it is part of; or only factor it, into `out`."""
    cdef int threads = _threads_for((work_of_fit(p) if fits else work_of(p)) * p.matrices.size)
    if <double>p.a.rows * p.a.columns > MAX_ENTRIES:
        run_out(call, <double>p.a.rows * p.a.columns * size_of(p.kind))
    elif fits:
        fit_problem(fits, threads, call)
    elif out is None:
        solve_problem(p, threads, call)
    else:
        _factor_into(out, p, threads, call)


cdef _run(Problem* p, Call* call, result, FitProblem* fits=NULL, Factors out=None):
    # Taking the GIL back can cost a whole switch interval, so tiny systems keep it.
    if not fits and work_of(p) * p.matrices.size < 4e5:
        _work_on(p, call, fits, out)
    else:
        with nogil:
            _work_on(p, call, fits, out)
    return _outcome(p, call, result)


cdef void _add_stack(Problem* p, np.ndarray a, np.ndarray x) noexcept:
    """For a result that has the stack of `a`."""
    cdef int axis
    p.x = x.data
    for axis in range(a.ndim - 2):
        add_axis(&p.matrices, a.shape[axis], Offsets(
            a=a.strides[axis], b=0, x=x.strides[axis] // size_of(p.kind), weights=0))


def solve(
    matrices, sides, np.ndarray x, refine, tol, errors="raise", np.ndarray reports=None,
    Factors factors=None, trans="N",
):
    """Fill x, or a new array if it is None; and `reports` if given. `factors` are the matrix's."""
    cdef Call call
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
    outcome = _run(&p, &call, x)
    return None if _is_left_to_numpy(&p, errors) else outcome


def determinant(a, bint logarithm, errors, Factors factors=None):
    """The result is a list: of the determinants, or of their signs and their logarithms.

    A failure's index means nothing here.
    """
    cdef Call call
    cdef np.ndarray matrices = _plain_matrices(a), values, sizes = None
    cdef int mode = -1 if matrices is None else _error_mode(errors, matrices, None)
    if mode < 0:
        return None
    cdef Operand matrix = _source(matrices)
    cdef Kind kind = _computed_kind(matrix.kind)
    cdef int stack = matrices.ndim - 2
    cdef Problem p
    _describe(&p, matrix, kind, DETERMINANT, 0)
    p.errors = <Errors>mode
    values = np.PyArray_EMPTY(stack, matrices.shape, _TYPE_CODES[<int>kind], False)
    _add_stack(&p, matrices, values)
    if logarithm:
        sizes = np.PyArray_EMPTY(stack, matrices.shape, _TYPE_CODES[not is_single(kind)], False)
        p.logarithms = sizes.data
    # A determinant keeps what its factors have lost, so it needs them in double precision. Lanes
    # make small ones at little cost.
    if factors is not None and matrix.rows > SMALL and not is_single(kind):
        p.given = &factors.factored
    cdef list result = []
    outcome = _run(&p, &call, result)
    result.append(_unboxed(values))
    if logarithm:
        result.append(_unboxed(sizes))
    return None if _is_left_to_numpy(&p, errors) else outcome


cdef _unboxed(np.ndarray array):
    return array if array.ndim else np.PyArray_ToScalar(array.data, array)


def factor(a, tol):
    cdef Call call
    cdef np.ndarray matrix = _plain_matrices(a)
    if matrix is None or matrix.ndim != 2:
        return None
    cdef Kind kind = _computed_kind(_source_kind(matrix))
    cdef double threshold = _tolerance(tol, kind)
    cdef Problem p
    if threshold < 0:
        return None
    cdef Factors factors = _new_factors(matrix, kind, threshold, &call)
    _describe(&p, _source(factors.a), kind, UNREFINED, threshold)
    return _run(&p, &call, factors, NULL, factors)


def is_regular(np.ndarray a):
    """In exact arithmetic; or None, if memory is short."""
    cdef Operand matrix = _source(a)
    cdef Py_ssize_t row
    cdef Call call
    with nogil:
        row = dense.exactly_dependent_row(&matrix, &call)
    if call.lacking:
        return None
    _finish(&call)
    return row == matrix.rows
