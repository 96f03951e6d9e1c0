"""Compressed sensing and learning from compressed data, in JAX."""

# ruff: noqa: F403
from jcs import data as data
from jcs import metrics as metrics
from jcs import theory as theory
from jcs._src.io import *
from jcs._src.models import *
from jcs._src.models.margin import *
from jcs._src.operators import *
from jcs._src.recovery import *
from jcs._src.sparse import SparseMatrix as SparseMatrix
from jcs._src.status import SolveError as SolveError
from jcs._src.status import Status as Status
from jcs._src.status import check as check
from jcs._src.sweep import sweep as sweep
from jcs._src.transforms.fwht import fwht as fwht
