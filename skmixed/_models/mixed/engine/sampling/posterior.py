"""Draw from a mixed model's posterior, with results in the data's own units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmixed._engine import families
from skmixed._engine.arrays import VALUES_IN_CACHE, Floats, Ints, block_slices, gram
from skmixed._engine.priors import PriorTable
from skmixed._engine.sampling.chains import Run, Settings, sample
from skmixed._engine.sampling.workspace import private_zeros
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior, fit_fixed
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.engine.sampling import axes
from skmixed._models.mixed.engine.sampling.coordinates import unpack_all
from skmixed._models.mixed.engine.sampling.general import GeneralStage
from skmixed._models.mixed.engine.sampling.linear import LinearStage
from skmixed._models.mixed.engine.sampling.peaks import Conflict, are_weighed
from skmixed._models.mixed.engine.sampling.record import DISCARD, SUM_ONLY, Record
from skmixed._models.mixed.engine.sampling.sparse_linear import linear_stage
from skmixed._models.mixed.engine.sampling.stage import Stage, divide
from skmixed._models.mixed.engine.standardise import Standardised, is_linear

# Multiplications a stored draw. Up to the first, extra moves cost less than a fit's fixed
# overhead; the second bounds the time spent on a posterior that will not mix.
_FREE_WORK = 4_000
_MAX_WORK = 3e7
# Many levels pin x down, and their effects' conditional means then barely move between draws. They
# cost more than the moves do, so they are taken at stored draws and at one in this many others.
_SPARSE_MEANS = 8
# Sweeps with scales are dear, so their draws are thinned less, and least for the scales' sake.
_SLACKS = 1.5, 3.0


@dataclass(frozen=True)
class Posterior:
    """Every draw of the parameters, the effects' means, and their joint draws at rows `kept`.

    `has_unweighed_peaks` says that there are several peaks, whose shares of the draws may be wrong.
    """

    run: Run
    parameters: Parameters
    effects: tuple[Floats, ...]
    effect_draws: tuple[Floats, ...]
    kept: Ints
    has_unweighed_peaks: bool


def standardise_prior(scaled: Standardised, rows: Floats, target: Floats) -> CoefPrior:
    """Restate ``rows @ beta - target ~ N(0, I)`` for the standardised coefficients."""
    mapped, moved = rows @ scaled.coef_map, target - rows @ scaled.coef_shift
    return CoefPrior(mapped.T @ mapped, moved @ mapped, float(moved @ moved))


def draw(
    scaled: Standardised, priors: PriorTable, coef_prior: CoefPrior, settings: Settings
) -> Posterior:
    """Run the chains."""
    scaled, stages, phi = set_up(scaled, lambda each: prepare(each, priors, coef_prior))
    return run_chains(scaled, stages, phi, priors, settings, MixedChain)


def set_up(
    scaled: Standardised, build: Callable[[Standardised], tuple[list[Stage], Floats]]
) -> tuple[Standardised, list[Stage], Floats]:
    """Build the stages, on the axes that suit them; also return the dispersions at their peak."""
    if (turns := axes.own_terms(scaled)) is not None:
        scaled = scaled.rotated(turns)
    stages, phi = build(scaled)
    if (turns := axes.principal(scaled, stages, phi)) is not None:
        scaled = scaled.rotated(turns)
        stages, phi = build(scaled)
    return scaled, stages, phi


def run_chains(
    scaled: Standardised,
    stages: list[Stage],
    phi: Floats,
    priors: PriorTable,
    settings: Settings,
    new_chain: Callable[..., Any],
    n_scales: int = 0,
) -> Posterior:
    """Run chains that are made as `MixedChain` is, and whose rows end with `n_scales` scales."""
    spans = block_slices([stage.dimension for stage in stages])
    # Warm-up moves the maps, and Laplace's masses belong to these.
    peaks = stages[0].peaks
    coefs = slice(spans[-1].stop, spans[-1].stop + len(scaled.coef_shift))
    n_values, is_plain = coefs.stop + n_scales, new_chain is MixedChain
    settings.check_storage(n_values)
    kept = settings.effect_draws(sum(stage.solver.size for stage in stages))
    streamed = [each for each in stages if isinstance(each, LinearStage) and each.is_streamed]
    is_sparse = is_plain and len(stages) == len(streamed) == 1
    slots = np.full(settings.n_draws, DISCARD)
    slots[:: _SPARSE_MEANS if is_sparse else 1] = SUM_ONLY
    slots[kept] = np.arange(len(kept))
    stored = [np.empty((settings.n_chains, len(kept), stage.solver.size)) for stage in stages]
    chains = [
        new_chain(stages, phi, slots, [each[c] for each in stored], rng)
        for c, rng in enumerate(settings.generators())
    ]

    def adapt(trace: Floats) -> None:
        for stage, span in zip(stages, spans, strict=True):
            stage.adapt(trace[:, :, span])

    cost = sum(stage.cost for stage in stages) + 50 * len(scaled.problem.y) * (len(stages) - 1)
    # A prior or a sweep in Python takes as long as this many multiplications.
    cost += 1e5 * (priors.has_callbacks or not is_plain)
    fewest = stages[0].fewest if is_plain and len(stages) == 1 else 1
    # Draws that lean apart are better than independent ones, and a third move would undo that.
    free = 1 if isinstance(stages[0], LinearStage) else int(min(_FREE_WORK / cost, 3))
    run = sample(
        chains,
        n_values,
        settings,
        adapt=adapt,
        min_thin=max(free, fewest),
        max_thin=int(np.clip(_MAX_WORK / cost, 16, 512)),
        may_restart=True,
        slack=1.0 if is_plain else np.repeat(_SLACKS, [coefs.stop, n_scales]),
    )

    values = run.draws.reshape(-1, n_values)
    n_summed = len(chains) * (slots > DISCARD).sum()
    roots, effects, effect_draws = {}, {}, {}
    for index, (stage, span) in enumerate(zip(stages, spans, strict=True)):
        joint, phis, _ = unpack_all(stage.space, values[:, span], phi)
        if index == 0:
            dispersion = phis * scaled.dispersion_units
        vector = sum(chain.totals[index] for chain in chains) / n_summed
        if is_sparse:
            # The two means' Monte Carlo errors must cancel in a prediction.
            vector = streamed[0].moved_to(vector, values[:, span.stop :].mean(axis=0))
        means = stage.solver.by_factor(vector)
        pooled = stored[index].reshape(len(chains) * len(kept), stage.solver.size)
        draws = _in_data_units(stage, pooled, scaled.maps)
        for f, terms, mean, each in zip(
            stage.members, stage.solver.terms, means, draws, strict=True
        ):
            roots[f], effects[f] = (
                scaled.maps[f] @ joint[:, terms, terms],
                (scaled.maps[f] @ mean).T,
            )
            effect_draws[f] = each
    coef = scaled.coef_shift + values[:, coefs] @ scaled.coef_map.T
    order, scales = sorted(roots), values[:, coefs.stop :] if n_scales else None
    # A stage sees its peaks only given the others' effects, so it may miss a joint one.
    unweighed = any(stage.has_far_peak for stage in stages) and (
        len(stages) > 1 or not are_weighed(peaks, run.draws[:, :, spans[0]])
    )
    return Posterior(
        run,
        Parameters(coef, tuple(roots[f] for f in order), dispersion, scales),
        tuple(effects[f] for f in order),
        tuple(effect_draws[f] for f in order),
        (settings.n_draws * np.arange(settings.n_chains)[:, None] + kept).ravel(),
        unweighed,
    )


def _in_data_units(stage: Stage, vectors: Floats, maps: tuple[Floats, ...]) -> list[Floats]:
    """Return each factor's effects at rows of (b, beta), as (draws, levels, k).

    A factor that has nearly all of them takes over the rows' memory, since fresh memory is slow.
    """
    (count, size), found = vectors.shape, []
    for part in stage.solver.by_factor(vectors[0]):
        memory = vectors.reshape(-1) if part.size > 0.8 * size else np.empty(count * part.size)
        found.append(memory[: count * part.size].reshape(count, *part.T.shape))
    step = max(VALUES_IN_CACHE // max(8 * size, 1), 16)
    for rows in (slice(first, first + step) for first in range(0, count, step)):
        parts = stage.solver.by_factor(vectors[rows].copy())
        for f, part, out in zip(stage.members, parts, found, strict=True):
            # One long product is much quicker than one for each draw.
            by_term = part.swapaxes(0, 1).reshape(len(maps[f]), -1)
            np.dot(by_term.T, maps[f].T, out=out[rows].reshape(-1, len(maps[f])))
    return found


def prepare(
    scaled: Standardised, priors: PriorTable, coef_prior: CoefPrior
) -> tuple[list[Stage], Floats]:
    """Build the stages and find their peaks; return them and the dispersions there."""
    problem = scaled.problem
    dispersed = np.flatnonzero(families.having(problem.families, "estimates_dispersion"))
    kind: Callable[..., Stage] = linear_stage if is_linear(problem) else GeneralStage
    stages: list[Stage] = [
        kind(scaled, members, dispersed[: 0 if index else None], priors, coef_prior)
        for index, members in enumerate(divide(problem.factors))
    ]
    phi, coef = np.ones(1), np.zeros(0)
    if kind is GeneralStage:
        fixed, phi = fit_fixed(problem, coef_prior)
        coef = fixed.vector
        weight = np.abs(fixed.terms[families.CURVATURE])
        conflict = Conflict.of(coef_prior, coef, gram(problem.X, weight))
    else:
        conflict = Conflict.of(coef_prior, np.zeros(len(coef_prior.linear)))
    shares = np.zeros((len(stages), len(problem.y)))

    def settle(index: int) -> None:
        nonlocal coef, phi
        stage, shares[index] = stages[index], 0.0
        vector, phi = stage.find_peak(shares.sum(axis=0), coef, phi)
        coef = vector[stage.n_effects :]
        if len(stages) > 1:
            shares[index] = stage.contribution(vector)

    for index in [*range(len(stages))] * min(len(stages), 2):
        settle(index)
    # The factors with fewest levels go first, since they take up a conflict most cheaply.
    for index in reversed(range(len(stages))):
        if any(stage.has_far_peak for stage in stages):
            settle(index)
        if stages[index].search(phi, conflict):
            settle(index)
    return stages, phi


class MixedChain:
    """One chain, which sweeps over the stages."""

    def __init__(
        self,
        stages: list[Stage],
        phi: Floats,
        slots: Ints,
        stored: list[Floats],
        rng: np.random.Generator,
    ) -> None:
        self.stages, self.slots, self.stored = stages, slots, stored
        self.cursors = [stage.add_chain(phi, rng) for stage in stages]
        self.totals = private_zeros(*((stage.solver.size,) for stage in stages))
        if len(stages) > 1:
            starts = [
                stage.effects(cursor) for stage, cursor in zip(stages, self.cursors, strict=True)
            ]
            self.shares = [
                stage.contribution(each) for stage, each in zip(stages, starts, strict=True)
            ]
            self.coef = starts[-1][stages[-1].n_effects :]
            self.phi = phi

    def advance(self, out: Floats, first: int, thin: int) -> None:
        """Fill each row of `out` with every stage's x, then the coefficients."""
        tuning = first < 0
        if first == 0:
            for each in self.totals:
                each[:] = 0.0
        slots = np.full(len(out), DISCARD) if tuning else self.slots[first : first + len(out)]
        if len(self.stages) == 1:
            record = Record(out, slots, self.stored[0], self.totals[0])
            self.stages[0].advance(self.cursors[0], record, thin, tuning, True)
            return
        for row, slot in zip(out, slots, strict=True):
            for remaining in range(thin - 1, -1, -1):
                row[:] = self._sweep(np.array([DISCARD if remaining else slot]), tuning)

    def _sweep(self, slot: Ints, tuning: bool) -> Floats:
        values = []
        for index, (stage, cursor) in enumerate(zip(self.stages, self.cursors, strict=True)):
            others = [share for i, share in enumerate(self.shares) if i != index]
            stage.enter(cursor, sum(others[1:], others[0]), self.coef, self.phi)
            out = np.empty((1, stage.dimension + len(self.coef)))
            record = Record(out, slot, self.stored[index], self.totals[index])
            stage.advance(cursor, record, 1, tuning, False)
            self.shares[index] = stage.contribution(stage.effects(cursor))
            self.coef, self.phi = out[0, stage.dimension :], cursor.phi.copy()
            values.append(out[0, : stage.dimension])
        return np.concatenate([*values, self.coef])
