"""List the public names and signatures. To record those of a new release:

python -m tests.release.public_api
"""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path

import numpy as np

import skmixed

# The first release's list has no version in its name.
STORED = Path(__file__).with_suffix(".txt")
CURRENT = STORED.with_stem(f"public_api-{skmixed.__version__}")


def public_modules():
    names = [each.name for each in pkgutil.iter_modules(skmixed.__path__) if each.name[0] != "_"]
    return [skmixed, *(importlib.import_module(f"skmixed.{name}") for name in sorted(names))]


def public_objects():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in public_modules()
        for name in module.__all__
    }


class _Named(str):
    """A default that is a function, shown without its address."""

    __repr__ = str.__str__


def signature_of(function):
    """Write a signature without annotations, whose text differs between versions of Python."""
    parameters = []
    for each in inspect.signature(function).parameters.values():
        is_function = inspect.isroutine(each.default) or isinstance(each.default, np.ufunc)
        default = _Named(each.default.__name__) if is_function else each.default
        if each.name != "self":
            parameters.append(each.replace(annotation=each.empty, default=default))
    return str(inspect.Signature(parameters))


def own_members(kind):
    """Return the public methods and properties that skmixed, not a library, gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] == "skmixed"]
    names = {name for base in ours for name, v in vars(base).items() if hasattr(v, "__get__")}
    # scikit-learn puts its set_*_request methods on each subclass.
    return sorted(name for name in names if name[0] != "_" and not name.endswith("_request"))


def describe():
    """Map each public name to its signature, or to "" if it is not called."""
    found = {}
    for name, value in public_objects().items():
        found[name] = signature_of(value)
        for member in own_members(value) if inspect.isclass(value) else ():
            attribute = getattr(value, member)
            is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
            found[f"{name}.{member}"] = signature_of(attribute) if is_method else ""
    return found


def read(path=STORED):
    lines = [line.partition("(") for line in path.read_text(encoding="utf-8").splitlines()]
    return {name: bracket + rest for name, bracket, rest in lines}


def _parameters(signature):
    """Return the positional names, every name's default (None if required), and any * and **."""
    node = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [each.arg for each in node.posonlyargs + node.args]
    defaults = [None] * (len(positional) - len(node.defaults)) + node.defaults + node.kw_defaults
    names = positional + [each.arg for each in node.kwonlyargs]
    texts = [default and ast.unparse(default) for default in defaults]
    stars = {star for star, has in (("*", node.vararg), ("**", node.kwarg)) if has}
    return positional, dict(zip(names, texts, strict=True)), stars


def is_compatible(old, new):
    """Say whether every call that suited the old signature means the same under the new one."""
    if not (old and new):
        return old == new
    order, defaults, stars = _parameters(old)
    new_order, new_defaults, new_stars = _parameters(new)
    return (
        new_order[: len(order)] == order
        and stars <= new_stars
        and defaults.keys() <= new_defaults.keys()
        and all(default in (None, new_defaults[name]) for name, default in defaults.items())
        and all(name in defaults or default is not None for name, default in new_defaults.items())
    )


def breaks(old, new):
    """Describe each name that has gone or changed incompatibly."""
    return [
        f"{name}{signature} " + (f"became {new[name]!r}" if name in new else "has gone")
        for name, signature in old.items()
        if name not in new or not is_compatible(signature, new[name])
    ]


if __name__ == "__main__":
    lines = [f"{name}{signature}\n" for name, signature in describe().items()]
    with CURRENT.open("x", encoding="utf-8") as file:
        file.writelines(lines)
