// The register-blocked matrix product under every matmul.
#pragma once

#include "vec.h"

namespace katok {

constexpr int kTileRows = 4;
// AVX2 has 16 registers: 12 sums, 3 operands and a broadcast. SSE has no FMA and needs spares.
constexpr int kTileVecs = kLanes == 16 ? 4 : kLanes == 8 ? 3 : 2;
constexpr int kTileCols = kTileVecs * kLanes;

template <int Vecs = kTileVecs, int Height = kTileRows>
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
  // `depth` is a positive multiple of 4.
  KATOK_INLINE void multiply_add(const float* a, int64_t a_row, int64_t a_step, const float* b, int64_t b_step,
                                 int64_t depth) {
    do {
      KATOK_UNROLL
      for (int k = 0; k < 4; ++k, a += a_step, b += b_step) {
        Vec operand[Vecs];
        KATOK_UNROLL
        for (int v = 0; v < Vecs; ++v) operand[v] = load(b + v * kLanes);
        KATOK_UNROLL
        for (int row = 0; row < Height; ++row) {
          const Vec factor = splat(a[row * a_row]);
          KATOK_UNROLL
          for (int v = 0; v < Vecs; ++v) sums[row][v] += factor * operand[v];
        }
      }
    } while (depth -= 4);
  }
};

}  // namespace katok
