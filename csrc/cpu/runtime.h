// What every kernel shares: tensor views, scratch memory and threads.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <new>
#include <vector>

#include "vec.h"

#if defined(_OPENMP)
#include <omp.h>
#endif

#define KATOK_API extern "C" __attribute__((visibility("default")))

namespace katok {

// A (tokens, heads, width) tensor whose last axis is contiguous.
struct Heads {
  float* data;
  int64_t token_stride, head_stride;
  float* at(int64_t token, int64_t head) const { return data + token * token_stride + head * head_stride; }
};

// A matrix whose last axis is contiguous.
struct Rows {
  float* data;
  int64_t stride;
  float* operator[](int64_t row) const { return data + row * stride; }
};

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

KATOK_INLINE void fill(float* to, int64_t n, float value) { std::fill(to, to + n, value); }

KATOK_INLINE void copy(float* to, const float* from, int64_t n) {
  for_vectors(n, [&](int64_t i, auto part) { store(to + i, load(from + i, part), part); });
}

KATOK_INLINE float dot(const float* a, const float* b, int64_t n) {
  Vec sum{};
  for_vectors(n, [&](int64_t i, auto part) { sum += load(a + i, part) * load(b + i, part); });
  return sum_lanes(sum);
}

// Uninitialised floats on a cache line boundary.
class Buffer {
 public:
  explicit Buffer(int64_t floats)
      : data_(static_cast<float*>(std::aligned_alloc(64, round_up(sizeof(float) * floats + 1, 64)))) {
    if (!data_) throw std::bad_alloc();
  }
  Buffer(Buffer&& other) noexcept : data_(std::exchange(other.data_, nullptr)) {}
  ~Buffer() { std::free(data_); }
  operator float*() const { return data_; }

 private:
  float* data_;
};

// The tails of softmax and GELU underflow, and denormal arithmetic is a hundred times slower on many chips.
class FlushDenormals {
#if defined(__SSE2__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#endif
};

inline int64_t team_size(int64_t threads, int64_t tasks) { return std::max<int64_t>(1, std::min(threads, tasks)); }

// Calls body(task, thread) for each task. Tasks start in order, which the attention backward relies on.
template <class Body>
void parallel_for(int64_t tasks, int64_t threads, Body body) {
  int64_t next = 0;
#pragma omp parallel num_threads(team_size(threads, tasks))
  {
#if defined(_OPENMP)
    const int thread = omp_get_thread_num();
#else
    const int thread = 0;
#endif
    for (int64_t task; (task = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < tasks;) body(task, thread);
  }
}

// Rows a task of a memory-bound kernel takes. It ignores the thread count, so sums keep their bits.
inline int64_t rows_per_task(int64_t row_floats) { return std::max<int64_t>(8, 65536 / std::max<int64_t>(1, row_floats)); }

// Calls body(begin, end) on consecutive ranges of rows.
template <class Body>
void parallel_rows(int64_t rows, int64_t row_floats, int64_t threads, Body body) {
  const int64_t step = rows_per_task(row_floats);
  parallel_for(ceil_div(rows, step), threads,
               [&](int64_t task, int) { body(task * step, std::min(rows, (task + 1) * step)); });
}

// Exceptions cannot cross the C boundary: an entry point returns 1 when it runs out of memory.
template <class Body>
int guarded(Body body) {
  try {
    body();
    return 0;
  } catch (const std::bad_alloc&) {
    return 1;
  }
}

}  // namespace katok
