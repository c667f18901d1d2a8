"""The candidates of a search or study: each is a dict of parameters for one estimator."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from skmixed._engine.arrays import Floats
from skmixed.metrics._pipelines import final_step, model_inputs
from skmixed.model_selection._names import grid_names

# A fit this short checks a prior and compiles its kernels, which workers then find on disk.
TRIAL = {"n_draws": 20, "n_warmup": 20, "n_chains": 1}


def read_candidates(priors: Any, param: str) -> dict[Any, dict[str, Any]]:
    """Return each candidate's parameters, by its name."""
    if param == "prior" and isinstance(priors, Mapping) and isinstance(priors.get(param), list):
        raise ValueError("priors holds a list under 'prior', as a grid does. Pass param='grid'.")
    if param != "grid":
        return {name: {str(param): prior} for name, prior in _name_priors(priors).items()}
    try:
        grid = priors if isinstance(priors, ParameterGrid) else ParameterGrid(priors)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "With param='grid', priors must be a dict of lists, or a list of such dicts, as in "
            f"{{'prior': [HuangWand(), LKJ()], 'prior__scale': [1, 10]}}. {error}"
        ) from None
    order = list(dict.fromkeys(key for each in grid.param_grid for key in each))
    points = [{key: point[key] for key in order if key in point} for point in grid]
    if not points:
        raise ValueError(f"With param='grid', priors must not be empty; got {priors!r}.")
    return dict(zip(grid_names(points), points, strict=True))


def _name_priors(priors: Any) -> dict[Any, Any]:
    if isinstance(priors, Mapping):
        named = dict(priors)
    elif isinstance(priors, Iterable) and not isinstance(priors, str):
        named = {}
        for prior in priors:
            if repr(prior) in named:
                raise ValueError(
                    f"priors holds {prior!r} twice. Drop one, or pass a dict {{name: prior}}."
                )
            named[repr(prior)] = prior
    else:
        named = {}
    if not named:
        raise ValueError(
            f"priors must be a list of priors or a dict {{name: prior}}, not empty; got {priors!r}."
        )
    return named


def with_params(estimator: Any, params: Mapping[str, Any]) -> Any:
    """Return an unfitted copy of a model or pipeline. A bare name addresses its last step."""
    copy = clone(estimator)
    # An object is set before its parts, or it would undo them.
    for key in sorted(params, key=lambda each: each.count("__")):
        _set(copy, key, clone(params[key], safe=False))
    return copy


def _set(estimator: Any, key: str, value: Any) -> None:
    head = key.partition("__")[0]
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        if key.startswith(f"{name}__"):
            _set(last, key.removeprefix(f"{name}__"), value)
        elif head in estimator.named_steps and head not in final_step(last).get_params(deep=False):
            estimator.set_params(**{key: value})
        else:
            _set(last, key, value)
    elif head in (own := estimator.get_params(deep=False)):
        estimator.set_params(**{key: value})
    elif value is not None or key != "prior":
        valid = [name for name in own if name.endswith("prior")]
        advice = "Use a Bayesian estimator"
        if valid or not head.endswith("prior"):
            advice = (
                f"Set param, or a grid's key, to one of {valid + sorted(own.keys() - {*valid})}"
            )
        raise ValueError(f"{type(estimator).__name__} has no parameter {key!r}. {advice}.")


def seeded(estimator: Any, seed: int) -> Any:
    """Return an unfitted copy, which takes the seed unless it has its own."""
    has_own = getattr(final_step(estimator), "random_state", None) is not None
    return clone(estimator) if has_own else configured(estimator, random_state=seed)


def configured(estimator: Any, **settings: Any) -> Any:
    """Return an unfitted copy, with those of the settings that its last step has."""
    copy = clone(estimator)
    own = final_step(copy).get_params(deep=False)
    final_step(copy).set_params(**{name: settings[name] for name in settings.keys() & own.keys()})
    return copy


def task_settings(parallel: bool) -> dict[str, Any]:
    """Return the settings that keep one fit among many quiet, and to its own core."""
    return {"verbose": False} | ({"n_jobs": 1} if parallel else {})


def draw_seed(seed: np.random.SeedSequence) -> int:
    """Return an integer for an estimator's `random_state`."""
    return int(seed.generate_state(1)[0])


def fit_model(estimator: Any, X: Any, y: Any = None, weights: Floats | None = None) -> Any:
    """Fit a model or pipeline in place, and return its last step."""
    X, y = model_inputs(estimator, X, y, fit=True)
    options = {} if weights is None else {"sample_weight": weights}
    return final_step(estimator).fit(X, y, **options)
