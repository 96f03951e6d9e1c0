"""What saving and loading need to know of JAX's arrays and trees."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jcs._src.io.errors import StrPath, file_error, shown
from jcs._src.status import Status as Status


def one_level(value: Any) -> tuple[list[str], list[Any], Any]:
    """The keys of the children of a pytree node, the children, and its structure."""
    pairs, structure = jax.tree.flatten_with_path(value, is_leaf=lambda child: child is not value)
    return [jax.tree_util.keystr(key) for key, _ in pairs], [child for _, child in pairs], structure


def settings_in(static: Any) -> list[str]:
    """The numbers and names within static data, which `like=` supplies and has to agree on."""
    if isinstance(static, str | int | float | complex | np.generic | enum.Enum):
        return [str(static)]
    if isinstance(static, set | frozenset):
        return sorted(settings_in(list(static)))
    if dataclasses.is_dataclass(static) and not isinstance(static, type):
        static = [getattr(static, field.name, None) for field in dataclasses.fields(static)]
    if isinstance(static, dict):
        static = sorted(static.items(), key=lambda item: str(item[0]))
    parts = static if isinstance(static, list | tuple) else []
    return [setting for part in parts for setting in settings_in(part)]


def code_name(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__)


def described(value: Any) -> str:
    if hasattr(value, "ndim") and hasattr(value, "dtype"):
        return f"{value.dtype}{list(value.shape)}"
    is_function = callable(value) and not isinstance(value, eqx.Module)
    return shown(code_name(value)) if is_function else f"a {type(value).__name__}"


def is_like(leaf: Any, like: Any) -> bool:
    if hasattr(leaf, "dtype") and hasattr(like, "dtype") and hasattr(like, "ndim"):
        return (leaf.shape, leaf.dtype) == (like.shape, like.dtype)
    return (leaf is None) == (like is None) and jax.tree.structure(like).num_nodes == 1


def as_dtype(name: str) -> np.dtype:
    """NumPy knows bfloat16 and its kin only once JAX is imported."""
    return np.dtype(name)


def as_key(data: jax.Array, impl: str) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=impl)


def as_array(array: np.ndarray, weak: bool, path: StrPath, where: str) -> jax.Array:
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise file_error(
            path,
            f"{where} is {array.dtype}, but JAX is in 32-bit mode and would round it. "
            "Call jax.config.update('jax_enable_x64', True) first.",
        )
    # Only a Python number makes a weakly typed array, and setting its entries keeps it weak.
    if weak and (zeros := jnp.full(array.shape, array.dtype.type().item())).dtype == array.dtype:
        return zeros.at[...].set(array)
    return jax.device_put(array)
