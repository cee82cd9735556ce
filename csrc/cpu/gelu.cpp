// GELU on its own. The matmul can also apply it to its results.
#include "gelu.h"

#include "halves.h"
#include "runtime.h"

namespace katok {
namespace {

// Gives GELU, or with `d_out` its input's gradient. All hold numbers of type T, and `out` is contiguous.
template <class T>
void map_rows(const Rows& input, const Rows* d_out, int64_t rows, int64_t width, int64_t threads, void* out) {
  const auto line = [](const Rows& x, int64_t row) { return reinterpret_cast<const T*>(x.data) + row * x.stride; };
  parallel_rows(rows, width, threads, [&](int64_t begin, int64_t end) {
    [[maybe_unused]] const FlushDenormals flush;
    for (int64_t row = begin; row < end; ++row) {
      const T* x = line(input, row);
      const T* incoming = d_out ? line(*d_out, row) : nullptr;
      T* to = static_cast<T*>(out) + row * width;
      for_vectors(width, [&](int64_t c, auto part) {
        const Gelu gelu(load(x + c, part));
        store(to + c, incoming ? load(incoming + c, part) * gelu.slope() : gelu.value(), part);
      });
    }
  });
}

}  // namespace

KATOK_API int katok_gelu(const Rows* input, const Rows* d_out, int64_t rows, int64_t width, int64_t bfloat16,
                         int64_t threads, void* out) {
  (bfloat16 ? map_rows<BFloat16> : map_rows<float>)(*input, d_out, rows, width, threads, out);
  return 0;
}

}  // namespace katok
