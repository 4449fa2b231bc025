# Applying a finished reduction to rows: its reflectors, and the inverse of its L.
# A few rows go through the core. Many go through the tile kernel, a panel at a time.

from core cimport back_substitute, update_adjoint_sides, update_right_sides
from matrix cimport Matrix, Reduction, line, reflector_count, row_of, view
from panel cimport Panel, apply_panel, gather_panel
from scalar cimport pieces, quotient, round_up, width_of
from team cimport Team, interrupted, private_memory, run_tasks
from tile cimport SUBTRACT, multiply, pack, pack_adjoint
from tuning cimport (
    BLOCK_ROWS, GATHER_ROWS, LONG_COLUMNS, MAX_PANEL, PADDING, TALL_ROWS, TILE_ROWS, panel_rows,
)
from vec cimport (
    Vec, conjugate, load, mul_sub, number, splat, store, times, transpose,
)

# One step of a sweep. Task 0 packs rows first..last of f into `next`, while the other
# tasks apply `ready`, packed in the step before from rows done..done + ready.count.
ctypedef struct Sweep:
    Matrix* rows
    Reduction* f
    Team* team
    bint backward
    Panel ready
    Panel next
    Py_ssize_t first, last, done
    # The rows that one task takes.
    Py_ssize_t height


cdef inline void _reflect_task(
    void* job, Py_ssize_t index, int thread, number* _,
) noexcept nogil:
    cdef Sweep* s = <Sweep*>job
    cdef number* scratch = <number*>private_memory(s.team, thread)
    if index > 0:
        apply_panel(
            &s.ready, s.rows, (index - 1) * s.height, min(index * s.height, s.rows.rows), scratch)
    elif s.first < s.last:
        gather_panel(&s.next, s.f, s.first, s.last, s.backward, scratch)


cdef inline void _divide_diagonal(
    Sweep* s, number* y, Py_ssize_t rows, Vec[number]* columns,
) noexcept nogil:
    """Substitute through the diagonal block of L, with one row of y in each lane."""
    cdef Py_ssize_t width = width_of(y), count = s.ready.count, stride = s.f.factors.stride
    cdef Py_ssize_t vector, i, j, step
    cdef number* block = row_of(&s.f.factors, s.done, y) + s.done + s.f.offset
    cdef number* pivots = <number*>s.f.pivots + s.done
    cdef Vec[number] found
    cdef number one = 1
    for vector in range(pieces(count, width)):
        for i in range(width):
            columns[vector * width + i] = load(
                y + min(i, rows - 1) * s.rows.stride + vector * width)
        transpose(columns + vector * width)
    for step in range(count):
        j = count - 1 - step if s.backward else step
        found = splat(quotient(one, pivots[j]))
        found = times(columns[j], found if s.backward else conjugate(found))
        columns[j] = found
        if s.backward:
            for i in range(j - 1, -1, -1):
                columns[i] = mul_sub(splat(block[j * stride + i]), found, columns[i])
        else:
            for i in range(j + 1, count):
                columns[i] = mul_sub(
                    conjugate(splat(block[i * stride + j])), found, columns[i])
    for vector in range(pieces(count, width)):
        transpose(columns + vector * width)
        for i in range(rows):
            store(y + i * s.rows.stride + vector * width, columns[vector * width + i])


cdef inline void _divide_task(
    void* job, Py_ssize_t index, int thread, number* _,
) noexcept nogil:
    cdef Sweep* s = <Sweep*>job
    cdef Py_ssize_t width = width_of(_), stride = s.rows.stride, before = s.ready.length
    cdef Py_ssize_t rows, group
    cdef number* packed = <number*>s.ready.memory
    cdef number* y
    if index == 0:
        if s.first < s.last:
            _pack_lower(s, _)
        return
    y = row_of(s.rows, (index - 1) * s.height, _)
    rows = min(s.rows.rows - (index - 1) * s.height, s.height)
    if not s.backward:
        multiply(y + before, stride, SUBTRACT, y, stride, packed, rows, before, s.ready.count)
    for group in range(pieces(rows, width)):
        _divide_diagonal(
            s, y + group * width * stride + before, min(width, rows - group * width),
            <Vec[number]*>private_memory(s.team, thread))
    if s.backward:
        multiply(y, stride, SUBTRACT, y + before, stride, packed, rows, s.ready.count, before)


cdef inline void _pack_lower(Sweep* s, number* _) noexcept nogil:
    """Pack the part of rows first..last of L that lies left of their diagonal block."""
    cdef Py_ssize_t count = s.last - s.first, before = s.first + s.f.offset
    cdef number* rows = row_of(&s.f.factors, s.first, _)
    s.next.count, s.next.length = count, before
    if s.backward:
        pack(<number*>s.next.memory, rows, s.f.factors.stride, count, before, -MAX_PANEL)
    else:
        pack_adjoint(
            <number*>s.next.memory, rows, s.f.factors.stride, count, before, -MAX_PANEL)


cdef inline void _sweep(
    Matrix* rows, Reduction* reductions, Py_ssize_t count, bint backward, Team* team,
    void (*task)(void*, Py_ssize_t, int, number*) noexcept nogil, number* _,
) noexcept nogil:
    """Run `task` over the panels of each reduction in turn."""
    cdef Py_ssize_t size = round_up(panel_rows(2 * rows.rows, _), PADDING)
    cdef Py_ssize_t turn, step, panels
    cdef Sweep s
    s.rows, s.team, s.backward, s.first = rows, team, backward, 0
    s.ready = Panel(team.shared + team.shared_bytes // 2, 0, 0)
    s.next = Panel(team.shared, 0, 0)
    for turn in range(count):
        s.f = reductions + (count - 1 - turn if backward else turn)
        panels = pieces(reflector_count(s.f), size)
        for step in range(panels):
            s.done = s.first
            s.first = size * (panels - 1 - step if backward else step)
            s.last = min(s.first + size, reflector_count(s.f))
            _advance(&s, task, _)
    s.done, s.last = s.first, s.first
    _advance(&s, task, _)


cdef inline Py_ssize_t _task_height(Sweep* s) noexcept nogil:
    """Long rows are shared out evenly, with fewer for the thread that packs the next panel."""
    cdef Py_ssize_t rows = s.rows.rows + GATHER_ROWS, threads = s.team.threads
    if s.ready.length < LONG_COLUMNS + PADDING:
        return BLOCK_ROWS
    cdef Py_ssize_t tasks = round_up(pieces(rows, TALL_ROWS), threads)
    return max(round_up(pieces(rows, tasks), TILE_ROWS), <Py_ssize_t>BLOCK_ROWS)


cdef inline void _advance(
    Sweep* s, void (*task)(void*, Py_ssize_t, int, number*) noexcept nogil, number* _,
) noexcept nogil:
    cdef double work = <double>s.rows.rows * s.ready.count * (s.ready.length + MAX_PANEL)
    s.height = _task_height(s)
    if not s.team.call.interrupted:
        run_tasks(
            s.team, 1 + (pieces(s.rows.rows, s.height) if s.ready.count else 0),
            work * sizeof(number) / 2, task, s, _)
    s.ready, s.next = s.next, s.ready


cdef inline void reflect(
    Matrix* rows, Reduction* reductions, Py_ssize_t count, bint backward, bint many,
    Team* team, number* _,
) noexcept nogil:
    """Reflect the rows by each reduction's reflectors, or by all in reverse order.

    A reduction that is narrower than the rows, by a multiple of PADDING, acts on their
    last columns.
    """
    cdef Py_ssize_t turn
    cdef Reduction* f
    cdef Matrix part = rows[0]
    if many:
        _sweep(rows, reductions, count, backward, team, _reflect_task[number], _)
        return
    for turn in range(count):
        if turn and interrupted(team.call):
            return
        f = reductions + (count - 1 - turn if backward else turn)
        part.columns = f.factors.columns
        part.data = rows.data + (rows.columns - part.columns) * sizeof(number)
        back_substitute(
            view(&part, _), view(&f.factors, _), f.offset,
            line(f.weights, reflector_count(f)), backward)


cdef inline void divide(
    Matrix* rows, Reduction* f, bint adjoint, bint many, Team* team, number* _,
) noexcept nogil:
    """Turn each row b^H into y^H, where L y = b, or L^H y = b if `adjoint`."""
    if many and f.offset % PADDING == 0:
        _sweep(rows, f, 1, adjoint, team, _divide_task[number], _)
    elif adjoint:
        update_adjoint_sides(
            view(rows, _), view(&f.factors, _), f.offset,
            line(<number*>f.pivots, reflector_count(f)))
    else:
        update_right_sides(
            view(rows, _), view(&f.factors, _), f.offset,
            line(<number*>f.pivots, reflector_count(f)))


cdef inline void substitute(
    Matrix* rows, Reduction* f, bint adjoint, bint many, Team* team, number* _,
) noexcept nogil:
    """Turn each row b^H into x^H, where A x = b, or A^H x = b if `adjoint`."""
    if adjoint:
        reflect(rows, f, 1, False, many, team, _)
    divide(rows, f, adjoint, many, team, _)
    if not adjoint:
        reflect(rows, f, 1, True, many, team, _)
