"""Start, tune and run the chains."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats
from skmixed._engine.sampling.chains import Run, Settings, sample
from skmixed._engine.sampling.mixing import mixing
from skmixed._models.measurement_error.engine import sweep
from skmixed._models.measurement_error.engine.knots import KnotWork
from skmixed._models.measurement_error.engine.mixture import Mixture
from skmixed._models.measurement_error.engine.model import Measures, SplineDraws, SplinePriors
from skmixed._models.measurement_error.engine.shifts import Shifts
from skmixed._models.measurement_error.engine.warp import GRID_POINTS, WarpWork

# Warm-up and the convergence check follow each curve at these quantiles of the gold standard.
WATCHED_QUANTILES = np.linspace(0.0, 1.0, 11)
# A kernel cannot be interrupted, so one draw's call updates at most this many true values.
_VALUES_PER_CALL = 1_000_000
_MAX_THIN = 64
# Sweeps are dear, so the runner's thinning is scaled down, and raised again only if need be.
_THIN_SHARE = 0.5
# A run of at least this many draws a chain should pass, and is repeated if it does not.
_FULL_RUN = 1000
_MAX_R_HAT = 1.009
_MIN_ESS_PER_CHAIN = 110


@dataclass(frozen=True)
class SplinePosterior:
    """The draws, with the persons' true values.

    Attributes
    ----------
    draws : SplineDraws
    kept : ndarray of int
        The rows of `draws` that go with `latent`: equally many from each chain.
    latent : ndarray of shape (len(kept), Q, n)
    latent_mean, latent_sd : ndarray of shape (Q, n)
        From every sweep after warm-up.
    """

    draws: SplineDraws
    kept: Ints
    latent: Floats
    latent_mean: Floats
    latent_sd: Floats


def watched_points(measures: Measures) -> Floats:
    """Return the true values, of shape (Q, 11), at which the curves' mixing is checked."""
    pairs = zip(measures.means[0], measures.counts[0], strict=True)
    return np.array([np.quantile(gold[count > 0], WATCHED_QUANTILES) for gold, count in pairs])


def make_plan(measures: Measures, priors: SplinePriors) -> sweep.Plan:
    """Lay the data out for the sweep, mirroring the responses of decreasing curves."""
    counts, (gold, cheap) = floats(measures.counts), measures.means
    n_quantities, n_fixed, n = measures.fixed.shape
    columns = np.zeros((n_quantities, n_fixed + 1, n))
    columns[:, :n_fixed] = measures.fixed
    columns[np.arange(n_quantities), priors.n_fixed] = cheap * _signs(priors)[:, None]
    totals = np.stack([counts.sum(axis=2), measures.squares.sum(axis=2)], axis=2)
    spare = (counts[0] - 1).clip(0).sum(axis=1), (counts[1] - 1).clip(0).sum(axis=1)
    repeats = sweep.Repeats.table(n_quantities)
    repeats.knot_moves = 8 if priors.max_knots else 1
    # Replicates fix a variance whatever the true values are.
    repeats.variance_moves = 2 * (np.minimum(*spare) < n / 4)
    repeats.steps, repeats.slides = 4, 5
    anchors = np.stack([gold, gold**2, np.ones_like(gold), np.ones_like(gold)])
    gains, shifters = np.ones(n_quantities), floats(measures.shifters)
    return sweep.Plan(counts, floats(gold), columns, totals, repeats, anchors, gains, shifters)


def _signs(priors: SplinePriors) -> Floats:
    return np.where(priors.direction < 0, -1.0, 1.0)


class SplineChain:
    """One chain. It starts from a random line, random knots and jittered gold-standard means."""

    def __init__(
        self,
        plan: sweep.Plan,
        priors: SplinePriors,
        points: Floats,
        n_draws: int,
        kept: Ints,
        rng: np.random.Generator,
    ) -> None:
        self.plan, self.points, self.rng = plan, points, rng
        self.priors = priors._replace(coef_mean=priors.coef_mean * _signs(priors)[:, None])
        n_quantities, n = plan.gold.shape
        n_fixed, size = plan.columns.shape[1] - 1, priors.coef_mean.shape[1]
        mixed = (priors.n_components, n_quantities, n_quantities)
        self.shapes: list[tuple[int, ...]] = [
            (n_quantities, priors.max_knots + 2),
            (n_quantities, size),
            (2, n_quantities),
        ]
        self.shapes += [mixed[:1], mixed[:2], mixed, priors.owners.shape]
        packed = np.zeros(sum(map(math.prod, self.shapes)))
        edges, coef, sds, weights, means, roots, shifts = self._split(packed)
        self.state = sweep.State(
            x=plan.gold + 0.1 * rng.standard_normal(plan.gold.shape),
            n_knots=np.zeros(n_quantities, np.int64),
            edges=edges,
            coef=coef,
            sds=sds,
            packed=packed,
            tally=np.zeros((4, n_quantities, n)),
            vectors=np.zeros((5, n)),
            weighted=np.zeros((n_fixed + 1, n)),
            scalars=np.zeros((2, 1, 1)),
        )
        self.mixture = Mixture(
            concentration=priors.concentration,
            conjugate=bool(priors.conjugate[0]),
            df=float(priors.df[0]),
            scale=priors.scale[0],
            mean_precision=np.diag(priors.mean_precision),
            mean_pull=priors.mean_precision * priors.mean_loc,
            weights=weights,
            means=means,
            roots=roots,
            precisions=np.zeros(mixed),
            labels=np.zeros(n, np.int64),
            counts=np.zeros(mixed[:1]),
            sums=np.zeros(mixed[:2]),
            scatters=np.zeros(mixed),
            odds=np.zeros((priors.n_components, n)),
            matrices=np.zeros((3, n_quantities, n_quantities)),
        )
        self.shifts = Shifts(
            columns=plan.shifters,
            owners=priors.owners,
            prior_mean=priors.shift_mean,
            prior_precision=priors.shift_precision,
            coef=shifts,
            offsets=np.zeros((n_quantities, n)),
            rest=np.zeros((n_quantities, n)) if len(shifts) else self.state.x,
            chol=np.zeros((len(shifts), len(shifts))),
        )
        self.knot_work = KnotWork.sized(n, n_fixed, priors.max_knots, priors.degree)
        self.warp_work = WarpWork(
            shape=self.knot_work.chol[0],
            shear=np.zeros(n),
            basis=self.knot_work.basis,
            curve=np.zeros((priors.max_knots + 3, priors.degree + 1)),
            steps=np.zeros((3, size)),
            grid=np.zeros((8, GRID_POINTS)),
            scratch=np.zeros((max(7, n_quantities), n)),
        )
        self.rows = np.zeros((n_draws, len(packed)))
        self.latent = np.zeros((len(kept), n_quantities, n))
        self.slots = np.full(n_draws, -1)
        self.slots[kept] = np.arange(len(kept))
        self.n_tallied = 0
        self._start()

    def _start(self) -> None:
        priors, state, mixture, rng = self.priors, self.state, self.mixture, self.rng
        for q, (low, high) in enumerate(priors.bounds):
            k = state.n_knots[q] = rng.integers(min(priors.max_knots, 4) + 1)
            state.edges[q] = high
            state.edges[q, : k + 1] = low, *np.sort(rng.uniform(low, high, k))
            state.coef[q, priors.n_fixed[q] :][: k + priors.degree] = rng.uniform(0.1, 0.5)
        # Trusting the gold standard at first keeps the true values from settling on a wrong curve.
        state.sds[0] = rng.uniform(0.1, 0.3, len(state.x))
        state.sds[1] = rng.uniform(0.7, 1.4, len(state.x))
        mixture.weights[:] = rng.dirichlet(np.ones(priors.n_components))
        mixture.means[:] = rng.standard_normal(mixture.means.shape)
        mixture.roots[:] = rng.uniform(0.5, 1.5) * np.eye(len(state.x))
        # From shifts of 0, the components would take over a strong factor's levels and keep them.
        for q in np.unique(priors.owners):
            own, seen = priors.owners == q, self.plan.counts[0, q] > 0
            design = np.vstack([self.plan.shifters[own], np.ones(len(seen))]).T
            self.shifts.coef[own] = np.linalg.lstsq(design[seen], state.x[q, seen])[0][:-1]

    def _split(self, packed: Floats) -> list[Floats]:
        parts = np.split(packed, np.cumsum([*map(math.prod, self.shapes)])[:-1], axis=-1)
        pairs = zip(parts, self.shapes, strict=True)
        return [part.reshape(*packed.shape[:-1], *shape) for part, shape in pairs]

    def unpack(self, rows: Floats) -> SplineDraws:
        """Return rows of packed states as draws, with decreasing curves mirrored back."""
        priors = self.priors
        edges, packed, *others, shifts = self._split(rows)
        packed = packed * _signs(priors)[:, None]
        coef = np.zeros((*packed.shape[:2], self.plan.columns.shape[1] - 1))
        slopes = np.zeros((*packed.shape[:2], priors.max_knots + priors.degree))
        for q, n_fixed in enumerate(priors.n_fixed):
            coef[:, q, :n_fixed] = packed[:, q, :n_fixed]
            slopes[:, q] = packed[:, q, n_fixed : n_fixed + slopes.shape[2]]
        n_knots = (edges[..., 1:] < edges[..., -1:]).sum(axis=2)
        most = n_knots.max(initial=0)
        edges, slopes = edges[..., : most + 2], slopes[..., : most + priors.degree]
        owned = priors.owners == np.arange(len(priors.n_fixed))[:, None]
        draws = SplineDraws(n_knots, *map(floats, (edges, slopes, coef, *others)))
        return draws._replace(shifts=shifts[:, None] * owned) if owned.size else draws

    def run(self, rows: Floats, slots: Ints, thin: int) -> None:
        """Fill `rows` with packed states, `thin` sweeps apart."""
        most = max(_VALUES_PER_CALL // self.state.x.size, 1)
        if thin > most:
            for row in range(len(rows)):
                for done in range(0, thin, most):
                    self.run(rows[row : row + 1], slots[row : row + 1], min(most, thin - done))
            return
        work = self.state, self.mixture, self.shifts, self.knot_work, self.warp_work
        sweep.advance(self.plan, self.priors, *work, thin, rows, slots, self.latent, self.rng)
        self.priors.table.check()
        self.n_tallied += len(rows) * thin

    def advance(self, out: Floats, first: int, thin: int) -> None:
        """Fill `out` with the monitored values, and keep the states that they come from."""
        if first == 0:
            self.clear_tally()
        if first < 0:
            rows, slots = np.zeros((len(out), self.rows.shape[1])), np.full(len(out), -1)
        else:
            rows, slots = self.rows[first:][: len(out)], self.slots[first:][: len(out)]
        self.run(rows, slots, thin)
        out[:] = _monitor(self.unpack(rows), self.points)

    def clear_tally(self) -> None:
        """Start the averages afresh."""
        self.state.tally[:], self.n_tallied = 0.0, 0


def _monitor(draws: SplineDraws, points: Floats) -> Floats:
    """Return the values that do not depend on labels or on the basis; the error sds first."""
    mean, covariance = draws.moments()
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    left, right = np.triu_indices(len(points), 1)
    correlations = covariance[:, left, right] / (sds[:, left] * sds[:, right])
    curves = [draws.curve(q, x) for q, x in enumerate(points)]
    shifts = [] if draws.shifts is None else [draws.shifts.sum(axis=1)]
    parts = draws.sds, draws.n_knots, draws.coef, mean, sds, correlations, *curves, *shifts
    return np.hstack([part.reshape(len(mean), -1) for part in parts])


def _averages(chains: list[SplineChain]) -> Floats:
    total = np.sum([each.state.tally for each in chains], axis=0)
    return total / sum(each.n_tallied for each in chains)


def _retune(plan: sweep.Plan, chains: list[SplineChain], trace: Floats) -> None:
    """Re-centre the proposals, and drag the true values only where they hold a curve back."""
    plan.anchors[:] = _averages(chains)
    for chain in chains:
        chain.clear_tally()
    plan.gains[:] = plan.anchors[3].mean(axis=1).clip(1e-6)
    gold, cheap = np.median(trace[..., : 2 * len(plan.gains)], axis=(0, 1)).reshape(2, -1, 1) ** 2
    # What the cheap measure says of a true value, over what all else says.
    stiffness = plan.counts[1] / cheap * plan.anchors[3] / (plan.counts[0] / gold + 1.0)
    drags = (stiffness.mean(axis=1) > 1.5) | (plan.repeats.variance_moves > 0)
    plan.repeats.steps, plan.repeats.slides = 4 * drags, 5 * drags


def _has_mixed(draws: Floats) -> bool:
    r_hat, ess = mixing(draws)
    return not ((r_hat > _MAX_R_HAT) | (ess < _MIN_ESS_PER_CHAIN * len(draws))).any()


def sample_posterior(
    measures: Measures, priors: SplinePriors, settings: Settings
) -> tuple[Run, SplinePosterior]:
    """Warm up, then draw.

    Jumps between sets of knots can be too rare for warm-up to measure. So under automatic
    warm-up, a full run that has not mixed counts as more warm-up, and is repeated with twice the
    thinning, twice at most.
    """
    plan, points = make_plan(measures, priors), watched_points(measures)
    n_quantities, n_draws = len(points), settings.n_draws
    mixed = priors.n_components * (1 + n_quantities + n_quantities**2)
    settings.check_storage(2 * priors.coef_mean.size + mixed + n_quantities * len(priors.owners))
    kept = settings.effect_draws(plan.gold.size)
    chains = [SplineChain(plan, priors, points, n_draws, kept, g) for g in settings.generators()]
    n_values = _monitor(chains[0].unpack(chains[0].state.packed[None]), points).shape[1]
    run = sample(
        chains,
        n_values,
        replace(settings, n_draws=1),
        adapt=lambda trace: _retune(plan, chains, trace),
        max_thin=_MAX_THIN,
    )
    n_warmup, thin = run.n_warmup, math.ceil(_THIN_SHARE * run.thin) + 1
    attempts = 3 if settings.n_warmup is None and n_draws >= _FULL_RUN else 1
    for attempt in range(attempts):
        run = sample(chains, n_values, replace(settings, n_warmup=0), min_thin=thin, max_thin=thin)
        if attempt + 1 == attempts or _has_mixed(run.draws):
            break
        n_warmup, thin = n_warmup + thin * n_draws, 2 * thin
    mean, square = _averages(chains)[:2]
    posterior = SplinePosterior(
        draws=chains[0].unpack(np.concatenate([chain.rows for chain in chains])),
        kept=(n_draws * np.arange(len(chains))[:, None] + kept).ravel(),
        latent=np.concatenate([chain.latent for chain in chains], dtype=np.float32),
        latent_mean=mean,
        latent_sd=np.sqrt((square - mean**2).clip(0.0)),
    )
    return Run(run.draws, n_warmup, thin), posterior
