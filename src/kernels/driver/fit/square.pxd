# A square fit of full rank, which is a square system.

from data.fit_problem cimport Fits, store_figures
from data.problem cimport NO_FAILURE, RAISE, Offsets, Problem, locate
from data.request cimport BACKWARD, UNREFINED, solve_goal
from driver.fit.problem cimport Fit
from driver.inverse cimport invert_matrix
from driver.solve cimport solve_matrix
from driver.workspace cimport Workspace, begin_workspace, close_workspace
from machine.scalar cimport is_single


cdef inline bint solve_square(Fits* q, Offsets at, Fit* fit) noexcept nogil:
    """With one exact solution, both rows and columns may be scaled, as `solve` does."""
    cdef Problem p = q.p
    cdef Py_ssize_t rhs
    cdef Workspace w
    cdef double rcond
    p.errors, p.failure_lock, p.request.tol = RAISE, False, fit.request.tol
    p.failure.reason = NO_FAILURE
    if p.b and p.request.goal == BACKWARD:
        p.request.goal = solve_goal(p.a.rows, p.k)
    elif p.request.goal == UNREFINED and is_single(p.kind):
        p.request.goal = BACKWARD
    begin_workspace(&w, fit.threads, fit.call, p.rhs.size)
    w.store.wants_closer = True
    if p.b:
        rcond = solve_matrix(&w, &p, at, 0, p.rhs.size, NULL)
    else:
        rcond = invert_matrix(&w, &p, at)
    fit.routes = w.store.routes
    cdef bint solved = p.failure.reason == NO_FAILURE
    if solved:
        for rhs in range(p.rhs.size):
            store_figures(q, locate(&p.rhs, rhs, at).x, 0, p.a.rows, rcond)
    close_workspace(&w)
    return solved or fit.call.interrupted
