// GELU on its own. The matmul can also apply it to its results.
#include "gelu.h"

#include "runtime.h"

namespace katok {
namespace {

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
    return Gelu(load(in[row] + c, part)).value();
  });
}

KATOK_API int katok_gelu_backward(const Rows* input, const Rows* d_out, int64_t rows, int64_t width, int64_t threads,
                                  float* d_x) {
  return map_rows(rows, width, threads, d_x, [in = *input, g = *d_out](int64_t row, int64_t c, auto part) {
    return load(g[row] + c, part) * Gelu(load(in[row] + c, part)).slope();
  });
}

}  // namespace katok
