// The entry point for the lasso by working sets.
#include "build/export.h"
#include "descend/cpu.h"

#pragma GCC visibility push(default)

JCS_EXPORT(jcs_descend, descend::SolveAll,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<int64_t>("max_rounds").Attr<bool>("nonnegative")
           .Attr<bool>("may_iterate").Attr<double>("rtol").Attr<bool>("whole_gram"));

#pragma GCC visibility pop
