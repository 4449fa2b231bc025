# Solving small systems a vector at a time.
#
# Lanes settle only the plain cases. One that is near the tolerance, near the ends of
# the range, not finite or slow to refine is *handed over* to the single-system path,
# so that every verdict and every error comes from there.
#
# An *item* fills a lane: a matrix with all its sides or, when few matrices have many
# sides, one side, and then all lanes hold the same reduction.

from libc.float cimport DBL_MAX, FLT_MAX
from libc.stdint cimport int64_t

from accuracy.lanes cimport CORRECTIONS, MEASURES, PLAIN, RCOND, bound_rcond, refine_lanes
from accuracy.policy cimport (
    ACCEPT, DEFAULT_TOL, DETERMINANT, LAST_BIT, UNREFINED, determinant_step, rcond_floor,
)
from jobs.determinant cimport (
    NO_GRAIN, Scaled, from_diagonal, from_pivots, grain_of, in_grains, store_determinant,
)
from jobs.problem cimport Offsets, Problem, locate, origin, report_at
from jobs.single cimport solve_sides
from jobs.workspace cimport Workspace
from machine.matrix cimport Factored, inlined
from machine.scalar cimport is_single, kind_of, parts_of, size_of, width_of
from machine.tuning cimport BATCH_BYTES
from machine.vec cimport (
    VECTOR_BYTES, Eight, Five, Four, One, Six, Three, Two, Vec, absolute, at_most, both, conjugate,
    from_parts, load, magnitude, part_flags, real_parts, swap_parts, wide,
)
from prepare.lanes cimport (
    B, BATCH, COLUMN_SCALE, MATRIX, MAX_LANES, PIVOTS, ROW_SCALE, SIDE_ROWS, WEIGHTS, Y, Batch,
    Sources, fixed, gather_lanes, gather_matrices, matrix_of, matrix_vectors, order, scale_lanes,
    scale_side, scatter_lanes,
)
from prepare.operand cimport Operand
from reduce.lanes cimport reduce_lanes, substitute_lanes

# A vector of matrices: where they lie, and those that are handed over, as flags of parts.
ctypedef struct Group:
    Offsets places[MAX_LANES]
    Sources a
    unsigned doubtful

# A vector of sides: where they lie, their matrices, and the number of the first.
ctypedef struct Member:
    Sources b, x
    Group* group
    Py_ssize_t side


cdef inline Py_ssize_t _groups_for(Problem* p, bint by_side) noexcept nogil:
    """How many vectors of matrices make a batch. With just one, its sides make it."""
    if by_side or p.matrices.size == 1 or (p.a.rows > 4 and p.sides.size > 1):
        return 1
    cdef Py_ssize_t size = matrix_vectors(p.a.rows) * VECTOR_BYTES
    return BATCH if BATCH * size <= BATCH_BYTES else 2 if 2 * size <= BATCH_BYTES else 1


cdef inline Py_ssize_t lane_bytes(Problem* p, bint by_side) noexcept nogil:
    cdef Py_ssize_t n = p.a.rows
    return (n * SIDE_ROWS + matrix_vectors(n) * _groups_for(p, by_side)) * VECTOR_BYTES


cdef inline void find_matrices(
    Problem* p, Group* group, Py_ssize_t first, Py_ssize_t count, wide* _,
) noexcept nogil:
    cdef Py_ssize_t lane
    group.a.count, group.a.adjacent = count, False
    for lane in range(width_of(_)):
        group.places[lane] = group.places[lane - 1] if lane >= count else locate(
            &p.matrices, first + lane, origin())
        group.a.offsets[lane] = group.places[lane].a


cdef inline inlined _load_matrices(
    Problem* p, Vec[wide]* a, Sources* at, Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t i
    gather_matrices[wide](a, &p.a, at, n, n)
    for i in range(n * n if parts_of(<wide*>NULL) == 2 and p.a.conjugated != p.plain else 0):
        a[i] = conjugate(a[i])


cdef inline void _factor(
    Problem* p, Batch batch, Group* groups, Vec[wide]* rconds, order* _,
) noexcept nogil:
    """Read, scale and reduce the matrices, and bound rcond: by 0 where they are not plain."""
    cdef Py_ssize_t n = fixed(p.a.rows, _), i
    cdef double floor = rcond_floor(&p.request, False)
    # Under about 1e-7, the bound would seldom show that one correction is enough.
    cdef double enough = max(floor, 1e-7) if p.request.goal >= LAST_BIT else floor
    cdef Vec[wide]* m
    cdef Vec[wide] bound
    if p.request.goal == DETERMINANT:
        floor, enough = DEFAULT_TOL * p.request.eps, floor
    for i in range(batch.size):
        _load_matrices[wide](p, matrix_of(batch, i, <wide*>NULL) + MATRIX * n, &groups[i].a, n)
    for i in range(batch.size):
        rconds[i] = scale_lanes[wide, order](matrix_of(batch, i, <wide*>NULL), n, _)
    reduce_lanes[order, wide](batch, n, _, NULL)
    for i in range(batch.size):
        m = matrix_of(batch, i, <wide*>NULL)
        bound = bound_rcond[wide, order](m, <Vec[wide]*>batch.sides, n, enough, _)
        rconds[i] = both(both(rconds[i], at_most(Vec[wide](floor), bound)), bound)
        groups[i].doubtful = part_flags(at_most(rconds[i], Vec[wide](0.0)))


cdef inline inlined load_lane_sides(
    Problem* p, Vec[wide]* b, Sources* at, Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(<wide*>NULL), j
    cdef wide columns[MAX_LANES]
    cdef Vec[wide] column
    if p.b:
        gather_lanes[wide](b, p.b, at, p.b_kind, p.b_stride, n, 512)
        return
    for j in range(width):
        columns[j] = <double>at.offsets[j]
    column = real_parts(load(&columns[0]))
    for j in range(n):
        b[j] = both(
            at_most(absolute(column), Vec[wide](0.0)), from_parts(Vec[wide](1.0), Vec[wide](0.0)))
        column = column - Vec[wide](1.0)


cdef inline void _solve_batch(
    Problem* p, Batch batch, Member* members, Vec[wide]* measures, order* _,
) noexcept nogil:
    """Solve and store a batch whose RCOND is set. PLAIN ends as the lanes that succeeded."""
    cdef Py_ssize_t n = fixed(p.a.rows, _), i, j
    cdef Vec[wide] zero = Vec[wide](0.0), top = Vec[wide](FLT_MAX if is_single(p.kind) else DBL_MAX)
    cdef Vec[wide]* sides = <Vec[wide]*>batch.sides
    cdef Vec[wide]* own
    cdef Vec[wide]* m
    cdef Vec[wide]* y
    for i in range(batch.size):
        load_lane_sides[wide](p, sides + (B + i) * n, &members[i].b, n)
    for i in range(batch.size):
        own, m = measures + i * MEASURES, matrix_of(batch, i, <wide*>NULL)
        own[CORRECTIONS] = zero
        own[PLAIN] = both(~at_most(own[RCOND], zero), scale_side[wide, order](
            sides + (B + i) * n, sides + (Y + i) * n, m + ROW_SCALE * n, n, _))
    substitute_lanes[wide, order](batch, sides + Y * n, n, _)
    if p.request.goal != UNREFINED:
        refine_lanes[wide, order](&p.request, batch, measures, _)
    for i in range(batch.size):
        own, m, y = measures + i * MEASURES, matrix_of(batch, i, <wide*>NULL), sides + (Y + i) * n
        for j in range(n):
            y[j] = conjugate(y[j]) * m[COLUMN_SCALE * n + j] + zero
            own[PLAIN] = both(own[PLAIN], at_most(absolute(y[j]), top))
        own[PLAIN] = both(own[PLAIN], swap_parts(own[PLAIN]))
        scatter_lanes[wide](y, p.x, &members[i].x, p.kind, p.k * size_of(p.kind), n)


cdef inline void _follow_up(
    Workspace* w, Problem* p, Member* member, Vec[wide]* measures, bint by_side,
) noexcept nogil:
    """Hand over the sides that failed on a plain matrix; and the others, for a report."""
    cdef Py_ssize_t parts = parts_of(<wide*>NULL), lane, side
    cdef unsigned solved = part_flags(measures[PLAIN])
    for lane in range(member.x.count):
        if member.group.doubtful >> lane * parts & 1:
            continue
        if p.reports:
            report_at(p, member.x.offsets[lane] // size_of(p.kind)).refinements = (
                <double*>(measures + CORRECTIONS))[lane * parts]
        if p.reports or not solved >> lane * parts & 1:
            side = member.side + lane * by_side
            solve_sides(
                w, p, member.group.places[lane], side, side + 1, solved >> lane * parts & 1,
                <wide*>NULL)


cdef inline unsigned _may_be_triangles(Vec[wide]* a, Py_ssize_t n) noexcept nogil:
    """Flags the parts of the lanes that have zeros enough."""
    cdef Vec[wide] zero = Vec[wide](0.0), zeros = zero
    cdef Py_ssize_t i
    for i in range(n * n):
        zeros = zeros + both(at_most(magnitude(a[i]), zero), Vec[wide](1.0))
    return part_flags(at_most(Vec[wide](0.5 * n * (n - 1)), zeros))


cdef inline void _determinants(
    Problem* p, Vec[wide]* m, Group* group, Vec[wide]* rcond, order* _,
) noexcept nogil:
    """Store those that the policy accepts, and flag the others as doubtful."""
    cdef wide* nothing = NULL
    cdef Py_ssize_t n = fixed(p.a.rows, _), parts = parts_of(nothing), lane
    cdef unsigned triangles = _may_be_triangles[wide](m + MATRIX * n, n)
    cdef Operand a = p.a
    cdef Factored one
    cdef Scaled det
    cdef int64_t grain
    one.f.kind, one.f.factors.rows = kind_of(nothing), n
    one.f.ordering = NULL
    for lane in range(group.a.count):
        if group.doubtful >> lane * parts & 1:
            continue
        a.data, grain = p.a.data + group.places[lane].a, NO_GRAIN
        if not (triangles >> lane * parts & 1 and from_diagonal(&a, &det, nothing)):
            one.f.pivots = <char*>(<wide*>(m + PIVOTS * n) + lane)
            one.f.weights = <double*>(m + WEIGHTS * n) + lane * parts
            one.row_scale = <double*>(m + ROW_SCALE * n) + lane * parts
            one.column_scale = <double*>(m + COLUMN_SCALE * n) + lane * parts
            det = from_pivots(&one, width_of(nothing) * parts, nothing)
            grain = grain_of(&a, nothing)
            if determinant_step(
                &p.request, (<double*>rcond)[lane * parts], in_grains(det, grain)
            ) != ACCEPT:
                group.doubtful |= 1 << lane * parts
                continue
        store_determinant(p, group.places[lane].x, det, grain, nothing)


cdef inline void aim_lanes(
    Problem* p, Member* at, Group* group, Py_ssize_t side, Py_ssize_t stop, bint by_side, wide* _,
) noexcept nogil:
    """At a vector of the sides of one matrix, up to `stop`; or at one side of each matrix."""
    cdef Py_ssize_t count = min(stop - side, width_of(_)) if by_side else group.a.count
    cdef Py_ssize_t lane, size = size_of(p.kind)
    cdef Offsets step = locate(&p.sides, side, origin())
    at.group, at.side, at.b.count, at.x.count = group, side, count, count
    at.x.adjacent = by_side and p.sides.count == 1 and p.sides.strides[0].x == 1
    at.b.adjacent = by_side and p.sides.count == 1 and p.sides.strides[0].b == sizeof(wide)
    for lane in range(width_of(_)):
        if by_side and 0 < lane < count:
            step = locate(&p.sides, side + lane, origin())
        at.b.offsets[lane] = group.places[lane].b + step.b
        at.x.offsets[lane] = (group.places[lane].x + step.x) * size


cdef inline void _solve_groups(
    Workspace* w, Problem* p, Batch batch, Group* groups, Py_ssize_t start, Py_ssize_t stop,
    bint by_side, order* _, wide* nothing,
) noexcept nogil:
    """Solve sides start..stop of each matrix in a batch of groups."""
    cdef Py_ssize_t count = batch.size, side = start, i, lane
    cdef Member members[BATCH]
    cdef Vec[wide] rconds[BATCH]
    cdef Vec[wide] measures[BATCH * MEASURES]
    _factor[wide, order](p, batch, groups, rconds, _)
    if p.request.goal == DETERMINANT:
        for i in range(count):
            _determinants[wide, order](p, matrix_of(batch, i, nothing), groups + i, rconds + i, _)
    while side < stop and p.request.goal != DETERMINANT and not (by_side and groups.doubtful):
        batch.size = 0
        while side < stop and batch.size < (count if batch.step else BATCH):
            i = batch.size if batch.step else 0
            aim_lanes(p, members + batch.size, groups + i, side, stop, by_side, nothing)
            measures[batch.size * MEASURES + RCOND] = rconds[i]
            batch.size += 1
            if i == count - 1:
                side += width_of(nothing) if by_side else 1
        _solve_batch[wide, order](p, batch, members, measures, _)
        for i in range(batch.size):
            if p.reports or part_flags(~measures[i * MEASURES + PLAIN]):
                _follow_up[wide](w, p, members + i, measures + i * MEASURES, by_side)
    for i in range(count):
        for lane in range(groups[i].a.count if groups[i].doubtful else 0):
            if groups[i].doubtful >> lane * parts_of(nothing) & 1:
                solve_sides(w, p, groups[i].places[lane], start, stop, False, nothing)


cdef inline void _solve_items(
    Workspace* w, Problem* p, char* memory, Py_ssize_t first, Py_ssize_t last, bint by_side,
    order* _, wide* _element,
) noexcept nogil:
    cdef Py_ssize_t n = fixed(p.a.rows, _), sides = p.sides.size, most = _groups_for(p, by_side)
    cdef Py_ssize_t matrix = first // sides if by_side and first else first
    cdef Py_ssize_t start = 0, stop = sides, count
    cdef Batch batch = Batch(
        memory + n * SIDE_ROWS * VECTOR_BYTES, memory, 0, matrix_vectors(n) if most > 1 else 0)
    cdef Group groups[BATCH]
    while first < last:
        if by_side:
            start, stop = first - matrix * sides, min(last - matrix * sides, sides)
        batch.size = 0
        while first < last and batch.size < most:
            count = 1 if by_side else min(last - first, width_of(_element))
            find_matrices(p, groups + batch.size, matrix, count, _element)
            first += stop - start if by_side else count
            matrix, batch.size = matrix + count, batch.size + 1
        _solve_groups(w, p, batch, groups, start, stop, by_side, _, _element)


cdef inline void solve_in_lanes(
    Workspace* w, Problem* p, char* memory, Py_ssize_t first, Py_ssize_t last, bint by_side,
    wide* _,
) noexcept nogil:
    """Solve items first..last, in `memory` of `lane_bytes`."""
    if p.a.rows == 2:
        _solve_items[Two, wide](w, p, memory, first, last, by_side, NULL, _)
    elif p.a.rows == 3:
        _solve_items[Three, wide](w, p, memory, first, last, by_side, NULL, _)
    elif p.a.rows == 4:
        _solve_items[Four, wide](w, p, memory, first, last, by_side, NULL, _)
    elif p.a.rows == 5:
        _solve_items[Five, wide](w, p, memory, first, last, by_side, NULL, _)
    elif p.a.rows == 6:
        _solve_items[Six, wide](w, p, memory, first, last, by_side, NULL, _)
    elif p.a.rows == 8:
        _solve_items[Eight, wide](w, p, memory, first, last, by_side, NULL, _)
    else:
        _solve_items[One, wide](w, p, memory, first, last, by_side, NULL, _)
