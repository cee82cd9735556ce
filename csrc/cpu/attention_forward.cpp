// Flash attention, forward. Vectors run across queries, so the softmax needs no horizontal
// reduction, the bias is the initial value of a sum, and no head width is padded.
#include <numeric>

#include "attention.h"
#include "bfloat16.h"
#include "panels.h"

namespace katok {
namespace {

constexpr int64_t kKeyBlock = 96;          // its scores stay in L1
constexpr int64_t kSpanBytes = 384 << 10;  // a span's queries and outputs stay in L2
constexpr int64_t kLongestSpan = 576;
static_assert(kLongestSpan % kTileCols == 0);

// Where no score can leave ±kSafeScore, the weights need no maximum taken off, and nothing is ever rescaled.
// They and their sums then stay normal floats, and so do their products with values within kSafeValue either way.
constexpr float kSafeScore = 48.0f;
constexpr float kSafeValue = 0x1p50f;

int64_t span_limit(int64_t head_dim) {
  const int64_t queries = kSpanBytes / (2 * sizeof(float) * head_dim);
  return std::clamp<int64_t>(queries / kTileCols * kTileCols, kTileCols, kLongestSpan);
}

// The packed keys that a panel of queries sees.
struct Reach {
  int64_t begin, end;                // those that some query sees, widened to whole steps
  int64_t common_begin, common_end;  // those that every query sees
};

// Some packed keys, and the panel of queries that they are folded into.
struct Meeting {
  int64_t query, columns;  // `columns` is a multiple of kLanes
  int64_t key, count;
};

// Math is Floats, or BfloatPairs for inputs that were bfloat16. Pairs are of channels for the scores, and of keys
// for the weighted sum.
template <class Math>
class Forward {
  static constexpr bool kPaired = Math::kPerWord == 2;
  static constexpr int64_t kKeyStep = kTileRows * Math::kPerWord;
  static constexpr int64_t kBlockUnit = std::lcm(kKeyStep, kTallRows);
  static_assert(kKeyBlock % kBlockUnit == 0);

 public:
  Forward(const Attention& p, const std::vector<float>& floors, int64_t capacity, int64_t span,
          std::atomic<bool>& strained)
      : p_(p),
        floors_(floors),
        strained_(strained),
        dim_(p.head_dim),
        words_(dim_ / Math::kPerWord),
        key_stride_(spread(words_)),
        value_stride_(spread(dim_)),
        keys_(capacity * key_stride_),
        values_(capacity / Math::kPerWord * value_stride_),
        bias_(capacity),
        tokens_(capacity),
        queries_(span, words_),
        outputs_(span, dim_),
        running_max_(span),
        denominator_(span),
        scores_(kKeyBlock * kTileCols),
        staged_((kLanes + 1) * kMaxHeadDim) {}

  void run(const Span& span) {
    if (span.begin == span.end) return;
    const int64_t key_head = span.head / p_.group_size();
    if (span.sequence != sequence_ || key_head != key_head_) pack_keys(span.sequence, key_head);
    const int64_t padded = round_up(span.end - span.begin, kLanes);
    bounded_ = pack_queries(span) * key_norm_ + bias_size_ <= kSafeScore && values_are_safe_;
    outputs_.clear(padded);
    fill(running_max_, padded, bounded_ ? 0.0f : std::numeric_limits<float>::lowest());
    fill(denominator_, padded, 0.0f);
    if (p_.windowed()) {
      attend_in_window(span, padded);
    } else {
      const int64_t step = key_step();
      for (int64_t key = 0; key < key_count_; key += step)
        for (int64_t query = 0; query < padded; query += kTileCols)
          attend({query, std::min<int64_t>(kTileCols, padded - query), key, std::min(step, key_count_ - key)});
    }
    write_outputs(span);
  }

 private:
  // Blocks of even size, so that the last is not a sliver, and of whole tall tiles.
  int64_t key_step() const {
    const int64_t blocks = std::max<int64_t>(1, ceil_div(key_count_, kKeyBlock));
    return round_up(ceil_div(key_count_, blocks), kBlockUnit);
  }

  // A row of floats as pairs of adjacent channels.
  void pair_channels(float* to, const float* row) const {
    for_vectors(words_, [&](int64_t i, auto part) {
      const auto [first, second] = load_pairs(row + 2 * i, part);
      store(to + i, pair_up(first, second), part);
    });
  }

  // Gives the largest sizes among the value's channels.
  Vec add_value(const float* value) const {
    float* to = values_ + key_count_ / Math::kPerWord * value_stride_;
    const bool second = kPaired && key_count_ % 2;
    Vec largest{};
    for_vectors(dim_, [&](int64_t d, auto part) {
      const Vec x = load(value + d, part);
      largest = max(largest, abs(x));
      store(to + d, second ? pair_up(load(to + d), x) : x);
    });
    return largest;
  }

  void pack_keys(int64_t sequence, int64_t key_head) {
    sequence_ = sequence;
    key_head_ = key_head;
    key_count_ = 0;
    const Rows k = p_.k.rows(sequence, key_head), v = p_.v.rows(sequence, key_head);
    const int64_t end = p_.cu_k[sequence + 1];
    float squared_norm = 0.0f, highest_bias = -kInf, lowest_bias = kInf;
    Vec value_sizes{};
    for (int64_t token = p_.cu_k[sequence]; token < end; ++token) {
      if (p_.removed(token, floors_[sequence])) continue;
      p_.prefetch(k, token, end);
      p_.prefetch(v, token, end);
      float* key = keys_ + key_count_ * key_stride_;
      if constexpr (kPaired) {
        pair_channels(key, k[token]);
      } else {
        p_.read_key(key, k, token);
      }
      const float* unpaired = p_.rope_k.data ? key : k[token];
      squared_norm = std::max(squared_norm, dot(unpaired, unpaired, dim_));
      value_sizes = max(value_sizes, add_value(v[token]));
      const float bias = p_.bias(token);
      highest_bias = std::max(highest_bias, bias);
      lowest_bias = std::min(lowest_bias, bias);
      tokens_[key_count_] = token;
      bias_[key_count_++] = bias;
    }
    while (key_count_ % kKeyStep) {
      fill(keys_ + key_count_ * key_stride_, words_, 0.0f);
      add_value(kZeros);
      tokens_[key_count_] = end;
      bias_[key_count_++] = -kInf;
    }

    // Without a window every query sees the key of the highest bias, and lower ones may underflow beside it.
    key_norm_ = std::sqrt(squared_norm);
    bias_size_ = std::max(std::abs(highest_bias), p_.windowed() ? std::abs(lowest_bias) : 0.0f);
    const float value_size = max_lanes(value_sizes);
    values_are_safe_ = value_size < kSafeValue && value_size > 1 / kSafeValue;
  }

  // Gives the largest length of a scaled query.
  float pack_queries(const Span& span) {
    const Rows q = p_.q.rows(span.sequence, span.head);
    Vec squared_norms{};
    for (int64_t first = span.begin; first < span.end; first += kLanes) {
      const float* rows[kLanes];
      for (int i = 0; i < kLanes; ++i) {
        const int64_t token = first + i;
        float* staged = staged_ + i * kMaxHeadDim;
        rows[i] = token >= span.end ? kZeros : kPaired || p_.rope_q.data ? staged : q[token];
        if (token + kLanes < span.end) p_.prefetch(q[token + kLanes]);
        if (rows[i] != staged) continue;
        if constexpr (kPaired) {
          pair_channels(staged, q[token]);
        } else {
          p_.read_query(staged, q, token);
        }
      }
      // Scaling a pair would round it, so its scores are scaled instead.
      queries_.put(first - span.begin, rows, kPaired || p_.rope_q.data ? 1.0f : p_.score_scale());

      const float* column = queries_.at(first - span.begin);
      Vec sums[4] = {};
      for (int64_t word = 0; word < words_; word += 4) {
        KATOK_UNROLL
        for (int i = 0; i < 4; ++i) {
          const Vec x = load(column + (word + i) * kTileCols);
          sums[i] = Math::multiply_add(sums[i], x, x);
        }
      }
      squared_norms = max(squared_norms, (sums[0] + sums[1]) + (sums[2] + sums[3]));
    }
    return std::sqrt(max_lanes(squared_norms)) * (kPaired ? std::abs(p_.score_scale()) : 1.0f);
  }

  // How many packed keys come before `token`.
  int64_t keys_before(int64_t token) const {
    return std::lower_bound(tokens_.begin(), tokens_.begin() + key_count_, token) - tokens_.begin();
  }

  // `band` is that of the panel's first query.
  Reach reach_of(const Band& band) const {
    const int64_t last = kTileCols - 1;
    return {keys_before(band.lowest) / kKeyStep * kKeyStep, round_up(keys_before(band.highest + last + 1), kKeyStep),
            keys_before(band.lowest + last), keys_before(band.highest + 1)};
  }

  // Skips the keys that a panel cannot see, and masks only the blocks on the window's edges.
  void attend_in_window(const Span& span, int64_t padded) {
    const Band relative = p_.band(span.sequence);
    const int64_t panels = ceil_div(padded, kTileCols);
    Band bands[kLongestSpan / kTileCols];
    Reach reaches[kLongestSpan / kTileCols];
    for (int64_t panel = 0; panel < panels; ++panel) {
      const int64_t first_query = span.begin + panel * kTileCols;
      bands[panel] = {first_query + relative.lowest, first_query + relative.highest};
      reaches[panel] = reach_of(bands[panel]);
    }
    const int64_t first_block = reaches[0].begin / kKeyBlock * kKeyBlock;
    for (int64_t block = first_block; block < reaches[panels - 1].end; block += kKeyBlock) {
      for (int64_t panel = 0; panel < panels; ++panel) {
        const Reach& reach = reaches[panel];
        const int64_t query = panel * kTileCols;
        const int64_t begin = std::max(block, reach.begin);
        const int64_t end = std::min(block + kKeyBlock, reach.end);
        if (begin >= end) continue;
        const bool whole = reach.common_begin <= begin && end <= reach.common_end;
        attend({query, std::min<int64_t>(kTileCols, padded - query), begin, end - begin}, whole ? nullptr : &bands[panel]);
      }
    }
  }

  // Folds some keys into the running softmax of one panel of queries. `band` is that of its first query.
  __attribute__((noinline)) void attend(const Meeting& m, const Band* band = nullptr) {
    alignas(64) float rescale[kTileCols];
    const bool weighs_at_once = bounded_ && !band;
    with_vecs(m.columns / kLanes, [&](auto vecs) { score<vecs.value>(m, weighs_at_once); });
    if (band) mask_scores(m, *band);
    if (weighs_at_once) {
      fill(rescale, kTileCols, 1.0f);
    } else {
      weigh(m, rescale);
    }
    if constexpr (kPaired) pair_weights(m);
    with_vecs(m.columns / kLanes, [&](auto vecs) { add_values<vecs.value>(m, rescale); });
  }

  // Writes the scores, (count, kTileCols). With `weighs` it writes their exponentials, and adds up the denominator.
  template <int Vecs>
  __attribute__((noinline)) void score(const Meeting& m, bool weighs) {
    const int64_t words = words_, stride = key_stride_;
    const float *keys = keys_ + m.key * stride, *bias = bias_ + m.key, *queries = queries_.at(m.query);
    float *scores = scores_, *denominator = denominator_ + m.query;
    const float scale = p_.score_scale();
    for_tile_rows(m.count, [&](int64_t j, auto height) __attribute__((always_inline)) {
      Tile<Vecs, height.value, Math> tile;
      tile.each([&](int row, int, Vec& sum) { sum = kPaired ? Vec{} : splat(bias[j + row]); });
      tile.multiply_add(keys + j * stride, stride, 1, queries, kTileCols, words);
      if constexpr (kPaired) tile.each([&](int row, int, Vec& sum) { sum = sum * scale + bias[j + row]; });
      if (!weighs) return tile.write(scores + j * kTileCols, kTileCols);
      KATOK_UNROLL
      for (int v = 0; v < Vecs; ++v) {
        Vec total{};
        KATOK_UNROLL
        for (int row = 0; row < height.value; ++row) {
          const Vec weight = exp2(tile.sums[row][v]);
          store(scores + (j + row) * kTileCols + v * kLanes, weight);
          total = row ? total + weight : weight;
        }
        store(denominator + v * kLanes, load(denominator + v * kLanes) + total);
      }
    });
  }

  void mask_scores(const Meeting& m, const Band& band) {
    for (int64_t j = 0; j < m.count; ++j) {
      const int64_t token = tokens_[m.key + j];
      for (int column = 0; column < m.columns; column += kLanes) {
        const IntVec lanes = lane_numbers(LaneIndices{}) + column;
        float* at = scores_ + j * kTileCols + column;
        store(at, within(lanes, token - band.highest, token - band.lowest, kTileCols) ? load(at) : splat(-kInf));
      }
    }
  }

  // Turns the scores into weights, in place. Gives the factor by which each query's earlier weights shrink.
  void weigh(const Meeting& m, float* rescale) {
    for (int column = 0; column < m.columns; column += kLanes) {
      float *scores = scores_ + column, *running_max = running_max_ + m.query + column;
      Vec highest = load(running_max);
      for (int64_t j = 0; j < m.count && !bounded_; j += kTileRows) {
        const float* at = scores + j * kTileCols;
        const Vec upper = max(load(at), load(at + kTileCols));
        highest = max(max(upper, max(load(at + 2 * kTileCols), load(at + 3 * kTileCols))), highest);
      }
      Vec sum{};
      for (int64_t j = 0; j < m.count; j += kTileRows) {
        float* at = scores + j * kTileCols;
        Vec weights[kTileRows];
        KATOK_UNROLL
        for (int row = 0; row < kTileRows; ++row) {
          weights[row] = exp2(load(at + row * kTileCols) - highest);
          store(at + row * kTileCols, weights[row]);
        }
        sum += (weights[0] + weights[1]) + (weights[2] + weights[3]);
      }
      const Vec shrink = exp2(load(running_max) - highest);
      float* denominator = denominator_ + m.query + column;
      store(rescale + column, shrink);
      store(running_max, highest);
      store(denominator, load(denominator) * shrink + sum);
    }
  }

  // Rounds the weights to bfloat16, in place, with each two keys in one row.
  void pair_weights(const Meeting& m) {
    for (int64_t pair = 0; pair < m.count / 2; ++pair) {
      for (int column = 0; column < m.columns; column += kLanes) {
        const float* at = scores_ + 2 * pair * kTileCols + column;
        const Vec both = pair_up(round_for_pairing(load(at)), round_for_pairing(load(at + kTileCols)));
        store(scores_ + pair * kTileCols + column, both);
      }
    }
  }

  // Adds the weighted values to the rescaled outputs.
  template <int Vecs>
  __attribute__((noinline)) void add_values(const Meeting& m, const float* rescale) {
    const int64_t stride = value_stride_, depth = m.count / Math::kPerWord;
    const float *values = values_ + m.key / Math::kPerWord * stride, *weights = scores_;
    float* outputs = outputs_.at(m.query);
    for_tile_rows(dim_, [&](int64_t d, auto height) __attribute__((always_inline)) {
      Tile<Vecs, height.value, Math> tile{};
      tile.multiply_add(values + d, 1, stride, weights, kTileCols, depth);
      tile.each([&](int row, int column, Vec& sum) {
        float* at = outputs + (d + row) * kTileCols + column;
        store(at, load(at) * load(rescale + column) + sum);
      });
    });
  }

  void write_outputs(const Span& span) {
    const Rows out = p_.out.rows(span.sequence, span.head);
    float* const discarded = staged_ + kLanes * kMaxHeadDim;
    for (int64_t first = span.begin; first < span.end; first += kLanes) {
      const int64_t at = first - span.begin;
      const First queries{static_cast<int>(std::min<int64_t>(kLanes, span.end - first))};
      const Softmax softmax{load(running_max_ + at), load(denominator_ + at)};
      float* rows[kLanes];
      for (int i = 0; i < kLanes; ++i) {
        rows[i] = i < queries.lanes ? out[first + i] : discarded;
        if (first + i + kLanes < span.end) p_.prefetch(out[first + i + kLanes]);
      }
      outputs_.get(at, rows, softmax.inverse());
      softmax.record(p_, span.head, first, queries);
      if (kPaired && softmax.is_strained(queries)) strained_ = true;
    }
  }

  const Attention& p_;
  const std::vector<float>& floors_;
  std::atomic<bool>& strained_;
  const int64_t dim_, words_, key_stride_, value_stride_;
  Buffer keys_, values_, bias_;
  std::vector<int64_t> tokens_;  // of the packed keys
  Panels queries_, outputs_;
  Buffer running_max_, denominator_, scores_, staged_;

  // Which keys are packed, and how large they are.
  int64_t sequence_ = -1, key_head_ = -1, key_count_ = 0;
  float key_norm_ = 0.0f, bias_size_ = 0.0f;
  bool values_are_safe_ = false;
  bool bounded_ = false;  // of the span under way
};

// False if some softmax was strained.
template <class Math>
bool attend_in_panels(const Attention& p, const std::vector<float>& floors) {
  const int64_t capacity = round_up(p.longest(p.cu_k), 2 * kTileRows);
  const int64_t limit = span_limit(p.head_dim);
  const int64_t span = std::min(limit, round_up(p.longest(p.cu_q), kTileCols));
  std::atomic<bool> strained{false};
  run_spans<Forward<Math>>(split_heads(p.batch, p.heads, p.cu_q, limit), p, floors, capacity, span, strained);
  return !strained;
}

}  // namespace

KATOK_API int katok_attention_forward(const Attention* problem) {
  const Attention& p = *problem;
  return guarded([&] {
    const std::vector<float> floors = bias_floors(p);
    const bool in_pairs = p.bfloat16 && p.head_dim % (2 * kTileRows) == 0 && !p.rope_q.data && !p.rope_k.data;
    const bool done = p.longest(p.cu_q) <= kFewQueries ? attend_few_queries(p, floors)
                                                       : in_pairs && attend_in_panels<BfloatPairs>(p, floors);
    if (!done) attend_in_panels<Floats>(p, floors);
    p.zero_unowned(p.out, p.heads, p.cu_q, p.total_q);
    if (!p.lse) return;
    const int64_t owned = p.cu_q[p.batch];
    for (float* per_query : {p.lse, p.correction})
      for (int64_t head = 0; head < p.heads; ++head) fill(per_query + head * p.total_q + owned, p.total_q - owned, 0.0f);
  });
}

}  // namespace katok
