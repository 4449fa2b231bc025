# The refinement of refinement.pxd, cut in two for equations that lie on other machines: each block
# of them gives its gradients, and their sum drives a round of the seminormal equations.

from libc.string cimport memcpy

from data.equations cimport SWEEP_RHS, Equations, Gradients
from data.matrix cimport BADLY_SCALED, Matrix, some_rows
from data.operand cimport get_entry, set_entry
from data.request cimport CONVERGED, MEASURING, NO_PROGRESS, State
from data.triangle cimport imbalance_of
from driver.fit.full_rank cimport FitLQ, close_fit_lq, factor_fit, open_fit_lq
from driver.fit.policy cimport UNPIVOTED, refines_distributed, suits_seminormal
from driver.fit.problem cimport Fit
from driver.fit.refinement cimport (
    Course, Refiner, correct_batch, has_stalled, new_course, open_refiner,
)
from driver.refinement cimport is_going
from householder._simd cimport dense
from machine.arena cimport Arena, laying_out
from machine.scalar cimport exponent_of, shifted
from machine.team cimport Call, release
from machine.types cimport cdouble

# The blocks of rows in a `Distributed`, with one row for each right-hand side in each. The first
# is x^H in the caller's units, the next two the sums of the gradients, the rest as in a `Refiner`.
cdef enum:
    ANSWERS, GRADIENTS, BOUNDS, SCALED, SCALED_LOW, DROPPED, DISTRIBUTED_ROWS

ctypedef struct Distributed:
    Matrix rows
    double* scales
    Course* courses


cdef inline Matrix _batch(
    Matrix* rows, int block, Py_ssize_t nrhs, Py_ssize_t first,
) noexcept nogil:
    return some_rows(rows, block * nrhs + first, min(nrhs - first, <Py_ssize_t>SWEEP_RHS))


cdef inline Py_ssize_t find_gradients(
    Distributed* d, Equations* e, Matrix* out, Call* call,
) noexcept nogil:
    """Add to three blocks of zeros the high halves, low halves and bounds of the gradients.

    Returns 0, or the bytes that could not be had.
    """
    cdef Py_ssize_t nrhs = e.rhs.rows, first = 0, i
    cdef Arena arena = Arena(NULL, 0)
    cdef Gradients g
    g.e, g.scales, g.team.threads, g.team.call = e, d.scales, 1, call
    g.v.data = NULL
    while laying_out(&arena):
        dense.lay_out_gradients(&g, &arena, min(nrhs, <Py_ssize_t>SWEEP_RHS), out.kind)
    if not arena.block:
        return arena.used
    while first < nrhs and not call.interrupted:
        g.t = _batch(&d.rows, SCALED, nrhs, first)
        g.t_low = _batch(&d.rows, SCALED_LOW, nrhs, first)
        g.high, g.low = _batch(out, 0, nrhs, first), _batch(out, 1, nrhs, first)
        g.bounds, g.first_rhs = _batch(out, 2, nrhs, first), first
        for i in range(g.t.rows):
            g.going[i] = is_going(&d.courses[first + i].progress)
        dense.sweep_gradients(&g)
        first += SWEEP_RHS
    release(arena.block)
    return 0


cdef inline void _convert(Distributed* d, int source, int target) noexcept nogil:
    """Between ANSWERS and SCALED."""
    cdef Py_ssize_t n = d.rows.columns, nrhs = d.rows.rows // DISTRIBUTED_ROWS, rhs, j
    cdef int sign = 1 if target == SCALED else -1, shift
    cdef cdouble value
    for rhs in range(nrhs):
        for j in range(n):
            shift = sign * (exponent_of(d.scales[n + rhs]) - exponent_of(d.scales[j]))
            value = get_entry(&d.rows, source * nrhs + rhs, j)
            set_entry(&d.rows, target * nrhs + rhs, j, shifted(value, shift))


cdef inline State _start(Distributed* d, FitLQ* f, Fit* fit) noexcept nogil:
    cdef Py_ssize_t rhs
    if not refines_distributed(fit, imbalance_of(&f.c.t)):
        return CONVERGED
    # To pivot would take the equations themselves.
    if not suits_seminormal(fit.rcond):
        return NO_PROGRESS
    memcpy(d.scales, f.c.t.scales, (fit.x.columns + fit.x.rows) * sizeof(double))
    _convert(d, ANSWERS, SCALED)
    for rhs in range(fit.x.rows):
        d.courses[rhs] = new_course(going=True)
    return MEASURING


cdef inline State _correct(Distributed* d, FitLQ* f, Fit* fit) noexcept nogil:
    cdef Py_ssize_t nrhs = fit.x.rows, first = 0, rhs
    cdef Arena arena = Arena(NULL, 0)
    cdef bint going = False, stalled = False
    cdef Refiner r
    r.t, r.team = &f.c.t, &f.c.team
    if not open_refiner(&r, fit, &arena):
        return NO_PROGRESS
    while first < nrhs:
        r.g.high = _batch(&d.rows, GRADIENTS, nrhs, first)
        r.g.bounds = _batch(&d.rows, BOUNDS, nrhs, first)
        r.x = _batch(&d.rows, SCALED, nrhs, first)
        r.low = _batch(&d.rows, SCALED_LOW, nrhs, first)
        r.dropped, r.courses = _batch(&d.rows, DROPPED, nrhs, first), d.courses + first
        going |= correct_batch(&r, fit)
        first += SWEEP_RHS
    release(arena.block)
    for rhs in range(nrhs):
        stalled |= has_stalled(&r, fit, d.courses + rhs, final=True)
    # The first answer had any pivoting that it needs, and is then safer than an unfinished one.
    if not (going or stalled) or imbalance_of(r.t) <= BADLY_SCALED:
        _convert(d, SCALED, ANSWERS)
    return MEASURING if going else NO_PROGRESS if stalled else CONVERGED


cdef inline State advance(Distributed* d, Fit* fit, bint starting) noexcept nogil:
    """Start from the ANSWERS; or correct them. `fit` has the equations of the triangle."""
    cdef State standing = NO_PROGRESS
    cdef FitLQ f
    open_fit_lq(&f)
    if factor_fit(&f, fit, UNPIVOTED):
        standing = _start(d, &f, fit) if starting else _correct(d, &f, fit)
    close_fit_lq(&f)
    return standing
