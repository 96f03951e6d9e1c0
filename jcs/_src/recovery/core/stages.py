"""The methods that any decoder gets from its hooks, each as a function of a batch."""

import dataclasses
import functools
from collections.abc import Callable

from jcs._src.checks import is_built_in
from jcs._src.kernels.runtime.loops import each, map_rows
from jcs._src.recovery.core.arguments import Batch
from jcs._src.recovery.core.decoder import Decoder, Stage, Task
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.short_columns import ShortColumns, may_be_short
from jcs._src.recovery.core.signal import Index, SearchResult, Signal

Search = Callable[[Signal, Index], SearchResult]


def stage_of(decoder: Decoder, method: str, task: Task) -> Stage:
    """Prepares the operator for this method, and gives the function that then takes the rows."""
    if (own := decoder._stage(method, task)) is not None:
        return own
    has_gram = method in ("gram", "gram_search")
    D = decoder.dictionary(task.A, task.dtype, has_gram)
    if method == "hadamard":
        return searching(decoder, decoder.shortcut, D._on_hadamard_tables(), task)
    if method == "gram_rows" and decoder._family != "supports":
        return searching(decoder, decoder.shortcut, D._on_columns(), task)
    if method in ("gram", "gram_rows"):
        D = dataclasses.replace(D, has_shortcuts=True)
        return searching(decoder, decoder.shortcut, D, task)
    search = decoder.fallback if method == "fallback" else decoder.search
    return searching(decoder, search, D if has_gram else D.plain(), task)


def searching(
    decoder: Decoder, search: Search, D: Dictionary, task: Task, chunk: int | None = None
) -> Stage:
    """The stage that runs a search for one signal on each row, in chunks."""
    trusted = is_built_in(decoder)

    def one(D: Dictionary, row: Batch) -> SearchResult:
        signal = Signal._of(D, row.y, row.noise, row.penalty, task.max_k)
        return signal._restored(search(signal, row.k), row.k, task.work.width, trusted)

    def on(D: Dictionary) -> Stage:
        count = task.chunks.signals_per_chunk(has_gram=D.gram is not None or D.has_shortcuts)
        if D._is_bare:
            count = task.chunks.signals_sharing_rows
        return lambda rows: map_rows(
            functools.partial(each, functools.partial(one, D)), rows, chunk or count
        )

    if decoder._may_rescale and may_be_short(task.A):
        return ShortColumns.of(D).stage(on, D, task.is_last)
    return on(D)
