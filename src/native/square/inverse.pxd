# An inverse: solve for the identity, and make the result as symmetric as the matrix is.
#
# Refining every column would treble the cost, and most inverses do not need it. So beyond n = 16 a
# probe checks the columns together, and only those with tiny entries get a residual of their own.
# If either finds a fault, all columns take a step X + X (I - A X) on an extended residual. It has
# to be all: a correction gives each column errors of its own, which averaging would spread.
#
# A computed inverse X has a small residual A X - I. Averaging it with its transpose brings in
# X A - I, which is small only if the columns of L do not far outgrow their diagonal entries.
# Pivoting among the rows would see to that, and taking them *farthest first* does nearly as well.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from householder._simd cimport dense
from layout.matrix cimport LQ, Ordering, address_of, keep_order, span_all
from layout.operand cimport Operand, get_beta, get_value, operand_entry, strided
from layout.problem cimport VIA_FARTHEST_FIRST, Failure, Offsets, Problem, is_overtaken, matrix_at
from layout.request cimport EXACT, HARMLESS_GAIN, INVERSE, UNREFINED, Targets
from machine.scalar cimport modulus, size_of
from machine.team cimport took
from square.attempt cimport attempt, is_guarded
from square.factors cimport (
    AS_SET, FactorStore, System, factor, is_triangular, lift_diagonal, take_scales,
)
from square.policy cimport (
    LEADING_DIGITS, MAX_GROWTH, inverse_targets, is_unstable_inverse, may_diverge, may_have_grown,
    may_hide_noise, mending_targets,
)
from square.solve cimport fail_matrix, first_system, solve_with
from square.symmetry cimport impose, symmetries_of
from square.workspace cimport Workspace, list_answers


cdef inline bint outgrows_diagonal(LQ* f, double limit, double* scratch) noexcept nogil:
    """Whether an entry of L, with rows of unit length, exceeds the diagonal one above it so far."""
    cdef Py_ssize_t size = size_of(f.factors.kind), i, k
    cdef char* row
    for i in range(f.factors.rows):
        scratch[i] = limit * modulus(get_beta(f, i)) / f.row_norms[i]
        row = address_of(&f.factors, i, 0)
        for k in range(i):
            if modulus(get_value(row + k * size, f.factors.kind)) > scratch[k] * f.row_norms[i]:
                return True
    return False


cdef inline void order_farthest_first(
    Ordering* out, Operand* a, double* units, double* distances,
) noexcept nogil:
    """Take next the row that is farthest from all that are taken. The two rows are scratch.

    Under a unit diagonal, the distance between i and k is | |a_ii| + |a_kk| - 2 |a_ik| |.
    """
    cdef int n = a.rows, place, far, row, i, k
    cdef double size
    keep_order(out, n)
    for i in range(n):
        size = modulus(operand_entry(a, i, i))
        units[i] = 1 / sqrt(size) if size else 0
        distances[i] = INFINITY
    for place in range(n - 1):
        i = out.rows[place]
        far = place + 1
        for k in range(place + 1, n):
            row = out.rows[k]
            distances[row] = min(distances[row], _distance(a, units, i, row))
            if distances[row] > distances[out.rows[far]]:
                far = k
        out.rows[place + 1], out.rows[far] = out.rows[far], out.rows[place + 1]
    span_all(out, n)


cdef inline double _distance(Operand* a, double* units, int i, int k) noexcept nogil:
    """A zero on the diagonal has the unit 0, and is left unscaled."""
    cdef double between = modulus(operand_entry(a, i, k)) * (units[i] or 1) * (units[k] or 1)
    return fabs((units[i] != 0) + (units[k] != 0) - 2 * between)


cdef inline bint symmetrize_all(Problem* p, Offsets at) noexcept nogil:
    """For an inverse from lanes. False if that has cost a column its leading digits."""
    cdef Operand a = matrix_at(p, at)
    return impose(
        p, at, symmetries_of(&a, p.kind), rationed=False,
        share=INFINITY if p.request.goal == UNREFINED else 1.0 / LEADING_DIGITS)


cdef inline bint _averages_well(
    Problem* p, Offsets at, System* system, int symmetries, bint rationed,
) noexcept nogil:
    """Average it. False if that costs a column its leading digits, and the condition is not why."""
    cdef double share = max(
        1.0 / LEADING_DIGITS, HARMLESS_GAIN * DBL_EPSILON / system.condition.rcond)
    return impose(p, at, symmetries, rationed, share if is_guarded(p, system) else INFINITY)


cdef inline bint _decays(Operand* a) noexcept nogil:
    """Whether its first row, under a unit diagonal, falls to the rounding level."""
    cdef double first = sqrt(modulus(operand_entry(a, 0, 0))), size, unit
    cdef Py_ssize_t j
    for j in range(a.columns):
        size = modulus(operand_entry(a, 0, j))
        unit = first * sqrt(modulus(operand_entry(a, j, j)))
        if size and may_hide_noise(unit / size, single=False):
            return True
    return False


cdef inline bint _needs_reordering(FactorStore* store, System* system) noexcept nogil:
    """Whether averaging may spoil the residual, and another order costs less than mending that."""
    cdef LQ* f = &system.factors.lq
    cdef double rcond = system.condition.rcond
    # The inverse of one that decays to zeros must be free of noise, and reordering would make more.
    if system.condition.fills_zeros and _decays(&system.a):
        return False
    # Its zeros would be lost in another order, which is the last resort.
    if f.ordering:
        return may_diverge(rcond)
    return may_have_grown(rcond) and outgrows_diagonal(f, MAX_GROWTH, store.sizes)


cdef inline System _factor_farthest_first(FactorStore* store, System system) noexcept nogil:
    order_farthest_first(store.ordering, &system.a, store.guide, store.sizes)
    store.own.lq.ordering = store.ordering
    took(store.team.call, VIA_FARTHEST_FIRST)
    take_scales(store, &system)
    cdef System suited = factor(store, system.a, AS_SET, system.condition.single, floor=0)
    if not suited.failure.reason:
        lift_diagonal(&suited.factors.lq)
        suited.condition = system.condition
        suited.matched = system.matched
    return suited


cdef inline bint _is_abandoned(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    """Whether the call will fail whatever this inverse is. Some of it may not be there."""
    return w.team.call.interrupted or is_overtaken(p, at.x + p.a.rows * p.k)


cdef inline bint _passes_unrefined(
    Workspace* w, Problem* p, Offsets at, System* system, Targets targets, int symmetries,
) noexcept nogil:
    """Store the inverse as it comes from the factors, and check it."""
    cdef Py_ssize_t n = p.a.rows, size = size_of(p.kind)
    cdef Py_ssize_t count = list_answers(w, 0, p.rhs.size, NULL)
    cdef Operand x = strided(p.x + at.x * size, p.kind, n, n, n * size, size)
    cdef Py_ssize_t doubtful = attempt(w, p, at, system, targets, count, resumed=False)
    if _is_abandoned(w, p, at):
        return True
    if doubtful or not _averages_well(p, at, system, symmetries, rationed=False):
        return False
    return not is_unstable_inverse(
        &p.request, dense.probe_inverse(&x, &system.a, w.team.private), system.condition,
        system.factors.lq.ordering)


cdef inline System _solve_all(
    Workspace* w, Problem* p, Offsets at, System system, Targets targets, bint resumed,
) noexcept nogil:
    return solve_with(w, p, at, system, targets, list_answers(w, 0, p.rhs.size, NULL), resumed)


cdef inline Failure _invert(Workspace* w, Problem* p, Offsets at, System system) noexcept nogil:
    cdef int symmetries = symmetries_of(&system.a, p.kind)
    cdef Targets targets = inverse_targets(&p.request, system.condition, symmetries)
    cdef bint probed = targets.goal == INVERSE
    system.condition.fills_zeros = probed and not is_triangular(&system.factors.lq) and (
        dense.has_zero(&system.a, w.store.vector))
    if symmetries and _needs_reordering(&w.store, &system):
        system = _factor_farthest_first(&w.store, system)
    if system.failure.reason or (
        probed and _passes_unrefined(w, p, at, &system, targets, symmetries)
    ):
        return system.failure
    if probed:
        targets = mending_targets(&p.request, system.condition.fills_zeros, symmetries)
    system = _solve_all(w, p, at, system, targets, resumed=probed)
    if system.failure.reason or _is_abandoned(w, p, at) or _averages_well(
        p, at, &system, symmetries, system.condition.fills_zeros,
    ):
        return system.failure
    # The exact inverse is symmetric as it is.
    targets.goal = EXACT
    return _solve_all(w, p, at, system, targets, resumed=False).failure


cdef inline double invert_matrix(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    """As `solve_matrix`, for the identity."""
    cdef System system = first_system(w, p, at)
    cdef double closer_rcond = system.closer_rcond
    if not system.failure.reason:
        system.failure = _invert(w, p, at, system)
    fail_matrix(p, at, 0, p.rhs.size, system.failure)
    return closer_rcond
