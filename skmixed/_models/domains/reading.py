"""How a fitted domain model reads new rows, and picks the draws to use on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmixed._core.samples import check_samples, cycled, gathered
from skmixed._engine.arrays import Bools, Floats, Ints, spaced
from skmixed._formula.arguments import check_option, seed_sequence, split_given
from skmixed._formula.messages import warn
from skmixed._formula.units import is_auto, read_units
from skmixed._models.domains import results
from skmixed._models.domains.design import DomainSpec, row_index
from skmixed._models.domains.engine.persons import Population
from skmixed._models.domains.factors import check_same_sites, read_sites
from skmixed._models.domains.prediction import Persons


class DomainReading:
    """What the predictive methods share."""

    _context: Any
    draws_: pd.DataFrame
    n_obs_: int
    outcomes_: list[str]
    prior_: dict[str, Any]
    random_effects_: dict[str, pd.DataFrame]
    _columns: results.DomainColumns
    _spec: DomainSpec
    #: The factors' effects as (chains, draws, levels), at evenly spaced draws.
    _site_draws: Floats | None = None

    def _read(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        """Return the standardised predictors and outcomes of every row."""
        check_is_fitted(self)
        spec = self._spec
        return spec.design(X, self._context), spec.standardise(spec.read_outcomes(X, y))

    def _persons(self, X: Any, effects: str, given: Any) -> Persons:
        check_is_fitted(self)
        check_option("effects", effects, ("conditional", "marginal", "zero"))
        predictors = self._spec.design(X, self._context)
        inestimable = self._spec.inestimable(X, self._context)
        if given is None:
            sites = read_sites(self._spec.factors, X, effects)
            return Persons(predictors, effects, None, inestimable, sites)
        if effects != "conditional":
            raise ValueError(f"effects={effects!r} would ignore given. Use effects='conditional'.")
        rows, outcomes = split_given(given)
        known = self._read(rows, outcomes)
        if len(known[0]) != len(predictors):
            raise ValueError(
                f"given has {len(known[0])} rows and X has {len(predictors)}. Each row is a "
                "person, so given must hold the same persons in the same order, with NaN for "
                "outcomes that are not known."
            )
        ours, theirs = row_index(X, len(predictors)), row_index(rows, len(predictors))
        if not ours.equals(theirs) and set(ours) == set(theirs):
            warn("given has the index of X in another order, but rows are paired by position.")
        others = ~np.isnan(known[1]).all(axis=1) & ~inestimable
        inestimable |= self._spec.inestimable(rows, self._context, others, "given")
        observed = *known, ~inestimable
        sites = read_sites(self._spec.factors, X, effects, observed, forget=True)
        check_same_sites(self._spec.factors, X, rows)
        return Persons(predictors, effects, known, inestimable, sites)

    def _observed_persons(self, X: Any, y: Any, warn_of: Callable[[Bools], Any]) -> Persons:
        """Read persons with their outcomes, which also inform the sites that the fit did not see.

        `warn_of` picks, from the missing cells, the rows that are reported if inestimable.
        """
        known = self._read(X, y)
        inestimable = self._spec.inestimable(X, self._context, warn_of(np.isnan(known[1])))
        sites = read_sites(self._spec.factors, X, "conditional", (*known, ~inestimable))
        return Persons(known[0], "conditional", known, inestimable, sites)

    def _scored(
        self,
        X: Any,
        y: Any,
        by: Any,
        effects: str = "conditional",
        given: Any = None,
        *,
        as_fitted: bool = False,
    ) -> tuple[Persons, Floats, Ints, pd.Index, Floats]:
        """Return the persons that can be scored, sorted by unit, with their outcomes and units.

        Also return the units' labels, and what turns their log densities into original units.
        `as_fitted` also leaves out the persons who lack a group's label, as `fit` does.
        """
        people, spec = self._persons(X, effects, given), self._spec
        outcomes = spec.standardise(spec.read_outcomes(X, y))
        units, index = read_units(X, None if is_auto(by) else by)
        seen = ~np.isnan(outcomes)
        rows = np.flatnonzero(seen.any(axis=1) & ~np.isnan(people.predictors).any(axis=1))
        if as_fitted:
            rows = rows[spec.complete(X)[rows]]
        rows = rows[np.argsort(units[rows], kind="stable")]
        jacobian = np.bincount(units[rows], seen[rows] @ -np.log(abs(spec.y_scale)), len(index))
        jacobian = np.where(np.bincount(units[rows], minlength=len(index)), jacobian, np.nan)
        return people.take(rows), outcomes[rows], units[rows], index, jacobian

    def _usable_draws(self) -> Floats:
        """Return the draws, (chains, draws, parameters), at which the sites' effects were kept."""
        n_chains, n_draws = self.draws_.index.levshape
        draws = self.draws_.to_numpy().reshape(n_chains, n_draws, -1)
        kept = self._site_draws
        return draws if kept is None else draws[:, spaced(n_draws, kept.shape[1])]

    def _usable_positions(self) -> Ints:
        """Return the rows of `draws_` that those are."""
        n_chains, n_draws = self.draws_.index.levshape
        count = n_draws if self._site_draws is None else self._site_draws.shape[1]
        return (n_draws * np.arange(n_chains)[:, None] + spaced(n_draws, count)).ravel()

    def _spaced_draws(self, most: int) -> Floats:
        """Return at most about `most` draws, evenly spaced and equally many from each chain."""
        return _spaced(self._usable_draws(), most)

    def _population(self, most: int) -> Population:
        sites = None if self._site_draws is None else _spaced(self._site_draws, most)
        return results.population(self._spec, self._columns, self._spaced_draws(most), sites)

    def _sampled(self, draw: Callable[..., Floats], shape: Any, random_state: Any) -> Floats:
        """Fill an array, whose last axis is of samples, from `draw(population, rng)`."""
        count, draws = check_samples(*shape), self._usable_draws().reshape(-1, self.draws_.shape[1])
        sites = np.empty(0) if self._site_draws is None else self._site_draws
        sites = sites.reshape(len(draws), -1)
        rng, spec = np.random.default_rng(seed_sequence(random_state)), self._spec
        return gathered(
            lambda at: draw(results.population(spec, self._columns, draws[at], sites[at]), rng),
            cycled(len(draws), count, rng),
            shape[0] * shape[1],
            draws.shape[1] + self._columns.coefficients.size + sites.shape[1],
        )

    def _mean_coefficients(self) -> Floats:
        return self.draws_.to_numpy().mean(axis=0)[self._columns.coefficients]

    def _observed(self, X: Any, y: Any) -> Floats:
        """Return every row's outcomes in the order of `outcomes_`."""
        check_is_fitted(self)
        return self._spec.read_outcomes(X, y)[:, self._spec.order]


def _spaced(draws: Floats, most: int) -> Floats:
    n_chains, n_draws, _ = draws.shape
    count = min(max(most // n_chains, 1), n_draws)
    return draws[:, spaced(n_draws, count)].reshape(n_chains * count, -1)
