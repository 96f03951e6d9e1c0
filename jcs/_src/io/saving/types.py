"""The classes that a file may name.

A file names a class by its bare name and never by its module, so classes may move, and loading
imports nothing. The names of the classes and of their fields are thus part of the file format.
"""

import dataclasses
from typing import Any

from jcs._src.io.dataset import Dataset
from jcs._src.models.features import FourierFeatures, NystromFeatures
from jcs._src.models.kernel import GaussianKernel
from jcs._src.models.knn import NeighborsClassifier
from jcs._src.models.labels import CompressedLabels
from jcs._src.models.linear import KernelModel, LinearModel
from jcs._src.models.low_rank import SVD
from jcs._src.models.margin.boosting import BoostedClassifier
from jcs._src.models.margin.classes import Classes
from jcs._src.models.margin.machine import SupportVectorClassifier, SupportVectorRegressor
from jcs._src.models.principal import PrincipalCode
from jcs._src.models.quantized import QuantizedModel
from jcs._src.models.streaming import Summary
from jcs._src.models.training.model import TrainedClassifier, TrainedModel, TrainingState
from jcs._src.operators.algebra import Product, Rows, Scaled, Sum, Transposed
from jcs._src.operators.bases import Cosine, Fourier, Wavelet
from jcs._src.operators.combined import RealParts, Stacked
from jcs._src.operators.diagonal import Diagonal, ScaledColumns
from jcs._src.operators.differences import Differences
from jcs._src.operators.fourier import FourierRows
from jcs._src.operators.frames import DelsarteGoethals
from jcs._src.operators.functions import Functions
from jcs._src.operators.hadamard import HadamardRows
from jcs._src.operators.sparse_columns import SparseColumns
from jcs._src.operators.stored import Dense, Sparse
from jcs._src.recovery.convex.path import LassoPath
from jcs._src.recovery.core.ranking import Ranking
from jcs._src.recovery.core.result import Recovery
from jcs._src.solvers.nearest import Neighbors
from jcs._src.sparse import SparseMatrix
from jcs._src.theory.embedding import Distortion
from jcs._src.theory.isometry import RipBounds

_DATA = Dataset, SparseMatrix
_MATRICES = Dense, Sparse, SparseColumns, Diagonal, PrincipalCode, Functions
_TRANSFORMS = Cosine, DelsarteGoethals, Differences, Fourier, FourierRows, HadamardRows, Wavelet
_ALGEBRA = Product, RealParts, Rows, Scaled, ScaledColumns, Stacked, Sum, Transposed
_RESULTS = Distortion, LassoPath, Neighbors, Ranking, Recovery, RipBounds, SVD
_REGRESSORS = KernelModel, LinearModel, SupportVectorRegressor, TrainedModel, CompressedLabels
_CLASSIFIERS = BoostedClassifier, NeighborsClassifier, SupportVectorClassifier, TrainedClassifier
_PARTS = (
    Classes,
    FourierFeatures,
    GaussianKernel,
    NystromFeatures,
    QuantizedModel,
    Summary,
    TrainingState,
)

OWN_CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        *(*_DATA, *_MATRICES, *_TRANSFORMS, *_ALGEBRA),
        *(*_RESULTS, *_REGRESSORS, *_CLASSIFIERS, *_PARTS),
    )
}

_PLACED = {"columns": 3, "origin": 4}
_AFFINE = _PLACED | {"at_origin": 4}
_RESUMING = "columns", "state", "validation_losses"

# The format version that first had each of these fields. From an older file, it is None.
ADDED_FIELDS: dict[type, dict[str, int]] = {
    CompressedLabels: {"prior": 2},
    **{cls: {"in_use": 3} for cls in (Dense, PrincipalCode, SparseColumns)},
    **{cls: {"axes": 3} for cls in (Cosine, Wavelet)},
    **dict.fromkeys((KernelModel, NystromFeatures), _PLACED),
    **dict.fromkeys((QuantizedModel, BoostedClassifier), _AFFINE),
    LinearModel: _AFFINE | {"feature_moments": 4, "target_moments": 4},
    **{cls: dict.fromkeys(_RESUMING, 3) for cls in (TrainedModel, TrainedClassifier)},
    Summary: {"columns": 3, "target_columns": 3, "dropped": 4},
}


def is_own(cls: type) -> bool:
    return OWN_CLASSES.get(cls.__name__) is cls


def field_names(cls: Any) -> list[str]:
    """The fields of a dataclass or a named tuple."""
    if hasattr(cls, "_fields"):
        return list(cls._fields)
    return [field.name for field in dataclasses.fields(cls)]
