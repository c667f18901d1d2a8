"""Sample many persons with scattered missing cells, without drawing those cells.

A jump runs the sweep's updates with the likelihood replaced by its `Expansion`, forwards or
backwards on the toss of a coin. That is reversible under the approximate posterior, so accepting it
by the change in the *excess*, the exact log-likelihood less the expansion, leaves the exact
posterior invariant. Only the excess visits the persons.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner, kernel
from skmixed._engine.priors import PriorTable, log_prior_variance
from skmixed._models.domains.engine import slicing
from skmixed._models.domains.engine.chain import DomainChain, DomainPriors
from skmixed._models.domains.engine.coefficients import (
    CoefficientSpace,
    begin_system,
    update_coefficients,
)
from skmixed._models.domains.engine.cohort import (
    Cohort,
    CohortSpace,
    cohort,
    cohort_space,
    log_likelihoods,
)
from skmixed._models.domains.engine.expansion import (
    Expansion,
    add_expansion,
    expand,
    locate,
    slope,
    straightened,
    third_slope,
)
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import Patterns, plan_sweep
from skmixed._models.domains.engine.tails import Tails

# Reading this many cells costs about as much as drawing one.
_READ_PER_DRAWN = 120
# Drawn cells leave a chain correlated, so it needs about this many sweeps to match a transition.
_SWEEPS_PER_DRAW = 1.5
_MAX_PASSES, _MAX_JUMPS = 2, 6
# A cohort of more cells than this outgrows the cache, and is read once for several proposals.
_CELLS_IN_CACHE, _MAX_QUEUE = 500_000, 16
_PILOT_SWEEPS, _TRIAL_JUMPS = 30, 100
# A transition has enough jumps that all are refused no more often than this.
_STILL = 0.06
# A chain begins to jump once its excess is this small. Far out, jumps could all be refused, so
# one draw in so many still comes from the ordinary sweep.
_SETTLED, _SWEEP_EVERY = 3.0, 200


class Plan(NamedTuple):
    """What all of a run's chains need in order to jump."""

    persons: Cohort
    expansion: Expansion
    level: float  # the log-likelihood at the expansion's centre
    n_passes: int  # rounds of updates in a jump
    n_jumps: int  # in a transition
    queue: int = 1  # proposals that share one reading of the persons


class JumpSpace(NamedTuple):
    """Workspace of this module's kernels."""

    reading: CohortSpace
    moved: Floats  # (P,)
    change: Floats  # (J, J)
    x: Floats
    proposals: Floats  # (queue, draw): each is made from the one before, as if that were accepted
    excesses: Floats  # (queue,)
    place: Floats  # (2,): the excess of the chain's state, and the proposals that still wait


def jump_space(layout: ParameterLayout, persons: Cohort, queue: int) -> JumpSpace:
    """Allocate one chain's workspace."""
    variances = layout.sections()[3]
    return JumpSpace(
        reading=cohort_space(persons, queue),
        moved=np.zeros(len(layout.position)),
        change=np.zeros((len(layout.domain),) * 2),
        x=np.zeros(len(layout.group) + variances.stop - variances.start),
        proposals=np.zeros((queue, variances.stop)),
        excesses=np.zeros(queue),
        place=np.zeros(2),
    )


@kernel
def _measure(layout: ParameterLayout, plan: Plan, draws: Floats, space: JumpSpace) -> None:
    """Write the draws' `excesses`."""
    expansion, x, n, out = plan.expansion, space.x, len(layout.group), space.excesses
    log_likelihoods(layout, plan.persons, draws, space.reading, out)
    for k in range(len(draws)):
        out[k] -= plan.level
        locate(expansion, draws[k], x)
        for a in range(len(x)):
            out[k] -= 0.5 * x[a] * (expansion.gradient[a] + slope(expansion, a, x))
            if a >= n:
                out[k] -= x[a] * third_slope(expansion, layout.position, a - n, x, space.moved)


def excess(layout: ParameterLayout, plan: Plan, draw: Floats, space: JumpSpace) -> float:
    """Return the exact log-likelihood less the expansion, which is 0 at its centre."""
    _measure(layout, plan, draw[None], space)
    return float(space.excesses[0])


@inner
def _update_variances(
    expansion: Expansion,
    position: Ints,
    variances: Floats,
    x: Floats,
    moved: Floats,
    table: PriorTable,
    rows: Ints,
    backward: bool,
    state: slicing.Slice,
    rng: np.random.Generator,
) -> None:
    """Slice-sample each person variance under the expansion."""
    for step in range(len(variances)):
        k = len(variances) - 1 - step if backward else step
        if rows[k] < 0:
            continue
        a = len(x) - len(variances) + k
        centre, curvature = expansion.centre[a], expansion.information[a, a]
        linear = slope(expansion, a, x) + curvature * x[a]
        linear += third_slope(expansion, position, k, x, moved)
        slicing.begin(state, variances[k], min(5.0 / (centre * math.sqrt(abs(curvature))), 1.0))
        while True:
            variances[k] = slicing.trial(state)
            x[a] = straightened(variances[k] - centre, expansion.scales[k])
            density = x[a] * (linear - 0.5 * curvature * x[a])
            density += log_prior_variance(table, rows[k], variances[k])
            if slicing.finished(state, density, rng):
                break


@inner
def _propose(
    layout: ParameterLayout,
    plan: Plan,
    priors: DomainPriors,
    draw: Floats,
    space: JumpSpace,
    solver: CoefficientSpace,
    rng: np.random.Generator,
) -> None:
    """Move a draw reversibly under the expansion. Where that has no maximum, it becomes NaN."""
    n, n_slope = len(layout.group), 2 * layout.n_shrunk
    first_variance = n + layout.n_shrunk * len(layout.upper)
    expansion, x, table, backward = plan.expansion, space.x, priors.table, rng.random() < 0.5
    variances, rows = draw[first_variance + n_slope :], priors.rows[n_slope:]
    for half in range(2 * plan.n_passes):
        if math.isnan(draw[0]):
            return
        locate(expansion, draw, x)
        if (half % 2 == 0) == backward:
            _update_variances(
                expansion,
                layout.position,
                variances,
                x,
                space.moved,
                table,
                rows,
                backward,
                solver.slice_state,
                rng,
            )
            continue
        begin_system(solver.system, layout.n_free, priors.means, priors.precisions)
        add_expansion(layout, expansion, x, space.change, solver)
        if not update_coefficients(
            layout,
            draw[:n],
            draw[n:first_variance],
            draw[first_variance:],
            priors.means,
            priors.precisions,
            table,
            priors.rows,
            backward,
            solver,
            rng,
        ):
            draw[0] = math.nan


@kernel
def _jump(
    layout: ParameterLayout,
    plan: Plan,
    priors: DomainPriors,
    state: Floats,
    space: JumpSpace,
    solver: CoefficientSpace,
    out: Floats,
    thin: int,
    rng: np.random.Generator,
) -> float:
    """Write `state` to each row of `out` after `thin` transitions; return the mean acceptance."""
    proposals, place, chances = space.proposals, space.place, 0.0
    for row in range(len(out)):
        for _ in range(thin * plan.n_jumps):
            if place[1] == 0:
                for k in range(len(proposals)):
                    for i in range(len(state)):
                        proposals[k, i] = proposals[k - 1, i] if k else state[i]
                    _propose(layout, plan, priors, proposals[k], space, solver, rng)
                _measure(layout, plan, proposals, space)
                place[1] = len(proposals)
            k = len(proposals) - int(place[1])
            gain = space.excesses[k] - place[0]
            chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
            chances += chance
            if rng.random() < chance:
                place[0], place[1] = space.excesses[k], place[1] - 1
                for i in range(len(state)):
                    state[i] = proposals[k, i]
            else:
                place[1] = 0
        for i in range(len(state)):
            out[row, i] = state[i]
    return chances / (len(out) * thin * plan.n_jumps)


class JumpingChain(DomainChain):
    """A chain that jumps, once ordinary sweeps have brought it to where the expansion holds."""

    def __init__(
        self,
        layout: ParameterLayout,
        data: Patterns,
        priors: DomainPriors,
        plan: Plan,
        state: Floats,
        rng: np.random.Generator,
        tails: Tails | None = None,
    ) -> None:
        super().__init__(layout, data, priors, state, rng, tails)
        # Heavy tails change the priors after each transition, which would outdate a queue.
        self.plan, self.own = plan, jump_space(layout, plan.persons, 1 if tails else plan.queue)
        self.is_settled, self.due = False, 0

    def prepare(self) -> float:
        """Get ready to jump from a state that was reached some other way; return its excess."""
        self.own.place[:] = excess(self.layout, self.plan, self.state, self.own), 0
        return float(self.own.place[0])

    def jump(self, out: Floats, thin: int) -> float:
        """Fill `out` by jumps alone, and return their mean chance of acceptance."""
        fixed = self.layout, self.plan, self.priors, self.state, self.own, self.space.coefficients
        chance = _jump(*fixed, out, thin, self.rng)
        self.priors.table.check()
        self.space.b[:] = self.state[self.layout.position]
        return chance

    def _move(self, out: Floats, thin: int) -> None:
        while len(out):
            count = min(self.due, len(out))
            if count:
                self.jump(out[:count], thin)
                out, self.due = out[count:], self.due - count
                continue
            super()._move(out[:1], thin)
            self.is_settled |= abs(self.prepare()) < _SETTLED
            out, self.due = out[1:], (_SWEEP_EVERY - 1) * self.is_settled


def plan_at(layout: ParameterLayout, predictors: Floats, y: Floats, centre: Floats) -> Plan:
    """Return the plan of single jumps under an expansion about this draw."""
    persons = cohort(layout.domain, predictors, y)
    plan = Plan(persons, expand(layout, predictors, y, centre), 0.0, 1, 1)
    return plan._replace(level=excess(layout, plan, centre, jump_space(layout, persons, 1)))


def plan_jumps(pilot: DomainChain, predictors: Floats, y: Floats) -> Plan | None:
    """Expand about where a pilot chain settles. Return None if sweeps are the cheaper way."""
    layout, data, n_outcomes = pilot.layout, pilot.data, y.shape[1]
    sweep = plan_sweep(n_outcomes, len(data.counts), len(data.cells))[1]
    each, reading = plan_sweep(n_outcomes, 1, 0)[1], y.size / _READ_PER_DRAWN
    n_passes = int(np.clip(reading / each, 1, _MAX_PASSES))
    most = min(int(_SWEEPS_PER_DRAW * sweep / (reading + n_passes * each)), _MAX_JUMPS)
    if len(data.cells) < each or not most:
        return None
    trace = np.empty((_PILOT_SWEEPS, len(pilot.state)))
    for row in range(len(trace)):
        pilot.advance(trace[row : row + 1], -1, 1)
    centre = trace[len(trace) // 2 :].mean(axis=0)
    plan = plan_at(layout, predictors, y, centre)._replace(n_passes=n_passes)
    trial = JumpingChain(layout, data, pilot.priors, plan, pilot.state, pilot.rng)
    trial.prepare()
    refused = 1 - trial.jump(np.empty((1, len(centre))), _TRIAL_JUMPS)
    enough = [count for count in range(1, most + 1) if refused**count <= _STILL]
    if y.size > _CELLS_IN_CACHE:
        # A refusal wastes the rest of a queue, and a reading costs about two proposals.
        plan = plan._replace(queue=round(2 / math.sqrt(max(refused, (2 / _MAX_QUEUE) ** 2))))
    return plan._replace(n_jumps=enough[0]) if enough else None
