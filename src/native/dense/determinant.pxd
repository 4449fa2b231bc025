# The factorization in double-double precision, for a determinant that would lose digits in
# double. It takes some twenty times as long, so it serves small matrices.
#
# A *pair* is two vectors, the high and the low half of their elements.

from libc.stdint cimport int64_t

from dense.rows cimport largest_of
from layout.matrix cimport LQ, row_start
from machine.double_double cimport add_exactly, add_product
from machine.scalar cimport exponent_of, field, modulus, unit_scale
from machine.vec cimport (
    Vec, conjugate, first, first_part, from_parts, keep_before, keep_from, load, mul_add,
    real_parts, root, splat, store, total, width_of,
)


cdef inline void _add_times(Vec[field]* out, Vec[field]* a, Vec[field]* b) noexcept nogil:
    add_product[field](out, out + 1, a[0], b[0])
    out[1] = mul_add(a[1], b[0], mul_add(a[0], b[1], out[1]))


cdef inline void _set(Vec[field]* pair, Vec[field] high, Vec[field] low) noexcept nogil:
    """With the high half the nearest to the sum."""
    pair[0] = high
    pair[1] = Vec[field](0.0)
    add_exactly[field](pair, pair + 1, low)


cdef inline void _multiply(Vec[field]* a, Vec[field]* b) noexcept nogil:
    cdef Vec[field] product[2]
    product[0] = product[1] = Vec[field](0.0)
    _add_times[field](product, a, b)
    _set[field](a, product[0], product[1])


cdef inline void _divide(Vec[field]* a, Vec[field]* b) noexcept nogil:
    """By a real pair."""
    cdef Vec[field] guess[2]
    guess[0] = -a[0] / real_parts(b[0])
    guess[1] = Vec[field](0.0)
    _add_times[field](a, guess, b)
    _set[field](a, -guess[0], (a[0] + a[1]) / real_parts(b[0]))


cdef inline void _take_root(Vec[field]* a) noexcept nogil:
    """Of a real pair."""
    cdef Vec[field] guess = from_parts(root(a[0]), Vec[field](0.0))
    add_product[field](a, a + 1, guess, -guess)
    _set[field](a, guess, (a[0] + a[1]) / real_parts(guess + guess))


cdef inline void _dot(
    Vec[field]* out, field* c, field* v, Py_ssize_t low, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    """The sum of c[j] conj(v[j]) in every element. Low halves lie `low` elements on."""
    cdef Py_ssize_t width = width_of(c), j = start & -width
    cdef Vec[field] a[2]
    cdef Vec[field] b[2]
    cdef field highs[8]
    out[0] = out[1] = Vec[field](0.0)
    while j < stop:
        a[0] = load(c + j)
        a[1] = load(c + low + j)
        b[0] = conjugate(keep_before(keep_from(load(v + j), start - j), stop - j))
        b[1] = conjugate(keep_before(keep_from(load(v + low + j), start - j), stop - j))
        _add_times[field](out, a, b)
        j += width
    store(&highs[0], out[0])
    out[1] = total(out[1])
    out[0] = Vec[field](0.0)
    for j in range(width):
        add_exactly[field](out, out + 1, splat(highs[j]))
    _set[field](out, out[0], out[1])


cdef inline void _make_reflector(
    Vec[field]* beta, Vec[field]* half_square, field* v, Py_ssize_t low, Py_ssize_t k,
    Py_ssize_t n,
) noexcept nogil:
    """Gives minus beta, and half of ||v||^2."""
    cdef Vec[field] head[2]
    cdef Vec[field] square[2]
    head[0] = splat(v[k])
    head[1] = splat(v[low + k])
    _dot[field](beta, v, v, low, k, n)
    _dot[field](square, v, v, low, k, k + 1)
    # A head that is negligible even in double-double precision counts as positive.
    if first_part(square[0]) > 1e-80 * first_part(beta[0]):
        _divide[field](beta, square)
        _take_root[field](beta)
        _multiply[field](beta, head)
    else:
        _take_root[field](beta)
    add_exactly[field](head, head + 1, beta[0])
    _set[field](head, head[0], head[1] + beta[1])
    v[k] = first(head[0])
    v[low + k] = first(head[1])
    _dot[field](square, v, v, low, k, n)
    half_square[0] = square[0] * Vec[field](0.5)
    half_square[1] = square[1] * Vec[field](0.5)


cdef inline void _reflect(
    field* c, field* v, Vec[field]* half_square, Py_ssize_t low, Py_ssize_t k, Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(c), j = k & -width
    cdef Vec[field] amount[2]
    cdef Vec[field] piece[2]
    cdef Vec[field] entry[2]
    _dot[field](amount, c, v, low, k, n)
    _divide[field](amount, half_square)
    while j < n:
        piece[0] = -keep_from(load(v + j), k - j)
        piece[1] = -keep_from(load(v + low + j), k - j)
        entry[0] = load(c + j)
        entry[1] = load(c + low + j)
        _add_times[field](entry, piece, amount)
        _set[field](entry, entry[0], entry[1])
        store(c + j, entry[0])
        store(c + low + j, entry[1])
        j += width


cdef inline field determinant_double_double(LQ* f, field* lows, int64_t* exponent) noexcept nogil:
    """Fill f.beta, and return the determinant over 2^exponent.

    `lows` is zeros laid out as f.factors.
    """
    cdef Py_ssize_t n = f.factors.rows, low = lows - <field*>f.factors.data, k, i
    cdef Vec[field] product[2]
    cdef Vec[field] beta[2]
    cdef Vec[field] half_square[2]
    cdef double scale
    cdef field* v
    product[1] = Vec[field](0.0)
    product[0] = from_parts(Vec[field](1.0), product[1])
    for k in range(n):
        v = row_start(&f.factors, k, lows)
        # As in the core, a short row is lengthened so that its squares stay in range.
        scale = unit_scale(largest_of(v + k, n - k))
        for i in range(k, n):
            v[i], v[low + i] = v[i] * scale, v[low + i] * scale
        beta[0] = splat(v[k])
        beta[1] = splat(v[low + k])
        if largest_of(v + k + 1, n - k - 1):
            _make_reflector[field](beta, half_square, v, low, k, n)
            for i in range(k + 1, n):
                _reflect[field](row_start(&f.factors, i, lows), v, half_square, low, k, n)
        (<field*>f.beta)[k] = first(beta[0]) / scale
        exponent[0] -= exponent_of(scale)
        _multiply[field](product, beta)
        scale = unit_scale(modulus(first(product[0])))
        product[0], product[1] = product[0] * Vec[field](scale), product[1] * Vec[field](scale)
        exponent[0] -= exponent_of(scale)
    return first(product[0])
