// The lengths of columns, which neither overflow nor underflow.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "dense_product/rows_times.h"

namespace jcs {

// For columns of any scale. `each(add)` calls add(j, value) for every entry of column j < n.
template <typename T, typename Each>
std::vector<double> ScaledNorms(Index n, Each each) {
  std::vector<double> sums(n);
  if constexpr (sizeof(T) < sizeof(double)) {  // which has the range for its squares
    each([&](Index j, double value) { sums[j] += value * value; });
    for (double& sum : sums) sum = std::sqrt(sum);
  } else {
    constexpr double kTiny = std::numeric_limits<double>::min();
    std::vector<double> sizes(n, kTiny);
    each([&](Index j, double value) { sizes[j] = std::max(sizes[j], std::abs(value)); });
    for (double& size : sizes) size = std::ldexp(1, -std::ilogb(std::min(size, 1 / kTiny)));
    each([&](Index j, double value) { sums[j] += (value * sizes[j]) * (value * sizes[j]); });
    for (Index j = 0; j < n; ++j) sums[j] = std::sqrt(sums[j]) / sizes[j];
  }
  return sums;
}

// One pass, and another over the columns whose squares may have left the range of T.
template <typename T>
void DenseNorms(const Workers& workers, const T* A, Index m, Index n, T* norms) {
  using Limits = std::numeric_limits<T>;
  RowsTimes<T>(workers, nullptr, 0, A, m, n, n, nullptr, norms);
  const T least = m * (Limits::min() / Limits::epsilon());
  std::vector<Index> doubtful;
  for (Index j = 0; j < n; ++j) {
    if (norms[j] < least || norms[j] > Limits::max()) doubtful.push_back(j);
    norms[j] = std::sqrt(norms[j]);
  }
  const Index count = doubtful.size();
  const std::vector<double> again = ScaledNorms<T>(count, [&](auto add) {
    for (Index r = 0; r < m && count; ++r) {
      for (Index i = 0; i < count; ++i) add(i, A[r * n + doubtful[i]]);
    }
  });
  for (Index i = 0; i < count; ++i) norms[doubtful[i]] = T(again[i]);
}

template <typename T>
void SparseNorms(const int32_t* cols, const T* values, Index entries, Index n, T* norms) {
  const std::vector<double> found = ScaledNorms<T>(n, [&](auto add) {
    for (Index i = 0; i < entries; ++i) {
      if (IsIndex(cols[i], n)) add(cols[i], values[i]);
    }
  });
  std::copy(found.begin(), found.end(), norms);
}

}  // namespace jcs
