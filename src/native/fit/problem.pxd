# A `Fit` is one problem, which the functions of this folder only read. They fill a `FitResult`.
# M is whichever of A^H and A is no taller than it is wide, so that its LQ factors have a square L.

from libc.math cimport NAN, sqrt

from householder._simd cimport dense
from layout.equations cimport Equations, rows_as_operand, weight_of
from layout.matrix cimport Matrix, clear_row, row_of, some_rows
from layout.problem cimport NO_FAILURE, STALLED, Failure, failure_of
from layout.request cimport Request
from machine.scalar cimport Kind
from machine.team cimport Call

ctypedef struct Fit:
    Equations equations
    # That of the work, which is in double precision.
    Kind kind
    # Whether to find the shortest x with x M^H = b^H, or else the x that brings x M closest to b^H.
    # In both, each column of M is first multiplied by the root of its weight.
    bint minimum_norm
    Request request
    # Singular values up to this share of the largest are cut off; and so is any rank over this.
    double cutoff
    Py_ssize_t most_rank
    # Whether small equations are known to be more than noise; and whether some may have faded far
    # under their levels, so that only pivoting keeps their digits.
    bint exact, faded
    int threads
    Call* call

ctypedef struct FitResult:
    # For each right-hand side: the row x^H, which is not finite if it has failed; what refinement
    # adds to it in double-double precision, if that has rows; and its squared residual.
    Matrix x, x_low
    double* residuals
    Py_ssize_t rank
    # Of the scaled M, and of the rows of it that are kept.
    double rcond, kept_rcond
    # With the weights: the largest entry; and about lower bounds on the singular values kept, and
    # on the norms of the rows and columns that are not zero.
    double largest, least_value, least_line
    Failure failure


cdef inline Fit new_fit(
    Equations e, Kind kind, Request request, int threads, Call* call,
) noexcept nogil:
    """For least squares, with no option."""
    return Fit(
        e, kind, minimum_norm=False, request=request, cutoff=0, most_rank=e.m.rows, exact=False,
        faded=False, threads=threads, call=call)


cdef inline FitResult new_result(Matrix x, double* residuals) noexcept nogil:
    return FitResult(
        x, x_low=some_rows(&x, 0, 0), residuals=residuals, rank=0, rcond=NAN, kept_rcond=NAN,
        largest=0, least_value=0, least_line=0, failure=failure_of(NO_FAILURE, 0))


cdef inline bint has_answer(Fit* fit, FitResult* out) noexcept nogil:
    return out.failure.reason in (NO_FAILURE, STALLED) and not fit.call.interrupted


cdef inline void weigh_rows(Fit* fit, Matrix copy) noexcept nogil:
    """A wide A comes with weights for the rows of M, not the columns. They go into this copy."""
    cdef Py_ssize_t i
    if not (fit.minimum_norm and fit.equations.weights.data):
        return
    dense.fetch_matrix(fit.equations.m, copy)
    for i in range(copy.rows):
        if weight_of(&fit.equations, i):
            dense.scale_row(row_of(&copy, i), sqrt(weight_of(&fit.equations, i)))
        else:
            clear_row(row_of(&copy, i))
    fit.equations.m = rows_as_operand(&copy, 0, copy.rows)
    fit.equations.weights.data = NULL
