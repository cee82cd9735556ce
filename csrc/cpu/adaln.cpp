// add_norm, of which adaln is a case, and gated_residual: per-sample modulation of packed tokens.
#include <array>

#include "moments.h"

namespace katok {

// Mirrored by `_Packed` in adaln/_cpu.py.
struct Packed {
  const int32_t* cu;
  int64_t batch, tokens, width, threads;

  int64_t owned() const { return cu[batch]; }
  // The rows after the last offset keep `from`, or are zero without it.
  void keep_unowned(float* to, const Rows* from) const {
    if (!from) return zero_unowned(to);
    for (int64_t token = owned(); token < tokens; ++token) copy(to + token * width, (*from)[token], width);
  }
  void zero_unowned(float* x) const { fill(x + owned() * width, (tokens - owned()) * width, 0.0f); }
};

namespace {

struct Block {
  int64_t sample, begin, end;
};

// Calls body(sample, token, sums) for each token of each sample. `sums` is Count rows of `width` floats
// to add to; `totals[k]` (batch, width) receives each sample's row k, added up in a fixed order.
template <int Count, class Body>
int for_tokens(const Packed& p, std::array<float*, Count> totals, Body body) {
  return guarded([&] {
    std::vector<Block> blocks;
    const int64_t step = rows_per_task(p.width);
    const int64_t stride = round_up(Count * p.width, 16);
    for (int64_t b = 0; b < p.batch; ++b)
      for (int64_t at = p.cu[b]; at < p.cu[b + 1]; at += step)
        blocks.push_back({b, at, std::min<int64_t>(at + step, p.cu[b + 1])});
    const Buffer shares(blocks.size() * stride);
    parallel_for(blocks.size(), p.threads, [&](int64_t task, int) {
      float* sums = shares + task * stride;
      fill(sums, stride, 0.0f);
      for (int64_t token = blocks[task].begin; token < blocks[task].end; ++token) body(blocks[task].sample, token, sums);
    });
    for (int k = 0; k < Count; ++k) {
      fill(totals[k], p.batch * p.width, 0.0f);
      for (size_t task = 0; task < blocks.size(); ++task)
        for (int64_t c = 0; c < p.width; ++c)
          totals[k][blocks[task].sample * p.width + c] += shares[task * stride + k * p.width + c];
    }
  });
}

const float* row_of(const Rows* x, int64_t row) { return x ? (*x)[row] : nullptr; }

// Factors is how many of shift, scale and gate there are. `d_factors` is (Factors, batch, width).
template <int Factors>
int add_norm_backward(const Packed& p, const Rows& d_normed, const Rows* d_stream, const Rows& stream, const Rows* update,
                      const Rows* gate, const Rows* scale, float eps, float* d_x, float* d_update, float* d_factors) {
  const int64_t width = p.width;
  std::array<float*, Factors> totals;
  for (int k = 0; k < Factors; ++k) totals[k] = d_factors + k * p.batch * width;
  p.keep_unowned(d_x, d_stream);
  if (d_update) p.zero_unowned(d_update);
  return for_tokens<Factors>(p, totals, [&](int64_t sample, int64_t token, float* sums) {
    const float *row = stream[token], *incoming = d_normed[token], *bypass = row_of(d_stream, token);
    const float *gain = row_of(scale, sample), *opening = row_of(gate, sample), *added = row_of(update, token);
    const Moments moments(row, width, eps);
    const auto normal = [&](int64_t c, auto part) { return moments.normalise(load(row + c, part)); };
    const auto d_normal = [&](int64_t c, auto part) {
      const Vec g = load(incoming + c, part);
      return Factors ? g * (1.0f + load(gain + c, part)) : g;
    };
    const auto add_to = [&](int factor, int64_t c, auto part, Vec term) {
      store(sums + factor * width + c, load(sums + factor * width + c, part) + term, part);
    };
    const float level = row_mean(width, d_normal);
    const float radial = row_mean(width, [&](int64_t c, auto part) { return d_normal(c, part) * normal(c, part); });
    for_vectors(width, [&](int64_t c, auto part) {
      const Vec n = normal(c, part);
      Vec gradient = (d_normal(c, part) - level - n * radial) * moments.inverse_std;
      if (bypass) gradient += load(bypass + c, part);
      store(d_x + token * width + c, gradient, part);
      if (Factors) {
        add_to(0, c, part, load(incoming + c, part));
        add_to(1, c, part, load(incoming + c, part) * n);
      }
      if (Factors == 3) {
        add_to(2, c, part, gradient * load(added + c, part));
        gradient *= load(opening + c, part);
      }
      if (d_update) store(d_update + token * width + c, gradient, part);
    });
  });
}

}  // namespace

// `update` and `stream` may be null together, and so may `shift` and `scale`. `gate` needs them all.
KATOK_API int katok_add_norm_forward(const Packed* p, const Rows* x, const Rows* update, const Rows* gate,
                                     const Rows* shift, const Rows* scale, float eps, float* stream, float* normed) {
  const int64_t width = p->width;
  if (update) p->keep_unowned(stream, x);
  p->zero_unowned(normed);
  return for_tokens<0>(*p, {}, [&](int64_t sample, int64_t token, float*) {
    const float* row = (*x)[token];
    if (update) {
      const float *added = (*update)[token], *opening = row_of(gate, sample);
      float* sum = stream + token * width;
      for_vectors(width, [&](int64_t c, auto part) {
        const Vec term = load(added + c, part);
        store(sum + c, load(row + c, part) + (opening ? term * load(opening + c, part) : term), part);
      });
      row = sum;
    }
    const float *offset = row_of(shift, sample), *gain = row_of(scale, sample);
    float* to = normed + token * width;
    const Moments moments(row, width, eps);
    for_vectors(width, [&](int64_t c, auto part) {
      const Vec n = moments.normalise(load(row + c, part));
      store(to + c, gain ? n * (1.0f + load(gain + c, part)) + load(offset + c, part) : n, part);
    });
  });
}

KATOK_API int katok_add_norm_backward(const Packed* p, const Rows* d_normed, const Rows* d_stream, const Rows* stream,
                                      const Rows* update, const Rows* gate, const Rows* scale, float eps, float* d_x,
                                      float* d_update, float* d_factors) {
  const auto run = gate ? add_norm_backward<3> : scale ? add_norm_backward<2> : add_norm_backward<0>;
  return run(*p, *d_normed, d_stream, *stream, update, gate, scale, eps, d_x, d_update, d_factors);
}

// What the matmul needs to norm rows as it reads them.
KATOK_API int katok_row_moments(const Rows* x, int64_t rows, int64_t width, int64_t centred, float eps, int64_t threads,
                                Moments* moments) {
  parallel_rows(rows, width, threads, [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) moments[row] = Moments((*x)[row], width, eps, centred);
  });
  return 0;
}

KATOK_API int katok_gated_residual_forward(const Packed* p, const Rows* x, const Rows* y, const Rows* gate, float* out) {
  const int64_t width = p->width;
  p->keep_unowned(out, x);
  return for_tokens<0>(*p, {}, [&](int64_t sample, int64_t token, float*) {
    const float *base = (*x)[token], *update = (*y)[token], *gain = (*gate)[sample];
    float* to = out + token * width;
    for_vectors(width, [&](int64_t c, auto part) {
      store(to + c, load(base + c, part) + load(gain + c, part) * load(update + c, part), part);
    });
  });
}

KATOK_API int katok_gated_residual_backward(const Packed* p, const Rows* d_out, const Rows* y, const Rows* gate,
                                            float* d_y, float* d_gate) {
  const int64_t width = p->width;
  p->zero_unowned(d_y);
  return for_tokens<1>(*p, {d_gate}, [&](int64_t sample, int64_t token, float* sums) {
    const float *g = (*d_out)[token], *update = (*y)[token], *gain = (*gate)[sample];
    float* to = d_y + token * width;
    for_vectors(width, [&](int64_t c, auto part) {
      const Vec incoming = load(g + c, part);
      store(to + c, incoming * load(gain + c, part), part);
      store(sums + c, load(sums + c, part) + incoming * load(update + c, part), part);
    });
  });
}

}  // namespace katok
