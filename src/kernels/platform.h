// What the kernels need from the operating system and the processor.
#pragma once

#include <Python.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include <cstdint>
#include <cstdlib>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace hh {

// The floating-point mode of the calling thread.
#if defined(__x86_64__)
static inline uint64_t get_mode() { return _mm_getcsr(); }
static inline void set_mode(uint64_t mode) { _mm_setcsr(mode); }
constexpr uint64_t STANDARD_MODE = 0x1f80, FLUSHING_MODE = 0x9fc0;
#elif defined(__aarch64__)
static inline uint64_t get_mode() {
    uint64_t mode;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static inline void set_mode(uint64_t mode) { asm volatile("msr fpcr, %0" ::"r"(mode) : "memory"); }
constexpr uint64_t STANDARD_MODE = 0, FLUSHING_MODE = 1 << 24;
#else
static inline uint64_t get_mode() { return 0; }
static inline void set_mode(uint64_t) {}
constexpr uint64_t STANDARD_MODE = 0, FLUSHING_MODE = 0;
#endif

static inline uint64_t swap_mode(uint64_t mode) {
    uint64_t before = get_mode();
    set_mode(mode);
    return before;
}

static inline double seconds() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

// One call from Python: the caller's mode, and whether a signal handler has raised.
struct Call {
    uint64_t mode;
    double next_poll;
    bool interrupted;
};

// Python runs signal handlers on this thread alone.
static unsigned long main_thread;

static inline void begin_call(Call* call) {
    *call = {swap_mode(STANDARD_MODE), 0, false};
}
static inline void end_call(Call* call) { set_mode(call->mode); }

// Any thread may ask. The main thread runs Python's signal handlers 20 times a
// second; an exception from one stays set for the entry point to raise.
static inline bool interrupted(Call* call) {
    if (__atomic_load_n(&call->interrupted, __ATOMIC_RELAXED)) return true;
    if (PyThread_get_thread_ident() != main_thread) return false;
    double now = seconds();
    if (now < call->next_poll) return false;
    bool raised = false;
    if (call->next_poll > 0) {
        uint64_t mode = swap_mode(call->mode);
        PyGILState_STATE gil = PyGILState_Ensure();
        raised = PyErr_CheckSignals() < 0;
        PyGILState_Release(gil);
        set_mode(mode);
    }
    call->next_poll = now + 0.05;
    __atomic_store_n(&call->interrupted, raised, __ATOMIC_RELAXED);
    return raised;
}

static inline void lock(bool* flag) { while (__atomic_test_and_set(flag, __ATOMIC_ACQUIRE)) {} }
static inline void unlock(bool* flag) { __atomic_clear(flag, __ATOMIC_RELEASE); }
static inline void prefetch(const void* p) { __builtin_prefetch(p); }

// Hides where a pointer came from, so that the compiler works out addresses from it afresh
// instead of keeping earlier ones on the stack.
template <class T> static inline T* opaque(T* p) {
    asm("" : "+r"(p));
    return p;
}

// malloc, on huge pages where the size warrants: they fault 512 times less often.
static inline void* allocate(size_t bytes) {
    // A system that overcommits would grant this, then kill the process for using it.
    if (bytes >> 30 && bytes / sysconf(_SC_PAGESIZE) > (size_t)sysconf(_SC_PHYS_PAGES))
        return nullptr;
    void* block = std::malloc(bytes);
#ifdef MADV_HUGEPAGE
    if (block && bytes >= (4u << 20))
        madvise((void*)(((uintptr_t)block + 4095) & ~uintptr_t(4095)), bytes - 4096, MADV_HUGEPAGE);
#endif
    return block;
}

// Under ASan, the pieces of one allocation are kept apart by bytes that must not be touched.
#ifdef __SANITIZE_ADDRESS__
enum { GUARD_BYTES = 64 };
static inline void guard(const char* start, size_t bytes) { ASAN_POISON_MEMORY_REGION(start, bytes); }
#else
enum { GUARD_BYTES = 0 };
static inline void guard(const char*, size_t) {}
#endif

}  // namespace hh
