"""The limit on predictive draws, and making them in batches that are small beside the result."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.limits import MAX_SAMPLED_VALUES
from skmixed._formula.arguments import check_count

# Values in a batch: this share of the result, within bounds.
_SHARE, _LEAST, _MOST = 1 / 16, 1_000_000, 4_000_000


def check_samples(n_rows: int, per_row: int, n_samples: Any) -> int:
    """Return the number of samples, or refuse a result that would be too large."""
    count = check_count("n_samples", n_samples, 1)
    if (total := max(n_rows, 1) * per_row * count) > MAX_SAMPLED_VALUES:
        raise ValueError(
            f"n_samples={count:,} for {n_rows:,} row(s) would make {total:,} values; the limit is "
            f"{MAX_SAMPLED_VALUES:,}. Draw fewer samples at a time, with a Generator as "
            "random_state, or use predict_interval."
        )
    return count


def cycled(n_draws: int, count: int, rng: np.random.Generator) -> Ints:
    """Choose `count` draws, using none twice before every one has been used once."""
    return np.tile(rng.permutation(n_draws).astype(np.int32), -(-count // n_draws))[:count]


def batches(count: int, n_values: int, n_held: int) -> Iterator[slice]:
    """Split samples that each give `n_values`, and need `n_held` parameters and effects."""
    room = np.clip(_SHARE * count * n_values, _LEAST, _MOST)
    step = max(1, int(room // (1 + n_values + n_held)))
    return (slice(start, start + step) for start in range(0, count, step))


def gathered(draw: Callable[[Ints], Floats], chosen: Ints, n_values: int, n_held: int) -> Floats:
    """Join `draw` of each batch of the chosen draws along its last axis."""
    out = np.empty(0)
    for at in batches(len(chosen), n_values, n_held):
        part = draw(chosen[at])
        if not at.start:
            out = np.empty((*part.shape[:-1], len(chosen)))
        out[..., at] = part
    return out
