// The frame around a call into the kernels: the floating-point mode, and Python's signals.
#pragma once

#include <Python.h>

#include "processor.h"
#include "system.h"

namespace hh {

struct Call {
    uint64_t mode;
    // When Python's signal handlers may next run: 0 before the first look, or never.
    double next_poll;
    bool interrupted;
    // The main thread and the pool are known only to the module that begins the call.
    bool (*poll)(Call*);
    void (*share)(void* task, void* data, Py_ssize_t count, int threads, Call*, double awake);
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

static inline void end_call(Call* call) { set_mode(call->mode); }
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
