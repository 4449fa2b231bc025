# A square fit of full rank, which is a square system.

from data.fit_problem cimport Fits, store_figures
from data.problem cimport NO_FAILURE, RAISE, Offsets, Problem, locate
from data.request cimport BACKWARD, UNREFINED
from driver.fit.problem cimport Fit
from driver.inverse cimport finish_inverse
from driver.solve cimport SOLVE, solve_matrix
from driver.workspace cimport Workspace, begin_workspace, close_workspace, open_workspace
from machine.scalar cimport is_single
from machine.types cimport field


cdef inline bint _solve_square(Fits* q, Offsets at, Fit* fit, field* _) noexcept nogil:
    """With one exact solution, both rows and columns may be scaled, as `solve` does."""
    cdef Problem p = q.p
    cdef Py_ssize_t rhs
    cdef Workspace w
    p.errors, p.failure_lock, p.request.tol = RAISE, False, fit.request.tol
    p.failure.reason = NO_FAILURE
    if p.request.goal == UNREFINED and is_single(p.kind):
        p.request.goal = BACKWARD
    begin_workspace(&w, fit.threads, fit.call)
    if open_workspace(&w, &p, owns_factors=True, _=_):
        w.system.wants_closer = True
        solve_matrix(&w, &p, at, 0, p.rhs.size, SOLVE, _)
        if not p.b:
            finish_inverse(&w, &p, at, _)
    fit.routes = w.system.routes
    cdef bint solved = w.block != NULL and p.failure.reason == NO_FAILURE
    if solved:
        for rhs in range(p.rhs.size):
            store_figures(q, locate(&p.rhs, rhs, at).x, 0, p.a.rows, w.system.closer_rcond)
    close_workspace(&w)
    return solved or fit.call.interrupted
