"""The random terms' values where the user fixes their predictors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats
from skmixed._formula.frame import Table, as_table
from skmixed._formula.messages import listing
from skmixed._formula.names import columns_read
from skmixed._formula.syntax import parse
from skmixed._formula.terms import TermsSpec
from skmixed._models.mixed.design.spec import DesignSpec


def terms_at(spec: DesignSpec, at: Any, context: Any) -> list[Floats]:
    """Return each factor's terms at these predictors; NaN for a term that reads none of them."""
    known = list(
        dict.fromkeys(
            name for part in spec.parts for each in part.random for name in each.variables
        )
    )
    if not isinstance(at, Mapping | pd.Series):
        raise ValueError(
            f"at must map random-slope predictors to values, as in {{'time': 2}}; got {at!r}."
        )
    values = dict(at)
    for name, value in values.items():
        if name not in known:
            valid = f"Those are {listing(known)}" if known else "This model has none"
            raise ValueError(
                f"at names {name!r}, which is not the predictor of a random slope. {valid}. To "
                "hold another covariate at a value, pass X with that column set to it."
            )
        if np.ndim(value) or pd.isna(value):
            raise ValueError(f"at needs one value for {name!r}, not missing; got {value!r}.")
    table = as_table({name: [values.get(name, np.nan)] for name in known})
    return [
        np.array(
            [
                _column(spec.parts[j].random[i], c, table, values, context)
                for j, i, c in each.sources
            ]
        )
        for each in spec.factors
    ]


def _column(terms: TermsSpec, column: int, table: Table, given: Any, context: Any) -> float:
    inputs = [terms.inputs[i] for i, _ in terms.products[column]]
    needed = columns_read([parse(each.expression) for each in inputs], table, context)
    absent = [name for name in needed if name not in given]
    if len(absent) == len(needed):
        return np.nan
    if absent:
        raise ValueError(
            f"The random term {terms.names[column]!r} also reads {listing(absent)}. Give that a "
            "value in at too, or pass X with the columns set and leave at out."
        )
    product = tuple((i, own) for i, (_, own) in enumerate(terms.products[column]))
    alone = replace(
        terms, names=[terms.names[column]], variables=needed, inputs=inputs, products=[product]
    )
    return float(alone.build(table, context)[0, 0])
