"""`evolve`: our steppers on fastpm's own solver and state."""

from .dropin.bridge import evolve

__all__ = ["evolve"]
