# Threads. A *team* is the threads that work on one system, with their scratch memory.
# Work is cut into *tasks* whose results do not depend on which thread runs them.

from cython.parallel cimport parallel, threadid
from libc.stdint cimport uint64_t, uintptr_t
from libcpp cimport bool

from scalar cimport round_up
from tuning cimport CACHE_LINE, WORK_PER_MICROSECOND, WORK_PER_THREAD
from vec cimport number

cdef extern from "platform.h" namespace "hh" nogil:
    const uint64_t FLUSHING_MODE
    const Py_ssize_t GUARD_BYTES
    unsigned long main_thread

    ctypedef struct Call:
        bool interrupted

    uint64_t get_mode()
    void set_mode(uint64_t mode)
    uint64_t swap_mode(uint64_t mode)
    void begin_call(Call* call)
    void end_call(Call* call)
    bint interrupted(Call* call)
    void lock(bool* flag)
    void unlock(bool* flag)
    T* opaque[T](T* address)
    void prefetch(const void* address)
    void* allocate(size_t size)
    void guard(char* start, size_t size)


cdef extern from "threads.h" namespace "hh" nogil:
    const bint HAS_OPENMP

    ctypedef struct Meeting:
        uint64_t mode

    int requested_threads()
    int usable_processors()
    Meeting call_meeting(uint64_t mode)
    Py_ssize_t next_task(Meeting* meeting)
    void arrive(Meeting* meeting)
    void depart(Meeting* meeting)
    bint is_worth_meeting(double serial_seconds)
    bint can_start_threads(int count)
    bint dismiss_threads()


ctypedef struct Team:
    int threads
    Call* call
    char* shared
    Py_ssize_t shared_bytes
    char* private
    Py_ssize_t private_bytes

# Hands out aligned pieces of one block. With no block, it only adds up their sizes.
ctypedef struct Arena:
    char* block
    Py_ssize_t used


cdef inline char* take(Arena* arena, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t start = arena.used + (-<uintptr_t>arena.block & (CACHE_LINE - 1))
    arena.used += round_up(size, CACHE_LINE) + GUARD_BYTES
    if not arena.block:
        return NULL
    guard(arena.block + start + size, GUARD_BYTES)
    return arena.block + start


cdef inline bint fill_arena(Arena* arena) noexcept nogil:
    """Allocate what has been added up, and start again from the beginning."""
    arena.block = <char*>allocate(arena.used + CACHE_LINE)
    if arena.block:
        arena.used = 0
    return arena.block != NULL


cdef inline char* private_memory(Team* team, int thread) noexcept nogil:
    return team.private + thread * team.private_bytes


cdef inline int threads_for(double work, int available) noexcept nogil:
    return <int>max(1.0, min(work / WORK_PER_THREAD, <double>available))


cdef inline void run_tasks(
    Team* team, Py_ssize_t count, double work,
    void (*task)(void*, Py_ssize_t, int, number*) noexcept nogil, void* job, number* _,
) noexcept nogil:
    """Call task(job, index, thread) for each index, in the caller's floating-point mode.

    Tasks start in order. After an interruption the rest are skipped.
    """
    cdef Py_ssize_t index
    if not (
        count > 1 and threads_for(work, team.threads) > 1
        and is_worth_meeting(1e-6 * work / WORK_PER_MICROSECOND)
        and can_start_threads(team.threads)
    ):
        for index in range(count):
            if work >= WORK_PER_THREAD and interrupted(team.call):
                return
            task(job, index, 0, NULL)
        return
    cdef Meeting meeting = call_meeting(get_mode())
    # Always the whole team: libgomp ends and restarts threads when the size changes.
    # Tasks are handed out here, since a prange would add a barrier before the meeting's.
    with parallel(num_threads=team.threads):
        _take_tasks(team, &meeting, count, threadid(), task, job, _)


cdef inline void _take_tasks(
    Team* team, Meeting* meeting, Py_ssize_t count, int thread,
    void (*task)(void*, Py_ssize_t, int, number*) noexcept nogil, void* job, number* _,
) noexcept nogil:
    cdef uint64_t before = swap_mode(meeting.mode)
    arrive(meeting)
    cdef Py_ssize_t index = next_task(meeting)
    while index < count and not interrupted(team.call):
        task(job, index, thread, NULL)
        index = next_task(meeting)
    depart(meeting)
    set_mode(before)
