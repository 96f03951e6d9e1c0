"""Matrices with a few entries in each column: sparse sketches, and the graphs of expanders."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray

from jcs._src.checks import as_key, float_dtype, is_traced, side_length, static_int
from jcs._src.kernels.runtime.loops import fold_rows, map_rows, rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.kernels.runtime.target import Budget
from jcs._src.kernels.sparse_product import sum_by, times
from jcs._src.linalg import norm, scale
from jcs._src.operators.base import Operator
from jcs._src.operators.padding import Size
from jcs._src.operators.random import draw_signs
from jcs._src.sparse import SparseMatrix
from jcs._src.transforms.galois import is_prime


def sparse_sign(
    key: PRNGKeyArray,
    m: ArrayLike,
    n: int,
    *,
    degree: int = 8,
    max_m: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """A sketch with d = `degree` entries ±1/√d in each column, in distinct uniform rows.

    E‖Ax‖² = ‖x‖², and a product costs d times the non-zeros of the data (Kane and Nelson 2014).
    Degree 1 is CountSketch (Clarkson and Woodruff 2013). The other arguments are those of
    `gaussian`, with m at least d.

    Examples:
        >>> jcs.sparse_sign(jax.random.key(0), 16, 3, degree=4).column_norms().tolist()
        [1.0, 1.0, 1.0]
    """
    size = Size.of(m, n, max_m, dtype)
    return _draw_sketch(as_key(key), size, _distinct_degree(degree, size))


def expander(
    key: PRNGKeyArray,
    m: ArrayLike,
    n: int,
    *,
    degree: int = 8,
    multigraph: bool = False,
    max_m: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """A random bipartite graph with d = `degree` edges a column, each of weight 1/d.

    Columns have unit ℓ1 norm. With high probability the graph expands, and then keeps the ℓ1 norm
    of sparse vectors (Berinde, Gilbert, Indyk, Karloff and Strauss 2008). The rows of a column
    are distinct, unless `multigraph` draws them with replacement. The other arguments are those
    of `gaussian`.

    Examples:
        >>> jcs.expander(jax.random.key(0), 16, 3).to_dense().sum(axis=0).tolist()
        [1.0, 1.0, 1.0]
    """
    size = Size.of(m, n, max_m, dtype)
    degree = static_int(degree, "degree") if multigraph else _distinct_degree(degree, size)
    return _draw_graph(as_key(key), size, degree, multigraph=bool(multigraph))


def devore(m: int, n: int, *, dtype: DTypeLike | None = None) -> Operator:
    """The explicit expander of DeVore (2007), for m = p² with p prime, and n at most pᵖ.

    The base-p digits of j, lowest first, are the coefficients of a polynomial f over GF(p), and
    column j has 1/p in the rows p·x + f(x). If n ≤ p^(r+1), two columns share at most r rows, so
    the coherence is at most r/p. Columns have unit ℓ1 norm; multiply by √p for unit ℓ2 norm.

    Examples:
        >>> jcs.devore(9, 27).columns(3).nonzero()[0].tolist()  # f(x) = x
        [0, 4, 8]
    """
    m, n = side_length(m, "m"), side_length(n, "n")
    p = math.isqrt(m)
    if p * p != m or not is_prime(p):
        below = [q * q for q in range(2, p + 1) if is_prime(q)][-1:]
        above = next(q * q for q in range(p + 1, 2 * p + 2) if is_prime(q))
        raise ValueError(
            f"devore needs m to be the square of a prime, but m={m}. "
            f"Pass m={' or '.join(map(str, [*below, above]))}."
        )
    if n > p**p:
        enough = next(q * q for q in range(p, n) if is_prime(q) and q**q >= n)
        raise ValueError(
            f"devore has at most {p**p} columns for m={m}, but n={n}. Pass n={p**p}, or m={enough}."
        )
    side_length(n * p, "n times √m")
    return _polynomial_graph(p, n, float_dtype(dtype))


class SparseColumns(Operator):
    """Column j has `values[j]` in `rows[j]`. A repeated row has its whole weight in one slot."""

    rows: Int32[Array, "n degree"]
    values: Float[Array, "n degree"]
    m: int = eqx.field(static=True)
    in_use: Float[Array, " m"] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.m, self.rows.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def matmat(self, X: Array) -> Array:
        cols = lax.broadcasted_iota(jnp.int32, self.rows.shape, 0)
        return times((self.rows.ravel(), cols.ravel(), self.values.ravel()), X, self.m)

    def rmatmat(self, Y: Array) -> Array:
        def collect(block: tuple[Array, Array]) -> Array:
            rows, values = block
            neighbours = Y.at[rows].get(mode="promise_in_bounds")
            return (values.astype(Y.dtype)[:, :, None] * neighbours).sum(1)

        size = rows_per_block(self.rows.shape[-1] * Y.shape[1], Budget.TILE)
        return map_rows(collect, (self.rows, self.values), size)

    def column_norms(self) -> Array:
        return norm(self.values)

    def _matvec(self, x: Array) -> Array:
        return map_rows(super()._matvec, x, rows_per_block(max(self.shape)))

    def _matvec_sparse(self, S: SparseMatrix) -> Array:
        shape = S.shape[0], self.m
        if math.prod(shape) >= 2**31:
            raise ValueError(f"The product has shape {shape}, which is too large. Work in blocks.")

        def add(total: Array, entries: tuple[Array, Array, Array]) -> Array:
            samples, cols, values = entries
            terms = scale(self.values[cols].astype(S.dtype), values, axis=0)
            places = samples[:, None] * self.m + self.rows[cols]
            return total + sum_by(places.ravel(), terms.ravel(), total.size).reshape(shape)

        # Each block makes a whole result, so it is given at least as many terms.
        degree = self.rows.shape[-1]
        size = rows_per_block(degree, least=math.prod(shape) // degree)
        return fold_rows(add, jnp.zeros(shape, S.dtype), (S.rows, S.cols, S.values), size)

    def _atoms(self, indices: Array) -> Array:
        slots = jnp.arange(len(indices), dtype=jnp.int32)[:, None], self.rows[indices]
        return jnp.zeros((len(indices), self.m), self.dtype).at[slots].add(self.values[indices])

    @property
    def _has_cheap_atoms(self) -> bool:
        return True

    @property
    def _rows_in_use(self) -> Array | None:
        return None if self.in_use is None else self.in_use != 0


def _distinct_degree(degree: int, size: Size) -> int:
    degree = static_int(degree, "degree")
    m = size.max_m if is_traced(size.m) else int(np.asarray(size.m))
    if degree > m:
        raise ValueError(
            f"degree={degree} distinct rows do not fit in m={m}. Pass degree={m} or less."
        )
    return degree


def _draw_rows(
    key: PRNGKeyArray, size: Size, degree: int, *, distinct: bool
) -> tuple[Int32[Array, "n degree"], Float[Array, "n degree"]]:
    """Uniform rows below m, and a 1 for each; the 1 is NaN if a traced m is out of range."""
    side_length(size.n * degree, "n times degree")
    least = degree if distinct else 1
    m = jnp.clip(size.m, least, size.max_m)
    ones = jnp.where(m == size.m, jnp.ones((size.n, degree), size.dtype), jnp.nan)
    if not distinct:
        return jax.random.randint(key, (size.n, degree), np.int32(0), m, jnp.int32), ones

    # Floyd's algorithm: slot i draws from 0..last[i], and takes last[i] if its draw is in use.
    last = m - degree + jnp.arange(degree, dtype=jnp.int32)
    draws = jax.random.randint(key, (degree, size.n), np.int32(0), last[:, None] + 1, jnp.int32)

    def fill(i: Array, rows: Array) -> Array:
        return rows.at[i].set(jnp.where((rows == draws[i][None]).any(0), last[i], draws[i]))

    return lax.fori_loop(0, degree, fill, jnp.full_like(draws, -1)).T, ones


@jit
def _draw_sketch(key: PRNGKeyArray, size: Size, degree: int) -> SparseColumns:
    key_rows, key_signs = jax.random.split(key)
    rows, ones = _draw_rows(key_rows, size, degree, distinct=True)
    signs = draw_signs(key_signs, rows.shape, size.dtype)
    return SparseColumns(rows, ones * signs * degree**-0.5, size.max_m, size.in_use())


@jit
def _draw_graph(key: PRNGKeyArray, size: Size, degree: int, *, multigraph: bool) -> SparseColumns:
    rows, edges = _draw_rows(key, size, degree, distinct=not multigraph)
    if multigraph:
        same = rows[:, :, None] == rows[:, None, :]
        is_repeat = jnp.tril(same, -1).any(-1)
        edges *= jnp.where(is_repeat, 0, same.sum(-1, dtype=jnp.int32)).astype(size.dtype)
    return SparseColumns(rows, edges / degree, size.max_m, size.in_use())


@jit
def _polynomial_graph(p: int, n: int, dtype: np.dtype) -> SparseColumns:
    x, column = jnp.arange(p, dtype=jnp.int32)[None], jnp.arange(n, dtype=jnp.int32)[:, None]
    f = jnp.zeros((n, p), jnp.int32)
    for place in reversed([p**s for s in range(n.bit_length()) if p**s < n]):
        f = (f * x + column // place % p) % p
    return SparseColumns(p * x + f, jnp.full((n, p), 1 / p, dtype), p * p)
