// The definitions of rows_times.h: a product cut into blocks for the threads and the caches.
#pragma once

#include <vector>

#include "build/pages.h"
#include "dense_product/rows_times.h"
#include "dense_product/tile.h"

namespace jcs {

// A task takes a band of the result's rows, a strip of its columns and a share of the rows of A.
// For few rows it streams through A, a few of its rows at a time. For many it packs a block of A
// that stays in the second cache (Goto and van de Geijn 2008).
template <typename T>
struct BlockedProduct {
  static constexpr Index kUnit = Tile<T, 64>::kWidth;  // a whole number of panels of any width
  static constexpr Index kFewRows = 32, kDeep = 256, kPackedStrip = 8 * kUnit;
  static constexpr Index kLeastBand = 384, kBand = 1536;  // whose arithmetic pays for the packing
  static constexpr Index kMostTerms = 1024;               // that are added to one sum in memory
  static constexpr Index kShortRow = 2048, kCached = 1 << 24;  // in bytes

  const T* const* rows;  // null for the columns of A, and then the lower triangle is copied
  Index count;
  const T* A;
  Index m, n, stride;
  bool is_packed = !rows || count > kFewRows;
  Index depth = is_packed ? kDeep : count > 8 ? 32 : 16, band = 0, strip = 0, share = 0;
  Index room = is_packed ? kDeep * (kPackedStrip + kUnit) : depth * kUnit;
  T* const* sums = nullptr;  // for each share, `count` rows and then the squares, or null
  T* scratch = nullptr;

  void Compute(const Workers& workers, T* const* to, T* squares) {
    std::vector<T*> all(to, to + count);
    all.push_back(squares);
    const Index outputs = count + (squares != nullptr);
    for (Index i = 0; i < outputs && !m; ++i) std::fill_n(all[i], n, 0);
    if (!m || !n || !outputs) return;
    const Index tasks = Cut(workers.size), shares = DivideUp(m, share);
    const Index spare = (shares - 1) * outputs * n;
    const std::unique_ptr<T[]> memory(new T[workers.size * room + spare + kLine]);
    scratch = Aligned(memory.get());
    T* parts = scratch + workers.size * room;
    for (Index s = 0; s < shares - 1; ++s) {
      for (Index i = 0; i < outputs; ++i) all.push_back(parts + (s * outputs + i) * n);
      if (!squares) all.push_back(nullptr);
    }
    sums = all.data();
    workers.Run(*this, tasks, kGrain);
    if (shares > 1) workers.Run(Total{sums, count + 1, shares, n}, outputs, shares * n);
  }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    const Index shares = DivideUp(m, share), strips = DivideUp(n, strip);
    Block block;
    // From the right, where a triangle's tasks are longest.
    block.left = (strips - 1 - task / shares % strips) * strip;
    block.right = std::min(block.left + strip, n);
    block.top = task / shares / strips * band;
    block.bottom = std::min(block.top + band, rows ? count : block.right);
    block.to = sums + task % shares * (count + 1);
    block.squares = block.top ? nullptr : block.to[count];
    block.packed = scratch + worker * room;
    if (block.top >= block.bottom && !block.squares) return;
    const Index first = task % shares * share, last = std::min(first + share, m);
    for (block.start = first; block.start < last; block.start += depth) {
      block.depth = std::min(depth, last - block.start);
      block.is_first = block.start == first, block.is_last = block.start + depth >= last;
      is_packed ? AddPacked<Bytes>(block) : AddStreamed<Bytes>(block);
    }
  }

 private:
  // The rows of A from `start` on, times the weights of the rows from `top` to `bottom`.
  struct Block {
    Index start, depth, top, bottom, left, right;
    bool is_first, is_last;
    T* const* to;
    T *squares, *packed;

    template <int Bytes>
    JCS_INLINE Tile<T, Bytes> At(Index column, const T* panel) const {
      constexpr Index kWidth = Tile<T, Bytes>::kWidth;
      return {panel, kWidth, depth, column, std::min(kWidth, right - column), is_first};
    }
  };

  template <int Bytes>
  JCS_INLINE void AddStreamed(const Block b) const {
    const T* from = A + b.start * stride;
    // The processor fetches long rows well enough by itself, if they are cached and it is idle.
    const Index bytes = n * sizeof(T);
    const bool is_helped = count > 8 || m * bytes > kCached;
    const Index ahead = bytes < kShortRow ? depth * stride : is_helped ? 3 * kUnit : 0;
    for (Index j = b.left; j < b.right; j += Tile<T, Bytes>::kWidth) {
      auto tile = b.template At<Bytes>(j, b.packed);
      // A narrow panel may run on into the next row, but not off the end of A.
      if (j + tile.kWidth <= n + (m - b.start - b.depth) * stride) {
        tile.panel = from + j, tile.stride = stride;
      } else {
        tile.Pack(from + j, stride, b.depth, tile.width, b.packed);
      }
      for (Index i = 0; i < count;) {
        const Index far = i ? 0 : ahead, near = i && i + tile.kHeight >= count ? tile.kWidth : 0;
        i += tile.template AddRows<true>(rows + i, count - i, b.start, 1, b.to + i, far, near);
      }
      if (b.squares) tile.AddSquares(b.squares, count ? 0 : ahead);
    }
  }

  template <int Bytes>
  JCS_INLINE void AddPacked(const Block b) const {
    using Tiles = Tile<T, Bytes>;
    constexpr Index kWidth = Tiles::kWidth;
    const T *from = A + b.start * stride, *weights[kWidth];
    T* columns = b.packed + kDeep * kPackedStrip;
    const auto tile = [&](Index j) JCS_INLINE {
      return b.template At<Bytes>(j, b.packed + (j - b.left) * b.depth);
    };
    Tiles::Pack(from + b.left, stride, b.depth, b.right - b.left, b.packed);
    for (Index j = b.left; b.squares && j < b.right; j += kWidth) tile(j).AddSquares(b.squares, 0);
    for (Index top = b.top; top < b.bottom; top += kWidth) {
      const Index height = std::min(kWidth, b.bottom - top), step = rows ? 1 : kWidth;
      if (!rows) Tiles::Pack(from + top, stride, b.depth, height, columns);
      for (Index i = 0; i < height; ++i) weights[i] = rows ? rows[top + i] + b.start : columns + i;
      for (Index i = 0, done = 0; i < height; i += done) {
        T* const* to = b.to + top + i;
        for (Index j = rows ? b.left : std::max(b.left, top); j < b.right; j += kWidth) {
          done = tile(j).template AddRows<false>(weights + i, height - i, 0, step, to, 0, 0);
        }
      }
      if (!rows && b.is_last) Mirror(b.to, top, top + height, std::max(b.left, top), b.right);
    }
  }

  // Copies a block of the upper triangle to the lower, while it is in cache.
  JCS_INLINE static void Mirror(T* const* to, Index top, Index bottom, Index left, Index right) {
    for (Index j = left; j < right; ++j) {
      T* const row = to[j];
      if (j + 8 < right) Tile<T, 64>::FetchRow(to[j + 8], top);
      const Index end = std::min(bottom, j);
#pragma GCC unroll 4
      for (Index i = top; i < end; ++i) row[i] = to[i][j];
    }
  }

  // Adds up the shares of one row, in a tree.
  struct Total {
    T* const* sums;
    Index rows, shares, n;

    template <int Bytes>
    JCS_INLINE void Run(Index i, Index /*worker*/) const {
      for (Index gap = 1; gap < shares; gap *= 2) {
        for (Index s = 0; s + gap < shares; s += 2 * gap) {
          Lanes<T, Bytes>::Add(sums[(s + gap) * rows + i], 1, sums[s * rows + i], n);
        }
      }
    }
  };

  // Sets the sizes of a task, and returns the number of tasks.
  Index Cut(Index threads) {
    const Index wanted = threads == 1 ? 1 : 4 * threads, height = std::max<Index>(count, 1);
    const Index streamed = std::clamp<Index>(768 / height, 48, 192) * kUnit;
    strip = PartOf(n, DivideUp(n, is_packed ? kPackedStrip : streamed), kUnit);
    const Index strips = DivideUp(n, strip);
    const Index bands = std::min(DivideUp(wanted, strips), height / kLeastBand);
    band = PartOf(height, std::max(bands, DivideUp(height, kBand)), kUnit);
    const Index blocks = strips * DivideUp(height, band);
    const Index shares = std::min(DivideUp(wanted, blocks), m / (is_packed ? kDeep : 2 * depth));
    share = PartOf(m, std::max(shares, DivideUp(m, kMostTerms * depth)), 16);
    return blocks * DivideUp(m, share);
  }
};

template <typename T>
void RowsTimes(const Workers& workers, const T* const* rows, Index count, const T* A, Index m,
               Index n, Index stride, T* const* to, T* squares) {
  BlockedProduct<T>{count ? rows : &A, count, A, m, n, stride}.Compute(workers, to, squares);
}

template <typename T>
void GramOfColumns(const Workers& workers, const T* A, Index m, Index n, T* gram) {
  if (!n) return;
  PreferHugePages(gram, n * n);
  std::vector<T*> to(n);
  for (Index i = 0; i < n; ++i) to[i] = gram + i * n;
  BlockedProduct<T>{nullptr, n, A, m, n, n}.Compute(workers, to.data(), nullptr);
}

}  // namespace jcs
