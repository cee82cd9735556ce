// Compaction: list the kept rows, then move whole rows of any element type.
#include "runtime.h"

namespace katok {
namespace {

constexpr int64_t kLine = 64;
constexpr int64_t kBytesAhead = 2048;  // rows are short and skip about, which the processor's own prefetcher misreads
constexpr int64_t kLongRow = 2048;     // from here on it does well, and so does the C library's copy

// Writes the kept rows' numbers to `index` (batch * length), where each sample's start to `cu`, and their count.
template <class Keep>
int scan(int64_t batch, int64_t length, int64_t* index, int32_t* cu, int64_t* total, Keep keep) {
  int64_t count = cu[0] = 0;
  for (int64_t b = 0; b < batch; ++b) {
    for (int64_t i = 0; i < length; ++i) {
      index[count] = b * length + i;  // written always and kept sometimes: no branch to mispredict
      count += keep(b * length + i, i);
    }
    cu[b + 1] = count;
  }
  *total = count;
  return 0;
}

// to[i] = from[index[i]], or zeros where the index names no row. Sizes are in bytes.
void gather(const char* from, int64_t stride, int64_t rows, const int64_t* index, int64_t count, int64_t width, char* to,
            int64_t threads) {
  const auto is_row = [=](int64_t row) { return static_cast<uint64_t>(row) < static_cast<uint64_t>(rows); };
  if (width % kLine || width == 0 || width >= kLongRow) {
    return parallel_rows(count, width / 4, threads, [=](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) {
        if (is_row(index[i])) {
          std::memcpy(to + i * width, from + index[i] * stride, width);
        } else {
          std::memset(to + i * width, 0, width);
        }
      }
    });
  }

  // A missing row is copied from zeros, so that no branch depends on the data.
  alignas(kLine) static const char zeros[kLongRow] = {};
  const auto source = [=](int64_t i) {
    const uintptr_t mask = -static_cast<uintptr_t>(is_row(index[i]));
    const uintptr_t row = reinterpret_cast<uintptr_t>(from) + static_cast<uintptr_t>(index[i]) * stride;
    return reinterpret_cast<const char*>((row & mask) | (reinterpret_cast<uintptr_t>(zeros) & ~mask));
  };
  const int64_t rows_ahead = kBytesAhead / width;
  parallel_rows(count, width / 4, threads, [=](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const int64_t later = std::min(i + rows_ahead, end - 1);
      const char* row = source(i);
      const char* later_row = source(later);
      for (int64_t at = 0; at < width; at += kLine) {
        __builtin_prefetch(later_row + at);
        __builtin_prefetch(to + later * width + at, 1);
        std::memcpy(to + i * width + at, row + at, kLine);
      }
    }
  });
}

}  // namespace

KATOK_API int katok_scan_mask(const uint8_t* keep, int64_t batch, int64_t length, int64_t* index, int32_t* cu,
                              int64_t* total) {
  return scan(batch, length, index, cu, total, [=](int64_t row, int64_t) { return keep[row] != 0; });
}

KATOK_API int katok_scan_logits(const float* logits, int64_t registers, int64_t batch, int64_t length, int64_t* index,
                                int32_t* cu, int64_t* total) {
  return scan(batch, length, index, cu, total,
              [=](int64_t row, int64_t i) { return (i < registers) | (logits[2 * row] >= logits[2 * row + 1]); });
}

// packed[i] = dense[index[i]], or zeros where the index names no row. Sizes are in bytes.
KATOK_API int katok_gather_rows(const char* dense, int64_t stride, int64_t rows, const int64_t* index, int64_t count,
                                int64_t width, char* packed, int64_t threads) {
  gather(dense, stride, rows, index, count, width, packed, threads);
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
    gather(packed, stride, count, source.data(), rows, width, dense, threads);
  });
}

}  // namespace katok
