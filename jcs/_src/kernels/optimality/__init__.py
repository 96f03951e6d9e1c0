"""How far weights are from solving a ridge problem.

`optimality_op(X, Y, shares, W, factor, norms, l2)` gives the fields of `Optimality` for one target
y: the sum of the columns of Y, each at unit scale and times its share. The CPU's kernel reads X
once, and spares a first fit the compiling of some thirty small loops.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from jcs._src.kernels.optimality import xla
from jcs._src.kernels.runtime.op import Op


class Optimality(NamedTuple):
    gain: Float[Array, ""]  # what a Newton step by the inverse factor would take off the objective
    objective: Float[Array, ""]
    size: Float[Array, ""]  # ‖y‖²
    slope: Float[Array, ""]  # the largest entry of the gradient, over the norm of its column
    reach: Float[Array, ""]  # ‖y‖² + ‖norms·w‖², which sets the rounding of the residual


optimality_op = Op("optimality", xla.optimality)
optimality_op.implement("cpu")
