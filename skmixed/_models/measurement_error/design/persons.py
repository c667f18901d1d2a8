"""Whose rows new rows are, and what is already known of those persons."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Ints
from skmixed._formula.arguments import split_given
from skmixed._formula.frame import Table, as_table
from skmixed._formula.groups import learn_groups
from skmixed._formula.messages import listing, warn
from skmixed._formula.units import read_units
from skmixed._models.measurement_error.design.spec import CHEAP, GOLD, MeasureRows, SplineSpec
from skmixed._models.measurement_error.engine.model import Measures


class History(NamedTuple):
    """For each row: its person's training code or -1, and their place in `given` or -1."""

    fitted: Ints
    place: Ints
    given: Measures | None

    def take(self, rows: Ints | slice) -> "History":
        """Return the history of some rows."""
        return History(self.fitted[rows], self.place[rows], self.given)

    def measures(self) -> Measures:
        """Return what `given` holds for each row's person."""
        assert self.given is not None
        # Place -1 is a last person with no measures.
        return self.given.take(self.place)


def read_persons(spec: SplineSpec, table: Table) -> tuple[Ints, pd.Index]:
    """Return each row's person. Without the group column, each row is one."""
    named = spec.groups is not None and spec.groups.name in table
    return read_units(table, spec.groups.name if spec.groups is not None and named else None)


def read_history(
    spec: SplineSpec, table: Table, rows: MeasureRows, effects: str, given: Any, context: Any
) -> History:
    """Match rows to the training persons and to those in `given`, which replace them."""
    fitted, place, groups = np.full(len(table), -1), np.full(len(table), -1), spec.groups
    if effects != "conditional":
        if given is not None:
            raise ValueError(
                f"given would be ignored with effects={effects!r}. Leave it out, or use "
                "effects='conditional'."
            )
        return History(fitted, place, None)
    if groups is not None and groups.name in table:
        codes = groups.encode(table)
        fitted = np.where(codes < groups.n_levels, codes, -1)
    if given is None:
        return History(fitted, place, None)
    X, y = split_given(given)
    earlier = as_table(X)
    observed = spec.read(earlier, y, context)
    if observed.lacks_covariate.any():
        count = observed.lacks_covariate.any(axis=0).sum()
        warn(f"Left out the responses of {count} row(s) of given that lack a covariate.")
    if count := (observed.lacks_latent & ~np.isnan(observed.values[GOLD]).all(axis=0)).sum():
        warn(f"Left out the gold standards of {count} row(s) of given that lack a covariate.")
    if groups is None:
        if len(earlier) != len(table):
            raise ValueError(
                "This model has no group, so given must hold the same persons as X, in the same "
                f"order; it has {len(earlier)} rows and X has {len(table)}."
            )
        codes = place = np.arange(len(table))
        labels: list[Any] = codes.tolist()
    else:
        table.require(groups.columns)
        named = earlier.labels(groups.name).codes >= 0
        if not named.all():
            warn(f"Left out {(~named).sum()} row(s) of given with no {groups.name!r}.")
        if not named.any():
            return History(fitted, place, None)
        persons, codes = learn_groups(earlier.take(named), groups.columns)
        observed, labels, place = observed.take(named), persons.labels, persons.encode(table)
        place = np.where(place < len(labels), place, -1)
    history = History(
        np.where(place < 0, fitted, -1), place, spec.collapse(observed, codes, [*labels, None])
    )
    _check_agreement(spec, rows, history, labels)
    _warn_of_repeats(spec, rows, place, observed, codes)
    return history


def _warn_of_repeats(
    spec: SplineSpec, rows: MeasureRows, place: Ints, given: MeasureRows, codes: Ints
) -> None:
    for q, name in enumerate(spec.names(GOLD)):
        ours, theirs = place + 1j * rows.values[GOLD, q], codes + 1j * given.values[GOLD, q]
        both = (place >= 0) & ~np.isnan(ours)
        # One or two rounded replicates may well agree.
        if both.sum() > 2 and np.isin(ours[both], theirs).all():
            warn(
                f"Each value of {name!r} in X is in given too, and so counts as two measurements. "
                "If these are the same rows, leave the me() columns out of X."
            )


def _check_agreement(
    spec: SplineSpec, rows: MeasureRows, history: History, labels: list[Any]
) -> None:
    earlier = history.measures()
    both = (earlier.counts[CHEAP] > 0) & ~np.isnan(rows.values[CHEAP])
    differs = both[:, None] & (np.abs(rows.fixed - earlier.fixed) > 1e-9)
    found = [(spec.parts[q].terms.names[c], row) for q, c, row in np.argwhere(differs)[:1]]
    if spec.latent is not None:
        differs = earlier.counts.any(axis=(0, 1)) & (
            np.abs(rows.shifters - earlier.shifters) > 1e-9
        )
        found += [(spec.latent.names[j], row) for j, row in np.argwhere(differs)[:1]]
    if found:
        name, row = found[0]
        raise ValueError(
            f"The covariate {name!r} varies within a person: "
            f"{listing([labels[history.place[row]]])} has one value in X and another in given. "
            "Covariates must be constant within a person."
        )
