# The thread count, and the frame around every call into the kernels.

cdef extern from *:
    const bint HH_THREADS

THREADED = HH_THREADS

cdef int _most_threads = 1
cdef bint _heeds_affinity = True


def limit_threads(int most, bint heed_affinity):
    global _most_threads, _heeds_affinity
    _most_threads = most
    _heeds_affinity = heed_affinity


def processor_count():
    return usable_processors()


def note_main_thread():
    find_main_thread()


cpdef int thread_count() noexcept nogil:
    """The threads that a large call from this thread would use now."""
    cdef int most = _most_threads if HH_THREADS else 1
    return max(min(most, usable_processors()), 1) if _heeds_affinity and most > 1 else most


cdef int _threads_for(double work) noexcept nogil:
    # Counting processors is a system call, which small work should not pay for.
    return thread_count() if threads_for(work, 2) > 1 else 1


cdef int _finish(Call* call) except -1:
    """Restore the floating-point mode, and raise what a signal handler raised."""
    end_call(call)
    if call.interrupted and not PyErr_Occurred():
        raise RuntimeError("A signal handler forked during this call; the child cannot finish it.")
    return -1 if call.interrupted else 0


def in_standard_mode(function, /, *arguments, **options):
    """Call it with subnormal numbers kept, rounding to nearest, and no traps."""
    cdef Call call
    begin_call(&call)
    try:
        return function(*arguments, **options)
    finally:
        end_call(&call)


cdef Team _alone(Call* call) noexcept nogil:
    """One thread, with no scratch memory."""
    return Team(1, call, shared=NULL, shared_bytes=0, private=NULL, private_bytes=0)


cdef class _Crew:
    """A team and its scratch memory, for one call."""

    cdef Team team
    cdef Call call
    cdef Arena arena

    def __cinit__(self, Kind kind, Py_ssize_t rows, Py_ssize_t columns, double work):
        self.team.threads = _threads_for(work * size_of(kind))
        self.team.call = &self.call
        while laying_out(&self.arena):
            lay_out_team(&self.team, &self.arena, rows, columns, STRIP_RHS, kind)
        if not self.arena.block:
            raise memory_error(self.arena.used)

    def __dealloc__(self):
        release(self.arena.block)


cdef _Crew _crew_for(LQ* f, Py_ssize_t reflectors, Matrix* rows, bint threaded):
    """For passing the rows by this many reflectors of f's kind. The call has begun."""
    cdef double work = <double>rows.rows * reflectors * rows.columns
    cdef _Crew crew = _Crew(f.factors.kind, reflectors, rows.columns, work * threaded)
    begin_call(&crew.call)
    return crew
