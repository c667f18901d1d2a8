"""From the linear predictor back to the response's own scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skmixed._core.linear import Part
from skmixed._engine.arrays import Floats
from skmixed._formula.expressions import Evaluator
from skmixed._formula.frame import Table
from skmixed._formula.labels import Labels
from skmixed._formula.syntax import called, parse, unwrap
from skmixed._formula.transforms import as_numbers

_LOG_BASES = {"log": 1.0, "log2": np.log(2), "log10": np.log(10)}


class Scale(NamedTuple):
    """A monotone map of estimates, and its slope.

    Where a difference is the logarithm of a ratio, `ratio` names it, and `log_base` is the natural
    logarithm of its base.
    """

    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    ratio: str | None = None
    log_base: float = 1.0

    def of_ratios(self) -> "Scale":
        """Return the map from differences to ratios."""
        base = self.log_base
        return Scale(
            lambda x: np.exp(base * x), lambda x: base * np.exp(base * x), self.ratio, base
        )


def response_scale(part: Part, table: Table, context: Any) -> Scale:
    """Return the map that undoes a part's link, and then its left side."""
    link = part.link
    if part.left is None:
        return Scale(
            link.inverse, link.slope, {"log": "ratios", "logit": "odds ratios"}.get(link.name)
        )
    node, names = parse(part.left.expression), part.left.variables
    base = _LOG_BASES.get(str(called(node)).removeprefix("np.")) if node.kind == "call" else None
    if (
        base
        and len(node.args) == 2
        and unwrap(node.args[1]).kind == "name"
        and link.name == "identity"
    ):
        return Scale(np.exp, np.exp, "ratios", base).of_ratios()
    refusal = ValueError(
        f"The left side {part.left.expression!r} is not a one-to-one function of one column, so it "
        "cannot be undone. Use scale='link'."
    )
    if len(names) != 1 or isinstance(seen := table.values(names[0]), Labels):
        raise refusal
    seen = np.unique(seen[~np.isnan(seen)])
    left, one_row = part.left, table.take(np.arange(len(table)) == np.argmax(table.complete(names)))

    def forward(y: Floats) -> Floats:
        """Return the left side, or NaN outside its domain."""
        evaluate = Evaluator(_repeated(one_row, len(y)), names, context, left.state)
        evaluate.replaced[names[0]] = y
        with np.errstate(all="ignore"):
            return as_numbers(evaluate(node)).reshape(len(y))

    steps = np.diff(forward(seen))
    if not ((steps > 0).all() or (steps < 0).all()):
        raise refusal
    undo = _inverted(forward, seen, np.sign(steps[0]))

    def inverse(eta: Floats) -> Floats:
        return undo(link.inverse(eta).ravel()).reshape(np.shape(eta))

    def slope(eta: Floats) -> Floats:
        step = 1e-6 * np.abs(steps.sum()) / np.abs(link.slope(eta))
        return (inverse(eta + step) - inverse(eta - step)) / (2 * step)

    return Scale(inverse, slope)


def _repeated(row: Table, n: int) -> Table:
    return Table(row.frame.iloc[np.full(n, row.position(0))].reset_index(drop=True))


def _inverted(
    forward: Callable[[Floats], Floats], seen: Floats, sign: float
) -> Callable[[Floats], Floats]:
    """Invert a monotone function by bisection, as far beyond the data as it stays monotone."""
    ends = []
    for start, side in ((seen[0], -1), (seen[-1], 1)):
        at, steps = start, side * np.ptp(seen) * np.append(0, 2.0 ** np.arange(-20, 40))
        # Go on until the function stops or turns, and then close in on that edge.
        for _ in range(8):
            last = np.cumprod(side * sign * np.diff(forward(at + steps)) > 0).sum()
            at, gap = at + steps[last], np.diff(steps, append=steps[-1])[last]
            steps = np.linspace(0, gap, 65)
        ends.append(at)

    def undo(targets: Floats) -> Floats:
        low, high = (np.full(len(targets), end) for end in ends)
        for _ in range(110):
            middle = (low + high) / 2
            is_below = sign * (forward(middle) - targets) < 0
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.where(np.isnan(targets), np.nan, (low + high) / 2)

    return undo
