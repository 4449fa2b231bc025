# A copy of a matrix under the scales of a matching, for its determinant.
#
# Along a chain of entries the scales multiply, and can leave the range of a double. A determinant
# needs only the sum of their exponents, so here they stay exponents.

from libc.math cimport rint
from libc.stdint cimport int64_t
from libc.string cimport memset

from dense.matching cimport Matching, _centre, _lay_out_matching, _match, _read_costs
from dense.rows cimport fetch_rows
from layout.operand cimport Operand
from machine.arena cimport Arena, empty_arena, laying_out
from machine.scalar cimport field, round_up, shifted
from machine.team cimport Call, release
from machine.tuning cimport PADDING


cdef inline bint copy_matched(Operand* a, field* out, int64_t* exponent, Call* call) noexcept nogil:
    """So that det(a) = det(out) 2^exponent. False if there is no matching or no memory."""
    cdef Py_ssize_t n = a.rows, stride, i, j
    cdef Arena arena = empty_arena()
    cdef Matching m
    cdef field* row
    memset(&m, 0, sizeof(Matching))
    m.n, m.stride = n, round_up(n, PADDING)
    while laying_out(&arena):
        _lay_out_matching(&m, &arena)
    cdef bint found = arena.block and _read_costs(&m, a[0], out, call) and _match(&m, call)
    # These arrays are free by the time that they take the exponents.
    cdef int* of_rows = m.reached
    cdef int* of_columns = m.roots
    if found:
        _centre(&m)
        for j in range(n):
            of_columns[j] = <int>rint(m.v[j])
            of_rows[m.rows[j]] = <int>rint(m.u[m.rows[j]] + m.v[j] - of_columns[j])
        for i in range(n):
            exponent[0] -= of_rows[i] + of_columns[i]
            stride = n
            row = fetch_rows(a, i, 1, out + i * n, &stride)
            for j in range(n):
                out[i * n + j] = shifted(row[j], of_rows[i] + of_columns[j]) if row[j] != 0 else 0
    release(arena.block)
    return found
