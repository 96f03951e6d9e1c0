// A pursuit, for as long as its steps are ordinary. See __init__.py.
#pragma once

#include <limits>
#include <string_view>

#include "pursuit/active_set.h"
#include "select/cpu.h"

namespace jcs {

// A task is one signal.
template <typename T>
struct Follow {
  enum Rule { kGreedy, kPositive, kStrong, kLasso };

  Atoms<T> atoms;
  const T *weights, *y, *correlations, *negligible, *goal;
  const int32_t* k;
  int32_t* indices;
  T *values, *drifts, *residual_norm, *penalty;
  int32_t *steps, *boundary;
  Index width;
  Rule rule;
  bool by_noise;
  T limit;
  T* scratch;

  Index room() const {
    return ActiveSet<T, 16>::Room(atoms, width) + 2 * InLines(atoms.n) + 2 * InLines(width + 1);
  }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    const Index n = atoms.n, room_for = std::min<Index>(k[task], width);
    Arena<T> arena{scratch + worker * room()};
    ActiveSet<T, Bytes> set(arena, atoms, width, y + task * atoms.m, correlations + task * n);
    T *rest = arena.Take(n), *slope = arena.Take(n);
    T *signed_weights = arena.Take(width + 1), *drift = arena.Take(width + 1);
    const T energy = Lanes<T, Bytes>::Dot(set.y, set.y, atoms.m), tiny = negligible[task];
    T now = 0;
    boundary[task] = n;

    if (rule != kLasso) {
      while (set.size < room_for && Spare(set, energy, goal[task]) < 0) {
        atoms.template Correlate<Bytes, 1>(set.indices, set.size, {set.correlations}, {set.values},
                                           {rest}, set.residual);
        if (rule == kPositive) KeepPositive<Bytes>(rest);
        const Index best = Selection<T, Bytes>::Largest(rest, n);
        if (best == n || !(std::abs(rest[best]) > tiny) || !set.Add(best, limit)) break;
        set.Solve(set.wanted, set.values);
        if (IsOrdinary(set)) continue;
        --set.size, set.Solve(set.wanted, set.values);
        break;
      }
      steps[task] = set.size;
    } else {
      now = 2 * std::sqrt(energy);
      // A path that winds is left to the search, which can skip ahead.
      for (int32_t& count = steps[task] = 1; count <= 3 * set.size + 32; ++count) {
        atoms.template Correlate<Bytes, 2>(set.indices, set.size, {set.correlations, nullptr},
                                           {set.values, drift}, {rest, slope}, set.residual);
        T* entries = slope;
        Entries<Bytes>(rest, slope, now, tiny / 4, entries);
        for (Index i = 0; i < set.size; ++i) entries[set.indices[i]] = 0;
        const Index best = Selection<T, Bytes>::Largest(entries, n);
        T event = best < n ? entries[best] : 0, end = goal[task];
        Index leaving = -1;
        for (Index i = 0; i < set.size; ++i) {
          const T sign = std::copysign(T{1}, signed_weights[i]);
          const T gap = -sign * set.values[i], rate = -sign * drift[i];
          const T exit = now * rate > gap ? gap / rate : now;
          if (gap > tiny && exit >= event) event = exit, leaving = i;
        }
        if (by_noise) {
          const T spare = Spare(set, energy, end);
          end = spare > 0 ? std::sqrt(spare / set.SumOfProducts(signed_weights, drift)) : 0;
        }
        if (!(event > end)) {
          now = by_noise ? std::min(now, end) : end;
          break;
        }
        now = event;
        if (leaving >= 0) {
          std::copy(signed_weights + leaving + 1, signed_weights + set.size, signed_weights + leaving);
          set.Drop(leaving);
        } else if (set.size < room_for && set.Add(best, limit)) {
          signed_weights[set.size - 1] = std::copysign(weights[best], rest[best]);
        } else {
          boundary[task] = best;
          break;
        }
        set.Solve(set.wanted, set.values), set.Solve(signed_weights, drift);
      }
      for (Index i = 0; i < set.size; ++i) set.values[i] -= now * drift[i];
    }

    set.Refine(now, rule == kLasso ? signed_weights : nullptr, tiny);
    for (Index i = 0; rule == kLasso && i < set.size; ++i) {
      if (set.values[i] * signed_weights[i] < 0) set.values[i] = 0;
    }
    residual_norm[task] = set.ResidualNorm(), penalty[task] = now;
    const Index first = task * width, last = first + width;
    std::fill(std::copy_n(set.indices, set.size, indices + first), indices + last, n);
    std::fill(std::copy_n(set.values, set.size, values + first), values + last, T{0});
    std::fill(std::copy_n(drift, set.size, drifts + first), drifts + last, T{0});
  }

  // The square of the noise, less that of the fit's residual; or -1 if that is clearly negative.
  template <typename Set>
  JCS_INLINE T Spare(const Set& set, T energy, T noise) const {
    if (!by_noise) return -1;
    const T doubt = std::sqrt(std::numeric_limits<T>::epsilon()) * energy;
    if (energy - set.SumOfProducts(set.wanted, set.values) > noise * noise + doubt) return -1;
    const T left = set.ResidualNorm();
    return (noise - left) * (noise + left);
  }

  template <typename Set>
  JCS_INLINE bool IsOrdinary(const Set& set) const {
    const Index last = set.size - 1;
    const T coordinate = set.values[last] / set.factor[last * set.stride + last];
    bool holds = true;
    for (Index i = 0; rule != kGreedy && i < set.size; ++i) {
      const T value = set.values[i];
      holds &= rule == kPositive ? value >= 0 : 2 * value * value > coordinate * coordinate;
    }
    return holds;
  }

  template <int Bytes>
  JCS_INLINE void KeepPositive(T* x) const {
    using L = Lanes<T, Bytes>;
    L::Each(atoms.n, [=](auto& v, Index j) JCS_INLINE {
      L::Load(v, x + j), v = v > 0 ? v : 0, L::Store(v, x + j);
    });
  }

  // The penalty at which each atom would enter, or 0. The slopes come negated.
  template <int Bytes>
  JCS_INLINE void Entries(const T* rest, const T* slope, T now, T floor, T* to) const {
    using L = Lanes<T, Bytes>;
    const T* weights = this->weights;
    L::Each(atoms.n, [=](auto& gap, Index j) JCS_INLINE {
      auto rate = gap, weight = gap;
      L::Load(gap, rest + j), L::Load(rate, slope + j), L::Load(weight, weights + j);
      rate = weight + (gap < 0 ? -rate : rate);
      gap = gap < 0 ? -gap : gap;
      rate = now * rate > gap ? gap / rate : now;
      L::Store(gap > floor ? rate : 0, to + j);
    });
  }
};

ffi::Error FollowAll(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                     Index width, std::string_view rule, bool by_noise, double limit,
                     Index vector_bytes) {
  const Buffers b{args, results};
  return WithReal(b[1], [&](auto real) {
    using T = decltype(real);
    using F = Follow<T>;
    const auto chosen = rule == "lasso"      ? F::kLasso
                        : rule == "positive" ? F::kPositive
                        : rule == "strong"   ? F::kStrong
                                             : F::kGreedy;
    const auto atoms = Atoms<T>::Of(b, b.Length(2, 0));
    const F job{atoms,             b.In<T>(2),        b.In<T>(3),       b.In<T>(4),
                b.In<T>(5),        b.In<T>(6),        b.In<int32_t>(7), b.Out<int32_t>(0),
                b.Out<T>(1),       b.Out<T>(2),       b.Out<T>(3),      b.Out<T>(4),
                b.Out<int32_t>(5), b.Out<int32_t>(6), width,            chosen,
                by_noise,          T(limit),          nullptr};
    const Index signals = b.Length(7, 0), work = job.atoms.Work(width);
    RunWithScratch(Workers(pool, vector_bytes, signals * work), job, signals, work);
  });
}

}  // namespace jcs
