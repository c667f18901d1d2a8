"""Saved models that use each argument, family, prior and structure load, and say the same."""

import pickle

import pandas as pd
import pytest

from skmixed import covariance, families, priors
from skmixed._core import saving
from tests.release import save_features, save_variants
from tests.release.save_models import SAVED
from tests.release.test_saved_models import assert_same_results, private_names, stored

FILES = sorted(path.with_suffix(".pickle") for path in SAVED.glob("*/features/*.json"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parts[-3]}-{p.stem}")


def load(path):
    return pickle.loads(path.read_bytes())


@each_file
def test_a_saved_feature_gives_its_saved_results_and_saves_again(path):
    model = load(path)
    again = pickle.dumps(model, protocol=4)
    for each in (model, pickle.loads(again)):
        assert_same_results(save_features.results(path.stem, each), stored(path)["results"], 1e-6)
    assert str(model).startswith(type(model).__name__)
    assert not private_names(path.read_bytes()) and not private_names(again)


def test_saved_families_priors_and_structures_equal_new_ones():
    found = load(SAVED / "0.2.0/features/objects.pickle")
    assert list(map(repr, found)) == list(map(repr, save_features.parameter_objects()))
    assert found == save_features.parameter_objects()


def test_every_family_prior_and_structure_is_saved():
    saved = [*save_variants.parameter_objects(), *save_features.parameter_objects()]
    public = {
        getattr(each, name) for each in (families, priors, covariance) for name in each.__all__
    }
    bases = {families.Family, covariance.Structure, priors.CovariancePrior, priors.CoefficientPrior}
    # A pedigree is saved inside its models, and a predictor belongs to its family's class.
    others = {covariance.Pedigree, covariance.from_pedigree, families.Predictor}
    assert public - bases - others == set(map(type, saved))


def states(paths, monkeypatch):
    """Return each estimator's class and its state in the files, nested estimators included."""
    found, restore = [], saving.load
    with monkeypatch.context() as watching:
        watching.setattr(saving, "load", lambda *given: found.append(given) or restore(*given))
        for path in paths:
            load(path)
    return [(kind, state) for state, kind in found]


def test_every_argument_added_since_the_first_release_is_used_by_a_saved_model(monkeypatch):
    first = states((SAVED / "0.1.0").glob("*.pickle"), monkeypatch)
    old = {(kind, name) for kind, state in first for name in state["parameters"]}
    later = states((SAVED / "0.2.0").rglob("*.pickle"), monkeypatch)
    used = {use for _, state in later for use in state["uses"]}
    every = {(kind, name) for kind, _ in later for name in saving._defaults(kind)}
    assert every - old - used == set()


def test_every_kind_of_record_is_in_a_saved_model(monkeypatch):
    kinds, decode = set(), saving._decode

    def watching(value):
        if type(value) is dict and "class" in value:
            kinds.add(value["class"])
        return decode(value)

    monkeypatch.setattr(saving, "_decode", watching)
    for path in SAVED.rglob("*.pickle"):
        load(path)
    assert set(saving._RECORDS) - kinds == set()


def test_a_known_covariance_comes_back_as_the_frame_that_was_given():
    found = load(SAVED / "0.2.0/features/kinship.pickle").known_covariance
    pd.testing.assert_frame_equal(found["id"], save_features.kinship(), check_exact=True)
