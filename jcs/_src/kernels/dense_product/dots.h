// The inner products of a few vectors with every row of a dense matrix.
#pragma once

#include "build/workers.h"
#include "dense_product/tile.h"

namespace jcs {

// to[i][r] = (row i of x) . (row r of A), for rows of at least 16 entries. A task is a band of A.
template <typename T>
struct Dots {
  static constexpr Index kMostVectors = 8, kBand = 64, kRows = 4;
  static constexpr Index kRun = 8192 / sizeof(T);  // columns at a time, so that x stays in cache
  const T *x, *A;
  T* to;
  Index count, m, n, band;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    const Index top = task * band, height = std::min(band, m - top);
    const Index run = count == 1 ? 8 * kRun : kRun;
    double totals[kMostVectors][kBand];
    for (Index i = 0; i < count; ++i) std::fill_n(totals[i], kBand, 0);
    for (Index first = 0; first < n; first += run) {
      const Index last = std::min(first + run, n);
      for (Index r = 0; r < height; r += kRows) {
        Index i = 0;
        if constexpr (Bytes == 64) {
          for (; i + 4 <= count; i += 4) Add<Bytes, 4>(i, top + r, first, last, &totals[i], r);
        }
        for (; i + 2 <= count; i += 2) Add<Bytes, 2>(i, top + r, first, last, &totals[i], r);
        if (i < count) Add<Bytes, 1>(i, top + r, first, last, &totals[i], r);
      }
    }
    for (Index i = 0; i < count; ++i) std::copy_n(totals[i], height, to + i * m + top);
  }

  template <int Bytes, int Count>
  JCS_INLINE void Add(Index vector, Index row, Index first, Index last, double (*totals)[kBand],
                      Index place) const {
    using L = Lanes<T, Bytes>;
    using Vector = typename L::Vector;
    Vector sums[Count][kRows]{};
    const T* rows[kRows];
#pragma GCC unroll 4
    for (Index r = 0; r < kRows; ++r) rows[r] = A + std::min(row + r, m - 1) * n;
    const auto step = [&](Index j, auto load) JCS_INLINE {
      Vector a[kRows], v;
#pragma GCC unroll 4
      for (Index r = 0; r < kRows; ++r) load(a[r], rows[r] + j);
#pragma GCC unroll 4
      for (Index i = 0; i < Count; ++i) {
        load(v, x + (vector + i) * n + j);
#pragma GCC unroll 4
        for (Index r = 0; r < kRows; ++r) sums[i][r] += a[r] * v;
      }
    };
    // The passes over these rows take turns to fetch the next rows.
    const Index ahead = (kRows + vector / Count % kRows) * n;
    Index j = first;
    for (; j + L::kLanes <= last; j += L::kLanes) {
      if (Count > 1) Fetch(rows[0] + j, ahead);
      step(j, [](Vector& v, const T* from) JCS_INLINE { L::Load(v, from); });
    }
    if (j < last) {  // The last vector overlaps the one before it.
      static constexpr T kCounting[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
      Vector lane;
      L::Load(lane, kCounting);
      step(last - L::kLanes, [&](Vector& v, const T* from) JCS_INLINE {
        L::Load(v, from), v = lane >= T(j + L::kLanes - last) ? v : Vector{};
      });
    }
#pragma GCC unroll 4
    for (Index i = 0; i < Count; ++i) {
#pragma GCC unroll 4
      for (Index r = 0; r < kRows; ++r) {
        const auto add = [](auto& sum, const auto& term) JCS_INLINE { sum += term; };
        totals[i][place + r] += L::Reduce(sums[i][r], add);
      }
    }
  }
};

template <typename T>
void DotsWithRows(const Workers& workers, const T* x, Index count, const T* A, Index m, Index n,
                  T* to) {
  const Index band = std::min(Dots<T>::kBand, PartOf(m, 4 * workers.size, Dots<T>::kRows));
  for (Index i = 0; i < count; i += Dots<T>::kMostVectors) {
    const Index few = std::min(count - i, Dots<T>::kMostVectors);
    workers.Run(Dots<T>{x + i * n, A, to + i * m, few, m, n, band}, DivideUp(m, band), band * n);
  }
}

}  // namespace jcs
