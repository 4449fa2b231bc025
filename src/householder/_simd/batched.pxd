# The door to src/native/batched. src/doors.py writes the module behind this.

from layout.fit_problem cimport FitProblem, FitSlice
from layout.problem cimport Problem
from layout.square cimport StackSlice

cdef Py_ssize_t lane_bytes(Problem* p, bint by_rhs) noexcept nogil
cdef bint solve_in_lanes(Problem* p, StackSlice* job) noexcept nogil
cdef void fit_in_lanes(FitProblem* q, FitSlice* job) noexcept nogil
