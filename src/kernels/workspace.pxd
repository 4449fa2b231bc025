# The memory with which one team solves one system at a time.

from libc.stdlib cimport free

from matrix cimport Matrix, stride_for
from operand cimport Operand
from panel cimport panel_bytes, panel_scratch_bytes
from problem cimport (
    BACKWARD, FORWARD, UNREFINED, Factored, Failure, Problem, out_of_memory,
)
from residual cimport Residual, residual_scratch_bytes
from scalar cimport is_single, parts_of, pieces, round_up, size_of, with_precision
from scaling cimport scaling_scratch_bytes
from team cimport Arena, Call, Team, fill_arena, take
from tuning cimport CACHE_LINE, CHUNK_BYTES, MANY_SIDES, MIN_CHUNK, MIXED_SIZE, PADDING
from vec cimport wide

# One right side on its way through refinement. The scaled system has b 2^-shift.
ctypedef struct Side:
    Py_ssize_t b_offset, x_offset
    int shift, steps
    bint active, finished, dropping_noise
    # The backward error now; and the size of the last two corrections, relative to y.
    double error, step, step_before
    # The last correction relative to x: as it is, and if it were as large everywhere.
    double change, worst_change
    # Of the answer stored so far: its backward error, and whether x had stopped moving.
    double stored_error
    bint stored, stored_settled

ctypedef struct Workspace:
    Problem* p
    Team team
    Operand a
    # The reduction in use, which is `own` or p.given, and whether it is a's first one.
    Factored* now
    Factored own
    bint prepared
    Failure failure
    # A closer estimate than now.rcond. Kept apart, so that a report changes no bit of x.
    double reported_rcond
    # The largest and smallest scale of an unknown under `now`.
    double top_scale, bottom_scale
    # Whether the first reduction's column scales were uneven.
    bint uneven
    bint many
    Py_ssize_t chunk
    Side* sides
    Residual residual
    Matrix narrow
    double* narrow_scales
    double* guide
    double* column_sizes
    char* vector
    char* block
    Arena spare
    Py_ssize_t own_bytes


cdef inline void lay_out_team(
    Team* team, Arena* arena, Py_ssize_t rows, Py_ssize_t columns, bint many_residuals,
    wide* _,
) noexcept nogil:
    """Scratch for any kernel on a matrix of this shape."""
    team.shared_bytes = 2 * panel_bytes(rows, columns, sizeof(wide), parts_of(_))
    team.shared = take(arena, team.shared_bytes)
    team.private_bytes = round_up(max(
        panel_scratch_bytes(columns, sizeof(wide)), scaling_scratch_bytes(columns, sizeof(wide)),
        residual_scratch_bytes(columns, many_residuals, _)), CACHE_LINE)
    team.private = take(arena, team.threads * team.private_bytes)


cdef inline Matrix _sides_matrix(Workspace* w, Arena* arena, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t stride = stride_for(w.p.n)
    return Matrix(take(arena, w.chunk * stride * size), w.chunk, w.p.n, stride)


cdef inline double* _reals(Arena* arena, Py_ssize_t count) noexcept nogil:
    return <double*>take(arena, round_up(count, PADDING) * sizeof(double))


cdef inline void _lay_out(Workspace* w, Arena* arena, wide* _) noexcept nogil:
    cdef Py_ssize_t n = w.p.n
    cdef Residual* r = &w.residual
    w.own.f.factors = Matrix(take(arena, w.own_bytes), n, n, stride_for(n))
    w.own.f.offset = 0
    w.own.f.gram = NULL
    w.own.f.pivots = take(arena, n * sizeof(wide))
    w.own.f.weights, w.own.f.first_norms = _reals(arena, n), _reals(arena, n)
    w.own.row_scale, w.own.column_scale = _reals(arena, n), _reals(arena, n)
    w.guide, w.column_sizes = _reals(arena, n), _reals(arena, n)
    w.vector = take(arena, stride_for(n) * sizeof(wide))
    w.sides = <Side*>take(arena, w.chunk * sizeof(Side))
    w.narrow_scales, r.doubled = _reals(arena, w.chunk), take(arena, w.chunk)
    r.b, r.y = _sides_matrix(w, arena, sizeof(wide)), _sides_matrix(w, arena, sizeof(wide))
    r.r = _sides_matrix(w, arena, sizeof(wide))
    r.bounds = _sides_matrix(w, arena, sizeof(wide))
    r.y_sizes.data = r.b_low.data = NULL
    if w.many:
        r.y_sizes = _sides_matrix(w, arena, sizeof(wide))
    r.y_low = _sides_matrix(w, arena, sizeof(wide))
    w.narrow = _sides_matrix(w, arena, sizeof(wide) // 2)
    r.team = &w.team
    lay_out_team(&w.team, arena, n, n, w.many, _)


cdef inline bint tries_single(Problem* p) noexcept nogil:
    """Whether reducing in single precision would save more than refining costs."""
    return (p.goal == BACKWARD or p.goal == FORWARD) and (
        p.n >= MIXED_SIZE and p.sides.size <= 1 + p.n // 64)


cdef inline bint open_workspace(
    Workspace* w, Problem* p, int threads, Call* call, bint owns_factors, wide* _,
) noexcept nogil:
    """Allocate. On failure, set w.failure; the workspace must be closed either way."""
    cdef Arena arena = Arena(NULL, 0)
    cdef Py_ssize_t stride = stride_for(p.n), size = size_of(p.kind)
    w.p, w.team.threads, w.team.call, w.a = p, threads, call, p.a
    w.prepared = False
    w.block = w.spare.block = NULL
    # No machine holds this, and the sums below would overflow.
    if p.n > 1 << 26:
        w.failure = out_of_memory(<double>p.n * p.n * size)
        return False
    w.many = p.sides.size >= MANY_SIDES
    w.chunk = max(<Py_ssize_t>MIN_CHUNK, <Py_ssize_t>(CHUNK_BYTES // (stride * sizeof(wide))))
    w.chunk = pieces(p.sides.size, pieces(p.sides.size, min(w.chunk, 2048)))
    # Large factors get a block of their own, to be exchanged if the precision rises.
    cdef bint apart = p.n * stride * sizeof(wide) > CHUNK_BYTES
    w.own_bytes = p.n * stride * sizeof(wide) if owns_factors and not apart else 0
    _lay_out(w, &arena, _)
    if fill_arena(&arena):
        _lay_out(w, &arena, _)
    else:
        w.failure = out_of_memory(arena.used)
    w.block = arena.block
    return w.block != NULL and (not owns_factors or use_own_factors(
        w, tries_single(p) or (p.goal == UNREFINED and is_single(p.kind))))


cdef inline bint use_own_factors(Workspace* w, bint single) noexcept nogil:
    """Make w.own the reduction in use, with room for this precision."""
    w.own.f.kind = with_precision(w.p.kind, single)
    cdef Py_ssize_t size = w.p.n * w.own.f.factors.stride * size_of(w.own.f.kind)
    if size > w.own_bytes:
        free(w.spare.block)
        w.spare, w.own_bytes = Arena(NULL, 0), 0
        take(&w.spare, size)
        if not fill_arena(&w.spare):
            w.failure = out_of_memory(size)
            return False
        w.own.f.factors.data, w.own_bytes = take(&w.spare, size), size
    w.now = &w.own
    return True


cdef inline void close_workspace(Workspace* w) noexcept nogil:
    free(w.block)
    free(w.spare.block)
