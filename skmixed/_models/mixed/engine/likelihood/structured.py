"""The covariance parameters of a likelihood fit in which some blocks have a structure.

Such a block's root is diag(sds) times the structure's own. A shared sd is a parameter as it is. A
term's own sd is a parameter's square, since a negative one would reverse the term's correlations.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats
from skmixed._models.mixed.engine.likelihood.roots import Roots
from skmixed._models.mixed.engine.optimiser import (
    Objective,
    Optimum,
    covariance_root,
    hessian_without,
)
from skmixed._models.mixed.engine.problem import Factor
from skmixed.covariance._sized import LIMIT, Sized

# An sd this small, or a parameter this far from its start, is tried at the end of its range. It
# stays there unless the deviance rises by more than the last number.
_SMALL, _FAR, _SAME = 0.05, 3.0, 1e-7


class _Part(NamedTuple):
    """A structured block, and the places of its sds and of its other parameters."""

    block: Sized
    sds: slice
    own: slice

    @property
    def power(self) -> int:
        return 1 if self.block.n_sds == 1 else 2

    def scales(self, theta: Floats) -> Floats:
        return (theta[self.sds] ** self.power)[self.block.sd_of, None]


def roots_of(factors: Sequence[Factor]) -> Roots:
    """Return the parameters of these factors' covariances."""
    return (StructuredRoots if any(f.structured for f in factors) else Roots)(factors)


class StructuredRoots(Roots):
    """The unstructured blocks' entries come first, and then each structured block's parameters."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        super().__init__(factors)
        self.structured = [
            Sized(each.structure, slice(at.start + each.terms.start, at.start + each.terms.stop))
            for factor, at in zip(factors, self.terms, strict=True)
            for each in factor.structured
        ]
        self.free_blocks = [b for b in self.blocks if all(b != s.terms for s in self.structured)]
        free = [i for block in self.free_blocks for i in range(block.start, block.stop)]
        self._free = np.flatnonzero(np.isin(self.row, free))
        self.size, self._parts = len(self._free), []
        for block in self.structured:
            first, middle = self.size, self.size + block.n_sds
            self.size = middle + block.size
            self._parts.append(_Part(block, slice(first, middle), slice(middle, self.size)))
        self._is_sd, self._is_own = np.zeros((2, self.size), dtype=bool)
        self._powers = np.ones(self.size)
        for part in self._parts:
            self._is_sd[part.sds] = self._is_own[part.own] = True
            self._powers[part.sds] = part.power
        self._on_diagonal = np.flatnonzero((self.row == self.column)[self._free])
        self.theta = self._last = np.zeros(self.size)

    def parameters(self, root: Floats, theta: Floats) -> Floats:
        """Return the parameters of a triangular root, with a structure's own ones from `theta`."""
        theta, sds = theta.copy(), np.linalg.norm(root, axis=1)
        theta[: len(self._free)] = root[self.row, self.column][self._free]
        for part in self._parts:
            theta[part.sds] = part.block.pooled(sds[part.block.terms]) ** (1 / part.power)
        return theta

    def structure_of(self, term: int) -> tuple[Sized, slice]:
        """Return the structured block that holds a term, and the place of its own parameters."""
        part = next(p for p in self._parts if p.block.terms.start <= term < p.block.terms.stop)
        return part.block, part.own

    def start(self, scale: float) -> Floats:
        """Return the parameters of effects with this sd, and of each structure's start."""
        return self.parameters(scale * np.eye(self.n_terms), np.zeros(self.size))

    def restarts(self, x: Floats) -> Iterator[Floats]:
        """Also move the structures either way: beside an sd of zero, each sign has its optimum."""
        yield x
        for step in (1.0, -1.0) if self._is_own.any() else ():
            yield np.concatenate([x[: self.size] + step * self._is_own, x[self.size :]])

    def inside(self, x: Floats) -> Floats:
        """Return a point nearby from which every parameter can move."""
        x = x.copy()
        for at in [*self._on_diagonal, *np.flatnonzero(self._is_sd)]:
            x[at] = (
                0.1 ** (1 / self._powers[at]) if abs(x[at]) ** self._powers[at] < 0.01 else x[at]
            )
        x[: self.size][self._is_own] = x[: self.size][self._is_own].clip(-_FAR, _FAR)
        return x

    def entries(self, theta: Floats) -> Floats:
        """Return Lambda's entries at `row` and `column`."""
        self._last, root = theta.copy(), np.zeros(self.mask.shape)
        root[self.row[self._free], self.column[self._free]] = theta[: len(self._free)]
        for part in self._parts:
            terms, scales = part.block.terms, part.scales(theta)
            root[terms, terms] = scales * part.block.root(theta[part.own])
            # Beside other sds, a floor under an sd of zero moves the deviance at first order.
            self._floors[terms] = np.where((scales[:, 0] == 0) & scales.any(), 1e-4, 1.0)
        return root[self.row, self.column]

    def _derivatives(self, theta: Floats) -> Floats:
        """Return Lambda's derivative in each parameter."""
        found = np.zeros((self.size, *self.mask.shape))
        found[np.arange(len(self._free)), self.row[self._free], self.column[self._free]] = 1.0
        for part in self._parts:
            block, terms, own = part.block, part.block.terms, theta[part.own]
            rates = np.diag(part.power * theta[part.sds] ** (part.power - 1))[:, block.sd_of, None]
            found[part.sds, terms, terms] = rates * block.root(own)
            found[part.own, terms, terms] = part.scales(theta) * block.root_derivatives(own)
        return found

    def changes(self, theta: Floats, axes: Floats) -> Floats:
        """Return Lambda's derivative along each row of `axes`."""
        return np.tensordot(axes * ~self.held(theta), self._derivatives(theta), 1)

    def gradient(self, root: Floats, spherical: Floats) -> Floats:
        """Return the gradient in the parameters from which `root` was last made."""
        in_entries = super().gradient(root, spherical)
        self.theta = self._last
        self._jacobian = self._derivatives(self.theta)[:, self.row, self.column]
        self._gradient = self._jacobian @ in_entries
        return self._gradient

    def rescaled(self) -> tuple[Floats, bool]:
        """Return the last parameters after a scoring step in each variance."""
        return self._scaled_alone()

    def curvature(self, profiled: float = np.inf) -> Floats:
        """Approximate the Hessian at the last gradient."""
        # The maps bend too: a square as its slope over t, a range's end about as much as it slopes.
        squared = (self._powers - 1) / np.maximum(np.abs(self.theta), 1e-100)
        bend = np.abs(self._gradient) * (self._is_own + squared)
        return self._jacobian @ super().curvature(profiled) @ self._jacobian.T + np.diag(bend)

    def reported(self, root: Floats, theta: Floats) -> Floats:
        """Return a floored Lambda with each structure restored exactly."""
        root, exact = root.copy(), self.matrix(theta, floored=False)
        for block in self.structured:
            root[block.terms, block.terms] = exact[block.terms, block.terms]
        return root

    def _idle(self, theta: Floats) -> Bools:
        """Mark the parameters that only correlate terms with no variance."""
        idle = np.zeros(self.size, dtype=bool)
        for part in self._parts:
            if not (live := part.scales(theta)[:, 0] != 0).all():
                at = np.full(part.block.size, 0.3)
                half = part.block.root_derivatives(at)[:, live] @ part.block.root(at)[live].T
                idle[part.own] = np.abs(half + half.mT).sum(axis=(1, 2)) < 1e-8
        return idle

    def held(self, theta: Floats) -> Bools:
        """Mark the structures' parameters that are at the end of their range, or do nothing."""
        at_end = self._is_own & (np.abs(theta) >= LIMIT)
        return at_end | (self._is_sd & (theta == 0)) | self._idle(theta)

    def settled(self, deviance: Objective, optimum: Optimum) -> Optimum:
        """Move parameters that approach the end of their range onto it, and out of the Hessian."""
        x, value, theta = optimum.x, optimum.value, optimum.x[: self.size]
        is_small = self._is_sd & (np.abs(theta) ** self._powers < _SMALL)
        for at in np.flatnonzero(is_small | (self._is_own & (np.abs(theta) > _FAR))):
            trial = x.copy()
            trial[at] = np.sign(x[at]) * LIMIT * self._is_own[at]
            if (found := deviance(trial)[0]) < optimum.value + _SAME:
                x, value = trial, found
        x = x.copy()
        x[np.flatnonzero(self._idle(x[: self.size]))] = 0.0
        held, hessian = np.flatnonzero(self.held(x[: self.size])), optimum.hessian.copy()
        if self._is_own[held].any():
            # The search's differences mixed in that flat direction, where the slopes are noisy.
            hessian = hessian_without(deviance, x, hessian, held)
        deviance(x)
        hessian[held] = hessian[:, held] = 0.0
        hessian[held, held] = 1.0
        return optimum._replace(x=x, value=value, hessian=hessian)

    def errors(self, deviance: Objective, optimum: Optimum) -> tuple[Floats, Floats | None]:
        """Return changes to Lambda that restore the sds of zero, and the structures' correlations.

        Those come as a row of estimates and a row of errors. At the end of a range, an error is
        half the change that raises the deviance by 4.
        """
        theta = optimum.x[: self.size]
        held, idle = self.held(theta), self._idle(theta)
        axes = covariance_root(optimum.hessian)[: self.size].T * ~held
        moved = {at: two_errors(deviance, optimum, at) for at in np.flatnonzero(held & ~idle)}
        root, lost, correlations = self.matrix(theta, floored=False), [], []
        for at in np.flatnonzero(held & self._is_sd):
            lost.append((self.matrix(moved[at][: self.size], floored=False) - root)[:-1, :-1] / 2)
        for block, _, own in self._parts:
            values, slopes = block.correlations(theta[own]), block.slopes(theta[own])
            # Nothing is known of an idle parameter, so it gets an error wider than any range.
            steps = [*(axes[:, own] @ slopes), *(1e3 * slopes[idle[own]])]
            steps += [(block.correlations(x[own]) - values) / 2 for x in moved.values()]
            correlations.append([values, np.minimum(np.linalg.norm(steps, axis=0), 1.0)])
        return np.reshape(lost, (-1, *self.mask.shape)), np.hstack(correlations)


def two_errors(deviance: Objective, optimum: Optimum, at: np.integer) -> Floats:
    """Move a parameter in from the end of its range until the deviance has risen by 4."""
    x, end = optimum.x.copy(), optimum.x[at]
    low, high = -1.0, 1.0
    for _ in range(16):
        middle = (low + high) / 2
        x[at] = -np.sign(end) * LIMIT * middle if end else np.exp(12 * middle)
        low, high = (middle, high) if deviance(x)[0] < optimum.value + 4 else (low, middle)
    return x
