"""The fitted curves: their values, bands and effective degrees of freedom."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.utils.validation import check_is_fitted

from skmixed._engine.arrays import Floats, block_slices
from skmixed._formula import smooths
from skmixed._formula.arguments import check_option, tail_probability
from skmixed._formula.inputs import multiply
from skmixed._models.mixed.design.outcome_spec import OutcomeSpec
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.smooths.mean import as_mean
from skmixed._models.mixed.smooths.terms import SmoothSpec

_POINTS = 200
# Draws that are needed to take out what the smoothness itself adds to a curve's variance.
_DRAWS_PER_TERM = 25


class Curve(NamedTuple):
    """A smooth, with its factor's number and its places among the coefficients of `as_mean`."""

    name: str
    factor: int
    part: OutcomeSpec
    spec: SmoothSpec
    free: list[int]
    penalised: slice

    @property
    def state(self) -> dict[str, Any]:
        """What its basis learned."""
        terms = self.part.random[self.spec.random]
        return terms.state[terms.inputs[0].expression]

    def knots(self) -> Floats:
        """Return values of x that are spread as the training rows' distinct ones were."""
        low, high = self.state["range"]
        knots = self.state["knots"]
        return low + (high - low) * np.interp(
            np.linspace(0, len(knots) - 1, _POINTS), np.arange(len(knots)), knots
        )

    def n_free(self) -> int:
        """Count the unpenalised directions. Contrasts may spread one over several columns."""
        rows = self.design(self.knots(), self.penalised.stop)[:, self.free]
        rows = rows[:, rows.any(axis=0)]
        return int(np.linalg.matrix_rank(rows / np.abs(rows).max(axis=0))) if rows.size else 0

    def design(self, x: Floats, width: int) -> Floats:
        """Return the rows that give the curve at x, at its own level or for a multiplier of 1."""
        fixed, rows, level = self.part.fixed, np.zeros((len(x), width)), self.spec.level
        values = [
            x - fixed.state[each.expression]["center"]
            if each.expression.startswith("s.line(")
            else np.full(len(x), 1.0 if level is None else level)
            for each in fixed.inputs
        ]
        products = [fixed.products[j] for j in _free_columns(self.part, self.spec)]
        rows[:, self.free] = multiply(fixed.inputs, values, products, len(x))
        rows[:, self.penalised] = smooths.evaluate(self.state, x)
        return rows


def _free_columns(part: OutcomeSpec, curve: SmoothSpec) -> list[int]:
    return [j for term in curve.terms for j in part.fixed.terms.get(term, [])]


def curves_of(spec: DesignSpec) -> Iterator[Curve]:
    """Yield every smooth, in the order of the factors."""
    places = spec.smooth_places
    spans = block_slices([len(spec.coef_names), *(len(spec.factors[f].terms) for f in places)])
    own = ((b, curve) for b, part in enumerate(spec.blocks) for curve in part.smooths)
    for f, span, (b, curve) in zip(places, spans[1:], own, strict=True):
        free = [spec.coef_slices[b].start + j for j in _free_columns(spec.blocks[b], curve)]
        yield Curve(spec.factors[f].name, f, spec.blocks[b], curve, free, span)


def effective_df(curve: Curve, fit: MixedFit, mean: MixedFit) -> float:
    """Return the unpenalised columns, plus the shares of the others' variance that the data fix.

    `mean` is the fit `as_mean`. A sampler's value is the posterior mean.
    """
    n_free = curve.n_free()
    sd = np.abs(fit.parameters.roots[curve.factor][fit.kept, 0, 0])
    if not sd.all():
        return float(n_free)
    u = mean.parameters.coef[:, curve.penalised] / sd[:, None]
    if mean.uncertainty is not None:
        rows = np.eye(mean.parameters.coef.shape[1])[curve.penalised]
        left = mean.uncertainty.variance(Problem.of_design(rows), ()).sum() / sd[0] ** 2
    else:
        scores = special.ndtri(stats.rankdata(sd) / (len(sd) + 1))
        trend = np.vander(scores, int(np.clip(len(sd) // _DRAWS_PER_TERM, 1, 6)))
        spare = max(len(sd) - trend.shape[1], 1)
        left = np.sum((u - trend @ np.linalg.lstsq(trend, u)[0]) ** 2) / spare
    return float(n_free + max(u.shape[1] - left, 0.0))


class SmoothsMixin:
    """The smooths of any mixed estimator."""

    _spec: DesignSpec
    _fit: MixedFit

    @property
    def smooths_(self) -> pd.DataFrame:
        """For each smooth: its effective degrees of freedom `edf`, and the most, `max_df`."""
        check_is_fitted(self)
        mean, found = as_mean(self._spec, self._fit), {}
        for curve in curves_of(self._spec):
            most = curve.n_free() + curve.penalised.stop - curve.penalised.start
            found[curve.name] = effective_df(curve, self._fit, mean), most
        table = pd.DataFrame.from_dict(found, orient="index", columns=["edf", "max_df"])
        return table.rename_axis("smooth")

    def smooth(self, name: str | None = None, x: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return one smooth's curve, on the link's scale, with a pointwise band.

        The curve averages 0 over the training rows, and leaves out every other term. One with a
        numeric `by` is that number's slope, and is not centred.

        Parameters
        ----------
        name : str, optional
            A row of `smooths_`; by default the first.
        x : array of shape (n,), optional
            Values of what is inside `s()`: for ``s(log(dose))``, logarithms. By default 200 points
            over the training range.
        level : float, default=0.95
            The probability inside the band at each point.

        Returns
        -------
        DataFrame
            By x: `estimate`, `se`, `lower` and `upper`. A likelihood fit's band is Bayesian, with
            the smoothness held at its estimate, as mgcv's is. A sampler's is the posterior's.
        """
        check_is_fitted(self)
        tail, curves = tail_probability(level), {each.name: each for each in curves_of(self._spec)}
        if not curves:
            raise ValueError("This model has no smooth. Add a term such as s(x) to its formula.")
        name = next(iter(curves)) if name is None else name
        check_option("name", name, list(curves))
        curve, mean = curves[name], as_mean(self._spec, self._fit)
        low, high = curve.state["range"]
        at = np.linspace(low, high, _POINTS) if x is None else _points(x)
        coef = mean.parameters.coef
        rows = curve.design(at, coef.shape[1])
        estimate = rows @ coef.mean(axis=0)
        if mean.uncertainty is None:
            draws = rows @ coef.T
            se, bounds = draws.std(axis=1), np.quantile(draws, [tail, 1 - tail], axis=1)
        else:
            se = np.sqrt(mean.uncertainty.variance(Problem.of_design(rows), ()))
            bounds = estimate + np.outer(special.ndtri([tail, 1 - tail]), se)
        columns = {"estimate": estimate, "se": se, "lower": bounds[0], "upper": bounds[1]}
        return pd.DataFrame(columns, pd.Index(at, name=curve.spec.x))


def _points(x: Any) -> Floats:
    try:
        at = np.atleast_1d(np.asarray(x, dtype=float))
    except (TypeError, ValueError):
        at = np.array([np.nan])
    if at.ndim > 1 or not len(at) or not np.isfinite(at).all():
        raise ValueError("x must be one column of finite numbers.")
    return at
