# An order of rows and columns in which reflectors are short, and zeros stay zeros.
#
# 1. *Match* each row to a column in which it is not zero. If that cannot be done, the
#    matrix is singular by its pattern.
# 2. An unknown depends on those in its matched row. The sets of unknowns that all depend on
#    each other are the diagonal *blocks* of a block lower triangle (Kosaraju's two searches).
#    No reflector crosses from one block to the next, and a block of one needs none.
# 3. Within a block, take next the row that brings in the fewest new unknowns, and put those
#    unknowns next. Unless that shortens the reflectors by much, the caller's order stands.
# 4. A reflection onto a tiny entry mixes columns that had nothing to do with each other, and leaves
#    noise in the small entries of a solution. A full diagonal mostly holds the large entries, so
#    the columns follow their rows unless that makes the reflectors twice as long.

from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from dense.ordering.pattern cimport BY_COLUMNS, BY_ROWS, Pattern, count_of, line_of, words_of
from layout.matrix cimport Extent, Ordering, keep_order
from machine.arena cimport Arena, take
from machine.team cimport bit_count, lowest_bit
from machine.tuning cimport LEAST_SAVING

cdef enum:
    # Matching gives up after this many steps for each entry, so that ordering costs O(n^2).
    MATCHING_EFFORT = 16

# The sets: lines that a search has not reached; columns not matched, and later not placed;
# rows of the block that are not placed; those of them not yet queued; rows just touched.
cdef enum:
    OPEN, FREE, WAITING, IDLE, TOUCHED, SETS

# Scratch. The arrays of int have n + 1 entries, and the sets are one line of bits each.
ctypedef struct OrderSearch:
    Pattern pattern
    # The column matched to each row, and the row matched to each column.
    int* partners[2]
    int* path
    int* cursors
    int* found
    int* counts
    int* queue
    uint64_t* sets


cdef inline void lay_out_search(OrderSearch* s, Arena* arena) noexcept nogil:
    cdef Py_ssize_t size = (s.pattern.n + 1) * sizeof(int), way
    cdef Py_ssize_t line = s.pattern.words * sizeof(uint64_t)
    for way in range(2):
        s.pattern.bits[way] = <uint64_t*>take(arena, s.pattern.n * line)
        s.partners[way] = <int*>take(arena, size)
    s.path = <int*>take(arena, size)
    s.cursors = <int*>take(arena, size)
    s.found = <int*>take(arena, size)
    s.counts = <int*>take(arena, size)
    s.queue = <int*>take(arena, size)
    s.sets = <uint64_t*>take(arena, SETS * line)


cdef inline uint64_t* _set(OrderSearch* s, int which) noexcept nogil:
    return s.sets + which * s.pattern.words


cdef inline bint _has(uint64_t* bits, Py_ssize_t i) noexcept nogil:
    return bits[i >> 6] >> (i & 63) & 1


cdef inline void _flip(uint64_t* bits, Py_ssize_t i) noexcept nogil:
    bits[i >> 6] ^= 1ULL << (i & 63)


cdef inline void fill_set(OrderSearch* s, int which) noexcept nogil:
    memset(_set(s, which), 255, s.pattern.words * sizeof(uint64_t))


cdef inline void _clear_set(OrderSearch* s, int which) noexcept nogil:
    memset(_set(s, which), 0, s.pattern.words * sizeof(uint64_t))


cdef inline int _take_next(
    OrderSearch* s, int way, int line, int among, int* cursor,
) noexcept nogil:
    """Remove from the set, and return, the next member that is in the line; or -1.

    The cursor starts at 0.
    """
    cdef Extent words = words_of(&s.pattern, way, line)
    cdef uint64_t common
    cdef int word
    for word in range(max(cursor[0], words.first) if s.pattern.words > 1 else 0, words.end):
        common = line_of(&s.pattern, way, line)[word] & _set(s, among)[word]
        if common:
            cursor[0] = word
            _set(s, among)[word] ^= common & -common
            return 64 * word + lowest_bit(common)
    return -1


cdef inline int _list_bits(uint64_t bits, int word, int* out) noexcept nogil:
    cdef int count = 0
    while bits:
        out[count] = 64 * word + lowest_bit(bits)
        count += 1
        bits = bits & (bits - 1)
    return count


cdef inline int take_all(OrderSearch* s, int way, int line, int among, int* out) noexcept nogil:
    """Remove from the set, and list, the members that are in the line. Returns their number."""
    cdef Extent words = words_of(&s.pattern, way, line)
    cdef uint64_t common
    cdef int count = 0, word
    for word in range(words.first, words.end):
        common = line_of(&s.pattern, way, line)[word] & _set(s, among)[word]
        _set(s, among)[word] ^= common
        count += _list_bits(common, word, out + count)
    return count


cdef inline int _free_column(OrderSearch* s, int row) noexcept nogil:
    cdef int cursor = 0
    if _has(line_of(&s.pattern, BY_ROWS, row), row) and _has(_set(s, FREE), row):
        _flip(_set(s, FREE), row)
        return row
    return _take_next(s, BY_ROWS, row, FREE, &cursor)


cdef inline Py_ssize_t _augment(OrderSearch* s, int row) noexcept nogil:
    """Match one more row, moving others along a path. Returns the rows tried, or -1."""
    cdef int column = _free_column(s, row), depth = 0
    cdef Py_ssize_t tried = 0
    s.path[0] = row
    s.cursors[0] = 0
    if column < 0:
        fill_set(s, OPEN)
    while column < 0:
        column = _take_next(s, BY_ROWS, s.path[depth], OPEN, s.cursors + depth)
        if column >= 0:
            depth += 1
            tried += 1
            s.path[depth] = s.partners[BY_COLUMNS][column]
            s.cursors[depth] = 0
            column = _free_column(s, s.path[depth])
        elif depth == 0:
            return -1
        else:
            depth -= 1
    for depth in range(depth, -1, -1):
        row = s.path[depth]
        s.partners[BY_COLUMNS][column] = row
        s.partners[BY_ROWS][row], column = column, s.partners[BY_ROWS][row]
    return tried


cdef inline bint _match(OrderSearch* s, Ordering* out) noexcept nogil:
    """Short rows go first, which matches a triangle in any order without a search."""
    cdef Py_ssize_t n = s.pattern.n, tried, effort = 0
    cdef int row = 0, count
    out.singular = False
    while row < n and _has(line_of(&s.pattern, BY_ROWS, row), row):
        s.partners[BY_ROWS][row] = s.partners[BY_COLUMNS][row] = row
        row += 1
    if row == n:
        return True
    memset(s.cursors, 0, (n + 1) * sizeof(int))
    fill_set(s, FREE)
    for row in range(n):
        s.counts[row] = count_of(&s.pattern, BY_ROWS, row, NULL)
        s.cursors[s.counts[row]] += 1
    for count in range(n):
        s.cursors[count + 1] += s.cursors[count]
    for row in range(n - 1, -1, -1):
        s.cursors[s.counts[row]] -= 1
        s.queue[s.cursors[s.counts[row]]] = row
    for row in range(n):
        tried = _augment(s, s.queue[row])
        out.singular = tried < 0
        effort = effort + tried * s.pattern.words
        if out.singular or effort > MATCHING_EFFORT * n * n:
            return False
    return True


cdef inline int _explore(OrderSearch* s, int row, int* finished) noexcept nogil:
    """Search in depth through the open rows that depend on this one.

    Lists them in the order in which they are finished, and returns their number.
    """
    cdef int depth = 0, count = 0, reached
    s.path[0] = row
    s.cursors[0] = 0
    _flip(_set(s, OPEN), row)
    while depth >= 0:
        row = s.path[depth]
        reached = _take_next(s, BY_COLUMNS, s.partners[BY_ROWS][row], OPEN, s.cursors + depth)
        if reached < 0:
            finished[count] = row
            count += 1
            depth -= 1
        else:
            depth += 1
            s.path[depth] = reached
            s.cursors[depth] = 0
    return count


cdef inline int _gather_block(OrderSearch* s, int row, int* rows, int* columns) noexcept nogil:
    """List the open columns on which this row depends, and their rows. Returns their number."""
    cdef int size = take_all(s, BY_ROWS, row, OPEN, columns), k = 0
    while k < size:
        rows[k] = s.partners[BY_COLUMNS][columns[k]]
        size = size + take_all(s, BY_ROWS, rows[k], OPEN, columns + size)
        k += 1
    return size


cdef inline void _sort(OrderSearch* s, int* lines, int size, int scratch) noexcept nogil:
    """Leaves them in the set `scratch` too."""
    cdef int k, word
    _clear_set(s, scratch)
    for k in range(size):
        _flip(_set(s, scratch), lines[k])
    for word in range(s.pattern.words):
        lines += _list_bits(_set(s, scratch)[word], word, lines)


cdef inline Py_ssize_t _given_length(
    OrderSearch* s, int* rows, int* columns, int size,
) noexcept nogil:
    """The sum of the lengths of a block's reflectors, in the caller's order."""
    cdef Py_ssize_t length = 0
    cdef int end = 0, k
    for k in range(size):
        while end < size and columns[end] < s.pattern.extents[BY_ROWS][rows[k]].end:
            end += 1
        length += end - k
    return length


cdef inline int _bring_in(OrderSearch* s, int row, int* columns, int* queued) noexcept nogil:
    """List the row's new unknowns, and queue the rows that have them. Returns their number."""
    cdef Extent words = words_of(&s.pattern, BY_ROWS, row), reach
    cdef uint64_t* touched = _set(s, TOUCHED)
    cdef uint64_t fresh, rest
    cdef int count = 0, word, i, j, other, first, end
    for word in range(words.first, words.end):
        fresh = line_of(&s.pattern, BY_ROWS, row)[word] & _set(s, FREE)[word]
        _set(s, FREE)[word] ^= fresh
        first = s.pattern.words
        end = 0
        for j in range(count, count + _list_bits(fresh, word, columns + count)):
            reach = words_of(&s.pattern, BY_COLUMNS, columns[j])
            first = min(first, reach.first)
            end = max(end, reach.end)
            for i in range(reach.first, reach.end):
                touched[i] |= line_of(&s.pattern, BY_COLUMNS, columns[j])[i]
        count += bit_count(fresh)
        for i in range(first, end):
            rest = touched[i] & _set(s, WAITING)[i]
            touched[i] = 0
            queued[0] += _list_bits(rest & _set(s, IDLE)[i], i, s.queue + queued[0])
            _set(s, IDLE)[i] &= ~rest
            while rest:
                other = 64 * i + lowest_bit(rest)
                rest = rest & (rest - 1)
                s.counts[other] -= bit_count(line_of(&s.pattern, BY_ROWS, other)[word] & fresh)
    return count


cdef inline Py_ssize_t _length_with_diagonal(OrderSearch* s, int size) noexcept nogil:
    """The sum of the reflectors' lengths if the columns too are in the order of the queue.

    The first k + 1 rows have brought in cursors[k] columns, which `path` lists.
    """
    cdef Py_ssize_t length = 0
    cdef int end = 0, brought = 0, k
    for k in range(size):
        if s.partners[BY_ROWS][s.queue[k]] != s.queue[k]:
            return PY_SSIZE_T_MAX
        s.counts[s.queue[k]] = k
    for k in range(size):
        while brought < s.cursors[k]:
            end = max(end, s.counts[s.path[brought]] + 1)
            brought += 1
        length += end - k
    return length


cdef inline void _order_block(OrderSearch* s, int* rows, int* columns, int size) noexcept nogil:
    """Of rows that bring in equally few, the one that has been queued longest wins."""
    cdef int queued = 1, placed = 0, k, i, best, least, row
    _sort(s, rows, size, WAITING)
    _sort(s, columns, size, FREE)
    cdef Py_ssize_t length = 0
    # What a new order may yet save, beyond what it must.
    cdef Py_ssize_t spare = _given_length(s, rows, columns, size) - LEAST_SAVING * size
    if spare < LEAST_SAVING * size:
        return
    fill_set(s, IDLE)
    _clear_set(s, TOUCHED)
    for k in range(size):
        s.counts[rows[k]] = count_of(&s.pattern, BY_ROWS, rows[k], _set(s, FREE))
        if k == 0 or s.counts[rows[k]] < s.counts[s.queue[0]]:
            s.queue[0] = rows[k]
    _flip(_set(s, IDLE), s.queue[0])
    for k in range(size):
        best = k
        least = s.counts[s.queue[k]]
        for i in range(k + 1, queued):
            if least == 0:
                break
            if s.counts[s.queue[i]] < least:
                best = i
                least = s.counts[s.queue[i]]
        row = s.queue[best]
        for i in range(best, k, -1):
            s.queue[i] = s.queue[i - 1]
        s.queue[k] = row
        _flip(_set(s, WAITING), row)
        placed += _bring_in(s, row, s.path + placed, &queued)
        s.cursors[k] = placed
        length += placed - k
        spare -= placed - k
        if 2 * spare < <Py_ssize_t>(placed - k) * (placed - k - 1):
            return
    memcpy(rows, s.queue, size * sizeof(int))
    if _length_with_diagonal(s, size) <= 2 * length:
        memcpy(columns, s.queue, size * sizeof(int))
    else:
        memcpy(columns, s.path, size * sizeof(int))


cdef inline void choose_order(OrderSearch* s, Ordering* out) noexcept nogil:
    """Set out.rows, out.columns and out.singular. With no matching, the order is the caller's."""
    cdef int n = s.pattern.n, done = 0, i, size
    if not _match(s, out):
        keep_order(out, n)
        return
    fill_set(s, OPEN)
    for i in range(n - 1, -1, -1):
        if _has(_set(s, OPEN), i):
            done += _explore(s, i, s.found + done)
    fill_set(s, OPEN)
    done = 0
    i = n
    while done < n:
        i -= 1
        size = _gather_block(s, s.found[i], out.rows + done, out.columns + done)
        if size > 1:
            _order_block(s, out.rows + done, out.columns + done, size)
        done += size
