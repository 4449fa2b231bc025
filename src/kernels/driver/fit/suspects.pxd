# Finding the rows and columns that may be rounding noise, and copying a matrix without them.
#
# Scaling cannot tell cos(pi / 2) from a quantity in small units. A *line* is a row or a column.
# It is *suspect* if its norm before weighting is not zero, but under the `suspect_limit`.

from libc.math cimport INFINITY, sqrt

from data.equations cimport NORM_BLOCK, Equations, Lines, rows_as_operand, weight_of
from data.fit_problem cimport SUSPECT_COLUMN, SUSPECT_ROW, SuspectKind
from data.matrix cimport Matrix, Row, clear_row, fill_padded, real_row, row_of, take_rows
from data.operand cimport Operand, get_entry, given_entry, set_entry, strided
from driver.fit.policy cimport suspect_limit
from householder._simd cimport dense
from machine.arena cimport Arena, laying_out, take, take_reals
from machine.scalar cimport modulus, size_of
from machine.team cimport release
from machine.tuning cimport FETCH_ROWS
from machine.types cimport Kind

ctypedef struct Line:
    SuspectKind kind
    Py_ssize_t index
    double norm

ctypedef struct Suspects:
    Operand a
    # That of the fit.
    Kind kind
    Lines rows, columns
    # The largest norm of a line, and the limit that follows from it.
    double largest, limit
    # Those of the shorter side come first: the rank is the likelier to depend on them.
    Line* lines
    Py_ssize_t count
    char* scratch
    # Of the copy, which has memory only once it is made. That of a tall matrix is transposed.
    Matrix copy
    Arena arena, copy_arena


cdef inline void open_suspects(Suspects* s) noexcept nogil:
    s.arena = s.copy_arena = Arena(NULL, 0)


cdef inline void close_suspects(Suspects* s) noexcept nogil:
    release(s.copy_arena.block)
    release(s.arena.block)


cdef inline Operand _transposed(Operand a) noexcept nogil:
    return strided(a.data, a.kind, a.columns, a.rows, a.column_stride, a.row_stride)


cdef inline void _find_norms(Suspects* s, Equations* e, bint weighted) noexcept nogil:
    """Either way, the rows of weight zero are left out."""
    cdef Py_ssize_t i
    if s.rows.factors:
        fill_padded(s.rows.factors, s.a.rows, 0)
        for i in range(s.a.rows):
            s.rows.factors[i] = sqrt(weight_of(e, i)) if weighted else <double>(weight_of(e, i) > 0)
    if s.a.rows > s.a.columns:
        dense.find_norms(_transposed(s.a), s.columns, s.rows, s.scratch, s.kind)
    else:
        dense.find_norms(s.a, s.rows, s.columns, s.scratch, s.kind)


cdef inline void _list_lines(Suspects* s, SuspectKind kind, double limit) noexcept nogil:
    cdef double* norms = s.rows.norms if kind == SUSPECT_ROW else s.columns.norms
    cdef Py_ssize_t i
    for i in range(s.a.rows if kind == SUSPECT_ROW else s.a.columns):
        if 0 < norms[i] < limit:
            s.lines[s.count] = Line(kind=kind, index=i, norm=norms[i])
            s.count += 1


cdef inline bint find_suspects(Suspects* s, Operand a, Kind kind, Equations* e) noexcept nogil:
    """Of a matrix with the weights in e. False if s.arena cannot be had."""
    cdef Py_ssize_t m = a.rows, n = a.columns
    s.a, s.kind, s.count = a, kind, 0
    s.rows.factors = s.columns.factors = NULL
    while laying_out(&s.arena):
        s.rows.norms, s.columns.norms = take_reals(&s.arena, m), take_reals(&s.arena, n)
        if e.weights.data:
            s.rows.factors = take_reals(&s.arena, m)
        s.scratch = take(&s.arena, (FETCH_ROWS + 1) * NORM_BLOCK * size_of(kind))
        # A line may be listed twice: see `add_small_lines`.
        s.lines = <Line*>take(&s.arena, 2 * (m + n) * sizeof(Line))
    if not s.arena.block:
        return False
    _find_norms(s, e, weighted=False)
    s.largest = max(
        dense.largest_of(real_row(s.rows.norms, m)), dense.largest_of(real_row(s.columns.norms, n)))
    s.limit = suspect_limit(s.largest, m, n)
    _list_lines(s, SUSPECT_ROW if m < n else SUSPECT_COLUMN, s.limit)
    _list_lines(s, SUSPECT_COLUMN if m < n else SUSPECT_ROW, s.limit)
    return True


cdef inline void add_small_lines(
    Suspects* s, SuspectKind kind, Equations* e, double share,
) noexcept nogil:
    """Also list those of one kind that, once weighted, are under this share of their largest."""
    if e.weights.data:
        _find_norms(s, e, weighted=True)
    cdef Row rows = real_row(s.rows.norms, s.a.rows)
    cdef Row columns = real_row(s.columns.norms, s.a.columns)
    cdef double largest = dense.largest_of(rows if kind == SUSPECT_ROW else columns)
    if largest < INFINITY:
        _list_lines(s, kind, share * largest)


cdef inline double largest_suspect_entry(Suspects* s) noexcept nogil:
    """Or 0, if no entry is under the limit. For a matrix with no weights."""
    cdef double largest = 0, size
    cdef Py_ssize_t i, j
    for i in range(s.a.rows):
        for j in range(s.a.columns):
            size = modulus(given_entry(&s.a, i, j))
            if largest < size < s.limit:
                largest = size
    return largest


cdef inline bint _copy_matrix(Suspects* s) noexcept nogil:
    cdef Operand a = _transposed(s.a) if s.a.rows > s.a.columns else s.a
    while laying_out(&s.copy_arena):
        s.copy = take_rows(&s.copy_arena, a.rows, a.columns, s.kind)
    if s.copy_arena.block:
        dense.fetch_matrix(a, s.copy)
    return s.copy_arena.block != NULL


cdef inline Operand copy_of(Suspects* s) noexcept nogil:
    """The latest, in the shape of the matrix."""
    cdef Operand copy = rows_as_operand(&s.copy, 0, s.copy.rows)
    return _transposed(copy) if s.a.rows > s.a.columns else copy


cdef inline bint copy_without_lines(Suspects* s, Py_ssize_t count) noexcept nogil:
    """With zeros in the first `count` of the list. False if s.copy_arena cannot be had."""
    cdef SuspectKind along = SUSPECT_COLUMN if s.a.rows > s.a.columns else SUSPECT_ROW
    cdef Py_ssize_t k, i
    if not _copy_matrix(s):
        return False
    for k in range(count):
        if s.lines[k].kind == along:
            clear_row(row_of(&s.copy, s.lines[k].index))
        else:
            for i in range(s.copy.rows):
                set_entry(&s.copy, i, s.lines[k].index, 0)
    return True


cdef inline bint copy_without_entries(Suspects* s) noexcept nogil:
    """With zeros for all that are under the limit. False if s.copy_arena cannot be had."""
    cdef Py_ssize_t i, j
    if not _copy_matrix(s):
        return False
    for i in range(s.copy.rows):
        for j in range(s.copy.columns):
            if modulus(get_entry(&s.copy, i, j)) < s.limit:
                set_entry(&s.copy, i, j, 0)
    return True
