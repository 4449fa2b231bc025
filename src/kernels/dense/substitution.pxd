# Solving with finished factors: applying Q, and the inverse of L, to right-hand sides held as rows.
# A few go through the core. Many take the reflectors a panel at a time.

from data.matrix cimport LQ, Matrix, reflector_count, spans_of
from dense.blocking cimport panel_rows
from dense.core cimport back_substitute, solve_lower, solve_lower_adjoint
from dense.panel cimport Panel, apply_panel, empty_panel, form_wy
from dense.rows cimport line, view
from dense.triangular cimport solve_many
from machine.scalar cimport pieces, round_up
from machine.team cimport Team, interrupted, private_memory, run_typed_tasks
from machine.tuning cimport (
    BLOCK_ROWS, GATHER_ROWS, LONG_COLUMNS, MAX_PANEL, PADDING, TALL_ROWS, TILE_ROWS,
)
from machine.types cimport number
from machine.vec cimport flattened

# Task 0 forms `next` from reflectors first..last of f, while the others apply `ready` to
# `height` rows each.
ctypedef struct Step:
    Matrix* rows
    LQ* f
    Team* team
    bint backward
    Panel ready
    Panel next
    Py_ssize_t first, last, height


cdef inline void _step_task(void* job, Py_ssize_t index, int thread, number* _) noexcept nogil:
    cdef Step* s = <Step*>job
    cdef number* scratch = <number*>private_memory(s.team, thread)
    if index > 0:
        apply_panel(
            &s.ready, s.rows, (index - 1) * s.height, min(index * s.height, s.rows.rows), scratch)
    elif s.first < s.last:
        form_wy(&s.next, s.f, s.first, s.last, s.rows.rows, scratch, s.backward)


cdef inline void _take_step(Step* s, number* _) noexcept nogil:
    cdef Py_ssize_t rows = s.rows.rows, tasks
    cdef double work = 0.5 * rows * s.ready.count * (s.ready.length + MAX_PANEL) * sizeof(number)
    s.height = BLOCK_ROWS
    # Long rows are shared out evenly, with fewer for the thread that forms the next panel.
    if s.ready.length >= LONG_COLUMNS + PADDING:
        tasks = round_up(pieces(rows + GATHER_ROWS, TALL_ROWS), s.team.threads)
        s.height = max(round_up(pieces(rows + GATHER_ROWS, tasks), TILE_ROWS), s.height)
    if not s.team.call.interrupted:
        tasks = 1 + (pieces(rows, s.height) if s.ready.count else 0)
        run_typed_tasks(s.team, tasks, work, _step_task[number], s, _)
    s.ready, s.next = s.next, s.ready


cdef inline void apply_q(
    Matrix* rows, LQ* factors, Py_ssize_t count, bint backward, bint many, Team* team, number* _,
) noexcept nogil:
    """Reflect the rows by the reflectors of `count` factorizations, or by all in reverse order.

    One that is narrower than the rows, by a multiple of PADDING, acts on their last columns.
    """
    cdef Py_ssize_t size = panel_rows(2 * rows.rows, rows.columns // 2, _), turn, panels, panel
    cdef Step s = Step(
        rows, factors, team, backward, empty_panel(team, 0), empty_panel(team, 1), 0, 0, 0)
    if factors.ordering:
        turn = <Py_ssize_t>factors.ordering.reflector_length
        size = min(size, panel_rows(2 * turn, turn, _))
    size = round_up(size, PADDING)
    for turn in range(count):
        s.f = factors + (count - 1 - turn if backward else turn)
        if many:
            panels = pieces(reflector_count(s.f), size)
            for panel in range(panels):
                s.first = size * (panels - 1 - panel if backward else panel)
                s.last = min(s.first + size, reflector_count(s.f))
                _take_step(&s, _)
        elif not (turn and interrupted(team.call)):
            _apply_q_to_few(rows[0], s.f, backward, _)
    if many:
        s.last = s.first
        _take_step(&s, _)


cdef inline flattened _apply_q_to_few(Matrix rows, LQ* f, bint backward, number* _) noexcept nogil:
    rows.data += (rows.columns - f.factors.columns) * sizeof(number)
    rows.columns = f.factors.columns
    back_substitute(
        view(&rows, _), view(&f.factors, _), f.offset, spans_of(f),
        line(f.tau, reflector_count(f)), backward)


cdef inline void solve_l(
    Matrix* rows, LQ* f, bint adjoint, bint many, Team* team, number* _,
) noexcept nogil:
    """Turn each row b^H into y^H, where L y = b, or L^H y = b if `adjoint`."""
    if many:
        solve_many(rows, f, adjoint, team, _)
    else:
        solve_few(rows, f, adjoint, _)


cdef inline flattened solve_few(Matrix* rows, LQ* f, bint adjoint, number* _) noexcept nogil:
    if adjoint:
        solve_lower_adjoint(
            view(rows, _), view(&f.factors, _), f.offset, spans_of(f),
            line(<number*>f.beta, reflector_count(f)))
    else:
        solve_lower(
            view(rows, _), view(&f.factors, _), f.offset, spans_of(f),
            line(<number*>f.beta, reflector_count(f)))
