"""What a `jcs.Decoder` is written with. The built-in decoders are made of the same parts."""

from jcs._src.kernels.follow import Followed
from jcs._src.recovery.core.active_set import ActiveSet
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.estimate import Estimate
from jcs._src.recovery.core.refit import refit
from jcs._src.recovery.core.shortcuts import follow
from jcs._src.recovery.core.signal import SearchResult, Signal

__all__ = [
    "ActiveSet",
    "Dictionary",
    "Estimate",
    "Followed",
    "SearchResult",
    "Signal",
    "follow",
    "refit",
]
