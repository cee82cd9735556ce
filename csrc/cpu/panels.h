// Tokens stored so that a vector runs across them.
#pragma once

#include "runtime.h"
#include "tile.h"

namespace katok {

// Panels of (width, kTileCols). Tokens go in and out a vector's worth at a time, transposed in registers.
class Panels {
 public:
  Panels(int64_t tokens, int64_t width) : width_(width), data_(round_up(tokens, kTileCols) * width) {}

  // Channel 0 of `token`. Each later channel lies kTileCols further on.
  float* at(int64_t token) const { return data_ + (token - token % kTileCols) * width_ + token % kTileCols; }

  // Stores rows[0, kLanes) times `factor`, from `token` on.
  __attribute__((noinline)) void put(int64_t token, const float* const* rows, float factor) const {
    float* to = at(token);
    for (int64_t channel = 0; channel < width_; channel += kLanes) {
      const First part{static_cast<int>(std::min<int64_t>(kLanes, width_ - channel))};
      Vec square[kLanes];
      KATOK_UNROLL
      for (int i = 0; i < kLanes; ++i) square[i] = load_some(rows[i] + channel, part);
      transpose(square);
      KATOK_UNROLL
      for (int i = 0; i < kLanes; ++i)
        if (i < part.lanes) store(to + (channel + i) * kTileCols, factor == 1.0f ? square[i] : square[i] * factor);
    }
  }

  // The inverse, with a factor for each token.
  __attribute__((noinline)) void get(int64_t token, float* const* rows, Vec factors) const {
    const float* from = at(token);
    for (int64_t channel = 0; channel < width_; channel += kLanes) {
      const First part{static_cast<int>(std::min<int64_t>(kLanes, width_ - channel))};
      Vec square[kLanes];
      KATOK_UNROLL
      for (int i = 0; i < kLanes; ++i) square[i] = i < part.lanes ? load(from + (channel + i) * kTileCols) * factors : Vec{};
      transpose(square);
      KATOK_UNROLL
      for (int i = 0; i < kLanes; ++i) store_some(rows[i] + channel, square[i], part);
    }
  }

  // Of the tokens [0, count), with `count` a multiple of kLanes.
  void clear(int64_t count) const {
    const int64_t whole = count / kTileCols * kTileCols;
    fill(data_, whole * width_, 0.0f);
    for (int64_t token = whole; token < count; token += kLanes)
      for (int64_t channel = 0; channel < width_; ++channel) store(at(token) + channel * kTileCols, Vec{});
  }

 private:
  // Only AVX-512's masks are free.
  KATOK_INLINE static Vec load_some(const float* p, First part) {
    return kLanes < 16 && part.lanes == kLanes ? load(p) : load(p, part);
  }

  KATOK_INLINE static void store_some(float* p, Vec x, First part) {
    if (kLanes < 16 && part.lanes == kLanes) return store(p, x);
    store(p, x, part);
  }

  int64_t width_;
  Buffer data_;
};

}  // namespace katok
