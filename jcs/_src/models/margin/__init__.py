"""Learners that maximise a margin."""

from jcs._src.models.knn import fit_sketched_knn as fit_sketched_knn
from jcs._src.models.margin.boosting import fit_boosted_svm as fit_boosted_svm
from jcs._src.models.margin.svm import fit_svm as fit_svm
from jcs._src.models.margin.svm import fit_svr as fit_svr
from jcs._src.models.train import train as train
from jcs._src.solvers.nearest import nearest as nearest
