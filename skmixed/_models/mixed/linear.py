"""A mixed model as inference sees it."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from skmixed._core.linear import Errors, LinearModel, Part, Satterthwaite
from skmixed._engine.arrays import VALUES_AT_ONCE, Bools, Floats, block_slices, spaced
from skmixed._engine.columns import triangle
from skmixed._engine.links import INVERSE, LINKS
from skmixed._formula.frame import Table
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.likelihood import kenward_roger
from skmixed._models.mixed.engine.linalg.iterative_uncertainty import IterativeUncertainty
from skmixed._models.mixed.engine.predictive.averages import normal_average
from skmixed._models.mixed.prediction.classes import means_by_draw
from skmixed._models.mixed.prediction.draws import Draws, by_level, centre, take
from skmixed._models.mixed.prediction.joint import Joint
from skmixed._models.mixed.prediction.mixtures import mixture_of
from skmixed._models.mixed.prediction.related.ties import aligned
from skmixed._models.mixed.prediction.rows import read_rows
from skmixed._models.mixed.prediction.targets import target_of
from skmixed._models.mixed.restated import further_part, main_parts
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.results.nearby import joined, shifted
from skmixed._models.mixed.smooths.linear import add_smooths
from skmixed._models.mixed.smooths.mean import as_mean
from skmixed.families._base import LINK_CODES

# Rows x draws in one average of the mean response, which leaves at least the second of the draws.
_MOST_MEANS, _FEWEST_DRAWS = 10_000_000, 400
_STEP = 1e-3


class KenwardRoger(Errors):
    """Errors with Kenward and Roger's covariance and degrees of freedom."""

    name = "kenward-roger"

    def __init__(self, plain: Floats, correction: kenward_roger.Correction) -> None:
        self._plain, self._slopes = plain, correction.slopes
        self.root = np.linalg.cholesky(correction.covariance).T @ plain

    def df(self, contrasts: Floats) -> Floats:
        """Return each contrast's degrees of freedom."""
        own = contrasts @ self._plain.T
        changes = [np.einsum("ij,ij->i", own @ slope, own) for slope in self._slopes]
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * (own**2).sum(axis=1) ** 2 / np.square(changes).sum(axis=0)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Return the factor on the F statistic of independent contrasts, and its second df."""
        return kenward_roger.joint_test(self._slopes, contrasts @ self._plain.T)


def _with_intercept(coef: Floats, cuts: Sequence[int]) -> Floats:
    """Append the intercept that some thresholds stand for, which is minus their mean."""
    return np.append(coef, -coef[..., cuts].mean(-1, keepdims=True), -1)


class MixedLinearModel(LinearModel):
    """The fixed effects of any mixed fit. `drawn` is a sampler's table of all its draws."""

    #: Whether an ordinal outcome's mean response is the probability of each class.
    by_class = False

    def __init__(
        self, spec: DesignSpec, fit: MixedFit, context: Any, is_reml: bool, drawn: Any
    ) -> None:
        self.spec, self.fit, self.is_reml, self.drawn = spec, fit, is_reml, drawn
        #: The outcome of each of `parts`.
        self._owners = list(range(len(spec.parts)))
        #: The class whose probability is a part's mean response, where there is one.
        self._levels: dict[int, int | None] = {}
        self._is_whole = True
        spans = block_slices([len(part.fixed.names) for part in spec.parts])
        parts = []
        for part, span, prefix in zip(spec.parts, spans, spec.prefixes, strict=True):
            left = part.response if part.expression and not part.family.discrete else None
            parts.append(
                Part(
                    part.name,
                    part.fixed,
                    span,
                    prefix,
                    # By name, since the kernels take an ordinal predictor as it is.
                    LINKS[LINK_CODES[part.family.link_name]],
                    part.offsets,
                    left,
                    part.family.is_linear or part.family.is_normal_on_link,
                )
            )
        coef, along = fit.parameters.coef, fit.directions
        root, draws = (None, coef) if along is None else (triangle(fit.wald_root()), None)
        super().__init__(spec.coef_names, coef.mean(axis=0), root, draws, parts, context)

    def log_ratios(self) -> list[str]:
        spec = self.spec
        further = [
            name
            for part, own in zip(spec.blocks, spec.coef_slices, strict=True)
            if (each := part.family.predictor) and not each.is_scalar and each.labels is None
            for name in self.names[own]
        ]
        try:
            return super().log_ratios() + further
        except ValueError:
            if further:
                return further
            raise

    def of_part(self, name: str) -> LinearModel:
        spec, other = self.spec, copy.copy(self)
        found = [b for b, part in enumerate(spec.blocks) if part.family.name == name]
        if not found:
            return super().of_part(name)
        other._is_whole, other.remark = False, f", for the {name} part"
        other._owners = [spec.owners[b] for b in found]
        other.parts = [further_part(spec, b) for b in found]
        return other

    def with_every_row(self) -> LinearModel:
        if self.drawn is None:
            return self
        draws = self.drawn.to_numpy(dtype=float)
        return LinearModel(list(self.drawn), draws.mean(axis=0), None, draws, self.parts)

    def restated(self, purpose: str) -> LinearModel:
        spec = self.spec
        if not (spec.extras and self._is_whole):
            return self
        found = list(main_parts(spec, self.parts, purpose, by_class=self.by_class))
        other, every = copy.copy(self), np.arange(len(self.names))
        other._owners, other._is_whole = [each.outcome for each in found], False
        other._levels, other.parts = dict(enumerate(each.level for each in found)), []
        for part, _, cuts, _ in found:
            if cuts:
                part = part._replace(columns=np.append(len(other.names), every[part.columns]))
                other.names = [*other.names, f"{part.prefix}Intercept"]
                other.estimate = _with_intercept(other.estimate, cuts)
                other.root, other.draws = (
                    a if a is None else _with_intercept(a, cuts) for a in (other.root, other.draws)
                )
            other.parts.append(part)
        other.axis = "outcome" if found[0].level is None else "class"
        if any(each.family.predictor.is_share for each in spec.extras):
            other.remark = ", leaving aside the zero part"
        return other

    def with_smooths(self) -> LinearModel:
        if not self.spec.smooth_places:
            return self
        whole = copy.copy(self)
        whole.fit = as_mean(self.spec, self.fit)
        add_smooths(whole, self.spec, self.fit, whole.fit)
        return whole

    def table(self, X: Any) -> Table:
        return self.spec.table(X)

    def is_training_data(self, X: Any, y: Any) -> bool:
        return self.spec.is_training_data(X, y, self.context)

    def training_rows(self, table: Table, y: Any, j: int) -> Bools:
        j = self._owners[j]
        size = self.spec.parts[j].read_size(table, self.context, required=True)
        is_seen = ~np.isnan(self.spec.response(table, y, self.context)[:, j]) & (size > 0)
        return is_seen & self.spec.complete(table, j)

    def errors(self, method: str) -> Errors:
        is_linear = len(self.spec.parts) == 1 and self.spec.families[0].is_linear
        if method == "wald" or not (is_linear or self.fit.sensitivity):
            return super().errors(method)
        if self.fit.sensitivity is None:
            raise ValueError(
                "This model was saved by a release that kept too little for a contrast's degrees "
                "of freedom. Refit it, or pass df='wald'."
            )
        if method != "kenward-roger":
            inference = self.fit.inference()
            assert inference is not None and self.root is not None
            return Satterthwaite(self.root, inference.df)
        if not self.is_reml:
            raise ValueError(
                "Kenward and Roger's method needs a REML fit. Refit with reml=True, or use "
                "df='satterthwaite'."
            )
        if len(self.names) > len(self.spec.coef_names):
            raise ValueError(
                "Kenward and Roger's method does not cover a smooth's penalised columns, which "
                "these quantities may include. Use df='satterthwaite'."
            )
        return self._kenward_roger()

    def _kenward_roger(self) -> KenwardRoger:
        fit, moves = self.fit, self.fit.sensitivity
        if moves and moves.slopes is not None and (inference := fit.inference()):
            assert moves.adjusted is not None
            found = kenward_roger.Correction(moves.adjusted, moves.slopes)
            return KenwardRoger(inference.coef_root(), found)
        if isinstance(fit.uncertainty, IterativeUncertainty):
            raise ValueError(
                "Kenward and Roger's method needs the exact solver. Use df='satterthwaite', which "
                "all but equals it in large designs, or refit with solver='exact'."
            )
        assert moves and moves.products and fit.uncertainty and fit.directions
        roots, changes = [], []
        for f, factor in enumerate(self.spec.factors):
            back = np.linalg.inv(moves.products.maps[f])
            roots.append(back @ fit.parameters.roots[f][0])
            half = back @ moves.roots[f]
            changes.append(kenward_roger.allowed_changes(factor, half @ moves.changes[f] @ half.T))
        counts = [len(each) for each in fit.effects]
        has_sigma = self.spec.families[0].estimates_dispersion
        found = kenward_roger.correct(
            moves.products, fit.uncertainty, counts, roots, changes, has_sigma
        )
        return KenwardRoger((fit.uncertainty.coef_root @ moves.products.whitener).T, found)

    def mean_response(self, table: Table, j: int, effects: str, shares: Any) -> Floats:
        j, level = self._owners[j], self._levels.get(j)
        family: Any = self.spec.families[j]
        target = target_of(family)
        rows, fit = read_rows(self.spec, self.context, table, effects=effects)[0], self.fit
        fit = aligned(fit, rows)
        rows, link = rows.where(rows.outcome == j), self.spec.families[j].link_code
        if link == INVERSE and effects == "marginal" and fit.effects:
            raise ValueError(
                "Under the inverse link the mean over a normal group effect does not exist. Use "
                "effects='conditional' or 'zero'."
            )
        if fit.directions is not None:
            points = joined([fit.parameters, shifted(fit, _STEP), shifted(fit, -_STEP)])
            draws = Draws(points, centre(fit).effects)
        else:
            is_joint = effects == "conditional" and bool(fit.effects)
            have = fit.kept if is_joint else np.arange(len(fit.parameters.coef))
            at = spaced(len(have), min(len(have), max(_MOST_MEANS // len(table), _FEWEST_DRAWS)))
            own = by_level([each[at] for each in fit.effect_draws]) if is_joint else ()
            draws = Draws(take(fit.parameters, have[at]), own)
        total, step = np.zeros((shares.shape[0], len(draws))), VALUES_AT_ONCE // len(draws) + 1
        for start in range(0, len(rows), step):
            some = rows.take(slice(start, start + step))
            if not target.is_mean:
                mixture = mixture_of(draws, some)
                total += shares[:, some.position] @ (
                    means_by_draw(family, mixture, level)
                    if family.is_ordinal
                    else Joint.of(family, mixture).average(target)
                )
                continue
            eta, variance = draws.predictor(some), draws.variance(some)
            # One value to a row gets the fine rule, which derivatives need.
            shape = eta.shape if fit.directions is None else (-1, 1)
            variance = None if variance is None else variance.reshape(shape)
            means = normal_average(link, eta.reshape(shape), variance)
            total += shares[:, some.position] @ means.reshape(eta.shape)
        if fit.directions is None:
            return total
        up, down = np.hsplit(total[:, 1:], 2)
        return np.hstack([total[:, :1], (up - down) / (2 * _STEP)])
