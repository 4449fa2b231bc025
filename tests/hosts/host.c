// A host program's own floating-point mode; and on Linux, its OpenMP threads and forks (x86-64).
#include <xmmintrin.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

enum { MODE_BITS = 0xffc0 };

EXPORTED unsigned get_mode(void) { return _mm_getcsr() & MODE_BITS; }
EXPORTED void set_mode(unsigned mode) { _mm_setcsr(mode); }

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
