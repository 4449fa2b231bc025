# Finding a determinant. It cannot be refined, so it keeps whatever the factorization has lost.
#
# A *probe*, one solve for a pseudo-random right-hand side, measures that by its backward error. If
# that is large, the matrix is scaled by a matching and factored again. A small matrix that may
# still have lost digits is factored in double-double precision. A determinant that must be a whole
# number is rounded if its error allows, and else found modulo primes.

from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_MAX
from libc.math cimport INFINITY, copysign, log
from libc.stdint cimport int64_t
from libc.string cimport memset

from data.batch cimport Determinant, Scaled
from data.matrix cimport LQ, Row, copy_row, row_of
from data.operand cimport Operand, adjoint_of, given_entry, set_entry, set_value, write
from data.operations cimport FOUND, MEMORY_SHORT, Finding
from data.problem cimport (
    INTERRUPTED, NO_FAILURE, OVERFLOW, VIA_DOUBLE_DOUBLE, VIA_MODULAR, WARN, Failure, Offsets,
    Problem, fail_rhs, failure_of, out_of_memory, record,
)
from data.request cimport SMALL
from driver.attempt cimport find_residuals, refinement_for, solve_rows
from driver.chunk cimport Refinement
from driver.equilibration cimport apply_scales
from driver.policy cimport (
    DOUBLE_DOUBLE_SIZE, batched_rcond_wanted, can_be_rounded, determinant_error,
    is_accurate_determinant, is_beyond_doubt, is_stable_determinant, may_be_singular,
    may_be_small_integer, solve_targets,
)
from driver.product cimport (
    NO_GRAIN, clipped, from_diagonal, from_factors, grain_of, in_grains, rounded_to_grain, unscaled,
)
from driver.symmetry cimport is_symmetric
from driver.system cimport (
    AS_SET, BY_MAXIMA, System, estimated, factor, is_structurally_singular, is_triangular, match,
    order_zeros, system_of,
)
from driver.workspace cimport Workspace, read_matrix
from householder._simd cimport dense
from machine.scalar cimport (
    eps_of, is_complex, is_single, modulus, parts_in, pseudorandom, round_up, shifted, size_of,
)
from machine.tuning cimport PADDING
from machine.types cimport cdouble

# What a probe finds: the backward error, and the largest entry of the solution.
ctypedef struct DeterminantProbe:
    double error, growth


cdef inline DeterminantProbe _probe(Workspace* w, Problem* p, System* system) noexcept nogil:
    cdef Refinement job = refinement_for(w, p, system, solve_targets(p))
    cdef Row r = row_of(&job.chunk.r, 0), y = row_of(&job.chunk.y, 0)
    cdef Py_ssize_t j
    for j in range(round_up(r.length, PADDING)):
        set_entry(&job.chunk.r, 0, j, pseudorandom(j) if j < r.length else 0)
    copy_row(row_of(&job.chunk.b, 0), r)
    solve_rows(&job, system)
    if not dense.is_finite(r):
        return DeterminantProbe(error=INFINITY, growth=INFINITY)
    copy_row(y, r)
    find_residuals(&job, system, exact=False, corrected=False)
    return DeterminantProbe(
        error=dense.backward_error_in_modulus(r, row_of(&job.chunk.bounds, 0)),
        growth=dense.largest_of(y))


cdef inline bint _repeats_a_row(Operand a, double* sums) noexcept nogil:
    """Only rows with the same weighted sum are compared. `sums` is scratch."""
    cdef Py_ssize_t n = a.rows, i, k, j
    cdef cdouble total
    for i in range(n):
        total = 0
        for j in range(n):
            total += given_entry(&a, i, j) * pseudorandom(j)
        sums[i] = modulus(total)
        for k in range(i):
            j = -1 if sums[k] < sums[i] or sums[k] > sums[i] else 0
            while 0 <= j < n and given_entry(&a, i, j) == given_entry(&a, k, j):
                j += 1
            if j == n:
                return True
    return False


cdef inline Scaled _in_double_double(Workspace* w, Operand a) noexcept nogil:
    """Overwrites the factors in the store."""
    cdef LQ* f = &w.store.own.f
    cdef int64_t exponent = 0
    w.store.routes |= VIA_DOUBLE_DOUBLE
    apply_scales(&a, &w.store.own, w.store.sizes, &w.team)
    memset(w.team.shared, 0, f.factors.rows * f.factors.stride * size_of(f.factors.kind))
    cdef cdouble product = dense.determinant_double_double(f, w.team.shared, &exponent)
    return unscaled(product, exponent, &w.store.own)


cdef inline Failure _sharpen(
    Workspace* w, Problem* p, System system, bint stable, Scaled* det,
) noexcept nogil:
    """Only small matrices and small integers are promised more than LU would give."""
    cdef Py_ssize_t n = p.a.rows
    cdef int64_t grain = grain_of(&system.a, n)
    cdef double grains = in_grains(det[0], grain), error = INFINITY
    cdef bint accurate = stable
    cdef Finding finding
    cdef cdouble whole = 0
    if n <= SMALL or grain != NO_GRAIN:
        system = estimated(&w.store, system, batched_rcond_wanted(&p.request))
        error = determinant_error(n, system.condition.rcond)
        accurate &= is_accurate_determinant(n, system.condition.rcond, grains, eps_of(p.kind))
    if grain != NO_GRAIN and may_be_small_integer(grains, error):
        w.store.routes |= VIA_MODULAR
        finding = dense.whole_determinant(&system.a, grain, w.team.call, &whole)
        if finding == MEMORY_SHORT:
            return out_of_memory(4.0 * n * n)
        if finding == FOUND:
            det[0] = Scaled(whole, grain)
            return failure_of(NO_FAILURE, 0)
    if n <= DOUBLE_DOUBLE_SIZE and not accurate:
        det[0] = _in_double_double(w, system.a)
        error *= DBL_EPSILON
    if can_be_rounded(in_grains(det[0], grain), error):
        det[0] = rounded_to_grain(det[0], grain)
    return failure_of(NO_FAILURE, 0)


cdef inline Failure _find(Workspace* w, Problem* p, Operand a, Scaled* det) noexcept nogil:
    cdef System system
    if p.given:
        system = system_of(a, p.given, adjoint=False)
    else:
        a = order_zeros(&w.store, a)
        system = factor(&w.store, a, BY_MAXIMA, single=False, floor=0)
    det[0] = Scaled(0, 0)
    if system.failure.reason or is_structurally_singular(&system.factors.f):
        return system.failure
    if is_triangular(&system.factors.f):
        det[0] = from_factors(system.factors)
        return system.failure
    cdef DeterminantProbe probe = _probe(w, p, &system)
    if may_be_singular(probe.growth) and (
        _repeats_a_row(a, w.store.sizes) or _repeats_a_row(adjoint_of(a), w.store.sizes)
    ):
        return system.failure
    if not (is_stable_determinant(a.rows, probe.error) or system.matched):
        if p.given:
            a = order_zeros(&w.store, a)
        if match(&w.store, a):
            system = factor(&w.store, a, AS_SET, single=False, floor=0)
            if system.failure.reason:
                return system.failure
            probe = _probe(w, p, &system)
    det[0] = from_factors(system.factors)
    cdef bint stable = is_stable_determinant(a.rows, probe.error)
    # Reading all of a matrix of integers would add a third to the time.
    if stable and a.rows > SMALL and is_beyond_doubt(
        probe.growth, in_grains(det[0], grain_of(&system.a, 2)),
    ):
        return system.failure
    return _sharpen(w, p, system, stable, det)


cdef inline void _store(Problem* p, Offsets at, Scaled det) noexcept nogil:
    """Fill an entry of p.x, and of p.logarithms if there are any."""
    cdef Operand a = p.a
    cdef cdouble value = det.value
    cdef double size
    a.data += at.a
    if is_complex(p.kind) and is_symmetric(&a, hermitian=True):
        value = copysign(modulus(value), value.real)
    if not p.logarithms:
        value = shifted(value, clipped(det.exponent))
        if p.errors == WARN and modulus(value) > (FLT_MAX if is_single(p.kind) else DBL_MAX):
            record(p, failure_of(OVERFLOW, 0))
    else:
        size = modulus(value)
        if not size:
            value = 0
        elif is_complex(p.kind):
            value = value / size
        else:
            value = copysign(1, value.real)
        write(
            p.logarithms + at.x * size_of(p.kind) // parts_in(p.kind), p.kind,
            log(size) + det.exponent * log(2.0) if size else -INFINITY)
    set_value(p.x + at.x * size_of(p.kind), p.kind, value + 0)


cdef inline void find_determinant(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    cdef Scaled det
    cdef Operand a
    cdef Failure failure = read_matrix(w, p, at, &a)
    if not failure.reason:
        failure = _find(w, p, a, &det)
    if not failure.reason:
        _store(p, at, det)
    elif failure.reason != INTERRUPTED:
        fail_rhs(p, at.x, failure)


cdef inline void finish_determinant(
    Workspace* w, Problem* p, Offsets at, Determinant* found,
) noexcept nogil:
    """Store the determinant from a lane if it is accurate; or else find it anew."""
    cdef Operand a = p.a
    cdef Scaled det = found.product
    a.data += at.a
    if found.rcond and found.may_be_triangular and from_diagonal(&a, &det):
        _store(p, at, det)
        return
    cdef int64_t grain = grain_of(&a, a.columns)
    cdef double grains = in_grains(found.product, grain)
    if not is_accurate_determinant(a.rows, found.rcond, grains, eps_of(p.kind)):
        find_determinant(w, p, at)
    elif grains and can_be_rounded(grains, determinant_error(a.rows, found.rcond)):
        _store(p, at, rounded_to_grain(found.product, grain))
    else:
        _store(p, at, found.product)
