# What an entry point returns: its result; or an `Outcome`, if anything has gone wrong; or None, if
# it cannot read an argument.

# For tests. It is not thread-local, as that needs start-up code which the Windows build lacks.
cdef int latest_routes

# `system` is a flat index, `row` is -1 if there is none, and `size` is that of a suspect.
Diagnosis = namedtuple("Diagnosis", "reason system rcond row size")
Outcome = namedtuple("Outcome", "result failure warning overflowed", defaults=(None, False))

cdef dict _REASONS = {
    NOT_FINITE: "not finite", OVERFLOW: "overflow", SINGULAR: "singular", STALLED: "stalled",
    ILL_CONDITIONED: "ill-conditioned", REDUNDANT: "redundant", CONTRADICTS: "contradicts",
    INDISTINCT: "indistinct", SUSPECT_ROW: "row", SUSPECT_COLUMN: "column",
    SUSPECT_ENTRIES: "entries",
}
cdef dict _ROUTES = {
    VIA_BATCHED: "batched", VIA_ORDERING: "ordering", VIA_SINGLE: "single", VIA_DOUBLE: "double",
    VIA_MATCHING: "matching", VIA_SKEEL: "skeel", VIA_RESIDUAL: "residual",
    VIA_DOUBLE_DOUBLE: "double-double", VIA_FARTHEST_FIRST: "farthest first",
    VIA_PIVOTING: "pivoting", VIA_SUBSET: "subset", VIA_SVD: "svd", VIA_SERIES: "series",
    VIA_EXTENDED_RESIDUAL: "extended residual", VIA_MODULAR: "modular", VIA_SURE_PATH: "sure path",
}


def routes():
    """The ways that the latest call went."""
    return {name for flag, name in _ROUTES.items() if latest_routes & flag}


cpdef memory_error(double size):
    return MemoryError(f"Unable to allocate {size / 2**30:.3g} GiB ({size:.0f} bytes).")


cdef _diagnosis(Failure* f):
    return Diagnosis(_REASONS[f.reason], f.system, f.rcond, f.row, f.size) if f.reason else None


cdef _outcome(Problem* p, Call* call, result):
    global latest_routes
    latest_routes = call.routes
    _finish(call)
    if not (p.failure.reason or p.warning.reason or p.overflowed):
        return result
    return Outcome(result, _diagnosis(&p.failure), _diagnosis(&p.warning), p.overflowed)
