"""Rescale a problem so that the fit does not depend on the data's units or origins."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skmixed._engine import links
from skmixed._engine.arrays import Floats, block_slices, floats, gram
from skmixed._engine.columns import cholesky_of_root
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.engine.problem import Problem

# Residuals below this share of the response are rounding error.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Standardised:
    """A problem with orthonormal columns, and the exact maps back.

    The original coefficients are ``coef_shift + coef_map @ beta``, a factor's effects
    ``maps[f] @ b``, and the dispersions ``dispersion_units * phi``. For a linear model, `y` holds
    the least-squares residuals over `unit`, and `is_exact` says that they were only rounding error.
    If its sigma is fixed, `unit` makes that 1.
    """

    problem: Problem
    coef_map: Floats
    coef_shift: Floats
    maps: tuple[Floats, ...]
    dispersion_units: Floats
    unit: float = 1.0
    is_exact: bool = False

    def parameters(self, coef: Floats, roots: Floats, dispersion: Floats) -> Parameters:
        """Map stacks of Lambda and of dispersions back; `coef` is in original units already."""
        spans = block_slices([len(to) for to in self.maps])
        mapped = tuple(to @ roots[:, at, at] for to, at in zip(self.maps, spans, strict=True))
        return Parameters(coef, mapped, dispersion * self.dispersion_units)

    def rotated(self, turns: list[Floats]) -> "Standardised":
        """Return the same model with each factor's terms turned by an invertible matrix."""
        pairs = zip(self.problem.factors, turns, strict=True)
        factors = tuple(replace(factor, Z=(turn.T @ factor.Z.T).T) for factor, turn in pairs)
        maps = tuple(to @ turn for to, turn in zip(self.maps, turns, strict=True))
        return replace(self, problem=replace(self.problem, factors=factors), maps=maps)


def is_linear(problem: Problem) -> bool:
    """Return whether this is one Gaussian outcome with the identity link."""
    return len(problem.families) == 1 and problem.families[0].is_linear


def rough_predictor(problem: Problem, shrink: float = 0.5) -> Floats:
    """Return the link of each response, moved towards its outcome's mean to keep it in range."""
    eta = np.empty(len(problem.y))
    for rows, family, link in zip(problem.rows, problem.families, problem.links, strict=True):
        y, weight = family.tamed(problem.y[rows]), problem.weight[rows]
        if predictor := family.predictor:
            n = len(y) // predictor.width
            eta[rows] = predictor.rough(y[:n], problem.size[rows][:n], weight[:n])
            continue
        if link == links.LATENT:
            eta[rows] = 0.0
            continue
        if family.is_proportion:
            y, weight = y / np.maximum(problem.size[rows], 1.0), weight * problem.size[rows]
        mean = weight @ y / weight.sum()
        if family.mean_range[0] < 0 and link != links.IDENTITY:
            # Such a response may lie outside the range of its mean.
            sign = -1.0 if link == links.INVERSE and mean < 0 else 1.0
            mean = sign * (weight @ np.abs(y)) / weight.sum()
            y = sign * np.maximum(sign * y, 0.0)
        eta[rows] = links.LINKS[link].forward(y + shrink * (mean - y))
    for j, b in problem.ordered:
        rows = problem.rows[j]
        eta[rows] = level = np.average(problem.offset[rows], weights=problem.weight[rows])
        eta[problem.rows[b]] += level
    return eta


def predictor_units(problem: Problem) -> Floats:
    """Return each predictor's unit: 1, or twice the sd of its rough values if it has the data's."""
    units = np.ones(len(problem.families))
    if all(link in links.UNIT_FREE for link in problem.links):
        return units
    eta = rough_predictor(problem)
    for j, (rows, link) in enumerate(zip(problem.rows, problem.links, strict=True)):
        if link not in links.UNIT_FREE:
            share = problem.weight[rows] / problem.weight[rows].sum()
            units[j] = 2 * np.sqrt(share @ (eta[rows] - share @ eta[rows]) ** 2) or 1.0
    return units


def standardise(problem: Problem) -> Standardised:
    """Make the columns of X, and of each block of Z, orthonormal in the predictor's own unit.

    A structured block's columns are only rescaled, alike where they share an sd.
    """
    linear = is_linear(problem)
    weight = problem.weight * problem.size if linear else problem.weight.copy()
    for rows, own in zip(problem.rows, [1.0] if linear else predictor_units(problem), strict=True):
        weight[rows] /= weight[rows].sum() * own**2
    problem, shift = _centred_by_thresholds(problem)
    coef_map = whitener(problem.X, weight)
    maps = []
    for factor in problem.factors:
        maps.append(np.zeros((factor.size, factor.size)))
        for block in factor.slices:
            if own := factor.structure_at(block.start):
                norms = np.sqrt(own.pooled(weight @ factor.marginal_Z[:, block] ** 2))[own.sd_of]
                maps[-1][block, block] = np.diag(1 / np.where(norms > 0, norms, 1.0))
            else:
                maps[-1][block, block] = whitener(factor.marginal_Z[:, block], weight)
    scaled = replace(
        problem,
        X=(coef_map.T @ problem.X.T).T,
        factors=tuple(
            replace(factor, Z=(to.T @ factor.Z.T).T)
            for factor, to in zip(problem.factors, maps, strict=True)
        ),
        y=floats(problem.y),
        offset=floats(problem.offset),
        weight=floats(problem.weight),
        size=floats(problem.size),
    )
    if not linear:
        coef_map = coef_map if shift is None else shift @ coef_map
        no_shift = np.zeros(len(coef_map))
        return Standardised(scaled, coef_map, no_shift, tuple(maps), np.ones(len(problem.families)))

    residual, coef = scaled.y - scaled.offset, np.zeros(len(coef_map))
    magnitude = np.sqrt(weight @ residual**2)
    # The second pass removes what rounding left when the response is far from zero.
    for _ in range(2):
        step = (weight * residual) @ scaled.X
        residual -= scaled.X @ step
        coef += step
        spread = np.sqrt(weight @ residual**2)
        if spread > 0.01 * magnitude:
            break
    unit = max(spread, ROUNDING * magnitude) or 1.0
    precision = problem.weight @ problem.size / problem.weight.sum()
    is_exact, known = spread < unit, problem.families[0].fixed_dispersion
    if known is not None:
        unit, is_exact = np.sqrt(known / precision), False
        scaled = replace(scaled, families=(problem.families[0]._fixed_at_one(),))
    scaled = replace(
        scaled, y=residual / unit, offset=np.zeros(len(residual)), size=scaled.size / precision
    )
    return Standardised(
        scaled,
        unit * coef_map,
        coef_map @ coef,
        tuple(unit * to for to in maps),
        np.array([unit**2 * precision]),
        unit=float(unit),
        is_exact=bool(is_exact),
    )


def _centred_by_thresholds(problem: Problem) -> tuple[Problem, Floats | None]:
    """Centre the ordinal outcomes' columns; also return what takes the coefficients back.

    Only a predictor's distance from the thresholds matters, so they take up the columns' means.
    """
    if not problem.ordered:
        return problem, None
    X, shift = problem.X.copy(order="F"), np.eye(problem.X.shape[1])
    for j, b in problem.ordered:
        rows, own, cuts = problem.rows[j], problem.columns[j], problem.columns[b]
        if cuts.stop - cuts.start < len(problem.families[b].predictor.labels):
            # A sampler has taken some of them aside.
            continue
        means = problem.weight[rows] @ X[rows, own] / problem.weight[rows].sum()
        # A prior may have centred the thresholds already, which leaves means in their rows.
        held = X[problem.rows[b], own][X[problem.rows[b], cuts].argmax(axis=0)]
        X[rows, own] -= means
        X[problem.rows[b], own], shift[cuts, own] = 0.0, means - held
    return replace(problem, X=X), shift


def whitener(columns: Floats, weight: Floats) -> Floats:
    """Return the upper-triangular T that makes ``columns @ T`` orthonormal under the weights."""
    if not columns.shape[1]:
        return np.zeros((0, 0))
    products = gram(columns, weight)
    norms = np.sqrt(products.diagonal())
    norms[norms == 0] = 1.0
    upper, failed = linalg.lapack.dpotrf(products / norms / norms[:, None])
    if failed or upper.diagonal().min() < 1e-3:
        # Cross-products square the condition number; calendar years and their powers need QR.
        upper = cholesky_of_root((columns * np.sqrt(weight)[:, None] / norms).T).T
        if len(upper) < len(norms) or np.abs(upper.diagonal()).min() < 1e-13:
            return np.diag(1 / norms)
    return linalg.lapack.dtrtri(upper)[0] / norms[:, None]
