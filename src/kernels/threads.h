// OpenMP's threads: counting, starting and dismissing them, and meeting them in a region.
#pragma once

#include "platform.h"

#include <pthread.h>
#include <sched.h>

#include <algorithm>
#ifdef _OPENMP
#include <omp.h>
#endif

namespace hh {

#ifdef _OPENMP
enum { HAS_OPENMP = 1 };
static inline int requested_threads() {
    int wanted = omp_get_max_threads(), limit = omp_get_thread_limit();
    return wanted < limit ? wanted : limit;
}
static inline int usable_processors() { return omp_get_num_procs(); }
#else
enum { HAS_OPENMP = 0 };
static inline int requested_threads() { return 1; }
static inline int usable_processors() { return 1; }
#endif

// Where a team meets in a parallel region. The scheduler may wake a worker on the leader's
// own processor. libgomp waits by spinning, so each region would then cost a time slice.
struct Meeting {
    uint64_t mode;
    double start;
    int leader_cpu, departed;
    Py_ssize_t tasks_taken;
};

static inline Py_ssize_t next_task(Meeting* meeting) {
    return __atomic_fetch_add(&meeting->tasks_taken, 1, __ATOMIC_RELAXED);
}

// On a crowded machine, workers can hold up every region by milliseconds. After two such
// delays close together, work that is shorter than them runs on the leader alone for a while.
constexpr double SHORTEST_DELAY = 5e-4, LONGEST_DELAY = 0.02, DELAYS_ALONE = 32;
static thread_local struct { double length, recent_until, alone_until; } delay;

static inline bool is_worth_meeting(double serial_seconds) {
    return serial_seconds > 2 * delay.length || seconds() > delay.alone_until;
}

static inline void note_delay(double length, double now) {
    if (length < SHORTEST_DELAY) return;
    delay.length = std::min(length, LONGEST_DELAY);
    if (now - length < delay.recent_until) delay.alone_until = now + DELAYS_ALONE * delay.length;
    delay.recent_until = now + 2 * delay.length;
}

#if defined(_OPENMP) && defined(__linux__)
static inline Meeting call_meeting(uint64_t mode) { return {mode, seconds(), sched_getcpu(), 0, 0}; }

// A worker that finds itself on the leader's processor moves off it. Its affinity is kept.
static inline void arrive(Meeting* meeting) {
    cpu_set_t allowed;
    int cpu = meeting->leader_cpu;
    if (omp_get_thread_num() && cpu >= 0 && sched_getcpu() == cpu &&
        !sched_getaffinity(0, sizeof allowed, &allowed) &&
        CPU_COUNT(&allowed) >= omp_get_num_threads()) {
        cpu_set_t others = allowed;
        CPU_CLR(cpu, &others);
        if (!sched_setaffinity(0, sizeof others, &others))
            sched_setaffinity(0, sizeof allowed, &allowed);
    }
}

// The leader gives way to the workers that are not done. Waiting for longer than it has
// worked itself is a delay.
static inline void depart(Meeting* meeting) {
    int others = omp_get_num_threads() - 1;
    if (omp_get_thread_num()) {
        __atomic_fetch_add(&meeting->departed, 1, __ATOMIC_RELAXED);
    } else if (__atomic_load_n(&meeting->departed, __ATOMIC_RELAXED) < others) {
        double done = seconds(), now = done;
        while (__atomic_load_n(&meeting->departed, __ATOMIC_RELAXED) < others &&
               now < done + LONGEST_DELAY) {
            sched_yield();
            now = seconds();
        }
        note_delay((now - done) - (done - meeting->start), now);
    }
}
#else
static inline Meeting call_meeting(uint64_t mode) { return {mode, 0, 0, 0, 0}; }
static inline void arrive(Meeting*) {}
static inline void depart(Meeting*) {}
#endif

// libgomp ends the process if it cannot start a thread. Before the calling thread's team
// grows, this tries whether the address space has room for the stacks.
static thread_local int threads_started;
static inline bool can_start_threads(int count) {
    if (count <= threads_started) return true;
    size_t stack = 0;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_getstacksize(&attributes, &stack);
    pthread_attr_destroy(&attributes);
    void* room = mmap(nullptr, count * stack, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED) return false;
    munmap(room, count * stack);
    threads_started = count;
    return true;
}

// libgomp's idle threads do not survive a fork, and a child would wait for them for
// ever. Dismisses the calling thread's; false if this libgomp is too old to.
#if defined(_OPENMP) && !defined(__clang__)
extern "C" int hh_pause(int) __asm__("omp_pause_resource_all") __attribute__((weak));
static inline bool dismiss_threads() {
    threads_started = 0;
    return hh_pause && hh_pause(1) == 0;
}
#else
static inline bool dismiss_threads() { return true; }
#endif

}  // namespace hh
