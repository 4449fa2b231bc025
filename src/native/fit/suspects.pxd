# Whether the rank of a fit rests on what may be rounding noise.
#
# Scaling cannot tell cos(pi / 2) from a quantity in small units. A *line* is a row or a column.
# It is *suspect* if its norm before weighting is not zero, but under the `suspect_limit`. Scaling
# can also give full rank to a block of noise that fills no line, as at a singular pose of a robot
# arm. Then the entries under that limit are suspects.
#
# The *leverage* of a part E of M is the trace of M^+ E, as that of a row is in statistics. It is
# the number of dimensions that E alone gives the rank, or about 0 if the rest has them all.

from libc.math cimport INFINITY, hypot, sqrt

from fit.policy cimport SUSPECT_SIZE, gives_rank, noise_ceiling, noisy_tol, suspect_limit
from fit.problem cimport Fit, FitResult
from fit.solve cimport find_pseudoinverse
from householder._simd cimport dense
from layout.equations cimport Equations, weight_of
from layout.fit_problem cimport CUT_SUSPECTS, FitProblem
from layout.matrix cimport fill_padded, real_row
from layout.operand cimport Operand, conjugate_of, get_entry, operand_entry, strided
from layout.problem cimport (
    NO_FAILURE, SUSPECT_COLUMN, SUSPECT_ENTRIES, SUSPECT_ROW, Failure, failure_of,
)
from layout.request cimport UNREFINED
from machine.arena cimport Arena, laying_out, take_reals
from machine.scalar cimport FLOAT64, cdouble, modulus

# The rows of M, then its columns.
ctypedef struct Lines:
    double* norms[2]
    Py_ssize_t counts[2]
    # The side that has the rows of A, and the one that has the caller's columns.
    int weighted, columns
    # What the rows of A are multiplied by. Any of weight zero may hold anything.
    double* factors
    # That of suspects; the largest norm; and the largest weight.
    double limit, largest, weight


cdef inline double _size_at(Lines* s, Operand* m, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double factor = s.factors[j if s.weighted else i]
    return factor * modulus(operand_entry(m, i, j)) if factor else 0


cdef inline double _find_norms(Lines* s, Fit* fit, bint weighted) noexcept nogil:
    """Either way, rows of weight zero are left out. Returns the largest of the caller's columns."""
    cdef Operand m = fit.equations.m
    cdef Py_ssize_t side, i, j
    cdef double size, norm
    for i in range(s.counts[s.weighted]):
        size = weight_of(&fit.equations, i)
        s.factors[i] = sqrt(size) if weighted else size != 0
    fill_padded(s.norms[0], m.rows, 0)
    for j in range(m.columns):
        norm = 0
        for i in range(m.rows):
            size = _size_at(s, &m, i, j)
            s.norms[0][i] += size * size
            norm += size * size
        s.norms[1][j] = norm
    for side in range(2):
        for i in range(s.counts[side]):
            norm = sqrt(s.norms[side][i])
            # A sum of squares that has left the range is taken again, slowly.
            if not 1e-140 < norm < 1e140:
                norm = 0
                for j in range(s.counts[1 - side]):
                    size = _size_at(s, &m, j, i) if side else _size_at(s, &m, i, j)
                    norm = hypot(norm, size) if size else norm
            s.norms[side][i] = norm
    return dense.largest_of(real_row(s.norms[s.columns], s.counts[s.columns]))


cdef inline void _take_smallest(Lines* s, int side, double limit, Failure* found) noexcept nogil:
    """Any line that is under the limit, and smaller than what has been found."""
    cdef double* norms = s.norms[side]
    cdef Py_ssize_t i
    for i in range(s.counts[side]):
        if 0 < norms[i] < limit and (not found.reason or norms[i] < found.size):
            found[0] = Failure(
                SUSPECT_COLUMN if side == s.columns else SUSPECT_ROW, system=0, row=i,
                size=norms[i], rcond=norms[i] / s.largest)


cdef inline bint _may_have_block(
    FitResult* out, Py_ssize_t n, double limit, double weight,
) noexcept nogil:
    """Of entries under the limit that give full rank. It would leave a singular value as small."""
    return out.rank == n and out.least_value < limit * sqrt(weight)


cdef inline double _largest_small_entry(Lines* s, Fit* fit) noexcept nogil:
    cdef double largest = 0, size
    cdef Py_ssize_t i, j
    for i in range(s.counts[0]):
        for j in range(s.counts[1]):
            size = modulus(operand_entry(&fit.equations.m, i, j))
            if largest < size < s.limit and s.norms[0][i] and s.norms[1][j]:
                largest = size
    return largest


cdef inline bint _have_leverage(Lines* s, Fit fit, FitResult* out) noexcept nogil:
    """Whether the suspect lines or the small entries have it before weighting, or may have."""
    cdef double of_lines = 0, of_entries = 0, term, norm
    cdef Py_ssize_t i, j
    cdef cdouble entry
    cdef Arena arena
    cdef FitResult inverse
    if fit.equations.weights.data:
        fit.equations.weights = strided(
            <char*>s.factors, FLOAT64, 1, s.counts[s.weighted], 0, sizeof(double))
    cdef bint inverted = find_pseudoinverse(fit, out.rank, UNREFINED, &arena, &inverse)
    # Where some entries are nothing but noise, the others hold some too, and it may swamp this.
    inverted = inverted and inverse.kept_rcond >= noisy_tol(fit.request.tol, s.counts[0])
    for i in range(s.counts[0] if inverted else 0):
        for j in range(s.counts[1]):
            entry = operand_entry(&fit.equations.m, i, j)
            norm = min(s.norms[0][i], s.norms[1][j])
            if norm and 0 < modulus(entry) < s.limit:
                entry = entry if fit.equations.m.conjugated else conjugate_of(entry)
                term = (entry * get_entry(&inverse.x, i, j)).real
                of_entries += term
                of_lines += term if norm < s.limit else 0
    return not inverted or gives_rank(of_lines, INFINITY) or gives_rank(of_entries, out.rank)


cdef inline Failure _search(Lines* s, Fit* fit, bint cuts, FitResult* out) noexcept nogil:
    cdef Py_ssize_t n = s.counts[0], count = s.counts[1]
    cdef Failure none = failure_of(NO_FAILURE, 0), found = none
    s.largest = _find_norms(s, fit, weighted=cuts)
    if cuts and s.largest < INFINITY:
        _take_smallest(s, s.columns, fit.request.tol * s.largest, &found)
    if found.reason:
        return found
    if cuts and fit.equations.weights.data:
        _find_norms(s, fit, weighted=False)
    s.largest = max(
        dense.largest_of(real_row(s.norms[0], n)),
        dense.largest_of(real_row(s.norms[1], count)))
    s.limit = suspect_limit(s.largest, n, count)
    _take_smallest(s, 0, s.limit, &found)
    _take_smallest(s, 1, s.limit, &found)
    # Without weights or heavy lines there is nothing that a cut-off could harm.
    if found.size and s.limit < SUSPECT_SIZE and not fit.equations.weights.data:
        return found
    if not found.size and _may_have_block(out, n, s.limit, s.weight):
        found.reason = SUSPECT_ENTRIES
        found.size = _largest_small_entry(s, fit)
        found.rcond = found.size / s.largest
    return found if found.size and _have_leverage(s, fit[0], out) else none


cdef inline Failure find_suspect(
    FitProblem* q, Fit fit, Equations given, FitResult* out,
) noexcept nogil:
    """The smallest, if the rank of this result may rest on suspects. Under CUT_SUSPECTS, a column
    whose weighted norm is under `tol` times the largest counts as one."""
    cdef Py_ssize_t n = fit.equations.m.rows, count = fit.equations.m.columns, i
    cdef bint cuts = q.treatment == CUT_SUSPECTS
    cdef Arena arena
    cdef Lines s
    fit.equations = given
    s.weight = 0 if fit.equations.weights.data else 1
    for i in range(q.problem.a.rows if fit.equations.weights.data else 0):
        s.weight = max(s.weight, weight_of(&fit.equations, i))
    # As a rule, what the fit has measured on its way spares a pass over the matrix.
    cdef double ceiling = noise_ceiling(out.largest, INFINITY if cuts else s.weight, n, count)
    if out.least_value >= ceiling or (
        out.least_line >= ceiling and not _may_have_block(out, n, SUSPECT_SIZE, s.weight)
    ):
        return failure_of(NO_FAILURE, 0)
    s.counts[0], s.counts[1] = n, count
    s.weighted = not fit.minimum_norm
    s.columns = fit.minimum_norm != q.transposed
    while laying_out(&arena, fit.call):
        s.norms[0], s.norms[1] = take_reals(&arena, n), take_reals(&arena, count)
        s.factors = take_reals(&arena, s.counts[s.weighted])
    return _search(&s, &fit, cuts, out) if arena.block else failure_of(NO_FAILURE, 0)
