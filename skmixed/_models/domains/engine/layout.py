"""Which outcomes share which coefficients, and where each parameter sits in a draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats, ints


class ParameterLayout(NamedTuple):
    """The map from the coefficient vector to the P x J matrix B.

    The vector holds the `n_free` coefficients with normal priors of their own, then J slopes for
    each shrunk predictor. Those are `upper' m + bO` with bO ~ N(0, vO); the first `n_pooled`
    entries of m are the domains' deviations bD ~ N(0, vD), and the rest have normal priors.

    A draw is the coefficient vector, each shrunk predictor's m, each one's (vD, vO), and the person
    variances. A variance that the model lacks stays at zero.
    """

    domain: Ints  # (J,)
    n_domains: int
    groupings: Ints  # (distinct groupings, J): groups numbered in one series, outcomes first
    predictor: Ints  # (coefficients,)
    group: Ints  # (coefficients,)
    position: Ints  # (P, J): B = coefficients[position]
    n_free: int
    n_shrunk: int
    upper: Floats  # (entries of m, J)
    n_pooled: int

    def sections(self) -> tuple[slice, slice, slice, slice]:
        """Return the four parts of a draw."""
        sizes = [
            len(self.group),
            self.n_shrunk * len(self.upper),
            2 * self.n_shrunk,
            1 + self.n_domains + len(self.domain),
        ]
        a, b, c, d = np.cumsum(sizes).tolist()
        return slice(0, a), slice(a, b), slice(b, c), slice(c, d)

    def has_variance(self) -> Ints:
        """Say which of a draw's variances, slopes' and then persons', are in the model."""
        sizes = np.bincount(self.domain, minlength=self.n_domains)
        slopes = np.tile([self.n_pooled > 0, True], self.n_shrunk)
        shared = (sizes > 1) & (self.n_domains > 1)
        return np.concatenate([slopes, [True], shared, np.ones(len(self.domain), dtype=bool)])


def make_layout(
    domain: Ints, sharing: Sequence[Ints | None], shrink_domains: bool
) -> ParameterLayout:
    """Lay out predictors that each have a group code per outcome, or None to be shrunk."""
    n_outcomes, n_domains = len(domain), int(domain.max()) + 1
    outcomes = np.arange(n_outcomes)
    groupings = {tuple(outcomes): outcomes}
    n_groups = n_outcomes
    predictor: list[int] = []
    group: list[int] = []
    position = np.empty((len(sharing), n_outcomes), dtype=np.int64)
    for k in sorted(range(len(sharing)), key=lambda k: sharing[k] is None):
        given = sharing[k]
        codes = outcomes if given is None else np.asarray(given)
        if tuple(codes) not in groupings:
            groupings[tuple(codes)] = n_groups + codes
            n_groups += codes.max() + 1
        own = np.unique(groupings[tuple(codes)])
        position[k] = len(group) + codes
        group.extend(own)
        predictor.extend([k] * len(own))
    n_shrunk = sum(codes is None for codes in sharing)
    upper = domain == np.arange(n_domains)[:, None]
    pooled = shrink_domains and n_domains > 1
    return ParameterLayout(
        domain=ints(domain),
        n_domains=n_domains,
        groupings=ints(list(groupings.values())),
        predictor=ints(predictor),
        group=ints(group),
        position=position,
        n_free=len(group) - n_shrunk * n_outcomes,
        n_shrunk=n_shrunk,
        upper=floats(np.vstack([upper, np.ones(n_outcomes)]) if pooled else upper),
        n_pooled=n_domains if pooled else 0,
    )
