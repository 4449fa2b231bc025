# det A = (product of the betas) (-1)^(reflections + exchanges) / (product of the scales).
#
# If each row holds small multiples of a power of two, the determinant is a multiple of the
# product of those powers, its known *divisor*. It is rounded to a multiple if its error allows.
#
# A determinant cannot be refined, so it keeps whatever the factorization has lost.
# A *probe*, one solve for a pseudo-random right-hand side, measures that by its backward error. If
# that is large, the matrix is scaled by a matching and factored again. A small matrix that may
# still have lost digits is factored in double-double precision. A determinant that must be a whole
# number is rounded if its error allows, and else found modulo primes.

from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_MAX
from libc.limits cimport INT_MIN
from libc.math cimport INFINITY, copysign, log, rint
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from householder._simd cimport dense
from layout.matrix cimport LQ, Extent, Factored, Ordering, Row, copy_row, row_of
from layout.operand cimport (
    Operand, adjoint_of, extent_of, get_beta, is_symmetric, operand_entry, set_entry, write,
)
from layout.problem cimport (
    INTERRUPTED, NO_FAILURE, OVERFLOW, VIA_DOUBLE_DOUBLE, VIA_MODULAR, WARN, Failure, Offsets,
    Problem, fail_rhs, failure_of, out_of_memory, record,
)
from layout.request cimport SMALL
from layout.square cimport FOUND, MEMORY_SHORT, Finding, LaneDeterminant, ScaledNumber
from machine.scalar cimport (
    cdouble, eps_of, exponent_of, field, is_complex, is_single, modulus, parts_of, pseudorandom,
    round_up, shifted, size_of, unit_scale,
)
from machine.team cimport bit_count, lowest_bit
from machine.tuning cimport PADDING
from square.attempt cimport find_residuals, refinement_for, solve_rows
from square.factors cimport (
    AS_SET, BY_MAXIMA, System, apply_scales, estimated, factor, is_structurally_singular,
    is_triangular, match, order_zeros, system_of,
)
from square.policy cimport (
    DOUBLE_DOUBLE_SIZE, batched_rcond_wanted, can_be_rounded, determinant_error,
    is_accurate_determinant, is_beyond_doubt, is_stable_determinant, may_be_singular,
    may_be_small_integer, solve_targets,
)
from square.refinement cimport Refinement
from square.workspace cimport Workspace, read_matrix

cdef enum:
    # A *small* multiple has no more bits than this.
    SMALL_BITS = 26
    NO_DIVISOR = INT_MIN

# What a probe finds: the backward error, and the largest entry of the solution.
ctypedef struct DeterminantProbe:
    double error, growth


cdef inline void _take_factor(cdouble* product, int64_t* exponent, cdouble value) noexcept nogil:
    """The value is under 1e150."""
    cdef double scale
    if not 1e-150 < modulus(value):
        scale = unit_scale(modulus(value))
        value *= scale
        exponent[0] -= exponent_of(scale)
    product[0] *= value
    if not 1e-150 < modulus(product[0]) < 1e150:
        scale = unit_scale(modulus(product[0]))
        product[0] *= scale
        exponent[0] -= exponent_of(scale)


cdef inline ScaledNumber unscaled(
    cdouble product, int64_t exponent, Factored* factored,
) noexcept nogil:
    """From the determinant of the scaled and ordered matrix."""
    cdef Ordering* ordering = factored.lq.ordering
    cdef Py_ssize_t i
    for i in range(factored.lq.factors.rows):
        exponent -= exponent_of(factored.row_scale[i])
        exponent -= exponent_of(factored.column_scale[i])
    if ordering and ordering.odd:
        product = -product
    return ScaledNumber(product, exponent)


cdef inline ScaledNumber from_factors(Factored* factored) noexcept nogil:
    cdef LQ* f = &factored.lq
    cdef cdouble product = 1, beta
    cdef int64_t exponent = 0
    cdef Py_ssize_t i
    for i in range(f.factors.rows):
        beta = get_beta(f, i)
        _take_factor(&product, &exponent, -beta if f.tau[i] != 0 else beta)
    return unscaled(product, exponent, factored)


cdef inline bint from_diagonal(Operand* a, ScaledNumber* out) noexcept nogil:
    """For up to 64 rows in the range of lanes. False unless triangular in some order."""
    cdef Py_ssize_t n = a.rows, i, j
    cdef uint64_t rows[64]
    cdef uint64_t columns = ~0ULL, waiting = ~0ULL >> (64 - n), before = 0, left, rest
    cdef cdouble product = 1
    cdef int swaps = 0
    out.exponent = 0
    for i in range(n):
        rows[i] = 0
        for j in range(n):
            rows[i] |= <uint64_t>(operand_entry(a, i, j) != 0) << j
    while waiting and waiting != before:
        before = rest = waiting
        while rest:
            i = lowest_bit(rest)
            rest = rest & (rest - 1)
            left = rows[i] & columns
            if left and not left & (left - 1):
                _take_factor(&product, &out.exponent, operand_entry(a, i, lowest_bit(left)))
                swaps += bit_count(waiting & ((1ULL << i) - 1)) + bit_count(columns & (left - 1))
                waiting = waiting ^ 1ULL << i
                columns = columns ^ left
    out.value = -product if swaps & 1 else product
    return not waiting


cdef inline int64_t known_divisor(Operand* a, Py_ssize_t terms) noexcept nogil:
    """Its exponent, or NO_DIVISOR. For most data the first entry settles that.

    Only so many nonzero entries of each row are read. Fewer than all give a bound from above.
    """
    cdef Py_ssize_t i, j, part, left
    cdef int64_t divisor = 0
    cdef int top, bottom, exponent
    cdef uint64_t bits
    cdef Extent extent
    cdef cdouble entry
    for i in range(a.rows):
        top = -2000
        bottom = 2000
        left = terms
        extent = extent_of(a, i, 1, 1)
        for j in range(extent.first, extent.end):
            entry = operand_entry(a, i, j)
            left -= entry != 0
            if left < 0:
                break
            for part in range(1 + (entry.imag != 0)):
                memcpy(&bits, <double*>&entry + part, sizeof(double))
                if bits << 1:
                    exponent = (bits >> 52 & 2047) - 1023
                    top = max(top, exponent)
                    bottom = min(bottom, exponent - 52 + lowest_bit(bits | 1ULL << 52))
                    if top - bottom >= SMALL_BITS or exponent == -1023:
                        return NO_DIVISOR
        divisor += bottom
    return divisor


cdef inline double over_divisor(ScaledNumber det, int64_t divisor) noexcept nogil:
    return shifted(
        modulus(det.value), clipped(det.exponent - divisor)) if divisor != NO_DIVISOR else 0


cdef inline int clipped(int64_t exponent) noexcept nogil:
    return max(min(exponent, 4096), -4096)


cdef inline ScaledNumber rounded_to_multiple(ScaledNumber det, int64_t divisor) noexcept nogil:
    if 0 < over_divisor(det, divisor) < 1 / DBL_EPSILON:
        det.value = shifted(det.value, clipped(det.exponent - divisor))
        det.value.real = rint(det.value.real)
        det.value.imag = rint(det.value.imag)
        det.exponent = divisor
    return det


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
            total += operand_entry(&a, i, j) * pseudorandom(j)
        sums[i] = modulus(total)
        for k in range(i):
            j = -1 if sums[k] < sums[i] or sums[k] > sums[i] else 0
            while 0 <= j < n and operand_entry(&a, i, j) == operand_entry(&a, k, j):
                j += 1
            if j == n:
                return True
    return False


cdef inline ScaledNumber _in_double_double(Workspace* w, Operand a) noexcept nogil:
    """Overwrites the factors in the store."""
    cdef LQ* f = &w.store.own.lq
    cdef int64_t exponent = 0
    w.store.routes |= VIA_DOUBLE_DOUBLE
    apply_scales(&a, &w.store.own, w.store.sizes, &w.team)
    memset(w.team.shared, 0, f.factors.rows * f.factors.stride * size_of(f.factors.kind))
    cdef cdouble product = dense.determinant_double_double(f, w.team.shared, &exponent)
    return unscaled(product, exponent, &w.store.own)


cdef inline Failure _sharpen(
    Workspace* w, Problem* p, System system, bint stable, ScaledNumber* det,
) noexcept nogil:
    """Only small matrices and small integers are promised more than LU would give."""
    cdef Py_ssize_t n = p.a.rows
    cdef int64_t divisor = known_divisor(&system.a, n)
    cdef double quotient = over_divisor(det[0], divisor), error = INFINITY
    cdef bint accurate = stable
    cdef Finding finding
    cdef cdouble whole = 0
    if n <= SMALL or divisor != NO_DIVISOR:
        system = estimated(&w.store, system, batched_rcond_wanted(&p.request))
        error = determinant_error(n, system.condition.rcond)
        accurate &= is_accurate_determinant(n, system.condition.rcond, quotient, eps_of(p.kind))
    if divisor != NO_DIVISOR and may_be_small_integer(quotient, error):
        w.store.routes |= VIA_MODULAR
        finding = dense.whole_determinant(&system.a, divisor, w.team.call, &whole)
        if finding == MEMORY_SHORT:
            return out_of_memory(4.0 * n * n)
        if finding == FOUND:
            det[0] = ScaledNumber(whole, divisor)
            return failure_of(NO_FAILURE, 0)
    if n <= DOUBLE_DOUBLE_SIZE and not accurate:
        det[0] = _in_double_double(w, system.a)
        error *= DBL_EPSILON
    if can_be_rounded(over_divisor(det[0], divisor), error):
        det[0] = rounded_to_multiple(det[0], divisor)
    return failure_of(NO_FAILURE, 0)


cdef inline Failure _find(Workspace* w, Problem* p, Operand a, ScaledNumber* det) noexcept nogil:
    cdef System system
    if p.given:
        system = system_of(a, p.given, adjoint=False)
    else:
        a = order_zeros(&w.store, a)
        system = factor(&w.store, a, BY_MAXIMA, single=False, floor=0)
    det[0] = ScaledNumber(0, 0)
    if system.failure.reason or is_structurally_singular(&system.factors.lq):
        return system.failure
    if is_triangular(&system.factors.lq):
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
        probe.growth, over_divisor(det[0], known_divisor(&system.a, 2)),
    ):
        return system.failure
    return _sharpen(w, p, system, stable, det)


cdef inline void _store_number(
    Problem* p, Offsets at, field value, int64_t exponent,
) noexcept nogil:
    cdef double size
    if not p.logarithms:
        value = shifted(value, clipped(exponent))
        if p.errors == WARN and modulus(value) > (FLT_MAX if is_single(p.kind) else DBL_MAX):
            record(p, failure_of(OVERFLOW, 0))
    else:
        size = modulus(value)
        value = value / size if size else 0
        size = log(size) + exponent * log(2.0) if size else -INFINITY
        write(p.logarithms + at.x * size_of(p.kind) // parts_of(&value), p.kind, size)
    write(p.x + at.x * size_of(p.kind), p.kind, value + 0)


cdef inline void _store(Problem* p, Offsets at, ScaledNumber* det) noexcept nogil:
    """Fill an entry of p.x, and of p.logarithms if there are any."""
    if not is_complex(p.kind):
        _store_number(p, at, det.value.real, det.exponent)
        return
    cdef Operand a = p.a
    a.data += at.a
    if is_symmetric(&a, hermitian=True):
        det.value = copysign(modulus(det.value), det.value.real)
    _store_number(p, at, det.value, det.exponent)


cdef inline void find_determinant(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    cdef ScaledNumber det
    cdef Operand a
    cdef Failure failure = read_matrix(w, p, at, &a)
    if not failure.reason:
        failure = _find(w, p, a, &det)
    if not failure.reason:
        _store(p, at, &det)
    elif failure.reason != INTERRUPTED:
        fail_rhs(p, at.x, failure)


cdef inline void finish_determinant(
    Workspace* w, Problem* p, Offsets at, LaneDeterminant* found,
) noexcept nogil:
    """Store the determinant from a lane if it is accurate; or else find it anew."""
    cdef Operand a = p.a
    cdef ScaledNumber det
    a.data += at.a
    if found.rcond and found.may_be_triangular and from_diagonal(&a, &det):
        _store(p, at, &det)
        return
    cdef int64_t divisor = known_divisor(&a, a.columns)
    cdef double quotient = over_divisor(found.product, divisor)
    if not is_accurate_determinant(a.rows, found.rcond, quotient, eps_of(p.kind)):
        find_determinant(w, p, at)
        return
    if quotient and can_be_rounded(quotient, determinant_error(a.rows, found.rcond)):
        found.product = rounded_to_multiple(found.product, divisor)
    _store(p, at, &found.product)
