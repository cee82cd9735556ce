// What the forward and backward passes of attention share.
//
// Scores are kept in base 2: queries are scaled by scale * log2(e), and the bias by log2(e).
// Keys with a bias of -inf are left out while packing, so they cost nothing.
#pragma once

#include "rotate.h"
#include "tile.h"

namespace katok {

constexpr int kMaxHeadDim = 128;

// Mirrored by `_Problem` in attention/_cpu.py, which has checked every size and offset.
struct Attention {
  Heads q, k, v, out;
  float* lse;  // (heads, total_q): log2 of each softmax denominator
  const float* key_bias;  // (total_k), or null
  RopeTable rope_q, rope_k;
  const int32_t *cu_q, *cu_k;
  int64_t batch, heads, head_dim, total_q, total_k, threads;
  float scale;

  float bias(int64_t key) const { return key_bias ? key_bias[key] * kLog2e : 0.0f; }

  void read_query(float* to, int64_t token, int64_t head) const {
    rotate<Turn::kForward>(to, q.at(token, head), head_dim, rope_q.at(token), rope_q.width, scale * kLog2e);
  }

  void read_key(float* to, int64_t token, int64_t head) const {
    rotate<Turn::kForward>(to, k.at(token, head), head_dim, rope_k.at(token), rope_k.width, 1.0f);
  }

  int64_t longest(const int32_t* cu) const {
    int64_t most = 0;
    for (int64_t b = 0; b < batch; ++b) most = std::max<int64_t>(most, cu[b + 1] - cu[b]);
    return most;
  }

  // Tokens after the last sequence belong to none, and get zeros.
  void zero_unowned(const Heads& x, const int32_t* cu, int64_t total) const {
    for (int64_t token = cu[batch]; token < total; ++token)
      for (int64_t head = 0; head < heads; ++head) fill(x.at(token, head), head_dim, 0.0f);
  }

  // One head's rows lie a page or so apart, which the hardware prefetcher does not follow.
  void prefetch(const Heads& x, int64_t token, int64_t head, int64_t end) const {
    constexpr int kAhead = 6;
    if (token + kAhead >= end) return;
    for (int64_t d = 0; d < head_dim; d += 16) __builtin_prefetch(x.at(token + kAhead, head) + d);
  }
};

// Tokens [begin, end) of one head of one sequence: the `index`th of its spans.
struct Span {
  int64_t sequence, head, begin, end, index;
};

// Cuts each head of each sequence into even spans of at most `limit` tokens, and at least one span.
inline std::vector<Span> split_heads(const Attention& p, const int32_t* cu, int64_t limit) {
  std::vector<Span> spans;
  for (int64_t b = 0; b < p.batch; ++b) {
    const int64_t length = std::max(1, cu[b + 1] - cu[b]);
    const int64_t step = round_up(ceil_div(length, ceil_div(length, limit)), kTileCols);
    for (int64_t head = 0; head < p.heads; ++head)
      for (int64_t at = 0; at < length; at += step)
        spans.push_back({b, head, cu[b] + at, std::min<int64_t>(cu[b] + at + step, cu[b + 1]), at / step});
  }
  return spans;
}

// Tokens stored as panels of (width, kTileCols), so that a vector runs across tokens.
class Panels {
 public:
  Panels(int64_t tokens, int64_t width) : width_(width), data_(round_up(tokens, kTileCols) * width) {}

  // The panel that starts at `token`, a multiple of kTileCols.
  float* at(int64_t token) const { return data_ + token * width_; }

  void put(int64_t token, const float* row) const {
    float* to = column(token);
    for (int64_t d = 0; d < width_; d += 4)
      for (int i = 0; i < 4; ++i) to[(d + i) * kTileCols] = row[d + i];
  }

  void get(int64_t token, float* row) const {
    const float* from = column(token);
    for (int64_t d = 0; d < width_; d += 4)
      for (int i = 0; i < 4; ++i) row[d + i] = from[(d + i) * kTileCols];
  }

  void clear(int64_t begin, int64_t end) const { fill(at(begin), (end - begin) * width_, 0.0f); }

 private:
  float* column(int64_t token) const { return at(token - token % kTileCols) + token % kTileCols; }

  int64_t width_;
  Buffer data_;
};

// Runs each span on a Worker, which holds one thread's scratch memory.
template <class Worker, class... Args>
void run_spans(const std::vector<Span>& spans, const Attention& p, Args&... args) {
  std::vector<Worker> workers;
  for (int64_t i = 0; i < team_size(p.threads, spans.size()); ++i) workers.emplace_back(p, args...);
  parallel_for(spans.size(), p.threads, [&](int64_t task, int thread) {
    [[maybe_unused]] const FlushDenormals flush;
    workers[thread].run(spans[task]);
  });
}

}  // namespace katok
