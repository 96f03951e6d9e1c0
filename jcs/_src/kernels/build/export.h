// Handing a kernel to XLA.
#pragma once

#include "build/workers.h"

// Every kernel takes XLA's thread pool first, and the width of its vectors last.
#define JCS_EXPORT(name, function, parameters) \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(               \
      name, jcs::function,                     \
      ffi::Ffi::Bind().Ctx<ffi::ThreadPool>() parameters.Attr<int64_t>("vector_bytes"))

using Array = ffi::AnyBuffer;
