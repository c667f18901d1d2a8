"""The domain model's `domains`, `flip` and `covariate_effects`, checked and turned into codes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._formula.messages import listing, nearest
from skmixed.priors._assignment import columns_by_key

_EFFECTS = ("common", "domain", "outcome", "shrunk")


@dataclass(frozen=True)
class OutcomeGroups:
    """A division of the outcomes: the groups' names, and each outcome's group."""

    names: list[Any]
    codes: Ints


def _members(value: Any, what: str) -> list[Any]:
    if isinstance(value, str):
        return [str(value)]
    if isinstance(value, Mapping) or not isinstance(value, Iterable):
        raise ValueError(f"{what} must be a list of column names; got {value!r}.")
    # A set's order changes from run to run.
    values = sorted(value, key=str) if isinstance(value, set | frozenset) else value
    return [str(each) if isinstance(each, str) else each for each in values]


def _assign(groups: Mapping[Any, Any], kind: str) -> dict[str, int]:
    """Return each listed outcome's group, refusing empty groups and repeats."""
    names, found = list(groups), dict[str, int]()
    if len(set(map(str, names))) < len(names):
        raise ValueError(f"Two {kind}s in {names} print alike. Give each a name of its own.")
    for code, (name, value) in enumerate(groups.items()):
        members = _members(value, f"The {kind} {name!r}")
        if not members:
            raise ValueError(f"The {kind} {name!r} is empty. List its outcomes, or remove it.")
        for outcome in members:
            if not isinstance(outcome, str):
                raise ValueError(
                    f"The {kind} {name!r} lists {outcome!r}, but outcomes are named by text. An "
                    "array's columns are called 'x0', 'x1', ..."
                )
            if outcome in found:
                first = names[found[outcome]]
                twice = f"listed twice in the {kind}"
                where = twice if first == name else f"in two {kind}s, {first!r} and"
                raise ValueError(
                    f"The outcome {outcome!r} is {where} {name!r}. Each outcome belongs to exactly "
                    f"one {kind}: list it once."
                )
            found[outcome] = code
    return found


def read_domains(domains: Any) -> tuple[list[str], OutcomeGroups]:
    """Return the outcomes in the order listed, and their domains."""
    if not isinstance(domains, Mapping):
        raise ValueError(
            "domains must map each domain's name to its outcome columns, as in "
            f"{{'verbal': ['words', 'reading'], 'memory': ['digits', 'faces']}}; got {domains!r}."
        )
    found = _assign(domains, "domain")
    if len(found) < 2:
        raise ValueError(
            f"domains must list at least two outcomes, but lists {list(found)}. For one outcome, "
            "use BayesianMixedRegressor."
        )
    return list(found), OutcomeGroups(list(domains), np.array(list(found.values())))


def _require_outcomes(names: Iterable[Any], outcomes: Sequence[str], where: str) -> None:
    for name in names:
        if name not in outcomes:
            match = nearest(str(name), outcomes)
            advice = f"Did you mean {match!r}?" if match else f"They are {listing(outcomes, 12)}."
            raise ValueError(f"{where} names {name!r}, which is no outcome in domains. {advice}")


def read_signs(flip: Any, outcomes: Sequence[str]) -> Floats:
    """Return -1 for each flipped outcome, and 1 for the others."""
    flipped = [] if flip is None else _members(flip, "flip")
    _require_outcomes(flipped, outcomes, "flip")
    return np.array([-1.0 if name in flipped else 1.0 for name in outcomes])


def read_sharing(
    effects: Any,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    outcomes: Sequence[str],
    domains: OutcomeGroups,
) -> list[OutcomeGroups | None]:
    """Say which outcomes share each covariate column's coefficient; None if it is shrunk.

    A dict is keyed by `terms` or `names`, and a column's own entry overrides its term's.
    """
    if isinstance(effects, str) and effects in _EFFECTS:
        return [_grouping(effects, "", outcomes, domains)] * len(names)
    if not isinstance(effects, Mapping):
        raise ValueError(
            f"covariate_effects must be one of {listing(_EFFECTS)}, or a dict that gives a term "
            f"one of these or a grouping of the outcomes; got {effects!r}."
        )
    known = columns_by_key(names, terms)
    for key in effects:
        if key not in known:
            raise ValueError(
                f"covariate_effects names {key!r}, which is no covariate of this model. "
                f"Valid keys: {list(known)}."
            )
    sharing: list[OutcomeGroups | None] = [domains] * len(names)
    for key in (key for key in known if key in effects):
        groups = _grouping(effects[key], f"covariate_effects[{key!r}]", outcomes, domains)
        for k in known[key]:
            sharing[k] = groups
    return sharing


def _grouping(
    value: Any, where: str, outcomes: Sequence[str], domains: OutcomeGroups
) -> OutcomeGroups | None:
    if isinstance(value, str) and value in _EFFECTS:
        return {
            "common": OutcomeGroups([None], np.zeros(len(outcomes), dtype=int)),
            "domain": domains,
            "outcome": OutcomeGroups(list(outcomes), np.arange(len(outcomes))),
            "shrunk": None,
        }[value]
    if isinstance(value, list | tuple):
        value = {
            number: _members(group, f"A group in {where}") for number, group in enumerate(value)
        }
    if not isinstance(value, Mapping):
        raise ValueError(
            f"{where} must be one of {listing(_EFFECTS)}, or a grouping of the outcomes such as "
            f"{{'timed': [...], 'untimed': [...]}}; got {value!r}."
        )
    if all(key in outcomes and np.isscalar(label) for key, label in value.items()):
        by_outcome, value = value, {}
        for outcome, label in by_outcome.items():
            value.setdefault(label, []).append(outcome)
    found = _assign(value, "covariate group")
    _require_outcomes(found, outcomes, where)
    left_out = [name for name in outcomes if name not in found]
    if left_out:
        raise ValueError(f"{where} puts {listing(left_out)} in no group. Give every outcome one.")
    return OutcomeGroups(list(value), np.array([found[name] for name in outcomes]))
