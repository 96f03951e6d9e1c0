"""The transforms in NumPy and double precision, straight from their definitions."""

import numpy as np


def draw(shape, dtype=np.float32):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def draw_sampling(n, m, *stack, dtype=np.float32):
    """Signs of any size, so that they have a gradient, and rows that may repeat."""
    rows = np.random.default_rng(1).integers(1 << (n - 1).bit_length(), size=(*stack, m))
    return draw((*stack, n), dtype), rows.astype(np.int32)


def matrix(signs, rows):
    return (-1.0) ** np.bitwise_count(rows[:, None] & np.arange(len(signs))) * signs


def along(M, x, axis):
    return np.moveaxis(np.tensordot(M, x, (1, axis)), 0, axis)


def fwht(x, axis=-1):
    y = np.moveaxis(x, axis, -1).astype(np.result_type(x, float))
    shape = y.shape
    for stage in range(shape[-1].bit_length() - 1):
        low, high = np.moveaxis(y.reshape(-1, 2, 2**stage), 1, 0)
        y = np.stack([low + high, low - high], 1) / np.sqrt(2)
    return np.moveaxis(y.reshape(shape), -1, axis)
