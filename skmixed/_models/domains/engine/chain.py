"""One chain of the collapsed sampler."""

from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import kernel
from skmixed._engine.priors import PriorTable
from skmixed._models.domains.engine.coefficients import (
    CoefficientSpace,
    add_pattern,
    begin_system,
    coefficient_space,
    update_coefficients,
)
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import (
    CellSpace,
    Patterns,
    cell_space,
    complete_products,
)
from skmixed._models.domains.engine.tails import Tails
from skmixed._models.domains.engine.variances import (
    VarianceSpace,
    invert,
    update_variances,
    variance_space,
)

# Under heavy tails a chain starts with no more than this precision, so that the data speak first.
_WEAK_PRECISION = 0.01
# A literal False would compile the callee a second time for jumps.
_FORWARD: Any = np.False_


class DomainPriors(NamedTuple):
    """The priors, in the order of a draw."""

    means: Floats  # normal priors of the coefficients and of each m; unused where shrunk or pooled
    precisions: Floats
    table: PriorTable
    rows: Ints  # each variance's row of the table, or -1 if the model lacks it


class Workspace(NamedTuple):
    """Everything that a sweep overwrites, other than the draw."""

    b: Floats  # (P, J)
    precision: Floats  # (J, J)
    products: Floats  # the patterns' cross-products, with the drawn cells
    cells: CellSpace
    coefficients: CoefficientSpace
    variances: VarianceSpace


@kernel
def _advance(
    layout: ParameterLayout,
    data: Patterns,
    priors: DomainPriors,
    state: Floats,
    space: Workspace,
    out: Floats,
    thin: int,
    rng: np.random.Generator,
) -> bool:
    """Write `state` to each row of `out` after `thin` sweeps; False if a matrix was singular."""
    n = len(layout.group)
    first_variance = n + layout.n_shrunk * len(layout.upper)
    n_slope = 2 * layout.n_shrunk
    coefficients, uppers = state[:n], state[n:first_variance]
    slope_variances = state[first_variance : first_variance + n_slope]
    variances = state[first_variance + n_slope :]
    b, precision, products = space.b, space.precision, space.products
    for row in range(len(out)):
        for step in range(thin * data.n_passes):
            begin_system(space.coefficients.system, layout.n_free, priors.means, priors.precisions)
            for p in range(len(data.counts)):
                invert(layout.domain, variances, data.present[p], precision, space.variances)
                if step % data.n_passes == 0 and data.first_block[p] < data.first_block[p + 1]:
                    complete_products(data, p, precision, b, products[p], space.cells, rng)
                add_pattern(layout, precision, products[p], space.coefficients)
            if not update_coefficients(
                layout,
                coefficients,
                uppers,
                slope_variances,
                priors.means,
                priors.precisions,
                priors.table,
                priors.rows,
                _FORWARD,
                space.coefficients,
                rng,
            ):
                return False
            for k in range(b.shape[0]):
                for j in range(b.shape[1]):
                    b[k, j] = coefficients[layout.position[k, j]]
            update_variances(
                layout.domain,
                data,
                products,
                b,
                variances,
                priors.table,
                priors.rows[n_slope:],
                space.variances,
                rng,
            )
        for i in range(len(state)):
            out[row, i] = state[i]
    return True


def starting_point(layout: ParameterLayout, rng: np.random.Generator) -> Floats:
    """Return zero coefficients, and variances scattered about values that suit unit variance."""
    n_outcomes = len(layout.domain)
    typical = np.repeat([0.01, 0.2, 0.5], [2 * layout.n_shrunk, 1 + layout.n_domains, n_outcomes])
    variances = typical * np.exp(rng.uniform(-1, 1, len(typical))) * layout.has_variance()
    return np.concatenate([np.zeros(layout.sections()[2].start), variances])


class DomainChain:
    """A chain that begins at `state`, a draw as `ParameterLayout` describes it."""

    def __init__(
        self,
        layout: ParameterLayout,
        data: Patterns,
        priors: DomainPriors,
        state: Floats,
        rng: np.random.Generator,
        tails: Tails | None = None,
    ) -> None:
        self.tails = tails
        if tails is not None:
            self._stated = priors.precisions[tails.at]
            priors = priors._replace(precisions=priors.precisions.copy())
            priors.precisions[tails.at] = np.minimum(self._stated, _WEAK_PRECISION)
        self.layout, self.data, self.priors, self.state, self.rng = layout, data, priors, state, rng
        n_outcomes = len(layout.domain)
        self.space = Workspace(
            b=state[layout.position],
            precision=np.zeros((n_outcomes, n_outcomes)),
            products=data.products.copy(),
            cells=cell_space(data),
            coefficients=coefficient_space(layout),
            variances=variance_space(layout, len(data.counts)),
        )

    def advance(self, out: Floats, first: int, thin: int) -> None:
        """Fill each row of `out` with the state after `thin` more sweeps."""
        tails = self.tails
        if tails is None:
            self._move(out, thin)
            return
        for row in np.repeat(np.arange(len(out)), thin):
            self._move(out[row : row + 1], 1)
            z = self.state[tails.at] - self.priors.means[tails.at]
            factors = tails.draw(z * np.sqrt(self._stated), self.rng)
            self.priors.precisions[tails.at] = self._stated * factors

    def _move(self, out: Floats, thin: int) -> None:
        fixed = self.layout, self.data, self.priors, self.state, self.space
        self.check(_advance(*fixed, out, thin, self.rng))

    def check(self, sound: bool) -> None:
        """Raise what a user's prior raised, or an error if a kernel met a singular matrix."""
        self.priors.table.check()
        if not sound or np.isnan(self.state).any():
            raise ValueError(
                "The posterior is improper, or nearly so: the data and priors do not determine "
                "some coefficient or variance. Look for outcomes that copy one another or that "
                "the predictors fit exactly, or return to the default priors."
            )
