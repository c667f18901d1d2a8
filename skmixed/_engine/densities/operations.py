"""Operations on expressions that take more than a line: Tweedie's series, and integrals.

An integral is a "sum" of an expression in the symbols "node" and "share", which run over a fixed
rule. Its derivative is the sum of the expression's, so any density has differentiable tails.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats, floats
from skmixed._engine.densities import tails, tweedie
from skmixed._engine.densities.symbolic import (
    BOUND,
    OPERATIONS,
    Expression,
    Operation,
    apply,
    derivative,
    evaluate,
    in_order,
    lifted,
    symbol,
)

# Terms further than this below an integrand's start are left out, as their slopes may overflow.
_NEGLIGIBLE = -60.0


def _tweedie_on_arrays(u: Any, v: Any, i: Any, j: Any) -> Floats:
    u, v = np.broadcast_arrays(u, v)
    out = np.empty(u.size)
    tweedie.of_rows(floats(u.flatten()), floats(v.flatten()), tweedie.ORDERS.index((i, j)), out)
    return out.reshape(u.shape)


OPERATIONS.update(
    tweedie=Operation(
        _tweedie_on_arrays,
        "",
        lambda f, u, v, i, j: (apply("tweedie", u, v, i + 1, j), apply("tweedie", u, v, i, j + 1)),
    ),
    # Only `fused` makes these three.
    table=Operation(np.asarray, "tweedie.blank(stack(tweedie.TABLE_SIZE))"),
    series=Operation(np.asarray, "tweedie.series({}, {}, {}, {})"),
    item=Operation(np.asarray, "{}[int({})]"),
    side=Operation(tails.sides_of, "tails.side({})"),
    held=Operation(np.asarray, "{}"),
    sum=Operation(lambda terms, wanted: np.where(wanted, np.sum(terms, axis=0), 0.0), ""),
)


def tweedie_series(log_count: Any, log_shape: Any) -> Any:
    """Return the T of `skmixed._engine.densities.tweedie`, of arrays or of expressions."""
    if isinstance(log_count, Expression) or isinstance(log_shape, Expression):
        return apply("tweedie", log_count, log_shape, 0, 0)
    return _tweedie_on_arrays(log_count, log_shape, 0, 0)


def _rewritten(
    results: Sequence[Expression], rule: Callable[[Expression, list[Expression]], Any]
) -> list[Expression]:
    """Return the results with each node replaced by the rule's answer, where it gives one."""
    new: dict[Expression, Expression] = {}
    for node in in_order(results):
        args = [new[each] for each in node.args]
        found = rule(node, args)
        new[node] = Expression(node.operation, *args, value=node.value) if found is None else found
    return [new[each] for each in results]


def fused(results: Sequence[Expression]) -> list[Expression]:
    """Return the results with all the derivatives of Tweedie's series taken from one pass."""
    orders = [
        node.args[2].value + node.args[3].value
        for node in in_order(results)
        if node.operation == "tweedie"
    ]

    def rule(node: Expression, args: list[Expression]) -> Expression | None:
        if node.operation != "tweedie":
            return None
        whole = Expression("series", *args[:2], max(orders), Expression("table", 0))
        return Expression("item", whole, tweedie.ORDERS.index((args[2].value, args[3].value)))

    return _rewritten(results, rule) if orders else list(results)


def log_tail(
    log_density: Callable[[Any], Any], start: Any, side: Any, *, is_log: bool = False
) -> Any:
    """Return the log probability beyond `start`, of a density on the whole line with one peak.

    `side` is -1 for that below, 1 for that above, and 0 where no answer is wanted. The rule runs
    downhill, in units of the density's own width there. The other tail is what that one leaves.
    If the variable `is_log` of the response, its upper tail may end in a cliff, so the rule goes up
    it in the response's own steps.
    """
    place = symbol("place")
    slope: Any = derivative(lifted(log_density(place)), "place")
    slope, bend = _rewritten(
        [slope, derivative(slope, "place")], lambda node, _: start if node is place else None
    )
    downhill = np.where(slope > 0, -1.0, 1.0)
    # Any width gives the same integral, so it has no part in the derivatives.
    width = apply("held", 1 / (np.abs(slope) + np.sqrt(np.abs(bend)) + 1e-300))
    node, share = map(symbol, BOUND)
    top, step = log_density(start), width * node
    stretch: Any = 0.0
    if is_log:
        stretch = np.where(downhill > 0, np.log1p(step), 0.0)
        step = np.where(downhill > 0, stretch, step)
    fall = log_density(start + downhill * step) - top - stretch
    terms = np.where(fall > _NEGLIGIBLE, share * np.exp(fall), 0.0)
    near = top + np.log(width * Expression("sum", terms, side != 0))
    return np.where(side == downhill, near, np.log1p(-np.exp(near)))


def on_arrays(function: Callable[..., Any], *arrays: Any) -> Floats:
    """Return the value at these arrays of a function that takes only expressions."""
    names = [f"input_{j}" for j in range(len(arrays))]
    inputs = {name: np.asarray(each, float) for name, each in zip(names, arrays, strict=True)}
    return evaluate([function(*map(symbol, names))], inputs)[0]
