"""Linear hypotheses about a model's coefficients."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats
from skmixed._formula.messages import listing
from skmixed.inference._docs import documented
from skmixed.inference._estimates import Estimates, Quantities
from skmixed.inference._study import Study


@documented
def hypothesis(
    model: Any, X: Any, spec: Any, df: str = "auto", *, y: Any = None, sample_weight: Any = None
) -> Estimates:
    """Estimate and test linear functions of the coefficients.

    Parameters
    ----------
    {model}
    spec : str, list of str, array or DataFrame
        Equations in the summary's labels, such as ``"Days = 10"`` or ``"a[T.x] - a[T.y] = 0"``; or
        a matrix with a row for each hypothesis and a column for each coefficient. With a sampler,
        any row of the summary may be named.
    {df}
    {data}

    Returns
    -------
    Estimates
        Each equation's left side less its right. `joint` tests them together.
    """
    study = Study(model, X, y, sample_weight, "hypothesis", df)
    linear, labels = study.model.with_every_row(), None
    names = linear.full_names
    items = [spec] if isinstance(spec, str) else spec
    if isinstance(items, list | tuple) and items and all(isinstance(each, str) for each in items):
        labels, rows = list(items), np.array([read_equation(each, names) for each in items])
    else:
        if isinstance(spec, pd.DataFrame):
            labels = list(spec.index)
        rows = read_matrix(spec, study.model.names, names)
    if not rows[:, :-1].any(axis=1).all():
        raise ValueError("Each hypothesis must involve some coefficient, and one has none.")
    index = pd.Index(labels or range(len(rows)), name="hypothesis")
    quantities = Quantities.of(linear, rows[:, :-1], rows[:, -1])
    return Estimates(index, (), "hypotheses", quantities, study.errors, linear.estimable)


def read_matrix(spec: Any, own: list[str], names: list[str]) -> Floats:
    columns = list(spec.columns) if isinstance(spec, pd.DataFrame) else own
    try:
        matrix = np.atleast_2d(np.asarray(spec, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    is_valid = matrix.ndim == 2 and matrix.shape[1] == len(columns) and np.isfinite(matrix).all()
    if not (is_valid and len(matrix) and set(columns) <= set(names)):
        raise ValueError(
            "spec must be an equation such as 'x = 0', a list of them, or a matrix of numbers with "
            f"a column for each of the {len(own)} coefficients: {listing(own, 20)}."
        )
    rows = np.zeros((len(matrix), len(names) + 1))
    rows[:, [names.index(name) for name in columns]] = matrix
    return rows


def read_equation(text: str, names: list[str]) -> Floats:
    """Return an equation's weight on each name, and then its constant."""
    # Labels hold brackets, bars and spaces, so they are found before anything is parsed.
    labels = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(
        rf"`?(?<![\w.])({labels})(?![\w.\[:])`?", lambda m: f"_{names.index(m[1])}_", text
    )
    constant = np.eye(len(names) + 1)[-1]

    def value(node: ast.AST) -> Floats:
        match node:
            case ast.Name(id=name) if re.fullmatch(r"_\d+_", name) and name not in text:
                return np.eye(1, len(constant), int(name[1:-1]))[0]
            case ast.Constant(value=int() | float() as number):
                return number * constant
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return (-1 if isinstance(sign, ast.USub) else 1) * value(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
                return value(node.left) + (-1 if isinstance(sign, ast.Sub) else 1) * value(
                    node.right
                )
            case ast.BinOp(op=ast.Mult() | ast.Div() as sign):
                a, b = value(node.left), value(node.right)
                if not b[:-1].any() and (b[-1] or isinstance(sign, ast.Mult)):
                    return a / b[-1] if isinstance(sign, ast.Div) else a * b[-1]
                if isinstance(sign, ast.Mult) and not a[:-1].any():
                    return a[-1] * b
        raise SyntaxError

    try:
        left, right, *more = [*re.split("==?", plain), "0"]
        if len(more) > 1:
            raise SyntaxError
        first, second = (value(ast.parse(side.strip(), mode="eval").body) for side in (left, right))
    except (SyntaxError, RecursionError):
        raise ValueError(
            f"Cannot read the hypothesis {text!r}. Write one linear equation, as in "
            f"'2 * a - b = 1', in these labels: {listing(names, 20)}."
        ) from None
    return first - second
