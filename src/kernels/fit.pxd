# Least squares for a stack of small matrices that plainly have full rank.
#
# M is whichever of A and A^H is no taller than wide; its rows are scaled and it is
# reduced. Anything that needs a decision on rank, or refinement, or care for the range,
# is left for the Python layer, marked by an rcond of zero.

from libc.math cimport INFINITY

from condition cimport estimate_rcond
from matrix cimport Matrix, Reduction, stride_for
from operand cimport Operand, adjoint_of, conjugate_of, read
from reduction cimport reduce
from scalar cimport kind_of, modulus, round_up
from scaling cimport Scaling, copy_scaled
from substitution cimport divide, reflect
from team cimport Arena, Team, interrupted, take
from tuning cimport MANY_SIDES, PADDING
from vec cimport wide

# One problem's operands and results; x is (n, k) and contiguous.
ctypedef struct Fit:
    Operand a, b
    char* x
    double* residuals

ctypedef struct FitSpace:
    Reduction f
    Matrix sides
    double* row_scale
    double* ones
    double* sizes
    char* vector


cdef inline void lay_out_fit(FitSpace* s, Arena* arena, Fit* fit, wide* _) noexcept nogil:
    cdef Py_ssize_t few = min(fit.a.rows, fit.a.columns), many = max(fit.a.rows, fit.a.columns)
    cdef Py_ssize_t stride = stride_for(many), line = stride * sizeof(wide), j
    s.f.kind, s.f.offset = kind_of(_), 0
    s.f.gram = NULL
    s.f.factors = Matrix(take(arena, few * line), few, many, stride)
    s.sides = Matrix(take(arena, fit.b.columns * line), fit.b.columns, many, stride)
    s.f.pivots, s.vector = take(arena, line), take(arena, line)
    s.f.weights, s.f.first_norms = <double*>take(arena, line), <double*>take(arena, line)
    s.row_scale, s.sizes = <double*>take(arena, line), <double*>take(arena, line)
    s.ones = <double*>take(arena, line)
    for j in range(stride if s.ones else 0):
        s.ones[j] = 1


cdef inline bint _is_usual(double size) noexcept nogil:
    return 1e-120 < size < 1e120


cdef inline double fit_plainly(
    Fit* fit, FitSpace* s, double floor, Team* team, wide* _,
) noexcept nogil:
    """Fill x and the residuals and return rcond; or return 0 if that is under `floor`."""
    cdef bint tall = fit.a.rows > fit.a.columns, many = fit.b.columns >= MANY_SIDES
    cdef Operand m = adjoint_of(fit.a) if tall else fit.a
    cdef Py_ssize_t k = fit.b.columns, side, i
    cdef Scaling job = Scaling(&m, &s.f, team, s.row_scale, s.ones, True, NULL)
    cdef double size
    cdef wide* x = <wide*>fit.x
    cdef wide* row
    for i in range(m.rows):
        s.row_scale[i] = 1
    copy_scaled(&job, s.sizes, _)
    for i in range(m.rows):
        if not _is_usual(s.row_scale[i] * s.f.first_norms[i]):
            return 0
    reduce(&s.f, team, 0, _)
    cdef double rcond = estimate_rcond(&s.f, INFINITY, team, <wide*>s.vector)
    if rcond < floor or interrupted(team.call):
        return 0
    for side in range(k):
        row, size = <wide*>s.sides.data + side * s.sides.stride, 0
        for i in range(fit.b.rows):
            row[i] = conjugate_of(read(
                fit.b.data + i * fit.b.row_stride + side * fit.b.column_stride, fit.b.kind, _))
            size += modulus(row[i])
            if not tall:
                row[i] = row[i] * s.row_scale[i]
        if size != 0 and not _is_usual(size):
            return 0
        for i in range(fit.b.rows, round_up(m.columns, PADDING)):
            row[i] = 0
    if tall:
        reflect(&s.sides, &s.f, 1, False, many, team, _)
    divide(&s.sides, &s.f, tall, many, team, _)
    if not tall:
        reflect(&s.sides, &s.f, 1, True, many, team, _)
    for side in range(k):
        row, size = <wide*>s.sides.data + side * s.sides.stride, 0
        for i in range(fit.a.columns):
            x[i * k + side] = conjugate_of(row[i]) * (s.row_scale[i] if tall else 1) + 0
        # Reflections keep lengths, and the entries past the unknowns are what x cannot fit.
        for i in range(fit.a.columns, fit.a.rows):
            size += modulus(row[i]) * modulus(row[i])
        fit.residuals[side] = size
    return rcond
