# The batched kernels for square systems and fits, compiled for one instruction set.

from batched.fit cimport FitLanes, fit_in_lanes, lay_out_lanes
from batched.square cimport lane_bytes, solve_in_lanes
from data.batch cimport Share
from data.fit_problem cimport FitShare, Fits
from data.problem cimport Problem
from machine.arena cimport Arena
from machine.scalar cimport is_complex
from machine.types cimport cdouble


cdef Py_ssize_t scratch_bytes(Problem* p, bint by_rhs) noexcept nogil:
    return lane_bytes(p, by_rhs)


cdef bint solve(Problem* p, Share* share) noexcept nogil:
    if is_complex(p.kind):
        return solve_in_lanes(p, share, <cdouble*>NULL)
    return solve_in_lanes(p, share, <double*>NULL)


cdef Py_ssize_t fit_scratch_bytes(Fits* q) noexcept nogil:
    cdef Arena arena = Arena(NULL, 0)
    cdef FitLanes lanes
    lay_out_lanes(&lanes, &arena, q)
    return arena.used


cdef void fit(Fits* q, FitShare* share) noexcept nogil:
    cdef Arena arena = Arena(share.scratch, 0)
    cdef FitLanes lanes
    lay_out_lanes(&lanes, &arena, q)
    lanes.share = share
    if is_complex(q.p.kind):
        fit_in_lanes(q, &lanes, <cdouble*>NULL)
    else:
        fit_in_lanes(q, &lanes, <double*>NULL)
