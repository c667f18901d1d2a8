"""Nested factors, whose levels are averaged only within their own nests, as in emmeans."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from skmixed._engine.arrays import Ints
from skmixed._formula.terms import TermsSpec


def declared_nests(spec: TermsSpec, reads: Sequence[list[str]]) -> set[tuple[str, str]]:
    """Return the (inner, outer) columns of terms such as `a / b`, with no term for b alone."""
    terms = {
        frozenset(name for column in own for i, _ in spec.products[column] for name in reads[i])
        for own in spec.terms.values()
    }
    return {
        (inner, outer)
        for term in terms
        for inner in term
        if {inner} not in terms and term - {inner} in terms
        for outer in term - {inner}
        if term - {outer} not in terms
    }


class Nests:
    """Some factors' training rows, as positions among so many levels, or -1 off the grid.

    A factor's `parents` are those that the formula declares, and those of which each of its levels
    meets only one level.
    """

    def __init__(
        self, codes: dict[str, Ints], sizes: dict[str, int], declared: Collection[tuple[str, str]]
    ) -> None:
        self.codes, self.sizes = codes, sizes
        self.parents = {
            inner: [o for o in codes if (inner, o) in declared or self._lies_in(inner, o)]
            for inner in codes
        }

    def _lies_in(self, inner: str, outer: str) -> bool:
        if inner == outer or self.sizes[inner] < self.sizes[outer]:
            return False
        both = (self.codes[inner] >= 0) & (self.codes[outer] >= 0)
        own, theirs, nest = (
            self.codes[inner][both],
            self.codes[outer][both],
            np.zeros(self.sizes[inner]),
        )
        nest[own] = theirs
        return bool(both.any() and (nest[own] == theirs).all())

    def _counts(self, names: list[str]) -> Ints:
        """Return the training rows in each combination of some factors, with an axis for each."""
        shape, codes = [self.sizes[n] for n in names], np.array([self.codes[n] for n in names])
        seen = np.ravel_multi_index(tuple(codes[:, (codes >= 0).all(axis=0)]), shape)
        return np.bincount(seen, minlength=math.prod(shape)).reshape(shape)

    def _outer(self, name: str, at: Mapping[str, Ints]) -> list[str]:
        return [each for each in self.parents.get(name, ()) if each in at]

    def exists(self, at: Mapping[str, Ints]) -> Any:
        """Mark the combinations in which every nested factor is at a level of its own nest."""
        found: Any = True
        for name in at:
            if outer := self._outer(name, at):
                names = [name, *outer]
                found = found & (self._counts(names)[tuple(at[each] for each in names)] > 0)
        return found

    def shares(self, at: Mapping[str, Ints], averaged: list[str], weights: str) -> Any:
        """Return the combinations' relative weights in an average over some of the columns."""
        shares, factors = 1.0 * self.exists(at), [name for name in averaged if name in self.codes]
        if weights == "proportional" and factors:
            names = list({*factors, *(each for name in factors for each in self._outer(name, at))})
            return shares * self._counts(names)[tuple(at[each] for each in names)]
        for name in factors:
            # Each nest counts once, however many levels it has.
            if outer := self._outer(name, at):
                levels = (self._counts([name, *outer]) > 0).sum(axis=0)
                shares = shares / levels[tuple(at[each] for each in outer)].clip(1)
        return shares
