"""Properties of matrices, and the bounds that rest on them."""

from jcs._src.theory.coherence import average_coherence, babel, coherence, welch_bound
from jcs._src.theory.complexity import gaussian_width, rademacher_width, sparsity_error
from jcs._src.theory.embedding import Distortion, distortion, subspace_distortion
from jcs._src.theory.graphs import expansion, expansion_bound, l1_recovery_factor, rip1_bounds
from jcs._src.theory.guarantees import (
    decoding_factors,
    gaussian_rip_bound,
    hinge_excess_bound,
    knn_error_bound,
    nonnegative_rip_floor,
    tuned_penalty,
)
from jcs._src.theory.isometry import RipBounds, rip_bounds, rip_constant
from jcs._src.theory.sizing import measurements_needed, sketch_rows_needed
from jcs._src.theory.transition import donoho_tanner

__all__ = [
    "average_coherence",
    "babel",
    "coherence",
    "welch_bound",
    "gaussian_width",
    "rademacher_width",
    "sparsity_error",
    "Distortion",
    "distortion",
    "subspace_distortion",
    "expansion",
    "expansion_bound",
    "l1_recovery_factor",
    "rip1_bounds",
    "decoding_factors",
    "gaussian_rip_bound",
    "hinge_excess_bound",
    "knn_error_bound",
    "nonnegative_rip_floor",
    "tuned_penalty",
    "RipBounds",
    "rip_bounds",
    "rip_constant",
    "measurements_needed",
    "sketch_rows_needed",
    "donoho_tanner",
]
