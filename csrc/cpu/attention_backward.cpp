// Flash attention, backward, in five matmuls. A task owns a span of keys, and vectors run across
// keys, so dK, dV and the bias gradient are plain sums. The spans of a head add their shares of dQ
// in a fixed order, which gives the same bits on any number of threads.
#include <atomic>
#include <thread>

#include "attention.h"

namespace katok {

// Mirrored by `_Gradients` in attention/_cpu.py.
struct AttentionGradients {
  Heads d_out, d_q, d_k, d_v;
  float* d_bias;  // (heads, total_k), zeroed
};

namespace {

constexpr int64_t kKeySpan = 576;
constexpr int64_t kKeyGroup = kLanes == 16 ? 64 : 96;  // the depth of one product for dQ
constexpr int64_t kQueryBlock = 64;
static_assert(kKeySpan % kKeyGroup == 0 && kKeyGroup % kTileCols == 0 && kQueryBlock % kTileRows == 0);

using Turns = std::vector<std::atomic<int64_t>>;  // for each head, the span that adds to dQ next

class Backward {
 public:
  Backward(const Attention& p, const AttentionGradients& g, int64_t capacity, Turns& turns)
      : p_(p), g_(g), turns_(turns), dim_(p.head_dim), padded_dim_(round_up(dim_, kLanes)),
        queries_(capacity * dim_), d_outputs_(capacity * dim_), lse_(capacity), delta_(capacity),
        d_queries_(capacity * padded_dim_), keys_(kKeySpan, dim_), values_(kKeySpan, dim_),
        d_keys_(kKeySpan, dim_), d_values_(kKeySpan, dim_), key_rows_(kKeySpan * padded_dim_), bias_(kKeySpan),
        d_bias_(kKeySpan), weights_(kQueryBlock * kTileCols), d_scores_(kQueryBlock * kKeyGroup), tokens_(kKeySpan) {}

  void run(const Span& span) {
    if (span.sequence != sequence_ || span.head != head_) pack_queries(span.sequence, span.head);
    const int64_t padded = pack_keys(span);
    fill(d_queries_, query_count_ * padded_dim_, 0.0f);
    for (int64_t group = 0; group < padded; group += kKeyGroup) {
      const int64_t width = std::min(kKeyGroup, padded - group);
      for (int64_t query = 0; query < query_count_; query += kQueryBlock) {
        const int64_t count = std::min(kQueryBlock, query_count_ - query);
        for (int64_t at = 0; at < width; at += kTileCols) add_to_keys(query, count, group + at, d_scores_ + at);
        add_to_queries(query, count, group, round_up(std::min(width, key_count_ - group), 4));
      }
    }
    write_keys(span.head);
    write_queries(span);
  }

 private:
  void pack_queries(int64_t sequence, int64_t head) {
    sequence_ = sequence, head_ = head;
    const int64_t begin = p_.cu_q[sequence], end = p_.cu_q[sequence + 1], length = end - begin;
    for (int64_t i = 0; i < length; ++i) {
      for (const Heads* x : {&p_.q, &p_.out, &g_.d_out}) p_.prefetch(*x, begin + i, head, end);
      p_.read_query(queries_ + i * dim_, begin + i, head);
      copy(d_outputs_ + i * dim_, g_.d_out.at(begin + i, head), dim_);
      lse_[i] = p_.lse[head * p_.total_q + begin + i];
      delta_[i] = dot(g_.d_out.at(begin + i, head), p_.out.at(begin + i, head), dim_);
    }
    query_count_ = round_up(length, kTileRows);
    const int64_t spare = query_count_ - length;
    fill(queries_ + length * dim_, spare * dim_, 0.0f);
    fill(d_outputs_ + length * dim_, spare * dim_, 0.0f);
    fill(lse_ + length, spare, kInf);
    fill(delta_ + length, spare, 0.0f);
  }

  int64_t pack_keys(const Span& span) {
    key_count_ = 0;
    for (int64_t token = span.begin; token < span.end; ++token) {
      if (p_.bias(token) != -kInf) {
        tokens_[key_count_++] = token;
      } else {
        fill(g_.d_k.at(token, span.head), dim_, 0.0f);
        fill(g_.d_v.at(token, span.head), dim_, 0.0f);
      }
    }
    const int64_t padded = round_up(key_count_, kTileCols);
    for (const Panels* x : {&keys_, &values_, &d_keys_, &d_values_}) x->clear(0, padded);
    fill(key_rows_, padded * padded_dim_, 0.0f);
    fill(bias_, padded, -kInf);
    fill(d_bias_, padded, 0.0f);
    for (int64_t j = 0; j < key_count_; ++j) {
      for (const Heads* x : {&p_.k, &p_.v}) p_.prefetch(*x, tokens_[j], span.head, span.end);
      p_.read_key(key_rows_ + j * padded_dim_, tokens_[j], span.head);
      keys_.put(j, key_rows_ + j * padded_dim_);
      values_.put(j, p_.v.at(tokens_[j], span.head));
      bias_[j] = p_.bias(tokens_[j]);
    }
    return padded;
  }

  // For `count` queries and one panel of keys: the score gradients, and their share of dK, dV and dBias.
  __attribute__((noinline)) void add_to_keys(int64_t query, int64_t count, int64_t key, float* d_scores) {
    const int64_t dim = dim_;
    const float *queries = queries_ + query * dim, *d_outputs = d_outputs_ + query * dim;
    const float *keys = keys_.at(key), *values = values_.at(key);
    const float *lse = lse_ + query, *delta = delta_ + query, *bias = bias_ + key;
    float *weights = weights_, *d_bias = d_bias_ + key;

    for (int64_t i = 0; i < count; i += kTileRows) {
      Tile<> tile;
      tile.each([&](int, int column, Vec& sum) { sum = load(bias + column); });
      tile.multiply_add(queries + i * dim, dim, 1, keys, kTileCols, dim);
      tile.write(weights + i * kTileCols, kTileCols);
    }
    for (int64_t i = 0; i < count; ++i) {
      const Vec shift = splat(lse[i]);
      KATOK_UNROLL
      for (int column = 0; column < kTileCols; column += kLanes) {
        float* at = weights + i * kTileCols + column;
        store(at, exp2(load(at) - shift));
      }
    }
    add_product(d_values_.at(key), d_outputs, weights, kTileCols, count);

    for (int64_t i = 0; i < count; i += kTileRows) {
      Tile<> tile{};
      tile.multiply_add(d_outputs + i * dim, dim, 1, values, kTileCols, dim);
      tile.each([&](int row, int column, Vec& sum) {
        sum = (sum - delta[i + row]) * load(weights + (i + row) * kTileCols + column);
      });
      tile.write(d_scores + i * kKeyGroup, kKeyGroup);
      KATOK_UNROLL
      for (int v = 0; v < kTileVecs; ++v) {
        const Vec sum = (tile.sums[0][v] + tile.sums[1][v]) + (tile.sums[2][v] + tile.sums[3][v]);
        store(d_bias + v * kLanes, load(d_bias + v * kLanes) + sum);
      }
    }
    add_product(d_keys_.at(key), queries, d_scores, kKeyGroup, count);
  }

  // panel (dim, kTileCols) += rows (count, dim) transposed, times columns (count, kTileCols).
  KATOK_INLINE void add_product(float* panel, const float* rows, const float* columns, int64_t stride, int64_t count) {
    const int64_t dim = dim_;
    for (int64_t d = 0; d < dim; d += kTileRows, panel += kTileRows * kTileCols) {
      Tile<> tile{};
      tile.multiply_add(rows + d, 1, dim, columns, stride, count);
      tile.each([&](int row, int column, Vec& sum) {
        float* at = panel + row * kTileCols + column;
        store(at, load(at) + sum);
      });
    }
  }

  // dQ += dS K, on channels from `channel` on, in tiles as wide as still fit.
  template <int Vecs = kTileVecs>
  __attribute__((noinline)) void add_to_queries(int64_t query, int64_t count, int64_t key, int64_t depth,
                                                int64_t channel = 0) {
    const int64_t stride = padded_dim_;
    const float *d_scores = d_scores_, *keys = key_rows_ + key * stride;
    float* d_queries = d_queries_ + query * stride;
    for (; channel + Vecs * kLanes <= stride; channel += Vecs * kLanes) {
      for (int64_t i = 0; i < count; i += kTileRows) {
        Tile<Vecs> tile;
        tile.read(d_queries + i * stride + channel, stride);
        tile.multiply_add(d_scores + i * kKeyGroup, kKeyGroup, 1, keys + channel, stride, depth);
        tile.write(d_queries + i * stride + channel, stride);
      }
    }
    if constexpr (Vecs > 1) {
      if (channel < stride) add_to_queries<Vecs - 1>(query, count, key, depth, channel);
    }
  }

  void write_keys(int64_t head) {
    for (int64_t j = 0; j < key_count_; ++j) {
      const int64_t token = tokens_[j];
      float row[kMaxHeadDim];
      for (const Heads* x : {&g_.d_k, &g_.d_v}) p_.prefetch(*x, token, head, p_.total_k);
      d_keys_.get(j, row);
      // The packed queries carry scale * log2(e); ln 2 leaves the scale.
      rotate<Turn::kBack>(g_.d_k.at(token, head), row, dim_, p_.rope_k.at(token), p_.rope_k.width, kLn2);
      d_values_.get(j, g_.d_v.at(token, head));
      g_.d_bias[head * p_.total_k + token] = d_bias_[j];
    }
  }

  void write_queries(const Span& span) {
    // The span before this one has started, as tasks start in order, so the wait ends.
    std::atomic<int64_t>& turn = turns_[span.sequence * p_.heads + span.head];
    while (turn.load(std::memory_order_acquire) != span.index) std::this_thread::yield();
    const int64_t begin = p_.cu_q[span.sequence], end = p_.cu_q[span.sequence + 1];
    for (int64_t token = begin; token < end; ++token) {
      float *share = d_queries_ + (token - begin) * padded_dim_, *to = g_.d_q.at(token, span.head);
      p_.prefetch(g_.d_q, token, span.head, end);
      rotate<Turn::kBack>(span.index ? share : to, share, dim_, p_.rope_q.at(token), p_.rope_q.width, p_.scale);
      if (span.index)
        for_vectors(dim_, [&](int64_t d, auto part) { store(to + d, load(to + d, part) + load(share + d, part), part); });
    }
    turn.store(span.index + 1, std::memory_order_release);
  }

  const Attention& p_;
  const AttentionGradients& g_;
  Turns& turns_;
  const int64_t dim_, padded_dim_;
  Buffer queries_, d_outputs_, lse_, delta_, d_queries_;
  Panels keys_, values_, d_keys_, d_values_;
  Buffer key_rows_, bias_, d_bias_, weights_, d_scores_;
  std::vector<int64_t> tokens_;  // of the packed keys
  int64_t sequence_ = -1, head_ = -1, query_count_ = 0, key_count_ = 0;
};

}  // namespace

KATOK_API int katok_attention_backward(const Attention* problem, const AttentionGradients* gradients) {
  const Attention& p = *problem;
  const AttentionGradients& g = *gradients;
  return guarded([&] {
    const int64_t capacity = round_up(p.longest(p.cu_q), kTileRows);
    Turns turns(p.batch * p.heads);
    run_spans<Backward>(split_heads(p, p.cu_k, kKeySpan), p, g, capacity, turns);
    p.zero_unowned(g.d_q, p.cu_q, p.total_q);
    p.zero_unowned(g.d_k, p.cu_k, p.total_k);
    p.zero_unowned(g.d_v, p.cu_k, p.total_k);
  });
}

}  // namespace katok
