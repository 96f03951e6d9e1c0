// Dual coordinate ascent with shrinking (Hsieh et al. 2008) for support vector machines on a sparse
// matrix. It only proposes a point: JAX certifies it, and goes on from it if it falls short. The
// names are those of solvers/box_dual/problem.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>
#include <vector>

#include "build/workers.h"

namespace jcs {

// The penalty on Σθ, as a share of the mean of ‖xᵢ‖². A large one would shorten every step.
constexpr double kBalancePenalty = 0.01;

// A matrix in coordinates, regrouped by rows.
template <typename T>
struct SparseRows {
  struct Entry {
    int32_t column;
    T value;
  };
  std::vector<Index> starts;
  std::vector<Entry> entries;
  std::vector<double> diagonal;

  SparseRows(const int32_t* rows, const int32_t* cols, const T* values, Index count, Index height,
             Index width)
      : starts(height + 2), entries(count), diagonal(height) {
    const auto is_inside = [=](Index i) {
      return IsIndex(rows[i], height) && IsIndex(cols[i], width);
    };
    for (Index i = 0; i < count; ++i) {
      if (is_inside(i)) ++starts[Index{rows[i]} + 2];
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (Index i = 0; i < count; ++i) {
      if (!is_inside(i)) continue;
      entries[starts[rows[i] + 1]++] = {cols[i], values[i]};
      diagonal[rows[i]] += double{values[i]} * values[i];
    }
  }

  JCS_INLINE double Dot(Index row, const double* w) const {
    const Entry *at = entries.data() + starts[row], *end = entries.data() + starts[row + 1];
    double sums[4]{};
    for (; end - at >= 4; at += 4) {
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r) sums[r] += at[r].value * w[at[r].column];
    }
    for (; at < end; ++at) sums[0] += at->value * w[at->column];
    return sums[0] + sums[1] + (sums[2] + sums[3]);
  }

  JCS_INLINE void Add(Index row, double factor, double* w) const {
    const Entry *at = entries.data() + starts[row], *end = entries.data() + starts[row + 1];
#pragma GCC unroll 4
    for (; at < end; ++at) w[at->column] += factor * at->value;
  }
};

// One column of targets. With an intercept, Σθ = 0 is reached by the method of multipliers, in
// which b is the multiplier and `rho` weighs the penalty on Σθ.
template <typename T>
struct DualAscent {
  const SparseRows<T>& X;
  const T *targets, *low, *high;
  const double epsilon, rho;
  double *theta, *w;
  int32_t* active;
  Index size = 0, visits = 0;  // of the rows in `active`, and of all the rows looked at so far
  double b = 0, imbalance = 0, dual = 0, gap = 0, steepest = 0;
  std::minstd_rand random{};

  struct Row {
    double residual, up, down;  // the last two are the dual's slopes as θ rises and as it falls
  };

  JCS_INLINE Row Look(Index i) {
    const double r = targets[i] - b - X.Dot(i, w), t = theta[i];
    const Row row{r, t < high[i] ? r - (t < 0 ? -epsilon : epsilon) : -INFINITY,
                  t > low[i] ? -r - (t > 0 ? -epsilon : epsilon) : -INFINITY};
    // The duality gap is a sum over the rows.
    gap += high[i] * std::max(r - epsilon, 0.0) + low[i] * std::min(r + epsilon, 0.0) - t * r +
           epsilon * std::abs(t);
    steepest = std::max({steepest, row.up, row.down}), ++visits;
    return row;
  }

  // Steps on each row in play, in random order, and retires those that are firmly at rest.
  JCS_INLINE void Sweep() {
    const double retired = -steepest;
    Index kept = 0;
    gap = steepest = 0;
    for (Index at = 0; at < size; ++at) {
      std::swap(active[at], active[at + ((random() * uint64_t(size - at)) >> 31)]);
      const Index i = active[at];
      const Row row = Look(i);
      const double slope = std::max(row.up, row.down), t = theta[i];
      if (slope >= retired) active[kept++] = i;
      if (!(slope > 0)) continue;
      // A step stops at zero, where the ε-insensitive loss has a kink.
      const double stride = slope / (X.diagonal[i] + rho);
      theta[i] = row.up > 0 ? std::min<double>(t + stride, t < 0 ? 0 : high[i])
                            : std::max<double>(t - stride, t > 0 ? 0 : low[i]);
      X.Add(i, theta[i] - t, w), imbalance += theta[i] - t, b += rho * (theta[i] - t);
    }
    size = kept, b += rho * imbalance, gap += rho * imbalance * imbalance, ++visits;
  }

  // Measures the gap on all the rows, and brings back into play those that have come loose.
  JCS_INLINE void Survey(Index height) {
    const double retired = -steepest;
    gap = rho * imbalance * imbalance, dual = steepest = size = 0;
    for (Index i = 0; i < height; ++i) {
      const Row row = Look(i);
      dual += theta[i] * (targets[i] - b + row.residual) / 2 - epsilon * std::abs(theta[i]);
      if (std::max(row.up, row.down) >= retired) active[size++] = i;
    }
  }

  JCS_INLINE void Solve(Index height, double rtol, Index max_visits) {
    for (Survey(height); gap > rtol * (dual + gap) && visits < max_visits; Survey(height)) {
      const double goal = std::max(gap / 8, rtol * dual / 2);
      const Index limit = std::min(max_visits - height, visits + 16 * height);
      do Sweep();
      while (gap > goal && visits < limit);
    }
  }
};

// A task is one column of targets.
template <typename T>
struct Coordinates {
  const SparseRows<T>* X;
  const T *targets, *low, *high, *epsilon, *rtol;
  T *theta, *w, *b;
  int32_t* steps;
  Index height, width, max_steps;
  double rho;
  double* reals;      // `height + width` for each worker
  int32_t* integers;  // `height` for each worker

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    const Index first = task * height;
    double* own = reals + worker * (height + width);
    std::fill_n(own, height + width, 0.0);
    DualAscent<T> ascent{*X,  targets + first, low + first,  high + first, epsilon[task],
                         rho, own,             own + height, integers + worker * height};
    ascent.Solve(height, rtol[task], max_steps * height);
    std::copy_n(ascent.theta, height, theta + first);
    std::copy_n(ascent.w, width, w + task * width);
    b[task] = ascent.b, steps[task] = std::min(ascent.visits / height, max_steps);
  }
};

ffi::Error CoordinateAscent(ffi::ThreadPool pool, ffi::RemainingArgs args,
                            ffi::RemainingRets results, Index width, Index max_steps,
                            bool intercept, Index vector_bytes) {
  const auto in = [&](int i) { return *args.get<ffi::AnyBuffer>(i); };
  const auto out = [&](int i) { return **results.get<ffi::AnyBuffer>(i); };
  return WithReal(in(2), [&](auto real) {
    using T = decltype(real);
    const Index entries = in(2).element_count(), problems = in(6).element_count();
    const Index height = in(3).dimensions().back();
    const SparseRows<T> X(Data<int32_t>(in(0)), Data<int32_t>(in(1)), Data<T>(in(2)), entries,
                          height, width);
    const double mean = std::accumulate(X.diagonal.begin(), X.diagonal.end(), 0.0) / height;
    const double rho = intercept ? kBalancePenalty * mean : 0;
    const Index work = 16 * (entries + height);
    const Workers workers(pool, vector_bytes, problems * work);
    const Index threads = std::min(workers.size, problems);
    std::vector<double> reals(threads * (height + width));
    std::vector<int32_t> integers(threads * height);
    const Coordinates<T> job{&X, Data<T>(in(3)), Data<T>(in(4)), Data<T>(in(5)), Data<T>(in(6)),
                             Data<T>(in(7)), Data<T>(out(0)), Data<T>(out(1)), Data<T>(out(2)),
                             Data<int32_t>(out(3)), height, width, max_steps, rho,
                             reals.data(), integers.data()};
    workers.Run(job, problems, work);
  });
}

}  // namespace jcs
