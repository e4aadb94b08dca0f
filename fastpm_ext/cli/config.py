"""Reading a config file, and writing the one that `init` gives."""

import json
import math
import re
import tomllib
from dataclasses import fields
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Any, get_args, get_origin

from ..io.text import read_text
from ..solver.presets import PRESETS
from ..support.checks import one_of, unknown_name
from .consistency import check_config
from .keys import DEFAULTS, SECTIONS, Box, Config, Force, Galaxies, Lightcone, Suite, Time

CONFIG_VERSION = 1


_COMMENTED_OUT = (Force, Time, Lightcone, Galaxies, Suite)
_TYPE_NAMES = {float: "a number", int: "a whole number", bool: "true or false", str: "text in quotes"}


def read_config(path: Path) -> Config:
    text = read_text(path, "config")
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        culprit = f": {text.splitlines()[int(line[1]) - 1].strip()!r}" if line else ""
        raise ValueError(f"{path} is not valid TOML: {error}{culprit}. Correct that line.") from None
    version = _typed("version", content.pop("version", CONFIG_VERSION), int)
    if version != CONFIG_VERSION:
        raise ValueError(f"{path} has version {version!r}, but this fastpm_ext reads {CONFIG_VERSION}. Upgrade it.")
    preset = one_of("preset", _typed("preset", content.pop("preset"), str), PRESETS) if "preset" in content else None
    for name, table in content.items():
        if not isinstance(table, dict):
            raise _unknown_key(name, name)
        if name not in SECTIONS:
            raise unknown_name("config section", name, SECTIONS)
    given = frozenset(f"{name}.{key}" for name, table in content.items() for key in table)
    sections = {name: _section(name, content.get(name, {})) for name in SECTIONS}
    config = Config(**sections, source=path, given=given, preset=preset)
    check_config(config)
    return config


def _unknown_key(dotted: str, key: str) -> ValueError:
    if key in ("preset", "version"):
        return ValueError(f"Unknown config key {dotted!r}. Put {key} at the top of the file, before any [section].")
    homes = [known for known in DEFAULTS if known.partition(".")[2] == key]
    if homes:
        return ValueError(f"Unknown config key {dotted!r}. Did you mean {homes[0]!r}? Put it under that [section].")
    section = dotted.partition(".")[0]
    if section == "galaxies":
        known = ", ".join(known.name for known in fields(Galaxies))
        return ValueError(
            f"[galaxies] has the keys {known}. If {key} is the model's, write parameters = {{ {key} = … }}."
        )
    if section in SECTIONS and "." in dotted:
        return unknown_name(f"key in [{section}]:", key, [known.name for known in fields(SECTIONS[section])])
    return unknown_name("config key", dotted, DEFAULTS)


def _section(name: str, table: dict[str, Any]) -> Any:
    known, values = {key.name: key for key in fields(SECTIONS[name])}, {}
    for key, value in table.items():
        if key not in known:
            raise _unknown_key(f"{name}.{key}", key)
        if (name, key) == ("cosmology", "w") and isinstance(value, int | float):
            raise ValueError("cosmology.w names a file with a table. For a constant, give cosmology.w0.")
        values[key] = _typed(f"{name}.{key}", value, known[key].type)
        if choices := known[key].metadata["choices"]:
            values[key] = one_of(f"{name}.{key}", value, choices)
    return SECTIONS[name](**values)


def _typed(name: str, value: Any, kind: Any) -> Any:
    if get_origin(table := next(iter(get_args(kind)), None)) is dict:
        if not isinstance(value, dict):
            example = "logMmin = 13.0" if get_args(table)[1] is float else "h = [0.6, 0.8]"
            raise ValueError(f"{name} must be a table such as {{ {example} }}, not {value!r}.")
        return {key: _typed(f"{name}.{key}", item, get_args(table)[1]) for key, item in value.items()}
    if isinstance(kind, GenericAlias):
        return tuple(_typed(name, item, get_args(kind)[0]) for item in (value if isinstance(value, list) else [value]))
    allowed = get_args(kind) if isinstance(kind, UnionType) else (kind,)
    lists = [option for option in allowed if isinstance(option, GenericAlias)]
    if lists and isinstance(value, list):
        return _typed(name, value, lists[0])
    if type(value) in (int, float) and math.isfinite(value):
        if float in allowed:
            return float(value)
        if int in allowed and value == int(value):
            return int(value)
    elif type(value) in allowed and not isinstance(value, float):
        return value
    words = _TYPE_NAMES | ({bool: "false"} if float in allowed else {})  # an amount can only be turned off
    names = ["a list"] * len(lists) + [words[option] for option in allowed if option in words]
    raise ValueError(f"{name} must be {' or '.join(names)}, not {value!r}.")


def template() -> str:
    lines = ["# Run this with: fastpm-ext run FILE", f"version = {CONFIG_VERSION}"]
    lines.append('preset = "halos"'.ljust(28) + '# "fast", "halos" or "nbody"; sets what [force] and [time] leave out')
    for name, section in SECTIONS.items():
        lines += ["", f"[{name}]"]
        for key in fields(section):
            example = key.metadata["example"]
            entry = f"{key.name} = {_as_toml(key.default if example is None else example)}"
            is_set = section is Box or (example is None and section not in _COMMENTED_OUT)
            entry = entry if is_set else f"# {entry}"
            lines.append(f"{entry:<27} # {key.metadata['comment']}" if key.metadata["comment"] else entry)
    return "\n".join(lines) + "\n"


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {json.dumps(item)}' for key, item in value.items())} }}"
    return json.dumps(value)
