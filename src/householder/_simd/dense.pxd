# The dense kernels, as the driver calls them. Each is documented where src/kernels/dense has it.

from libc.stdint cimport int64_t

from data.equations cimport Equations, Gradients, Lines
from data.fit_problem cimport Series
from data.matrix cimport LQ, Factored, Matrix, Order, Ordering
from data.operand cimport Operand
from data.operations cimport Finding, Iterate, Place, Residual, Scaling, Sides
from data.request cimport Progress, Targets, Uncertainty
from data.triangle cimport SVD, Pivoting, Swaps, Triangle
from machine.arena cimport Arena
from machine.team cimport Call, Team
from machine.types cimport field

cdef Py_ssize_t vector_bytes() noexcept nogil

# These go by the element type of the factors.
cdef bint factor(LQ* f, Team* team, double floor) noexcept nogil
cdef Py_ssize_t dependent_row(LQ* f, double tol) noexcept nogil
cdef double estimate_rcond(
    LQ* f, double threshold, double* closer, char* vector,
) noexcept nogil
cdef void apply_q(
    Matrix* rows, LQ* f, Py_ssize_t count, bint adjoint, bint many, Team* team,
) noexcept nogil
cdef void solve_l(Matrix* rows, LQ* f, bint adjoint, bint many, Team* team) noexcept nogil

# Padded rows.
cdef double largest_of(field* row, Py_ssize_t n) noexcept nogil
cdef bint is_finite(field* row, Py_ssize_t n) noexcept nogil
cdef void span_of(double* sizes, Py_ssize_t n, double* least, double* most) noexcept nogil
cdef double square_of(Matrix* m, Py_ssize_t row, Py_ssize_t start, field* _) noexcept nogil
cdef void scale_row(field* row, Py_ssize_t count, double factor) noexcept nogil
cdef void subtract_row(field* row, field* other, Py_ssize_t count, field factor) noexcept nogil

# Square systems.
cdef bint has_zero(Operand* a, char* scratch, field* _) noexcept nogil
cdef bint find_ordering(
    Ordering* out, Operand a, Order order, Arena* memory, Team* team, field* _,
) noexcept nogil
cdef void copy_scaled(Scaling* s, double* column_sizes, field* _) noexcept nogil
cdef void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, double* scales, Team* team, field* _,
) noexcept nogil
cdef bint load_rhs(
    Sides* sides, Place* place, double* scale, double rcond, field* b, field* r,
) noexcept nogil
cdef bint store_solution(
    Sides* sides, Place* place, double* scale, field* y, field* x,
) noexcept nogil
cdef void reload_solution(Sides* sides, Place* place, double* scale, field* y) noexcept nogil
cdef void compute_residuals(Residual* job, field* _) noexcept nogil
cdef double backward_error(field* r, field* bounds, field* b, Py_ssize_t n) noexcept nogil
cdef double backward_error_in_modulus(field* r, field* bounds, Py_ssize_t n) noexcept nogil
cdef void correct_row(
    Iterate y, field* d, double* scales, Py_ssize_t n, Uncertainty doubt, Targets* targets,
    Progress* progress,
) noexcept nogil
cdef void clear_small_residuals(field* r, field* bounds, Py_ssize_t n, double limit) noexcept nogil
cdef double largest_unmet(field* r, field* bounds, Py_ssize_t n, double limit) noexcept nogil
cdef bint drop_if_negligible(
    field* y, double* scales, Py_ssize_t n, double level, double share,
) noexcept nogil
cdef double probe_inverse(Operand* a, Operand* x, char* scratch, field* _) noexcept nogil
cdef double spread_of(field* y, Ordering* ordering, Py_ssize_t n) noexcept nogil
cdef bint scale_by_matching(Operand* a, Factored* out, Call* call, field* _) noexcept nogil
cdef field determinant_double_double(LQ* f, field* lows, int64_t* exponent) noexcept nogil
cdef Py_ssize_t exactly_dependent_row(Operand* a, Call* call, field* _) noexcept nogil
cdef Finding whole_determinant(Operand* a, int64_t exponent, Call* call, field* out) noexcept nogil

# Least squares.
cdef void fetch_block(
    Operand a, Py_ssize_t top, Py_ssize_t rows, Py_ssize_t first, Py_ssize_t count, field* out,
    Py_ssize_t stride,
) noexcept nogil
cdef Py_ssize_t factor_pivoted(
    LQ* f, Py_ssize_t nrhs, Swaps swaps, double* levels, double floor, Call* call, field* _,
) noexcept nogil
cdef void update_triangle(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, Pivoting pivoting, Team* team,
    field* _,
) noexcept nogil
cdef void bidiagonalize(SVD* s, Call* call, field* _) noexcept nogil
cdef void diagonalize(SVD* s, Call* call, field* _) noexcept nogil
cdef void add_adjoint_product(
    Matrix* c, Matrix* a, Matrix* b, Call* call, field* _, bint lower,
) noexcept nogil
cdef void find_norms(Operand m, Lines rows, Lines columns, field* scratch) noexcept nogil
cdef void fit_series(Series* s, field* _) noexcept nogil
cdef void lay_out_gradients(Gradients* g, Arena* arena, Py_ssize_t nrhs, field* _) noexcept nogil
cdef void sweep_gradients(Gradients* g, field* _) noexcept nogil
