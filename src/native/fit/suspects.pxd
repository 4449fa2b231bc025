# Rows and columns that may be rounding noise: finding them, and fitting a copy without them.
#
# Scaling cannot tell cos(pi / 2) from a quantity in small units. A *line* is a row or a column.
# It is *suspect* if its norm before weighting is not zero, but under the `suspect_limit`.
#
# The rank *rests on* suspects if it is lower without them. Those are whole rows and columns, but
# for one case. Scaling can also give full rank to a block of noise that fills no row or column, as
# at a singular pose of a robot arm. Then the entries under the limit are suspects.

from libc.math cimport INFINITY, sqrt

from fit.policy cimport SUSPECT_SIZE, noisy_tol, norm_per_entry, suspect_limit
from fit.problem cimport has_answer
from fit.staging cimport StagedFit, open_staging, solve_staged
from householder._simd cimport dense
from layout.equations cimport NORM_BLOCK, Equations, LineNorms, rows_as_operand, weight_of
from layout.fit_problem cimport (
    NO_SUSPECT, SUSPECT_COLUMN, SUSPECT_ENTRIES, SUSPECT_ROW, FitProblem, Suspect, SuspectKind,
    clear_fit_options, equations_at,
)
from layout.matrix cimport Matrix, Row, clear_row, fill_padded, real_row, row_of, take_rows
from layout.operand cimport Operand, get_entry, operand_entry, set_entry, strided
from layout.problem cimport (
    NO_FAILURE, NO_MEMORY, VIA_MATCHING, Offsets, out_of_memory, record, system_at,
)
from layout.request cimport UNREFINED
from machine.arena cimport Arena, empty_arena, laying_out, take, take_reals
from machine.scalar cimport FLOAT64, Kind, modulus, size_of
from machine.team cimport lock, release, unlock
from machine.tuning cimport FETCH_ROWS

ctypedef struct SuspectLine:
    SuspectKind kind
    Py_ssize_t index
    double norm

ctypedef struct SuspectSearch:
    Operand a
    # That of the fit.
    Kind kind
    LineNorms rows, columns
    # The largest norm of a line, and the limit that follows from it.
    double largest, limit
    # Those of the shorter side come first: the rank is the likelier to depend on them.
    SuspectLine* lines
    Py_ssize_t count
    char* scratch
    # Of the copy, which has memory only once it is made. That of a tall matrix is transposed.
    Matrix copy
    Arena arena, copy_arena


cdef inline void open_suspects(SuspectSearch* s) noexcept nogil:
    s.arena = s.copy_arena = empty_arena()


cdef inline void close_suspects(SuspectSearch* s) noexcept nogil:
    release(s.copy_arena.block)
    release(s.arena.block)


cdef inline Operand _transposed(Operand a) noexcept nogil:
    return strided(a.data, a.kind, a.columns, a.rows, a.column_stride, a.row_stride)


cdef inline void _find_norms(SuspectSearch* s, Equations* e, bint weighted) noexcept nogil:
    """Either way, the rows of weight zero are left out."""
    cdef Py_ssize_t i
    if s.rows.factors:
        fill_padded(s.rows.factors, s.a.rows, 0)
        for i in range(s.a.rows):
            s.rows.factors[i] = sqrt(weight_of(e, i)) if weighted else <double>(weight_of(e, i) > 0)
    if s.a.rows > s.a.columns:
        dense.find_norms(_transposed(s.a), s.columns, s.rows, s.scratch, s.kind)
    else:
        dense.find_norms(s.a, s.rows, s.columns, s.scratch, s.kind)


cdef inline void _list_lines(SuspectSearch* s, SuspectKind kind, double limit) noexcept nogil:
    cdef double* norms = s.rows.norms if kind == SUSPECT_ROW else s.columns.norms
    cdef Py_ssize_t i
    for i in range(s.a.rows if kind == SUSPECT_ROW else s.a.columns):
        if 0 < norms[i] < limit:
            s.lines[s.count] = SuspectLine(kind=kind, index=i, norm=norms[i])
            s.count += 1


cdef inline bint find_suspects(SuspectSearch* s, Operand a, Kind kind, Equations* e) noexcept nogil:
    """Of a matrix with the weights in e. False if s.arena cannot be had."""
    cdef Py_ssize_t m = a.rows, n = a.columns
    s.a = a
    s.kind = kind
    s.count = 0
    s.rows.factors = s.columns.factors = NULL
    while laying_out(&s.arena):
        s.rows.norms = take_reals(&s.arena, m)
        s.columns.norms = take_reals(&s.arena, n)
        if e.weights.data:
            s.rows.factors = take_reals(&s.arena, m)
        s.scratch = take(&s.arena, (FETCH_ROWS + 1) * NORM_BLOCK * size_of(kind))
        # A line may be listed twice: see `add_small_lines`.
        s.lines = <SuspectLine*>take(&s.arena, 2 * (m + n) * sizeof(SuspectLine))
    if not s.arena.block:
        return False
    _find_norms(s, e, weighted=False)
    s.largest = max(
        dense.largest_of(real_row(s.rows.norms, m)), dense.largest_of(real_row(s.columns.norms, n)))
    s.limit = suspect_limit(s.largest, m, n)
    _list_lines(s, SUSPECT_ROW if m < n else SUSPECT_COLUMN, s.limit)
    _list_lines(s, SUSPECT_COLUMN if m < n else SUSPECT_ROW, s.limit)
    return True


cdef inline void add_small_lines(
    SuspectSearch* s, SuspectKind kind, Equations* e, double share,
) noexcept nogil:
    """Also list those of one kind that, once weighted, are under this share of their largest."""
    if e.weights.data:
        _find_norms(s, e, weighted=True)
    cdef Row rows = real_row(s.rows.norms, s.a.rows)
    cdef Row columns = real_row(s.columns.norms, s.a.columns)
    cdef double largest = dense.largest_of(rows if kind == SUSPECT_ROW else columns)
    if largest < INFINITY:
        _list_lines(s, kind, share * largest)


cdef inline double largest_suspect_entry(SuspectSearch* s) noexcept nogil:
    """Or 0, if no entry is under the limit."""
    cdef double largest = 0, size
    cdef Py_ssize_t i, j
    for i in range(s.a.rows):
        for j in range(s.a.columns):
            size = modulus(operand_entry(&s.a, i, j))
            if largest < size < s.limit:
                largest = size
    return largest


cdef inline bint _copy_matrix(SuspectSearch* s) noexcept nogil:
    cdef Operand a = _transposed(s.a) if s.a.rows > s.a.columns else s.a
    while laying_out(&s.copy_arena):
        s.copy = take_rows(&s.copy_arena, a.rows, a.columns, s.kind)
    if s.copy_arena.block:
        dense.fetch_matrix(a, s.copy)
    return s.copy_arena.block != NULL


cdef inline Operand copy_of(SuspectSearch* s) noexcept nogil:
    """The latest, in the shape of the matrix."""
    cdef Operand copy = rows_as_operand(&s.copy, 0, s.copy.rows)
    return _transposed(copy) if s.a.rows > s.a.columns else copy


cdef inline bint copy_without_lines(SuspectSearch* s, Py_ssize_t count) noexcept nogil:
    """With zeros in the first `count` of the list. False if s.copy_arena cannot be had."""
    cdef SuspectKind along = SUSPECT_COLUMN if s.a.rows > s.a.columns else SUSPECT_ROW
    cdef Py_ssize_t k, i
    if not _copy_matrix(s):
        return False
    for k in range(count):
        if s.lines[k].kind == along:
            clear_row(row_of(&s.copy, s.lines[k].index))
        else:
            for i in range(s.copy.rows):
                set_entry(&s.copy, i, s.lines[k].index, 0)
    return True


cdef inline bint copy_without_entries(SuspectSearch* s) noexcept nogil:
    """With zeros for all that are under the limit. False if s.copy_arena cannot be had."""
    cdef Py_ssize_t i, j
    if not _copy_matrix(s):
        return False
    for i in range(s.copy.rows):
        for j in range(s.copy.columns):
            if modulus(get_entry(&s.copy, i, j)) < s.limit:
                set_entry(&s.copy, i, j, 0)
    return True


cdef inline bint _copy_has_lower_rank(
    StagedFit* s, SuspectSearch* suspects, double tol,
) noexcept nogil:
    """It is judged in a call of its own, with a right-hand side of zeros."""
    cdef double zero = 0
    cdef StagedFit trial
    cdef FitProblem q = s.fits[0]
    q.problem.a = copy_of(suspects)
    q.problem.b = <char*>&zero
    q.problem.b_kind = FLOAT64
    q.problem.b_stride = 0
    q.problem.rhs.count = 0
    q.problem.rhs.size = 1
    q.problem.k = 1
    q.problem.request = s.fit.request
    q.problem.request.goal = UNREFINED
    q.problem.request.tol = tol
    q.problem.failure.reason = NO_FAILURE
    q.problem.failure_lock = False
    clear_fit_options(&q)
    cdef Offsets at = Offsets(a=0, b=0, x=0, weights=s.at.weights)
    if not open_staging(&trial, &q, at, s.fit.threads, s.fit.call):
        record(&s.fits.problem, q.problem.failure)
        return False
    q.problem.x = trial.fit.x.data
    q.x_stride = 1
    solve_staged(&trial)
    release(trial.arena.block)
    if trial.fit.failure.reason == NO_MEMORY:
        record(&s.fits.problem, trial.fit.failure)
    return has_answer(&trial.fit) and not s.fit.call.interrupted and trial.fit.rank < s.fit.rank


cdef inline bint _rests_on_lines(
    StagedFit* s, SuspectSearch* suspects, Py_ssize_t count,
) noexcept nogil:
    """On the first `count` of the list."""
    if not copy_without_lines(suspects, count):
        record(&s.fits.problem, out_of_memory(suspects.copy_arena.used))
        return False
    return _copy_has_lower_rank(s, suspects, s.fit.request.tol)


cdef inline double _tol_without_entries(StagedFit* s) noexcept nogil:
    """Where some entries are nothing but noise, the others hold some too."""
    return noisy_tol(s.fit.request.tol, min(s.a.rows, s.a.columns))


cdef inline bint _may_rest_on_entries(StagedFit* s) noexcept nogil:
    cdef Py_ssize_t m = s.a.rows, n = s.a.columns
    if not has_answer(&s.fit) or s.fit.rank < min(m, n):
        return False
    if s.fit.routes & VIA_MATCHING:
        return True
    return not s.is_system and s.fit.least_value < suspect_limit(s.fit.largest, m, n)


cdef inline bint _rests_on_entries(StagedFit* s, SuspectSearch* suspects) noexcept nogil:
    """If so, the copy is without them."""
    if not (_may_rest_on_entries(s) and largest_suspect_entry(suspects)):
        return False
    if not copy_without_entries(suspects):
        record(&s.fits.problem, out_of_memory(suspects.copy_arena.used))
        return False
    return _copy_has_lower_rank(s, suspects, _tol_without_entries(s))


cdef inline bint _may_rest_on_lines(StagedFit* s) noexcept nogil:
    """From what the fit has measured on its way, with no pass over the matrix."""
    cdef Py_ssize_t m = s.a.rows, n = s.a.columns, i
    cdef Equations e = equations_at(s.fits, s.at)
    cdef double least = 1, most = 1, weight
    if s.is_system:
        for i in range(n):
            if modulus(operand_entry(&s.a, i, i)) < SUSPECT_SIZE:
                return True
        return False
    if e.weights.data:
        least = INFINITY
        most = 0
        for i in range(m):
            weight = weight_of(&e, i)
            if weight:
                least = min(least, weight)
                most = max(most, weight)
    cdef double largest = norm_per_entry(m, n) * s.fit.largest / sqrt(least)
    return s.fit.rank_floor < suspect_limit(largest, m, n) * sqrt(most)


cdef inline SuspectLine _culprit(StagedFit* s, SuspectSearch* suspects) noexcept nogil:
    """The rank rests on the whole list. Find by bisection the line with which it first falls."""
    cdef Py_ssize_t keeps = 0, loses = suspects.count, middle = 1
    while keeps + 1 < loses:
        if _rests_on_lines(s, suspects, middle):
            loses = middle
        else:
            keeps = middle
        middle = (keeps + loses) // 2
    return suspects.lines[keeps]


cdef inline bint _is_first_suspect(FitProblem* q, Py_ssize_t system, Suspect* found) noexcept nogil:
    """Whether no earlier system has one. If so, `found` is noted, unless it is NULL."""
    lock(&q.problem.failure_lock)
    cdef bint first = q.suspect.kind == NO_SUSPECT or system < q.suspect.system
    if first and found:
        q.suspect = found[0]
    unlock(&q.problem.failure_lock)
    return first


cdef inline void note_suspect(StagedFit* s, SuspectSearch* suspects) noexcept nogil:
    """For a matrix that has been fitted with all that it holds."""
    cdef Equations e = equations_at(s.fits, s.at)
    cdef SuspectLine line
    if not (has_answer(&s.fit) and (_may_rest_on_entries(s) or _may_rest_on_lines(s))):
        return
    cdef Py_ssize_t system = system_at(&s.fits.problem, s.at.x)
    if s.fit.call.interrupted or not _is_first_suspect(s.fits, system, NULL):
        return
    if not find_suspects(suspects, s.a, s.fit.x.kind, &e):
        record(&s.fits.problem, out_of_memory(suspects.arena.used))
        return
    if suspects.count and _rests_on_lines(s, suspects, suspects.count):
        line = _culprit(s, suspects)
        if s.fits.transposed:
            line.kind = SUSPECT_ROW if line.kind == SUSPECT_COLUMN else SUSPECT_COLUMN
    elif _rests_on_entries(s, suspects):
        line = SuspectLine(kind=SUSPECT_ENTRIES, index=-1, norm=largest_suspect_entry(suspects))
    else:
        return
    cdef Suspect found = Suspect(
        kind=line.kind, system=system, index=line.index, size=line.norm, largest=suspects.largest)
    _is_first_suspect(s.fits, system, &found)


cdef inline void solve_without_suspects(StagedFit* s, SuspectSearch* suspects) noexcept nogil:
    """Nor with the caller's columns that are under `rcond` times the largest."""
    cdef Equations e = equations_at(s.fits, s.at)
    if not find_suspects(suspects, s.a, s.fit.x.kind, &e):
        s.fit.failure = out_of_memory(suspects.arena.used)
        return
    add_small_lines(
        suspects, SUSPECT_ROW if s.fits.transposed else SUSPECT_COLUMN, &e, s.fit.request.tol)
    if suspects.count:
        if not copy_without_lines(suspects, suspects.count):
            s.fit.failure = out_of_memory(suspects.copy_arena.used)
            return
        s.a = copy_of(suspects)
    solve_staged(s)
    if _rests_on_entries(s, suspects):
        s.a = copy_of(suspects)
        s.fit.request.tol = _tol_without_entries(s)
        solve_staged(s)
