# Gaussian elimination modulo a prime p, which makes no rounding error. It tells whether a matrix is
# exactly singular, and gives a determinant that is in doubt. No solution is found this way.
#
# Over a power of two for each row and each column, its *unit*, the entries are whole numbers, and
# so is their determinant D. Their residues lie between -p/2 and p/2, and are held in doubles.
# Each p is 5 modulo 8, which makes 2^((p - 1) / 4) a square root of -1 that can stand for i.
#
# Each prime gives one more *digit* in Garner's mixed radix, D = d0 + p0 (d1 + p1 (d2 + ...)). The
# digits have either sign, so those beyond the size of D are zero, and the sum hardly cancels.
#
# Without a bound on D, it is taken as found once the product of the primes exceeds it by
# CONFIRMING_BITS. A hash of the entries picks the primes, so that none is always among the first.

from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, exp2, log2
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from dense.factoring.tile cimport SUBTRACT, UNBOUNDED, band, multiply, pack
from dense.rows cimport fetch_row, largest_of
from layout.matrix cimport fill_padded, stride_for
from layout.operand cimport Operand
from layout.square cimport ScaledNumber, dyadic
from machine.arena cimport Arena, laying_out, take_reals
from machine.double_double cimport add_product
from machine.scalar cimport exponent_of, field, modulus, parts_of, pieces, round_up, shifted
from machine.team cimport Call, interrupted
from machine.tuning cimport BLOCK_ROWS, MAX_PANEL, PADDING
from machine.vec cimport (
    Vec, absolute, at_most, by_exponent, first, fma, from_parts, fused_less, larger, largest,
    last_place, load, load_first, mantissa, smaller, splat, store, width_of,
)

# The largest primes under 2^PRIME_BITS. Half of them are enough for any matrix of 16 rows, each of
# which may span 2100 bits.
cdef extern from *:
    """
    enum { HH_PRIME_COUNT = 3000 };
    static double hh_primes[HH_PRIME_COUNT];
    """
    enum:
        PRIME_COUNT "HH_PRIME_COUNT"
    double all_primes "hh_primes"[PRIME_COUNT]

cdef enum:
    # With so many, the products of a panel's residues add up exactly in a double.
    PRIME_BITS = 23
    CONFIRMING_BITS = 30

ctypedef struct Modulus:
    double prime, inverse

# A residue that has yet to be divided.
ctypedef struct Quotient:
    double top, bottom

ctypedef struct Elimination:
    Operand* a
    Call* call
    Arena arena
    double* primes
    Modulus p
    Quotient determinant
    # The rows of the panel in hand are zero from column `end` on.
    Py_ssize_t n, stride, end
    double* rows
    double* packed
    double* line
    # The exponents of the product of the units, and of Hadamard's bound on the determinant.
    int64_t unit
    double bits
    # The normal numbers that bound the entries. For each exponent between them, the residue of its
    # power of two over that of the least.
    double least, most
    double* powers


cdef inline void list_primes() noexcept nogil:
    """By a sieve of the numbers top - 8 k."""
    cdef int top = (1 << PRIME_BITS) - 3, divisor = 3, count = 0, k
    cdef char composite[9 * PRIME_COUNT]
    memset(composite, False, sizeof(composite))
    while divisor * divisor <= top:
        k = top % divisor
        while k % 8:
            k += divisor
        while k < 8 * <int>sizeof(composite):
            composite[k // 8] = True
            k += 8 * divisor
        divisor += 2
    for k in range(<int>sizeof(composite)):
        if count < PRIME_COUNT and not composite[k]:
            all_primes[count] = top - 8 * k
            count += 1


cdef inline Vec[double] _reduced_vector(Vec[double] values, Modulus p) noexcept nogil:
    """For whole numbers under 2^52. Adding 1.5 2^52 rounds the quotient."""
    cdef Vec[double] shift = Vec[double](6755399441055744.0)
    cdef Vec[double] quotients = fma(values, Vec[double](p.inverse), shift) - shift
    return fused_less(quotients, Vec[double](p.prime), values)


cdef inline double _reduced(double value, Modulus p) noexcept nogil:
    return value - (value * p.inverse + 6755399441055744.0 - 6755399441055744.0) * p.prime


cdef inline double _power(double base, int64_t exponent, Modulus p) noexcept nogil:
    cdef double result = 1
    while exponent:
        if exponent & 1:
            result = _reduced(result * base, p)
        base = _reduced(base * base, p)
        exponent >>= 1
    return result


cdef inline double _inverse(double value, Modulus p) noexcept nogil:
    """By Euclid's algorithm. Each remainder is its factor times the value, and the last is +-1."""
    cdef double before = p.prime, factor = 1, factor_before = 0, quotient
    while value * value > 1:
        quotient = before / value + 6755399441055744.0 - 6755399441055744.0
        before, value = value, before - quotient * value
        factor_before, factor = factor, factor_before - quotient * factor
    return factor * value


cdef inline void _scale(
    double* out, double* values, Py_ssize_t count, double factor, Modulus p,
) noexcept nogil:
    cdef Py_ssize_t j = 0
    while j < count:
        store(out + j, _reduced_vector(load(values + j) * Vec[double](factor), p))
        j += width_of(values)


cdef inline Vec[double] _places(double* values, Py_ssize_t count) noexcept nogil:
    """The values of their last bits. A zero gives NaN, which `smaller` passes over."""
    cdef Vec[double] sizes = absolute(load_first(values, count))
    return last_place(sizes) | at_most(sizes, Vec[double](0.0))


cdef inline void _survey(Elimination* e, field* _) noexcept nogil:
    cdef Py_ssize_t parts = parts_of(_), length = e.n * parts, width = width_of(e.rows), i, j
    cdef Vec[double] places
    cdef double top, unit
    cdef uint64_t hashed = 0
    cdef double* columns = e.packed
    cdef double* row
    e.unit, e.bits, e.least, e.most = 0, e.n * log2(length) / 2, DBL_MAX, DBL_MIN
    fill_padded(columns, length, 2.0**1023)
    for i in range(e.n):
        row = <double*>fetch_row(e.a, i, <field*>e.line)
        places = Vec[double](2.0**1023)
        for j in range(pieces(length, width)):
            places = smaller(_places(row + j * width, length - j * width), places)
        top, unit = max(largest_of(row, length), DBL_MIN), -first(largest(-places))
        for j in range(pieces(length, width)):
            places = _places(row + j * width, length - j * width) / Vec[double](unit)
            store(columns + j * width, smaller(places, load(columns + j * width)))
        e.least, e.most = min(e.least, max(unit, DBL_MIN)), max(e.most, top)
        e.unit += dyadic(unit).exponent
        e.bits += exponent_of(top) + 1
        hashed = (hashed + dyadic(top).odd) * 0x9E3779B97F4A7C15ULL
    for j in range(e.n):
        e.unit += exponent_of(min(columns[j * parts], columns[(j + 1) * parts - 1]))
    e.primes = all_primes + (hashed >> 32) % (PRIME_COUNT // 2)


cdef inline void _choose_prime(Elimination* e, Py_ssize_t which) noexcept nogil:
    cdef double* powers = e.powers + exponent_of(e.least) + 1023
    cdef Py_ssize_t j
    e.p = Modulus(e.primes[which], inverse=1 / e.primes[which])
    for j in range(PADDING):
        powers[j] = 1 << j
    for j in range((exponent_of(e.most) - exponent_of(e.least)) // PADDING):
        _scale(powers + (j + 1) * PADDING, powers + j * PADDING, PADDING, 1 << PADDING, e.p)


cdef inline void _read_row(Elimination* e, Py_ssize_t i, double root, field* _) noexcept nogil:
    """The residues of its entries over the last bit of e.least. `root` stands for i."""
    cdef Py_ssize_t length = e.n * parts_of(_), j = 0
    cdef double* source = <double*>fetch_row(e.a, i, <field*>e.line)
    cdef double* row = e.rows + i * e.stride
    cdef double* out = row if field is double else e.line
    cdef Modulus p = e.p
    cdef Vec[double] least = Vec[double](e.least), entries, whole, high
    # A mantissa is too long to reduce, so the residue of 2^27 stands for that in its upper half.
    cdef Vec[double] shift = Vec[double](1.5 * 2.0**79)
    cdef Vec[double] fold = Vec[double](_reduced(2.0**27, p) * 2.0**-27)
    while j < length:
        entries = load_first(source + j, length - j)
        whole = mantissa(entries)
        high = whole + shift - shift
        whole = _reduced_vector(fma(high, fold, whole - high), p)
        whole = whole * by_exponent(larger(absolute(entries), least), e.powers)
        store(out + j, _reduced_vector(whole, p))
        j += width_of(row)
    if field is not double:
        for j in range(round_up(e.n, width_of(row))):
            row[j] = _reduced(out[2 * j] + out[2 * j + 1] * root, p) if j < e.n else 0


cdef inline bint _find_pivot(Elimination* e, Py_ssize_t k) noexcept nogil:
    """Exchange two columns, if row k is zero on the diagonal. False if it is zero from there on."""
    cdef Py_ssize_t j = k, i
    cdef double* row = e.rows + k * e.stride
    while j < e.end and row[j] == 0:
        j += 1
    if k < j < e.end:
        e.determinant.top = -e.determinant.top
        for i in range(k & -MAX_PANEL, e.n):
            row = e.rows + i * e.stride
            row[j], row[k] = row[k], row[j]
    return j < e.end


cdef inline Py_ssize_t _reduce_leaf(
    Elimination* e, Py_ssize_t top, Py_ssize_t bottom,
) noexcept nogil:
    """Rows are multiplied by each pivot, so the last rows of a matrix need no division."""
    cdef Py_ssize_t width = width_of(e.rows), stride = e.stride, end = e.end, k, i, j
    cdef Modulus p = e.p
    cdef double multiple = 1
    cdef Vec[double] pivot, amount
    cdef double* source
    cdef double* row
    for k in range(top, bottom):
        if not _find_pivot(e, k):
            return k
        source = e.rows + k * stride
        pivot = Vec[double](source[k])
        e.determinant.top = _reduced(e.determinant.top * source[k], p)
        e.determinant.bottom = _reduced(e.determinant.bottom * multiple, p)
        multiple = _reduced(multiple * source[k], p)
        for i in range(top if bottom < e.n else k + 1, bottom):
            row = e.rows + i * stride
            amount = Vec[double](row[k])
            j = min(i, k) & -width
            while j < end and i != k:
                store(row + j, _reduced_vector(
                    fused_less(load(source + j), amount, load(row + j) * pivot), p))
                j += width
    for k in range(top, bottom if bottom < e.n else top):
        row = e.rows + k * stride
        _scale(row + bottom, row + bottom, end - bottom, _inverse(row[k], p), p)
    return bottom


cdef inline void _clear(
    Elimination* e, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t top, Py_ssize_t bottom,
) noexcept nogil:
    """Eliminate unknowns top..bottom from rows start..stop, by the reduced rows top..bottom."""
    cdef Py_ssize_t depth = bottom - top, columns = e.end - bottom, stride = e.stride, count, i
    cdef double* rest
    cdef double size
    pack(e.packed, e.rows + top * stride + bottom, stride, depth, columns, -UNBOUNDED)
    while start < stop:
        count = min(stop - start, <Py_ssize_t>BLOCK_ROWS)
        rest = e.rows + start * stride + bottom
        size = 0
        for i in range(count):
            size = size or largest_of(rest + i * stride - depth, depth)
        if size:
            multiply(
                rest, stride, SUBTRACT, rest - depth, stride, e.packed, count, depth, columns,
                band(depth, UNBOUNDED, UNBOUNDED))
            for i in range(count):
                _scale(rest + i * stride, rest + i * stride, columns, 1, e.p)
        start += count


cdef inline Py_ssize_t _reduce(Elimination* e, Py_ssize_t top, Py_ssize_t bottom) noexcept nogil:
    """Leave row k with 1 for unknown k, and with no other of the unknowns top..bottom.

    Returns the first row that vanishes, or `bottom`.
    """
    if bottom - top <= PADDING:
        return _reduce_leaf(e, top, bottom)
    cdef Py_ssize_t middle = top + round_up((bottom - top) // 2, PADDING)
    cdef Py_ssize_t reached = _reduce(e, top, middle)
    if reached == middle:
        _clear(e, middle, bottom, top, middle)
        reached = _reduce(e, middle, bottom)
    if reached == bottom < e.n:
        _clear(e, top, middle, middle, bottom)
    return reached


cdef inline Py_ssize_t _eliminate(Elimination* e, double root, field* _) noexcept nogil:
    """Set the determinant. Returns the first row that depends on those before it, or n."""
    cdef Py_ssize_t n = e.n, panel, top, bottom, reached, i
    e.determinant = Quotient(1, _power(2, e.unit + n * (52 - exponent_of(e.least)), e.p))
    for i in range(n):
        _read_row(e, i, root, _)
        if i % MAX_PANEL == MAX_PANEL - 1 and interrupted(e.call):
            return n
    for panel in range(pieces(n, MAX_PANEL)):
        top = panel * MAX_PANEL
        e.end = bottom = min(top + MAX_PANEL, n)
        if bottom < n and interrupted(e.call):
            return n
        for i in range(top, bottom):
            while e.end < n and largest_of(e.rows + i * e.stride + e.end, n - e.end):
                e.end = min(e.end + MAX_PANEL, n)
        reached = _reduce(e, top, bottom)
        if reached < bottom:
            e.determinant.top = 0
            return reached
        if bottom < n:
            _clear(e, bottom, n, top, bottom)
    return n


cdef inline double _root(Elimination* e, field* _) noexcept nogil:
    return _power(2, <int>e.p.prime // 4, e.p) if parts_of(_) == 2 else 0


cdef inline field* _open(Elimination* e, Operand* a, Call* call, field* _) noexcept nogil:
    """Returns room for the digits, or NULL."""
    cdef double* digits = NULL
    e.a, e.call, e.n, e.stride = a, call, a.rows, stride_for(a.rows)
    while laying_out(&e.arena, call):
        e.rows = take_reals(&e.arena, e.n * e.stride)
        e.packed = take_reals(&e.arena, min(e.n, <Py_ssize_t>MAX_PANEL) * e.stride)
        e.line = take_reals(&e.arena, e.stride * parts_of(_))
        e.powers = take_reals(&e.arena, 2048 + PADDING)
        digits = take_reals(&e.arena, PRIME_COUNT // 2 * parts_of(_))
    if digits:
        _survey(e, _)
    return <field*>digits


cdef inline Py_ssize_t exactly_dependent_row(Operand* a, Call* call, field* _) noexcept nogil:
    """The first row that depends on those before it, or a.rows if none does."""
    cdef Py_ssize_t found = 0, which
    cdef Elimination e
    for which in range(pieces(CONFIRMING_BITS, PRIME_BITS) if _open(&e, a, call, _) else 0):
        if found < a.rows:
            _choose_prime(&e, which)
            found = max(found, _eliminate(&e, _root(&e, _), _))
    return found


cdef inline double _next_digit(
    Elimination* e, Quotient residue, double* digits, Py_ssize_t count, Py_ssize_t step,
) noexcept nogil:
    """After `count` digits, which lie `step` apart."""
    cdef double known = 0, place = residue.bottom
    cdef Py_ssize_t k
    for k in range(count):
        known = _reduced(known + digits[k * step] * place, e.p)
        place = _reduced(place * e.primes[k], e.p)
    if residue.top == known:
        return 0
    return _reduced((residue.top - known) * _inverse(place, e.p), e.p)


cdef inline void _add_digit(Elimination* e, field* digits, Py_ssize_t count) noexcept nogil:
    _choose_prime(e, count)
    cdef double root = _root(e, digits), direct, mirrored, bottom
    cdef Quotient parts[2]
    cdef Py_ssize_t part
    _eliminate(e, root, digits)
    parts[0] = e.determinant
    if field is not double:
        # With -root for i it is the conjugate. Half of their sum is the real part.
        _eliminate(e, -root, digits)
        direct = _reduced(parts[0].top * e.determinant.bottom, e.p)
        mirrored = _reduced(e.determinant.top * parts[0].bottom, e.p)
        bottom = _reduced(2 * parts[0].bottom * e.determinant.bottom, e.p)
        parts[0] = Quotient(direct + mirrored, bottom)
        parts[1] = Quotient(_reduced((mirrored - direct) * root, e.p), bottom)
    for part in range(parts_of(digits)):
        (<double*>(digits + count))[part] = _next_digit(
            e, parts[part], <double*>digits + part, count, parts_of(digits))


cdef inline ScaledNumber _value(Elimination* e, field* digits, Py_ssize_t count) noexcept nogil:
    """By Horner's rule, in double-double precision."""
    cdef Vec[field] zero = Vec[field](0.0), high = zero, low = zero, radix, before
    cdef int exponent = 0, shift
    cdef Py_ssize_t k
    for k in range(count - 1, -1, -1):
        shift = PRIME_BITS if modulus(first(high)) > 1e30 else 0
        exponent += shift
        radix = Vec[field](shifted(e.primes[k], -shift))
        before = high
        high = splat(shifted(digits[k], -exponent))
        low = low * radix
        add_product[field](&high, &low, before, from_parts(radix, zero))
    return ScaledNumber(first(high + low), exponent)


cdef inline void exact_determinant(
    Operand* a, bint estimated, double reach, Call* call, ScaledNumber* det, field* _,
) noexcept nogil:
    """Replace `det`, unless D is over `reach`.

    If `estimated`, it is right to within half of itself. If not, and the reach is finite, D is
    only confirmed.
    """
    cdef Py_ssize_t count = 0
    cdef Elimination e
    cdef field* digits = _open(&e, a, call, _)
    if not digits:
        return
    cdef double expected = log2(modulus(det.value)) + det.exponent - e.unit if estimated else 0
    cdef double size = exp2(expected) if estimated else 0, bits = 0
    cdef double most = expected + 6 if estimated else e.bits - e.unit + 2, wanted = most
    while bits < wanted and size <= reach and count < PRIME_COUNT // 2:
        if count % 8 == 7 and interrupted(call):
            break
        _add_digit(&e, digits, count)
        count += 1
        # Each prime is over 31/32 of 2^PRIME_BITS.
        bits += PRIME_BITS - 1.0 / 16
        if reach < INFINITY and not estimated:
            size = modulus(_value(&e, digits, count).value)
            wanted = min(log2(size + 1) + CONFIRMING_BITS, most)
    if size <= reach:
        det[0] = _value(&e, digits, count)
        det.exponent += e.unit
