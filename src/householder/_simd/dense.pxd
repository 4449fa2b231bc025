# The door to src/native/dense, where each of these kernels is documented.
# src/doors.py writes the module behind this, which is compiled for each instruction set.

from libc.stdint cimport int64_t

from layout.equations cimport SVD, Equations, Gradients, Pivoting, Swaps, Triangle
from layout.fit_problem cimport Series
from layout.long_numbers cimport LongPass
from layout.matrix cimport LQ, Factored, Matrix, Ordering, Row
from layout.operand cimport Operand
from layout.problem cimport Problem
from layout.request cimport Progress, Targets, Uncertainty
from layout.square cimport Residual, RhsPlace, ScaledNumber, Scaling
from machine.scalar cimport cdouble
from machine.team cimport Call, Team

cdef Py_ssize_t vector_bytes() noexcept nogil

# Factors, of any element type.
cdef bint factor_lq(LQ* f, Team* team, double floor) noexcept nogil
cdef Py_ssize_t dependent_row(
    LQ* f, Py_ssize_t first, Py_ssize_t last, double tol,
) noexcept nogil
cdef double estimate_rcond(LQ* f, double threshold, double* closer, char* vector) noexcept nogil
cdef void apply_q(
    Matrix* rows, LQ* f, Py_ssize_t count, bint backward, bint many, Team* team,
) noexcept nogil
cdef void solve_l(Matrix* rows, LQ* f, bint adjoint, bint many, Team* team) noexcept nogil

# Padded rows.
cdef double largest_of(Row row) noexcept nogil
cdef bint is_finite(Row row) noexcept nogil
cdef void span_of(double* sizes, Py_ssize_t n, double* least, double* most) noexcept nogil
cdef double square_of(Matrix* m, Py_ssize_t row, Py_ssize_t start) noexcept nogil
cdef void scale_row(Row row, double factor) noexcept nogil
cdef void subtract_row(Row row, Row other, cdouble factor) noexcept nogil

# Square systems.
cdef bint has_zero(Operand* a, char* scratch) noexcept nogil
cdef bint find_ordering(Ordering* out, Operand a, Team* team, bint reorder) noexcept nogil
cdef void copy_scaled(Scaling* s, double* column_sizes) noexcept nogil
cdef void solve_rows(
    Matrix* rows, LQ* f, bint adjoint, bint many, bint flushed, Team* team,
) noexcept nogil
cdef void read_rhs(Problem* p, RhsPlace* place, Row row) noexcept nogil
cdef bint load_rhs(
    Problem* p, RhsPlace* place, double* scale, int lift, double limit, Row b, Row r,
) noexcept nogil
cdef bint store_solution(Problem* p, RhsPlace* place, double* scale, Row y, Row x) noexcept nogil
cdef void reload_solution(Problem* p, RhsPlace* place, double* scale, Row y) noexcept nogil
cdef void compute_residuals(Residual* job) noexcept nogil
cdef double backward_error(Row r, Row bounds, char* b, bint flushed) noexcept nogil
cdef double backward_error_in_modulus(Row r, Row bounds) noexcept nogil
cdef void correct_row(
    Row y, Row y_low, Row y_dropped, Row d, double* scales, Uncertainty doubt, Targets* targets,
    Progress* progress,
) noexcept nogil
cdef void clear_small_residuals(Row r, Row bounds, double limit) noexcept nogil
cdef double largest_unmet(Row r, Row bounds, double limit) noexcept nogil
cdef double largest_unknown(Row y, double* scales) noexcept nogil
cdef bint drop_if_negligible(Row y, double* scales, double level, double share) noexcept nogil
cdef void plan_pass(LongPass* job, char* buffer, int spread) noexcept nogil
cdef void subtract_products(LongPass* job) noexcept nogil
cdef void find_closed(LongPass* job) noexcept nogil
cdef double probe_inverse(Operand* x, Operand* a, char* scratch) noexcept nogil
cdef double dynamic_range(Row y, Ordering* ordering) noexcept nogil
cdef bint scale_by_matching(Operand* a, Factored* out, Call* call) noexcept nogil
cdef bint copy_matched(Operand* a, char* out, int64_t* exponent, Call* call) noexcept nogil
cdef void list_primes() noexcept nogil
cdef Py_ssize_t exactly_dependent_row(Operand* a, Call* call) noexcept nogil
cdef void exact_determinant(
    Operand* a, bint estimated, double reach, Call* call, ScaledNumber* det,
) noexcept nogil

# Least squares.
cdef void fetch_matrix(Operand a, Matrix out) noexcept nogil
cdef Py_ssize_t factor_pivoted(
    LQ* f, Py_ssize_t nrhs, Swaps swaps, double* levels, double floor, Call* call,
) noexcept nogil
cdef void update_triangle(
    Triangle* t, Equations* e, Py_ssize_t first, Py_ssize_t count, Pivoting pivoting, Team* team,
) noexcept nogil
cdef void decompose(SVD* s, Matrix* c, Team* team) noexcept nogil
cdef void add_adjoint_product(
    Matrix* c, Matrix* a, Matrix* b, Call* call, bint lower,
) noexcept nogil
cdef void fit_series(Series* s) noexcept nogil
cdef void sweep_gradients(Gradients* g) noexcept nogil
