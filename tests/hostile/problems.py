"""Seeded decoding problems that are ordinary in practice, and hard in float32."""

import numpy as np


def blur(rng, m, n):
    width = rng.uniform(1, 5)
    return np.exp(-(((np.arange(m)[:, None] - np.arange(n) * m / n) / width) ** 2) / 2)


def cosines(rng, m, n):
    oversampling = rng.uniform(2, 8)
    return np.cos(np.pi * np.outer(np.arange(m) + 0.5, np.arange(n)) / (m * oversampling))


def exponentials(rng, m, n):
    return np.exp(-np.outer(np.linspace(0, 1, m), np.geomspace(0.1, rng.uniform(20, 200), n)))


def gaussian(rng, m, n):
    return rng.standard_normal((m, n)) / m**0.5


def offset(rng, m, n):
    return rng.standard_normal((m, n)) + 10 ** rng.uniform(0, 2)


def duplicates(rng, m, n):
    """Each column comes about three times: exactly, with its sign changed, or very nearly."""
    A = gaussian(rng, m, n)[:, rng.integers(n // 3, size=n)] * rng.choice([-1, 1], n)
    return A + gaussian(rng, m, n) * rng.choice([0, 10 ** rng.uniform(-7, -2)], n)


def one_row(rng, m, n):
    A = gaussian(rng, m, n)
    A[rng.integers(m)] *= 10 ** rng.uniform(3, 5)
    return A


def _scales(rng, size):
    return 10 ** (rng.uniform(-1, 1, size) * rng.choice([1, 3, 5]))


def rows(rng, m, n):
    return gaussian(rng, m, n) * _scales(rng, (m, 1))


def columns(rng, m, n):
    return gaussian(rng, m, n) * _scales(rng, n)


COHERENT = [blur, cosines, exponentials, offset, duplicates]
SCALED = [one_row, rows, columns]


def draw(kind, seed, m, n, k, signals):
    """A, signals, and a penalty and a noise bound for each. All are exact in float32.

    The signals are by turns k-sparse, k-sparse with noise, and noise about an offset.
    """
    rng = np.random.default_rng([seed, *kind.__name__.encode()])
    A = np.float32(kind(rng, m, n)).astype(float)
    Y, noises = [], []
    for turn in range(seed, seed + signals):
        y = A[:, rng.choice(n, k, replace=False)] @ rng.standard_normal(k)
        error = rng.standard_normal(m)
        if turn % 3 == 2:
            y = np.full(m, 10 ** rng.uniform(0, 2))
        else:
            error *= turn % 3 * np.median(np.abs(y)) * 10 ** rng.uniform(-3, -1)
        Y.append(y + error)
        noises.append(np.linalg.norm(error) * rng.uniform(1, 3))
    Y = np.float32(Y).astype(float)
    # Where scales differ, a useful penalty follows the typical term and not the largest.
    largest = np.abs(Y @ A).max(1)
    typical = m**0.5 * np.median(np.abs(A)) * np.median(np.abs(Y), axis=1)
    top = np.where((kind in SCALED) & (rng.random(signals) < 0.5), typical, largest)
    penalties = top * 10 ** rng.uniform(-4 if kind in COHERENT else -2, -0.1, signals)
    return A, Y, np.float32(penalties).astype(float), np.float32(noises).astype(float)


def with_phases(A, Y, seed):
    """Complex problems as coherent as the real ones: two signals in each, and a phase for every row
    and column. They too are exact in single precision."""
    rng = np.random.default_rng(seed)
    left, right = (np.exp(2j * np.pi * rng.random(size)) for size in A.shape)
    others = np.roll(Y, 3, axis=0)  # of the same sort
    sizes = np.linalg.norm(Y, axis=1) / np.linalg.norm(others, axis=1)
    pair = left[:, None] * A * right, left * (Y + 0.5j * sizes[:, None] * others)
    return (np.complex64(x).astype(complex) for x in pair)


def with_gross_errors(Y, seed, count):
    """Each signal has `count` errors, of up to 10⁹ times its largest entry."""
    rng = np.random.default_rng(seed)
    is_hit = rng.permuted(np.broadcast_to(np.arange(Y.shape[1]) < count, Y.shape), axis=1)
    sizes = np.abs(Y).max(1, keepdims=True) * 10 ** rng.uniform(1, 9, Y.shape)
    return np.float32(Y + is_hit * sizes * rng.choice([-1, 1], Y.shape)).astype(float)
