"""How each prior's estimates and intervals behave over simulated data sets."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.protocols import has_view, view_of
from skmixed._formula.arguments import (
    as_pair,
    check_count,
    check_option,
    seed_sequence,
    tail_probability,
)
from skmixed._formula.frame import as_frame
from skmixed._formula.messages import warn
from skmixed.metrics._pipelines import final_step
from skmixed.model_selection import _candidates as candidates
from skmixed.model_selection import _parallel
from skmixed.model_selection._effects import StudyError, effects_loss
from skmixed.model_selection._posteriors import posteriors, sharing
from skmixed.model_selection._study_table import Fit, study_table
from skmixed.model_selection._targets import Targets, UnknownLabelError

# A prior that fails on this many data sets in a row, from the first, is taken to be at fault.
_TRIALS = 10


def prior_study(
    estimator: Any,
    priors: Any,
    simulate: Callable[[np.random.Generator], Any],
    truth: Mapping[str, Any],
    *,
    n_replicates: int = 200,
    interval: str = "equal",
    level: float = 0.95,
    param: str = "prior",
    reuse: str | bool = "auto",
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Measure bias, error and coverage under each prior, on the same simulated data sets.

    Parameters
    ----------
    estimator : estimator or Pipeline
        The model. One without priors can be studied with ``priors={"name": None}``.
    priors : dict or list
        ``{name: prior}``, or priors named by their `repr`. None is the model's default.
    simulate : callable
        ``simulate(rng)`` returns a data frame, or ``(frame, effects)`` with the true group effects:
        a frame laid out as in `random_effects_`, a Series, an array in the order of the sorted
        labels, or ``{factor: one of these}``. It should draw only from `rng`, a NumPy Generator.
    truth : dict
        True values, by row label of `summary()` or `correlations()`. An ``sd(...)`` may be written
        ``var(...)``, and a ``cor(...)`` ``cov(...)``. Anything else is given as
        ``{name: (function, value)}``, where the function takes `draws_` and returns a value a draw.
    n_replicates : int, default=200
        The number of data sets.
    interval : {"equal", "hdi"}, default="equal"
        Equal-tailed or highest-density posterior intervals.
    level : float, default=0.95
        The intervals' nominal coverage.
    param : str, default="prior"
        The parameter of the model that takes each prior, or "grid" as in `PriorSearchCV`.
    reuse : "auto" or False, default="auto"
        "auto" fits a few priors to each data set and reweights their draws for the others, as in
        `PriorSearchCV`. False fits every one.
    n_jobs : int, optional
        How many replicates joblib runs at once. Results do not depend on it.
    random_state : int, Generator or RandomState, optional
        Seeds each data set and its fits, in place of the model's own seed.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        Indexed by prior and parameter. `truth` is followed by means over the replicates: of the
        `estimate`, its standard error `se`, and of `bias`, `mse`, interval `width` and `coverage`.
        Given true effects, `risk` is the mean over groups of their squared error, summed over terms
        and factors. These last five have Monte Carlo errors, as in `bias_mcse`. `n_replicates`
        counts the fits behind a row, `n_unconverged` those of them that warned of their
        convergence, and `n_failed` the rest, whose errors ``attrs["failures"]`` lists.
        ``attrs["replicates"]`` has each fit's estimates, by prior, replicate and parameter.
    """
    check_count("n_replicates", n_replicates, 1)
    check_option("interval", interval, ("equal", "hdi"))
    tail_probability(level)
    if not isinstance(reuse, bool | np.bool_) and str(reuse) != "auto":
        raise ValueError(f"reuse must be 'auto' or False; got {reuse!r}.")
    if not callable(simulate):
        raise ValueError(f"simulate must be a function of a random generator; got {simulate!r}.")
    if interval == "hdi" and not hasattr(final_step(estimator), "n_draws"):
        raise ValueError("interval='hdi' needs posterior draws: use a Bayesian estimator.")
    targets = Targets.read(truth, level, interval)
    if targets.functions and not hasattr(final_step(estimator), "n_draws"):
        raise ValueError("A function in truth needs posterior draws: use a Bayesian estimator.")
    models = {
        name: candidates.with_params(estimator, params)
        for name, params in candidates.read_candidates(priors, param).items()
    }
    settings = candidates.task_settings(_parallel.is_parallel(n_jobs))
    may_reuse = bool(reuse) and all(has_view(final_step(each)) for each in models.values())
    groups = [list(group) for group in sharing(models, may_reuse)]
    study = _Study(models, settings, simulate, targets, groups)
    seeds = [each.spawn(2) for each in seed_sequence(random_state).spawn(n_replicates)]
    made = study.check(seeds[:_TRIALS])
    tasks = [functools.partial(study.replicate, pair, made.get(i)) for i, pair in enumerate(seeds)]
    replicates = _parallel.run_tasks(tasks, n_jobs, verbose, "replicate")

    fits: dict[Any, Sequence[Fit]] = dict(zip(models, zip(*replicates, strict=True), strict=True))
    table = study_table(fits, targets.truth)
    _parallel.warn_once([(name, fit.notices) for name, each in fits.items() for fit in each])
    if failures := table.attrs["failures"]:
        warn(
            f"{len(failures)} of {n_replicates * len(models)} fits failed and are left out of the "
            "averages, which may flatter a prior; see n_failed and attrs['failures']. The first, "
            f"replicate {failures[0]['replicate']} under {failures[0]['prior']!r}: "
            f"{failures[0]['error']}"
        )
    return table


@dataclass(frozen=True)
class _Study:
    models: dict[Any, Any]
    settings: dict[str, Any]
    simulate: Callable[[np.random.Generator], Any]
    targets: Targets
    groups: list[list[Any]]

    def draw(self, seed: np.random.SeedSequence) -> tuple[Any, Any] | Exception:
        """Return a frame and its true effects, or why there are none."""
        try:
            made = as_pair(self.simulate(np.random.default_rng(seed)))
        except Exception as error:
            return error
        if isinstance(made, tuple) and len(made) == 2:
            return made
        if made is None or isinstance(made, tuple):
            raise StudyError("simulate must return a data frame, or (frame, true group effects).")
        return made, None

    def check(self, seeds: list[Any]) -> dict[int, Any]:
        """Raise now if some prior never works. Return the data sets made, to be used again."""
        made: dict[int, Any] = {}
        for name in self.models:
            errors = []
            for index, (data_seed, fit_seed) in enumerate(seeds):
                if index not in made:
                    made[index] = self.draw(data_seed)
                _, error = self.attempt(name, made[index], fit_seed, candidates.TRIAL)
                if error is not None and not isinstance(error, UnknownLabelError):
                    _, error = self.attempt(name, made[index], fit_seed, {})
                if error is None:
                    break
                errors.append(error)
            else:
                usual = max(errors, key=lambda one: sum(str(one) == str(e) for e in errors))
                usual.add_note(f"The first {len(seeds)} replicates all failed under {name!r}.")
                raise usual
        return made

    def replicate(self, seeds: list[Any], made: Any) -> list[Fit]:
        """Fit one data set under every prior."""
        data_seed, fit_seed = seeds
        with _parallel.recorded_warnings() as notices:
            made = self.draw(data_seed) if made is None else made
        fits: dict[Any, Fit] = {}
        for names in self.groups:
            if len(names) > 1 and not isinstance(made, Exception):
                fits |= self.shared(names, made, fit_seed)
        for name in self.models:
            if name not in fits:
                fits[name], _ = self.attempt(name, made, fit_seed, {})
            fits[name].notices += notices
        return [fits[name] for name in self.models]

    def shared(self, names: list[Any], made: Any, seed: Any) -> dict[Any, Fit]:
        """Serve several priors from a few fits. Whatever fails is left to a fit of its own."""
        settings = self.settings | {"random_state": candidates.draw_seed(seed)}
        group = {name: candidates.configured(self.models[name], **settings) for name in names}
        fits = {}
        for name, found in posteriors(group, made[0], None, None, checked=True).results.items():
            if isinstance(found, Exception):
                continue
            model: Any = found.models[0]
            with contextlib.suppress(Exception), _parallel.recorded_warnings() as notices:
                if found.weights is not None:
                    view: Any = view_of(model)
                    model = view.resampled(found.picks()) or SimpleNamespace()
                    model.draws_ = found.draws()
                fits[name] = self.measure(model, made, found.notices, found.weights is not None)
                fits[name].notices += notices
        return fits

    def measure(
        self, model: Any, made: Any, notices: list[_parallel.Notice], reused: bool = False
    ) -> Fit:
        """Compare a fitted model with the truth."""
        frame, effects = made
        loss = None if effects is None else effects_loss(model, effects, as_frame(frame))
        return Fit(self.targets.estimates(model), loss, None, list(notices), reused)

    def attempt(
        self, name: Any, made: Any, seed: Any, more: dict[str, Any]
    ) -> tuple[Fit, Exception | None]:
        """Fit one data set under one prior. Only a fault in the study itself is raised."""
        settings = self.settings | more | {"random_state": candidates.draw_seed(seed)}
        with _parallel.recorded_warnings() as notices:
            try:
                if isinstance(made, Exception):
                    raise made
                estimator = candidates.configured(self.models[name], **settings)
                fit = self.measure(candidates.fit_model(estimator, made[0]), made, [])
                return replace(fit, notices=notices), None
            except StudyError:
                raise
            except Exception as error:
                return Fit(error=f"{type(error).__name__}: {error}", notices=notices), error
