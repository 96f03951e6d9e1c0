"""Large-margin learners."""

from jcs._src.models.margin.svm import fit_svm as fit_svm
from jcs._src.models.margin.svm import fit_svr as fit_svr
from jcs._src.solvers.nearest import nearest as nearest
