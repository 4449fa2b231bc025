# The driver's rules and its refinement, a step at a time, for a system that Dask holds. Dask
# brings only the solves and the residuals. `plan` and `state` are as in householder/dask.

RECORD_BYTES = sizeof(Rhs)
BADLY_SCALED_RATIO = BADLY_SCALED


cdef Request _request(plan, Py_ssize_t n) except *:
    """From the options in a `Plan` or a `Fit`."""
    return Request(
        default_goal(n, inverse=False) if plan.refine == "auto" else <Goal>_GOALS[plan.refine], n=n,
        eps=eps_of(FLOAT32 if plan.result.char in "fF" else FLOAT64), tol=plan.tol)


def wants_last_bit(plan):
    return _request(plan, plan.n).goal >= LAST_BIT


def verdicts(plan, double rcond, double before, bint singular):
    """Whether to estimate again; whether better factors are to be sought; whether these serve."""
    cdef Request request = _request(plan, plan.n)
    cdef double floor = rcond_floor(&request, plan.is_mixed)
    cdef bint final = rcond == 0 or rcond > CLEAR_MARGIN * floor or has_levelled_off(rcond, before)
    return not final, rcond < floor, (
        rcond >= floor if plan.is_mixed else rcond > 0 if plan.continues
        else passes(&request, rcond, singular))


def overrules(plan, double rcond, double before):
    cdef Request request = _request(plan, plan.n)
    return is_far_better(&request, rcond, before)


def guide(np.ndarray y, np.ndarray unknowns, Py_ssize_t n):
    """For a scaling by the solution y times `unknowns`, both padded rows; or None."""
    cdef Py_ssize_t length = round_up(n, PADDING)
    cdef np.ndarray out = unknowns.copy()
    cdef Matrix solution = padded_matrix(_vector(y, widened(_kind(y)), length), _kind(y), 1, n)
    return out if guide_by_solution(
        &solution, _reals(unknowns, length), <double*>out.data) else None


cdef Chunk _chunk(rows, np.ndarray records, Py_ssize_t n) except *:
    cdef Kind kind = _kind(_written(rows))
    return Chunk(
        capacity=len(records), rhs=<Rhs*>_written(records).data, b=_matrix(rows[0], kind, n),
        y=_matrix(rows[1], kind, n), y_low=_matrix(rows[2], kind, n),
        dropped=_matrix(rows[3], kind, n), r=_matrix(rows[4], kind, n),
        bounds=_matrix(rows[5], kind, n))


ctypedef struct DistributedRefinement:
    Refinement job
    # Whether no correction can follow; and whether the factors were scaled by a solution.
    bint last, by_solution


cdef void _take_distributed_residual(Refinement* job, Py_ssize_t i) noexcept nogil:
    cdef DistributedRefinement* whole = <DistributedRefinement*>job
    cdef Progress* y = &job.chunk.rhs[i].progress
    cdef bint diverging = may_diverge(job.condition.rcond)
    if converges(job, i):
        return
    y.state = NO_PROGRESS if whole.last else y.state
    cdef double given_error = dense.backward_error(
        row_of(&job.chunk.r, i), row_of(&job.chunk.bounds, i), row_of(&job.chunk.b, i).data,
        job.targets.flushed)
    if y.state == NO_PROGRESS or diverging:
        store_if_best(job, i, is_acceptable(
            &job.problem.request, y, job.spread >= BADLY_SCALED, given_error,
            untrusted=whole.by_solution and diverging))


def step_refinement(str step, plan, state):
    """Step the state's x, chunk and records in place. Returns how many rows are still going.

    The step is "begin", "solved", "measured", or "measured last" if no correction can follow.
    """
    cdef np.ndarray b = state.b, x = _written(state.x)
    cdef Request request = _request(plan, plan.n)
    cdef Py_ssize_t length = round_up(request.n, PADDING), i
    cdef Problem p
    _describe(&p, _source(b), _kind(x), request.goal, request.tol)
    _add_rhs(&p, b, b, x, None)
    cdef FactorCondition condition = FactorCondition(
        state.rcond, single=plan.is_single, fills_zeros=False)
    cdef Call call
    cdef Team team = new_team(1, &call)
    cdef double* unknowns = _reals(plan.column_scale, length)
    cdef double least, most
    dense.span_of(unknowns, request.n, &least, &most)
    cdef DistributedRefinement whole = DistributedRefinement(
        Refinement(
            chunk=_chunk(state.chunk, state.records, request.n), problem=&p,
            equations=_reals(plan.row_scale, length), unknowns=unknowns, largest_scale=most,
            spread=most / least, condition=condition,
            targets=with_factors(targets_for(request), condition), ordering=NULL, team=&team,
            many=False, rationed=False, guarded=False, lift=0, going=state.going,
            started=state.probe_solution is not None, step=NULL),
        last=step == "measured last", by_solution=plan.continues and plan.guide is not None)
    cdef Refinement* job = &whole.job
    job.targets.goal = min(job.targets.goal, LAST_BIT)
    job.targets.diverging &= request.goal != EXTRA
    if step == "begin":
        for i in range(job.chunk.capacity):
            enlist(job, origin(), i, job.chunk.rhs[i].answer if plan.continues else no_answer(i))
        begin_refinement(job, job.chunk.capacity, resumed=False)
    elif step == "solved":
        take_solves(job)
    else:
        for_each(job, _take_distributed_residual)
    _finish(&call)
    return job.going


def stalled_records(plan, np.ndarray records, double rcond):
    """The records of the right-hand sides that have stalled; their columns; and those to refuse."""
    cdef Request request = _request(plan, plan.n)
    records = records.copy()
    cdef Rhs* rhs = <Rhs*>records.data
    cdef Py_ssize_t i
    stalled = [i for i in range(len(records)) if has_stalled(rhs + i)]
    columns = [rhs[i].answer.index for i in stalled]
    refused = [rhs[i].answer.index for i in stalled if rhs[i].answer.quality != ACCEPTABLE]
    return records[stalled], columns, [] if accepts_any_answer(&request, rcond) else refused
