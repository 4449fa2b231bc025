# Order a square matrix, scale it, factor it, and judge whether it can be solved.
#
# Each of these gives a `System`, as a value. Its factors lie in a `FactorStore`, which has room for
# one factorization: so a system serves until the next one is made from the same store.
#
# Scaling by largest entries: first each row's, then each column's, is brought near 1.
#
# A *guide* weighs the columns in the choice of the row scales. With the sizes of a solution as the
# guide, the rows of |A| |x| all get one size, which is the scaling under which rounding errors
# disturb that solution least (Skeel 1979).

from libc.math cimport INFINITY, NAN
from libc.string cimport memmove, memset

from householder._simd cimport dense
from layout.matrix cimport (
    LQ, Factored, Matrix, Ordering, fill_padded, keep_order, row_of, stride_for,
)
from layout.operand cimport Operand, get_beta, get_entry, set_beta
from layout.problem cimport (
    ILL_CONDITIONED, INTERRUPTED, NOT_FINITE, NO_FAILURE, SINGULAR, VIA_DOUBLE, VIA_MATCHING,
    VIA_ORDERING, VIA_SINGLE, Failure, Reason, failure_of,
)
from layout.request cimport Request
from layout.square cimport Scaling
from machine.arena cimport Arena, exchange
from machine.scalar cimport (
    Kind, eps_of, is_single, modulus, round_up, size_of, unit_scale, with_precision,
)
from machine.team cimport Team, took
from machine.tuning cimport PADDING
from square.policy cimport (
    DEFAULT_TOL, FactorCondition, has_vanished, least_weight, passes, rcond_floor,
)

cdef enum Scales:
    BY_MAXIMA
    # Those that the store has, as after `match`.
    AS_SET
    # By its `guide`, from the row scales that it has.
    BY_SOLUTION

ctypedef struct FactorStore:
    Team* team
    Factored own
    # The room at own.lq.factors. If it is the caller's, it has whole rows, which must be zero
    # outside their spans.
    Py_ssize_t own_bytes
    bint keeps_rows
    Arena spare
    Ordering* ordering
    # Whether to carry each estimate of rcond to its end, for `closer_rcond`.
    bint wants_closer
    # Padded rows of scratch.
    double* guide
    double* sizes
    char* vector

# A square matrix, scaled and factored; or why it cannot be solved.
ctypedef struct System:
    Failure failure
    Operand a
    # They may be those of the adjoint of `a`.
    Factored* factors
    bint adjoint
    # The scales of the equations and of the unknowns of `a`; and whether a matching was tried.
    double* equations
    double* unknowns
    bint matched
    FactorCondition condition
    # This is kept apart, so that a report changes no bit of x.
    double closer_rcond


cdef inline bint guide_by_solution(Matrix* y, double* unknowns, double* guide) noexcept nogil:
    """Fill a padded row from the first row of y times `unknowns`; false if that is not finite."""
    cdef Py_ssize_t n = y.columns, j
    cdef double unit = unit_scale(dense.largest_of(row_of(y, 0))), smallest = INFINITY
    if not dense.is_finite(row_of(y, 0)):
        return False
    for j in range(n):
        if get_entry(y, 0, j) != 0:
            smallest = min(smallest, modulus(get_entry(y, 0, j)) * unit)
    cdef double least = least_weight(smallest)
    fill_padded(guide, n, 0)
    for j in range(n):
        guide[j] = unknowns[j] * max(modulus(get_entry(y, 0, j)) * unit, least)
    return True


cdef inline void apply_scales(Operand* a, Factored* out, double* sizes, Team* team) noexcept nogil:
    """Copy the matrix into `out`, under the scales that it has. `sizes` is a row of scratch."""
    cdef Scaling job = Scaling(
        a, &out.lq, team, out.row_scale, out.column_scale, choose=False, guide=NULL)
    dense.copy_scaled(&job, sizes)


cdef inline double equilibrate(
    Operand* a, Factored* out, double* guide, double* sizes, Team* team,
) noexcept nogil:
    """Choose the scales, and apply them. With a guide, start from the row scales in `out`.

    Returns the size of the smallest column under the row scales; or NaN if `a` is not finite.
    """
    cdef Py_ssize_t n = a.rows, j
    cdef double smallest = INFINITY
    cdef Scaling job = Scaling(
        a, &out.lq, team, out.row_scale, out.column_scale, choose=True, guide=guide)
    fill_padded(out.column_scale, n, 1)
    if not guide:
        fill_padded(out.row_scale, n, 1)
    dense.copy_scaled(&job, sizes)
    for j in range(n):
        if not guide and not out.lq.row_norms[j] < INFINITY:
            return NAN
        smallest = min(smallest, sizes[j])
    cdef bint changed = guide != NULL or smallest < 1
    if changed:
        for j in range(n):
            out.column_scale[j] = unit_scale(sizes[j])
    if changed or (out.lq.ordering and out.lq.ordering.moved):
        apply_scales(a, out, sizes, team)
    return smallest


cdef inline System system_of(Operand a, Factored* factors, bint adjoint) noexcept nogil:
    a.extents = factors.lq.ordering.extents[adjoint] if factors.lq.ordering else NULL
    cdef FactorCondition condition = FactorCondition(
        factors.rcond, single=is_single(factors.lq.factors.kind), fills_zeros=False)
    cdef double* equations = factors.column_scale if adjoint else factors.row_scale
    cdef double* unknowns = factors.row_scale if adjoint else factors.column_scale
    return System(
        failure=failure_of(NO_FAILURE, 0), a=a, factors=factors, adjoint=adjoint,
        equations=equations, unknowns=unknowns, matched=False, condition=condition,
        closer_rcond=factors.rcond)


cdef inline System no_system(Reason reason) noexcept nogil:
    cdef System system
    memset(&system, 0, sizeof(System))
    system.failure.reason = reason
    return system


cdef inline Operand order_zeros(FactorStore* store, Operand a) noexcept nogil:
    """Choose the order in which the store will factor `a`. Returns `a` with its extents."""
    store.own.lq.ordering = NULL
    a.extents = NULL
    if dense.find_ordering(store.ordering, a, store.team, reorder=True):
        store.own.lq.ordering = store.ordering
        took(store.team.call, VIA_ORDERING)
        a.extents = store.ordering.extents[0]
    return a


cdef inline bint is_structurally_singular(LQ* f) noexcept nogil:
    return f.ordering != NULL and f.ordering.singular


cdef inline bint is_triangular(LQ* f) noexcept nogil:
    """In some order; it then needs no reflection."""
    return f.ordering != NULL and f.ordering.work == 0


cdef inline bint match(FactorStore* store, Operand a) noexcept nogil:
    """Give the store the scales of a matching, if there is one."""
    took(store.team.call, VIA_MATCHING)
    return dense.scale_by_matching(&a, &store.own, store.team.call)


cdef inline void take_scales(FactorStore* store, System* system) noexcept nogil:
    cdef Py_ssize_t size = round_up(system.a.rows, PADDING) * sizeof(double)
    memmove(store.own.row_scale, system.equations, size)
    memmove(store.own.column_scale, system.unknowns, size)


cdef inline bint _make_room(FactorStore* store, Kind kind) noexcept nogil:
    cdef LQ* f = &store.own.lq
    cdef Py_ssize_t n = f.factors.rows, size = n * stride_for(n) * size_of(kind)
    f.factors.kind = kind
    f.factors.stride = stride_for(n)
    if f.ordering and store.keeps_rows:
        memset(f.factors.data, 0, size)
    elif f.ordering:
        f.factors.stride = f.ordering.stride
        size = ((n - 1) * f.ordering.stride + round_up(n, PADDING)) * size_of(kind)
    if size > store.own_bytes:
        f.factors.data = exchange(&store.spare, size, store.team.call)
        store.own_bytes = size if f.factors.data else 0
    return size <= store.own_bytes


cdef inline System factor(
    FactorStore* store, Operand a, Scales scales, bint single, double floor,
) noexcept nogil:
    """For a matrix from `order_zeros`. Its rcond is NaN until it is `estimated`.

    But it is 0 if the zeros make the matrix singular, or a row is left with under `floor` of its
    norm.
    """
    cdef Factored* own = &store.own
    cdef bint matched = False
    cdef double smallest
    if not _make_room(store, with_precision(own.lq.factors.kind, single)):
        return no_system(INTERRUPTED)
    if scales != AS_SET:
        smallest = equilibrate(
            &a, own, store.guide if scales == BY_SOLUTION else NULL, store.sizes, store.team)
        if smallest != smallest or store.team.call.interrupted:
            return no_system(NOT_FINITE if smallest != smallest else INTERRUPTED)
        matched = scales == BY_MAXIMA and has_vanished(smallest)
    if scales == AS_SET or (matched and match(store, a)):
        apply_scales(&a, own, store.sizes, store.team)
    took(store.team.call, VIA_SINGLE if single else VIA_DOUBLE)
    cdef bint finished = dense.factor_lq(&own.lq, store.team, floor)
    if store.team.call.interrupted:
        return no_system(INTERRUPTED)
    own.rcond = NAN if finished and not is_structurally_singular(&own.lq) else 0
    cdef System system = system_of(a, own, adjoint=False)
    system.matched = matched
    return system


cdef inline System estimated(FactorStore* store, System system, double threshold) noexcept nogil:
    """With its rcond, as closely as comparing that with the threshold needs."""
    if system.condition.rcond != 0:
        system.condition.rcond = dense.estimate_rcond(
            &system.factors.lq, threshold, &system.closer_rcond if store.wants_closer else NULL,
            store.vector)
    return system


cdef inline Failure _verdict(System* system, Request* request) noexcept nogil:
    if system.failure.reason:
        return system.failure
    cdef LQ* f = &system.factors.lq
    cdef double rcond = system.condition.rcond, tol = request.tol
    cdef bint singular = rcond == 0 and (
        is_structurally_singular(f) or dense.dependent_row(f, 0, system.a.rows, 0) >= 0)
    if passes(request, rcond, singular):
        return failure_of(NO_FAILURE, 0)
    if is_structurally_singular(f):
        tol = max(tol, DEFAULT_TOL * eps_of(f.factors.kind))
    cdef Failure refusal = failure_of(ILL_CONDITIONED, rcond)
    refusal.row = dense.dependent_row(f, 0, system.a.rows, tol)
    return refusal


cdef inline System _with_verdict(
    FactorStore* store, Operand a, Scales scales, Request* request, bint single, double floor,
) noexcept nogil:
    cdef System system = factor(store, a, scales, single, floor)
    system = estimated(store, system, rcond_floor(request, single=False))
    system.failure = _verdict(&system, request)
    return system


cdef inline bint _has_factors(System* system) noexcept nogil:
    return system.failure.reason == NO_FAILURE or system.failure.reason == ILL_CONDITIONED


cdef inline System judge(
    FactorStore* store, Operand a, Request* request, bint single, bint anyway,
) noexcept nogil:
    """Factor, and refuse a matrix under `tol`.

    If `anyway`, one that is not exactly singular gets the best factors with its refusal.
    """
    cdef System best = _with_verdict(store, a, BY_MAXIMA, request, single, floor=0), other
    cdef Scales scales = BY_MAXIMA
    cdef bint overwritten = False
    if not _has_factors(&best) or best.condition.rcond >= rcond_floor(request, single=False):
        return best
    # No row is left with less than rcond of its norm. So at a row under this, a trial has failed.
    cdef double least = DEFAULT_TOL * eps_of(store.own.lq.factors.kind)
    # Scaling by largest entries can make a good matrix look singular, so a matching has its say.
    if not best.matched and match(store, a):
        other = _with_verdict(store, a, AS_SET, request, single, floor=least)
        if not _has_factors(&other):
            return other
        overwritten = not other.condition.rcond >= max(best.condition.rcond, least)
        if not overwritten:
            best, scales = other, AS_SET
    cdef Failure verdict = best.failure
    if verdict.reason and anyway:
        other = no_system(SINGULAR)
        other.failure.rcond = verdict.rcond
        other.failure.row = dense.exactly_dependent_row(&a, store.team.call)
        if other.failure.row < a.rows:
            return other
    # A refusal names a row, which only factors in the caller's order can tell. They may be worse.
    if verdict.reason and store.own.lq.ordering and store.ordering.moved:
        keep_order(store.ordering, a.rows)
        dense.find_ordering(store.ordering, a, store.team, reorder=False)
        best = _with_verdict(store, a, scales, request, single, floor=min(least, request.tol))
        best.failure.rcond = verdict.rcond
        verdict = best.failure
        overwritten = anyway and verdict.reason == ILL_CONDITIONED
        if overwritten:
            a = order_zeros(store, a)
    if overwritten and (anyway or not verdict.reason):
        best = _with_verdict(store, a, scales, request, single, floor=0)
        best.failure = verdict if _has_factors(&best) else best.failure
    best.matched = True
    return no_system(INTERRUPTED) if store.team.call.interrupted else best


cdef inline void lift_diagonal(LQ* f) noexcept nogil:
    """In a regular matrix, any value at the rounding level is as true as a computed zero."""
    cdef Py_ssize_t k
    for k in range(f.factors.rows):
        if get_beta(f, k) == 0:
            set_beta(f, k, eps_of(f.factors.kind) / 4)
