// The Gram matrix of the columns of a tall matrix.
#pragma once

#include <vector>

#include "build/panels.h"
#include "build/workers.h"

namespace jcs {

// The upper triangle of X'X. A task is one share of the rows, which has sums of its own.
template <typename T>
struct Triangle {
  static constexpr Index kDepth = 170;  // rows at a time; a power of two would clash in the cache
  static constexpr Index kMostRows = 1 << 16;  // in a share, whose rounding errors add up
  const T* x;
  Index rows, p, shares;
  T* scratch;  // `room()` zeros for each share

  Index room() const { return Padded(p) * (Padded(p) + kDepth); }

  template <int Bytes>
  JCS_INLINE void Run(Index share, Index /*worker*/) const {
    const Index stride = Padded(p), end = rows * (share + 1) / shares;
    T* sums = scratch + share * room();
    const Panels<T, Bytes> block{sums + stride * stride, kDepth};
    for (Index start = rows * share / shares; start < end; start += kDepth) {
      const Index count = std::min(kDepth, end - start);
      for (Index i = 0; i < count; ++i) block.SetRow(i, x + (start + i) * p, p);
      for (Index panel = 0; panel < p; panel += block.kWidth) {
        for (Index strip = 0; strip < std::min(panel + block.kWidth, p); strip += kTileRows) {
          block.AddProducts(strip, panel, 0, count, 1, sums + strip * stride + panel, stride);
        }
      }
    }
  }
};

ffi::Error Gram(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::Result<ffi::AnyBuffer> out,
                Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index rows = x.dimensions()[0], p = x.dimensions()[1], stride = Padded(p);
    const Workers workers(pool, vector_bytes, rows * p);
    // Together, the shares' sums take about the memory of X at most.
    const Index turns = 1 + (rows - 1) / (workers.size * Triangle<T>::kMostRows);
    const Index shares = std::clamp<Index>(rows / stride, 1, turns * workers.size);
    Triangle<T> job{Data<T>(x), rows, p, shares, nullptr};
    std::vector<T> memory(job.shares * job.room() + kLine);
    T *sums = job.scratch = Aligned(memory.data()), *gram = Data<T>(*out);
    workers.Run(job, job.shares, kGrain);
    std::vector<double> row(p);
    for (Index i = 0; i < p; ++i) {
      std::fill(row.begin(), row.end(), 0);
      for (Index share = 0; share < shares; ++share) {
        for (Index j = i; j < p; ++j) row[j] += sums[share * job.room() + i * stride + j];
      }
      for (Index j = 0; j < p; ++j) gram[i * p + j] = j < i ? gram[j * p + i] : T(row[j]);
    }
  });
}

}  // namespace jcs
