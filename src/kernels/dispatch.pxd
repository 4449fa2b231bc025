# From a reduction's run-time `kind` to the kernel for that element type.

cimport condition
cimport reduction
cimport substitution
from matrix cimport Matrix, Reduction, reflector_count
from team cimport Team
from vec cimport COMPLEX64, FLOAT32, FLOAT64, cdouble, cfloat, number

cdef enum Operation:
    REDUCE
    REDUCE_PIVOTED
    FIND_DEPENDENT_ROW
    ESTIMATE_RCOND
    REFLECT
    DIVIDE
    SUBSTITUTE

# The arguments of all of those kernels. Each reads the ones that it takes.
ctypedef struct Arguments:
    double threshold
    void* memory
    Matrix* rows
    Py_ssize_t count
    bint backward, many


cdef inline double _run(
    Operation operation, Reduction* f, Team* team, Arguments* a, number* _,
) noexcept nogil:
    if operation == REDUCE:
        return reduction.reduce(f, team, a.threshold, _)
    if operation == FIND_DEPENDENT_ROW:
        return reduction.dependent_row(f, 0, reflector_count(f), a.threshold, _)
    if operation == ESTIMATE_RCOND:
        return condition.estimate_rcond(f, a.threshold, team, <number*>a.memory)
    if operation == REDUCE_PIVOTED:
        reduction.reduce_pivoted(f, <Py_ssize_t*>a.memory, team, _)
    elif operation == REFLECT:
        substitution.reflect(a.rows, f, a.count, a.backward, a.many, team, _)
    elif operation == DIVIDE:
        substitution.divide(a.rows, f, a.backward, a.many, team, _)
    else:
        substitution.substitute(a.rows, f, a.backward, a.many, team, _)
    return 0


cdef inline double run(
    Operation operation, Reduction* f, Team* team, Arguments a,
) noexcept nogil:
    if f.kind == FLOAT32:
        return _run(operation, f, team, &a, <float*>NULL)
    if f.kind == FLOAT64:
        return _run(operation, f, team, &a, <double*>NULL)
    if f.kind == COMPLEX64:
        return _run(operation, f, team, &a, <cfloat*>NULL)
    return _run(operation, f, team, &a, <cdouble*>NULL)


cdef inline Arguments against(double threshold, void* memory) noexcept nogil:
    return Arguments(threshold, memory, NULL, 0, False, False)


cdef inline Arguments on_rows(
    Matrix* rows, Py_ssize_t count, bint backward, bint many,
) noexcept nogil:
    return Arguments(0, NULL, rows, count, backward, many)
