// The exact lasso on a working set, by the active-set method of Goldfarb and Idnani (1983) on the
// dual. The worst violator grows while the support stays optimal. An atom that meets zero leaves.
#pragma once

#include "descend/factor.h"
#include "descend/problem.h"

namespace jcs::descend {

// What a signal keeps from round to round, in the order of its support.
template <typename T>
struct Factored {
  InverseFactor<T> inverse;
  std::vector<T> gram;

  void Drop(const Vectors<T>& vectors, Index place, Index size) {
    const Index last = size - 1;
    inverse.Drop(vectors, place);
    std::copy_n(&gram[last * size], size, &gram[place * size]);
    for (Index i = 0; i < last; ++i) {
      gram[i * size + place] = gram[i * size + last];
      if (i) std::copy_n(&gram[i * size], last, &gram[i * last]);
    }
  }
};

enum class Outcome { kSolved, kCrowded, kFailed };

// A thread's solver. A place is a position in the working set.
template <typename T>
class ActiveSet {
  const Problem<T>& problem;
  const Vectors<T> vectors;
  Indices places, listed, spare;         // `places` are those of the support
  std::vector<T*> gram_rows, rows, fresh;  // by place, or null; by atom of the support; and new
  std::vector<T> signs, products, fit;
  Lines<T> memory, bars, excesses, zeros;
  Index stride = 0, held = 0;

 public:
  explicit ActiveSet(const Problem<T>& problem)
      : problem(problem), vectors(problem.A.vectors), zeros(InLines(problem.A.m)) {}

  // Violations up to `tolerance` are ignored. The set is left with its new support alone.
  Outcome Solve(WorkingSet<T>& set, Factored<T>& factored, T tolerance, Index room) {
    Begin(set, factored, tolerance);
    Outcome outcome = Outcome::kSolved;
    for (Index step = 0; step < 4 * set.size() && outcome == Outcome::kSolved; ++step) {
      const Index worst = vectors.Excesses(set.correlations.data(), bars.data(),
                                           problem.nonnegative, stride, excesses.data());
      if (worst >= set.size()) break;
      if (!gram_rows[worst]) FetchRows(set, worst);
      if (!Enter(set, factored.inverse, worst, tolerance)) outcome = Outcome::kFailed;
      else if (Index(places.size()) > room) outcome = Outcome::kCrowded;
    }
    const Index size = places.size();
    factored.gram.resize(size * size);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) factored.gram[i * size + j] = rows[i][places[j]];
    }
    set.Keep(places, spare);
    return outcome;
  }

 private:
  void Begin(WorkingSet<T>& set, const Factored<T>& factored, T tolerance) {
    const Index size = set.support;
    stride = InLines(set.size()), held = 0;
    gram_rows.assign(set.size(), nullptr), bars.assign(stride, kInfinity<T>);
    excesses.resize(stride), products.resize(stride + 1), fit.resize(stride + 1);
    places.clear(), signs.clear(), rows.clear(), fresh.clear();
    Reserve(size);
    for (Index i = 0; i < size; ++i) {
      T* row = NewRow(i);
      std::copy_n(&factored.gram[i * size], size, row);
      places.push_back(i), signs.push_back(std::copysign(T{1}, set.x[i]));
      rows.push_back(row), fresh.push_back(row + size);
    }
    problem.A.Products(set.Support(), set.Candidates(), fresh.data(), zeros.data());
    for (Index i = 0; i < size; ++i) Normalize(set, i, size);
    for (Index j = size; j < set.size(); ++j) bars[j] = set.limits[j] + tolerance;
  }

  // Rows of the Gram matrix cost less together, so the likeliest to enter next come along.
  void FetchRows(const WorkingSet<T>& set, Index worst) {
    const bool is_cheap = problem.A.gram || problem.A.is_sparse;
    const Index most = is_cheap ? 1 : std::clamp<Index>(places.size() / 8 * 4, 4, 32);
    listed.assign(1, worst);
    if (most > 1) {
      listed.resize(set.size() + 1), excesses[worst] = 0;
      Index found = 1;
      for (Index j = 0; j < set.size(); ++j) {
        listed[found] = j, found += (excesses[j] > 0) & !gram_rows[j];
      }
      if (found > most) {
        std::nth_element(listed.begin() + 1, listed.begin() + most, listed.begin() + found,
                         [&](Index a, Index b) { return excesses[a] > excesses[b]; });
      }
      listed.resize(std::min(most, found));
    }
    Reserve(listed.size());
    fresh.clear(), spare.clear();
    for (const Index place : listed) {
      fresh.push_back(NewRow(place)), spare.push_back(set.columns[place]);
    }
    problem.A.Products({spare.data(), Index(spare.size())}, {set.columns.data(), set.size()},
                       fresh.data(), zeros.data());
    for (const Index place : listed) Normalize(set, place, 0);
  }

  // Says whether the support is still fit to work with.
  bool Enter(WorkingSet<T>& set, InverseFactor<T>& inverse, Index place, T tolerance) {
    T *const row = gram_rows[place], *const correlations = set.correlations.data();
    const T sign = std::copysign(T{1}, correlations[place]);
    std::vector<T>& x = set.x;
    for (T value = 0;;) {
      const Index size = places.size();
      for (Index i = 0; i < size; ++i) products[i] = row[places[i]];
      const T pivot = row[place] - inverse.Solve(vectors, products.data(), fit.data());
      // A pivot that rounding could explain allows only a step on which another atom leaves.
      const bool is_full = size == problem.A.m;
      const T growth = 1 + vectors.Dot(fit.data(), fit.data(), size);
      const T blur = is_full ? 0 : 16 * kEpsilon<T> * growth;
      const bool is_dependent = is_full || !(pivot > blur);
      const T excess = std::max<T>(sign * correlations[place] - set.limits[place], 0);
      T step = excess / (is_dependent ? blur : pivot);
      Index leaving = -1;
      for (Index i = 0; i < size; ++i) {
        const T rate = sign * signs[i] * fit[i], height = std::abs(x[i]);
        if (__builtin_expect(height < step * rate, 0)) step = height / rate, leaving = i;
      }
      if (is_dependent && leaving < 0) return bars[place] = kInfinity<T>, value == 0;

      value += sign * step, fit[size] = -1, rows.push_back(row);
      vectors.Add(fit.data(), -sign * step, x.data(), size);
      vectors.Subtract(rows.data(), fit.data(), size + 1, stride, correlations, -sign * step);
      if (leaving < 0) {
        inverse.Add(fit.data(), pivot), bars[place] = kInfinity<T>;
        places.push_back(place), signs.push_back(sign), x.push_back(value);
        return true;
      }
      rows.pop_back(), inverse.Drop(vectors, leaving);
      bars[places[leaving]] = set.limits[places[leaving]] + tolerance;
      Remove(places, leaving), Remove(signs, leaving), Remove(x, leaving), Remove(rows, leaving);
    }
  }

  template <typename List>
  static void Remove(List& list, Index i) {
    list[i] = list.back(), list.pop_back();
  }

  void Normalize(const WorkingSet<T>& set, Index place, Index first) {
    T* row = gram_rows[place];
    vectors.Scale(row + first, set.scales[place], set.scales.data() + first, set.size() - first);
    std::fill(row + set.size(), row + stride, T{0});
  }

  T* NewRow(Index place) { return gram_rows[place] = &memory[held++ * stride]; }

  void Reserve(Index count) {
    if ((held + count) * stride <= Index(memory.size())) return;
    Lines<T> larger(2 * (held + count) * stride);
    std::copy_n(memory.data(), held * stride, larger.data());
    for (auto* list : {&gram_rows, &rows}) {
      for (T*& row : *list) row = row ? larger.data() + (row - memory.data()) : nullptr;
    }
    memory.swap(larger);
  }
};

}  // namespace jcs::descend
