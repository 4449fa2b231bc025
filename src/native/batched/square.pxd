# Solving small square systems, one in each lane of a vector.
#
# Lanes settle only the easy cases. One that is near the tolerance, near the ends of the range,
# not finite or slow to refine is left unsolved, so that every error comes from the driver.

from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_MAX, FLT_MIN
from libc.math cimport INFINITY

from batched.accuracy cimport (
    CORRECTIONS, ERROR, GOING, MEASURES, RCOND, SOLVED, bound_rcond, change_in_lanes,
    check_scales_in_lanes, is_rounded_at_once, residual_in_lanes, take_lane_corrections,
    take_lane_residuals,
)
from batched.factor cimport factor_lanes, substitute_lanes
from batched.lanes cimport (
    B, BETA, COLUMN_SCALE, MATRIX, R, RHS_ROWS, ROW_SCALE, TAU, Y, Batch, MatrixLanes, RhsLanes,
    aim_lanes, find_matrices, gather_matrices, load_lane_rhs, matrix_of, matrix_vectors,
    scale_lanes, scale_rhs, scatter_lanes,
)
from layout.problem cimport Problem, report_at
from layout.request cimport DETERMINANT, EXACT, HARMLESS_GAIN, LAST_BIT, UNREFINED, Targets
from layout.square cimport LaneDeterminant, ScaledNumber, StackSlice
from machine.inlining cimport isolated
from machine.scalar cimport exponent_of, field, is_single, parts_of, size_of
from machine.tuning cimport BATCH, BATCH_BYTES
from machine.vec cimport (
    VECTOR_BYTES, Eight, Five, Four, One, Six, Three, Two, Vec, absolute, at_most, both, choose,
    conjugate, from_parts, larger, magnitude, part_flags, swap_parts, times, width_of,
)

# The sizes n that get code of their own, with its loops unrolled. One stands for any size.
ctypedef fused unrolled:
    One
    Two
    Three
    Four
    Five
    Six
    Eight


cdef inline Py_ssize_t _size(Py_ssize_t n, unrolled* _) noexcept nogil:
    if unrolled is One:
        return n
    else:
        return sizeof(unrolled)


cdef inline Py_ssize_t _groups_for(Problem* p, bint by_rhs) noexcept nogil:
    """How many vectors of matrices make a batch. With just one, its right-hand sides do."""
    if by_rhs or p.matrices.size == 1 or (p.a.rows > 4 and p.rhs.size > 1):
        return 1
    cdef Py_ssize_t size = matrix_vectors(p.a.rows) * VECTOR_BYTES
    return BATCH if BATCH * size <= BATCH_BYTES else 2 if 2 * size <= BATCH_BYTES else 1


cdef inline Py_ssize_t lane_bytes(Problem* p, bint by_rhs) noexcept nogil:
    cdef Py_ssize_t n = p.a.rows
    return (n * RHS_ROWS + matrix_vectors(n) * _groups_for(p, by_rhs)) * VECTOR_BYTES


cdef inline isolated _factor(
    Problem* p, StackSlice* job, Batch batch, MatrixLanes* groups, Vec[field]* rconds, unrolled* _,
) noexcept nogil:
    """Read, scale and factor the matrices, and bound rcond: by 0 where the lane has failed."""
    cdef Py_ssize_t n = _size(p.a.rows, _), i, j
    cdef Vec[field]* m
    cdef Vec[field] bound
    for i in range(batch.size):
        m = matrix_of(batch, i, <field*>NULL) + MATRIX * n
        gather_matrices[field](m, &p.a, &groups[i].a, n, n)
        if field is not double and p.a.conjugated != p.conjugated:
            for j in range(n * n):
                m[j] = conjugate(m[j])
    for i in range(batch.size):
        rconds[i] = scale_lanes[field](matrix_of(batch, i, <field*>NULL), n)
    factor_lanes[field](batch, n, NULL)
    for i in range(batch.size):
        m = matrix_of(batch, i, <field*>NULL)
        bound = bound_rcond[field](m, <Vec[field]*>batch.rhs, n, job.rcond_wanted)
        rconds[i] = both(both(rconds[i], at_most(Vec[field](job.rcond_floor), bound)), bound)


cdef inline isolated _substitute(
    Batch batch, Vec[field]* rows, Py_ssize_t n, unrolled* _,
) noexcept nogil:
    substitute_lanes[field](batch, rows, _size(n, _))


cdef inline void _refine(
    Targets* targets, Batch batch, Vec[field]* measures, Py_ssize_t n, unrolled* _,
) noexcept nogil:
    cdef Vec[field]* rhs = <Vec[field]*>batch.rhs
    cdef Vec[field]* own
    cdef Vec[field]* m
    cdef Vec[field] change = Vec[field](INFINITY)
    cdef Py_ssize_t i
    cdef int corrections = 0
    cdef bint going = False
    # Sizes up to SMALL want the last bit or nothing, so their code needs no other residual.
    cdef bint extended = targets.goal >= LAST_BIT or unrolled is not One
    for i in range(batch.size):
        own = measures + i * MEASURES
        own[GOING] = own[SOLVED]
        if targets.eps > DBL_EPSILON:
            own[GOING] = both(own[GOING], ~is_rounded_at_once[field](
                rhs + (Y + i) * n, n, own[RCOND], targets))
        going |= part_flags(own[GOING]) != 0
    while going:
        going = False
        for i in range(batch.size):
            own = measures + i * MEASURES
            m = matrix_of(batch, i, <field*>NULL)
            if corrections:
                change = change_in_lanes[field](rhs + i * n, m + COLUMN_SCALE * n, n)
            own[ERROR] = residual_in_lanes[field](
                m + MATRIX * n, rhs + i * n, n, extended, corrections)
            going |= take_lane_residuals[field](own, targets, change, corrections)
        if not going:
            return
        _substitute[field, unrolled](batch, rhs + R * n, n, _)
        going = False
        for i in range(batch.size):
            going |= take_lane_corrections[field](
                measures + i * MEASURES, targets, rhs + i * n, n, corrections)
        corrections += 1


cdef inline isolated _solve_batch(
    Problem* p, StackSlice* job, Batch batch, RhsLanes* members, Vec[field]* measures, unrolled* _,
) noexcept nogil:
    """Solve and store a batch whose RCOND is set. SOLVED ends as the lanes that succeeded."""
    cdef Py_ssize_t n = _size(p.a.rows, _), i, j
    cdef Vec[field] zero = Vec[field](0.0), widest
    cdef Vec[field] top = Vec[field](FLT_MAX if is_single(p.kind) else DBL_MAX)
    cdef Vec[field]* rhs = <Vec[field]*>batch.rhs
    cdef Vec[field]* own
    cdef Vec[field]* m
    cdef Vec[field]* y
    for i in range(batch.size):
        load_lane_rhs[field](p, rhs + (B + i) * n, &members[i].b, n)
    for i in range(batch.size):
        own = measures + i * MEASURES
        m = matrix_of(batch, i, <field*>NULL)
        own[CORRECTIONS] = zero
        own[SOLVED] = both(~at_most(own[RCOND], zero), scale_rhs[field](
            rhs + (B + i) * n, rhs + (Y + i) * n, m + ROW_SCALE * n, n))
    _substitute[field, unrolled](batch, rhs + Y * n, n, _)
    if p.request.goal != UNREFINED:
        _refine[field, unrolled](&job.targets, batch, measures, n, _)
    for i in range(batch.size):
        own = measures + i * MEASURES
        m = matrix_of(batch, i, <field*>NULL)
        y = rhs + (Y + i) * n
        widest = zero
        for j in range(n):
            widest = larger(m[COLUMN_SCALE * n + j], widest)
        if part_flags(~at_most(widest, Vec[field](HARMLESS_GAIN))):
            check_scales_in_lanes[field](own, y, m + COLUMN_SCALE * n, n, job.harmless_gain)
        for j in range(n):
            y[j] = conjugate(y[j]) * m[COLUMN_SCALE * n + j] + zero
            own[SOLVED] = both(own[SOLVED], at_most(absolute(y[j]), top))
        # A subnormal number would be rounded twice. No lane is near those of double precision.
        for j in range(n if job.targets.goal == EXACT and is_single(p.kind) else 0):
            own[SOLVED] = both(own[SOLVED], ~at_most(absolute(y[j]), Vec[field](FLT_MIN)))
        own[SOLVED] = both(own[SOLVED], swap_parts(own[SOLVED]))
        scatter_lanes[field](y, p.x, &members[i].x, p.kind, p.k * size_of(p.kind), n)


cdef inline bint _note_outcomes(
    Problem* p, StackSlice* job, RhsLanes* member, Vec[field]* measures,
) noexcept nogil:
    """Mark the lanes that failed, and report on the others. Returns whether any did fail."""
    cdef Py_ssize_t parts = parts_of(<field*>NULL), lane
    cdef Py_ssize_t step = 1 if job.by_rhs else p.rhs.size
    cdef Py_ssize_t first = member.group.number * p.rhs.size + member.rhs - job.first * step
    cdef unsigned solved = part_flags(measures[SOLVED])
    cdef bint failed = False
    for lane in range(member.x.count):
        if not solved >> lane * parts & 1:
            job.unsolved[first + lane * step] = failed = True
        elif p.reports:
            report_at(p, member.x.offsets[lane] // size_of(p.kind)).refinements = (
                <double*>(measures + CORRECTIONS))[lane * parts]
    return failed


cdef inline unsigned _may_be_triangles(Vec[field]* a, Py_ssize_t n) noexcept nogil:
    """Flags the parts of the lanes that have zeros enough."""
    cdef Vec[field] zero = Vec[field](0.0), zeros = zero
    cdef Py_ssize_t i
    for i in range(n * n):
        zeros = zeros + both(at_most(magnitude(a[i]), zero), Vec[field](1.0))
    return part_flags(at_most(Vec[field](0.5 * n * (n - 1)), zeros))


cdef inline void _determinants(
    LaneDeterminant* out, Vec[field]* m, Py_ssize_t n, Py_ssize_t count, Vec[field] rcond,
) noexcept nogil:
    """Of the first `count` lanes. A reflection, which has a tau above zero, changes the sign."""
    cdef Py_ssize_t parts = parts_of(<field*>NULL), lane, i
    cdef unsigned triangles = _may_be_triangles[field](m + MATRIX * n, n)
    cdef Vec[field] zero = Vec[field](0.0), product = from_parts(Vec[field](1.0), zero), beta
    for i in range(n):
        beta = m[BETA * n + i]
        product = times(product, choose(at_most(m[TAU * n + i], zero), beta, -beta))
    rcond = both(at_most(Vec[field](1e-200), magnitude(product)), rcond)
    for lane in range(count):
        out[lane] = LaneDeterminant(
            product=ScaledNumber((<field*>&product)[lane], 0),
            rcond=(<double*>&rcond)[lane * parts], may_be_triangular=triangles >> lane * parts & 1)
        for i in range(ROW_SCALE * n, (COLUMN_SCALE + 1) * n):
            out[lane].product.exponent -= exponent_of((<double*>(m + i))[lane * parts])


cdef inline bint _solve_groups(
    Problem* p, StackSlice* job, Batch batch, MatrixLanes* groups, Py_ssize_t start,
    Py_ssize_t stop, unrolled* _, field* element,
) noexcept nogil:
    """Solve right-hand sides start..stop of each matrix in a batch of groups."""
    cdef Py_ssize_t count = batch.size, rhs = start, i
    cdef bint failed = False
    cdef RhsLanes members[BATCH]
    cdef Vec[field] rconds[BATCH]
    cdef Vec[field] measures[BATCH * MEASURES]
    _factor[field, unrolled](p, job, batch, groups, rconds, _)
    if p.request.goal == DETERMINANT:
        for i in range(count):
            _determinants[field](
                job.determinants + groups[i].number - job.first, matrix_of(batch, i, element),
                p.a.rows, groups[i].a.count, rconds[i])
        return False
    while rhs < stop:
        batch.size = 0
        while rhs < stop and batch.size < (count if batch.step else BATCH):
            i = batch.size if batch.step else 0
            aim_lanes(p, members + batch.size, groups + i, rhs, stop, job.by_rhs, element)
            measures[batch.size * MEASURES + RCOND] = rconds[i]
            batch.size += 1
            if i == count - 1:
                rhs += width_of(element) if job.by_rhs else 1
        _solve_batch[field, unrolled](p, job, batch, members, measures, _)
        for i in range(batch.size):
            if p.reports or part_flags(~measures[i * MEASURES + SOLVED]):
                failed |= _note_outcomes[field](p, job, members + i, measures + i * MEASURES)
    return failed


cdef inline bint _solve_of_size(
    Problem* p, StackSlice* job, Batch batch, MatrixLanes* groups, Py_ssize_t start,
    Py_ssize_t stop, field* _,
) noexcept nogil:
    if p.a.rows == 2:
        return _solve_groups[Two, field](p, job, batch, groups, start, stop, NULL, _)
    if p.a.rows == 3:
        return _solve_groups[Three, field](p, job, batch, groups, start, stop, NULL, _)
    if p.a.rows == 4:
        return _solve_groups[Four, field](p, job, batch, groups, start, stop, NULL, _)
    if p.a.rows == 5:
        return _solve_groups[Five, field](p, job, batch, groups, start, stop, NULL, _)
    if p.a.rows == 6:
        return _solve_groups[Six, field](p, job, batch, groups, start, stop, NULL, _)
    if p.a.rows == 8:
        return _solve_groups[Eight, field](p, job, batch, groups, start, stop, NULL, _)
    return _solve_groups[One, field](p, job, batch, groups, start, stop, NULL, _)


cdef inline bint solve_in_lanes(Problem* p, StackSlice* job, field* _) noexcept nogil:
    """Returns whether anything is left unsolved."""
    cdef bint by_rhs = job.by_rhs, failed = False
    cdef Py_ssize_t n = p.a.rows, nrhs = p.rhs.size, most = _groups_for(p, by_rhs)
    cdef Py_ssize_t first = job.first, last = job.last, start = 0, stop = nrhs, count
    cdef Py_ssize_t matrix = first // nrhs if by_rhs and first else first
    cdef Batch batch = Batch(
        matrices=job.scratch + n * RHS_ROWS * VECTOR_BYTES, rhs=job.scratch, size=0,
        step=matrix_vectors(n) if most > 1 else 0)
    cdef MatrixLanes groups[BATCH]
    while first < last:
        if by_rhs:
            start = first - matrix * nrhs
            stop = min(last - matrix * nrhs, nrhs)
        batch.size = 0
        while first < last and batch.size < most:
            count = 1 if by_rhs else min(last - first, width_of(_))
            find_matrices(p, groups + batch.size, matrix, count, _)
            first += stop - start if by_rhs else count
            matrix = matrix + count
            batch.size = batch.size + 1
        failed |= _solve_of_size(p, job, batch, groups, start, stop, _)
    return failed
