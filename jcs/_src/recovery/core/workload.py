"""A decoder and its problem, described for the planner."""

import equinox as eqx
import jax
from jaxtyping import Array

from jcs._src.checks import is_complex
from jcs._src.kernels.pursuit import dyadic
from jcs._src.kernels.runtime.target import DENSE_ENTRIES
from jcs._src.operators.base import Operator
from jcs._src.operators.hadamard import is_dyadic
from jcs._src.operators.stored import Dense, Sparse
from jcs._src.planning.workload import Workload
from jcs._src.recovery.core.decoder import Decoder


def workload(decoder: Decoder, A: Operator, y: Array, signals: int, max_k: int) -> Workload:
    """For so many signals like those in y."""
    (m, n), dtype = A.shape, y.dtype
    compiled = decoder._compiled_methods(A)
    quick = [*compiled, *decoder._own_methods(A, dtype)]
    kind = "dense" if isinstance(A, Dense) else "sparse" if isinstance(A, Sparse) else "matrix-free"
    if decoder._has_shortcut_on(A) and not is_complex(dtype):
        quick += ["gram"] + ["gram_rows"] * (kind == "dense")
        quick += ["hadamard"] * (is_dyadic(A) and n > dyadic.LOW)
    quick += ["gram_search"] * decoder.uses_gram
    if kind == "sparse" and m * n > DENSE_ENTRIES:  # The whole Gram matrix needs A written out.
        quick = [name for name in quick if not name.startswith("gram")]
    has_fallback = type(decoder).fallback is not Decoder.fallback
    return Workload(
        family=decoder._family,
        m=m,
        n=n,
        width=decoder.width(max_k),
        atoms=decoder.usual_width(m, max_k),
        signals=signals,
        channels=y.shape[-2] if decoder.has_channels else 1,
        kind=kind,
        product=m * n if kind == "dense" else _entries_of_a_product(A),
        itemsize=dtype.itemsize,
        quick=tuple(dict.fromkeys(quick)),
        second="gram_search" if decoder.outlasts_shortcut else None,
        safe=(decoder._safe_method, *["fallback"] * has_fallback),
        other=decoder._other_method,
        renewal=decoder._renewal,
        compiled=compiled,
        has_norms=A._has_cheap_norms or not decoder._needs_norms(A),
    )


def _entries_of_a_product(A: Operator) -> int:
    """It reads what the operator stores, and a fast transform passes over a vector log n times."""
    stored = sum(x.size for x in jax.tree.leaves(A) if eqx.is_array(x))
    length = max(A.shape)
    return stored + length * (1 if isinstance(A, Sparse) else length.bit_length())
