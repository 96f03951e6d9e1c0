"""The stage "working_set", before the path or before primal-dual steps."""

import jax.numpy as jnp

from jcs._src.checks import real_dtype
from jcs._src.kernels.runtime.machine import machine
from jcs._src.operators.probes import long_column_norm
from jcs._src.planning.costs import set_widths, signals_per_set
from jcs._src.recovery.convex.penalty import Penalty
from jcs._src.recovery.convex.working_set.search import WorkingSets
from jcs._src.recovery.core.decoder import Decoder, Stage, Task
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.stages import searching


def working_sets(
    decoder: Decoder,
    task: Task,
    cost: Penalty,
    max_steps: int | None,
    rtol: float | None = None,
    *,
    by_noise: bool,
) -> Stage:
    """The arguments are those of `WorkingSets`."""
    A, work, real = task.A, task.work, real_dtype(task.dtype)
    is_stored = work.kind != "matrix-free"
    widths = set_widths(work) if is_stored or A._has_cheap_atoms else ()
    if is_stored:
        norms = cost.typical(A.column_norms().astype(real))
    else:  # Every norm would cost more than the search.
        norms = jnp.full(work.n, long_column_norm(A), real)
    D = Dictionary(A, norms, weights=cost.weights)
    search = WorkingSets(cost, by_noise, rtol, max_steps, widths)
    return searching(decoder, search, D, task, signals_per_set(work, machine()))
