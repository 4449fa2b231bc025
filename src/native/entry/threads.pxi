# The thread count, and the frame around every call into the kernels.

cdef extern from "machine/pool.h" nogil:
    const bint HH_THREADS
    cpdef int processor_count "hh::usable_processors"()
    cpdef void note_main_thread "hh::find_main_thread"()

THREADED = HH_THREADS

cdef int _most_threads = 1
cdef bint _heeds_affinity = True


def limit_threads(int most, bint heed_affinity):
    global _most_threads, _heeds_affinity
    _most_threads = most
    _heeds_affinity = heed_affinity


cpdef int thread_count() noexcept nogil:
    """The threads that a large call from this thread would use now."""
    cdef int most = _most_threads if HH_THREADS else 1
    return max(min(most, processor_count()), 1) if _heeds_affinity and most > 1 else most


cdef int _threads_for(double work) noexcept nogil:
    # Counting processors is a system call, which small work should not pay for.
    return thread_count() if threads_for(work, 2) > 1 else 1


cdef int _finish(Call* call) except -1:
    """Raise whatever has interrupted it."""
    if not call.interrupted or PyErr_Occurred():
        return -call.interrupted
    if call.lacking:
        raise memory_error(call.lacking)
    raise RuntimeError("A signal handler forked during this call; the child cannot finish it.")


def in_standard_mode(function, /, *arguments, **options):
    """Call it with subnormal numbers kept, rounding to nearest, and no traps."""
    cdef Call call
    result = function(*arguments, **options)
    _finish(&call)
    return result


# A call, and its team with scratch memory.
ctypedef struct Crew:
    Call call
    Team team
    Arena arena


cdef int _open_crew(
    Crew* crew, Kind kind, Py_ssize_t reflectors, Py_ssize_t columns, double threaded_rows=0,
) except -1:
    """For passing rows of this length by so many reflectors."""
    cdef double work = threaded_rows * reflectors * columns * size_of(kind)
    crew.team = new_team(_threads_for(work), &crew.call)
    while laying_out(&crew.arena, &crew.call):
        lay_out_team(&crew.team, &crew.arena, reflectors, columns, STRIP_RHS, kind)
    return _finish(&crew.call)
