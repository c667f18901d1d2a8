"""Models saved by any release load, and say the same."""

import dataclasses
import datetime
import functools
import json
import pickle
import pickletools
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import skmixed
from skmixed import families, priors
from skmixed._core import saving
from tests.release import public_api, save_variants
from tests.release.save_models import CASES, SAVED, fit, fitted_attributes, results

FILES = sorted(SAVED.glob("*/*.pickle"))
NUMPY = {
    "numpy.dtype",
    "numpy.ndarray",
    "numpy._core.multiarray._reconstruct",
    "numpy._core.multiarray.scalar",
    "numpy._core.numeric._frombuffer",
}
# Users do not make these, but files name them, so they stay where they are.
WRAPPERS = {
    f"skmixed.families.{name}"
    for name in ("Censored", "Dispersed", "Extra", "Hurdle", "ZeroInflated")
}
each_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")
fitted = functools.cache(fit)


def stored(path):
    return json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))


def assert_same_results(found, expected, tolerance):
    for key, value in expected.items():
        if np.asarray(value).dtype.kind == "U":
            assert found[key] == value, key
        else:
            np.testing.assert_allclose(found[key], value, tolerance, tolerance, err_msg=key)


def imported_names(saved):
    """Return every name that loading a pickle would import, without loading it."""
    names, memo, pushed = set(), [], []
    for code, argument, _ in pickletools.genops(saved):
        assert code.name not in ("GLOBAL", "INST", "BINPUT"), "This reads protocols 4 and 5."
        if code.name == "MEMOIZE":
            memo.append(pushed[-1])
        elif code.name != "FRAME":
            if code.name == "STACK_GLOBAL":
                names.add(".".join(pushed[-2:]))
            pushed.append(memo[argument] if code.name.endswith("BINGET") else argument)
    return names


def private_names(saved):
    names = imported_names(saved) - NUMPY - WRAPPERS - set(public_api.public_objects())
    return {name for name in names if not name.startswith(("builtins.", "tests.release.learner."))}


def test_this_release_has_a_saved_model_of_every_estimator():
    estimators = {name for name in skmixed.__all__ if name[0].isupper()} | {"PriorSearchCV"}
    assert {path.stem for path in FILES if path.parent.name == skmixed.__version__} == estimators


@each_file
def test_a_saved_model_gives_its_saved_results(path):
    model = pickle.loads(path.read_bytes())
    assert type(model).__name__ == path.stem
    assert_same_results(results(path.stem, model), stored(path)["results"], 1e-6)
    assert str(model).startswith(path.stem) and str(model) != repr(model)


@each_file
def test_no_fitted_attribute_has_gone(path):
    for model in (pickle.loads(path.read_bytes()), fitted(path.stem)):
        assert set(stored(path)["attributes"]) <= set(fitted_attributes(model))


@each_file
def test_a_saved_model_has_every_attribute_that_a_new_fit_stores(path):
    # So a newer attribute needs a class-level default, by which an older release also notices it.
    old = pickle.loads(path.read_bytes())
    known = {*vars(old), *dir(type(old))}
    assert set(vars(fitted(path.stem))) <= known


def test_saved_models_load_in_a_process_that_has_imported_nothing():
    script = (
        "import pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    with open(path, 'rb') as file:\n"
        "        print(len(pickle.load(file).summary()))"
    )
    reply = subprocess.run([sys.executable, "-c", script, *FILES], capture_output=True, text=True)
    assert reply.returncode == 0, reply.stderr
    assert reply.stdout.split() == [str(len(stored(path)["results"]["labels"])) for path in FILES]


@pytest.mark.parametrize("name", CASES)
def test_a_round_trip_changes_nothing(name):
    model = fitted(name)
    loaded = pickle.loads(pickle.dumps(model))
    assert_same_results(results(name, loaded), results(name, model), 1e-12)
    assert vars(loaded).keys() == vars(model).keys()
    for key, value in vars(model).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, key), value, check_exact=True)
        elif isinstance(value, pd.Series):
            pd.testing.assert_series_equal(getattr(loaded, key), value, check_exact=True)


@each_file
def test_pickles_name_only_numpy_arrays_and_public_classes(path):
    for saved in (path.read_bytes(), pickle.dumps(fitted(path.stem), protocol=4)):
        assert any(name.endswith(f".{path.stem}") for name in imported_names(saved))
        assert not private_names(saved)


def test_every_prior_and_family_pickles_under_its_public_name():
    for module in (priors, families):
        assert not private_names(pickle.dumps([getattr(module, name) for name in module.__all__]))


def test_the_search_for_private_names_finds_them():
    found = private_names(pickle.dumps([saving.load, saving.dump, pd.Series([1.0])]))
    assert {"skmixed._core.saving.load", "skmixed._core.saving.dump"} < found


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/variants/*.json")), ids=lambda p: f"{p.parts[-3]}-{p.stem}"
)
def test_a_saved_variant_gives_its_saved_results_and_saves_again(path):
    model = pickle.loads(path.with_suffix(".pickle").read_bytes())
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_same_results(save_variants.results(path.stem, each), stored(path)["results"], 1e-6)


def test_saved_families_and_priors_equal_new_ones():
    found = pickle.loads((SAVED / "0.1.0/variants/objects.pickle").read_bytes())
    assert found == save_variants.parameter_objects()
    assert list(map(repr, found)) == list(map(repr, save_variants.parameter_objects()))


def test_the_first_release_s_files_hold_every_kind_of_value_and_every_required_field(monkeypatch):
    tags, fields, decode = set(), {}, saving._decode

    def watching(value):
        if type(value) is dict:
            tags.add(value["__skmixed__"])
            fields.setdefault(value.get("class"), set()).update(value.get("fields", ()))
        return decode(value)

    monkeypatch.setattr(saving, "_decode", watching)
    for path in (SAVED / "0.1.0").rglob("*.pickle"):
        pickle.loads(path.read_bytes())
    del fields[None]
    assert len(tags) == 11 and len(fields) == 22
    for key, names in fields.items():
        defaults = saving._defaults(saving._RECORDS[key])
        assert {name for name in defaults if defaults[name] is saving._REQUIRED} <= names


def restored(state):
    model = object.__new__(skmixed.MixedRegressor)
    model.__setstate__(state)
    return model


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(saving, "FORMAT", saving.FORMAT + 1)
        saved = pickle.dumps(fitted("MixedRegressor"))
    with pytest.raises(ValueError, match=rf"format {saving.FORMAT + 1}, by a newer.*Upgrade"):
        pickle.loads(saved)


def test_migrations_run_in_order_from_the_saved_format(monkeypatch):
    def renaming(old, new):
        def migrate(state):
            state["fitted"][new] = state["fitted"].pop(old)
            return state

        return migrate

    model, now = fitted("MixedRegressor"), saving.FORMAT
    saved = pickle.dumps(model)
    steps = {now: renaming("aic_", "akaike_"), now + 1: renaming("akaike_", "criterion_")}
    monkeypatch.setattr(saving, "FORMAT", now + 2)
    monkeypatch.setattr(saving, "_MIGRATIONS", steps)
    loaded = pickle.loads(saved)
    assert loaded.criterion_ == model.aic_ and not hasattr(loaded, "aic_")
    # Saved again, it is in the newest format and needs no migration.
    assert pickle.loads(pickle.dumps(loaded)).criterion_ == model.aic_


def test_every_older_format_has_a_migration():
    assert set(saving._MIGRATIONS) == set(range(1, saving.FORMAT))


def test_a_parameter_added_later_takes_its_default():
    state = fitted("MixedRegressor").__getstate__()
    del state["parameters"]["n_quad"]
    assert restored(state).get_params() == fitted("MixedRegressor").get_params()


def test_a_record_from_a_newer_release_is_refused():
    state = fitted("MixedRegressor").__getstate__()
    state["fitted"]["_fit"]["class"] = "FutureFit"
    with pytest.raises(ValueError, match=r"FutureFit.*Upgrade"):
        restored(state)


@pytest.mark.parametrize("is_dataclass", [True, False])
def test_a_newer_field_is_refused_only_where_it_is_used(is_dataclass, monkeypatch):
    class Newer(NamedTuple):
        r_hat: float
        ess_bulk: float
        tails: tuple = ()

    if is_dataclass:
        tails = ("tails", tuple, dataclasses.field(default_factory=tuple))
        Newer = dataclasses.make_dataclass("Newer", ["r_hat", "ess_bulk", tails])
    monkeypatch.setitem(saving._RECORD_NAMES, Newer, "Convergence")
    assert saving.load(saving.dump({"_": Newer(1.0, 2.0)}, []))["_"] == (1.0, 2.0)
    with pytest.raises(ValueError, match=r"Convergence's 'tails'.*Upgrade"):
        saving.load(saving.dump({"_": Newer(1.0, 2.0, (np.ones(2),))}, []))


@pytest.mark.parametrize("value", [None, 2.0])
@pytest.mark.parametrize("place", ["attribute", "parameter", "family"])
def test_a_newer_setting_is_refused_only_where_it_is_used(place, value, monkeypatch):
    model = pickle.loads((SAVED / "0.1.0/MixedRegressor.pickle").read_bytes())
    holder, known = model._spec.families[0] if place == "family" else model, saving._defaults
    with monkeypatch.context() as later:
        if place == "attribute":
            later.setattr(type(holder), "novel", None, raising=False)
        else:
            more = {type(holder): {"novel": None}}
            later.setattr(saving, "_defaults", lambda kind: known(kind) | more.get(kind, {}))
        vars(holder)["novel"] = value
        saved = pickle.dumps(model)
    if value is None:
        assert pickle.loads(saved).aic_ == model.aic_
    else:
        with pytest.raises(ValueError, match=rf"{type(holder).__name__}'s 'novel'.*Upgrade"):
            pickle.loads(saved)


def test_two_records_cannot_share_a_key():
    with pytest.raises(ValueError, match="already saved under"):
        saving.register({"MixedFit": dict})


def test_a_record_is_not_taken_for_another_of_its_name():
    class Convergence(NamedTuple):
        r_hat: float

    Convergence.__module__ = "skmixed._engine.elsewhere"
    with pytest.raises(TypeError, match="cannot store a Convergence"):
        saving.dump({"_convergence": Convergence(1.0)}, [])


def test_records_are_rebuilt_from_their_fields_alone():
    for kind in saving._RECORDS.values():
        assert hasattr(kind, "_fields") or all(field.init for field in dataclasses.fields(kind))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-03-28", periods=3),
        pd.date_range("2020-03-28", periods=3, tz="UTC"),
        pd.date_range("2020-03-28", periods=3, tz="Europe/London"),
        pd.date_range(
            "2020-03-28", periods=3, tz=datetime.timezone(-datetime.timedelta(hours=3.5))
        ),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="D"),
        pd.interval_range(0, 3),
        pd.Index(["a", 1, 2.5]),
        pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]], names=["site", "id"]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_of_any_type_are_saved_as_plain_data(labels):
    saved = pickle.dumps(
        saving.dump({"table_": pd.Series([1.0, 2, 3], labels), "_": [*labels]}, [])
    )
    assert not private_names(saved)
    loaded = saving.load(pickle.loads(saved))
    for found in (loaded["table_"].index, loaded["_"]):
        assert list(map(str, found)) == list(map(str, labels)) and list(found) == list(labels)
