"""The kernels' cache, and what happens where numba's internals are not as expected."""

import errno
import os
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path

import numba
import pytest

from skmixed._engine import cache, jit, linking, sources

ENGINE = Path(jit.__file__).parent
NOTICE = "skmixed is compiling"
TOY = {
    "__init__.py": "",
    "_engine/__init__.py": "",
    "numbers.py": "STEP = 1.0\n",
    "plots.py": "from skmixed.deep.down.kernels import shift\n",
    "deep/down/callee.py": (
        "from skmixed._engine.jit import inner\nfrom ... import (\n    numbers,\n)\n"
        "@inner\ndef step():\n    return numbers.STEP\n"
    ),
    "deep/down/kernels.py": (
        "from skmixed._engine import jit\nfrom skmixed.deep.down.callee import step\n"
        "@jit.kernel\ndef shift(x):\n    return x + step()\n"
    ),
}


@pytest.fixture
def toy(tmp_path):
    """A package with the real machinery and one small kernel."""
    root = tmp_path / "site" / "skmixed"
    for name, text in TOY.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    pipeline = ("generators", "linking", "lowering", "passes")
    for name in ("cache", "interpreted", "interrupts", "jit", "sources", *pipeline):
        shutil.copy(ENGINE / f"{name}.py", root / "_engine")
    return root


def run(path, folder, before="", argument="1.0"):
    """Return the toy kernel's value in a new process, and how often that said it was compiling."""
    script = f"{before}\nfrom skmixed.plots import shift\nprint(shift({argument}))"
    env = os.environ | {"PYTHONPATH": str(path), "NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-B", "-c", script]
    reply = subprocess.run(command, env=env, cwd=path.parent, capture_output=True, text=True)
    assert reply.returncode == 0, reply.stderr
    return float(reply.stdout), reply.stderr.count(NOTICE)


def test_the_content_of_what_kernels_import_decides(toy, tmp_path):
    folder, constant = tmp_path / "cache", toy / "numbers.py"
    with ThreadPoolExecutor() as pool:
        both = pool.map(lambda x: run(toy.parent, folder, argument=x), ["1.0", "5"])
    assert list(both) == [(2, 1), (6, 1)]
    (toy / "plots.py").write_text(TOY["plots.py"] + "# edited\n")
    os.utime(constant, (1e9, 1e9))
    assert run(toy.parent, folder, argument="shift(5) + 0.5") == (7.5, 0)
    constant.write_text("STEP = 3.0\n")
    os.utime(constant, (1e9, 1e9))
    assert run(toy.parent, folder) == (4, 1)
    assert len(list(folder.glob("*/*"))) == 1


def test_a_wheel_on_the_path_is_cached(toy, tmp_path):
    for package in ("deep", "deep/down"):
        (toy / package / "__init__.py").touch()
    wheel = tmp_path / "toy.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for path in toy.rglob("*.py"):
            archive.write(path, path.relative_to(toy.parent))
    assert [run(wheel, tmp_path / "cache") for _ in range(2)] == [(2, 1), (2, 0)]


def test_the_digest_covers_every_kernel_and_no_estimator():
    found = set(sources.kernel_sources(resources.files("skmixed")))
    with_kernels = {
        value.__module__
        for name, module in list(sys.modules.items())
        if name.startswith("skmixed")
        for value in vars(module).values()
        if numba.extending.is_jitted(value)
    }
    assert with_kernels and with_kernels <= found
    assert not [name for name in found if name.startswith(("skmixed._core", "skmixed.plots"))]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return cache._folders()[-1]


def compiles():
    """Call a kernel as a new process would, and tell whether it had to be compiled."""

    def double(x):
        return 2 * x

    double.__module__ = "skmixed.toy"
    compiled = jit.kernel(double)
    assert compiled(1.5) == 3
    return bool(compiled.stats.cache_misses)


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: data[::-1],
    "machine code": lambda data: data[:400] + bytes(200) + data[600:],
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_heals(folder, name):
    assert compiles()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[name](path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("method", ["read_bytes", "write_bytes", "replace"])
def test_a_failing_disk_costs_a_compilation(folder, monkeypatch, method):
    def fail(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, method, fail)
    assert compiles() and compiles()
    assert {path.suffix for path in folder.iterdir()} <= {".nbc"}


def test_code_from_before_an_upgrade_is_not_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "source_digest", lambda: "newer")
    assert compiles() and not list(folder.iterdir())


def test_checking_bounds_does_not_reuse_unchecked_code(folder, monkeypatch):
    assert compiles()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    assert compiles()


@pytest.mark.parametrize("name", ["_reduce", "_rebuild"])
def test_the_cache_survives_a_change_to_numbas_results(folder, monkeypatch, name):
    monkeypatch.delattr(numba.core.compiler.CompileResult, name)
    assert compiles() and compiles()


def test_a_function_with_no_place_for_the_cache_is_left_alone():
    class Changed:
        pass

    cache.keep_on_disk(compiled := Changed(), jit.kernel)
    assert not vars(compiled)


@pytest.mark.parametrize("name", ["JITCodeLibrary", "JITCodeLibrary._optimize_final_module"])
def test_the_pipeline_stands_aside_if_a_part_is_missing(monkeypatch, name):
    monkeypatch.delattr(f"numba.core.codegen.{name}".replace("JITCodeLibrary.", "CPUCodeLibrary."))
    assert linking.pipeline_option() == {}


def test_the_pipeline_stands_aside_if_it_fails(monkeypatch):
    monkeypatch.setattr(jit, "_OPTIONS", jit._OPTIONS | linking.pipeline_option())
    callee = jit.inner(lambda x: x + 1)
    assert jit.kernel(lambda x: callee(x))(1) == 2
    monkeypatch.setattr(linking, "_relink", None)
    other = jit.inner(lambda x: 3 * x)
    assert jit.kernel(lambda x: other(callee(x)))(1) == 6


def test_kernels_run_on_numbas_public_options_alone(toy, tmp_path):
    before = (
        "import numba.core.cpu as cpu, numba; del cpu.CPUTargetOptions, numba.version_info\n"
        "from skmixed._engine.jit import _OPTIONS\n"
        "assert set(_OPTIONS) == {'nogil', 'error_model', 'fastmath'}"
    )
    assert run(toy.parent, tmp_path / "cache", before) == (2, 1)
