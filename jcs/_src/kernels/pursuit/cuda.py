"""Which pursuits cuda.cu takes."""

from typing import Any

import numpy as np

LANES = 32  # of a warp, each of which looks after one slot of the active set


def supports(*operands: Any, width: int, **options: Any) -> bool:
    *reals, k = operands
    is_single = all(x.dtype == np.float32 for x in reals) and k.dtype == np.int32
    is_plain = not options.get("positive") and not options.get("orthogonal")
    return is_single and is_plain and 0 < width <= LANES and all(x.size for x in operands)
