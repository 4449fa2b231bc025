# Entry points for least squares and `lq`. None stands for arguments that are not plain.

from data.fit_problem cimport (
    DROP_SUSPECTS, KEEP_SUSPECTS, NO_SUSPECT, SUSPECT_COLUMN, SUSPECT_ENTRIES, SUSPECT_ROW,
    WARN_OF_SUSPECTS, clear_fit_options,
)

cdef dict _SUSPECTS = {SUSPECT_ROW: "row", SUSPECT_COLUMN: "column", SUSPECT_ENTRIES: "entries"}


def fit_tolerance(np.dtype dtype, double rows, double columns):
    return default_fit_tol(rows, columns, eps_of(FLOAT32 if dtype.char in "fF" else FLOAT64))


cdef bint _describe_fits(
    Fits* q, Operand a, Kind kind, Goal goal, tol, rcond, errors, Py_ssize_t m, Py_ssize_t n,
) except -1:
    """False if an option is not plain. `rcond` is None; or a float, with NaN for NumPy's default;
    or an array with one for each system."""
    cdef int mode = _choice(errors, _ERRORS)
    cdef double threshold = default_fit_tol(m, n, eps_of(kind)) if tol is None else (
        _tolerance(tol, kind))
    clear_fit_options(q)
    q.e, q.observations = plain_equations(a, a), m
    if rcond is not None:
        q.treatment = DROP_SUSPECTS
    elif tol is None:
        q.treatment = WARN_OF_SUSPECTS
    if type(rcond) is np.ndarray:
        q.cutoffs, q.cutoff = _reals(rcond, 1), max(rcond.max(), eps_of(kind))
    elif rcond is not None:
        q.cutoff = rcond if rcond == rcond else max(m, n) * eps_of(FLOAT64)
    _describe(&q.p, a, kind, goal, threshold if rcond is None else 0)
    q.p.errors = <Errors>mode
    return mode >= 0 and threshold >= 0


cdef _run_fits(Fits* q, result):
    global latest_routes
    cdef int threads = _threads_for(work_of_fit(&q.p) * q.p.matrices.size)
    cdef Call call
    begin_call(&call)
    with nogil:
        if is_complex(q.p.kind):
            fit_problem(q, threads, &call, <cdouble*>NULL)
        else:
            fit_problem(q, threads, &call, <double*>NULL)
    latest_routes = q.p.routes
    _finish(&call)
    if q.suspect.kind == NO_SUSPECT or q.p.warning.reason:
        return _outcome(&q.p, result)
    # Without the suspect the rank is lower, so its share of the largest bounds the unscaled rcond.
    warning = Diagnosis(
        _SUSPECTS[q.suspect.kind], q.suspect.system, q.suspect.size / q.suspect.largest,
        q.suspect.index, q.suspect.size)
    return Outcome(result, _diagnosis(&q.p.failure), warning, q.p.overflowed)


cdef char* _add_field(
    list fields, np.ndarray x, int stack, int code, Py_ssize_t rows=-1, Py_ssize_t columns=-1,
) except NULL:
    """Append an array with the first `stack` axes of x, then those of these that are given."""
    cdef np.npy_intp shape[MAX_AXES]
    memcpy(shape, x.shape, stack * sizeof(np.npy_intp))
    shape[stack], shape[stack + 1] = rows, columns
    x = np.PyArray_EMPTY(stack + (rows >= 0) + (columns >= 0), shape, code, False)
    fields.append(x)
    return x.data


cdef _fit(Fits* q, np.ndarray a, np.ndarray b, np.ndarray weights, bint report):
    """The list of the fields of an `LstsqResult`, or of a `FitReport`."""
    cdef np.ndarray x = _new_solution(a, b, q.p.kind)
    if x is None:
        return None
    cdef int stack = x.ndim - min(b.ndim, 2), real = _TYPE_CODES[not is_single(q.p.kind)]
    cdef Py_ssize_t n = q.p.a.columns, rank = 0
    cdef double rcond = 0
    cdef FitReports reports
    cdef list fields = [x], further = [] if report else None
    _add_rhs(&q.p, a, b, x, weights)
    q.x_stride, q.residuals = q.p.k, _add_field(fields, x, stack, real, q.p.k)
    if weights is not None:
        q.e.weights = _weights_row(weights)
    q.ranks = <Py_ssize_t*>_add_field(fields, x, stack, np.NPY_INTP) if stack else &rank
    q.rconds = <double*>_add_field(fields, x, stack, np.NPY_DOUBLE) if stack else &rcond
    if report:
        q.reports = &reports
        reports.degrees_of_freedom = <double*>_add_field(further, x, stack, np.NPY_DOUBLE)
        reports.variances = _add_field(further, x, stack, real, q.p.k)
        reports.covariances = _add_field(further, x, stack, np.PyArray_TYPE(x), n, n)
        reports.standard_errors = _add_field(further, x, x.ndim, real)
        reports.dependent = _add_field(further, x, stack, np.NPY_BOOL, n)
    outcome = _run_fits(q, fields)
    if not stack:
        fields.append(rank)
        fields.append(rcond)
    if report:
        fields.append(
            np.PyArray_Cast(further[0], np.NPY_INTP) if stack else
            float(further[0]) if q.e.scales else <Py_ssize_t>reports.degrees_of_freedom[0])
        fields.extend(further[1:])
    return outcome


def lstsq(
    a, b, np.ndarray weights, tol, rcond, refine, errors, bint report=False,
    np.ndarray singular_values=None,
):
    """Weights must have been checked. To ask for singular values is to ask for full rank."""
    cdef np.ndarray matrices = _plain_array(a), rhs = _plain_array(b)
    if matrices is None or rhs is None or matrices.ndim < 2 or not np.PyArray_SIZE(matrices):
        return None
    cdef Operand matrix = _source(matrices)
    cdef Py_ssize_t m = matrix.rows, n = matrix.columns
    cdef int goal = _choice(refine, _GOALS)
    cdef Fits q
    if goal == BACKWARD:
        goal = default_goal(min(m, n), inverse=False)
    if goal < 0 or not _describe_fits(
        &q, matrix, _result_kind(matrix.kind, rhs), <Goal>goal, tol, rcond, errors, m, n
    ):
        return None
    if singular_values is not None:
        q.singular_values = _reals(singular_values, min(m, n))
        q.full_rank_only, q.treatment = True, KEEP_SUSPECTS
    return _fit(&q, matrices, rhs, weights, report)


cdef Operand _weights_row(np.ndarray weights) noexcept:
    cdef int last = weights.ndim - 1
    return strided(
        weights.data, <Kind>_source_kind(weights), 1, weights.shape[last], 0, weights.strides[last])


def pinv(a, tol, rcond, errors, bint full_rank_only=False):
    """A tall matrix is transposed, so that the identity is the smaller one."""
    cdef np.ndarray matrices = _plain_array(a), x
    if matrices is None or matrices.ndim < 2 or not 0 < np.PyArray_SIZE(matrices) < 1e12:
        return None
    cdef Operand matrix = _source(matrices)
    cdef Kind kind = _computed_kind(matrix.kind)
    cdef Py_ssize_t m = matrix.rows, n = matrix.columns
    cdef int stack = matrices.ndim - 2, axis
    cdef list result = []
    cdef Fits q
    if m > n:
        matrix = adjoint_of(matrix)
        matrix.conjugated = False
    if not _describe_fits(&q, matrix, kind, pinv_goal(m, n), tol, rcond, errors, m, n):
        return None
    q.p.x, x = _add_field(result, matrices, stack, _TYPE_CODES[<int>kind], n, m), result[0]
    for axis in range(stack):
        add_axis(&q.p.matrices, x.shape[axis], Offsets(
            matrices.strides[axis], 0, x.strides[axis] // size_of(kind), 0))
    add_axis(&q.p.rhs, min(m, n), Offsets(0, 1, m if m > n else 1, 0))
    q.p.k, q.transposed = min(m, n), m > n
    q.x_stride = 1 if q.transposed else m
    if full_rank_only:
        q.full_rank_only, q.treatment = True, KEEP_SUSPECTS
    return _run_fits(&q, x)


def lq(np.ndarray a, np.ndarray lower, np.ndarray basis):
    """Fill the factors, which are not empty."""
    cdef Problem p
    cdef Call call
    cdef int axis
    _describe(&p, _source(a), _kind(basis), UNREFINED, 0)
    for axis in range(a.ndim - 2):
        add_axis(&p.matrices, a.shape[axis], Offsets(a.strides[axis], 0, 0, 0))
    p.x, p.k = lower.data, basis.shape[basis.ndim - 2]
    cdef int threads = _threads_for(8.0 * p.a.rows * p.a.columns * p.k)
    begin_call(&call)
    with nogil:
        if is_complex(p.kind):
            explicit_lq(&p, basis.data, threads, &call, <cdouble*>NULL)
        else:
            explicit_lq(&p, basis.data, threads, &call, <double*>NULL)
    _finish(&call)
    return _outcome(&p, (lower, basis))
