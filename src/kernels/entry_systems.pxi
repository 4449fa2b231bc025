# Entry points for whole square systems. Each returns None, or for the first system that
# fails (reason, flat index, rcond, row, bytes).

DEFAULT_TOL_EPS = DEFAULT_TOL
SINGLE_MARGIN_EPS = SINGLE_MARGIN
UNEVEN_SCALES = UNEVEN

cdef dict _GOALS = {
    "none": UNREFINED, "auto": BACKWARD, "extra": FORWARD, "inverse": INVERSE,
    "det": DETERMINANT, "slogdet": LOG_DETERMINANT,
}


cdef _failure(Failure* failure):
    if not failure.reason:
        return None
    return failure.reason.decode("ascii"), failure.system, failure.rcond, failure.row, failure.size


cdef inline Py_ssize_t _stride(np.ndarray array, int axis) noexcept:
    """The stride of an axis that is broadcast against a longer shape."""
    return array.strides[axis] if axis >= 0 and array.shape[axis] > 1 else 0


cdef int _describe(Problem* p, np.ndarray a, Kind kind, Goal goal, double tol) except -1:
    """A problem of one matrix and one side, with no options."""
    p.a, p.kind, p.goal, p.tol = _operand(a, False), kind, goal, tol
    p.n, p.k = p.a.rows, 1
    p.matrices.count = p.sides.count = 0
    p.matrices.size = p.sides.size = 1
    p.adjoint = p.plain = p.keep_going = False
    p.given = NULL
    p.reports = NULL
    p.failure.reason = NULL
    p.failure_lock = False
    return 0


cdef int _add_sides(Problem* p, np.ndarray a, np.ndarray b, np.ndarray x) except -1:
    """b is a vector if 1-D, and then x has no axis for the sides."""
    cdef int core = min(b.ndim, 2), stack = x.ndim - core, axis
    cdef Offsets step
    p.b, p.b_kind, p.b_stride, p.x = b.data, _kind(b), b.strides[b.ndim - core], x.data
    p.k = b.shape[b.ndim - 1] if core == 2 else 1
    for axis in range(stack):
        step = Offsets(
            _stride(a, axis - stack + a.ndim - 2), _stride(b, axis - stack + b.ndim - core),
            x.strides[axis] // size_of(p.kind))
        add_axis(&p.matrices if step.a else &p.sides, x.shape[axis], step)
    add_axis(&p.sides, p.k, Offsets(0, b.strides[b.ndim - 1], 1))
    return 0


cdef void _solve_problem(Problem* p, int threads, Call* call) noexcept nogil:
    if is_complex(p.kind):
        solve_problem(p, threads, call, <cdouble*>NULL)
    else:
        solve_problem(p, threads, call, <double*>NULL)


cdef _run(Problem* p):
    cdef double work = work_of(p) * p.matrices.size
    cdef int threads = _threads_for(work)
    cdef Call call
    begin_call(&call)
    # Taking the GIL back can cost a whole switch interval, so tiny calls keep it.
    if work < 1e5:
        _solve_problem(p, threads, &call)
    else:
        with nogil:
            _solve_problem(p, threads, &call)
    _finish(&call)
    return _failure(&p.failure)


def solve_plain(a, b):
    """`solve` with default options, for one system whose arrays need no conversion.

    Returns x or a failure; or None, having done nothing, for any other input.
    """
    if type(a) is not np.ndarray or type(b) is not np.ndarray:
        return None
    cdef np.ndarray matrix = <np.ndarray>a, sides = <np.ndarray>b
    cdef int kind = _kind_or_minus(matrix)
    cdef Problem p
    if not (
        kind >= 0 and kind == _kind_or_minus(sides) and matrix.ndim == 2
        and 1 <= sides.ndim <= 2 and matrix.shape[0] == matrix.shape[1] == sides.shape[0]
        and np.PyArray_SIZE(sides) > 0
    ):
        return None
    x = np.PyArray_EMPTY(sides.ndim, sides.shape, np.PyArray_TYPE(sides), False)
    _describe(&p, matrix, <Kind>kind, BACKWARD, DEFAULT_TOL * eps_of(<Kind>kind))
    _add_sides(&p, matrix, sides, x)
    return _run(&p) or x


def solve(
    np.ndarray a, np.ndarray b, np.ndarray x, str goal, double tol, bint keep_going=False,
    np.ndarray reports=None, factored=None, str trans="N",
):
    """Fill x, which is C-contiguous and not empty, and `reports` if given."""
    cdef Problem p
    cdef Factored given
    _describe(&p, a, _kind(x), _GOALS[goal], tol)
    _add_sides(&p, a, b, x)
    p.keep_going, p.adjoint, p.plain = keep_going, trans != "N", trans == "T"
    if reports is not None:
        p.reports = <Report*>_reals(reports, x.size // p.n * 4)
    if factored is not None:
        given = _factored(factored)
        p.given = &given
    return _run(&p)


def determinants(np.ndarray a, np.ndarray out, str goal):
    """Fill out[..., 0], and out[..., 1] for "slogdet", in double precision.

    A failure's index means nothing here.
    """
    cdef Problem p
    cdef int axis
    _describe(&p, a, _kind(out), _GOALS[goal], 0)
    p.x = out.data
    for axis in range(a.ndim - 2):
        add_axis(&p.matrices, a.shape[axis], Offsets(
            a.strides[axis], 0, out.strides[axis] // size_of(p.kind)))
    return _run(&p)


def factored_determinant(factored, np.ndarray out, str goal):
    """`determinants` for one matrix that is already reduced."""
    cdef Factored given = _factored(factored)
    cdef bint logarithm = _GOALS[goal] == LOG_DETERMINANT
    if is_complex(given.f.kind):
        determinant(&given, 0, logarithm, <cdouble*>_vector(out, COMPLEX128, 2))
    else:
        determinant(&given, 0, logarithm, _reals(out, 2))


cdef void _factor(Problem* p, Factored* out, int threads, Call* call, wide* _) noexcept nogil:
    cdef Workspace w
    if open_workspace(&w, p, threads, call, False, _):
        w.own = out[0]
        w.own_bytes = p.n * out.f.factors.stride * size_of(p.kind)
        if judge(&w, is_single(p.kind), INFINITY, _):
            out.rcond = w.own.rcond
            w.failure.reason = NULL
    if not call.interrupted:
        p.failure = w.failure
    close_workspace(&w)


def factor(np.ndarray a, factored, double tol):
    """Fill the arrays of `factored`. Returns its rcond, or a failure."""
    cdef Problem p
    cdef Factored out = _factored(factored)
    cdef Call call
    _describe(&p, a, out.f.kind, UNREFINED, tol)
    cdef int threads = _threads_for(work_of(&p))
    begin_call(&call)
    with nogil:
        if is_complex(p.kind):
            _factor(&p, &out, threads, &call, <cdouble*>NULL)
        else:
            _factor(&p, &out, threads, &call, <double*>NULL)
    _finish(&call)
    return _failure(&p.failure) or out.rcond
