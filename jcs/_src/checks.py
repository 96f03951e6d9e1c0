"""Turning what users pass into arrays, and refusing what can be refused before running."""

import operator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int32

from jcs._src.kernels.op import is_traced as is_traced


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_complex(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def common_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The floating type in which arithmetic on these types is done, even under strict promotion.

    Half precision widens to float32. Integers and booleans follow the floating types beside them,
    and when alone take JAX's default float: float32, unless the user has enabled x64.
    """
    floats = [
        np.dtype(dtype) if jnp.finfo(dtype).bits >= 32 else np.dtype(np.float32)
        for dtype in dtypes
        if jnp.issubdtype(dtype, jnp.inexact)
    ]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*floats or [float])))


def float_dtype(dtype: DTypeLike | None, *, allow_complex: bool = False) -> np.dtype:
    """Resolves a `dtype=` option."""
    if dtype is None:
        return common_dtype()
    allowed = ["float32", "float64"] + ["complex64", "complex128"] * allow_complex
    if np.dtype(dtype).name not in allowed:
        raise TypeError(f"dtype is {np.dtype(dtype).name}. Pass one of {', '.join(allowed)}.")
    if dtype not in (float, complex) and common_dtype(dtype) != np.dtype(dtype):
        raise ValueError(
            f"dtype is {np.dtype(dtype).name}, but JAX is in 32-bit mode. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )
    return common_dtype(dtype)


def as_array(value: Any, name: str) -> Array | np.ndarray:
    """A numeric JAX or NumPy array of its own dtype, from an array, a list or a DataFrame."""
    if isinstance(value, jax.Array):
        array = value
    elif scipy.sparse.issparse(value):
        raise TypeError(f"{name} is a sparse matrix, but must be dense. Pass {name}.toarray().")
    elif isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        array = jnp.asarray(value)
    elif hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
        try:  # a DataFrame that mixes column types
            array = cast(Any, value).to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} has a column that is not numeric. Encode it.") from error
    else:
        array = np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} must be an array of numbers, but is a {type(value).__name__} "
            f"with dtype {array.dtype}."
        )
    return array


def as_inexact(value: Any, name: str, *beside: DTypeLike) -> Inexact[Array, "..."]:
    """`value` as a JAX array of the `common_dtype` of itself and the types `beside` it."""
    array = as_array(value, name)
    # Casting on the host keeps 64-bit integers from wrapping round on their way to the device.
    return jnp.asarray(array.astype(common_dtype(array.dtype, *beside), copy=False))


def require_real(dtype: DTypeLike, name: str, function: str) -> None:
    if is_complex(dtype):
        raise TypeError(
            f"{function} works on real data only, but {name} is complex. "
            "Stack the real and imaginary parts."
        )


def static_int(value: Any, name: str, *, minimum: int = 1) -> int:
    """A size that must be known when tracing."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it sets a shape. Pass it as a Python int.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be one integer, but is {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {number}.")
    return number


def side_length(value: Any, name: str) -> int:
    """The length of a side of a matrix, whose indices must fit in 32 bits."""
    length = static_int(value, name)
    if length >= 2**31:
        raise ValueError(f"{name} is {length}, but must be below 2**31. Work in blocks.")
    return length


def bounded_int(
    value: Any, bound: int | None, name: str, *, minimum: int = 1
) -> tuple[Int32[ArrayLike, "..."], int]:
    """A count that may be traced, with the static bound (the option `max_<name>`) that sizes it.

    A concrete count is checked here. The caller must flag a traced one that is out of range.
    """
    count = as_array(value, name)
    if not jnp.issubdtype(count.dtype, jnp.integer):
        raise TypeError(f"{name} must be an integer, but has dtype {count.dtype}.")
    if bound is not None:
        bound = static_int(bound, f"max_{name}", minimum=minimum)
    if is_traced(value) or is_traced(count):
        if bound is None:
            raise TypeError(
                f"{name} is traced, so the output size is unknown. "
                f"Pass max_{name}=<largest {name} in the sweep>."
            )
        return count.astype(np.int32), bound
    count = np.asarray(count)
    if count.min() < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {count.min()}.")
    if bound is not None and count.max() > bound:
        raise ValueError(f"{name}={count.max()} exceeds max_{name}={bound}. Raise max_{name}.")
    largest = int(count.max()) if bound is None else bound
    return np.minimum(count.astype(np.uint64), np.iinfo(np.int32).max).astype(np.int32), largest


def nonnegative(
    value: Any, name: str, dtype: DTypeLike, *, strict: bool = False
) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """A penalty, weight or level as a real array of `dtype`, and where it is valid.

    A concrete value that is negative (or zero, if `strict`) or not finite raises. For a traced
    one, the caller turns the second result into INVALID_ARGUMENT.
    """
    array = as_array(value, name)
    if is_complex(array.dtype):
        raise TypeError(f"{name} must be real, but is complex.")
    if not is_traced(array):
        host = np.asarray(array, float)
        bad = ~np.isfinite(host) | (host <= 0 if strict else host < 0)
        if bad.any():
            wanted = "positive" if strict else "zero or positive"
            raise ValueError(f"{name} must be finite and {wanted}, but is {host[bad][0]}.")
    # On the host, a concrete value compiles nothing.
    array = (array if is_traced(array) else np.asarray(array)).astype(real_dtype(dtype))
    is_valid = (array < np.inf) & (array > 0 if strict else array >= 0)
    return jnp.asarray(array), jnp.asarray(is_valid)


def as_level(value: Any, name: str, dtype: DTypeLike) -> Float[Array, ""]:
    """`nonnegative` for one number, where the caller checks a traced one for itself."""
    require_scalar(value, name)
    return nonnegative(value, name, dtype)[0]


def require_scalar(value: Any, name: str) -> None:
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. "
            f"Use jax.vmap or jcs.sweep to try many values of {name}."
        )


def as_key(key: Any) -> Array:
    """One typed PRNG key, from `jax.random.key` or `jax.random.PRNGKey`."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if not is_key(key) or key.ndim:
        raise TypeError(
            "key must be one JAX random key. Pass jax.random.key(seed) first, "
            "and use jax.vmap or jcs.sweep for many keys."
        )
    return key
