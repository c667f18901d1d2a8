"""Correlations from parameters alone, against published tables, simulation and integration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats

from skmixed import implied_correlations
from skmixed.families import resolve_family
from tests.cases import load_reference

TABLES = load_reference("correlations")


@pytest.mark.parametrize("row", TABLES["poisson_gamma"])
def test_published_poisson_and_gamma(row):
    variance, rho = row["variance"], row["rho"]
    found = implied_correlations(
        variance * np.array([[1, rho], [rho, 1]]),
        ["poisson", "gamma"],
        mean=np.exp(0.11 + variance / 2),
        shape=20,
        n_replicates=10,
        names=["a", "b"],
    )
    assert list(found.index) == ["intra(a)", "intra(b)", "inter(a,b)", "total(a,b)"]
    assert found.to_numpy() == approx(row["expected"], abs=2e-4)


@pytest.mark.parametrize("replicates", [10, 25])
def test_published_three_outcomes(replicates):
    expected = TABLES["three_outcomes"]
    found = implied_correlations(
        0.9 + 0.1 * np.eye(3),
        ["poisson", "exponential", "gaussian"],
        mean=np.exp(0.61),
        sigma=1,
        n_replicates=replicates,
    )
    assert found.iloc[:3].to_numpy() == approx(expected["intra"], abs=2e-4)
    assert found["total"] == approx(expected["total"], abs=2e-4)
    assert found["inter"] == approx(expected["inter"][str(replicates)], abs=2e-4)


def test_every_pair_of_families_and_links_matches_simulation():
    # Each link's intercept and sd keep the mean inside every family's range.
    scales = {"identity": (8, 1.2), "log": (0.3, 0.4), "sqrt": (2.5, 0.4)}
    binary = {"logit": (-1, 2), "probit": (0.5, 1), "cloglog": (-1, 1.2)}
    binary |= {"log": (-1.5, 0.25), "identity": (0.5, 0.08)}
    names = ["gaussian", "poisson", "negative_binomial", "gamma", "exponential", "inverse_gaussian"]
    cases = [(name, link, *scales[link]) for name in names for link in scales]
    cases += [(name, link, *binary[link]) for name in ("bernoulli", "binomial") for link in binary]
    families = [resolve_family(name, link) for name, link, *_ in cases]
    centre, sd = np.array([case[2:] for case in cases]).T
    rng, n, count = np.random.default_rng(0), 200_000, len(cases)
    loading = 0.9 * (-1.0) ** np.arange(count)
    common = rng.normal(size=n)
    draws, means = np.empty((2, count, n)), []
    for j, family in enumerate(families):
        effect = loading[j] * common + np.sqrt(0.19) * rng.normal(size=n)
        mu = family.link_function.inverse(centre[j] + sd[j] * effect)
        dispersion = {"sd": 0.25, "shape": 1 / 20, None: 1.0}[family.dispersion_name]
        size = 6 if family.name == "binomial" else 1
        draws[:, j] = family.sample(np.array([mu, mu]), size, dispersion, rng) / size
        means.append(mu.mean())
    covariance = np.outer(sd, sd) * (np.outer(loading, loading) + 0.19 * np.eye(count))
    found = implied_correlations(
        covariance, families, mean=means, sigma=0.5, shape=20, trials=6, n_replicates=2
    )
    upper = np.triu_indices(count, 1)
    expected = [[np.corrcoef(*draws[:, j])[0, 1] for j in range(count)]]
    expected += [np.corrcoef(each)[upper] for each in (draws.mean(axis=0), draws[0])]
    for each in (np.cov(draws.mean(axis=0)), np.cov(draws[0])):
        sds = np.sqrt(each.diagonal())
        expected.append([each[upper].sum() / np.outer(sds, sds)[upper].sum()])
    # A sample correlation's error is about 1 / sqrt(n), and there are 786 of them.
    assert found.to_numpy() == approx(np.concatenate(expected), abs=4.5 / np.sqrt(n))


@pytest.mark.parametrize("links", list(itertools.combinations(["logit", "probit", "cloglog"], 2)))
@pytest.mark.parametrize(("sd", "rho", "mean"), [(0.5, 0.6, 0.3), (8, -0.95, 0.6), (3, 1, 0.002)])
def test_binary_pairs_match_a_fine_grid(links, sd, rho, mean):
    z = np.linspace(-9, 9, 901)
    weight = stats.norm.pdf(z) * (z[1] - z[0])
    inverses = [resolve_family("bernoulli", link).link_function.inverse for link in links]
    first, second = (
        optimize.brentq(lambda eta, h=h: h(eta + sd * z) @ weight - mean, -60, 60) for h in inverses
    )
    a = inverses[0](first + sd * z)
    b = inverses[1](second + sd * (rho * z[:, None] + np.sqrt(1 - rho**2) * z)) @ weight
    found = implied_correlations(
        sd**2 * np.array([[1, rho], [rho, 1]]), "bernoulli", link=list(links), mean=mean
    )
    expected = (np.array([a * a, a * b]) @ weight - mean**2) / (mean * (1 - mean))
    assert found[["intra(y0)", "total(y0,y1)"]].to_numpy() == approx(expected, abs=1e-6)


def test_a_symmetric_probit_has_the_arcsine_law():
    for variance in (0.01, 1, 400):
        found = implied_correlations(variance, "bernoulli", link="probit", mean=0.5)
        assert dict(found) == {"intra": approx(2 / np.pi * np.arcsin(variance / (1 + variance)))}


def test_a_logit_beside_a_gaussian_follows_steins_lemma():
    slope = integrate.quad(lambda z: stats.norm.pdf(z) * stats.logistic.pdf(2 * z), -9, 9)[0]
    found = implied_correlations([[4, 1], [1, 3]], ["bernoulli", "gaussian"], mean=0.5, sigma=1)
    assert found["total(y0,y1)"] == approx(slope / (0.5 * 2))


def test_extreme_variances_give_the_limits():
    families = ["negative_binomial", "inverse_gaussian", "bernoulli"]
    options = {"mean": [2, 2, special.expit(1)], "shape": 3}
    assert (implied_correlations(np.zeros((3, 3)), families, **options) == 0).all()
    found = implied_correlations(2000 * (0.5 + 0.5 * np.eye(3)), families, **options)
    assert found.iloc[:3].to_numpy() == approx([0.75, 0, 1], abs=0.05)
    assert found.iloc[3:].to_numpy() == approx(0, abs=1e-6)


def test_a_frame_names_the_outcomes():
    covariance = pd.DataFrame([[3, 1], [1, 1]], ["u", "v"], ["u", "v"])
    found = implied_correlations(covariance, sigma=[1, 2], n_replicates=[1, 4])
    assert found["inter(u,v)"] == approx(1 / np.sqrt(4 * 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": [1, 1]}, "square matrix"),
        ({"family": ["poisson"]}, "family has length 1"),
        ({"mean": None}, "needs a mean"),
        ({"mean": [1, -1]}, "needs a mean above 0"),
        ({"mean": np.nan}, "finite numbers"),
        ({"shape": None}, "needs a shape"),
        ({"shape": [2, 2]}, "has no shape"),
        ({"sigma": 1}, "has no sigma"),
        ({"n_replicates": 0}, "at least 1"),
        ({"link": [None, "inverse"]}, "do not exist"),
        ({"family": ["bernoulli", "gamma"]}, "proportion"),
        ({"names": ["a", "a"]}, "different names"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    valid = {"covariance": np.eye(2), "family": ["poisson", "gamma"], "mean": 2, "shape": 2}
    with pytest.raises(ValueError, match=message):
        implied_correlations(**valid | options)


def test_labelled_arguments_are_matched_by_name():
    frame = pd.DataFrame([[1, 0.5], [0.5, 0.4]], ["a", "b"], ["a", "b"])
    expected = implied_correlations(frame, "poisson", mean=[0.1, 10])
    mean = pd.Series({"b": 10, "a": 0.1})
    assert implied_correlations(frame[::-1], "poisson", mean=mean).equals(expected)
    swapped = implied_correlations(frame, "poisson", mean=mean, names=["b", "a"])
    assert swapped["intra(a)"] == approx(expected["intra(a)"])
    with pytest.raises(ValueError, match="Pass its labels as names"):
        implied_correlations(frame, "poisson", mean=mean.rename({"a": "c"}))
