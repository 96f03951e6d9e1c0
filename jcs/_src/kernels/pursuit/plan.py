"""How to spread a search over many signals. The answers are for the target being traced for."""

from typing import NamedTuple

from jcs._src.kernels import build
from jcs._src.kernels.pursuit import dyadic
from jcs._src.kernels.pursuit.rows import rows_written_out
from jcs._src.kernels.runtime.target import Budget, current

MAX_GRAM_WIDTH = 48  # a step reads this many rows of the Gram matrix at most


def follows_exits() -> bool:
    """Whether `follow_op` goes on where a variable leaves the lasso path, as it does on a CPU."""
    return _has_cpu_kernel()


def takes_any_lengths() -> bool:
    """Whether `follow_op` reads the Gram matrix's diagonal, which the CUDA kernel takes as ones."""
    return current().name != "gpu"


def _has_cpu_kernel() -> bool:
    target = current()
    return target.is_one_cpu and target.kernels and build.is_usable("cpu", target)


class SearchSize(NamedTuple):
    """An m×n matrix, and `signals` to explain by `width` of its columns."""

    m: int
    n: int
    width: int
    usual_width: int  # how many of them a signal is likely to take
    signals: int
    is_stored: bool  # whether the matrix is already written out
    channels: int = 1  # of each signal

    @property
    def gram_pays(self) -> bool:
        """The Gram matrix costs n products with A, and saves one for each step of each signal."""
        return self._may_form_gram and self._steps >= 2 * self.n

    @property
    def suits_shortcuts(self) -> bool:
        """Whether to try `follow_op`, `widen_op` and `fit_op`. In XLA they gain a CPU nothing."""
        if not _has_cpu_kernel():
            return self.gram_pays and not current().is_cpu
        is_cached = self.is_stored and self.m * self.n <= Budget.CHUNK.value
        is_few = self._may_form_gram or self.signals <= 4
        return self.gram_pays or (is_cached and is_few and self._is_narrow)

    @property
    def suits_dyadic_tables(self) -> bool:
        """Whether Hadamard rows should take the shortcuts on the tables of `dyadic.py`."""
        return _has_cpu_kernel() and self._is_narrow and self.n > dyadic.LOW

    @property
    def shortcuts_need_gram(self) -> bool:
        """Without it a kernel takes its products with A one at a time, which is slower."""
        return self._may_form_gram and self._steps >= self.n // 8

    @property
    def _steps(self) -> int:
        return self.signals * self.channels * self.usual_width

    @property
    def _is_narrow(self) -> bool:
        return self.usual_width <= min(self.m // 3, MAX_GRAM_WIDTH)

    @property
    def _may_form_gram(self) -> bool:
        entries = self.n * (self.n if self.is_stored else max(self.m, self.n))
        return self._is_narrow and entries <= current().entries(Budget.DENSE)

    def signals_per_chunk(self, has_gram: bool) -> int:
        target = current()
        if not target.is_cpu:
            return target.rows(self._entries_per_signal(has_gram))
        if has_gram:
            return max(
                target.rows(self.n * self.channels, Budget.PASSES), 8
            )  # some for every thread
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
        return n * (self.channels + gathered) + m * min(width, m)
