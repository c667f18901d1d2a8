"""Empty cells, nests, booleans and bases, against emmeans and lmerTest."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import MixedRegressor
from skmixed.datasets import load_oats
from skmixed.inference import anova, marginal_means
from tests.cases import load_reference

OATS = load_oats().drop(range(6, 72, 7)).query("not (Variety == 'Victory' and nitro == 0.6)")
DATA = OATS.assign(
    N="n" + OATS.nitro.astype(str), high=OATS.nitro > 0.3, alias=OATS.Variety.str.lower()
)


@pytest.mark.filterwarnings("ignore:Dropped . aliased")
@pytest.mark.parametrize("case", load_reference("grids"), ids=lambda case: case["formula"])
def test_tables_match_and_are_nan_just_where_emmeans_has_na(case):
    model = MixedRegressor(case["formula"]).fit(DATA)
    means = marginal_means(model, DATA, **case["arguments"], df="kenward-roger")
    for name, found in (("means", means.summary()), ("pairs", means.contrast().summary())):
        expected = pd.DataFrame(case[name], dtype=float)
        assert_allclose(found[expected.columns], expected, rtol=2e-3, atol=2e-4)
    for kind, expected in dict(case["anova"]).items():
        assert_allclose(anova(model, DATA, int(kind), "kenward-roger").statistic, expected, 2e-3)
