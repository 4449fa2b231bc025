# Small fits, one in each lane of a vector. The words are those of fit_refinement.pxd.
#
# Lanes settle only fits that have full rank by a clear margin, and hand over the rest.

from libc.float cimport DBL_MAX, FLT_MAX
from libc.math cimport INFINITY

from accuracy.gradient cimport (
    BOUND, HIGH, LOW, SUM, Block, find_residual, subtract_gradient, weigh_residual,
)
from accuracy.lanes cimport (
    CHANGE, ERROR, GOING, MAX_LANE_CORRECTIONS, MEASURES, PLAIN, RCOND, SPREAD, change_in_lanes,
    consult_lanes, correct_lanes, estimate_lanes,
)
from accuracy.policy cimport (
    EXTRA, UNREFINED, Progress, Request, no_progress, rounding_of, tolerated_imbalance,
)
from jobs.fit_problem cimport Fits, store_figures
from jobs.fit_single cimport fit_matrix
from jobs.lanes cimport Group, Member, aim_lanes, find_matrices, load_lane_sides
from jobs.problem cimport Offsets, Problem
from machine.arena cimport Arena, take
from machine.scalar cimport is_single, parts_of, size_of, width_of
from machine.team cimport Call
from machine.vec cimport (
    VECTOR_BYTES, One, Vec, absolute, add_parts, at_most, both, choose, conjugate, fma,
    inverse_binade, larger, magnitude, part_flags, real_parts, root, rough_inverse, rough_root,
    smaller, swap_parts, wide,
)
from prepare.equations cimport unless_weightless
from prepare.lanes cimport (
    B, COLUMN_SCALE, R, SIDE_ROWS, Y, Y_LOW, Sources, gather_lanes, gather_matrices, in_range,
    matrix_vectors, scale_side, scatter_lanes,
)
from reduce.lanes cimport divide_adjoint_lanes, divide_lanes, reduce_long_lanes, reflect_long_lanes

# Arrays of vectors. `block` holds M scaled, and `c` its weighted reduction. The triangle and
# its side are laid out as a square system's are.
ctypedef struct FitLanes:
    Block block
    bint shortest
    char* c
    char* triangle
    char* side
    char* sums
    char* f
    # NULL, if there are none.
    char* weights
    char* roots


cdef inline void lay_out_lanes(FitLanes* s, Arena* arena, Fits* q) noexcept nogil:
    cdef Py_ssize_t n = min(q.p.a.rows, q.p.a.columns), count = max(q.p.a.rows, q.p.a.columns)
    cdef Py_ssize_t line = count * VECTOR_BYTES
    s.shortest = q.p.a.rows < q.p.a.columns
    s.block = Block(
        take(arena, n * line), count, n, count, take(arena, line), take(arena, line),
        take(arena, line))
    s.c, s.f = take(arena, n * line), take(arena, line)
    s.triangle = take(arena, matrix_vectors(n) * VECTOR_BYTES)
    s.side, s.sums = take(arena, n * SIDE_ROWS * VECTOR_BYTES), take(arena, n * SUM * VECTOR_BYTES)
    s.weights = take(arena, line) if q.weights.data else NULL
    s.roots = take(arena, line) if q.weights.data else NULL


cdef inline Vec[wide] _has_no_small_column(
    Vec[wide]* a, Vec[wide]* weights, Fits* q,
) noexcept nogil:
    cdef Py_ssize_t rows = q.p.a.rows, columns = q.p.a.columns
    if q.transposed:
        rows, columns = columns, rows
    cdef Vec[wide] top = Vec[wide](0.0), bottom = Vec[wide](INFINITY), square, entry
    cdef Py_ssize_t i, j
    for j in range(columns):
        square = Vec[wide](0.0)
        for i in range(rows):
            entry = a[j * rows + i] if q.transposed else a[i * columns + j]
            square = fma(entry * weights[i] if weights else entry, entry, square)
        top, bottom = larger(add_parts(square), top), smaller(add_parts(square), bottom)
    return at_most(top * Vec[wide](2 * q.cutoff * q.cutoff), bottom)


cdef inline Vec[wide] _are_even(
    Vec[wide]* m, Vec[wide]* roots, Block* block, double factor,
) noexcept nogil:
    cdef Vec[wide] zero = Vec[wide](0.0), top = zero, bottom = Vec[wide](INFINITY), size
    cdef Py_ssize_t i, j
    for i in range(block.count):
        size = zero
        for j in range(block.n):
            size = larger(magnitude(m[j * block.stride + i]), size)
        size = size * roots[i] if roots else size
        top, bottom = larger(size, top), smaller(size | at_most(size, zero), bottom)
    return at_most(top, bottom * Vec[wide](factor))


cdef inline Vec[wide] _scale_long_row(
    Vec[wide]* row, Vec[wide]* weighted, Vec[wide]* roots, Py_ssize_t count, Vec[wide]* scale,
) noexcept nogil:
    """Scale the row, and fill its weighted copy. Returns its size before."""
    cdef Vec[wide] size = Vec[wide](0.0), other = size, factor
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


cdef inline Vec[wide] _reduce_fits(
    Fits* q, FitLanes* s, Offsets* places, Py_ssize_t lanes, wide* _,
) noexcept nogil:
    """Read, scale and reduce the matrices. Returns rcond, or 0 where they are not plain."""
    cdef Problem* p = &q.p
    cdef Py_ssize_t n = s.block.n, count = s.block.count, i, j
    cdef Vec[wide]* m = <Vec[wide]*>s.block.m
    cdef Vec[wide]* c = <Vec[wide]*>s.c
    cdef Vec[wide]* t = <Vec[wide]*>s.triangle
    cdef Vec[wide]* weights = <Vec[wide]*>s.weights
    cdef Vec[wide]* roots = <Vec[wide]*>s.roots
    cdef Vec[wide] plain = ~Vec[wide](0.0), rcond
    cdef double imbalance = tolerated_imbalance(&p.request, s.shortest)
    cdef Sources at
    at.count, at.adjacent = lanes, False
    for i in range(width_of(_)):
        at.offsets[i] = places[i].a
    gather_matrices[wide](m if s.shortest else c, &p.a, &at, p.a.rows, p.a.columns)
    if weights:
        for i in range(width_of(_)):
            at.offsets[i] = places[i].weights
        gather_lanes[wide](
            weights, q.weights.data, &at, q.weights.kind, q.weights.column_stride, count, 512)
        for i in range(count):
            weights[i] = real_parts(weights[i])
            roots[i] = root(weights[i])
            for j in range(n):
                c[i * n + j] = unless_weightless[wide](c[i * n + j], weights[i])
    if q.cutoff:
        plain = _has_no_small_column[wide](m if s.shortest else c, weights, q)
    for j in range(0 if s.shortest else n):
        for i in range(count):
            m[j * count + i] = conjugate(c[i * n + j])
    if imbalance < INFINITY:
        plain = both(plain, _are_even[wide](m, roots, &s.block, imbalance))
    for j in range(n):
        plain = both(plain, in_range[wide](_scale_long_row[wide](
            m + j * count, c + j * count, roots, count, t + COLUMN_SCALE * n + j)))
    reduce_long_lanes[wide](t, c, n, count)
    rcond = estimate_lanes[wide, One](t, <Vec[wide]*>s.side, n, 2, NULL)
    return both(both(plain, at_most(Vec[wide](max(8 * p.request.tol, 1e-11)), rcond)), rcond)


cdef inline Vec[wide] _solve_normal(Vec[wide]* y, Vec[wide]* t, Py_ssize_t n) noexcept nogil:
    """y becomes the d with d L L^H = -y. Returns the squared norm of d L."""
    cdef Vec[wide] energy = Vec[wide](0.0)
    cdef Py_ssize_t j
    divide_lanes[wide, One, One, One](y, t, 0, n, NULL, NULL, NULL)
    for j in range(n):
        energy, y[j] = fma(y[j], y[j], energy), -y[j]
    divide_adjoint_lanes[wide, One](y, t, n, NULL)
    return add_parts(energy)


cdef inline Vec[wide] _measure_fits(FitLanes* s, bint later, Vec[wide]* square) noexcept nogil:
    """Leave the gradient as the side's residual. Returns its backward error."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[wide]* side = <Vec[wide]*>s.side
    cdef Vec[wide]* sums = <Vec[wide]*>s.sums
    cdef Vec[wide] zero = Vec[wide](0.0), error = zero, rest
    for j in range(n):
        sums[j * SUM + HIGH] = side[B * n + j] if s.shortest else zero
        sums[j * SUM + LOW], sums[j * SUM + BOUND] = zero, magnitude(sums[j * SUM + HIGH])
    find_residual[wide](
        &s.block, <Vec[wide]*>s.f if not s.shortest else NULL, side + Y * n,
        side + Y_LOW * n if later else NULL)
    square[0] = weigh_residual[wide](&s.block, <Vec[wide]*>s.weights)
    subtract_gradient[wide](&s.block, sums)
    for j in range(n):
        side[R * n + j] = rest = sums[j * SUM + HIGH] + sums[j * SUM + LOW]
        error = larger(add_parts(absolute(rest)) * rough_inverse(sums[j * SUM + BOUND]), error)
    return error


cdef inline Vec[wide] _refine_fits(
    FitLanes* s, Request* request, Vec[wide] rcond, Vec[wide] plain, Vec[wide]* residual,
) noexcept nogil:
    """Returns the lanes that are still plain."""
    cdef Py_ssize_t n = s.block.n, j
    cdef Vec[wide]* side = <Vec[wide]*>s.side
    cdef Vec[wide]* t = <Vec[wide]*>s.triangle
    cdef Vec[wide] own[MEASURES]
    cdef Vec[wide] square, energy, size
    cdef Progress shared = no_progress(request)
    shared.given_error = 0
    own[GOING] = own[PLAIN] = plain
    own[SPREAD] = own[CHANGE] = Vec[wide](INFINITY)
    while True:
        if shared.corrections:
            own[CHANGE] = change_in_lanes[wide](side, t + COLUMN_SCALE * n, n)
        own[ERROR] = _measure_fits[wide](s, shared.corrections, &square)
        energy = _solve_normal[wide](side + R * n, t, n)
        energy, size = square - energy, energy
        residual[0] = choose(
            own[GOING], both(~at_most(energy, square * Vec[wide](1e-6)), energy), residual[0])
        shared.measured, shared.gain = True, shared.corrections == MAX_LANE_CORRECTIONS
        if shared.corrections and not consult_lanes[wide](request, &shared, own, 1):
            return own[PLAIN]
        energy, size = rough_root(size), Vec[wide](0.0)
        for j in range(n):
            size = larger(magnitude(side[R * n + j]), size)
        own[RCOND] = rcond * smaller(rcond * size / energy, Vec[wide](1.0))
        own[SPREAD] = correct_lanes[wide, One](
            side, n, own[GOING], Vec[wide](rounding_of(request, False)) * rough_inverse(own[RCOND]),
            own[ERROR], &shared, NULL)
        shared.measured, shared.corrections = False, shared.corrections + 1
        if not consult_lanes[wide](request, &shared, own, 1):
            return own[PLAIN]


cdef inline Vec[wide] _start_fits(
    FitLanes* s, Vec[wide]* scale, Vec[wide]* residual,
) noexcept nogil:
    """From b in f, find the first t. Returns the lanes that are in range."""
    cdef Py_ssize_t n = s.block.n, count = s.block.count, i
    cdef Vec[wide]* f = <Vec[wide]*>s.f
    cdef Vec[wide]* t = <Vec[wide]*>s.triangle
    cdef Vec[wide]* y = <Vec[wide]*>s.side + Y * n
    cdef Vec[wide]* work = <Vec[wide]*>s.block.high
    cdef Vec[wide]* weights = <Vec[wide]*>s.weights
    cdef Vec[wide] zero = Vec[wide](0.0), size
    residual[0] = zero
    if s.shortest:
        size = scale_side[wide, One](f, y, t + COLUMN_SCALE * n, n, NULL)
        for i in range(n):
            (<Vec[wide]*>s.side)[B * n + i] = f[i]
        _solve_normal[wide](y, t, n)
        return size
    for i in range(count):
        f[i] = conjugate(unless_weightless[wide](f[i], weights[i]) if weights else f[i])
    size = _scale_long_row[wide](f, work, <Vec[wide]*>s.roots, count, scale)
    reflect_long_lanes[wide](work, t, <Vec[wide]*>s.c, n, count)
    for i in range(n):
        y[i] = work[i]
    for i in range(n, count):
        residual[0] = fma(work[i], work[i], residual[0])
    residual[0] = add_parts(residual[0])
    divide_adjoint_lanes[wide, One](y, t, n, NULL)
    return both(in_range[wide](size) | at_most(size, zero), at_most(zero, residual[0]))


cdef inline unsigned _fit_side(
    Fits* q, FitLanes* s, Member* at, Vec[wide]* rcond, wide* _,
) noexcept nogil:
    """Fit and store one side of each matrix. Returns the parts of the lanes that have failed."""
    cdef Problem* p = &q.p
    cdef Py_ssize_t n = s.block.n, parts = parts_of(_), j
    cdef Request request = Request(EXTRA, n, p.request.eps, 0)
    cdef Vec[wide]* scales = <Vec[wide]*>s.triangle + COLUMN_SCALE * n
    cdef Vec[wide]* y = <Vec[wide]*>s.side + Y * n
    cdef Vec[wide]* x = <Vec[wide]*>s.block.high if s.shortest else y
    cdef Vec[wide] zero = Vec[wide](0.0), scale = Vec[wide](1.0), residual, plain
    cdef Vec[wide] top = Vec[wide](FLT_MAX if is_single(p.kind) else DBL_MAX)
    load_lane_sides[wide](p, <Vec[wide]*>s.f, &at.b, p.a.rows)
    plain = both(~at_most(rcond[0], zero), _start_fits[wide](s, &scale, &residual))
    if s.shortest or p.request.goal != UNREFINED:
        plain = _refine_fits[wide](s, &request, rcond[0], plain, &residual)
    if s.shortest:
        find_residual[wide](&s.block, NULL, y, <Vec[wide]*>s.side + Y_LOW * n)
    scale = inverse_binade(scale)
    for j in range(p.a.columns):
        x[j] = conjugate(x[j] if s.shortest else x[j] * (scales[j] * scale)) + zero
        plain = both(plain, at_most(absolute(x[j]), top))
    scatter_lanes[wide](x, p.x, &at.x, p.kind, q.x_stride * size_of(p.kind), p.a.columns)
    residual = zero if s.shortest else residual * scale * scale
    for j in range(at.x.count if q.residuals else 0):
        store_figures(
            q, at.x.offsets[j] // size_of(p.kind), (<double*>&residual)[j * parts], n,
            (<double*>rcond)[j * parts])
    return part_flags(~both(plain, swap_parts(plain)))


cdef inline void fit_in_lanes(
    Fits* q, FitLanes* s, Py_ssize_t first, Py_ssize_t last, Call* call, wide* _,
) noexcept nogil:
    """Fit matrices first..last."""
    cdef Problem* p = &q.p
    cdef Py_ssize_t side, lane
    cdef Vec[wide] rcond
    cdef Member member
    cdef Group group
    while first < last:
        find_matrices(p, &group, first, min(last - first, width_of(_)), _)
        first += group.a.count
        rcond = _reduce_fits(q, s, group.places, group.a.count, _)
        group.doubtful = part_flags(at_most(rcond, Vec[wide](0.0)))
        for side in range(p.sides.size if part_flags(~at_most(rcond, Vec[wide](0.0))) else 0):
            aim_lanes(p, &member, &group, side, side + 1, False, _)
            group.doubtful |= _fit_side(q, s, &member, &rcond, _)
        for lane in range(group.a.count):
            if group.doubtful >> lane * parts_of(_) & 1:
                fit_matrix(q, group.places[lane], 1, call, _)
