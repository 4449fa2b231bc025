// A host program's own floating-point mode and flags; and on Linux, its OpenMP threads and forks.
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

// The flags are those that NumPy warns of: invalid, division by zero, overflow and underflow.
#ifdef __aarch64__
EXPORTED unsigned get_mode(void) {
    unsigned long mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
EXPORTED unsigned get_flags(void) {
    unsigned long flags;
    __asm__ volatile("mrs %0, fpsr" : "=r"(flags));
    return flags & 0xf;
}
EXPORTED void set_mode(unsigned mode) { __asm__ volatile("msr fpcr, %0" ::"r"(mode + 0ul)); }
EXPORTED void set_flags(int all) { __asm__ volatile("msr fpsr, %0" ::"r"(all * 0xful)); }
#else
#include <xmmintrin.h>

EXPORTED unsigned get_mode(void) { return _mm_getcsr() & 0xffc0; }
EXPORTED unsigned get_flags(void) { return _mm_getcsr() & 0x1d; }
EXPORTED void set_mode(unsigned mode) { _mm_setcsr(mode); }
EXPORTED void set_flags(int all) { _mm_setcsr(get_mode() | all * 0x1d); }
#endif

#ifdef __linux__
#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

unsigned modes_of_workers(void) {
    unsigned modes = 0;
#pragma omp parallel num_threads(2) reduction(| : modes)
    modes = get_mode();
    return modes;
}

int plain_fork(void) { return fork(); }
// This one runs no pthread_atfork handler either.
int bare_fork(void) { return syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0); }
#endif
