import numpy as np
import pandas as pd

from skmixed._models.mixed.design.build import build_design
from skmixed.families import resolve_family


def tidy(n=120):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.gamma(3, size=n),
            "x": rng.normal(size=n).round(3),
            "z": rng.uniform(1, 9, n).round(3),
            "k": rng.integers(1, 5, n),
            "count": rng.poisson(3, n),
            "n": rng.integers(15, 20, n),
            "event": rng.integers(0, 2, n),
            "a": rng.choice(list("pqr"), n),
            "b": rng.choice(["u", "v"], n),
            "g": np.arange(n) % 10 + 300,
            "h": rng.choice(list("ABCD"), n),
        }
    )


def build(formula, data=None, y=None, *, family="gaussian", trials=None, precision=None, **options):
    formulas = formula if isinstance(formula, list) else [formula]

    def each(value):
        return value if isinstance(value, list) else [value] * len(formulas)

    return build_design(
        formulas,
        tidy() if data is None else data,
        y,
        families=[resolve_family(name) for name in each(family)],
        trials=each(trials),
        precision=each(precision),
        **options,
    )


def rows_of(problem):
    """Everything about each row, side by side."""
    parts = [problem.y, problem.X, problem.offset, problem.size]
    return np.column_stack(parts + [each for f in problem.factors for each in (f.codes, f.Z)])


def assert_same(first, second):
    (spec, problem), (other, theirs) = first, second
    assert spec.coef_names == other.coef_names
    assert [(f.name, f.terms, f.blocks) for f in spec.factors] == [
        (f.name, f.terms, f.blocks) for f in other.factors
    ]
    assert spec.n_obs == other.n_obs
    np.testing.assert_allclose(rows_of(problem), rows_of(theirs), atol=1e-10)


def with_value(data, column, row, value):
    values = data[column].tolist()
    values[row] = value
    return data.assign(**{column: values})
