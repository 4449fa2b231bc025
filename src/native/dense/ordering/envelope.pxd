# The *envelope* of an ordered matrix: all that its factorization can fill.
#
# Reflector k spans the columns that rows 0..k have brought in. A row is touched by every
# reflector from the first that reaches one of its entries.

from dense.ordering.pattern cimport BY_COLUMNS, BY_ROWS, find_extents, looks_dense, read_pattern
from dense.ordering.search cimport (
    OPEN, OrderSearch, choose_order, fill_set, lay_out_search, take_all,
)
from layout.matrix cimport Extent, Ordering, Span, stride_for
from layout.operand cimport Operand
from machine.arena cimport Arena, laying_out
from machine.inlining cimport isolated
from machine.scalar cimport field, pieces, round_up
from machine.team cimport Team
from machine.tuning cimport MAX_PANEL, PADDING


cdef inline void _outermost(
    OrderSearch* s, Ordering* out, bint last, int* positions,
) noexcept nogil:
    """For each row in its new place, the new place of its first entry, or of its last."""
    cdef int n = s.pattern.n, step, position, i
    cdef Extent* extents = s.pattern.extents[BY_ROWS]
    fill_set(s, OPEN)
    for i in range(n):
        positions[i] = i if not extents[out.rows[i]].end else (
            extents[i].end - 1 if last else extents[i].first)
    if out.moved:
        for step in range(n):
            position = n - 1 - step if last else step
            for i in range(take_all(s, BY_COLUMNS, out.columns[position], OPEN, s.cursors)):
                positions[out.places[s.cursors[i]]] = position


cdef inline bint _is_odd(Ordering* out, int* order, Py_ssize_t n) noexcept nogil:
    """Count the exchanges that would put the columns in the order of the rows, in `order`."""
    cdef Py_ssize_t exchanges = 0, k, place
    for k in range(n):
        order[k] = out.places[out.columns[k]]
    for k in range(n):
        while order[k] != k:
            place = order[k]
            exchanges += 1
            order[k] = order[place]
            order[place] = place
    return exchanges & 1


cdef inline void _measure(Ordering* out, int* starting, Py_ssize_t n) noexcept nogil:
    """Set the reaches and the totals, given how many rows each reflector is the first to touch."""
    cdef Span* spans = out.spans
    cdef Py_ssize_t touched = 0, reflectors = 0, lower = 0, k
    cdef int reach = 0
    cdef double work = 0
    for k in range(n):
        spans[spans[k].first].reach = k + 1
    for k in range(n):
        spans[k].reach = reach = max(spans[k].reach, k + 1, reach)
        touched += starting[k] - 1
        if spans[k].end > k + 1:
            work += 2 * (touched + 1) * (spans[k].end - k)
        reflectors = reflectors + spans[k].end - k
        lower = lower + k - spans[k].first
    out.work = work
    out.reflector_length = <double>reflectors / n
    out.lower_length = <double>lower / n


cdef inline void _plan_storage(Ordering* out, Py_ssize_t n) noexcept nogil:
    """Widen the spans to what blocked kernels may touch, and pack the rows that tightly."""
    cdef Span* spans = out.spans
    cdef Py_ssize_t block, top, bottom, k, low, high = 0, width = 0
    for block in range(pieces(n, MAX_PANEL)):
        top = block * MAX_PANEL
        bottom = min(top + MAX_PANEL, n)
        low = max(top - MAX_PANEL, 0)
        for k in range(top, bottom):
            low = min(low, spans[k].first & -MAX_PANEL)
        high = round_up(spans[bottom - 1].end, PADDING)
        width = max(width, high - low)
        for k in range(top, bottom):
            spans[k].stored = Extent(low, high)
    out.stride = min(stride_for(width), stride_for(n))


cdef inline void _trace_envelope(OrderSearch* s, Ordering* out) noexcept nogil:
    """Complete an ordering of which only `rows`, `columns` and `singular` are set."""
    cdef int n = s.pattern.n, end = 0, moved = 0, k, j
    cdef Span* spans = out.spans
    # For each column, the first reflector that spans it.
    cdef int* openers = s.queue
    for k in range(n):
        out.places[out.rows[k]] = k
        moved |= (out.rows[k] ^ k) | (out.columns[k] ^ k)
    out.moved = moved != 0
    out.odd = moved and _is_odd(out, s.path, n)
    _outermost(s, out, last=False, positions=s.found)
    _outermost(s, out, last=True, positions=s.path)
    for k in range(n):
        while end <= max(s.path[k], k):
            openers[end] = k
            end += 1
        spans[k].end = end
        spans[k].reach = 0
        s.counts[k] = 0
    for k in range(n):
        spans[k].first = min(openers[s.found[k]], k)
        s.counts[spans[k].first] += 1
    # Kernels take rows in fours.
    for k in range(0, n, 4):
        for j in range(k + 1, min(k + 4, n)):
            spans[k].first = min(spans[k].first, spans[j].first)
        for j in range(k + 1, min(k + 4, n)):
            spans[j].first = spans[k].first
    _measure(out, s.counts, n)
    _plan_storage(out, n)


cdef inline bint _order(
    OrderSearch s, Py_ssize_t words, Ordering* out, bint reorder,
) noexcept nogil:
    s.pattern.words = words
    cdef Py_ssize_t zeros = find_extents(&s.pattern, BY_ROWS) + find_extents(&s.pattern, BY_COLUMNS)
    # It takes a block of r by n - r zeros to cut some unknowns off from the rest. Short of
    # that, the reflectors are long in any order.
    if zeros < (s.pattern.n if reorder else 1):
        return False
    if reorder:
        choose_order(&s, out)
    _trace_envelope(&s, out)
    return True


cdef inline isolated _order_any(
    OrderSearch* s, Ordering* out, bint reorder, bint* found,
) noexcept nogil:
    # Compiled apart, lines of one word need no loops.
    if s.pattern.words == 1:
        found[0] = _order(s[0], 1, out, reorder)
    else:
        found[0] = _order(s[0], s.pattern.words, out, reorder)


cdef inline bint find_ordering(
    Ordering* out, Operand a, Team* team, bint reorder, field* _,
) noexcept nogil:
    """Fill `out`: unless `reorder`, from its `rows` and `columns`. False for a dense matrix."""
    cdef Arena arena
    cdef OrderSearch s
    cdef bint sparse = False
    if reorder and looks_dense(&a, _):
        return False
    s.pattern.n = a.rows
    s.pattern.words = pieces(a.rows, 64)
    s.pattern.extents[BY_ROWS] = out.extents[0]
    s.pattern.extents[BY_COLUMNS] = out.extents[1]
    while laying_out(&arena, team.call):
        lay_out_search(&s, &arena)
    if arena.block:
        read_pattern(&s.pattern, a, team, _)
        if not team.call.interrupted:
            _order_any(&s, out, reorder, &sparse)
    return sparse
