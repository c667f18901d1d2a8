"""Posteriors against long independent runs."""

import numpy as np
import pytest
from pytest import approx

from skmixed import BayesianMixedRegressor, BayesianMultivariateMixedRegressor, priors
from tests.cases import case_data, load_cases


def make_prior(stated):
    numbers = {key: stated[key] for key in ("df", "nu", "delta", "scale") if key in stated}
    return getattr(priors, stated["kind"])(
        **numbers, **({"scale": stated["B"]} if "B" in stated else {})
    )


def leaves(node, prefix=""):
    """Flatten {outcome: {term: leaf}} into {"outcome~term": leaf}."""
    if "mean" in node:
        return {prefix: node}
    joined = ((f"{prefix}~{key}" if prefix else key, child) for key, child in node.items())
    return {label: leaf for key, child in joined for label, leaf in leaves(child, key).items()}


def by_label(expected):
    found = leaves(expected["coef"])
    for group, random in expected["random"].items():
        sds = leaves(random["sd"])
        found |= {f"sd({term}|{group})": leaf for term, leaf in sds.items()}
        if "corr" in random:
            found[f"cor({','.join(sds)}|{group})"] = random["corr"]
    for outcome, leaf in leaves(expected.get("sigma", {})).items():
        found[f"sd({outcome}~residual)" if outcome else "sd(residual)"] = leaf
    return found


@pytest.mark.parametrize("case", load_cases("posterior"), ids=lambda case: case["name"])
def test_reference_posterior(case):
    data, is_joint = case_data(case), isinstance(case["formula"], list)
    if case.get("missing") == "drop_row":
        data = data.dropna(subset=["logbili", "hepato"])
    model = (BayesianMultivariateMixedRegressor if is_joint else BayesianMixedRegressor)(
        case["formula"],
        family=case["family"],
        trials=case.get("trials"),
        prior=make_prior(case["prior"]),
        coef_prior=priors.Flat(),
        n_draws=1000 if is_joint else 5000,
        random_state=0,
    ).fit(data)
    table, expected = model.summary(), by_label(case["expected"])
    assert set(table.index) == set(expected)
    for label, leaf in expected.items():
        row, draws = table.loc[label], model.draws_[label]
        error = np.hypot(leaf["mcse_mean"], row["mcse"])
        assert row["estimate"] == approx(leaf["mean"], abs=4 * error), label
        for share in (0.025, 0.5, 0.975):
            ess = min(row["ess_bulk"], row["ess_tail"])
            error = np.sqrt(share * (1 - share) * (1 / ess + 1 / leaf["ess_bulk"]))
            assert (draws < leaf[f"q{100 * share:g}"]).mean() == approx(share, abs=4 * error), label
