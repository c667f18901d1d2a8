"""A search's result in words. Its length does not grow with the number of candidates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.base import MAX_R_HAT
from skmixed.metrics._ranking import SMALL_LEAD

_MOST_NAMED = 3
# In standard errors. Monte Carlo noise alone spreads forty estimates over about half of this.
_NOTABLE_SHIFT = 0.25
_NOTABLE_WIDENING = 1.5
_FEW_UNITS = 10


@dataclass(frozen=True)
class Findings:
    """What a search found. `blind` are factors that it could not judge; `failed`, candidates."""

    table: pd.DataFrame
    units: pd.Index
    n_splits: int
    holds_rows: bool
    refit: bool
    only_priors: bool
    estimates: pd.DataFrame | None
    failed: Sequence[Any]
    blind: Sequence[str]

    @property
    def noun(self) -> str:
        """What a candidate is called."""
        return "prior" if self.only_priors else "candidate"

    def text(self) -> str:
        """Return the verdict, as one paragraph."""
        best, table = self.table.index[0], self.table
        if len(table) == 1:
            only = f"{_quoted(best)} is the only {self.noun}, so there is nothing to compare."
            return " ".join([only, *self._cautions(table)])
        scored = table[[name == best or name not in self.failed for name in table.index]]
        tied, worse = scored[~scored["trails"]], scored[scored["trails"]]
        held = "held-out rows of " * self.holds_rows + unit_counts(self.units)
        share = table["reused"].mean() if "reused" in table else 0.0
        reuse = f"; importance weights stood in for {share:.0%} of the fits" * bool(share >= 0.005)
        sentences = [
            f"{len(table)} {self.noun}s were compared by cross-validated log predictive density "
            f"({self.n_splits} folds over {held}{reuse}). {_quoted(best)} scored best.",
            *(self._standings(tied, worse) if len(scored) > 1 else []),
            *self._refit(tied, worse),
            *self._movements(tied.index),
            *self._cautions(tied),
        ]
        return " ".join(sentences)

    def _standings(self, tied: pd.DataFrame, worse: pd.DataFrame) -> list[str]:
        rule = f"by at least {SMALL_LEAD:g}, and in a paired test at the 5% level"
        gaps, sentences = -worse["elpd_diff"].to_numpy(), []
        if not len(worse):
            sentences.append(f"None was clearly worse ({rule}).")
        elif len(worse) <= _MOST_NAMED:
            each = [
                f"{_quoted(name)}, {_gap(gap, se)}"
                for name, gap, se in zip(worse.index, gaps, worse["se_diff"], strict=True)
            ]
            sentences.append(f"Clearly worse ({rule}): {'; '.join(each)}.")
        else:
            sentences.append(
                f"{len(worse)} were clearly worse ({rule}), from {_quoted(worse.index[0])}, "
                f"{_gap(gaps[0])}, to {_quoted(worse.index[-1])}, {_gap(gaps[-1])}."
            )
        if len(tied) > 1:
            others, (gap, se) = tied.index[1:], tied[["elpd_diff", "se_diff"]].iloc[-1]
            who = _names(others) if len(others) < _MOST_NAMED else f"{len(others)} others"
            reach = f"{'at most ' * (len(others) > 1)}{abs(gap):.1f} behind"
            if -gap < 0.1:
                reach = "under 0.1 behind"
            elif -gap >= SMALL_LEAD:
                reach += f", with a standard error of {se:.1f}"
            sentences.append(f"It cannot be told apart from {who} ({reach}), so {len(tied)} tie.")
        return sentences

    def _refit(self, tied: pd.DataFrame, worse: pd.DataFrame) -> list[str]:
        if not self.refit:
            return []
        why = "only because its score was highest"
        if len(tied) == 1:
            why = "as the clear winner" if len(worse) else "since the others failed"
        return [f"{_quoted(tied.index[0])} was refitted to all rows, {why}."]

    def _movements(self, tied: pd.Index) -> list[str]:
        if self.estimates is None or len(tied) < 2:
            return []
        moves = movements(self.estimates, tied)
        if moves.empty:
            return []
        moved = moves[moves["shift"] >= _NOTABLE_SHIFT]
        parts = [
            f"{label} from {_span(row.least, row.most)} ({_times(row.shift)} standard errors)"
            for label, row in zip(moved.index[:_MOST_NAMED], moved.itertuples(), strict=False)
        ]
        among, rest = f"Among the {self.noun}s that tie,", len(moved) - len(parts)
        if not parts:
            sentences = [f"{among} no estimate moves by a quarter of its standard error."]
        else:
            sentences = [f"{among} the estimates range: {'; '.join(parts)}."]
            if rest:
                sentences.append(f"{rest} more moved by over a quarter of a standard error.")
            elif len(moves) > len(moved):
                sentences.append("No other moves by a quarter of its standard error.")
        if moves["widening"].max() >= _NOTABLE_WIDENING:
            sentences.append(
                f"The 95% interval of {moves['widening'].idxmax()} is up to "
                f"{_times(moves['widening'].max())} times as wide under one as under another."
            )
        if len(flips := moves.index[moves["flips"]]):
            sentences.append(
                f"Whether the 95% interval excludes zero depends on the {self.noun} for "
                f"{_names(flips, quote=False)}."
            )
        if not self.only_priors:
            sentences.append(
                "These are different models, in which one label may differ in meaning."
            )
        return sentences

    def _cautions(self, tied: pd.DataFrame) -> list[str]:
        sentences, fewest = [], min(_counts(self.units).values())
        if self.failed:
            sentences.append(f"Fitting failed in some fold for {_names(self.failed)}.")
        if self.blind:
            sentences.append(
                f"No level of {_names(self.blind, quote=False)} was held out, so this says little "
                "about the prior there."
            )
        if fewest < _FEW_UNITS and len(tied) > 1:
            sentences.append(f"With only {fewest} units, a real difference can go unseen.")
        if len(unmixed := self.table.index[self.table["r_hat"] > MAX_R_HAT]):
            sentences.append(
                f"Some chains had not mixed, under {_names(unmixed, most=1)}, so raise n_draws "
                "before relying on this."
            )
        return sentences


def movements(estimates: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    """Say how each parameter varies between these candidates, largest `shift` first.

    `shift` is the estimates' range over their median standard error, and `widening` the widest
    interval over the narrowest. `flips` means that the intervals disagree about the sign.
    """
    wanted = set(names)
    rows = estimates[[name in wanted for name in estimates.index.get_level_values(0)]].dropna()
    rows = rows[rows["se"] > 0]
    side = (rows["lower"] >= 0).astype(int) - (rows["upper"] <= 0)
    groups = rows.assign(width=rows["upper"] - rows["lower"], side=side).groupby(
        level=1, sort=False
    )
    least, most = groups.min(), groups.max()
    table = pd.DataFrame(
        {
            "least": least["estimate"],
            "most": most["estimate"],
            "shift": (most["estimate"] - least["estimate"]) / groups["se"].median(),
            "widening": (most["width"] / least["width"].where(least["width"] > 0)).fillna(1.0),
            "flips": least["side"] != most["side"],
        }
    )
    return table[groups.size() > 1].sort_values("shift", ascending=False, kind="stable")


def _counts(units: pd.Index) -> dict[Any, int]:
    if units.nlevels > 1:
        return units.get_level_values(0).value_counts(sort=False).to_dict()
    return {units.name: len(units)}


def unit_counts(units: pd.Index) -> str:
    """Write what was scored, as in "24 levels of plate and 6 levels of sample"."""
    return _joined(
        [
            f"{count:,} rows" if name in (None, "row") else f"{count:,} levels of {name}"
            for name, count in _counts(units).items()
        ]
    )


def _gap(gap: float, se: float | None = None) -> str:
    if not np.isfinite(gap):
        return "with no finite score"
    return f"by {gap:,.1f}" + ("" if se is None else f" (standard error {se:,.1f})")


def _times(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio < 10 else f"{float(f'{ratio:.2g}'):,.0f}"


def _span(least: float, most: float) -> str:
    """Write a range with enough digits to show its width."""
    size = max(abs(least), abs(most))
    digits = max(3, 2 + int(np.log10(size / (most - least))))
    return " to ".join(f"{float(f'{each:.{digits}g}'):.12g}" for each in (least, most))


def _quoted(name: Any) -> str:
    """Quote a name once: that of a listed formula is a `repr`, and has its quotes."""
    text = str(name)
    return text if len(text) > 1 and text[0] == text[-1] == "'" else repr(name)


def _names(names: Any, most: int = _MOST_NAMED, quote: bool = True) -> str:
    shown = [_quoted(name) if quote else str(name) for name in list(names)[:most]]
    return _joined(shown + [f"{len(names) - most} more"] * (len(names) > most))


def _joined(parts: list[str]) -> str:
    if len(parts) < 3:
        return " and ".join(parts)
    return f"{', '.join(parts[:-1])}, and {parts[-1]}"
