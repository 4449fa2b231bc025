# The LQ factorization, blocked and threaded.
#
# Rows are factored a panel at a time, and a panel a *leaf* at a time, by the core's rank-1
# updates. While the team applies one panel to the rows below, its first task looks ahead: it
# updates the rows of the next panel, factors them and forms their WY representation.

from libc.float cimport FLT_EPSILON
from libc.stdint cimport uint64_t

from dense.core cimport factor_rows, first_dependent_row
from dense.factoring.panel cimport Panel, apply_panel, empty_panel, form_wy
from dense.factoring.tile cimport panel_rows
from dense.rows cimport end_of, line, view
from layout.matrix cimport LQ, Span, reflector_count, spans_of
from machine.inlining cimport flattened
from machine.scalar cimport number, pieces
from machine.team cimport Team, flush_if, private_memory, run_typed_tasks, set_mode
from machine.tuning cimport (
    BLOCK_ROWS, EARLY_LOSS, ONE_PANEL_ENTRIES, UNBLOCKED_ENTRIES, UNBLOCKED_ROWS,
)

ctypedef struct LookAhead:
    LQ* lq
    Team* team
    Panel ready
    Panel next
    # The rows of the next panel.
    Py_ssize_t first, last


cdef inline flattened factor_leaf(
    LQ* f, Py_ssize_t first, Py_ssize_t last, Py_ssize_t end, number* _,
) noexcept nogil:
    factor_rows(
        view(&f.factors, _), first, last, end, f.offset, spans_of(f),
        line(<number*>f.beta, last), line(f.tau, last))


cdef inline bint _is_little(LQ* f, Py_ssize_t first) noexcept nogil:
    """Whether what remains from this row on is best done as one leaf."""
    cdef Py_ssize_t rows = f.factors.rows - first, columns = f.factors.columns - f.offset - first
    return rows <= UNBLOCKED_ROWS or rows * columns <= UNBLOCKED_ENTRIES


cdef inline void _factor_panel(LookAhead* stage, number* scratch) noexcept nogil:
    cdef LQ* f = stage.lq
    cdef Py_ssize_t first = stage.first, last = stage.last, rows = f.factors.rows
    cdef Py_ssize_t length = end_of(spans_of(f), last - 1, f.factors.columns, scratch)
    cdef Py_ssize_t leaf = panel_rows(last - first, length - f.offset - first, scratch)
    while last - first > leaf and not _is_little(f, first):
        factor_leaf(f, first, first + leaf, first + leaf, scratch)
        form_wy(&stage.next, f, first, first + leaf, last - stage.first, scratch, backward=False)
        first += leaf
        apply_panel(&stage.next, &f.factors, first, last, scratch)
    factor_leaf(f, first, last, last, scratch)
    if last < rows:
        rows = f.ordering.spans[last - 1].reach if f.ordering else rows
        form_wy(&stage.next, f, stage.first, last, rows - last, scratch, backward=False)


cdef inline void _update(
    LookAhead* stage, Py_ssize_t first, Py_ssize_t last, number* scratch,
) noexcept nogil:
    """Apply the ready panel to each run of these rows that it touches."""
    cdef Span* spans = spans_of(stage.lq)
    cdef Py_ssize_t stop
    while first < last:
        stop = first if spans else last
        while stop < last and spans[stop].first < stage.first:
            stop += 4
        if stop > first:
            apply_panel(&stage.ready, &stage.lq.factors, first, min(stop, last), scratch)
        first = stop + 4


cdef inline Py_ssize_t _panel_end(LQ* f, Py_ssize_t first, bint watched, number* _) noexcept nogil:
    cdef Py_ssize_t rows = f.factors.rows - first, count = reflector_count(f)
    cdef Py_ssize_t length = end_of(spans_of(f), first, f.factors.columns, _) - f.offset - first
    # With no rows to skip and none to watch, a small rest is a single panel.
    cdef bint plain = count == f.factors.rows and not (f.ordering or watched)
    if _is_little(f, first) or (plain and rows * length <= ONE_PANEL_ENTRIES):
        return count
    # A panel is filled out with zeros to a rectangle, so short reflectors get a narrow one.
    cdef Py_ssize_t size = panel_rows(min(rows, 2 * length) if f.ordering else rows, length, _)
    return min(count, (first + size) & -size)


cdef inline void _stage_task(void* job, Py_ssize_t index, int thread, number* _) noexcept nogil:
    cdef LookAhead* stage = <LookAhead*>job
    cdef number* scratch = <number*>private_memory(stage.team, thread)
    cdef Py_ssize_t first = stage.last + (index - 1) * BLOCK_ROWS
    if index > 0:
        _update(stage, first, min(first + BLOCK_ROWS, stage.lq.factors.rows), scratch)
    elif stage.first < stage.last:
        if stage.ready.count:
            _update(stage, stage.first, stage.last, scratch)
        _factor_panel(stage, scratch)


cdef inline Py_ssize_t dependent_row(
    LQ* f, Py_ssize_t first, Py_ssize_t last, double tol, number* _,
) noexcept nogil:
    return first_dependent_row(
        line(<number*>f.beta, last), line(f.row_norms, last), first, last, tol)


cdef inline bint factor_lq(LQ* f, Team* team, double floor, number* _) noexcept nogil:
    """Factor f.factors in place; its rows must have been scaled to about unit size.

    Gives up, returning False, when interrupted or when a row is left with under
    `floor` of its norm. A floor above the rounding level of single precision is for a trial of
    that: dense rows that lose most of their norm early are taken as a sign that later ones would.
    """
    cdef Py_ssize_t count = reflector_count(f), rows = f.factors.rows, reach, tasks
    cdef double work
    cdef bint going = True, trial = floor > 8 * FLT_EPSILON and not f.ordering, early
    cdef LookAhead stage
    # Fill-in decays into subnormal numbers, which are slow and far below rounding.
    cdef uint64_t mode = flush_if(True)
    stage.lq = f
    stage.team = team
    stage.last = 0
    stage.ready = empty_panel(team, 0)
    stage.next = empty_panel(team, 1)
    while going and stage.last < rows:
        stage.first = stage.last
        stage.last = _panel_end(f, stage.first, floor > 0, _)
        reach = stage.first
        if stage.ready.count:
            reach = f.ordering.spans[stage.first - 1].reach if f.ordering else rows
        tasks = 1 + pieces(max(reach - stage.last, 0), BLOCK_ROWS)
        work = 0.5 * (reach - stage.first) * stage.ready.count * stage.ready.length * sizeof(number)
        run_typed_tasks(team, tasks, work, _stage_task[number], &stage, _)
        early = trial and 3 * stage.first < rows and 3 * stage.last < 2 * rows
        going = not team.call.interrupted and (floor == 0 or dependent_row(
            f, stage.first, stage.last, 1.0 / EARLY_LOSS if early else floor, _) < 0)
        if stage.first == count:
            break
        stage.ready, stage.next = stage.next, stage.ready
    set_mode(mode)
    return going
