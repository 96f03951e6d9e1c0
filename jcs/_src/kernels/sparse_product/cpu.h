// A sparse matrix, as coordinates in any order, times a dense one.
#pragma once

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "build/workers.h"

namespace jcs {

constexpr Index kShortSum = 256;  // so many terms may be added one at a time

// A task is a run of the product's rows. It looks at every entry, and adds those that are its own.
template <typename T>
struct SparseProduct {
  const int32_t *rows, *cols;
  const T *values, *x;
  T* out;
  Index entries, height, inner, width, run;
  // A row that has been added to 256 times moves into `bulk`, and keeps only the rounding error of
  // that move. So the error of a sum does not grow with its length. All three start as zeros.
  T* bulk;
  uint8_t *additions, *has_bulk;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    using L = Lanes<T, Bytes>;
    const Index first = std::min(task * run, height), last = std::min(first + run, height);
    std::fill(out + first * width, out + last * width, T{0});
    width == 1 ? AddToVector(first, last) : AddToMatrix<L>(first, last);
    for (Index row = first; row < last; ++row) {
      if (has_bulk[row]) L::Add(bulk + row * width, 1, out + row * width, width);
    }
  }

  template <typename L>
  JCS_INLINE void AddToMatrix(Index first, Index last) const {
    using V = typename L::Vector;
    using Narrow = typename Lanes<T, 16>::Vector;
    constexpr Index kNarrow = Lanes<T, 16>::kLanes;
    for (Index start = 0, end; start < entries; start = end) {
      const Index row = rows[start], limit = std::min(entries, start + kShortSum);
      for (end = start + 1; end < limit && rows[end] == row;) ++end;
      if (row < first || row >= last) continue;
      // The entries of one row are summed in registers.
      Index j = 0;
      for (; j + 8 * L::kLanes <= width; j += 8 * L::kLanes) Add<L, V, 8>(start, end, row, j);
      for (; j + 4 * L::kLanes <= width; j += 4 * L::kLanes) Add<L, V, 4>(start, end, row, j);
      for (; j + L::kLanes <= width; j += L::kLanes) Add<L, V, 1>(start, end, row, j);
      for (; j + kNarrow <= width; j += kNarrow) Add<L, Narrow, 1>(start, end, row, j);
      for (; j < width; ++j) Add<L, T, 1>(start, end, row, j);
      CountAddition(row);
    }
  }

  // In one pass, since finding the end of a row first would cost as much as its sum.
  JCS_INLINE void AddToVector(Index first, Index last) const {
    for (Index start = 0; start < entries; start += kShortSum) {
      const Index end = std::min(entries, start + kShortSum);
      T sum = 0;
      for (Index i = start; i < end; ++i) {
        const int32_t row = rows[i];
        for (; i + 4 < end && IsRun(i, row); i += 4) {
          sum += (Term(i) + Term(i + 1)) + (Term(i + 2) + Term(i + 3));
        }
        if (IsIndex(cols[i], inner)) sum += Term(i);
        if (i + 1 < end && rows[i + 1] == row) continue;
        if (row >= first && row < last) out[row] += sum, CountAddition(row);
        sum = 0;
      }
    }
  }

  JCS_INLINE T Term(Index i) const { return values[i] * x[cols[i]]; }

  // Whether four entries from i on are inside the matrix, and the next four share this row.
  JCS_INLINE bool IsRun(Index i, int32_t row) const {
    using L = Lanes<int32_t, 16>;
    typedef uint32_t Unsigned __attribute__((vector_size(16)));
    L::Vector next, columns;
    L::Load(next, rows + i + 1), L::Load(columns, cols + i);
    const L::Vector faults = (next ^ row) | (Unsigned(columns) >= uint32_t(inner));
    uint64_t halves[2];
    std::memcpy(halves, &faults, sizeof(halves));
    return !(halves[0] | halves[1]);
  }

  template <typename L, typename V, int Count>
  JCS_INLINE void Add(Index start, Index end, Index row, Index j) const {
    constexpr Index lanes = sizeof(V) / sizeof(T);
    T* to = out + row * width + j;
    V sums[Count]{}, v;
    for (Index i = start; i < end; ++i) {
      if (!IsIndex(cols[i], inner)) continue;
      const T* from = x + cols[i] * width + j;
#pragma GCC unroll 8
      for (int r = 0; r < Count; ++r) L::Load(v, from + r * lanes), sums[r] += values[i] * v;
    }
#pragma GCC unroll 8
    for (int r = 0; r < Count; ++r) L::Load(v, to + r * lanes), L::Store(v + sums[r], to + r * lanes);
  }

  JCS_INLINE void CountAddition(Index row) const {
    if (__builtin_expect(++additions[row] != 0, 1)) return;
    has_bulk[row] = 1;
    for (Index j = row * width; j < (row + 1) * width; ++j) {
      const T sum = bulk[j] + out[j];
      out[j] = std::isfinite(sum) ? out[j] - (sum - bulk[j]) : 0, bulk[j] = sum;
    }
  }
};

// For a vector, reading the entries is all the work. So a task is a share of them, with its own sums.
template <typename T>
struct SharedEntries {
  SparseProduct<T> whole;
  Index shares;
  T* partial;  // the products of all shares but the first

  template <int Bytes>
  JCS_INLINE void Run(Index share, Index worker) const {
    SparseProduct<T> part = whole;
    const Index first = whole.entries * share / shares, skip = share * whole.height;
    part.entries = whole.entries * (share + 1) / shares - first, part.run = whole.height;
    part.rows += first, part.cols += first, part.values += first;
    part.bulk += skip, part.additions += skip, part.has_bulk += skip;
    if (share) part.out = partial + skip - whole.height;
    part.template Run<Bytes>(0, worker);
  }
};

ffi::Error SparseTimes(ffi::ThreadPool pool, ffi::AnyBuffer rows, ffi::AnyBuffer cols,
                       ffi::AnyBuffer values, ffi::AnyBuffer x, ffi::Result<ffi::AnyBuffer> out,
                       Index height, Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index entries = values.element_count(), width = x.dimensions()[1];
    // For a matrix every thread reads all the coordinates, so a narrow one has work for only a few.
    const Workers workers(pool, vector_bytes,
                          width == 1 ? entries : std::min(entries, 2 * kGrain) * width);
    const Index shares = width == 1 ? std::clamp<Index>(entries / (4 * height), 1, workers.size) : 1;
    // The pages of a large `calloc` cost nothing until a long row touches them.
    const std::unique_ptr<T, void (*)(void*)> bulk(
        static_cast<T*>(std::calloc(shares * height * width, sizeof(T))), std::free);
    if (!bulk) throw std::bad_alloc();
    std::vector<uint8_t> marks(2 * shares * height);
    const SparseProduct<T> job{Data<int32_t>(rows), Data<int32_t>(cols), Data<T>(values),
                               Data<T>(x), Data<T>(*out), entries, height, x.dimensions()[0],
                               width, (height + workers.size - 1) / workers.size, bulk.get(),
                               marks.data(), marks.data() + shares * height};
    if (width > 1) return workers.Run(job, workers.size, kGrain);
    std::vector<T> partial((shares - 1) * height);
    workers.Run(SharedEntries<T>{job, shares, partial.data()}, shares, kGrain);
    for (Index share = 1; share < shares; ++share) {
      Lanes<T, 16>::Add(&partial[(share - 1) * height], 1, job.out, height);
    }
  });
}

}  // namespace jcs
