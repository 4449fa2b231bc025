# The door to the batched kernels, compiled for each instruction set. It chooses the element type.

from batched.fit cimport FitLanes, fit_in_lanes, lay_out_lanes
from batched.square cimport lane_bytes, solve_in_lanes
from layout.fit_problem cimport FitProblem, FitSlice
from layout.problem cimport Problem
from layout.square cimport StackSlice
from machine.arena cimport Arena, empty_arena
from machine.scalar cimport cdouble, is_complex


cdef Py_ssize_t scratch_bytes(Problem* p, bint by_rhs) noexcept nogil:
    return lane_bytes(p, by_rhs)


cdef bint solve(Problem* p, StackSlice* job) noexcept nogil:
    if is_complex(p.kind):
        return solve_in_lanes(p, job, <cdouble*>NULL)
    return solve_in_lanes(p, job, <double*>NULL)


cdef Py_ssize_t fit_scratch_bytes(FitProblem* q) noexcept nogil:
    cdef Arena arena = empty_arena()
    cdef FitLanes lanes
    lay_out_lanes(&lanes, &arena, q)
    return arena.used


cdef void fit(FitProblem* q, FitSlice* job) noexcept nogil:
    cdef Arena arena = Arena(job.scratch, used=0)
    cdef FitLanes lanes
    lay_out_lanes(&lanes, &arena, q)
    lanes.job = job
    if is_complex(q.problem.kind):
        fit_in_lanes(q, &lanes, <cdouble*>NULL)
    else:
        fit_in_lanes(q, &lanes, <double*>NULL)
