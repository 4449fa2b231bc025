# The forward reduction, blocked and threaded.
#
# Rows are reduced a panel at a time, and a panel a leaf at a time. While the team
# applies one panel to the rows below, its first task looks ahead: it updates the rows
# of the next panel, reduces them and gathers them.

from libc.stdint cimport uint64_t

from core cimport first_dependent_row, reduce_rows, squared_norm
from matrix cimport Reduction, line, reflector_count, row_of, view
from panel cimport Panel, apply_panel, gather_panel
from scalar cimport pieces
from team cimport (
    FLUSHING_MODE, Team, interrupted, private_memory, run_tasks, set_mode, swap_mode,
)
from tuning cimport BLOCK_ROWS, UNBLOCKED_ROWS, leaf_rows, panel_rows
from vec cimport first_part, number

ctypedef struct Step:
    Reduction* f
    Team* team
    Panel ready
    Panel next
    # The rows of the next panel.
    Py_ssize_t first, last


cdef inline void _reduce_leaf(
    Reduction* f, Py_ssize_t first, Py_ssize_t last, Py_ssize_t end, number* _,
) noexcept nogil:
    reduce_rows(
        view(&f.factors, _), first, last, end, f.offset, line(<number*>f.pivots, last),
        line(f.weights, last))


cdef inline void _reduce_panel(Step* step, number* scratch) noexcept nogil:
    cdef Py_ssize_t first = step.first, last, leaf = leaf_rows(scratch)
    cdef Reduction* f = step.f
    while step.last - first > (UNBLOCKED_ROWS if step.last == f.factors.rows else leaf):
        last = first + leaf
        _reduce_leaf(f, first, last, last, scratch)
        gather_panel(&step.next, f, first, last, False, scratch)
        apply_panel(&step.next, &f.factors, last, step.last, scratch)
        first = last
    _reduce_leaf(f, first, step.last, step.last, scratch)
    if step.last < f.factors.rows:
        gather_panel(&step.next, f, step.first, step.last, False, scratch)


cdef inline void _step_task(
    void* job, Py_ssize_t index, int thread, number* _,
) noexcept nogil:
    cdef Step* step = <Step*>job
    cdef number* scratch = <number*>private_memory(step.team, thread)
    cdef Py_ssize_t first = step.last + (index - 1) * BLOCK_ROWS
    if index > 0:
        apply_panel(
            &step.ready, &step.f.factors, first,
            min(first + BLOCK_ROWS, step.f.factors.rows), scratch)
    elif step.first < step.last:
        if step.first > 0:
            apply_panel(&step.ready, &step.f.factors, step.first, step.last, scratch)
        _reduce_panel(step, scratch)


cdef inline Py_ssize_t dependent_row(
    Reduction* f, Py_ssize_t first, Py_ssize_t last, double tol, number* _,
) noexcept nogil:
    return first_dependent_row(
        line(<number*>f.pivots, last), line(f.first_norms, last), first, last, tol)


cdef inline bint reduce(Reduction* f, Team* team, double floor, number* _) noexcept nogil:
    """Reduce f.factors in place; its rows must have been scaled to about unit size.

    Gives up, returning False, when interrupted or when a row is left with under
    `floor` of its norm.
    """
    cdef Py_ssize_t count = reflector_count(f), rows = f.factors.rows, tasks
    cdef double work
    cdef bint going = True
    cdef Step step
    # Fill-in decays into subnormal numbers, which are slow and far below rounding.
    cdef uint64_t mode = swap_mode(FLUSHING_MODE)
    step.f, step.team, step.last = f, team, 0
    step.ready = Panel(team.shared + team.shared_bytes // 2, 0, 0)
    step.next = Panel(team.shared, 0, 0)
    while going and step.last < rows:
        step.first = step.last
        step.last = min(count, step.first + panel_rows(rows - step.first, _))
        if rows - step.first <= UNBLOCKED_ROWS:
            step.last = count
        tasks = 1 + (pieces(rows - step.last, BLOCK_ROWS) if step.first else 0)
        work = 0.5 * (rows - step.first) * step.ready.count * step.ready.length * sizeof(number)
        run_tasks(team, tasks, work, _step_task[number], &step, _)
        going = not team.call.interrupted and (
            floor == 0 or dependent_row(f, step.first, step.last, floor, _) < 0)
        if step.first == count:
            break
        step.ready, step.next = step.next, step.ready
    set_mode(mode)
    return going


cdef inline void reduce_pivoted(
    Reduction* f, Py_ssize_t* order, Team* team, number* _,
) noexcept nogil:
    """Reduce, always taking next the row with most left; `order` follows the swaps."""
    cdef Py_ssize_t rows = f.factors.rows, k, i, best
    cdef double most, square
    cdef number[:, ::1] c = view(&f.factors, _)
    cdef number* one
    cdef number* other
    for k in range(reflector_count(f)):
        if interrupted(team.call):
            return
        best, most = k, 0
        for i in range(k, rows):
            square = first_part(squared_norm(c, i, k))
            if square > most:
                best, most = i, square
        one, other = row_of(&f.factors, k, _), row_of(&f.factors, best, _)
        for i in range(f.factors.columns):
            one[i], other[i] = other[i], one[i]
        order[k], order[best] = order[best], order[k]
        f.first_norms[k], f.first_norms[best] = f.first_norms[best], f.first_norms[k]
        _reduce_leaf(f, k, k + 1, rows, _)
