# The door to the dense kernels, compiled for each instruction set. Here the element type is chosen.
# A kernel that treats the two parts alike takes a complex row as a real one of twice the length.

cimport dense.factoring.lq as _lq
cimport dense.fitting.pivoting as _pivoting
cimport dense.fitting.series as _series
cimport dense.fitting.svd as _svd
cimport dense.fitting.sweep as _sweep
cimport dense.fitting.update as _update
cimport dense.judging.estimates as _estimates
cimport dense.judging.modular as _modular
cimport dense.ordering.envelope as _envelope
cimport dense.ordering.pattern as _pattern
cimport dense.refining.correction as _correction
cimport dense.refining.long_residual as _long
cimport dense.refining.residual as _residual
cimport dense.rows as _rows
cimport dense.scaling.copy as _scaling
cimport dense.scaling.matching as _matching
cimport dense.solving.rhs as _rhs
cimport dense.solving.substitution as _substitution

from layout.matrix cimport reflector_count
from machine.scalar cimport COMPLEX, COMPLEX64, FLOAT32, FLOAT64, cfloat, is_complex
from machine.vec cimport VECTOR_BYTES

_modular.list_primes()


cdef Py_ssize_t vector_bytes() noexcept nogil:
    return VECTOR_BYTES


cdef bint factor(LQ* f, Team* team, double floor) noexcept nogil:
    if f.factors.kind == FLOAT32:
        return _lq.factor_lq(f, team, floor, <float*>NULL)
    if f.factors.kind == FLOAT64:
        return _lq.factor_lq(f, team, floor, <double*>NULL)
    if f.factors.kind == COMPLEX64:
        return _lq.factor_lq(f, team, floor, <cfloat*>NULL)
    return _lq.factor_lq(f, team, floor, <cdouble*>NULL)


cdef Py_ssize_t dependent_row(LQ* f, double tol) noexcept nogil:
    if f.factors.kind == FLOAT32:
        return _lq.dependent_row(f, 0, reflector_count(f), tol, <float*>NULL)
    if f.factors.kind == FLOAT64:
        return _lq.dependent_row(f, 0, reflector_count(f), tol, <double*>NULL)
    if f.factors.kind == COMPLEX64:
        return _lq.dependent_row(f, 0, reflector_count(f), tol, <cfloat*>NULL)
    return _lq.dependent_row(f, 0, reflector_count(f), tol, <cdouble*>NULL)


cdef double estimate_rcond(LQ* f, double threshold, double* closer, char* vector) noexcept nogil:
    if f.factors.kind == FLOAT32:
        return _estimates.estimate_rcond(f, threshold, closer, <float*>vector)
    if f.factors.kind == FLOAT64:
        return _estimates.estimate_rcond(f, threshold, closer, <double*>vector)
    if f.factors.kind == COMPLEX64:
        return _estimates.estimate_rcond(f, threshold, closer, <cfloat*>vector)
    return _estimates.estimate_rcond(f, threshold, closer, <cdouble*>vector)


cdef void apply_q(
    Matrix* rows, LQ* f, Py_ssize_t count, bint adjoint, bint many, Team* team,
) noexcept nogil:
    _substitution.apply_any_q(rows, f, count, adjoint, many, team)


cdef void solve_l(Matrix* rows, LQ* f, bint adjoint, bint many, Team* team) noexcept nogil:
    _substitution.solve_any_l(rows, f, adjoint, many, team)


cdef double largest_of(Row row) noexcept nogil:
    return _rows.largest_of(<double*>row.data, row.length * row.parts)


cdef bint is_finite(Row row) noexcept nogil:
    return _rows.is_finite(<double*>row.data, row.length * row.parts)


cdef void span_of(double* sizes, Py_ssize_t n, double* least, double* most) noexcept nogil:
    _rows.span_of(sizes, n, least, most)


cdef double square_of(Matrix* m, Py_ssize_t row, Py_ssize_t start) noexcept nogil:
    if is_complex(m.kind):
        return _rows.square_of(m, row, start, <cdouble*>NULL)
    return _rows.square_of(m, row, start, <double*>NULL)


cdef void scale_row(Row row, double factor) noexcept nogil:
    _rows.scale_row(<double*>row.data, row.length * row.parts, factor)


cdef void subtract_row(Row row, Row other, cdouble factor) noexcept nogil:
    if row.parts == 2:
        _rows.subtract_row(<cdouble*>row.data, <cdouble*>other.data, row.length, factor)
    else:
        _rows.subtract_row(<double*>row.data, <double*>other.data, row.length, factor.real)


cdef bint has_zero(Operand* a, char* scratch) noexcept nogil:
    if is_complex(a.kind):
        return _pattern.has_zero(a, scratch, <cdouble*>NULL)
    return _pattern.has_zero(a, scratch, <double*>NULL)


cdef bint find_ordering(
    Ordering* out, Operand a, OrderSource order, Arena* memory, Team* team,
) noexcept nogil:
    if is_complex(a.kind):
        return _envelope.find_ordering(out, a, order, memory, team, <cdouble*>NULL)
    return _envelope.find_ordering(out, a, order, memory, team, <double*>NULL)


cdef void copy_scaled(Scaling* s, double* column_sizes) noexcept nogil:
    if is_complex(s.lq.factors.kind):
        _scaling.copy_scaled(s, column_sizes, <cdouble*>NULL)
    else:
        _scaling.copy_scaled(s, column_sizes, <double*>NULL)


cdef void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, double* scales, Team* team,
) noexcept nogil:
    if is_complex(rows.kind):
        _substitution.solve_rows(rows, f, adjoint, many, scales, team, <cdouble*>NULL)
    else:
        _substitution.solve_rows(rows, f, adjoint, many, scales, team, <double*>NULL)


cdef void read_rhs(CallerArrays* arrays, RhsPlace* place, Row b) noexcept nogil:
    if b.parts == 2:
        _rhs.read_rhs(arrays, place, <cdouble*>b.data)
    else:
        _rhs.read_rhs(arrays, place, <double*>b.data)


cdef bint load_rhs(
    CallerArrays* arrays, RhsPlace* place, double* scale, int lift, double limit, Row b, Row r,
) noexcept nogil:
    if b.parts == 2:
        return _rhs.load_rhs(arrays, place, scale, lift, limit, <cdouble*>b.data, <cdouble*>r.data)
    return _rhs.load_rhs(arrays, place, scale, lift, limit, <double*>b.data, <double*>r.data)


cdef bint store_solution(
    CallerArrays* arrays, RhsPlace* place, double* scale, Row y, Row x,
) noexcept nogil:
    if y.parts == 2:
        return _rhs.store_solution(arrays, place, scale, <cdouble*>y.data, <cdouble*>x.data)
    return _rhs.store_solution(arrays, place, scale, <double*>y.data, <double*>x.data)


cdef void reload_solution(
    CallerArrays* arrays, RhsPlace* place, double* scale, Row y,
) noexcept nogil:
    if y.parts == 2:
        _rhs.reload_solution(arrays, place, scale, <cdouble*>y.data)
    else:
        _rhs.reload_solution(arrays, place, scale, <double*>y.data)


cdef void compute_residuals(Residual* job) noexcept nogil:
    if is_complex(job.r.kind):
        _residual.compute_residuals(job, <cdouble*>NULL)
    else:
        _residual.compute_residuals(job, <double*>NULL)


cdef double backward_error(Row r, Row bounds, char* b, bint flushed) noexcept nogil:
    if r.parts == 2:
        return _residual.backward_error(
            <cdouble*>r.data, <cdouble*>bounds.data, <cdouble*>b, r.length, flushed)
    return _residual.backward_error(
        <double*>r.data, <double*>bounds.data, <double*>b, r.length, flushed)


cdef double backward_error_in_modulus(Row r, Row bounds) noexcept nogil:
    if r.parts == 2:
        return _residual.backward_error_in_modulus(
            <cdouble*>r.data, <cdouble*>bounds.data, r.length)
    return _residual.backward_error_in_modulus(<double*>r.data, <double*>bounds.data, r.length)


cdef void correct_row(
    Iterate y, Row d, double* scales, Uncertainty doubt, Targets* targets, Progress* progress,
) noexcept nogil:
    if d.parts == 2:
        _correction.correct_row(y, <cdouble*>d.data, scales, d.length, doubt, targets, progress)
    else:
        _correction.correct_row(y, <double*>d.data, scales, d.length, doubt, targets, progress)


cdef void clear_small_residuals(Row r, Row bounds, double limit) noexcept nogil:
    _correction.clear_small_residuals(
        <double*>r.data, <double*>bounds.data, r.length * r.parts, limit)


cdef double largest_unmet(Row r, Row bounds, double limit) noexcept nogil:
    if r.parts == 2:
        return _correction.largest_unmet(<cdouble*>r.data, <cdouble*>bounds.data, r.length, limit)
    return _correction.largest_unmet(<double*>r.data, <double*>bounds.data, r.length, limit)


cdef double largest_unknown(Row y, double* scales) noexcept nogil:
    if y.parts == 2:
        return _correction.largest_unknown(<cdouble*>y.data, scales, y.length)
    return _correction.largest_unknown(<double*>y.data, scales, y.length)


cdef bint drop_if_negligible(Row y, double* scales, double level, double share) noexcept nogil:
    if y.parts == 2:
        return _correction.drop_if_negligible(<cdouble*>y.data, scales, y.length, level, share)
    return _correction.drop_if_negligible(<double*>y.data, scales, y.length, level, share)


cdef void plan_pass(LongPass* job, char* buffer, int spread) noexcept nogil:
    if is_complex(job.kind):
        _long.plan_pass(job, buffer, spread, <cdouble*>NULL)
    else:
        _long.plan_pass(job, buffer, spread, <double*>NULL)


cdef void subtract_products(LongPass* job) noexcept nogil:
    if is_complex(job.kind):
        _long.subtract_products(job, <cdouble*>NULL)
    else:
        _long.subtract_products(job, <double*>NULL)


cdef void find_closed(LongPass* job) noexcept nogil:
    if is_complex(job.kind):
        _long.find_closed(job, <cdouble*>NULL)
    else:
        _long.find_closed(job, <double*>NULL)


cdef double probe_inverse(Operand* a, Operand* x, char* scratch) noexcept nogil:
    if is_complex(x.kind):
        return _estimates.probe_inverse(a, x, scratch, <cdouble*>NULL)
    return _estimates.probe_inverse(a, x, scratch, <double*>NULL)


cdef double dynamic_range(Row y, Ordering* ordering) noexcept nogil:
    if y.parts == 2:
        return _correction.dynamic_range(<cdouble*>y.data, ordering, y.length)
    return _correction.dynamic_range(<double*>y.data, ordering, y.length)


cdef bint scale_by_matching(Operand* a, Factored* out, Call* call) noexcept nogil:
    if is_complex(a.kind):
        return _matching.scale_by_matching(a, out, call, <cdouble*>NULL)
    return _matching.scale_by_matching(a, out, call, <double*>NULL)


cdef bint copy_matched(Operand* a, char* out, int64_t* exponent, Call* call) noexcept nogil:
    if is_complex(a.kind):
        return _matching.copy_matched(a, <cdouble*>out, exponent, call)
    return _matching.copy_matched(a, <double*>out, exponent, call)


cdef Py_ssize_t exactly_dependent_row(Operand* a, Call* call) noexcept nogil:
    if is_complex(a.kind):
        return _modular.exactly_dependent_row(a, call, <cdouble*>NULL)
    return _modular.exactly_dependent_row(a, call, <double*>NULL)


cdef bint exact_determinant(
    Operand* a, bint estimated, double reach, Call* call, ScaledNumber* det,
) noexcept nogil:
    if is_complex(a.kind) or a.kind & COMPLEX:
        return _modular.exact_determinant(a, estimated, reach, call, det, <cdouble*>NULL)
    return _modular.exact_determinant(a, estimated, reach, call, det, <double*>NULL)


cdef void fetch_matrix(Operand a, Matrix out) noexcept nogil:
    if is_complex(out.kind):
        _rows.fetch_block(a, 0, out.rows, 0, a.columns, <cdouble*>out.data, out.stride)
    else:
        _rows.fetch_block(a, 0, out.rows, 0, a.columns, <double*>out.data, out.stride)


cdef Py_ssize_t factor_pivoted(
    LQ* f, Py_ssize_t nrhs, Swaps swaps, double* levels, double floor, Call* call,
) noexcept nogil:
    if is_complex(f.factors.kind):
        return _pivoting.factor_pivoted(f, nrhs, swaps, levels, floor, call, <cdouble*>NULL)
    return _pivoting.factor_pivoted(f, nrhs, swaps, levels, floor, call, <double*>NULL)


cdef void update_triangle(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, Pivoting pivoting, Team* team,
) noexcept nogil:
    if is_complex(t.rhs.kind):
        _update.update_triangle(t, e, first, count, pivoting, team, <cdouble*>NULL)
    else:
        _update.update_triangle(t, e, first, count, pivoting, team, <double*>NULL)


cdef void decompose(SVD* s, Matrix* c, Team* team) noexcept nogil:
    if is_complex(c.kind):
        _svd.decompose(s, c, team, <cdouble*>NULL)
    else:
        _svd.decompose(s, c, team, <double*>NULL)


cdef void add_adjoint_product(
    Matrix* c, Matrix* a, Matrix* b, Call* call, bint lower,
) noexcept nogil:
    if is_complex(c.kind):
        _rows.add_adjoint_product(c, a, b, call, <cdouble*>NULL, lower)
    else:
        _rows.add_adjoint_product(c, a, b, call, <double*>NULL, lower)


cdef void fit_series(Series* s) noexcept nogil:
    if is_complex(s.m.kind):
        _series.fit_series(s, <cdouble*>NULL)
    else:
        _series.fit_series(s, <double*>NULL)


cdef void lay_out_gradients(Gradients* g, Arena* arena, Py_ssize_t nrhs, Kind kind) noexcept nogil:
    if is_complex(kind):
        _sweep.lay_out_gradients(g, arena, nrhs, <cdouble*>NULL)
    else:
        _sweep.lay_out_gradients(g, arena, nrhs, <double*>NULL)


cdef void sweep_gradients(Gradients* g) noexcept nogil:
    if is_complex(g.high.kind):
        _sweep.sweep_gradients(g, <cdouble*>NULL)
    else:
        _sweep.sweep_gradients(g, <double*>NULL)
