# Many right-hand sides of one tall fit, with one of them in each lane of a vector.
#
# x = A^+ b and r = b - A x are two matrix products in double-double precision, in which the rows
# of b are read as they lie, and x goes straight to the caller's array. That is all that a
# right-hand side costs: see fit/series.pxd. The few that are in doubt are not stored.

from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN, FLT_MAX
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from dense.rows cimport fetch_block, square_of
from layout.fit_problem cimport SERIES_CHUNK, Series, store_figures
from layout.matrix cimport row_start
from layout.operand cimport conjugate_of, write
from layout.problem cimport Problem, locate
from machine.double_double cimport add_product_to_offset
from machine.scalar cimport field, is_single, parts_of, pieces, size_of
from machine.team cimport private_memory, run_typed_tasks
from machine.vec cimport (
    Vec, absolute, add_parts, at_most, both, choose, fma, inverse_binade, larger, magnitude,
    mul_add, part_flags, smaller, splat, swap_parts, width_of,
)

cdef enum:
    # The vectors that are summed together, in registers.
    GROUP = 4


cdef inline void _scale_lanes(Vec[field]* b, Py_ssize_t m, Vec[field]* scales) noexcept nogil:
    """Bring the largest magnitude in each lane near 1."""
    cdef Py_ssize_t stride = SERIES_CHUNK // width_of(<field*>NULL), i, v
    cdef Vec[field] sizes[GROUP]
    cdef Vec[field] zero = Vec[field](0.0), size
    for v in range(GROUP):
        sizes[v] = zero
    for i in range(m):
        for v in range(GROUP):
            sizes[v] = larger(magnitude(b[i * stride + v]), sizes[v])
    for v in range(GROUP):
        size = larger(smaller(sizes[v], Vec[field](1 / DBL_MIN)), Vec[field](DBL_MIN))
        size = choose(at_most(sizes[v], zero), Vec[field](1.0), size)
        scales[v] = sizes[v] = inverse_binade(size)
    for i in range(m):
        for v in range(GROUP):
            b[i * stride + v] = b[i * stride + v] * sizes[v]


cdef inline void _find_unknown(
    Series* s, Py_ssize_t j, Vec[field]* b, Vec[field]* x,
) noexcept nogil:
    cdef field* _ = NULL
    cdef Py_ssize_t m = s.b.rows, stride = SERIES_CHUNK // width_of(_), i, v
    cdef field* row = row_start(&s.inverse, j, _)
    cdef field* row_low = row_start(&s.inverse_low, j, _)
    cdef Vec[field] offset = Vec[field](8 * parts_of(_) * sqrt(m * square_of(&s.inverse, j, 0, _)))
    cdef Vec[field] high[GROUP]
    cdef Vec[field] low[GROUP]
    for v in range(GROUP):
        high[v] = offset
        low[v] = Vec[field](0.0)
    for i in range(m):
        for v in range(GROUP):
            add_product_to_offset[field](&high[v], &low[v], b[i * stride + v], splat(row[i]))
            low[v] = mul_add(b[i * stride + v], splat(row_low[i]), low[v])
    for v in range(GROUP):
        x[v] = (high[v] - offset) + low[v]


cdef inline void _sum_squares(
    Series* s, Vec[field]* b, Vec[field]* x, Vec[field]* rss, Vec[field]* misses,
) noexcept nogil:
    """`misses` gets the largest residuals, whose squares may underflow."""
    cdef field* _ = NULL
    cdef Py_ssize_t n = s.m.rows, stride = SERIES_CHUNK // width_of(_), i, j, v
    cdef Vec[field] entry
    cdef Vec[field] offsets[GROUP]
    cdef Vec[field] high[GROUP]
    cdef Vec[field] low[GROUP]
    for v in range(GROUP):
        offsets[v] = rss[v] = misses[v] = Vec[field](0.0)
        for j in range(n):
            offsets[v] = fma(magnitude(x[j * GROUP + v]), Vec[field](8.0 * parts_of(_)), offsets[v])
    for i in range(s.b.rows):
        for v in range(GROUP):
            high[v] = offsets[v]
            low[v] = Vec[field](0.0)
        for j in range(n):
            entry = splat(conjugate_of(row_start(&s.m, j, _)[i]))
            for v in range(GROUP):
                add_product_to_offset[field](&high[v], &low[v], x[j * GROUP + v], entry)
        for v in range(GROUP):
            entry = (b[i * stride + v] - (high[v] - offsets[v])) - low[v]
            rss[v] = fma(entry, entry, rss[v])
            misses[v] = larger(absolute(entry), misses[v])
    for v in range(GROUP):
        rss[v] = add_parts(rss[v])
        misses[v] = magnitude(misses[v])


cdef inline Vec[field] _may_lack_zeros(
    Series* s, Vec[field]* x, Vec[field] rss, Vec[field]* last_bit,
) noexcept nogil:
    """The lanes that may be exact fits, with an entry so small that its error may show."""
    cdef Vec[field] most = Vec[field](0.0), least = Vec[field](INFINITY), small
    cdef Py_ssize_t j
    for j in range(s.m.rows):
        most = larger(magnitude(x[j * GROUP]), most)
        least = smaller(absolute(x[j * GROUP]), least)
    last_bit[0] = most * Vec[field](DBL_EPSILON)
    small = at_most(smaller(least, swap_parts(least)), most * Vec[field](s.sure_share))
    return both(small, at_most(rss, most * most * Vec[field](s.exact_rss)))


cdef inline void _find_residuals(
    Series* s, Vec[field]* b, Vec[field]* x, Vec[field]* rss, Vec[field]* doubtful,
) noexcept nogil:
    """Entries under the last bit of the largest become zero, where that leaves no residual at all.

    Any other lane that may lack zeros is doubtful.
    """
    cdef Py_ssize_t n = s.m.rows, j, v
    cdef Vec[field]* trial = x + n * GROUP
    cdef Vec[field] zero = Vec[field](0.0), any_doubtful = zero, exact
    cdef Vec[field] misses[GROUP]
    cdef Vec[field] last_bit[GROUP]
    cdef Vec[field] trial_rss[GROUP]
    _sum_squares[field](s, b, x, rss, misses)
    for v in range(GROUP):
        doubtful[v] = both(
            _may_lack_zeros[field](s, x + v, rss[v], &last_bit[v]), ~at_most(misses[v], zero))
        any_doubtful = any_doubtful | doubtful[v]
    if not part_flags(any_doubtful):
        return
    for j in range(n * GROUP):
        trial[j] = both(~at_most(absolute(x[j]), last_bit[j % GROUP]), x[j])
    _sum_squares[field](s, b, trial, trial_rss, misses)
    for v in range(GROUP):
        exact = both(doubtful[v], at_most(misses[v], zero))
        for j in range(n):
            x[j * GROUP + v] = choose(exact, trial[j * GROUP + v], x[j * GROUP + v])
        rss[v] = both(~exact, rss[v])
        doubtful[v] = both(~exact, doubtful[v])


cdef inline void _hand_out(
    Series* s, Py_ssize_t first, Vec[field]* x, Vec[field] scale, Vec[field] rss,
    Vec[field] doubtful,
) noexcept nogil:
    """Store a vector of answers; but not those that are doubtful or out of range."""
    cdef field* _ = NULL
    cdef Problem* p = &s.fits.problem
    cdef Py_ssize_t n = s.m.rows, size = size_of(p.kind), parts = parts_of(_), lane, rhs, place, j
    cdef Py_ssize_t step = s.fits.x_stride * size
    cdef Vec[field] top = Vec[field](FLT_MAX if is_single(p.kind) else DBL_MAX)
    cdef Vec[field] unit = inverse_binade(scale), residual = rss * unit * unit, factor
    cdef Vec[field]* answer = x + n * GROUP
    for j in range(n):
        factor = unit * Vec[field](s.scales[j])
        answer[j * GROUP] = x[j * GROUP] * factor + Vec[field](0.0)
        doubtful = doubtful | at_most(factor, Vec[field](DBL_MIN))
        doubtful = doubtful | ~at_most(absolute(answer[j * GROUP]), top)
    cdef unsigned left = part_flags(doubtful | swap_parts(doubtful))
    for lane in range(min(width_of(_), s.b.columns - first)):
        rhs = first + lane
        if left >> lane * parts & 1:
            continue
        place = locate(&p.rhs, rhs, s.at).x
        for j in range(n):
            write(p.x + place * size + j * step, p.kind, (<field*>(answer + j * GROUP))[lane])
        store_figures(s.fits, place, (<double*>&residual)[lane * parts], n, s.rcond)
        s.stored[rhs] = True


cdef inline void _series_task(void* data, Py_ssize_t index, int thread, field* _) noexcept nogil:
    cdef Series* s = <Series*>data
    cdef Py_ssize_t width = width_of(_), first = index * SERIES_CHUNK, j, v
    cdef Py_ssize_t count = min(s.b.columns - first, <Py_ssize_t>SERIES_CHUNK)
    cdef Vec[field]* b = <Vec[field]*>private_memory(&s.team, thread)
    cdef Vec[field]* x = b + s.b.rows * SERIES_CHUNK // width
    cdef Vec[field] scales[GROUP]
    cdef Vec[field] rss[GROUP]
    cdef Vec[field] doubtful[GROUP]
    if count < SERIES_CHUNK:
        memset(b, 0, s.b.rows * SERIES_CHUNK * sizeof(field))
    fetch_block(s.b, 0, s.b.rows, first, count, <field*>b, SERIES_CHUNK)
    for _turn in range(pieces(count, GROUP * width)):
        _scale_lanes[field](b, s.b.rows, scales)
        for j in range(s.m.rows):
            _find_unknown[field](s, j, b, x + j * GROUP)
        _find_residuals[field](s, b, x, rss, doubtful)
        for v in range(GROUP):
            _hand_out[field](s, first, x + v, scales[v], rss[v], doubtful[v])
            first += width
        b += GROUP


cdef inline void fit_series(Series* s, field* _) noexcept nogil:
    cdef double work = 10.0 * s.m.rows * s.b.rows * s.b.columns
    run_typed_tasks(&s.team, pieces(s.b.columns, SERIES_CHUNK), work, _series_task[field], s, _)
