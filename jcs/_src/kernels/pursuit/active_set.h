// Least squares on a few atoms. The names are those of recovery/core/active_set.py.
#pragma once

#include "pursuit/atoms.h"

namespace jcs {

template <typename T, int Bytes>
struct ActiveSet {
  using L = Lanes<T, Bytes>;
  using V = typename L::Vector;

  const Atoms<T> atoms;
  const T *y, *correlations;
  const Index stride;
  // The inverse Cholesky factor, a lower triangle, is also kept transposed. So both of its products
  // add up rows, and neither sums across a vector.
  T *factor, *transposed, *wanted, *values, *overlap, *spare, *residual;
  int32_t* indices;
  Index size = 0;

  static Index Room(const Atoms<T>& atoms, Index width) {
    return (2 * width + 5) * InLines(width + 1) + InLines(atoms.m);
  }

  JCS_INLINE ActiveSet(Arena<T>& arena, const Atoms<T>& atoms, Index width, const T* y,
                       const T* correlations)
      : atoms(atoms),
        y(y),
        correlations(correlations),
        stride(InLines(width + 1)),
        factor(arena.Take(width * stride)),
        transposed(arena.Take(width * stride)),
        wanted(arena.Take(stride)),
        values(arena.Take(stride)),
        overlap(arena.Take(stride)),
        spare(arena.Take(stride)),
        residual(arena.Take(atoms.m)),
        indices(arena.template Take<int32_t>(stride)) {}

  // Adds an atom, given its inner products with the set and then with itself. It is refused if
  // errors would grow by `limit`.
  JCS_INLINE bool Add(Index index, const T* inner, T limit) {
    Overlaps(inner, overlap);
    const T pivot = inner[size] - SumOfProducts(overlap, overlap), spike = 1 / std::sqrt(pivot);
    T* row = factor + size * stride;
    V sum, growth{};
    for (Index j = 0; j <= size; j += L::kLanes) {
      SumRows(factor + j, overlap, j, size, sum);
      sum *= -spike, growth += sum * sum, L::Store(sum, row + j);
    }
    const T total = L::Reduce(growth, [](auto& a, const auto& b) JCS_INLINE { a += b; });
    if (!(total + spike * spike < limit * limit)) return false;
    row[size] = spike, indices[size] = index, wanted[size] = correlations[index];
    for (Index j = 0; j <= size; ++j) transposed[j * stride + size] = row[j];
    return ++size;
  }

  JCS_INLINE bool Add(Index index, T limit) {
    indices[size] = index;
    atoms.template Inner<Bytes>(index, indices, size + 1, spare);
    return Add(index, spare, limit);
  }

  // The last atom's row of the factor: the combination that is at right angles to the others.
  JCS_INLINE const T* Newest() const { return factor + (size - 1) * stride; }

  // Takes the values from the fit without the last atom to that with it, and gives its coordinate.
  JCS_INLINE T Extend() const {
    const T* row = Newest();
    const T coordinate = SumOfProducts(row, wanted);
    V value, entry;
    values[size - 1] = 0;
    for (Index j = 0; j < size; j += L::kLanes) {
      L::Load(value, values + j), L::Load(entry, row + j);
      L::Store(V(value + coordinate * entry), values + j);
    }
    return coordinate;
  }

  // Rotates the rows until only one involves the atom in `slot`, and discards that one.
  JCS_INLINE void Drop(Index slot) {
    std::fill(std::copy_n(factor + slot * stride, slot + 1, spare), spare + size, T{0});
    for (Index i = slot + 1; i < size; ++i) {
      T *row = factor + i * stride, *above = row - stride;
      const T radius = std::sqrt(spare[slot] * spare[slot] + row[slot] * row[slot]);
      const T cosine = spare[slot] / radius, sine = row[slot] / radius;
      for (Index j = 0; j <= i; ++j) {
        const Index to = j - (j > slot);
        const T kept = cosine * row[j] - sine * spare[j];
        spare[j] = cosine * spare[j] + sine * row[j];
        if (j != slot) above[to] = transposed[to * stride + i - 1] = kept;
      }
      indices[i - 1] = indices[i], wanted[i - 1] = wanted[i];
    }
    --size;
  }

  // x = (the set's Gram matrix)^-1 b.
  JCS_INLINE void Solve(const T* b, T* x) const {
    Overlaps(b, overlap);
    V sum;
    for (Index j = 0; j < size; j += L::kLanes) {
      SumRows(factor + j, overlap, j, size, sum), L::Store(sum, x + j);
    }
  }

  JCS_INLINE T SumOfProducts(const T* a, const T* b) const {
    if (size >= 24) return L::ShortDot(a, b, size);
    T even = 0, odd = 0;
    Index i = 0;
    for (; i + 1 < size; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return even + odd + (i < size ? a[i] * b[i] : 0);
  }

  JCS_INLINE T ResidualNorm() const {
    atoms.template Residual<Bytes>(y, indices, values, size, residual);
    return std::sqrt(L::Dot(residual, residual, atoms.m));
  }

  // Corrects the values against the atoms themselves, towards correlations with the residual of
  // penalty * signed_weights (or of zero, if they are null), and clears those that are negligible.
  JCS_INLINE void Refine(T penalty, const T* signed_weights, T negligible) const {
    atoms.template Residual<Bytes>(y, indices, values, size, residual);
    for (Index i = 0; i < size; ++i) {
      spare[i] = atoms.template Overlap<Bytes>(indices[i], residual);
      if (signed_weights) spare[i] -= penalty * signed_weights[i];
    }
    Solve(spare, spare);
    for (Index i = 0; i < size; ++i) {
      const T value = values[i] + spare[i];
      values[i] = std::abs(value) > negligible ? value : 0;
    }
  }

  // Past `size`, the result is left over from earlier signals.
  JCS_INLINE void Overlaps(const T* x, T* to) const {
    V sum;
    for (Index i = 0; i < size; i += L::kLanes) {
      SumRows(transposed + i, x, 0, std::min(size, i + L::kLanes), sum), L::Store(sum, to + i);
    }
  }

  JCS_INLINE void SumRows(const T* rows, const T* weights, Index first, Index last, V& sum) const {
    V even{}, odd{}, v;
    for (; first + 1 < last; first += 2) {
      L::Load(v, rows + first * stride), even += weights[first] * v;
      L::Load(v, rows + (first + 1) * stride), odd += weights[first + 1] * v;
    }
    if (first < last) L::Load(v, rows + first * stride), even += weights[first] * v;
    sum = even + odd;
  }
};

}  // namespace jcs
