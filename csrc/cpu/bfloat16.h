// Pairs of bfloat16 in 32-bit words, and their dot product. Words are held as floats, but only their bits count.
#pragma once

#include "vec.h"

namespace katok {

// The upper halves of `first` and `second`, which is exact for values that were bfloat16.
KATOK_INLINE Vec pair_up(Vec first, Vec second) {
  return (Vec)(((BitsVec)first >> 16) | ((BitsVec)second & 0xffff0000u));
}

// Makes `pair_up` round to the nearest, with ties away from zero.
KATOK_INLINE Vec round_for_pairing(Vec x) { return (Vec)((BitsVec)x + 0x8000u); }

// The arithmetic of a Tile on such words. The AVX-512 build has the instruction, and every other build emulates it.
struct BfloatPairs {
  static constexpr int kPerWord = 2;

  KATOK_INLINE static Vec broadcast(const float* word) {
    uint32_t bits;
    std::memcpy(&bits, word, sizeof bits);
    return (Vec)(BitsVec{} + bits);
  }

  KATOK_INLINE static Vec multiply_add(Vec sum, Vec a, Vec b) {
#if KATOK_LANES == 16 && defined(__AVX512F__)
    // As assembly, so that the compiler is not free to use AVX512-BF16 anywhere else in the library.
    asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#else
    // The instruction adds the upper halves' product first. Each product is exact in float32.
    sum += (Vec)((BitsVec)a & 0xffff0000u) * (Vec)((BitsVec)b & 0xffff0000u);
    return sum + (Vec)((BitsVec)a << 16) * (Vec)((BitsVec)b << 16);
#endif
  }
};

}  // namespace katok
