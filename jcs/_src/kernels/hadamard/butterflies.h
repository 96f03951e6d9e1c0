// The Walsh-Hadamard transform of one block of memory, for vectors of any width.
#pragma once

#include <algorithm>
#include <type_traits>
#include <utility>

#include "build/lanes.h"

namespace jcs {

constexpr Index kLeafBytes = 1 << 14;  // half of a first-level cache

template <typename T, int Bytes>
struct Butterflies : Lanes<T, Bytes> {
  using L = Lanes<T, Bytes>;
  using L::Each, L::kLanes, L::Load, L::Store;
  using typename L::Vector;

  // to = factor * from, times `signs` entry by entry if there are any.
  JCS_INLINE static void Copy(const T* from, const T* signs, T factor, T* to, Index count) {
    Each(count, [&](auto& v, Index j) JCS_INLINE {
      LoadScaled(v, from, signs, factor, j);
      Store(v, to + j);
    });
  }

  // Transforms each of `count` columns of `radix` rows that lie `stride` apart.
  JCS_INLINE static void Sweep(T* a, Index radix, Index stride, Index count) {
    WithRadix(radix, [&](auto constant) JCS_INLINE {
      constexpr int R = constant;
      Each(count, [&](auto& like, Index j) JCS_INLINE {
        std::remove_reference_t<decltype(like)> v[R];
#pragma GCC unroll 8
        for (int r = 0; r < R; ++r) Load(v[r], a + r * stride + j);
        Across(v);
#pragma GCC unroll 8
        for (int r = 0; r < R; ++r) Store(v[r], a + r * stride + j);
      });
    });
  }

  // `Copy` of a power-of-two count, which transforms short runs while they are in registers.
  // Returns the rows in a run, for rows of 1 or 2 entries. `from` may be `to`.
  template <int Width = 1>
  JCS_INLINE static Index Start(const T* from, const T* signs, T factor, T* to, Index count) {
    if (count < 2 * kLanes) {
      Copy(from, signs, factor, to, count);
      return 1;
    }
    const Index radix = std::min<Index>(8, count / kLanes);
    WithRadix(radix, [&](auto constant) JCS_INLINE {
      constexpr int R = constant;
      for (Index j = 0; j < count; j += R * kLanes) {
        Vector v[R];
#pragma GCC unroll 8
        for (int r = 0; r < R; ++r) {
          LoadScaled(v[r], from, signs, factor, j + r * kLanes);
          Within<Width>(v[r], std::make_index_sequence<kLanes>());
        }
        Across(v);
#pragma GCC unroll 8
        for (int r = 0; r < R; ++r) Store(v[r], to + j + r * kLanes);
      }
    });
    return radix * kLanes / Width;
  }

  // The same for 8k rows of any width that lie `stride` apart in `from`, with one sign a row.
  JCS_INLINE static Index StartRows(const T* from, Index stride, const T* signs, T factor, T* to,
                                    Index count, Index width) {
    for (Index row = 0; row < count; row += 8, from += 8 * stride, to += 8 * width) {
      T factors[8];
      for (int r = 0; r < 8; ++r) factors[r] = signs ? factor * signs[row + r] : factor;
      Each(width, [&](auto& like, Index j) JCS_INLINE {
        std::remove_reference_t<decltype(like)> v[8];
#pragma GCC unroll 8
        for (int r = 0; r < 8; ++r) {
          // The rows of a strip lie too far apart for the hardware to foresee them.
          __builtin_prefetch(from + (r + 16) * stride + j, 0, 2);
          LoadScaled(v[r], from + r * stride, nullptr, factors[r], j);
        }
        Across(v);
#pragma GCC unroll 8
        for (int r = 0; r < 8; ++r) Store(v[r], to + r * width + j);
      });
    }
    return 8;
  }

  // Transforms the columns of the n x width matrix `a`, depth first so as to stay in cache.
  // fill(first, count) writes those rows, and returns the length of the runs it has transformed.
  template <typename Fill>
  JCS_INLINE static void Transform(T* a, Index n, Index width, Fill fill) {
    Index leaf = n;
    while (leaf > 8 && leaf * width * Index{sizeof(T)} > kLeafBytes) leaf /= 2;
    for (Index end = leaf; end <= n; end += leaf) {
      for (Index done = fill(end - leaf, leaf); done < n;) {
        const Index radix = n == 16 * done ? 4 : std::min<Index>(8, n / done);
        const Index span = std::max(done * radix, leaf);
        if (end & (span - 1)) break;  // the rest of this span is still to come
        for (Index row = end - span; row < end; row += done * radix) {
          Sweep(a + row * width, radix, done * width, done * width);
        }
        done *= radix;
      }
    }
  }

 private:
  template <typename V>
  JCS_INLINE static void LoadScaled(V& v, const T* from, const T* signs, T factor, Index j) {
    Load(v, from + j);
    v *= factor;
    if (signs) {
      V sign;
      Load(sign, signs + j);
      v *= sign;
    }
  }

  template <typename Body>
  JCS_INLINE static void WithRadix(Index radix, Body body) {
    if (radix == 8) return body(std::integral_constant<int, 8>());
    if (radix == 4) return body(std::integral_constant<int, 4>());
    body(std::integral_constant<int, 2>());
  }

  // The butterflies between R registers.
  template <typename V, int R>
  JCS_INLINE static void Across(V (&v)[R]) {
#pragma GCC unroll 3
    for (int half = 1; half < R; half *= 2) {
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) {
        if (r & half) continue;
        const V difference = v[r] - v[r | half];
        v[r] += v[r | half];
        v[r | half] = difference;
      }
    }
  }

  // The butterflies between the lanes of one register.
  template <size_t Half, size_t... Lane>
  JCS_INLINE static void Within(Vector& v, std::index_sequence<Lane...> lanes) {
    if constexpr (Half < kLanes) {
#ifdef __clang__
      const Vector partner = __builtin_shufflevector(v, v, (Lane ^ Half)...);
#else
      const Vector partner = __builtin_shuffle(v, decltype(v < v){(Lane ^ Half)...});
#endif
      v = partner + v * Vector{T(Lane & Half ? -1 : 1)...};
      Within<2 * Half>(v, lanes);
    }
  }
};

}  // namespace jcs
