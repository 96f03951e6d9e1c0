// The dense products, which other kernels call too.
#include "build/export.h"
#include "dense_product/cpu.h"

namespace jcs {

#define JCS_INSTANTIATE(T)                                                                       \
  template void RowsTimes(const Workers&, const T* const*, Index, const T*, Index, Index, Index, \
                          T* const*, T*);                                                        \
  template void GramOfColumns(const Workers&, const T*, Index, Index, T*)

JCS_INSTANTIATE(float);
JCS_INSTANTIATE(double);

}  // namespace jcs

#pragma GCC visibility push(default)

JCS_EXPORT(jcs_dense_times, DenseTimes,
           .Arg<Array>().Arg<Array>().Ret<Array>().Attr<bool>("transposed"));

JCS_EXPORT(jcs_dense_columns, DenseTimesColumns, .Arg<Array>().Arg<Array>().Ret<Array>());

JCS_EXPORT(jcs_wide_gram, WideGram, .Arg<Array>().Ret<Array>());

JCS_EXPORT(jcs_column_norms, ColumnNorms, .Arg<Array>().Ret<Array>());

JCS_EXPORT(jcs_sparse_norms, SparseColumnNorms,
           .Arg<Array>().Arg<Array>().Ret<Array>().Attr<int64_t>("n"));

#pragma GCC visibility pop
