// Attention's forward pass for a few queries, as in decoding. Packing the keys would cost more than using them, so
// they are read where they lie, once. Vectors run across channels for the products, and across keys for the softmax.
#include "attention.h"

namespace katok {
namespace {

constexpr int64_t kBytesTogether = 16 << 10;  // of one token's adjacent heads, which the hardware prefetcher follows

// Up to kLanes keys of a sequence that are not removed.
struct Keys {
  int64_t tokens[kLanes];
  int count;
  Vec bias;  // -inf after `count`
};

// A task takes all the queries of some key heads of one sequence.
class FewQueries {
 public:
  FewQueries(const Attention& p, const std::vector<float>& floors, int64_t key_heads, std::atomic<bool>& strained)
      : p_(p),
        floors_(floors),
        strained_(strained),
        dim_(p.head_dim),
        stride_(round_up(dim_, kLanes)),
        rows_(key_heads * p.group_size() * kFewQueries),
        queries_(rows_ * stride_),
        outputs_(rows_ * stride_),
        denominators_(rows_ * kLanes),
        running_max_(rows_),
        rotated_(kLanes * stride_) {}

  void run(int64_t sequence, int64_t first_key_head, int64_t end_key_head) {
    sequence_ = sequence;
    first_query_ = p_.cu_q[sequence];
    query_count_ = p_.cu_q[sequence + 1] - first_query_;
    first_head_ = first_key_head * p_.group_size();
    band_ = p_.band(sequence);
    if (!query_count_) return;
    const int64_t end_head = end_key_head * p_.group_size();
    for (int64_t head = first_head_; head < end_head; ++head) start(head);

    int64_t token = std::max(p_.cu_k[sequence], first_query_ + band_.lowest);
    const int64_t end = std::min(p_.cu_k[sequence + 1], first_query_ + query_count_ + band_.highest);
    for (Keys keys; take_keys(token, end, keys);)
      for (int64_t key_head = first_key_head; key_head < end_key_head; ++key_head) attend(keys, key_head);
    for (int64_t head = first_head_; head < end_head; ++head) finish(head);
  }

 private:
  int64_t row_of(int64_t head, int64_t query) const { return (head - first_head_) * query_count_ + query; }

  void start(int64_t head) {
    const int64_t row = row_of(head, 0);
    fill(outputs_ + row * stride_, query_count_ * stride_, 0.0f);
    fill(denominators_ + row * kLanes, query_count_ * kLanes, 0.0f);
    fill(running_max_ + row, query_count_, std::numeric_limits<float>::lowest());
    for (int64_t i = 0; i < query_count_; ++i)
      p_.read_query(queries_ + (row + i) * stride_, p_.q.rows(sequence_, head), first_query_ + i);
  }

  // Moves `token` past the next keys. False when there are none.
  bool take_keys(int64_t& token, int64_t end, Keys& keys) const {
    keys.count = 0;
    keys.bias = splat(-kInf);
    for (; token < end && keys.count < kLanes; ++token) {
      if (p_.removed(token, floors_[sequence_])) continue;
      keys.bias[keys.count] = p_.bias(token);
      keys.tokens[keys.count++] = token;
    }
    return keys.count;
  }

  void attend(const Keys& keys, int64_t key_head) {
    const Rows k = p_.k.rows(sequence_, key_head), v = p_.v.rows(sequence_, key_head);
    const float *key_rows[kLanes], *value_rows[kLanes];
    for (int j = 0; j < kLanes; ++j) {
      key_rows[j] = j < keys.count ? k[keys.tokens[j]] : kZeros;
      value_rows[j] = j < keys.count ? v[keys.tokens[j]] : kZeros;
      if (j >= keys.count) continue;
      prefetch_next(key_rows[j], p_.k.heads);
      prefetch_next(value_rows[j], p_.v.heads);
      if (p_.rope_k.data) {
        p_.read_key(rotated_ + j * stride_, k, keys.tokens[j]);
        key_rows[j] = rotated_ + j * stride_;
      }
    }
    for (int64_t query = 0; query < query_count_; ++query) {
      const Vec bias = p_.windowed() ? bias_in_window(keys, first_query_ + query) : keys.bias;
      for (int64_t head = key_head * p_.group_size(); head < (key_head + 1) * p_.group_size(); ++head)
        fold(row_of(head, query), key_rows, value_rows, bias);
    }
  }

  // Asks L2 for the row that `attend` will want next: the next head's, or else that of the next keys.
  void prefetch_next(const float* row, const Heads& x) const {
    const float* next = row + (x.head_stride < x.token_stride ? x.head_stride : kLanes * x.token_stride);
    for (int64_t d = 0; d < dim_; d += 16) __builtin_prefetch(next + d, 0, 2);
  }

  Vec bias_in_window(const Keys& keys, int64_t query) const {
    Vec bias = keys.bias;
    for (int j = 0; j < keys.count; ++j)
      if (keys.tokens[j] < query + band_.lowest || keys.tokens[j] > query + band_.highest) bias[j] = -kInf;
    return bias;
  }

  // Folds the keys into one query's running softmax.
  void fold(int64_t row, const float* const* key_rows, const float* const* value_rows, Vec bias) {
    const float* query = queries_ + row * stride_;
    Vec products[kLanes] = {};
    for_vectors(dim_, [&](int64_t d, auto part) __attribute__((always_inline)) {
      const Vec q = load(query + d, part);
      KATOK_UNROLL
      for (int j = 0; j < kLanes; ++j) products[j] += q * load(key_rows[j] + d, part);
    });
    const Vec scores = bias == -kInf ? bias : sum_each(products) + bias;

    const float highest = std::max(running_max_[row], max_lanes(scores));
    const Vec shrink = exp2(splat(running_max_[row] - highest));
    const Vec weights = exp2(scores - highest);
    running_max_[row] = highest;
    store(denominators_ + row * kLanes, load(denominators_ + row * kLanes) * shrink + weights);

    float* output = outputs_ + row * stride_;
    for_vectors(dim_, [&](int64_t d, auto part) __attribute__((always_inline)) {
      Vec sums[4] = {load(output + d) * shrink};
      KATOK_UNROLL
      for (int j = 0; j < kLanes; ++j) sums[j % 4] += weights[j] * load(value_rows[j] + d, part);
      store(output + d, (sums[0] + sums[1]) + (sums[2] + sums[3]));
    });
  }

  void finish(int64_t head) {
    const int64_t row = row_of(head, 0);
    const First queries{static_cast<int>(query_count_)};
    Softmax softmax{load(running_max_ + row, queries), Vec{}};
    for (int i = 0; i < queries.lanes; ++i) softmax.denominator[i] = sum_lanes(load(denominators_ + (row + i) * kLanes));
    const Vec inverse = softmax.inverse();
    const Rows out = p_.out.rows(sequence_, head);
    for (int i = 0; i < queries.lanes; ++i) copy_scaled(out[first_query_ + i], outputs_ + (row + i) * stride_, dim_, inverse[i]);
    softmax.record(p_, head, first_query_, queries);
    if (softmax.is_strained(queries)) strained_ = true;
  }

  const Attention& p_;
  const std::vector<float>& floors_;
  std::atomic<bool>& strained_;
  const int64_t dim_, stride_, rows_;
  Buffer queries_, outputs_, denominators_, running_max_, rotated_;
  int64_t sequence_ = 0, first_query_ = 0, query_count_ = 0, first_head_ = 0;
  Band band_{};
};

// How many key heads a task takes. It changes the order of no sum.
int64_t heads_together(const Attention& p, int64_t threads) {
  if (p.k.heads.head_stride > p.k.heads.token_stride) return 1;
  const int64_t wanted = ceil_div(kBytesTogether, sizeof(float) * p.head_dim);
  return std::clamp<int64_t>(p.batch * p.key_heads / threads, 1, std::min(wanted, p.key_heads));
}

}  // namespace

bool attend_few_queries(const Attention& p, const std::vector<float>& floors) {
  if (!p.key_heads) return true;
  const int64_t threads = p.useful_threads();
  const int64_t together = heads_together(p, threads);
  const int64_t parts = ceil_div(p.key_heads, together);
  std::atomic<bool> strained{false};
  std::vector<FewQueries> workers;
  for (int64_t i = 0; i < team_size(threads, p.batch * parts); ++i) workers.emplace_back(p, floors, together, strained);
  parallel_for(p.batch * parts, threads, [&](int64_t task, int thread) {
    [[maybe_unused]] const FlushDenormals flush;
    const int64_t first = task % parts * together;
    workers[thread].run(task / parts, first, std::min(first + together, p.key_heads));
  });
  return !strained;
}

}  // namespace katok
