// Included first, this gives the AVX2 build the vectors, tiles and block sizes of the AVX-512
// build, so that they can be tested on a processor that lacks it.
#if defined(__cplusplus) && defined(__AVX2__)
#include <immintrin.h>

#define __AVX512F__ 1

// An operation of AVX2 on each half of its operands.
template <class Half, class Operation, class Whole, class... Rest>
static inline Whole by_halves(Operation operation, Whole a, Rest... rest) {
    for (int i = 0; i < 2; i++) ((Half*)&a)[i] = operation(((Half*)&a)[i], ((Half*)&rest)[i]...);
    return a;
}
#define BY_HALVES(Half, name, ...) \
    by_halves<Half>([](auto... halves) { return _mm256_##name(halves...); }, __VA_ARGS__)

#define _mm512_fmadd_ps(...) BY_HALVES(__m256, fmadd_ps, __VA_ARGS__)
#define _mm512_fmadd_pd(...) BY_HALVES(__m256d, fmadd_pd, __VA_ARGS__)
#define _mm512_fnmadd_ps(...) BY_HALVES(__m256, fnmadd_ps, __VA_ARGS__)
#define _mm512_fnmadd_pd(...) BY_HALVES(__m256d, fnmadd_pd, __VA_ARGS__)
#define _mm512_sqrt_ps(...) BY_HALVES(__m256, sqrt_ps, __VA_ARGS__)
#define _mm512_sqrt_pd(...) BY_HALVES(__m256d, sqrt_pd, __VA_ARGS__)
#define _mm512_max_ps(...) BY_HALVES(__m256, max_ps, __VA_ARGS__)
#define _mm512_min_ps(...) BY_HALVES(__m256, min_ps, __VA_ARGS__)
#define _mm512_max_pd(...) BY_HALVES(__m256d, max_pd, __VA_ARGS__)
#define _mm512_min_pd(...) BY_HALVES(__m256d, min_pd, __VA_ARGS__)

static inline unsigned signs_of(__m512i a) {
    return _mm256_movemask_pd(((__m256d*)&a)[0]) | _mm256_movemask_pd(((__m256d*)&a)[1]) << 4;
}
#define _mm512_movepi64_mask signs_of

static inline __m512 load_masked(unsigned mask, const void* p) {
    __m512 a = {};
    for (int i = 0; i < 16; i++)
        if (mask >> i & 1) __builtin_memcpy((char*)&a + 4 * i, (const char*)p + 4 * i, 4);
    return a;
}
#define _mm512_maskz_loadu_ps load_masked
#endif
