// A dense matrix times 16 columns. They lie across the lanes, so no sum runs along a vector.
#pragma once

#include "build/workers.h"
#include "dense_product/tile.h"

namespace jcs {

// to = A x, for an x of n rows and `kWidth` columns. A task is a band of A.
template <typename T>
struct TimesColumns {
  static constexpr Index kWidth = 16, kRows = 10;
  static constexpr Index kRun = 256, kChunk = 16 * kRun;  // of x: summed in turn; kept in cache
  const T *A, *x;
  T* to;
  Index m, n, band;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    const Index top = task * band, bottom = std::min(top + band, m);
    std::fill(to + top * kWidth, to + bottom * kWidth, T{0});
    for (Index first = 0; first < n; first += kChunk) {
      const Index last = std::min(first + kChunk, n);
      for (Index row = top; row < bottom; row += kRows) {
        for (Index column = 0; column < kWidth; column += Lanes<T, Bytes>::kLanes) {
          Add<Bytes>(row, std::min(kRows, bottom - row), column, first, last);
        }
      }
    }
  }

  template <int Bytes>
  JCS_INLINE void Add(Index row, Index height, Index column, Index first, Index last) const {
    using L = Lanes<T, Bytes>;
    typename L::Vector totals[kRows]{}, v;
    const T* rows[kRows];
#pragma GCC unroll 10
    for (Index r = 0; r < kRows; ++r) rows[r] = A + (row + std::min(r, height - 1)) * n;
    for (Index start = first; start < last; start += kRun) {
      typename L::Vector sums[kRows]{};
      const Index end = std::min(start + kRun, last);
#pragma GCC unroll 2
      for (Index j = start; j < end; ++j) {
        L::Load(v, x + j * kWidth + column);
#pragma GCC unroll 10
        for (Index r = 0; r < kRows; ++r) sums[r] += rows[r][j] * v;
      }
#pragma GCC unroll 10
      for (Index r = 0; r < kRows; ++r) totals[r] += sums[r];
    }
    for (Index r = 0; r < height; ++r) {
      T* sum = to + (row + r) * kWidth + column;
      L::Load(v, sum), L::Store(v + totals[r], sum);
    }
  }

  void Compute(const Workers& workers) {
    band = PartOf(m, 4 * workers.size, kRows);
    workers.Run(*this, DivideUp(m, band), kGrain);
  }
};

}  // namespace jcs
