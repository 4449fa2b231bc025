// What the kernels need from the processor and the compiler, apart from vectors.
#pragma once

#if !defined(__GNUC__) || __cplusplus < 201703
#error "householder needs GCC or Clang, with C++17. Name one in CC and CXX."
#elif defined(__FAST_MATH__) || __FLT_EVAL_METHOD__ == 2
#error "householder needs each operation rounded as written. Use a 64-bit Python, and no fast math."
#elif (defined(_WIN32) || defined(__CYGWIN__)) && !defined(__clang__) && defined(__AVX__)
#error "On Windows, GCC misaligns AVX registers. Use Clang, or set HOUSEHOLDER_BUILD_ISAS=baseline."
#endif

#include <cstdint>
#include <cstring>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace hh {

// The floating-point mode of the calling thread, with its flags: NumPy would warn of any left set.
#if defined(__x86_64__)
static inline uint64_t get_mode() { return _mm_getcsr(); }
static inline void set_mode(uint64_t mode) { _mm_setcsr(mode); }
constexpr uint64_t STANDARD_MODE = 0x1f80, FLUSHING_MODE = 0x9fc0;
#elif defined(__aarch64__)
static inline uint64_t get_mode() {
    uint64_t control, flags;
    asm volatile("mrs %0, fpcr; mrs %1, fpsr" : "=r"(control), "=r"(flags));
    return control | flags << 32;
}
static inline void set_mode(uint64_t mode) {
    asm volatile("msr fpcr, %0; msr fpsr, %1" ::"r"(mode & UINT32_MAX), "r"(mode >> 32) : "memory");
}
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

// Flushes subnormal numbers to zero if wanted. Returns the mode to go back to.
static inline uint64_t flush_if(bool wanted) {
    return swap_mode(wanted ? FLUSHING_MODE : STANDARD_MODE);
}

// One turn of a busy wait.
static inline void relax() {
#if defined(__x86_64__)
    _mm_pause();
#elif defined(__aarch64__)
    asm volatile("yield");
#endif
}

// It needs a bit that is set, as __builtin_ctzll does.
static inline int highest_bit(uint64_t bits) { return 63 - __builtin_clzll(bits); }

// An unsigned integer of 1, 2, 4 or 8 bytes at any address, its bytes reversed if `swapped`.
static inline uint64_t load_bits(const char* p, int size, bool swapped) {
    auto take = [p](auto word) { return std::memcpy(&word, p, sizeof word), uint64_t(word); };
    uint64_t bits = size == 8 ? take(uint64_t()) : size == 4 ? take(uint32_t())
                  : size == 2 ? take(uint16_t()) : take(uint8_t());
    return swapped ? __builtin_bswap64(bits) >> (64 - 8 * size) : bits;
}

// Hides where a pointer came from, so that the compiler works out addresses from it afresh
// instead of keeping earlier ones on the stack.
template <class T> static inline T* opaque(T* p) {
    asm("" : "+r"(p));
    return p;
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
