# Making an inverse as symmetric as its matrix, by averaging each entry with its mirror image.
# Copying one triangle would spoil the residual.
#
# Each column is accurate beside its own largest entry. So the errors of a large column can swamp a
# small one that they are averaged into, and that is watched for.

from libc.math cimport INFINITY, fabs

from layout.operand cimport Operand, is_symmetric, operand_entry, strided
from layout.problem cimport Offsets, Problem, locate
from machine.inlining cimport isolated
from machine.scalar cimport Kind, is_complex, is_single, modulus, pieces, real, size_of
from machine.tuning cimport MIRROR_BLOCK

# Flags. A real matrix has only the first.
cdef enum:
    SYMMETRIC = 1
    HERMITIAN = 2

ctypedef struct Averaging:
    Operand x
    # Whether a zero may be an entry that was given up, and so gives way to its mirror image.
    bint rationed
    # The share of its largest entry by which a column may change; a change that is within that for
    # every column; and whether one has changed by more.
    double share, harmless
    bint swamped


cdef inline isolated _watch(Averaging* job, Py_ssize_t column, double change) noexcept nogil:
    """The search starts on the diagonal, where it ends as a rule."""
    cdef Py_ssize_t n = job.x.rows, i
    for i in range(column, column + n):
        if change <= job.share * modulus(operand_entry(&job.x, i if i < n else i - n, column)):
            return
    job.swamped = True
    job.harmless = INFINITY


cdef inline void _average(Averaging* job, real* x, Py_ssize_t step, real sign) noexcept nogil:
    """Make x equal to its transpose times the sign. Its entries are `step` apart."""
    cdef Py_ssize_t n = job.x.rows, block, top, end, i, j
    cdef bint rationed = job.rationed
    cdef real one, other, mean
    for block in range(pieces(n, MIRROR_BLOCK)):
        top = block * MIRROR_BLOCK
        end = min(top + MIRROR_BLOCK, n)
        for j in range(end):
            for i in range(max(top, j), end):
                one = x[(i * n + j) * step]
                other = x[(j * n + i) * step] * sign
                if fabs(one - other) > job.harmless:
                    _watch(job, i, fabs(one - other))
                    _watch(job, j, fabs(one - other))
                mean = one + other
                if not (rationed and (one == 0 or other == 0)):
                    mean = mean / 2 if fabs(mean) < INFINITY else one / 2 + other / 2
                x[(j * n + i) * step] = mean * sign + 0
                x[(i * n + j) * step] = mean + 0


cdef inline bint symmetrize(
    char* x, Kind kind, Py_ssize_t n, bint hermitian, bint rationed, double share,
) noexcept nogil:
    """False if that changes a column by over this share of its largest entry."""
    cdef Py_ssize_t parts = 1 + is_complex(kind), part, i, j
    cdef double least = INFINITY, size
    cdef Averaging job = Averaging(
        strided(x, kind, n, n, n * size_of(kind), size_of(kind)), rationed, share,
        harmless=INFINITY, swamped=False)
    # The diagonal entry stands for its column, unless it is far under those before.
    for j in range(n if share < INFINITY else 0):
        size = modulus(operand_entry(&job.x, j, j))
        for i in range(n if size * 1024 <= least else 0):
            size = max(size, modulus(operand_entry(&job.x, i, j)))
        least = min(least, size)
    job.harmless = share * least
    for part in range(parts):
        if is_single(kind):
            _average[float](&job, <float*>x + part, parts, -1 if part and hermitian else 1)
        else:
            _average[double](&job, <double*>x + part, parts, -1 if part and hermitian else 1)
    return not job.swamped


cdef inline int symmetries_of(Operand* a, Kind kind) noexcept nogil:
    cdef int found = SYMMETRIC if is_symmetric(a, hermitian=False) else 0
    if is_complex(kind) and is_symmetric(a, hermitian=True):
        found |= HERMITIAN
    return found


cdef inline bint impose(
    Problem* p, Offsets at, int symmetries, bint rationed, double share,
) noexcept nogil:
    """`symmetrize` the inverse at `at`. A broadcast matrix has several copies of it."""
    cdef bint sound = True
    cdef Py_ssize_t copy
    cdef char* x
    for copy in range(p.rhs.size // p.k if symmetries else 0):
        x = p.x + locate(&p.rhs, copy * p.k, at).x * size_of(p.kind)
        if symmetries & SYMMETRIC:
            sound &= symmetrize(x, p.kind, p.k, False, rationed, share)
        if symmetries & HERMITIAN:
            sound &= symmetrize(x, p.kind, p.k, True, rationed, share)
    return sound
