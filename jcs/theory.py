"""Properties of matrices, and the bounds that rest on them."""

from jcs._src.theory.coherence import average_coherence as average_coherence
from jcs._src.theory.coherence import babel as babel
from jcs._src.theory.coherence import coherence as coherence
from jcs._src.theory.coherence import welch_bound as welch_bound
from jcs._src.theory.complexity import gaussian_width as gaussian_width
from jcs._src.theory.complexity import rademacher_width as rademacher_width
from jcs._src.theory.complexity import sparsity_error as sparsity_error
from jcs._src.theory.embedding import Distortion as Distortion
from jcs._src.theory.embedding import distortion as distortion
from jcs._src.theory.embedding import subspace_distortion as subspace_distortion
from jcs._src.theory.graphs import expansion as expansion
from jcs._src.theory.graphs import expansion_bound as expansion_bound
from jcs._src.theory.graphs import l1_recovery_factor as l1_recovery_factor
from jcs._src.theory.graphs import rip1_bounds as rip1_bounds
from jcs._src.theory.guarantees import decoding_factors as decoding_factors
from jcs._src.theory.guarantees import gaussian_rip_bound as gaussian_rip_bound
from jcs._src.theory.guarantees import hinge_excess_bound as hinge_excess_bound
from jcs._src.theory.guarantees import knn_error_bound as knn_error_bound
from jcs._src.theory.guarantees import nonnegative_rip_floor as nonnegative_rip_floor
from jcs._src.theory.guarantees import tuned_penalty as tuned_penalty
from jcs._src.theory.isometry import RipBounds as RipBounds
from jcs._src.theory.isometry import rip_bounds as rip_bounds
from jcs._src.theory.isometry import rip_constant as rip_constant
from jcs._src.theory.sizing import measurements_needed as measurements_needed
from jcs._src.theory.sizing import sketch_rows_needed as sketch_rows_needed
from jcs._src.theory.transition import donoho_tanner as donoho_tanner
