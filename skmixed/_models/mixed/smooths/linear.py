"""Smooths as inference sees them: more columns of the mean, and a hypothesis for each curve."""

import math
from dataclasses import replace

import numpy as np

from skmixed._core.linear import LinearModel
from skmixed._engine.arrays import Floats
from skmixed._engine.columns import triangle
from skmixed._formula.aliasing import NullSpace
from skmixed._formula.terms import TermsSpec
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.smooths.curves import Curve, curves_of, effective_df

# A curve is tested in as many directions as it has effective df, rounded up from this fraction.
_SPARE = 0.05


def add_smooths(model: LinearModel, spec: DesignSpec, fit: MixedFit, mean: MixedFit) -> None:
    """Give a model of `fit` the smooths' columns, from `mean`, which is that fit `as_mean`."""
    curves, coef, along = list(curves_of(spec)), mean.parameters.coef, mean.directions
    model.names = model.names + [name for c in curves for name in spec.factors[c.factor].terms]
    model.root, model.draws = (None, coef) if along is None else (triangle(mean.wald_root()), None)
    model.estimate, model.parts, model.curves = coef.mean(axis=0), list(model.parts), {}
    every = np.arange(len(model.names))
    for j, part in enumerate(model.parts):
        for curve in [each for each in curves if each.part.fixed is part.terms]:
            terms = _beside(part.terms, curve.part.random[curve.spec.random])
            columns = np.append(every[part.columns], every[curve.penalised])
            model.parts[j] = part = part._replace(terms=terms, columns=columns)
            model.curves[curve.name] = _hypotheses(model, curve, effective_df(curve, fit, mean))


def _beside(first: TermsSpec, second: TermsSpec) -> TermsSpec:
    """Return the design with the second's columns after the first's. They repeat none."""
    inputs, p, added = list(first.inputs), len(first.names), len(second.names)
    known = [each.expression for each in inputs]
    inputs += [each for each in second.inputs if each.expression not in known]
    places = [[own.expression for own in inputs].index(each.expression) for each in second.inputs]
    products = [tuple((places[i], column) for i, column in each) for each in second.products]
    if (space := first.null_space) is not None:
        ties, whitener = (
            np.pad(each, ((0, added), (0, 0))) for each in (space.ties, space.whitener)
        )
        space = NullSpace(ties, space.slack, whitener)
    return replace(
        first,
        names=first.names + second.names,
        terms=first.terms
        | {f"penalised {name}": [p + j for j in own] for name, own in second.terms.items()},
        variables=list(dict.fromkeys(first.variables + second.variables)),
        inputs=inputs,
        products=first.products + products,
        state=first.state | second.state,
        null_space=space,
    )


def _hypotheses(model: LinearModel, curve: Curve, edf: float) -> Floats:
    """Return the curve's components of most variance, as in Wood (2013), for a whole rank.

    The penalty holds the others near zero, so they would add degrees of freedom and no evidence.
    """
    rows = curve.design(curve.knots(), len(model.names))
    spread = model.root if model.draws is None else model.draws - model.estimate
    assert spread is not None
    axes = np.linalg.svd(rows @ spread.T, full_matrices=False)[0]
    return axes[:, : max(math.ceil(edf - _SPARE), 1)].T @ rows
