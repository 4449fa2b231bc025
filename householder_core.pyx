# The method: solve A x = b by reflecting each row of A onto one unknown.
#
# Forward reduction, the LQ factorization. For k = 0, 1, ...: let a be what remains of row k,
# from column k on. Its *reflector* is v = a - beta e1, where beta has the size ||a|| and the
# phase opposite to a[0], so that nothing cancels. With tau = 2 / ||v||^2,
#
#     H = I - tau v^H v    gives    a H = beta e1,    C H = C - tau (C v^H) v
#
# for the rows C below. This is C - 2 (C V) V^T with the unit vector V = v^T / ||v||.
# In the end A H0 H1 ... = L is lower triangular. One array holds the result: L below
# the diagonal, and reflector k in row k from the diagonal on. The betas, which are
# the diagonal of L, and the taus lie beside it.
#
# Right-side update. L y = b gives y one unknown at a time.
#
# Back substitution. x = H0 H1 ... y.
#
# A right-hand side is held as the row b^H, so that it is reflected just as a row of the
# matrix is. The diagonal of row k is in column k + `offset`, which lets a block of rows
# stand for part of a larger matrix. Every row ends in zeros up to a whole number of vectors.
#
# A matrix with many zeros comes with `spans`, which say where each row of L starts and
# where each reflector ends. Nothing outside them is computed, so a zero there stays exact.
# A reflector of length one does nothing, and for a triangle the method is substitution.
#
# Up to four `rows` are taken together, to share the loads of the other operand. Each call passes
# that count as a constant, so that the compiler unrolls the loops over it.

from libc.float cimport DBL_EPSILON, FLT_EPSILON

from dense.rows cimport end_of
from layout.matrix cimport Span, first_of
from machine.inlining cimport inlined, isolated
from machine.scalar cimport modulus, number, tiny_of, unit_scale
from machine.team cimport prefetch
from machine.tuning cimport LONG_SUM
from machine.vec cimport (
    Dot, Vec, absolute, add_parts, at_most, choose, conjugate, divided, first, first_part, fma,
    from_parts, keep_before, keep_from, load, magnitude, mul_add, mul_sub, real_parts, root, splat,
    store, times, total, width_of,
)


cdef inline void dot_rows(
    number[:, ::1] c, Py_ssize_t row, number[:, ::1] v, Py_ssize_t k, Py_ssize_t start,
    Py_ssize_t stop, Py_ssize_t edge, Vec[number] piece, Vec[number]* dots, Py_ssize_t rows,
) noexcept nogil:
    """Fill dots[i] with the sum of c[row + i, j] conj(v[k, j]), over whole vectors start..stop.

    One more vector, at column `edge`, is only partly v's: `piece` stands for v there.
    """
    cdef Py_ssize_t width = width_of(<number*>NULL), j = start, i
    cdef Dot[number] sums[4]
    for i in range(4):
        sums[i].clear()
    # A single row keeps two sums, so that neither waits for the other.
    if rows == 1:
        while j + width < stop:
            for i in range(2):
                sums[i].add(load(&c[row, j + i * width]), load(&v[k, j + i * width]))
            j += 2 * width
        sums[0].merge(sums[1])
    while j < stop:
        for i in range(rows):
            sums[i].add(load(&c[row + i, j]), load(&v[k, j]))
        j += width
    for i in range(rows):
        sums[i].add(load(&c[row + i, edge]), piece)
        dots[i] = total(sums[i].value())


cdef inline void subtract_multiples(
    number[:, ::1] c, Py_ssize_t row, Py_ssize_t rows, Vec[number]* amounts, number[:, ::1] v,
    Py_ssize_t k, Py_ssize_t start, Py_ssize_t stop, Vec[number] lead,
) noexcept nogil:
    """c[row + i] -= amounts[i] v[k], where `lead` stands for the vector of v at `start`."""
    cdef Py_ssize_t j = start, i
    while True:
        for i in range(rows):
            store(&c[row + i, j], mul_sub(lead, amounts[i], load(&c[row + i, j])))
        j += width_of(<number*>NULL)
        if j >= stop:
            break
        lead = load(&v[k, j])


cdef inline void reflect_rows(
    number[:, ::1] c, Py_ssize_t row, number[:, ::1] v, Py_ssize_t k, Py_ssize_t start,
    Py_ssize_t stop, Vec[number] lead, Vec[number] tau, Py_ssize_t rows,
) noexcept nogil:
    """The rank-1 update C - tau (C v^H) v of a group of rows."""
    cdef Py_ssize_t width = width_of(<number*>NULL), i
    cdef Vec[number] amounts[4]
    dot_rows(c, row, v, k, start + width, stop, start, lead, amounts, rows)
    for i in range(rows):
        amounts[i] = amounts[i] * tau
    subtract_multiples(c, row, rows, amounts, v, k, start, stop, lead)


cdef inline inlined reflect_head(
    Vec[number]* a, Vec[number] tail_square, Vec[number]* beta, Vec[number]* tau,
) noexcept nogil:
    """Turn a[0] into v[0], given ||a[1:]||^2; the rest of v equals the rest of a.

    Each element of the vectors may belong to a different system. A row that already
    lies along e1 gets tau = 0 and beta = a[0]. A zero a[0] counts as positive.
    """
    cdef Vec[number] zero = Vec[number](0.0), one = Vec[number](1.0), head = a[0], size, phase
    cdef Vec[number] square = add_parts(head * head)
    cdef Vec[number] norm = root(square + tail_square)
    cdef Vec[number] aligned = at_most(tail_square, zero)
    if number is float or number is double:
        size = absolute(head)
        phase = choose(at_most(zero, head), one, -one)
    else:
        # A negligible a[0] counts as positive too. Its phase is noise, which would mix large real
        # parts into small imaginary ones.
        size = root(square)
        phase = choose(
            at_most(size, norm * Vec[number](FLT_EPSILON if sizeof(number) == 8 else DBL_EPSILON)),
            from_parts(one, zero), head / size)
    beta[0] = choose(aligned, head, -phase * norm)
    tau[0] = choose(aligned, zero, one / (norm * (norm + size)))
    a[0] = head - beta[0]


cdef inline double enlarge_row(
    number[:, ::1] c, Py_ssize_t row, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    """Scale c[row, start:stop] by a power of two to about 1; return the factor to undo it."""
    cdef double size = 0
    cdef Py_ssize_t j
    for j in range(start, stop):
        size = max(size, first_part(magnitude(splat(c[row, j]))))
    cdef double factor = min(unit_scale(size), 1 / tiny_of(<number*>NULL))
    for j in range(start, stop):
        c[row, j] = first(splat(c[row, j]) * Vec[number](factor))
    return 1 / factor


cdef inline isolated long_square(
    number* row, Py_ssize_t count, Vec[number] lead, Vec[number]* square,
) noexcept nogil:
    """The squared norm of `lead` and the row, summed in runs, since rounding grows with length."""
    cdef Py_ssize_t width = width_of(row), j = 0, end
    cdef Vec[number] run, whole = lead * lead
    while j < count:
        run = Vec[number](0.0)
        end = min(j + LONG_SUM * width, count)
        while j < end:
            run = fma(load(row + j), load(row + j), run)
            j += width
        whole = whole + run
    square[0] = add_parts(total(whole))


cdef inline Vec[number] make_reflector(
    number[:, ::1] c, Py_ssize_t k, Py_ssize_t column, Py_ssize_t stop, number[::1] beta,
    double[::1] tau, Py_ssize_t rows,
) noexcept nogil:
    """Turn c[k, column:stop] into v, and reflect the rest of the group that starts with row k.

    v differs from the row only in its head, so the pass that finds the norm also takes the
    products with the other rows. Returns the first vector of v.
    """
    cdef Py_ssize_t width = width_of(<number*>NULL), i
    cdef Py_ssize_t start = column & -width
    cdef Vec[number] dots[4]
    cdef Vec[number] head, lead, square, beta_k, tau_k
    cdef double undo = 1
    cdef bint enlarged = False
    while True:
        head = splat(c[k, column])
        lead = keep_from(load(&c[k, start]), column + 1 - start)
        dot_rows(c, k, c, k, start + width, stop, start, lead, dots, rows)
        if stop - start > LONG_SUM * width:
            long_square(&c[k, start + width], stop - start - width, lead, &square)
            dots[0] = square
        # H does not depend on the length of v, so a short row is lengthened: its squares
        # and its tau stay in range.
        if enlarged or not first_part(add_parts(head * head) + dots[0]) < 1e-12:
            break
        undo = enlarge_row(c, k, column, stop)
        enlarged = True
    reflect_head[number](&head, real_parts(dots[0]), &beta_k, &tau_k)
    lead = lead | keep_from(keep_before(head, column + 1 - start), column - start)
    c[k, column] = first(head)
    beta[k] = first(beta_k * Vec[number](undo))
    tau[k] = first_part(tau_k)
    if rows > 1 and tau[k] != 0:
        for i in range(1, rows):
            dots[i] = mul_add(splat(c[k + i, column]), conjugate(head), dots[i]) * tau_k
        subtract_multiples(c, k + 1, rows - 1, dots + 1, c, k, start, stop, lead)
    return lead


cdef inline void factor_rows(
    number[:, ::1] c, Py_ssize_t top, Py_ssize_t bottom, Py_ssize_t end,
    Py_ssize_t offset, Span* spans, number[::1] beta, double[::1] tau,
) noexcept nogil:
    """Forward reduction: make reflectors top..bottom, and apply them to rows up to end."""
    cdef Py_ssize_t k, odd, row, column, start, stop
    cdef Vec[number] lead, tau_k
    for k in range(top, bottom):
        column = k + offset
        stop = end_of(spans, k, c.shape[1], <number*>NULL)
        start = column & -width_of(<number*>NULL)
        odd = (end - k) & 3
        if odd == 0:
            lead = make_reflector(c, k, column, stop, beta, tau, rows=4)
        elif odd == 3:
            lead = make_reflector(c, k, column, stop, beta, tau, rows=3)
        elif odd == 2:
            lead = make_reflector(c, k, column, stop, beta, tau, rows=2)
        else:
            lead = make_reflector(c, k, column, stop, beta, tau, rows=1)
        row = k + (odd if odd else 4)
        tau_k = Vec[number](tau[k])
        while row < end and tau[k] != 0:
            reflect_rows(c, row, c, k, start, stop, lead, tau_k, rows=4)
            row += 4


cdef inline Py_ssize_t first_dependent_row(
    number[::1] beta, double[::1] row_norms, Py_ssize_t start, Py_ssize_t stop,
    double tol,
) noexcept nogil:
    """The norm check: the first row left with under `tol` of its norm, or none, else -1."""
    cdef Py_ssize_t k
    for k in range(start, stop):
        if beta[k] == 0 or modulus(beta[k]) < tol * row_norms[k]:
            return k
    return -1


cdef inline Vec[number] over(Vec[number] value, number beta) noexcept nogil:
    """value / beta, by the reciprocal, which need not wait for the value."""
    cdef number one = 1
    return times(value, divided[number](splat(one), splat(beta)))


cdef inline void find_unknowns(
    number[:, ::1] y, Py_ssize_t rhs, number[:, ::1] c, Py_ssize_t row, Py_ssize_t offset,
    Py_ssize_t start, number[::1] beta, Py_ssize_t rows,
) noexcept nogil:
    """Find the unknowns of a group of rows of L, which are zero before column `start`."""
    cdef Py_ssize_t column = row + offset, near = max(column - 4, start), i, j
    cdef Py_ssize_t edge = near & -width_of(<number*>NULL)
    cdef Vec[number] rest[4]
    cdef Vec[number] value = Vec[number](0.0)
    if near > edge:
        value = keep_before(load(&y[rhs, edge]), near - edge)
    dot_rows(c, row, y, rhs, start, edge, edge, value, rest, rows)
    for i in range(rows):
        rest[i] = conjugate(splat(y[rhs, column + i])) - rest[i]
    # The latest unknowns go in one by one, so that the sums need not wait for them.
    for j in range(near, column):
        for i in range(rows):
            rest[i] = mul_sub(splat(c[row + i, j]), conjugate(splat(y[rhs, j])), rest[i])
    for i in range(rows):
        value = over[number](rest[i], beta[row + i])
        y[rhs, column + i] = first(conjugate(value))
        for j in range(i + 1, rows):
            rest[j] = mul_sub(splat(c[row + j, column + i]), value, rest[j])


cdef inline void solve_lower(
    number[:, ::1] y, number[:, ::1] c, Py_ssize_t offset, Span* spans, number[::1] beta,
) noexcept nogil:
    """Turn each row b^H into y^H, where L y = b and y[:offset] is already known."""
    cdef Py_ssize_t row = 0, rhs, start
    while row < beta.shape[0]:
        start = first_of(spans, row)
        for rhs in range(y.shape[0]):
            if row + 4 <= beta.shape[0]:
                find_unknowns(y, rhs, c, row, offset, start, beta, rows=4)
            else:
                find_unknowns(y, rhs, c, row, offset, start, beta, rows=1)
        row += 4 if row + 4 <= beta.shape[0] else 1


cdef inline void find_unknowns_adjoint(
    number[:, ::1] y, Py_ssize_t rhs, number[:, ::1] c, Py_ssize_t row, Py_ssize_t offset,
    Py_ssize_t start, number[::1] beta, Py_ssize_t rows,
) noexcept nogil:
    """Find the unknowns of a group of rows of L, and take them from all before, back to `start`."""
    cdef Py_ssize_t width = width_of(<number*>NULL), column = row + offset
    cdef Py_ssize_t j = max(column - 1, 0) & -width, i, later
    cdef Vec[number] found[4]
    cdef Vec[number] value = load(&y[rhs, j])
    for i in range(rows - 1, -1, -1):
        found[i] = splat(y[rhs, column + i])
        for later in range(rows - 1, i, -1):
            found[i] = mul_sub(splat(c[row + later, column + i]), found[later], found[i])
        found[i] = over[number](found[i], beta[row + i])
    # The nearest go first, since the next group waits for them.
    if j >= start:
        for i in range(rows - 1, -1, -1):
            value = mul_sub(keep_before(load(&c[row + i, j]), column - j), found[i], value)
        store(&y[rhs, j], value)
    while j > start:
        j -= width
        value = load(&y[rhs, j])
        for i in range(rows - 1, -1, -1):
            value = mul_sub(load(&c[row + i, j]), found[i], value)
        store(&y[rhs, j], value)
    for i in range(rows):
        y[rhs, column + i] = first(found[i])


cdef inline void solve_lower_adjoint(
    number[:, ::1] y, number[:, ::1] c, Py_ssize_t offset, Span* spans, number[::1] beta,
) noexcept nogil:
    """Turn each row b^H into y^H, where L^H y = b; y[:offset] takes what it owes."""
    cdef Py_ssize_t stop = beta.shape[0], row, rhs, start
    while stop > 0:
        row = stop - (1 if stop & 3 else 4)
        start = first_of(spans, row)
        for rhs in range(y.shape[0]):
            if stop & 3:
                find_unknowns_adjoint(y, rhs, c, row, offset, start, beta, rows=1)
            else:
                find_unknowns_adjoint(y, rhs, c, row, offset, start, beta, rows=4)
        stop = row


cdef inline void reflect_twice(
    number[:, ::1] y, Py_ssize_t rhs, number[:, ::1] c, Py_ssize_t k, Py_ssize_t m,
    Py_ssize_t offset, Py_ssize_t stop, double tau_k, double tau_m, Py_ssize_t ahead,
) noexcept nogil:
    """y Hk Hm = y - s vk - t vm, where s = tau_k y vk^H and t = tau_m (y - s vk) vm^H.

    One pass takes all three products, so that the second reflection need not wait for the first.
    Meanwhile, the reflectors that lie `ahead` elements on are brought into the cache.
    """
    cdef Py_ssize_t width = width_of(<number*>NULL), start = (min(k, m) + offset) & -width
    cdef Py_ssize_t clear = max(k, m) + offset, j = start
    cdef Dot[number] with_k, with_m, between
    cdef Vec[number] v_k, v_m, s, t
    with_k.clear()
    with_m.clear()
    between.clear()
    while j < stop:
        v_k = load(&c[k, j])
        v_m = load(&c[m, j])
        if j < clear:
            v_k = keep_from(v_k, k + offset - j)
            v_m = keep_from(v_m, m + offset - j)
        with_k.add(load(&y[rhs, j]), v_k)
        with_m.add(load(&y[rhs, j]), v_m)
        between.add(v_k, v_m)
        j += width
    s = total(with_k.value()) * Vec[number](tau_k)
    t = mul_sub(s, total(between.value()), total(with_m.value())) * Vec[number](tau_m)
    j = start
    while j < stop:
        v_k = load(&c[k, j])
        v_m = load(&c[m, j])
        if j < clear:
            v_k = keep_from(v_k, k + offset - j)
            v_m = keep_from(v_m, m + offset - j)
        store(&y[rhs, j], mul_sub(v_m, t, mul_sub(v_k, s, load(&y[rhs, j]))))
        prefetch(&c[k, j] + ahead)
        prefetch(&c[m, j] + ahead)
        j += width


cdef inline void back_substitute(
    number[:, ::1] y, number[:, ::1] c, Py_ssize_t offset, Span* spans, double[::1] tau,
    bint backward,
) noexcept nogil:
    """Reflect each row of y by every reflector: last to first, this turns y^H into x^H."""
    cdef Py_ssize_t count = tau.shape[0], pairs = (count + 1) // 2, step, k, m, rhs, stop
    cdef Py_ssize_t ahead = (-2 if backward else 2) * (c.strides[0] // <Py_ssize_t>sizeof(number))
    cdef double tau_m
    for step in range(pairs):
        k = 2 * (pairs - 1 - step if backward else step)
        m = min(k + 1, count - 1)
        stop = end_of(spans, m, c.shape[1], <number*>NULL)
        if backward:
            k, m = m, k
        # A reflector that is left over is paired with itself, and applied once.
        tau_m = tau[m] if m != k else 0
        if tau[k] != 0 or tau_m != 0:
            for rhs in range(y.shape[0]):
                reflect_twice(y, rhs, c, k, m, offset, stop, tau[k], tau_m, ahead)
