// Vectors of any width.
#pragma once

#include <cstdint>

// Everything is inlined into one function per instruction set, and so compiled for that set.
#define JCS_INLINE __attribute__((always_inline))

namespace jcs {

using Index = int64_t;

template <typename T, int Bytes>
struct Lanes {
  typedef T Vector __attribute__((vector_size(Bytes)));
  static constexpr Index kLanes = Bytes / sizeof(T);

  // Calls step(value, j) for j < count, with `value` a vector while one fits and then a scalar.
  template <typename Step>
  JCS_INLINE static void Each(Index count, Step step) {
    Index j = 0;
    for (Vector v{}; j + kLanes <= count; j += kLanes) step(v, j);
    for (T v{}; j < count; ++j) step(v, j);
  }

  template <typename V>
  JCS_INLINE static auto Sum(const V& v) {
    auto sum = v[0];
#pragma GCC unroll 16
    for (Index i = 1; i < kLanes; ++i) sum += v[i];
    return sum;
  }

  // The sum of the squares of the values that `step` sets, called as by `Each`.
  template <typename Step>
  JCS_INLINE static T SumOfSquares(Index count, Step step) {
    Vector sums{};
    T rest = 0;
    Index j = 0;
    for (Vector v{}; j + kLanes <= count; j += kLanes) step(v, j), sums += v * v;
    for (T v{}; j < count; ++j) step(v, j), rest += v * v;
    return Sum(sums) + rest;
  }

  // GCC would split a memcpy of a wide vector into halves, and pass them through the stack.
  template <typename V>
  struct __attribute__((packed, may_alias)) Unaligned {
    V value;
  };

  template <typename V>
  JCS_INLINE static void Load(V& v, const T* from) {
    v = reinterpret_cast<const Unaligned<V>*>(from)->value;
  }

  template <typename V>
  JCS_INLINE static void Store(const V& v, T* to) {
    reinterpret_cast<Unaligned<V>*>(to)->value = v;
  }
};

}  // namespace jcs
