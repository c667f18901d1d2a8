"""Draw from the posterior by Gibbs sweeps, where they are much the quicker."""

from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats
from skmixed._engine.priors import PriorTable
from skmixed._engine.sampling.chains import Settings, sample
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling import axes
from skmixed._models.mixed.engine.sampling.coordinates import pack
from skmixed._models.mixed.engine.sampling.gibbs import forms, kernel
from skmixed._models.mixed.engine.sampling.gibbs.design import Design, lay_out, owners
from skmixed._models.mixed.engine.sampling.gibbs.forms import Form
from skmixed._models.mixed.engine.sampling.peaks import Conflict
from skmixed._models.mixed.engine.sampling.posterior import Posterior
from skmixed._models.mixed.engine.sampling.record import DISCARD, SUM_ONLY, Record
from skmixed._models.mixed.engine.standardise import Standardised

# With fewer terms in the largest block, Hamiltonian moves are quick enough. At this many, a sweep
# may cost as much as one of their evaluations, of which they need more as the terms grow.
FEWEST_TERMS = 7
_MAX_THIN = 128


class Sweeps(NamedTuple):
    """A model that is ready to sample: its design, and the priors of its two covariances."""

    design: Design
    between: Form
    within: Form


def prepare(scaled: Standardised, priors: PriorTable, coef_prior: CoefPrior) -> Sweeps | None:
    """Return None unless sweeps can sample this Gaussian model, which has a `size`.

    They would not find a second peak, so priors that could make one are left to other samplers.
    """
    problem = scaled.problem
    # The sweeps work on the data's own terms.
    if not axes.are_distinct(scaled.maps[0]):
        return None
    # A variance that grew to take up a conflict would cost more than 1 for each level.
    conflict = Conflict.of(coef_prior, np.zeros(len(coef_prior.linear)))
    if conflict.squares > problem.factors[0].n_levels:
        return None
    design, factor, count = lay_out(scaled, coef_prior), problem.factors[0], problem.n_outcomes
    counts = np.array([problem.weight[rows].sum() for rows in problem.rows])
    if len(design.missing):
        # Each copy of a repeated row would need its own draw of the missing residual.
        if (problem.weight != 1).any():
            return None
        counts[:] = design.y.shape[1]
    first, levels = len(factor.blocks), np.full(factor.size, factor.n_levels)
    between = forms.restate(priors, range(first), design.units, levels)
    is_joint = priors.codes[first, 1] > 1
    rows, units = range(first, first + (1 if is_joint else count)), scaled.dispersion_units
    within = forms.restate(priors, rows, np.sqrt(units), counts)
    if within and problem.residuals and not is_joint:
        within = forms.uniformly_correlated(within)
    return Sweeps(design, between.reordered(design.ranking), within) if between and within else None


def size(problem: Problem) -> int:
    """Return the terms in the largest block, or 0 unless the model has the shape for sweeps."""
    if len(problem.factors) != 1 or problem.has_extras:
        return 0
    factor = problem.factors[0]
    # Only the structure that correlates a row's outcomes has no sds of its own.
    is_by_row = all(
        not each.form.has_sds and each.form.k == problem.n_outcomes for each in problem.residuals
    )
    if factor.sparse or factor.structured or not is_by_row:
        return 0
    return max(factor.blocks) * all(family.estimates_dispersion for family in problem.families)


def are_quicker(problem: Problem) -> bool:
    """Compare a sweep with one evaluation of the marginal posterior."""
    if size(problem) < FEWEST_TERMS:
        return False
    factor, count, p = problem.factors[0], problem.n_outcomes, problem.X.shape[1]
    k, m = factor.size, factor.n_levels
    n = (len(problem.y) if problem.residuals else m * k) / count
    pairs = (owners(problem, factor.Z)[:, None] == owners(problem, problem.X)).sum()
    sweep = n * (12 * k + 4 * p + count**2 * bool(problem.residuals)) + 4 * pairs**2
    return bool(sweep < (k / FEWEST_TERMS) ** 2 * m * k * (k + p) ** 2)


class Chain:
    """One chain. It shows the runner the sds and correlations, and keeps their roots in `raw`."""

    def __init__(
        self, model: Sweeps, slots: Ints, stored: Floats, rng: np.random.Generator
    ) -> None:
        self.model, self.slots, self.stored, self.rng = model, slots, stored, rng
        design = model.design
        (k, m), count = design.effects.squares.shape, len(design.y)
        p = len(design.coefficients.owners)
        vector, roots = np.zeros(k * m + p), np.zeros(k * k + count * count)
        self.state = kernel.State(
            effects=vector[: k * m].reshape(k, m),
            coef=vector[k * m :],
            residuals=design.y.copy(),
            vector=vector,
            roots=roots,
            weighted=np.zeros_like(design.y),
            by_level=np.zeros((k, m)),
            levels=np.zeros((3, m)),
            system=np.zeros((max(k, p + 1),) * 2),
            solution=np.zeros(max(k, p)),
        )
        between, within = _split(roots, k, count)
        for own in (between, within):
            own[:] = np.diag(np.exp(rng.uniform(-1.5, 0.5, len(own))))
        self.covariances = model.between.start(between), model.within.start(within)
        self.raw, self.totals = np.empty((len(slots), len(roots) + p)), np.zeros(len(vector))

    def advance(self, out: Floats, first: int, thin: int) -> None:
        """Fill each row of `out` with both covariances' sds and correlations, then beta."""
        if first == 0:
            self.totals[:] = 0.0
        at, model = slice(first, first + len(out)), self.model
        raw = np.empty((len(out), self.raw.shape[1])) if first < 0 else self.raw[at]
        slots = np.full(len(out), DISCARD) if first < 0 else self.slots[at]
        record = Record(raw, slots, self.stored, self.totals)
        kernel.advance(*model.design[:3], self.state, *self.covariances, record, thin, self.rng)
        roots = _split(raw, len(model.between.heads), len(model.within.heads))
        out[:] = np.hstack([*map(_monitored, model[1:], roots), raw[:, len(self.state.roots) :]])


def _split(values: Floats, k: int, count: int) -> tuple[Floats, Floats]:
    """Return views of the two transposed Cholesky factors with which the last axis starts."""
    stack, between, within = values.shape[:-1], *np.split(values, [k * k, k * k + count**2], -1)[:2]
    return between.reshape(*stack, k, k), within.reshape(*stack, count, count)


def _free(form: Form) -> tuple[Ints, ...]:
    """Return the entries of the lower triangle that lie within a block."""
    k = len(form.heads)
    return np.nonzero(np.tri(k, dtype=bool) & (np.arange(k) >= form.heads[:, None]))


def _monitored(form: Form, columns: Floats) -> Floats:
    matrices, (i, j) = columns.mT @ columns, _free(form)
    sds = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    return matrices[:, i, j] / np.where(i == j, sds[:, i], sds[:, i] * sds[:, j])


def draw(scaled: Standardised, model: Sweeps, settings: Settings) -> Posterior:
    """Run the chains."""
    (k, m), count, p = model.design.effects.squares.shape, len(model.design.y), len(scaled.coef_map)
    n_values = sum(len(_free(form)[0]) for form in model[1:]) + p
    settings.check_storage(n_values)
    kept, slots = settings.effect_draws(k * m + p), np.full(settings.n_draws, SUM_ONLY)
    slots[kept] = np.arange(len(kept))
    stored = np.empty((settings.n_chains, len(kept), k * m + p))
    pairs = zip(stored, settings.generators(), strict=True)
    chains = [Chain(model, slots, own, rng) for own, rng in pairs]
    run = sample(chains, n_values, settings, max_thin=_MAX_THIN, may_restart=True)

    raw, to = np.concatenate([chain.raw for chain in chains]), model.design.units
    (between, within), back = _split(raw, k, count), np.argsort(model.design.ranking)
    residuals: tuple[Floats, ...] = ()
    if scaled.problem.residuals:
        is_sd = np.equal(*np.tril_indices(count))
        # `pack` puts a term's log sd before its partial correlations, not after them.
        residuals = (pack(within.mT)[:, ~np.roll(is_sd, 1)],)
    parameters = Parameters(
        scaled.coef_shift + raw[:, raw.shape[1] - p :] @ scaled.coef_map.T,
        (floats((between[..., back] * to).mT),),
        (within**2).sum(axis=1) * scaled.dispersion_units,
        residuals=residuals,
    )
    totals = np.sum([chain.totals for chain in chains], axis=0)
    mean = totals[: k * m].reshape(k, m)[back] / len(raw)
    effects = stored[:, :, : k * m].reshape(-1, k, m)[:, back].mT * to
    rows = (settings.n_draws * np.arange(settings.n_chains)[:, None] + kept).ravel()
    return Posterior(run, parameters, (mean.T * to,), (floats(effects),), rows, False)
