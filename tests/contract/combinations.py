"""Draw models that combine the pieces, and check what holds of any model."""

import copy
import pickle
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import skmixed
from skmixed import families, priors

SUBJECTS, VISITS, SITES, TRIALS = 30, 4, 6, 8
# Draws are a multiple of a sampler's 120. A right answer misses by `SIGMAS` once in 150,000.
DRAWS, SIGMAS = 3000, 4.5
COUNTS = ("poisson", "negative_binomial", "negative_binomial_1")
BOUNDED = ("binomial", "beta_binomial")
POSITIVE = ("gamma", "lognormal", "exponential", "inverse_gaussian")
CLASSES = ("bernoulli", "ordinal")
FAMILIES = tuple(sorted(families.BY_NAME))
UNDISPERSED = ("poisson", "binomial", "exponential")
# A family compiles new loops for each of these.
WRAPPERS = ("zero", "dispersion", "censoring")
# Each piece's chance of being present, and its forms.
PIECES = {
    "zero": (0.4, ["zero_inflation=1", "zero_inflation=arm", "hurdle=x", "hurdle=1 + (1 | site)"]),
    "dispersion": (0.3, ["arm", "x", "1 + (1 | site)"]),
    "censoring": (0.2, ["left", "right"]),
    "residual": (
        0.6,
        [f"{name}(visit | id)" for name in ("us", "cs", "ar1", "ar1h", "toep")]
        + ["car1(time | id)", "csh(visit | arm / id)"],
    ),
    "random": (
        0.8,
        [
            "(1 | id)",
            "(1 | site)",
            "(x | id)",
            "(1 | id) + (1 | rater)",
            "(1 | site / id)",
            "diag(x | id)",
            "ar1(0 + visit | site)",
            "cs(0 + visit | site)",
        ],
    ),
    "term": (0.6, ["s(z, k=5)", "s(z, k=4, by=arm)", "(1 | kin)", "(1 | mm(first, second))"]),
    "prior": (0.6, ["HalfNormal", "PenalizedComplexity", "HuangWand", "Horseshoe", "StudentT"]),
    "offset": (0.25, ["offset(shift)"]),
    "weights": (0.25, ["copies"]),
    "partner": (0.25, ["gaussian", "poisson", "bernoulli"]),
}
PRIORS = {
    "HalfNormal": {"prior": priors.HalfNormal(1.0)},
    "PenalizedComplexity": {"prior": priors.PenalizedComplexity(2.0, 0.05)},
    "HuangWand": {"prior": priors.HuangWand()},
    "Horseshoe": {"coef_prior": priors.Horseshoe()},
    "StudentT": {"coef_prior": {"slopes": priors.StudentT(4, 0, 2)}},
}
KIN = [f"line {k}" for k in range(10)]
KINSHIP = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(10), range(10))), KIN, KIN)


@dataclass(frozen=True)
class Combination:
    """The pieces of a model, and the seed of its data."""

    seed: int
    family: str
    method: str
    zero: str = ""
    dispersion: str = ""
    censoring: str = ""
    residual: str = ""
    random: str = ""
    term: str = ""
    prior: str = ""
    offset: str = ""
    weights: str = ""
    #: The family of a second outcome, which has the same group effects.
    partner: str = ""

    def __str__(self):
        pieces = [f"{name}:{getattr(self, name)}" for name in PIECES if getattr(self, name)]
        return " ".join([str(self.seed), self.family, self.method, *pieces])


def draw(seed, among=FAMILIES, without=()):
    """Draw a combination. One in eight may hold pieces that have no meaning for its family."""
    rng = np.random.default_rng(seed)
    family, method = str(rng.choice(among)), str(rng.choice(["reml", "ml", "sampler"]))
    suits = {
        "zero": family not in ("gaussian", "student"),
        "dispersion": family not in UNDISPERSED,
        "censoring": family in ("gaussian", "student", "beta", *POSITIVE),
        "residual": family == "gaussian",
        "partner": True,
    }
    is_wild = rng.random() < 1 / 8
    pieces = {}
    for name, (chance, forms) in PIECES.items():
        is_present, form = rng.random() < chance, str(rng.choice(forms))
        # The classifiers have no such arguments.
        is_open = name not in suits or (family not in CLASSES and (is_wild or suits[name]))
        is_open &= name not in without and (name != "prior" or method == "sampler")
        if is_present and is_open:
            pieces[name] = form
    if not is_wild and "residual" in pieces:
        pieces.pop("censoring", None)
    if not is_wild and family in ("beta", *POSITIVE) and "zero" in pieces:
        pieces["zero"] = pieces["zero"].replace("zero_inflation", "hurdle")
    if "partner" in pieces:
        method = method.replace("reml", "ml")
        if not is_wild and not pieces.get("random", "").startswith("("):
            pieces["random"] = "(1 | site)"
    return Combination(seed, family, method, **pieces)


def simulate(case):
    """Return shuffled rows with text labels, some visits missed, and a response of the family."""
    rng = np.random.default_rng([case.seed, 1])
    subject, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    n = len(subject)
    codes = {"id": subject, "site": subject % SITES, "rater": rng.integers(5, size=n)}
    kin, first = rng.integers(len(KIN) - 1, size=n), rng.integers(8, size=n)
    second, arm = (first + rng.integers(1, 8, size=n)) % 8, subject // SITES % 2
    data = pd.DataFrame({name: [f"{name} {k}" for k in each] for name, each in codes.items()})
    data = data.assign(
        visit=pd.Categorical.from_codes(visit, ["start", "week 2", "week 10", "end"], ordered=True),
        time=visit + rng.uniform(0, 0.5, n),
        arm=np.array(["placebo", "drug"])[arm],
        kin=np.array(KIN)[kin],
        first=[f"nurse {k}" for k in first],
        second=[f"nurse {k}" for k in second],
        x=rng.normal(size=n),
        z=rng.uniform(-2, 2, n),
        n=TRIALS,
    )
    nurses = rng.normal(0, 0.4, 8)
    eta = 0.4 * data.x.to_numpy() + 0.4 * arm + 0.5 * np.sin(1.5 * data.z.to_numpy())
    eta += sum(rng.normal(0, 0.3, SUBJECTS)[each] for each in (*codes.values(), kin))
    eta += (nurses[first] + nurses[second]) / 2
    data["y"] = _response(case.family, eta, rng)
    if case.zero:
        data["y"] *= rng.random(n) > 0.3
    if case.censoring:
        sign = 1 if case.censoring == "right" else -1
        limit = data.y[data.y != 0].quantile(0.5 + 0.35 * sign)
        is_hidden = (sign * data.y > sign * limit) & (data.y != 0)
        data["y"] = data.y.mask(is_hidden, limit)
        data["side"] = np.where(is_hidden, case.censoring, "none")
    more = np.random.default_rng([case.seed, 2])
    copies = more.choice([0, 1, 1, 1, 2, 3], n)
    data["copies"] = copies[subject] if case.residual else copies
    data["shift"] = more.normal(0, 0.2, n)
    if case.partner:
        other = _response(case.partner, eta, more)
        data["other"] = pd.Series(other.codes if case.partner in CLASSES else other, dtype=float)
        data["other"] = data.other.mask(more.random(n) < 0.1)
    return data.sample(frac=0.92, random_state=rng)


def _response(family, eta, rng):
    n, mean, share = len(eta), np.exp(1 + eta), special.expit(eta)
    if family in CLASSES:
        labels = ["poor", "fair", "good", "best"] if family == "ordinal" else ["no", "yes"]
        cuts = [-1, 0.2, 1.4] if family == "ordinal" else [0.2]
        codes = np.searchsorted(cuts, eta + rng.logistic(size=n))
        return pd.Categorical.from_codes(codes, labels, ordered=True)
    if family in COUNTS:
        return rng.poisson(mean * (1 if family == "poisson" else rng.gamma(3, 1 / 3, n)))
    if family in (*BOUNDED, "beta"):
        varied = rng.beta(6 * share, 6 * (1 - share)).clip(1e-4, 1 - 1e-4)
        chance = share if family == "binomial" else varied
        return varied if family == "beta" else rng.binomial(TRIALS, chance)
    if family == "tweedie":
        return rng.gamma(2.0 * rng.poisson(np.sqrt(mean)), np.sqrt(mean) / 2)
    if family in POSITIVE:
        shape = 1 if family == "exponential" else 5
        return mean * rng.gamma(shape, 1 / shape, n)
    return 10 + eta + 0.6 * (rng.standard_t(4, n) if family == "student" else rng.normal(size=n))


def estimator(case):
    """Return the model that a combination stands for."""
    formula = " + ".join(filter(None, ["y ~ x + arm", case.offset, case.term, case.random]))
    options = {"known_covariance": {"kin": KINSHIP}} if "kin" in case.term else {}
    if case.family in CLASSES:
        name, options["ordinal"] = "MixedClassifier", case.family == "ordinal"
    else:
        name = "MixedRegressor"
        options |= {
            "family": families.BY_NAME[case.family](),
            "trials": "n" if case.family in BOUNDED else None,
            "dispersion": case.dispersion or None,
            "censoring": "side" if case.censoring else None,
            "residual": case.residual or None,
        }
        options |= [case.zero.split("=")] if case.zero else []
    if case.partner:
        name = "MultivariateMixedRegressor"
        formula = [formula, " + ".join(filter(None, ["other ~ x", case.random]))]
        options = {
            key: value if key == "known_covariance" else [value, None]
            for key, value in options.items()
        }
        options["family"][1] = case.partner
    if case.method != "sampler":
        options |= {} if case.partner else {"reml": case.method == "reml"}
        return getattr(skmixed, name)(formula, **options)
    options |= {"n_draws": 60, "n_warmup": 60, "n_chains": 2, "random_state": case.seed}
    return getattr(skmixed, "Bayesian" + name)(formula, **options, **PRIORS.get(case.prior, {}))


def fit(case, data):
    """Fit the model. Few rows and short chains earn warnings, but none from the arithmetic."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", category=RuntimeWarning, module="skmixed")
        return estimator(case).fit(data, sample_weight=data.copies if case.weights else None)


def check_report(case, model):
    """The summary is finite and ordered, and is what the model prints."""
    table, x = model.summary(), "y~x" if case.partner else "x"
    assert table.index.is_unique
    slope = table.loc[x]
    assert slope.lower < slope.estimate < slope.upper
    assert 0 < slope.se < np.inf
    assert_allclose(slope.estimate, model.fixed_effects_[x])
    assert not table.estimate.isna().any()
    assert not (table.lower > table.upper).any()
    assert "arm[T.placebo]" in str(table)
    assert type(model).__name__ in str(model)


def check_predictions(case, model, data):
    """Means, intervals and draws describe one distribution, for known groups and unseen ones."""
    unseen = data[3:6].assign(id=["new a", "new b", "new c"], site="new site", kin=KIN[-1])
    rows = pd.concat([data[:3], unseen], ignore_index=True)
    draws = model.sample_y(rows, DRAWS, random_state=0)
    assert np.isfinite(draws).all()
    if case.family in CLASSES:
        _check_classes(case, model, rows, draws)
        return
    low, high = np.moveaxis(model.predict_interval(rows, 0.8), -1, 0)[..., None]
    assert np.isfinite([low, high]).all()
    for bound, level in ((low, 0.1), (high, 0.9)):
        assert (draws < bound).mean(axis=-1).max() < level + 0.04
        assert (draws <= bound).mean(axis=-1).min() > level - 0.04
    mean = model.predict(rows)
    low, high = np.moveaxis(model.predict_interval(rows, 0.99, "mean"), -1, 0)
    assert ((low <= mean) & (mean <= high)).all()
    if case.method != "sampler":
        draws = _at_estimates(model).sample_y(rows, DRAWS, random_state=0)
    if case.family in BOUNDED:
        _first(case, draws)[:] /= TRIALS
    # Under a log link, a sampler gives the median over its draws.
    reach = 0.25 * draws.std(axis=-1) if case.method == "sampler" else _reach(draws.var(axis=-1))
    assert (np.abs(draws.mean(axis=-1) - mean) < reach).all()


def _at_estimates(model):
    """Return a likelihood fit whose draws, like its means, leave out the estimates' errors."""
    held = copy.copy(model)
    held._fit = replace(model._fit, uncertainty=None)
    return held


def _reach(variance):
    """Return Bernstein's bound on a mean's error. Its second term is for events not yet drawn."""
    return SIGMAS * np.sqrt(variance / DRAWS) + SIGMAS**2 / (3 * DRAWS)


def _first(case, values):
    return values[:, 0] if case.partner else values


def _check_classes(case, model, rows, draws):
    """Draws match the means and probabilities that allow for the same uncertainty as they do."""
    means = model.sample_mean(rows, DRAWS, random_state=1)
    reach = _reach(draws.var(axis=1) + means.var(axis=1))
    assert (np.abs(draws.mean(axis=1) - means.mean(axis=1)) < reach).all()
    shares = model.predict_proba(rows)
    assert_allclose(shares.sum(axis=1), 1)
    assert_array_equal(model.predict(rows), model.classes_[shares.argmax(axis=1)])
    if case.method != "sampler":
        draws = _at_estimates(model).sample_y(rows, DRAWS, random_state=0)
    counts = (draws[:, :, None] == np.arange(len(model.classes_))).sum(axis=1)
    assert (counts.sum(axis=1) == DRAWS).all()
    low, high = stats.binom.interval(1 - 2 * special.ndtr(-SIGMAS), DRAWS, shares)
    assert ((low <= counts) & (counts <= high)).all()


def check_densities(case, model, data):
    """Densities are finite, ignore the rows' order, and match the draws."""
    rows = data[data.id == data.id.iloc[0]].assign(id="new", site="new site")
    whole = model.log_predictive_density(rows, by="id")
    assert np.isfinite(whole).all()
    assert_allclose(model.log_predictive_density(rows[::-1], by="id"), whole, atol=1e-3)
    if case.random or case.residual:
        assert np.isfinite(model.log_predictive_density(rows[:1], by="id", given=rows[1:])).all()

    row = data[:1].assign(id="new", side="none", other=np.nan)
    draws = _first(case, model.sample_y(row, DRAWS, random_state=1))[0]
    if case.family in CLASSES:
        values, expected = model.classes_, 1.0
    elif case.family in (*COUNTS, *BOUNDED):
        values, expected = np.arange(4), (draws < 4).mean()
    else:
        values, expected = np.linspace(*np.quantile(draws[draws != 0], [0.3, 0.7]), 9), None
    grid = row.iloc[[0] * len(values)].assign(y=values).reset_index(drop=True)
    density = np.exp(model.log_predictive_density(grid, by=None))
    if expected is None:
        assert_allclose(np.trapezoid(density, values), 0.4 * (draws != 0).mean(), atol=0.07)
    else:
        assert_allclose(density.sum(), expected, atol=0.07)


def check_likelihood(case, model, data):
    """Order is ignored, weights are copies, and a Gaussian's maximum is the density of its data."""
    # Under a residual structure a weight repeats a subject's series, but not its effects.
    if case.weights and not case.residual:
        case, data = replace(case, weights=""), data.loc[data.index.repeat(data.copies)]
    assert_allclose(fit(case, data.sort_values(["id", "time"])).loglik_, model.loglik_, atol=2e-3)
    is_exact = {case.family, case.partner} <= {"gaussian", ""}
    is_exact &= not (case.censoring or case.weights) and "|" not in case.dispersion
    if is_exact and case.method == "ml" and "s(" not in case.term:
        whole = model.log_predictive_density(data.assign(all=1), by="all", effects="marginal")
        assert_allclose(whole, model.loglik_, atol=1e-4)


def check_saved(model, data):
    """A saved model gives the same numbers."""
    saved = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(saved.summary(), model.summary())
    assert_array_equal(*(each.sample_y(data[:5], 3, random_state=0) for each in (saved, model)))
