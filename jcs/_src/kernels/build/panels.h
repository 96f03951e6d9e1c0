// Matrices packed for products of their columns.
#pragma once

#include "build/lanes.h"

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

}  // namespace jcs
