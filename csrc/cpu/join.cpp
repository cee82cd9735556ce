// join: the rows of two streams, of any element type, put into one sequence and taken out again.
#include "runtime.h"

namespace katok {
namespace {

// Calls move(the stream's row, the joint sequence's row) for each place. Strides and the width are in bytes.
template <class Move>
int for_places(char* first, int64_t first_stride, int64_t first_rows, char* second, int64_t second_stride,
               const int64_t* order, int64_t rows, int64_t width, char* joint, int64_t threads, Move move) {
  parallel_rows(rows, width / 4, threads, [&](int64_t begin, int64_t end) {
    for (int64_t place = begin; place < end; ++place) {
      const int64_t row = order[place];
      if (row < 0 || row >= rows) continue;
      move(row < first_rows ? first + row * first_stride : second + (row - first_rows) * second_stride,
           joint + place * width);
    }
  });
  return 0;
}

}  // namespace

KATOK_API int katok_join_rows(char* first, int64_t first_stride, int64_t first_rows, char* second, int64_t second_stride,
                              const int64_t* order, int64_t rows, int64_t width, char* joint, int64_t threads) {
  return for_places(first, first_stride, first_rows, second, second_stride, order, rows, width, joint, threads,
                    [&](const char* row, char* place) { std::memcpy(place, row, width); });
}

KATOK_API int katok_split_rows(char* first, int64_t first_stride, int64_t first_rows, char* second, int64_t second_stride,
                               const int64_t* order, int64_t rows, int64_t width, char* joint, int64_t threads) {
  return for_places(first, first_stride, first_rows, second, second_stride, order, rows, width, joint, threads,
                    [&](char* row, const char* place) { std::memcpy(row, place, width); });
}

}  // namespace katok
