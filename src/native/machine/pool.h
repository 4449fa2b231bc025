// One pool of helper threads for the process.
//
// A caller posts a job and takes its tasks in order. Helpers that arrive in time take some too.
// The caller waits only for tasks that have begun, so it finishes alone if no helper comes.
// Helpers stay away while the callers and helpers at work are as many as the job may use.
#pragma once

#include <algorithm>
#include <atomic>
#include <new>

#include "call.h"

namespace hh {

static inline void lock(bool* flag) {
    for (unsigned turn = 1; __atomic_test_and_set(flag, __ATOMIC_ACQUIRE); turn++)
        turn % 256 ? relax() : give_way();
}
static inline void unlock(bool* flag) { __atomic_clear(flag, __ATOMIC_RELEASE); }

// Counts events, and lets threads wait for the next: awake for a moment, then asleep.
struct Bell {
    std::atomic<unsigned> rung{0};
    std::atomic<int> sleepers{0};
    Monitor monitor;

    void wait(unsigned seen, double awake, void (*pause)()) {
        for (double end = seconds() + awake; seconds() < end; pause())
            if (rung != seen) return;
        monitor.enter();
        for (sleepers++; rung == seen;) monitor.sleep();
        sleepers--;
        monitor.leave();
    }
    void ring(int most) {
        rung++;
        if (!sleepers) return;
        monitor.enter();
        most = std::min<int>(most, sleepers);
        monitor.leave();
        while (most--) monitor.wake_one();
    }
};

struct Job {
    void (*task)(void* data, Py_ssize_t index, int thread, void*);
    void* data;
    Py_ssize_t count;
    int threads;
    Call* call;
    uint64_t mode = get_mode();
    std::atomic<Py_ssize_t> taken{0};
    std::atomic<int> helping{0};
    int seated = 1;
    Job* next = nullptr;

    bool take_task(int thread) {
        Py_ssize_t index = taken++;
        return index < count && !interrupted(call) && (task(data, index, thread, nullptr), true);
    }
};

struct Pool {
    const int64_t process = process_id();
    // Guards `awake`, `jobs`, and their `seated` and `next`.
    bool locked = false;
    // How long an idle thread stays awake for more.
    double awake = 0;
    Job* jobs = nullptr;
    std::atomic<int> started{0}, at_work{0};
    Bell posted, departed;

    static void help(void* data) {
        Pool& pool = *static_cast<Pool*>(data);
        for (;;) {
            unsigned seen = pool.posted.rung;
            int thread = 0;
            lock(&pool.locked);
            double awake = pool.awake;
            Job* job = pool.jobs;
            for (; job; job = job->next) {
                if (pool.at_work >= job->threads || job->seated == job->threads) awake = 0;
                else if (job->taken < job->count) break;
            }
            if (job) thread = job->seated++, job->helping++, pool.at_work++, awake = pool.awake;
            unlock(&pool.locked);
            if (job) {
                set_mode(job->mode);
                while (pool.at_work <= job->threads && job->take_task(thread)) {}
                pool.at_work--, job->helping--;
                pool.departed.ring(INT_MAX);
            }
            pool.posted.wait(seen, awake, give_way);
        }
    }

    void run(Job* job, double patience) {
        int wanted = std::min<Py_ssize_t>(job->threads - ++at_work, job->count - 1);
        while (started < wanted)
            if (started++ >= wanted || !start_thread<help>(this)) wanted = std::min(--started, wanted);
        lock(&locked);
        job->next = jobs, jobs = job, awake = patience;
        unlock(&locked);
        if (wanted > 0) posted.ring(wanted);
        while (job->take_task(0)) {}
        // A signal handler has forked, and the tasks of any helpers are lost to this child.
        if (process != process_id()) {
            job->call->interrupted |= job->seated > 1;
            return;
        }
        lock(&locked);
        Job** link = &jobs;
        while (*link != job) link = &(*link)->next;
        *link = job->next;
        unlock(&locked);
        for (unsigned seen; seen = departed.rung, job->helping;) departed.wait(seen, patience, relax);
        at_work--;
    }
};

// A forked child has none of the helpers, and may find their locks held, so it makes a new pool.
// Going by the process id also covers forks that run no handlers.
static inline void share_tasks(
    void* task, void* data, Py_ssize_t count, int threads, Call* call, double awake
) {
    static std::atomic<Pool*> current;
    Job job{reinterpret_cast<decltype(Job::task)>(task), data, count, threads, call};
    Pool* pool = current;
    if (!pool || pool->process != process_id()) {
        void* memory = std::malloc(sizeof(Pool));
        if (!memory) return run_out(call, sizeof(Pool));
        if (current.compare_exchange_strong(pool, new (memory) Pool)) pool = current;
        else std::free(memory);
    }
    pool->run(&job, awake);
}

inline Call::Call() : poll(poll_signals), share(share_tasks) {}

}  // namespace hh
