// Pursuits on a whole Gram matrix, or on rows that are fetched on demand. See __init__.py.
#pragma once

#include <string_view>

#include "follow/held_rows.h"
#include "follow/steps.h"

namespace jcs {

// A seat is memory for one pursuit. With every row at hand, a task is a signal, in its worker's
// seat. Otherwise a task is a seat, whose signals go on one after another until one must wait.
template <typename T>
struct Follow {
  const Pursuits<T>* call;
  T *seats, *scratch;
  Progress<T>* progress = nullptr;
  Index seat_count = 0, guesses = 0;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    using S = Steps<T, Bytes>;
    const Pursuits<T> own = *call;
    Progress<T> alone{task}, &at = progress ? progress[task] : alone;
    const Arena<T> seat{seats + (progress ? task : worker) * S::SeatRoom(own)};
    const Arena<T> spare{scratch + worker * S::SpareRoom(own.atoms)};
    while (at.signal < own.signals && S(own, at, seat, spare).Run(guesses) && progress) {
      at = {at.signal + seat_count};
    }
  }
};

template <typename T>
Pursuits<T> PursuitsOf(const Buffers& b, const Atoms<T>& atoms, Index width, std::string_view name,
                       bool by_noise, double limit, const Workers& helpers) {
  const Rule rule = name == "lasso"        ? Rule::kLasso
                    : name == "positive"   ? Rule::kPositive
                    : name == "strong"     ? Rule::kStrong
                    : name == "foba"       ? Rule::kFoBa
                    : name == "orthogonal" ? Rule::kOrthogonal
                                           : Rule::kGreedy;
  return {atoms,       b.In<T>(2),       b.In<T>(3),        b.In<T>(4),        b.In<T>(5),
          b.In<T>(6),  b.In<int32_t>(7), b.Out<int32_t>(0), b.Out<T>(1),       b.Out<T>(2),
          b.Out<T>(3), b.Out<T>(4),      b.Out<int32_t>(5), b.Out<int32_t>(6), b.Length(7, 0),
          width,       rule,             by_noise,          T(limit),          &helpers};
}

// The threads go to the signals, unless there is only one.
inline Workers Helpers(Workers workers, Index signals) {
  if (signals > 1) workers.size = 1;
  return workers;
}

inline ffi::Error FollowOnGram(ffi::ThreadPool pool, ffi::RemainingArgs args,
                               ffi::RemainingRets results, Index width, std::string_view rule,
                               bool by_noise, double limit, Index vector_bytes) {
  const Buffers b{args, results};
  if (b.Length(0, 0) == 0) return ffi::Error::InvalidArgument("The Gram matrix is empty.");
  return WithReal(b[1], [&](auto real) {
    using T = decltype(real);
    using S = Steps<T, 16>;
    const auto atoms = Atoms<T>::Of(b, b.Length(2, 0));
    const Index signals = b.Length(7, 0), work = std::max<Index>(atoms.n * width, 1);
    const Workers workers(pool, vector_bytes, signals * work), helpers = Helpers(workers, signals);
    const auto call = PursuitsOf(b, atoms, width, rule, by_noise, limit, helpers);
    const Pages<T> seats(workers.size * S::SeatRoom(call), true);
    const Pages<T> scratch(workers.size * S::SpareRoom(atoms), true);
    workers.Run(Follow<T>{&call, seats.data, scratch.data}, signals, work);
  });
}

// A pass over A pays only once it fetches some twenty rows, so the fewer signals, the more guesses.
// If A stays in cache, the arithmetic of any further rows costs more than another pass.
inline Index Guesses(Index waiting, Index bytes) {
  const double sharers = bytes <= 1 << 24 ? waiting : std::sqrt(waiting);
  return std::max<Index>(Index((kMostGuesses + 1) / sharers) - 1, 0);
}

inline ffi::Error FollowOnRows(ffi::ThreadPool pool, ffi::RemainingArgs args,
                               ffi::RemainingRets results, Index width, std::string_view rule,
                               bool by_noise, double limit, Index held, Index vector_bytes) {
  const Buffers b{args, results};
  return WithReal(b[0], [&](auto real) {
    using T = decltype(real);
    using S = Steps<T, 16>;
    constexpr Index kMostSeats = 128;
    const Index m = b.Length(0, 0), n = b.Length(0, 1), signals = b.Length(7, 0);
    if (signals == 0) return;
    const Index each = width + (rule == "foba") * width + 1 + kMostGuesses;  // that a seat pins
    const Index most = held >= n ? kMostSeats : std::clamp<Index>(held / each, 1, kMostSeats);
    const Index turns = (signals + most - 1) / most, count = (signals + turns - 1) / turns;
    const Index capacity = std::min({n, std::max(held, each), 2 * signals * each});
    HeldRows<T> rows(b.In<T>(0), b.In<T>(1), m, n, capacity);

    const Workers workers(pool, vector_bytes, m * n * count), helpers = Helpers(workers, signals);
    const auto call = PursuitsOf(b, rows.View(), width, rule, by_noise, limit, helpers);
    const Pages<T> seats(count * S::SeatRoom(call), true);
    const Pages<T> scratch(workers.size * S::SpareRoom(call.atoms), true);
    std::vector<Progress<T>> progress(count);
    for (Index i = 0; i < count; ++i) progress[i].signal = i;

    for (Index waiting = count; waiting > 0; rows.Fetch(workers)) {
      const Index guesses = Guesses(waiting, m * n * sizeof(T));
      const Follow<T> job{&call, seats.data, scratch.data, progress.data(), count, guesses};
      workers.Run(job, count, 8 * n);
      waiting = 0;
      for (const auto& at : progress) {
        for (Index i = 0; i < at.size; ++i) rows.Keep(at.support[i]);
        for (Index i = 0; i < at.best_size; ++i) rows.Keep(at.best[i]);
      }
      for (const auto& at : progress) {
        if (at.signal >= signals) continue;
        ++waiting, rows.Ask(at.next, at.needs_row);
        for (Index i = 0; i < at.guessed; ++i) rows.Ask(at.guesses[i], true);
      }
    }
  });
}

}  // namespace jcs
