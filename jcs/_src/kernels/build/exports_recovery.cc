// The entry points for sparse recovery.
#include "build/export.h"
#include "select/cpu.h"
#include "support/cpu.h"

#pragma GCC visibility push(default)

JCS_EXPORT(jcs_widen, WidenAll,
           .RemainingArgs().RemainingRets().Attr<int64_t>("count").Attr<bool>("outside"));

JCS_EXPORT(jcs_fit, FitAll,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<double>("ridge").Attr<double>("limit"));

JCS_EXPORT(jcs_largest, FindLargest, .RemainingArgs().RemainingRets().Attr<int64_t>("width"));

JCS_EXPORT(jcs_by_magnitude, SortByMagnitude,
           .RemainingArgs().RemainingRets().Attr<int64_t>("width").Attr<int64_t>("n"));

#pragma GCC visibility pop
