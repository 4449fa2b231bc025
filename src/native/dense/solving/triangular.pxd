# L y = b and L^H y = b for many right-hand sides, with L read where it lies.
#
# A *group* of right-hand sides is transposed into scratch, so that each has a lane of one of
# VECTORS vectors, and y[j][v] holds unknown j. An entry of L then serves the whole group, and no
# sum crosses lanes. Four real rows of L are taken at a time, in registers.

from layout.matrix cimport LQ, Matrix, first_of, reflector_count, row_start, spans_of
from machine.inlining cimport inlined, isolated
from machine.scalar cimport number, parts_of, pieces, round_up
from machine.team cimport Team, interrupted, private_memory, run_typed_tasks
from machine.tuning cimport BLOCK_ROWS, MAX_PANEL, PADDING
from machine.vec cimport (
    Vec, conjugate, divided, first, fused_less, is_blank, load, mul_sub, splat, splat_part, store,
    times, times_i, transpose, width_of,
)

cdef enum:
    VECTORS = 3

ctypedef struct TriangularSolve:
    Matrix* rows
    LQ* lq
    Team* team
    bint adjoint


cdef inline Py_ssize_t _load_group(
    TriangularSolve* s, Py_ssize_t top, Vec[number]* y, Py_ssize_t vectors, number* _,
) noexcept nogil:
    """Return how many leading columns are zero throughout: many, in rows of the identity."""
    cdef Py_ssize_t width = width_of(_), end = s.lq.offset + reflector_count(s.lq), zeros = end
    cdef Py_ssize_t v, i, j
    cdef Matrix rows = s.rows[0]
    cdef Vec[number] square[16]
    cdef Vec[number] bits
    for v in range(vectors):
        j = 0
        while j < end:
            bits = Vec[number](0.0)
            for i in range(width):
                square[i] = load(row_start(&rows, min(top + v * width + i, rows.rows - 1), _) + j)
                bits = bits | square[i]
            if j < zeros and not is_blank(bits):
                zeros = j
            transpose(&square[0])
            for i in range(width):
                y[(j + i) * VECTORS + v] = square[i] if s.adjoint else conjugate(square[i])
            j += width
    return zeros


cdef inline void _store_group(
    TriangularSolve* s, Py_ssize_t top, Vec[number]* y, Py_ssize_t vectors, Py_ssize_t start,
    number* _,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(_), end = s.lq.offset + reflector_count(s.lq), v, i, j
    cdef Matrix rows = s.rows[0]
    cdef Vec[number] square[16]
    for v in range(vectors):
        j = start
        while j < end:
            for i in range(width):
                square[i] = y[(j + i) * VECTORS + v]
                square[i] = square[i] if s.adjoint else conjugate(square[i])
            transpose(&square[0])
            for i in range(width):
                if top + v * width + i < rows.rows:
                    store(row_start(&rows, top + v * width + i, _) + j, square[i])
            j += width


cdef inline inlined _forward(
    LQ* f, Py_ssize_t top, Py_ssize_t stop, Py_ssize_t zeros, Vec[number]* y, number* inverses,
    Py_ssize_t vectors,
) noexcept nogil:
    """Rows top..stop of L y = b: each unknown is what the earlier ones leave of its b."""
    cdef Py_ssize_t row, column, i, j, v, part
    cdef number* lower[4]
    cdef Vec[number] sums[4][VECTORS]
    for row in range(top, stop, 4):
        column = row + f.offset
        for i in range(4):
            lower[i] = row_start(&f.factors, min(row + i, stop - 1), inverses)
            for v in range(vectors):
                sums[i][v] = y[(column + i) * VECTORS + v]
        # The imaginary parts of L go in while the sums are turned by -i.
        for part in range(parts_of(inverses)):
            for j in range(max(zeros, first_of(spans_of(f), row)), column):
                for i in range(4):
                    for v in range(vectors):
                        sums[i][v] = fused_less(
                            y[j * VECTORS + v], splat_part(lower[i] + j, part), sums[i][v])
            if parts_of(inverses) == 2:
                for i in range(4):
                    for v in range(vectors):
                        sums[i][v] = times_i(sums[i][v] if part else -sums[i][v])
        for i in range(4):
            if row + i < stop:
                for v in range(vectors):
                    for j in range(i):
                        sums[i][v] = mul_sub(sums[j][v], splat(lower[i][column + j]), sums[i][v])
                    sums[i][v] = times(sums[i][v], splat(inverses[row + i]))
                    y[(column + i) * VECTORS + v] = sums[i][v]


cdef inline inlined _backward(
    LQ* f, Py_ssize_t top, Py_ssize_t stop, Vec[number]* y, number* inverses, Py_ssize_t vectors,
) noexcept nogil:
    """Rows top..stop of y^H L = b^H: each unknown, once found, is taken from all before it."""
    cdef Py_ssize_t parts = parts_of(inverses), height = 4 // parts, row, column, i, j, v
    cdef number* lower[4]
    cdef Vec[number] found[4][VECTORS]
    cdef Vec[number] value
    while stop > top:
        row = (stop - 1) & -height
        column = row + f.offset
        for i in range(height - 1, -1, -1):
            lower[i] = row_start(&f.factors, min(row + i, stop - 1), inverses)
            for v in range(vectors):
                value = Vec[number](0.0)
                if row + i < stop:
                    value = times(y[(column + i) * VECTORS + v], splat(inverses[row + i]))
                    y[(column + i) * VECTORS + v] = value
                    for j in range(column, column + i):
                        y[j * VECTORS + v] = mul_sub(value, splat(lower[i][j]), y[j * VECTORS + v])
                found[i * parts][v] = value
                if parts == 2:
                    found[i * parts + 1][v] = times_i(value)
        for j in range(first_of(spans_of(f), row), column):
            for v in range(vectors):
                value = y[j * VECTORS + v]
                for i in range(4):
                    value = fused_less(
                        found[i][v], splat_part(lower[i // parts] + j, i % parts), value)
                y[j * VECTORS + v] = value
        stop = row


cdef inline isolated _solve_panel(
    TriangularSolve* s, Py_ssize_t top, Py_ssize_t stop, Py_ssize_t zeros, Vec[number]* y,
    Py_ssize_t vectors, number* inverses,
) noexcept nogil:
    """A group has one vector, or VECTORS."""
    cdef Py_ssize_t start = max(top, (zeros - s.lq.offset) & -4)
    if s.adjoint and vectors == 1:
        _backward(s.lq, top, stop, y, inverses, vectors=1)
    elif s.adjoint:
        _backward(s.lq, top, stop, y, inverses, vectors=VECTORS)
    elif vectors == 1:
        _forward(s.lq, start, stop, zeros, y, inverses, vectors=1)
    else:
        _forward(s.lq, start, stop, zeros, y, inverses, vectors=VECTORS)


cdef inline void _solve_task(void* job, Py_ssize_t index, int thread, number* _) noexcept nogil:
    """For BLOCK_ROWS right-hand sides, whose groups all use a panel of L while it is in cache."""
    cdef TriangularSolve* s = <TriangularSolve*>job
    cdef Py_ssize_t count = reflector_count(s.lq), panels = pieces(count, MAX_PANEL)
    cdef Py_ssize_t lanes = VECTORS * width_of(_), top = index * BLOCK_ROWS, g, step, low, high
    cdef Py_ssize_t groups = pieces(min(s.rows.rows - top, <Py_ssize_t>BLOCK_ROWS), lanes)
    cdef Py_ssize_t size = VECTORS * round_up(s.lq.offset + count + 3, PADDING)
    cdef Py_ssize_t zeros[BLOCK_ROWS]
    cdef Vec[number]* y = <Vec[number]*>private_memory(s.team, thread)
    cdef Py_ssize_t vectors[BLOCK_ROWS]
    for g in range(groups):
        vectors[g] = 1 if s.rows.rows - top - g * lanes <= width_of(_) else VECTORS
        zeros[g] = _load_group(s, top + g * lanes, y + g * size, vectors[g], _)
    for step in range(panels):
        if step % 16 == 15 and interrupted(s.team.call):
            return
        low = MAX_PANEL * (panels - 1 - step if s.adjoint else step)
        high = min(low + MAX_PANEL, count)
        for g in range(groups):
            _solve_panel(s, low, high, zeros[g], y + g * size, vectors[g], <number*>s.team.shared)
    for g in range(groups):
        _store_group(s, top + g * lanes, y + g * size, vectors[g], 0 if s.adjoint else zeros[g], _)


cdef inline void solve_many(
    Matrix* rows, LQ* f, bint adjoint, Team* team, number* _,
) noexcept nogil:
    cdef Py_ssize_t count = reflector_count(f), k
    cdef double length = f.ordering.lower_length if f.ordering else f.offset + count / 2.0
    cdef TriangularSolve job = TriangularSolve(rows, f, team, adjoint)
    cdef number one = 1
    for k in range(count):
        (<number*>team.shared)[k] = first(divided[number](splat(one), splat((<number*>f.beta)[k])))
    run_typed_tasks(
        team, pieces(rows.rows, BLOCK_ROWS), (length + 16) * count * rows.rows * sizeof(number) / 4,
        _solve_task[number], &job, _)
