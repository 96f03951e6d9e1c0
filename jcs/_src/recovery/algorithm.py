"""What a decoder must supply: a search for one signal, and the equations that its answer obeys."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.kernels.loops import replace_if
from jcs._src.operators.base import Operator
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.equations import least_squares
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal, length
from jcs._src.status import Status


class SearchResult(NamedTuple):
    """The outcome of a search."""

    indices: Int32[Array, "*knots w"]
    values: Inexact[Array, "*knots w"]
    residual_norm: Float[Array, "*knots"]
    steps: Int32[Array, ""]
    status: Int32[Array, ""]
    penalty: Float[Array, "*knots"] | None = None  # on the lasso path
    certificate: Array | None = None  # whatever else `equations` needs
    verdict: Flag | None = None  # where the status does not tell whether it is settled

    @property
    def is_settled(self) -> Flag:
        """Whether no further search is needed."""
        return self.status == Status.OK.value if self.verdict is None else self.verdict

    def denoised(self, signal: Signal) -> "SearchResult":
        """Without the values that are rounding error, and with the residual norm of the others."""
        values = signal.denoised(self.values)
        is_changed = ((values == 0) & (self.indices < signal.D.n)).any()
        residual_norm = replace_if(
            is_changed, self.residual_norm, lambda: length(signal.residual(self.indices, values))
        )
        return self._replace(values=values, residual_norm=residual_norm)


class Algorithm(eqx.Module):
    """The static half of a decoder. `decode` adds batching, scaling, statuses and gradients."""

    width: int = eqx.field(static=True)  # the room for non-zeros in the result

    uses_gram: ClassVar[bool] = False  # whether `search` can work on the Gram matrix
    ends_in_gram_set: ClassVar[bool] = False  # on the Gram matrix: its `solution` is denoised
    is_certified: ClassVar[bool] = False  # whether `search` checks its values, which must then stay
    has_fallback: ClassVar[bool] = False

    @property
    def has_shortcut(self) -> bool:
        return False

    @property
    def outlasts_shortcut(self) -> bool:
        """Whether `search` on the Gram matrix settles signals that `shortcut` does not."""
        return False

    def usual_width(self, m: int) -> int:
        """How many atoms a signal of length m is likely to take."""
        return self.width

    def shortcut(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        """`search` by the operations of `shortcuts.py`, with values that are already denoised.

        It is for real data, and may leave any signal unsettled.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        """Decodes one finite signal of about unit size, over unit atoms.

        `level` is the noise or the penalty, scaled along with the signal.
        """

    def fallback(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        """Another method, for the signals that `search` leaves unsettled."""
        raise NotImplementedError

    def equations(
        self, A: Operator, y: Array, level: Scalar, found: SearchResult
    ) -> tuple[Array, Array, Array | None]:
        """The values, residual norm and penalty as smooth functions, with the support held fixed.

        Only their derivatives are used, so they cost nothing unless one is taken.
        """
        return *least_squares(A, y, found.indices), None

    def dictionary(self, A: Operator, dtype: DTypeLike, gram: bool) -> Dictionary:
        """Prepares A for a batch of signals, with or without its Gram matrix."""
        return Dictionary.of(A, dtype, gram=gram)
