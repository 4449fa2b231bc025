# A *panel* is a run of reflectors that is applied as one. With their rows in V, that is the
# compact WY form of Schreiber and Van Loan,
#
#     H0 H1 ... = I - V^H T V,    T^-1 = diag(1 / tau) + upper(V V^H),
#
# with T^H for T if the order is reversed. T, V^H and V are packed for the tile kernel. For rows
# that fit in the cache, a panel is instead a series of the cheaper forms of rank4.pxd.

from dense.factoring.rank4 cimport apply_rank4, form_rank4
from dense.factoring.tile cimport (
    SET, SUBTRACT, UNBOUNDED, TermRange, band, is_cached, multiply, pack, pack_adjoint,
)
from dense.rows cimport end_of, largest_of
from layout.matrix cimport LQ, Matrix, row_start, spans_of
from machine.scalar cimport number, parts_of, pieces, round_up
from machine.team cimport Team
from machine.vec cimport Vec, load, mul_sub, splat, store, width_of

cdef enum Packed:
    T_FACTOR, V_ADJOINT, V_ROWS

ctypedef struct Panel:
    char* memory
    Py_ssize_t count
    # Of a row that is padded to vectors, it touches `length` columns, and not the last `spared`.
    # The first reflector starts in column `diagonal` of those.
    Py_ssize_t length, spared, diagonal
    bint backward, in_fours


cdef inline Panel empty_panel(Team* team, int half) noexcept nogil:
    return Panel(
        memory=team.shared + half * (team.shared_bytes // 2), count=0, length=0, spared=0,
        diagonal=0, backward=False, in_fours=False)


cdef inline number* _packed(Panel* panel, Packed which, number* _) noexcept nogil:
    cdef Py_ssize_t count = round_up(panel.count, width_of(_))
    cdef Py_ssize_t before = count + (which - V_ADJOINT) * panel.length if which != T_FACTOR else 0
    return <number*>panel.memory + count * before * parts_of(_)


cdef inline void _pack_wy(
    Panel* panel, LQ* f, number* v, double* tau, number* scratch,
) noexcept nogil:
    cdef Py_ssize_t width = width_of(v), stride = f.factors.stride, i, j, vector
    cdef Py_ssize_t count = panel.count, length = panel.length, size = round_up(count, width)
    cdef number* gram = scratch
    cdef number* t = scratch + count * size
    cdef number* adjoint = _packed(panel, V_ADJOINT, v)
    cdef Vec[number] piece
    cdef TermRange terms = band(length, -panel.diagonal, UNBOUNDED)
    pack_adjoint(adjoint, v, stride, count, length, panel.diagonal)
    pack(_packed(panel, V_ROWS, v), v, stride, count, length, panel.diagonal)
    # Above the diagonal of V V^H, the zeros of the packed operand hide the L in v.
    terms.upper = True
    multiply(gram, size, SET, v, stride, adjoint, count, length, count, terms)
    for i in range(count):
        for vector in range(size // width):
            store(t + i * size + vector * width, Vec[number](0.0))
        t[i * size + i] = 1
    for j in range(count - 1, -1, -1):
        for vector in range(j // width, size // width):
            piece = load(t + j * size + vector * width) * Vec[number](tau[j])
            store(t + j * size + vector * width, piece)
            for i in range(j - 1, -1, -1):
                store(t + i * size + vector * width, mul_sub(
                    splat(gram[i * size + j]), piece, load(t + i * size + vector * width)))
    if panel.backward:
        pack_adjoint(_packed(panel, T_FACTOR, v), t, size, count, count, 0)
    else:
        pack(_packed(panel, T_FACTOR, v), t, size, count, count, 0)


cdef inline void form_wy(
    Panel* panel, LQ* f, Py_ssize_t first, Py_ssize_t last, Py_ssize_t rows, number* scratch,
    bint backward,
) noexcept nogil:
    """Make a panel of reflectors first..last, for so many rows; empty, if none does anything."""
    cdef Py_ssize_t width = width_of(scratch), start = (first + f.offset) & -width
    cdef Py_ssize_t end = end_of(spans_of(f), last - 1, f.factors.columns, scratch)
    cdef Py_ssize_t size = 4 // parts_of(scratch), i, k, left
    panel[0] = Panel(
        panel.memory, count=last - first, length=end - start,
        spared=round_up(f.factors.columns, width) - end, diagonal=first + f.offset - start,
        backward=backward, in_fours=is_cached(rows, end - start, scratch))
    if f.ordering and largest_of(f.tau + first, panel.count) == 0:
        panel.count = 0
    elif not panel.in_fours:
        _pack_wy(panel, f, row_start(&f.factors, first, scratch) + start, f.tau + first, scratch)
    else:
        for i in range(pieces(panel.count, size)):
            k = first + i * size
            left = (k + f.offset) & -width
            form_rank4(
                <number*>panel.memory + 8 * i * panel.length,
                row_start(&f.factors, k, scratch) + left, f.factors.stride, f.tau + k,
                min(last - k, size), end - left, k + f.offset - left, backward)


cdef inline void apply_panel(
    Panel* panel, Matrix* c, Py_ssize_t first, Py_ssize_t last, number* scratch,
) noexcept nogil:
    """C -= ((C V^H) T) V for rows first..last of C: up to MAX_PANEL, or TALL_ROWS long ones."""
    cdef Py_ssize_t count = panel.count, length = panel.length, rows = last - first, step, i, left
    cdef Py_ssize_t width = width_of(scratch), size = round_up(count, width)
    cdef Py_ssize_t fours = pieces(count * parts_of(scratch), 4)
    cdef number* dots = scratch
    cdef number* amounts = scratch + rows * size
    cdef number* top = row_start(c, first, scratch) + round_up(c.columns, width)
    top -= panel.spared + length
    if panel.in_fours or count == 0:
        for step in range(fours):
            i = fours - 1 - step if panel.backward else step
            left = (panel.diagonal + 4 * i // parts_of(top)) & -width
            apply_rank4(
                top + left, c.stride, rows, <number*>panel.memory + 8 * i * length, length - left)
        return
    multiply(
        dots, size, SET, top, c.stride, _packed(panel, V_ADJOINT, top), rows, length, count,
        band(length, -panel.diagonal, UNBOUNDED))
    multiply(
        amounts, size, SET, dots, size, _packed(panel, T_FACTOR, top), rows, count, count,
        band(count, 0, UNBOUNDED) if panel.backward else band(count, UNBOUNDED, 0))
    multiply(
        top, c.stride, SUBTRACT, amounts, size, _packed(panel, V_ROWS, top), rows, count, length,
        band(count, UNBOUNDED, -panel.diagonal))
