// The vector type. Every kernel is written once against it and compiled once per instruction set.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

// Tests override the width, to run the 16-lane tiling on a machine without AVX-512.
#ifndef KATOK_LANES
#if defined(__AVX512F__)
#define KATOK_LANES 16
#elif defined(__AVX2__)
#define KATOK_LANES 8
#else
#define KATOK_LANES 4
#endif
#endif

#define KATOK_INLINE inline __attribute__((always_inline))
#define KATOK_UNROLL _Pragma("GCC unroll 16")

namespace katok {

constexpr int kLanes = KATOK_LANES;
constexpr float kInf = std::numeric_limits<float>::infinity();
constexpr float kLog2e = 1.44269504088896341f;
constexpr float kLn2 = 0.693147180559945309f;

using Vec = float __attribute__((vector_size(4 * kLanes)));
using IntVec = int32_t __attribute__((vector_size(4 * kLanes)));
using BitsVec = uint32_t __attribute__((vector_size(4 * kLanes)));
using UnalignedVec = float __attribute__((vector_size(4 * kLanes), aligned(4)));
using LaneIndices = std::make_integer_sequence<int, kLanes>;

// Subtracting zero is exact for every float, so this compiles to a bare broadcast.
KATOK_INLINE Vec splat(float x) { return x - Vec{}; }

template <int... I>
constexpr IntVec lane_numbers(std::integer_sequence<int, I...>) {
  return IntVec{I...};
}

// How much of a vector a load or store touches.
struct Whole {};
struct First {
  int lanes;
  KATOK_INLINE IntVec mask() const { return lane_numbers(LaneIndices{}) < lanes; }
};

KATOK_INLINE Vec load(const float* p, Whole = {}) { return *reinterpret_cast<const UnalignedVec*>(p); }
KATOK_INLINE void store(float* p, Vec x, Whole = {}) { *reinterpret_cast<UnalignedVec*>(p) = x; }

// Lanes past the end read as zero.
KATOK_INLINE Vec load(const float* p, First part) {
#if KATOK_LANES == 16 && defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1u << part.lanes) - 1, p);
#elif KATOK_LANES == 8 && defined(__AVX2__)
  return _mm256_maskload_ps(p, (__m256i)part.mask());
#else
  Vec x{};
  std::memcpy(&x, p, sizeof(float) * part.lanes);
  return x;
#endif
}

KATOK_INLINE void store(float* p, Vec x, First part) {
#if KATOK_LANES == 16 && defined(__AVX512F__)
  _mm512_mask_storeu_ps(p, (1u << part.lanes) - 1, x);
#else
  // AVX2's masked store is microcoded on AMD, and slower than this.
  for (int lane = 0; lane < part.lanes; ++lane) p[lane] = x[lane];
#endif
}

KATOK_INLINE Vec zero_unused(Vec x, Whole) { return x; }
KATOK_INLINE Vec zero_unused(Vec x, First part) { return (Vec)((IntVec)x & part.mask()); }

// Calls body(offset, extent) for each vector of [0, n); the last may be partial.
template <class Body>
KATOK_INLINE void for_vectors(int64_t n, Body body) {
  int64_t i = 0;
  for (; i + kLanes <= n; i += kLanes) body(i, Whole{});
  if (i < n) body(i, First{static_cast<int>(n - i)});
}

// Both return b when it is NaN, so a NaN in the data is never clamped away.
KATOK_INLINE Vec max(Vec a, Vec b) {
#if KATOK_LANES == 16 && defined(__AVX512F__)
  return _mm512_max_ps(a, b);
#elif KATOK_LANES == 8 && defined(__AVX2__)
  return _mm256_max_ps(a, b);
#else
  return a > b ? a : b;
#endif
}
KATOK_INLINE Vec abs(Vec x) { return (Vec)((BitsVec)x & 0x7fffffffu); }
KATOK_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }

// Lane i of the result is lane ((i & And) ^ Xor) of x.
template <int And, int Xor, int... I>
KATOK_INLINE Vec permute(Vec x, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(x, x, ((I & And) ^ Xor)...);
#else
  return __builtin_shuffle(x, IntVec{((I & And) ^ Xor)...});
#endif
}
KATOK_INLINE Vec swap_pairs(Vec x) { return permute<~0, 1>(x, LaneIndices{}); }
KATOK_INLINE Vec repeat_even(Vec x) { return permute<~1, 0>(x, LaneIndices{}); }
KATOK_INLINE Vec repeat_odd(Vec x) { return permute<~1, 1>(x, LaneIndices{}); }

// Lanes of a and b in turn, from lane `From` of each.
template <int From, int... I>
KATOK_INLINE Vec interleave(Vec a, Vec b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (From + I / 2 + I % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, IntVec{(From + I / 2 + I % 2 * kLanes)...});
#endif
}

// Every second lane of a and then of b, from lane `From`.
template <int From, int... I>
KATOK_INLINE Vec deinterleave(Vec a, Vec b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (From + 2 * I)...);
#else
  return __builtin_shuffle(a, b, IntVec{(From + 2 * I)...});
#endif
}

// The first and the second members of adjacent pairs.
struct Pairs {
  Vec first, second;
};

KATOK_INLINE Pairs split_pairs(Vec a, Vec b) {
  return {deinterleave<0>(a, b, LaneIndices{}), deinterleave<1>(a, b, LaneIndices{})};
}

KATOK_INLINE Pairs load_pairs(const float* p, Whole) { return split_pairs(load(p), load(p + kLanes)); }

KATOK_INLINE Pairs load_pairs(const float* p, First part) {
  const int floats = 2 * part.lanes;
  if (floats <= kLanes) return split_pairs(load(p, First{floats}), Vec{});
  return split_pairs(load(p), load(p + kLanes, First{floats - kLanes}));
}

// A perfect shuffle of the rows, log2(kLanes) times over, transposes a square.
KATOK_INLINE void transpose(Vec (&square)[kLanes]) {
  KATOK_UNROLL
  for (int done = 1; done < kLanes; done *= 2) {
    Vec next[kLanes];
    KATOK_UNROLL
    for (int i = 0; i < kLanes / 2; ++i) {
      next[2 * i] = interleave<0>(square[i], square[i + kLanes / 2], LaneIndices{});
      next[2 * i + 1] = interleave<kLanes / 2>(square[i], square[i + kLanes / 2], LaneIndices{});
    }
    KATOK_UNROLL
    for (int i = 0; i < kLanes; ++i) square[i] = next[i];
  }
}

template <int Step = kLanes / 2>
KATOK_INLINE float sum_lanes(Vec x) {
  if constexpr (Step == 0) {
    return x[0];
  } else {
    return sum_lanes<Step / 2>(x + permute<~0, Step>(x, LaneIndices{}));
  }
}

template <int Step = kLanes / 2>
KATOK_INLINE float max_lanes(Vec x) {
  if constexpr (Step == 0) {
    return x[0];
  } else {
    return max_lanes<Step / 2>(max(x, permute<~0, Step>(x, LaneIndices{})));
  }
}

// Lane i of the result is the sum of the lanes of x[i]. `x` is used up.
KATOK_INLINE Vec sum_each(Vec (&x)[kLanes]) {
  KATOK_UNROLL
  for (int count = kLanes / 2; count; count /= 2) {
    KATOK_UNROLL
    for (int i = 0; i < count; ++i) {
      const auto [even, odd] = split_pairs(x[2 * i], x[2 * i + 1]);
      x[i] = even + odd;
    }
  }
  return x[0];
}

// 2^x for x <= 128, to about 2e-7; exactly 1 at 0, and below -126 either 0 or denormal.
KATOK_INLINE Vec exp2(Vec x) {
#if KATOK_LANES == 16 && defined(__AVX512DQ__)
  const Vec f = _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);  // x - floor(x), and 0 for -inf
  // A minimax fit of 2^f on [0, 1].
  Vec p = f * 1.867130496e-3f + 9.017029415e-3f;
  p = p * f + 5.579991376e-2f;
  p = p * f + 2.401644500e-1f;
  p = p * f + 6.931513118e-1f;
  p = p * f + 1.0f;
  return _mm512_scalef_ps(p, x);
#else
  // Adding 1.5 * 2^23 rounds to an integer, and leaves the biased exponent in the low bits.
  constexpr float kRounder = 12582912.0f + 127.0f;
  x = max(splat(-127.0f), x);
  const Vec rounded = x + kRounder;
  const Vec f = x - (rounded - kRounder);
  // A minimax fit of 2^f on [-1/2, 1/2].
  Vec p = f * 1.326472721e-3f + 9.671512812e-3f;
  p = p * f + 5.550733745e-2f;
  p = p * f + 2.402224208e-1f;
  p = p * f + 6.931469776e-1f;
  p = p * f + 1.0f;
  return p * (Vec)((BitsVec)rounded << 23);
#endif
}

// log2(x) for normal x > 0, to about 1e-7; exactly 0 at 1, and NaN for NaN.
KATOK_INLINE Vec log2(Vec x) {
  // x = 2^exponent * m, with m in [sqrt(1/2), sqrt(2)).
  constexpr int32_t kRootOfHalf = 0x3f3504f3;
  const IntVec exponent = ((IntVec)x - kRootOfHalf) >> 23;
  const Vec m = (Vec)((BitsVec)x - ((BitsVec)exponent << 23));
  // ln(m) = 2 atanh(s).
  const Vec s = (m - 1.0f) / (m + 1.0f), t = s * s;
  const Vec series = 1.0f + t * (1.0f / 3 + t * (1.0f / 5 + t * (1.0f / 7 + t * (1.0f / 9))));
  const Vec result = __builtin_convertvector(exponent, Vec) + 2 * kLog2e * s * series;
  return x == x ? result : x;
}

KATOK_INLINE Vec exp(Vec x) { return exp2(min(splat(128.0f), x * kLog2e)); }

}  // namespace katok
