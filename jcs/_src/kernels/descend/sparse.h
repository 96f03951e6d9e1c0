// The columns of a matrix in coordinates, which are sorted out only as far as they are needed.
#pragma once

#include "descend/columns.h"

namespace jcs::descend {

template <typename T>
struct Coordinates {
  const int32_t *rows, *cols;
  const T* values;
  Index count, m, n;

  JCS_INLINE bool IsInside(Index i) const { return IsIndex(rows[i], m) & IsIndex(cols[i], n); }
};

// A task is one vector, or else the sizes of the columns. Sums are in double, as they may be long.
template <typename T>
struct SparsePass {
  Coordinates<T> A;
  const T* const* rows;
  Index count;
  T* const* to;
  T* squares;
  int32_t* lengths;
  double* scratch;  // n zeros for each worker

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    double* sums = scratch + worker * A.n;
    if (task < count) {
      const T* vector = rows[task];
      for (Index i = 0; i < A.count; ++i) {
        if (A.IsInside(i)) sums[A.cols[i]] += A.values[i] * vector[A.rows[i]];
      }
    } else {
      for (Index i = 0; i < A.count; ++i) {
        if (A.IsInside(i)) sums[A.cols[i]] += A.values[i] * A.values[i], ++lengths[A.cols[i]];
      }
    }
    T* result = task < count ? to[task] : squares;
    for (Index j = 0; j < A.n; ++j) result[j] = sums[j], sums[j] = 0;
  }
};

template <typename T>
class SparseColumns final : public Columns<T> {
  struct Entry {
    int32_t row;
    T value;
  };

  const Coordinates<T> A;
  Indices lengths;
  std::vector<Entry*> ends;
  std::vector<std::unique_ptr<Entry[]>> memory;
  std::vector<double> sums;

 public:
  SparseColumns(const Workers& workers, const Coordinates<T>& A)
      : Columns<T>(workers, A.m, A.n), A(A), lengths(A.n), ends(A.n) {
    this->is_sparse = true;
  }

  void Correlate(const Workers& workers, const T* const* rows, Index count, T* const* to,
                 T* squares) override {
    const Index tasks = count + (squares != nullptr);
    sums.resize(std::max<Index>(sums.size(), std::min(workers.size, tasks) * A.n));
    const SparsePass<T> job{A, rows, count, to, squares, lengths.data(), sums.data()};
    workers.Run(job, tasks, A.count + A.n);
  }

  void Fetch(const Workers&, const Indices& wanted) override {
    Index total = 0;
    std::vector<uint8_t> is_wanted(A.n);
    for (const Index j : wanted) total += lengths[j], is_wanted[j] = 1;
    Entry* free = memory.emplace_back(new Entry[total]).get();
    for (const Index j : wanted) ends[j] = free, free += lengths[j];
    // In two steps, since a branch on `is_wanted` could not be predicted.
    constexpr Index kBlock = 1024;
    for (Index start = 0; start < A.count; start += kBlock) {
      Index hits[kBlock], found = 0;
      for (Index i = start, end = std::min(start + kBlock, A.count); i < end; ++i) {
        if (IsIndex(A.cols[i], A.n)) hits[found] = i, found += is_wanted[A.cols[i]];
      }
      for (Index hit = 0; hit < found; ++hit) {
        const Index i = hits[hit];
        if (A.IsInside(i)) *ends[A.cols[i]]++ = {A.rows[i], A.values[i]};
      }
    }
  }

  void Dots(Some some, const T* vector, T* to) const override {
    for (Index i = 0; i < some.count; ++i) {
      const Entry *end = ends[some.at[i]], *at = end - lengths[some.at[i]];
      double total = 0;
      while (at < end) {
        const Entry* stop = at + std::min<Index>(256, end - at);
        T parts[4]{};
        for (; stop - at >= 4; at += 4) {
#pragma GCC unroll 4
          for (int r = 0; r < 4; ++r) parts[r] += at[r].value * vector[at[r].row];
        }
        for (; at < stop; ++at) parts[0] += at->value * vector[at->row];
        total += parts[0] + parts[1] + (parts[2] + parts[3]);
      }
      to[i] = total;
    }
  }

  void Subtract(Some some, const T* factors, T* to) const override {
    for (Index i = 0; i < some.count; ++i) {
      const Entry *end = ends[some.at[i]], *at = end - lengths[some.at[i]];
      const T factor = factors[i];
#pragma GCC unroll 4
      for (; at < end; ++at) to[at->row] -= factor * at->value;
    }
  }

  void Products(Some left, Some right, T* const* to, T* zeros) const override {
    for (Index i = 0; i < left.count; ++i) {
      const T minus_one = -1;
      Subtract({left.at + i, 1}, &minus_one, zeros);
      Dots(right, zeros, to[i]);
      const Entry* end = ends[left.at[i]];
      for (const Entry* at = end - lengths[left.at[i]]; at < end; ++at) zeros[at->row] = 0;
    }
  }
};

}  // namespace jcs::descend
