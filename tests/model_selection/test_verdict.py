import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import MixedRegressor
from skmixed.metrics._ranking import ranking
from skmixed.model_selection import PriorSearchCV
from skmixed.model_selection._estimates import stacked
from skmixed.model_selection._verdict import Findings
from tests.model_selection.test_search import DATA, FORMULA
from tests.release.save_models import SAVED


def verdict(gaps, slopes, **changes):
    """Describe priors that lose these totals over 20 groups, and give these slopes."""
    names, units = [f"p{i}" for i in range(len(gaps))], pd.RangeIndex(20, name="site")
    table = ranking(pd.DataFrame(np.tile(np.divide(gaps, -20), (20, 1)), units, names))
    rows = [pd.DataFrame({"estimate": [5.0, each], "se": 0.5}, ["a", "x"]) for each in slopes]
    estimates = stacked(dict(zip(names, rows, strict=True)))
    given = {
        "table": table.assign(r_hat=1.0),
        "estimates": estimates.eval("lower = estimate - 1").eval("upper = estimate + 1"),
    }
    given |= {"n_splits": 5, "holds_rows": False, "refit": True, "only_priors": True}
    return Findings(**given | changes, units=units, failed=(), blind=()).text()


def test_a_tie_shows_what_moves_and_ignores_those_that_trail():
    text = verdict([0, 1, 9], [0.8, 1.4, 50])
    assert "'p2', by 9.0" in text
    assert "cannot be told apart from 'p1' (1.0 behind), so 2 tie" in text
    assert "'p0' was refitted to all rows, only because" in text
    assert "x from 0.8 to 1.4 (1.2 standard errors). No other moves" in text
    assert "excludes zero depends on the prior for x." in text


def test_a_harmless_tie_and_a_clear_winner():
    text = verdict([0, 1], [2, 2.1], refit=False)
    assert "None was clearly worse" in text and "no estimate moves" in text
    assert "refitted" not in text and "zero" not in text
    text = verdict([0, 5], [2, 9])
    assert "as the clear winner" in text and " tie" not in text


def test_forty_priors_take_one_paragraph():
    text = verdict(np.arange(40) * 0.45, np.linspace(0, 3, 40))
    assert "31 were clearly worse" in text and "so 9 tie" in text
    assert len(text) < 700


def test_estimates_are_each_candidates_own_and_printing_stays_short():
    formulas = [f"Reaction ~ I(Days ** {p / 10}) + (1 | Subject)" for p in range(5, 19)]
    found = PriorSearchCV(MixedRegressor(FORMULA), formulas, param="formula", cv=2).fit(DATA)
    for formula in [*formulas[:2], found.best_prior_]:
        expected = MixedRegressor(formula).fit(DATA).summary()
        assert_allclose(
            found.estimates_.loc[repr(formula)], expected[["estimate", "se", "lower", "upper"]]
        )
    assert found.best_params_ == {"formula": found.best_prior_}
    assert "comparison_ has 2 more rows" in str(found)
    assert "14 candidates were compared" in found.verdict()


def test_a_search_saved_by_the_first_release_gives_a_verdict():
    found = pickle.loads((SAVED / "0.1.0/PriorSearchCV.pickle").read_bytes())
    assert "so 2 tie" in found.verdict()
    assert found.best_params_ == {"prior": found.best_prior_}
    with pytest.raises(AttributeError, match="fit it again"):
        _ = found.estimates_
