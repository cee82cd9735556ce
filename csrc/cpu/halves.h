// Half-precision numbers in memory, which are floats in registers.
#pragma once

#include "vec.h"

namespace katok {

enum class BFloat16 : uint16_t {};
enum class Float16 : uint16_t {};
using Halves = uint16_t __attribute__((vector_size(2 * kLanes)));

KATOK_INLINE int lanes_of(Whole) { return kLanes; }
KATOK_INLINE int lanes_of(First part) { return part.lanes; }

// Each number's bits, in the low half of its lane.
template <class Extent>
KATOK_INLINE BitsVec load_halves(const void* p, Extent extent) {
  Halves halves{};
  std::memcpy(&halves, p, 2 * lanes_of(extent));
#if KATOK_LANES == 16 && defined(__AVX512F__)
  return (BitsVec)_mm512_maskz_cvtepu16_epi32(0xffff, (__m256i)halves);  // GCC would convert it in two pieces
#else
  return __builtin_convertvector(halves, BitsVec);
#endif
}

template <class Extent>
KATOK_INLINE Vec load(const BFloat16* p, Extent extent) {
  return (Vec)(load_halves(p, extent) << 16);
}

// Rounds to the nearest, and a tie to even.
template <class Extent>
KATOK_INLINE void store(BFloat16* p, Vec x, Extent extent) {
  constexpr uint32_t kNaN = 0x7fc0;
  const BitsVec bits = (BitsVec)x;
  const BitsVec rounded = x == x ? (bits + 0x7fff + (bits >> 16 & 1)) >> 16 : BitsVec{} + kNaN;
  const Halves halves = __builtin_convertvector(rounded, Halves);
  std::memcpy(p, &halves, 2 * lanes_of(extent));
}

template <class Extent>
KATOK_INLINE Vec load(const Float16* p, Extent extent) {
  constexpr int kSmallestNormal = 0x0400, kInfinity = 0x7c00, kExponentShift = (127 - 15) << 23;
  const BitsVec bits = load_halves(p, extent);
  const IntVec size = (IntVec)bits & 0x7fff;
  const IntVec subnormal = (IntVec)(__builtin_convertvector(size, Vec) * 0x1p-24f);
  const IntVec normal = (size << 13) + kExponentShift;
  const IntVec wide = size < kSmallestNormal ? subnormal : size < kInfinity ? normal : normal + kExponentShift;
  return (Vec)((BitsVec)wide | (bits & 0x8000) << 16);
}

}  // namespace katok
