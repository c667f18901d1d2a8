"""What a fitted measurement-error model says of true values, and of the curve in them."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.arguments import check_option, tail_probability
from skmixed._formula.frame import label_rows
from skmixed._models.measurement_error import population, prediction, results
from skmixed._models.measurement_error.design.persons import read_persons
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD
from skmixed._models.measurement_error.methods import SplineMethods


class TrueValueMethods(SplineMethods):
    """The methods that `MeasurementErrorSplineRegressor` has beyond the predictive ones."""

    knot_rate: float
    n_knots_: pd.DataFrame
    _invertible: Bools
    #: With `latent`, each quantity's sets of training persons: their covariates and shares.
    _person_sets: list[tuple[Floats, Floats]] | None = None

    @property
    def mixture_(self) -> pd.DataFrame:
        """The posterior of each component's weight and moments, the heaviest first."""
        check_is_fitted(self)
        return population.mixture_table(self._spec, self._posterior.draws)

    @property
    def knots_(self) -> dict[str, pd.DataFrame]:
        """For each ``me()`` column, the probability of a knot in each twentieth of its range."""
        check_is_fitted(self)
        rate = float(getattr(self, "_fitted_with", {}).get("knot_rate", self.knot_rate))
        return results.knot_places(self._spec, self._posterior.draws, len(self.n_knots_) - 1, rate)

    def curve(self, x: Any = None, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Return the left side's mean at true values `x`, with covariates at their training means.

        Parameters
        ----------
        x : array-like or dict, optional
            True values, or ``{me column: values}``. The default is a grid over the range of the
            persons' mean gold standards. Beyond that range the curve is a straight line.
        level : float, default=0.95
            The probability inside the pointwise band.

        Returns
        -------
        dict of DataFrame
            For each ``me()`` column: `estimate`, `se`, `lower` and `upper`, indexed by `x`.
        """
        check_is_fitted(self)
        spec, draws = self._spec, self._posterior.draws
        points = results.read_points(spec, draws, x, margin=0.0).items()
        return {at.name: results.curve_table(spec, draws, q, at, level) for q, at in points}

    def latent_density(
        self, x: Any = None, level: float = 0.95, *, at: Any = None
    ) -> dict[str, pd.DataFrame]:
        """Return the population density of each quantity's true values.

        Parameters
        ----------
        x : array-like or dict, optional
            True values, or ``{me column: values}``. The default is a grid a little wider than the
            range of the persons' mean gold standards.
        level : float, default=0.95
            The probability inside the pointwise band.
        at : dict or DataFrame, optional
            A value for each covariate in `latent`, such as ``{"sex": "F"}``, or rows of them to
            average over. The default is the training persons.

        Returns
        -------
        dict of DataFrame
            For each ``me()`` column: `estimate`, `se`, `lower` and `upper`, indexed by `x`.
        """
        check_is_fitted(self)
        spec, draws = self._spec, self._posterior.draws
        points = results.read_points(spec, draws, x, margin=0.15).items()
        sets: Any = self._person_sets or [None] * len(spec.parts)
        if at is not None:
            covariates = population.read_covariates(spec, at, self._context)
            sets = population.pool_persons(draws, covariates)
        return {x.name: results.density_table(spec, draws, q, x, level, sets[q]) for q, x in points}

    def calibrate(
        self, X: Any, method: str = "posterior", *, y: Any = None, level: float = 0.95
    ) -> dict[str, pd.DataFrame]:
        """Estimate new persons' true values from their left sides and covariates alone.

        Parameters
        ----------
        X : DataFrame or array
            Rows that share a `group` label are one person's replicates; without that column each
            row is a person. The ``me()`` columns are not read, and everyone counts as new.
        method : {"posterior", "inverse"}, default="posterior"
            "posterior" weighs the cheap measure, with its noise, against the population of true
            values. "inverse" solves ``curve(x) = response`` in each draw, as Ries et al. (2018)
            do. It ignores that noise, so its intervals are too narrow; it reports the median,
            and as `se` half the width of the central 68%.
        y : array-like, optional
            The left sides, if they are not in `X`.
        level : float, default=0.95
            The probability inside each interval.

        Returns
        -------
        dict of DataFrame
            For each ``me()`` column: `estimate`, `se`, `lower` and `upper`, one row per person.
            NaN where every response of the person lacks a covariate, or every row one that
            `latent` needs.
        """
        table, spec = self._table(X), self._spec
        tail_probability(level)
        check_option("method", method, ("posterior", "inverse"))
        if method == "inverse" and not self._invertible.all():
            raise ValueError(
                "method='inverse' needs curves with one solution, but this model was fitted with "
                "monotone=None. Use method='posterior', or refit with a direction."
            )
        rows = spec.read(table, y, self._context, gold=False, latent=method != "inverse")
        persons, index = read_persons(spec, table)
        measures = spec.collapse(rows, persons, index)
        solve = prediction.inverted if method == "inverse" else prediction.calibrated
        tables, inestimable = {}, spec.inestimable(table, rows, self._context)
        unknown = np.bincount(persons, ~rows.lacks_latent, len(index)) == 0
        for q, each in enumerate(solve(self._sample(), measures, level)):
            lacks = np.bincount(persons, rows.lacks_covariate[q], len(index)) > 0
            each = results.in_units(each.set_axis(index), spec.centre[GOLD, q], spec.scale[GOLD, q])
            unbounded = np.bincount(persons, inestimable[q], len(index)) > 0
            each.loc[unbounded, ["se", "lower", "upper"]] = np.inf, -np.inf, np.inf
            each.loc[unknown | (lacks & (measures.counts[CHEAP, q] == 0))] = np.nan
            tables[spec.names(GOLD)[q]] = each.set_axis(label_rows(index, X))
        return tables
