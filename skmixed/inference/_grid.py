"""Reference grids, as emmeans defines them: every level of each factor, and covariates' means."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._engine.arrays import VALUES_AT_ONCE, Floats, Ints
from skmixed._engine.limits import MAX_GRID_ROWS
from skmixed._formula.inputs import InputSpec
from skmixed._formula.labels import Labels, match_levels
from skmixed._formula.messages import listing
from skmixed._formula.names import columns_read
from skmixed._formula.syntax import parse
from skmixed.inference._nests import Nests, declared_nests
from skmixed.inference._study import Study

# Rows and values that are tried, to see how the design reads a column.
_TRIED_ROWS, _TRIED_VALUES = 200, 5


class Axis(NamedTuple):
    """A column's points on the grid, and each training row's point: -1 if it is at none."""

    labels: list[Any]
    values: Any
    codes: Ints
    is_factor: bool


class Grid:
    """The axes of one outcome's predictors, as the user's columns."""

    def __init__(self, study: Study, j: int, at: Mapping[str, Any] | None = None) -> None:
        self.study, self.j, self.rows = study, j, study.rows(j)
        part, frame = study.model.parts[j], study.given.frame
        self._sample = frame.iloc[self.rows[:: len(self.rows) // _TRIED_ROWS + 1]]
        #: The columns that each input reads, and the nests that the formula declares.
        self._reads, self._declared = list[tuple[InputSpec, list[str]]](), set[tuple[str, str]]()
        if study.is_transformed:
            self._sets = [[name for name in study.given.names if self._is_read(name)]]
        else:
            reads = [
                columns_read([parse(each.expression)], study.table, study.model.context)
                for each in part.terms.inputs
            ]
            self._reads = list(zip(part.terms.inputs, reads, strict=True))
            self._declared = declared_nests(part.terms, reads)
            products = part.terms.products + part.terms.dropped_products
            self._sets = [[name for i, _ in pairs for name in reads[i]] for pairs in products]
            self._sets += [offset.variables for offset in part.offsets]
        self.axes: dict[str, Axis] = {}
        for name in (name for each in self._sets for name in each):
            self.include(name, at)

    def include(self, name: str, at: Mapping[str, Any] | None) -> None:
        """Give a column its axis, even if only another outcome depends on it."""
        if name not in self.axes:
            self.axes[name] = self._axis(name)
            if at and name in at:
                self.axes[name] = self._fixed_at(name, at[name])

    def design(self, frame: pd.DataFrame) -> Floats:
        """Return `Study.design` for rows like the user's."""
        return self.study.design(self.study.received(frame.reset_index(drop=True)), self.j)

    def _tried(self, name: str, values: Any) -> Floats | None:
        frame = self._sample.iloc[np.zeros(len(values), dtype=int)].assign(**{name: values})
        with warnings.catch_warnings(action="ignore"):
            try:
                return self.design(frame)
            except (ValueError, TypeError, KeyError):
                return None

    def _is_read(self, name: str) -> bool:
        """Say whether a column reaches the fixed part through a pipeline's transformers."""
        column = self.study.given.frame[name].iloc[self.rows].dropna().drop_duplicates()
        column = column.iloc[:: len(column) // _TRIED_ROWS + 1]
        before = self.design(self._sample)
        for shift in range(min(len(column), _TRIED_VALUES)):
            values = column.array.take((np.arange(len(before)) + shift) % len(column))
            if not np.allclose(
                self.design(self._sample.assign(**{name: values})), before, 1e-13, 0
            ):
                return True
        return False

    def is_coded(self, name: str) -> bool:
        """Say whether the design takes a column's numbers for labels, and so jumps beside them."""
        readers = [each for each, names in self._reads if name in names]
        if readers and all(parse(each.expression).kind == "name" for each in readers):
            return any(each.levels for each in readers)
        own = self.study.given.numbers(name)[self.rows]
        some = np.unique(own[~np.isnan(own)])[:_TRIED_VALUES]
        if len(some) < 2:
            return False
        nudged = self._tried(
            name, some + 1e-4 * np.gradient(some) * np.where(some < some[-1], 1, -1)
        )
        exact = self._tried(name, some)
        if nudged is None or exact is None:
            return exact is not None
        jumps = np.abs(nudged - exact) > 0.1 * np.ptp(exact, axis=0) + 1e-300
        return bool(jumps.any(axis=1).mean() > 0.5)

    def _axis(self, name: str) -> Axis:
        given = self.study.given
        values = given.values(name)
        if not isinstance(values, Labels):
            own = values[self.rows]
            distinct = np.unique(own[~np.isnan(own)])
            if len(distinct) > 2 and not self.is_coded(name):
                return _numbers([float(np.nanmean(own))], len(self.rows))
        labels = given.labels(name)
        labels = Labels(labels.codes[self.rows], labels.levels, labels.kind, name).used()
        order = np.arange(len(labels.levels))
        for each, names in self._reads:
            # The formula may give the levels another order.
            if each.levels and names == [name]:
                found = match_levels(each.levels, labels.levels)
                order = found if np.array_equal(np.sort(found), np.sort(order)) else order
        seen, first = np.unique(labels.codes, return_index=True)
        examples = given.frame[name].array.take(self.rows[first[seen >= 0]])
        return _chosen(Axis(labels.levels, examples, labels.codes, True), order)

    def _fixed_at(self, name: str, values: Any) -> Axis:
        axis, values = self.axes[name], pd.Series(values).tolist()
        if not values or len(set(values)) < len(values) or pd.isna(values).any():
            raise ValueError(f"at[{name!r}] must hold one value or several different ones.")
        found = match_levels(values, axis.labels) if axis.is_factor else np.array([-1])
        if (found >= 0).all():
            return _chosen(axis, found)
        is_number = all(isinstance(each, int | float) for each in values)
        is_numeric = not isinstance(self.study.given.values(name), Labels)
        if not (is_number and is_numeric) or self.is_coded(name):
            known = f"the levels {listing(axis.labels)}" if axis.is_factor else "numbers"
            raise ValueError(f"at[{name!r}] is {listing(values)}, but {name!r} takes {known}.")
        return _numbers(values, len(self.rows))

    def averaged(
        self, kept: Sequence[str], weights: str, rows_of: Callable[[pd.DataFrame], Floats]
    ) -> Floats:
        """Return `rows_of` at every combination of the kept axes, averaged over the others.

        The first kept axis varies fastest. The design is a sum of terms, so each set of axes that
        share terms is averaged by itself, and the whole grid is never formed.
        """
        counts = [len(self.axes[name].labels) for name in kept]
        _check_size(math.prod(counts), kept)
        cells = dict(zip(kept, _combinations(counts), strict=True))
        n_cells = math.prod(counts)
        total = base = rows_of(self._frame(cells, n_cells))
        nests = self.nests()
        for names in self._linked([name for name in self.axes if name not in kept], nests):
            counts = [len(self.axes[name].labels) for name in names]
            _check_size(n_cells * math.prod(counts), [*kept, *names])
            points = dict(zip(names, _combinations(counts), strict=True))
            both = {name: each[:, None] for name, each in cells.items()} | points
            shares = np.ones((n_cells, math.prod(counts))) * nests.shares(both, names, weights)
            with np.errstate(invalid="ignore"):
                shares = shares / shares.sum(axis=1, keepdims=True)
            step, part = VALUES_AT_ONCE // base.size + 1, -base
            for start in range(0, shares.shape[1], step):
                own = shares[:, start : start + step]
                codes = {name: np.repeat(each, own.shape[1]) for name, each in cells.items()}
                codes |= {
                    name: np.tile(each[start:][:step], n_cells) for name, each in points.items()
                }
                rows = rows_of(self._frame(codes, own.size)).reshape(*own.shape, -1)
                part = part + np.einsum("cg,cgp->cp", own, rows)
            # A column that these axes do not touch must not pick up rounding error.
            total = total + np.where(np.abs(part) <= 1e-13 * np.abs(base), 0.0, part)
        return total

    def _frame(self, codes: dict[str, Ints], n: int) -> pd.DataFrame:
        first = np.zeros(n, dtype=int)
        columns = {
            name: axis.values.take(codes.get(name, first)) for name, axis in self.axes.items()
        }
        return self._sample.iloc[first].reset_index(drop=True).assign(**columns)

    def nests(self) -> Nests:
        """Return how the factors that have several levels lie within each other."""
        factors = {n: a for n, a in self.axes.items() if a.is_factor and len(a.labels) > 1}
        codes, sizes = (
            {n: a.codes for n, a in factors.items()},
            {n: len(a.labels) for n, a in factors.items()},
        )
        return Nests(codes, sizes, self._declared)

    def _linked(self, names: list[str], nests: Nests) -> list[list[str]]:
        """Split the axes that have several points into sets that share no term and no nest."""
        groups = [{name} for name in names if len(self.axes[name].labels) > 1]
        for tied in [*self._sets, *([name, *nests.parents.get(name, ())] for name in names)]:
            met = [each for each in groups if each.intersection(tied)]
            groups = [each for each in groups if each not in met] + [set().union(*met)] * bool(met)
        return [[name for name in names if name in group] for group in groups]


def _numbers(values: Sequence[float], n_rows: int) -> Axis:
    return Axis(list(values), np.array(values, dtype=float), np.full(n_rows, -1), False)


def _chosen(axis: Axis, order: Ints) -> Axis:
    """Return some of a factor's levels, in this order."""
    place = np.full(len(axis.labels) + 1, -1)
    place[order] = np.arange(len(order))
    return Axis([axis.labels[i] for i in order], axis.values.take(order), place[axis.codes], True)


def _combinations(counts: Sequence[int]) -> Ints:
    """Return every combination of positions, one row for each axis, the first varying fastest."""
    return np.indices(counts[::-1]).reshape(len(counts), math.prod(counts))[::-1]


def cell_codes(grid: Grid, kept: Sequence[str]) -> dict[str, Ints]:
    """Return the position on each kept axis of the rows of `Grid.averaged`."""
    return dict(zip(kept, _combinations([len(grid.axes[n].labels) for n in kept]), strict=True))


def _check_size(n_rows: int, names: Sequence[str]) -> None:
    if n_rows > MAX_GRID_ROWS:
        raise ValueError(
            f"The reference grid over {listing(names)} has {n_rows:,} rows; the limit is "
            f"{MAX_GRID_ROWS:,}. Fix some of them with at=."
        )
