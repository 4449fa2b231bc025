# Choosing as many rows of M as have an rcond of `tol` together. Only the triangle is pivoted.

from libc.math cimport INFINITY, sqrt

from fit.full_rank cimport FitLQ
from fit.policy cimport least_pivot
from householder._simd cimport dense
from layout.equations cimport Swaps, swap_entries, swap_rows, take_swaps
from layout.matrix cimport LQ, Matrix, copy_row, padded_matrix, row_of, some_rows, take_lq
from layout.operand cimport get_entry
from machine.arena cimport Arena, take, take_reals
from machine.scalar cimport Kind, modulus, size_of
from machine.team cimport Team, interrupted
from machine.tuning cimport MANY_RHS, PIVOT_ROWS

ctypedef struct Subset:
    # The rows of M, with those that are chosen first.
    Py_ssize_t* order
    Py_ssize_t rank
    # Of the chosen rows; and the share of its norm by which the first other row misses them.
    double rcond, miss
    # Scratch.
    LQ lq
    Swaps swaps
    double* squares


cdef inline void lay_out_subset(Subset* c, Arena* arena, Py_ssize_t n, Kind kind) noexcept nogil:
    c.order = <Py_ssize_t*>take(arena, n * sizeof(Py_ssize_t))
    c.swaps = take_swaps(arena, n)
    c.squares = take_reals(arena, n)
    c.lq = take_lq(arena, n, n, n, kind)


cdef inline void _swap(Py_ssize_t* order, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    order[i], order[k] = order[k], order[i]


cdef inline double _bring_forward(Subset* c, Py_ssize_t done, Py_ssize_t count) noexcept nogil:
    """Put next the `count` rows with most left. Returns the norm of the best of the rest."""
    cdef Py_ssize_t rows = c.lq.factors.rows, k, i, best
    cdef double* squares = c.squares
    for i in range(done, rows):
        squares[i] = dense.square_of(&c.lq.factors, i, done)
    for k in range(done, min(done + count + 1, rows)):
        best = k
        for i in range(k, rows):
            best = i if squares[i] > squares[best] else best
        swap_rows(&c.lq.factors, k, best)
        _swap(c.order, k, best)
        squares[k], squares[best] = squares[best], squares[k]
    return sqrt(squares[done + count]) if done + count < rows else 0


cdef inline Py_ssize_t _pivot_in_blocks(Subset* c, double tol, Team* team) noexcept nogil:
    """A block of rows takes pivots for as long as it holds its own. Returns their number."""
    cdef Py_ssize_t rows = c.lq.factors.rows, done = 0, count, taken, i
    cdef LQ block = c.lq
    cdef Matrix rest
    cdef double floor
    cdef bint many
    while done < rows and not (done and interrupted(team.call)):
        count = min(rows - done, <Py_ssize_t>PIVOT_ROWS)
        floor = least_pivot(_bring_forward(c, done, count))
        if sqrt(c.squares[done]) < tol:
            c.miss = max(c.miss, sqrt(c.squares[done]))
            break
        block.factors.data = row_of(&c.lq.factors, done).data
        block.factors.rows = count
        block.offset = done
        block.beta = c.lq.beta + done * size_of(c.lq.factors.kind)
        taken = dense.factor_pivoted(&block, 0, c.swaps, NULL, max(tol, floor), team.call)
        # The largest entry need not be in the longest row, which is then taken as it stands.
        if taken == 0:
            block.factors.rows = count = 1
            taken = dense.factor_pivoted(&block, 0, c.swaps, NULL, 0, team.call)
        for i in range(taken):
            _swap(c.order, done + i, done + c.swaps.rows[i])
        block.factors.rows = taken
        rest = some_rows(&c.lq.factors, done + count, rows - done - count)
        rest.data += done * size_of(rest.kind)
        swap_entries(&rest, c.swaps.columns, taken, undo=False)
        rest.data -= done * size_of(rest.kind)
        many = taken > 4 and rest.rows >= MANY_RHS
        dense.apply_q(&rest, &block, count=1, backward=False, many=many, team=team)
        done += taken
    return done


cdef inline void choose_rows(Subset* c, FitLQ* f, double tol, Py_ssize_t most) noexcept nogil:
    """For a matrix whose rank is known to be short."""
    cdef Py_ssize_t n = f.unit.factors.rows, culprit, i
    cdef Matrix vector = padded_matrix(f.vector, c.lq.factors.kind, rows=1, columns=n)
    for i in range(n):
        c.order[i] = i
    c.rank = n
    c.rcond = 1
    c.miss = 0
    while c.rank:
        c.lq.factors.rows = c.rank
        for i in range(c.rank):
            copy_row(row_of(&c.lq.factors, i), row_of(&f.unit.factors, c.order[i]))
        c.rank = _pivot_in_blocks(c, max(tol, 1e-150), &f.tsqr.team)
        for i in range(c.rank):
            c.lq.row_norms[i] = 1
        if c.rank == 0 or f.tsqr.team.call.interrupted:
            break
        c.lq.factors.rows = c.rank
        c.rcond = dense.estimate_rcond(&c.lq, INFINITY, NULL, vector.data)
        if c.rank < n and c.rcond >= tol and c.rcond > 0:
            break
        # Pivots can all be large in a matrix that is close to singular. Its singular vector tells.
        culprit = c.rank - 1
        if c.rcond:
            for i in range(c.rank):
                if modulus(get_entry(&vector, 0, i)) > modulus(get_entry(&vector, 0, culprit)):
                    culprit = i
        c.rank -= 1
        c.miss = max(c.miss, c.rcond)
        _swap(c.order, culprit, c.rank)
    c.rank = min(c.rank, most)
    # For each row of L, the row of M that it stands for.
    cdef Py_ssize_t* places = c.swaps.rows
    for i in range(n):
        places[i] = i
    for i in range(n if f.tsqr.triangle.pivoted else 0):
        _swap(places, i, f.tsqr.triangle.swaps.rows[i])
    for i in range(n):
        c.order[i] = places[c.order[i]]
