// A matrix product, and the steps before and after it that are done while its rows are in cache.
#pragma once

#include "gelu.h"
#include "moments.h"
#include "rotate.h"

namespace katok {

// These are all mirrored in linear/_cpu.py.
enum class Element : int64_t { kFloat32, kBFloat16, kFloat16 };
enum class Activation : int64_t { kNone, kGelu, kAbs, kGeluBackward };

// A matrix, or with `transposed` the transpose of one.
struct Operand {
  const void* data;
  int64_t stride, transposed;
  Element element;

  template <class T>
  const T* line(int64_t i) const {
    return static_cast<const T*>(data) + i * stride;
  }
};

// Rows that are reached through an index, if there is one.
struct IndexedRows {
  Rows rows;
  const int64_t* index;

  explicit operator bool() const { return rows.data; }
  float* operator[](int64_t row) const { return rows[index ? index[row] : row]; }
};

struct Range {
  int64_t begin, size;
};

// out = residual + factor * activation(norm(a) b + bias), whose heads are then normed and rotated.
// A null pointer leaves its step out.
struct Product {
  Operand a, b;  // a is float32
  IndexedRows out;
  int64_t rows, columns, depth, threads;
  int64_t accumulates;  // the sums start from `out`, and not from the bias
  const float* bias;

  const Moments* moments;  // of the rows of a, which is then not transposed
  IndexedRows shift, scale;

  Activation activation;
  Rows before_gelu;  // kGelu may write it, and kGeluBackward reads it
  Rows after_gelu;   // kGeluBackward writes it
  IndexedRows factor;
  Rows residual;

  const float* head_gain;
  int64_t head_width;
  RopeTable rope;
  float head_eps;

  // Copies part of a row of a, with its norm.
  KATOK_INLINE void read_row(float* to, int64_t row, Range part) const {
    const float* from = a.line<float>(row) + part.begin;
    if (!moments) return copy(to, from, part.size);
    const Moments norm = moments[row];
    const float* gain = scale ? scale[row] + part.begin : nullptr;
    const float* offset = scale ? shift[row] + part.begin : nullptr;
    for_vectors(part.size, [&](int64_t c, auto extent) {
      const Vec x = norm.normalise(load(from + c, extent));
      store(to + c, gain ? x * (1.0f + load(gain + c, extent)) + load(offset + c, extent) : x, extent);
    });
  }

  // Turns finished sums into results. The columns hold whole heads.
  void finish(Range strip, Range part) const {
    const int64_t end = strip.begin + strip.size;
    if (activation != Activation::kNone) {
      [[maybe_unused]] const FlushDenormals flush;
      for (int64_t row = strip.begin; row < end; ++row) activate(out[row] + part.begin, row, part);
    }
    if (factor || residual.data)
      for (int64_t row = strip.begin; row < end; ++row) combine(out[row] + part.begin, row, part);
    if (head_gain)
      for (int64_t row = strip.begin; row < end; ++row) turn_heads(out[row] + part.begin, row, part.size);
  }

 private:
  template <class Value>
  static KATOK_INLINE void update(float* x, int64_t size, Value value) {
    for_vectors(size, [&](int64_t c, auto extent) { store(x + c, value(load(x + c, extent), c, extent), extent); });
  }

  KATOK_INLINE void activate(float* sums, int64_t row, Range part) const {
    if (activation == Activation::kAbs) {
      update(sums, part.size, [](Vec x, int64_t, auto) { return abs(x); });
    } else if (activation == Activation::kGelu) {
      if (before_gelu.data) copy(before_gelu[row] + part.begin, sums, part.size);
      update(sums, part.size, [](Vec x, int64_t, auto) { return Gelu(x).value(); });
    } else {
      const float* before = before_gelu[row] + part.begin;
      float* after = after_gelu[row] + part.begin;
      update(sums, part.size, [&](Vec gradient, int64_t c, auto extent) {
        const Gelu gelu(load(before + c, extent));
        store(after + c, gelu.value(), extent);
        return gradient * gelu.slope();
      });
    }
  }

  KATOK_INLINE void combine(float* sums, int64_t row, Range part) const {
    const float* gain = factor ? factor[row] + part.begin : nullptr;
    const float* base = residual.data ? residual[row] + part.begin : nullptr;
    update(sums, part.size, [&](Vec x, int64_t c, auto extent) {
      if (gain) x *= load(gain + c, extent);
      return base ? x + load(base + c, extent) : x;
    });
  }

  KATOK_INLINE void turn_heads(float* sums, int64_t row, int64_t size) const {
    const float* angles = rope.at(row);
    for (float* head = sums; head < sums + size; head += head_width) {
      const float inverse_rms = 1.0f / std::sqrt(dot(head, head, head_width) / head_width + head_eps);
      update(head, head_width, [&](Vec x, int64_t c, auto extent) { return x * load(head_gain + c, extent); });
      rotate<Turn::kForward>(head, head, head_width, angles, rope.width, inverse_rms);
    }
  }
};

}  // namespace katok
