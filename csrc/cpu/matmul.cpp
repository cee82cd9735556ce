// The matrix product. Each sum is taken in one order, so a row's bits depend on neither the other rows nor the threads.
#include "matmul.h"

#include <memory>
#include <numeric>

#include "halves.h"
#include "tile.h"

namespace katok {

KATOK_API int katok_advise_huge_pages(char* data, int64_t bytes);

namespace {

// A tile is 24 vectors of sums with AVX-512, and 12 with AVX2. SSE has no FMA and needs spare registers.
constexpr int kHeight = kLanes == 4 ? 4 : 6;
constexpr int kVecs = kLanes == 16 ? 4 : 2;
constexpr int kWidth = kVecs * kLanes;
constexpr int kLine = 16;  // floats in a cache line

constexpr int64_t kDepth = 256, kColumns = 384;  // a block of b; two threads that share an L2 can each keep theirs in it
constexpr int64_t kTaskRows = 2100;              // at most, so that a task's sums stay in cache between blocks
constexpr int64_t kStripStride = kDepth + kLine;
constexpr int64_t kStripFloats = kHeight * kStripStride;  // a strip is the rows of a that one tile needs
constexpr int64_t kStrips = 3 * kLine / kHeight;          // that are copied at once from a transposed a
constexpr int64_t kWorkerFloats = kStrips * kStripFloats + kDepth * kColumns;
static_assert(kColumns % kWidth == 0 && kDepth % kLanes == 0 && kWorkerFloats % kLine == 0);

// Memory for the workers, which each calling thread keeps. On huge pages, a block spreads evenly over the cache.
float* scratch(int64_t workers) {
  constexpr int64_t kHugePage = 2 << 20;
  thread_local std::unique_ptr<char, decltype(&std::free)> memory(nullptr, &std::free);
  thread_local int64_t held = 0;
  const int64_t bytes = round_up(sizeof(float) * kWorkerFloats * workers, kHugePage);
  if (bytes > held) {
    held = 0;
    memory.reset(static_cast<char*>(std::aligned_alloc(kHugePage, bytes)));
    if (!memory) throw std::bad_alloc();
    katok_advise_huge_pages(memory.get(), bytes);
    held = bytes;
  }
  return reinterpret_cast<float*>(memory.get());
}

KATOK_INLINE void fetch(const void* p) { __builtin_prefetch(p, 0, 2); }

// The cache lines of a that are copied next. They are kHeight runs, and each tile fetches its share of every run.
struct Ahead {
  const float* first;
  int64_t run_stride, line_stride, share;
};

class Worker {
 public:
  Worker(const Product& p, float* memory) : p_(p), strips_(memory), panels_(memory + kStrips * kStripFloats) {}

  void run(Range rows, Range columns) {
    const int64_t step = round_up(ceil_div(p_.depth, ceil_div(p_.depth, kDepth)), kLanes);
    for (int64_t k = 0; k < p_.depth; k += step) {
      const Range depth{k, std::min(step, p_.depth - k)};
      if (p_.b.element == Element::kFloat32) pack_panels<float>(depth, columns);
      if (p_.b.element == Element::kBFloat16) pack_panels<BFloat16>(depth, columns);
      if (p_.b.element == Element::kFloat16) pack_panels<Float16>(depth, columns);
      if (p_.a.transposed) {
        multiply_columns(rows, columns, depth);
      } else {
        multiply_rows(rows, columns, depth);
      }
    }
  }

 private:
  // Lays out a block of b as panels of (depth, kWidth), padded with zeros.
  template <class T>
  void pack_panels(Range depth, Range columns) {
    const Operand b = p_.b;
    const int64_t padded = round_up(columns.size, kWidth);
    const auto place = [panels = panels_](int64_t k, int64_t column) {
      return panels + column / kWidth * kWidth * kDepth + k * kWidth + column % kWidth;
    };
    if (!b.transposed) {
      for (int64_t k = 0; k < depth.size; ++k) {
        const T* line = b.line<T>(depth.begin + k) + columns.begin;
        for_vectors(columns.size, [&](int64_t c, auto extent) {
          fetch(line + 4 * b.stride + c);
          store(place(k, c), load(line + c, extent));
        });
        for (int64_t c = round_up(columns.size, kLanes); c < padded; c += kLanes) store(place(k, c), Vec{});
      }
      return;
    }
    for (int64_t column = 0; column < padded; column += kLanes) {
      const T* lines = b.line<T>(columns.begin + column) + depth.begin;
      const int64_t present = columns.size - column;
      for_vectors(depth.size, [&](int64_t k, auto extent) {
        Vec square[kLanes];
        KATOK_UNROLL
        for (int i = 0; i < kLanes; ++i) {
          fetch(lines + (i + kLanes) * b.stride + k);
          square[i] = i < present ? load(lines + i * b.stride + k, extent) : Vec{};
        }
        transpose(square);
        float* to = place(k, column);
        KATOK_UNROLL
        for (int i = 0; i < kLanes; ++i) store(to + i * kWidth, square[i]);
      });
    }
  }

  void multiply_rows(Range rows, Range columns, Range depth) {
    const int64_t share = ceil_div(ceil_div(depth.size, kLine), ceil_div(columns.size, kWidth));
    for (int64_t row = rows.begin, end = row + rows.size; row < end; row += kHeight) {
      const Range strip{row, std::min<int64_t>(kHeight, end - row)};
      for (int64_t i = 0; i < kHeight; ++i) {
        if (i < strip.size) {
          p_.read_row(strips_ + i * kStripStride, row + i, depth);
        } else {
          fill(strips_ + i * kStripStride, depth.size, 0.0f);
        }
      }
      const Ahead ahead{p_.a.line<float>(row + kHeight) + depth.begin, p_.a.stride, kLine, share};
      multiply<kStripStride, 1>(strips_, strip, columns, depth, ahead);
    }
  }

  // The same for a transposed a. Several strips are copied at once, so that whole cache lines are read.
  void multiply_columns(Range rows, Range columns, Range depth) {
    constexpr int64_t kLinesAcross = kStrips * kHeight / kLine + 1;
    const int64_t run = ceil_div(depth.size * kLinesAcross, kStrips * kHeight);
    const int64_t share = ceil_div(run, ceil_div(columns.size, kWidth));
    for (int64_t row = rows.begin, end = row + rows.size; row < end; row += kStrips * kHeight) {
      const int64_t size = std::min(kStrips * kHeight, end - row);
      copy_columns({row, size}, depth);
      for (int64_t s = 0; s * kHeight < size; ++s) {
        const Range strip{row + s * kHeight, std::min<int64_t>(kHeight, size - s * kHeight)};
        const float* next = p_.a.line<float>(depth.begin + s / kLinesAcross * kHeight * run) + row + size;
        const Ahead ahead{next + s % kLinesAcross * kLine, run * p_.a.stride, p_.a.stride, share};
        multiply<1, kHeight>(strips_ + s * kStripFloats, strip, columns, depth, ahead);
      }
    }
  }

  // Lays out rows of a transposed a as strips of (depth, kHeight), padded with zeros.
  void copy_columns(Range rows, Range depth) {
    for (int64_t k = 0; k < depth.size; ++k) {
      const float* line = p_.a.line<float>(depth.begin + k) + rows.begin;
      float* to = strips_ + k * kHeight;
      if (rows.size == kStrips * kHeight) {
        KATOK_UNROLL
        for (int s = 0; s < kStrips; ++s) std::memcpy(to + s * kStripFloats, line + s * kHeight, sizeof(float) * kHeight);
        continue;
      }
      for (int64_t i = 0; i < round_up(rows.size, kHeight); ++i)
        to[i / kHeight * kStripFloats + i % kHeight] = i < rows.size ? line[i] : 0.0f;
    }
  }

  template <int64_t RowStride, int64_t DepthStride>
  __attribute__((noinline)) void multiply(const float* strip, Range rows, Range columns, Range depth, Ahead ahead) {
    [[maybe_unused]] const FlushDenormals flush;
    const bool resumes = depth.begin || p_.accumulates;
    float* out[kHeight];
    for (int i = 0; i < kHeight; ++i) out[i] = p_.out[rows.begin + std::min<int64_t>(i, rows.size - 1)] + columns.begin;

    const int64_t stretch = ceil_div(depth.size, kHeight);
    for (int64_t at = 0; at < columns.size; at += kWidth, ahead.first += ahead.share * ahead.line_stride) {
      // The depth goes in stretches, between which a few lines are fetched. Fetching all at once would stall.
      Tile<kVecs, kHeight> tile{};
      for (int64_t i = 0, k = 0; k < depth.size; ++i, k += stretch) {
        for (int c = 0; c < kWidth; c += kLine) fetch(out[i] + at + c);
        for (int64_t line = 0; line < ahead.share; ++line) fetch(ahead.first + i * ahead.run_stride + line * ahead.line_stride);
        tile.multiply_add(strip + k * DepthStride, RowStride, DepthStride, panels_ + at * kDepth + k * kWidth, kWidth,
                          std::min(stretch, depth.size - k));
      }

      // The first block adds to the bias, and each later one to what is there.
      const float* bias = p_.bias ? p_.bias + columns.begin + at : kZeros;
      const auto add = [&](int64_t i, int64_t c, Vec sum, auto extent) {
        store(out[i] + at + c, load((resumes ? out[i] + at : bias) + c, extent) + sum, extent);
      };
      const int64_t width = std::min<int64_t>(kWidth, columns.size - at);
      if (rows.size == kHeight && width == kWidth) {
        tile.each([&](int i, int c, Vec& sum) { add(i, c, sum, Whole{}); });
        continue;
      }
      alignas(64) float sums[kHeight * kWidth];
      tile.write(sums, kWidth);
      for (int64_t i = 0; i < rows.size; ++i)
        for_vectors(width, [&](int64_t c, auto extent) { add(i, c, load(sums + i * kWidth + c), extent); });
    }
    if (depth.begin + depth.size < p_.depth) return;
    p_.finish(rows, columns);
  }

  static constexpr float kZeros[kWidth] = {};
  const Product& p_;
  float *strips_, *panels_;
};

// The columns that a task takes: whole heads, and whole tiles too if they fit.
int64_t task_columns(const Product& p) {
  const int64_t head = p.head_gain ? p.head_width : 1;
  const int64_t both = std::lcm<int64_t>(head, kWidth);
  const int64_t unit = both <= kColumns ? both : head;
  const int64_t units = ceil_div(p.columns, unit);
  return unit * ceil_div(units, ceil_div(units, kColumns / unit));
}

}  // namespace

// All three sizes are positive, and a head is no wider than kColumns.
KATOK_API int katok_matmul(const Product* product) {
  const Product& p = *product;
  const int64_t width = task_columns(p);
  const int64_t across = ceil_div(p.columns, width);
  // Each cut of the rows packs b again, so there are only enough to keep the threads evenly busy.
  int64_t cuts = ceil_div(p.rows, kTaskRows);
  while (cuts * across % p.threads && cuts * across < 8 * p.threads) ++cuts;
  const int64_t height = round_up(ceil_div(p.rows, cuts), kHeight);
  const int64_t tasks = across * ceil_div(p.rows, height);
  return guarded([&] {
    float* memory = scratch(team_size(p.threads, tasks));
    parallel_for(tasks, p.threads, [&](int64_t task, int thread) {
      const int64_t row = task / across * height;
      const int64_t column = task % across * width;
      Worker worker(p, memory + thread * kWorkerFloats);
      worker.run({row, std::min(height, p.rows - row)}, {column, std::min(width, p.columns - column)});
    });
  });
}

}  // namespace katok
