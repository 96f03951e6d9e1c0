// Conjugate gradients on a few columns of a matrix, which stay in cache.
// See recovery/core/support.py.
#pragma once

#include <cmath>

#include "build/scratch.h"

namespace jcs {

// A task is one signal. The steps are those of solvers/krylov/cgls.py.
template <typename T>
struct Cgls {
  const T *matrix, *scales, *y;
  const int32_t* indices;
  const T *start, *enough;
  T *values, *residual;
  bool* is_done;
  Index m, n, width, max_steps;
  bool is_table;
  T rtol;
  T* scratch;

  Index room() const { return 7 * InLines(width) + (is_table ? 1 : 1 + width) * InLines(m); }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    using L = Lanes<T, Bytes>;
    Arena<T> arena{scratch + worker * room()};
    int32_t* slots = arena.template Take<int32_t>(width);
    int32_t* columns = arena.template Take<int32_t>(width);
    int32_t* rows = arena.template Take<int32_t>(width);
    T *x = arena.Take(width), *descent = arena.Take(width), *heading = arena.Take(width);
    T *factors = arena.Take(width), *image = arena.Take(m), *r = residual + task * m;

    Index size = 0;
    for (Index i = 0; i < width; ++i) {
      const Index j = indices[task * width + i];
      if (!IsIndex(j, n)) continue;
      slots[size] = i, columns[size] = j, rows[size] = is_table ? j : size, factors[size] = scales[j];
      x[size] = start[task * width + i], heading[size++] = 0;
    }
    if (!is_table) Gather(columns, factors, size, arena.free);
    const T* table = is_table ? matrix : arena.free;
    const Index stride = is_table ? m : InLines(m);
    const auto atom = [&](Index i) JCS_INLINE { return table + rows[i] * stride; };

    std::copy_n(y + task * m, m, r);
    Subtract<Bytes>(atom, x, size, r);
    T slope = 0;
    for (Index step = 0; max_steps > 0; ++step) {
      for (Index i = 0; i < size; ++i) descent[i] = L::Dot(atom(i), r, m);
      const T last = slope, misfit = std::sqrt(L::Dot(r, r, m));
      slope = L::Dot(descent, descent, size);
      is_done[task] = misfit <= enough[task] || std::sqrt(slope) <= rtol * misfit;
      if (is_done[task] || step == max_steps || !std::isfinite(slope)) break;
      const T turn = last > 0 ? slope / last : 0;
      for (Index i = 0; i < size; ++i) heading[i] = descent[i] + turn * heading[i];
      std::fill_n(image, m, T{0});
      Subtract<Bytes>(atom, heading, size, image);
      const T curvature = L::Dot(image, image, m), length = curvature > 0 ? slope / curvature : 0;
      L::Add(heading, length, x, size), L::Add(image, length, r, m);
    }
    if (max_steps <= 0) is_done[task] = false;
    std::fill_n(values + task * width, width, T{0});
    for (Index i = 0; i < size; ++i) values[task * width + slots[i]] = x[i];
  }

  // Writes these columns as rows. A band of the matrix at a time fills a cache line of each.
  __attribute__((noinline)) void Gather(const int32_t* columns, const T* factors, Index size,
                                        T* to) const {
    for (Index first = 0; first < m; first += 16) {
      const Index count = std::min<Index>(16, m - first);
      for (Index i = 0; i < size; ++i) {
        const T *from = matrix + first * n + columns[i], factor = factors[i];
        T* line = to + i * InLines(m) + first;
        for (Index j = 0; j < count; ++j) line[j] = from[j * n] * factor;
      }
    }
  }

  // to -= the sum of weights[i] * atom(i).
  template <int Bytes, typename Atom>
  JCS_INLINE void Subtract(Atom atom, const T* weights, Index size, T* to) const {
    using L = Lanes<T, Bytes>;
    Index i = 0;
    for (; i + 4 <= size; i += 4) {
      const T *a = atom(i), *b = atom(i + 1), *c = atom(i + 2), *d = atom(i + 3);
      const T wa = weights[i], wb = weights[i + 1], wc = weights[i + 2], wd = weights[i + 3];
      L::Each(m, [=](auto& v, Index j) JCS_INLINE {
        auto sum = v;
        L::Load(v, a + j), sum = wa * v, L::Load(v, b + j), sum += wb * v;
        L::Load(v, c + j), sum += wc * v, L::Load(v, d + j), sum += wd * v;
        L::Load(v, to + j), L::Store(decltype(sum)(v - sum), to + j);
      });
    }
    for (; i < size; ++i) L::Add(atom(i), -weights[i], to, m);
  }
};

ffi::Error CglsAll(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                   bool is_table, Index max_steps, double rtol, Index vector_bytes) {
  const Buffers b{args, results};
  return WithReal(b[0], [&](auto real) {
    using T = decltype(real);
    const Index signals = b.Length(2, 0), m = b.Length(2, 1), width = b.Length(3, 1);
    const Cgls<T> job{b.In<T>(0), b.In<T>(1),  b.In<T>(2),  b.In<int32_t>(3), b.In<T>(4),
                         b.In<T>(5), b.Out<T>(0), b.Out<T>(1), b.Out<bool>(2),   m,
                         b.Length(1, 0), width,   max_steps,   is_table,         T(rtol),
                         nullptr};
    const Index work = width * m * (max_steps > 0 ? 8 : 1);
    RunWithScratch(Workers(pool, vector_bytes, signals > 1 ? signals * work : 0), job, signals, work);
  });
}

}  // namespace jcs
