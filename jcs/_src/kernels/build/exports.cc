// The library's entry points.
#include "ascent/cpu.h"
#include "factor/cpu.h"
#include "follow/cpu.h"
#include "gram/cpu.h"
#include "hadamard/cpu.h"
#include "nearest/cpu.h"
#include "optimality/cpu.h"
#include "select/cpu.h"
#include "sparse_product/cpu.h"
#include "support/cpu.h"

#pragma GCC visibility push(default)

extern "C" const char* jcs_built_for() { return JCS_BUILT_FOR; }

extern "C" int jcs_vector_bytes() { return jcs::WidestVector(); }

// Every kernel takes XLA's thread pool first, and the width of its vectors last.
#define JCS_EXPORT(name, function, parameters) \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(               \
      name, jcs::function,                     \
      ffi::Ffi::Bind().Ctx<ffi::ThreadPool>() parameters.Attr<int64_t>("vector_bytes"))

using Array = ffi::AnyBuffer;

JCS_EXPORT(jcs_fwht, Fwht, .Arg<Array>().Ret<Array>().Attr<int64_t>("axis"));

JCS_EXPORT(jcs_sampled_hadamard, SampledHadamard,
           .Arg<Array>().Arg<Array>().Arg<Array>().Ret<Array>()
           .Attr<int64_t>("axis").Attr<bool>("transposed"));

JCS_EXPORT(jcs_follow, FollowAll,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<std::string_view>("rule").Attr<bool>("by_noise")
           .Attr<double>("limit"));

JCS_EXPORT(jcs_widen, WidenAll,
           .RemainingArgs().RemainingRets().Attr<int64_t>("count").Attr<bool>("outside"));

JCS_EXPORT(jcs_fit, FitAll,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<double>("ridge").Attr<double>("limit"));

JCS_EXPORT(jcs_by_magnitude, SortByMagnitude,
           .RemainingArgs().RemainingRets().Attr<int64_t>("width").Attr<int64_t>("n"));

JCS_EXPORT(jcs_coordinate_ascent, CoordinateAscent,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<int64_t>("max_steps").Attr<bool>("intercept"));

JCS_EXPORT(jcs_nearest, Nearest,
           .Arg<Array>().Arg<Array>().Arg<Array>().Arg<Array>().Ret<Array>()
           .Attr<int64_t>("k").Attr<double>("trust"));

JCS_EXPORT(jcs_sparse_times, SparseTimes,
           .Arg<Array>().Arg<Array>().Arg<Array>().Arg<Array>().Ret<Array>()
           .Attr<int64_t>("height"));

JCS_EXPORT(jcs_gram, Gram, .Arg<Array>().Ret<Array>());

JCS_EXPORT(jcs_optimality, Optimality,
           .Arg<Array>().Arg<Array>().Arg<Array>().Arg<Array>().Arg<Array>().Arg<Array>()
           .Arg<Array>().Ret<Array>());

JCS_EXPORT(jcs_inverse_cholesky, InverseCholesky, .Arg<Array>().Ret<Array>());

#pragma GCC visibility pop
