"""An operator as SciPy sees one."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from jcs._src.operators.base import Operator


class ScipyOperator(LinearOperator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.jcs_operator = operator

    # SciPy's solvers write into what they are given, so these are copies.

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        return np.array(self.jcs_operator @ X)

    def _rmatmat(self, X: np.ndarray) -> np.ndarray:
        return np.array(self.jcs_operator.H @ X)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._rmatmat(x)
