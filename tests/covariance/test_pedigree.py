"""Relationship matrices from pedigrees."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed.covariance import from_pedigree
from tests.models.mixed.sparse.related import CASES, PARENTS, A, tabular


def test_the_matrix_is_the_reference_one():
    expected = CASES["pedigree"]["known_covariance"]["animal"]
    pedigree, levels = from_pedigree(PARENTS.sample(frac=1, random_state=0)), expected["levels"]
    assert_allclose(pedigree.to_frame(levels)[-3:], expected["last_rows"], atol=1e-10)
    assert_allclose(pedigree.inbreeding[levels] + 1, expected["diagonal"])
    assert_allclose(pedigree.to_frame(), A.loc[pedigree.labels, pedigree.labels], atol=1e-12)
    assert pickle.loads(pickle.dumps(pedigree)) == pedigree == from_pedigree(PARENTS)


def test_heavy_inbreeding_selfing_and_single_parents():
    rng = np.random.default_rng(0)
    parents = np.arange(1, 201)[:, None] - rng.integers(1, 6, size=(200, 2))
    parents[(parents < 1) | (rng.random((200, 2)) < 0.03)] = 0
    frame = pd.DataFrame({"id": range(1, 201), "sire": parents[:, 0], "dam": parents[:, 1]})
    pedigree, expected = from_pedigree(frame.sample(frac=1, random_state=0)), tabular(frame)
    assert pedigree.inbreeding.max() > 0.7
    assert_allclose(pedigree.inbreeding + 1, np.diag(expected))
    assert_allclose(pedigree.inverse() @ expected.to_numpy(), np.eye(200), atol=1e-9)


@pytest.mark.parametrize("unknown", [None, np.nan, "", "0", 0, ".", -1, "-", "nan"])
def test_unknown_parents_and_parents_without_rows(unknown):
    frame = pd.DataFrame({"Dam": ["m", unknown], "animal": ["c", "d"], "Sire": ["f", "c"]})
    pedigree = from_pedigree(frame)
    assert pedigree.labels == ["c", "d", "f", "m"]
    assert_allclose(pedigree.to_frame()["d"], [0.5, 1, 0.25, 0.25])
    assert from_pedigree(frame.set_axis(list("abc"), axis=1), id="b", dam="a") == pedigree


def test_an_animal_may_be_called_zero():
    frame = pd.DataFrame({"id": [0, 1, 2], "sire": [None, 0, 0], "dam": [None, None, 1]})
    assert from_pedigree(frame).inbreeding.tolist() == [0, 0, 0.25]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            ["dae", "abe", "bce", "cea"],
            "cycle, so 'a' is its own ancestor: 'a' -> 'b' -> 'c' -> 'a'",
        ),
        (["aba"], "'a' -> 'a'"),
        (["abc", "abd"], "lists 'a' more than once"),
        (["abc", " bc"], "row 1 of the pedigree has no label"),
        (["ab"], "needs columns"),
    ],
)
def test_a_bad_pedigree_is_named(rows, message):
    with pytest.raises(ValueError, match=message):
        from_pedigree(pd.DataFrame(map(list, rows)))


def test_a_code_for_unknown_parents_is_not_silently_an_ancestor():
    frame = pd.DataFrame({"id": [0, 1, 2], "sire": [-1, -1, 0], "dam": [-1, -1, 1]})
    assert_allclose(from_pedigree(frame).to_frame(), [[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]])
    with pytest.warns(UserWarning, match="-999 as both parents"):
        assert from_pedigree(frame.replace(-1, -999)).inbreeding[0] == 0.5
