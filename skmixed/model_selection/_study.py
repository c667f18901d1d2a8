"""How each prior's estimates and intervals behave over simulated data sets."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skmixed._core import tables
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import (
    as_pair,
    check_count,
    check_option,
    seed_sequence,
    tail_probability,
)
from skmixed._formula.frame import as_frame
from skmixed._formula.messages import listing, warn
from skmixed.metrics._pipelines import final_step
from skmixed.model_selection import _candidates as candidates
from skmixed.model_selection import _parallel
from skmixed.model_selection._effects import StudyError, effects_loss

# A prior that fails on this many data sets in a row, from the first, is taken to be at fault.
_TRIALS = 10
_COLUMNS = ["estimate", "se", "lower", "upper"]


def prior_study(
    estimator: Any,
    priors: Any,
    simulate: Callable[[np.random.Generator], Any],
    truth: Mapping[str, float],
    *,
    n_replicates: int = 200,
    interval: str = "equal",
    level: float = 0.95,
    param: str = "prior",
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
        True values, by row label of `summary()` or `correlations()`.
    n_replicates : int, default=200
        The number of data sets.
    interval : {"equal", "hdi"}, default="equal"
        Equal-tailed or highest-density posterior intervals.
    level : float, default=0.95
        The intervals' nominal coverage.
    param : str, default="prior"
        The parameter of the model that takes each prior.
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
    """
    check_count("n_replicates", n_replicates, 1)
    check_option("interval", interval, ("equal", "hdi"))
    tail_probability(level)
    if not callable(simulate):
        raise ValueError(f"simulate must be a function of a random generator; got {simulate!r}.")
    if interval == "hdi" and not hasattr(final_step(estimator), "n_draws"):
        raise ValueError("interval='hdi' needs posterior draws: use a Bayesian estimator.")
    true = _read_truth(truth)
    models = {
        name: candidates.with_params(estimator, params)
        for name, params in candidates.read_candidates(priors, param).items()
    }
    settings = candidates.task_settings(_parallel.is_parallel(n_jobs))
    study = _Study(models, settings, simulate, list(true.index), level, interval)
    seeds = [each.spawn(2) for each in seed_sequence(random_state).spawn(n_replicates)]
    made = study.check(seeds[:_TRIALS])
    tasks = [functools.partial(study.replicate, pair, made.get(i)) for i, pair in enumerate(seeds)]
    replicates = _parallel.run_tasks(tasks, n_jobs, verbose, "replicate")

    fits = dict(zip(models, zip(*replicates, strict=True), strict=True))
    names = pd.Index(list(fits), name="prior", tupleize_cols=False)
    table = pd.concat([_summarise(each, true) for each in fits.values()])
    table.index = pd.MultiIndex.from_product([names, true.index])
    table.attrs["failures"] = failures = [
        {"prior": name, "replicate": index, "error": fit.error}
        for name, each in fits.items()
        for index, fit in enumerate(each)
        if fit.error is not None
    ]
    _parallel.warn_once([(name, fit.notices) for name, each in fits.items() for fit in each])
    if failures:
        warn(
            f"{len(failures)} of {n_replicates * len(models)} fits failed and are left out of the "
            "averages, which may flatter a prior; see n_failed and attrs['failures']. The first, "
            f"replicate {failures[0]['replicate']} under {failures[0]['prior']!r}: "
            f"{failures[0]['error']}"
        )
    return table


def _read_truth(truth: Any) -> pd.Series:
    values = dict(truth) if isinstance(truth, Mapping | pd.Series) else {}
    if not values or not all(isinstance(v, Real) and math.isfinite(v) for v in values.values()):
        raise ValueError(
            "truth must map labels of summary() or correlations() to finite numbers, as in "
            f"{{'sd(Intercept|group)': 1.0}}; got {truth!r}."
        )
    return pd.Series(values, dtype=float).rename_axis("parameter")


class UnknownLabelError(ValueError):
    """A label of `truth` that a fit lacks: mistyped, or a term that one data set could not fit."""


@dataclass
class _Fit:
    """One prior on one data set: a row of `_COLUMNS` for each parameter, or an error."""

    values: Floats | None = None
    loss: float | None = None
    error: str | None = None
    notices: list[_parallel.Notice] = field(default_factory=list)


@dataclass(frozen=True)
class _Study:
    models: dict[Any, Any]
    settings: dict[str, Any]
    simulate: Callable[[np.random.Generator], Any]
    labels: list[str]
    level: float
    interval: str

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

    def replicate(self, seeds: list[Any], made: Any) -> list[_Fit]:
        """Fit one data set under every prior."""
        data_seed, fit_seed = seeds
        with _parallel.recorded_warnings() as notices:
            made = self.draw(data_seed) if made is None else made
        fits = [self.attempt(name, made, fit_seed, {})[0] for name in self.models]
        for fit in fits:
            fit.notices += notices
        return fits

    def attempt(
        self, name: Any, made: Any, seed: Any, more: dict[str, Any]
    ) -> tuple[_Fit, Exception | None]:
        """Fit one data set under one prior. Only a fault in the study itself is raised."""
        settings = self.settings | more | {"random_state": candidates.draw_seed(seed)}
        with _parallel.recorded_warnings() as notices:
            try:
                if isinstance(made, Exception):
                    raise made
                frame, effects = made
                estimator = candidates.configured(self.models[name], **settings)
                model = candidates.fit_model(estimator, frame)
                loss = None if effects is None else effects_loss(model, effects, as_frame(frame))
                return _Fit(self.estimates(model), loss, None, notices), None
            except StudyError:
                raise
            except Exception as error:
                return _Fit(error=f"{type(error).__name__}: {error}", notices=notices), error

    def estimates(self, model: Any) -> Floats:
        """Return a row of `_COLUMNS` for each label."""
        options: dict[str, Any] = {"level": self.level}
        if hasattr(model, "draws_"):
            # The summary's diagnostics would cost more than the fit.
            options["interval"], known = self.interval, list(model.draws_.columns)
            wanted = [label for label in self.labels if label in known]
            draws = model.draws_[wanted or known[:1]]
            table = tables.draws_table(draws.to_numpy(), draws.columns, **options)
        else:
            table = model.summary(**options)
            known = list(table.index)
        others = [str(label) for label in self.labels if label not in known]
        is_correlation = any(label.startswith(("intra", "inter", "total")) for label in others)
        if is_correlation and hasattr(model, "correlations"):
            more = model.correlations(**options)
            table, known = pd.concat([table, more]), known + list(more.index)
        unknown = [label for label in self.labels if label not in known]
        if unknown:
            raise UnknownLabelError(
                f"truth names {listing(unknown)}, which the model does not report. Valid labels "
                f"are those of correlations(), if any, and {listing(known, 50)}."
            )
        values = table.loc[self.labels, _COLUMNS].to_numpy(dtype=float)
        if not np.isfinite(values[:, 0]).all():
            raise ValueError("An estimate is not finite.")
        return values


def _summarise(fits: tuple[_Fit, ...], truth: pd.Series) -> pd.DataFrame:
    """Average one prior's replicates. An interval with an end of NaN covers nothing."""
    done = [fit for fit in fits if fit.error is None]
    values = np.reshape([fit.values for fit in done], (len(done), len(truth), len(_COLUMNS)))
    estimate, se, lower, upper = (pd.DataFrame(each) for each in values.transpose(2, 0, 1))
    true = truth.to_numpy()
    measures = {
        "bias": estimate - true,
        "mse": (estimate - true) ** 2,
        "width": upper - lower,
        "coverage": ((lower <= true) & (true <= upper)).astype(float),
    }
    if any(fit.loss is not None for fit in done):
        measures["risk"] = pd.DataFrame([[fit.loss] * len(true) for fit in done], dtype=float)
    columns: dict[str, Any] = {"truth": true, "estimate": estimate.mean(), "se": se.mean()}
    with np.errstate(invalid="ignore"):
        for name, each in measures.items():
            columns |= {name: each.mean(), f"{name}_mcse": each.sem()}
    warned = [any(issubclass(kind, ConvergenceWarning) for kind, _ in fit.notices) for fit in done]
    counts = {"n_replicates": len(done), "n_failed": len(fits) - len(done)}
    return pd.DataFrame(columns | counts | {"n_unconverged": sum(warned)})
