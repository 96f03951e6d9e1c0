// The entry points for following a pursuit.
#include "build/export.h"
#include "follow/cpu.h"

#pragma GCC visibility push(default)

JCS_EXPORT(jcs_follow, FollowOnGram,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<std::string_view>("rule").Attr<bool>("by_noise")
           .Attr<double>("limit"));

JCS_EXPORT(jcs_follow_rows, FollowOnRows,
           .RemainingArgs().RemainingRets()
           .Attr<int64_t>("width").Attr<std::string_view>("rule").Attr<bool>("by_noise")
           .Attr<double>("limit").Attr<int64_t>("held"));

#pragma GCC visibility pop
