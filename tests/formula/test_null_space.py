"""The stored ties tell estimable rows from the rest, in any units and from any origin."""

import itertools

import numpy as np
import pandas as pd
import pytest

from skmixed._formula.terms import learn_terms

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
CODINGS = pytest.mark.parametrize(
    "unit, origin", [(1, 0), (1e6, 0), (1e-6, 0), (1e-40, 0), (1, 2020), (1, 1.7e9), (0.1, 1e5)]
)


def flagged(terms, train, new):
    spec, _ = learn_terms(terms, train)
    assert not spec.null_space.broken(spec.build_full(train)).any()
    return spec.null_space.broken(spec.build_full(new)).any(axis=1)


@pytest.mark.parametrize("terms", ["a * b", "0 + a:b", "C(a, contr.poly) * C(b, contr.sum)"])
@pytest.mark.parametrize("empty", [[0], [8], [1, 5], [0, 4, 8]])
def test_exactly_the_empty_cells(terms, empty):
    cells = pd.DataFrame(itertools.product("pqr", "uvw"), columns=["a", "b"])
    train = pd.concat([cells.drop(index=empty)] * 3)
    assert np.flatnonzero(flagged(terms, train, cells)).tolist() == empty


@CODINGS
@pytest.mark.parametrize("value", [0, 3])
def test_a_constant(unit, origin, value):
    train = pd.DataFrame({"x": np.sin(np.arange(50)), "c": origin + unit * value})
    new = pd.DataFrame({"x": [0, 1e7, 0, 0], "c": origin + unit * np.add(value, [0, 0, 1, -0.1])})
    assert flagged("x + c", train, new).tolist() == [False, False, True, True]


@CODINGS
def test_a_sum(unit, origin):
    def rows(a, b, miss):
        total = 2 * origin + unit * (a + b + miss)
        return pd.DataFrame({"a": origin + unit * a, "b": origin + unit * b, "total": total})

    a, b = np.random.default_rng(0).normal(size=(2, 500))
    miss = np.array([0, 0, 0, 0.05, -1])
    new = rows(np.array([0.3, 1e3, -1e7, 0.3, 5]), np.array([1, 0.1, 1e5, 1, 2]), miss)
    assert flagged("a + b + total", rows(a, b, 0), new).tolist() == (miss != 0).tolist()


@CODINGS
def test_an_arm_seen_at_one_time(unit, origin):
    train = pd.DataFrame({"arm": list("aaaabbbbcccc"), "t": [0, 1, 2, 3, 0, 1, 2, 3, 1, 1, 1, 1]})
    new = pd.DataFrame({"arm": list("abcc"), "t": [9, 9, 1, 2]})
    train, new = (each.assign(t=origin + unit * each.t) for each in (train, new))
    assert learn_terms("arm * t", train)[0].dropped == ["arm[T.c]:t"]
    assert flagged("arm * t", train, new).tolist() == [False, False, False, True]


def test_a_tie_that_holds_to_a_few_digits():
    celsius = np.random.default_rng(1).normal(15, 8, 400)
    data = pd.DataFrame({"c": celsius, "f": np.round(1.8 * celsius + 32, 6)})
    assert not flagged("c + f", data[:40], data).any()


def test_nothing_is_kept():
    train, new = pd.DataFrame({"x": np.zeros(5)}), pd.DataFrame({"x": [0, 1e-30, np.nan]})
    assert flagged("0 + x", train, new).tolist() == [False, True, False]


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_contrasts_of_any_scale(scale):
    cells = pd.DataFrame(itertools.product("pq", "uv"), columns=["a", "b"])
    spec, _ = learn_terms("a * b", pd.concat([cells[1:]] * 3))
    weights = np.array([[0, 1, -1, 0], [0, 1 / 3, 1 / 3, 1 / 3], [1, -1, 0, 0], [0.25] * 4])
    broken = spec.null_space.broken(scale * weights @ spec.build_full(cells), contrasts=True)
    assert broken[:, 0].tolist() == [False, False, True, True]
