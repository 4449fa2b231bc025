# Taking right-hand sides through the sure path of exact.pxd, some at a time.

from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, fabs

from householder._simd cimport dense
from layout.matrix cimport Row, row_of, some_rows
from layout.operand cimport set_value
from layout.problem cimport (
    OVERFLOW, VIA_SURE_PATH, Offsets, Problem, fail_rhs, failure_of, is_overtaken, locate,
    report_at,
)
from layout.square cimport RhsPlace
from machine.scalar cimport cdouble, is_complex, is_single, pieces, size_of
from machine.team cimport interrupted, took
from machine.tuning cimport SURE_RHS
from square.attempt cimport fill_probe
from square.exact cimport begin_side, refine_exactly
from square.factors cimport System
from square.policy cimport is_trusted, most_sure_rounds
from square.sides cimport Side, SurePath, open_sure_path, spread_of
from square.workspace cimport Workspace

# What to do with an exact answer, which belongs at this offset in the result.
ctypedef void (*AnswerUse)(Problem* p, Py_ssize_t x, Side* side, double rcond) noexcept nogil


cdef inline bint _converges_for_any(SurePath* s, Row b, int most_rounds) noexcept nogil:
    """For factors whose rcond may be far too high. The caller's b could hide that, but no probe."""
    cdef Py_ssize_t k
    fill_probe(b, 0)
    for k in range(s.size):
        (<double*>b.data)[k] /= s.system.equations[k // b.parts]
    begin_side(s, s.sides, b, single=False)
    refine_exactly(s, 1, most_rounds)
    return not s.sides.unsettled


cdef inline Row _read_side(Workspace* w, Problem* p, Offsets at, Py_ssize_t i) noexcept nogil:
    cdef RhsPlace place = RhsPlace(locate(&p.rhs, w.answers[i].index, at).b, 0, 0, False)
    dense.read_rhs(p, &place, row_of(&w.chunk.b, 0))
    return row_of(&w.chunk.b, 0)


cdef inline Py_ssize_t take_sure_path(
    Workspace* w, Problem* p, Offsets at, System* system, Py_ssize_t count, AnswerUse use,
) noexcept nogil:
    """For the first `count` of w.answers. Returns how many are left, which are now the first."""
    cdef Py_ssize_t hand = pieces(count, pieces(count, min(w.chunk.capacity, <Py_ssize_t>SURE_RHS)))
    cdef Py_ssize_t first = 0, left = 0, size, x, i
    cdef int spread = 0
    cdef SurePath s
    took(w.team.call, VIA_SURE_PATH)
    for i in range(count):
        spread = max(spread, spread_of(_read_side(w, p, at, i), system.equations))
    if not open_sure_path(&s, system, &w.team, some_rows(&w.chunk.r, 0, hand), spread):
        return 0
    cdef int most_rounds = most_sure_rounds(system.condition, p.a.rows, count, s.products.depth)
    if not is_trusted(system.condition) and not _converges_for_any(
        &s, row_of(&w.chunk.b, 0), most_rounds,
    ):
        first = left = count
    while first < count:
        size = min(count - first, hand)
        x = locate(&p.rhs, w.answers[first].index, at).x
        if first and (interrupted(w.team.call) or is_overtaken(p, x)):
            break
        for i in range(size):
            begin_side(&s, s.sides + i, _read_side(w, p, at, first + i), is_single(p.kind))
        refine_exactly(&s, size, most_rounds)
        for i in range(size):
            if s.sides[i].unsettled:
                w.answers[left] = w.answers[first + i]
                left += 1
            else:
                x = locate(&p.rhs, w.answers[first + i].index, at).x
                use(p, x, s.sides + i, system.condition.rcond)
        first += size
    return 0 if w.team.call.interrupted else left


cdef inline cdouble answer_at(Problem* p, Side* side, Py_ssize_t j) noexcept nogil:
    """Adding zero turns -0.0 into 0.0."""
    cdef cdouble value = 0
    if not is_complex(p.kind):
        return side.y[j].value + 0
    value.real = side.y[2 * j].value + 0
    value.imag = side.y[2 * j + 1].value * (1 if p.conjugated else -1) + 0
    return value


cdef inline void store_answer(Problem* p, Py_ssize_t x, Side* side, double rcond) noexcept nogil:
    cdef double largest = 0
    cdef cdouble value
    cdef Py_ssize_t j
    for j in range(p.a.rows):
        value = answer_at(p, side, j)
        largest = max(largest, fabs(value.real), fabs(value.imag))
        set_value(p.x + (x + j * p.k) * size_of(p.kind), p.kind, value)
    if largest == INFINITY or (is_single(p.kind) and largest > FLT_MAX):
        fail_rhs(p, x, failure_of(OVERFLOW, rcond))
    elif p.reports:
        report_at(p, x).refinements = side.rounds
