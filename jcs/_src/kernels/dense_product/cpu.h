// Dense products and the lengths of columns, as XLA calls them.
#pragma once

#include "dense_product/blocks.h"
#include "dense_product/columns.h"
#include "dense_product/dots.h"
#include "dense_product/norms.h"

namespace jcs {

// x A, or x A' if `transposed`.
ffi::Error DenseTimes(ffi::ThreadPool pool, ffi::AnyBuffer a, ffi::AnyBuffer x,
                      ffi::Result<ffi::AnyBuffer> out, bool transposed, Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(a, [&](auto real) {
    using T = decltype(real);
    const Index m = a.dimensions()[0], n = a.dimensions()[1], count = x.dimensions()[0];
    const Workers workers(pool, vector_bytes, m * n * DivideUp(count, 4));
    const T* A = Data<T>(a);
    if (transposed) return DotsWithRows(workers, Data<T>(x), count, A, m, n, Data<T>(*out));
    std::vector<const T*> rows(count);
    std::vector<T*> to(count);
    for (Index i = 0; i < count; ++i) rows[i] = Data<T>(x) + i * m, to[i] = Data<T>(*out) + i * n;
    RowsTimes(workers, rows.data(), count, A, m, n, n, to.data());
  });
}

ffi::Error DenseTimesColumns(ffi::ThreadPool pool, ffi::AnyBuffer a, ffi::AnyBuffer x,
                             ffi::Result<ffi::AnyBuffer> out, Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(a, [&](auto real) {
    using T = decltype(real);
    const Index m = a.dimensions()[0], n = a.dimensions()[1];
    TimesColumns<T> job{Data<T>(a), Data<T>(x), Data<T>(*out), m, n, 0};
    job.Compute(Workers(pool, vector_bytes, 4 * m * n));
  });
}

ffi::Error WideGram(ffi::ThreadPool pool, ffi::AnyBuffer a, ffi::Result<ffi::AnyBuffer> out,
                    Index vector_bytes) {
  return WithReal(a, [&](auto real) {
    using T = decltype(real);
    const Index m = a.dimensions()[0], n = a.dimensions()[1];
    const Workers workers(pool, vector_bytes, m * n * DivideUp(n, 16));
    GramOfColumns(workers, Data<T>(a), m, n, Data<T>(*out));
  });
}

ffi::Error ColumnNorms(ffi::ThreadPool pool, ffi::AnyBuffer a, ffi::Result<ffi::AnyBuffer> out,
                       Index vector_bytes) {
  return WithReal(a, [&](auto real) {
    using T = decltype(real);
    const Index m = a.dimensions()[0], n = a.dimensions()[1];
    DenseNorms(Workers(pool, vector_bytes, m * n), Data<T>(a), m, n, Data<T>(*out));
  });
}

ffi::Error SparseColumnNorms(ffi::ThreadPool, ffi::AnyBuffer cols, ffi::AnyBuffer values,
                             ffi::Result<ffi::AnyBuffer> out, Index n, Index /*vector_bytes*/) {
  return WithReal(values, [&](auto real) {
    using T = decltype(real);
    SparseNorms(Data<int32_t>(cols), Data<T>(values), values.element_count(), n, Data<T>(*out));
  });
}

}  // namespace jcs
