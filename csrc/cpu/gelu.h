// The tanh form of GELU, as x * sigmoid(2u) with u = sqrt(2 / pi) * (x + 0.044715 x^3).
#pragma once

#include "vec.h"

namespace katok {

struct Gelu {
  static constexpr float kLinear = 1.5957691216057308f, kCubic = kLinear * 0.044715f;
  Vec x, gate;

  KATOK_INLINE explicit Gelu(Vec x) : x(x), gate(1.0f / (1.0f + exp(-x * (kLinear + kCubic * x * x)))) {}
  KATOK_INLINE Vec value() const { return x * gate; }
  KATOK_INLINE Vec slope() const { return gate + gate * (1.0f - gate) * x * (kLinear + 3.0f * kCubic * x * x); }
};

}  // namespace katok
