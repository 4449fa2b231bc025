# The factors of A = L Q themselves, in the caller's order and precision.

from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy, memset

from householder._simd cimport dense
from layout.matrix cimport LQ, Matrix, fill_padded, row_of, take_lq, take_rows
from layout.operand cimport Operand, get_beta, get_entry, get_value, set_identity, set_value
from layout.problem cimport (
    NOT_FINITE, NO_FAILURE, OVERFLOW, Problem, Reason, failure_of, locate, origin,
)
from layout.square cimport Scaling, lay_out_team
from machine.arena cimport Arena, laying_out, take_reals
from machine.scalar cimport Kind, cdouble, size_of
from machine.team cimport Call, Team, interrupted, new_team
from machine.tuning cimport MANY_RHS

# For factoring with only the rows scaled. q has room for rows of Q.
ctypedef struct RowFactoring:
    LQ lq
    Matrix q
    Team team
    double* scales
    double* ones
    double* sizes
    Arena arena


cdef inline bint open_factoring(
    RowFactoring* s, Py_ssize_t m, Py_ssize_t n, Py_ssize_t q_rows, Py_ssize_t reflectors,
    Kind kind, int threads, Call* call,
) noexcept nogil:
    """False if memory is short."""
    s.team = new_team(threads, call)
    while laying_out(&s.arena, call):
        s.lq = take_lq(&s.arena, m, m, n, kind)
        s.q = take_rows(&s.arena, q_rows, n, kind)
        s.scales = take_reals(&s.arena, m)
        s.ones = take_reals(&s.arena, n)
        s.sizes = take_reals(&s.arena, n)
        lay_out_team(&s.team, &s.arena, reflectors, n, residuals=0, kind=kind)
    return s.arena.block != NULL


cdef inline void load_scaled_rows(RowFactoring* s, Operand a) noexcept nogil:
    cdef Scaling job = Scaling(
        &a, &s.lq, &s.team, row_scale=s.scales, column_scale=s.ones, choose=True, guide=NULL)
    s.lq.factors.rows = a.rows
    fill_padded(s.scales, a.rows, 1)
    fill_padded(s.ones, a.columns, 1)
    dense.copy_scaled(&job, s.sizes)


cdef inline Reason _factor_one(RowFactoring* s, Operand a, char* lower, char* basis) noexcept nogil:
    cdef Kind kind = s.lq.factors.kind
    cdef Py_ssize_t size = size_of(kind), inner = s.q.rows, i, j
    cdef cdouble value
    load_scaled_rows(s, a)
    for i in range(a.rows):
        if not s.lq.row_norms[i] < INFINITY:
            return NOT_FINITE
    dense.factor_lq(&s.lq, &s.team, 0)
    memset(lower, 0, a.rows * inner * size)
    for i in range(a.rows):
        for j in range(min(i + 1, a.columns)):
            value = get_beta(&s.lq, i) if i == j else get_entry(&s.lq.factors, i, j)
            set_value(lower + (i * inner + j) * size, kind, value * (1 / s.scales[i]))
            value = get_value(lower + (i * inner + j) * size, kind)
            if not (isfinite(value.real) and isfinite(value.imag)):
                return OVERFLOW
    set_identity(&s.q)
    dense.apply_q(&s.q, &s.lq, count=1, backward=True, many=inner >= MANY_RHS, team=&s.team)
    for i in range(inner):
        memcpy(basis + i * a.columns * size, row_of(&s.q, i).data, a.columns * size)
    return NO_FAILURE


cdef inline void explicit_lq(Problem* p, char* basis, int threads, Call* call) noexcept nogil:
    """p.x gets each L, of p.k columns, and `basis` each Q; or p.failure is set."""
    cdef Py_ssize_t size = p.k * size_of(p.kind), index
    cdef Operand a = p.a
    cdef RowFactoring s
    if not open_factoring(&s, a.rows, a.columns, p.k, a.rows, p.kind, threads, call):
        return
    for index in range(p.matrices.size):
        a.data = p.a.data + locate(&p.matrices, index, origin()).a
        p.failure = failure_of(
            _factor_one(&s, a, p.x + index * a.rows * size, basis + index * a.columns * size), 0)
        p.failure.system = index
        if p.failure.reason or (index % 16 == 15 and interrupted(call)) or call.interrupted:
            break
