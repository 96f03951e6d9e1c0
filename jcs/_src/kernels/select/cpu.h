// The largest few of many scores, without a branch that depends on them. Ties go to the first.
#pragma once

#include <cmath>
#include <cstring>
#include <numeric>
#include <type_traits>
#include <vector>

#include "build/scratch.h"

namespace jcs {

template <typename T, int Bytes>
struct Selection {
  using L = Lanes<T, Bytes>;
  using V = typename L::Vector;
  static constexpr Index kFew = 256;  // scores, which are all compared with each other

  T *ranks, *peaks, *kept;
  int32_t *buckets, *order, *positions;

  static Index Room(Index count) { return 3 * kFew + 3 * InLines(count); }

  JCS_INLINE Selection(Arena<T>& arena, Index count)
      : ranks(arena.Take(kFew)),
        peaks(arena.Take(kFew)),
        kept(arena.Take(count)),
        buckets(arena.template Take<int32_t>(kFew)),
        order(arena.template Take<int32_t>(count)),
        positions(arena.template Take<int32_t>(count)) {}

  // The position of the largest magnitude, or `count` if there is none above 0.
  JCS_INLINE static Index Largest(const T* x, Index count) {
    constexpr Index kBlock = 8 * L::kLanes;
    T peak = 0;
    Index winner = count, j = 0;
    for (; j < count && count >= kBlock; j += kBlock) {
      j = std::min(j, count - kBlock);
      V high, low, v;
      L::Load(high, x + j), low = high;
#pragma GCC unroll 8
      for (Index i = L::kLanes; i < kBlock; i += L::kLanes) {
        L::Load(v, x + j + i), high = v > high ? v : high, low = v < low ? v : low;
      }
      v = -low > high ? -low : high;
      const T top = L::Reduce(v, [](auto& a, const auto& b) JCS_INLINE { a = b > a ? b : a; });
      winner = top > peak ? j : winner, peak = std::max(peak, top);
    }
    for (; j < count; ++j) {
      if (std::abs(x[j]) > peak) winner = j, peak = std::abs(x[j]);
    }
    if (winner < count && count >= kBlock) {
      V place, first = V{} + T(kBlock - 1), v;
      for (Index i = 0; i < L::kLanes; ++i) place[i] = i;
#pragma GCC unroll 8
      for (Index i = 0; i < kBlock; i += L::kLanes, place += T(L::kLanes)) {
        L::Load(v, x + winner + i), v = -v > v ? -v : v;
        v = v == peak ? place : first, first = v < first ? v : first;
      }
      winner += Index(L::Reduce(first, [](auto& a, const auto& b) JCS_INLINE { a = b < a ? b : a; }));
    }
    return winner;
  }

  // Puts the first `count` of `kept`, none of them negative, in `order`, from the largest down.
  JCS_INLINE void Sort(Index count) const {
    if (count > kFew) return SortMany(kept, count, order);
    Rank(kept, count);
    std::fill_n(order, count, -1);
    for (Index i = 0; i < count; ++i) {
      Index place = Index(ranks[i]);
      while (order[place] >= 0) ++place;
      order[place] = i;
    }
  }

  // Finds up to k of the largest scores that are not negative, and says how many. The best is at
  // positions[order[0]]. The scores fall into buckets, and the kth highest peak bars most of them.
  JCS_INLINE Index Top(const T* scores, Index count, Index k) const {
    const bool is_few = 2 * k <= kFew;
    const Index width = is_few ? (2 * k + 63) / 64 * 64 : std::min(2 * k, count);
    T* peaks = is_few ? this->peaks : kept;
    std::fill_n(peaks, width, T{-1});
    for (Index start = 0; start < count; start += width) {
      L::Each(std::min(width, count - start), [&](auto& v, Index j) JCS_INLINE {
        auto peak = v;
        L::Load(v, scores + start + j), L::Load(peak, peaks + j);
        L::Store(decltype(peak)(v > peak ? v : peak), peaks + j);
      });
    }
    const Index found = is_few ? InBestBuckets(scores, count, k, width)
                               : AboveKthPeak(scores, count, k, peaks, width, positions);
    for (Index i = 0; i < found; ++i) kept[i] = scores[positions[i]];
    Sort(found);
    return std::min(found, k);
  }

  JCS_INLINE Index InBestBuckets(const T* scores, Index count, Index k, Index width) const {
    Rank(peaks, width);
    Index open = 0, found = 0;
    for (Index j = 0; j < width; ++j) buckets[open] = j, open += ranks[j] < k;
    T bar = peaks[buckets[0]];
    for (Index b = 1; b < open; ++b) bar = std::min(bar, peaks[buckets[b]]);
    bar = std::max<T>(bar, 0);
    for (Index start = 0; start < count; start += width) {
      for (Index b = 0, j; b < open && (j = start + buckets[b]) < count; ++b) {
        positions[found] = j, found += scores[j] >= bar;
      }
    }
    return found;
  }

  __attribute__((noinline)) static Index AboveKthPeak(const T* scores, Index count, Index k,
                                                      T* peaks, Index width, int32_t* positions) {
    if (k < width) std::nth_element(peaks, peaks + width - k, peaks + width);
    const T bar = k < width ? std::max<T>(peaks[width - k], 0) : 0;
    Index found = 0;
    for (Index j = 0; j < count; ++j) positions[found] = j, found += scores[j] >= bar;
    return found;
  }

  // For each score, how many are larger.
  JCS_INLINE void Rank(const T* scores, Index count) const {
    for (Index j = 0; j < count; j += L::kLanes) {
      V own, even{}, odd{};
      L::Load(own, scores + j);
      Index i = 0;
      for (; i + 1 < count; i += 2) {
        even = scores[i] > own ? even + 1 : even, odd = scores[i + 1] > own ? odd + 1 : odd;
      }
      if (i < count) even = scores[i] > own ? even + 1 : even;
      L::Store(V(even + odd), ranks + j);
    }
  }

  // A radix sort, since the bits of magnitudes are in the same order as they are.
  __attribute__((noinline)) static void SortMany(const T* scores, Index count, int32_t* order) {
    std::vector<int32_t> spare(count);
    int32_t *from = order, *to = spare.data();
    std::iota(order, order + count, 0);
    for (size_t shift = 0; shift < 8 * sizeof(T); shift += 8, std::swap(from, to)) {
      const auto digit = [=](int32_t i) {
        const T magnitude = std::abs(scores[i]);  // of −0
        std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t> bits;
        std::memcpy(&bits, &magnitude, sizeof(T));
        return ~bits >> shift & 255;
      };
      Index starts[257] = {};
      for (Index i = 0; i < count; ++i) ++starts[digit(i) + 1];
      std::partial_sum(starts, starts + 257, starts);
      for (Index i = 0; i < count; ++i) to[starts[digit(from[i])]++] = from[i];
    }
  }
};

// A task is one row of scores.
template <typename T>
struct Largest {
  const T* scores;
  int32_t* indices;
  Index n, width;
  T* scratch;

  Index room() const { return Selection<T, 16>::Room(n + 1); }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    Arena<T> arena{scratch + worker * room()};
    const Selection<T, Bytes> best(arena, n + 1);
    const Index found = best.Top(scores + task * n, n, width);
    for (Index i = 0; i < width; ++i) {
      indices[task * width + i] = i < found ? best.positions[best.order[i]] : n;
    }
  }
};

inline ffi::Error FindLargest(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                              Index width, Index vector_bytes) {
  const Buffers b{args, results};
  if (width == 0) return ffi::Error::Success();
  return WithReal(b[0], [&](auto real) {
    using T = decltype(real);
    const Index rows = b.Length(0, 0), n = b.Length(0, 1), work = n + 32 * width;
    const Largest<T> job{b.In<T>(0), b.Out<int32_t>(0), n, width, nullptr};
    RunWithScratch(Workers(pool, vector_bytes, rows > 1 ? rows * work : 0), job, rows, work);
  });
}

// A task is one sparse vector.
template <typename T>
struct ByMagnitude {
  const int32_t* indices;
  const T* values;
  int32_t* sorted_indices;
  T* sorted_values;
  Index given, width, n;
  T* scratch;

  Index room() const { return Selection<T, 16>::Room(given); }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    Arena<T> arena{scratch + worker * room()};
    const Selection<T, Bytes> best(arena, given);
    const Index from = task * given, to = task * width;
    Index count = 0;
    for (Index i = 0; i < given; ++i) {
      if (indices[from + i] >= n || values[from + i] == 0) continue;
      best.kept[count] = std::isnan(values[from + i]) ? INFINITY : std::abs(values[from + i]);
      best.positions[count++] = i;
    }
    best.Sort(count);
    std::fill_n(sorted_indices + to, width, n), std::fill_n(sorted_values + to, width, T{0});
    for (Index i = 0; i < std::min(count, width); ++i) {
      const Index at = from + best.positions[best.order[i]];
      sorted_indices[to + i] = indices[at], sorted_values[to + i] = values[at];
    }
  }
};

inline ffi::Error SortByMagnitude(ffi::ThreadPool pool, ffi::RemainingArgs args,
                                  ffi::RemainingRets results, Index width, Index n,
                                  Index vector_bytes) {
  const Buffers b{args, results};
  return WithReal(b[1], [&](auto real) {
    using T = decltype(real);
    const Index rows = b.Length(0, 0), given = b.Length(0, 1), work = 8 * (given + width);
    const ByMagnitude<T> job{b.In<int32_t>(0), b.In<T>(1), b.Out<int32_t>(0), b.Out<T>(1),
                             given,            width,      n,                 nullptr};
    RunWithScratch(Workers(pool, vector_bytes, rows * work), job, rows, work);
  });
}

}  // namespace jcs
