# What householder/_hosts/numba.py calls: the table's functions, and three private ones.
# These trust their caller: inputs are aligned, a fit's are not empty, and results are new arrays.
# Numba's caches hold calls by name, so a function whose parameters change needs a new name.

cdef int _numba_slogdet(
    int kind, ptrdiff_t n, const void* a, ptrdiff_t a_row, ptrdiff_t a_column, void* sign,
    void* logarithm,
) noexcept nogil:
    cdef Operand matrix = _from_table(kind, a, n, n, a_row, a_column)
    return _square_status(matrix, NULL, sign, 1, DETERMINANT, logarithm)


cdef int _numba_lstsq(
    int kind, ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const void* a, ptrdiff_t a_row,
    ptrdiff_t a_column, const void* b, ptrdiff_t b_row, ptrdiff_t b_column, bint has_cutoff,
    double cutoff, char* x, char* residuals, double* rank_and_rcond,
) noexcept nogil:
    cdef Operand matrix = _from_table(kind, a, m, n, a_row, a_column)
    cdef Operand rhs = _from_table(kind, b, m, k, b_row, b_column)
    cdef Goal goal = default_goal(min(m, n), inverse=False)
    cdef Py_ssize_t rank = 0
    cdef FitProblem q
    _describe_default_fits(&q, matrix, matrix.kind, goal, has_cutoff, cutoff, m, n)
    _add_columns(&q.problem, &rhs, k, x)
    q.x_stride = k
    q.residuals = residuals
    q.ranks = &rank
    q.rconds = rank_and_rcond + 1
    cdef int status = _status_of(&q.problem, &q)
    rank_and_rcond[0] = rank
    return status


cdef int _numba_pinv(
    int kind, ptrdiff_t m, ptrdiff_t n, const void* a, ptrdiff_t a_row, ptrdiff_t a_column,
    bint has_cutoff, double cutoff, char* x,
) noexcept nogil:
    cdef Operand matrix = _as_wide(_from_table(kind, a, m, n, a_row, a_column))
    cdef FitProblem q
    _describe_default_fits(&q, matrix, matrix.kind, pinv_goal(m, n), has_cutoff, cutoff, m, n)
    q.problem.x = x
    _add_identity(&q, m, n)
    return _status_of(&q.problem, &q)


ADDRESSES = {
    "solve": <size_t>_table_solve, "inv": <size_t>_table_inv, "det": <size_t>_table_det,
    "slogdet": <size_t>_numba_slogdet, "lstsq": <size_t>_numba_lstsq, "pinv": <size_t>_numba_pinv,
}
