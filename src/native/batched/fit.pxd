# Small fits, one in each lane of a vector. The words are those of fit/augmented.pxd.
#
# Lanes settle only fits that have full rank by a clear margin, and hand over the rest.

from libc.float cimport DBL_MAX, FLT_MAX
from libc.math cimport INFINITY

from batched.accuracy cimport (
    CORRECTIONS, ERROR, GOING, MEASURES, RCOND, SOLVED, change_in_lanes, estimate_lanes,
    take_lane_corrections, take_lane_residuals,
)
from batched.factor cimport divide_adjoint_lanes, divide_lanes, factor_long_lanes, reflect_lanes
from batched.lanes cimport (
    COLUMN_SCALE, RHS_ROWS, SQUARES, TAU, Y_LOW, B, LaneOffsets, MatrixLanes, R, RhsLanes, Y,
    aim_lanes, find_matrices, gather_lanes, gather_matrices, in_range, load_lane_rhs,
    matrix_vectors, scale_rhs, scatter_lanes,
)
from dense.fitting.gradient cimport (
    BOUND, HIGH, LOW, SUM, EquationBlock, find_residual, subtract_gradient, weigh_residual,
)
from dense.rows cimport unless_weightless
from layout.equations cimport RSS_NOISE
from layout.fit_problem cimport (
    FIT_LEFT, KEEP_SUSPECTS, NOTHING_LEFT, REPORT_LEFT, SURE_COVARIANCE_RCOND, FitProblem, FitSlice,
    store_figures, store_report,
)
from layout.operand cimport strided
from layout.problem cimport Problem
from layout.request cimport UNREFINED
from machine.arena cimport Arena, laying_out, take
from machine.inlining cimport flattened
from machine.scalar cimport field, is_single, kind_of, parts_of, size_of
from machine.vec cimport (
    VECTOR_BYTES, Vec, absolute, add_parts, at_most, both, choose, conjugate, fma, from_parts,
    inverse_binade, larger, magnitude, part_flags, real_parts, root, rough_inverse, rough_root,
    smaller, swap_parts, width_of,
)

# Arrays of vectors. `block` holds M scaled, and `c` its weighted factorization. The triangle and
# its right-hand side are laid out as a square system's are.
cdef cppclass FitLanes[T]:
    FitSlice* job
    EquationBlock block
    bint minimum_norm
    Vec[T]* c
    Vec[T]* triangle
    Vec[T]* rhs
    Vec[T]* sums
    # (M W M^H)^-1 in the caller's units, if there is a report.
    Vec[T]* covariance
    Vec[T]* f
    # NULL, if there are none.
    Vec[T]* weights
    Vec[T]* roots


cdef inline void _lay_out(FitLanes[field]* s, Arena* arena, FitProblem* q) noexcept nogil:
    cdef Py_ssize_t n = min(q.problem.a.rows, q.problem.a.columns)
    cdef Py_ssize_t count = max(q.problem.a.rows, q.problem.a.columns), line = count * VECTOR_BYTES
    s.minimum_norm = q.problem.a.rows < q.problem.a.columns
    s.block = EquationBlock(
        m=take(arena, n * line), stride=count, n=n, count=count, high=take(arena, line),
        low=take(arena, line), bounds=take(arena, line))
    s.c = <Vec[field]*>take(arena, n * line)
    s.f = <Vec[field]*>take(arena, line)
    s.triangle = <Vec[field]*>take(arena, matrix_vectors(n) * VECTOR_BYTES)
    s.rhs = <Vec[field]*>take(arena, n * RHS_ROWS * VECTOR_BYTES)
    s.sums = <Vec[field]*>take(arena, n * SUM * VECTOR_BYTES)
    s.covariance = <Vec[field]*>take(arena, n * n * VECTOR_BYTES if q.reports else 0)
    s.weights = <Vec[field]*>(take(arena, line) if q.equations.weights.data else NULL)
    s.roots = <Vec[field]*>(take(arena, line) if q.equations.weights.data else NULL)


cdef inline void _widen_span(Vec[field] size, Vec[field]* least, Vec[field]* most) noexcept nogil:
    """To take in a size, unless that is zero."""
    least[0] = smaller(size | at_most(size, Vec[field](0.0)), least[0])
    most[0] = larger(size, most[0])


cdef inline Vec[field] _are_even(FitLanes[field]* s) noexcept nogil:
    """The lanes whose equations have no more imbalance than the job allows."""
    cdef Vec[field]* m = <Vec[field]*>s.block.m
    cdef Vec[field] zero = Vec[field](0.0), most = zero, least = Vec[field](INFINITY), size
    cdef Py_ssize_t i, j
    for i in range(s.block.count):
        size = zero
        for j in range(s.block.n):
            size = larger(magnitude(m[j * s.block.stride + i]), size)
        _widen_span[field](size * s.roots[i] if s.roots else size, &least, &most)
    return at_most(most, least * Vec[field](s.job.imbalance))


cdef inline Vec[field] _noise_ceiling(FitLanes[field]* s, Vec[field] largest) noexcept nogil:
    cdef Vec[field] most_root = Vec[field](0.0 if s.roots else 1.0)
    cdef Py_ssize_t i
    for i in range(s.block.count if s.roots else 0):
        most_root = larger(s.roots[i], most_root)
    return smaller(
        largest * Vec[field](s.job.noise_share), most_root * Vec[field](s.job.noise_size))


cdef inline Vec[field] _scale_long_row(
    Vec[field]* row, Vec[field]* weighted, Vec[field]* roots, Py_ssize_t count, Vec[field]* scale,
) noexcept nogil:
    """Scale the row, and fill its weighted copy. Returns its size before."""
    cdef Vec[field] size = Vec[field](0.0), other = size, factor
    cdef Py_ssize_t i
    for i in range(count):
        factor = magnitude(row[i]) * roots[i] if roots else magnitude(row[i])
        size, other = other, larger(factor, size)
    size = larger(size, other)
    scale[0] = factor = inverse_binade(size)
    for i in range(count):
        row[i] = row[i] * factor
        weighted[i] = row[i] * roots[i] if roots else row[i]
    return size


cdef inline Vec[field] _factor_fits(
    FitProblem* q, FitLanes[field]* s, MatrixLanes* group,
) noexcept nogil:
    """Read, scale and factor the matrices. Returns rcond, or 0 where they are left over."""
    cdef Problem* p = &q.problem
    cdef Py_ssize_t n = s.block.n, count = s.block.count, i, j
    cdef Vec[field]* m = <Vec[field]*>s.block.m
    cdef Vec[field]* c = s.c
    cdef Vec[field] usable = ~Vec[field](0.0), rcond, size
    cdef Vec[field] least = Vec[field](INFINITY), most = Vec[field](0.0)
    cdef LaneOffsets at = group.a
    gather_matrices[field](m if s.minimum_norm else c, &p.a, &at, p.a.rows, p.a.columns)
    if s.weights:
        for i in range(width_of(<field*>NULL)):
            at.offsets[i] = group.places[i].weights
        gather_lanes[field](
            s.weights, q.equations.weights.data, &at, q.equations.weights.kind,
            q.equations.weights.column_stride, count, 512)
        for i in range(count):
            s.weights[i] = real_parts(s.weights[i])
            s.roots[i] = root(s.weights[i])
            for j in range(n):
                c[i * n + j] = unless_weightless[field](c[i * n + j], s.weights[i])
    if not s.minimum_norm:
        for j in range(n):
            for i in range(count):
                m[j * count + i] = conjugate(c[i * n + j])
    if s.job.imbalance < INFINITY:
        usable = _are_even[field](s)
    for j in range(n):
        size = _scale_long_row[field](
            m + j * count, c + j * count, s.roots, count, s.triangle + COLUMN_SCALE * n + j)
        usable = both(usable, in_range[field](size))
        _widen_span[field](size, &least, &most)
    factor_long_lanes[field](s.triangle, c, n, count)
    rcond = estimate_lanes[field](s.triangle, s.rhs, n, 2)
    if q.treatment != KEEP_SUSPECTS:
        usable = both(usable, at_most(_noise_ceiling[field](s, most), rcond * least))
    return both(both(usable, at_most(Vec[field](s.job.rcond_floor), rcond)), rcond)


cdef inline Vec[field] _solve_normal(Vec[field]* y, Vec[field]* t, Py_ssize_t n) noexcept nogil:
    """y becomes the d with d L L^H = -y. Returns the squared norm of d L."""
    cdef Vec[field] image = Vec[field](0.0)
    cdef Py_ssize_t j
    divide_lanes[field](y, t, 0, n, 1)
    for j in range(n):
        image = fma(y[j], y[j], image)
        y[j] = -y[j]
    divide_adjoint_lanes[field](y, t, n)
    return add_parts(image)


cdef inline void _invert_row(FitLanes[field]* s, Py_ssize_t i) noexcept nogil:
    """Row i of (L L^H)^-1, as the t of a minimum-norm fit."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[field] zero = Vec[field](0.0)
    for j in range(n):
        s.rhs[Y * n + j] = s.rhs[B * n + j] = from_parts(Vec[field](-1.0), zero) if i == j else zero
    _solve_normal[field](s.rhs + Y * n, s.triangle, n)


cdef inline Vec[field] _are_uncut(FitLanes[field]* s, double cutoff) noexcept nogil:
    """The lanes in which |M| |M^+|, in the Frobenius norm, shows that nothing is cut."""
    cdef Py_ssize_t n = s.block.n, i
    cdef Vec[field] square = Vec[field](0.0), inverse_square = square, scale
    for i in range(n):
        _invert_row[field](s, i)
        scale = s.triangle[COLUMN_SCALE * n + i] * s.triangle[COLUMN_SCALE * n + i]
        square = square + s.triangle[SQUARES * n + i] / scale
        inverse_square = inverse_square + magnitude(s.rhs[Y * n + i]) * scale
    return at_most(square * inverse_square * Vec[field](cutoff * cutoff), Vec[field](0.5))


cdef inline Vec[field] _measure_fits(
    FitLanes[field]* s, bint minimum_norm, bint later, Vec[field]* square,
) noexcept nogil:
    """Leave the gradient as the right-hand side's residual. Returns its backward error."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[field] zero = Vec[field](0.0), error = zero, rest
    for j in range(n):
        s.sums[j * SUM + HIGH] = s.rhs[B * n + j] if minimum_norm else zero
        s.sums[j * SUM + BOUND] = absolute(s.sums[j * SUM + HIGH])
        s.sums[j * SUM + LOW] = zero
    find_residual[field](
        &s.block, s.f if not minimum_norm else NULL, s.rhs + Y * n,
        s.rhs + Y_LOW * n if later else NULL)
    square[0] = weigh_residual[field](&s.block, s.weights)
    subtract_gradient[field](&s.block, s.sums)
    for j in range(n):
        s.rhs[R * n + j] = rest = s.sums[j * SUM + HIGH] + s.sums[j * SUM + LOW]
        error = larger(absolute(rest) * rough_inverse(s.sums[j * SUM + BOUND]), error)
    return magnitude(error)


cdef inline Vec[field] _refine_fits(
    FitLanes[field]* s, bint minimum_norm, Vec[field] rcond, Vec[field] usable, Vec[field]* rss,
) noexcept nogil:
    """Returns the lanes that are still being solved."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[field] own[MEASURES]
    cdef Vec[field] square, image, size, rest, change = Vec[field](INFINITY)
    cdef int corrections = 0
    own[GOING] = own[SOLVED] = usable
    own[CORRECTIONS] = Vec[field](0.0)
    while True:
        own[ERROR] = _measure_fits[field](s, minimum_norm, corrections, &square)
        image = _solve_normal[field](s.rhs + R * n, s.triangle, n)
        size = Vec[field](0.0)
        rest = square - image
        rss[0] = choose(
            own[GOING], both(~at_most(rest * Vec[field](RSS_NOISE), square), rest), rss[0])
        if not take_lane_residuals[field](own, &s.job.targets, change, corrections):
            return own[SOLVED]
        for j in range(n):
            size = larger(magnitude(s.rhs[R * n + j]), size)
        own[RCOND] = rcond * smaller(rcond * size / rough_root(image), Vec[field](1.0))
        if not take_lane_corrections[field](own, &s.job.targets, s.rhs, n, corrections):
            return own[SOLVED]
        change = change_in_lanes[field](s.rhs, s.triangle + COLUMN_SCALE * n, n)
        corrections += 1


cdef inline Vec[field] _start_fits(
    FitLanes[field]* s, Vec[field]* scale, Vec[field]* residual,
) noexcept nogil:
    """From b in f, find the first t. Returns the lanes that are in range."""
    cdef Py_ssize_t n = s.block.n, count = s.block.count, i
    cdef Vec[field]* y = s.rhs + Y * n
    cdef Vec[field]* f = s.f
    cdef Vec[field]* work = <Vec[field]*>s.block.high
    cdef Vec[field] zero = Vec[field](0.0), size
    residual[0] = zero
    if s.minimum_norm:
        size = scale_rhs[field](f, y, s.triangle + COLUMN_SCALE * n, n)
        for i in range(n):
            s.rhs[B * n + i] = f[i]
        _solve_normal[field](y, s.triangle, n)
        return size
    for i in range(count):
        f[i] = conjugate(unless_weightless[field](f[i], s.weights[i]) if s.weights else f[i])
    size = _scale_long_row[field](f, work, s.roots, count, scale)
    for i in range(n):
        reflect_lanes[field](work, s.c + i * count, s.triangle + TAU * n + i, 0, i, count, 1)
        y[i] = work[i]
    for i in range(n, count):
        residual[0] = fma(work[i], work[i], residual[0])
    residual[0] = add_parts(residual[0])
    divide_adjoint_lanes[field](y, s.triangle, n)
    return both(in_range[field](size) | at_most(size, zero), at_most(zero, residual[0]))


cdef inline unsigned _fit_rhs(
    FitProblem* q, FitLanes[field]* s, RhsLanes* at, Vec[field]* rcond,
) noexcept nogil:
    """Fit and store one right-hand side of each matrix. Flags the lanes that have failed."""
    cdef Problem* p = &q.problem
    cdef Py_ssize_t n = s.block.n, parts = parts_of(<field*>NULL), j
    cdef Vec[field]* scales = s.triangle + COLUMN_SCALE * n
    cdef Vec[field]* y = s.rhs + Y * n
    cdef Vec[field]* x = <Vec[field]*>s.block.high if s.minimum_norm else y
    cdef Vec[field] zero = Vec[field](0.0), scale = Vec[field](1.0), residual, usable
    cdef Vec[field] top = Vec[field](FLT_MAX if is_single(p.kind) else DBL_MAX)
    load_lane_rhs[field](p, s.f, &at.b, p.a.rows)
    usable = both(~at_most(rcond[0], zero), _start_fits[field](s, &scale, &residual))
    if s.minimum_norm or p.request.goal != UNREFINED:
        usable = _refine_fits[field](s, s.minimum_norm, rcond[0], usable, &residual)
    if s.minimum_norm:
        find_residual[field](&s.block, NULL, y, s.rhs + Y_LOW * n)
    scale = inverse_binade(scale)
    for j in range(p.a.columns):
        x[j] = conjugate(x[j] if s.minimum_norm else x[j] * (scales[j] * scale)) + zero
        usable = both(usable, at_most(absolute(x[j]), top))
    scatter_lanes[field](x, p.x, &at.x, p.kind, q.x_stride * size_of(p.kind), p.a.columns)
    residual = zero if s.minimum_norm else residual * scale * scale
    if q.residuals:
        for j in range(at.x.count):
            store_figures(
                q, at.x.offsets[j] // size_of(p.kind), (<double*>&residual)[j * parts], n,
                (<double*>rcond)[j * parts])
    return part_flags(~both(usable, swap_parts(usable)))


cdef inline unsigned _find_covariance(FitLanes[field]* s, Vec[field] rcond) noexcept nogil:
    """Refined as `covariance_goal` has it. Flags the lanes that have failed."""
    cdef Py_ssize_t n = s.block.n, i, j
    cdef Vec[field]* scales = s.triangle + COLUMN_SCALE * n
    cdef Vec[field]* y = s.rhs + Y * n
    cdef Vec[field] sure = at_most(Vec[field](SURE_COVARIANCE_RCOND), rcond)
    cdef Vec[field] unused = Vec[field](0.0), usable = both(~at_most(rcond, unused), ~sure)
    for i in range(n):
        _invert_row[field](s, i)
        if part_flags(usable):
            usable = _refine_fits[field](s, True, rcond, usable, &unused)
        for j in range(i + 1):
            s.covariance[i * n + j] = y[j] * scales[i] * scales[j]
    return part_flags(~(sure | both(usable, swap_parts(usable))))


cdef inline flattened fit_in_lanes(FitProblem* q, FitSlice* job, field* _) noexcept nogil:
    """Fit the job's matrices, and note what is left of each."""
    cdef Problem* p = &q.problem
    cdef Py_ssize_t first = job.first, n = p.a.columns, rhs, lane
    cdef double cutoff = p.request.eps if q.cutoff < 0 else q.cutoff
    cdef unsigned doubtful, lacking = 0
    cdef char* left = job.left
    cdef Arena arena
    cdef FitLanes[field] s
    cdef Vec[field] rcond
    cdef RhsLanes member
    cdef MatrixLanes group
    while laying_out(&arena, job.call):
        _lay_out[field](&s, &arena, q)
    s.job = job
    while arena.block and first < job.last:
        find_matrices(p, &group, first, min(job.last - first, width_of(_)), _)
        rcond = _factor_fits[field](q, &s, &group)
        if cutoff:
            rcond = both(_are_uncut[field](&s, cutoff), rcond)
        doubtful = part_flags(at_most(rcond, Vec[field](0.0)))
        for rhs in range(p.rhs.size if part_flags(~at_most(rcond, Vec[field](0.0))) else 0):
            aim_lanes(p, &member, &group, rhs, rhs + 1, by_rhs=False, _=_)
            doubtful |= _fit_rhs[field](q, &s, &member, &rcond)
        if q.reports:
            lacking = ~0u if s.minimum_norm else _find_covariance[field](&s, rcond)
        for lane in range(group.a.count):
            left[lane] = FIT_LEFT if doubtful >> lane * parts_of(_) & 1 else (
                REPORT_LEFT if lacking >> lane * parts_of(_) & 1 else NOTHING_LEFT)
            if q.reports and left[lane] == NOTHING_LEFT:
                store_report(q, group.places[lane], strided(
                    <char*>(<field*>s.covariance + lane), kind_of(_), n, n, n * VECTOR_BYTES,
                    VECTOR_BYTES), NULL)
        first += group.a.count
        left += group.a.count
