# The dense kernels, compiled for one instruction set.

from libc.stdint cimport int64_t

cimport dense.condition as _condition
cimport dense.correction as _correction
cimport dense.determinant as _determinant
cimport dense.envelope as _envelope
cimport dense.factor as _factor
cimport dense.fetch as _fetch
cimport dense.matching as _matching
cimport dense.modular as _modular
cimport dense.norms as _norms
cimport dense.pattern as _pattern
cimport dense.pivoting as _pivoting
cimport dense.probe as _probe
cimport dense.residual as _residual
cimport dense.rhs as _rhs
cimport dense.rows as _rows
cimport dense.scaling as _scaling
cimport dense.series as _series
cimport dense.solves as _solves
cimport dense.svd as _svd
cimport dense.sweep as _sweep
cimport dense.triangle as _triangle

from data.equations cimport Equations, Gradients, Lines
from data.fit_problem cimport Series
from data.matrix cimport LQ, Factored, Matrix, Order, Ordering, reflector_count
from data.operand cimport Operand
from data.operations cimport Finding, Iterate, Place, Residual, Scaling, Sides
from data.request cimport Progress, Targets, Uncertainty
from data.triangle cimport SVD, Pivoting, Swaps, Triangle
from dense.factor cimport factor_lq
from dense.solves cimport apply_any_q, solve_any_l
from machine.arena cimport Arena
from machine.team cimport Call, Team
from machine.types cimport COMPLEX64, FLOAT32, FLOAT64, cdouble, cfloat, field
from machine.vec cimport VECTOR_BYTES


cdef Py_ssize_t vector_bytes() noexcept nogil:
    return VECTOR_BYTES


cdef bint factor(LQ* f, Team* team, double floor) noexcept nogil:
    if f.kind == FLOAT32:
        return factor_lq(f, team, floor, <float*>NULL)
    elif f.kind == FLOAT64:
        return factor_lq(f, team, floor, <double*>NULL)
    elif f.kind == COMPLEX64:
        return factor_lq(f, team, floor, <cfloat*>NULL)
    else:
        return factor_lq(f, team, floor, <cdouble*>NULL)


cdef Py_ssize_t dependent_row(LQ* f, double tol) noexcept nogil:
    if f.kind == FLOAT32:
        return _factor.dependent_row(f, 0, reflector_count(f), tol, <float*>NULL)
    elif f.kind == FLOAT64:
        return _factor.dependent_row(f, 0, reflector_count(f), tol, <double*>NULL)
    elif f.kind == COMPLEX64:
        return _factor.dependent_row(f, 0, reflector_count(f), tol, <cfloat*>NULL)
    else:
        return _factor.dependent_row(f, 0, reflector_count(f), tol, <cdouble*>NULL)


cdef double estimate_rcond(
    LQ* f, double threshold, double* closer, char* vector,
) noexcept nogil:
    if f.kind == FLOAT32:
        return _condition.estimate_rcond(f, threshold, closer, <float*>vector)
    elif f.kind == FLOAT64:
        return _condition.estimate_rcond(f, threshold, closer, <double*>vector)
    elif f.kind == COMPLEX64:
        return _condition.estimate_rcond(f, threshold, closer, <cfloat*>vector)
    else:
        return _condition.estimate_rcond(f, threshold, closer, <cdouble*>vector)


cdef void apply_q(
    Matrix* rows, LQ* f, Py_ssize_t count, bint adjoint, bint many, Team* team,
) noexcept nogil:
    apply_any_q(rows, f, count, adjoint, many, team)


cdef void solve_l(Matrix* rows, LQ* f, bint adjoint, bint many, Team* team) noexcept nogil:
    solve_any_l(rows, f, adjoint, many, team)


cdef double largest_of(field* row, Py_ssize_t n) noexcept nogil:
    return _rows.largest_of(row, n)


cdef bint is_finite(field* row, Py_ssize_t n) noexcept nogil:
    return _rows.is_finite(row, n)


cdef void span_of(double* sizes, Py_ssize_t n, double* least, double* most) noexcept nogil:
    _rows.span_of(sizes, n, least, most)


cdef double square_of(Matrix* m, Py_ssize_t row, Py_ssize_t start, field* _) noexcept nogil:
    return _rows.square_of(m, row, start, _)


cdef void scale_row(field* row, Py_ssize_t count, double factor) noexcept nogil:
    _rows.scale_row(row, count, factor)


cdef void subtract_row(field* row, field* other, Py_ssize_t count, field factor) noexcept nogil:
    _rows.subtract_row(row, other, count, factor)


cdef bint has_zero(Operand* a, char* scratch, field* _) noexcept nogil:
    return _pattern.has_zero(a, scratch, _)


cdef bint find_ordering(
    Ordering* out, Operand a, Order order, Arena* memory, Team* team, field* _,
) noexcept nogil:
    return _envelope.find_ordering(out, a, order, memory, team, _)


cdef void copy_scaled(Scaling* s, double* column_sizes, field* _) noexcept nogil:
    _scaling.copy_scaled(s, column_sizes, _)


cdef void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, double* scales, Team* team, field* _,
) noexcept nogil:
    _solves.solve_rows(rows, f, adjoint, many, scales, team, _)


cdef bint load_rhs(
    Sides* sides, Place* place, double* scale, double rcond, field* b, field* r,
) noexcept nogil:
    return _rhs.load_rhs(sides, place, scale, rcond, b, r)


cdef bint store_solution(
    Sides* sides, Place* place, double* scale, field* y, field* x,
) noexcept nogil:
    return _rhs.store_solution(sides, place, scale, y, x)


cdef void reload_solution(Sides* sides, Place* place, double* scale, field* y) noexcept nogil:
    _rhs.reload_solution(sides, place, scale, y)


cdef void compute_residuals(Residual* job, field* _) noexcept nogil:
    _residual.compute_residuals(job, _)


cdef double backward_error(field* r, field* bounds, field* b, Py_ssize_t n) noexcept nogil:
    return _residual.backward_error(r, bounds, b, n)


cdef double backward_error_in_modulus(field* r, field* bounds, Py_ssize_t n) noexcept nogil:
    return _residual.backward_error_in_modulus(r, bounds, n)


cdef void correct_row(
    Iterate y, field* d, double* scales, Py_ssize_t n, Uncertainty doubt, Targets* targets,
    Progress* progress,
) noexcept nogil:
    _correction.correct_row(y, d, scales, n, doubt, targets, progress)


cdef void clear_small_residuals(field* r, field* bounds, Py_ssize_t n, double limit) noexcept nogil:
    _correction.clear_small_residuals(r, bounds, n, limit)


cdef double largest_unmet(field* r, field* bounds, Py_ssize_t n, double limit) noexcept nogil:
    return _correction.largest_unmet(r, bounds, n, limit)


cdef bint drop_if_negligible(
    field* y, double* scales, Py_ssize_t n, double level, double share,
) noexcept nogil:
    return _correction.drop_if_negligible(y, scales, n, level, share)


cdef double probe_inverse(Operand* a, Operand* x, char* scratch, field* _) noexcept nogil:
    return _probe.probe_inverse(a, x, scratch, _)


cdef double spread_of(field* y, Ordering* ordering, Py_ssize_t n) noexcept nogil:
    return _correction.spread_of(y, ordering, n)


cdef bint scale_by_matching(Operand* a, Factored* out, Call* call, field* _) noexcept nogil:
    return _matching.scale_by_matching(a, out, call, _)


cdef field determinant_double_double(LQ* f, field* lows, int64_t* exponent) noexcept nogil:
    return _determinant.determinant_double_double(f, lows, exponent)


cdef Py_ssize_t exactly_dependent_row(Operand* a, Call* call, field* _) noexcept nogil:
    return _modular.exactly_dependent_row(a, call, _)


cdef Finding whole_determinant(Operand* a, int64_t exponent, Call* call, field* out) noexcept nogil:
    return _modular.whole_determinant(a, exponent, call, out)


cdef void fetch_block(
    Operand a, Py_ssize_t top, Py_ssize_t rows, Py_ssize_t first, Py_ssize_t count, field* out,
    Py_ssize_t stride,
) noexcept nogil:
    _fetch.fetch_block(a, top, rows, first, count, out, stride)


cdef Py_ssize_t factor_pivoted(
    LQ* f, Py_ssize_t nrhs, Swaps swaps, double* levels, double floor, Call* call, field* _,
) noexcept nogil:
    return _pivoting.factor_pivoted(f, nrhs, swaps, levels, floor, call, _)


cdef void update_triangle(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, Pivoting pivoting, Team* team,
    field* _,
) noexcept nogil:
    _triangle.update_triangle(t, e, first, count, pivoting, team, _)


cdef void bidiagonalize(SVD* s, Call* call, field* _) noexcept nogil:
    _svd.bidiagonalize(s, call, _)


cdef void diagonalize(SVD* s, Call* call, field* _) noexcept nogil:
    _svd.diagonalize(s, call, _)


cdef void add_adjoint_product(
    Matrix* c, Matrix* a, Matrix* b, Call* call, field* _, bint lower,
) noexcept nogil:
    _rows.add_adjoint_product(c, a, b, call, _, lower)


cdef void find_norms(Operand m, Lines rows, Lines columns, field* scratch) noexcept nogil:
    _norms.find_norms(m, rows, columns, scratch)


cdef void fit_series(Series* s, field* _) noexcept nogil:
    _series.fit_series(s, _)


cdef void lay_out_gradients(Gradients* g, Arena* arena, Py_ssize_t nrhs, field* _) noexcept nogil:
    _sweep.lay_out_gradients(g, arena, nrhs, _)


cdef void sweep_gradients(Gradients* g, field* _) noexcept nogil:
    _sweep.sweep_gradients(g, _)
