# The batched kernels, as the driver calls them.

from layout.fit_problem cimport FitProblem, FitSlice
from layout.problem cimport Problem
from layout.square cimport StackSlice

cdef Py_ssize_t scratch_bytes(Problem* p, bint by_rhs) noexcept nogil
cdef bint solve(Problem* p, StackSlice* job) noexcept nogil
cdef Py_ssize_t fit_scratch_bytes(FitProblem* q) noexcept nogil
cdef void fit(FitProblem* q, FitSlice* job) noexcept nogil
