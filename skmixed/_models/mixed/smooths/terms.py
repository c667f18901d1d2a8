"""From `s(x, ...)` in a formula to its fixed and its penalised columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.limits import MAX_SMOOTH_COLUMNS
from skmixed._formula.expressions import Evaluator
from skmixed._formula.formula import Term, term_label
from skmixed._formula.frame import Table
from skmixed._formula.labels import Labels
from skmixed._formula.names import columns_read
from skmixed._formula.syntax import Node, called, label, source, unwrap
from skmixed._formula.terms import TermsSpec, learn_terms

_LINE, _BASIS = "s.line", "s.basis"
_SETTINGS = ("k", "bs", "knots")


@dataclass(frozen=True)
class SmoothSpec:
    """One curve of a linear predictor. `s(x, by=f)` has one for each level of a factor f.

    Attributes
    ----------
    name : str
        As `s(x)`, `s(x):z` or `s(x):f[a]`.
    x : str
        What the curve is a function of.
    random : int
        The place of its penalised columns among the predictor's random terms.
    terms : list of str
        The fixed terms that go with it.
    level : int or None
        Its level of the `by` factor.
    """

    name: str
    x: str
    random: int
    terms: list[str]
    level: int | None = None


class SmoothTerm(NamedTuple):
    """A call of `s`."""

    call: Node
    x: Node
    by: Node | None
    settings: tuple[Node, ...]

    def part(self, function: str) -> Term:
        """Return the term that computes its line or its basis."""
        settings = self.settings if function == _BASIS else ()
        own = Node("call", "", (Node("name", function), self.x, *settings))
        return (own,) if self.by is None else (own, self.by)


def split_smooths(terms: Sequence[Term], context: Any) -> tuple[list[Term], list[SmoothTerm]]:
    """Return the other terms, and the smooths. A function `s` of the user's own makes none."""
    others, smooths = [], []
    for term in terms:
        if "s" in context or all(called(factor) != "s" for factor in term):
            others.append(term)
        elif len(term) > 1:
            raise ValueError(
                f"{term_label(term)!r} puts a smooth in an interaction. For a curve for each level "
                "of f, write f + s(x, by=f); for a slope on z that changes with x, s(x, by=z)."
            )
        else:
            smooths.append(_read(term[0]))
    seen = [(each.x, each.by) for each in smooths]
    for i, each in enumerate(smooths):
        if seen[i] in seen[:i]:
            raise ValueError(f"The formula has two smooths like {source(each.call)!r}. Keep one.")
    return others, smooths


def _read(call: Node) -> SmoothTerm:
    named = {each.value: each for each in call.args[1:] if each.kind == "keyword"}
    plain = [unwrap(each) for each in call.args[1:] if each.kind != "keyword"]
    is_known = named.keys() <= {"by", *_SETTINGS} and len(named) + 2 == len(call.args)
    if len(plain) != 1 or not is_known:
        raise ValueError(
            f"{source(call)!r} is not supported. A smooth takes one column, and the settings k, "
            "bs, by and knots by name, as in s(x, k=20, by=f)."
        )
    by = unwrap(named["by"].args[0]) if "by" in named else None
    return SmoothTerm(call, plain[0], by, tuple(named[each] for each in _SETTINGS if each in named))


def smooth_variables(smooths: Sequence[SmoothTerm], table: Table, context: Any) -> list[str]:
    """Return the columns that the smooths read."""
    return columns_read([node for each in smooths for node in each.part(_BASIS)], table, context)


class Smooths:
    """A predictor's smooths, learned from its rows. `random` has each one's penalised columns."""

    def __init__(
        self, smooths: Sequence[SmoothTerm], table: Table, context: Any, weights: Floats | None
    ) -> None:
        self.random: list[tuple[TermsSpec, Floats]] = []
        self._fixed: list[Term] = []
        self._rows = table, context, weights
        self._curves: list[SmoothSpec] = []
        for smooth in smooths:
            try:
                self._learn(smooth, table, context, weights)
            except ValueError as error:
                text = str(error).replace(source(smooth.part(_BASIS)[0]), source(smooth.call))
                raise ValueError(text) from error

    def _learn(self, smooth: SmoothTerm, table: Table, context: Any, weights: Any) -> None:
        room = MAX_SMOOTH_COLUMNS - sum(len(each.names) for each, _ in self.random)
        advice = (
            f"All smooths together may have {MAX_SMOOTH_COLUMNS} penalised columns, k - 2 for each "
            "curve. Lower k, or use a by factor with fewer levels."
        )
        spec, Z = learn_terms(
            [smooth.part(_BASIS)],
            table,
            context,
            weights=weights,
            drop_aliased=False,
            what=f"the smooth {source(smooth.call)!r}",
            most_columns=(room, advice),
        )
        is_cyclic = spec.state[spec.inputs[0].expression]["cyclic"]
        free, name = [smooth.part(_LINE)] * (not is_cyclic), f"s({label(smooth.x)})"
        levels = spec.inputs[-1].levels
        if smooth.by is not None:
            if not levels and any(pairs[-1][1] for pairs in spec.products):
                raise ValueError(
                    f"In {source(smooth.call)!r}, by has several columns. Give it one number or "
                    "one factor, and write a smooth for each column."
                )
            name += f":{label(smooth.by)}"
            # A curve that multiplies a number is not centred.
            free += [(smooth.by,)] * (levels is None)
        self._fixed += free
        labels = [_shown(term_label(term)) for term in free]
        for i, level in enumerate(levels or [None]):
            at = [j for j, pairs in enumerate(spec.products) if not levels or pairs[-1][1] == i]
            own = f"{name}[{level}]" if levels else name
            if levels:
                _check_level(
                    own, smooth.x, table.take(np.count_nonzero(Z[:, at], axis=1) > 0), spec, context
                )
            names, products = [f"{own}[{j}]" for j in range(len(at))], spec.products
            terms = {own: list(range(len(at)))}
            part = replace(spec, names=names, terms=terms, products=[products[j] for j in at])
            curve = SmoothSpec(
                own, label(smooth.x), len(self.random), labels, i if levels else None
            )
            self._curves.append(curve)
            self.random.append((part, Z[:, at]))

    def learn_fixed(
        self, terms: Sequence[Term], what: str, shrunken: Any
    ) -> tuple[TermsSpec, Floats]:
        """Return `learn_terms` for the other fixed terms and the smooths', named as s(x)."""
        table, context, weights = self._rows
        if not self._curves:
            return learn_terms(terms, table, context, weights=weights, what=what, shrunken=shrunken)
        terms = sorted(dict.fromkeys([*terms, *self._fixed]), key=len)
        return learn_terms(
            terms, table, context, weights=weights, what=what, shrunken=shrunken, shown=_shown
        )

    def placed(self, n_random: int) -> tuple[SmoothSpec, ...]:
        """Return the curves, which come after so many other random terms."""
        return tuple(replace(each, random=n_random + each.random) for each in self._curves)


def _shown(name: str) -> str:
    return f"s{name.removeprefix(_LINE)}" if name.startswith(f"{_LINE}(") else name


def _check_level(name: str, x: Node, rows: Table, spec: TermsSpec, context: Any) -> None:
    values = Evaluator(rows, spec.variables, context, spec.state)(x)
    values = values.numbers() if isinstance(values, Labels) else getattr(values, "values", values)
    if (count := len(np.unique(values))) < 3:
        raise ValueError(
            f"The smooth {name!r} has too few distinct values of {label(x)!r}, {count}, to bend. "
            "Merge that level with another, or leave its rows out."
        )
