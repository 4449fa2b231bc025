# Solving with finished factors: applying Q, and the inverse of L, to right-hand sides held as rows.
# A few go through the core. Many take the reflectors a panel at a time.
# `solve_rows` does a whole solve with factors of either precision, for rows in double precision.

from libc.string cimport memcpy

from dense.core cimport back_substitute, solve_lower, solve_lower_adjoint
from dense.factoring.panel cimport Panel, apply_panel, empty_panel, form_wy
from dense.factoring.tile cimport panel_rows
from dense.rows cimport largest_of, line, view
from dense.solving.triangular cimport solve_many
from layout.matrix cimport LQ, Matrix, reflector_count, row_start, spans_of
from machine.inlining cimport flattened
from machine.scalar cimport (
    COMPLEX64, FLOAT32, FLOAT64, cdouble, cfloat, field, is_single, number, pieces, round_up,
    unit_scale,
)
from machine.team cimport Team, interrupted, private_memory, run_typed_tasks
from machine.tuning cimport (
    BLOCK_ROWS, GATHER_ROWS, LONG_COLUMNS, MAX_PANEL, PADDING, TALL_ROWS, TILE_ROWS,
)
from machine.vec cimport VECTOR_BYTES, Vec, load, load_single, store, store_single, width_of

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
    Matrix* rows, LQ* factors, Py_ssize_t count, bint backward, bint many, Team* team, number* _,
) noexcept nogil:
    """Reflect the rows by the reflectors of `count` factorizations, or by all in reverse order.

    One that is narrower than the rows, by a multiple of PADDING, acts on their last columns.
    """
    cdef Py_ssize_t size = panel_rows(2 * rows.rows, rows.columns // 2, _), turn, panels, panel
    cdef PanelPass s = PanelPass(
        rows, lq=factors, team=team, backward=backward, ready=empty_panel(team, 0),
        next=empty_panel(team, 1), first=0, last=0, height=0)
    if factors.ordering:
        turn = <Py_ssize_t>factors.ordering.reflector_length
        size = min(size, panel_rows(2 * turn, turn, _))
    size = round_up(size, PADDING)
    for turn in range(count):
        s.lq = factors + (count - 1 - turn if backward else turn)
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


cdef inline void apply_any_q(
    Matrix* rows, LQ* f, Py_ssize_t count, bint backward, bint many, Team* team,
) noexcept nogil:
    if f.factors.kind == FLOAT32:
        apply_q(rows, f, count, backward, many, team, <float*>NULL)
    elif f.factors.kind == FLOAT64:
        apply_q(rows, f, count, backward, many, team, <double*>NULL)
    elif f.factors.kind == COMPLEX64:
        apply_q(rows, f, count, backward, many, team, <cfloat*>NULL)
    else:
        apply_q(rows, f, count, backward, many, team, <cdouble*>NULL)


cdef inline void solve_any_l(
    Matrix* rows, LQ* f, bint adjoint, bint many, Team* team,
) noexcept nogil:
    if f.factors.kind == FLOAT32:
        solve_l(rows, f, adjoint, many, team, <float*>NULL)
    elif f.factors.kind == FLOAT64:
        solve_l(rows, f, adjoint, many, team, <double*>NULL)
    elif f.factors.kind == COMPLEX64:
        solve_l(rows, f, adjoint, many, team, <cfloat*>NULL)
    else:
        solve_l(rows, f, adjoint, many, team, <cdouble*>NULL)


cdef inline void _reorder(Matrix* rows, int* order, field* scratch, bint undo) noexcept nogil:
    cdef Py_ssize_t rhs, k
    cdef field* row
    for rhs in range(rows.rows):
        row = row_start(rows, rhs, scratch)
        memcpy(scratch, row, rows.columns * sizeof(field))
        for k in range(rows.columns):
            if undo:
                row[order[k]] = scratch[k]
            else:
                row[k] = scratch[order[k]]


cdef inline void _to_single(field* row, Py_ssize_t n, double* scale) noexcept nogil:
    """Scale to about 2^20: room above for the solution, and more below for small entries."""
    cdef Py_ssize_t width = width_of(row), j
    scale[0] = unit_scale(largest_of(row, n) / 1048576)
    cdef Vec[field] factor = Vec[field](scale[0])
    for j in range(round_up(n, PADDING) // width):
        store_single(<char*>row + j * VECTOR_BYTES // 2, load(row + j * width) * factor)


cdef inline void _from_single(field* row, Py_ssize_t n, double scale) noexcept nogil:
    cdef Py_ssize_t width = width_of(row), j
    cdef Vec[field] factor = Vec[field](1 / scale), run
    for j in range(round_up(n, PADDING) // width - 1, -1, -1):
        load_single(run, <char*>row + j * VECTOR_BYTES // 2)
        store(row + j * width, run * factor)


cdef inline void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, double* scales, Team* team, field* _,
) noexcept nogil:
    """Turn each row b^H into x^H, where A x = b, or A^H x = b if `adjoint`.

    For a single-precision factorization the rows are rounded in place and widened again, with
    `scales` as scratch: one number for each.
    """
    cdef bint single = is_single(f.factors.kind), moved = f.ordering != NULL and f.ordering.moved
    cdef Matrix target = Matrix(
        rows.data, f.factors.kind, rows.rows, rows.columns, stride=rows.stride * (1 + single))
    cdef field* scratch = <field*>team.private
    cdef Py_ssize_t rhs
    if moved:
        _reorder(rows, f.ordering.columns if adjoint else f.ordering.rows, scratch, undo=False)
    if single:
        for rhs in range(rows.rows):
            _to_single(row_start(rows, rhs, _), rows.columns, scales + rhs)
    if adjoint:
        apply_any_q(&target, f, 1, backward=False, many=many, team=team)
    solve_any_l(&target, f, adjoint, many, team)
    if not adjoint:
        apply_any_q(&target, f, 1, backward=True, many=many, team=team)
    if single:
        for rhs in range(rows.rows):
            _from_single(row_start(rows, rhs, _), rows.columns, scales[rhs])
    if moved:
        _reorder(rows, f.ordering.rows if adjoint else f.ordering.columns, scratch, undo=True)
