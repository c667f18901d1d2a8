"""The forest plot shows the model's numbers, and users' names as typed."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

from skmixed.plots import plot_domain_slopes
from tests.models.domains.cases import OUTCOMES, estimator, fitted, simulate


def test_points_sit_on_their_labelled_rows_on_the_standardised_scale():
    model, data, ax = fitted(), simulate(), Figure().subplots()
    assert plot_domain_slopes(model, ax) is ax
    rows = {text.get_text(): text.get_position()[1] for text in ax.get_yticklabels()}
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    units = data[OUTCOMES].std() / data["dose"].std() * [1, 1, -1, 1, 1, 1]
    np.testing.assert_allclose(lines["pooled"][:, 0], model.fixed_effects_.filter(regex="^slope"))
    np.testing.assert_allclose(lines["separate"][:, 0], model.slopes_["separate_estimate"] / units)
    assert lines["pooled"][2, 1] == pytest.approx(rows["c (flipped)"], abs=0.25)
    assert lines["domain"][-1] == pytest.approx(
        [model.fixed_effects_["overall_slope"], rows["overall"]]
    )


def test_names_are_not_read_as_mathematics():
    name = r"$\nonsense$"
    domains = {name: ["a", "b"], "motor": ["d", name + "e"]}
    model = estimator("1", domains=domains, exposure=name, flip=(), shrink_domains=False)
    ax = Figure().subplots()
    plot_domain_slopes(model.fit(simulate().rename(columns={"dose": name, "e": name + "e"})), ax)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_yticklabels()][:3] == [name, "motor", "a"]


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="needs a DomainNestedRegressor"):
        plot_domain_slopes(LinearRegression())
