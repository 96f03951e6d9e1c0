"""What a decoder must supply: a search for one signal, and the equations that its answer obeys."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jcs._src.kernels.pursuit.chunks import Chunks
from jcs._src.kernels.runtime.machine import machine
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.bases import ends_in_basis, samples_a_transform
from jcs._src.planning.workload import Family, Workload
from jcs._src.recovery.core.arguments import Batch
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.equations import least_squares
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.sparse import DenseLike

Stage = Callable[[Batch], SearchResult]
"""From rows of signals as the user gave them, to results with every field filled."""


class Task(NamedTuple):
    """What a stage is built for. Whatever the last one gives is settled, with its status."""

    A: Operator
    dtype: DTypeLike
    max_k: int
    work: Workload
    is_last: bool = False

    @property
    def chunks(self) -> Chunks:
        work = self.work
        return Chunks(work.m, work.n, work.width, work.signals, work.channels, work.is_dense)


class Decoder(eqx.Module):
    """A search for the sparse explanation of one signal. Only `search` must be given.

    `decode` adds checks, batches, `vmap`, sharding, scaling, statuses and derivatives. A decoder is
    an equinox module, so its arrays may be traced and swept. Calling it calls `decode`, so it can
    stand wherever `omp` can. [Your own decoder](own-decoder.md) has the details.

    Attributes:
        is_real: Whether complex data is to be refused.
        uses_gram: Whether a large batch should get `signal.D.gram`. Signals that the search then
            leaves unsettled are searched again without it.
        has_channels: Whether a signal has the shape (channels, m), and its result a row for each.

    Examples:
        >>> class Strongest(jcs.Decoder):
        ...     def search(self, signal, k):
        ...         support = signal.D.strongest(abs(signal.correlations), k, signal.max_k)
        ...         return jcs.decoding.refit(signal, support, k)
        >>> jcs.decode(Strongest(), jnp.eye(3), jnp.array([1.0, -5.0, 3.0]), 2).x.tolist()
        [0.0, -5.0, 3.0]
    """

    is_real: ClassVar[bool] = False
    uses_gram: ClassVar[bool] = False
    has_channels: ClassVar[bool] = False

    _family: ClassVar[Family] = "steps"
    _renewal: ClassVar[tuple[int, ...]] = ()
    _safe_method: ClassVar[str] = "search"  # the name that `search` has in a plan

    @abc.abstractmethod
    def search(self, signal: Signal, k: Index) -> SearchResult:
        """At most k atoms and their coefficients. It is never differentiated, so it may loop."""

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        """`found`, with its numbers as smooth functions of the arguments and the decoder's arrays.

        Everything is on the user's scale here. Only the derivative is used, so it costs nothing
        unless one is taken. By default the values are least squares on their support, and the
        derivative is NaN where they are not.
        """
        values, residual_norm = least_squares(A, y, found.indices, found.values)
        return found._replace(values=values, residual_norm=residual_norm)

    def dictionary(self, A: Operator, dtype: DTypeLike, gram: bool) -> Dictionary:
        """Prepares A once for a whole batch: by default, as its columns at unit length."""
        return Dictionary.of(A, dtype, gram=gram)

    def width(self, max_k: int) -> int:
        """The room for non-zeros in the result."""
        return max_k

    def usual_width(self, m: int, max_k: int) -> int:
        """How many atoms a signal of length m is likely to take, which decides what pays."""
        return self.width(max_k)

    @property
    def is_valid(self) -> Flag:
        """Whether the decoder's own arrays are in range. If not, the status is INVALID_ARGUMENT."""
        return jnp.bool_(True)

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        """Optional: a quick first try for real data on the kernels, which may settle few."""
        raise NotImplementedError

    def fallback(self, signal: Signal, k: Index) -> SearchResult:
        """Optional: another method, for the signals that `search` leaves unsettled."""
        raise NotImplementedError

    @property
    def has_shortcut(self) -> bool:
        """Whether to try `shortcut`; by default, if there is one."""
        return type(self).shortcut is not Decoder.shortcut

    @property
    def _other_method(self) -> str | None:
        """A safe method for which the public function takes another decoder."""
        return None

    def _own_methods(self, A: Operator, dtype: DTypeLike) -> tuple[str, ...]:
        """The quick methods that it offers, besides those that come of the hooks above."""
        return ()

    def _compiled_methods(self, A: Operator) -> tuple[str, ...]:
        """The quick methods that a kernel of its own runs from start to end, on this machine."""
        return ()

    def _stage(self, method: str, task: Task) -> Stage | None:
        """A stage that takes the whole batch, or None for the one that `stages.py` builds."""
        return None

    def _has_shortcut_on(self, A: Operator) -> bool:
        return self.has_shortcut

    def _needs_norms(self, A: Operator) -> bool:
        return True

    @property
    def outlasts_shortcut(self) -> bool:
        """Whether `search` on the Gram matrix settles signals that `shortcut` does not."""
        return False

    @property
    def _may_rescale(self) -> bool:
        """Whether `search` may be tried on atoms at their own scale, as in `short_columns.py`."""
        hooks = "dictionary", "equations", "fallback"
        return all(getattr(type(self), hook) is getattr(Decoder, hook) for hook in hooks)

    def _suited_to(self, A: Operator) -> "Decoder":
        """This decoder, with the options that depend on the kind of A decided."""
        return self

    def finish(self, found: SearchResult, n: int) -> Any:
        """What `decode` returns, from the results for the whole batch."""
        steps, status = cast(Array, found.steps), cast(Array, found.status)
        if self.has_channels:
            steps, status = (
                jnp.broadcast_to(x[..., None], found.residual_norm.shape) for x in (steps, status)
            )
        return Recovery(found.indices, found.values, found.residual_norm, steps, status, n)

    def __call__(
        self,
        A: OperatorLike,
        y: DenseLike,
        k: ArrayLike,
        *,
        max_k: int | None = None,
        method: str = "auto",
    ) -> Recovery:
        from jcs._src.recovery.core.decode import decode

        return decode(self, A, y, k, max_k=max_k, method=method)


def _choice(value: Any) -> bool | None:
    return None if value is None else bool(value)


class Greedy(Decoder):
    """A decoder that chooses atoms by their correlations, which may be those of the raw columns."""

    normalize: bool | None = eqx.field(static=True, default=None, kw_only=True, converter=_choice)

    _safe_method: ClassVar[str] = "basis"

    def dictionary(self, A: Operator, dtype: DTypeLike, gram: bool) -> Dictionary:
        if not self._needs_norms(A):
            return Dictionary._at_own_scale(A, dtype, gram)
        return Dictionary.of(A, dtype, gram=gram, normalize=self.normalize is not False)

    def _needs_norms(self, A: Operator) -> bool:
        return self.normalize is not False or not ends_in_basis(A)

    def _has_shortcut_on(self, A: Operator) -> bool:
        """The kernels know no `gains`, and that for CUDA takes the atoms to have unit length."""
        suits = self.normalize is not False or (ends_in_basis(A) and machine().name != "gpu")
        return self.has_shortcut and suits

    @property
    def _may_rescale(self) -> bool:
        return self.normalize is None

    def _suited_to(self, A: Operator) -> Decoder:
        """Behind other operators a basis may have very long columns, as masks give the mean."""
        is_raw = self.normalize is None and ends_in_basis(A) and samples_a_transform(A)
        return dataclasses.replace(self, normalize=False) if is_raw else self
