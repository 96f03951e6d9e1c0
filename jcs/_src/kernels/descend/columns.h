// What the lasso asks of a matrix. It is stored by rows, so columns are fetched before their use.
#pragma once

#include "descend/vectors.h"

namespace jcs::descend {

// A list of fetched columns.
struct Some {
  const int32_t* at;
  Index count;
};

// Vectors of length m are padded with zeros to whole lines. The const methods may run at once.
template <typename T>
struct Columns {
  const Index m, n;
  const Vectors<T> vectors;
  std::vector<uint8_t> is_fetched;
  const T* gram = nullptr;  // the whole n×n Gram matrix, if there is one
  bool is_sparse = false;

  Columns(const Workers& workers, Index m, Index n)
      : m(m), n(n), vectors{workers.vector_bytes}, is_fetched(n) {}
  virtual ~Columns() = default;

  // One pass: to[i] gets A' rows[i]. The first must ask for the columns' sums of squares.
  virtual void Correlate(const Workers&, const T* const* rows, Index count, T* const* to,
                         T* squares) = 0;

  // These are in order, and none has been fetched.
  virtual void Fetch(const Workers&, const Indices& wanted) = 0;

  // to[i] = column i . vector.
  virtual void Dots(Some columns, const T* vector, T* to) const = 0;

  // to -= the sum of factors[i] * column i.
  virtual void Subtract(Some columns, const T* factors, T* to) const = 0;

  // to[i][j] = column i on the left . column j on the right. `zeros` is lent, and has length m.
  virtual void Products(Some left, Some right, T* const* to, T* zeros) const = 0;
};

}  // namespace jcs::descend
