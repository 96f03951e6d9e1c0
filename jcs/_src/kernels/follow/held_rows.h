// Rows of the Gram matrix of A's columns at unit length, fetched a block at a time and then kept.
#pragma once

#include <vector>

#include "build/pages.h"
#include "dense_product/rows_times.h"
#include "pursuit/atoms.h"

namespace jcs {

// A task copies some entries of each wanted column of A, at unit length.
template <typename T>
struct GatherAtoms {
  static constexpr Index kRows = 64;
  const T *A, *inverse_norms;
  Index m, n;
  const int32_t* wanted;
  Index count;
  T* const* atoms;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index) const {
    for (Index i = 0; i < count; ++i) {
      const Index j = wanted[i];
      const T factor = inverse_norms[j];
      T* to = atoms[j];
      for (Index r = task * kRows; r < std::min(m, (task + 1) * kRows); ++r) to[r] = A[r * n + j] * factor;
    }
  }
};

// A task turns one row of products with the columns into products with the atoms.
template <typename T>
struct ScaleRows {
  T* const* rows;
  const T* inverse_norms;
  Index n;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index) const {
    using L = Lanes<T, Bytes>;
    L::Each(n, [row = rows[task], factors = inverse_norms](auto& v, Index j) JCS_INLINE {
      auto factor = v;
      L::Load(v, row + j), L::Load(factor, factors + j), v *= factor, L::Store(v, row + j);
    });
  }
};

// Each round, `Keep` the atoms in use, `Ask` for others, and `Fetch`. The oldest of the rest give
// way, so `capacity` must exceed what one round keeps and asks for, or else be n.
template <typename T>
class HeldRows {
 public:
  HeldRows(const T* A, const T* inverse_norms, Index m, Index n, Index capacity)
      : A(A), inverse_norms(inverse_norms), m(m), n(n),
        pages(capacity * (InLines(m) + InLines(n)), false),
        rows(n), atoms(n), last_used(n, -1), owners(capacity, -1) {}

  Atoms<T> View() const { return {nullptr, nullptr, n, m, 0, rows.data(), atoms.data()}; }

  void Keep(Index j) { last_used[j] = round; }

  void Ask(Index j, bool with_row) {
    Keep(j);
    if (!atoms[j]) atoms[j] = Vacate(j), new_atoms.push_back(j);
    if (!with_row || rows[j]) return;
    rows[j] = atoms[j] + InLines(m);
    factors.push_back(atoms[j]), new_rows.push_back(rows[j]);
  }

  void Fetch(const Workers& workers) {
    using G = GatherAtoms<T>;
    const Index gathered = new_atoms.size(), count = new_rows.size();
    const G gather{A, inverse_norms, m, n, new_atoms.data(), gathered, atoms.data()};
    if (gathered) workers.Run(gather, (m + G::kRows - 1) / G::kRows, 16 * G::kRows * gathered);
    if (count) {
      RowsTimes<T>(workers, factors.data(), count, A, m, n, n, new_rows.data());
      workers.Run(ScaleRows<T>{new_rows.data(), inverse_norms, n}, count, n);
    }
    new_atoms.clear(), factors.clear(), new_rows.clear(), ++round;
  }

 private:
  T* Vacate(Index j) {
    do hand = (hand + 1) % Index(owners.size());
    while (owners[hand] >= 0 && last_used[owners[hand]] == round);
    if (owners[hand] >= 0) rows[owners[hand]] = atoms[owners[hand]] = nullptr;
    owners[hand] = j;
    return pages.data + hand * (InLines(m) + InLines(n));
  }

  const T *A, *inverse_norms;
  const Index m, n;
  Pages<T> pages;
  std::vector<T*> rows, atoms, new_rows;
  std::vector<const T*> factors;
  std::vector<Index> last_used;
  std::vector<int32_t> owners, new_atoms;
  Index hand = -1, round = 0;
};

}  // namespace jcs
