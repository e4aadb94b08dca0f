"""Gradients through a run, and through what a likelihood puts after it. Each function returns a result and its pull."""

from .likelihood import ShiftPull, paint, redshift_space
from .pull import Pull

__all__ = ["Pull", "ShiftPull", "paint", "redshift_space"]
