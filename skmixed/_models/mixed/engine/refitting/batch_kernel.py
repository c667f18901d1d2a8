"""`LinearDeviance` for many responses on one design, each at a root of its own."""

import math
from typing import NamedTuple

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import kernel
from skmixed._models.mixed.engine.linalg.cholesky import apply_root, backward, factorise, forward
from skmixed._models.mixed.engine.linalg.inverse import invert_leaf, invert_rest
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern


class Workspace(NamedTuple):
    """The design's cross-products and scratch space. Under ML, `inverted` has no coefficients."""

    pattern: Pattern
    inverted: Pattern
    products: Blocks
    factor: Blocks
    inverse: Blocks
    no_prior: Floats
    below: Ints
    columns: Floats
    vector: Floats


@kernel
def evaluate(
    work: Workspace,
    count: float,
    roots: Floats,
    products: Floats,
    squares: Floats,
    results: Floats,
    moments: Floats,
) -> None:
    """Set each row of `results` to the deviance less its constant, sigma^2 and the coefficients.

    The sum over levels of E[v v'] / sigma^2 is added to `moments`.
    """
    s, x, inverse = work.pattern, work.vector, work.inverse
    base, t = s.k * s.m, s.leaf_term
    for b in range(len(roots)):
        logdet = factorise(s, work.products, roots[b], work.no_prior, 1.0, work.factor, s.k > 0)
        apply_root(s, roots[b], products[b], s.k > 0, x)
        forward(s, work.factor, x)
        left = squares[b]
        for i in range(len(x)):
            left -= x[i] * x[i]
        variance = left / count
        backward(s, work.factor, x)
        for j in range(s.p):
            results[b, 2 + j] = x[base + s.q + j]
        for i in range(s.q + work.inverted.p, s.q + s.p):
            logdet -= 2 * math.log(work.factor.rest[s.start[i] + i])
        results[b, 0], results[b, 1] = logdet + count * math.log(variance), variance

        for i in range(len(inverse.rest)):
            inverse.rest[i] = work.factor.rest[i]
        invert_rest(work.inverted, inverse.rest, work.below, work.columns)
        invert_leaf(work.inverted, work.factor, inverse)
        for a in range(s.k):
            for c in range(s.k):
                total = 0.0
                for g in range(s.m):
                    total += inverse.panel[a, c, g] + x[a * s.m + g] * x[c * s.m + g] / variance
                moments[b, t + a, t + c] += total
        for j in range(s.q):
            for i in range(j, s.stop[j]):
                total = inverse.rest[s.start[i] + j] + x[base + i] * x[base + j] / variance
                moments[b, s.term[i], s.term[j]] += total
                moments[b, s.term[j], s.term[i]] = moments[b, s.term[i], s.term[j]]
