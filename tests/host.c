// A host program's own OpenMP threads, floating-point mode and forks (Linux x86-64).
#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <xmmintrin.h>

enum { MODE_BITS = 0xffc0 };

unsigned get_mode(void) { return _mm_getcsr() & MODE_BITS; }
void set_mode(unsigned mode) { _mm_setcsr(mode); }

unsigned modes_of_workers(void) {
    unsigned modes = 0;
#pragma omp parallel num_threads(2) reduction(| : modes)
    modes = get_mode();
    return modes;
}

int plain_fork(void) { return fork(); }
// This one runs no pthread_atfork handler either.
int bare_fork(void) { return syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0); }
