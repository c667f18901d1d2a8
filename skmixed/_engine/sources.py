"""A digest of the source that kernels are compiled from.

A kernel takes in functions and constants from other files, so that is every module that uses the
compiler, and all that those import from this package.
"""

import functools
import hashlib
import re
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from importlib.util import resolve_name

PACKAGE = "skmixed"
_COMPILERS = {"numba", f"{PACKAGE}._engine.jit"}
# Parsing every module would add half a second to the import. A false match does no harm.
_IMPORT = re.compile(r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|.*)")


def _read(folder: Traversable, package: str) -> Iterator[tuple[str, str, str]]:
    """Yield each module's name, package and text."""
    for entry in folder.iterdir():
        stem, _, suffix = entry.name.partition(".")
        if suffix == "py" and stem.isidentifier():
            name = package if stem == "__init__" else f"{package}.{stem}"
            yield name, package, entry.read_text("utf-8")
        elif not suffix and stem != "__pycache__" and entry.is_dir():
            yield from _read(entry, f"{package}.{stem}")


def _imports(text: str, package: str, modules: set[str]) -> Iterator[str]:
    for origin, listed in _IMPORT.findall("\n" + text):
        origin = origin and resolve_name(origin, package)
        for name in re.findall(r"[\w.*]+", re.sub(r"#.*| as \w+", "", listed)):
            inside = f"{origin}.{name}"
            found = inside if inside in modules else origin or name
            yield "numba" if found.startswith("numba.") else found


def kernel_sources(root: Traversable) -> dict[str, str]:
    """Return the text of each module under `root` that a kernel can depend on."""
    return _reached(tuple(_read(root, PACKAGE)))


@functools.lru_cache(maxsize=1)
def _reached(files: tuple[tuple[str, str, str], ...]) -> dict[str, str]:
    texts = {name: text for name, _, text in files}
    modules = set(texts)
    imports = {name: set(_imports(text, package, modules)) for name, package, text in files}
    found: set[str] = set()
    new = {name for name in texts if imports[name] & _COMPILERS}
    while new:
        found |= new
        new = {each for name in new for each in imports[name] & modules} - found
    return {name: texts[name] for name in sorted(found)}


def source_digest() -> str | None:
    """Return the digest of the package as it is on disk now, or None if it has no source."""
    try:
        sources = kernel_sources(resources.files(PACKAGE))
    except (OSError, ValueError, ImportError):
        return None
    return hashlib.sha256(repr(sources).encode()).hexdigest() if sources else None
