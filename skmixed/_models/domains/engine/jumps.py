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
    log_likelihood,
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
_MAX_PASSES, _MAX_JUMPS = 3, 6
_PILOT_SWEEPS, _TRIAL_JUMPS = 30, 100
# A transition has enough jumps that all are refused no more often than this.
_STILL = 0.06
# A chain begins to jump once its excess is this small. Far out, jumps could all be refused, so
# one draw in so many still comes from the ordinary sweep.
_SETTLED, _SWEEP_EVERY = 3.0, 100


class Plan(NamedTuple):
    """What all of a run's chains need in order to jump."""

    persons: Cohort
    expansion: Expansion
    level: float  # the log-likelihood at the expansion's centre
    n_passes: int  # rounds of updates in a jump
    n_jumps: int  # in a transition


class JumpSpace(NamedTuple):
    """Workspace of this module's kernels."""

    reading: CohortSpace
    moved: Floats  # (P,)
    change: Floats  # (J, J)
    x: Floats
    proposal: Floats
    excess: Floats  # (1,): that of the chain's state


def jump_space(layout: ParameterLayout, persons: Cohort) -> JumpSpace:
    """Allocate one chain's workspace."""
    variances = layout.sections()[3]
    return JumpSpace(
        reading=cohort_space(persons),
        moved=np.zeros(len(layout.position)),
        change=np.zeros((len(layout.domain),) * 2),
        x=np.zeros(len(layout.group) + variances.stop - variances.start),
        proposal=np.zeros(variances.stop),
        excess=np.zeros(1),
    )


@kernel
def _excess(layout: ParameterLayout, plan: Plan, state: Floats, space: JumpSpace) -> float:
    expansion, x, n = plan.expansion, space.x, len(layout.group)
    total = log_likelihood(layout, plan.persons, state, space.reading) - plan.level
    locate(expansion, state, x)
    for a in range(len(x)):
        total -= 0.5 * x[a] * (expansion.gradient[a] + slope(expansion, a, x))
        if a >= n:
            total -= x[a] * third_slope(expansion, layout.position, a - n, x, space.moved)
    return total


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
    n, n_slope = len(layout.group), 2 * layout.n_shrunk
    first_variance = n + layout.n_shrunk * len(layout.upper)
    expansion, proposal, x = plan.expansion, space.proposal, space.x
    variances, table, chances = proposal[first_variance + n_slope :], priors.table, 0.0
    for row in range(len(out)):
        for _ in range(thin * plan.n_jumps):
            for i in range(len(state)):
                proposal[i] = state[i]
            backward, sound = rng.random() < 0.5, True
            for half in range(2 * plan.n_passes):
                locate(expansion, proposal, x)
                if (half % 2 == 0) == backward:
                    _update_variances(
                        expansion,
                        layout.position,
                        variances,
                        x,
                        space.moved,
                        table,
                        priors.rows[n_slope:],
                        backward,
                        solver.slice_state,
                        rng,
                    )
                    continue
                begin_system(solver.system, layout.n_free, priors.means, priors.precisions)
                add_expansion(layout, expansion, x, space.change, solver)
                # Far out the expansion may have no maximum, and then the jump is refused.
                sound &= update_coefficients(
                    layout,
                    proposal[:n],
                    proposal[n:first_variance],
                    proposal[first_variance:],
                    priors.means,
                    priors.precisions,
                    table,
                    priors.rows,
                    backward,
                    solver,
                    rng,
                )
            excess = _excess(layout, plan, proposal, space) if sound else math.nan
            chance = math.exp(min(excess - space.excess[0], 0.0)) if math.isfinite(excess) else 0.0
            chances += chance
            if rng.random() < chance:
                space.excess[0] = excess
                for i in range(len(state)):
                    state[i] = proposal[i]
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
        self.plan, self.own = plan, jump_space(layout, plan.persons)
        self.is_settled, self.due = False, 0

    def jump(self, out: Floats, thin: int) -> float:
        """Fill `out` by jumps alone, and return their mean chance of acceptance."""
        self.own.excess[0] = _excess(self.layout, self.plan, self.state, self.own)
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
            self.is_settled = (
                self.is_settled
                or abs(_excess(self.layout, self.plan, self.state, self.own)) < _SETTLED
            )
            out, self.due = out[1:], (_SWEEP_EVERY - 1) * self.is_settled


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
    centre, persons = trace[len(trace) // 2 :].mean(axis=0), cohort(layout.domain, predictors, y)
    level = log_likelihood(layout, persons, centre, cohort_space(persons))
    plan = Plan(persons, expand(layout, predictors, y, centre), level, n_passes, 1)
    trial = JumpingChain(layout, data, pilot.priors, plan, pilot.state, pilot.rng)
    refused = 1 - trial.jump(np.empty((1, len(centre))), _TRIAL_JUMPS)
    enough = [count for count in range(1, most + 1) if refused**count <= _STILL]
    return plan._replace(n_jumps=enough[0]) if enough else None
