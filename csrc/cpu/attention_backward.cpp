// Flash attention, backward, in five matmuls. A task owns a span of keys, and vectors run across
// keys, so dK, dV and the bias gradient are plain sums, also over the query heads that share a key head.
// The spans of a head add their shares of dQ in a fixed order, which gives the same bits on any number of threads.
#include <atomic>
#include <thread>

#include "attention.h"
#include "panels.h"

namespace katok {

// Mirrored by `_GRADIENTS` in attention/_cpu.py.
struct AttentionGradients {
  Batch d_out, d_q, d_k, d_v;
  const float* d_lse;  // (heads, total_q), or null
  float* d_bias;       // (key_heads, total_k), zeroed; null with no bias
};

namespace {

constexpr int64_t kKeySpan = 576;
constexpr int64_t kKeyGroup = kLanes == 16 ? 64 : 96;  // the depth of one product for dQ
constexpr int64_t kQueryBlock = 72;
constexpr int64_t kQuerySpanBytes = 256 << 10;  // of Q, dOut and dQ, which stay in L2 while all the keys pass them
constexpr int kWidestVecs = kLanes == 16 ? 5 : kTileVecs;  // of a tile of dQ, so that one holds a head of 72 or 80
static_assert(kKeySpan % kKeyGroup == 0 && kKeyGroup % kTileCols == 0 && kQueryBlock % kTileRows == 0);

// As many rows as the registers hold sums for.
constexpr int tallest_tile(int vecs) {
  if (vecs > kTileVecs) return kTileRows;
  return kLanes == 16 && vecs < kTileVecs ? 2 * kTileRows : kTallRows;
}

using Turns = std::vector<std::atomic<int64_t>>;  // for each query head, the span that adds to dQ next

// Queries [begin, end), counted from the start of their sequence. Both are multiples of kTileRows.
struct Queries {
  int64_t begin, end;
};

class Backward {
 public:
  Backward(const Attention& p, const AttentionGradients& g, const std::vector<float>& floors, int64_t capacity,
           Turns& turns)
      : p_(p),
        g_(g),
        floors_(floors),
        turns_(turns),
        dim_(p.head_dim),
        padded_dim_(round_up(dim_, kLanes)),
        stride_(spread(dim_)),
        query_span_(round_up(kQuerySpanBytes / (3 * sizeof(float) * stride_), kQueryBlock)),
        queries_(capacity * stride_),
        d_outputs_(capacity * stride_),
        lse_(capacity),
        delta_(capacity),
        d_queries_(capacity * padded_dim_),
        keys_(kKeySpan, dim_),
        values_(kKeySpan, dim_),
        d_keys_(kKeySpan, dim_),
        d_values_(kKeySpan, dim_),
        key_rows_(kKeySpan * padded_dim_),
        bias_(kKeySpan),
        d_bias_(kKeySpan),
        weights_(kQueryBlock * kTileCols),
        d_scores_(kQueryBlock * kKeyGroup),
        discarded_(kMaxHeadDim),
        positions_(kKeySpan) {}

  // The span's head is a key head.
  void run(const Span& span) {
    const int64_t padded = pack_keys(span);
    const Queries seeing = queries_that_see(0, key_count_);
    for (int64_t head = span.head * p_.group_size(); head < (span.head + 1) * p_.group_size(); ++head) {
      pack_queries(span.sequence, head, seeing);
      fill(d_queries_ + seeing.begin * padded_dim_, (seeing.end - seeing.begin) * padded_dim_, 0.0f);
      for (int64_t query = seeing.begin; query < seeing.end; query += query_span_)
        for (int64_t key = 0; key < padded; key += kKeyGroup)
          run_group(key, std::min(kKeyGroup, padded - key), {query, query + query_span_});
      write_queries(span, head, seeing);
    }
    write_keys(span);
  }

 private:
  // The `width` packed keys from `key` on, against those of the queries that see one of them.
  void run_group(int64_t key, int64_t width, const Queries& queries) {
    const int64_t end = std::min(key + width, key_count_);
    const Queries seeing = queries_that_see(key, end);
    const int64_t after = std::min(seeing.end, queries.end);
    for (int64_t query = std::max(seeing.begin, queries.begin); query < after; query += kQueryBlock) {
      const int64_t count = std::min(kQueryBlock, after - query);
      const bool whole =
          query + count - 1 + band_.lowest <= positions_[key] && positions_[end - 1] <= query + band_.highest;
      for (int64_t at = 0; at < width; at += kTileCols) {
        with_vecs((width - at) / kLanes, [&](auto vecs) {
          add_to_keys<vecs.value>(query, count, key + at, d_scores_ + at, whole);
        });
      }
      add_to_queries(query, count, key, round_up(end - key, 4));
    }
  }

  // Those that see any of the packed keys [begin, end).
  Queries queries_that_see(int64_t begin, int64_t end) const {
    if (begin == end) return {0, 0};
    const int64_t first = std::max<int64_t>(0, positions_[begin] - band_.highest);
    const int64_t after = std::min(query_count_, positions_[end - 1] - band_.lowest + 1);
    return first < after ? Queries{first / kTileRows * kTileRows, round_up(after, kTileRows)} : Queries{0, 0};
  }

  void pack_queries(int64_t sequence, int64_t head, const Queries& wanted) {
    if (sequence == sequence_ && head == head_ && packed_.begin <= wanted.begin && wanted.end <= packed_.end) return;
    sequence_ = sequence;
    head_ = head;
    packed_ = wanted;
    const Rows q = p_.q.rows(sequence, head), out = p_.out.rows(sequence, head), d_out = g_.d_out.rows(sequence, head);
    const int64_t first = p_.cu_q[sequence], end = std::min(wanted.end, query_count_);
    for (int64_t i = wanted.begin; i < end; ++i) {
      const int64_t token = first + i, at = head * p_.total_q + token;
      for (const Rows* x : {&q, &out, &d_out}) p_.prefetch(*x, token, first + end);
      p_.read_query(queries_ + i * stride_, q, token);
      // Every gradient is linear in dOut and delta, so they can carry the weights' correction.
      const float correction = p_.correction[at];
      copy_scaled(d_outputs_ + i * stride_, d_out[token], dim_, correction);
      lse_[i] = p_.lse[at];
      delta_[i] = (dot(d_out[token], out[token], dim_) - (g_.d_lse ? g_.d_lse[at] * kLog2e : 0.0f)) * correction;
    }
    const int64_t spare = wanted.end - end;
    fill(queries_ + end * stride_, spare * stride_, 0.0f);
    fill(d_outputs_ + end * stride_, spare * stride_, 0.0f);
    fill(lse_ + end, spare, kInf);
    fill(delta_ + end, spare, 0.0f);
  }

  int64_t pack_keys(const Span& span) {
    const Band band = p_.band(span.sequence);
    const int64_t shift = p_.cu_q[span.sequence] - span.begin;
    band_ = {band.lowest + shift, band.highest + shift};
    query_count_ = p_.cu_q[span.sequence + 1] - p_.cu_q[span.sequence];

    key_count_ = 0;
    for (int64_t token = span.begin; token < span.end; ++token) {
      if (p_.removed(token, floors_[span.sequence])) {
        for (const Batch* x : {&g_.d_k, &g_.d_v}) fill(x->rows(span.sequence, span.head)[token], dim_, 0.0f);
      } else {
        positions_[key_count_++] = token - span.begin;
      }
    }
    const int64_t padded = round_up(key_count_, kLanes);
    d_keys_.clear(padded);
    d_values_.clear(padded);
    fill(key_rows_, padded * padded_dim_, 0.0f);
    fill(bias_, padded, -kInf);
    fill(d_bias_, padded, 0.0f);
    const Rows k = p_.k.rows(span.sequence, span.head), v = p_.v.rows(span.sequence, span.head);
    for (int64_t first = 0; first < padded; first += kLanes) {
      const float *key_rows[kLanes], *value_rows[kLanes];
      for (int64_t j = first; j < first + kLanes; ++j) {
        key_rows[j - first] = key_rows_ + j * padded_dim_;
        value_rows[j - first] = kZeros;
        if (j >= key_count_) continue;
        const int64_t token = span.begin + positions_[j];
        for (const Rows* x : {&k, &v}) p_.prefetch(*x, token, span.end);
        p_.read_key(key_rows_ + j * padded_dim_, k, token);
        value_rows[j - first] = v[token];
        bias_[j] = p_.bias(token);
      }
      keys_.put(first, key_rows, 1.0f);
      values_.put(first, value_rows, 1.0f);
    }
    return padded;
  }

  // For `count` queries and one panel of keys: the score gradients, and their share of dK, dV and dBias.
  // Unless the block is `whole`, some of its queries do not see some of its keys.
  template <int Vecs>
  __attribute__((noinline)) void add_to_keys(int64_t query, int64_t count, int64_t key, float* d_scores, bool whole) {
    const int64_t dim = dim_, stride = stride_;
    const float *queries = queries_ + query * stride, *d_outputs = d_outputs_ + query * stride;
    const float *keys = keys_.at(key), *values = values_.at(key);
    const float *lse = lse_ + query, *delta = delta_ + query, *bias = bias_ + key;
    float* weights = weights_;

    // The weights P, (count, kTileCols), and dV += P^T dOut.
    for_tile_rows(count, [&](int64_t i, auto height) __attribute__((always_inline)) {
      Tile<Vecs, height.value> tile;
      tile.each([&](int, int column, Vec& sum) { sum = load(bias + column); });
      tile.multiply_add(queries + i * stride, stride, 1, keys, kTileCols, dim);
      tile.each([&](int row, int column, Vec& sum) {
        store(weights + (i + row) * kTileCols + column, exp2(sum - lse[i + row]));
      });
    });
    if (!whole) mask_weights(query, count, key, Vecs * kLanes);
    add_product<Vecs>(d_values_.at(key), d_outputs, weights, kTileCols, count);

    // dS = P (dOut V^T - delta). Its column sums are dBias, and dK += dS^T Q.
    for_tile_rows(count, [&](int64_t i, auto height) __attribute__((always_inline)) {
      Tile<Vecs, height.value> tile{};
      tile.multiply_add(d_outputs + i * stride, stride, 1, values, kTileCols, dim);
      tile.each([&](int row, int column, Vec& sum) {
        const Vec weight = load(weights + (i + row) * kTileCols + column);
        store(d_scores + (i + row) * kKeyGroup + column, (sum - delta[i + row]) * weight);
      });
    });
    if (g_.d_bias) add_to_bias(count, key, Vecs * kLanes, d_scores);
    add_product<Vecs>(d_keys_.at(key), queries, d_scores, kKeyGroup, count);
  }

  void mask_weights(int64_t query, int64_t count, int64_t key, int columns) {
    for (int64_t i = 0; i < count; ++i) {
      for (int column = 0; column < columns; column += kLanes) {
        IntVec positions;
        std::memcpy(&positions, &positions_[key + column], sizeof positions);
        const IntVec visible = within(positions, query + i + band_.lowest, query + i + band_.highest, kKeySpan);
        float* at = weights_ + i * kTileCols + column;
        store(at, visible ? load(at) : Vec{});
      }
    }
  }

  void add_to_bias(int64_t count, int64_t key, int columns, const float* d_scores) {
    for (int column = 0; column < columns; column += kLanes) {
      Vec sum{};
      for (int64_t i = 0; i < count; i += kTileRows) {
        const float* at = d_scores + i * kKeyGroup + column;
        sum += (load(at) + load(at + kKeyGroup)) + (load(at + 2 * kKeyGroup) + load(at + 3 * kKeyGroup));
      }
      store(d_bias_ + key + column, load(d_bias_ + key + column) + sum);
    }
  }

  // panel (dim, kTileCols) += rows (count, dim) transposed, times columns (count, kTileCols).
  template <int Vecs>
  __attribute__((noinline)) void add_product(float* panel, const float* rows, const float* columns,
                                             int64_t column_stride, int64_t count) {
    const int64_t stride = stride_;
    for_tile_rows(dim_, [&](int64_t d, auto height) __attribute__((always_inline)) {
      Tile<Vecs, height.value> tile{};
      tile.multiply_add(rows + d, 1, stride, columns, column_stride, count);
      tile.each([&](int row, int column, Vec& sum) {
        float* at = panel + (d + row) * kTileCols + column;
        store(at, load(at) + sum);
      });
    });
  }

  // dQ += dS K, in tiles of even widths, since one of a single vector would be bound by its loads.
  void add_to_queries(int64_t query, int64_t count, int64_t key, int64_t depth) {
    for (int64_t channel = 0; channel < padded_dim_;) {
      const int64_t left = (padded_dim_ - channel) / kLanes;
      const int64_t width = ceil_div(left, ceil_div(left, kWidestVecs));
      with_vecs<kWidestVecs>(width, [&](auto vecs) { add_to_channels<vecs.value>(query, count, key, depth, channel); });
      channel += width * kLanes;
    }
  }

  template <int Vecs>
  __attribute__((noinline)) void add_to_channels(int64_t query, int64_t count, int64_t key, int64_t depth,
                                                 int64_t channel) {
    const int64_t stride = padded_dim_;
    const float *d_scores = d_scores_, *keys = key_rows_ + key * stride + channel;
    float* d_queries = d_queries_ + query * stride + channel;
    for_tile_rows<tallest_tile(Vecs)>(count, [&](int64_t i, auto height) __attribute__((always_inline)) {
      Tile<Vecs, height.value> tile;
      tile.read(d_queries + i * stride, stride);
      tile.multiply_add(d_scores + i * kKeyGroup, kKeyGroup, 1, keys, stride, depth);
      tile.write(d_queries + i * stride, stride);
    });
  }

  void write_keys(const Span& span) {
    const Rows d_k = g_.d_k.rows(span.sequence, span.head), d_v = g_.d_v.rows(span.sequence, span.head);
    for (int64_t first = 0; first < key_count_; first += kLanes) {
      const int64_t count = std::min<int64_t>(kLanes, key_count_ - first);
      float *key_rows[kLanes], *value_rows[kLanes];
      for (int j = 0; j < kLanes; ++j) {
        const int64_t token = span.begin + positions_[first + j];
        key_rows[j] = j < count ? d_k[token] : discarded_;
        value_rows[j] = j < count ? d_v[token] : discarded_;
        if (token + kLanes >= span.end) continue;
        p_.prefetch(d_k[token + kLanes]);
        p_.prefetch(d_v[token + kLanes]);
      }
      // The packed queries carry scale * log2(e); ln 2 leaves the scale.
      d_keys_.get(first, key_rows, splat(kLn2));
      d_values_.get(first, value_rows, splat(1.0f));
      for (int j = 0; j < count; ++j) {
        const int64_t token = span.begin + positions_[first + j];
        if (p_.rope_k.data) rotate<Turn::kBack>(d_k[token], d_k[token], dim_, p_.rope_k.at(token), p_.rope_k.width, 1.0f);
        if (g_.d_bias) g_.d_bias[span.head * p_.total_k + token] = d_bias_[first + j];
      }
    }
  }

  // The first span writes all of dQ, and the others add to it.
  void write_queries(const Span& span, int64_t head, const Queries& seeing) {
    // The span before this one has started, as tasks start in order, so the wait ends.
    std::atomic<int64_t>& turn = turns_[span.sequence * p_.heads + head];
    while (turn.load(std::memory_order_acquire) != span.index) std::this_thread::yield();
    const Rows d_q = g_.d_q.rows(span.sequence, head);
    const int64_t first = p_.cu_q[span.sequence], end = std::min(seeing.end, query_count_);
    if (span.index == 0) {
      for (int64_t i = 0; i < seeing.begin; ++i) fill(d_q[first + i], dim_, 0.0f);
      for (int64_t i = end; i < query_count_; ++i) fill(d_q[first + i], dim_, 0.0f);
    }
    for (int64_t i = seeing.begin; i < end; ++i) {
      const int64_t token = first + i;
      float *share = d_queries_ + i * padded_dim_, *to = d_q[token];
      p_.prefetch(d_q, token, first + end);
      rotate<Turn::kBack>(span.index ? share : to, share, dim_, p_.rope_q.at(token), p_.rope_q.width, p_.scale);
      if (span.index == 0) continue;
      for_vectors(dim_, [&](int64_t d, auto part) { store(to + d, load(to + d, part) + load(share + d, part), part); });
    }
    turn.store(span.index + 1, std::memory_order_release);
  }

  const Attention& p_;
  const AttentionGradients& g_;
  const std::vector<float>& floors_;
  Turns& turns_;
  const int64_t dim_, padded_dim_, stride_, query_span_;
  Buffer queries_, d_outputs_, lse_, delta_, d_queries_;
  Panels keys_, values_, d_keys_, d_values_;
  Buffer key_rows_, bias_, d_bias_, weights_, d_scores_, discarded_;
  std::vector<int32_t> positions_;  // of the packed keys, in their span
  Band band_{};                     // from a query's place in its sequence to positions in the span
  int64_t query_count_ = 0, key_count_ = 0;
  int64_t sequence_ = -1, head_ = -1;  // whose queries are packed
  Queries packed_{};
};

}  // namespace

KATOK_API int katok_attention_backward(const Attention* problem, const AttentionGradients* gradients) {
  const Attention& p = *problem;
  const AttentionGradients& g = *gradients;
  return guarded([&] {
    const int64_t capacity = round_up(p.longest(p.cu_q), kTileRows);
    const std::vector<float> floors = bias_floors(p);
    Turns turns(p.batch * p.heads);
    run_spans<Backward>(split_heads(p.batch, p.key_heads, p.cu_k, kKeySpan), p, g, floors, capacity, turns);
    p.zero_unowned(g.d_q, p.heads, p.cu_q, p.total_q);
    p.zero_unowned(g.d_k, p.key_heads, p.cu_k, p.total_k);
    p.zero_unowned(g.d_v, p.key_heads, p.cu_k, p.total_k);
  });
}

}  // namespace katok
