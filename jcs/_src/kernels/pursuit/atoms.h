// Unit atoms, and a batch of signals to explain by them.
#pragma once

#include <cmath>

#include "build/scratch.h"

namespace jcs {

template <typename T>
struct Atoms {
  const T *gram, *table;  // without a Gram matrix, its entries are worked out as they are needed
  Index n, m;

  static Atoms Of(const Buffers& b) {
    return {b.Length(0, 0) ? b.In<T>(0) : nullptr, b.In<T>(1), b.Length(1, 0), b.Length(1, 1)};
  }

  // The entries read in order to correlate every atom with a combination of `size`.
  Index Work(Index size) const { return n * (gram ? size : m); }

  // to[i] = the inner product of atoms `index` and indices[i].
  template <int Bytes>
  JCS_INLINE void Inner(Index index, const int32_t* indices, Index size, T* to) const {
    for (Index i = 0; gram && i < size; ++i) to[i] = gram[index * n + indices[i]];
    for (Index i = 0; !gram && i < size; ++i) {
      to[i] = Lanes<T, Bytes>::Dot(table + index * m, table + indices[i] * m, m);
    }
  }

  // to = y - (the sum of values[i] * atom indices[i]). A null y stands for zeros.
  template <int Bytes>
  JCS_INLINE void Residual(const T* y, const int32_t* indices, const T* values, Index size,
                           T* to) const {
    Subtract<Bytes, 1>(table, m, indices, size, {y}, {values}, {to});
  }

  // to[s] = from[s] - (every atom's correlation with that sum for values[s]). `spare` holds m.
  template <int Bytes, int Sets>
  JCS_INLINE void Correlate(const int32_t* indices, Index size, const T* const (&from)[Sets],
                            const T* const (&values)[Sets], T* const (&to)[Sets], T* spare) const {
    if (gram || !size) return Subtract<Bytes, Sets>(gram, n, indices, size, from, values, to);
    for (int s = 0; s < Sets; ++s) {
      Residual<Bytes>(nullptr, indices, values[s], size, spare);
      for (Index j = 0; j < n; ++j) {
        to[s][j] = (from[s] ? from[s][j] : 0) + Lanes<T, Bytes>::Dot(table + j * m, spare, m);
      }
    }
  }

  // to[s] = from[s] - (the sum of factors[s][i] * rows[indices[i]]), reading each row once.
  template <int Bytes, int Sets>
  JCS_INLINE static void Subtract(const T* rows, Index length, const int32_t* indices, Index size,
                                  const T* const (&from)[Sets], const T* const (&factors)[Sets],
                                  T* const (&to)[Sets]) {
    using L = Lanes<T, Bytes>;
    const auto pass = [&](auto& sums, Index j) JCS_INLINE {
      constexpr Index count = sizeof(sums) / sizeof(sums[0]), lanes = sizeof(sums[0]) / sizeof(T);
#pragma GCC unroll 16
      for (Index r = 0; r < count; ++r) {
        if (from[r % Sets]) L::Load(sums[r], from[r % Sets] + j + r / Sets * lanes);
      }
      for (Index i = 0; i < size; ++i) {
        const T* row = rows + indices[i] * length + j;
        auto entry = sums[0];
#pragma GCC unroll 16
        for (Index r = 0; r < count; ++r) {
          L::Load(entry, row + r / Sets * lanes), sums[r] -= factors[r % Sets][i] * entry;
        }
      }
#pragma GCC unroll 16
      for (Index r = 0; r < count; ++r) L::Store(sums[r], to[r % Sets] + j + r / Sets * lanes);
    };
    constexpr Index kVectors = Bytes == 64 ? 8 : 8 / Sets;  // as many as the registers hold
    Index j = 0;
    for (; j + kVectors * L::kLanes <= length; j += kVectors * L::kLanes) {
      typename L::Vector sums[kVectors * Sets]{};
      pass(sums, j);
    }
    for (; j < length && length >= L::kLanes; j += L::kLanes) {
      typename L::Vector sums[Sets]{};
      pass(sums, std::min(j, length - L::kLanes));
    }
    for (; j < length; ++j) {
      T sums[Sets]{};
      pass(sums, j);
    }
  }
};

}  // namespace jcs
