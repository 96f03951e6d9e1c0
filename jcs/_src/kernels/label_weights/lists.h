// A matrix in coordinates, sorted into a list for each row or each column.
#pragma once

#include <numeric>
#include <vector>

#include "build/scratch.h"

namespace jcs::label_weights {

template <typename Value>
struct Lists {
  std::vector<Index> starts;
  std::vector<int32_t> places;
  std::vector<Value> values;

  // Entry e goes to list `owners[e]`, unless it lies outside the matrix or `value(e)` is zero.
  template <typename Valuation>
  Lists(const int32_t* owners, const int32_t* others, Index entries, Index count, Index width,
        Valuation value)
      : starts(count + 2) {
    const auto each = [&](auto visit) {
      for (Index e = 0; e < entries; ++e) {
        if (!IsIndex(owners[e], count) || !IsIndex(others[e], width)) continue;
        if (const Value v = value(e); v != 0) visit(e, v);
      }
    };
    each([&](Index e, Value) { ++starts[owners[e] + 2]; });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    places.resize(starts.back()), values.resize(starts.back());
    each([&](Index e, Value v) {
      const Index at = starts[owners[e] + 1]++;
      places[at] = others[e], values[at] = v;
    });
  }

  Index Length(Index list) const { return starts[list + 1] - starts[list]; }

  template <typename Visit>
  JCS_INLINE void Each(Index list, Visit visit) const {
    for (Index e = starts[list], end = starts[list + 1]; e < end; ++e) visit(places[e], values[e]);
  }
};

// The operands that both halves of a fit start with: X and Y in coordinates, and the rows' weights.
template <typename T>
struct Training {
  const int32_t *x_rows, *x_cols, *y_rows, *y_cols;
  const T *x, *y, *weights;
  Index x_entries, y_entries, rows;
  double total;

  explicit Training(const Buffers& in)
      : x_rows(in.In<int32_t>(0)), x_cols(in.In<int32_t>(1)),
        y_rows(in.In<int32_t>(3)), y_cols(in.In<int32_t>(4)),
        x(in.In<T>(2)), y(in.In<T>(5)), weights(in.In<T>(6)),
        x_entries(in.Length(0, 0)), y_entries(in.Length(3, 0)), rows(in.Length(6, 0)),
        total(std::accumulate(weights, weights + rows, 0.0)) {}
};

// A job whose workers each have a state of their own.
template <typename State, typename Task>
struct WithState {
  State* states;
  const Task* task;

  template <int Bytes>
  JCS_INLINE void Run(Index i, Index worker) const {
    (*task)(i, states[worker]);
  }
};

template <typename State, typename Task>
void RunEach(const Workers& workers, Index count, Index work, const State& blank, Task task) {
  std::vector<State> states(workers.size, blank);
  workers.Run(WithState<State, Task>{states.data(), &task}, count, 1 + work / (1 + count));
}

}  // namespace jcs::label_weights
