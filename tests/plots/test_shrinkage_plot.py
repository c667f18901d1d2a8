"""The plot of shrunken slopes."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from skmixed.plots import plot_shrinkage
from skmixed.priors import Ridge
from tests.priors.test_shrinkage import fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def test_slopes_are_standardised_and_the_smallest_share_a_row():
    data = simulate().assign(x0=lambda d: 100 * d["x0"])
    model = fit(Ridge(), data=data)
    ax = plot_shrinkage(model, n_largest=1, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x0", "3 others"]
    expected = np.quantile(model.draws_["x0"] * data["x0"].std(), [0.025, 0.975])
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], expected)


def test_a_model_without_shrinkage_is_refused():
    with pytest.raises(ValueError, match="shrinks no slopes"):
        plot_shrinkage(fit(None))
