# What a call for least squares asks for, and where its results go. Its `a` is m x n, its x n x k.

from libc.math cimport NAN, sqrt

from layout.equations cimport Equations, weight_of
from layout.matrix cimport Matrix
from layout.operand cimport Operand, conjugate_of, get_value, operand_entry, read, set_value, write
from layout.problem cimport Failure, Offsets, Problem, locate, system_at
from layout.request cimport Targets
from machine.scalar cimport FLOAT32, FLOAT64, Kind, cdouble, is_single, modulus, size_of, widened
from machine.team cimport Call, Team
from machine.tuning cimport MIRROR_BLOCK

cdef extern from *:
    # From this rcond up, refining a covariance could mend only its last few bits.
    const double SURE_COVARIANCE_RCOND "0.25"

# The further arrays of a `FitReport`.
ctypedef struct FitReports:
    double* degrees_of_freedom
    char* variances
    char* covariances
    char* standard_errors
    char* dependent

# What becomes of rows and columns that may be rounding noise: see fit/suspects.pxd.
cdef enum Treatment:
    KEEP_SUSPECTS, WARN_OF_SUSPECTS, CUT_SUSPECTS

ctypedef struct FitProblem:
    # All that goes with a and b: the weights, with a row for each matrix; or what a triangle adds.
    Equations equations
    # The number of equations, if there are no weights; and whether older ones have faded.
    double observations
    bint forgetting
    # The caller's `rcond` for each system, or NULL; and the largest, or the only one, or 0.
    double* cutoffs
    double cutoff
    # Whether to fail as SINGULAR where the rank is short, or may be by that cut-off.
    bint full_rank_only
    Treatment treatment
    # That of the first system that has one, under WARN_OF_SUSPECTS.
    Failure suspect
    # Whether `a` is the transpose of the caller's; and the elements from one unknown to the next.
    bint transposed
    Py_ssize_t x_stride
    # NULL; or a real number for each column of x, with a rank and an rcond for each system.
    char* residuals
    Py_ssize_t* ranks
    double* rconds
    # Both may be NULL. The singular values are those of the only matrix.
    FitReports* reports
    double* singular_values
    # Before this, 0 is the default: it asks for x alone, of the caller's matrix as it is.
    Problem problem

cdef enum:
    # The right-hand sides that a task of a `Series` takes: four vectors or more, on any processor.
    SERIES_CHUNK = 32

# M under its scales, its pseudoinverse, and the caller's b with a column for each right-hand side.
ctypedef struct Series:
    Matrix m, inverse, inverse_low
    double* scales
    Operand b
    double rcond
    # From `series_sure_share` and `exact_rss` of fit/policy.pxd.
    double sure_share, exact_rss
    Team team
    # Where the answers go, with a flag for each that has been stored.
    FitProblem* fits
    Offsets at
    char* stored

# What the batched kernels leave of a matrix's work.
cdef enum:
    NOTHING_LEFT, FIT_LEFT, REPORT_LEFT

# Matrices first..last of a stack, for the batched kernels.
ctypedef struct FitSlice:
    Py_ssize_t first, last
    Call* call
    char* left
    # A fit is left under this rcond, or over this imbalance of its equations.
    double rcond_floor, imbalance
    # The `noise_ceiling` of fit/policy.pxd: for a largest entry of 1, and for weights up to 1.
    double noise_share, noise_size
    Targets targets


cdef inline void store_figures(
    FitProblem* q, Py_ssize_t x_offset, double rss, Py_ssize_t rank, double rcond,
) noexcept nogil:
    cdef Problem* p = &q.problem
    if not q.residuals:
        return
    cdef Py_ssize_t system = system_at(p, x_offset)
    cdef Py_ssize_t column = x_offset - system * (p.a.columns - 1) * p.k
    write(q.residuals + column * (4 if is_single(p.kind) else 8), p.kind, rss)
    if column == system * p.k:
        q.ranks[system] = rank
        q.rconds[system] = rcond


cdef inline Equations equations_at(FitProblem* q, Offsets at) noexcept nogil:
    """With the weights of one matrix; `m` and `rhs` are still to be set."""
    cdef Equations e = q.equations
    if e.weights.data:
        e.weights.data += at.weights
    return e


cdef inline void _store_hermitian(Operand c, char* out, Kind kind) noexcept nogil:
    cdef Py_ssize_t n = c.rows, size = size_of(kind), top = 0, i, j
    cdef cdouble entry
    while top < n:
        for j in range(min(top + MIRROR_BLOCK, n)):
            for i in range(max(top, j), min(top + MIRROR_BLOCK, n)):
                entry = get_value(c.data + i * c.row_stride + j * c.column_stride, widened(kind))
                if i == j:
                    entry = modulus(entry)
                set_value(out + (j * n + i) * size, kind, conjugate_of(entry))
                set_value(out + (i * n + j) * size, kind, entry)
        top += MIRROR_BLOCK


cdef inline void store_report(FitProblem* q, Offsets at, Operand c, char* dependent) noexcept nogil:
    """For a matrix whose figures are stored. c is the lower triangle of the covariance, and
    `dependent` is NULL if no column is."""
    cdef Problem* p = &q.problem
    cdef FitReports* out = q.reports
    cdef Equations e = equations_at(q, at)
    cdef Kind real_kind = FLOAT32 if is_single(p.kind) else FLOAT64
    cdef Py_ssize_t n = p.a.columns, size = size_of(p.kind), rhs, x, system, column, i
    cdef double freedom = q.observations - q.ranks[system_at(p, at.x)], variance
    for i in range(p.a.rows if e.weights.data else 0):
        freedom -= weight_of(&e, i) == 0
    for rhs in range(p.rhs.size):
        x = locate(&p.rhs, rhs, at).x
        system = system_at(p, x)
        column = (x - system * (n - 1) * p.k) * size_of(real_kind)
        variance = read(q.residuals + column, real_kind, <double*>NULL)
        variance = variance / freedom if freedom > 0 else NAN
        write(out.variances + column, real_kind, variance)
        for i in range(n):
            write(
                out.standard_errors + (x + i * p.k) * size_of(real_kind), real_kind,
                sqrt(modulus(operand_entry(&c, i, i))) * sqrt(variance))
        if rhs % p.k:
            continue
        _store_hermitian(c, out.covariances + system * n * n * size, p.kind)
        out.degrees_of_freedom[system] = 0 if freedom < 0 else freedom
        for i in range(n):
            out.dependent[system * n + i] = dependent != NULL and dependent[i] != 0
