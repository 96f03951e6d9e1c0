// The loops of the lasso that want wide vectors. Only these are compiled for each instruction set.
#pragma once

#include <vector>

#include "select/cpu.h"

namespace jcs::descend {

template <typename T>
struct LineAllocator {
  using value_type = T;
  LineAllocator() = default;
  template <typename U>
  LineAllocator(const LineAllocator<U>&) {}
  T* allocate(size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), std::align_val_t(kLine)));
  }
  void deallocate(T* memory, size_t) { ::operator delete(memory, std::align_val_t(kLine)); }
  bool operator==(const LineAllocator&) const { return true; }
  bool operator!=(const LineAllocator&) const { return false; }
};

template <typename T>
using Lines = std::vector<T, LineAllocator<T>>;
using Indices = std::vector<int32_t>;

// The loops below as functions, so that the logic around them is compiled once.
template <typename T>
struct Vectors {
  Index bytes;

  // to -= the sum of factors[i] * rows[i].
  void Subtract(const T* const* rows, const T* factors, Index count, Index length, T* to) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      Index i = 0;
      for (; i + 4 < count; i += 8) SubtractFew<L, 8>(rows + i, factors + i, count - i, length, to);
      if (i + 1 < count) SubtractFew<L, 4>(rows + i, factors + i, count - i, length, to);
      if (i + 1 == count) L::Add(rows[i], -factors[i], to, length);
    });
  }

  // to[j] = rows[j] . vector. Here and below, all are padded with zeros to whole lines.
  void Dots(const T* const* rows, Index count, const T* vector, Index length, T* to) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      Index j = 0;
      for (; j + 1 < count; j += 4) {
        T* const at = to + j;
        Tile<L, 1, 4>(&vector, 1, rows + j, count - j, length, &at, 0);
      }
      if (j < count) to[j] = L::Dot(rows[j], vector, InLines(length));
    });
  }

  // to[i][j] = left[i] . right[j].
  void Products(const T* const* left, Index height, const T* const* right, Index width,
                Index length, T* const* to) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      constexpr Index kColumns = sizeof(typename L::Vector) == 64 ? 4 : 2, kBand = 32;
      for (Index band = 0; band < height; band += kBand) {
        for (Index j = 0; j < width; j += kColumns) {
          for (Index i = band; i < std::min(band + kBand, height); i += 4) {
            Tile<L, 4, kColumns>(left + i, height - i, right + j, width - j, length, to + i, j);
          }
        }
      }
    });
  }

  // How far each pull exceeds its limit, or 0; and where that is most, or `count` if nowhere.
  Index Excesses(const T* correlations, const T* limits, bool nonnegative, Index count,
                 T* to) const {
    Index most;
    On([=, &most](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      typename L::Vector v, limit, peak{}, place{}, places{};
      for (Index j = 0; j < L::kLanes; ++j) places[j] = j;
      for (Index j = 0; j < count; j += L::kLanes, places += T(L::kLanes)) {
        L::Load(v, correlations + j), L::Load(limit, limits + j);
        v = (nonnegative ? v : v < 0 ? -v : v) - limit;
        L::Store(v = v > 0 ? v : 0, to + j);
        place = v > peak ? places : place, peak = v > peak ? v : peak;
      }
      const T top = L::Reduce(peak, [](auto& a, const auto& b) JCS_INLINE { a = b > a ? b : a; });
      place = peak == top ? place : T(count);
      const T first = L::Reduce(place, [](auto& a, const auto& b) JCS_INLINE { a = b < a ? b : a; });
      most = top > 0 ? Index(first) : count;
    });
    return most;
  }

  // The penalty below which each column might enter, if the residual has moved by `drift` since its
  // correlation was taken; or -1 if that is under `least`. Counts those above `penalty`.
  Index Scores(const T* correlations, const T* norms, const T* inverse_weights, T drift,
               bool nonnegative, T least, T penalty, Index count, T* to) const {
    Index above = 0;
    On([=, &above](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      typename L::Vector v, norm, inverse;
      decltype(v > v) total{};
      for (Index j = 0; j < count; j += L::kLanes) {
        L::Load(v, correlations + j), L::Load(norm, norms + j), L::Load(inverse, inverse_weights + j);
        v = ((nonnegative ? v : v < 0 ? -v : v) + drift * norm) * inverse;
        total = v > penalty ? total + 1 : total;
        L::Store(v > least ? v : -1, to + j);
      }
      above = L::Sum(total);
    });
    return above;
  }

  // Appends where the k highest scores are, of those that are not negative.
  void Top(const T* scores, Index count, Index k, T* scratch, Indices& to) const {
    On([=, &to](auto lanes) JCS_INLINE {
      Arena<T> arena{scratch};
      const Selection<T, sizeof(typename decltype(lanes)::Vector)> best(arena, count);
      const Index found = best.Top(scores, count, k), first = to.size();
      to.resize(first + found);
      for (Index i = 0; i < found; ++i) to[first + i] = best.positions[best.order[i]];
    });
  }

  T Dot(const T* a, const T* b, Index length) const {
    T product;
    Dots(&a, 1, b, length, &product);
    return product;
  }

  void Add(const T* from, T factor, T* to, Index length) const {
    On([=](auto lanes) JCS_INLINE { decltype(lanes)::Add(from, factor, to, length); });
  }

  // Each row gains `vector` times its own factor.
  void AddOuter(const T* factors, const T* vector, T* const* rows, Index count, Index length) const {
    On([=](auto lanes) JCS_INLINE {
      for (Index i = 0; i < count; ++i) decltype(lanes)::Add(vector, factors[i], rows[i], length);
    });
  }

 private:
  template <typename Body>
  struct Job {
    Body body;

    template <int Bytes>
    JCS_INLINE void Run(Index, Index) const {
      body(Lanes<T, Bytes>{});
    }
  };

  template <typename Body>
  void On(Body body) const {
#ifdef __x86_64__
    if (bytes == 64) return RunAvx512(Job<Body>{body}, 0, 1, 0);
    if (bytes == 32) return RunAvx2(Job<Body>{body}, 0, 1, 0);
#endif
    RunBaseline(Job<Body>{body}, 0, 1, 0);
  }

  template <typename L, int Count>
  JCS_INLINE static void SubtractFew(const T* const* rows, const T* factors, Index count,
                                     Index length, T* to) {
    const T* from[Count];
    T by[Count];
#pragma GCC unroll 8
    for (int i = 0; i < Count; ++i) from[i] = rows[i < count ? i : 0], by[i] = i < count ? factors[i] : 0;
    L::Each(length, [&](auto& v, Index j) JCS_INLINE {
      auto sum = v;
      L::Load(sum, to + j);
#pragma GCC unroll 8
      for (int i = 0; i < Count; ++i) L::Load(v, from[i] + j), sum -= by[i] * v;
      L::Store(sum, to + j);
    });
  }

  // In runs, so that the error does not grow with `length`.
  template <typename L, int Rows, int Columns>
  JCS_INLINE static void Tile(const T* const* left, Index height, const T* const* right,
                              Index width, Index length, T* const* to, Index offset) {
    constexpr Index kRun = 256 * L::kLanes;
    const T *a[Rows], *b[Columns];
#pragma GCC unroll 4
    for (int i = 0; i < Rows; ++i) a[i] = left[i < height ? i : 0];
#pragma GCC unroll 4
    for (int j = 0; j < Columns; ++j) b[j] = right[j < width ? j : 0];
    T totals[Rows][Columns]{};
    for (Index start = 0; start < length; start += kRun) {
      typename L::Vector sums[Rows][Columns]{}, u, v[Columns];
      for (Index k = start; k < std::min(start + kRun, length); k += L::kLanes) {
#pragma GCC unroll 4
        for (int j = 0; j < Columns; ++j) L::Load(v[j], b[j] + k);
#pragma GCC unroll 4
        for (int i = 0; i < Rows; ++i) {
          L::Load(u, a[i] + k);
#pragma GCC unroll 4
          for (int j = 0; j < Columns; ++j) sums[i][j] += u * v[j];
        }
      }
#pragma GCC unroll 16
      for (int at = 0; at < Rows * Columns; ++at) {
        const int i = at / Columns, j = at % Columns;
        totals[i][j] += L::Reduce(sums[i][j], [](auto& s, const auto& t) JCS_INLINE { s += t; });
      }
    }
#pragma GCC unroll 16
    for (int at = 0; at < Rows * Columns; ++at) {
      const int i = at / Columns, j = at % Columns;
      if (i < height && j < width) to[i][offset + j] = totals[i][j];
    }
  }
};

}  // namespace jcs::descend
