// The entry points for sparse weights of many labels.
#include "build/export.h"
#include "label_weights/best.h"
#include "label_weights/refit.h"

#pragma GCC visibility push(default)

JCS_EXPORT(jcs_choose_labels, label_weights::Choose,
           .RemainingArgs().RemainingRets().Attr<int64_t>("features").Attr<int64_t>("labels")
           .Attr<int64_t>("k").Attr<bool>("intercept"));

JCS_EXPORT(jcs_refit_labels, label_weights::Refit,
           .RemainingArgs().RemainingRets().Attr<int64_t>("labels").Attr<bool>("intercept")
           .Attr<double>("rtol").Attr<int64_t>("max_steps"));

JCS_EXPORT(jcs_best_labels, label_weights::Best,
           .RemainingArgs().RemainingRets().Attr<int64_t>("height").Attr<int64_t>("k"));

#pragma GCC visibility pop
