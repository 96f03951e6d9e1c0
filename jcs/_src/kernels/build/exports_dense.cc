// The dense products, which other kernels call too.
#include "dense_product/blocks.h"

namespace jcs {

#define JCS_INSTANTIATE(T)                                                                       \
  template void RowsTimes(const Workers&, const T* const*, Index, const T*, Index, Index, Index, \
                          T* const*, T*);                                                        \
  template void GramOfColumns(const Workers&, const T*, Index, Index, T*)

JCS_INSTANTIATE(float);
JCS_INSTANTIATE(double);

}  // namespace jcs
