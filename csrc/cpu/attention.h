// What the forward and backward passes of attention share.
//
// Scores are kept in base 2: queries are scaled by scale * log2(e), and the bias by log2(e).
// Tokens are numbered through the whole batch, as if it were packed.
#pragma once

#include <atomic>
#include <cmath>

#include "rotate.h"
#include "tile.h"

namespace katok {

constexpr int kMaxHeadDim = 256;
alignas(64) inline constexpr float kZeros[kMaxHeadDim] = {};  // a row that is not there
// Mirrors BIAS_KNEE in attention/_problem.py. A bias's depth below it is divided by 4, to fit in base 2.
constexpr float kBiasKnee = -1e38f;

// A (tokens, heads, width) tensor. A dense batch may have gaps between its sequences, as a KV cache has.
struct Batch {
  Heads heads;
  int64_t sequence_gap;

  // One head of one sequence, indexed by token.
  Rows rows(int64_t sequence, int64_t head) const {
    return {heads.at(0, head) + sequence * sequence_gap, heads.token_stride};
  }
};

// Where each sequence starts.
struct Offsets {
  const int32_t* cu_seqlens;  // null: every sequence has `length` tokens
  int64_t length;

  int64_t operator[](int64_t sequence) const { return cu_seqlens ? cu_seqlens[sequence] : sequence * length; }
};

// Query t sees keys t + lowest to t + highest.
struct Band {
  int64_t lowest, highest;
};

// Mirrored by `_PROBLEM` in attention/_cpu.py, which has checked every size and offset.
struct Attention {
  Batch q, k, v, out;
  float* lse;             // (heads, total_q): log2 of each softmax denominator; null if neither is wanted
  float* correction;      // (heads, total_q): see `Forward` in attention/_problem.py
  const float* key_bias;  // (total_k), or null
  RopeTable rope_q, rope_k;
  Offsets cu_q, cu_k;
  int64_t batch, heads, key_heads, head_dim, total_q, total_k, threads;
  int64_t left, right;  // the window; -1 is no limit
  int64_t bfloat16;     // q, k and v were bfloat16, and the forward pass may multiply them as such
  float scale;

  float score_scale() const { return scale * kLog2e; }
  int64_t group_size() const { return heads / key_heads; }
  bool windowed() const { return left >= 0 || right >= 0; }

  Band band(int64_t sequence) const {
    const int64_t diagonal = cu_k[sequence + 1] - cu_q[sequence + 1];  // the last query meets the last key
    const int64_t everything = total_q + total_k;
    return {diagonal - (left < 0 ? everything : left), diagonal + (right < 0 ? everything : right)};
  }

  float bias(int64_t key) const {
    const float given = key_bias ? key_bias[key] : 0.0f;
    return (given < kBiasKnee ? kBiasKnee + (given - kBiasKnee) / 4 : given) * kLog2e;
  }

  // `floor` is the sequence's entry of `bias_floors`.
  bool removed(int64_t key, float floor) const { return key_bias && key_bias[key] <= floor; }

  void read_query(float* to, const Rows& queries, int64_t token) const {
    rotate<Turn::kForward>(to, queries[token], head_dim, rope_q.at(token), rope_q.width, score_scale());
  }

  void read_key(float* to, const Rows& keys, int64_t token) const {
    rotate<Turn::kForward>(to, keys[token], head_dim, rope_k.at(token), rope_k.width, 1.0f);
  }

  int64_t longest(const Offsets& cu) const {
    int64_t most = 0;
    for (int64_t b = 0; b < batch; ++b) most = std::max(most, cu[b + 1] - cu[b]);
    return most;
  }

  // Of one head.
  double scores(int64_t sequence) const {
    return static_cast<double>(cu_q[sequence + 1] - cu_q[sequence]) * (cu_k[sequence + 1] - cu_k[sequence]);
  }

  // Tokens after the last sequence belong to none, and get zeros.
  void zero_unowned(const Batch& x, int64_t head_count, const Offsets& cu, int64_t total) const {
    for (int64_t token = cu[batch]; token < total; ++token)
      for (int64_t head = 0; head < head_count; ++head) fill(x.heads.at(token, head), head_dim, 0.0f);
  }

  void prefetch(const float* row) const {
    for (int64_t d = 0; d < head_dim; d += 16) __builtin_prefetch(row + d);
  }

  // One head's rows lie a page or so apart, which the hardware prefetcher does not follow.
  void prefetch(const Rows& x, int64_t token, int64_t end) const {
    constexpr int kAhead = 6;
    if (token + kAhead < end) prefetch(x[token + kAhead]);
  }

  // Waking the other threads takes longer than a very small call.
  int64_t useful_threads() const {
    constexpr double kLeastProducts = 1 << 18;
    const double products = static_cast<double>(std::max(total_q, kLanes * batch)) * longest(cu_k) * heads * head_dim;
    return products < kLeastProducts ? 1 : threads;
  }
};

// A stride for rows of this width that is an odd number of cache lines, so that a column spreads over all of L1.
constexpr int64_t spread(int64_t width) { return (ceil_div(width, 16) | 1) * 16; }

// The finished softmaxes of a vector of queries. The denominator is 0 for a query with no key.
struct Softmax {
  Vec shift, denominator;  // each weight was exp2(score - shift)

  KATOK_INLINE Vec inverse() const { return denominator == 0.0f ? Vec{} : 1.0f / denominator; }

  KATOK_INLINE void record(const Attention& p, int64_t head, int64_t token, First queries) const {
    if (!p.lse) return;
    const Vec lse = denominator == 0.0f ? Vec{} : shift + log2(denominator);
    const Vec correction = denominator == 0.0f ? Vec{} : exp2(lse - shift) * inverse();
    store(p.lse + head * p.total_q + token, lse, queries);
    store(p.correction + head * p.total_q + token, correction, queries);
  }

  // Whether the scores are so large that another order of summing would change the weights. The backward pass
  // recomputes them in the order of the float panels, so those must then make the forward pass too.
  KATOK_INLINE bool is_strained(First queries) const {
    constexpr float kLargeScore = 1024.0f;
    return max_lanes(zero_unused(denominator == 0.0f ? Vec{} : abs(shift), queries)) > kLargeScore;
  }
};

// For each sequence, the bias at or below which a key has no weight. Such keys are never packed, so they cost nothing.
std::vector<float> bias_floors(const Attention& p);

// The forward pass for sequences of at most kFewQueries queries. False if some softmax was strained.
constexpr int64_t kFewQueries = kLanes / 2;
bool attend_few_queries(const Attention& p, const std::vector<float>& floors);

// Tokens [begin, end) of one head of one sequence: the `index`th of its spans.
struct Span {
  int64_t sequence, head, begin, end, index;
};

// Cuts each head of each sequence into even spans of at most `limit` tokens, and at least one span.
inline std::vector<Span> split_heads(int64_t batch, int64_t heads, const Offsets& cu, int64_t limit) {
  std::vector<Span> spans;
  spans.reserve(batch * heads);
  for (int64_t b = 0; b < batch; ++b) {
    const int64_t length = std::max<int64_t>(1, cu[b + 1] - cu[b]);
    const int64_t step = round_up(ceil_div(length, ceil_div(length, limit)), kTileCols);
    for (int64_t head = 0; head < heads; ++head)
      for (int64_t at = 0; at < length; at += step)
        spans.push_back({b, head, cu[b] + at, std::min(cu[b] + at + step, cu[b + 1]), at / step});
  }
  return spans;
}

// Which of `positions`, all in [0, count), lie in [first, last].
KATOK_INLINE IntVec within(IntVec positions, int64_t first, int64_t last, int64_t count) {
  const auto narrow = [&](int64_t x) { return static_cast<int32_t>(std::clamp<int64_t>(x, -1, count)); };
  return (positions >= narrow(first)) & (positions <= narrow(last));
}

// Where each task's spans start, and then where the last one's end. Short spans go out several at a time. So does a
// whole head, which is then packed only once, for as long as enough work remains to keep the other threads busy.
inline std::vector<int64_t> task_starts(const std::vector<Span>& spans, const Attention& p, int64_t threads) {
  constexpr int64_t kScoresATask = 4096;
  const int64_t count = spans.size();
  const int64_t most_scores = std::max<int64_t>(1, p.longest(p.cu_q) * p.longest(p.cu_k));
  const int64_t together = std::min(kScoresATask / most_scores, count / (4 * threads));

  double remaining = 0;
  for (const Span& span : spans) remaining += span.index ? 0 : p.scores(span.sequence);
  std::vector<int64_t> starts{0};
  bool whole = false;
  for (int64_t i = 0; i < count; ++i) {
    const Span& span = spans[i];
    if (span.index == 0) {
      whole = threads * p.scores(span.sequence) < remaining;
      remaining -= p.scores(span.sequence);
    }
    const bool stays = (whole && span.index) || i - starts.back() < together;
    if (i && !stays) starts.push_back(i);
  }
  starts.push_back(count);
  return starts;
}

// Runs each span on a Worker, which holds one thread's scratch memory.
template <class Worker, class... Args>
void run_spans(const std::vector<Span>& spans, const Attention& p, Args&... args) {
  const int64_t threads = p.useful_threads();
  const std::vector<int64_t> starts = task_starts(spans, p, threads);
  const int64_t tasks = starts.size() - 1;
  std::vector<Worker> workers;
  for (int64_t i = 0; i < team_size(threads, tasks); ++i) workers.emplace_back(p, args...);
  parallel_for(tasks, threads, [&](int64_t task, int thread) {
    [[maybe_unused]] const FlushDenormals flush;
    for (int64_t i = starts[task]; i < starts[task + 1]; ++i) workers[thread].run(spans[i]);
  });
}

}  // namespace katok
