# Small fits, one in each lane of a vector. The words are those of fit/augmented.pxd.
#
# Lanes settle only fits that have full rank by a clear margin, and hand over the rest.

from libc.float cimport DBL_MAX, FLT_MAX
from libc.math cimport INFINITY

from batched.accuracy cimport (
    CORRECTIONS, ERROR, GOING, MEASURES, RCOND, SOLVED, change_in_lanes, estimate_lanes,
    take_lane_corrections, take_lane_residuals,
)
from batched.factor cimport (
    divide_adjoint_lanes, divide_lanes, factor_long_lanes, reflect_long_lanes,
)
from batched.lanes cimport (
    B, COLUMN_SCALE, R, RHS_ROWS, SQUARES, Y, Y_LOW, LaneOffsets, MatrixLanes, RhsLanes, aim_lanes,
    find_matrices, gather_lanes, gather_matrices, in_range, load_lane_rhs, matrix_vectors,
    scale_rhs, scatter_lanes,
)
from dense.gradient cimport (
    BOUND, HIGH, LOW, SUM, EquationBlock, find_residual, subtract_gradient, weigh_residual,
)
from dense.rows cimport unless_weightless
from layout.equations cimport RSS_NOISE
from layout.fit_problem cimport (
    FIT_LEFT, KEEP_SUSPECTS, NOTHING_LEFT, REPORT_LEFT, SURE_COVARIANCE_RCOND, Covariance,
    FitProblem, FitSlice, store_figures, store_report,
)
from layout.problem cimport Offsets, Problem
from layout.request cimport UNREFINED
from machine.arena cimport Arena, take
from machine.scalar cimport field, is_single, parts_of, size_of
from machine.vec cimport (
    VECTOR_BYTES, Vec, absolute, add_parts, at_most, both, choose, conjugate, fma, from_parts,
    inverse_binade, larger, magnitude, part_flags, real_parts, root, rough_inverse, rough_root,
    smaller, swap_parts, width_of,
)

# Arrays of vectors. `block` holds M scaled, and `c` its weighted factorization. The triangle and
# its right-hand side are laid out as a square system's are.
ctypedef struct FitLanes:
    FitSlice* job
    EquationBlock block
    bint minimum_norm
    char* c
    char* triangle
    char* rhs
    char* sums
    # (M W M^H)^-1 in the caller's units, if there is a report.
    char* covariance
    char* f
    # NULL, if there are none.
    char* weights
    char* roots


cdef inline void lay_out_lanes(FitLanes* s, Arena* arena, FitProblem* q) noexcept nogil:
    cdef Py_ssize_t n = min(q.problem.a.rows, q.problem.a.columns), count = max(
        q.problem.a.rows, q.problem.a.columns)
    cdef Py_ssize_t line = count * VECTOR_BYTES
    s.minimum_norm = q.problem.a.rows < q.problem.a.columns
    s.block = EquationBlock(
        m=take(arena, n * line), stride=count, n=n, count=count, high=take(arena, line),
        low=take(arena, line), bounds=take(arena, line))
    s.c = take(arena, n * line)
    s.f = take(arena, line)
    s.triangle = take(arena, matrix_vectors(n) * VECTOR_BYTES)
    s.rhs = take(arena, n * RHS_ROWS * VECTOR_BYTES)
    s.sums = take(arena, n * SUM * VECTOR_BYTES)
    s.covariance = take(arena, n * n * VECTOR_BYTES) if q.reports else NULL
    s.weights = take(arena, line) if q.equations.weights.data else NULL
    s.roots = take(arena, line) if q.equations.weights.data else NULL


cdef inline void _widen_span(Vec[field] size, Vec[field]* least, Vec[field]* most) noexcept nogil:
    """To take in a size, unless that is zero."""
    least[0] = smaller(size | at_most(size, Vec[field](0.0)), least[0])
    most[0] = larger(size, most[0])


cdef inline Vec[field] _are_even(
    EquationBlock* block, Vec[field]* roots, double factor,
) noexcept nogil:
    """The lanes whose heaviest equation is within this factor of any that is not zero."""
    cdef Vec[field]* m = <Vec[field]*>block.m
    cdef Vec[field] zero = Vec[field](0.0), most = zero, least = Vec[field](INFINITY), size
    cdef Py_ssize_t i, j
    for i in range(block.count):
        size = zero
        for j in range(block.n):
            size = larger(magnitude(m[j * block.stride + i]), size)
        _widen_span[field](size * roots[i] if roots else size, &least, &most)
    return at_most(most, least * Vec[field](factor))


cdef inline Vec[field] _noise_ceiling(FitLanes* s, Vec[field] largest) noexcept nogil:
    cdef Vec[field] most_root = Vec[field](0.0 if s.roots else 1.0)
    cdef Py_ssize_t i
    for i in range(s.block.count if s.roots else 0):
        most_root = larger((<Vec[field]*>s.roots)[i], most_root)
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
    FitProblem* q, FitLanes* s, Offsets* places, Py_ssize_t lanes, field* _,
) noexcept nogil:
    """Read, scale and factor the matrices. Returns rcond, or 0 where they are left over."""
    cdef Problem* p = &q.problem
    cdef Py_ssize_t n = s.block.n, count = s.block.count, i, j
    cdef Vec[field]* m = <Vec[field]*>s.block.m
    cdef Vec[field]* c = <Vec[field]*>s.c
    cdef Vec[field]* t = <Vec[field]*>s.triangle
    cdef Vec[field]* weights = <Vec[field]*>s.weights
    cdef Vec[field]* roots = <Vec[field]*>s.roots
    cdef Vec[field] usable = ~Vec[field](0.0), rcond, size
    cdef Vec[field] least = Vec[field](INFINITY), most = Vec[field](0.0)
    cdef LaneOffsets at
    at.count = lanes
    at.adjacent = False
    for i in range(width_of(_)):
        at.offsets[i] = places[i].a
    gather_matrices[field](m if s.minimum_norm else c, &p.a, &at, p.a.rows, p.a.columns)
    if weights:
        for i in range(width_of(_)):
            at.offsets[i] = places[i].weights
        gather_lanes[field](
            weights, q.equations.weights.data, &at, q.equations.weights.kind,
            q.equations.weights.column_stride, count, 512)
        for i in range(count):
            weights[i] = real_parts(weights[i])
            roots[i] = root(weights[i])
            for j in range(n):
                c[i * n + j] = unless_weightless[field](c[i * n + j], weights[i])
    if not s.minimum_norm:
        for j in range(n):
            for i in range(count):
                m[j * count + i] = conjugate(c[i * n + j])
    if s.job.imbalance < INFINITY:
        usable = both(usable, _are_even[field](&s.block, roots, s.job.imbalance))
    for j in range(n):
        size = _scale_long_row[field](
            m + j * count, c + j * count, roots, count, t + COLUMN_SCALE * n + j)
        usable = both(usable, in_range[field](size))
        _widen_span[field](size, &least, &most)
    factor_long_lanes[field](t, c, n, count)
    rcond = estimate_lanes[field](t, <Vec[field]*>s.rhs, n, 2)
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


cdef inline void _invert_row(FitLanes* s, Py_ssize_t i, field* _) noexcept nogil:
    """Row i of (L L^H)^-1, as the t of a minimum-norm fit."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[field]* rhs = <Vec[field]*>s.rhs
    cdef Vec[field] zero = Vec[field](0.0)
    for j in range(n):
        rhs[Y * n + j] = rhs[B * n + j] = from_parts(Vec[field](-1.0), zero) if i == j else zero
    _solve_normal[field](rhs + Y * n, <Vec[field]*>s.triangle, n)


cdef inline Vec[field] _are_uncut(FitLanes* s, double cutoff, field* _) noexcept nogil:
    """The lanes in which |M| |M^+|, in the Frobenius norm, shows that nothing is cut."""
    cdef Py_ssize_t n = s.block.n, i
    cdef Vec[field]* t = <Vec[field]*>s.triangle
    cdef Vec[field] square = Vec[field](0.0), inverse_square = square, scale
    for i in range(n):
        _invert_row(s, i, _)
        scale = t[COLUMN_SCALE * n + i] * t[COLUMN_SCALE * n + i]
        square = square + t[SQUARES * n + i] / scale
        inverse_square = inverse_square + magnitude((<Vec[field]*>s.rhs)[Y * n + i]) * scale
    return at_most(square * inverse_square * Vec[field](cutoff * cutoff), Vec[field](0.5))


cdef inline Vec[field] _measure_fits(
    FitLanes* s, bint minimum_norm, bint later, Vec[field]* square,
) noexcept nogil:
    """Leave the gradient as the right-hand side's residual. Returns its backward error."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[field]* rhs = <Vec[field]*>s.rhs
    cdef Vec[field]* sums = <Vec[field]*>s.sums
    cdef Vec[field] zero = Vec[field](0.0), error = zero, rest
    for j in range(n):
        sums[j * SUM + HIGH] = rhs[B * n + j] if minimum_norm else zero
        sums[j * SUM + BOUND] = absolute(sums[j * SUM + HIGH])
        sums[j * SUM + LOW] = zero
    find_residual[field](
        &s.block, <Vec[field]*>s.f if not minimum_norm else NULL, rhs + Y * n,
        rhs + Y_LOW * n if later else NULL)
    square[0] = weigh_residual[field](&s.block, <Vec[field]*>s.weights)
    subtract_gradient[field](&s.block, sums)
    for j in range(n):
        rhs[R * n + j] = rest = sums[j * SUM + HIGH] + sums[j * SUM + LOW]
        error = larger(absolute(rest) * rough_inverse(sums[j * SUM + BOUND]), error)
    return magnitude(error)


cdef inline Vec[field] _refine_fits(
    FitLanes* s, bint minimum_norm, Vec[field] rcond, Vec[field] usable, Vec[field]* residual,
) noexcept nogil:
    """Returns the lanes that are still being solved."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[field]* rhs = <Vec[field]*>s.rhs
    cdef Vec[field]* t = <Vec[field]*>s.triangle
    cdef Vec[field] own[MEASURES]
    cdef Vec[field] square, image, size, rest, change = Vec[field](INFINITY)
    cdef int corrections = 0
    own[GOING] = own[SOLVED] = usable
    own[CORRECTIONS] = Vec[field](0.0)
    while True:
        own[ERROR] = _measure_fits[field](s, minimum_norm, corrections, &square)
        image = _solve_normal[field](rhs + R * n, t, n)
        size = Vec[field](0.0)
        rest = square - image
        residual[0] = choose(
            own[GOING], both(~at_most(rest * Vec[field](RSS_NOISE), square), rest), residual[0])
        if not take_lane_residuals[field](own, &s.job.targets, change, corrections):
            return own[SOLVED]
        for j in range(n):
            size = larger(magnitude(rhs[R * n + j]), size)
        own[RCOND] = rcond * smaller(rcond * size / rough_root(image), Vec[field](1.0))
        if not take_lane_corrections[field](own, &s.job.targets, rhs, n, corrections):
            return own[SOLVED]
        change = change_in_lanes[field](rhs, t + COLUMN_SCALE * n, n)
        corrections += 1


cdef inline Vec[field] _start_fits(
    FitLanes* s, Vec[field]* scale, Vec[field]* residual,
) noexcept nogil:
    """From b in f, find the first t. Returns the lanes that are in range."""
    cdef Py_ssize_t n = s.block.n, count = s.block.count, i
    cdef Vec[field]* f = <Vec[field]*>s.f
    cdef Vec[field]* t = <Vec[field]*>s.triangle
    cdef Vec[field]* y = <Vec[field]*>s.rhs + Y * n
    cdef Vec[field]* work = <Vec[field]*>s.block.high
    cdef Vec[field]* weights = <Vec[field]*>s.weights
    cdef Vec[field] zero = Vec[field](0.0), size
    residual[0] = zero
    if s.minimum_norm:
        size = scale_rhs[field](f, y, t + COLUMN_SCALE * n, n)
        for i in range(n):
            (<Vec[field]*>s.rhs)[B * n + i] = f[i]
        _solve_normal[field](y, t, n)
        return size
    for i in range(count):
        f[i] = conjugate(unless_weightless[field](f[i], weights[i]) if weights else f[i])
    size = _scale_long_row[field](f, work, <Vec[field]*>s.roots, count, scale)
    reflect_long_lanes[field](work, t, <Vec[field]*>s.c, n, count)
    for i in range(n):
        y[i] = work[i]
    for i in range(n, count):
        residual[0] = fma(work[i], work[i], residual[0])
    residual[0] = add_parts(residual[0])
    divide_adjoint_lanes[field](y, t, n)
    return both(in_range[field](size) | at_most(size, zero), at_most(zero, residual[0]))


cdef inline unsigned _fit_rhs(
    FitProblem* q, FitLanes* s, RhsLanes* at, Vec[field]* rcond, field* _,
) noexcept nogil:
    """Fit and store one right-hand side of each matrix. Flags the lanes that have failed."""
    cdef Problem* p = &q.problem
    cdef Py_ssize_t n = s.block.n, parts = parts_of(_), j
    cdef Vec[field]* scales = <Vec[field]*>s.triangle + COLUMN_SCALE * n
    cdef Vec[field]* y = <Vec[field]*>s.rhs + Y * n
    cdef Vec[field]* x = <Vec[field]*>s.block.high if s.minimum_norm else y
    cdef Vec[field] zero = Vec[field](0.0), scale = Vec[field](1.0), residual, usable
    cdef Vec[field] top = Vec[field](FLT_MAX if is_single(p.kind) else DBL_MAX)
    load_lane_rhs[field](p, <Vec[field]*>s.f, &at.b, p.a.rows)
    usable = both(~at_most(rcond[0], zero), _start_fits[field](s, &scale, &residual))
    if s.minimum_norm or p.request.goal != UNREFINED:
        usable = _refine_fits[field](s, s.minimum_norm, rcond[0], usable, &residual)
    if s.minimum_norm:
        find_residual[field](&s.block, NULL, y, <Vec[field]*>s.rhs + Y_LOW * n)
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


cdef inline unsigned _find_covariance(FitLanes* s, Vec[field] rcond) noexcept nogil:
    """Refined as `covariance_goal` has it. Flags the lanes that have failed."""
    cdef Py_ssize_t n = s.block.n, i, j
    cdef Vec[field]* scales = <Vec[field]*>s.triangle + COLUMN_SCALE * n
    cdef Vec[field]* y = <Vec[field]*>s.rhs + Y * n
    cdef Vec[field] sure = at_most(Vec[field](SURE_COVARIANCE_RCOND), rcond)
    cdef Vec[field] unused = Vec[field](0.0), usable = both(~at_most(rcond, unused), ~sure)
    for i in range(n):
        _invert_row(s, i, <field*>NULL)
        if part_flags(usable):
            usable = _refine_fits[field](s, True, rcond, usable, &unused)
        for j in range(i + 1):
            (<Vec[field]*>s.covariance)[i * n + j] = y[j] * scales[i] * scales[j]
    return part_flags(~(sure | both(usable, swap_parts(usable))))


cdef inline void fit_in_lanes(FitProblem* q, FitLanes* s, field* _) noexcept nogil:
    """Fit the job's matrices, and note what is left of each."""
    cdef Problem* p = &q.problem
    cdef FitSlice* job = s.job
    cdef Py_ssize_t first = job.first, last = job.last, width = width_of(_), rhs, lane
    cdef double cutoff = p.request.eps if q.cutoff < 0 else q.cutoff
    cdef unsigned lacking = 0
    cdef char* left
    cdef Vec[field] rcond
    cdef Covariance covariance
    cdef RhsLanes member
    cdef MatrixLanes group
    while first < last:
        find_matrices(p, &group, first, min(last - first, width), _)
        left = job.left + first - job.first
        first = first + group.a.count
        rcond = _factor_fits(q, s, group.places, group.a.count, _)
        if cutoff:
            rcond = both(_are_uncut(s, cutoff, _), rcond)
        group.doubtful = part_flags(at_most(rcond, Vec[field](0.0)))
        if part_flags(~at_most(rcond, Vec[field](0.0))):
            for rhs in range(p.rhs.size):
                aim_lanes(p, &member, &group, rhs, rhs + 1, by_rhs=False, _=_)
                group.doubtful |= _fit_rhs(q, s, &member, &rcond, _)
        if q.reports:
            lacking = ~0u if s.minimum_norm else _find_covariance[field](s, rcond)
        for lane in range(group.a.count):
            left[lane] = FIT_LEFT if group.doubtful >> lane * parts_of(_) & 1 else (
                REPORT_LEFT if lacking >> lane * parts_of(_) & 1 else NOTHING_LEFT)
            if q.reports and left[lane] == NOTHING_LEFT:
                covariance = Covariance(
                    data=s.covariance + lane * sizeof(field), row_step=s.block.n * VECTOR_BYTES,
                    column_step=VECTOR_BYTES)
                store_report(q, group.places[lane], covariance, NULL)
