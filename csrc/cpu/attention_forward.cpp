// Flash attention, forward. Vectors run across queries, so the softmax needs no horizontal
// reduction, the bias is the initial value of a sum, and no head width is padded.
#include <cmath>

#include "attention.h"

namespace katok {
namespace {

constexpr int64_t kQuerySpan = 576;  // its queries and outputs stay in L2
constexpr int64_t kKeyBlock = 128;   // its scores stay in L1
static_assert(kQuerySpan % kTileCols == 0 && kKeyBlock % kTileRows == 0);

class Forward {
 public:
  Forward(const Attention& p, int64_t capacity)
      : p_(p), dim_(p.head_dim), keys_(capacity * dim_), values_(capacity * dim_), bias_(capacity),
        queries_(kQuerySpan, dim_), outputs_(kQuerySpan, dim_), peak_(kQuerySpan), total_(kQuerySpan),
        scores_(kKeyBlock * kTileCols) {}

  void run(const Span& span) {
    if (span.begin == span.end) return;
    if (span.sequence != sequence_ || span.head != head_) pack_keys(span.sequence, span.head);
    const int64_t padded = pack_queries(span);
    for (int64_t key = 0; key < key_count_; key += kKeyBlock)
      for (int64_t query = 0; query < padded; query += kTileCols)
        attend(query, key, std::min(kKeyBlock, key_count_ - key));
    write_outputs(span);
  }

 private:
  // Values lie as (block, channel / 4, key, 4), the order in which `attend` reads them.
  float* value_column(int64_t key, int64_t channel) const {
    return values_ + (key - key % kKeyBlock) * dim_ + channel * kKeyBlock + key % kKeyBlock * kTileRows;
  }

  void add_key(float bias, const float* value) {
    for (int64_t d = 0; d < dim_; d += kTileRows)
      std::memcpy(value_column(key_count_, d), value + d, sizeof(float) * kTileRows);
    bias_[key_count_++] = bias;
  }

  void pack_keys(int64_t sequence, int64_t head) {
    sequence_ = sequence, head_ = head, key_count_ = 0;
    const int64_t end = p_.cu_k[sequence + 1];
    for (int64_t token = p_.cu_k[sequence]; token < end; ++token) {
      p_.prefetch(p_.k, token, head, end);
      p_.prefetch(p_.v, token, head, end);
      if (p_.bias(token) == -kInf) continue;
      p_.read_key(keys_ + key_count_ * dim_, token, head);
      add_key(p_.bias(token), p_.v.at(token, head));
    }
    static constexpr float kZeros[kMaxHeadDim] = {};
    while (key_count_ % kTileRows) {
      fill(keys_ + key_count_ * dim_, dim_, 0.0f);
      add_key(-kInf, kZeros);
    }
  }

  int64_t pack_queries(const Span& span) {
    const int64_t padded = round_up(span.end - span.begin, kTileCols);
    queries_.clear(padded - kTileCols, padded);
    outputs_.clear(0, padded);
    fill(peak_, padded, std::numeric_limits<float>::lowest());
    fill(total_, padded, 0.0f);
    for (int64_t token = span.begin; token < span.end; ++token) {
      float row[kMaxHeadDim];
      p_.prefetch(p_.q, token, span.head, span.end);
      p_.read_query(row, token, span.head);
      queries_.put(token - span.begin, row);
    }
    return padded;
  }

  // Folds `count` keys into the running softmax of one panel of queries.
  __attribute__((noinline)) void attend(int64_t query, int64_t key, int64_t count) {
    const int64_t dim = dim_;
    float* const scores = scores_;
    alignas(64) float peak[kTileCols], decay[kTileCols];
    copy(peak, peak_ + query, kTileCols);

    const float *keys = keys_ + key * dim, *bias = bias_ + key, *queries = queries_.at(query);
    for (int64_t j = 0; j < count; j += kTileRows) {
      Tile<> tile;
      tile.each([&](int row, int, Vec& sum) { sum = splat(bias[j + row]); });
      tile.multiply_add(keys + j * dim, dim, 1, queries, kTileCols, dim);
      tile.write(scores + j * kTileCols, kTileCols);
      KATOK_UNROLL
      for (int v = 0; v < kTileVecs; ++v) {
        const Vec highest = max(max(tile.sums[0][v], tile.sums[1][v]), max(tile.sums[2][v], tile.sums[3][v]));
        store(peak + v * kLanes, max(highest, load(peak + v * kLanes)));
      }
    }

    for (int column = 0; column < kTileCols; column += kLanes) {
      const Vec highest = load(peak + column), shrink = exp2(load(peak_ + query + column) - highest);
      Vec sum{};
      for (int64_t j = 0; j < count; j += kTileRows) {
        float* at = scores + j * kTileCols + column;
        Vec weights[kTileRows];
        KATOK_UNROLL
        for (int row = 0; row < kTileRows; ++row) {
          weights[row] = exp2(load(at + row * kTileCols) - highest);
          store(at + row * kTileCols, weights[row]);
        }
        sum += (weights[0] + weights[1]) + (weights[2] + weights[3]);
      }
      store(decay + column, shrink);
      store(peak_ + query + column, highest);
      store(total_ + query + column, load(total_ + query + column) * shrink + sum);
    }

    const float* values = value_column(key, 0);
    float* outputs = outputs_.at(query);
    for (int64_t d = 0; d < dim; d += kTileRows, outputs += kTileRows * kTileCols) {
      Tile<> tile{};
      tile.multiply_add(values + d * kKeyBlock, 1, kTileRows, scores, kTileCols, count);
      tile.each([&](int row, int column, Vec& sum) {
        float* at = outputs + row * kTileCols + column;
        store(at, load(at) * load(decay + column) + sum);
      });
    }
  }

  void write_outputs(const Span& span) {
    for (int64_t token = span.begin; token < span.end; ++token) {
      const int64_t i = token - span.begin;
      const float inverse = key_count_ ? 1.0f / total_[i] : 0.0f;
      float row[kMaxHeadDim], *to = p_.out.at(token, span.head);
      p_.prefetch(p_.out, token, span.head, span.end);
      outputs_.get(i, row);
      for_vectors(dim_, [&](int64_t d, auto part) { store(to + d, load(row + d, part) * inverse, part); });
      p_.lse[span.head * p_.total_q + token] = key_count_ ? peak_[i] + std::log2(total_[i]) : 0.0f;
    }
  }

  const Attention& p_;
  const int64_t dim_;
  Buffer keys_, values_, bias_;
  Panels queries_, outputs_;
  Buffer peak_, total_, scores_;
  int64_t sequence_ = -1, head_ = -1, key_count_ = 0;  // which keys are packed
};

}  // namespace

KATOK_API int katok_attention_forward(const Attention* problem) {
  const Attention& p = *problem;
  return guarded([&] {
    const int64_t capacity = round_up(p.longest(p.cu_k), kKeyBlock);
    run_spans<Forward>(split_heads(p, p.cu_q, kQuerySpan), p, capacity);
    p.zero_unowned(p.out, p.cu_q, p.total_q);
  });
}

}  // namespace katok
