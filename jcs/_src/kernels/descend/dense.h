// The columns of a dense matrix, which is transposed only as far as it is needed.
#pragma once

#include "dense_product/rows_times.h"
#include "descend/columns.h"

namespace jcs::descend {

// A task is a band of rows. It writes whole lines of the columns.
template <typename T>
struct Gather {
  static constexpr Index kBand = 16;
  const T* A;
  Index m, n;
  const int32_t* wanted;
  Index count;
  T* to;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    const Index first = task * kBand, height = std::min(kBand, m - first), stride = InLines(m);
    for (Index j = 0; j < count; ++j) {
      const T* from = A + first * n + wanted[j];
      T* line = to + j * stride + first;
      if (height == kBand) {
#pragma GCC unroll 16
        for (Index i = 0; i < kBand; ++i) line[i] = from[i * n];
      } else {
        for (Index i = 0; i < kBand; ++i) line[i] = i < height ? from[i * n] : 0;
      }
    }
  }
};

template <typename T>
class DenseColumns final : public Columns<T> {
  using Columns<T>::m, Columns<T>::n, Columns<T>::vectors, Columns<T>::gram;
  static constexpr Index kList = 128;  // columns whose addresses are on the stack at a time

  const T* A;
  std::vector<const T*> columns;
  std::vector<std::unique_ptr<T[]>> memory;

 public:
  DenseColumns(const Workers& workers, const T* A, Index m, Index n, bool whole_gram)
      : Columns<T>(workers, m, n), A(A), columns(n) {
    if (!whole_gram) return;
    T* products = Allocate(n * n);
    GramOfColumns(workers, A, m, n, products), gram = products;
  }

  void Correlate(const Workers& workers, const T* const* rows, Index count, T* const* to,
                 T* squares) override {
    RowsTimes(workers, rows, count, A, m, n, n, to, squares);
  }

  void Fetch(const Workers& workers, const Indices& wanted) override {
    const Index count = wanted.size(), stride = InLines(m);
    const Gather<T> job{A, m, n, wanted.data(), count, Allocate(count * stride)};
    // An entry read alone costs as much as its whole line.
    workers.Run(job, stride / job.kBand, job.kBand * std::min(16 * count, n));
    for (Index j = 0; j < count; ++j) columns[wanted[j]] = job.to + j * stride;
  }

  void Dots(Some some, const T* vector, T* to) const override {
    if (some.count == 1) return void(*to = vectors.Dot(columns[*some.at], vector, InLines(m)));
    InLists(some, [&](const T* const* list, Index first, Index count) {
      vectors.Dots(list, count, vector, m, to + first);
    });
  }

  void Subtract(Some some, const T* factors, T* to) const override {
    InLists(some, [&](const T* const* list, Index first, Index count) {
      vectors.Subtract(list, factors + first, count, InLines(m), to);
    });
  }

  void Products(Some left, Some right, T* const* to, T* /*zeros*/) const override {
    for (Index i = 0; gram && i < left.count; ++i) {
      const T* row = gram + left.at[i] * n;
      for (Index j = 0; j < right.count; ++j) to[i][j] = row[right.at[j]];
    }
    if (gram) return;
    InLists(left, [&](const T* const* rows, Index top, Index height) {
      InLists(right, [&](const T* const* list, Index first, Index width) {
        T* block[kList];
        for (Index i = 0; i < height; ++i) block[i] = to[top + i] + first;
        if (height == 1) vectors.Dots(list, width, rows[0], m, block[0]);
        else vectors.Products(rows, height, list, width, m, block);
      });
    });
  }

 private:
  T* Allocate(Index count) { return Aligned(memory.emplace_back(new T[count + kLine]).get()); }

  template <typename Use>
  void InLists(Some some, Use use) const {
    const T* list[kList];
    for (Index first = 0; first < some.count; first += kList) {
      const Index count = std::min(kList, some.count - first);
      for (Index i = 0; i < count; ++i) list[i] = columns[some.at[first + i]];
      use(list, first, count);
    }
  }
};

}  // namespace jcs::descend
