"""The stage of a linear model."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from skmixed._engine.arrays import Floats, floats
from skmixed._engine.jit import repeated
from skmixed._engine.sampling.workspace import private_zeros
from skmixed._models.mixed.engine.likelihood.linear import linear_statistics
from skmixed._models.mixed.engine.linalg.cholesky import CHUNK
from skmixed._models.mixed.engine.linalg.layout import Blocks, Pattern
from skmixed._models.mixed.engine.sampling import linear_kernel
from skmixed._models.mixed.engine.sampling.coordinates import unpack_all
from skmixed._models.mixed.engine.sampling.linear_kernel import Linear
from skmixed._models.mixed.engine.sampling.peaks import Surface
from skmixed._models.mixed.engine.sampling.record import SUM_ONLY, Record
from skmixed._models.mixed.engine.sampling.stage import Cursor, Stage, fewest_walks

# More would help the means further, but at the cost of the tails.
_LEAN = 0.6
_MOST_KEPT = 1000
_NO_POINTS = np.empty((0, 0)), np.empty(0)
_NO_MOVES = Record(_NO_POINTS[0], np.empty(0, np.int64), *_NO_POINTS), 0, False, False, 0.0


class LinearStage(Stage):
    """Samples x from its marginal posterior, which touches only the cross-products."""

    @property
    def fewest(self) -> int:
        """The transitions that a draw needs."""
        return fewest_walks(self.space, self.cost)

    @cached_property
    def _advance(self) -> Callable[..., None]:
        return repeated(linear_kernel.advance)

    @cached_property
    def is_streamed(self) -> bool:
        """Whether a move keeps none of the leaf's factor, whose levels would overflow the cache."""
        s = self.solver.pattern
        return s.q == 0 and s.m > _MOST_KEPT

    @cached_property
    def _pattern(self) -> Pattern:
        """The solver's pattern, with the response as one more coefficient."""
        s, layout = self.solver.pattern, self.solver.layout
        return s._replace(
            p=s.p + 1,
            first=np.append(s.first, 0),
            start=np.append(s.start, layout.n_entries),
            stop=np.append(s.stop, s.q + s.p + 1),
            term=np.append(s.term, layout.n_terms),
        )

    def _blocks(self, n_levels: int) -> Blocks:
        s, products = self._pattern, self.solver.products
        panel, rest = (s.k, s.k + s.p, n_levels), (s.start[-1] + s.q + s.p,)
        return Blocks(*private_zeros(panel, products.links.shape, rest))

    def _products(self) -> Blocks:
        own = self.solver.products
        products = self._blocks(self._pattern.m)._replace(links=own.links)
        products.panel[:, :-1], products.rest[: len(own.rest)] = own.panel, own.rest
        return products

    def _model(self, products: Blocks) -> Linear:
        s, (precision, linear, constant) = self._pattern, self.coef_prior
        prior = np.empty((s.p, s.p))
        prior[:-1, :-1], prior[-1, :-1], prior[:, -1] = precision, linear, [*linear, constant]
        sides = [self._blocks(CHUNK if self.is_streamed else s.m) for _ in range(2)]
        return Linear(
            (s, s._replace(m=0)),
            products,
            prior,
            float(self.problem.weight.sum() - len(linear)),
            (sides[0], sides[1], self._blocks(s.m if self.is_streamed else 0)),
            *private_zeros((self.solver.size + 1,), (self.solver.size + 1,), (len(linear),)),
        )

    def set_statistics(self, model: Linear, right: Floats, squares: float) -> None:
        """Give a chain's model another response, as `linear_statistics` sums it up."""
        s, (panel, _, rest) = self._pattern, model.products
        panel[:, -1] = right[: s.k * s.m].reshape(s.k, s.m)
        rest[s.start[-1] : -1], rest[-1] = right[s.k * s.m :], squares

    def _log_posteriors(self, cursor: Cursor, xs: Floats) -> Floats:
        out = np.empty(len(xs))
        # Few points a call when they are dear, so that Ctrl-C is heard.
        step = max(int(1e8 / self.cost), 1)
        for at in (slice(first, first + step) for first in range(0, len(xs), step)):
            points = floats(xs[at]), out[at]
            self._advance(cursor.model, self.space, cursor.walker, *points, *_NO_MOVES, cursor.rng)
        self.space.priors.check()
        return out

    def _mean_effects(self, phi: Floats, x: Floats) -> list[Floats]:
        solver, (precision, linear, _) = self.solver, self.coef_prior
        roots, phis, _ = unpack_all(self.space, x[None], phi)
        roots[0, :-1, :-1] /= np.sqrt(phis[0, 0])
        solver.factorise(roots[0], phis[0, 0] * precision)
        right = solver.gather(self.problem.weight * self.problem.size * self._response)
        right[self.n_effects :] += phis[0, 0] * linear
        return solver.by_factor(solver.apply_root(solver.backward(solver.forward(right))))

    def _surface(self, phi: Floats) -> Surface:
        self._scout.walker.phis[:] = phi
        log_densities = partial(self._log_posteriors, self._scout)
        return Surface(self.space, phi, log_densities, partial(self._mean_effects, phi))

    def find_peak(self, offset: Floats, coef: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """Centre the moves on the posterior's peak; return a draw of (b, beta), and sigma^2."""
        problem = self.problem
        if not self.solver.flat.any():
            self.solver.set_weights(problem.weight * problem.size)
        self._response = problem.y - offset
        model = self._model(self._products())
        self.set_statistics(model, *linear_statistics(problem, self.solver, self._response))
        scout = self._scout = Cursor(model, self._walker(phi), np.random.default_rng(0))
        self._climb(self._surface(phi), self.fit.centre)
        scout.walker = self._walker(phi)
        size, out = self.solver.size, np.empty((1, self.dimension + len(self.prior) - 1))
        self.advance(
            scout,
            Record(out, np.array([SUM_ONLY]), np.zeros((0, size)), np.zeros(size)),
            0,
            False,
            False,
        )
        self._peak = self.effects(scout)
        return self._peak, scout.phi

    def add_chain(self, phi: Floats, rng: np.random.Generator) -> Cursor:
        """Start a chain near the peak."""
        walker = self._scattered_walker(partial(self._log_posteriors, self._scout), phi, rng)
        # Chains share the products until they differ: a copy for each would overflow the cache.
        cursor = Cursor(self._model(self._scout.model.products), walker, rng)
        self.effects(cursor)[:] = self._peak
        self.cursors.append(cursor)
        return cursor

    def advance(self, cursor: Cursor, record: Record, thin: int, tuning: bool, alone: bool) -> None:
        """Fill the record. In a sweep of several stages the rows cost more than a few moves."""
        moves = thin if alone else thin * (2 + self.dimension**2 // 2)
        # Warm-up judges the plain moves, and needs only two a draw where they nearly all succeed.
        options = moves, tuning, not alone, _LEAN * (alone and not tuning and thin == 2)
        chain = cursor.model, self.space, cursor.walker
        self._advance(*chain, *_NO_POINTS, record, *options, cursor.rng)
        self.space.priors.check()

    def effects(self, cursor: Cursor) -> Floats:
        """Return the chain's current vector (b, beta)."""
        return cursor.model.effects[:-1]

    def enter(self, cursor: Cursor, offset: Floats, coef: Floats, phi: Floats) -> None:
        """Take over a chain from the stage before."""
        super().enter(cursor, offset, coef, phi)
        if cursor.model.products is self._scout.model.products:
            cursor.model = cursor.model._replace(products=self._products())
        statistics = linear_statistics(self.problem, self.solver, self.problem.y - offset)
        self.set_statistics(cursor.model, *statistics)

    def moved_to(self, vector: Floats, coef: Floats) -> Floats:
        """Move the mean of (b, beta) to other coefficients, with b following as at the peak."""
        problem, alone, q = self.problem, self.solver.without_coefficients(), self.n_effects
        roots, phis, _ = unpack_all(self.space, self.fit.centre[None], np.ones(1))
        roots[0, :-1, :-1] /= np.sqrt(phis[0, 0])
        alone.factorise(roots[0])
        pull = alone.gather(problem.weight * problem.size * (problem.X @ (vector[q:] - coef)))
        return np.append(vector[:q] + alone.apply_root(alone.backward(alone.forward(pull))), coef)
