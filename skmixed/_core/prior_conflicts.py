"""The one rule by which every sampler finds a prior that fights the data, and its warning.

The prior and the data each say how surprising a parameter's value is, as a squared normal score.
They conflict if the two sum to more than `_CONFLICT` squared at every value: for a normal prior and
likelihood, that is the prior predictive check of Box (1980). The posterior cannot speak for the
data, since a variance may have grown to hide the gap. It only shows which priors need no check.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from skmixed._engine import priors as engine
from skmixed._engine.arrays import Floats, spaced
from skmixed._engine.columns import triangle
from skmixed._engine.sampling.chains import Settings
from skmixed._formula.messages import listing, warn

OPENING = "A prior conflicts with the data."
_CONFLICT = 3.5
# A conflict that moves the estimate by fewer standard errors does no harm.
_MOVED = 1.0
# A prior whose squared score stays below this over the whole posterior is too weak to conflict.
_WEAK = 5.0
_MAX_DRAWS = 1000
_SCORES = np.linspace(-_CONFLICT, _CONFLICT, 57)
# Factors on an sd, dense near 1, where a narrow prior's peak must be.
_FACTORS = np.exp(0.01 * np.sinh(np.linspace(-8, 8, 81)))
_CORRELATIONS = np.tanh(np.linspace(-3.8, 3.8, 77))
_MOST_NAMED = 3


@dataclass(frozen=True)
class PlausibleRange:
    """What is known of a parameter: it lies from `low` to `high`, with an error on either side.

    For an sd, `above` is on the log scale. `below` never is: the likelihood may be flat at zero.
    """

    low: float
    high: float
    below: float
    above: float
    is_sd: bool = False

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, draws: Floats, kind: str, least: float = 0.0) -> "PlausibleRange":
        """Summarise draws. A coefficient's error is at least `least`."""
        if kind == "coefficient":
            mean, sd = float(draws.mean()), max(float(draws.std()), least)
            return cls(mean, mean, sd, sd)
        lower, middle, upper = np.sort(draws)[
            (len(draws) * np.array([0.05, 0.5, 0.95])).astype(int)
        ]
        above = np.log(upper / middle) if kind == "sd" else upper - middle
        return cls(middle, middle, (middle - lower) / 1.645, above / 1.645, kind == "sd")

    @np.errstate(all="ignore")
    def scores(self, values: Any) -> Floats:
        """Return how many errors each value lies outside the range."""
        over = np.log(values / self.high) if self.is_sd else values - self.high
        return np.fmax(np.fmax(over / self.above, (self.low - values) / self.below), 0.0)

    def values(self, scores: Floats) -> Floats:
        """Return the values at signed scores."""
        step = scores * self.above
        over = self.high * np.exp(step) if self.is_sd else self.high + step
        values = np.where(scores < 0, self.low + scores * self.below, over)
        return values[np.isfinite(values) & ((values > 0) | (not self.is_sd))]


@dataclass(frozen=True)
class Parameter:
    """One parameter's draws, and the `prior` that the estimator's `argument` gave it.

    `squares` returns the prior's squared score at any values, and `grid` covers its peak. The
    warning shows values raised to `power`. The estimate must have moved by `least_move` errors.
    """

    label: str
    argument: str
    prior: Any
    kind: str
    draws: Floats
    squares: Callable[[Floats], Floats]
    grid: Floats
    power: int = 1
    least_move: float = _MOVED

    @functools.cached_property
    def posterior(self) -> PlausibleRange:
        """A summary of the draws."""
        return PlausibleRange.of(self.draws, self.kind)

    @np.errstate(all="ignore")
    def is_suspect(self) -> bool:
        """Say whether the posterior lies in the prior's tail, or owes its width to the prior."""
        # A heavy tail on an sd falls slowly, so it is followed further.
        ends = self.posterior.values(np.array([-3.0, 4.5 if self.kind == "sd" else 3.0]))
        return bool((self.squares(ends) > _WEAK).any())

    def is_moved(self, data: PlausibleRange) -> bool:
        """Say whether the estimate is away from the data's own."""
        return bool(data.scores(self.posterior.low) > self.least_move)

    @np.errstate(all="ignore")
    def conflicts(self, data: PlausibleRange) -> bool:
        """Say whether no value is plausible under both the prior and the data."""
        values = np.append(self.grid, data.values(_SCORES))
        return not (self.squares(values) + data.scores(values) ** 2 < _CONFLICT**2).any()


def coefficient(label: str, prior: Any, draws: Floats) -> Parameter:
    """Describe a coefficient with a resolved `Normal` prior."""

    def squares(values: Floats) -> Floats:
        return ((values - prior.loc) / prior.scale) ** 2

    grid = prior.loc + prior.scale * _SCORES
    return Parameter(label, "coef_prior", prior, "coefficient", draws, squares, grid)


def other_coefficient(label: str, prior: Any, draws: Floats, *, has_scale: bool) -> Parameter:
    """Describe a coefficient whose prior is not normal, so that only its effect can be judged.

    A normal prior that moves an estimate by `_CONFLICT` errors is in conflict, and so is this one.
    """
    if has_scale:
        return replace(coefficient(label, prior, draws), least_move=_CONFLICT)
    unknown = functools.partial(np.full_like, fill_value=np.inf)
    grid = np.empty(0)
    return Parameter(label, "coef_prior", prior, "coefficient", draws, unknown, grid, 1, _CONFLICT)


def spreads(roots: Floats) -> Floats:
    """Return the sds, then the correlations, of a stack of roots; one row for each."""
    sds = np.linalg.norm(roots, axis=2)
    unit, (i, j) = roots / sds[:, :, None], np.triu_indices(roots.shape[1], 1)
    return np.vstack([sds.T, np.einsum("sik,sik->is", unit[:, i], unit[:, j])])


@np.errstate(all="ignore")
def covariance(
    labels: Sequence[str], argument: str, prior: Any, roots: Floats, power: int = 1
) -> list[Parameter]:
    """Describe a block's sds and correlations, in the order of `spreads`, from draws of its root.

    An sd is judged by its marginal prior. Where that is unknown, as for correlations and a user's
    own density, the parameter is varied alone from a typical draw.
    """
    roots, k = roots[spaced(len(roots), min(len(roots), _MAX_DRAWS))], roots.shape[1]
    draws, row = spreads(roots), prior._density(k)
    log_density = functools.partial(engine.PriorTable.of([row]).evaluate, 0)
    ranks = draws.argsort(axis=1).argsort(axis=1)
    typical = np.abs(ranks - len(roots) / 2).sum(axis=0).argmin()
    chol = triangle(roots[typical].T).T
    chol, sds = chol * np.where(chol.diagonal() < 0, -1, 1), draws[:k, typical]
    unit = chol / sds[:, None]

    marginals = [None if row.function else prior._marginal(k, j) for j in range(k)]

    def along_sd(j: int, values: Floats) -> tuple[Floats, Floats]:
        if (own := marginals[j]) is not None:
            return engine.PriorTable.of([own]).evaluate(0, values[:, None, None]), np.log(values)
        factors = np.where(np.arange(k) == j, values[:, None] / sds[j], 1.0)
        return log_density(factors[:, :, None] * chol), np.log(values)

    def along_correlation(i: int, j: int, values: Floats) -> tuple[Floats, Floats]:
        matrices = np.tile(unit @ unit.T, (len(values), 1, 1))
        matrices[:, i, j] = matrices[:, j, i] = values.clip(*_CORRELATIONS[[0, -1]])
        eigenvalues = np.linalg.eigvalsh(matrices)
        valid, logs = eigenvalues[:, 0] > 1e-10, np.full(len(values), np.nan)
        logs[valid] = log_density(sds[:, None] * np.linalg.cholesky(matrices[valid]))
        return logs, np.log(eigenvalues).sum(axis=1)

    # With the rest held fixed, a Wishart-like tail is steeper by k - 1 powers of an sd.
    on_sd = np.arange(3 if marginals[0] else 2 * k + 1)
    on_correlation = np.arange(-((k - 1) ** 2), k + 1.5, 0.5)
    paths = [("sd", functools.partial(along_sd, j), sds[j] * _FACTORS, on_sd) for j in range(k)]
    paths += [
        ("correlation", functools.partial(along_correlation, *pair), _CORRELATIONS, on_correlation)
        for pair in itertools.combinations(range(k), 2)
    ]
    return [
        Parameter(label, argument, prior, kind, own, _fall(path, grid, powers), grid, power)
        for label, own, (kind, path, grid, powers) in zip(labels, draws, paths, strict=True)
    ]


def _fall(
    path: Callable[[Floats], tuple[Floats, Floats]], grid: Floats, powers: Floats
) -> Callable[[Floats], Floats]:
    """Return twice a log density's fall from its peak, in the measure that makes it least.

    So a prior that is flat in an sd, in its square or in its log is surprised by nothing. Each
    measure is one of the `powers` of the path's Jacobian.
    """

    def in_each_measure(values: Floats) -> Floats:
        logs, jacobian = path(values)
        return logs + powers[:, None] * jacobian

    peaks = np.fmax.reduce(in_each_measure(grid), axis=1, keepdims=True)
    return lambda values: np.fmax(2 * (peaks - in_each_measure(values)).min(axis=0), 0.0)


def given(estimator: Any) -> list[str]:
    """Return the prior arguments that the user has set."""
    names = ("prior", "coef_prior", "dispersion_prior", "mean_prior")
    return [name for name in names if getattr(estimator, name, None) is not None]


def short_run(settings: Settings) -> Settings:
    """Return the settings of the run under weak priors. Its streams are its own."""
    seed = np.random.SeedSequence(0)
    return replace(settings, n_draws=200, n_warmup=240, n_chains=2, seed=seed, verbose=False)


def judge(
    parameters: Sequence[Parameter],
    data: Mapping[str, PlausibleRange],
    draws: Mapping[str, Floats] | None = None,
    units: str = "in the data's units",
) -> None:
    """Warn of the parameters whose priors conflict with `data`, and have moved them.

    Given the `draws` behind `data`, coefficients are judged together too.
    """
    found = [p for p in parameters if p.is_moved(data[p.label]) and p.conflicts(data[p.label])]
    found.sort(key=lambda each: -data[each.label].scores(each.posterior.low))
    cases = [_case(each, data[each.label]) for each in found[:_MOST_NAMED]]
    if rest := [each.label for each in found[_MOST_NAMED:]]:
        cases.append(f"Likewise for {listing(rest)}.")
    if not found and draws is not None:
        normal = [p for p in parameters if p.kind == "coefficient" and p.least_move == _MOVED]
        found = _together(normal, data, draws)
        names = listing(each.label for each in found)
        cases = [f"Taken together, the data put {names} at values that coef_prior rules out."]
    if not found:
        return
    remedy = f"Check that the prior is stated {units}, and widen it, move it or leave it as None."
    if any(each.kind == "coefficient" and "intercept" in each.label.lower() for each in found):
        remedy += (
            " One prior covers the intercept too: for slopes only, write "
            "coef_prior={'slopes': Normal(0, 1)}."
        )
    warn(" ".join([OPENING, *cases, "Other estimates may have moved to make up for it.", remedy]))


def _case(parameter: Parameter, data: PlausibleRange) -> str:
    low, high = sorted(np.array([data.low, data.high], float) ** parameter.power)
    place = f"near {low:.3g}" if low == high else f"between {low:.3g} and {high:.3g}"
    return (
        f"The data put {parameter.label!r} {place}, but its {parameter.argument}, "
        f"{parameter.prior!r}, all but rules that out, and the estimate is about "
        f"{parameter.posterior.low**parameter.power:.3g}."
    )


@np.errstate(all="ignore")
def _together(
    coefficients: list[Parameter], data: Mapping[str, PlausibleRange], draws: Mapping[str, Floats]
) -> list[Parameter]:
    """Return the coefficients behind a conflict in some combination, as of collinear predictors."""
    count = len(coefficients)
    if count < 2 or len(draws[coefficients[0].label]) < 8 * count:
        return []
    scores = np.array([(draws[p.label] - p.prior.loc) / p.prior.scale for p in coefficients])
    errors = np.array([data[p.label].below / p.prior.scale for p in coefficients])
    spread = np.corrcoef(scores) * np.outer(errors, errors)
    if not np.isfinite(spread).all():
        return []
    values, axes = np.linalg.eigh(spread)
    # Few draws understate the narrowest axes.
    gaps, variances = scores.mean(axis=1) @ axes, 1 + 1.5 * values.clip(0)
    if special.chdtrc(count, gaps**2 @ (1 / variances)) > 2 * special.ndtr(-_CONFLICT):
        return []
    pull = axes @ (gaps / variances)
    fitted = np.array([(p.posterior.low - p.prior.loc) / p.prior.scale for p in coefficients])
    if (pull @ (scores.mean(axis=1) - fitted)) ** 2 < _MOVED**2 * pull @ spread @ pull:
        return []
    return list(itertools.compress(coefficients, np.abs(pull) > np.abs(pull).max() / 3))
