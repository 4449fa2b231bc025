# Where a square matrix is not zero, as bits. A *line* is a row or a column.

from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport llabs
from libc.string cimport memset

from dense.rows cimport fetch_row, fetch_rows
from layout.matrix cimport Extent, stride_for
from layout.operand cimport Operand, adjoint_of, entry_of
from machine.inlining cimport isolated
from machine.scalar cimport field, pieces
from machine.team cimport Team, bit_count, highest_bit, lowest_bit, private_memory, run_typed_tasks
from machine.tuning cimport FETCH_ROWS
from machine.vec cimport load, load_first, nonzero_flags, width_of

cdef enum:
    BY_ROWS, BY_COLUMNS

# Bit j of line i is bit j % 64 of bits[way][i * words + j // 64].
ctypedef struct Pattern:
    Py_ssize_t n, words
    uint64_t* bits[2]
    Extent* extents[2]

ctypedef struct PatternScan:
    Operand a
    uint64_t* bits
    Team* team


cdef inline uint64_t* line_of(Pattern* pattern, int way, Py_ssize_t line) noexcept nogil:
    return pattern.bits[way] + line * pattern.words


cdef inline Extent words_of(Pattern* pattern, int way, Py_ssize_t line) noexcept nogil:
    """Those that hold all of the line's entries."""
    if pattern.words == 1:
        return Extent(0, 1)
    return Extent(pattern.extents[way][line].first >> 6, (pattern.extents[way][line].end + 63) >> 6)


cdef inline int count_of(Pattern* pattern, int way, int line, uint64_t* among) noexcept nogil:
    """The line's entries; unless `among` is NULL, only those in that set."""
    cdef Extent words = words_of(pattern, way, line)
    cdef int count = 0, word
    for word in range(words.first, words.end):
        count += bit_count(line_of(pattern, way, line)[word] & (among[word] if among else ~0ULL))
    return count


cdef inline bint looks_dense(Operand* a, field* _) noexcept nogil:
    """Tell from three entries in each row that no order would help, if that can be told.

    The diagonal and the cycle beside it link every unknown with every other, so the matrix does
    not split. The third entries are scattered, and would meet a zero if there were many.
    """
    cdef Py_ssize_t n = a.rows, i, scattered
    for i in range(n):
        scattered = <uint32_t>(i * 0x9E3779B9ULL) * <uint64_t>n >> 32
        if entry_of(a, i, i, _) == 0 or entry_of(a, i, scattered, _) == 0:
            return False
        if entry_of(a, i, i - 1 if i else n - 1, _) == 0:
            return False
    return True


cdef inline bint has_zero(Operand* a, char* scratch, field* _) noexcept nogil:
    """`scratch` has room for a row."""
    cdef Py_ssize_t n = a.columns, i, word, count
    cdef Operand lines = adjoint_of(a[0]) if llabs(a.row_stride) < llabs(a.column_stride) else a[0]
    cdef field* row
    for i in range(a.rows):
        row = fetch_row(&lines, i, <field*>scratch)
        for word in range(pieces(n, 64)):
            count = min(n - 64 * word, 64)
            if bit_count(_nonzeros(row + 64 * word, count)) < count:
                return True
    return False


cdef inline uint64_t _nonzeros(field* run, Py_ssize_t count) noexcept nogil:
    """Of up to 64 entries."""
    cdef Py_ssize_t width = width_of(run), j = 0
    cdef uint64_t bits = 0
    while j + width <= count:
        bits = bits | <uint64_t>nonzero_flags(load(run + j)) << j
        j += width
    if j < count:
        bits |= <uint64_t>nonzero_flags(load_first(run + j, count - j)) << j
    return bits


cdef inline void _scan_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    cdef PatternScan job = (<PatternScan*>data)[0]
    cdef Py_ssize_t n = job.a.columns, top = index * FETCH_ROWS, words = pieces(n, 64), i, word
    cdef Py_ssize_t count = min(n - top, <Py_ssize_t>FETCH_ROWS), stride = stride_for(n)
    cdef field* buffer = <field*>private_memory(job.team, thread)
    cdef field* row = fetch_rows(&job.a, top, count, buffer, &stride)
    for i in range(top, top + count):
        for word in range(words - 1):
            job.bits[i * words + word] = _nonzeros(row + 64 * word, 64)
        job.bits[(i + 1) * words - 1] = _nonzeros(row + 64 * (words - 1), n - 64 * (words - 1))
        row += stride


cdef inline void _exchange_quarters(uint64_t* square, int half, uint64_t mask) noexcept nogil:
    """In each block of 2 half by 2 half bits, the two off the diagonal. `mask` is their columns."""
    cdef uint64_t moved
    cdef int _block, i
    for _block in range(32 // half):
        for i in range(half):
            moved = (square[i] >> half ^ square[i + half]) & mask
            square[i], square[i + half] = square[i] ^ moved << half, square[i + half] ^ moved
        square += 2 * half


cdef inline isolated _transpose_square(uint64_t* square) noexcept nogil:
    """64 x 64 bits."""
    _exchange_quarters(square, 32, 0x00000000FFFFFFFFULL)
    _exchange_quarters(square, 16, 0x0000FFFF0000FFFFULL)
    _exchange_quarters(square, 8, 0x00FF00FF00FF00FFULL)
    _exchange_quarters(square, 4, 0x0F0F0F0F0F0F0F0FULL)
    _exchange_quarters(square, 2, 0x3333333333333333ULL)
    _exchange_quarters(square, 1, 0x5555555555555555ULL)


cdef inline void _transpose(uint64_t* target, uint64_t* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t words = pieces(n, 64), block, word, i
    cdef uint64_t square[64]
    cdef uint64_t some
    memset(target, 0, n * words * sizeof(uint64_t))
    for block in range(words):
        for word in range(words):
            memset(square, 0, sizeof(square))
            some = 0
            for i in range(min(n - 64 * block, 64)):
                square[i] = source[(64 * block + i) * words + word]
                some |= square[i]
            if some:
                _transpose_square(square)
                for i in range(min(n - 64 * word, 64)):
                    target[(64 * word + i) * words + block] = square[i]


cdef inline Py_ssize_t find_extents(Pattern* pattern, int way) noexcept nogil:
    """Returns the most zeros in any one line."""
    cdef int least = pattern.n, i, first, last
    cdef uint64_t* line
    for i in range(pattern.n):
        line = line_of(pattern, way, i)
        first = 0
        last = pattern.words - 1
        while first < last and not line[first]:
            first += 1
        while first < last and not line[last]:
            last -= 1
        pattern.extents[way][i] = Extent(0, 0) if not line[last] else Extent(
            64 * first + lowest_bit(line[first]), 64 * last + highest_bit(line[last]) + 1)
        least = min(least, count_of(pattern, way, i, NULL))
    return pattern.n - least


cdef inline void read_pattern(Pattern* pattern, Operand a, Team* team, field* _) noexcept nogil:
    """Fill in the bits. The matrix is read in the order in which it is stored."""
    cdef int way = BY_COLUMNS if llabs(a.row_stride) < llabs(a.column_stride) else BY_ROWS
    cdef PatternScan job = PatternScan(a, bits=pattern.bits[way], team=team)
    if way == BY_COLUMNS:
        job.a = adjoint_of(a)
    job.a.conjugated = False
    run_typed_tasks(
        team, pieces(a.rows, FETCH_ROWS), 8.0 * a.rows * a.rows, _scan_task[field], &job, _)
    _transpose(pattern.bits[1 - way], pattern.bits[way], a.rows)
