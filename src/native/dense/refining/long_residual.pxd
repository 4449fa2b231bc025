# r -= A d with no rounding at all, for residuals in long numbers (layout/long_numbers.pxd).
#
# A row of the caller's matrix is taken apart once, for all the residuals. Its scales count as
# exponents, so nothing underflows. Each entry that is not zero becomes one of two things:
#
# - A *term*: its mantissa, shifted into two limbs. Its products with a step are 128-bit integers.
# - If it is near 1 when scaled, as most are: three *slices* of SLICE_BITS bits, on grids that all
#   entries share. Their products with the halves of a step have 45 bits, so RUN of them add up
#   exactly in plain vector arithmetic (Ozaki and others 2012), which is four times as fast.
#
# Here the last bit of the last slice, times the grid of the step, is the unit of limb 0.

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t

from dense.rows cimport fetch_rows, span_of
from layout.long_numbers cimport (
    COUNT, EXPONENT, HALF_BITS, LIMBS, LIMB_BITS, LongPass, LongResidual, int128, split_limb,
)
from layout.matrix cimport Extent, stride_for
from layout.operand cimport Operand, area_of, extent_of, trim
from machine.arena cimport Arena, take
from machine.inlining cimport isolated
from machine.scalar cimport exponent_of, field, parts_of, pieces, power_of_two
from machine.team cimport interrupted, lowest_bit, private_memory, run_typed_tasks
from machine.tuning cimport CACHE_LINE, FETCH_ROWS, LONG_RHS
from machine.vec cimport (
    Vec, absolute, as_parts, at_most, both, first_part, fma, is_blank, largest, load, load_first,
    part_flags, scaled, smaller, store, store_totals, times_i, width_of,
)

cdef enum:
    SLICE_BITS = 22
    # Scaled entries from 2^(52 - FRACTION_BITS) up to 4 are sliced.
    FRACTION_BITS = 3 * SLICE_BITS - 3
    RUN = 256

# A place among the slices and the terms of an equation.
ctypedef struct Mark:
    int vector, term

# A real equation, taken apart. `marks` says where each vector of its columns starts.
ctypedef struct Equation:
    Extent columns
    Mark* marks
    # Three vectors for each of the places.
    double* slices
    int* vector_places
    # A term is (low + high 2^LIMB_BITS) times the unit of its limb, and goes with the step at its
    # place. Before that, `lows` holds the bits of its entry, and `highs` those of its column scale.
    int64_t* lows
    int64_t* highs
    int* limbs
    int* term_places
    # The limbs that its products fall in.
    Extent reach
    # Scratch: the sums of its limbs; and FETCH_ROWS rows of the matrix from `top` on, which lie at
    # `rows`, in place or in the buffer.
    int128* sums
    char* buffer
    char* rows
    Py_ssize_t top, stride


cdef inline Py_ssize_t _lay_out(Equation* e, char* memory, LongPass* job, field* _) noexcept nogil:
    """Returns the bytes that it takes. `memory` may be NULL."""
    cdef Py_ssize_t length = stride_for(job.a.columns) * parts_of(_)
    cdef Arena arena
    arena.block = memory
    e.marks = <Mark*>take(&arena, length * sizeof(Mark))
    e.slices = <double*>take(&arena, 3 * length * sizeof(double))
    e.vector_places = <int*>take(&arena, length * sizeof(int))
    e.lows = <int64_t*>take(&arena, length * sizeof(int64_t))
    e.highs = <int64_t*>take(&arena, length * sizeof(int64_t))
    e.limbs = <int*>take(&arena, length * sizeof(int))
    e.term_places = <int*>take(&arena, length * sizeof(int))
    e.sums = <int128*>take(&arena, job.room * sizeof(int128))
    e.buffer = take(&arena, FETCH_ROWS * length * sizeof(double))
    e.top, e.rows, e.stride = -1, e.buffer, length
    return arena.used + CACHE_LINE


cdef inline int _limb_of(int bit) noexcept nogil:
    """bit // LIMB_BITS, rounded down."""
    return <int>(<unsigned>(bit + (LIMB_BITS << 10)) // LIMB_BITS) - (1 << 10)


cdef inline Vec[double] _real_row(
    field* row, Py_ssize_t count, Py_ssize_t part,
) noexcept nogil:
    """A vector of the coefficients by which this part of an equation holds the unknowns."""
    return as_parts(times_i(load_first(row, count)) if part else load_first(row, count))


cdef inline Extent _make_terms(
    int64_t* lows, int64_t* highs, int* limbs, Py_ssize_t count, int shift,
) noexcept nogil:
    """Returns the limbs that they and the slices fall in. The compiler vectorizes this loop."""
    cdef int first = 0, last = 0, biased, bit, limb
    cdef uint64_t bits, mantissa, sign, spare
    cdef Py_ssize_t t
    for t in range(count):
        bits = lows[t]
        sign = -(bits >> 63)
        biased = bits >> 52 & 2047
        bit = max(biased, 1)
        mantissa = (bits << 1 >> 1) - (<uint64_t>(bit - 1) << 52)
        bit += <int>(<uint64_t>highs[t] >> 52) - 1023 + shift - 1075 + FRACTION_BITS
        limbs[t] = limb = _limb_of(bit)
        spare = (limb + 1) * LIMB_BITS - bit
        lows[t] = (mantissa << 64 - spare >> 64 - LIMB_BITS ^ sign) - sign
        highs[t] = (mantissa >> spare ^ sign) - sign
        first = min(first, limb)
        last = max(last, limb)
    return Extent(first, last + 2)


cdef inline Vec[double] _on_grid(Vec[double] value, int bit) noexcept nogil:
    """The nearest multiples of 2^bit."""
    cdef Vec[double] offset = Vec[double](1.5 * power_of_two(52 + bit))
    return (value + offset) - offset


cdef inline Py_ssize_t _keep_terms(
    Equation* e, Py_ssize_t first, unsigned flags, int place,
) noexcept nogil:
    """Of a vector of them, from `first` on, only those with a flag. Returns where they end."""
    cdef Py_ssize_t width = width_of(e.slices), end = first
    cdef int lane
    if flags == (1U << width) - 1:
        for lane in range(width):
            e.term_places[first + lane] = place + lane
        return first + width
    while flags:
        lane = lowest_bit(flags)
        flags &= flags - 1
        e.lows[end], e.highs[end] = e.lows[first + lane], e.highs[first + lane]
        e.term_places[end] = place + lane
        end += 1
    return end


cdef inline isolated _take_apart(
    Equation* out, field* row, Extent columns, Py_ssize_t part, double row_scale,
    double* column_scale, double least_sliced,
) noexcept nogil:
    cdef Py_ssize_t parts = parts_of(row), width = width_of(out.slices), j = columns.first
    cdef Py_ssize_t vectors = 0, terms = 0
    cdef Equation e = out[0]
    cdef Vec[double] entries, scales, value, sliced, top, middle
    cdef unsigned left
    while j < columns.end:
        e.marks[j // width_of(row)] = Mark(vectors, terms)
        entries = _real_row(row + j, columns.end - j, part)
        scales = as_parts(scaled(Vec[field](1.0), column_scale + j))
        value = entries * Vec[double](row_scale) * scales
        sliced = both(
            at_most(Vec[double](least_sliced), absolute(value)),
            at_most(absolute(value), Vec[double](4.0)))
        if part_flags(sliced):
            value = both(sliced, value)
            top = _on_grid(value, 2 * SLICE_BITS - FRACTION_BITS)
            middle = _on_grid(value - top, SLICE_BITS - FRACTION_BITS)
            store(e.slices + 3 * vectors * width, value - top - middle)
            store(e.slices + (3 * vectors + 1) * width, middle)
            store(e.slices + (3 * vectors + 2) * width, top)
            e.vector_places[vectors] = j * parts
            vectors += 1
        left = part_flags(~(at_most(absolute(entries), Vec[double](0.0)) | sliced))
        if left:
            store(<double*>e.lows + terms, entries)
            store(<double*>e.highs + terms, scales)
            terms = _keep_terms(&e, terms, left, j * parts)
        j += width_of(row)
    e.marks[j // width_of(row)] = Mark(vectors, terms)
    out.columns = Extent(columns.first * parts, j * parts)
    out.reach = _make_terms(e.lows, e.highs, e.limbs, terms, exponent_of(row_scale))


cdef inline void _subtract_slices(
    int128* sums, Equation* e, LongResidual* side, Py_ssize_t first, Py_ssize_t end,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(e.slices), last, v, k
    cdef Vec[double] products[8]
    cdef Vec[double] lower, upper, entries
    cdef double totals[8]
    cdef int64_t whole
    cdef int bit
    while first < end:
        last = min(first + RUN // width, end)
        for k in range(8):
            products[k] = Vec[double](0.0)
        for v in range(first, last):
            lower = load(side.lower + e.vector_places[v])
            upper = load(side.upper + e.vector_places[v])
            for k in range(3):
                entries = load(e.slices + (3 * v + k) * width)
                products[2 * k] = fma(entries, lower, products[2 * k])
                products[2 * k + 1] = fma(entries, upper, products[2 * k + 1])
        store_totals(&totals[0], &products[0])
        store_totals(&totals[4], &products[4])
        for k in range(6):
            whole = <int64_t>(totals[k] * power_of_two(FRACTION_BITS - k // 2 * SLICE_BITS))
            bit = k // 2 * SLICE_BITS + k % 2 * HALF_BITS
            sums[bit // LIMB_BITS] -= <int128>whole * (1LL << bit % LIMB_BITS)
        first = last


cdef inline void _subtract_terms(
    int128* sums, Equation* e, int64_t* steps, Py_ssize_t t, Py_ssize_t end,
) noexcept nogil:
    """Neighbours in one limb are added up in registers."""
    cdef int128 low, high
    cdef int limb
    while t < end:
        limb = e.limbs[t]
        low = high = 0
        while True:
            low += <int128>e.lows[t] * steps[e.term_places[t]]
            high += <int128>e.highs[t] * steps[e.term_places[t]]
            t += 1
            if t == end or e.limbs[t] != limb:
                break
        sums[limb] -= low
        sums[limb + 1] -= high


cdef inline void _carry(
    int64_t* number, int128* sums, Py_ssize_t count, int64_t exponent,
) noexcept nogil:
    """Make a long number of these sums, of which the first has the unit 2^exponent."""
    cdef int64_t limb
    cdef Py_ssize_t kept = 0, length = 0, k
    cdef int128 rest = 0
    for k in range(count):
        rest += sums[k]
        number[LIMBS + kept] = limb = split_limb(&rest)
        kept += (kept | limb) != 0
        length = kept if limb else length
    number[EXPONENT] = exponent + (count - kept) * LIMB_BITS
    number[COUNT] = length


cdef inline isolated _subtract(
    int64_t* number, Equation* e, LongResidual* side, Py_ssize_t room,
) noexcept nogil:
    cdef int unit = side.grid - FRACTION_BITS, count = number[COUNT], k
    cdef int bit = number[EXPONENT] - unit if count else 0, lowest = _limb_of(bit)
    # A sum has the bits of two limbs and more, so two more take the last carry.
    cdef int first = min(e.reach.first, lowest)
    cdef int length = max(e.reach.end + 2, lowest + count + 1) - first
    cdef int128* sums = e.sums - first
    cdef Py_ssize_t width = width_of(e.slices)
    cdef Mark start = e.marks[max(e.columns.first, side.moving.first) // width]
    cdef Mark stop = e.marks[pieces(min(e.columns.end, side.moving.end), width)]
    if start.vector == stop.vector and start.term == stop.term:
        return
    if length > room - LIMBS:
        side.overflowed = True
        return
    for k in range(length):
        sums[first + k] = 0
    for k in range(count):
        sums[lowest + k] = <int128>number[LIMBS + k] * (1LL << bit - lowest * LIMB_BITS)
    _subtract_slices(sums, e, side, start.vector, stop.vector)
    _subtract_terms(sums, e, side.steps, start.term, stop.term)
    _carry(number, e.sums, length, unit + first * LIMB_BITS)


cdef inline field* _row(LongPass* job, Equation* e, Py_ssize_t i, field* _) noexcept nogil:
    """Of the matrix. It may be read only within its extent."""
    cdef Py_ssize_t top = i - i % FETCH_ROWS, count, start
    cdef Operand a
    if e.top != top:
        a = job.a
        count = min(a.rows - top, <Py_ssize_t>FETCH_ROWS)
        start = trim(&a, top, count, width_of(_))
        e.top, e.stride = top, stride_for(job.a.columns)
        e.rows = <char*>(fetch_rows(&a, top, count, <field*>e.buffer + start, &e.stride) - start)
    return <field*>e.rows + (i - top) * e.stride


cdef inline void _subtract_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    """For FETCH_ROWS equations and LONG_RHS residuals."""
    cdef LongPass* job = <LongPass*>data
    cdef Equation e
    cdef Py_ssize_t parts = parts_of(_), blocks = pieces(job.a.rows, FETCH_ROWS), i, k, rhs
    cdef Py_ssize_t top = index % blocks * FETCH_ROWS, first = index // blocks * LONG_RHS
    cdef Py_ssize_t last = min(first + LONG_RHS, job.count)
    cdef Extent moving = job.residuals[first].moving, columns
    cdef LongResidual* side
    _lay_out(&e, private_memory(&job.team, thread), job, _)
    for rhs in range(first, last):
        moving.first = min(moving.first, job.residuals[rhs].moving.first)
        moving.end = max(moving.end, job.residuals[rhs].moving.end)
    for k in range(top * parts, min(top + FETCH_ROWS, job.a.rows) * parts):
        i = k // parts
        columns = extent_of(&job.a, i, 1, width_of(_))
        columns.first = max(columns.first, moving.first // parts & -width_of(_))
        columns.end = min(columns.end, pieces(moving.end, parts))
        if columns.first >= columns.end:
            continue
        _take_apart(
            &e, _row(job, &e, i, _), columns, k % parts, job.row_scale[i], job.column_scale,
            job.least_sliced)
        for rhs in range(first, last):
            side = job.residuals[rhs]
            if side.moving.first < columns.end * parts and columns.first * parts < side.moving.end:
                _subtract(side.r + k * job.room, &e, side, job.room)


cdef inline void subtract_products(LongPass* job, field* _) noexcept nogil:
    """r -= A d, for each residual and its step."""
    run_typed_tasks(
        &job.team, pieces(job.a.rows, FETCH_ROWS) * pieces(job.count, LONG_RHS),
        (area_of(&job.a) + 30.0 * job.a.rows) * sizeof(field) * (2 + job.count),
        _subtract_task[field], job, _)


cdef inline void _close(
    LongResidual* side, field* row, Extent columns, Py_ssize_t part,
) noexcept nogil:
    """Count the equation, unless the step moves one of its unknowns."""
    cdef Py_ssize_t parts = parts_of(row), j = columns.first
    cdef Vec[double] sizes, steps
    while j < columns.end:
        sizes = absolute(_real_row(row + j, columns.end - j, part))
        steps = load(side.upper + j * parts) | load(side.lower + j * parts)
        if not is_blank(both(~at_most(sizes, Vec[double](0.0)), steps)):
            return
        j += width_of(row)
    side.closed += 1
    j = columns.first
    while j < columns.end:
        sizes = absolute(_real_row(row + j, columns.end - j, part))
        store(side.held + j * parts, load(side.held + j * parts) | sizes)
        j += width_of(row)


cdef inline void find_closed(LongPass* job, field* _) noexcept nogil:
    """For residuals that are not advancing: the equations that hold exactly, and whose unknowns the
    step leaves."""
    cdef Py_ssize_t parts = parts_of(_), i, k, rhs
    cdef LongResidual* side
    cdef Equation e
    _lay_out(&e, job.team.private, job, _)
    for k in range(job.a.rows * parts):
        i = k // parts
        if k % 64 == 63 and interrupted(job.team.call):
            return
        for rhs in range(job.count):
            side = job.residuals[rhs]
            if not (side.advancing or side.r[k * job.room + COUNT]):
                _close(side, _row(job, &e, i, _), extent_of(&job.a, i, 1, width_of(_)), k % parts)


cdef inline void plan_pass(LongPass* job, char* buffer, int spread, field* _) noexcept nogil:
    """For right-hand sides that span up to so many bits. `buffer` holds FETCH_ROWS padded rows."""
    cdef Vec[double] least, sizes
    cdef double lowest, highest
    cdef Py_ssize_t i, j
    cdef Extent columns
    cdef Equation e
    cdef field* row
    cdef int bit
    span_of(job.column_scale, job.a.columns, &lowest, &highest)
    # Under this, an entry may have lost bits between its two scales.
    job.least_sliced = max(power_of_two(52 - FRACTION_BITS), 2 * DBL_MIN * highest)
    e.buffer, e.top, e.rows, e.stride = buffer, -1, buffer, 0
    job.depth = 0
    for i in range(job.a.rows):
        row = _row(job, &e, i, _)
        least = Vec[double](INFINITY)
        columns = extent_of(&job.a, i, 1, width_of(_))
        j = columns.first
        while j < columns.end:
            sizes = absolute(_real_row(row + j, columns.end - j, 0))
            least = smaller(sizes | at_most(sizes, Vec[double](0.0)), least)
            j += width_of(_)
        bit = exponent_of(-first_part(largest(-least))) - 52
        job.depth = max(job.depth, -(bit + exponent_of(job.row_scale[i]) + exponent_of(lowest)))
    # A residual reaches from the correction, with limbs to spare, down to b or to the last step.
    job.room = LIMBS + 9 + max(spread, job.depth) // LIMB_BITS
    job.team.private_bytes = _lay_out(&e, NULL, job, _)
