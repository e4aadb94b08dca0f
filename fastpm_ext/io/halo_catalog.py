"""Where pickles of 0.2.0 look for `Halos`, which lies in a layer above this one."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Halos":
        raise AttributeError(name)
    return import_module("fastpm_ext.halos.catalog").Halos
