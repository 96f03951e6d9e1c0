"""A pursuit over unit atoms, from the first step to the coefficients, while its steps are ordinary.

`follow_op(gram, table, weights, y, correlations, negligible, goal, k, width=, rule=, by_noise=,
limit=)` takes up to k atoms for each row of y. The rules are:

- "greedy": the steps of OMP.
- "positive": those among positive correlations, while no coefficient turns negative.
- "strong": those of OMP, while no squared coefficient is down to half of the last gain.
- "foba": those, for the best support of k/2 atoms or fewer on the way. Only a CPU's kernel goes on
  where one is dropped. The boundary is n if it reached k atoms or explained y, and otherwise 0.
- "orthogonal": those of orthogonal least squares, which takes the atom that leaves the least.
- "lasso": the path with these weights, down to the penalty `goal`. Only a CPU's kernel goes on
  where a variable leaves.

With `by_noise`, the goal is instead a residual norm. Every rule stops before an atom whose error
would grow by `limit`. What comes back is a proposal: the caller judges whether it is the answer.
Atoms may be shorter than 1, except on a GPU and for "orthogonal". A weight of 0 marks a zero atom.

`follow_rows_op(A, inverse_norms, ..., held=)` does the same with no Gram matrix and no table: its
atoms are the columns of A times `inverse_norms`. A CPU fetches rows of the Gram matrix as signals
need them, and keeps about `held` for others. XLA takes one product with A a step for all signals.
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

follow_rows_op = Op("follow_rows", xla.follow_rows, shared=3, results=_results)
follow_rows_op.implement("cpu")
