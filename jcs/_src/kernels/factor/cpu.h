// The inverse of a Cholesky factor.
#pragma once

#include <cmath>
#include <vector>

#include "build/panels.h"
#include "build/workers.h"

namespace jcs {

// For G = LL', elimination turns [G | I] into [L' | inverse of L], a strip of rows at a time.
// If G is not positive definite, the result is not finite.
template <typename T>
struct Elimination {
  const T* gram;
  T* inverse;
  Index p;
  T* scratch;  // `room()` zeros

  Index room() const { return Padded(2 * p) * (p + 1 + kTileRows); }

  template <int Bytes>
  JCS_INLINE void Run(Index /*task*/, Index /*worker*/) const {
    using L = Lanes<T, Bytes>;
    const Index stride = Padded(2 * p);
    T* rows = scratch;
    const Panels<T, Bytes> done{scratch + kTileRows * stride, p | 1};
    for (Index strip = 0; strip < p; strip += kTileRows) {
      // Both halves are triangles, so only the columns from `first` to `last` matter.
      const Index count = std::min(kTileRows, p - strip);
      const Index first = strip / done.kWidth * done.kWidth, last = p + strip + count;
      std::fill_n(rows, kTileRows * stride, T{0});
      for (Index i = 0; i < count; ++i) {
        std::copy_n(gram + (strip + i) * p, p, rows + i * stride);
        rows[i * stride + p + strip + i] = 1;
      }
      for (Index panel = first; panel < last; panel += done.kWidth) {
        const Index zeros = std::max<Index>(panel - p, 0);
        done.AddProducts(strip, panel, zeros, strip, -1, rows + panel, stride);
      }
      for (Index i = 0; i < count; ++i) {
        T* row = rows + i * stride;
        const T scale = 1 / std::sqrt(row[strip + i]);
        L::Each(last - first, [&](auto& v, Index j) JCS_INLINE {
          L::Load(v, row + first + j), L::Store(v * scale, row + first + j);
        });
        for (Index later = i + 1; later < count; ++later) {
          L::Add(row + first, -row[strip + later], rows + later * stride + first, last - first);
        }
        done.SetRow(strip + i, row, last);
        std::copy_n(row + p, p, inverse + (strip + i) * p);
      }
    }
  }
};

ffi::Error InverseCholesky(ffi::ThreadPool pool, ffi::AnyBuffer gram,
                           ffi::Result<ffi::AnyBuffer> out, Index vector_bytes) {
  return WithReal(gram, [&](auto real) {
    using T = decltype(real);
    Elimination<T> job{Data<T>(gram), Data<T>(*out), gram.dimensions()[0], nullptr};
    std::vector<T> memory(job.room() + kLine);
    job.scratch = Aligned(memory.data());
    Workers(pool, vector_bytes, 0).Run(job, 1, kGrain);
  });
}

}  // namespace jcs
