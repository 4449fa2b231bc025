# The thread count, and the frame around every call into the kernels.

cdef extern from *:
    const bint HH_THREADS

THREADED = HH_THREADS

cdef int _most_threads = 1
cdef bint _heeds_affinity = True


def limit_threads(int most, bint heed_affinity):
    global _most_threads, _heeds_affinity
    _most_threads, _heeds_affinity = most, heed_affinity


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
