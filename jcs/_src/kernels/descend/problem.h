// What all signals share, and what one signal's solvers work on.
#pragma once

#include <cmath>
#include <limits>

#include "descend/columns.h"

namespace jcs::descend {

template <typename T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
template <typename T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

struct Options {
  Index width, max_rounds;
  bool nonnegative;
  bool may_iterate;  // whether an answer to within `rtol` will do
  double rtol;
};

template <typename T>
struct Problem : Options {
  Columns<T>& A;
  const T* weights;
  // A column whose squares may have underflowed is faint. Its norm is a bound, and its inverse 0.
  Lines<T> norms, inverse_norms, inverse_weights;
  T heaviest = 0;  // the largest weight of a unit column
  bool is_sound = true;

  Problem(const Options& options, Columns<T>& A, const T* weights)
      : Options(options), A(A), weights(weights), norms(InLines(A.n)), inverse_norms(A.n),
        inverse_weights(InLines(A.n)) {}

  // To be called once `norms` holds their squares.
  void Prepare() {
    const T least = std::numeric_limits<T>::min() / kEpsilon<T> * A.m;
    for (Index j = 0; j < A.n; ++j) {
      const T square = norms[j];
      is_sound &= square < std::numeric_limits<T>::max() * kEpsilon<T> && weights[j] >= 0;
      norms[j] = std::sqrt(std::max(square, least));
      inverse_norms[j] = square > least ? 1 / norms[j] : 0;
      inverse_weights[j] = 1 / std::abs(weights[j]);
      heaviest = std::max(heaviest, weights[j] * inverse_norms[j]);
    }
  }

  T Pull(T correlation) const { return nonnegative ? correlation : std::abs(correlation); }
};

// The columns in play, at unit length: first the support, and then the candidates.
template <typename T>
struct WorkingSet {
  Indices columns;
  Index support = 0;
  std::vector<T> x;             // of the support
  Lines<T> correlations;        // with the residual
  std::vector<T> scales, limits;  // the inverse of each norm, and the penalty of each unit column

  Index size() const { return columns.size(); }
  Some Support() const { return {columns.data(), support}; }
  Some Candidates() const { return {columns.data() + support, size() - support}; }

  void Describe(const Problem<T>& problem, T penalty) {
    scales.resize(size()), limits.resize(size()), correlations.resize(InLines(size()));
    for (Index i = 0; i < size(); ++i) {
      scales[i] = problem.inverse_norms[columns[i]];
      limits[i] = penalty * (problem.weights[columns[i]] * scales[i]);
    }
  }

  // The last atom of the support takes the place of this one, and any candidates go.
  void Drop(Index i) {
    --support, x[i] = x[support], columns[i] = columns[support];
    x.resize(support), columns.resize(support);
  }

  // Leaves only these places, as the support.
  void Keep(const Indices& places, Indices& spare) {
    spare.clear();
    for (const Index place : places) spare.push_back(columns[place]);
    columns = spare, support = size();
  }
};

}  // namespace jcs::descend
