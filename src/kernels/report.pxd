# How good a stored solution is.
#
# With an exact residual, the error of x is A^-1 r. Two corrections from residuals in
# doubled precision give it: the second measures how far the first can be trusted.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, isnan

from matrix cimport row_of
from problem cimport Report, report_at
from refinement cimport aim_residual, correct_side, double_precision_of
from residual cimport backward_error, compute_residuals
from scalar cimport eps_of, modulus
from sides cimport load_side, reload_solution
from vec cimport wide
from verdict cimport solve_scaled
from workspace cimport Side, Workspace


cdef inline void assess(Workspace* w, Py_ssize_t count, wide* _) noexcept nogil:
    """Fill in the reports of the first `count` sides, except those that failed."""
    cdef Py_ssize_t slot, kept = 0
    cdef Report* report
    cdef Side* side
    cdef int step
    aim_residual(w)
    for slot in range(count):
        w.sides[kept] = w.sides[slot]
        if load_side(w, kept, _):
            reload_solution(w, kept, row_of(&w.residual.y, kept, _))
            double_precision_of(w, kept, _)
            kept += not isnan(modulus(row_of(&w.residual.y, kept, _)[0]))
    w.residual.y.rows = w.residual.r.rows = kept
    for step in range(2 if kept else 0):
        compute_residuals(&w.residual, _)
        for slot in range(kept if step == 0 else 0):
            report_at(w.p, w.sides[slot].x_offset).backward_error = backward_error(
                row_of(&w.residual.r, slot, _), row_of(&w.residual.bounds, slot, _), w.p.n)
        solve_scaled(w, &w.residual.r, w.p.adjoint, _)
        for slot in range(kept):
            correct_side(w, slot, _)
            side, report = w.sides + slot, report_at(w.p, w.sides[slot].x_offset)
            if step == 0:
                report.error_bound = side.change
            else:
                report.error_bound = _bound(w, side, report.error_bound)


cdef inline double _bound(Workspace* w, Side* side, double first_change) noexcept nogil:
    # If corrections halve, the second and all after it add up to twice the second.
    cdef double error = 2 * (first_change + 2 * side.change)
    cdef bint halving = side.step <= max(side.step_before, DBL_EPSILON) / 2
    if not (halving and error < 1 and w.now.rcond >= eps_of(w.now.f.kind)):
        return INFINITY
    # The changes were measured against the corrected x, not the stored one.
    return error / (1 - error) + eps_of(w.p.kind)
