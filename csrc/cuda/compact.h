// The index logic of compaction, one thread's worth at a time. It compiles for the host too, where it is tested.
#pragma once

#include <cstdint>

#if defined(__CUDACC__)
#define KATOK_SHARED __host__ __device__ inline
#else
#define KATOK_SHARED inline
#endif

namespace katok {

constexpr int kWarp = 32;
constexpr int kTile = 256;  // rows a block, one a thread
constexpr int kTileWarps = kTile / kWarp;

// Mirrored by `_Decision` in compact/_cuda.py. One of the two pointers is null.
struct Decision {
  const uint8_t* mask;  // (rows)
  const float* logits;  // (rows, 2): keep, drop
  int64_t rows, length, registers;

  KATOK_SHARED int64_t tiles() const { return (rows + kTile - 1) / kTile; }

  KATOK_SHARED bool keeps(int64_t row) const {
    if (row >= rows) return false;
    if (mask) return mask[row] != 0;
    return row % length < registers || logits[2 * row] >= logits[2 * row + 1];
  }
};

KATOK_SHARED int count_bits(uint32_t bits) {
#if defined(__CUDA_ARCH__)
  return __popc(bits);
#else
  return __builtin_popcount(bits);
#endif
}

// How many rows of a tile are kept before this thread's. A ballot has a bit for each thread of a warp.
KATOK_SHARED int rank_in_tile(const uint32_t* ballots, int thread) {
  int rank = count_bits(ballots[thread / kWarp] & ((1u << thread % kWarp) - 1));
  for (int warp = 0; warp < thread / kWarp; ++warp) rank += count_bits(ballots[warp]);
  return rank;
}

// Records a row that has `rank` kept rows before it. What does not fit in `capacity` is left out.
KATOK_SHARED void place(const Decision& d, int64_t row, bool kept, int64_t rank, int64_t capacity, int64_t* index,
                        int32_t* cu_seqlens) {
  if (row >= d.rows) return;
  if (kept && rank < capacity) index[rank] = row;
  const int64_t through = rank + kept;
  if ((row + 1) % d.length == 0) cu_seqlens[(row + 1) / d.length] = through < capacity ? through : capacity;
}

struct alignas(16) Word16 {
  uint64_t low, high;
};

// Mirrored by `_Move` in compact/_cuda.py. Sizes are in bytes, and the target's rows are contiguous.
struct Move {
  const char* source;
  char* target;
  const int64_t* index;
  int64_t stride, width, count, dense_rows, gathers;

  // Calls body(Word{}) with the widest word to which every row is aligned.
  template <class Body>
  void with_word(Body body) const {
    const uint64_t bits = reinterpret_cast<uintptr_t>(source) | reinterpret_cast<uintptr_t>(target) | stride | width;
    if (bits % 16 == 0) return body(Word16{});
    if (bits % 4 == 0) return body(uint32_t{});
    if (bits % 2 == 0) return body(uint16_t{});
    body(uint8_t{});
  }

  template <class Word>
  KATOK_SHARED int64_t words() const {
    return count * (width / static_cast<int64_t>(sizeof(Word)));
  }

  // An index that names no row gathers zeros, and scatters nothing.
  template <class Word>
  KATOK_SHARED void move_word(int64_t word) const {
    const int64_t row_words = width / static_cast<int64_t>(sizeof(Word));
    const int64_t packed = word / row_words, column = word % row_words, dense = index[packed];
    const bool named = 0 <= dense && dense < dense_rows;
    if (!named && !gathers) return;
    Word* to = reinterpret_cast<Word*>(target + (gathers ? packed : dense) * width) + column;
    *to = named ? reinterpret_cast<const Word*>(source + (gathers ? dense : packed) * stride)[column] : Word{};
  }
};

}  // namespace katok
