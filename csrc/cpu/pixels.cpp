// From frames to a tile's patches and back, in one trip through memory each way.
// Both go a band at a time: the pixel rows of one row of patches, as floats, with the colours apart.
#include "runtime.h"

namespace katok {

// One uint8 picture of three colours. Strides are in bytes.
struct Frame {
  const uint8_t* data;
  int64_t colour_stride, row_stride, column_stride;
};

struct Extent {
  int64_t frames, height, width;
};

// A tile of a window of frames. Its patches are (grid cells, 3, patch), and it may reach past the window.
struct PatchTile {
  float* patches;
  Extent window, grid, patch;
  int64_t top, left;
};

// What a tile shares with its neighbours, and where its finished pixels go.
struct Stitch {
  Extent overlap;
  float* right;            // (window frames, 3, tile height, overlap width), for the next tile of the row
  float* below;            // (window frames, 3, overlap height, window width), for the next row of tiles
  const float* earlier;    // (overlap frames, 3, window height, window width), or null in the first window
  float* later;            // the same, for the next window, or null in the last
  float* video;            // (3, finished frames, height, width), or null
  uint8_t* pixels;         // (finished frames, height, width, 3), or null
  const Frame* originals;  // or null
  double* squared_errors;  // (finished frames,), added to
};

namespace {

constexpr int kColours = 3;
constexpr float kHalfRange = 127.5f;

// Rows of pixels as floats: (rows, colours, width).
struct Band {
  float* data;
  int64_t width;
  float* at(int64_t row, int64_t colour) const { return data + (row * kColours + colour) * width; }
};

template <class Level>
KATOK_INLINE auto to_float(Level level) {
  return level / kHalfRange - 1;
}

KATOK_INLINE Vec load_levels(const uint8_t* levels, Whole) {
#if KATOK_LANES == 16 && defined(__AVX512F__)
  return _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(levels))));
#elif KATOK_LANES == 8 && defined(__AVX2__)
  return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(levels))));
#else
  Vec x;
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = levels[lane];
  return x;
#endif
}

KATOK_INLINE Vec load_levels(const uint8_t* levels, First part) {
  Vec x{};
  for (int lane = 0; lane < part.lanes; ++lane) x[lane] = levels[lane];
  return x;
}

// A tile's rows are short and far apart, which the hardware prefetcher does not follow.
constexpr int64_t kRowsAhead = 4;

KATOK_INLINE void fetch_bytes(const void* first, int64_t bytes) {
  for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch(static_cast<const char*>(first) + i, 0, 2);
}

// Reads `count` pixels of row y, from column x, into a row of the band.
void read_row(const Frame& frame, int64_t y, int64_t x, int64_t count, Band band, int64_t row) {
  const uint8_t* __restrict from = frame.data + y * frame.row_stride + x * frame.column_stride;
  if (frame.colour_stride == 1 && frame.column_stride == kColours) {
    fetch_bytes(from + kRowsAhead * frame.row_stride, kColours * count);
    float* __restrict red = band.at(row, 0);
    float* __restrict green = band.at(row, 1);
    float* __restrict blue = band.at(row, 2);
#pragma omp simd
    for (int64_t i = 0; i < count; ++i) {
      red[i] = to_float(from[kColours * i]);
      green[i] = to_float(from[kColours * i + 1]);
      blue[i] = to_float(from[kColours * i + 2]);
    }
    return;
  }
  for (int colour = 0; colour < kColours; ++colour) {
    const uint8_t* __restrict plane = from + colour * frame.colour_stride;
    float* __restrict to = band.at(row, colour);
    if (frame.column_stride != 1) {
      for (int64_t i = 0; i < count; ++i) to[i] = to_float(plane[i * frame.column_stride]);
      continue;
    }
    fetch_bytes(plane + kRowsAhead * frame.row_stride, count);
    for_vectors(count, [&](int64_t i, auto part) { store(to + i, to_float(load_levels(plane + i, part)), part); });
  }
}

// Calls move(in the patches, in the band, floats) on each run of pixels of one band of frame t.
template <class Move>
KATOK_INLINE void for_runs(const PatchTile& tile, int64_t t, int64_t band_number, Band band, Move move) {
  const Extent patch = tile.patch;
  const int64_t area = patch.height * patch.width;
  const int64_t cell_floats = kColours * patch.frames * area;
  const int64_t first_cell = (t / patch.frames * tile.grid.height + band_number) * tile.grid.width;
  for (int64_t column = 0; column < tile.grid.width; ++column) {
    for (int colour = 0; colour < kColours; ++colour) {
      float* square = tile.patches + (((first_cell + column) * kColours + colour) * patch.frames + t % patch.frames) * area;
      for (int64_t row = 0; row < patch.height; ++row) {
        __builtin_prefetch(square + cell_floats + row * patch.width, 0, 2);
        move(square + row * patch.width, band.at(row, colour) + column * patch.width, patch.width);
      }
    }
  }
}

// Calls body(frame, band) for each of `frames`, with a band of this many rows that is the thread's own.
template <class Body>
int for_frames(const PatchTile& tile, int64_t frames, int64_t rows, int64_t threads, Body body) {
  return guarded([&] {
    const int64_t width = round_up(tile.grid.width * tile.patch.width, kLanes);
    const int64_t floats = rows * kColours * width;
    const Buffer bands(team_size(threads, frames) * floats);
    parallel_for(frames, threads, [&](int64_t t, int thread) { body(t, Band{bands + thread * floats, width}); });
  });
}

// The weight of the newer piece at place i of an overlap.
KATOK_INLINE float fade(int64_t i, int64_t overlap) { return static_cast<float>(i + 1) / (overlap + 1); }

KATOK_INLINE void fade_in(float* row, const float* under, int64_t count, float weight) {
  for_vectors(count, [&](int64_t i, auto part) {
    const Vec old = load(under + i, part);
    store(row + i, old + weight * (load(row + i, part) - old), part);
  });
}

KATOK_INLINE Vec clamped(Vec x) { return min(splat(1.0f), max(splat(-1.0f), x)); }

float squared_error(const float* row, const float* original, int64_t count) {
  Vec sum{};
  for_vectors(count, [&](int64_t i, auto part) {
    const Vec error = clamped(load(row + i, part)) - load(original + i, part);
    sum += error * error;
  });
  return sum_lanes(sum);
}

// Rounds a row of the band to levels, in place, and writes them with the colours together. NaN becomes 0.
void write_row(Band band, int64_t row, int64_t count, uint8_t* __restrict to) {
  constexpr float kRounder = 12582912.0f;  // 1.5 * 2^23: adding it rounds to an integer, ties to even
  for (int colour = 0; colour < kColours; ++colour) {
    float* values = band.at(row, colour);
    for_vectors(count, [&](int64_t i, auto part) {
      const Vec level = max((clamped(load(values + i, part)) + 1.0f) * kHalfRange, Vec{});
      store(values + i, level + kRounder - kRounder, part);
    });
  }
  const float* __restrict red = band.at(row, 0);
  const float* __restrict green = band.at(row, 1);
  const float* __restrict blue = band.at(row, 2);
#pragma omp simd
  for (int64_t i = 0; i < count; ++i) {
    to[kColours * i] = static_cast<int32_t>(red[i]);
    to[kColours * i + 1] = static_cast<int32_t>(green[i]);
    to[kColours * i + 2] = static_cast<int32_t>(blue[i]);
  }
}

class Stitcher {
 public:
  Stitcher(const PatchTile& tile, const Stitch& stitch)
      : tile_(tile),
        stitch_(stitch),
        window_(tile.window),
        overlap_(stitch.overlap),
        height_(tile.grid.height * tile.patch.height),
        finished_{window_.frames - (stitch.later ? overlap_.frames : 0),
                  finished(tile.top, height_, window_.height, overlap_.height),
                  finished(tile.left, tile.grid.width * tile.patch.width, window_.width, overlap_.width)} {}

  // The band has one row more than a patch, for the original.
  void lay_frame(int64_t t, Band band) const {
    const int64_t band_height = tile_.patch.height;
    const int64_t rows = std::min(height_, window_.height - tile_.top);
    for (int64_t y = 0; y < rows; ++y) {
      const int64_t row = y % band_height;
      if (row == 0) {
        for_runs(tile_, t, y / band_height, band, [](float* patch, float* run, int64_t n) { copy(run, patch, n); });
      }
      for (int colour = 0; colour < kColours; ++colour) blend(t, colour, y, band.at(row, colour));
      if (t < finished_.frames && y < finished_.height) emit(t, tile_.top + y, band, row);
    }
  }

 private:
  // How much of a tile's side no later tile will change.
  static int64_t finished(int64_t start, int64_t side, int64_t whole, int64_t overlap) {
    return start + side >= whole ? whole - start : side - overlap;
  }

  // Fades a row in over the tile to its left, the tiles above and the window before, in that order.
  // After each step it sets aside what the next neighbour on that axis will fade in over.
  void blend(int64_t t, int colour, int64_t y, float* row) const {
    const int64_t plane = t * kColours + colour;
    const int64_t count = finished_.width;

    float* right = stitch_.right + (plane * height_ + y) * overlap_.width;
    if (tile_.left) {
      for (int64_t x = 0; x < overlap_.width; ++x) row[x] = right[x] + fade(x, overlap_.width) * (row[x] - right[x]);
    }
    if (tile_.left + count < window_.width) copy(right, row + count, overlap_.width);

    const auto below = [&](int64_t i) { return stitch_.below + (plane * overlap_.height + i) * window_.width + tile_.left; };
    if (tile_.top && y < overlap_.height) fade_in(row, below(y), count, fade(y, overlap_.height));
    if (y >= finished_.height) return copy(below(y - finished_.height), row, count);

    const auto in_seam = [&](int64_t i) {
      return ((i * kColours + colour) * window_.height + tile_.top + y) * window_.width + tile_.left;
    };
    if (stitch_.earlier && t < overlap_.frames) {
      const float* earlier = stitch_.earlier + in_seam(t);
      fetch_bytes(earlier + kRowsAhead * window_.width, sizeof(float) * count);
      fade_in(row, earlier, count, fade(t, overlap_.frames));
    }
    if (t >= finished_.frames) {
      float* later = stitch_.later + in_seam(t - finished_.frames);
      fetch_bytes(later + kRowsAhead * window_.width, sizeof(float) * count);
      copy(later, row, count);
    }
  }

  // Scores and writes a finished row, which is row y of the frame.
  void emit(int64_t t, int64_t y, Band band, int64_t row) const {
    const int64_t count = finished_.width;
    const int64_t first = (t * window_.height + y) * window_.width + tile_.left;
    if (stitch_.originals) {
      const int64_t spare = tile_.patch.height;
      read_row(stitch_.originals[t], y, tile_.left, count, band, spare);
      for (int colour = 0; colour < kColours; ++colour) {
        stitch_.squared_errors[t] += squared_error(band.at(row, colour), band.at(spare, colour), count);
      }
    }
    if (stitch_.pixels) {
      fetch_bytes(stitch_.pixels + kColours * (first + kRowsAhead * window_.width), kColours * count);
      return write_row(band, row, count, stitch_.pixels + kColours * first);
    }
    const int64_t plane = finished_.frames * window_.height * window_.width;
    for (int colour = 0; colour < kColours; ++colour) copy(stitch_.video + colour * plane + first, band.at(row, colour), count);
  }

  const PatchTile tile_;
  const Stitch stitch_;
  const Extent window_, overlap_;
  const int64_t height_;
  const Extent finished_;
};

}  // namespace

// Fills the tile's patches with floats in [-1, 1]. Past the window, its last frame, row and column repeat.
KATOK_API int katok_cut_patches(const PatchTile* given, const Frame* frames, int64_t threads) {
  const PatchTile tile = *given;
  const int64_t width = tile.grid.width * tile.patch.width;
  const int64_t count = std::min(width, tile.window.width - tile.left);
  return for_frames(tile, tile.grid.frames * tile.patch.frames, tile.patch.height, threads, [&](int64_t t, Band band) {
    const Frame& frame = frames[std::min(t, tile.window.frames - 1)];
    for (int64_t band_number = 0; band_number < tile.grid.height; ++band_number) {
      for (int64_t row = 0; row < tile.patch.height; ++row) {
        const int64_t y = std::min(tile.top + band_number * tile.patch.height + row, tile.window.height - 1);
        read_row(frame, y, tile.left, count, band, row);
        for (int colour = 0; colour < kColours; ++colour) {
          float* values = band.at(row, colour);
          fill(values + count, width - count, values[count - 1]);
        }
      }
      for_runs(tile, t, band_number, band, [](float* patch, float* run, int64_t n) { copy(patch, run, n); });
    }
  });
}

// Lays a decoded tile into its window. Tiles must come in raster order, and windows in turn.
KATOK_API int katok_stitch_patches(const PatchTile* tile, const Stitch* stitch, int64_t threads) {
  const Stitcher stitcher(*tile, *stitch);
  return for_frames(*tile, tile->window.frames, tile->patch.height + 1, threads,
                    [&](int64_t t, Band band) { stitcher.lay_frame(t, band); });
}

}  // namespace katok
