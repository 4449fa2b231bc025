# Factors that the caller keeps, for a `Factorization`.

from cpython.pyport cimport PY_SSIZE_T_MAX

from layout.matrix cimport Factored, Ordering
from layout.operand cimport Operand
from layout.problem cimport INTERRUPTED, Failure, Problem
from machine.scalar cimport is_single
from machine.team cimport Call
from square.factors cimport System, judge, order_zeros
from square.workspace cimport Workspace, begin_workspace, close_workspace, open_workspace


cdef inline void factor_matrix(
    Problem* p, Factored* out, Ordering* ordering, int threads, Call* call,
) noexcept nogil:
    """Factor p.a into `out`, in the precision of its dtype; or set p.failure."""
    cdef Workspace w
    cdef System system
    cdef Operand a
    begin_workspace(&w, threads, call, most_rhs=1)
    cdef Failure failure = open_workspace(&w, p, owns_factors=False)
    if not failure.reason:
        w.store.own = out[0]
        w.store.own_bytes = PY_SSIZE_T_MAX
        w.store.ordering = ordering
        w.store.keeps_rows = w.store.wants_closer = True
        a = order_zeros(&w.store, p.a)
        system = judge(&w.store, a, &p.request, is_single(p.kind), anyway=False)
        failure = system.failure
        out.rcond = system.closer_rcond
        out.lq.ordering = w.store.own.lq.ordering
    if failure.reason != INTERRUPTED:
        p.failure = failure
    p.routes = w.store.routes
    close_workspace(&w)
