"""Many refits of one model, in batches whose results do not depend on where they run."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmixed._core.parallel import is_parallel, run_tasks
from skmixed._engine.arrays import VALUES_AT_ONCE, Floats, Ints
from skmixed._engine.threads import one_blas_thread
from skmixed._formula.arguments import check_count, seed_sequence
from skmixed._formula.frame import Table
from skmixed._formula.messages import warn
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.refitting.correlated import maximum_of
from skmixed._models.mixed.engine.refitting.maximum import Failure, Maximum, Point, take_rows
from skmixed._models.mixed.engine.responses import repeated_for, with_responses
from skmixed._models.mixed.engine.standardise import is_linear
from skmixed._models.mixed.resampling.replicas import replica
from skmixed._models.mixed.resampling.rows import Units, simulated, training_problem
from skmixed._models.mixed.results.scalars import coef_values
from skmixed._models.mixed.results.summary import shown_order, variance_rows, variance_values
from skmixed._models.mixed.view import MaximumView

#: Gives the numbers for one refit, from its design, its estimates and a way to get its rows.
Measure = Callable[[DesignSpec, Point, Callable[[], Problem]], Any]

LIKELIHOOD_FIT = (
    "a mixed model fitted by likelihood, as from MixedRegressor, MixedClassifier or "
    "MultivariateMixedRegressor"
)
SEPARATED = "some responses were predicted perfectly"


class Training:
    """A likelihood fit with its rows, which the caller has checked."""

    def __init__(self, view: MaximumView, table: Table, y: Any, caller: str) -> None:
        self.model, self.spec, self.truth = view.model, view.spec, view.mean_fit.parameters
        if view.status().startswith("NO MAXIMUM"):
            raise ValueError(
                f"{caller} needs a fit that found a maximum, and this one ended with "
                f"{view.status()!r}. Simplify the model, or use a Bayesian estimator."
            )
        linear = self.model._linear_model()
        kept = [linear.training_rows(table, y, j) for j in range(len(self.spec.parts))]
        self.problem, self._positions = training_problem(self.spec, table, y, linear.context, kept)
        self._table, (self.reml, self.n_quad) = table, view.method()

    def maximum(self, *, reml: bool = True) -> Maximum:
        """Return where the fit's search ends; without `reml`, that for the plain likelihood."""
        with one_blas_thread():
            return maximum_of(self.problem, reml=reml and self.reml, n_quad=max(self.n_quad, 1))

    def units(self, by: Any) -> Units:
        """Return the groups of a column or factor, of "auto", or for None the rows."""
        return Units(self.spec, self.problem, self._table, self._positions, by)


class Results(NamedTuple):
    """A row of numbers for each replicate, NaN where it failed; and how many failed."""

    values: Floats
    failed: Ints


@dataclass(frozen=True)
class Runner:
    """Where replicates run, and whether they show their progress."""

    n_jobs: int | None
    verbose: bool

    def __post_init__(self) -> None:
        is_parallel(self.n_jobs)

    def random(
        self, work: Callable[..., Any], count: int, size: int, random_state: Any
    ) -> list[Any]:
        """Return the results of ``work(number, rng)`` for batches of `size`, `count` in all."""
        count = check_count("n_replicates", count, 2)
        sizes = [min(size, count - start) for start in range(0, count, size)]
        rngs = map(np.random.default_rng, seed_sequence(random_state).spawn(len(sizes)))
        return self.run(
            [functools.partial(work, *each) for each in zip(sizes, rngs, strict=True)], sizes
        )

    def run(self, tasks: Sequence[Callable[[], list[Any]]], sizes: Sequence[int]) -> list[Any]:
        """Return the tasks' lists as one."""
        batches = run_tasks(tasks, self.n_jobs, bool(self.verbose), "fit", sizes)
        return [each for batch in batches for each in batch]


def batch_size(problem: Problem, *, together: bool = False) -> int:
    """Return the replicates in one task: more of those linear fits that step `together`."""
    most = 250 if together and is_linear(problem) else 25
    return int(np.clip(VALUES_AT_ONCE // 4 // len(problem.y), 2, most))


def collected(found: list[Any], what: str, fate: str, width: int) -> Results:
    """Stack the replicates' numbers, and warn of the failures by their reasons."""
    values, failed = np.full((len(found), width), np.nan), []
    for b, each in enumerate(found):
        if isinstance(each, Failure):
            failed.append(b)
        else:
            values[b] = each
    if failed:
        counts = collections.Counter(str(found[b]) for b in failed).most_common()
        reasons = "; ".join(f"in {count:,}, {reason}" for reason, count in counts)
        message = f"{len(failed):,} of {len(found):,} {what} failed ({reasons})"
        if len(failed) == len(found):
            raise ValueError(f"{message}. Simplify the model, or use a Bayesian estimator.")
        warn(f"{message}. {fate}", ConvergenceWarning)
    return Results(values, np.array(failed, dtype=np.int64))


def _measured(measure: Measure, spec: DesignSpec, point: Point | Failure, rows: Any) -> Any:
    if isinstance(point, Failure):
        return point
    try:
        return Failure(SEPARATED) if point.is_separated else measure(spec, point, rows)
    except Failure as failure:
        return failure.with_traceback(None)


def parametric(
    spec: DesignSpec, maximum: Maximum, truth: Any, measure: Measure, count: int, rng: Any
) -> list[Any]:
    """Measure the fits to responses simulated from `truth`."""
    responses = simulated(maximum.problem, truth, count, rng)
    return [
        _measured(measure, spec, point, functools.partial(with_responses, maximum.problem, y))
        for point, y in zip(maximum.to_responses(responses), responses, strict=True)
    ]


def regrouped(
    spec: DesignSpec, maximum: Maximum, units: Units, measure: Measure, choices: Iterator[Ints]
) -> list[Any]:
    """Measure the fits to each choice of units."""
    found = []
    for some in map(units.take, choices):
        rows = functools.partial(take_rows, maximum.problem, some.rows, some.codes)
        point = maximum.to_rows(some.rows, some.codes)
        found.append(_measured(measure, some.describe(spec), point, rows))
    return found


def of_replica(model: Any, function: Callable[[Any], Any]) -> Measure:
    """Return the measure that calls a function on the refitted estimator."""
    return lambda spec, point, rows: function(replica(model, spec, point, rows))


def summary_values(spec: DesignSpec) -> Measure:
    """Return the measure that gives the summary's rows; NaN for a correlation with no variance."""
    rows, order = variance_rows(spec), shown_order(spec)
    structural = [c for c, row in enumerate(rows) if row.is_structural]
    plain = [(c, row) for c, row in enumerate(rows) if row.kind == "cor" and not row.is_structural]

    def measure(_: DesignSpec, point: Point, __: Any) -> Floats:
        values = variance_values(rows, point.parameters)[0]
        if point.correlations is not None:
            values[structural] = point.correlations[0, : len(structural)]
        for c, row in plain:
            root = point.parameters.roots[row.owner][0]
            if not all(root[term].any() for term in row.terms):
                values[c] = np.nan
        return np.concatenate([coef_values(spec, point.parameters.coef)[0], values])[order]

    return measure


def likelihood_ratios(
    small: Maximum, large: Maximum, truth: Any, count: int, rng: Any
) -> list[Any]:
    """Return twice the large model's gain on responses simulated from the small one."""
    responses, found = simulated(small.problem, truth, count, rng), list[Any]()
    fits = small.to_responses(responses), large.to_responses(repeated_for(large.problem, responses))
    for few, many in zip(*fits, strict=True):
        if isinstance(few, Failure) or isinstance(many, Failure):
            found.append(few if isinstance(few, Failure) else many)
        else:
            found.append(max(2 * (many.loglik - few.loglik), 0.0))
    return found
