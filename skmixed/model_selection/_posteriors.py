"""The posteriors of several candidates on the same rows, from as few fits as will do."""

import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmixed._core.prior_conflicts import OPENING as CONFLICT
from skmixed._core.protocols import Posterior, view_of
from skmixed._core.reweighting import Density, Picks, Reweighted, Training, signature
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import seed_sequence
from skmixed.metrics._pipelines import final_step, model_inputs, transformers
from skmixed.model_selection._anchors import Cover, Sample, Served, cover
from skmixed.model_selection._candidates import draw_seed
from skmixed.model_selection._parallel import Notice, recorded_warnings

_PRIORS = ("prior", "coef_prior", "dispersion_prior", "variance_prior", "mean_prior")
# Two candidates are both the ends of their range, so each would be fitted anyway.
_FEWEST = 3
# A fit with fewer draws, or chains further apart, serves no other candidate.
_FEWEST_DRAWS, _MAX_R_HAT = 200, 1.05
_UNWEIGHED_PEAKS = "several peaks"


def sharing(models: Mapping[Any, Any], reuse: bool) -> list[dict[Any, Any]]:
    """Group the candidates that differ only in their priors. Without `reuse`, each is alone."""
    groups: dict[Hashable, dict[Any, Any]] = {}
    for name, estimator in models.items():
        model = final_step(estimator)
        key: Any = object()
        if reuse and isinstance(view := view_of(model), Reweighted):
            rest = {k: v for k, v in model.get_params(deep=False).items() if k not in _PRIORS}
            key = type(model), view.design_key(), signature([transformers(estimator), rest])
        groups.setdefault(key, {})[name] = estimator
    return [
        each
        for group in groups.values()
        for each in ([group] if len(group) >= _FEWEST else [dict([pair]) for pair in group.items()])
    ]


@dataclass(frozen=True)
class Weighted:
    """A candidate's posterior: fitted models, and weights on their draws as (models, draws).

    A candidate that was fitted itself has one model, and no weights. `pooled` is then the same
    posterior from its neighbours' draws too, if it has any.
    """

    models: list[Any]
    weights: Floats | None
    r_hat: float
    ess_bulk: float
    seconds: float
    notices: list[Notice]
    pooled: "Weighted | None" = None

    def picks(self) -> Picks:
        """Return each model with some draws: as many in all as one fit has, of equal weight."""
        count = len(self.models[0].draws_)
        if self.weights is None:
            return [(self.models[0], np.arange(count))]
        at = np.searchsorted(self.weights.cumsum(), (np.arange(count) + 0.5) / count)
        return [(model, at[at // count == a] % count) for a, model in enumerate(self.models)]

    def draws(self) -> pd.DataFrame:
        """Return `picks` as one table in the form of `draws_`. Its chains mean nothing."""
        like = self.models[0].draws_
        values = np.concatenate([model.draws_.to_numpy()[at] for model, at in self.picks()])
        return pd.DataFrame(values, like.index, like.columns)


@dataclass
class Posteriors:
    """A group's results by name; a fit that failed leaves its error.

    `pipeline` has the fitted transformers, and `X` and `y` are what they gave.
    """

    pipeline: Any
    X: Any = None
    y: Any = None
    results: dict[Any, Weighted | Exception] = field(default_factory=dict)
    training: Training | None = None
    densities: dict[Any, list[Density]] = field(default_factory=dict)
    covers: list[Cover] = field(default_factory=list)


def posteriors(
    group: Mapping[Any, Any],
    X: Any,
    y: Any,
    weights: Floats | None,
    *,
    checked: bool = False,
    thrifty: bool = True,
    tick: Callable[[], Any] = lambda: None,
) -> Posteriors:
    """Return the posterior of each of a `sharing` group's unfitted estimators.

    With `checked`, reweighted candidates too are checked for priors that conflict with the data.
    `thrifty` is as in `cover`, and `tick` is called after each fit.
    """
    began, found = time.perf_counter(), Posteriors(clone(next(iter(group.values()))))
    try:
        with recorded_warnings() as common:
            found.X, found.y = model_inputs(found.pipeline, X, y, fit=True)
    except Exception as error:
        found.results = dict.fromkeys(group, error)
        return found
    models = {name: final_step(each) for name, each in group.items()}
    own = _resolve(found, models, weights) if len(group) > 1 else {}
    anchors: list[Any] = []

    def fit(name: Any) -> Sample | None:
        result = _fit(models[name], len(anchors), found.X, found.y, weights)
        tick()
        if isinstance(result, Exception):
            found.results[name] = result
            return None
        found.results[name] = replace(result, notices=common + result.notices)
        if name not in found.densities or not _may_serve(result):
            return None
        assert found.training is not None
        (model,) = result.models
        anchors.append(name)
        return Sample(model, found.training.values(model), result.r_hat, result.ess_bulk)

    spaces: dict[Hashable, dict[Any, list[Density]]] = {}
    for name, terms in found.densities.items():
        space = tuple(None if each.log else each.key for each in terms)
        spaces.setdefault(space, {})[name] = terms
    found.covers = [cover(each, fit, thrifty=thrifty) for each in spaces.values()]
    for name in (name for name in group if name not in found.densities):
        fit(name)
    fitting = sum(each.seconds for each in found.results.values() if isinstance(each, Weighted))
    served = {name: each for part in found.covers for name, each in part.served.items()}
    share = (time.perf_counter() - began - fitting) / max(len(served), 1)
    for name, each in served.items():
        result = _reweighted(each, found, own, name, share)
        if checked:
            assert found.training is not None
            with recorded_warnings() as notices:
                found.training.check(models[name], result.picks())
            result = replace(result, notices=result.notices + notices)
        found.results[name] = result
    for name, each in (pair for part in found.covers for pair in part.pooled.items()):
        if isinstance(alone := found.results[name], Weighted):
            pooled = _reweighted(each, found, own, name, 0.0)
            found.results[name] = replace(alone, pooled=pooled)
    found.results = {name: found.results[name] for name in group}
    return found


def _resolve(
    found: Posteriors, models: dict[Any, Any], weights: Floats | None
) -> dict[Any, list[Notice]]:
    """Fill in the training rows and the densities, and return each prior's own warnings.

    Whatever fails here is left to a fit, which reports it as a fit would.
    """
    view, own = view_of(next(iter(models.values()))), {}
    assert isinstance(view, Reweighted)
    try:
        with recorded_warnings():
            found.training = view.training(found.X, found.y, weights)
    except Exception:
        return {}
    with recorded_warnings() as notices:
        for name, model in models.items():
            before = len(notices)
            try:
                found.densities[name] = found.training.resolve(model)
            except Exception:
                continue
            own[name] = notices[before:]
    return own


def _fit(model: Any, index: int, X: Any, y: Any, weights: Floats | None) -> Weighted | Exception:
    model, began = clone(model), time.perf_counter()
    try:
        if index:
            # With one seed, like posteriors would get like draws, and count for too much together.
            seed = seed_sequence(model.random_state).spawn(index + 1)[-1]
            model.set_params(random_state=draw_seed(seed))
        with recorded_warnings() as notices:
            model.fit(X, y, **({} if weights is None else {"sample_weight": weights}))
    except Exception as error:
        return error
    view = view_of(model)
    r_hat, ess = view.convergence() if isinstance(view, Posterior) else (np.nan, np.nan)
    return Weighted([model], None, r_hat, ess, time.perf_counter() - began, notices)


def _may_serve(result: Weighted) -> bool:
    return (
        len(result.models[0].draws_) >= _FEWEST_DRAWS
        and result.r_hat <= _MAX_R_HAT
        and not any(_UNWEIGHED_PEAKS in message for _, message in result.notices)
    )


def _reweighted(
    served: Served, found: Posteriors, own: dict[Any, list[Notice]], name: Any, seconds: float
) -> Weighted:
    """Give a candidate its priors' own warnings, and those of its main anchor's data and chains."""
    main = served.anchors[served.weights.sum(axis=1).argmax()].name
    anchor = found.results[main]
    assert isinstance(anchor, Weighted)
    notices = [
        each
        for each in anchor.notices
        if each not in own[main] and not each[1].startswith(CONFLICT)
    ]
    models = [each.sample.model for each in served.anchors]
    return Weighted(
        models, served.weights, served.r_hat, served.ess_bulk, seconds, notices + own[name]
    )
