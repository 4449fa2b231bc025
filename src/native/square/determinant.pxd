# det A = (product of the betas) (-1)^(reflections + exchanges) / (product of the scales).
#
# A determinant cannot be refined, so it keeps whatever the factorization has lost. A *probe*, one
# solve for a pseudo-random right-hand side, measures that by its backward error. If that is large,
# a copy is scaled by a matching and factored. Then rcond bounds the error.
#
# Each row holds whole multiples of a power of two, so the determinant is a multiple of the product
# of those powers, its *divisor*. It is rounded to a multiple if its error allows. If not, and it
# may be zero or ought to be exact, it is found modulo primes.

from libc.float cimport DBL_MAX, FLT_MAX
from libc.limits cimport INT_MIN
from libc.math cimport INFINITY, copysign, fabs, log, rint
from libc.stdint cimport int64_t, uint64_t

from householder._simd cimport dense
from layout.matrix cimport (
    LQ, Extent, Factored, Matrix, Ordering, Row, copy_row, drop_scales, row_of, take_rows,
)
from layout.operand cimport (
    Operand, conjugate_of, extent_of, get_beta, get_entry, is_symmetric, operand_entry,
    set_identity, write,
)
from layout.problem cimport (
    OVERFLOW, VIA_MATCHING, VIA_MODULAR, WARN, Failure, Offsets, Problem, fail_rhs, failure_of,
    matrix_at, record,
)
from layout.request cimport SMALL
from layout.square cimport Dyadic, LaneDeterminant, ScaledNumber, dyadic, lay_out_team
from machine.arena cimport Arena, exchange, laying_out
from machine.scalar cimport (
    COMPLEX128, cdouble, eps_of, exponent_of, field, is_complex, is_single, modulus, parts_of,
    shifted, size_of, unit_scale, widened,
)
from machine.team cimport Team, bit_count, lowest_bit, took
from square.attempt cimport fill_probe, find_residuals, refinement_for, solve_rows
from square.factors cimport (
    AS_SET, BY_MAXIMA, System, estimated, factor, is_structurally_singular, is_triangular,
    order_zeros, system_of,
)
from square.policy cimport (
    batched_rcond_wanted, determinant_error, exact_reach, is_beyond_doubt, is_stable_determinant,
    loses_digits, targets_for,
)
from square.refinement cimport Refinement
from square.workspace cimport Workspace, read_matrix

cdef enum:
    # A fraction with more bits than this is taken as rounded, and no multiple of anything useful.
    FRACTION_BITS = 44
    NO_DIVISOR = INT_MIN

# What a probe finds: the backward error, and the largest entry of the solution.
ctypedef struct DeterminantProbe:
    double error, growth


cdef inline void _normalize(cdouble* value, int64_t* exponent) noexcept nogil:
    """Keep it near enough to 1 for a tiny imaginary part to stay in range."""
    cdef double scale
    if not 1e-9 < modulus(value[0]) < 1e9:
        scale = unit_scale(max(fabs(value[0].real), fabs(value[0].imag)))
        value[0] *= scale
        exponent[0] -= exponent_of(scale)


cdef inline void _take_factor(ScaledNumber* product, cdouble value) noexcept nogil:
    _normalize(&value, &product.exponent)
    product.value *= value
    _normalize(&product.value, &product.exponent)


cdef inline ScaledNumber _from_factors(Factored* factored) noexcept nogil:
    cdef LQ* f = &factored.lq
    cdef ScaledNumber det = ScaledNumber(-1 if f.ordering and f.ordering.odd else 1, 0)
    cdef Py_ssize_t i
    for i in range(f.factors.rows):
        _take_factor(&det, -get_beta(f, i) if f.tau[i] != 0 else get_beta(f, i))
        det.exponent -= exponent_of(factored.row_scale[i]) + exponent_of(factored.column_scale[i])
    return det


cdef inline ScaledNumber _from_triangle(Operand* a, Ordering* ordering) noexcept nogil:
    """From the caller's entries, which no scaling has pushed out of range."""
    cdef ScaledNumber det = ScaledNumber(-1 if ordering.odd else 1, 0)
    cdef Py_ssize_t k
    for k in range(a.rows):
        _take_factor(&det, operand_entry(a, ordering.rows[k], ordering.columns[k]))
    return det


cdef inline bint _from_diagonal(Operand* a, ScaledNumber* out) noexcept nogil:
    """For up to 64 rows. False unless triangular in some order."""
    cdef Py_ssize_t n = a.rows, i, j
    cdef uint64_t rows[64]
    cdef uint64_t columns = ~0ULL, waiting = ~0ULL >> (64 - n), before = 0, left, rest
    cdef int swaps = 0
    out[0] = ScaledNumber(1, 0)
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
                _take_factor(out, operand_entry(a, i, lowest_bit(left)))
                swaps += bit_count(waiting & ((1ULL << i) - 1)) + bit_count(columns & (left - 1))
                waiting = waiting ^ 1ULL << i
                columns = columns ^ left
    out.value = -out.value if swaps & 1 else out.value
    return not waiting


cdef inline int64_t _known_divisor(Operand* a, Py_ssize_t terms) noexcept nogil:
    """Its exponent, or NO_DIVISOR. For most data the first entry settles that.

    Only so many nonzero entries of each row are read. Fewer than all give a bound from above.
    """
    cdef Py_ssize_t i, j, part, left
    cdef int64_t divisor = 0
    cdef int bottom
    cdef Dyadic number
    cdef Extent extent
    cdef cdouble entry
    for i in range(a.rows):
        bottom = 1024
        left = terms
        extent = extent_of(a, i, 1, 1)
        for j in range(extent.first, extent.end):
            entry = operand_entry(a, i, j)
            for part in range(1 + (entry.imag != 0)):
                number = dyadic((<double*>&entry)[part])
                if number.odd >> FRACTION_BITS and number.exponent < 0:
                    return NO_DIVISOR
                bottom = min(bottom, number.exponent if number.odd else bottom)
            left -= entry != 0
            if not left:
                break
        divisor += bottom
    return divisor


cdef inline int _clipped(int64_t exponent, int most) noexcept nogil:
    return max(min(exponent, most), -most)


cdef inline double _over_divisor(ScaledNumber det, int64_t divisor) noexcept nogil:
    if divisor == NO_DIVISOR:
        return INFINITY
    return shifted(modulus(det.value), _clipped(det.exponent - divisor, 4096))


cdef inline bint _is_beyond(Operand* a, ScaledNumber det, double reach) noexcept nogil:
    """By a few entries. Reading all of a matrix of integers would add a third to the time."""
    return _over_divisor(det, _known_divisor(a, 1 if a.rows <= SMALL else 2)) > reach


cdef inline void _settle(
    Workspace* w, Problem* p, Operand* a, double rcond, bint lossy, ScaledNumber* det,
) noexcept nogil:
    """Make the determinant exact, if it is in doubt and within reach."""
    cdef Py_ssize_t n = a.rows
    cdef int64_t divisor = _known_divisor(a, n)
    cdef double quotient = _over_divisor(det[0], divisor), error = determinant_error(n, rcond)
    cdef double reach = exact_reach(n, lossy, eps_of(p.kind))
    if quotient * error < 0.5:
        det.value = shifted(det.value, _clipped(det.exponent - divisor, 4096))
        det.value.real, det.value.imag = rint(det.value.real), rint(det.value.imag)
        det.exponent = divisor
        return
    # Of a large matrix of rounded numbers, all that is asked is whether it is singular.
    if divisor == NO_DIVISOR and reach < INFINITY:
        reach = 0
    if not (error < INFINITY and quotient > reach) or (lossy and reach):
        took(w.team.call, VIA_MODULAR)
        dense.exact_determinant(a, error < INFINITY, reach, w.team.call, det)


cdef inline bint _has_complex_step(Operand* a) noexcept nogil:
    """Whether it has imaginary parts, and in each row their squares are lost in rounding."""
    cdef Py_ssize_t i, j
    cdef double real, imaginary, any_imaginary = 0
    cdef cdouble entry
    for i in range(a.rows):
        real = imaginary = 0
        for j in range(a.columns):
            entry = operand_entry(a, i, j)
            real, imaginary = max(real, fabs(entry.real)), max(imaginary, fabs(entry.imag))
        if imaginary > 1e-8 * real:
            return False
        any_imaginary += imaginary
    return any_imaginary != 0


cdef inline void _differentiate(Workspace* w, System* system, ScaledNumber* det) noexcept nogil:
    """Take the imaginary part from Jacobi's formula, det(A) trace(A^-1 Im A).

    The phases of the betas grow from row to row, and cancel in their product.
    """
    cdef Py_ssize_t n = system.a.rows, i, j
    cdef Arena arena
    cdef Team team = w.team
    cdef Matrix inverse
    cdef cdouble trace = 0
    while laying_out(&arena, team.call):
        inverse = take_rows(&arena, n, n, COMPLEX128)
        lay_out_team(&team, &arena, n, n, 1, COMPLEX128)
    if not arena.block:
        return
    set_identity(&inverse)
    dense.solve_rows(
        &inverse, &system.factors.lq, adjoint=False, many=True, flushed=True, team=&team)
    for i in range(n):
        for j in range(n):
            trace += conjugate_of(get_entry(&inverse, i, j)) * (
                operand_entry(&system.a, i, j).imag * system.equations[i] * system.unknowns[j])
    # The formula is of first order, so it fails where Re A is singular three times over.
    cdef double step = (det.value * trace).real
    cdef double error = min(determinant_error(n, system.condition.rcond), 1.0)
    if fabs(step - det.value.imag) <= error * modulus(det.value):
        det.value.imag = step


cdef inline DeterminantProbe _probe(Workspace* w, Problem* p, System* system) noexcept nogil:
    cdef Refinement job = refinement_for(w, p, system, targets_for(p.request))
    cdef Row r = row_of(&job.chunk.r, 0), y = row_of(&job.chunk.y, 0)
    fill_probe(r, 0)
    copy_row(row_of(&job.chunk.b, 0), r)
    solve_rows(&job, system)
    if not dense.is_finite(r):
        return DeterminantProbe(error=INFINITY, growth=INFINITY)
    copy_row(y, r)
    find_residuals(&job, system, extended=False, corrected=False)
    return DeterminantProbe(
        error=dense.backward_error_in_modulus(r, row_of(&job.chunk.bounds, 0)),
        growth=dense.largest_of(y))


cdef inline System _matched(Workspace* w, System system, int64_t* exponent) noexcept nogil:
    """The system of a copy that is scaled by a matching, if there is one."""
    cdef Operand a = system.a
    cdef Py_ssize_t n = a.rows, size = size_of(widened(a.kind))
    cdef char* copy = exchange(&w.matched, n * n * size, w.team.call)
    took(w.team.call, VIA_MATCHING)
    if not (copy and dense.copy_matched(&a, copy, exponent, w.team.call)):
        return system
    a.data, a.kind, a.row_stride, a.column_stride = copy, widened(a.kind), n * size, size
    drop_scales(&w.store.own)
    return factor(&w.store, a, AS_SET, single=False, floor=0)


cdef inline Failure _find(Workspace* w, Problem* p, Operand a, ScaledNumber* det) noexcept nogil:
    cdef System system
    cdef int64_t exponent = 0
    if p.given:
        system = system_of(a, p.given, adjoint=False)
    else:
        system = factor(&w.store, order_zeros(&w.store, a), BY_MAXIMA, single=False, floor=0)
    a = system.a
    det[0] = ScaledNumber(0, 0)
    if system.failure.reason or is_structurally_singular(&system.factors.lq):
        return system.failure
    if is_triangular(&system.factors.lq):
        det[0] = _from_triangle(&a, system.factors.lq.ordering)
        return system.failure
    cdef DeterminantProbe probe = _probe(w, p, &system)
    if not is_stable_determinant(a.rows, probe.error):
        if p.given:
            system.a = order_zeros(&w.store, a)
        system = _matched(w, system, &exponent)
        if system.failure.reason:
            return system.failure
        probe = _probe(w, p, &system)
    det[0] = _from_factors(system.factors)
    det.exponent += exponent
    cdef bint stable = is_stable_determinant(a.rows, probe.error)
    cdef bint step = is_complex(p.kind) and _has_complex_step(&a)
    if stable and not step and is_beyond_doubt(a.rows, probe.growth) and _is_beyond(
        &a, det[0], exact_reach(a.rows, False, eps_of(p.kind)),
    ):
        return system.failure
    system = estimated(&w.store, system, batched_rcond_wanted(&p.request))
    if step:
        _differentiate(w, &system, det)
    cdef double rcond = system.condition.rcond
    _settle(w, p, &a, rcond, loses_digits(rcond) or not stable, det)
    return system.failure


cdef inline void _store_number(
    Problem* p, Offsets at, field value, int64_t exponent,
) noexcept nogil:
    cdef double size
    cdef int near = _clipped(exponent, 300)
    if not p.logarithms:
        value = shifted(value, _clipped(exponent, 4096))
        if p.errors == WARN and modulus(value) > (FLT_MAX if is_single(p.kind) else DBL_MAX):
            record(p, failure_of(OVERFLOW, 0))
    else:
        size = modulus(value)
        value = value / size if size else 0
        size = log(shifted(size, near)) + (exponent - near) * log(2.0) if size else -INFINITY
        write(p.logarithms + at.x * size_of(p.kind) // parts_of(&value), p.kind, size)
    write(p.x + at.x * size_of(p.kind), p.kind, value + 0)


cdef inline void _store(Problem* p, Offsets at, ScaledNumber* det) noexcept nogil:
    """Fill an entry of p.x, and of p.logarithms if there are any."""
    cdef Operand a
    if not is_complex(p.kind):
        _store_number(p, at, det.value.real, det.exponent)
        return
    a = matrix_at(p, at)
    if is_symmetric(&a, hermitian=True):
        det.value = copysign(modulus(det.value), det.value.real)
    _store_number(p, at, det.value, det.exponent)


cdef inline void find_determinant(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    cdef ScaledNumber det
    cdef Operand a
    if not read_matrix(w, p, at, &a):
        return
    cdef Failure failure = _find(w, p, a, &det)
    if failure.reason:
        fail_rhs(p, at.x, failure)
    else:
        _store(p, at, &det)


cdef inline bint _takes_few_primes(Operand* a) noexcept nogil:
    """Whether they cost less than trying for a better factorization. If so, it is finite."""
    cdef Py_ssize_t i, j
    cdef double size
    if a.rows > 4:
        return False
    for i in range(a.rows):
        for j in range(a.rows):
            size = modulus(operand_entry(a, i, j))
            if size and not 1e-30 < size < 1e30:
                return False
    return True


cdef inline void finish_determinant(
    Workspace* w, Problem* p, Offsets at, LaneDeterminant* found,
) noexcept nogil:
    """Store the determinant from a lane, or else find it anew."""
    cdef Operand a = matrix_at(p, at)
    cdef ScaledNumber det
    cdef bint lossy = loses_digits(found.rcond)
    cdef cdouble value = found.product.value
    cdef bint nearly_real = is_complex(p.kind) and fabs(value.imag) < 1e-4 * fabs(value.real)
    if found.rcond and found.may_be_triangular and _from_diagonal(&a, &det):
        found.product = det
    elif (lossy and not _takes_few_primes(&a)) or (nearly_real and _has_complex_step(&a)):
        find_determinant(w, p, at)
        return
    elif lossy or not _is_beyond(&a, found.product, exact_reach(a.rows, lossy, eps_of(p.kind))):
        _settle(w, p, &a, found.rcond, lossy, &found.product)
    _store(p, at, &found.product)
