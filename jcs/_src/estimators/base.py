"""What the estimators share: scikit-learn's way with inputs, seeds and failures."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jcs._src.checks import nonnegative, on_host, require_real
from jcs._src.columns import remembering
from jcs._src.operators.base import Operator
from jcs._src.status import SolveError, Status, check

T = TypeVar("T")

Data = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Seed = int | np.random.RandomState | None


class Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _validated(self, *data: Any, **options: Any) -> Any:
        """X, or X and y, with X as a finite floating array or CSR matrix."""
        dtypes = [np.float64, np.float32]
        return validate_data(
            self, *map(unmasked, data), accept_sparse="csr", dtype=dtypes, **options
        )

    def _named(self, model: T) -> T:
        """`model`, which can then be given a data frame too."""
        names = getattr(self, "feature_names_in_", None)
        return remembering(model, None if names is None else tuple(names))

    def _queries(self, X: Data) -> Any:
        check_is_fitted(self)
        return self._validated(X, reset=False)


def unmasked(value: Any) -> Any:
    """With NaN for whatever scikit-learn would make up a value for, so that it is refused."""
    return (
        on_host(value, "The data") if isinstance(value, np.ma.MaskedArray | list | tuple) else value
    )


def as_number(value: Any, name: str, *, strict: bool = False) -> float:
    """A parameter that is not negative, checked under the name that the user knows it by."""
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    nonnegative(value, name, float, strict=strict)
    return float(value)


def row_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    weights = np.asarray(1 if sample_weight is None else unmasked(sample_weight), float)
    if weights.shape not in ((), (rows,)):
        raise ValueError(
            f"X has {rows} rows, but sample_weight has shape {weights.shape}. "
            "Pass one weight for each row."
        )
    for extreme in weights.min(), weights.max():
        as_number(extreme, "sample_weight")
    if not weights.any():
        raise ValueError("The weight of every row is zero. Give some row a positive weight.")
    return np.full(rows, weights)


def draw(family: Callable[..., Operator], name: str, seed: Seed, m: int, n: int) -> Operator:
    """An m×n operator from the function that the parameter `name` holds."""
    if not callable(family):
        raise TypeError(f"{name} must be a function such as jcs.srht, but is {family!r}.")
    operator = family(_key(seed), m, n)
    require_real(operator.dtype, name, "an estimator")
    return operator


def _key(seed: Seed) -> PRNGKeyArray:
    return jax.random.key(check_random_state(seed).randint(2**31 - 1))


def reported(result: T) -> T:
    """Raises if there is no answer, and warns if the answer is only the best that was found."""
    try:
        check(result)
    except SolveError as error:
        if error.status >= Status.NONFINITE:
            raise
        warnings.warn(str(error), ConvergenceWarning, stacklevel=3)
    return result
