"""Checks of arguments that every layer shares."""

import difflib
import math
import numbers
from collections.abc import Iterable
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Item = TypeVar("Item")

ROUNDING = 5e-6  # of a number with six digits, as text headers have. float32's is well within it.


def alike(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether lengths or other numbers that are not near 0 are equal but for a file's or a float's rounding."""
    return bool(np.allclose(first, second, rtol=ROUNDING, atol=0))


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among the known ones, with the nearest match."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """The known name that `name` spells, in any letter case."""
    choices = list(known)
    for choice in choices:
        if isinstance(name, str) and name.strip().lower() == choice.lower():
            return choice
    raise unknown_name(kind, name, choices)


def finite(name: str, value: Any) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be greater than 0, not {value}.")
    return float(value)


def whole(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    is_whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not is_whole or value < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
    if value > maximum:
        raise ValueError(f"{name} can be at most {maximum:,}, not {value!r}. Lower it.")
    return int(value)


def at_most(name: str, items: Iterable[Item], most: int) -> list[Item]:
    """As a list. Of too many, no more are drawn than it takes to know."""
    if len(drawn := list(islice(items, most + 1))) > most:
        raise ValueError(f"There can be at most {most:,} {name}. Give fewer.")
    return drawn
