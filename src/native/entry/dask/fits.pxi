# The refinement of fit/augmented.pxd, cut in two for equations that lie on other machines: each
# block gives its gradients, and their sum drives a round of the seminormal equations.

# The blocks of rows in a `DistributedFit`, with one row for each right-hand side in each. The first
# is x^H in the caller's units, and the next two are the sums of the gradients. The rest are as in
# a `FitRefinement`.
cdef enum:
    ANSWERS, GRADIENTS, BOUNDS, SCALED, SCALED_LOW, DROPPED, DISTRIBUTED_ROWS

ctypedef struct DistributedFit:
    Matrix rows
    double* scales
    Progress* progresses


cdef inline Matrix _batch(
    Matrix* rows, int block, Py_ssize_t nrhs, Py_ssize_t first,
) noexcept nogil:
    return some_rows(rows, block * nrhs + first, min(nrhs - first, <Py_ssize_t>SWEEP_RHS))


cdef inline void _convert(DistributedFit* d, int source, int target) noexcept nogil:
    """Between ANSWERS and SCALED."""
    cdef Py_ssize_t n = d.rows.columns, nrhs = d.rows.rows // DISTRIBUTED_ROWS, rhs, j
    cdef int sign = 1 if target == SCALED else -1, shift
    cdef cdouble value
    for rhs in range(nrhs):
        for j in range(n):
            shift = sign * (exponent_of(d.scales[n + rhs]) - exponent_of(d.scales[j]))
            value = get_entry(&d.rows, source * nrhs + rhs, j)
            set_entry(&d.rows, target * nrhs + rhs, j, shifted(value, shift))


cdef inline State _start(DistributedFit* d, FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    cdef Py_ssize_t rhs
    # A round costs a pass over the blocks however many right-hand sides they have, so all of them
    # are treated as if they might be exact.
    if not refines_fit(
        fit, out.rcond, imbalance_of(&f.tsqr.triangle), nearly_exact=True, nearly_real=False
    ):
        return CONVERGED
    # To pivot would take the equations themselves.
    if not suits_seminormal(out.rcond):
        return NO_PROGRESS
    memcpy(d.scales, f.tsqr.triangle.scales, (out.x.columns + out.x.rows) * sizeof(double))
    _convert(d, ANSWERS, SCALED)
    for rhs in range(out.x.rows):
        d.progresses[rhs] = new_progress(MEASURING)
    return MEASURING


cdef inline State _correct(DistributedFit* d, FitLQ* f, Fit* fit, FitResult* out) noexcept nogil:
    cdef Py_ssize_t nrhs = out.x.rows, first = 0, rhs
    cdef bint going = False, stalled = False
    cdef FitRefinement r
    if not open_fit_refinement(&r, &f.tsqr, fit, out):
        return NO_PROGRESS
    while first < nrhs:
        r.gradients.high = _batch(&d.rows, GRADIENTS, nrhs, first)
        r.gradients.bounds = _batch(&d.rows, BOUNDS, nrhs, first)
        r.x = _batch(&d.rows, SCALED, nrhs, first)
        r.low = _batch(&d.rows, SCALED_LOW, nrhs, first)
        r.dropped = _batch(&d.rows, DROPPED, nrhs, first)
        r.progresses = d.progresses + first
        going |= correct_batch(&r, fit)
        first += SWEEP_RHS
    for rhs in range(nrhs):
        stalled |= fit_has_stalled(&r, fit, d.progresses + rhs, final=True)
    # The first answer had any pivoting that it needs, and is then safer than an unfinished one.
    if not (going or stalled) or imbalance_of(r.triangle) <= BADLY_SCALED:
        _convert(d, SCALED, ANSWERS)
    return MEASURING if going else NO_PROGRESS if stalled else CONVERGED


cdef Matrix _blocks(np.ndarray rows, Equations* stored) except *:
    return _matrix(rows.reshape(-1, rows.shape[2]), stored.m.kind, stored.m.rows)


cdef DistributedFit _distributed(state, Equations* stored) except *:
    """From a householder.dask._fit.Fit."""
    return DistributedFit(
        _blocks(state.rows, stored), _reals(state.scales, stored.m.rows + stored.rhs.rows),
        <Progress*>_reals(state.progresses, stored.rhs.rows * PROGRESS_SIZE))


def fit_gradients(state, a, b, out):
    """Add to three blocks of zeros the high halves, low halves and bounds of the gradients."""
    cdef Equations stored = _stored_equations(state.triangle), e = _new_equations(a, b)
    cdef DistributedFit d = _distributed(state, &stored)
    cdef Matrix rows = _blocks(_written(out), &stored)
    cdef Py_ssize_t nrhs = e.rhs.rows, first = 0, i
    cdef Call call
    cdef Gradients g
    g.equations = &e
    g.scales = d.scales
    g.team = new_team(1, &call)
    g.v.rows = 0
    with nogil:
        while first < nrhs and not call.interrupted:
            g.t = _batch(&d.rows, SCALED, nrhs, first)
            g.t_low = _batch(&d.rows, SCALED_LOW, nrhs, first)
            g.high = _batch(&rows, 0, nrhs, first)
            g.low = _batch(&rows, 1, nrhs, first)
            g.bounds = _batch(&rows, 2, nrhs, first)
            g.first_rhs = first
            for i in range(g.t.rows):
                g.going[i] = is_going(&d.progresses[first + i])
            dense.sweep_gradients(&g)
            first += SWEEP_RHS
    _finish(&call)


def advance_fit(state, bint starting):
    """Start from the ANSWERS, or correct them, in place. Returns where they stand, and rcond."""
    cdef Equations e = _stored_equations(state.triangle)
    cdef DistributedFit d = _distributed(state, &e)
    cdef FitResult out = new_result(some_rows(&d.rows, 0, e.rhs.rows), NULL)
    cdef Call call
    cdef Fit fit = new_fit(e, e.m.kind, _request(state, e.m.rows), 1, &call)
    cdef State standing = NO_PROGRESS
    cdef FitLQ f
    # The rank has been decided.
    fit.request.tol = 0
    with nogil:
        if factor_fit(&f, &fit, UNPIVOTED, &out):
            standing = _start(&d, &f, &fit, &out) if starting else _correct(&d, &f, &fit, &out)
    _finish(&call)
    return {MEASURING: "going", CONVERGED: "converged", NO_PROGRESS: "stalled"}[standing], out.rcond


# In float64 numbers; and in rows for each right-hand side.
PROGRESS_SIZE = (sizeof(Progress) + 7) // 8
REFINEMENT_ROWS = DISTRIBUTED_ROWS
