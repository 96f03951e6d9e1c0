// One signal's pursuit, for as long as its steps are ordinary and their rows are at hand.
#pragma once

#include <limits>
#include <utility>

#include "follow/screen.h"
#include "select/cpu.h"

namespace jcs {

enum class Rule { kGreedy, kPositive, kStrong, kFoBa, kOrthogonal, kLasso };

constexpr Index kMostGuesses = 19;  // at the atoms to come, whenever a pursuit must wait for one

// The operands and results of a call. See __init__.py.
template <typename T>
struct Pursuits {
  Atoms<T> atoms;
  const T *weights, *y, *correlations, *negligible, *goal;
  const int32_t* k;
  int32_t* indices;
  T *values, *drifts, *residual_norm, *penalty;
  int32_t *steps, *boundary;
  Index signals, width;
  Rule rule;
  bool by_noise;
  T limit;
  const Workers* helpers;  // with whom one signal may share a step
};

// Where a pursuit stands, with its arrays in a seat's memory.
template <typename T>
struct alignas(kLine) Progress {
  Index signal;
  Index size = 0, steps = 0, spent = 0;
  bool is_screened = true;
  Index next = -1;  // the atom that is about to enter
  T now = 0;        // the penalty, on the path
  T along = 0;      // and there the correlation of `next`
  // FoBa's best support so far, and by how much the squared residual now exceeds that one's.
  int32_t* best = nullptr;
  Index best_size = 0;
  T excess = 0;
  // While it waits: the atoms in use, whether `next` needs its row, and those likely to follow.
  const int32_t* support = nullptr;
  bool needs_row = true;
  Index guessed = 0;
  int32_t guesses[kMostGuesses];
};

// A task is `Atoms::SubtractRows` for a stretch of the atoms.
template <typename T, int Sets>
struct Subtraction {
  const Atoms<T>* atoms;
  const int32_t* indices;
  Index size;
  const T *from, *values[Sets];  // the later sets start from zero
  T* to[Sets];
  Index stretch = atoms->n;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index) const {
    const Atoms<T> own = *atoms;
    const Index first = task * stretch, count = std::min(stretch, own.n - first);
    const T* starts[Sets] = {from ? from + first : nullptr};
    T* ends[Sets];
    for (int s = 0; s < Sets; ++s) ends[s] = to[s] + first;
    own.template SubtractRows<Bytes, Sets>(first, count, indices, size, starts, values, ends);
  }

  void operator()(Workers workers) {
    if (size * atoms->n < 16 * kGrain) workers.size = 1;
    if (workers.size > 1) stretch = 1024;
    workers.Run(*this, (atoms->n + stretch - 1) / stretch, (size + 1) * stretch);
  }
};

template <typename T, int Bytes>
struct Steps {
  using L = Lanes<T, Bytes>;
  using Select = Selection<T, Bytes>;
  using Screened = Screen<T, Bytes>;

  const Pursuits<T>& call;
  Progress<T>& at;
  const Index n, room_for;
  const T tiny, goal;
  ActiveSet<T, Bytes> set;
  T *signed_weights, *drift, *lagged;
  T* gains;   // for FoBa, the fall in the squared residual on last reaching each size
  T* rest;    // the correlations with the residual
  T* shares;  // of each atom's square: that in the support's span for `Screen`, or outside for OLS
  T* scores;  // this and the rest need not outlast a wait
  Arena<T> spare;
  const T energy;

  static Index SeatRoom(const Pursuits<T>& call) {
    return ActiveSet<T, Bytes>::Room(call.atoms, call.width) + 5 * InLines(call.width + 1) +
           2 * InLines(call.atoms.n);
  }

  static Index SpareRoom(const Atoms<T>& atoms) {
    return InLines(atoms.n) + (atoms.held_rows ? Select::Room(atoms.n + 1) : 0);
  }

  JCS_INLINE Steps(const Pursuits<T>& call, Progress<T>& at, Arena<T> seat, Arena<T> scratch)
      : call(call),
        at(at),
        n(call.atoms.n),
        room_for(std::min<Index>(call.k[at.signal], call.width)),
        tiny(call.negligible[at.signal]),
        goal(call.goal[at.signal]),
        set(seat, call.atoms, call.width, call.y + at.signal * call.atoms.m,
            call.correlations + at.signal * n),
        signed_weights(seat.Take(call.width + 1)),
        drift(seat.Take(call.width + 1)),
        lagged(seat.Take(call.width + 1)),
        gains(seat.Take(call.width + 1)),
        rest(seat.Take(n)),
        shares(seat.Take(n)),
        scores(scratch.Take(n)),
        spare(scratch),
        energy(L::Dot(set.y, set.y, call.atoms.m)) {
    set.size = at.size, at.best = seat.template Take<int32_t>(call.width + 1);
  }

  // Goes on to the end and writes the results; or says false, and what it lacks and may lack next.
  JCS_INLINE bool Run(Index guesses) {
    const bool is_path = call.rule == Rule::kLasso, is_foba = call.rule == Rule::kFoBa;
    if (at.next < 0) at.now = is_path ? 2 * std::sqrt(energy) : 0, call.boundary[at.signal] = n;
    while (at.next >= 0 || (is_path ? ChooseOnPath() : Choose())) {
      at.needs_row = is_path || is_foba || set.size + 1 < room_for;
      const T* const* held = at.needs_row ? call.atoms.held_rows : call.atoms.held_atoms;
      if (held && !held[at.next]) return Wait(guesses), false;
      const Index atom = std::exchange(at.next, -1);
      if (!set.Add(atom, call.limit)) {
        if (is_path) call.boundary[at.signal] = atom;
        break;
      }
      if (is_path) {
        signed_weights[set.size - 1] = std::copysign(call.weights[atom], at.along);
        SolveOnPath();
        continue;
      }
      const T coordinate = drift[set.size - 1] = set.Extend();
      if (!IsOrdinary(coordinate)) {
        --set.size, set.Solve(set.wanted, set.values);
        break;
      }
      ++at.steps;
      if (is_foba && !StepBack(coordinate * coordinate)) break;
    }
    if (is_foba) ReturnToBest();
    return Finish(is_path), true;
  }

  // Sets the next atom of a greedy rule, if there is to be one.
  JCS_INLINE bool Choose() {
    if (set.size >= room_for || !(Spare() < 0)) return false;
    if (call.rule == Rule::kOrthogonal) return ChooseByGain();
    const bool is_positive = call.rule == Rule::kPositive;
    const bool is_screened = at.is_screened &= Screened::Pays(call.atoms, set.size, room_for);
    Screened screen = Screening();
    Index best = is_screened && set.size > 0 ? screen.Next() : -1;
    T top = screen.top;
    if (best < 0) {
      Subtraction<T, 1>{&call.atoms, set.indices, set.size, set.correlations, {set.values}, {rest}}(
          *call.helpers);
      if (is_screened) screen.Clear();
      if (is_positive) Score();
      best = Select::Largest(is_positive ? scores : rest, n);
      top = best < n ? std::abs(rest[best]) : 0;
    }
    return best < n && top > tiny && (at.next = best, true);
  }

  // The atom that would shrink the residual most. Each gain is overstated by its rounding error, so
  // that one too close to the support to be judged wins, and is refused.
  JCS_INLINE bool ChooseByGain() {
    constexpr T kNever = std::numeric_limits<T>::infinity(), kUnit = std::numeric_limits<T>::epsilon();
    const T coordinate = set.size ? drift[set.size - 1] : 0;
    const T doubt = kUnit * call.limit * call.limit, blur = tiny * tiny;
    Subtraction<T, 1>{&call.atoms, set.indices, set.size, nullptr, {set.size ? set.Newest() : nullptr},
                      {scores}}(*call.helpers);
    if (set.size == 0) {
      std::copy_n(set.correlations, n, rest);
      for (Index j = 0; j < n; ++j) shares[j] = call.weights[j] > 0 ? 1 - doubt : kNever;
    } else {
      shares[set.indices[set.size - 1]] = kNever;
    }
    L::Each(n, [=, rest = rest, shares = shares, scores = scores](auto& v, Index j) JCS_INLINE {
      auto along = v, share = v;
      L::Load(along, scores + j), L::Load(v, rest + j), L::Load(share, shares + j);
      v += coordinate * along, share -= along * along;
      L::Store(v, rest + j), L::Store(share, shares + j);
      v = (v * v + blur) / (share > kUnit * kUnit ? share : kUnit * kUnit), L::Store(v, scores + j);
    });
    const Index best = Select::Largest(scores, n);
    return best < n && std::abs(rest[best]) > tiny && (at.next = best, true);
  }

  // After a step with this gain, drops the atoms that FoBa would, and says whether to go on.
  JCS_INLINE bool StepBack(T gain) {
    gains[set.size] = gain;
    for (T rise = -gain;;) {
      at.excess += rise;
      if (at.excess < 0 && set.size <= std::min<Index>(call.k[at.signal] / 2, call.width)) {
        std::copy_n(set.indices, at.best_size = set.size, at.best), at.excess = 0;
      }
      const auto is_weaker = [](T a, T b) { return std::abs(a) < std::abs(b); };
      const Index slot = std::min_element(set.values, set.values + set.size, is_weaker) - set.values;
      const T square = set.values[slot] * set.values[slot];
      if (set.size == 0 || !(2 * square <= gains[set.size])) return at.steps < 10 * room_for;
      const T* column = set.transposed + slot * set.stride + slot;
      const Index atom = set.indices[slot];
      rise = square / L::ShortDot(column, column, set.size - slot);
      set.Drop(slot), set.Solve(set.wanted, set.values);
      if (at.is_screened) Screening().Readmit(atom);
    }
  }

  // The factor is a triangle, so it still serves for as long as the two supports agree.
  JCS_INLINE void ReturnToBest() {
    bool is_over = set.size == call.k[at.signal];
    if (!is_over) set.Refine(0, nullptr, tiny), is_over = set.ResidualNorm() <= tiny;
    set.size = std::min(set.size, at.best_size);
    set.size = std::mismatch(at.best, at.best + set.size, set.indices).first - at.best;
    while (is_over && set.size < at.best_size) is_over = set.Add(at.best[set.size], call.limit);
    set.Solve(set.wanted, set.values), set.Overlaps(set.wanted, drift);
    if (!is_over) call.boundary[at.signal] = 0;
  }

  JCS_INLINE Screened Screening() const {
    return {set, rest, shares, lagged, scores, at.spent, T(call.rule == Rule::kPositive ? 0 : -1)};
  }

  // Follows the path past variables that leave, and sets the next atom if one enters.
  JCS_INLINE bool ChooseOnPath() {
    T& now = at.now;
    // A path that winds is left to the search, which can skip ahead.
    while (++at.steps <= 3 * set.size + 32) {
      Subtraction<T, 2>{&call.atoms, set.indices, set.size, set.correlations, {set.values, drift},
                        {rest, scores}}(*call.helpers);
      SetEntries();
      const Index best = Select::Largest(scores, n);
      T event = best < n ? scores[best] : 0, end = goal;
      Index leaving = -1;
      for (Index i = 0; i < set.size; ++i) {
        const T sign = std::copysign(T{1}, signed_weights[i]);
        const T gap = -sign * set.values[i], rate = -sign * drift[i];
        const T exit = now * rate > gap ? gap / rate : now;
        if (gap > tiny && exit >= event) event = exit, leaving = i;
      }
      if (call.by_noise) {
        const T spare = Spare();
        end = spare > 0 ? std::sqrt(spare / set.SumOfProducts(signed_weights, drift)) : 0;
      }
      if (!(event > end) || (leaving < 0 && best == n)) {
        return now = call.by_noise ? std::min(now, end) : end, false;
      }
      now = event;
      if (leaving < 0 && set.size >= room_for) return call.boundary[at.signal] = best, false;
      if (leaving < 0) return at.next = best, at.along = rest[best], true;
      std::copy(signed_weights + leaving + 1, signed_weights + set.size, signed_weights + leaving);
      set.Drop(leaving), SolveOnPath();
    }
    return false;
  }

  JCS_INLINE void SolveOnPath() const {
    set.Solve(set.wanted, set.values), set.Solve(signed_weights, drift);
  }

  // The atoms that score best now are the likeliest to be next. Few are, if few steps are left.
  JCS_INLINE void Wait(Index guesses) {
    at.size = set.size, at.support = set.indices, at.guessed = 0;
    const Index horizon = std::min({3 * guesses, room_for - set.size + 1, n});
    if (!at.needs_row || horizon <= 0) return;
    if (call.rule != Rule::kLasso && call.rule != Rule::kOrthogonal) Score();
    const Select best(spare, n + 1);
    const Index found = best.Top(scores, n, horizon);
    for (Index i = 0; i < found && at.guessed < guesses; ++i) {
      const Index j = best.positions[best.order[i]];
      if (j != at.next && scores[j] > 0 && !call.atoms.held_rows[j]) at.guesses[at.guessed++] = j;
    }
  }

  JCS_INLINE void Finish(bool is_path) const {
    for (Index i = 0; is_path && i < set.size; ++i) set.values[i] -= at.now * drift[i];
    set.Refine(at.now, is_path ? signed_weights : nullptr, tiny);
    for (Index i = 0; is_path && i < set.size; ++i) {
      if (set.values[i] * signed_weights[i] < 0) set.values[i] = 0;
    }
    call.residual_norm[at.signal] = set.ResidualNorm(), call.penalty[at.signal] = at.now;
    call.steps[at.signal] = at.steps;
    const Index first = at.signal * call.width, last = first + call.width;
    std::fill(std::copy_n(set.indices, set.size, call.indices + first), call.indices + last, n);
    std::fill(std::copy_n(set.values, set.size, call.values + first), call.values + last, T{0});
    std::fill(std::copy_n(drift, set.size, call.drifts + first), call.drifts + last, T{0});
  }

  // The square of the noise, less that of the fit's residual; or -1 if that is clearly negative.
  JCS_INLINE T Spare() const {
    if (!call.by_noise) return -1;
    const T doubt = std::sqrt(std::numeric_limits<T>::epsilon()) * energy;
    if (energy - set.SumOfProducts(set.wanted, set.values) > goal * goal + doubt) return -1;
    const T left = set.ResidualNorm();
    return (goal - left) * (goal + left);
  }

  JCS_INLINE bool IsOrdinary(T coordinate) const {
    if (call.rule != Rule::kPositive && call.rule != Rule::kStrong) return true;
    bool holds = true;
    for (Index i = 0; i < set.size; ++i) {
      const T value = set.values[i];
      holds &= call.rule == Rule::kPositive ? value >= 0 : 2 * value * value > coordinate * coordinate;
    }
    return holds;
  }

  JCS_INLINE void Score() const {
    const T flip = call.rule == Rule::kPositive ? 0 : -1;
    L::Each(n, [=, rest = rest, scores = scores](auto& v, Index j) JCS_INLINE {
      L::Load(v, rest + j), v = v > flip * v ? v : flip * v, L::Store(v, scores + j);
    });
  }

  // Turns the scores from negated slopes into the penalty at which each atom would enter, or 0.
  JCS_INLINE void SetEntries() const {
    const T now = at.now, floor = tiny / 4, *weights = call.weights;
    L::Each(n, [=, rest = rest, scores = scores](auto& gap, Index j) JCS_INLINE {
      auto rate = gap, weight = gap;
      L::Load(gap, rest + j), L::Load(rate, scores + j), L::Load(weight, weights + j);
      rate = weight + (gap < 0 ? -rate : rate);
      gap = gap < 0 ? -gap : gap;
      rate = now * rate > gap ? gap / rate : now;
      L::Store(gap > floor ? rate : 0, scores + j);
    });
    for (Index i = 0; i < set.size; ++i) scores[set.indices[i]] = 0;
  }
};

}  // namespace jcs
