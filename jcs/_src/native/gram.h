// The normal equations: a Gram matrix, and the inverse of its Cholesky factor.
#pragma once

#include <cmath>
#include <vector>

#include "team.h"

namespace jcs {

// Room for `columns`, and for a tile that starts at the last of them.
constexpr Index Padded(Index columns) { return (columns + kTileRows + 63) / 32 * 32; }

// A matrix of `depth` rows, stored as panels that are two vectors wide.
template <typename T, int Bytes>
struct Panels {
  using L = Lanes<T, Bytes>;
  static constexpr Index kWidth = 2 * L::kLanes;
  T* data;
  Index depth;

  JCS_INLINE T* At(Index row, Index column) const {
    return data + (column / kWidth * depth + row) * kWidth + column % kWidth;
  }

  JCS_INLINE void SetRow(Index row, const T* values, Index count) const {
    L::Each(count, [&](auto& v, Index j) JCS_INLINE {
      L::Load(v, values + j), L::Store(v, At(row, j));
    });
  }

  // tile[i, j] += sign * (column strip + i) . (column panel + j), over the rows first to last.
  JCS_INLINE void AddProducts(Index strip, Index panel, Index first, Index last, T sign, T* tile,
                              Index stride) const {
    typename L::Vector sums[kTileRows][2]{}, left, right;
    const T* columns[kTileRows];
#pragma GCC unroll 6
    for (Index i = 0; i < kTileRows; ++i) columns[i] = At(0, strip + i);
    const auto entry = [&](Index i, Index k) JCS_INLINE -> T { return columns[i][k * kWidth]; };
    L::TileProduct(entry, At(0, panel), first, last, sums);
#pragma GCC unroll 6
    for (Index i = 0; i < kTileRows; ++i) {
      T* to = tile + i * stride;
      L::Load(left, to), L::Load(right, to + L::kLanes);
      L::Store(left + sign * sums[i][0], to), L::Store(right + sign * sums[i][1], to + L::kLanes);
    }
  }
};

// The upper triangle of X'X. A task is one share of the rows, which has sums of its own.
template <typename T>
struct Triangle {
  static constexpr Index kDepth = 170;  // rows at a time; a power of two would clash in the cache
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

// For G = LL', elimination turns [G | I] into [L' | inverse of L], a strip of rows at a time.
// If G is not positive definite, the result is not finite.
template <typename T>
struct Elimination {
  const T* gram;
  T* inverse;
  Index p;
  T* scratch;  // `room()` zeros

  Index room() const { return Padded(2 * p) * (p + 1 + kTileRows); }

  template <int Bytes>
  JCS_INLINE void Run(Index /*task*/, Index /*worker*/) const {
    using L = Lanes<T, Bytes>;
    const Index stride = Padded(2 * p);
    T* rows = scratch;
    const Panels<T, Bytes> done{scratch + kTileRows * stride, p | 1};
    for (Index strip = 0; strip < p; strip += kTileRows) {
      // Both halves are triangles, so only the columns from `first` to `last` matter.
      const Index count = std::min(kTileRows, p - strip);
      const Index first = strip / done.kWidth * done.kWidth, last = p + strip + count;
      std::fill_n(rows, kTileRows * stride, T{0});
      for (Index i = 0; i < count; ++i) {
        std::copy_n(gram + (strip + i) * p, p, rows + i * stride);
        rows[i * stride + p + strip + i] = 1;
      }
      for (Index panel = first; panel < last; panel += done.kWidth) {
        const Index zeros = std::max<Index>(panel - p, 0);
        done.AddProducts(strip, panel, zeros, strip, -1, rows + panel, stride);
      }
      for (Index i = 0; i < count; ++i) {
        T* row = rows + i * stride;
        const T scale = 1 / std::sqrt(row[strip + i]);
        L::Each(last - first, [&](auto& v, Index j) JCS_INLINE {
          L::Load(v, row + first + j), L::Store(v * scale, row + first + j);
        });
        for (Index later = i + 1; later < count; ++later) {
          L::Add(row + first, -row[strip + later], rows + later * stride + first, last - first);
        }
        done.SetRow(strip + i, row, last);
        std::copy_n(row + p, p, inverse + (strip + i) * p);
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
    const Team team(pool, vector_bytes, rows * p);
    // Together, the shares' sums take about the memory of X at most.
    Triangle<T> job{Data<T>(x), rows, p, std::clamp<Index>(rows / stride, 1, team.size), nullptr};
    std::vector<T> memory(job.shares * job.room() + kLine);
    T *sums = job.scratch = Aligned(memory.data()), *gram = Data<T>(*out);
    team.Run(job, job.shares, kGrain);
    for (Index i = 0; i < p; ++i) {
      T* row = sums + i * stride;
      for (Index share = 1; share < job.shares; ++share) {
        for (Index j = i; j < p; ++j) row[j] += row[share * job.room() + j];
      }
      for (Index j = 0; j < p; ++j) gram[i * p + j] = j < i ? sums[j * stride + i] : row[j];
    }
  });
}

ffi::Error InverseCholesky(ffi::ThreadPool pool, ffi::AnyBuffer gram,
                           ffi::Result<ffi::AnyBuffer> out, Index vector_bytes) {
  return WithReal(gram, [&](auto real) {
    using T = decltype(real);
    Elimination<T> job{Data<T>(gram), Data<T>(*out), gram.dimensions()[0], nullptr};
    std::vector<T> memory(job.room() + kLine);
    job.scratch = Aligned(memory.data());
    Team(pool, vector_bytes, 0).Run(job, 1, kGrain);
  });
}

}  // namespace jcs
