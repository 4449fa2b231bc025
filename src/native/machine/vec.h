// Vec<T>: one SIMD register of float, double or complex elements, over the
// compiler's vector extensions. The instruction set fixes its width.
//
// An *element* is one T. A *part* is one real number: a complex element has two,
// side by side. Real quantities such as norms fill both parts of an element, so
// the operators, which work part by part, apply to them unchanged. `times`,
// `mul_add` and `mul_sub` are the products of elements.
//
// The build turns contraction off: only the `fused` functions round a product and a sum as one.
#pragma once

#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define HH_METHOD inline __attribute__((always_inline))
#define HH_INLINE static HH_METHOD
#define HH_VEC template <class T> HH_INLINE Vec<T>

namespace hh {

#if defined(__AVX512F__)
enum { VECTOR_BYTES = 64, REGISTERS = 32, HAS_FMA = 1 };
#define HH_X86(name) _mm512_##name
#elif defined(__AVX2__)
enum { VECTOR_BYTES = 32, REGISTERS = 16, HAS_FMA = 1 };
#define HH_X86(name) _mm256_##name
#elif defined(__x86_64__)
enum { VECTOR_BYTES = 16, REGISTERS = 16, HAS_FMA = 0 };
#define HH_X86(name) _mm_##name
#elif defined(__aarch64__)
enum { VECTOR_BYTES = 16, REGISTERS = 32, HAS_FMA = 1 };
#else
enum { VECTOR_BYTES = 16, REGISTERS = 16, HAS_FMA = 0 };
#endif

template <class T> struct PartOf { using type = T; };
template <class R> struct PartOf<std::complex<R>> { using type = R; };

template <class T> struct alignas(VECTOR_BYTES) Vec {
    using Part = typename PartOf<T>::type;
    using Int = std::conditional_t<sizeof(Part) == 4, int32_t, int64_t>;
    typedef Part Raw __attribute__((vector_size(VECTOR_BYTES)));
    typedef Int Bits __attribute__((vector_size(VECTOR_BYTES)));
    typedef Part Loose __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));
    typedef float Narrow __attribute__((vector_size(VECTOR_BYTES / sizeof(Part) * 4)));
    static constexpr int PARTS = sizeof(T) / sizeof(Part);
    static constexpr int SIZE = VECTOR_BYTES / sizeof(Part);
    static constexpr int WIDTH = SIZE / PARTS;
    using Each = std::make_index_sequence<SIZE>;

    Raw raw;
    Vec() = default;
    Vec(Raw value) : raw(value) {}
    explicit Vec(double part) : raw(Part(part) - Raw{}) {}
    static Vec of(Bits bits) { return (Raw)bits; }
    Bits bits() const { return (Bits)raw; }

    Vec operator+(Vec b) const { return raw + b.raw; }
    Vec operator-(Vec b) const { return raw - b.raw; }
    Vec operator*(Vec b) const { return raw * b.raw; }
    Vec operator/(Vec b) const { return raw / b.raw; }
    Vec operator-() const { return -raw; }
    Vec operator&(Vec b) const { return of(bits() & b.bits()); }
    Vec operator|(Vec b) const { return of(bits() | b.bits()); }
    Vec operator~() const { return of(~bits()); }
};

// Rearranging parts. Rule::at(i) names the part of (a, b) that lands at i.

template <class Rule, class T, size_t... I>
HH_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b, std::index_sequence<I...>) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    // The compilers' own choice for exchanging the halves takes twice as long on AMD's processors.
    if constexpr (((Rule::at(I) == (I ^ sizeof...(I) / 2)) && ...))
        return (typename Vec<T>::Raw)_mm256_permute2f128_ps((__m256)a.raw, (__m256)a.raw, 1);
#endif
#if defined(__clang__)
    return __builtin_shufflevector(a.raw, b.raw, Rule::at(I)...);
#else
    return __builtin_shuffle(a.raw, b.raw, typename Vec<T>::Bits{Rule::at(I)...});
#endif
}
template <class Rule, class T> HH_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b) {
    return shuffle<Rule>(a, b, typename Vec<T>::Each{});
}
template <int D> struct Across { static constexpr int at(int i) { return i ^ D; } };
template <int P> struct Both { static constexpr int at(int i) { return (i & ~1) + P; } };
template <int N> struct Alternate { static constexpr int at(int i) { return i + i % 2 * N; } };
template <int D, int N, int HIGH> struct Weave {
    static constexpr int at(int i) { return (i & D ? N + i - D : i) + HIGH * D; }
};
template <class T, size_t... I>
HH_INLINE typename Vec<T>::Bits positions(std::index_sequence<I...>) {
    return typename Vec<T>::Bits{(I / Vec<T>::PARTS)...};
}

// These exchange or copy the two parts of each element; real elements pass through.
HH_VEC swap_parts(Vec<T> a) { return shuffle<Across<Vec<T>::PARTS - 1>>(a, a); }
HH_VEC real_parts(Vec<T> a) { return Vec<T>::PARTS == 1 ? a : shuffle<Both<0>>(a, a); }
HH_VEC imag_parts(Vec<T> a) { return Vec<T>::PARTS == 1 ? a : shuffle<Both<1>>(a, a); }
HH_VEC from_parts(Vec<T> re, Vec<T> im) {
    return Vec<T>::PARTS == 1 ? re : shuffle<Alternate<Vec<T>::SIZE>>(re, im);
}

template <class T> HH_INLINE Vec<typename Vec<T>::Part> as_parts(Vec<T> a) { return a.raw; }

// Transposes the WIDTH x WIDTH elements of `tile`.
template <class T, int D = Vec<T>::WIDTH / 2> HH_INLINE void transpose(Vec<T>* tile) {
    if constexpr (D > 0) {
#pragma GCC unroll 16
        for (int i = 0; i < Vec<T>::WIDTH; i++) {
            if (i & D) continue;
            Vec<T> a = tile[i], b = tile[i + D];
            tile[i] = shuffle<Weave<D * Vec<T>::PARTS, Vec<T>::SIZE, 0>>(a, b);
            tile[i + D] = shuffle<Weave<D * Vec<T>::PARTS, Vec<T>::SIZE, 1>>(a, b);
        }
        transpose<T, D / 2>(tile);
    }
}

// Masks: every bit of a part set, or none. A comparison with NaN is false.

HH_VEC at_most(Vec<T> a, Vec<T> b) { return Vec<T>::of((typename Vec<T>::Bits)(a.raw <= b.raw)); }
HH_VEC both(Vec<T> a, Vec<T> b) { return a & b; }
HH_VEC choose(Vec<T> mask, Vec<T> yes, Vec<T> no) { return (mask & yes) | (~mask & no); }
HH_VEC keep_before(Vec<T> a, ptrdiff_t count) {
    auto position = positions<T>(typename Vec<T>::Each{});
    return position < typename Vec<T>::Int(count) ? a.raw : typename Vec<T>::Raw{};
}
HH_VEC keep_from(Vec<T> a, ptrdiff_t first) {
    auto position = positions<T>(typename Vec<T>::Each{});
    return position >= typename Vec<T>::Int(first) ? a.raw : typename Vec<T>::Raw{};
}
// Bit i of the result is set if part i of the mask is.
template <class T> HH_INLINE unsigned part_flags(Vec<T> mask) {
    static_assert(sizeof(typename Vec<T>::Part) == 8);
#if defined(__AVX512F__)
    return _mm512_movepi64_mask((__m512i)mask.raw);
#elif defined(HH_X86)
    return HH_X86(movemask_pd)(mask.raw);
#else
    return (mask.bits()[0] & 1) | (mask.bits()[1] & 2);
#endif
}

// Whether no bit is set.
template <class T> HH_INLINE bool is_blank(Vec<T> a) {
    return !part_flags(Vec<double>::of((Vec<double>::Bits)((Vec<double>::Bits)a.raw != 0)));
}

// Bit i is set unless element i is zero.
template <class T> HH_INLINE unsigned nonzero_flags(Vec<T> a) {
    unsigned flags = part_flags(Vec<T>::of((typename Vec<T>::Bits)(a.raw != 0)));
    if constexpr (Vec<T>::PARTS == 1) return flags;
    flags = (flags | flags >> 1) & 0x55;
    flags = (flags | flags >> 1) & 0x33;
    return (flags | flags >> 2) & 0x0f;
}

// Memory. No address needs to be aligned.

HH_VEC load(const T* p) { return typename Vec<T>::Raw(*(const typename Vec<T>::Loose*)p); }
template <class T> HH_INLINE void store(T* p, Vec<T> a) { *(typename Vec<T>::Loose*)p = a.raw; }

// For a vector that is used several times. The compilers would rather load it again each time.
HH_VEC load_once(const T* p) {
    auto raw = load(p).raw;
#if defined(__AVX512VL__) || (defined(__x86_64__) && !defined(__AVX512F__))
    asm("" : "+v"(raw));
#endif
    return raw;
}
// Touches only the first `count` elements at p, and gives zeros after them.
HH_VEC load_first(const T* p, ptrdiff_t count) {
    if (count >= Vec<T>::WIDTH) return load(p);
#if defined(__AVX512F__)
    return (typename Vec<T>::Raw)_mm512_maskz_loadu_ps((1u << count * sizeof(T) / 4) - 1, p);
#elif defined(__AVX2__)
    auto mask = keep_before(~Vec<T>(0.0), count);
    return (typename Vec<T>::Raw)_mm256_maskload_ps((const float*)p, (__m256i)mask.raw);
#else
    T some[Vec<T>::WIDTH] = {};
    for (int i = 0; i < Vec<T>::WIDTH; i++)
        if (i < count) some[i] = p[i];
    return load(some);
#endif
}
// WIDTH elements whose parts are floats in memory.
template <class T> HH_INLINE void load_single(Vec<T>& a, const void* p) {
    typename Vec<T>::Narrow narrow;
    std::memcpy(&narrow, p, sizeof narrow);
    a.raw = __builtin_convertvector(narrow, typename Vec<T>::Raw);
}
template <class T> HH_INLINE void store_single(void* p, Vec<T> a) {
    auto narrow = __builtin_convertvector(a.raw, typename Vec<T>::Narrow);
    std::memcpy(p, &narrow, sizeof narrow);
}
// Multiplies element i by the real number p[i].
template <class T, size_t... I>
HH_INLINE Vec<T> scaled(Vec<T> a, const double* p, std::index_sequence<I...>) {
    return a * Vec<T>(typename Vec<T>::Raw{p[I / Vec<T>::PARTS]...});
}
HH_VEC scaled(Vec<T> a, const double* p) {
    if constexpr (Vec<T>::PARTS == 1) return a * load(p);
    else return scaled(a, p, typename Vec<T>::Each{});
}
// Element k is p[places[k]].
template <class T, size_t... I>
HH_INLINE Vec<T> gather(const T* p, const int* places, std::index_sequence<I...>) {
    using V = Vec<T>;
    return typename V::Raw{((const typename V::Part*)(p + places[I / V::PARTS]))[I % V::PARTS]...};
}
HH_VEC gather(const T* p, const int* places) { return gather(p, places, typename Vec<T>::Each{}); }
HH_VEC splat(T value) {
    using V = Vec<T>;
    if constexpr (V::PARTS == 1) return V(value - typename V::Raw{});
    else return from_parts(V(value.real()), V(value.imag()));
}
// Every part becomes the given part of the element at p.
HH_VEC splat_part(const T* p, ptrdiff_t part) {
    return ((const typename Vec<T>::Part*)p)[part] - typename Vec<T>::Raw{};
}
template <class T> HH_INLINE T first(Vec<T> a) {
    if constexpr (Vec<T>::PARTS == 1) return a.raw[0];
    else return T(a.raw[0], a.raw[1]);
}
template <class T> HH_INLINE double first_part(Vec<T> a) { return a.raw[0]; }

// Arithmetic on parts.

HH_VEC fused(Vec<T> a, Vec<T> b, Vec<T> c) {
#if defined(__AVX2__)
    if constexpr (sizeof(a.raw[0]) == 4) return HH_X86(fmadd_ps)(a.raw, b.raw, c.raw);
    else return HH_X86(fmadd_pd)(a.raw, b.raw, c.raw);
#elif defined(__aarch64__)
    if constexpr (sizeof(a.raw[0]) == 4) return vfmaq_f32(c.raw, a.raw, b.raw);
    else return vfmaq_f64(c.raw, a.raw, b.raw);
#else
    return a * b + c;
#endif
}
// c - a b.
HH_VEC fused_less(Vec<T> a, Vec<T> b, Vec<T> c) {
#if defined(__AVX2__)
    if constexpr (sizeof(a.raw[0]) == 4) return HH_X86(fnmadd_ps)(a.raw, b.raw, c.raw);
    else return HH_X86(fnmadd_pd)(a.raw, b.raw, c.raw);
#else
    return fused(a, -b, c);
#endif
}
HH_VEC root(Vec<T> a) {
#if defined(HH_X86)
    if constexpr (sizeof(a.raw[0]) == 4) return HH_X86(sqrt_ps)(a.raw);
    else return HH_X86(sqrt_pd)(a.raw);
#else
    for (int i = 0; i < Vec<T>::SIZE; i++) a.raw[i] = std::sqrt(a.raw[i]);
    return a;
#endif
}
// Both give b if either is NaN.
HH_VEC larger(Vec<T> a, Vec<T> b) {
#if defined(HH_X86)
    if constexpr (sizeof(a.raw[0]) == 8) return HH_X86(max_pd)(a.raw, b.raw);
    else return HH_X86(max_ps)(a.raw, b.raw);
#else
    return a.raw > b.raw ? a.raw : b.raw;
#endif
}
HH_VEC smaller(Vec<T> a, Vec<T> b) {
#if defined(HH_X86)
    if constexpr (sizeof(a.raw[0]) == 8) return HH_X86(min_pd)(a.raw, b.raw);
    else return HH_X86(min_ps)(a.raw, b.raw);
#else
    return a.raw < b.raw ? a.raw : b.raw;
#endif
}
HH_VEC absolute(Vec<T> a) { return a & ~Vec<T>(-0.0); }
// For doubles: the leading 26 bits; and 2^-e for 2^e <= a < 2^(e+1), 0 <= a < 2^1023.
HH_VEC upper_half(Vec<T> a) { return Vec<T>::of(a.bits() & -(int64_t(1) << 27)); }
HH_VEC inverse_binade(Vec<T> a) {
    return Vec<T>::of((int64_t(2046) << 52) - (a.bits() & (int64_t(2047) << 52)));
}
// For positive normal doubles: that e.
HH_VEC binary_exponent(Vec<T> a) {
    return Vec<T>::of(a.bits() >> 52 | int64_t(1075) << 52) - Vec<T>(0x1p52 + 1023);
}
// For finite doubles: the whole number m 2^52, where a = m 2^e and e is at least -1022.
HH_VEC mantissa(Vec<T> a) {
    auto whole = Vec<T>::of((a.bits() & ~(int64_t(2047) << 52)) | int64_t(1075) << 52);
    return whole - both(~at_most(Vec<T>(0x1p-1022), absolute(a)), whole & Vec<T>(-0x1p52));
}
// For doubles from 0 up: the value of the last bit that is set; and table[e + 1023].
HH_VEC last_place(Vec<T> a) {
    auto rest = Vec<T>::of(a.bits() & (a.bits() - 1));
    return choose(at_most(a, a & Vec<T>(INFINITY)), a, a - rest);
}
HH_VEC by_exponent(Vec<T> a, const T* table) {
    auto places = a.bits() >> 52;
    for (int i = 0; i < Vec<T>::SIZE; i++) a.raw[i] = table[places[i]];
    return a;
}
// For doubles from 0 to 2^1023, in one integer step: up to 1/8 over 1 / a, and 1/16 over sqrt(a).
HH_VEC rough_inverse(Vec<T> a) { return Vec<T>::of((int64_t(2046) << 52) - a.bits()); }
HH_VEC rough_root(Vec<T> a) { return Vec<T>::of((int64_t(1023) << 51) + (a.bits() >> 1)); }

// Arithmetic on elements. In a product, b should be the operand that a loop reuses.

HH_VEC conjugate(Vec<T> a) {
    return Vec<T>::of(a.bits() ^ from_parts(Vec<T>(0.0), Vec<T>(-0.0)).bits());
}
HH_VEC times_i(Vec<T> a) { return swap_parts(conjugate(a)); }
HH_VEC mul_add(Vec<T> a, Vec<T> b, Vec<T> c) {
    if constexpr (Vec<T>::PARTS == 1) return fused(a, b, c);
    else return fused_less(swap_parts(a), conjugate(imag_parts(b)), fused(a, real_parts(b), c));
}
HH_VEC mul_sub(Vec<T> a, Vec<T> b, Vec<T> c) {
    if constexpr (Vec<T>::PARTS == 1) return fused_less(a, b, c);
    else return fused(swap_parts(a), conjugate(imag_parts(b)), fused_less(a, real_parts(b), c));
}
HH_VEC times(Vec<T> a, Vec<T> b) {
    if constexpr (Vec<T>::PARTS == 1) return a * b;
    else return fused_less(swap_parts(a), conjugate(imag_parts(b)), a * real_parts(b));
}
HH_VEC add_parts(Vec<T> a) { return Vec<T>::PARTS == 1 ? a : a + swap_parts(a); }
// max(|re|, |im|): between |a| / sqrt(2) and |a|, and never overflows.
HH_VEC magnitude(Vec<T> a) {
    a = absolute(a);
    return Vec<T>::PARTS == 1 ? a : larger(a, swap_parts(a));
}

// Sums of a conj(b). Those with the two parts of b are kept apart, so neither waits for the other.
template <class T> struct Dot {
    Vec<T> straight, turned;
    HH_METHOD void clear() { straight = turned = Vec<T>(0.0); }
    HH_METHOD void add(Vec<T> a, Vec<T> b) {
        straight = fused(a, real_parts(b), straight);
        if constexpr (Vec<T>::PARTS == 2) turned = fused(a, imag_parts(b), turned);
    }
    HH_METHOD void merge(Dot b) { straight = straight + b.straight, turned = turned + b.turned; }
    HH_METHOD Vec<T> value() { return Vec<T>::PARTS == 1 ? straight : straight - times_i(turned); }
};

// Every element becomes the sum, or the maximum, of all.
template <class T, int D = Vec<T>::SIZE / 2> HH_INLINE Vec<T> total(Vec<T> a) {
    if constexpr (D < Vec<T>::PARTS) return a;
    else return total<T, D / 2>(a + shuffle<Across<D>>(a, a));
}
template <class T, int D = Vec<T>::SIZE / 2> HH_INLINE Vec<T> largest(Vec<T> a) {
    if constexpr (D < 1) return a;
    else return largest<T, D / 2>(larger(a, shuffle<Across<D>>(a, a)));
}

// Element i becomes total(tile[i]), for WIDTH vectors. They are overwritten.
template <class T, int D = Vec<T>::WIDTH / 2> HH_INLINE Vec<T> totals(Vec<T>* tile) {
    constexpr int N = Vec<T>::SIZE, P = D * Vec<T>::PARTS;
    if constexpr (D == 0) return tile[0];
    else {
        for (int i = 0; i < D; i++)
            tile[i] = shuffle<Weave<P, N, 0>>(tile[i], tile[i + D])
                    + shuffle<Weave<P, N, 1>>(tile[i], tile[i + D]);
        return totals<T, D / 2>(tile);
    }
}

// Sums of neighbouring parts, in each 16 bytes: first those of a, then those of b.
template <int N, int L, int ODD> struct Pairs {
    static constexpr int at(int i) { return (i & -L) + (i & L / 2 ? N : 0) + 2 * i % L + ODD; }
};
HH_VEC add_pairs(Vec<T> a, Vec<T> b) {
    constexpr int N = Vec<T>::SIZE, L = 16 / sizeof(T);
    return shuffle<Pairs<N, L, 0>>(a, b) + shuffle<Pairs<N, L, 1>>(a, b);
}
// The totals of four real vectors, for half the work of one at a time.
template <class T> HH_INLINE void store_totals(T* p, const Vec<T>* a) {
    constexpr int N = Vec<T>::SIZE;
    Vec<T> x = add_pairs(a[0], a[1]), y = add_pairs(a[2], a[3]);
    if constexpr (N == 2) {
        store(p, x), store(p + 2, y);
    } else {
        if constexpr (sizeof(T) == 4) x = add_pairs(x, y);
        else x = shuffle<Weave<2, N, 0>>(x, y) + shuffle<Weave<2, N, 1>>(x, y);
        if constexpr (N > 8) x = x + shuffle<Across<8>>(x, x);
        if constexpr (N > 4) x = x + shuffle<Across<4>>(x, x);
        std::memcpy(p, &x, 4 * sizeof(T));
    }
}

template <int N> struct Count { char size[N]; };

}  // namespace hh
