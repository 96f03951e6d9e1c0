// The innermost loops of a dense product, whose sums stay in registers.
#pragma once

#include "build/lanes.h"

namespace jcs {

template <typename T, int Bytes>
struct Tile {
  using L = Lanes<T, Bytes>;
  using Vector = typename L::Vector;
  // With three vectors of the panel and one weight, these fill 28 of 32 registers, or all 16.
  static constexpr Index kHeight = Bytes == 64 ? 8 : 4, kWidth = 3 * L::kLanes;

  const T* panel;  // `depth` rows, of which all `kWidth` entries may be read
  Index stride, depth;
  Index column, width;  // where its sums go, and how many are wanted
  bool is_first;        // so that they replace what is there

  // to[i] += the sum over k of weights[i][first + k * step] * (row k of the panel), for i < Height.
  // Meanwhile the panel that lies `ahead` entries further on is fetched, if `Fetches`.
  template <int Height, bool Fetches>
  JCS_INLINE void Add(const T* const* weights, Index first, Index step, T* const* to,
                      Index ahead) const {
    Vector sums[Height][3]{}, a, b, c;
    const T* row = panel;
    if constexpr (!Fetches) {
#pragma GCC unroll 8
      for (Index i = 0; i < Height; ++i) Fetch(to[i] + column, 0);
    }
#pragma GCC unroll 2
    for (Index at = first, end = first + depth * step; at != end; at += step, row += stride) {
      L::Load(a, row), L::Load(b, row + L::kLanes), L::Load(c, row + 2 * L::kLanes);
      if constexpr (Fetches) Fetch(row, ahead);
#pragma GCC unroll 8
      for (Index i = 0; i < Height; ++i) {
        const T x = weights[i][at];
        sums[i][0] += x * a, sums[i][1] += x * b, sums[i][2] += x * c;
      }
    }
    Put(sums, to);
  }

  JCS_INLINE void AddSquares(T* to, Index ahead) const {
    Vector sums[1][3]{}, a, b, c;
    for (const T *row = panel, *end = panel + depth * stride; row != end; row += stride) {
      L::Load(a, row), L::Load(b, row + L::kLanes), L::Load(c, row + 2 * L::kLanes);
      if (ahead) Fetch(row, ahead);
      sums[0][0] += a * a, sums[0][1] += b * b, sums[0][2] += c * c;
    }
    Put(sums, &to);
  }

  // Into the second cache. The address need not exist.
  JCS_INLINE static void Fetch(const T* row, Index ahead) {
    const uintptr_t address = reinterpret_cast<uintptr_t>(row) + ahead * sizeof(T);
#pragma GCC unroll 3
    for (Index byte = 0; byte < 3 * Bytes; byte += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(address + byte), 0, 2);
    }
  }

  // Copies `count` columns into panels that follow each other, the last filled up with zeros.
  JCS_INLINE static void Pack(const T* from, Index stride, Index depth, Index count, T* to) {
    for (Index k = 0; k < depth; ++k, from += stride) {
      T* row = to + k * kWidth;
      Index j = 0;
      for (Vector a, b, c; j + kWidth <= count; j += kWidth, row += depth * kWidth) {
        Fetch(from + j, 8 * stride);
        L::Load(a, from + j), L::Load(b, from + j + L::kLanes), L::Load(c, from + j + 2 * L::kLanes);
        L::Store(a, row), L::Store(b, row + L::kLanes), L::Store(c, row + 2 * L::kLanes);
      }
      if (j == count) continue;
      for (Index v = 0; v < 3; ++v) L::Store(Vector{}, row + v * L::kLanes);
      std::copy(from + j, from + count, row);
    }
  }

 private:
  template <int Height>
  JCS_INLINE void Put(const Vector (&sums)[Height][3], T* const* to) const {
    T narrow[Height][kWidth];
    const bool is_whole = width == kWidth, adds = is_whole && !is_first;
#pragma GCC unroll 8
    for (Index i = 0; i < Height; ++i) {
      T* row = is_whole ? to[i] + column : narrow[i];
#pragma GCC unroll 3
      for (Index v = 0; v < 3; ++v) {
        Vector sum = sums[i][v], old;
        if (adds) L::Load(old, row + v * L::kLanes), sum += old;
        L::Store(sum, row + v * L::kLanes);
      }
    }
    for (Index i = 0; i < Height && !is_whole; ++i) {
      if (is_first) std::copy_n(narrow[i], width, to[i] + column);
      else L::Add(narrow[i], 1, to[i] + column, width);
    }
  }
};

}  // namespace jcs
