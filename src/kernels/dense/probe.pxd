# Checking an inverse X in O(n^2), by the backward error of X p as a solution of A z = p.
#
# The *probe* p is pseudo-random, with entry j divided by the size of column j, so that all
# columns count alike. The entries of z are sums that may cancel by chance, so in the bound
# |A| |z| + |p| each stands at its expected size, the root of the sum of the squares of its terms.
# The two parts of a complex entry count as two, so that small imaginary parts are checked too.

from libc.string cimport memset

from data.matrix cimport stride_for
from data.operand cimport Operand
from dense.fetch cimport fetch_rows
from dense.residual cimport backward_error
from machine.double_double cimport add_product_sizes
from machine.scalar cimport modulus, pseudorandom, unit_scale
from machine.types cimport field
from machine.vec cimport (
    Vec, absolute, first, fma, larger, load, load_first, mul_add, real_parts, root, splat, store,
    total, width_of,
)


cdef inline void _make_probe(Operand* x, field* p, field* buffer) noexcept nogil:
    """p is zeros at first."""
    cdef Py_ssize_t n = x.rows, stride, i, j
    cdef field* row
    for i in range(n):
        stride, j = stride_for(n), 0
        row = fetch_rows(x, i, 1, buffer, &stride)
        while j < n:
            store(p + j, larger(absolute(load_first(row + j, n - j)), load(p + j)))
            j += width_of(p)
    for j in range(n):
        p[j] = pseudorandom(j) * unit_scale(modulus(p[j]))


cdef inline void _multiply(
    Operand* x, field* p, field* z, field* sizes, field* buffer,
) noexcept nogil:
    """z = X p for a real p, and the expected sizes of its entries."""
    cdef Py_ssize_t n = x.rows, stride, i, j
    cdef Vec[field] term, value, size, most
    cdef field* row
    for i in range(n):
        stride, j = stride_for(n), 0
        value = size = most = Vec[field](0.0)
        row = fetch_rows(x, i, 1, buffer, &stride)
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


cdef inline double probe_inverse(Operand* a, Operand* x, char* scratch, field* _) noexcept nogil:
    """The backward error; NaN if X is not finite. `scratch` has room for five padded rows."""
    cdef Py_ssize_t n = a.rows, length = stride_for(n), stride, i, j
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
        stride, j = length, 0
        value = size = Vec[field](0.0)
        row = fetch_rows(a, i, 1, buffer, &stride)
        while j < n:
            entry = load_first(row + j, n - j)
            value = mul_add(entry, load(z + j), value)
            size = add_product_sizes[field](size, entry, load(sizes + j))
            j += width_of(p)
        bounds[i] = first(total(size) + absolute(splat(p[i])))
        p[i] -= first(total(value))
    return backward_error(p, bounds, <field*>NULL, n)
