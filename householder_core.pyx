# The method: solve A x = b by reflecting each row of A onto one unknown.
#
# Forward reduction. For k = 0, 1, ...: let a be what remains of row k, from column k
# on. Its *reflector* is v = a - p e1, where the *pivot* p has the size ||a|| and the
# phase opposite to a[0], so that nothing cancels. With the *weight* w = 2 / ||v||^2,
#
#     H = I - w v^H v    gives    a H = p e1,    C H = C - w (C v^H) v
#
# for the rows C below. This is C - 2 (C V) V^T with the unit vector V = v^T / ||v||.
# In the end A H0 H1 ... = L is lower triangular. One array holds the result: L below
# the diagonal, and reflector k in row k from the diagonal on. The pivots, which are
# the diagonal of L, lie beside it.
#
# Right-side update. L y = b gives y one unknown at a time.
#
# Back substitution. x = H0 H1 ... y.
#
# A right side is held as the row b^H, so that `reflect_rows` serves both the
# reduction and the back substitution. The diagonal of row k is in column k + `offset`,
# which lets a block of rows stand for part of a larger matrix. Every row ends in zeros
# up to a whole number of vectors.

from scalar cimport modulus, quotient, tiny_of, unit_scale, width_of
from team cimport prefetch
from vec cimport (
    Four, One, Vec, absolute, add_parts, at_most, choose, conjugate, first, first_part,
    from_parts, keep_before, keep_from, load, magnitude, mul_add, mul_sub, number,
    real_parts, root, splat, store, total,
)

# Rows are taken four at a time, to share the loads of the other operand.
ctypedef fused group:
    One
    Four


cdef inline void dot_rows(
    number[:, ::1] c, Py_ssize_t row, number[:, ::1] v, Py_ssize_t k,
    Py_ssize_t start, Py_ssize_t stop, Vec[number]* dots, group* _,
) noexcept nogil:
    """Fill dots[i] with the sum of c[row + i, j] conj(v[k, j]), start <= j < stop."""
    cdef Py_ssize_t rows = sizeof(group), chains = 4 // sizeof(group)
    cdef Py_ssize_t width = width_of(<number*>NULL), i, chain
    cdef Py_ssize_t j = start & -width
    cdef Vec[number] sums[4]
    cdef Vec[number] factor
    for i in range(4):
        sums[i] = Vec[number](0.0)
    if j < start:
        factor = conjugate(keep_from(load(&v[k, j]), start - j))
        for i in range(rows):
            sums[i] = mul_add(load(&c[row + i, j]), factor, sums[i])
        j += width
    while j + chains * width <= stop:
        for chain in range(chains):
            factor = conjugate(load(&v[k, j]))
            for i in range(rows):
                sums[chain + i] = mul_add(load(&c[row + i, j]), factor, sums[chain + i])
            j += width
    while j < stop:
        factor = conjugate(keep_before(load(&v[k, j]), stop - j))
        for i in range(rows):
            sums[i] = mul_add(load(&c[row + i, j]), factor, sums[i])
        j += width
    if group is One:
        sums[0] = (sums[0] + sums[1]) + (sums[2] + sums[3])
    for i in range(rows):
        dots[i] = total(sums[i])


cdef inline Vec[number] squared_norm(
    number[:, ::1] c, Py_ssize_t row, Py_ssize_t start,
) noexcept nogil:
    """The squared norm of what remains of a row, from column `start` on."""
    cdef Vec[number] square
    dot_rows[number, One](c, row, c, row, start, c.shape[1], &square, NULL)
    return real_parts(square)


cdef inline Vec[number] reflect_head(
    Vec[number] head, Vec[number] tail_square, Vec[number]* pivot, Vec[number]* weight,
) noexcept nogil:
    """Return v[0], given a[0] and ||a[1:]||^2; the rest of v equals the rest of a.

    Each element of the vectors may belong to a different system. A row that already
    lies along e1 gets weight 0 and is its own pivot. A zero a[0] counts as positive.
    """
    cdef Vec[number] zero = Vec[number](0.0), one = Vec[number](1.0), size, phase
    cdef Vec[number] square = add_parts(head * head)
    cdef Vec[number] norm = root(square + tail_square)
    cdef Vec[number] aligned = at_most(tail_square, zero)
    if number is float or number is double:
        size = absolute(head)
        phase = choose(at_most(zero, head), one, -one)
    else:
        # Near underflow the square cannot give the phase, and a[0] is negligible.
        size = root(square)
        phase = choose(
            at_most(square, Vec[number](1e-30 if sizeof(number) == 8 else 1e-280)),
            from_parts(one, zero), head / size)
    pivot[0] = choose(aligned, head, -phase * norm)
    weight[0] = choose(aligned, zero, one / (norm * (norm + size)))
    return head - pivot[0]


cdef inline double enlarge_row(
    number[:, ::1] c, Py_ssize_t row, Py_ssize_t start,
) noexcept nogil:
    """Scale c[row, start:] by a power of two to about 1; return the factor to undo it."""
    cdef double size = 0
    cdef Py_ssize_t j
    for j in range(start, c.shape[1]):
        size = max(size, first_part(magnitude(splat(c[row, j]))))
    cdef double factor = min(unit_scale(size), 1 / tiny_of(<number*>NULL))
    for j in range(start, c.shape[1]):
        c[row, j] = first(splat(c[row, j]) * Vec[number](factor))
    return 1 / factor


cdef inline void make_reflector(
    number[:, ::1] c, Py_ssize_t k, Py_ssize_t column, number[::1] pivots,
    double[::1] weights,
) noexcept nogil:
    """Turn c[k, column:] into its reflector, and record the pivot and the weight."""
    cdef Vec[number] pivot, weight, head = splat(c[k, column])
    cdef Vec[number] tail_square = squared_norm(c, k, column + 1)
    cdef double undo = 1.0
    # H does not depend on the length of v, so a short row is lengthened: its squares
    # and its weight stay in range.
    if first_part(add_parts(head * head) + tail_square) < 1e-12:
        undo = enlarge_row(c, k, column)
        head, tail_square = splat(c[k, column]), squared_norm(c, k, column + 1)
    c[k, column] = first(reflect_head[number](head, tail_square, &pivot, &weight))
    pivots[k] = first(pivot * Vec[number](undo))
    weights[k] = first_part(weight)


cdef inline void reflect_rows(
    number[:, ::1] c, Py_ssize_t row, number[:, ::1] v, Py_ssize_t k,
    Py_ssize_t column, double weight, Py_ssize_t ahead, group* _,
) noexcept nogil:
    """The rank-1 update C - w (C v^H) v of a group of rows, for v = v[k, column:].

    Meanwhile, the reflector that lies `ahead` elements on is brought into the cache.
    """
    cdef Py_ssize_t rows = sizeof(group), width = width_of(<number*>NULL), i
    cdef Py_ssize_t j = column & -width
    cdef Vec[number] amounts[4]
    cdef Vec[number] piece = keep_from(load(&v[k, j]), column - j)
    dot_rows[number, group](c, row, v, k, column, v.shape[1], amounts, NULL)
    for i in range(rows):
        amounts[i] = amounts[i] * Vec[number](weight)
    while True:
        for i in range(rows):
            store(&c[row + i, j], mul_sub(piece, amounts[i], load(&c[row + i, j])))
        j += width
        if j >= v.shape[1]:
            break
        piece = load(&v[k, j])
        if group is One:
            prefetch(&v[k, j] + ahead)


cdef inline void reduce_rows(
    number[:, ::1] c, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t end,
    Py_ssize_t offset, number[::1] pivots, double[::1] weights,
) noexcept nogil:
    """Forward reduction: make reflectors start..stop, and apply them to rows up to end."""
    cdef Py_ssize_t k, row
    for k in range(start, stop):
        make_reflector(c, k, k + offset, pivots, weights)
        if weights[k] == 0:
            continue
        row = k + 1
        while (end - row) & 3:
            reflect_rows[number, One](c, row, c, k, k + offset, weights[k], 0, NULL)
            row += 1
        while row < end:
            reflect_rows[number, Four](c, row, c, k, k + offset, weights[k], 0, NULL)
            row += 4


cdef inline Py_ssize_t first_dependent_row(
    number[::1] pivots, double[::1] first_norms, Py_ssize_t start, Py_ssize_t stop,
    double tol,
) noexcept nogil:
    """The norm check: the first row left with under `tol` of its norm, or none, else -1."""
    cdef Py_ssize_t k
    for k in range(start, stop):
        if pivots[k] == 0 or modulus(pivots[k]) < tol * first_norms[k]:
            return k
    return -1


cdef inline void update_right_sides(
    number[:, ::1] y, number[:, ::1] c, Py_ssize_t offset, number[::1] pivots,
) noexcept nogil:
    """Turn each row b^H into y^H, where L y = b and y[:offset] is already known."""
    cdef Py_ssize_t row = 0, rows, side, i, later, column
    cdef Vec[number] known[4]
    cdef Vec[number] value
    while row < pivots.shape[0]:
        rows = 4 if row + 4 <= pivots.shape[0] else 1
        column = row + offset
        for side in range(y.shape[0]):
            if rows == 4:
                dot_rows[number, Four](c, row, y, side, 0, column, known, NULL)
            else:
                dot_rows[number, One](c, row, y, side, 0, column, known, NULL)
            for i in range(rows):
                value = conjugate(splat(y[side, column + i])) - known[i]
                value = splat(quotient(first(value), pivots[row + i]))
                y[side, column + i] = first(conjugate(value))
                for later in range(i + 1, rows):
                    known[later] = mul_add(
                        splat(c[row + later, column + i]), value, known[later])
        row += rows


cdef inline void update_adjoint_sides(
    number[:, ::1] y, number[:, ::1] c, Py_ssize_t offset, number[::1] pivots,
) noexcept nogil:
    """Turn each row b^H into y^H, where L^H y = b; y[:offset] takes what it owes."""
    cdef Py_ssize_t stop = pivots.shape[0], width = width_of(<number*>NULL)
    cdef Py_ssize_t row, side, i, later, j, column
    cdef Vec[number] found[4]
    cdef Vec[number] value
    while stop > 0:
        row = max(stop - 4, 0)
        column = row + offset
        for side in range(y.shape[0]):
            for i in range(stop - row - 1, -1, -1):
                value = splat(y[side, column + i])
                for later in range(stop - row - 1, i, -1):
                    value = mul_sub(splat(c[row + later, column + i]), found[later], value)
                y[side, column + i] = quotient(first(value), pivots[row + i])
                found[i] = splat(y[side, column + i])
            j = 0
            while stop - row == 4 and j + width <= column:
                value = load(&y[side, j])
                for i in range(4):
                    value = mul_sub(load(&c[row + i, j]), found[i], value)
                store(&y[side, j], value)
                j += width
            while j < column:
                value = Vec[number](0.0)
                for i in range(stop - row):
                    value = mul_add(load(&c[row + i, j]), found[i], value)
                store(&y[side, j], load(&y[side, j]) - keep_before(value, column - j))
                j += width
        stop = row


cdef inline void back_substitute(
    number[:, ::1] y, number[:, ::1] c, Py_ssize_t offset, double[::1] weights,
    bint backward,
) noexcept nogil:
    """Reflect each row of y by every reflector: last to first, this turns y^H into x^H."""
    cdef Py_ssize_t count = weights.shape[0], step, k, side
    cdef Py_ssize_t ahead = (-1 if backward else 1) * (c.strides[0] // <Py_ssize_t>sizeof(number))
    for step in range(count):
        k = count - 1 - step if backward else step
        if weights[k] != 0:
            for side in range(y.shape[0]):
                reflect_rows[number, One](y, side, c, k, k + offset, weights[k], ahead, NULL)
