// Unit atoms, and a batch of signals to explain by them.
#pragma once

#include <cmath>
#include <iterator>

#include "build/scratch.h"

namespace jcs {

template <typename T>
struct Atoms {
  static constexpr Index kRun = 16, kLow = 256;  // see dyadic.py

  const T *gram, *table;  // without a Gram matrix, its entries are worked out as they are needed
  Index n, m;
  Index order;  // of the Hadamard matrix if the tables are dyadic, and otherwise 0
  // In place of `gram` and `table`: where each atom's row and each atom is, if it has been fetched.
  const T *const *held_rows = nullptr, *const *held_atoms = nullptr;

  static Atoms Of(const Buffers& b, Index n) {
    const Index rows = b.Length(0, 0), order = 0 < rows && rows < n ? b.Length(0, 1) : 0;
    return {rows ? b.In<T>(0) : nullptr, b.In<T>(1), n, b.Length(1, 1), order};
  }

  // The entries read in order to correlate every atom with a combination of `size`.
  Index Work(Index size) const { return n * (gram ? size : m); }

  JCS_INLINE const T* Row(Index i) const { return held_rows ? held_rows[i] : gram + i * n; }
  JCS_INLINE const T* Atom(Index i) const { return held_atoms ? held_atoms[i] : table + i * m; }

  JCS_INLINE const T* DyadicGram(Index i, Index j) const {
    return gram + (i & (kRun - 1)) * order + (j ^ (i & -kRun));
  }

  template <typename L, typename V>
  JCS_INLINE void LoadDyadicAtom(V& v, Index i, Index j) const {
    V high;
    L::Load(v, table + (i & (kLow - 1)) * m + j), L::Load(high, table + (kLow + i / kLow) * m + j);
    v *= high;
  }

  // The inner product of an atom with x.
  template <int Bytes>
  JCS_INLINE T Overlap(Index index, const T* x) const {
    using L = Lanes<T, Bytes>;
    if (!order) return L::Dot(Atom(index), x, m);
    double total = 0;
    T part[512];
    for (Index start = 0; start < m; start += std::size(part)) {
      const Index count = std::min<Index>(std::size(part), m - start);
      L::Each(count, [&](auto& v, Index j) JCS_INLINE {
        LoadDyadicAtom<L>(v, index, start + j), L::Store(v, part + j);
      });
      total += L::ShortDot(part, x + start, count);
    }
    return T(total);
  }

  // to[i] = the inner product of atoms `index` and indices[i].
  template <int Bytes>
  JCS_INLINE void Inner(Index index, const int32_t* indices, Index size, T* to) const {
    for (Index i = 0; order && i < size; ++i) to[i] = gram[index ^ indices[i]];
    for (Index i = 0; !order && i < size; ++i) {
      const T* row = gram || held_rows ? Row(indices[i]) : nullptr;  // in cache, unlike a new one
      to[i] = row ? row[index] : Lanes<T, Bytes>::Dot(Atom(index), Atom(indices[i]), m);
    }
  }

  // to = y - (the sum of values[i] * atom indices[i]). With no Gram matrix, a null y is zeros.
  template <int Bytes>
  JCS_INLINE void Residual(const T* y, const int32_t* indices, const T* values, Index size,
                           T* to) const {
    using L = Lanes<T, Bytes>;
    const auto stored = [&](auto& v, Index i, Index j) JCS_INLINE { L::Load(v, Atom(i) + j); };
    if (!order) return Subtract<Bytes, 1>(stored, m, true, indices, size, {y}, {values}, {to});
    L::Each(m, [&](auto& atom, Index j) JCS_INLINE {
      auto sum = atom;
      L::Load(sum, y + j);
      for (Index i = 0; i < size; ++i) LoadDyadicAtom<L>(atom, indices[i], j), sum -= values[i] * atom;
      L::Store(sum, to + j);
    });
  }

  // to[s] = from[s] - (each atom's correlation with that sum for values[s]), by rows of the Gram
  // matrix. It is for `count` atoms from `first`, at which `from` and `to` start.
  template <int Bytes, int Sets>
  JCS_INLINE void SubtractRows(Index first, Index count, const int32_t* indices, Index size,
                               const T* const (&from)[Sets], const T* const (&values)[Sets],
                               T* const (&to)[Sets]) const {
    using L = Lanes<T, Bytes>;
    const auto stored = [&](auto& v, Index i, Index j) JCS_INLINE { L::Load(v, Row(i) + first + j); };
    const auto dyadic = [&](auto& v, Index i, Index j) JCS_INLINE {
      L::Load(v, DyadicGram(i, first + j));
    };
    if (order) return Subtract<Bytes, Sets>(dyadic, count, false, indices, size, from, values, to);
    Subtract<Bytes, Sets>(stored, count, true, indices, size, from, values, to);
  }

  // to[s] = from[s] - (the sum of factors[s][i] * row indices[i]), reading each row once.
  // load(v, row, j) reads from entry j on, and unless `anywhere`, only whole vectors from the start.
  template <int Bytes, int Sets, typename Load>
  JCS_INLINE static void Subtract(Load load, Index length, bool anywhere, const int32_t* indices,
                                  Index size, const T* const (&from)[Sets],
                                  const T* const (&factors)[Sets], T* const (&to)[Sets]) {
    using L = Lanes<T, Bytes>;
    const auto pass = [&](auto& sums, Index j) JCS_INLINE {
      constexpr Index count = sizeof(sums) / sizeof(sums[0]), lanes = sizeof(sums[0]) / sizeof(T);
#pragma GCC unroll 16
      for (Index r = 0; r < count; ++r) {
        if (from[r % Sets]) L::Load(sums[r], from[r % Sets] + j + r / Sets * lanes);
      }
      for (Index i = 0; i < size; ++i) {
        const Index row = indices[i];
        auto entry = sums[0];
#pragma GCC unroll 16
        for (Index r = 0; r < count; ++r) {
          load(entry, row, j + r / Sets * lanes), sums[r] -= factors[r % Sets][i] * entry;
        }
      }
#pragma GCC unroll 16
      for (Index r = 0; r < count; ++r) L::Store(sums[r], to[r % Sets] + j + r / Sets * lanes);
    };
    constexpr Index kVectors = Bytes == 64 ? 8 : 8 / Sets;  // as many as the registers hold
    Index j = 0;
    // One sum alone waits for each addition, so a long tail is better done as part of a whole run.
    constexpr Index kWide = kVectors * L::kLanes;
    const Index least = anywhere && length >= kWide ? 2 * L::kLanes + 1 : kWide;
    for (; j + least <= length; j += kWide) {
      typename L::Vector sums[kVectors * Sets]{};
      pass(sums, std::min(j, length - kWide));
    }
    for (; j < length && length >= L::kLanes + (anywhere ? 0 : j); j += L::kLanes) {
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
