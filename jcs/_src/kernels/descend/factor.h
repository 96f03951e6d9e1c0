// The inverse of the Gram matrix of a support, as JJ', where J has a row for each atom.
#pragma once

#include <cmath>

#include "descend/vectors.h"

namespace jcs::descend {

template <typename T>
class InverseFactor {
  Lines<T> memory, inner, shifts;
  std::vector<T*> rows;  // each is zero past `size`
  Index size = 0;

 public:
  void Clear() { size = 0; }

  // Sets `to` to the inverse times b, and returns b . to.
  T Solve(const Vectors<T>& vectors, const T* b, T* to) {
    if (!size) return 0;
    std::fill_n(inner.data(), InLines(size), T{0});
    vectors.Subtract(rows.data(), b, size, InLines(size), inner.data(), -1);
    vectors.Dots(rows.data(), size, inner.data(), size, to);
    return vectors.Dot(inner.data(), inner.data(), InLines(size));
  }

  // Appends an atom, given its fit by the others and the square of what that leaves.
  void Add(const T* fit, T pivot) {
    if (size == Index(rows.size())) Grow();
    const T scale = 1 / std::sqrt(pivot);
    if (size % 16 == 0) {
      for (Index i = 0; i < size; ++i) std::fill_n(rows[i] + size, 16, T{0});
    }
    for (Index i = 0; i < size; ++i) rows[i][size] = -scale * fit[i];
    std::fill_n(rows[size], InLines(size + 1), T{0});
    rows[size][size] = scale, ++size;
  }

  // The last atom takes the place of this one. A reflection first turns its row onto the last axis.
  void Drop(const Vectors<T>& vectors, Index place) {
    std::swap(rows[place], rows[size - 1]);
    T* normal = rows[size - 1];
    const T square = vectors.Dot(normal, normal, InLines(size));
    const T length = std::copysign(std::sqrt(square), normal[size - 1]);
    const T scale = -1 / (length * (normal[size - 1] += length));
    vectors.Dots(rows.data(), size - 1, normal, size, shifts.data());
    for (Index i = 0; i < size - 1; ++i) shifts[i] *= scale;
    vectors.AddOuter(shifts.data(), normal, rows.data(), size - 1, InLines(size));
    --size;
    for (Index i = 0; i < size; ++i) rows[i][size] = 0;
  }

 private:
  void Grow() {
    const Index room = InLines(size + size / 2 + 16);
    Lines<T> larger(room * room);
    rows.resize(room), inner.resize(room), shifts.resize(room);
    for (Index i = 0; i < room; ++i) {
      if (i < size) std::copy_n(rows[i], size, &larger[i * room]);
      rows[i] = &larger[i * room];
    }
    memory.swap(larger);
  }
};

}  // namespace jcs::descend
