# Threads. A *team* is the threads that work on one system, with their scratch memory.
# Work is cut into *tasks* whose results do not depend on which thread runs them.

from libc.stdint cimport uint64_t
from libcpp cimport bool

from machine.scalar cimport number
from machine.tuning cimport AWAKE_MICROSECONDS, WORK_PER_THREAD

cdef extern from "machine/pool.h" namespace "hh" nogil:
    const Py_ssize_t GUARD_BYTES
    void set_mode(uint64_t mode)
    uint64_t flush_if(bint wanted)
    int bit_count "__builtin_popcountll"(uint64_t bits)
    int lowest_bit "__builtin_ctzll"(uint64_t bits)
    int highest_bit(uint64_t bits)
    uint64_t load_bits(const char* address, int size, bint swapped)
    T* opaque[T](T* address)
    void prefetch "__builtin_prefetch"(const void* address)
    void guard(char* start, size_t size)

    cdef cppclass Call:
        double next_poll, lacking
        bool interrupted
        int routes
        void (*share)(
            void* task, void* job, Py_ssize_t count, int threads, Call* call, double awake,
        ) noexcept nogil

    void took(Call* call, int route)
    void run_out(Call* call, double size)
    bint interrupted(Call* call)

    void lock(bool* flag)
    void unlock(bool* flag)


ctypedef struct Team:
    int threads
    Call* call
    char* shared
    Py_ssize_t shared_bytes
    char* private
    Py_ssize_t private_bytes

ctypedef void (*Task)(void* job, Py_ssize_t index, int thread) noexcept nogil

ctypedef struct BoundTask:
    Task task
    void* job


cdef inline Team new_team(int threads, Call* call) noexcept nogil:
    """With no scratch memory yet."""
    return Team(threads, call, shared=NULL, shared_bytes=0, private=NULL, private_bytes=0)


cdef inline char* private_memory(Team* team, int thread) noexcept nogil:
    return team.private + thread * team.private_bytes


cdef inline int threads_for(double work, int available) noexcept nogil:
    return <int>max(1.0, min(work / WORK_PER_THREAD, <double>available))


cdef inline void run_typed_tasks(
    Team* team, Py_ssize_t count, double work,
    void (*task)(void*, Py_ssize_t, int, number*) noexcept nogil, void* job, number* _,
) noexcept nogil:
    """Call task(job, index, thread) for each index, in the caller's floating-point mode.

    Tasks start in order. After an interruption the rest are skipped.
    """
    cdef Py_ssize_t index
    cdef double unwatched = 0
    if count > 1 and threads_for(work, team.threads) > 1:
        team.call.share(<void*>task, job, count, team.threads, team.call, 1e-6 * AWAKE_MICROSECONDS)
        return
    for index in range(count):
        unwatched += work
        if unwatched >= <double>count * WORK_PER_THREAD:
            if interrupted(team.call):
                return
            unwatched = 0
        task(job, index, 0, NULL)


cdef inline void _run_task(void* data, Py_ssize_t index, int thread, double* _) noexcept nogil:
    cdef BoundTask* bound = <BoundTask*>data
    bound.task(bound.job, index, thread)


cdef inline void run_tasks(
    Team* team, Py_ssize_t count, double work, Task task, void* job,
) noexcept nogil:
    """The same, for a task that has no element type."""
    cdef BoundTask bound = BoundTask(task, job)
    run_typed_tasks(team, count, work, _run_task, &bound, <double*>NULL)
