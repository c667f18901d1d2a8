"""Telling whether two likelihoods compare, and whether one model is a special case of the other."""

import re
from collections.abc import Iterable, Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from skmixed._formula import smooths
from skmixed._formula.labels import match_levels
from skmixed._formula.messages import listing
from skmixed._formula.syntax import called, parse, walk
from skmixed._formula.terms import TermsSpec
from skmixed._models.mixed.design.factor_spec import FactorSpec
from skmixed._models.mixed.design.outcome_spec import OutcomeSpec
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.sparse_term import SparseTerm
from skmixed._models.mixed.nesting_residual import is_absorbed, residual_doubts
from skmixed._models.mixed.smooths.curves import curves_of
from skmixed._models.mixed.view import MaximumView
from skmixed.covariance._sized import Sized
from skmixed.families import Family

_LINEAR = ("scale", "center", "standardize", "s.line")
_WITH_LINEAR_PART = ("poly", "bs", "ns", "cr")
_LEVELS = ("C", "factor", "as.factor")


class Doubt(NamedTuple):
    """A reason to think that models are not nested. Unless `is_firm`, they may well be."""

    reason: str
    is_firm: bool


class _Input(NamedTuple):
    """One factor of a term: its text, the columns that it reads, and what it spans."""

    expression: str
    variables: frozenset[str]
    shape: str
    width: int


def _terms(spec: TermsSpec, columns: Iterable[int] | None = None) -> dict[str, list[_Input]]:
    """Return the inputs of each term, or of those that have one of the columns."""
    wanted = set(range(len(spec.names)) if columns is None else columns)
    terms = {}
    for name, own in spec.terms.items():
        if wanted.intersection(own):
            pairs = {pair for c in own for pair in spec.products[c]}
            used = sorted({i for i, _ in pairs})
            terms[name] = [_input(spec, i, sum(i == each for each, _ in pairs)) for i in used]
    return terms


def _input(spec: TermsSpec, i: int, width: int) -> _Input:
    node, is_categorical = parse(spec.inputs[i].expression), spec.inputs[i].levels is not None
    names = frozenset(each.value for each in walk(node) if each.kind == "name") & {*spec.variables}
    function = called(node) if len(node.args) > 1 and node.args[1].kind == "name" else None
    shape = "other"
    if is_categorical:
        shape = "levels" if node.kind == "name" or function in _LEVELS else "some levels"
    elif node.kind == "name" or function in _LINEAR:
        shape = "linear"
    elif function in _WITH_LINEAR_PART:
        shape = function
    return _Input(_plain(spec.inputs[i].expression), names, shape, width)


def _spans(large: _Input, small: _Input) -> bool:
    if large.expression == small.expression:
        return True
    return large.variables == small.variables and (
        large.shape == "levels"
        or (small.shape == "linear" and large.shape in ("linear", *_WITH_LINEAR_PART))
        or (small.shape == large.shape == "poly" and small.width <= large.width)
    )


def _has_margins(terms: list[list[_Input]], large: Iterable[_Input], small: list[_Input]) -> bool:
    """Say whether the terms make up for centring: scale(x):z spans x:z only beside z."""
    pairs = zip(large, small, strict=False)
    centred = [own for other, own in pairs if other != own and "levels" not in other.shape]
    return all(
        _has_term(terms, [each for each in small if each not in dropped])
        for count in range(1, len(centred) + 1)
        for dropped in combinations(centred, count)
    )


def _has_term(terms: list[list[_Input]], small: list[_Input]) -> bool:
    """Say whether one of the terms spans `small`, perhaps separately for each level of a factor."""
    return any(
        all(map(_spans, order, small))
        and all("levels" in i.shape for i in order[len(small) :])
        and _has_margins(terms, order, small)
        for term in terms
        if len(small) <= len(term) <= 6
        for order in permutations(term)
    ) or any({*term} == {*small} for term in terms)


def same_fixed_part(first: DesignSpec, second: DesignSpec) -> bool:
    """Say whether two designs have the same fixed columns and offsets, in whichever order."""

    def columns(part: OutcomeSpec) -> list[list[str]]:
        # A smooth's straight part is its column, centred.
        names = (re.sub(r"^s\((.+)\)\[linear\]", r"\1", name) for name in part.fixed.names)
        return [*sorted(sorted(name.split(":")) for name in names), _offsets(part)]

    return list(map(columns, first.parts)) == list(map(columns, second.parts))


def _offsets(part: OutcomeSpec) -> list[str]:
    return sorted(_plain(each.expression) for each in part.offsets)


def _plain(expression: str) -> str:
    """Spell np.log(x) as log(x)."""
    return re.sub(r"(?<![\w.])np\.(?=\w+\()", "", expression)


def doubts(small: DesignSpec, large: DesignSpec) -> Iterator[Doubt]:
    """Yield whatever stands against `small` being a special case of `large`."""
    for own, other in zip(small.parts, large.parts, strict=True):
        yield from _fixed_doubts(own, other)
    yield from _extra_doubts(small, large)
    for factor in small.factors:
        if not is_absorbed(small, factor, large):
            yield from _random_doubts(small, factor, large)
    yield from (Doubt(*each) for each in residual_doubts(small, large))


def _extra_doubts(small: DesignSpec, large: DesignSpec) -> Iterator[Doubt]:
    """Compare the formulas of zero parts and dispersions. No formula is a constant."""
    ours, theirs = (
        {part.name: part for part in spec.extras if not part.family.predictor.labels}
        for spec in (small, large)
    )
    for name in ours | theirs:
        if name in ours and name in theirs:
            for doubt in _fixed_doubts(ours[name], theirs[name]):
                yield doubt._replace(reason=f"for {name!r}, {doubt.reason}")
        elif name in ours and ours[name].predictors:
            yield Doubt(f"only the small model has a formula for {name!r}", True)
        elif name in theirs and not _has_term(list(_terms(theirs[name].fixed).values()), []):
            yield Doubt(f"the large model's formula for {name!r} has no intercept", False)


def _fixed_doubts(small: OutcomeSpec, large: OutcomeSpec) -> Iterator[Doubt]:
    def reads(part: OutcomeSpec) -> set[str]:
        return {*part.fixed.variables, *(name for each in part.offsets for name in each.variables)}

    if lacking := reads(small) - reads(large):
        yield Doubt(f"only the small model's fixed part reads {listing(sorted(lacking))}", True)
    terms = list(_terms(large.fixed).values())
    for name, term in _terms(small.fixed).items():
        if not _has_term(terms, term):
            yield Doubt(f"only the small model has the term {name!r}", False)
    free = {term[0].expression for term in terms if len(term) == 1}
    for offset in sorted({*_offsets(small)} ^ {*_offsets(large)}):
        if offset not in free:
            yield Doubt(f"only one of them has the offset {offset!r}", True)


def _blocks(spec: DesignSpec, factor: FactorSpec) -> list[list[tuple[str, list[_Input]]]]:
    """Return each independent block's columns, as their outcome and their term's inputs."""
    columns = [
        (spec.blocks[j].name, *_terms(spec.blocks[j].random[term], [column]).values())
        for j, term, column in factor.sources
    ]
    return [columns[block] for block in factor.slices]  # type: ignore[misc]


def _is_uncorrelated(block: Sized) -> bool:
    """Say whether a structure starts from independent terms."""
    return np.allclose(block.root(np.zeros(block.size)), np.eye(block.k))


def _keeps_structure(small: Sized | None, names: list[str], large: Sized, terms: list[str]) -> bool:
    """Say whether a structure on `terms` is known to hold a block of the terms `names`."""
    if small is None:
        return len(names) == 1 and large.n_sds == large.k and _is_uncorrelated(large)
    is_plainer = not small.size and _is_uncorrelated(small) and _is_uncorrelated(large)
    return names == terms and (
        small.structure == large.structure or (is_plainer and small.n_sds <= large.n_sds)
    )


def _has_same_levels(one: FactorSpec, other: FactorSpec) -> bool:
    """Say whether two factors on the same columns have the same members and known covariance."""
    if (one.members and one.members.weights) != (other.members and other.members.weights):
        return False
    if one.relation is None or other.relation is None:
        return one.relation is other.relation
    found = []
    for each in (one, other):
        # Each matrix may have levels that the other lacks.
        at = match_levels(sorted({*one.groups.labels} & {*other.groups.labels}), each.groups.labels)
        term = SparseTerm(relation=each.relation)
        found.append(term.covariance(term.matrix(at[:: 1 + len(at) // 200])))
    first, second = (each / (each.trace() or 1.0) for each in found)
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-9))


def _has_same_basis(small: DesignSpec, large: DesignSpec, name: str) -> bool:
    """Say whether two smooths of one name and size have the same penalised curves."""
    found = []
    for spec in (small, large):
        (state,) = (each.state for each in curves_of(spec) if each.name == name)
        low, high = state["range"]
        basis = smooths.evaluate(state, np.linspace(low, high, 50))
        found.append(basis @ basis.T)
    return bool(np.allclose(found[0], found[1], atol=1e-6))


def _random_doubts(small: DesignSpec, factor: FactorSpec, large: DesignSpec) -> Iterator[Doubt]:
    def reads(spec: DesignSpec, each: FactorSpec) -> set[str]:
        terms = (spec.blocks[j].random[term] for j, term, _ in each.sources)
        return {*each.groups.columns, *(name for term in terms for name in term.variables)}

    available = {name for each in large.factors for name in reads(large, each)}
    if lacking := reads(small, factor) - available:
        yield Doubt(f"only the small model's random effects read {listing(sorted(lacking))}", True)
    twins = [each for each in large.factors if {*each.groups.columns} == {*factor.groups.columns}]
    if factor.is_smooth:
        twins = [each for each in twins if each.terms == factor.terms]
        if twins and not _has_same_basis(small, large, factor.name):
            yield Doubt(f"the models have different bases for {factor.name!r}", False)
    if not twins:
        yield Doubt(f"only the small model has effects for {factor.name!r}", False)
        return
    twin = twins[0]
    if not _has_same_levels(factor, twin):
        yield Doubt(f"the models relate or weight the levels of {factor.name!r} differently", True)
    for block, columns in zip(factor.slices, _blocks(small, factor), strict=True):
        names, own = factor.terms[block], factor.structure_at(block.start)
        home = next((each for each in twin.slices if {*names} <= {*twin.terms[each]}), None)
        if home is not None:
            theirs = twin.structure_at(home.start)
            if theirs and not _keeps_structure(own, names, theirs, twin.terms[home]):
                yield Doubt(
                    f"only the large model gives {listing(names)} {theirs.structure}", False
                )
        elif {*names} <= {*twin.terms}:
            if own and not own.size and _is_uncorrelated(own):
                continue
            yield Doubt(
                f"only the small model correlates {listing(names)} by {factor.name!r}", True
            )
        elif not any(
            len(other) > 1
            and all(_has_term([t for k, t in other if k == j], term) for j, term in columns)
            for at, other in zip(twin.slices, _blocks(large, twin), strict=True)
            if not twin.structure_at(at.start)
        ):
            yield Doubt(f"only the small model has {listing(names)} by {factor.name!r}", False)


def check_same_data(small: DesignSpec, large: DesignSpec) -> None:
    """Refuse designs of different rows or responses."""
    if small.same_rows(large):
        return
    left = [[part.expression or part.name for part in spec.parts] for spec in (small, large)]
    if left[0] != left[1]:
        raise ValueError(
            f"The models have different responses, {left[0]} and {left[1]}, and likelihoods on "
            "different scales cannot be compared. To choose a transformation, use log_score."
        )
    raise ValueError(
        f"The models were fitted to different rows ({small.n_obs:,} and {large.n_obs:,} of them), "
        "or to different values, trials or weights. Fit both to one frame, having dropped the rows "
        "in which either model lacks a value."
    )


def check_same_likelihood(small: MaximumView, large: MaximumView) -> None:
    """Refuse fits whose log-likelihoods mean different things."""
    (reml, n_quad), (large_reml, large_n_quad) = small.method(), large.method()
    if reml != large_reml:
        raise ValueError(
            "One model was fitted by REML and the other by maximum likelihood, and their "
            "likelihoods cannot be compared. Fit both with reml=False."
        )
    if reml and not same_fixed_part(small.spec, large.spec):
        raise ValueError(
            "REML likelihoods cannot be compared between different fixed parts. Fit both models "
            "with reml=False."
        )
    if n_quad and large_n_quad and n_quad != large_n_quad:
        raise ValueError(
            f"The fits used n_quad={n_quad} and n_quad={large_n_quad}, so part of their "
            "difference is one of approximation. Use the same n_quad for both."
        )


def _zeros(family: Family) -> list[bool]:
    """Return whether a family's zero part adds to zeros of its own; nothing without one."""
    return [each.levels_off for each in family.predictors if each.is_share]


def check_families(small: DesignSpec, large: DesignSpec) -> None:
    """Refuse a family or link that is no special case of the large model's."""
    for whole, whole_other in zip(small.families, large.families, strict=True):
        own, other = whole.base, whole_other.base
        # Inflation may vanish; no other model of the zeros contains another.
        if _zeros(whole) != _zeros(whole_other) and (_zeros(whole) or not _zeros(whole_other)[0]):
            raise ValueError(
                f"The {whole.name} family is not nested in the {whole_other.name} family. Compare "
                "them by aic_."
            )
        if other.fixed_dispersion not in (None, own.fixed_dispersion):
            raise ValueError(
                f"The large model fixes {other.fixed_by} at a value that the small one does not, "
                "so they are not nested. Compare them by aic_."
            )
        is_inside = own == other or other.contains(own) or other._has_limit(own)
        if not is_inside or own.link_name != other.link_name:
            raise ValueError(
                f"The {own.name} family with the {own.link_name} link is not nested in the "
                f"{other.name} family with the {other.link_name} link. Compare them by aic_."
            )
