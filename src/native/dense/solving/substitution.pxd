# Solving with finished factors: applying Q, and the inverse of L, to right-hand sides held as rows.
# A few go through the core. Many take the reflectors a panel at a time.
# `solve_rows` does a whole solve with factors of either precision, for rows in double precision.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from dense.core cimport back_substitute, solve_lower, solve_lower_adjoint
from dense.factoring.panel cimport Panel, apply_panel, empty_panel, form_wy
from dense.factoring.tile cimport panel_rows
from dense.rows cimport largest_of, line, view
from dense.solving.triangular cimport solve_many
from layout.matrix cimport LQ, Matrix, address_of, reflector_count, spans_of
from machine.inlining cimport flattened
from machine.scalar cimport is_single, number, parts_of, pieces, round_up, unit_scale
from machine.team cimport Team, flush_if, set_mode, interrupted, private_memory, run_typed_tasks
from machine.tuning cimport (
    BLOCK_ROWS, GATHER_ROWS, LONG_COLUMNS, MAX_PANEL, PADDING, TALL_ROWS, TILE_ROWS,
)
from machine.vec cimport Vec, load, load_single, store, store_single, width_of

# Task 0 forms `next` from reflectors first..last of f, while the others apply `ready` to
# `height` rows each.
ctypedef struct PanelPass:
    Matrix* rows
    LQ* lq
    Team* team
    bint backward
    Panel ready
    Panel next
    Py_ssize_t first, last, height


cdef inline void _step_task(void* job, Py_ssize_t index, int thread, number* _) noexcept nogil:
    cdef PanelPass* s = <PanelPass*>job
    cdef number* scratch = <number*>private_memory(s.team, thread)
    if index > 0:
        apply_panel(
            &s.ready, s.rows, (index - 1) * s.height, min(index * s.height, s.rows.rows), scratch)
    elif s.first < s.last:
        form_wy(&s.next, s.lq, s.first, s.last, s.rows.rows, scratch, s.backward)


cdef inline void _take_step(PanelPass* s, number* _) noexcept nogil:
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
    Matrix* rows, LQ* f, Py_ssize_t count, bint backward, bint many, Team* team, number* _,
) noexcept nogil:
    """Reflect the rows by the reflectors of `count` factorizations, or by all in reverse order.

    One that is narrower than the rows, by a multiple of PADDING, acts on their last columns.
    """
    cdef Py_ssize_t size = panel_rows(2 * rows.rows, rows.columns // 2, _), turn, panels, panel
    cdef PanelPass s = PanelPass(
        rows, lq=f, team=team, backward=backward, ready=empty_panel(team, 0),
        next=empty_panel(team, 1), first=0, last=0, height=0)
    if f.ordering:
        turn = <Py_ssize_t>f.ordering.reflector_length
        size = min(size, panel_rows(2 * turn, turn, _))
    size = round_up(size, PADDING)
    for turn in range(count):
        s.lq = f + (count - 1 - turn if backward else turn)
        if many:
            panels = pieces(reflector_count(s.lq), size)
            for panel in range(panels):
                s.first = size * (panels - 1 - panel if backward else panel)
                s.last = min(s.first + size, reflector_count(s.lq))
                _take_step(&s, _)
        elif not (turn and interrupted(team.call)):
            _apply_q_to_few(rows[0], s.lq, backward, _)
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


cdef inline void _reorder(
    Matrix* rows, int* order, char* scratch, bint undo, number* _,
) noexcept nogil:
    cdef Py_ssize_t size = parts_of(_) * sizeof(double), n = rows.columns, rhs, k
    cdef char* row
    for rhs in range(rows.rows):
        row = address_of(rows, rhs, 0)
        memcpy(scratch, row, n * size)
        for k in range(n):
            if undo:
                memcpy(row + order[k] * size, scratch + k * size, size)
            else:
                memcpy(row + k * size, scratch + order[k] * size, size)


cdef inline void _to_single(double* row, Py_ssize_t n) noexcept nogil:
    """Scale to about 2^20: room above for the solution, and more below for small entries."""
    cdef Py_ssize_t width = width_of(row), j
    cdef double scale = unit_scale(largest_of(row, n) / 1048576)
    for j in range(n // width):
        store_single(<float*>row + j * width, load(row + j * width) * Vec[double](scale))
    row[n - 1] = scale


cdef inline void _from_single(double* row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j
    cdef Vec[double] factor = Vec[double](1 / row[n - 1]), run
    for j in range(n // width - 1, -1, -1):
        load_single(run, <float*>row + j * width)
        store(row + j * width, run * factor)


cdef inline void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, bint flushed, Team* team, number* _,
) noexcept nogil:
    """Turn each row b^H into x^H, where A x = b, or A^H x = b if `adjoint`.

    For a single-precision factorization the rows are rounded in place and widened again. Meanwhile
    each keeps its scale in the half that is free.
    """
    cdef bint single = is_single(f.factors.kind), moved = f.ordering != NULL and f.ordering.moved
    cdef Matrix target = Matrix(
        rows.data, f.factors.kind, rows.rows, rows.columns, stride=rows.stride * (1 + single))
    cdef Py_ssize_t parts = round_up(rows.columns, PADDING) * parts_of(_), rhs
    cdef uint64_t mode = flush_if(flushed)
    if moved:
        _reorder(rows, f.ordering.columns if adjoint else f.ordering.rows, team.private, False, _)
    for rhs in range(rows.rows if single else 0):
        _to_single(<double*>address_of(rows, rhs, 0), parts)
    if adjoint:
        apply_q(&target, f, 1, backward=False, many=many, team=team, _=_)
    solve_l(&target, f, adjoint, many, team, _)
    if not adjoint:
        apply_q(&target, f, 1, backward=True, many=many, team=team, _=_)
    for rhs in range(rows.rows if single else 0):
        _from_single(<double*>address_of(rows, rhs, 0), parts)
    if moved:
        _reorder(rows, f.ordering.rows if adjoint else f.ordering.columns, team.private, True, _)
    set_mode(mode)
