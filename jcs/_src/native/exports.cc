// The library's entry points.
#include "gram.h"
#include "hadamard.h"
#include "nearest.h"
#include "pursuit.h"
#include "sparse.h"

#pragma GCC visibility push(default)

extern "C" const char* jcs_built_for() { return JCS_BUILT_FOR; }

extern "C" int jcs_vector_bytes() { return jcs::WidestVector(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_fwht, jcs::Fwht,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("axis")
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_sampled_hadamard, jcs::SampledHadamard,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("axis")
                                  .Attr<bool>("transposed")
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_head_start, jcs::HeadStart,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<bool>("lasso")
                                  .Attr<double>("limit")
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_nearest, jcs::Nearest,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("k")
                                  .Attr<double>("trust")
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_sparse_times, jcs::SparseTimes,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("height")
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_gram, jcs::Gram,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_inverse_cholesky, jcs::InverseCholesky,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("vector_bytes"));

#pragma GCC visibility pop
