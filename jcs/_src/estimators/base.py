"""What the estimators share: scikit-learn's way with inputs, seeds and failures."""

import functools
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
import scipy.sparse
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jcs._src.checks import ENABLE_X64, common_dtype, nonnegative, on_host, require_real
from jcs._src.columns import remembering
from jcs._src.models.linear import LinearModel
from jcs._src.models.rounding import survives_rounding
from jcs._src.operators.base import Operator
from jcs._src.precision import require_held
from jcs._src.status import SolveError, Status, check

T = TypeVar("T")
P = ParamSpec("P")

Data = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Seed = int | np.random.RandomState | None


def with_float64(method: Callable[P, T]) -> Callable[P, T]:
    """Lets the dtype follow the data, as in scikit-learn, whatever `jax_enable_x64` says."""

    @functools.wraps(method)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return method(*args, **kwargs)

    return wrapped


class Estimator(BaseEstimator):
    _needs_float64 = False

    @property
    def model_(self) -> Any:
        """The fitted model, in float32 if JAX is in 32-bit mode where it is read."""
        check_is_fitted(self)
        if self._needs_float64 and common_dtype() == np.float32:
            raise ValueError(
                f"float32 cannot hold the data of this model. To read it, {ENABLE_X64}"
            )
        return jax.tree.map(_usable, vars(self)["model_"])

    @model_.setter
    def model_(self, model: Any) -> None:
        vars(self)["model_"] = model

    def __getstate__(self) -> dict[str, Any]:
        """With the model in NumPy arrays, since JAX would round its own on unpickling them."""
        state = dict(cast(dict[str, Any], super().__getstate__()))
        if "model_" in state:
            state["model_"] = jax.device_get(state["model_"])
        return state

    @with_float64
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "model_" in state:
            self.model_ = jax.tree.map(_on_device, state["model_"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def _validated(self, *data: Any, **options: Any) -> Any:
        """X, or X and y, with X as a finite floating array or CSR matrix."""
        dtypes = [np.float64, np.float32]
        return validate_data(
            self, *map(unmasked, data), accept_sparse="csr", dtype=dtypes, **options
        )

    def _with_targets(self, X: Data, y: Any, **options: Any) -> tuple[Any, Any]:
        """X and numeric y in the dtype of X, or in float64 if y needs it."""
        features, targets = self._validated(X, y, y_numeric=True, **options)
        dtype = features.dtype if _fits_float32(targets) else float
        return features.astype(dtype, copy=False), targets.astype(dtype, copy=False)

    def _named(self, model: T, *data: Any) -> T:
        """`model` of this `data`, which can then be given a data frame too."""
        self._needs_float64 = not all(map(_fits_float32, data))
        if isinstance(model, LinearModel) and data[0].dtype == np.float64:
            self._needs_float64 |= not survives_rounding(data[0], np.asarray(model.weights))
        names = getattr(self, "feature_names_in_", None)
        return remembering(model, None if names is None else tuple(names))

    def _queries(self, X: Data) -> Any:
        check_is_fitted(self)
        return self._validated(X, reset=False)


def _fits_float32(M: Any) -> bool:
    try:
        with jax.enable_x64(False):
            require_held(M, "The data")
    except ValueError:
        return False
    return M.dtype != np.float64 or max(M.max(), -M.min()) <= np.finfo(np.float32).max


def _usable(x: Any) -> Any:
    is_wide = isinstance(x, jax.Array) and jax.dtypes.canonicalize_dtype(x.dtype, True) != x.dtype
    return jax.device_put(np.asarray(x)) if is_wide else x


def _on_device(x: Any) -> Any:
    return jax.device_put(x) if isinstance(x, np.ndarray) and x.dtype.kind in "biufc" else x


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
    with jax.enable_x64(False):  # or the same seed would give another matrix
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
