// The tanh form of GELU, as x * sigmoid(2u) with u = sqrt(2 / pi) * (x + 0.044715 x^3).
#include "runtime.h"

namespace katok {
namespace {

constexpr float kLinear = 1.5957691216057308f, kCubic = kLinear * 0.044715f;

KATOK_INLINE Vec gate(Vec x) { return 1.0f / (1.0f + exp(-x * (kLinear + kCubic * x * x))); }

// out[row][column] = value(row, column, extent), with `out` contiguous.
template <class Value>
int map_rows(int64_t rows, int64_t width, int64_t threads, float* out, Value value) {
  parallel_rows(rows, width, threads, [&](int64_t begin, int64_t end) {
    [[maybe_unused]] const FlushDenormals flush;
    for (int64_t row = begin; row < end; ++row)
      for_vectors(width, [&](int64_t c, auto part) { store(out + row * width + c, value(row, c, part), part); });
  });
  return 0;
}

}  // namespace

KATOK_API int katok_gelu_forward(const Rows* input, int64_t rows, int64_t width, int64_t threads, float* out) {
  return map_rows(rows, width, threads, out, [in = *input](int64_t row, int64_t c, auto part) {
    const Vec x = load(in[row] + c, part);
    return x * gate(x);
  });
}

KATOK_API int katok_gelu_backward(const Rows* input, const Rows* d_out, int64_t rows, int64_t width, int64_t threads,
                                  float* d_x) {
  return map_rows(rows, width, threads, d_x, [in = *input, g = *d_out](int64_t row, int64_t c, auto part) {
    const Vec x = load(in[row] + c, part), s = gate(x);
    return load(g[row] + c, part) * (s + s * (1.0f - s) * x * (kLinear + 3.0f * kCubic * x * x));
  });
}

}  // namespace katok
