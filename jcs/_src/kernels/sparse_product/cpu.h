// A sparse matrix, as coordinates in any order, times a dense one.
#pragma once

#include "build/workers.h"

namespace jcs {

// A task is a run of the product's rows. It looks at every entry, and adds those that are its own.
template <typename T>
struct SparseProduct {
  const int32_t *rows, *cols;
  const T *values, *x;
  T* out;
  Index entries, height, inner, width, run;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    using L = Lanes<T, Bytes>;
    using V = typename L::Vector;
    const Index first = std::min(task * run, height), last = std::min(first + run, height);
    std::fill(out + first * width, out + last * width, T{0});
    if (width == 1) return AddToVector(first, last);
    for (Index start = 0, end; start < entries; start = end) {
      const Index row = rows[start];
      for (end = start + 1; end < entries && rows[end] == row;) ++end;
      if (row < first || row >= last) continue;
      // The entries of one row are summed in registers.
      Index j = 0;
      for (; j + 8 * L::kLanes <= width; j += 8 * L::kLanes) Add<L, V, 8>(start, end, row, j);
      for (; j + L::kLanes <= width; j += L::kLanes) Add<L, V, 1>(start, end, row, j);
      for (; j < width; ++j) Add<L, T, 1>(start, end, row, j);
    }
  }

  // In one pass, since finding the end of a row first would cost as much as its sum.
  JCS_INLINE void AddToVector(Index first, Index last) const {
    T sum = 0;
    for (Index i = 0; i < entries; ++i) {
      if (IsIndex(cols[i], inner)) sum += values[i] * x[cols[i]];
      if (i + 1 < entries && rows[i + 1] == rows[i]) continue;
      if (rows[i] >= first && rows[i] < last) out[rows[i]] += sum;
      sum = 0;
    }
  }

  template <typename L, typename V, int Count>
  JCS_INLINE void Add(Index start, Index end, Index row, Index j) const {
    constexpr Index lanes = sizeof(V) / sizeof(T);
    T* to = out + row * width + j;
    V sums[Count], v;
#pragma GCC unroll 8
    for (int r = 0; r < Count; ++r) L::Load(sums[r], to + r * lanes);
    for (Index i = start; i < end; ++i) {
      if (!IsIndex(cols[i], inner)) continue;
      const T* from = x + cols[i] * width + j;
#pragma GCC unroll 8
      for (int r = 0; r < Count; ++r) L::Load(v, from + r * lanes), sums[r] += values[i] * v;
    }
#pragma GCC unroll 8
    for (int r = 0; r < Count; ++r) L::Store(sums[r], to + r * lanes);
  }
};

ffi::Error SparseTimes(ffi::ThreadPool pool, ffi::AnyBuffer rows, ffi::AnyBuffer cols,
                       ffi::AnyBuffer values, ffi::AnyBuffer x, ffi::Result<ffi::AnyBuffer> out,
                       Index height, Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index entries = values.element_count(), width = x.dimensions()[1];
    // Every thread reads all the coordinates, so a narrow product has work for only a few.
    const Workers workers(pool, vector_bytes, std::min(entries, 2 * kGrain) * width);
    const SparseProduct<T> job{Data<int32_t>(rows), Data<int32_t>(cols), Data<T>(values),
                               Data<T>(x), Data<T>(*out), entries, height, x.dimensions()[0],
                               width, (height + workers.size - 1) / workers.size};
    workers.Run(job, workers.size, kGrain);
  });
}

}  // namespace jcs
