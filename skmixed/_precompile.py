"""Compiling ahead of time, by fitting and using a small model of each kind."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import skmixed
from skmixed._formula.arguments import check_option

_SHORT: dict[str, Any] = {"n_draws": 50, "n_warmup": 50, "n_chains": 2, "random_state": 0}
_Examples = Iterator[tuple[Any, Any]]


def _both_ways(data: Any, formula: str, **options: Any) -> _Examples:
    yield skmixed.MixedRegressor(formula, **options), data
    yield skmixed.BayesianMixedRegressor(formula, **options, **_SHORT), data


def _linear(datasets: Any) -> _Examples:
    from skmixed.model_selection import PriorSearchCV
    from skmixed.priors import HuangWand

    yield from _both_ways(datasets.load_sleepstudy(), "Reaction ~ Days + (Days | Subject)")
    model = skmixed.BayesianMixedRegressor("Reaction ~ (1 | Subject)", random_state=0)
    yield PriorSearchCV(model, [HuangWand(2), HuangWand(3)], cv=2), datasets.load_sleepstudy()
    yield from _both_ways(datasets.load_penicillin(), "diameter ~ (1 | plate) + (1 | sample)")


def _crossed(datasets: Any) -> _Examples:
    data = datasets.load_penicillin()
    for family in ("gaussian", "poisson"):
        formula = "diameter ~ (1 | plate) + (1 | sample)"
        yield skmixed.MixedRegressor(formula, family=family, solver="iterative"), data


def _generalised(datasets: Any) -> _Examples:
    responses = {"y > 4": "bernoulli", "y": "poisson", "y + 0": "negative_binomial"}
    for response, family in (responses | {"y + 1": "gamma"}).items():
        formula = f"I({response}) ~ lbase + (1 | subject)"
        yield from _both_ways(datasets.load_epil(), formula, family=family)
    formula = "cbind(incidence, size - incidence) ~ (1 | herd)"
    yield from _both_ways(datasets.load_cbpp(), formula, family="binomial")


def _repeated(datasets: Any) -> _Examples:
    data = datasets.load_sleepstudy().query("Days < 3")
    for name in ("us", "ar1"):
        yield from _both_ways(data, "Reaction ~ Days", residual=f"{name}(Days | Subject)")


def _outcomes(datasets: Any) -> _Examples:
    data = datasets.load_pbcseq().query("id <= 40").dropna()
    formulas = [f"{y} ~ years + (years | id)" for y in ("bili", "albumin", "platelet", "hepato")]
    # Many correlated effects have a sampler of their own.
    for some in (formulas[:2], formulas):
        yield skmixed.MultivariateMixedRegressor(some), data
        yield skmixed.BayesianMultivariateMixedRegressor(some, **_SHORT), data


def _domains(datasets: Any) -> _Examples:
    domains = {"spatial": ["visual", "cubes"], "verbal": ["wordc", "wordm"]}
    model = skmixed.DomainNestedRegressor("school", exposure="age", domains=domains, **_SHORT)
    yield model, datasets.load_holzinger()


def _measurement_error(datasets: Any) -> _Examples:
    model = skmixed.MeasurementErrorSplineRegressor("repwt ~ me(weight)", **_SHORT)
    yield model, datasets.load_davis().dropna()


KINDS: dict[str, Callable[[Any], _Examples]] = {
    "linear": _linear,
    "generalised": _generalised,
    "crossed": _crossed,
    "repeated": _repeated,
    "outcomes": _outcomes,
    "domains": _domains,
    "measurement-error": _measurement_error,
}


def precompile(*kinds: str) -> None:
    """Compile the kernels now, so that later processes on this machine start at once.

    The same from a shell is ``python -m skmixed precompile``.

    Parameters
    ----------
    *kinds : str
        Some of "linear", "generalised", "crossed" (the iterative solver), "repeated" (residual
        structures), "outcomes" (several Gaussian ones), "domains" and "measurement-error"; by
        default all. "generalised" includes the Bernoulli, binomial, Poisson, negative binomial and
        gamma families under their default links. Any other family or link compiles its own short
        loop when it is first used.
    """
    from skmixed import datasets

    for kind in kinds:
        check_option("Each kind", kind, tuple(KINDS))
    with warnings.catch_warnings():
        # These runs are far too short to converge.
        warnings.simplefilter("ignore")
        for kind in kinds or KINDS:
            for model, data in KINDS[kind](datasets):
                _use(model.fit(data), data.head(12))


def _use(model: Any, rows: Any) -> None:
    model.predict(rows)
    model.predict_interval(rows)
    model.log_predictive_density(rows)
    if hasattr(model, "random_effects_"):
        model.log_predictive_density(rows, effects="marginal")
