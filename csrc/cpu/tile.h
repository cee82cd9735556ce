// The register-blocked matrix product under every matmul.
#pragma once

#include <numeric>
#include <type_traits>

#include "vec.h"

namespace katok {

constexpr int kTileRows = 4;
// AVX2 has 16 registers: 12 sums, 3 operands and a broadcast. SSE has no FMA and needs spares.
constexpr int kTileVecs = kLanes == 16 ? 4 : kLanes == 8 ? 3 : 2;
constexpr int kTileCols = kTileVecs * kLanes;

// AVX-512 has registers for 24 sums. A taller tile reads a third less for the same arithmetic.
constexpr int kTallRows = kLanes == 16 ? 6 : kTileRows;

template <int N>
using Constant = std::integral_constant<int, N>;

// Calls body(first row, height) for tiles that cover `rows`, a multiple of kTileRows. The height is a Constant.
template <int Tallest = kTallRows, class Body>
KATOK_INLINE void for_tile_rows(int64_t rows, Body body) {
  int64_t row = 0;
  if constexpr (Tallest != kTileRows) {
    const int64_t tall = rows - rows % std::lcm(Tallest, kTileRows);
    for (; row < tall; row += Tallest) body(row, Constant<Tallest>{});
  }
  for (; row < rows; row += kTileRows) body(row, Constant<kTileRows>{});
}

// Calls body(vecs), with a count from 1 to Most as a Constant.
template <int Most = kTileVecs, class Body>
KATOK_INLINE void with_vecs(int64_t vecs, Body body) {
  if constexpr (Most > 1) {
    if (vecs < Most) return with_vecs<Most - 1>(vecs, body);
  }
  body(Constant<Most>{});
}

// The arithmetic of a Tile on plain floats.
struct Floats {
  static constexpr int kPerWord = 1;
  KATOK_INLINE static Vec broadcast(const float* word) { return splat(*word); }
  KATOK_INLINE static Vec multiply_add(Vec sum, Vec a, Vec b) { return sum + a * b; }
};

template <int Vecs = kTileVecs, int Height = kTileRows, class Math = Floats>
struct Tile {
  Vec sums[Height][Vecs];

  // Calls body(row, column, sum) for each vector; `column` counts floats.
  template <class Body>
  KATOK_INLINE void each(Body body) {
    KATOK_UNROLL
    for (int row = 0; row < Height; ++row) {
      KATOK_UNROLL
      for (int v = 0; v < Vecs; ++v) body(row, v * kLanes, sums[row][v]);
    }
  }

  KATOK_INLINE void read(const float* from, int64_t stride) {
    each([&](int row, int column, Vec& sum) { sum = load(from + row * stride + column); });
  }

  KATOK_INLINE void write(float* to, int64_t stride) {
    each([&](int row, int column, Vec& sum) { store(to + row * stride + column, sum); });
  }

  // sums[row][:] += sum over k < depth of a[row * a_row + k * a_step] * b[k * b_step + :].
  // `depth` is positive.
  KATOK_INLINE void multiply_add(const float* a, int64_t a_row, int64_t a_step, const float* b, int64_t b_step,
                                 int64_t depth) {
    const float* end = b + depth * b_step;
    // With AVX-512 an unrolled loop is slower, since GCC then moves and spills the sums.
#if KATOK_LANES < 16
#pragma GCC unroll 2
#endif
    do {
      Vec operand[Vecs];
      KATOK_UNROLL
      for (int v = 0; v < Vecs; ++v) operand[v] = load(b + v * kLanes);
      KATOK_UNROLL
      for (int row = 0; row < Height; ++row) {
        const Vec factor = Math::broadcast(a + row * a_row);
        KATOK_UNROLL
        for (int v = 0; v < Vecs; ++v) sums[row][v] = Math::multiply_add(sums[row][v], factor, operand[v]);
      }
      a += a_step;
      b += b_step;
    } while (b != end);
  }
};

}  // namespace katok
