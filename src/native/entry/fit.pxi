# Entry points for least squares and `lq`. None stands for arguments that are not plain.


def fit_tolerance(np.dtype dtype, double rows, double columns):
    return default_fit_tol(rows, columns, eps_of(FLOAT32 if dtype.char in "fF" else FLOAT64))


cdef void _describe_default_fits(
    FitProblem* q, Operand a, Kind kind, Goal goal, bint has_cutoff, double cutoff, Py_ssize_t m,
    Py_ssize_t n,
) noexcept nogil:
    """With no option but a cut-off, which is NaN for NumPy's default."""
    memset(q, 0, <char*>&q.problem - <char*>q)
    q.equations = plain_equations(a, a)
    q.observations = m
    q.treatment = CUT_SUSPECTS if has_cutoff else WARN_OF_SUSPECTS
    if has_cutoff:
        q.cutoff = cutoff if cutoff == cutoff else numpy_cutoff(m, n)
    _describe(&q.problem, a, kind, goal, 0 if has_cutoff else default_fit_tol(m, n, eps_of(kind)))


cdef bint _describe_fits(
    FitProblem* q, Operand a, Kind kind, Goal goal, tol, rcond, errors, Py_ssize_t m, Py_ssize_t n,
) except -1:
    """False if an option is not plain. `rcond` is None; or a float, with NaN for NumPy's default;
    or an array with one for each system."""
    cdef int mode = _choice(errors, _ERRORS)
    cdef double cutoff = 0
    if rcond is not None:
        cutoff = max(rcond.max(), eps_of(kind)) if type(rcond) is np.ndarray else rcond
    _describe_default_fits(q, a, kind, goal, rcond is not None, cutoff, m, n)
    if type(rcond) is np.ndarray:
        q.cutoffs = _reals(rcond, 1)
    elif rcond is None and tol is not None:
        q.treatment = KEEP_SUSPECTS
        q.problem.request.tol = _tolerance(tol, kind)
    q.problem.errors = <Errors>mode
    return mode >= 0 and q.problem.request.tol >= 0


cdef char* _add_field(
    list fields, np.ndarray x, int stack, int code, Py_ssize_t rows=-1, Py_ssize_t columns=-1,
) except NULL:
    """Append an array with the first `stack` axes of x, then those of these that are given."""
    cdef np.npy_intp shape[MAX_AXES]
    memcpy(shape, x.shape, stack * sizeof(np.npy_intp))
    shape[stack] = rows
    shape[stack + 1] = columns
    x = np.PyArray_EMPTY(stack + (rows >= 0) + (columns >= 0), shape, code, False)
    fields.append(x)
    return x.data


cdef _fit(FitProblem* q, Call* call, np.ndarray a, np.ndarray b, np.ndarray weights, bint report):
    """The list of the fields of an `LstsqResult`, or of a `FitReport`."""
    cdef np.ndarray x = _new_solution(a, b, q.problem.kind)
    if x is None:
        return None
    cdef int stack = x.ndim - min(b.ndim, 2), real = _TYPE_CODES[not is_single(q.problem.kind)]
    cdef Py_ssize_t n = q.problem.a.columns, rank = 0
    cdef double rcond = 0
    cdef FitReports reports
    cdef list fields = [x], further = [] if report else None
    _add_rhs(&q.problem, a, b, x, weights)
    q.x_stride = q.problem.k
    q.residuals = _add_field(fields, x, stack, real, q.problem.k)
    if weights is not None:
        q.equations.weights = _weights_row(weights)
    q.ranks = <Py_ssize_t*>_add_field(fields, x, stack, np.NPY_INTP) if stack else &rank
    q.rconds = <double*>_add_field(fields, x, stack, np.NPY_DOUBLE) if stack else &rcond
    if report:
        q.reports = &reports
        reports.degrees_of_freedom = <double*>_add_field(further, x, stack, np.NPY_DOUBLE)
        reports.variances = _add_field(further, x, stack, real, q.problem.k)
        reports.covariances = _add_field(further, x, stack, np.PyArray_TYPE(x), n, n)
        reports.standard_errors = _add_field(further, x, x.ndim, real)
        reports.dependent = _add_field(further, x, stack, np.NPY_BOOL, n)
    outcome = _run(&q.problem, call, fields, q)
    if not stack:
        fields.append(rank)
        fields.append(rcond)
    if report:
        # The degrees of freedom are whole numbers, unless rows have faded in a triangle.
        if stack:
            fields.append(np.PyArray_Cast(further[0], np.NPY_INTP))
        elif q.equations.scales:
            fields.append(float(further[0]))
        else:
            fields.append(<Py_ssize_t>reports.degrees_of_freedom[0])
        fields.extend(further[1:])
    return outcome


def lstsq(
    a, b, np.ndarray weights, tol, rcond, refine, errors, bint report=False,
    np.ndarray singular_values=None,
):
    """Weights must have been checked. To ask for singular values is to ask for full rank."""
    cdef Call call
    cdef np.ndarray matrices = _plain_array(a), rhs = _plain_array(b)
    if matrices is None or rhs is None or matrices.ndim < 2 or not np.PyArray_SIZE(matrices):
        return None
    cdef Operand matrix = _source(matrices)
    cdef Py_ssize_t m = matrix.rows, n = matrix.columns
    cdef int goal = _choice(refine, _GOALS)
    cdef FitProblem q
    if goal == BACKWARD:
        goal = default_goal(min(m, n), inverse=False)
    if goal < 0 or not _describe_fits(
        &q, matrix, _result_kind(matrix.kind, rhs), <Goal>goal, tol, rcond, errors, m, n
    ):
        return None
    if singular_values is not None:
        q.singular_values = _reals(singular_values, min(m, n))
        q.full_rank_only = True
        q.treatment = KEEP_SUSPECTS
    return _fit(&q, &call, matrices, rhs, weights, report)


cdef Operand _weights_row(np.ndarray weights) noexcept:
    cdef int last = weights.ndim - 1
    return strided(
        weights.data, <Kind>_source_kind(weights), 1, weights.shape[last], 0, weights.strides[last])


cdef Operand _as_wide(Operand a) noexcept nogil:
    """`pinv` transposes a tall matrix, so that the identity is the smaller one."""
    if a.rows > a.columns:
        a = adjoint_of(a)
        a.conjugated = False
    return a


cdef void _add_identity(FitProblem* q, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    """The right-hand sides for the pseudoinverse of an m x n matrix."""
    q.transposed = m > n
    q.problem.k = min(m, n)
    q.x_stride = 1 if q.transposed else m
    add_axis(&q.problem.rhs, q.problem.k, Offsets(a=0, b=1, x=m if q.transposed else 1, weights=0))


def pinv(a, tol, rcond, errors, bint full_rank_only=False):
    cdef Call call
    cdef np.ndarray matrices = _plain_array(a)
    if matrices is None or matrices.ndim < 2 or not 0 < np.PyArray_SIZE(matrices) < 1e12:
        return None
    cdef Operand matrix = _source(matrices)
    cdef Kind kind = _computed_kind(matrix.kind)
    cdef Py_ssize_t m = matrix.rows, n = matrix.columns
    cdef list result = []
    cdef FitProblem q
    if not _describe_fits(&q, _as_wide(matrix), kind, pinv_goal(m, n), tol, rcond, errors, m, n):
        return None
    _add_field(result, matrices, matrices.ndim - 2, _TYPE_CODES[<int>kind], n, m)
    _add_stack(&q.problem, matrices, result[0])
    _add_identity(&q, m, n)
    if full_rank_only:
        q.full_rank_only = True
        q.treatment = KEEP_SUSPECTS
    return _run(&q.problem, &call, result[0], &q)


def lq(np.ndarray a, np.ndarray lower, np.ndarray basis):
    """Fill the factors, which are not empty."""
    cdef Problem p
    cdef Call call
    _describe(&p, _source(a), _kind(basis), UNREFINED, 0)
    _add_stack(&p, a, lower)
    p.k = basis.shape[basis.ndim - 2]
    cdef int threads = _threads_for(8.0 * p.a.rows * p.a.columns * p.k)
    with nogil:
        explicit_lq(&p, basis.data, threads, &call)
    return _outcome(&p, &call, (lower, basis))
