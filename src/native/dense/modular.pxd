# Gaussian elimination modulo a prime p, which makes no rounding error. It tells whether a matrix is
# exactly singular, and gives a determinant that is a small integer. No solution is found this way.
#
# Floating-point numbers are whole multiples of powers of two, so they have residues. A singular
# matrix is singular modulo every prime. A regular one is so modulo three primes near 2^23 with a
# chance of about 2^-69. Each p is 5 modulo 8, which makes 2^((p - 1) / 4) a square root of -1 that
# can stand for i. Residues lie between -p/2 and p/2, and are held in floating point.

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from layout.matrix cimport Extent
from layout.operand cimport Operand, entry_of, extent_of
from layout.square cimport BEYOND_REACH, FOUND, MEMORY_SHORT, WHOLE_BITS, Finding
from machine.arena cimport Arena, empty_arena, laying_out, take, take_reals
from machine.inlining cimport inlined
from machine.scalar cimport field, parts_of, round_up
from machine.team cimport Call, interrupted, release
from machine.tuning cimport PADDING
from machine.vec cimport Vec, fused_less, load, load_single, store, store_single, width_of

cdef enum:
    PRIMES = 3
    EXPONENTS = 2048
    UNIT_EXPONENT = 1023
    # So many products of residues add up exactly in a double.
    EXACT_TERMS = 128
    # Rows that pass over the earlier ones together.
    GROUP = 4

ctypedef struct Modulus:
    double prime, inverse

# Rows in echelon form: each is zero outside its extent, and starts with 1.
ctypedef struct Echelon:
    Modulus p
    Py_ssize_t n, stride
    float* rows
    Extent* extents
    double* work
    # For the exponent fields low..high: 2 to that power, less UNIT_EXPONENT.
    float* powers
    int low, high
    # What stands for i; and the determinant so far.
    double unit, determinant


cdef inline Modulus _modulus(int which) noexcept nogil:
    cdef double prime = 8388581 if which == 0 else 8388461 if which == 1 else 8388421
    return Modulus(prime, inverse=1 / prime)


cdef inline double _reduced(double value, Modulus p) noexcept nogil:
    """For a whole number under 2^52. Adding 1.5 2^52 rounds the quotient."""
    return value - (value * p.inverse + 6755399441055744.0 - 6755399441055744.0) * p.prime


cdef inline Vec[double] _reduced_vector(Vec[double] values, Modulus p) noexcept nogil:
    cdef Vec[double] shift = Vec[double](6755399441055744.0)
    return values - (values * Vec[double](p.inverse) + shift - shift) * Vec[double](p.prime)


cdef inline double _power(double base, int64_t exponent, Modulus p) noexcept nogil:
    """The exponent may be negative."""
    cdef int64_t order = <int64_t>p.prime - 1
    cdef double result = 1
    exponent = (exponent % order + order) % order
    while exponent:
        if exponent & 1:
            result = _reduced(result * base, p)
        base = _reduced(base * base, p)
        exponent >>= 1
    return result


cdef inline double _power_of_two(Echelon* e, int exponent) noexcept nogil:
    while exponent > e.high:
        e.powers[e.high + 1] = _reduced(2.0 * e.powers[e.high], e.p)
        e.high += 1
    while exponent < e.low:
        e.powers[e.low - 1] = _reduced((e.p.prime + 1) / 2 * e.powers[e.low], e.p)
        e.low -= 1
    return e.powers[exponent]


cdef inline double _residue(Echelon* e, double value) noexcept nogil:
    """Of 2^52 times the value; not reduced, but no larger than a product of two residues."""
    cdef int64_t bits
    if value == 0:
        return 0
    memcpy(&bits, &value, sizeof(double))
    cdef int exponent = bits >> 52 & 2047
    cdef int64_t whole = bits & ((1LL << 52) - 1) | <int64_t>(exponent > 0) << 52
    cdef double size = _reduced((whole >> 23) * (8388608 - e.p.prime) + (whole & 8388607), e.p)
    return size * (1 | bits >> 63) * _power_of_two(e, max(exponent, 1))


cdef inline void _read_row(
    Echelon* e, Operand* a, Py_ssize_t i, double* out, field* _,
) noexcept nogil:
    cdef Extent extent = extent_of(a, i, 1, 1)
    cdef Py_ssize_t j
    cdef field entry
    for j in range(extent.first, extent.end):
        entry = entry_of(a, i, j, _)
        if field is double:
            out[j] = _residue(e, entry)
        else:
            out[j] = _residue(e, entry.real) + _reduced(_residue(e, entry.imag), e.p) * e.unit


cdef inline void _reduce_all(double* values, Py_ssize_t count, Modulus p) noexcept nogil:
    cdef Py_ssize_t j = 0
    while j < count:
        store(values + j, _reduced_vector(load(values + j), p))
        j += width_of(values)


cdef inline inlined _take_out(
    Echelon* e, double* work, Py_ssize_t count, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    """Eliminate the leading entries of rows first..last from `count` rows of work."""
    cdef Py_ssize_t width = width_of(work), stride = e.stride, k, i, j, end
    cdef Vec[double] amounts[GROUP]
    cdef Vec[double] entries
    cdef double amount, size
    for k in range(first, last):
        size = 0
        for i in range(count):
            amount = _reduced(work[i * stride + e.extents[k].first], e.p)
            amounts[i] = Vec[double](amount)
            size += fabs(amount)
        j = e.extents[k].first & -width
        end = e.extents[k].end if size else 0
        while j < end:
            load_single(entries, e.rows + k * stride + j)
            for i in range(count):
                store(work + i * stride + j, fused_less(
                    entries, amounts[i], load(work + i * stride + j)))
            j += width
        if k % EXACT_TERMS == EXACT_TERMS - 1:
            _reduce_all(work, count * stride, e.p)


cdef inline bint _add_row(Echelon* e, double* work, Py_ssize_t i) noexcept nogil:
    """Make what is left of a row of work into row i. False if nothing is."""
    cdef Py_ssize_t first = 0, end = e.n, j
    _reduce_all(work, e.n, e.p)
    while first < end and work[first] == 0:
        first += 1
    if first == end:
        return False
    while work[end - 1] == 0:
        end -= 1
    cdef int exchanges = 0
    for j in range(i):
        exchanges += e.extents[j].first > first
    e.determinant = _reduced(e.determinant * (-work[first] if exchanges & 1 else work[first]), e.p)
    e.extents[i] = Extent(first, end)
    if i == e.n - 1:
        return True
    cdef Vec[double] inverse = Vec[double](_power(work[first], -1, e.p))
    j = first & -width_of(work)
    while j < end:
        store_single(e.rows + i * e.stride + j, _reduced_vector(load(work + j) * inverse, e.p))
        j += width_of(work)
    return True


cdef inline Py_ssize_t _eliminate(
    Echelon* e, Operand* a, Modulus p, int sign, Call* call, field* _,
) noexcept nogil:
    """Returns the first row that depends on those before it, or n. `sign` is that of i."""
    cdef Py_ssize_t n = e.n, top = 0, count, i
    e.p = p
    e.low = e.high = UNIT_EXPONENT
    e.powers[UNIT_EXPONENT] = e.determinant = 1
    if parts_of(_) == 2:
        e.unit = sign * _power(2, <int64_t>p.prime // 4, p)
    while top < n and not (top > 64 and interrupted(call)):
        count = min(n - top, <Py_ssize_t>GROUP)
        memset(e.work, 0, GROUP * e.stride * sizeof(double))
        for i in range(count):
            _read_row(e, a, top + i, e.work + i * e.stride, _)
        _take_out(e, e.work, GROUP, 0, top)
        for i in range(count):
            _take_out(e, e.work + i * e.stride, 1, top, top + i)
            if not _add_row(e, e.work + i * e.stride, top + i):
                e.determinant = 0
                return top + i
        top += count
    return n


cdef inline bint _open(Echelon* e, Arena* arena, Py_ssize_t n, float* powers) noexcept nogil:
    e.n = n
    e.stride = round_up(n, PADDING)
    e.powers = powers
    while laying_out(arena):
        e.rows = <float*>take(arena, n * e.stride * sizeof(float))
        e.work = take_reals(arena, GROUP * e.stride)
        e.extents = <Extent*>take(arena, n * sizeof(Extent))
    return arena.block != NULL


cdef inline Py_ssize_t exactly_dependent_row(Operand* a, Call* call, field* _) noexcept nogil:
    """The first row that depends on those before it; a.rows if none does; -1 if memory is short."""
    cdef float powers[EXPONENTS]
    cdef Arena arena = empty_arena()
    cdef Py_ssize_t found = 0
    cdef Echelon e
    cdef int which
    if not _open(&e, &arena, a.rows, powers):
        return -1
    for which in range(PRIMES):
        if found < a.rows:
            found = max(found, _eliminate(&e, a, _modulus(which), 1, call, _))
    release(arena.block)
    return found


cdef inline void _determinant_modulo(
    Echelon* e, Operand* a, int64_t exponent, Modulus p, Call* call, double* parts, field* _,
) noexcept nogil:
    """Fill in the residues of the parts of det(a) / 2^exponent."""
    cdef double scale = _power(2, -exponent - 52 * e.n - (parts_of(_) - 1), p), other
    _eliminate(e, a, p, 1, call, _)
    parts[0] = _reduced(e.determinant * scale, p)
    if parts_of(_) == 2:
        # Half of det(a), and half of its conjugate. The unit that is left stands for -i.
        _eliminate(e, a, p, -1, call, _)
        other = _reduced(e.determinant * scale, p)
        parts[1] = _reduced((parts[0] - other) * e.unit, p)
        parts[0] = _reduced(parts[0] + other, p)


cdef inline Finding whole_determinant(
    Operand* a, int64_t exponent, Call* call, field* out,
) noexcept nogil:
    """det(a) / 2^exponent, which must be a whole number, if its parts are under 2^WHOLE_BITS.

    Two primes give it by the Chinese remainder theorem, and the third confirms it. A larger one
    passes for such a number with a chance of 2^-28.
    """
    cdef float powers[EXPONENTS]
    cdef Arena arena = empty_arena()
    cdef Modulus first = _modulus(0), second = _modulus(1), third = _modulus(2)
    cdef double values[2]
    cdef double residues[2]
    cdef bint small = True
    cdef double digit
    cdef Py_ssize_t part
    cdef Echelon e
    if not _open(&e, &arena, a.rows, powers):
        return MEMORY_SHORT
    _determinant_modulo(&e, a, exponent, first, call, values, out)
    _determinant_modulo(&e, a, exponent, second, call, residues, out)
    for part in range(parts_of(out)):
        digit = _reduced((residues[part] - values[part]) * _power(first.prime, -1, second), second)
        values[part] += digit * first.prime
        small &= fabs(values[part]) < 1LL << WHOLE_BITS
    if small:
        _determinant_modulo(&e, a, exponent, third, call, residues, out)
    for part in range(parts_of(out)):
        small &= _reduced(values[part] - residues[part], third) == 0
    release(arena.block)
    memcpy(<char*>out, values, sizeof(field))
    return FOUND if small else BEYOND_REACH
