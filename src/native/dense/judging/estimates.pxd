# Two estimates in O(n^2): of the condition of a matrix, and of the accuracy of its inverse.
#
# rcond: the smallest singular value of D^-1 L, where D holds the norms of the rows of A.
#
# Inverse iteration solves with that matrix and its adjoint in turn. Each solve gives
# an estimate from above that is no larger than the one before.
#
# Checking an inverse X in O(n^2), by the backward error of X p as a solution of A z = p.
#
# The *probe* p is pseudo-random, with entry j divided by the size of column j, so that all
# columns count alike. The entries of z are sums that may cancel by chance, so in the bound
# |A| |z| + |p| each stands at its expected size, the root of the sum of the squares of its terms.
# The two parts of a complex entry count as two, so that small imaginary parts are checked too.

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from dense.refining.residual cimport backward_error
from dense.rows cimport fetch_row
from dense.solving.substitution cimport solve_few
from layout.matrix cimport LQ, Matrix, padded_matrix, reflector_count, stride_for
from layout.operand cimport Operand
from layout.request cimport has_levelled_off
from machine.double_double cimport add_product_sizes
from machine.scalar cimport field, modulus, number, pseudorandom, round_up, unit_scale
from machine.tuning cimport CLEAR_MARGIN, PADDING
from machine.vec cimport (
    Vec, absolute, first, fma, larger, load, load_first, mul_add, real_parts, root, splat, store,
    total, width_of,
)

cdef enum:
    MAX_SOLVES = 10


cdef inline double estimate_rcond(
    LQ* f, double threshold, double* closer, number* vector,
) noexcept nogil:
    """Estimate rcond, only as closely as comparing it with `threshold` needs.

    Unless `closer` is NULL, the iteration goes on to its end and leaves the value there.
    `vector`, one padded row, ends as a multiple of the left singular vector. A zero on the
    diagonal of L, or an overflow, gives 0.
    """
    cdef Py_ssize_t n = reflector_count(f), i, solve
    cdef Matrix row = padded_matrix(<char*>vector, f.factors.kind, rows=1, columns=n)
    cdef double estimate = INFINITY, enough = 0, before, shrink = 1, square, size
    cdef bint adjoint
    for i in range(round_up(n, PADDING)):
        vector[i] = pseudorandom(i) if i < n else 0
    for solve in range(MAX_SOLVES):
        adjoint = solve & 1
        for i in range(n):
            _scale(vector + i, shrink if adjoint else shrink * f.row_norms[i])
        solve_few(&row, f, adjoint, vector)
        square = 0
        for i in range(n):
            if adjoint:
                _scale(vector + i, f.row_norms[i])
            size = modulus(vector[i])
            square += size * size
        if not 0 < square < INFINITY:
            estimate = 0
            break
        shrink = 1 / sqrt(square)
        if solve > 0:
            before = estimate
            estimate = shrink
            if adjoint and not enough and estimate > CLEAR_MARGIN * threshold:
                enough = estimate
            if adjoint and ((enough and not closer) or has_levelled_off(estimate, before)):
                break
    if closer:
        closer[0] = min(estimate, 1.0)
    return min(enough if enough else estimate, 1.0)


cdef inline void _scale(number* value, double factor) noexcept nogil:
    value[0] = first(splat(value[0]) * Vec[number](factor))


cdef inline void _make_probe(Operand* x, field* p, field* buffer) noexcept nogil:
    """p is zeros at first."""
    cdef Py_ssize_t n = x.rows, i, j
    cdef field* row
    for i in range(n):
        j = 0
        row = fetch_row(x, i, buffer)
        while j < n:
            store(p + j, larger(absolute(load_first(row + j, n - j)), load(p + j)))
            j += width_of(p)
    for j in range(n):
        p[j] = pseudorandom(j) * unit_scale(modulus(p[j]))


cdef inline void _multiply(
    Operand* x, field* p, field* z, field* sizes, field* buffer,
) noexcept nogil:
    """z = X p for a real p, and the expected sizes of its entries."""
    cdef Py_ssize_t n = x.rows, i, j
    cdef Vec[field] term, value, size, most
    cdef field* row
    for i in range(n):
        j = 0
        value = size = most = Vec[field](0.0)
        row = fetch_row(x, i, buffer)
        while j < n:
            term = load_first(row + j, n - j) * real_parts(load(p + j))
            value = value + term
            size = fma(term, term, size)
            most = larger(absolute(term), most)
            j += width_of(p)
        value = total(value)
        z[i] = first(value)
        # The squares of small terms underflow.
        size = larger(root(total(size)), total(most) * Vec[field](1.0 / width_of(p)))
        sizes[i] = first(larger(size, absolute(value)))


cdef inline double probe_inverse(Operand* x, Operand* a, char* scratch, field* _) noexcept nogil:
    """The backward error; NaN if X is not finite. `scratch` has room for five padded rows."""
    cdef Py_ssize_t n = a.rows, length = stride_for(n), i, j
    cdef field* p = <field*>scratch
    cdef field* z = p + length
    cdef field* sizes = z + length
    cdef field* bounds = sizes + length
    cdef field* buffer = bounds + length
    cdef field* row
    cdef Vec[field] entry, value, size
    memset(scratch, 0, 4 * length * sizeof(field))
    _make_probe(x, p, buffer)
    _multiply(x, p, z, sizes, buffer)
    for i in range(n):
        j = 0
        value = size = Vec[field](0.0)
        row = fetch_row(a, i, buffer)
        while j < n:
            entry = load_first(row + j, n - j)
            value = mul_add(entry, load(z + j), value)
            size = add_product_sizes[field](size, entry, load(sizes + j))
            j += width_of(p)
        bounds[i] = first(total(size) + absolute(splat(p[i])))
        p[i] -= first(total(value))
    return backward_error(p, bounds, <field*>NULL, n, flushed=False)
