"""The levels and scales that a mixed model's training rows suggest for its priors."""

import functools
from typing import Any

import numpy as np
from scipy import optimize

from skmixed._engine.arrays import Floats, Ints, gram
from skmixed._engine.families import CURVATURE, dispersion_bracket
from skmixed._engine.links import UNIT_FREE
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.exact_fit import exact_rank
from skmixed._models.mixed.engine.likelihood.mode import Mode, fit_fixed
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sparse_term import SparseTerm
from skmixed._models.mixed.engine.standardise import Standardised, is_linear
from skmixed.families import Family

_WEAK = 2.5
# A prior centred on a rate of one half is too far from any rate below this.
_RARE = 0.01
# Past this sd of the linked response, `_WEAK` is not weak.
_VAST = 4.0
# A column is all but collinear if the others leave less than this share of its sd.
_COLLINEAR = 0.01
# A coefficient this many sds from its "auto" prior, its own error counted, widens that prior.
_FAR = 3.0


class OutcomeScales:
    """One outcome's rows, and the scales that they suggest."""

    def __init__(self, name: str, family: Family, problem: Problem, index: int) -> None:
        self.name, self.family, self.problem = name, family, problem
        self.rows, self.columns = problem.rows[index], problem.columns[index]
        self.frequency, self.size = problem.weight[self.rows], problem.size[self.rows]
        self.offset, self.X = problem.offset[self.rows], problem.X[self.rows, self.columns]
        self.y = family.tamed(problem.y[self.rows])
        if family.size_name == "trials":
            self.y = self.y / np.maximum(self.size, 1)

    def moments(self, values: Floats) -> tuple[float, float]:
        """Return the mean and sd of the finite values, as if each row came `frequency` times."""
        frequency, finite = self.frequency, np.isfinite(values)
        if not finite.all():
            values, frequency = values[finite], frequency[finite]
        if not len(values) or values.min() == values.max():
            return float(values[0]) if len(values) else 0.0, 0.0
        total = frequency.sum()
        mean = frequency @ values / total
        squares = frequency @ (values - mean) ** 2
        return float(mean), float(np.sqrt(squares / (total - 1 if total >= 2 else total)))

    def linked(self) -> Floats:
        """Return what the effects must explain, row by row; not finite where the link fails."""
        with np.errstate(all="ignore"):
            return self.family.link_function.forward(self.y) - self.offset

    @functools.cached_property
    def _vast(self) -> tuple[float, float] | None:
        """The mean and sd of the linked response, if the link is unit-free and the sd vast."""
        if self.family.link_code not in UNIT_FREE or self.family.is_ordinal:
            return None
        y = self.y
        if self.family.size_name == "trials":
            y = (y * self.size + 0.5) / (self.size + 1)
        elif self.family.discrete:
            y = y + 0.5
        with np.errstate(all="ignore"):
            linked = self.family.link_function.forward(y)
        mean, sd = self.moments(linked - self.offset)
        # Rows that say little, such as zero counts, would only show the offset's own spread.
        return (mean, sd) if min(sd, self.moments(linked)[1]) > _VAST else None

    @functools.cached_property
    def scale(self) -> float:
        """A weak sd for the linear predictor."""
        if self.family.link_code in UNIT_FREE:
            return _WEAK * (self._vast[1] if self._vast else 1.0)
        mean, sd = self.moments(self.linked())
        return _WEAK * (sd or abs(mean) or self.moments(self.y)[1] or 1.0)

    @functools.cached_property
    def level(self) -> float:
        """The value of X beta on which an "auto" prior is centred."""
        if self.family.is_ordinal:
            return 0.0
        link, offset = self.family.link_name, self.moments(self.offset)[0]
        mean = self.moments(self.y if link == "identity" else np.abs(self.y))[0]
        if self._vast:
            return self._vast[0]
        if link in ("logit", "probit", "cloglog"):
            return self._rare_level(offset) - offset
        if mean == 0:
            return -offset
        if link == "log":
            top = self.offset.max()
            return float(np.log(mean / self.moments(np.exp(self.offset - top))[0]) - top)
        if link == "inverse" and self.moments(self.y)[0] < 0:
            mean = -mean
        return float(self.family.link_function.forward(np.array(mean))) - offset

    def _rare_level(self, offset: float) -> float:
        """Return the predictor at the mean offset if events, or their absence, are rare; else 0."""
        link, trials = self.family.link_function, self.frequency * self.size
        # Half an event and half a failure keep the link finite.
        rate = np.clip((trials @ self.y + 0.5) / (trials.sum() + 1), 1e-300, 1 - 1e-15)
        level, shifts = float(link.forward(rate)), self.offset - offset
        if reach := np.ptp(shifts):
            level = optimize.brentq(
                lambda eta: trials @ link.inverse(eta + shifts) / trials.sum() - rate,
                level - reach - 1,
                level + reach + 1,
            )
        return 0.0 if _RARE <= link.inverse(np.array(level)) <= 1 - _RARE else level

    @functools.cached_property
    def noise(self) -> float:
        """The scale of the square root of the dispersion."""
        mean, sd = self.moments(self.y)
        precision = self.moments(self.size)[0] ** 0.5
        if self.family.discrete and self.family.dispersion_exponent == 1:
            # The variance over the mean, which can be as large as the counts are.
            return max(sd / mean**0.5, 1.0)
        if self.family.base.is_normal_on_link:
            return self.moments(self.linked())[1] or 1.0
        if self.family.dispersion_exponent == 0.5:
            is_additive = self.family.link_name == "identity"
            return precision * (self.scale / _WEAK if is_additive else sd or 1.0)
        power = self.family.dispersion_power
        return precision / mean ** (-power / 2) if power else precision

    def spare_rows(self) -> float | None:
        """Return None unless the effects fit the rows exactly; else how many rows are to spare."""
        linked = self.linked()
        if not np.isfinite(linked).all():
            return None
        factors: list[tuple[Ints, Floats]] = []
        for factor in self.problem.factors:
            members, shares = (factor.sparse or SparseTerm()).slots(factor.codes[self.rows])
            Z = factor.Z[self.rows]
            # The other outcomes' terms are zero in these rows.
            Z = Z[:, Z.any(axis=0)] if len(self.problem.families) > 1 else Z
            terms = (Z * share[:, None] for share in shares.T)
            factors += zip(members.T, terms, strict=True)
        rank = exact_rank(linked, self.X, [pair for pair in factors if pair[1].any()])
        return None if rank is None else float(self.frequency.sum() - rank)


class PredictorScales(OutcomeScales):
    """The rows of a further predictor, whose scales are its own."""

    def __init__(self, name: str, family: Family, problem: Problem, index: int) -> None:
        super().__init__(name, family, problem, index)
        predictor = family.predictor
        self.scale, self.level = predictor.prior_sd, predictor.start
        if predictor.is_ordered:
            rows = problem.rows[next(j for j, b in problem.ordered if b == index)]
            self.level += np.average(problem.offset[rows], weights=problem.weight[rows])
        elif predictor.labels is None:
            centre = predictor.centre(self.y, self.size, self.frequency)
            self.level = centre - self.moments(self.offset)[0]


def outcomes_of(spec: DesignSpec, problem: Problem) -> list[OutcomeScales]:
    """Return the rows and scales of each outcome, and then of each further predictor."""
    return [
        (PredictorScales if part.family.predictor else OutcomeScales)(
            part.name, part.family, problem, index
        )
        for index, part in enumerate(spec.blocks)
    ]


def _pearson_dispersion(
    family: Family, y: Floats, mean: Floats, size: Floats, frequency: Floats, *extra: Any
) -> float:
    """Return the dispersion under which the standardised residuals' mean square is nearest 1."""
    y = y / size if family.size_name == "trials" else y

    def excess(log_phi: float) -> float:
        variance = family.working_variance(mean, size, np.exp(log_phi), *extra)
        squares = (y - mean) ** 2 / np.maximum(variance, 1e-300)
        # Capped, since the variance may be infinite.
        return float(np.log(np.average(np.minimum(squares, 100), weights=frequency) + 1e-300))

    low, high = dispersion_bracket(family, y, mean, size, *extra)
    ends = excess(low), excess(high)
    if not ends[0] > 0 > ends[1]:
        return float(np.exp(high if ends[1] >= 0 else low))
    return float(np.exp(optimize.brentq(excess, low, high)))


class PlainFit:
    """The fit without random effects or priors, made when first asked for."""

    def __init__(self, families: list[Family], problem: Problem, scaled: Standardised) -> None:
        self.families, self.problem, self.scaled = families, problem, scaled

    @functools.cached_property
    def _mode(self) -> Mode:
        return fit_fixed(self.scaled.problem)[0]

    def weights(self) -> Floats:
        """Return each row's 1 / (Var(y) g'(mu)^2)."""
        problem, scaled, families = self.problem, self.scaled, self.families
        eta = problem.y - scaled.unit * scaled.problem.y if is_linear(problem) else self._mode.eta
        weights = np.empty(len(eta))
        for family, rows, columns in zip(families, problem.rows, problem.columns, strict=True):
            if family.predictors or family.predictor:
                # No formula in the mean alone gives these, so the observed curvature stands in.
                weights[rows] = np.abs(self._mode.terms[CURVATURE, rows]) / problem.weight[rows]
                continue
            link, size, frequency = family.link_function, problem.size[rows], problem.weight[rows]
            mean, phi = link.inverse(eta[rows]), family.fixed_dispersion or 1.0
            if family.estimates_dispersion and not family.variance_is_linear:
                phi = _pearson_dispersion(family, problem.y[rows], mean, size, frequency)
            elif family.estimates_dispersion:
                # Pearson's moment estimate.
                base = family.variance(mean, 0.0)
                excess = (size * (problem.y[rows] - mean) ** 2 - base) / (
                    family.variance(mean) - base
                )
                spare = max(frequency.sum() - (columns.stop - columns.start), 1.0)
                phi = max(frequency @ excess / spare, 0.0)
            variance = size * family.working_variance(mean, size, phi)
            # A probability that has rounded to 1 carries no weight.
            weights[rows] = size * link.slope(eta[rows]) ** 2 / np.maximum(variance, 1e-300)
            weights[rows][(variance == 0) & family.discrete] = 0.0
        return weights

    @np.errstate(all="ignore")
    def estimates(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return ``rows @ beta`` and its errors, which are huge under separation."""
        mapped = rows @ self.scaled.coef_map
        try:
            information = gram(self.scaled.problem.X, self.weights() * self.problem.weight)
            values, axes = np.linalg.eigh(information)
        except ValueError:
            return np.zeros(len(rows)), np.full(len(rows), np.inf)
        variances = (mapped @ axes) ** 2 @ (1 / values.clip(1e-12))
        return mapped @ self._mode.vector, np.sqrt(variances)

    def widened(
        self, outcomes: list[OutcomeScales], rows: Floats, loc: Floats, sd: Floats
    ) -> Floats:
        """Return the sds of "auto" priors on ``rows @ beta``, raised where they are not weak."""
        if is_linear(self.problem):
            return sd
        estimates, errors = self.estimates(rows)
        sd, gaps = sd.copy(), np.abs(estimates - loc)
        reach = np.linalg.norm(rows @ self.scaled.coef_map, axis=1)
        for outcome in (each for each in outcomes if each.X.size):
            if (predictor := outcome.family.predictor) and predictor.is_scalar:
                # A family's own parameter has no units for its prior to be wrong in.
                continue
            own, frequency = outcome.columns, outcome.frequency
            # The standardised columns are orthogonal, and all of this length.
            first = self.scaled.problem.X[outcome.rows, own.start]
            partial = outcome.scale * reach[own] / np.sqrt(frequency @ first**2 / frequency.sum())
            sd[own] = np.where(_COLLINEAR * partial > sd[own], partial, sd[own])
            if (gaps[own] > _FAR * np.hypot(sd[own], errors[own])).any():
                sd[own] = np.fmax(sd[own], 2 * gaps[own] * (gaps[own] > errors[own]))
        return sd
