# The door to the batched kernels, compiled for each instruction set. It chooses the element type.

from batched.fit cimport fit_in_lanes, fit_lane_bytes
from batched.square cimport lane_bytes, solve_in_lanes
from machine.scalar cimport cdouble, is_complex


cdef Py_ssize_t scratch_bytes(Problem* p, bint by_rhs) noexcept nogil:
    return lane_bytes(p, by_rhs)


cdef bint solve(Problem* p, StackSlice* job) noexcept nogil:
    if is_complex(p.kind):
        return solve_in_lanes(p, job, <cdouble*>NULL)
    return solve_in_lanes(p, job, <double*>NULL)


cdef Py_ssize_t fit_scratch_bytes(FitProblem* q) noexcept nogil:
    return fit_lane_bytes(q)


cdef void fit(FitProblem* q, FitSlice* job) noexcept nogil:
    if is_complex(q.problem.kind):
        fit_in_lanes(q, job, <cdouble*>NULL)
    else:
        fit_in_lanes(q, job, <double*>NULL)
