// The loops of the lasso that want wide vectors. Only these are compiled for each instruction set.
#pragma once

#include <utility>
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

  // to -= scale * the sum of factors[i] * rows[i].
  void Subtract(const T* const* rows, const T* factors, Index count, Index length, T* to,
                T scale = 1) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      const T* const end = factors + count;
      Index i = 0;
      for (; i + 4 < count; i += 8) {
        SubtractFew<L, 8>(rows + i, factors + i, end, scale, length, to);
      }
      if (i + 1 < count) SubtractFew<L, 4>(rows + i, factors + i, end, scale, length, to);
      if (i + 1 == count) L::Add(rows[i], -scale * factors[i], to, length);
    });
  }

  // to[j] = rows[j] . vector. Here and below, all are padded with zeros to whole lines.
  void Dots(const T* const* rows, Index count, const T* vector, Index length, T* to) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      for (Index j = 0; j < count; j += 4) {
        Tile<L, 1, 4>(&vector, 1, rows + j, count - j, length, &to, j);
      }
    });
  }

  // to[i][j] = left[i] . right[j].
  void Products(const T* const* left, Index height, const T* const* right, Index width,
                Index length, T* const* to) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      constexpr Index kColumns = sizeof(typename L::Vector) == 64 ? 4 : 2, kBand = 16;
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
      const T at = L::Reduce(place, [](auto& a, const auto& b) JCS_INLINE { a = b < a ? b : a; });
      most = top > 0 ? Index(at) : count;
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
        L::Load(v, correlations + j), L::Load(norm, norms + j);
        L::Load(inverse, inverse_weights + j);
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
    On([=, &product](auto lanes) JCS_INLINE { product = decltype(lanes)::Dot(a, b, length); });
    return product;
  }

  // row[j] *= own * scales[j].
  void Scale(T* row, T own, const T* scales, Index length) const {
    On([=](auto lanes) JCS_INLINE {
      using L = decltype(lanes);
      L::Each(length, [=](auto& v, Index j) JCS_INLINE {
        auto scale = v;
        L::Load(v, row + j), L::Load(scale, scales + j), L::Store(v = v * own * scale, row + j);
      });
    });
  }

  T LargestMagnitude(const T* x, Index length) const {
    Index at;
    On([=, &at](auto lanes) JCS_INLINE {
      at = Selection<T, sizeof(typename decltype(lanes)::Vector)>::Largest(x, length);
    });
    return at < length ? std::abs(x[at]) : 0;
  }

  void Add(const T* from, T factor, T* to, Index length) const {
    On([=](auto lanes) JCS_INLINE { decltype(lanes)::Add(from, factor, to, length); });
  }

  // Each row gains `vector` times its own factor.
  void AddOuter(const T* factors, const T* vector, T* const* to, Index count, Index length) const {
    On([=](auto lanes) JCS_INLINE {
      for (Index i = 0; i < count; ++i) decltype(lanes)::Add(vector, factors[i], to[i], length);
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
  JCS_INLINE static void SubtractFew(const T* const* rows, const T* factors, const T* end, T scale,
                                     Index length, T* to) {
    const T* from[Count];
    T by[Count];
#pragma GCC unroll 8
    for (int i = 0; i < Count; ++i) {
      const bool is_inside = i < end - factors;
      from[i] = rows[is_inside ? i : 0], by[i] = is_inside ? scale * factors[i] : 0;
    }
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
    using V = typename L::Vector;
    constexpr int kSums = Rows * Columns, kTotals = (kSums + L::kLanes - 1) / L::kLanes;
    V totals[kTotals]{};
    for (Index start = 0; start < length; start += kRun) {
      V sums[kSums], u, v[Columns];
#pragma GCC unroll 16
      for (int at = 0; at < kSums; ++at) sums[at] = V{};
      for (Index k = start; k < std::min(start + kRun, length); k += L::kLanes) {
#pragma GCC unroll 4
        for (int j = 0; j < Columns; ++j) L::Load(v[j], b[j] + k);
#pragma GCC unroll 4
        for (int i = 0; i < Rows; ++i) {
          L::Load(u, a[i] + k);
#pragma GCC unroll 4
          for (int j = 0; j < Columns; ++j) sums[i * Columns + j] += u * v[j];
        }
      }
      Fold<kSums, L::kLanes>(sums, std::make_index_sequence<L::kLanes>{});
#pragma GCC unroll 4
      for (int at = 0; at < kTotals; ++at) totals[at] += sums[at];
    }
    const T* results = reinterpret_cast<const T*>(totals);
    for (Index i = 0; i < std::min<Index>(Rows, height); ++i) {
      const T* from = results + i * Columns;
      if (width >= Columns) std::memcpy(to[i] + offset, from, sizeof(T) * Columns);
      for (Index j = 0; width < Columns && j < width; ++j) to[i][offset + j] = from[j];
    }
  }

  // Sums each of `Count` vectors over its lanes, and leaves the sums side by side at the start.
  template <int Count, int Terms, typename V, size_t... Lane>
  JCS_INLINE static void Fold(V* sums, std::index_sequence<Lane...> lanes) {
    if constexpr (Terms > 1) {
#pragma GCC unroll 8
      for (int i = 0; i < (Count + 1) / 2; ++i) {
        const V a = sums[2 * i], b = sums[Count > 1 ? 2 * i + 1 : 0];
#ifdef __clang__
        sums[i] = __builtin_shufflevector(a, b, (2 * Lane)...) +
                  __builtin_shufflevector(a, b, (2 * Lane + 1)...);
#else
        const decltype(a < a) even{(2 * Lane)...};
        sums[i] = __builtin_shuffle(a, b, even) + __builtin_shuffle(a, b, even + 1);
#endif
      }
      Fold<(Count + 1) / 2, Terms / 2>(sums, lanes);
    }
  }
};

}  // namespace jcs::descend
