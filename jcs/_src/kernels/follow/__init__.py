"""A pursuit over unit atoms, from the first step to the coefficients, while its steps are ordinary.

`follow_op(gram, table, weights, y, correlations, negligible, goal, k, width=, rule=, by_noise=,
limit=)` takes up to k atoms for each row of y. The rules are:

- "greedy": the steps of OMP.
- "positive": those among positive correlations, while no coefficient turns negative.
- "strong": those of OMP, while no squared coefficient is down to half of the last gain.
- "lasso": the path with these weights, down to the penalty `goal`. Only a CPU's kernel goes on
  where a variable leaves.

With `by_noise`, the goal is instead a residual norm. Every rule stops before an atom whose error
would grow by `limit`. What comes back is a proposal: the caller judges whether it is the answer.
Atoms may be shorter than 1, except on a GPU.
"""

from typing import Any

import numpy as np

from jcs._src.kernels.follow import xla
from jcs._src.kernels.follow.xla import Followed
from jcs._src.kernels.runtime.op import Op, rows_like


def _results(*operands: Any, width: int, **_: Any) -> Any:
    y = operands[3]
    reals = rows_like(y, width), rows_like(y, width), rows_like(y), rows_like(y)
    count = rows_like(y, dtype=np.int32)
    return Followed._make((rows_like(y, width, dtype=np.int32), *reals, count, count))


follow_op = Op("follow", xla.follow, shared=3, results=_results)
follow_op.implement("cpu")
