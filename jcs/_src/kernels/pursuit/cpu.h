// The ordinary steps of OMP and of the lasso path on a Gram matrix. It stops at anything else (a
// variable that leaves, a nearly dependent atom, nothing left to explain), and JAX goes on from
// there. The names are those of recovery/active_set.py and recovery/homotopy.py.
#pragma once

#include <cmath>
#include <vector>

#include "build/workers.h"

namespace jcs {

// A task is one signal.
template <typename T>
struct Pursuit {
  const T *gram, *weights, *correlations, *negligible, *first_penalty;
  const int32_t* k;
  int32_t* all_indices;
  T *all_inverse_factor, *all_coordinates, *all_signed_weights, *last_penalty;
  Index n, w;
  bool lasso;
  T limit;
  T* scratch;  // `room()` for each worker

  Index room() const { return (3 * n + 4 * w + kLine) / kLine * kLine; }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    int32_t* indices = all_indices + task * w;
    T *inverse_factor = all_inverse_factor + task * w * w, *coordinates = all_coordinates + task * w;
    T *signed_weights = all_signed_weights + task * w, *rest = scratch + worker * room(), *slope = rest + n;
    T *scores = slope + n, *values = scores + n, *drift = values + w, *direction = drift + w;
    T* overlap = direction + w;
    const T* start = correlations + task * n;
    T& penalty = last_penalty[task] = first_penalty[task];
    const T floor = lasso ? negligible[task] / 4 : negligible[task];
    std::fill_n(indices, w, n);
    std::fill_n(inverse_factor, w * w, T{0});
    for (T* vector : {coordinates, signed_weights, values, drift}) std::fill_n(vector, w, T{0});

    for (Index size = 0; size < std::min<Index>(k[task], w); ++size) {
      Mix<Bytes>(start, -1, values, indices, size, rest);
      if (lasso) {
        Mix<Bytes>(nullptr, 1, drift, indices, size, slope);
        Entries<Bytes>(rest, slope, penalty, floor, scores);
        for (Index i = 0; i < size; ++i) scores[indices[i]] = 0;
      }
      const Index best = Largest<Bytes>(lasso ? scores : rest);
      if (best == n || !(std::abs(rest[best]) > floor) || (lasso && !scores[best])) return;
      for (Index i = 0; lasso && i < size; ++i) {
        if ((values[i] - scores[best] * drift[i]) * signed_weights[i] <= 0) return;  // it leaves first
      }

      T pivot = 1, along = start[best], growth = 1;
      for (Index i = 0; i < size; ++i) {
        T sum = 0;
        for (Index j = 0; j <= i; ++j) sum += inverse_factor[i * w + j] * gram[indices[j] * n + best];
        overlap[i] = sum, pivot -= sum * sum, along -= sum * coordinates[i];
      }
      T* row = inverse_factor + size * w;
      for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j <= i; ++j) row[j] -= overlap[i] * inverse_factor[i * w + j];
      }
      for (Index j = 0; j < size; ++j) growth += row[j] * row[j];
      if (!(growth < limit * limit * pivot)) return void(std::fill_n(row, size, T{0}));

      const T spike = 1 / std::sqrt(pivot);
      row[size] = 1, indices[size] = best, coordinates[size] = along * spike, direction[size] = 0;
      if (lasso) signed_weights[size] = std::copysign(weights[best], rest[best]), penalty = scores[best];
      for (Index j = 0; j <= size; ++j) direction[size] += (row[j] *= spike) * signed_weights[j];
      for (Index j = 0; j <= size; ++j) {
        values[j] += coordinates[size] * row[j], drift[j] += direction[size] * row[j];
      }
    }
  }

  // to = from + sign * (the sum of factors[i] * gram[indices[i]]). A null `from` stands for zeros.
  template <int Bytes>
  JCS_INLINE void Mix(const T* from, T sign, const T* factors, const int32_t* indices, Index size,
                      T* to) const {
    using L = Lanes<T, Bytes>;
    const auto pass = [&](auto& sums, Index j) JCS_INLINE {
      constexpr Index count = sizeof(sums) / sizeof(sums[0]), lanes = sizeof(sums[0]) / sizeof(T);
#pragma GCC unroll 8
      for (Index r = 0; r < count; ++r) {
        if (from) L::Load(sums[r], from + j + r * lanes);
      }
      for (Index i = 0; i < size; ++i) {
        const T factor = sign * factors[i], *row = gram + indices[i] * n + j;
        auto entry = sums[0];
#pragma GCC unroll 8
        for (Index r = 0; r < count; ++r) L::Load(entry, row + r * lanes), sums[r] += factor * entry;
      }
#pragma GCC unroll 8
      for (Index r = 0; r < count; ++r) L::Store(sums[r], to + j + r * lanes);
    };
    Index j = 0;
    for (; j + 8 * L::kLanes <= n; j += 8 * L::kLanes) {
      typename L::Vector sums[8]{};
      pass(sums, j);
    }
    for (; j < n; ++j) {
      T sums[1]{};
      pass(sums, j);
    }
  }

  // The penalty at which each atom would enter, or 0.
  template <int Bytes>
  JCS_INLINE void Entries(const T* rest, const T* slope, T penalty, T floor, T* to) const {
    using L = Lanes<T, Bytes>;
    const T* weights = this->weights;
    L::Each(n, [=](auto& gap, Index j) JCS_INLINE {
      auto rate = gap, weight = gap;
      L::Load(gap, rest + j), L::Load(rate, slope + j), L::Load(weight, weights + j);
      rate = weight - (gap < 0 ? -rate : rate);
      gap = gap < 0 ? -gap : gap;
      rate = penalty * rate > gap ? gap / rate : penalty;
      L::Store(gap > floor ? rate : 0, to + j);
    });
  }

  // The lowest index of the largest magnitude, or n if there is none above 0.
  template <int Bytes>
  JCS_INLINE Index Largest(const T* x) const {
    using L = Lanes<T, Bytes>;
    constexpr Index kBlock = 8 * L::kLanes;
    T peak = 0;
    Index winner = n, j = 0;
    for (; j + kBlock <= n; j += kBlock) {
      typename L::Vector high, low, v;
      L::Load(high, x + j), low = high;
#pragma GCC unroll 8
      for (Index i = L::kLanes; i < kBlock; i += L::kLanes) {
        L::Load(v, x + j + i), high = v > high ? v : high, low = v < low ? v : low;
      }
      v = -low > high ? -low : high;
      T top = v[0];
#pragma GCC unroll 16
      for (Index i = 1; i < L::kLanes; ++i) top = std::max<T>(top, v[i]);
      winner = top > peak ? j : winner, peak = std::max(peak, top);
    }
    for (; j < n; ++j) {
      if (std::abs(x[j]) > peak) winner = j, peak = std::abs(x[j]);
    }
    while (winner < n && std::abs(x[winner]) != peak) ++winner;
    return winner;
  }
};

ffi::Error TakeSteps(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                     Index w, bool lasso, double limit, Index vector_bytes) {
  const auto in = [&](int i) { return *args.get<ffi::AnyBuffer>(i); };
  const auto out = [&](int i) { return **results.get<ffi::AnyBuffer>(i); };
  return WithReal(in(0), [&](auto real) {
    using T = decltype(real);
    const Index n = in(1).element_count(), signals = in(5).element_count();
    Pursuit<T> job{Data<T>(in(0)),  Data<T>(in(1)),       Data<T>(in(2)),        Data<T>(in(3)),
                   Data<T>(in(4)),  Data<int32_t>(in(5)), Data<int32_t>(out(0)), Data<T>(out(1)),
                   Data<T>(out(2)), Data<T>(out(3)),      Data<T>(out(4)),       n,
                   w,               lasso,                T(limit),              nullptr};
    const Workers workers(pool, vector_bytes, signals * n * w);
    std::vector<T> memory(workers.size * job.room() + kLine);
    job.scratch = Aligned(memory.data());
    workers.Run(job, signals, n * w);
  });
}

}  // namespace jcs
