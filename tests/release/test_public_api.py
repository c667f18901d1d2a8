"""The public interface may grow, but what has been released stays."""

import inspect

import pytest

from tests.release import public_api


def test_this_release_is_recorded():
    assert public_api.CURRENT.exists()


@pytest.mark.parametrize(
    "path", sorted(public_api.STORED.parent.glob("public_api*.txt")), ids=lambda path: path.stem
)
def test_released_names_and_signatures_still_hold(path):
    released = public_api.read(path)
    assert "skmixed.MixedRegressor.predict" in released
    assert public_api.breaks(released, public_api.describe()) == []


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ("(a, b=1, *, c='x')", True),
        ("(a, b=1, d=None, *, c='x', e=2)", True),
        ("(a=0, b=1, c='x', **more)", True),
        ("(a, b=2, *, c='x')", False),
        ("(a, b=1, *, c=None)", False),
        ("(a, b, *, c='x')", False),
        ("(a, b=1)", False),
        ("(z, b=1, *, c='x')", False),
        ("(a, d=None, b=1, *, c='x')", False),
        ("(a, *, b=1, c='x')", False),
        ("(a, b=1, *, c='x', d)", False),
        ("", False),
    ],
)
def test_additions_pass_and_other_changes_do_not(new, is_compatible):
    found = public_api.breaks({"f": "(a, b=1, *, c='x')"}, {"f": new, "g": "()"})
    assert (found == []) == is_compatible


def test_a_removed_name_is_caught():
    assert public_api.breaks({"f": "()"}, {}) == ["f() has gone"]


def test_every_public_name_has_a_docstring():
    objects = public_api.public_objects()
    assert [name for name, value in objects.items() if not inspect.getdoc(value)] == []
