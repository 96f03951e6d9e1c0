// The atom best correlated with the residual, found by reading one row of the Gram matrix G.
//
// A step of OMP moves the old coefficients little. So `rest` holds the correlations for `lagged`
// coefficients, of which each step sets only the new one. Atom j's is then wrong by at most
// |G[support, j]| * |values - lagged|. Only the atoms whose bounds reach the best so far are worked
// out in full, and once that has cost as much as working out all, the lag is cleared.
#pragma once

#include <limits>

#include "pursuit/active_set.h"

namespace jcs {

template <typename T, int Bytes>
struct Screen {
  using L = Lanes<T, Bytes>;
  using V = typename L::Vector;
  static constexpr Index kBlock = 8 * L::kLanes;
  static constexpr Index kScattered = 3;  // what a vector costs out of turn, over one in a stream
  static constexpr T kNever = -std::numeric_limits<T>::infinity();

  const ActiveSet<T, Bytes>& set;
  T *rest, *exposure, *lagged;  // `exposure` is |G[support, j]|^2, or kNever in the support
  T* peaks;                     // of the bounds in each block
  Index& spent;                 // on full correlations since the lag was cleared, in atoms
  const T flip;                 // -1 if a negative correlation counts too, or else 0
  T base = 0, rate = 0, top = 0;
  Index best = 0;

  // Beyond this the bounds are too loose, and with few atoms or few steps there is little to save.
  JCS_INLINE static bool Pays(const Atoms<T>& atoms, Index size, Index width) {
    return !atoms.order && atoms.n >= 512 && width >= 16 && 4 * size <= atoms.m;
  }

  // After each new atom: the next, with its score in `top`; or -1 if it is time to clear the lag.
  JCS_INLINE Index Next() {
    const Index n = set.atoms.n, whole = n - n % L::kLanes, blocks = (whole + kBlock - 1) / kBlock;
    Update(whole);
    if (spent > n) return -1;
    best = n;
    // The highest bound goes first, since it sets the bar for the others.
    const Index highest = std::max_element(peaks, peaks + blocks) - peaks;
    Index first = highest * kBlock;
    for (Index j = first; j < std::min(whole, (highest + 1) * kBlock); j += L::kLanes) {
      if (BoundAt(j) >= peaks[highest]) first = j;
    }
    Examine(first);
    for (Index block = 0; block < blocks; ++block) {
      if (!(peaks[block] >= top)) continue;
      for (Index j = block * kBlock; j < std::min(whole, (block + 1) * kBlock); j += L::kLanes) {
        if (j != first && BoundAt(j) >= top) Examine(j);
      }
      if (spent > n) return -1;
    }
    if (whole < n) Examine(n - L::kLanes);
    return best;
  }

  // For when `rest` has been worked out afresh.
  JCS_INLINE void Clear() const {
    std::copy_n(set.values, set.size, lagged), spent = 0;
    if (set.size == 0) std::fill_n(exposure, set.atoms.n, T{0});
  }

  // For when an atom has left, which moves the others far. Its row may go on counting for theirs.
  JCS_INLINE void Readmit(Index j) const {
    exposure[j] = 0, spent = set.atoms.n + 1;
    for (Index i = 0; i < set.size; ++i) exposure[j] += std::pow(set.atoms.Row(set.indices[i])[j], 2);
  }

  JCS_INLINE void Update(Index whole) {
    const Index last = set.size - 1;
    const T value = lagged[last] = set.values[last], *row = set.atoms.Row(set.indices[last]);
    const T lag = std::sqrt(L::SumOfSquares(last, [&](auto& v, Index i) JCS_INLINE {
      auto old = v;
      L::Load(v, set.values + i), L::Load(old, lagged + i), v -= old;
    }));
    // The root of the exposure is at most its tangent at the value usual among random atoms.
    const T usual = std::sqrt(T(set.size) / set.atoms.m);
    base = lag * usual / 2, rate = std::max(lag / usual / 2, std::numeric_limits<T>::epsilon());
    exposure[set.indices[last]] = kNever;
    const Screen own = *this;  // which no store can alter
    for (Index start = 0; start < whole; start += kBlock) {
      V high{}, entry, correlation, exposed;
      for (Index j = start; j < std::min(whole, start + kBlock); j += L::kLanes) {
        L::Load(entry, row + j), L::Load(correlation, own.rest + j), L::Load(exposed, own.exposure + j);
        correlation -= value * entry, exposed += entry * entry;
        L::Store(correlation, own.rest + j), L::Store(exposed, own.exposure + j);
        entry = own.Bound(correlation, exposed), high = entry > high ? entry : high;
      }
      own.peaks[start / kBlock] = Peak(high);
    }
  }

  JCS_INLINE void Examine(Index j) {
    V even, odd{}, entry;
    L::Load(even, set.correlations + j);
    Index i = 0;
    for (; i + 1 < set.size; i += 2) {
      L::Load(entry, set.atoms.Row(set.indices[i]) + j), even -= set.values[i] * entry;
      L::Load(entry, set.atoms.Row(set.indices[i + 1]) + j), odd -= set.values[i + 1] * entry;
    }
    if (i < set.size) L::Load(entry, set.atoms.Row(set.indices[i]) + j), even -= set.values[i] * entry;
    const V scores = Score(even + odd);
    const T peak = Peak(scores);
    spent += kScattered * L::kLanes;
    if (!(peak >= top && peak > 0)) return;
    Index lane = 0;
    while (lane + 1 < L::kLanes && scores[lane] != peak) ++lane;
    best = peak > top ? j + lane : std::min(best, j + lane), top = peak;
  }

  JCS_INLINE T BoundAt(Index j) const {
    V correlation, exposed;
    L::Load(correlation, rest + j), L::Load(exposed, exposure + j);
    return Peak(Bound(correlation, exposed));
  }

  JCS_INLINE V Score(const V& x) const { return x > flip * x ? x : flip * x; }
  JCS_INLINE V Bound(const V& x, const V& exposed) const { return Score(x) + (base + rate * exposed); }

  JCS_INLINE static T Peak(const V& v) {
    return L::Reduce(v, [](auto& a, const auto& b) JCS_INLINE { a = b > a ? b : a; });
  }
};

}  // namespace jcs
