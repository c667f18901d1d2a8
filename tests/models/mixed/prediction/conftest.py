import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def data():
    """Six groups `g` of eight rows, with `h` and then `i` nested in them, and `item` crossed."""
    rng, row = np.random.default_rng(1), np.arange(48)
    effect = rng.normal(size=6)[row // 8]
    frame = pd.DataFrame({"g": row // 8, "h": row // 4, "i": row // 2, "item": row % 3})
    return frame.assign(
        x=rng.normal(size=48),
        w=rng.uniform(0.5, 2, 48),
        n=rng.integers(3, 12, 48),
        y=1 + effect + rng.normal(size=48),
        z=effect + rng.normal(size=48),
        count=rng.poisson(np.exp(0.5 + effect)),
        event=(rng.logistic(size=48) < effect).astype(int),
        hits=lambda d: rng.binomial(d.n, 0.4),
        time=rng.gamma(4, np.exp(0.3 * effect) / 4),
    )
