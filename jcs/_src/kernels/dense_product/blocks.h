// The definitions of rows_times.h: a product cut into blocks for the threads and the caches.
#pragma once

#include <vector>

#include "dense_product/rows_times.h"
#include "dense_product/tile.h"

namespace jcs {

constexpr Index DivideUp(Index a, Index b) { return (a + b - 1) / b; }

// The least multiple of `unit` that cuts `length` into `parts`.
constexpr Index PartOf(Index length, Index parts, Index unit) {
  return DivideUp(length, parts * unit) * unit;
}

// A task takes a band of the result's rows, a strip of its columns and a share of the rows of A.
// For few rows it reads A in place, a few of its rows at a time. For many it packs a block of A
// that stays in the second cache (Goto and van de Geijn 2008).
template <typename T>
struct BlockedProduct {
  static constexpr Index kUnit = Tile<T, 64>::kWidth;  // a whole number of panels of any width
  static constexpr Index kFewRows = 32, kShallow = 16, kDeep = 256;
  static constexpr Index kPackedStrip = 8 * kUnit, kStreamedStrip = 48 * kUnit, kBand = 1536;
  static constexpr Index kRoom = kDeep * (kPackedStrip + kUnit);
  static constexpr Index kMostTerms = 1024;  // that are added to a sum in memory, one by one

  const T* const* rows;  // null for the columns of A, and then only the upper triangle is set
  Index count;
  const T* A;
  Index m, n, stride;
  bool is_packed = !rows || count > kFewRows;
  Index depth = is_packed ? kDeep : kShallow, band = 0, strip = 0, share = 0;
  T* const* sums = nullptr;  // for each share, `count` rows and then the squares, or null
  T* scratch = nullptr;

  void Compute(const Workers& workers, T* const* to, T* squares) {
    std::vector<T*> all(to, to + count);
    all.push_back(squares);
    const Index outputs = count + (squares != nullptr);
    if (!m) for (Index i = 0; i < outputs; ++i) std::fill_n(all[i], n, 0);
    if (!m || !n || !outputs) return;
    const Index tasks = Cut(workers.size), shares = DivideUp(m, share), room = Room();
    const std::unique_ptr<T[]> memory(new T[workers.size * room + (shares - 1) * outputs * n + kLine]);
    scratch = Aligned(memory.get());
    T* parts = scratch + workers.size * room;
    if (!rows) std::fill_n(parts, (shares - 1) * outputs * n, 0);
    for (Index s = 0; s < shares - 1; ++s) {
      for (Index i = 0; i <= count; ++i) all.push_back(i < outputs ? parts + (s * outputs + i) * n : nullptr);
    }
    sums = all.data();
    workers.Run(*this, tasks, kGrain);
    if (shares > 1) workers.Run(Total{sums, count + 1, shares, n}, outputs, shares * n);
  }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    using Tiles = Tile<T, Bytes>;
    constexpr Index kWidth = Tiles::kWidth;
    const Index shares = DivideUp(m, share), strips = DivideUp(n, strip);
    // From the right, where a triangle's tasks are longest.
    const Index left = (strips - 1 - task / shares % strips) * strip, right = std::min(left + strip, n);
    const Index top = task / shares / strips * band, bottom = std::min(top + band, rows ? count : right);
    const Index first = task % shares * share, last = std::min(first + share, m);
    T* const* to = sums + task % shares * (count + 1);
    T *squares = top ? nullptr : to[count], *packed = scratch + worker * Room();
    for (Index start = first; start < last && (top < bottom || squares); start += depth) {
      const Index d = std::min(depth, last - start);
      const T* block = A + start * stride;
      const auto packed_tile = [&](Index j, const T* panel) JCS_INLINE {
        return Tiles{panel, kWidth, d, j, std::min(kWidth, right - j), start == first};
      };
      if (!is_packed) {
        for (Index j = left; j < right; j += kWidth) {
          Tiles tile = packed_tile(j, packed);
          // A narrow panel may run on into the next row, but not off the end of A.
          if (j + kWidth <= n + (m - start - d) * stride) tile.panel = block + j, tile.stride = stride;
          else Tiles::Pack(block + j, stride, d, tile.width, packed);
          Index ahead = depth * stride;
          for (Index i = 0; i < count; ahead = 0) {
            i += AddRows<Bytes, true>(tile, rows + i, count - i, start, 1, to + i, ahead);
          }
          if (squares) tile.AddSquares(squares, ahead);
        }
        continue;
      }
      Tiles::Pack(block + left, stride, d, right - left, packed);
      for (Index j = left; squares && j < right; j += kWidth) {
        packed_tile(j, packed + (j - left) * d).AddSquares(squares, 0);
      }
      for (Index group = top; group < bottom; group += kWidth) {
        const Index height = std::min(kWidth, bottom - group);
        const T* weights[kWidth];
        T* columns = packed + kDeep * kPackedStrip;
        if (!rows) Tiles::Pack(block + group, stride, d, height, columns);
        for (Index i = 0; i < height; ++i) weights[i] = rows ? rows[group + i] + start : columns + i;
        for (Index i = 0, done = 0; i < height; i += done) {
          for (Index j = rows ? left : std::max(left, group); j < right; j += kWidth) {
            done = AddRows<Bytes, false>(packed_tile(j, packed + (j - left) * d), weights + i,
                                         height - i, 0, rows ? 1 : kWidth, to + group + i, 0);
          }
        }
      }
    }
  }

 private:
  // Adds up the shares of one row.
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

  Index Room() const { return is_packed ? kRoom : depth * kUnit; }

  // Sets the sizes of a task, and returns the number of tasks.
  Index Cut(Index threads) {
    const Index wanted = threads == 1 ? 1 : 4 * threads;
    strip = PartOf(n, DivideUp(n, is_packed ? kPackedStrip : kStreamedStrip), kUnit);
    const Index strips = DivideUp(n, strip), height = std::max<Index>(count, 1);
    const Index bands = std::max(DivideUp(height, kBand), std::min(DivideUp(wanted, strips), height / 384));
    band = PartOf(height, bands, kUnit);
    const Index blocks = strips * DivideUp(height, band);
    const Index shares = std::min(DivideUp(wanted, blocks), m / std::max<Index>(depth, 128));
    share = PartOf(m, std::max(shares, DivideUp(m, kMostTerms * depth)), kShallow);
    return blocks * DivideUp(m, share);
  }

  // Takes as many of `count` rows as one tile can, and returns their number.
  template <int Bytes, bool Fetches, int Height = Tile<T, Bytes>::kHeight>
  JCS_INLINE static Index AddRows(const Tile<T, Bytes>& tile, const T* const* weights, Index count,
                                  Index first, Index step, T* const* to, Index ahead) {
    if constexpr (Height > 1) {
      if (count < Height) return AddRows<Bytes, Fetches, Height / 2>(tile, weights, count, first, step, to, ahead);
    }
    tile.template Add<Height, Fetches>(weights, first, step, to, ahead);
    return Height;
  }
};

// Copies the upper triangle to the lower. A task is a band of rows.
template <typename T>
struct Mirror {
  static constexpr Index kSide = 32;
  T* matrix;
  Index n;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    const Index top = task * kSide, bottom = std::min(top + kSide, n);
    for (Index left = 0; left < bottom; left += 8) {
      for (Index i = top; i < bottom; ++i) {
        for (Index j = left; j < std::min(left + 8, i); ++j) matrix[i * n + j] = matrix[j * n + i];
      }
    }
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
  std::vector<T*> to(n);
  for (Index i = 0; i < n; ++i) to[i] = gram + i * n;
  BlockedProduct<T>{nullptr, n, A, m, n, n}.Compute(workers, to.data(), nullptr);
  workers.Run(Mirror<T>{gram, n}, DivideUp(n, Mirror<T>::kSide), Mirror<T>::kSide * n);
}

}  // namespace jcs
