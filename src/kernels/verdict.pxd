# Scale a matrix, reduce it, and decide whether it can be solved.

from libc.float cimport FLT_EPSILON
from libc.math cimport INFINITY

from condition cimport DEFAULT_TOL, probe
from dispatch cimport (
    ESTIMATE_RCOND, FIND_DEPENDENT_ROW, REDUCE, SUBSTITUTE, against, on_rows, run,
)
from matrix cimport Matrix, row_of
from operand cimport load_run
from problem cimport DETERMINANT, UNREFINED, Factored, Failure, Problem, failure_of
from scalar cimport eps_of, is_single, modulus, round_up, unit_scale, width_of
from scaling cimport Scaling, copy_scaled
from tuning cimport PADDING
from vec cimport Vec, first_part, larger, largest, load, magnitude, store, store_narrow, wide
from workspace cimport Workspace, tries_single, use_own_factors

cdef enum:
    # Column scales that differ by this factor are *uneven*: a sign that scaling by
    # maxima may have missed a much better scaling.
    UNEVEN = 1024
    RESCALES = 3
    # A single-precision reduction is refined only if rcond is this many of its eps.
    SINGLE_MARGIN = 16


cdef inline double largest_of(wide* row, Py_ssize_t n) noexcept nogil:
    """The largest magnitude in a padded row."""
    cdef Py_ssize_t j = 0
    cdef Vec[wide] size = Vec[wide](0.0)
    while j < n:
        size = larger(magnitude(load(row + j)), size)
        j += width_of(row)
    return first_part(largest(size))


cdef inline void solve_scaled(Workspace* w, Matrix* rows, bint adjoint, wide* _) noexcept nogil:
    """Substitute through w.now, in place, rounding the rows to its precision and back."""
    cdef Py_ssize_t side, j, width = width_of(_), size = sizeof(wide) // 2
    cdef Py_ssize_t end = round_up(rows.columns, PADDING) // width
    cdef Vec[wide] factor
    cdef wide* row
    cdef char* narrow
    if not is_single(w.now.f.kind):
        run(SUBSTITUTE, &w.now.f, &w.team, on_rows(rows, 1, adjoint, w.many))
        return
    w.narrow.rows = rows.rows
    for side in range(rows.rows):
        row, narrow = row_of(rows, side, _), w.narrow.data + side * w.narrow.stride * size
        # About 2^20: room above for the solution, and more below for small entries.
        w.narrow_scales[side] = unit_scale(largest_of(row, rows.columns) / 1048576)
        factor = Vec[wide](w.narrow_scales[side])
        for j in range(end):
            store_narrow(narrow + j * width * size, load(row + j * width) * factor)
    run(SUBSTITUTE, &w.now.f, &w.team, on_rows(&w.narrow, 1, adjoint, w.many))
    for side in range(rows.rows):
        row, narrow = row_of(rows, side, _), w.narrow.data + side * w.narrow.stride * size
        factor = Vec[wide](1 / w.narrow_scales[side])
        for j in range(end):
            store(row + j * width, load_run(narrow + j * width * size, True, _) * factor)


cdef inline void _fill(double* values, Py_ssize_t n, double value) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(round_up(n, PADDING)):
        values[j] = value


cdef inline void _copy(Workspace* w, bint choose, double* guide, wide* _) noexcept nogil:
    cdef Scaling job = Scaling(
        &w.a, &w.own.f, &w.team, w.own.row_scale, w.own.column_scale, choose, guide)
    copy_scaled(&job, w.column_sizes, _)


cdef inline void _guide_by_columns(Workspace* w, wide* _) noexcept nogil:
    """Set up a scaling that takes the columns first."""
    cdef Py_ssize_t j
    _fill(w.own.row_scale, w.p.n, 1)
    _fill(w.own.column_scale, w.p.n, 1)
    _copy(w, False, NULL, _)
    _fill(w.guide, w.p.n, 0)
    for j in range(w.p.n):
        w.guide[j] = unit_scale(w.column_sizes[j])


cdef inline bint guide_by_solution(Workspace* w, wide* y) noexcept nogil:
    """Set up a scaling that gives the rows of |A| |x| one size; false if y is no use."""
    cdef Py_ssize_t j, n = w.p.n
    cdef double top = largest_of(y, n)
    cdef double* scale = w.now.column_scale
    for j in range(n):
        if not modulus(y[j]) < INFINITY:
            return False
    _fill(w.guide, n, 0)
    for j in range(n):
        w.guide[j] = scale[j] * max(modulus(y[j]) * unit_scale(top), 1e-36)
        w.own.row_scale[j] = w.now.row_scale[j]
    return True


cdef inline bint _equilibrate(Workspace* w, bint guided, wide* _) noexcept nogil:
    """Scale the rows, then the columns, into w.own. False if a is not finite."""
    cdef Py_ssize_t j, n = w.p.n
    cdef double smallest = INFINITY
    cdef bint changed = False
    _fill(w.own.column_scale, n, 1)
    if not guided:
        _fill(w.own.row_scale, n, 1)
    _copy(w, True, w.guide if guided else NULL, _)
    if not guided:
        for j in range(n):
            if not w.own.f.first_norms[j] < INFINITY:
                w.failure = failure_of("not finite", 0)
                return False
            smallest = min(smallest, w.column_sizes[j])
        # Scaling the rows first has pushed a column to the edge of underflow.
        if smallest < 1e-270:
            _guide_by_columns(w, _)
            _copy(w, True, w.guide, _)
    for j in range(n):
        w.own.column_scale[j] = unit_scale(w.column_sizes[j])
        changed |= w.own.column_scale[j] != 1
    if changed:
        _copy(w, False, NULL, _)
    return True


cdef inline void adopt(Workspace* w, Factored* factored) noexcept nogil:
    cdef double* scale = factored.row_scale if w.p.adjoint else factored.column_scale
    cdef Py_ssize_t j
    w.now, w.top_scale, w.bottom_scale = factored, 0, INFINITY
    for j in range(w.p.n):
        w.top_scale, w.bottom_scale = max(w.top_scale, scale[j]), min(w.bottom_scale, scale[j])


cdef inline bint is_uneven(Workspace* w) noexcept nogil:
    return w.top_scale >= UNEVEN * w.bottom_scale


cdef inline bint factorize(
    Workspace* w, bint single, bint guided, double floor, double threshold, wide* _,
) noexcept nogil:
    """Scale, reduce and estimate rcond, which is 0 if a row falls under `floor`.

    False if the work cannot go on: then w.failure is set, or the call is interrupted.
    """
    w.prepared = False
    if not use_own_factors(w, single) or not _equilibrate(w, guided, _):
        return False
    adopt(w, &w.own)
    w.own.rcond = w.reported_rcond = 0
    if run(REDUCE, &w.own.f, &w.team, against(floor, NULL)):
        w.own.rcond = run(ESTIMATE_RCOND, &w.own.f, &w.team, against(threshold, w.vector))
        if w.p.reports:
            w.reported_rcond = run(
                ESTIMATE_RCOND, &w.own.f, &w.team, against(INFINITY, w.vector))
    return not w.team.call.interrupted


cdef inline bint _rescale_by_probe(
    Workspace* w, bint single, double threshold, wide* _,
) noexcept nogil:
    """Reduce again, scaled by the solution for a right side that favours no direction."""
    cdef Matrix row = w.residual.r
    cdef wide* y = <wide*>row.data
    cdef Py_ssize_t j
    row.rows = 1
    for j in range(round_up(w.p.n, PADDING)):
        y[j] = probe(j) if j < w.p.n else 0
    solve_scaled(w, &row, False, _)
    if not guide_by_solution(w, y):
        _guide_by_columns(w, _)
    return factorize(w, single, True, 0, threshold, _)


cdef inline bint judge(Workspace* w, bint single, double threshold, wide* _) noexcept nogil:
    """Reduce in the given precision, and refuse what falls under the tolerance.

    A matrix that looks singular under uneven scales gets other scalings, one of which
    is kept only if it is far better. An exactly singular one is singular under all.
    """
    cdef Problem* p = w.p
    cdef double eps = eps_of(p.kind)
    cdef double doubtful = 1e-4 if p.goal >= DETERMINANT else DEFAULT_TOL * eps
    cdef int _round
    threshold = max(threshold, p.tol, doubtful)
    if not factorize(w, single, False, 0, threshold, _):
        return False
    cdef Failure first = _refusal(w)
    if w.own.rcond < doubtful and is_uneven(w):
        for _round in range(RESCALES):
            if not _rescale_by_probe(w, single, threshold, _):
                return False
            if w.own.rcond >= max(UNEVEN * first.rcond, 8 * DEFAULT_TOL * eps):
                first = _refusal(w)
                break
        else:
            if (not first.reason or p.goal >= DETERMINANT) and not factorize(
                w, single, False, 0, threshold, _
            ):
                return False
    w.failure = first
    return not first.reason or p.goal >= DETERMINANT


cdef inline Failure _refusal(Workspace* w) noexcept nogil:
    """The verdict on w.own, with no reason if it passes."""
    cdef Failure verdict = failure_of(NULL, w.own.rcond)
    if w.own.rcond < w.p.tol or w.own.rcond == 0:
        verdict.row = <Py_ssize_t>run(
            FIND_DEPENDENT_ROW, &w.own.f, &w.team, against(w.p.tol, NULL))
        if verdict.row >= 0 or w.p.tol > 0:
            verdict.reason = "ill-conditioned"
    return verdict


cdef inline bint prepare(Workspace* w, char* matrix, wide* _) noexcept nogil:
    """Have a reduction of `matrix` in use, the cheapest that can reach the goal."""
    cdef Problem* p = w.p
    cdef double floor = max(SINGLE_MARGIN * FLT_EPSILON, 2 * p.tol)
    if w.prepared and w.a.data == matrix:
        return True
    w.a.data = matrix
    w.prepared = False
    if p.given:
        adopt(w, p.given)
        w.reported_rcond = p.given.rcond
        w.prepared = True
        return True
    if tries_single(p):
        if not factorize(w, True, False, floor, floor, _):
            return False
        w.prepared = w.own.rcond >= floor
    if not w.prepared:
        w.prepared = judge(w, p.goal == UNREFINED and is_single(p.kind), 0, _)
    return w.prepared
