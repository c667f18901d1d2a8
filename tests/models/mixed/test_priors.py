import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed._models.mixed.design.build import build_design
from skmixed._models.mixed.priors.resolve import default_prior, resolve_priors
from skmixed.datasets import load_sleepstudy
from skmixed.families import resolve_family
from skmixed.priors import (
    LKJ,
    CovariancePrior,
    Flat,
    HuangWand,
    InverseGamma,
    InverseWishart,
    Jeffreys,
    MatrixF,
    Normal,
    UniformShrinkage,
)

SLOPES = "Reaction ~ Days + (Days | Subject)"
JOINT = [SLOPES, "count ~ Days + (1 | Subject)"]
DATA = load_sleepstudy().assign(
    count=lambda d: d.Reaction // 50, slow=lambda d: d.Reaction > 300, arm=np.arange(180) % 3
)
S, SD_DAYS = 2.5 * DATA.Reaction.std(), DATA.Days.std()


def resolve(formula=SLOPES, data=DATA, family="gaussian", link=None, weight=None, W=1.0, **priors):
    formulas, families = np.atleast_1d(formula).tolist(), np.atleast_1d(family).tolist()
    families = [resolve_family(each, link) for each in families]
    spec, problem = build_design(formulas, data, families=families, sample_weight=weight)
    priors = dict.fromkeys(["prior", "coef_prior", "dispersion_prior"]) | priors
    return resolve_priors(spec, problem, lambda: np.full(len(problem.y), W), **priors)


def test_gaussian_defaults():
    found = resolve()
    prior = found.described["prior"]["Subject"]
    assert (type(prior), prior.nu) == (HuangWand, 2)
    assert_allclose(prior.scale, [S * np.hypot(1, 4.5 / SD_DAYS), S / SD_DAYS])
    assert found.described["coef_prior"] == Flat()
    assert found.described["dispersion_prior"] == Jeffreys()
    assert found.coef_rows.shape == (0, 2)
    assert found.table.codes[:, 1].tolist() == [2, 1]
    assert not found.table.has_callbacks


def test_a_block_without_an_intercept_uses_the_root_mean_square():
    first, second = resolve("Reaction ~ Days + (Days || Subject)").described["prior"]["Subject"]
    assert_allclose([*first.scale, *second.scale], [S, S / np.sqrt((DATA.Days**2).mean())])


def test_empirical_scales():
    Z = np.column_stack([np.ones(10), np.arange(10)])
    inverse = np.linalg.inv(Z.T @ Z * 0.002)
    pairs = [(UniformShrinkage(), 1), (MatrixF(scale="empirical"), 1), (InverseWishart(), 2)]
    for prior, times in pairs:
        found = resolve(prior=prior, W=0.002).described["prior"]["Subject"]
        assert_allclose(found.scale, times * inverse)
    found = resolve(dispersion_prior=UniformShrinkage(), W=0.002).described["dispersion_prior"]
    assert_allclose(found.scale, 500)


def test_other_families_get_a_weak_normal_with_a_centred_intercept():
    found = resolve("slow ~ Days + (1 | Subject)", family="bernoulli")
    assert_allclose(found.coef_rows, np.array([[1, 4.5], [0, SD_DAYS]]) / 2.5)
    assert_allclose(found.coef_target, 0)
    assert found.described["dispersion_prior"] is None
    assert found.described["prior"] == {"Subject": HuangWand(2, [2.5])}
    found = resolve("count ~ offset(log(Days + 1)) + (1 | Subject)", family="negative_binomial")
    assert_allclose(2.5 * found.coef_target, np.log(DATA["count"].sum() / (DATA.Days + 1).sum()))
    assert found.described["dispersion_prior"] == HuangWand(3, [1])


def test_numbers_apply_to_the_coefficients_as_shown():
    prior = {"C(arm)": Normal(1, 4), "C(arm)[T.2]": Flat(), "Intercept": Normal(250, 10)}
    found = resolve("Reaction ~ C(arm) + Days + (1 | Subject)", coef_prior=prior)
    assert_allclose(found.coef_rows, [[0.1, 0, 0, 0], [0, 0.25, 0, 0]])
    assert_allclose(found.coef_target, [25, 0.25])


def same(left, right):
    assert_allclose(left.table.values, right.table.values, rtol=1e-9)
    assert_allclose(left.coef_rows, right.coef_rows, rtol=1e-9)
    assert_allclose(left.coef_target, right.coef_target, rtol=1e-9)


@pytest.mark.parametrize("prior", [None, UniformShrinkage()])
def test_weight_two_is_a_repeated_row(prior):
    weight = np.random.default_rng(0).integers(0, 4, 180)
    options = {"prior": prior, "coef_prior": Normal(), "dispersion_prior": HuangWand()}
    same(
        resolve(weight=weight, **options),
        resolve(data=DATA.loc[DATA.index.repeat(weight)], **options),
    )


def test_an_offset_is_a_shifted_response():
    options = {"coef_prior": Normal(), "dispersion_prior": HuangWand()}
    same(
        resolve("Reaction ~ offset(1000 * arm) + (1 | Subject)", **options),
        resolve("I(Reaction - 1000 * arm) ~ (1 | Subject)", **options),
    )


@pytest.mark.parametrize("formula", [SLOPES, "Reaction ~ 0 + C(arm) + Days + (Days | Subject)"])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian"])
@pytest.mark.parametrize(
    ("link", "power"), [("identity", 1), ("sqrt", 0.5), ("inverse", -1), ("log", 0)]
)
def test_automatic_priors_follow_the_units(formula, family, link, power):
    options = {
        "family": family,
        "link": link,
        "coef_prior": Normal(),
        "dispersion_prior": HuangWand(),
    }
    plain = resolve(formula, **options)
    scaled = resolve(
        formula, DATA.assign(Reaction=DATA.Reaction * 1e6, Days=DATA.Days * 1e-6), **options
    )
    beta = np.random.default_rng(0).normal(size=plain.coef_rows.shape[1])
    moved = beta * 1e6**power
    moved[-1] *= 1e6
    moved[:-1] += np.log(1e6) * (link == "log")
    assert_allclose(
        scaled.coef_rows @ moved - scaled.coef_target,
        plain.coef_rows @ beta - plain.coef_target,
        rtol=1e-7,
    )
    ratio = scaled.described["prior"]["Subject"].scale / plain.described["prior"]["Subject"].scale
    assert_allclose(ratio, 1e6**power * np.array([1, 1e6]))
    ratio = scaled.described["dispersion_prior"].scale / plain.described["dispersion_prior"].scale
    assert_allclose(ratio, {"gaussian": 1e6, "gamma": 1, "inverse_gaussian": 1e-3}[family])


def test_each_outcome_has_its_own_scale_and_defaults():
    found = resolve(JOINT, family=["gaussian", "poisson"])
    sds = found.described["prior"]["Subject"].scale
    assert_allclose(sds, [*resolve().described["prior"]["Subject"].scale, 2.5])
    assert found.described["dispersion_prior"] == [Jeffreys(), None]
    assert_allclose(found.coef_rows, np.array([[0, 0, 1, 4.5], [0, 0, 0, SD_DAYS]]) / 2.5)


def test_priors_by_outcome_can_be_spelt_in_several_ways():
    def joint(**priors):
        return resolve(JOINT, family=["gaussian", "negative_binomial"], **priors)

    tight = Normal(0, 0.1)
    both = joint(coef_prior={"Reaction~Days": tight, "count~Days": tight})
    same(joint(coef_prior={"Days": tight}), both)
    same(joint(coef_prior=[{"Days": tight}, {"count~Days": tight}]), both)
    same(joint(coef_prior=[tight, None]), joint(coef_prior={"Reaction": tight}))
    same(joint(dispersion_prior=[None, LKJ()]), joint(dispersion_prior={"count": LKJ()}))


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "Reaction ~ Days + (Days || Subject) + (1 | arm)", "coef_prior": Normal()},
        {
            "formula": JOINT,
            "family": ["gaussian", "negative_binomial"],
            "prior": UniformShrinkage(),
        },
        {"formula": "count ~ Days", "family": "poisson"},
    ],
)
def test_the_description_gives_the_same_priors_again(options):
    first = resolve(**options)
    same(resolve(**options | first.described), first)


def test_an_exact_fit_gets_a_proper_residual_prior():
    two = DATA[DATA.Days.isin([0, 9])]
    found = resolve(data=two).described["dispersion_prior"]
    assert (type(found), found.nu) == (HuangWand, 3)
    assert_allclose(found.scale, two.Reaction.std())
    with pytest.raises(ValueError, match=r"exactly.*improper"):
        resolve(data=two, dispersion_prior=Jeffreys())
    assert (
        resolve("Reaction ~ Days + (1 | Subject)", two).described["dispersion_prior"] == Jeffreys()
    )


def test_data_without_noise_are_pointed_out():
    twice = pd.concat([DATA[DATA.Days.isin([0, 9])]] * 2)
    with pytest.warns(UserWarning, match="no residual noise"):
        assert isinstance(resolve(data=twice).described["dispersion_prior"], InverseGamma)
    with pytest.raises(ValueError, match="improper"):
        resolve(data=twice, dispersion_prior=HuangWand())


def test_a_python_prior_is_flagged():
    class Mine(CovariancePrior):
        def logpdf(self, matrix):
            return -np.trace(matrix)

    assert resolve(dispersion_prior=Mine()).table.has_callbacks


def test_default_prior():
    assert default_prior("prior", resolve_family("poisson")) == HuangWand()
    assert default_prior("coef_prior", resolve_family("poisson")) == Normal()
    assert default_prior("coef_prior", resolve_family("gaussian")) == Flat()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"subject": LKJ()}}, r"'subject'.*\['Subject'\]"),
        ({"prior": [LKJ(), HuangWand()]}, "PriorSearchCV"),
        ({"prior": {"Subject": [LKJ(), LKJ()]}}, "independent blocks"),
        ({"prior": Jeffreys()}, "improper posterior"),
        ({"prior": HuangWand(scale=[1, 2, 3])}, r"Intercept, Days \| Subject.*vector of 2"),
        ({"formula": "Reaction ~ Days", "prior": LKJ()}, "formula has none"),
        ({"coef_prior": {"days": Normal()}}, r"'days'.*'Days'"),
        ({"coef_prior": LKJ()}, "Flat"),
        ({"coef_prior": Normal(0, [1, 2, 3])}, r"\['Intercept', 'Days'\]"),
        ({"coef_prior": Normal(0, 0)}, "positive"),
        ({"coef_prior": {"Intercept": Flat(), "centred(Intercept)": Flat()}}, "Keep one"),
        ({"dispersion_prior": Normal()}, "covariance prior"),
        ({"dispersion_prior": [None, None]}, "one for each of the outcomes"),
        ({"dispersion_prior": {"y": LKJ()}}, r"\['Reaction'\]"),
        ({"family": "gamma", "dispersion_prior": Jeffreys()}, "improper"),
        ({"family": "exponential", "dispersion_prior": LKJ()}, "no dispersion"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        resolve(**options)


@pytest.mark.parametrize("step", [1, -1])
def test_the_narrower_key_wins_in_any_order(step):
    def sds(formula, family, scales):
        priors = {key: Normal(0, scale) for key, scale in list(scales.items())[::step]}
        data = DATA.assign(f=np.where(DATA.Days > 4, "b", "a"))
        found = resolve(formula, data, family, coef_prior=priors).described["coef_prior"]
        return {name: each.scale for name, each in found.items() if isinstance(each, Normal)}

    assert sds("Reaction ~ f + (1 | Subject)", "gaussian", {"f[T.b]": 1, "f": 50}) == {"f[T.b]": 1}
    joint = ["Reaction ~ f + Days + (1 | Subject)", "count ~ 0 + Days + (1 | Subject)"]
    scales = {"count": 1, "Days": 2, "Reaction": 3, "f": 4, "f[T.b]": 5, "Reaction~Days": 6}
    assert sds(joint, ["gaussian", "poisson"], scales) == {
        "Reaction~Intercept": 3,
        "Reaction~f[T.b]": 5,
        "Reaction~Days": 6,
        "count~Days": 2,
    }


def test_labelled_parameters_are_matched_by_name():
    def described(name, prior, formula=SLOPES):
        return resolve(formula, **{name: prior}).described[name]

    back = ["Days", "Intercept"]
    loc, sds = pd.Series([10, 250], back), pd.Series([1.0, 5.0], back)
    expected = described("coef_prior", Normal([250, 10], [5, 1]))
    assert described("coef_prior", Normal(loc, sds)) == expected
    matrix = pd.DataFrame([[1.0, 0.5], [0.5, 25.0]], back, back)
    for labelled, plain in [
        (HuangWand(scale=sds), HuangWand(scale=[5, 1])),
        (LKJ(scale=sds), LKJ(scale=[5, 1])),
        (MatrixF(scale=sds), MatrixF(scale=[5, 1])),
        (InverseWishart(scale=matrix), InverseWishart(scale=[[25, 0.5], [0.5, 1]])),
        (HuangWand(scale=pd.Series([5, 1])), HuangWand(scale=[5, 1])),
    ]:
        assert described("prior", labelled) == described("prior", plain)
    apart = "Reaction ~ (Days || Subject)"
    expected = described("prior", HuangWand(scale=[5, 1]), apart)
    assert described("prior", HuangWand(scale=sds), apart) == expected
    with pytest.raises(ValueError, match=r"labelled \['Days', 'arm'\], but must cover"):
        resolve(prior=HuangWand(scale=sds.rename({"Intercept": "arm"})))
