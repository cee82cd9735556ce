// The mean and the spread of a row, for the norms.
#pragma once

#include <cmath>

#include "runtime.h"

namespace katok {

// The mean of term(offset, extent) over a row, in four sums so that the adds overlap.
template <class Term>
KATOK_INLINE float row_mean(int64_t width, Term term) {
  Vec sums[4] = {};
  int64_t c = 0;
  for (; c + 4 * kLanes <= width; c += 4 * kLanes)
    for (int k = 0; k < 4; ++k) sums[k] += term(c + k * kLanes, Whole{});
  for_vectors(width - c, [&](int64_t i, auto part) { sums[0] += zero_unused(term(c + i, part), part); });
  return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3])) / width;
}

// Those of an RMS norm are not centred.
struct Moments {
  float mean, inverse_std;

  KATOK_INLINE Moments(const float* x, int64_t width, float eps, bool centred = true) {
    mean = centred ? row_mean(width, [&](int64_t c, auto part) { return load(x + c, part); }) : 0.0f;
    const float variance = row_mean(width, [&](int64_t c, auto part) {
      const Vec deviation = load(x + c, part) - mean;
      return deviation * deviation;
    });
    inverse_std = 1.0f / std::sqrt(variance + eps);
  }

  KATOK_INLINE Vec normalise(Vec x) const { return (x - mean) * inverse_std; }
};

}  // namespace katok
