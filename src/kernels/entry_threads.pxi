# The thread count, and the frame around every call into the kernels.

cdef int _quota = 1 << 30
cdef bint _explicit = False

OPENMP = bool(HAS_OPENMP)


def limit_threads(int quota, bint explicit):
    """Set the container's CPU quota, and whether the user's own count overrides it."""
    global _quota, _explicit
    _quota, _explicit = quota, explicit


def set_main_thread(unsigned long ident):
    threading.main_thread = ident


cpdef int thread_count() noexcept:
    """The threads that a large call from this thread would use now."""
    cdef int wanted = requested_threads()
    if _explicit or wanted == 1:
        return wanted
    return max(min(wanted, usable_processors(), _quota), 1)


def prepare_fork():
    """Leave no idle OpenMP threads behind; false if that cannot be done."""
    return dismiss_threads()


cdef int _threads_for(double work) noexcept:
    # Counting processors is a system call, which small work should not pay for.
    return thread_count() if threads_for(work, 2) > 1 else 1


cdef int _finish(Call* call) except -1:
    """Restore the floating-point mode, and raise what a signal handler raised."""
    end_call(call)
    return -1 if call.interrupted else 0
