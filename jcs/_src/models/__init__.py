"""Learners."""

from jcs._src.models.codes import principal_code as principal_code
from jcs._src.models.codes import projection_decode as projection_decode
from jcs._src.models.kernel import gaussian_kernel as gaussian_kernel
from jcs._src.models.labels import CompressedLabels as CompressedLabels
from jcs._src.models.labels import fit_compressed_labels as fit_compressed_labels
from jcs._src.models.ridge import fit_ridge as fit_ridge
from jcs._src.models.streaming import summarize as summarize
