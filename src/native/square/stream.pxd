# Equations that are solved as they arrive.
#
# A new equation is reflected by all earlier reflectors, gives one more unknown of y and one
# more reflector, and its row of L is then dropped. What is kept is a triangle, in *segments*
# of MAX_PANEL reflectors without the columns that they leave alone. Nothing before `rank` is
# ever changed, so equations count as added only once the caller has raised it.
#
# The condition is estimated from extra right-hand sides of pseudo-random numbers, the *probes*: the
# root mean square of their k-th unknowns estimates the norm of row k of the inverse of L.

from libc.math cimport INFINITY, hypot, sqrt
from libc.string cimport memcpy

from householder._simd cimport dense
from layout.matrix cimport LQ, Matrix, address_of, reflector_count
from layout.operand cimport (
    Operand, conjugate_of, get_beta, get_entry, operand_entry, rows_from, set_entry,
)
from layout.problem cimport (
    CONTRADICTS, INDISTINCT, NO_FAILURE, OVERFLOW, REDUNDANT, Failure, Reason, failure_of,
)
from machine.scalar cimport cdouble, eps_of, modulus, pieces, pseudorandom, round_up, size_of
from machine.team cimport Call, interrupted
from machine.tuning cimport MANY_RHS, MAX_PANEL, PADDING
from square.lq cimport RowFactoring, load_scaled_rows, open_factoring
from square.policy cimport is_indistinct, redundant_miss

cdef enum:
    PROBES = 16
    # A larger block is taken in pieces, to bound the working memory.
    STREAM_PIECE = 256

ctypedef struct Stream:
    Py_ssize_t n, rank
    double tol, rcond
    # Enough for all the equations to come, of which only `rows` is set here.
    LQ* segments
    # A row for each probe, then one for each right-hand side.
    Matrix y


cdef inline void count_segments(Stream* s) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(pieces(s.rank, MAX_PANEL)):
        s.segments[i].factors.rows = min(s.rank - i * MAX_PANEL, <Py_ssize_t>MAX_PANEL)


cdef inline Reason _verdict(Stream* s, RowFactoring* a, Operand* b, Py_ssize_t row) noexcept nogil:
    """What the equations so far say of one that depends on them."""
    cdef Py_ssize_t known = s.rank + row, rhs, j
    cdef double eps = eps_of(s.y.kind), miss, norm, size, worst = 0
    cdef cdouble given, rest, y
    if known < s.n:
        size = modulus(get_beta(&a.lq, row))
        if is_indistinct(size, a.lq.row_norms[row], s.rcond, eps):
            return INDISTINCT
    for rhs in range(b.columns):
        rest = given = operand_entry(b, row, rhs) * a.scales[row]
        norm = 0
        for j in range(known):
            y = get_entry(&s.y, PROBES + rhs, j)
            rest -= conjugate_of(y) * get_entry(&a.lq.factors, row, j)
            norm = hypot(norm, modulus(y))
        miss = modulus(rest)
        size = modulus(given) + a.lq.row_norms[row] * norm
        worst = max(worst, miss / size if miss else 0)
    return REDUNDANT if worst <= redundant_miss(s.tol, s.rcond, eps) else CONTRADICTS


cdef inline Failure _judge_arrivals(Stream* s, RowFactoring* a, Operand* b) noexcept nogil:
    cdef Py_ssize_t row, i
    cdef double left, square, size
    cdef bint finite = True
    for row in range(a.lq.factors.rows):
        # An equation past the n-th has nothing left at all.
        left = square = 0
        if row < reflector_count(&a.lq):
            for i in range(s.y.rows):
                size = modulus(get_entry(&s.y, i, s.rank + row))
                square += size * size if i < PROBES else 0
                finite &= size < INFINITY or i < PROBES
        if square == square and row < reflector_count(&a.lq):
            size = modulus(get_beta(&a.lq, row))
            left = min(size / a.lq.row_norms[row], sqrt(PROBES / square)) if size else 0
        if left < s.tol or left == 0:
            return Failure(
                reason=_verdict(s, a, b, row), system=0, row=s.rank + row, size=0,
                rcond=min(left, s.rcond))
        s.rcond = min(s.rcond, left)
    return failure_of(NO_FAILURE, 0) if finite else failure_of(OVERFLOW, s.rcond)


cdef inline void _keep_reflectors(Stream* s, LQ* f) noexcept nogil:
    cdef Py_ssize_t size = size_of(s.y.kind), row, place
    cdef LQ* segment
    for row in range(f.factors.rows):
        segment = s.segments + s.rank // MAX_PANEL
        place = s.rank % MAX_PANEL
        memcpy(
            address_of(&segment.factors, place, 0), address_of(&f.factors, row, s.rank - place),
            round_up(segment.factors.columns, PADDING) * size)
        memcpy(segment.beta + place * size, f.beta + row * size, size)
        segment.tau[place] = f.tau[row]
        segment.row_norms[place] = f.row_norms[row]
        s.rank += 1
    count_segments(s)


cdef inline Failure _take_piece(Stream* s, RowFactoring* a, Operand rows, Operand b) noexcept nogil:
    cdef Py_ssize_t row, i
    cdef double size
    cdef cdouble value
    rows.rows = min(rows.rows, <Py_ssize_t>STREAM_PIECE)
    a.lq.offset = s.rank
    load_scaled_rows(a, rows)
    if s.rank:
        dense.apply_q(
            &a.lq.factors, s.segments, pieces(s.rank, MAX_PANEL), backward=False,
            many=rows.rows >= MANY_RHS, team=&a.team)
    dense.factor_lq(&a.lq, &a.team, 0)
    for row in range(reflector_count(&a.lq)):
        for i in range(s.y.rows):
            if i < PROBES:
                size = pseudorandom((s.rank + row) * PROBES + i) * a.lq.row_norms[row]
                value = size / sqrt(13.0 / 12)
            else:
                value = conjugate_of(operand_entry(&b, row, i - PROBES)) * a.scales[row]
            set_entry(&s.y, i, s.rank + row, value)
    s.y.columns = s.rank + reflector_count(&a.lq)
    dense.solve_l(&s.y, &a.lq, adjoint=False, many=s.y.rows >= MANY_RHS, team=&a.team)
    cdef Failure failure = _judge_arrivals(s, a, &b)
    if not failure.reason:
        _keep_reflectors(s, &a.lq)
    return failure


cdef inline Failure extend_stream(
    Stream* s, Operand rows, Operand b, int threads, Call* call,
) noexcept nogil:
    """Add finite equations, with a row of b for each. y is zero from `rank` on."""
    cdef Py_ssize_t most = min(rows.rows, <Py_ssize_t>STREAM_PIECE), first = 0
    cdef Failure failure = failure_of(NO_FAILURE, 0)
    cdef RowFactoring a
    if not open_factoring(&a, most, s.n, 0, s.rank + most, s.y.kind, threads, call):
        return failure
    count_segments(s)
    while first < rows.rows and not failure.reason and not (first and interrupted(call)):
        failure = _take_piece(s, &a, rows_from(rows, first), rows_from(b, first))
        first += most
    return failure
