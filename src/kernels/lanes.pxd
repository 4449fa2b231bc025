# Solving a stack a vector of systems at a time.
#
# Lanes settle only the plain cases. One that is near the tolerance, near the ends of
# the range, not finite or slow to refine is *handed over* to the single-system path,
# so that every verdict and every error comes from there.
#
# An *item* fills a lane: a matrix with all its sides or, when few matrices have many
# sides, one side, and then the reduction is kept from one vector of items to the next.

from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_MAX

from condition cimport DEFAULT_TOL
from determinant cimport determinant
from doubled cimport correct_doubled
from lane_method cimport (
    B, COLUMN_SCALE, MATRIX, PIVOTS, R, ROW_SCALE, WEIGHTS, Y, Y_LOW, clear_lanes, fixed,
    in_range, order, reduce_lanes, residual_lanes, scale_lanes, substitute_lanes,
)
from operand cimport read, write
from problem cimport (
    DETERMINANT, FORWARD, LOG_DETERMINANT, UNREFINED, Factored, Offsets, Problem, locate,
    report_at,
)
from refinement cimport TARGET, is_noise
from scalar cimport eps_of, is_single, kind_of, parts_of, size_of, width_of
from single cimport solve_sides
from team cimport prefetch
from vec cimport (
    Four, Kind, One, Three, Two, Vec, absolute, at_most, both,
    choose, conjugate, larger, load_first, magnitude, part_flags, smaller, swap_parts,
    transpose, wide,
)
from verdict cimport UNEVEN
from workspace cimport Workspace

cdef enum:
    MAX_LANES = 8
    MAX_LANE_STEPS = 3


cdef inline void _gather(
    Vec[wide]* out, char** sources, Kind kind, Py_ssize_t stride, Py_ssize_t count,
    Py_ssize_t ahead,
) noexcept nogil:
    """Element j of each source goes to its lane of out[j]. Prefetches `ahead` bytes on."""
    cdef Py_ssize_t width = width_of(<wide*>NULL), lane, j = 0
    cdef wide* elements = <wide*>out
    cdef Vec[wide] square[MAX_LANES]
    if stride == sizeof(wide) and kind == kind_of(elements):
        while j + 1 < count:
            for lane in range(width):
                prefetch(sources[lane] + j * stride + ahead)
                square[lane] = load_first(<wide*>sources[lane] + j, count - j)
            transpose(&square[0])
            for lane in range(width):
                if j + lane < count:
                    out[j + lane] = square[lane]
            j += width
    while j < count:
        for lane in range(width):
            elements[j * width + lane] = read(sources[lane] + j * stride, kind, elements)
        j += 1


cdef inline Vec[wide] _factor(
    Problem* p, Vec[wide]* m, Offsets* at, order* _,
) noexcept nogil:
    """Read, scale and reduce the matrices. Returns the lanes that are plainly solvable."""
    cdef Py_ssize_t n = fixed(p.n, _), width = width_of(<wide*>NULL), lane, i
    cdef Py_ssize_t ahead = 2 * width * (at[width - 1].a - at[0].a) // max(width - 1, 1)
    cdef bint whole = p.a.row_stride == n * p.a.column_stride
    cdef char* sources[MAX_LANES]
    cdef Vec[wide] top, bottom
    for i in range(1 if whole else n):
        for lane in range(width):
            sources[lane] = p.a.data + at[lane].a + i * p.a.row_stride
        _gather[wide](
            m + (MATRIX + i) * n, sources, p.a.kind, p.a.column_stride,
            n * n if whole else n, ahead if n <= 8 else 256)
    cdef Vec[wide] plain = scale_lanes[wide, order](m, n, _)
    reduce_lanes[wide, order](m, n, _)
    if p.goal >= DETERMINANT:
        top = bottom = m[COLUMN_SCALE * n]
        for i in range(1, n):
            top = larger(m[COLUMN_SCALE * n + i], top)
            bottom = smaller(m[COLUMN_SCALE * n + i], bottom)
        plain = both(plain, ~at_most(bottom * Vec[wide](<double>UNEVEN), top))
    return both(plain, clear_lanes[wide, order](
        m, n, max(p.tol, DEFAULT_TOL * eps_of(p.kind)), _))


cdef inline Vec[wide] _refine(
    Problem* p, Vec[wide]* m, Vec[wide] going, double* steps, order* _,
) noexcept nogil:
    """Refine the lanes that are `going`, counting their steps. Returns those that still are."""
    cdef Py_ssize_t n = fixed(p.n, _), j, step
    cdef bint doubled = p.goal == FORWARD
    cdef Vec[wide] zero = Vec[wide](0.0), settled = zero if doubled else ~zero
    cdef Vec[wide] size, x_size, top_scale, high, low, keep
    cdef Vec[wide]* counts = <Vec[wide]*>steps
    for j in range(n if doubled else 0):
        m[Y_LOW * n + j] = zero
    for step in range(MAX_LANE_STEPS + 1):
        going = both(going, ~both(settled, residual_lanes[wide, order](
            m, n, doubled, TARGET * DBL_EPSILON, _)))
        if step == MAX_LANE_STEPS or part_flags(going) == 0:
            break
        counts[0] = counts[0] + both(going, Vec[wide](1.0))
        substitute_lanes[wide, order](m, m + R * n, n, _)
        size = x_size = top_scale = zero
        for j in range(n):
            size = larger(magnitude(m[R * n + j]), size)
        for j in range(n):
            high, low = m[Y * n + j], m[Y_LOW * n + j] if doubled else zero
            correct_doubled[wide](&high, &low, m[R * n + j])
            keep = ~is_noise[wide](high, m[R * n + j], size * Vec[wide](1e-12))
            m[Y * n + j] = choose(going, both(keep, high), m[Y * n + j])
            if doubled:
                m[Y_LOW * n + j] = both(keep, low)
                x_size = larger(magnitude(high) * m[COLUMN_SCALE * n + j], x_size)
                top_scale = larger(m[COLUMN_SCALE * n + j], top_scale)
        if doubled:
            settled = at_most(size * top_scale, x_size * Vec[wide](DBL_EPSILON / 2))
    return going


cdef inline unsigned _solve(
    Problem* p, Vec[wide]* m, Offsets* at, Vec[wide] plain, order* _,
) noexcept nogil:
    """Solve and store one side in each lane. Flags the parts of the lanes that failed."""
    cdef Py_ssize_t n = fixed(p.n, _), width = width_of(<wide*>NULL), lane, j
    cdef Py_ssize_t size = size_of(p.kind), stride = p.k * size
    cdef Kind kind = p.kind
    cdef char* sources[MAX_LANES]
    cdef char* target
    cdef Vec[wide] zero = Vec[wide](0.0), given = zero, top = zero, steps = zero, value
    cdef wide* x = <wide*>(m + R * n)
    for lane in range(width):
        sources[lane] = p.b + at[lane].b
    _gather[wide](m + B * n, sources, p.b_kind, p.b_stride, n, 512)
    for j in range(n):
        given = larger(magnitude(m[B * n + j]), given)
        value = conjugate(m[B * n + j]) * m[ROW_SCALE * n + j]
        top = larger(magnitude(value), top)
        m[B * n + j] = m[Y * n + j] = value
    plain = both(plain, in_range[wide](top) | at_most(given, zero))
    substitute_lanes[wide, order](m, m + Y * n, n, _)
    if p.goal != UNREFINED:
        plain = both(plain, ~_refine[wide, order](p, m, plain, <double*>&steps, _))
    top = Vec[wide](FLT_MAX if is_single(kind) else DBL_MAX)
    for j in range(n):
        m[R * n + j] = value = conjugate(m[Y * n + j]) * m[COLUMN_SCALE * n + j] + zero
        plain = both(plain, at_most(absolute(value), top))
    for lane in range(width):
        target = p.x + at[lane].x * size
        for j in range(n):
            write(target + j * stride, kind, x[j * width + lane])
    if p.reports:
        m[R * n] = steps
        for lane in range(width):
            report_at(p, at[lane].x).refinements = (<double*>(x + lane))[0]
    return part_flags(~both(plain, swap_parts(plain)))


cdef inline void _determinants(Problem* p, Vec[wide]* m, Offsets* at) noexcept nogil:
    cdef Py_ssize_t n = p.n, width = width_of(<wide*>NULL), parts = parts_of(<wide*>NULL), lane
    cdef Factored one
    one.f.kind, one.f.factors.rows = kind_of(<wide*>NULL), n
    for lane in range(width):
        one.f.pivots = <char*>(<wide*>(m + PIVOTS * n) + lane)
        one.f.weights = <double*>(m + WEIGHTS * n) + lane * parts
        one.row_scale = <double*>(m + ROW_SCALE * n) + lane * parts
        one.column_scale = <double*>(m + COLUMN_SCALE * n) + lane * parts
        determinant(&one, width * parts, p.goal == LOG_DETERMINANT, <wide*>p.x + at[lane].x)


cdef inline void _solve_items(
    Workspace* w, Vec[wide]* m, Py_ssize_t first, Py_ssize_t last, bint by_side, order* _,
) noexcept nogil:
    cdef Problem* p = w.p
    cdef wide* nothing = NULL
    cdef Py_ssize_t width = width_of(nothing), parts = parts_of(nothing), count, lane, turn
    cdef Py_ssize_t sides = p.sides.size, item, matrix = -1
    cdef Offsets matrices[MAX_LANES]
    cdef Offsets at[MAX_LANES]
    cdef Offsets side, origin = Offsets(0, 0, 0)
    cdef Vec[wide] plain = Vec[wide](0.0)
    cdef unsigned doubtful = 0, failed
    while first < last:
        count = min(last - first, width)
        if by_side:
            count = min(count, sides - first % sides)
        # Spare lanes repeat the last item.
        if not by_side or first // sides != matrix:
            matrix = first // sides if by_side else first
            for lane in range(width):
                matrices[lane] = locate(
                    &p.matrices, matrix + (0 if by_side else min(lane, count - 1)), origin)
            plain = _factor[wide, order](p, m, matrices, _)
            doubtful = part_flags(~plain)
        if p.goal >= DETERMINANT:
            _determinants[wide](p, m, matrices)
        item = first - matrix * sides if by_side else 0
        for turn in range(0 if p.goal >= DETERMINANT else 1 if by_side else sides):
            side = locate(&p.sides, turn, origin)
            for lane in range(width):
                if by_side:
                    at[lane] = locate(&p.sides, item + min(lane, count - 1), matrices[0])
                else:
                    at[lane] = Offsets(0, matrices[lane].b + side.b, matrices[lane].x + side.x)
            failed = _solve[wide, order](p, m, at, plain, _)
            for lane in range(count if failed or p.reports else 0):
                if not doubtful >> lane * parts & 1:
                    _hand_over(
                        w, matrices[lane], item + lane if by_side else turn, 1,
                        not failed >> lane * parts & 1, nothing)
        for lane in range(count if doubtful else 0):
            if doubtful >> lane * parts & 1:
                _hand_over(
                    w, matrices[lane], item + lane if by_side else 0, 1 if by_side else sides,
                    False, nothing)
        first += count


cdef inline void _hand_over(
    Workspace* w, Offsets at, Py_ssize_t side, Py_ssize_t count, bint solved, wide* _,
) noexcept nogil:
    if w.p.reports or not solved:
        solve_sides(w, at, side, side + count, solved, _)


cdef inline void solve_in_lanes(
    Workspace* w, char* memory, Py_ssize_t first, Py_ssize_t last, bint by_side, wide* _,
) noexcept nogil:
    """Solve items first..last, in `memory` of lane_vectors(n) vectors."""
    cdef Vec[wide]* m = <Vec[wide]*>memory
    if w.p.n == 2:
        _solve_items[wide, Two](w, m, first, last, by_side, NULL)
    elif w.p.n == 3:
        _solve_items[wide, Three](w, m, first, last, by_side, NULL)
    elif w.p.n == 4:
        _solve_items[wide, Four](w, m, first, last, by_side, NULL)
    else:
        _solve_items[wide, One](w, m, first, last, by_side, NULL)
