// Widening a support, and fitting one. See __init__.py.
#pragma once

#include "pursuit/active_set.h"
#include "select/cpu.h"

namespace jcs {

// A task is one signal.
template <typename T>
struct Widen {
  Atoms<T> atoms;
  const T *scales, *correlations;
  const int32_t* indices;
  const T* values;
  const int32_t* k;
  int32_t* wider;
  T* scaled;
  Index given, count;
  bool outside;
  T* scratch;

  Index room() const {
    return Selection<T, 16>::Room(atoms.n + 1) + 2 * InLines(atoms.n) + 2 * InLines(given);
  }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    using L = Lanes<T, Bytes>;
    const Index n = atoms.n, wanted = std::min<Index>(k[task], count);
    int32_t* to_indices = wider + task * (given + count);
    T* to_scaled = scaled + task * (given + count);
    std::fill_n(to_indices, given + count, n), std::fill_n(to_scaled, given + count, T{0});
    if (wanted <= 0) return;

    Arena<T> arena{scratch + worker * room()};
    const Selection<T, Bytes> best(arena, n + 1);
    T *rest = arena.Take(n), *scores = arena.Take(n), *factors = arena.Take(given);
    int32_t* support = arena.template Take<int32_t>(given);
    const int32_t* own = indices + task * given;
    Index size = 0;
    for (Index i = 0; i < given; ++i) {
      if (IsIndex(own[i], n)) support[size] = own[i], factors[size++] = values[task * given + i];
    }
    atoms.template SubtractRows<Bytes, 1>(0, n, support, size, {correlations + task * n}, {factors},
                                          {rest});
    const T* scales = this->scales;
    L::Each(n, [=](auto& v, Index j) JCS_INLINE {
      auto scale = v;
      L::Load(v, rest + j), L::Load(scale, scales + j);
      v = (v < 0 ? -v : v) * scale, v = scale > 0 ? v : -1, L::Store(v, scores + j);
    });
    for (Index i = 0; outside && i < size; ++i) scores[support[i]] = -1;
    const Index found = best.Top(scores, n, wanted);

    for (Index i = 0; i < given; ++i) {
      if (!IsIndex(own[i], n)) continue;
      to_indices[i] = own[i], to_scaled[i] = rest[own[i]] * scales[own[i]], scores[own[i]] = -1;
    }
    for (Index i = 0; i < found; ++i) {
      const Index j = best.positions[best.order[i]];
      if (scores[j] >= 0) to_indices[given + i] = j, to_scaled[given + i] = rest[j] * scales[j];
    }
  }
};

// A task is one signal.
template <typename T>
struct Fit {
  static constexpr int kSolves = 3;

  Atoms<T> atoms;
  const T *y, *correlations, *negligible;
  const int32_t *indices, *k;
  int32_t* kept_indices;
  T *kept_values, *residual_norm;
  bool* is_accurate;
  Index given, width;
  T ridge, limit;
  T* scratch;
  Index between_tables;  // or 0, if the signals share one

  Index room() const {
    return ActiveSet<T, 16>::Room(atoms, given) + Selection<T, 16>::Room(given) +
           (given + 1) * InLines(given);
  }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    Atoms<T> atoms = this->atoms;
    atoms.table += task * between_tables;
    const Index n = atoms.n, stride = InLines(given);
    int32_t* to_indices = kept_indices + task * width;
    T* to_values = kept_values + task * width;
    std::fill_n(to_indices, width, n), std::fill_n(to_values, width, T{0});
    Arena<T> arena{scratch + worker * room()};
    ActiveSet<T, Bytes> set(arena, atoms, given, y + task * atoms.m, correlations + task * n);
    const Selection<T, Bytes> best(arena, given);
    T* block = arena.Take(given * stride);
    int32_t* support = arena.template Take<int32_t>(given);

    Index count = 0;
    for (Index i = 0; k[task] > 0 && i < given; ++i) {
      support[count] = indices[task * given + i], count += IsIndex(support[count], n);
    }
    // Read all at once, the scattered entries arrive side by side.
    for (Index i = 0; i < count; ++i) {
      __builtin_prefetch(set.correlations + support[i]);
      atoms.template Inner<Bytes>(support[i], support, i + 1, block + i * stride);
    }
    bool holds = true;
    for (Index i = 0; holds && i < count; ++i) {
      block[i * stride + i] += ridge, holds = set.Add(support[i], block + i * stride, limit);
    }
    if (!(is_accurate[task] = holds)) set.size = 0;

    set.Solve(set.wanted, set.values);
    for (int turn = 1; ridge > 0 && turn < kSolves; ++turn) {
      for (Index i = 0; i < set.size; ++i) set.spare[i] = set.wanted[i] + ridge * set.values[i];
      set.Solve(set.spare, set.values);
    }
    if (ridge == 0) set.Refine(0, nullptr, negligible[task]);

    for (Index i = 0; i < set.size; ++i) best.kept[i] = std::abs(set.values[i]);
    best.Sort(set.size);
    const Index size = std::min<Index>({set.size, k[task], width});
    for (Index i = 0; i < size; ++i) {
      to_indices[i] = set.indices[best.order[i]], to_values[i] = set.values[best.order[i]];
    }
    const T* residual = size > 0 ? set.residual : set.y;
    if (size > 0) atoms.template Residual<Bytes>(set.y, to_indices, to_values, size, set.residual);
    residual_norm[task] = std::sqrt(Lanes<T, Bytes>::Dot(residual, residual, atoms.m));
  }
};

// Signals with a k of 0 are finished, and must not wake a thread.
Index Unfinished(const int32_t* k, Index signals) {
  return std::count_if(k, k + signals, [](int32_t count) { return count > 0; });
}

ffi::Error WidenAll(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                    Index count, bool outside, Index vector_bytes) {
  const Buffers b{args, results};
  if (!b.Length(0, 0)) return ffi::Error::InvalidArgument("Widening needs the Gram matrix.");
  return WithReal(b[1], [&](auto real) {
    using T = decltype(real);
    const auto atoms = Atoms<T>::Of(b, b.Length(2, 0));
    const Widen<T> job{atoms,            b.In<T>(2),        b.In<T>(3),  b.In<int32_t>(4), b.In<T>(5),
                       b.In<int32_t>(6), b.Out<int32_t>(0), b.Out<T>(1), b.Length(4, 1),   count,
                       outside,          nullptr};
    const Index signals = b.Length(6, 0), work = job.atoms.Work(8);
    RunWithScratch(Workers(pool, vector_bytes, Unfinished(job.k, signals) * work), job, signals, work);
  });
}

ffi::Error FitAll(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                  Index width, double ridge, double limit, Index vector_bytes) {
  const Buffers b{args, results};
  return WithReal(b[1], [&](auto real) {
    using T = decltype(real);
    auto atoms = Atoms<T>::Of(b, b.Length(3, 1));
    const bool is_own = b[1].dimensions().size() == 3;
    if (is_own) atoms.m = b.Length(1, 2);
    const Fit<T> job{atoms,            b.In<T>(2),       b.In<T>(3),        b.In<T>(4),
                     b.In<int32_t>(5), b.In<int32_t>(6), b.Out<int32_t>(0), b.Out<T>(1),
                     b.Out<T>(2),      b.Out<bool>(3),   b.Length(5, 1),    width,
                     T(ridge),         T(limit),         nullptr,           is_own * atoms.n * atoms.m};
    const Index signals = b.Length(6, 0), work = 8 * job.given * job.given + width * job.atoms.m;
    RunWithScratch(Workers(pool, vector_bytes, Unfinished(job.k, signals) * work), job, signals, work);
  });
}

}  // namespace jcs
