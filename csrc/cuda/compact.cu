// The hard gate and compaction on a GPU: compare, scan, then gather or scatter. Nothing here waits on the device.
#include <cuda_runtime.h>

#include <algorithm>
#include <cub/block/block_scan.cuh>

#include "compact.h"

#define KATOK_API extern "C" __attribute__((visibility("default")))

namespace katok {
namespace {

constexpr int64_t kMaxMoveBlocks = 1 << 16;

__device__ int64_t own_row() { return static_cast<int64_t>(blockIdx.x) * kTile + threadIdx.x; }

// before[tile + 1] = the rows that the tile keeps.
__global__ void count_tiles(Decision decision, int32_t* before) {
  const int kept = __syncthreads_count(decision.keeps(own_row()));
  if (threadIdx.x == 0) before[blockIdx.x + 1] = kept;
}

// A running sum in place, by one block: there are 256 times fewer tiles than rows.
__global__ void scan_tiles(int32_t* counts, int64_t tiles) {
  using Scan = cub::BlockScan<int32_t, kTile>;
  __shared__ Scan::TempStorage scratch;
  int32_t carried = 0;
  for (int64_t first = 0; first < tiles; first += kTile) {
    const int64_t tile = first + threadIdx.x;
    int32_t sum = tile < tiles ? counts[tile] : 0, total;
    Scan(scratch).InclusiveSum(sum, sum, total);
    if (tile < tiles) counts[tile] = carried + sum;
    carried += total;
    __syncthreads();  // before the scratch memory is used again
  }
}

__global__ void place_rows(Decision decision, const int32_t* before, int64_t capacity, int64_t* index,
                           int32_t* cu_seqlens) {
  __shared__ uint32_t ballots[kTileWarps];
  const bool kept = decision.keeps(own_row());
  const uint32_t ballot = __ballot_sync(~0u, kept);
  if (threadIdx.x % kWarp == 0) ballots[threadIdx.x / kWarp] = ballot;
  __syncthreads();
  place(decision, own_row(), kept, before[blockIdx.x] + rank_in_tile(ballots, threadIdx.x), capacity, index, cu_seqlens);
}

template <class Word>
__global__ void move_rows(Move move) {
  const int64_t step = static_cast<int64_t>(gridDim.x) * kTile;
  for (int64_t word = own_row(); word < move.words<Word>(); word += step) move.move_word<Word>(word);
}

// Launches on `device`, and gives null or the error's text.
template <class Launch>
const char* on_device(int64_t device, Launch launch) {
  cudaError_t status = cudaSetDevice(static_cast<int>(device));
  if (status == cudaSuccess) {
    launch();
    status = cudaGetLastError();
  }
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

}  // namespace

// Loads a kernel and launches none. This fails where the driver is too old, or the library holds no code for the chip.
KATOK_API const char* katok_cuda_check(int64_t device) {
  return on_device(device, [] {
    cudaFuncAttributes attributes;
    cudaFuncGetAttributes(&attributes, count_tiles);
  });
}

// `before` has tiles + 1 entries, the first of them 0. Afterwards its last is the number of rows kept.
KATOK_API const char* katok_cuda_scan(const Decision* decision, int32_t* before, int64_t device, cudaStream_t stream) {
  return on_device(device, [&] {
    count_tiles<<<decision->tiles(), kTile, 0, stream>>>(*decision, before);
    scan_tiles<<<1, kTile, 0, stream>>>(before + 1, decision->tiles());
  });
}

KATOK_API const char* katok_cuda_place(const Decision* decision, const int32_t* before, int64_t capacity,
                                       int64_t* index, int32_t* cu_seqlens, int64_t device, cudaStream_t stream) {
  return on_device(device, [&] {
    place_rows<<<decision->tiles(), kTile, 0, stream>>>(*decision, before, capacity, index, cu_seqlens);
  });
}

KATOK_API const char* katok_cuda_move(const Move* move, int64_t device, cudaStream_t stream) {
  return on_device(device, [&] {
    move->with_word([&](auto word) {
      using Word = decltype(word);
      const int64_t blocks = std::min(kMaxMoveBlocks, (move->words<Word>() + kTile - 1) / kTile);
      move_rows<Word><<<blocks, kTile, 0, stream>>>(*move);
    });
  });
}

}  // namespace katok
