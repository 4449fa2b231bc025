// All that depends on the operating system: time, processors, threads and memory.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <cstring>
#ifdef _WIN32
#ifndef NOMINMAX
#define NOMINMAX
#endif
#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <process.h>
#include <windows.h>
// These macros would erase a field of the same name.
#undef near
#undef far
#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>
#endif
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif

namespace hh {

constexpr size_t STACK_BYTES = 2 << 20;

#ifdef _WIN32

static inline double seconds() {
    LARGE_INTEGER ticks, rate;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&rate);
    return double(ticks.QuadPart) / rate.QuadPart;
}
static inline int64_t process_id() { return 0; }
static inline void give_way() { SwitchToThread(); }

// From Windows 11 and Server 2022, threads move among all groups of 64 processors. Before, they
// stay in their process's group. The version is told by a function that came with the change.
static inline bool threads_span_groups() {
    return GetProcAddress(GetModuleHandleW(L"kernel32.dll"), "SetThreadSelectedCpuSetMasks");
}

static inline int usable_processors() {
    DWORD_PTR allowed = 0, all = 0;
    GetProcessAffinityMask(GetCurrentProcess(), &allowed, &all);
    // Both masks are empty if the process has put threads in several groups.
    bool has_all = allowed == all && threads_span_groups();
    if (has_all) return GetActiveProcessorCount(ALL_PROCESSOR_GROUPS);
    if (allowed) return __builtin_popcountll(allowed);
    PROCESSOR_NUMBER here;
    GetCurrentProcessorNumberEx(&here);
    return GetActiveProcessorCount(here.Group);
}

struct Monitor {
    SRWLOCK mutex = SRWLOCK_INIT;
    CONDITION_VARIABLE condition = CONDITION_VARIABLE_INIT;
    void enter() { AcquireSRWLockExclusive(&mutex); }
    void leave() { ReleaseSRWLockExclusive(&mutex); }
    void sleep() { SleepConditionVariableSRW(&condition, &mutex, INFINITE, 0); }
    void wake_one() { WakeConditionVariable(&condition); }
};

template <void (*BODY)(void*)> static inline bool start_thread(void* data) {
    return _beginthread(BODY, STACK_BYTES, data) != uintptr_t(-1);
}

static inline size_t physical_bytes() {
    MEMORYSTATUSEX status = {sizeof status};
    return GlobalMemoryStatusEx(&status) ? status.ullTotalPhys : SIZE_MAX;
}

// The heap hands freed pages back to the system, and faulting them in again can take longer than
// a solve. So one block is kept for each power of two in size: below 32 MiB, as glibc does.
static inline void* exchange_spare(size_t bytes, void* block) {
    static void* spares[25];
    size_t size_class = 63 - __builtin_clzll(bytes | 1);
    if (size_class >= sizeof spares / sizeof *spares) return block;
    return __atomic_exchange_n(&spares[size_class], block, __ATOMIC_ACQ_REL);
}
static inline void* acquire(size_t bytes) {
    void* spare = exchange_spare(bytes, nullptr);
    if (spare && _msize(spare) >= bytes) return spare;
    std::free(spare);
    return std::malloc(bytes);
}
static inline void release(void* block) {
    if (block) std::free(exchange_spare(_msize(block), block));
}

#else

static inline double seconds() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}
static inline int64_t process_id() { return getpid(); }
static inline void give_way() { sched_yield(); }

static inline int usable_processors() {
#ifdef __linux__
    cpu_set_t allowed[8];
    if (!sched_getaffinity(0, sizeof allowed, allowed)) return CPU_COUNT_S(sizeof allowed, allowed);
#elif defined(__APPLE__)
    // A task on an efficiency core would keep the team waiting. Every other level is fast.
    int fast = 0;
    for (char level = '0';; level++) {
        char name_key[] = "hw.perflevel0.name", count_key[] = "hw.perflevel0.logicalcpu";
        char name[64] = "";
        int count = 0;
        size_t name_size = sizeof name, count_size = sizeof count;
        name_key[12] = count_key[12] = level;
        if (sysctlbyname(count_key, &count, &count_size, nullptr, 0)) break;
        sysctlbyname(name_key, name, &name_size, nullptr, 0);
        if (std::strcmp(name, "Efficiency")) fast += count;
    }
    if (fast > 0) return fast;
#endif
    return sysconf(_SC_NPROCESSORS_ONLN);
}

struct Monitor {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
    void enter() { pthread_mutex_lock(&mutex); }
    void leave() { pthread_mutex_unlock(&mutex); }
    void sleep() { pthread_cond_wait(&condition, &mutex); }
    void wake_one() { pthread_cond_signal(&condition); }
};

// The thread is detached, and leaves the host's signals to the host's threads.
template <void (*BODY)(void*)> static inline bool start_thread(void* data) {
    pthread_t thread;
    pthread_attr_t attributes;
    sigset_t all, before;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    sigfillset(&all);
    sigdelset(&all, SIGSEGV);
    sigdelset(&all, SIGBUS);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    int error = pthread_create(&thread, &attributes, [](void* p) { return BODY(p), p; }, data);
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    pthread_attr_destroy(&attributes);
    return !error;
}

static inline size_t physical_bytes() {
    return size_t(sysconf(_SC_PHYS_PAGES)) * sysconf(_SC_PAGESIZE);
}

// malloc, on huge pages where the size warrants: they fault 512 times less often.
static inline void* acquire(size_t bytes) {
    void* block = std::malloc(bytes);
#ifdef MADV_HUGEPAGE
    if (block && bytes >= (4u << 20)) {
        uintptr_t page = sysconf(_SC_PAGESIZE);
        madvise((void*)((uintptr_t(block) + page - 1) & -page), bytes - page, MADV_HUGEPAGE);
    }
#endif
    return block;
}
static inline void release(void* block) { std::free(block); }

#endif

}  // namespace hh
