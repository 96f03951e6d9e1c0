"""How to spread a search over many signals. The answers are for the target being traced for."""

from typing import NamedTuple

from jax.typing import DTypeLike

from jcs._src.checks import is_complex
from jcs._src.kernels.pursuit.rows import rows_written_out
from jcs._src.kernels.target import Budget, current

MAX_GRAM_WIDTH = 48  # a step reads this many rows of the Gram matrix at most


def factorises_supports(dtype: DTypeLike) -> bool:
    """Whether to fit whole supports by factorising their small Gram matrices, side by side.

    On a CPU that is no quicker than working on the atoms, and takes longer to compile.
    """
    return not current().is_cpu and not is_complex(dtype)


class SearchSize(NamedTuple):
    """An m×n matrix, and `signals` to explain by `width` of its columns."""

    m: int
    n: int
    width: int
    signals: int
    is_stored: bool  # whether the matrix is already written out

    @property
    def gram_pays(self) -> bool:
        """The Gram matrix costs n products with A, and saves one for each step of each signal."""
        m, n, width, signals, is_stored = self
        fits = n * (n if is_stored else max(m, n)) <= current().entries(Budget.DENSE)
        return fits and signals * width >= 2 * n and width <= min(m // 3, MAX_GRAM_WIDTH)

    def signals_per_chunk(self, has_gram: bool) -> int:
        target = current()
        if not target.is_cpu:
            return target.rows(self._entries_per_signal(has_gram))
        if has_gram:
            return target.rows(self.n, Budget.PASSES)
        # A chunk should stay in cache, unless each step must read a larger matrix anyway.
        matrix = min(self.is_stored * self.m * self.n, 2 * Budget.MEMORY.value)
        return max(1, max(Budget.CHUNK.value, matrix) // self._entries_per_signal(has_gram))

    @property
    def signals_per_retry(self) -> int:
        """Few signals need a second search, but an accelerator pays dearly for each round."""
        return min(self.signals, 32 if current().is_cpu else max(256, self.signals // 16))

    @property
    def matrices_per_chunk(self) -> int:
        """On a CPU, one matrix at a time stays in cache, and no case waits for a slower one."""
        tables = self.n * (self.m * (self.is_stored or self.gram_pays) + self.n * self.gram_pays)
        entries = tables + self.signals * self._entries_per_signal(self.gram_pays)
        return 1 if current().is_cpu else current().rows(entries)

    def _entries_per_signal(self, has_gram: bool) -> int:
        m, n, width = self[:3]
        gathered = rows_written_out(current(), n, width) if has_gram else 0
        return n * (1 + gathered) + m * min(width, m)
