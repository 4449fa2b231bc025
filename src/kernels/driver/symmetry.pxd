# Inverses as symmetric as their matrices.
#
# A computed inverse X has a small residual A X - I. Averaging it with its transpose brings in
# X A - I, which is small only if the columns of L do not far outgrow their diagonal entries.
# Pivoting among the rows would see to that, and taking them *farthest first* does nearly as well.

from libc.math cimport INFINITY, fabs, sqrt

from data.matrix cimport LQ, Ordering, keep_order, span_all
from data.operand cimport Operand, conjugate_of, get_beta, get_entry, given_entry
from machine.scalar cimport is_complex, is_single, modulus, pieces
from machine.types cimport Kind, cdouble, real

cdef enum:
    # The order of a block that stays in cache, with its mirror image.
    BLOCK = 16


cdef inline bint is_symmetric(Operand* a, bint hermitian) noexcept nogil:
    cdef Py_ssize_t n = a.rows, block, i, j
    cdef cdouble value
    for block in range(pieces(n, BLOCK)):
        for j in range(min((block + 1) * BLOCK, n)):
            for i in range(max(block * BLOCK, j + (not hermitian)), min((block + 1) * BLOCK, n)):
                value = given_entry(a, i, j)
                if given_entry(a, j, i) != (conjugate_of(value) if hermitian else value):
                    return False
    return True


cdef inline bint outgrows_diagonal(LQ* f, double limit, double* scratch) noexcept nogil:
    """Whether an entry of L, with rows of unit length, exceeds the diagonal one above it so far."""
    cdef Py_ssize_t i, k
    for i in range(f.factors.rows):
        scratch[i] = limit * modulus(get_beta(f, i)) / f.row_norms[i]
        for k in range(i):
            if modulus(get_entry(&f.factors, i, k)) > scratch[k] * f.row_norms[i]:
                return True
    return False


cdef inline void order_farthest_first(
    Ordering* out, Operand* a, double* units, double* distances,
) noexcept nogil:
    """Take next the row that is farthest from all that are taken. The two rows are scratch.

    Under a unit diagonal, the distance between i and k is | |a_ii| + |a_kk| - 2 |a_ik| |.
    """
    cdef int n = a.rows, place, far, row, i, k
    cdef double size
    keep_order(out, n)
    for i in range(n):
        size = modulus(given_entry(a, i, i))
        units[i], distances[i] = 1 / sqrt(size) if size else 0, INFINITY
    for place in range(n - 1):
        i, far = out.rows[place], place + 1
        for k in range(place + 1, n):
            row = out.rows[k]
            distances[row] = min(distances[row], _distance(a, units, i, row))
            if distances[row] > distances[out.rows[far]]:
                far = k
        out.rows[place + 1], out.rows[far] = out.rows[far], out.rows[place + 1]
    span_all(out, n)


cdef inline double _distance(Operand* a, double* units, int i, int k) noexcept nogil:
    """A zero on the diagonal has the unit 0, and is left unscaled."""
    cdef double between = modulus(given_entry(a, i, k)) * (units[i] or 1) * (units[k] or 1)
    return fabs((units[i] != 0) + (units[k] != 0) - 2 * between)


cdef inline void _average(real* x, Py_ssize_t n, Py_ssize_t step, real sign) noexcept nogil:
    """Make x equal to its transpose times the sign. Its entries are `step` apart.

    A zero may be an entry that refinement has given up, so it gives way to its mirror image.
    """
    cdef Py_ssize_t block, i, j
    cdef real one, other
    for block in range(pieces(n, BLOCK)):
        for j in range(min((block + 1) * BLOCK, n)):
            for i in range(max(block * BLOCK, j), min((block + 1) * BLOCK, n)):
                one, other = x[(i * n + j) * step], x[(j * n + i) * step] * sign
                if one == 0 or other == 0:
                    one += other
                elif one != other:
                    one = one / 2 + other / 2
                x[(j * n + i) * step], x[(i * n + j) * step] = one * sign + 0, one + 0


cdef inline void symmetrize(char* x, Kind kind, Py_ssize_t n, bint hermitian) noexcept nogil:
    """Average each entry with its mirror image. Copying one triangle would spoil the residual."""
    cdef Py_ssize_t parts = 1 + is_complex(kind), part
    for part in range(parts):
        if is_single(kind):
            _average[float](<float*>x + part, n, parts, -1 if part and hermitian else 1)
        else:
            _average[double](<double*>x + part, n, parts, -1 if part and hermitian else 1)
