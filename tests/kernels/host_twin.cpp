// The C interface of csrc/cuda/compact.cu, with loops over the blocks and threads, on the same index logic.
#include "compact.h"

using namespace katok;

extern "C" const char* katok_cuda_scan(const Decision* decision, int32_t* before) {
  for (int64_t tile = 0; tile < decision->tiles(); ++tile) {
    before[tile + 1] = before[tile];
    for (int thread = 0; thread < kTile; ++thread) before[tile + 1] += decision->keeps(tile * kTile + thread);
  }
  return nullptr;
}

extern "C" const char* katok_cuda_place(const Decision* decision, const int32_t* before, int64_t capacity,
                                        int64_t* index, int32_t* cu_seqlens) {
  for (int64_t tile = decision->tiles() - 1; tile >= 0; --tile) {  // blocks run in any order
    uint32_t ballots[kTileWarps] = {};
    for (int thread = 0; thread < kTile; ++thread)
      ballots[thread / kWarp] |= uint32_t{decision->keeps(tile * kTile + thread)} << thread % kWarp;
    for (int thread = 0; thread < kTile; ++thread) {
      const int64_t row = tile * kTile + thread;
      place(*decision, row, decision->keeps(row), before[tile] + rank_in_tile(ballots, thread), capacity, index,
            cu_seqlens);
    }
  }
  return nullptr;
}

extern "C" const char* katok_cuda_move(const Move* move) {
  move->with_word([&](auto word) {
    using Word = decltype(word);
    for (int64_t i = 0; i < move->words<Word>(); ++i) move->move_word<Word>(i);
  });
  return nullptr;
}
