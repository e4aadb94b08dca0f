"""Write docs/reference.md from the docstrings of the public names.

Signatures come from the source text, so that no version of Python or of a library changes the page.
"""

import ast
import dataclasses
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

PAGE = Path(__file__).resolve().parent.parent / "docs/reference.md"
PACKAGE = "fastpm_ext"
# A name that several of these export is described under the first.
MODULES = (
    *("", ".analysis", ".steppers", ".adjoint", ".jax"),
    *(".core", ".background", ".nbkit", ".force.lpt", ".force.kernels", ".main"),
)
# Members that only the package itself calls, under the public class that has them.
INTERNAL = {
    "ForceOptions": "needs_lattice shifts with_window",
    "Lightcone": "follow progress resume",
    "LinearNeutrinos": "resembles_total wavenumbers within",
    "StateVector": "attach check_velocities find_lattice lattice providers settle",
    "Solver": "from_settings",
}
INTRODUCTION = """# Reference

Every public name, with its docstring. `make reference` writes this page, so change the docstrings and not the page.
[Conventions and units](conventions.md) defines the symbols. A *collective* call must be made on all MPI ranks."""
_WIDTH = 110


class Entry(NamedTuple):
    name: str
    usage: str
    doc: str


def public_names() -> dict[str, dict[str, Any]]:
    """The package's own classes and functions, by the module that exports them."""
    found = {}
    for suffix in MODULES:
        module = import_module(PACKAGE + suffix)
        names = getattr(module, "__all__", None) or (name for name in vars(module) if not name.startswith("_"))
        # Without __all__, what a module has merely imported is not its export.
        home = PACKAGE if hasattr(module, "__all__") else module.__name__
        things = {
            name: inspect.unwrap(getattr(module, name)) for name in sorted(names, key=lambda name: (name.lower(), name))
        }
        found[module.__name__] = {name: thing for name, thing in things.items() if _is_from(thing, home)}
    return found


def entries(name: str, thing: Any) -> list[Entry]:
    """That of a function, or that of a class and then those of its members."""
    if not inspect.isclass(thing):
        return [Entry(name, _usage(name, _parameters(thing)), _doc(thing))]
    doc = _doc(thing) and "\n\n".join(filter(None, map(_doc, reversed(_described_with(thing)))))
    return [Entry(name, _usage(name, _constructor(thing)), doc), *_members(name, thing)]


def undocumented() -> list[str]:
    exports = (item for names in public_names().values() for item in names.items())
    return sorted({entry.name for name, thing in exports for entry in entries(name, thing) if not entry.doc})


def page() -> str:
    parts = [INTRODUCTION]
    described: dict[Any, str] = {}
    for module, names in public_names().items():
        parts += [f"## {module}", _markdown(inspect.getdoc(sys.modules[module]) or "")]
        if again := [_pointer(name, described[thing]) for name, thing in names.items() if thing in described]:
            parts.append(f"Described above: {', '.join(again)}.")
        # A class's own name comes before its aliases.
        for name, thing in sorted(names.items(), key=lambda item: item[0] != item[1].__name__):
            if thing not in described:
                described[thing] = name
                parts += _section(name, thing)
            elif _pointer(name, described[thing]) not in again:
                parts += [f"### {name}", f"Another name of `{described[thing]}`."]
    return "\n\n".join(filter(None, parts)) + "\n"


def _section(name: str, thing: Any) -> list[str]:
    own, *members = entries(name, thing)
    parts = [f"### {name}", f"```text\n{_wrapped(own.usage)}\n```", _markdown(own.doc)]
    if bases := [f"`{base.__name__}`" for base in _public_bases(thing)]:
        parts.append(f"It also has the members of {' and '.join(bases)}.")
    if members:
        parts.append("Methods and properties:")
    for member in members:
        text = textwrap.indent(_markdown(member.doc), "  ")
        parts.append(f"- `{member.usage}`" + (f"\\\n{text}" if text else ""))
    return parts


def _pointer(name: str, described_as: str) -> str:
    return f"`{name}`" if name == described_as else f"`{name}` (as `{described_as}`)"


def _is_from(thing: Any, home: str | None = None) -> bool:
    is_definition = inspect.isclass(thing) or inspect.isfunction(thing)
    return is_definition and f"{thing.__module__}.".startswith(f"{home or PACKAGE}.")


@cache
def _exported() -> set[Any]:
    return {thing for names in public_names().values() for thing in names.values()}


def _public_bases(thing: Any) -> list[type]:
    return [base for base in getattr(thing, "__mro__", ())[1:] if base in _exported()]


def _described_with(cls: type) -> list[type]:
    """The class, and those of the package's base classes that no other section covers."""
    elsewhere = {ancestor for base in _public_bases(cls) for ancestor in base.__mro__}
    return [base for base in cls.__mro__ if _is_from(base) and base not in elsewhere]


def _members(name: str, cls: type) -> Iterator[Entry]:
    lineage = [base for base in cls.__mro__ if _is_from(base)]
    names = {member for base in _described_with(cls) for member in vars(base)}
    for member in sorted(names - set(INTERNAL.get(name, "").split()), key=lambda name: (name.lower(), name)):
        versions = [vars(base)[member] for base in lineage if member in vars(base)]
        if not _is_from(function := _function(versions[0])) or (member.startswith("_") and member != "__call__"):
            continue
        usage = f"{name}.{member}" if isinstance(versions[0], classmethod | staticmethod) else f".{member}"
        if not isinstance(versions[0], property | cached_property):
            parameters = _parameters(function)[not isinstance(versions[0], staticmethod) :]
            usage = _usage(usage, parameters)
        # An override without a docstring does what its base class says.
        docs = (_doc(version) for version in map(_function, versions) if _is_from(version))
        yield Entry(f"{name}.{member}", usage, next(filter(None, docs), ""))


def _function(member: Any) -> Any:
    for wrapped in ("fget", "func", "__func__"):  # of a property, a cached one, and a class or static method
        member = getattr(member, wrapped, member)
    return inspect.unwrap(member)


def _node(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _doc(thing: Any) -> str:
    """From the source, since dataclasses and named tuples make up a docstring where there is none."""
    return ast.get_docstring(_node(thing)) or ""


def _parameters(function: Any) -> list[str]:
    """Names and defaults, with the * that marks where keywords begin."""
    arguments, module = _node(function).args, function.__module__
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    found = [_parameter(one.arg, default, module) for one, default in zip(positional, defaults, strict=True)]
    if arguments.vararg or arguments.kwonlyargs:
        found.append(f"*{arguments.vararg.arg}" if arguments.vararg else "*")
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    found += [_parameter(one.arg, default, module) for one, default in keywords]
    return found + ([f"**{arguments.kwarg.arg}"] if arguments.kwarg else [])


def _parameter(name: str, default: ast.expr | None, module: str) -> str:
    if default is None:
        return name
    # The value of a named constant tells a reader more than its name.
    text = ast.unparse(default)
    value: object = sys.modules[module]
    for part in text.split("."):
        value = getattr(value, part, None)
    return f"{name}={repr(value) if type(value) in (int, float, str) else text}"


def _constructor(cls: type) -> list[str]:
    for base in filter(_is_from, cls.__mro__):
        body = _node(base).body
        if any(isinstance(line, ast.FunctionDef) and line.name == "__init__" for line in body):
            return _parameters(vars(base)["__init__"])[1:]
        if "__dataclass_fields__" in vars(base) or "_fields" in vars(base):
            return _fields(base)
    return []


def _fields(cls: type) -> list[str]:
    """Of a dataclass or a named tuple."""
    defaults = {
        ast.unparse(line.target): (line.value, base.__module__)
        for base in filter(_is_from, reversed(cls.__mro__))
        for line in _node(base).body
        if isinstance(line, ast.AnnAssign)
    }
    if not dataclasses.is_dataclass(cls):
        return [_parameter(name, *default) for name, default in defaults.items()]
    positional, keywords = (
        [_parameter(f.name, *defaults[f.name]) for f in dataclasses.fields(cls) if f.init and f.kw_only == kw_only]
        for kw_only in (False, True)
    )
    return positional + (["*", *keywords] if keywords else [])


def _usage(name: str, parameters: list[str]) -> str:
    return f"{name}({', '.join(parameters)})"


def _wrapped(usage: str) -> str:
    return textwrap.fill(usage, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _markdown(doc: str) -> str:
    """Lines such as `window: its meaning` become a list, unless a sentence runs into them."""
    lines: list[str] = []
    for line in doc.splitlines():
        may_begin = bool(lines) and (not lines[-1] or lines[-1].endswith("."))
        named = re.match(r"(\w+(?:, \w+)*): (.*)", line) if may_begin else None
        lines.append(f"- `{named[1]}`: {named[2]}" if named else re.sub(r"^ +", "  ", line))
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    if missing := undocumented():
        sys.exit(f"Wrote {PAGE.name}, but these have no docstring: {', '.join(missing)}")
