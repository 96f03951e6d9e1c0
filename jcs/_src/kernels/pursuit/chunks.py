"""How many signals a search takes at a time, on the target that is being traced for."""

from typing import NamedTuple

from jcs._src.kernels.pursuit.rows import rows_written_out
from jcs._src.kernels.runtime.target import Budget, current

MAX_GRAM_WIDTH = 48  # a step reads this many rows of the Gram matrix at most


class Chunks(NamedTuple):
    """For an m×n matrix, and `signals` to explain by `width` of its columns."""

    m: int
    n: int
    width: int
    signals: int
    channels: int  # of each signal
    is_dense: bool

    def signals_per_chunk(self, has_gram: bool) -> int:
        target = current()
        if not target.is_cpu:
            return target.rows(self._entries_per_signal(has_gram))
        if has_gram:  # some for every thread
            return max(target.rows(self.n * self.channels, Budget.PASSES), 8)
        # A chunk should stay in cache, unless each step must read a larger matrix anyway.
        matrix = min(self.is_dense * self.m * self.n, 2 * Budget.MEMORY.value)
        return max(1, max(Budget.CHUNK.value, matrix) // self._entries_per_signal(has_gram))

    @property
    def signals_sharing_rows(self) -> int:
        """The rows that a CPU has fetched serve one chunk alone, so that is large."""
        target = current()
        if target.is_cpu:
            return target.rows(self.n + self.m * self.width // 4, Budget.DENSE)
        return self.signals_per_chunk(has_gram=False)

    @property
    def signals_by_products(self) -> int:
        """Each holds a few vectors. A pass over a dense matrix should serve many of them."""
        count = current().rows(4 * (self.m + self.n), Budget.CHUNK)
        return max(count, 64) if self.is_dense else count

    @property
    def signals_per_retry(self) -> int:
        """Few signals need a second search, but an accelerator pays dearly for each round."""
        most = 32 if current().is_cpu else max(256, self.signals // 16)
        return min(most, self.signals_per_chunk(has_gram=False))

    def matrices_per_chunk(self, memory: float) -> int:
        """On a CPU, one matrix at a time stays in cache, and no case waits for a slower one."""
        entries = int(memory) + self.signals * self._entries_per_signal(has_gram=False)
        return 1 if current().is_cpu else current().rows(entries)

    def _entries_per_signal(self, has_gram: bool) -> int:
        m, n, width = self[:3]
        gathered = rows_written_out(current(), n, width) if has_gram else 0
        return n * (self.channels + gathered) + m * min(width, m)
