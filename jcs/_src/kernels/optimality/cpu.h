// How far weights are from solving a ridge problem, in one pass over X. See xla.py.
#pragma once

#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

#include "build/workers.h"

namespace jcs {

// A task is a few rows, for which it sums X'r, then r'r and y'y.
template <typename T>
struct Residuals {
  static constexpr Index kRows = 256;
  const T *x, *targets, *mix, *w;
  Index rows, p, q;
  T* sums;  // p + 2 zeros for each task

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    T *own = sums + task * (p + 2), loss = 0, size = 0;
    for (Index i = task * kRows; i < std::min(rows, (task + 1) * kRows); ++i) {
      const T y = Lanes<T, Bytes>::Dot(targets + i * q, mix, q);
      const T r = y - Lanes<T, Bytes>::Dot(x + i * p, w, p);
      Lanes<T, Bytes>::Add(x + i * p, r, own, p);
      loss += r * r, size += y * y;
    }
    own[p] = loss, own[p + 1] = size;
  }
};

// The largest magnitude in each column. A task is one row.
template <typename T>
struct Peaks {
  const T* targets;
  Index q;
  T* peaks;  // q + kLine zeros for each worker

  template <int Bytes>
  JCS_INLINE void Run(Index row, Index worker) const {
    using L = Lanes<T, Bytes>;
    const T* from = targets + row * q;
    T* own = peaks + worker * (q + kLine);
    L::Each(q, [=](auto& v, Index j) JCS_INLINE {
      auto largest = v;
      L::Load(v, from + j), L::Load(largest, own + j);
      v = v > -v ? v : -v;
      L::Store(decltype(largest)(v > largest ? v : largest), own + j);
    });
  }
};

// Each share, over a power of two near the largest entry of its column of targets.
template <typename T>
std::vector<T> AtUnitScale(const Workers& workers, const T* shares, const T* targets, Index rows,
                           Index q) {
  std::vector<T> mix(workers.size * (q + kLine));
  workers.Run(Peaks<T>{targets, q, mix.data()}, rows, std::max<Index>(q, 1));
  for (Index worker = 1; worker < workers.size; ++worker) {
    for (Index j = 0; j < q; ++j) mix[j] = std::max(mix[j], mix[worker * (q + kLine) + j]);
  }
  constexpr T kTiny = std::numeric_limits<T>::min();
  for (Index j = 0; j < q; ++j) {
    const int exponent = mix[j] > 0 ? std::ilogb(std::clamp(mix[j], kTiny, 1 / kTiny)) : 0;
    mix[j] = std::ldexp(shares[j], -exponent);
  }
  return mix;
}

ffi::Error Optimality(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::AnyBuffer y,
                      ffi::AnyBuffer shares, ffi::AnyBuffer weights, ffi::AnyBuffer factor,
                      ffi::AnyBuffer norms, ffi::AnyBuffer penalty, ffi::Result<ffi::AnyBuffer> out,
                      Index vector_bytes) {
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index rows = x.dimensions()[0], p = x.dimensions()[1], q = y.dimensions()[1];
    const Index rank = factor.dimensions()[1], tasks = 1 + (rows - 1) / Residuals<T>::kRows;
    const Workers workers(pool, vector_bytes, rows * (p + q));
    const auto mix = AtUnitScale(workers, Data<T>(shares), Data<T>(y), rows, q);
    std::vector<T> w(p), sums(tasks * (p + 2));
    for (Index j = 0; j < p; ++j) w[j] = Lanes<T, 16>::Dot(Data<T>(weights) + j * q, &mix[0], q);
    const Residuals<T> job{Data<T>(x), Data<T>(y), mix.data(), w.data(), rows, p, q, sums.data()};
    workers.Run(job, tasks, job.kRows * (p + q));

    std::vector<double> total(p + 2), step(rank);
    for (Index task = 0; task < tasks; ++task) {
      for (Index j = 0; j < p + 2; ++j) total[j] += sums[task * (p + 2) + j];
    }
    const double l2 = *Data<T>(penalty);
    double objective = total[p], reach = total[p + 1], slope = 0;
    for (Index j = 0; j < p; ++j) {
      const double gradient = total[j] - l2 * w[j], norm = Data<T>(norms)[j];
      for (Index k = 0; k < rank; ++k) step[k] += gradient * Data<T>(factor)[j * rank + k];
      objective += l2 * w[j] * w[j], reach += (norm * w[j]) * (norm * w[j]);
      if (norm > 0) slope = std::max(slope, std::abs(gradient) / norm);
    }
    const double gain = std::inner_product(step.begin(), step.end(), step.begin(), 0.0);
    const double measures[] = {gain, objective, total[p + 1], slope, reach};
    std::copy(std::begin(measures), std::end(measures), Data<T>(*out));
  });
}

}  // namespace jcs
