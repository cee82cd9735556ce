// Compaction: list the kept rows, then move whole rows of any element type.
#include "runtime.h"

namespace katok {
namespace {

// Writes the kept rows' numbers to `index` (batch * length), and where each sample's start to `cu`.
template <class Keep>
int scan(int64_t batch, int64_t length, int64_t* index, int32_t* cu, Keep keep) {
  int32_t count = cu[0] = 0;
  for (int64_t b = 0; b < batch; ++b) {
    for (int64_t i = 0; i < length; ++i) {
      index[count] = b * length + i;  // written always and kept sometimes: no branch to mispredict
      count += keep(b * length + i, i);
    }
    cu[b + 1] = count;
  }
  return 0;
}

}  // namespace

KATOK_API int katok_scan_mask(const uint8_t* keep, int64_t batch, int64_t length, int64_t* index, int32_t* cu) {
  return scan(batch, length, index, cu, [&](int64_t row, int64_t) { return keep[row] != 0; });
}

KATOK_API int katok_scan_logits(const float* logits, int64_t registers, int64_t batch, int64_t length, int64_t* index,
                                int32_t* cu) {
  return scan(batch, length, index, cu,
              [&](int64_t row, int64_t i) { return i < registers || logits[2 * row] >= logits[2 * row + 1]; });
}

// packed[i] = dense[index[i]], or zeros where the index names no row. Sizes are in bytes.
KATOK_API int katok_gather_rows(const char* dense, int64_t stride, int64_t rows, const int64_t* index, int64_t count,
                                int64_t width, char* packed, int64_t threads) {
  parallel_rows(count, width / 4, threads, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      if (0 <= index[i] && index[i] < rows) {
        std::memcpy(packed + i * width, dense + index[i] * stride, width);
      } else {
        std::memset(packed + i * width, 0, width);
      }
    }
  });
  return 0;
}

// The inverse, as a gather through the inverted index: each row of `dense` is written once.
// `*misplaced` counts the entries that name no row and are not -1, or that name a row twice.
KATOK_API int katok_scatter_rows(const char* packed, int64_t stride, int64_t rows, const int64_t* index, int64_t count,
                                 int64_t width, char* dense, int64_t threads, int64_t* misplaced) {
  return guarded([&] {
    std::vector<int64_t> source(rows, -1);
    for (int64_t i = 0; i < count; ++i) {
      if (0 <= index[i] && index[i] < rows && source[index[i]] < 0) {
        source[index[i]] = i;
      } else {
        *misplaced += index[i] != -1;
      }
    }
    katok_gather_rows(packed, stride, count, source.data(), rows, width, dense, threads);
  });
}

}  // namespace katok
