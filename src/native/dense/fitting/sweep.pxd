# One pass over the equations of a fit, for the gradients of a batch of right-hand sides.

from libc.string cimport memset

from dense.fitting.gradient cimport (
    BOUND, HIGH, LOW, SUM, EquationBlock, find_residual, subtract_gradient, weigh_residual,
)
from dense.rows cimport fetch_block, unless_weightless
from layout.equations cimport Gradients, share_for, weight_of
from layout.matrix cimport row_start, stride_for
from layout.operand cimport Operand
from machine.arena cimport Arena, laying_out, take
from machine.double_double cimport add_double_double, add_exactly
from machine.scalar cimport field, parts_of, pieces, round_up
from machine.team cimport interrupted, private_memory, run_typed_tasks
from machine.tuning cimport PADDING
from machine.vec cimport (
    VECTOR_BYTES, Vec, absolute, first, first_part, root, splat, total, width_of,
)

cdef enum:
    # The equations that are fetched at a time.
    SWEEP_BLOCK = 128


cdef inline void _fetch_scaled(
    Operand a, Py_ssize_t top, Py_ssize_t rows, Py_ssize_t start, Py_ssize_t count, double* scales,
    Vec[field]* weights, Vec[field]* out, Py_ssize_t stride,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(<field*>NULL), i, j
    cdef Vec[field] scale
    fetch_block(a, top, rows, start, count, <field*>out, stride * width)
    for j in range(rows):
        scale = Vec[field](scales[j])
        for i in range(pieces(count, width)):
            out[i] = unless_weightless[field](out[i] * scale, weights[i]) if weights else (
                out[i] * scale)
        out += stride


cdef inline void _take_v(
    EquationBlock* block, Vec[field]* v, Vec[field]* rest, Vec[field]* weights,
) noexcept nogil:
    cdef Vec[field]* high = <Vec[field]*>block.high
    cdef Vec[field]* low = <Vec[field]*>block.low
    cdef Py_ssize_t i
    for i in range(block.count):
        rest[i] = (high[i] - v[i]) + low[i]
        if weights:
            rest[i] = rest[i] * root(weights[i])
        high[i] = v[i]
        low[i] = Vec[field](0.0)


cdef inline void _sweep_block(
    Gradients* g, Py_ssize_t start, Py_ssize_t count, Vec[field]* sums, Vec[field]* m,
) noexcept nogil:
    cdef field* nothing = NULL
    cdef Py_ssize_t n = g.equations.m.rows, nrhs = g.high.rows, parts = parts_of(nothing), rhs, i
    cdef Py_ssize_t stride = stride_for(min(g.equations.m.columns, SWEEP_BLOCK)) // width_of(
        nothing)
    cdef Vec[field]* f = m + n * stride
    cdef Vec[field]* spare = f + nrhs * stride
    cdef Vec[field]* weights = spare + 3 * stride if g.equations.weights.data else NULL
    cdef Vec[field]* t
    cdef EquationBlock block = EquationBlock(
        m=<char*>m, stride=stride, n=n, count=pieces(count, width_of(nothing)), high=<char*>spare,
        low=<char*>(spare + stride), bounds=<char*>(spare + 2 * stride))
    if weights:
        for i in range(round_up(count, PADDING) * parts):
            (<double*>weights)[i] = weight_of(
                g.equations, start + i // parts) if i < count * parts else 0
    _fetch_scaled[field](g.equations.m, 0, n, start, count, g.scales, weights, m, stride)
    if g.first_rhs >= 0:
        _fetch_scaled[field](
            g.equations.rhs, g.first_rhs, nrhs, start, count, g.scales + n + g.first_rhs, weights,
            f, stride)
    for rhs in range(nrhs):
        if g.going[rhs]:
            t = <Vec[field]*>g.unknowns + 2 * n * rhs
            find_residual[field](
                &block, f + rhs * stride if g.first_rhs >= 0 else NULL, t,
                t + n if g.t_low.rows else NULL)
            if g.v.rows:
                _take_v[field](
                    &block, <Vec[field]*>(row_start(&g.v, rhs, nothing) + start),
                    <Vec[field]*>(row_start(&g.rest, rhs, nothing) + start), weights)
            sums[n * SUM] = sums[n * SUM] + weigh_residual[field](&block, weights)
            subtract_gradient[field](&block, sums)
        sums += n * SUM + 1


cdef inline void _sweep_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    cdef Gradients* g = <Gradients*>data
    cdef Py_ssize_t size = g.high.rows * (g.equations.m.rows * SUM + 1), start = index * g.share
    cdef Py_ssize_t last = min(start + g.share, g.equations.m.columns)
    cdef Vec[field]* sums = <Vec[field]*>g.sums + index * size
    memset(sums, 0, size * VECTOR_BYTES)
    while start < last:
        _sweep_block[field](
            g, start, min(last - start, <Py_ssize_t>SWEEP_BLOCK), sums,
            <Vec[field]*>private_memory(&g.team, thread))
        start += SWEEP_BLOCK
        if start % (64 * SWEEP_BLOCK) == 0 and interrupted(g.team.call):
            return


cdef inline void _gather(Gradients* g, Py_ssize_t rhs, Py_ssize_t shares, field* _) noexcept nogil:
    cdef Py_ssize_t n = g.equations.m.rows, size = n * SUM + 1, j, share, lane
    cdef Vec[field]* sums
    cdef Vec[field] high, low, bound
    for j in range(n):
        high = splat(row_start(&g.high, rhs, _)[j])
        low = Vec[field](0.0)
        bound = absolute(high)
        for share in range(shares):
            sums = <Vec[field]*>g.sums + (share * g.high.rows + rhs) * size + j * SUM
            low = low + total(sums[LOW])
            bound = bound + total(sums[BOUND])
            for lane in range(width_of(_)):
                add_exactly[field](&high, &low, splat((<field*>(sums + HIGH))[lane]))
        add_double_double[field](&high, &low, Vec[field](0.0))
        row_start(&g.high, rhs, _)[j] = first(high)
        row_start(&g.low, rhs, _)[j] = first(low)
        row_start(&g.bounds, rhs, _)[j] = first(bound)
    g.squares[rhs] = 0
    for share in range(shares):
        sums = <Vec[field]*>g.sums + (share * g.high.rows + rhs) * size
        g.squares[rhs] += first_part(total(sums[n * SUM]))


cdef inline void sweep_gradients(Gradients* g, field* _) noexcept nogil:
    """For the right-hand sides that are going, of the first g.high.rows."""
    cdef Py_ssize_t n = g.equations.m.rows, count = g.equations.m.columns, nrhs = g.high.rows
    g.share = share_for(count, SWEEP_BLOCK * max(16 // n, 1))
    g.team.private_bytes = (n + nrhs + 4) * stride_for(min(count, SWEEP_BLOCK)) * sizeof(field)
    cdef Py_ssize_t shares = pieces(count, g.share), rhs, j
    cdef Vec[field]* t
    cdef Arena arena
    while laying_out(&arena, g.team.call):
        g.unknowns = take(&arena, nrhs * 2 * n * VECTOR_BYTES)
        g.sums = take(&arena, shares * nrhs * (n * SUM + 1) * VECTOR_BYTES)
        g.team.private = take(&arena, g.team.threads * g.team.private_bytes)
    if not arena.block:
        return
    for rhs in range(nrhs):
        t = <Vec[field]*>g.unknowns + 2 * n * rhs
        for j in range(n):
            t[j] = splat(row_start(&g.t, rhs, _)[j])
            if g.t_low.rows:
                t[n + j] = splat(row_start(&g.t_low, rhs, _)[j])
    run_typed_tasks(&g.team, shares, 30.0 * n * count * nrhs, _sweep_task[field], g, _)
    for rhs in range(nrhs):
        if g.going[rhs] and not g.team.call.interrupted:
            _gather(g, rhs, shares, _)
