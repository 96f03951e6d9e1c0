// The innermost loops of a dense product, whose sums stay in registers.
#pragma once

#include "build/lanes.h"

namespace jcs {

constexpr Index DivideUp(Index a, Index b) { return (a + b - 1) / b; }

// The least multiple of `unit` that cuts `length` into `parts`.
constexpr Index PartOf(Index length, Index parts, Index unit) {
  return DivideUp(length, parts * unit) * unit;
}

// Brings from[ahead], which need not exist, into the first or the second cache.
template <int Cache = 2, typename T>
JCS_INLINE inline void Fetch(const T* from, Index ahead) {
  const uintptr_t address = reinterpret_cast<uintptr_t>(from) + ahead * sizeof(T);
  __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 4 - Cache);
}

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

  // to[i] += the sum over k of weights[i][first + k * step] * (row k of the panel), for as many of
  // `count` rows as fit the registers. It returns their number.
  // A panel that `Streams` from memory fetches what lies `far` ahead into the second cache, and
  // what lies `near` into the first, unless those are 0. A packed one fetches its sums.
  template <bool Streams, int Height = kHeight>
  JCS_INLINE Index AddRows(const T* const* weights, Index count, Index first, Index step,
                           T* const* to, Index far, Index near) const {
    if constexpr (Height > 1) {
      if (count < Height) {
        return AddRows<Streams, Height / 2>(weights, count, first, step, to, far, near);
      }
    }
    Vector sums[Height][3]{}, a, b, c;
    const T* row = panel;
    if constexpr (!Streams) {
#pragma GCC unroll 8
      for (Index i = 0; i < Height; ++i) FetchRow(to[i] + column, 0);
    }
#pragma GCC unroll 2
    for (Index at = first, end = first + depth * step; at != end; at += step, row += stride) {
      LoadRow(a, b, c, row);
      if (Streams && far) FetchRow(row, far);
      if (Streams && Height > 2 && near) FetchRow<1>(row, near);
#pragma GCC unroll 8
      for (Index i = 0; i < Height; ++i) {
        const T x = weights[i][at];
        sums[i][0] += x * a, sums[i][1] += x * b, sums[i][2] += x * c;
      }
    }
    Put(sums, to);
    return Height;
  }

  JCS_INLINE void AddSquares(T* to, Index ahead) const {
    Vector sums[1][3]{}, a, b, c;
    for (const T *row = panel, *end = panel + depth * stride; row != end; row += stride) {
      LoadRow(a, b, c, row);
      if (ahead) FetchRow(row, ahead);
      sums[0][0] += a * a, sums[0][1] += b * b, sums[0][2] += c * c;
    }
    Put(sums, &to);
  }

  template <int Cache = 2>
  JCS_INLINE static void FetchRow(const T* row, Index ahead) {
#pragma GCC unroll 3
    for (Index j = 0; j < kWidth; j += 64 / sizeof(T)) Fetch<Cache>(row, ahead + j);
  }

  // Copies `count` columns into panels that follow each other, the last filled up with zeros.
  JCS_INLINE static void Pack(const T* from, Index stride, Index depth, Index count, T* to) {
    for (Index k = 0; k < depth; ++k, from += stride) {
      T* row = to + k * kWidth;
      Index j = 0;
      for (Vector a, b, c; j + kWidth <= count; j += kWidth, row += depth * kWidth) {
        FetchRow(from + j, 8 * stride);
        LoadRow(a, b, c, from + j);
        L::Store(a, row), L::Store(b, row + L::kLanes), L::Store(c, row + 2 * L::kLanes);
      }
      if (j == count) continue;
      for (Index v = 0; v < 3; ++v) L::Store(Vector{}, row + v * L::kLanes);
      std::copy(from + j, from + count, row);
    }
  }

 private:
  JCS_INLINE static void LoadRow(Vector& a, Vector& b, Vector& c, const T* row) {
    L::Load(a, row), L::Load(b, row + L::kLanes), L::Load(c, row + 2 * L::kLanes);
  }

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
