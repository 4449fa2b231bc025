# One matrix of a call for least squares, and what is done about its suspects.
#
# The rank *rests on* suspects if it is lower without them. Those are whole rows and columns, but
# for one case. A square system may be scaled by a matching, which also brings up a block of noise
# that fills no row or column, as at a singular pose of a robot arm. Then its entries are suspects.

from libc.math cimport INFINITY, sqrt

from data.equations cimport Equations, weight_of
from data.fit_problem cimport (
    DROP_SUSPECTS, NO_SUSPECT, SUSPECT_COLUMN, SUSPECT_ENTRIES, SUSPECT_ROW, WARN_OF_SUSPECTS, Fits,
    Suspect, clear_fit_options, equations_at,
)
from data.operand cimport given_entry
from data.problem cimport (
    NO_FAILURE, NO_MEMORY, VIA_MATCHING, Offsets, out_of_memory, record, system_at,
)
from data.request cimport UNREFINED
from driver.fit.policy cimport SUSPECT_SIZE, norm_per_entry, suspect_limit
from driver.fit.problem cimport has_answer
from driver.fit.report cimport report_on_matrix
from driver.fit.staging cimport Staging, open_staging, solve_staged, store_staged
from driver.fit.suspects cimport (
    Line, Suspects, add_small_lines, close_suspects, copy_of, copy_without_entries,
    copy_without_lines, find_suspects, largest_suspect_entry, open_suspects,
)
from machine.scalar cimport modulus
from machine.team cimport Call, lock, release, unlock
from machine.types cimport FLOAT64


cdef inline bint _copy_has_lower_rank(Staging* s, Suspects* suspects) noexcept nogil:
    """It is judged as the matrix was, in a call of its own with a right-hand side of zeros."""
    cdef double zero = 0
    cdef Staging trial
    cdef Fits q = s.q[0]
    q.p.a = copy_of(suspects)
    q.p.b, q.p.b_kind, q.p.b_stride = <char*>&zero, FLOAT64, 0
    q.p.rhs.count, q.p.rhs.size, q.p.k = 0, 1, 1
    q.p.request = s.fit.request
    q.p.request.goal = UNREFINED
    q.p.failure.reason, q.p.failure_lock = NO_FAILURE, False
    clear_fit_options(&q)
    cdef Offsets at = Offsets(a=0, b=0, x=0, weights=s.at.weights)
    if not open_staging(&trial, &q, at, s.fit.threads, s.fit.call):
        record(&s.q.p, q.p.failure)
        return False
    q.p.x, q.x_stride = trial.fit.x.data, 1
    solve_staged(&trial)
    release(trial.arena.block)
    if trial.fit.failure.reason == NO_MEMORY:
        record(&s.q.p, trial.fit.failure)
    return has_answer(&trial.fit) and not s.fit.call.interrupted and trial.fit.rank < s.fit.rank


cdef inline bint _rests_on_lines(Staging* s, Suspects* suspects, Py_ssize_t count) noexcept nogil:
    """On the first `count` of the list."""
    if not copy_without_lines(suspects, count):
        record(&s.q.p, out_of_memory(suspects.copy_arena.used))
        return False
    return _copy_has_lower_rank(s, suspects)


cdef inline bint _may_rest_on_entries(Staging* s) noexcept nogil:
    return s.fit.routes & VIA_MATCHING and has_answer(&s.fit) and s.fit.rank == s.a.rows


cdef inline bint _rests_on_entries(Staging* s, Suspects* suspects) noexcept nogil:
    """If so, the copy is without them."""
    if not (_may_rest_on_entries(s) and largest_suspect_entry(suspects)):
        return False
    if not copy_without_entries(suspects):
        record(&s.q.p, out_of_memory(suspects.copy_arena.used))
        return False
    return _copy_has_lower_rank(s, suspects)


cdef inline bint _may_rest_on_lines(Staging* s) noexcept nogil:
    """From what the fit has measured on its way, with no pass over the matrix."""
    cdef Py_ssize_t m = s.a.rows, n = s.a.columns, i
    cdef Equations e = equations_at(s.q, s.at)
    cdef double least = 1, most = 1, weight
    if s.is_system:
        for i in range(n):
            if modulus(given_entry(&s.a, i, i)) < SUSPECT_SIZE:
                return True
        return False
    if e.weights.data:
        least, most = INFINITY, 0
        for i in range(m):
            weight = weight_of(&e, i)
            if weight:
                least, most = min(least, weight), max(most, weight)
    cdef double largest = norm_per_entry(m, n) * s.fit.largest / sqrt(least)
    return s.fit.rank_floor < suspect_limit(largest, m, n) * sqrt(most)


cdef inline Line _culprit(Staging* s, Suspects* suspects) noexcept nogil:
    """The rank rests on the whole list. Find by bisection the line with which it first falls."""
    cdef Py_ssize_t keeps = 0, loses = suspects.count, middle = 1
    while keeps + 1 < loses:
        if _rests_on_lines(s, suspects, middle):
            loses = middle
        else:
            keeps = middle
        middle = (keeps + loses) // 2
    return suspects.lines[keeps]


cdef inline bint _is_first_suspect(Fits* q, Py_ssize_t system, Suspect* found) noexcept nogil:
    """Whether no earlier system has one. If so, `found` is noted, unless it is NULL."""
    lock(&q.p.failure_lock)
    cdef bint first = q.suspect.kind == NO_SUSPECT or system < q.suspect.system
    if first and found:
        q.suspect = found[0]
    unlock(&q.p.failure_lock)
    return first


cdef inline void _note_suspect(Staging* s, Suspects* suspects) noexcept nogil:
    """For a matrix that has been fitted with all that it holds."""
    cdef Equations e = equations_at(s.q, s.at)
    cdef Line line
    if not (has_answer(&s.fit) and (_may_rest_on_entries(s) or _may_rest_on_lines(s))):
        return
    cdef Py_ssize_t system = system_at(&s.q.p, s.at.x)
    if s.fit.call.interrupted or not _is_first_suspect(s.q, system, NULL):
        return
    if not find_suspects(suspects, s.a, s.fit.x.kind, &e):
        record(&s.q.p, out_of_memory(suspects.arena.used))
        return
    if suspects.count and _rests_on_lines(s, suspects, suspects.count):
        line = _culprit(s, suspects)
        if s.q.transposed:
            line.kind = SUSPECT_ROW if line.kind == SUSPECT_COLUMN else SUSPECT_COLUMN
    elif _rests_on_entries(s, suspects):
        line = Line(kind=SUSPECT_ENTRIES, index=-1, norm=largest_suspect_entry(suspects))
    else:
        return
    cdef Suspect found = Suspect(
        kind=line.kind, system=system, index=line.index, size=line.norm, largest=suspects.largest)
    _is_first_suspect(s.q, system, &found)


cdef inline void _solve_without_suspects(Staging* s, Suspects* suspects) noexcept nogil:
    """Nor with the caller's columns that are under `rcond` times the largest."""
    cdef Equations e = equations_at(s.q, s.at)
    if not find_suspects(suspects, s.a, s.fit.x.kind, &e):
        s.fit.failure = out_of_memory(suspects.arena.used)
        return
    add_small_lines(
        suspects, SUSPECT_ROW if s.q.transposed else SUSPECT_COLUMN, &e, s.fit.request.tol)
    if suspects.count:
        if not copy_without_lines(suspects, suspects.count):
            s.fit.failure = out_of_memory(suspects.copy_arena.used)
            return
        s.a = copy_of(suspects)
    solve_staged(s)
    if _rests_on_entries(s, suspects):
        s.a = copy_of(suspects)
        solve_staged(s)


cdef inline void fit_matrix(Fits* q, Offsets at, int threads, Call* call) noexcept nogil:
    """Fit all the right-hand sides of the matrix at `at`."""
    cdef Staging s
    cdef Suspects suspects
    if not open_staging(&s, q, at, threads, call):
        return
    open_suspects(&suspects)
    # A cut-off over NumPy's default leaves nothing of them anyway.
    if q.treatment == DROP_SUSPECTS and not s.fit.cutoff:
        _solve_without_suspects(&s, &suspects)
    else:
        solve_staged(&s)
    if q.treatment == WARN_OF_SUSPECTS:
        _note_suspect(&s, &suspects)
    if not call.interrupted:
        store_staged(&s)
        if q.reports:
            report_on_matrix(q, at, &s, threads, call)
    lock(&q.p.failure_lock)
    q.p.routes |= s.fit.routes
    unlock(&q.p.failure_lock)
    close_suspects(&suspects)
    release(s.arena.block)
