// The entry point for conjugate gradients on a support.
#include "build/export.h"
#include "support/cgls.h"

#pragma GCC visibility push(default)

JCS_EXPORT(jcs_cgls, CglsAll,
           .RemainingArgs().RemainingRets()
           .Attr<bool>("is_table").Attr<int64_t>("max_steps").Attr<double>("rtol"));

#pragma GCC visibility pop
