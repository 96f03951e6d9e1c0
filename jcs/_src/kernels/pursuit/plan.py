"""How to spread a search over many signals. These answer for the target being traced for."""

from jcs._src.kernels.target import Budget, current


def gram_pays(m: int, n: int, signals: int, width: int) -> bool:
    """The Gram matrix costs n products with A, and saves one for each step of each signal."""
    fits = n * n <= current().entries(Budget.DENSE)
    return fits and signals * width >= 2 * n and width <= min(m // 3, 48)


def signals_per_chunk(m: int, n: int, width: int, *, has_gram: bool, has_table: bool) -> int:
    target = current()
    if not target.is_cpu:
        return target.rows(n + m * min(width, m))
    if has_gram:
        return target.rows(n, Budget.PASSES)
    # A chunk should stay in cache, unless each step must read a larger matrix anyway.
    entries = max(Budget.CHUNK.value, min(has_table * m * n, 2 * Budget.MEMORY.value))
    return max(1, entries // (n + m * min(width, m)))


def matrices_per_chunk(count: int) -> int:
    """On a CPU, one matrix at a time stays in cache, and no case waits for a slower one."""
    return 1 if current().is_cpu else count
