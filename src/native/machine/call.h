// The frame around a call into the kernels: the floating-point mode, memory, and Python's signals.
#pragma once

#include <Python.h>

#include "processor.h"
#include "system.h"

namespace hh {

// For as long as it lives, its thread is in the standard floating-point mode.
struct Call {
    uint64_t mode = swap_mode(STANDARD_MODE);
    // When Python's signal handlers may next run: 0 before the first look, or never.
    double next_poll = 0;
    // By an exception from a handler, or for lack of so many bytes. Any result is then discarded.
    bool interrupted = false;
    double lacking = 0;
    // The ways that it has gone, as flags.
    int routes = 0;
    // The main thread and the pool are known only to the module that begins the call.
    bool (*poll)(Call*);
    void (*share)(void* task, void* data, Py_ssize_t count, int threads, Call*, double awake);
    Call();
    ~Call() { set_mode(mode); }
};

static inline void took(Call* call, int route) {
    __atomic_fetch_or(&call->routes, route, __ATOMIC_RELAXED);
}
static inline void run_out(Call* call, double bytes) {
    __atomic_store(&call->lacking, &bytes, __ATOMIC_RELAXED);
    __atomic_store_n(&call->interrupted, true, __ATOMIC_RELAXED);
}

// The block of arena.pxd. One that it has allocated is released with it.
struct Arena {
    char *block = nullptr, *owned = nullptr;
    Py_ssize_t used = 0;
    Arena() = default;
    Arena(Arena&&) = delete;
    ~Arena() { release(owned); }
    void clear() { release(owned), block = owned = nullptr, used = 0; }
    void allocate(size_t bytes, Call* call) {
        clear();
        // A system that overcommits would grant more than it has, then kill the process for using it.
        if (!(bytes >> 30 && bytes > physical_bytes())) block = owned = (char*)acquire(bytes);
        if (!block) run_out(call, bytes);
    }
};

// Python runs signal handlers on this thread alone.
static unsigned long main_thread;

// Pending calls run on that thread too, whatever a library such as gevent has patched.
static inline void find_main_thread() {
    auto note = [](void*) {
        __atomic_store_n(&main_thread, PyThread_get_thread_ident(), __ATOMIC_RELAXED);
        return 0;
    };
    Py_AddPendingCall(note, nullptr);
}

static inline bool interrupted(Call* call) { return call->poll(call); }

// Any thread may ask. The main thread runs Python's signal handlers 20 times a
// second; an exception from one stays set for the entry point to raise.
static inline bool poll_signals(Call* call) {
    if (__atomic_load_n(&call->interrupted, __ATOMIC_RELAXED)) return true;
    if (PyThread_get_thread_ident() != __atomic_load_n(&main_thread, __ATOMIC_RELAXED)) return false;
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
    if (raised) __atomic_store_n(&call->interrupted, true, __ATOMIC_RELAXED);
    return raised;
}

}  // namespace hh
