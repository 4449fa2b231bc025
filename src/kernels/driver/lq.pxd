# The factors of A = L Q themselves, in the caller's order and precision.

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from data.matrix cimport LQ, Matrix, fill_padded, stride_for, take_lq
from data.operand cimport Operand, read, write
from data.operations cimport Scaling, lay_out_team
from data.problem cimport (
    NOT_FINITE, NO_FAILURE, OVERFLOW, Problem, Reason, failure_of, locate, origin, out_of_memory,
)
from householder._simd cimport dense
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.scalar cimport size_of
from machine.team cimport Call, Team, interrupted, release
from machine.tuning cimport MANY_RHS
from machine.types cimport Kind, field

# For factoring with only the rows scaled. q has room for rows of Q.
ctypedef struct Factoring:
    LQ f
    Matrix q
    Team team
    double* scales
    double* ones
    double* sizes
    Arena arena


cdef inline bint open_factoring(
    Factoring* s, Py_ssize_t m, Py_ssize_t n, Py_ssize_t q_rows, Py_ssize_t reflectors, field* _,
) noexcept nogil:
    """The kind and the team's threads must be set. Unless this fails, free the arena's block."""
    s.q, s.arena = Matrix(NULL, q_rows, n, stride_for(n)), Arena(NULL, 0)
    while laying_out(&s.arena):
        s.f = take_lq(&s.arena, m, m, n, s.f.kind)
        s.q.data = take(&s.arena, q_rows * s.q.stride * size_of(s.f.kind))
        s.scales, s.ones = take_reals(&s.arena, m), take_reals(&s.arena, n)
        s.sizes = take_reals(&s.arena, n)
        lay_out_team(&s.team, &s.arena, reflectors, n, residuals=0, _=_)
    if not s.arena.block:
        return False
    fill_padded(s.ones, n, 1)
    return True


cdef inline void load_scaled_rows(Factoring* s, Operand a, field* _) noexcept nogil:
    cdef Scaling job = Scaling(&a, &s.f, &s.team, s.scales, s.ones, choose=True, guide=NULL)
    cdef Py_ssize_t i
    s.f.factors.rows = a.rows
    for i in range(a.rows):
        s.scales[i] = 1
    dense.copy_scaled(&job, s.sizes, _)


cdef inline Reason _factor_one(
    Factoring* s, Operand a, char* lower, char* basis, field* _,
) noexcept nogil:
    cdef Kind kind = s.f.kind
    cdef Py_ssize_t size = size_of(kind), inner = s.q.rows, i, j
    cdef field value
    load_scaled_rows(s, a, _)
    for i in range(a.rows):
        if not s.f.row_norms[i] < INFINITY:
            return NOT_FINITE
    dense.factor(&s.f, &s.team, 0)
    memset(lower, 0, a.rows * inner * size)
    for i in range(a.rows):
        for j in range(min(i + 1, a.columns)):
            value = read(s.f.beta + i * size if i == j else s.f.factors.data + (
                i * s.f.factors.stride + j) * size, kind, _)
            write(lower + (i * inner + j) * size, kind, value * (1 / s.scales[i]))
            if read(lower + (i * inner + j) * size, kind, _) * 0 != 0:
                return OVERFLOW
    memset(s.q.data, 0, inner * s.q.stride * size)
    value = 1
    for i in range(inner):
        write(s.q.data + (i * s.q.stride + i) * size, kind, value)
    dense.apply_q(&s.q, &s.f, count=1, adjoint=True, many=inner >= MANY_RHS, team=&s.team)
    for i in range(inner):
        memcpy(basis + i * a.columns * size, s.q.data + i * s.q.stride * size, a.columns * size)
    return NO_FAILURE


cdef inline void explicit_lq(
    Problem* p, char* basis, int threads, Call* call, field* _,
) noexcept nogil:
    """p.x gets each L, of p.k columns, and `basis` each Q; or p.failure is set."""
    cdef Py_ssize_t size = p.k * size_of(p.kind), index
    cdef Operand a = p.a
    cdef Factoring s
    s.f.kind, s.team.threads, s.team.call = p.kind, threads, call
    if not open_factoring(&s, a.rows, a.columns, q_rows=p.k, reflectors=a.rows, _=_):
        p.failure = out_of_memory(s.arena.used)
        return
    for index in range(p.matrices.size):
        a.data = p.a.data + locate(&p.matrices, index, origin()).a
        p.failure = failure_of(
            _factor_one(&s, a, p.x + index * a.rows * size, basis + index * a.columns * size, _), 0)
        p.failure.system = index
        if p.failure.reason or (index % 16 == 15 and interrupted(call)) or call.interrupted:
            break
    release(s.arena.block)
