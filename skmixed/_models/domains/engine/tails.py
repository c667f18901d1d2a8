"""Student-t priors on coefficients, as normals whose precisions are drawn too."""

from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._models.domains.engine.layout import ParameterLayout


class Tails(NamedTuple):
    """The entries of a draw that have such a prior, sorted by predictor, with the df of each."""

    at: Ints
    predictor: Ints
    df: Floats

    def draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        """Draw the factor on each precision, given the entries less their loc over their scale."""
        return rng.chisquare(self.df + 1, z.shape) / (self.df + z * z)


def tails_of(layout: ParameterLayout, df: Floats) -> Tails | None:
    """Find the entries, given each predictor's df, which is infinite under any other prior."""
    shrunk = layout.predictor[layout.n_free :: len(layout.domain)]
    owner = np.append(layout.predictor, np.repeat(shrunk, len(layout.upper)))
    is_top = np.append(
        np.arange(len(layout.predictor)) < layout.n_free,
        np.tile(np.arange(len(layout.upper)) >= layout.n_pooled, len(shrunk)),
    )
    at = np.flatnonzero(is_top & np.isfinite(df[owner]))
    at = at[np.argsort(owner[at], kind="stable")]
    return Tails(at, owner[at], df[owner[at]]) if len(at) else None
