"""Generated texts, in which each tag has words of its own that do not always show."""

import numpy as np


def corpus(rows, tags=40, seed=0):
    rng, odds = np.random.default_rng(seed), 1 / np.arange(3, tags + 3)
    topics = [rng.choice(tags, rng.integers(1, 4), False, odds / odds.sum()) for _ in range(rows)]

    def text(row):
        own = [f"{'abc'[i]}{t}" for t in row for i in range(3) if rng.random() < 0.5]
        stray = [f"{'abc'[i % 3]}{i // 3}" for i in rng.integers(3 * tags, size=2)]
        return " ".join(own + stray + [f"w{i}" for i in rng.integers(2500, size=4)])

    return [*map(text, topics)], [[f"tag{t}" for t in row] for row in topics]
