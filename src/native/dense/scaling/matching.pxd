# Scaling by a matching (Olschowka and Neumaier 1996; Duff and Koster 2001).
#
# With the cost c[i, j] = -log2 |a[i, j]|, the cheapest matching of rows to columns is the
# transversal of largest product. It comes with exponents u and v such that the *slack*
# c[i, j] - u[i] - v[j] is zero on the transversal and nowhere negative. So the scales 2^u and 2^v
# bring the transversal to 1 and leave nothing larger, whatever the units of the input.
#
# Many exponents do that, and the extreme ones make a band look singular. Within each irreducible
# block they are therefore centred, halfway between the two extremes.

from libc.math cimport INFINITY, M_LOG2E, fabs, rint
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from dense.rows cimport fetch_row
from layout.matrix cimport Factored, drop_scales
from layout.operand cimport Operand
from machine.arena cimport Arena, laying_out, take
from machine.inlining cimport isolated
from machine.scalar cimport field, power_of_two, round_up, shifted
from machine.team cimport Call, interrupted
from machine.tuning cimport PADDING
from machine.vec cimport (
    Vec, absolute, at_most, binary_exponent, choose, first, first_part, inverse_binade, is_blank,
    largest, load, load_first, smaller, splat, store, store_single, width_of,
)

cdef enum:
    # Costs are whole multiples of 1 over this, so that their sums are exact and ties are ties.
    COST_STEPS = 4096

# The rows of floats are padded. Numbers of rows and columns are floats where vectors hold them.
ctypedef struct Matching:
    Py_ssize_t n, stride
    float* costs
    float* u
    float* v
    # The row matched to each column and the column matched to each row, or -1.
    int* rows
    int* columns
    # For a search, and each column: what a step to it costs beyond the entry, or infinity if it is
    # closed; its distance so far; the row that led to it; and its distance once it is reached.
    float* tolls
    float* tentative
    float* sources
    float* distances
    # The columns that it has reached, in order; and a row of scratch.
    int* reached
    float* line
    # For the blocks: the columns in the order in which to take them up, and a number for each.
    int* roots
    int* cursors
    float* outward
    float* later_tolls


cdef inline float* _take_floats(Arena* arena, Py_ssize_t count) noexcept nogil:
    return <float*>take(arena, count * sizeof(float))


cdef inline void _lay_out_matching(Matching* m, Arena* arena) noexcept nogil:
    cdef Py_ssize_t size = m.n * sizeof(int)
    m.costs = _take_floats(arena, m.n * m.stride)
    m.u = _take_floats(arena, m.stride)
    m.v = _take_floats(arena, m.stride)
    m.tolls = _take_floats(arena, m.stride)
    m.tentative = _take_floats(arena, m.stride)
    m.sources = _take_floats(arena, m.stride)
    m.distances = _take_floats(arena, m.stride)
    m.line = _take_floats(arena, m.stride)
    m.outward = _take_floats(arena, m.stride)
    m.later_tolls = _take_floats(arena, m.stride)
    m.rows = <int*>take(arena, size)
    m.columns = <int*>take(arena, size)
    m.reached = <int*>take(arena, size)
    m.roots = <int*>take(arena, size)
    m.cursors = <int*>take(arena, size)


cdef inline Vec[double] _cost_of(Vec[double] size) noexcept nogil:
    """By the series of the logarithm in t = (m - sqrt 2) / (m + sqrt 2), for the mantissa m."""
    cdef Vec[double] tiny = at_most(size, Vec[double](1.0)), middle = Vec[double](1.41421356)
    # Neither subnormal nor too large for `inverse_binade`.
    cdef Vec[double] normal = size * choose(tiny, Vec[double](2.0**62), Vec[double](0.25))
    cdef Vec[double] m = normal * inverse_binade(normal), t = (m - middle) / (m + middle)
    cdef Vec[double] square = t * t, grid = Vec[double](6755399441055744.0 / COST_STEPS)
    cdef Vec[double] series = Vec[double](1.0 / 3) + square * Vec[double](1.0 / 5)
    series = t + t * square * series
    cdef Vec[double] fraction = Vec[double](0.5) + series * Vec[double](2 * M_LOG2E)
    cdef Vec[double] cost = choose(tiny, Vec[double](62.0), Vec[double](-2.0))
    cost = cost - binary_exponent(normal) - (fraction + grid - grid)
    return choose(at_most(size, Vec[double](0.0)), Vec[double](INFINITY), cost)


cdef inline double _fill_costs(float* costs, double* sizes, Py_ssize_t n) noexcept nogil:
    """For a row, with its padding. Returns the least."""
    cdef Vec[double] least = Vec[double](INFINITY), cost
    cdef Py_ssize_t j = 0
    while j < round_up(n, PADDING):
        cost = _cost_of(absolute(load_first(sizes + j, max(n - j, 0))))
        store_single(costs + j, cost)
        least = smaller(cost, least)
        j += width_of(sizes)
    return -first_part(largest(-least))


cdef inline bint _read_costs(Matching* m, Operand a, field* buffer, Call* call) noexcept nogil:
    """Fill in the costs, and exponents that leave no slack negative. False at a line of zeros."""
    cdef Py_ssize_t n = m.n, i, j
    cdef double* sizes
    cdef float* costs
    cdef field* row
    for j in range(m.stride):
        m.v[j] = m.tolls[j] = m.line[j] = INFINITY
    for i in range(n):
        row = fetch_row(&a, i, buffer)
        sizes = <double*>row
        if field is not double:
            sizes = <double*>buffer
            for j in range(n):
                sizes[j] = max(fabs(row[j].real), fabs(row[j].imag))
        costs = m.costs + i * m.stride
        m.u[i] = _fill_costs(costs, sizes, n)
        if m.u[i] == INFINITY or (i % 64 == 63 and interrupted(call)):
            return False
        j = 0
        while j < n:
            store(m.v + j, smaller(load(costs + j) - splat(m.u[i]), load(m.v + j)))
            j += width_of(costs)
    for j in range(n):
        if m.v[j] == INFINITY:
            return False
    return True


cdef inline isolated _relax(
    Matching* m, float* costs, float base, int row, int* nearest,
) noexcept nogil:
    """Step from a row to each open column. Gives the nearest of those, or -1."""
    cdef Vec[float] best = Vec[float](INFINITY), other = best, known, through
    cdef Matching own = m[0]
    cdef Py_ssize_t j = 0
    while j < own.stride:
        known = load(own.tentative + j)
        through = load(costs + j) + splat(base) + load(own.tolls + j)
        store(own.sources + j, choose(
            at_most(known, through), load(own.sources + j), splat(<float>row)))
        known = smaller(through, known)
        store(own.tentative + j, known)
        best, other = other, smaller(known, best)
        j += width_of(costs)
    best = -largest(-smaller(best, other))
    # The next column lies near the last, as a rule.
    j = max(nearest[0], 0) & -width_of(costs)
    while is_blank(at_most(load(own.tentative + j), best)):
        j = j + width_of(costs) if j + width_of(costs) < own.stride else 0
    while own.tentative[j] > first(best):
        j += 1
    nearest[0] = j if own.tentative[j] < INFINITY else -1


cdef inline Py_ssize_t _search(Matching* m, int row, bint inward) noexcept nogil:
    """Dijkstra's search from a row through open columns and their rows, up to an unmatched one.

    Closes those that it reaches, and returns their number. If `inward`, the paths lead to the row.
    """
    cdef Py_ssize_t count = 0, j
    cdef float reach = 0
    cdef int nearest = 0
    for j in range(m.stride):
        m.tentative[j] = INFINITY
        m.sources[j] = 0
    while row >= 0:
        if inward:
            for j in range(m.n):
                if m.tolls[j] < INFINITY:
                    m.line[j] = m.costs[m.rows[j] * m.stride + m.columns[row]]
            _relax(m, m.line, reach - m.v[m.columns[row]], row, &nearest)
        else:
            _relax(m, m.costs + row * m.stride, reach - m.u[row], row, &nearest)
        if nearest < 0:
            break
        row = m.rows[nearest]
        reach = m.distances[nearest] = m.tentative[nearest] - _tie_break(row)
        m.tentative[nearest] = m.tolls[nearest] = INFINITY
        m.reached[count] = nearest
        count += 1
    return count


cdef inline float _tie_break(int row) noexcept nogil:
    """Of columns that are equally near, one that is matched to no row ends a search soonest."""
    return 0.5 / COST_STEPS if row >= 0 else 0


cdef inline void _open(Matching* m, int j, bint inward) noexcept nogil:
    m.tolls[j] = _tie_break(m.rows[j]) - (m.u[m.rows[j]] if inward else m.v[j])


cdef inline bint _augment(Matching* m, int row) noexcept nogil:
    """Match one more row along a shortest path. False if there is none."""
    cdef Py_ssize_t count = _search(m, row, inward=False), k
    if count == 0 or m.rows[m.reached[count - 1]] >= 0:
        return False
    cdef int j = m.reached[count - 1], other
    cdef float length = m.distances[j]
    m.u[row] += length
    for k in range(count - 1):
        other = m.reached[k]
        m.u[m.rows[other]] += length - m.distances[other]
        m.v[other] -= length - m.distances[other]
    while j >= 0:
        row = m.rows[j] = <int>m.sources[j]
        m.columns[row], j = j, m.columns[row]
    for k in range(count):
        _open(m, m.reached[k], inward=False)
    return True


cdef inline bint _match(Matching* m, Call* call) noexcept nogil:
    cdef int i
    for i in range(m.n):
        m.rows[i] = m.columns[i] = -1
        _open(m, i, inward=False)
    for i in range(m.n):
        if (i % 16 == 15 and interrupted(call)) or not _augment(m, i):
            return False
    return True


cdef inline void _order_roots(Matching* m) noexcept nogil:
    """Kosaraju's first search. In this order, a block's rows have no entry in later blocks."""
    cdef Py_ssize_t n = m.n, left = n, depth, start
    cdef int* path = m.reached
    # For each column: -1 until it is reached; then the next column whose row may lead to it.
    cdef int* cursors = m.cursors
    cdef int j, k
    memset(cursors, -1, n * sizeof(int))
    for start in range(n):
        depth = 0 if cursors[start] < 0 else -1
        path[0] = start
        while depth >= 0:
            j = path[depth]
            k = max(cursors[j], 0)
            while k < n and (
                k == j or cursors[k] >= 0 or m.costs[m.rows[k] * m.stride + j] == INFINITY
            ):
                k += 1
            cursors[j] = k
            if k < n:
                depth += 1
                path[depth] = k
            else:
                depth -= 1
                left -= 1
                m.roots[left] = j


cdef inline void _shift(Matching* m, int j, float amount) noexcept nogil:
    """Enlarge a column, and shrink its row by as much."""
    m.v[j] += amount
    m.u[m.rows[j]] -= amount


cdef inline void _centre_block(Matching* m, int root) noexcept nogil:
    """A block's entries in the columns of earlier ones are shrunk only if they exceed 1."""
    cdef Py_ssize_t count = _search(m, m.rows[root], inward=False), k, j
    cdef float base = m.v[root], excess = 0
    cdef int* block = m.cursors
    cdef float* costs
    # The inward search needs the columns of later blocks closed.
    memcpy(block, m.reached, count * sizeof(int))
    memcpy(m.later_tolls, m.tolls, m.stride * sizeof(float))
    for j in range(m.n):
        m.tolls[j] = INFINITY
    for k in range(count):
        m.outward[block[k]] = m.distances[block[k]]
        _open(m, block[k], inward=True)
    _search(m, m.rows[root], inward=True)
    memcpy(m.tolls, m.later_tolls, m.stride * sizeof(float))
    for k in range(count):
        _shift(m, block[k], (m.outward[block[k]] - m.distances[block[k]]) / 2 - base)
    for k in range(count if count < m.n else 0):
        costs = m.costs + m.rows[block[k]] * m.stride
        for j in range(m.n):
            excess = max(excess, m.u[m.rows[block[k]]] + m.v[j] - costs[j])
    for k in range(count):
        _shift(m, block[k], excess)


cdef inline bint _store_scales(Matching* m, Factored* out) noexcept nogil:
    """As powers of two, as far as can be from the ends of the range. False if they do not fit."""
    cdef double low = INFINITY, high = -INFINITY, exponent
    cdef Py_ssize_t j
    for j in range(m.n):
        low = min(low, m.v[j], -m.u[j])
        high = max(high, m.v[j], -m.u[j])
    if not high - low < 2000:
        return False
    drop_scales(out)
    for j in range(m.n):
        exponent = rint(m.v[j] - (low + high) / 2)
        out.column_scale[j] = power_of_two(<int>exponent)
        out.row_scale[m.rows[j]] = power_of_two(<int>rint(m.u[m.rows[j]] + m.v[j] - exponent))
    return True


cdef inline bint _find_exponents(
    Matching* m, Operand* a, Arena* arena, Call* call, field* buffer,
) noexcept nogil:
    """False if there is no matching."""
    cdef Py_ssize_t k
    m.n, m.stride = a.rows, round_up(a.rows, PADDING)
    while laying_out(arena, call):
        _lay_out_matching(m, arena)
        buffer = <field*>take(arena, m.stride * sizeof(field))
    if not (arena.block and _read_costs(m, a[0], buffer, call) and _match(m, call)):
        return False
    _order_roots(m)
    for k in range(m.n):
        if m.tolls[m.roots[k]] < INFINITY:
            _centre_block(m, m.roots[k])
    return True


cdef inline bint scale_by_matching(Operand* a, Factored* out, Call* call, field* _) noexcept nogil:
    """Set the scales, or leave them and return False."""
    cdef Arena arena
    cdef Matching m
    return _find_exponents(&m, a, &arena, call, _) and _store_scales(&m, out)


cdef inline bint copy_matched(Operand* a, field* out, int64_t* exponent, Call* call) noexcept nogil:
    """So that det(a) = det(out) 2^exponent. As exponents, the scales cannot leave the range."""
    cdef Py_ssize_t n = a.rows, i, j
    cdef Arena arena
    cdef Matching m
    cdef bint found = _find_exponents(&m, a, &arena, call, out)
    cdef field* row
    cdef int shift
    for i in range(n if found else 0):
        j = m.columns[i]
        shift = <int>rint(m.u[i] + m.v[j] - rint(m.v[j]))
        exponent[0] -= shift + <int>rint(m.v[i])
        row = fetch_row(a, i, out + i * n)
        for j in range(n):
            out[i * n + j] = shifted(row[j], shift + <int>rint(m.v[j])) if row[j] != 0 else 0
    return found
