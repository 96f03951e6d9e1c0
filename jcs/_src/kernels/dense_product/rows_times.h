// Products with a dense, row-major m×n matrix A, for any kernel. They are compiled once, for float
// and double, in exports_dense.cc. Both may throw std::bad_alloc.
#pragma once

#include "build/workers.h"

namespace jcs {

// to[i][j] = the sum over r of rows[i][r] * A[r * stride + j], for i < count and j < n. Up to about
// 16 rows cost little more than one. Unless null, `squares` gets each column's sum of squares.
template <typename T>
void RowsTimes(const Workers& workers, const T* const* rows, Index count, const T* A, Index m,
               Index n, Index stride, T* const* to, T* squares = nullptr);

// The whole symmetric n×n Gram matrix of the columns, at half the arithmetic.
template <typename T>
void GramOfColumns(const Workers& workers, const T* A, Index m, Index n, T* gram);

}  // namespace jcs
