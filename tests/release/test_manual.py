"""The README, docstring examples and example scripts run. The site's build runs the pages."""

import doctest
import inspect
import re
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

from benchmarks import figures
from tests.contract.cases import SAMPLERS
from tests.release import public_api

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# These make many long fits. Each model's own tests show that its default chains mix.
SHORTENED = {"measurement_error", "prior_study"}
SHORT = {"n_draws": 100, "n_warmup": 200, "n_chains": 2}

# The manual shows and explains these warnings.
pytestmark = pytest.mark.filterwarnings("ignore:Pareto k", "ignore:No person has replicates")


@pytest.fixture(autouse=True)
def empty_folder_and_no_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def shorten_chains(monkeypatch):
    """Change the samplers' defaults for one test."""
    warnings.filterwarnings("ignore", ".*chains have not mixed")
    for case in SAMPLERS:
        for name, value in SHORT.items():
            monkeypatch.setitem(case.kind.__init__.__kwdefaults__, name, value)


def test_the_readme_runs_to_its_decision(capsys):
    (block,) = BLOCK.findall(PAGES["README.md"])
    exec(compile(block, "README.md", "exec"), {})
    assert "InverseWishart" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES)
def test_no_block_escapes_the_site(page):
    # The build would show an indented block, or one with options, without running it.
    assert len(BLOCK.findall(PAGES[page])) == PAGES[page].count("```python")


def docstring_examples():
    """Return the public docstrings that hold examples, each once."""
    found = {}
    for name, value in public_api.public_objects().items():
        members = public_api.own_members(value) if inspect.isclass(value) else []
        for label, each in [(name, value), *((f"{name}.{m}", getattr(value, m)) for m in members)]:
            if ">>>" in (each.__doc__ or ""):
                found.setdefault(each.__doc__, label)
    return [pytest.param(label, text, id=label) for text, label in found.items()]


@pytest.mark.parametrize(("name", "docstring"), docstring_examples())
def test_a_docstring_prints_what_it_shows(name, docstring):
    module = sys.modules[max((m for m in sys.modules if name.startswith(f"{m}.")), key=len)]
    names = {each: getattr(module, each) for each in module.__all__}
    test = doctest.DocTestParser().get_doctest(docstring, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted and not failed


@pytest.mark.parametrize("name", sorted({*figures.NAMES, *figures.EXAMPLES}))
def test_an_example_runs_and_draws_its_figure(name, tmp_path, monkeypatch):
    if name in SHORTENED:
        shorten_chains(monkeypatch)
    pixels = pyplot.imread(figures.draw(name, tmp_path))
    assert pixels[..., :3].min() < 0.5


def test_every_figure_is_stored_and_can_be_redrawn():
    shown = set(re.findall(r"!\[[^]]*\]\([./\w]*figures/(\w+)\.png\)", "".join(PAGES.values())))
    assert shown == {path.stem for path in (ROOT / "docs" / "figures").glob("*.png")}
    assert shown == {*figures.NAMES, "speed"}


def test_the_reference_covers_every_public_module():
    listed = re.findall(r"^   (skmixed\S*)$", PAGES["docs/api.md"], re.MULTILINE)
    assert sorted(listed) == [module.__name__ for module in public_api.public_modules()]
