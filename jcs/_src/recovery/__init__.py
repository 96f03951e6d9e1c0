"""Sparse recovery: one file an algorithm."""

from jcs._src.recovery.basis_pursuit import basis_pursuit as basis_pursuit
from jcs._src.recovery.correlation import correlation_decode as correlation_decode
from jcs._src.recovery.cosamp import cosamp as cosamp
from jcs._src.recovery.cosamp import subspace_pursuit as subspace_pursuit
from jcs._src.recovery.foba import foba as foba
from jcs._src.recovery.htp import htp as htp
from jcs._src.recovery.lasso import lasso as lasso
from jcs._src.recovery.lasso import lasso_lars as lasso_lars
from jcs._src.recovery.omp import omp as omp
from jcs._src.recovery.path import LassoPath as LassoPath
from jcs._src.recovery.path import lasso_path as lasso_path
from jcs._src.recovery.result import Recovery as Recovery
from jcs._src.recovery.ssmp import ssmp as ssmp
