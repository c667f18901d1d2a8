"""What a fitted measurement-error model does with new rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmixed._core.residuals import ResidualsMixin
from skmixed._core.samples import check_samples, gathered
from skmixed._core.scoring import outcome_scores
from skmixed._engine.arrays import Floats, Ints, spaced
from skmixed._formula.arguments import check_flag, check_option, seed_sequence, tail_probability
from skmixed._formula.frame import Table, as_table, has_names, label_rows
from skmixed._formula.units import is_auto, read_units
from skmixed._models.measurement_error import prediction
from skmixed._models.measurement_error.design.persons import History, read_history, read_persons
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, MeasureRows, SplineSpec
from skmixed._models.measurement_error.engine.sampler import SplinePosterior
from skmixed._models.measurement_error.prediction import Sample

# Evenly spaced draws bound the work for each person.
_DRAWS = 1_000


class SplineMethods(ResidualsMixin):
    """The predictive methods of `MeasurementErrorSplineRegressor`."""

    _context: Any
    draws_: pd.DataFrame
    n_features_in_: int
    _spec: SplineSpec
    _posterior: SplinePosterior

    def predict(
        self, X: Any, effects: str = "conditional", given: Any = None, *, return_std: bool = False
    ) -> Any:
        """Predict the left side's mean from each row's ``me()`` columns and covariates.

        The row's gold standard is one noisy measurement, whose error is integrated out.

        Parameters
        ----------
        X : DataFrame or array
            The ``me()`` columns, which may hold NaN, and the covariates.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            A person's effects are their true values. "conditional" adds what `given` says of
            them, and uses a training person's fitted ones in a row with no gold standard of its
            own. "marginal" treats everyone as new. "zero" sets the gold standard's error to zero,
            which reads the curve at the value in the row.
        given : DataFrame or (X, y), optional
            Other observed rows of the same persons, with either measure or both. If the model has
            no `group`, one for each row of `X`, in the same order.
        return_std : bool, default=False
            Whether to return the sd of a new observation too, as in `predict_interval`.

        Returns
        -------
        mean : ndarray of shape (n_rows,) or (n_rows, n_formulas)
            Posterior means; NaN where a covariate is missing. A list of formulas gives columns.
        std : ndarray of the same shape
            Only with `return_std`.
        """
        table, rows, history = self._predictors(X, effects, given)
        inestimable = self._spec.inestimable(table, rows, self._context)
        own = self._spec.collapse(rows, *_each_alone(rows))
        repeats = self._spec.latent is None or self._spec.latent.has_few_patterns
        means = self._shaped(prediction.means(self._sample(), own, rows.fixed, history, repeats))
        if not check_flag("return_std", return_std):
            return means
        sds = prediction.predictive_sds(self._sample(), own, rows.fixed, history)
        sds[inestimable] = np.inf
        return means, (sds.T * self._spec.scale[CHEAP]).reshape(means.shape)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: str = "observation",
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> Floats:
        """Return equal-tailed posterior predictive intervals for the left side.

        Parameters
        ----------
        X : DataFrame or array
            As in `predict`.
        level : float, default=0.95
            The probability inside each interval.
        kind : {"observation", "mean"}, default="observation"
            For a new measurement, or for the person's own mean. The latter leaves out the cheap
            measure's noise, and still covers the uncertainty about the true value.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            As in `predict`.
        given : DataFrame or (X, y), optional
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, 2) or (n_rows, n_formulas, 2)
            Lower and upper limits.
        """
        table, rows, history = self._predictors(X, effects, given)
        check_option("kind", kind, ("observation", "mean"))
        own, tail = self._spec.collapse(rows, *_each_alone(rows)), tail_probability(level)
        noise = kind == "observation"
        limits = prediction.intervals(self._sample(), own, rows.fixed, history, tail, noise)
        limits[self._spec.inestimable(table, rows, self._context)] = -np.inf, np.inf
        return self._shaped(limits)

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> Floats:
        """Draw the left side from its posterior predictive distribution.

        Within a sample, all rows share one posterior draw. A person's rows share their true
        values, which are drawn given the gold standards on all of those rows.

        Parameters
        ----------
        X : DataFrame or array
            As in `predict`.
        n_samples : int, default=1
            The number of samples.
        random_state : int, Generator or RandomState, optional
            The source of randomness.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            As in `predict`.
        given : DataFrame or (X, y), optional
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_formulas, n_samples)
            The draws.
        """
        return self._sampled(X, n_samples, random_state, effects, given, noise=True)

    def sample_mean(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> Floats:
        """Draw the mean response: what ``predict_interval(kind="mean")`` summarises.

        Parameters
        ----------
        X, n_samples, random_state, effects, given
            As in `sample_y`, whose noise is left out.

        Returns
        -------
        ndarray of shape (n, n_samples) or (n, outcomes, n_samples)
            On the scale of the predicted mean. Within a sample, all rows share the parameters.
        """
        return self._sampled(X, n_samples, random_state, effects, given, noise=False)

    def _sampled(
        self, X: Any, n_samples: int, random_state: Any, effects: str, given: Any, *, noise: bool
    ) -> Floats:
        table, rows, history = self._predictors(X, effects, given)
        count = check_samples(len(table), len(self._spec.parts), n_samples)
        rng, n_kept = np.random.default_rng(seed_sequence(random_state)), len(self._posterior.kept)
        chosen = rng.choice(n_kept, count, replace=count > n_kept)
        return self._simulate(chosen, table, rows, history, rng, noise)

    def _simulate(
        self,
        chosen: Ints,
        table: Table,
        rows: MeasureRows,
        history: History | None,
        rng: Any,
        noise: bool = True,
    ) -> Floats:
        persons, index = _each_alone(rows) if history is None else read_persons(self._spec, table)
        if history is not None:
            history = history.take(np.unique(persons, return_index=True)[1])
        own = self._spec.collapse(rows, persons, index)
        inestimable = self._spec.inestimable(table, rows, self._context)

        def draw(at: Ints) -> Floats:
            sample = Sample.of(self._posterior, at)
            draws = prediction.simulate(sample, own, rows.fixed, history, persons, rng, noise)
            draws[:, inestimable] = np.nan
            return self._shaped(draws.transpose(1, 2, 0))

        return gathered(draw, chosen, inestimable.size, self._sample(1).n_values)

    def log_predictive_density(
        self,
        X: Any,
        y: Any = None,
        by: Any = "auto",
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> pd.Series:
        """Return the joint log density of both measures given the covariates, in their own units.

        Parameters
        ----------
        X : DataFrame or array
            Observed rows. A measure that is NaN adds nothing.
        y : array-like, optional
            The left sides, if they are not in `X`.
        by : str or None, default="auto"
            The column whose levels are scored jointly; "auto" for persons, None for rows.
        effects : {"conditional", "marginal", "zero"}, default="conditional"
            "conditional" averages over a training person's fitted true values, and integrates
            a new person's out. "marginal" treats everyone as new. "zero" takes the gold standard
            as exact, and scores the left side given it.
        given : DataFrame or (X, y), optional
            As in `predict`. It replaces those persons' fitted true values.

        Returns
        -------
        Series
            One value per unit; NaN for one with no measure, or with a measure that lacks a
            covariate that it needs.
        """
        table, sample = self._table(X), self._sample()
        index, batches = self._log_likelihoods(sample, table, y, by, effects, given)
        totals = [special.logsumexp(batch, axis=0) - np.log(len(batch)) for batch in batches]
        return pd.Series(np.concatenate(totals), label_rows(index, X), name="log_density")

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        effects: str = "conditional",
        given: Any = None,
    ) -> float:
        """Return the R^2 of `predict` over the observed responses, averaged over the formulas.

        Parameters
        ----------
        X : DataFrame or array
            Observed rows.
        y : array-like, optional
            The left sides, if they are not in `X`.
        sample_weight : array-like of shape (n_rows,), optional
            The rows' weights in R^2.
        effects, given : optional
            As in `predict`.

        Returns
        -------
        float
            The coefficient of determination.
        """
        table = self._table(X)
        observed = self._spec.responses(table, y, self._context).T
        predicted = self.predict(table, effects, given).reshape(observed.shape)
        scores = outcome_scores(observed, predicted, sample_weight)
        for q, name in enumerate(self._spec.names(CHEAP)):
            if q not in scores:
                raise ValueError(f"No row has both {name!r} and its covariates, so none is scored.")
        return float(np.mean([*scores.values()]))

    def _table(self, X: Any) -> Table:
        check_is_fitted(self)
        table = as_table(X)
        if not len(table):
            raise ValueError("X has 0 sample(s). Pass at least one row.")
        # An array's columns are known by position: only measures at its end may be left off.
        if not (isinstance(X, Table) or has_names(X) or hasattr(self, "feature_names_in_")):
            read = [each.variables for part in self._spec.parts for each in part.measures]
            absent = {f"x{j}" for j in range(len(table.names), self.n_features_in_)}
            if len(table.names) > self.n_features_in_ or absent.difference(*read):
                raise ValueError(
                    f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
        return table

    def _sample(self, most: int = _DRAWS) -> Sample:
        total = len(self._posterior.kept)
        return Sample.of(self._posterior, spaced(total, min(total, most)))

    def _history(self, table: Table, rows: MeasureRows, effects: str, given: Any) -> History | None:
        check_option("effects", effects, ("conditional", "marginal", "zero"))
        history = read_history(self._spec, table, rows, effects, given, self._context)
        return None if effects == "zero" else history

    def _predictors(
        self, X: Any, effects: str, given: Any
    ) -> tuple[Table, MeasureRows, History | None]:
        table, spec = self._table(X), self._spec
        columns = [name for part in spec.parts for name in part.measures[GOLD].variables]
        # With `given`, the rows need no gold standard of their own.
        has_gold = given is None or any(name in table for name in columns)
        latent = effects != "zero"
        rows = spec.read(table, None, self._context, gold=has_gold, cheap=False, latent=latent)
        return table, rows, self._history(table, rows, effects, given)

    def _shaped(self, values: Floats) -> Floats:
        """Return standardised left sides of shape (Q, n, ...) in their units, rows first."""
        values = np.moveaxis(values, 0, -1) * self._spec.scale[CHEAP] + self._spec.centre[CHEAP]
        return np.moveaxis(values, -1, 1) if self._spec.is_list else values[..., 0]

    def _log_likelihoods(
        self, sample: Sample, table: Table, y: Any, by: Any, effects: str, given: Any
    ) -> tuple[pd.Index, Iterator[Floats]]:
        """Return the units, and their log densities under each draw, a batch of units at a time."""
        spec = self._spec
        if is_auto(by):
            by = None if spec.groups is None else spec.groups.name
        if by is not None and spec.groups is not None:
            table.require(spec.groups.columns)
        rows = spec.read(table, y, self._context, latent=effects != "zero")
        spec.inestimable(table, rows, self._context)
        history = self._history(table, rows, effects, given)
        (units, index), (persons, labels) = read_units(table, by), read_persons(spec, table)
        # A person's rows are integrated together only within a unit.
        _, first, parts = np.unique(
            units * len(labels) + persons, return_index=True, return_inverse=True
        )
        measures = spec.collapse(spec.without_copies(rows, persons), parts, labels[persons[first]])
        scored = slice(CHEAP if history is None else GOLD, None)
        shift = -np.einsum("mqn,mq->n", measures.counts[scored], np.log(spec.scale[scored]))
        lacks = rows.lacks_covariate | (rows.lacks_latent & ~np.isnan(rows.values[GOLD]))
        shift[parts[lacks.any(axis=0)]] = np.nan
        starts = np.searchsorted(units[first], np.arange(len(index) + 1))
        is_empty = np.bincount(units, ~np.isnan(rows.values[scored]).all(axis=(0, 1))) == 0

        def batches() -> Iterator[Floats]:
            for batch in sample.batches(len(index), 8 * len(first) // len(index)):
                edges = starts[batch.start : batch.stop + 1]
                own = slice(edges[0], edges[-1])
                known = None if history is None else history.take(first[own])
                each = prediction.log_likelihood(sample, measures.take(own), known) + shift[own]
                totals = np.add.reduceat(each, edges[:-1] - edges[0], axis=1)
                yield np.where(is_empty[batch], np.nan, totals)

        return index, batches()


def _each_alone(rows: MeasureRows) -> tuple[Any, Any]:
    """Return the codes and labels that make each row a person."""
    return np.arange(rows.values.shape[2]), range(rows.values.shape[2])
