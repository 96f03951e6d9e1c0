// The best labels of a sparse sum plus a dense base, in a time that does not grow with the labels.
//
// That is both how a row is ranked and how a feature's labels are chosen. A label that the sum does
// not touch scores by its base alone, so only the first few in the order of the base can win.
#pragma once

#include <cmath>
#include <limits>

#include "label_weights/lists.h"

namespace jcs::label_weights {

struct Candidate {
  double score;
  int32_t label;

  bool operator<(const Candidate& other) const {
    return score > other.score || (score == other.score && label < other.label);
  }
};

// Sums by label, in a hash table that is at most half full.
class alignas(kLine) Tally {
 public:
  Tally(Index most, Index k)
      : slots_(Index{1} << Bits(most), Candidate{0, -1}), used_(most), found_(most + k) {}

  void Start(Index most) { bits_ = Bits(most); }

  JCS_INLINE void Add(int32_t label, double term) {
    const uint32_t at = Find(label);
    if (slots_[at].label < 0) slots_[at] = {0, label}, used_[count_++] = at;
    slots_[at].score += term;
  }

  // Writes the k labels of greatest `score(label, sum)`, and `labels` where there are no more.
  // Returns them with their scores, or nothing if a score is not finite. The table is left empty.
  template <typename Score>
  const Candidate* Take(Index k, const int32_t* order, Index labels, int32_t* out, Score score) {
    Candidate* const first = found_.data();
    Candidate* last = first;
    for (Index i = 0; i < labels && last - first < k; ++i) {
      const int32_t label = order[i];
      if (IsIndex(label, labels) && slots_[Find(label)].label < 0) *last++ = {score(label, 0), label};
    }
    while (count_) {
      Candidate& slot = slots_[used_[--count_]];
      *last++ = {score(slot.label, slot.score), slot.label}, slot.label = -1;
    }
    std::fill(out, out + k, labels);
    if (!std::all_of(first, last, [](Candidate c) { return std::isfinite(c.score); })) return nullptr;
    Candidate* const end = std::min(last, first + k);
    std::partial_sort(first, end, last);
    std::transform(first, end, out, [](Candidate c) { return c.label; });
    return first;
  }

 private:
  static int Bits(Index most) { return 64 - __builtin_clzll(2 * std::max<Index>(most, 1) - 1); }

  JCS_INLINE uint32_t Find(int32_t label) const {
    uint32_t at = label * 0x9E3779B97F4A7C15ull >> (64 - bits_);
    const uint32_t mask = (Index{1} << bits_) - 1;
    while (slots_[at].label >= 0 && slots_[at].label != label) at = (at + 1) & mask;
    return at;
  }

  std::vector<Candidate> slots_;
  std::vector<uint32_t> used_;
  std::vector<Candidate> found_;
  Index count_ = 0;
  int bits_ = 1;
};

inline ffi::Error Best(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                       Index height, Index k, Index vector_bytes) {
  const Buffers in{args, results};
  return WithReal(in[2], [&](auto real) {
    using T = decltype(real);
    const Index features = in.Length(3, 0), each = in.Length(3, 1), labels = in.Length(5, 0);
    const T *x = in.In<T>(2), *weights = in.In<T>(4), *intercepts = in.In<T>(5);
    const int32_t *support = in.In<int32_t>(3), *order = in.In<int32_t>(6);
    int32_t* const best = in.Out<int32_t>(0);
    T* const scores = in.Out<T>(1);
    const Lists<T> X(in.In<int32_t>(0), in.In<int32_t>(1), in.Length(0, 0), height, features,
                     [&](Index e) { return x[e]; });
    const auto most = [&](Index row) { return std::min(X.Length(row) * each, labels); };
    Index longest = 0;
    for (Index row = 0; row < height; ++row) longest = std::max(longest, most(row));

    const Index work = 8 * (X.starts.back() * each + height * k);
    RunEach(Workers(pool, vector_bytes, work), height, work, Tally(longest, k),
            [&](Index row, Tally& tally) {
      double spoilt = 0;
      tally.Start(most(row));
      X.Each(row, [&](Index feature, double value) {
        spoilt += 0 * value;
        for (Index s = feature * each; s < (feature + 1) * each; ++s) {
          if (IsIndex(support[s], labels)) tally.Add(support[s], value * weights[s]);
        }
      });
      const auto score = [&](Index label, double sum) { return T(sum + intercepts[label] + spoilt); };
      const Candidate* found = tally.Take(k, order, labels, best + row * k, score);
      for (Index i = 0; i < k; ++i) {
        const bool is_empty = best[row * k + i] == labels;
        scores[row * k + i] = !found ? NAN : is_empty ? -INFINITY : found[i].score;
      }
    });
  });
}

inline ffi::Error Choose(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                         Index features, Index labels, Index k, bool intercept, Index vector_bytes) {
  const Buffers in{args, results};
  return WithReal(in[2], [&](auto real) {
    const Training<decltype(real)> t(in);
    int32_t* const support = in.Out<int32_t>(0);
    const Lists<double> X(t.x_cols, t.x_rows, t.x_entries, features, t.rows,
                          [&](Index e) { return double(t.x[e]) * t.weights[t.x_rows[e]]; });
    const Lists<decltype(real)> Y(t.y_rows, t.y_cols, t.y_entries, t.rows, labels,
                                  [&](Index e) { return t.y[e]; });
    std::vector<double> means(labels);
    for (Index row = 0; row < (intercept ? t.rows : 0); ++row) {
      Y.Each(row, [&](Index label, double y) { means[label] += t.weights[row] * y / t.total; });
    }
    std::vector<int32_t> order(labels);
    std::iota(order.begin(), order.end(), 0);
    const auto size = [&](Index label) { return std::fmax(std::abs(means[label]), 0); };  // not NaN
    std::stable_sort(order.begin(), order.end(), [&](Index a, Index b) { return size(a) > size(b); });

    const Index work = 8 * (X.starts.back() * (1 + Y.starts.back() / t.rows) + features * k);
    RunEach(Workers(pool, vector_bytes, work), features, work, Tally(labels, k),
            [&](Index feature, Tally& tally) {
      if (!X.Length(feature)) return void(std::fill_n(support + feature * k, k, labels));
      Index terms = 0;
      double total = 0;
      X.Each(feature, [&](Index row, double x) { terms += Y.Length(row), total += x; });
      tally.Start(std::min(terms, labels));
      X.Each(feature, [&](Index row, double x) {
        Y.Each(row, [&](Index label, double y) { tally.Add(label, x * y); });
      });
      const auto score = [&](Index label, double sum) { return std::abs(sum - total * means[label]); };
      tally.Take(k, order.data(), labels, support + feature * k, score);
    });
  });
}

}  // namespace jcs::label_weights
