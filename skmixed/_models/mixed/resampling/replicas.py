"""A copy of a fitted estimator that holds the fit to other rows."""

import functools
from collections.abc import Callable
from typing import Any

from skmixed._core.parallel import recorded_warnings
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.refitting.maximum import Failure, Point
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.results.importances import column_variances

# What the estimates alone can answer. Errors, effects and the rest take a whole fit.
_QUICK = frozenset({"fixed_effects_", "coef_", "intercept_", "covariance_", "loglik_"})


def _copy(model: Any, spec: DesignSpec) -> Any:
    twin = object.__new__(type(model))
    # Parameters that were set after the fit must not change the refit.
    vars(twin).update(vars(model), **model._fitted_with, _spec=spec, n_obs_=spec.n_obs)
    return twin


def refitted(
    model: Any, spec: DesignSpec, problem: Problem, *, whole: bool = True, start: Any = None
) -> Any:
    """Return the estimator fitted to these arrays; unless `whole`, just enough for its tests."""
    twin = _copy(model, spec)
    try:
        with recorded_warnings():
            twin._fit = twin._fit_arrays(problem, start)
    except ValueError:
        raise Failure("the likelihood had no maximum") from None
    if twin._status.startswith("NO MAXIMUM"):
        raise Failure("the likelihood had no maximum")
    if "NOT CONVERGED" in twin._status:
        raise Failure("the search did not converge")
    if whole:
        twin._keep_averages(problem)
        twin._column_variances = column_variances(spec, problem, twin._fit)
    return twin


@functools.cache
def _unfinished(kind: type) -> type:
    """Return a subclass whose instance turns into a whole fit when more is asked of it."""

    def __getattribute__(self: Any, name: str) -> Any:
        state = object.__getattribute__(self, "__dict__")
        if name in _QUICK:
            return getattr(state["sketch"], name)
        whole = state["finish"]()
        state.clear()
        state.update(vars(whole))
        self.__class__ = kind
        return getattr(self, name)

    return type(kind.__name__, (kind,), {"__getattribute__": __getattribute__})


def replica(model: Any, spec: DesignSpec, point: Point, rows: Callable[[], Problem]) -> Any:
    """Return the estimator at `point`. It is fitted to `rows()` only if the point is not enough."""
    sketch = _copy(model, spec)
    sketch._fit = MixedFit(point.parameters, (), (), model._fit.kept, 0)
    sketch.loglik_ = point.loglik
    kind: Any = type(model)
    twin: Any = object.__new__(_unfinished(kind))
    twin.sketch, twin.finish = sketch, lambda: refitted(model, spec, rows())
    return twin
